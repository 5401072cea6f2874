//! Work on every class of an epoch: fast on a host, and small on a chip.

use alloc::vec::Vec;

use crate::KeyId;

/// A stable sort. The standard one takes kilobytes of a chip's flash, and a chip sorts few classes.
pub(super) fn sort_by_id<T>(items: &mut [T], id: impl Fn(&T) -> KeyId) {
    if cfg!(feature = "host") { items.sort_by_key(id) } else { insertion_sort(items, id) }
}

fn insertion_sort<T>(items: &mut [T], id: impl Fn(&T) -> KeyId) {
    for end in 1..items.len() {
        for place in (1..=end).rev() {
            if id(&items[place - 1]) <= id(&items[place]) {
                break;
            }
            items.swap(place - 1, place);
        }
    }
}

/// `f` is given each item with its place.
pub(super) fn map_on_all_cores<T: Sync, U: Send>(
    items: &[T],
    f: impl Fn(usize, &T) -> U + Sync + Send,
) -> Vec<U> {
    #[cfg(feature = "host")]
    {
        use rayon::prelude::*;
        items.par_iter().enumerate().map(|(place, item)| f(place, item)).collect()
    }
    #[cfg(not(feature = "host"))]
    items.iter().enumerate().map(|(place, item)| f(place, item)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chip_sorts_as_a_host_does() {
        let mut ours: Vec<_> =
            (0..50u8).map(|n| (KeyId([n.wrapping_mul(37) % 11; 16]), n)).collect();
        let mut standard = ours.clone();
        standard.sort_by_key(|(id, _)| *id);
        insertion_sort(&mut ours, |(id, _)| *id);
        assert_eq!(ours, standard);
    }
}
