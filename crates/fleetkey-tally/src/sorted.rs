//! A sorted map whose keys can be respelled in place.
//!
//! `BTreeMap` can change a key only by removing it, and with removal its three uses here take 12 KB of
//! a chip's flash.

use alloc::vec::Vec;
use core::iter::Flatten;

use crate::value::Spelled;

/// A run is halved when it reaches this length, which bounds what an insertion moves.
const LONGEST_RUN: usize = 256;

/// Entries in rising order of their keys.
#[derive(Clone)]
pub struct Sorted<K, V> {
    /// None is empty.
    runs: Vec<Vec<(K, V)>>,
}

impl<K, V> Sorted<K, V> {
    pub fn len(&self) -> usize {
        self.runs.iter().map(Vec::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.runs.iter().flatten()
    }

    pub(crate) fn last_key(&self) -> Option<&K> {
        self.runs.last()?.last().map(|(key, _)| key)
    }

    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&mut V) -> bool) {
        self.runs.retain_mut(|run| {
            run.retain_mut(|(_, value)| keep(value));
            !run.is_empty()
        });
    }

    /// The value for `key`, which `make` gives if there is none. `key` replaces an equal key if it is
    /// spelled before it.
    #[inline(never)]
    pub(crate) fn slot(&mut self, key: K, make: &mut dyn FnMut(&K) -> V) -> &mut V
    where
        K: Spelled,
    {
        if self.runs.is_empty() {
            self.runs.push(Vec::new());
        }
        let starts_by_key = |run: &Vec<(K, V)>| run.first().is_some_and(|(first, _)| *first <= key);
        let mut place = self.runs[1..].partition_point(starts_by_key);
        if self.runs[place].len() >= LONGEST_RUN {
            let upper = self.runs[place].split_off(LONGEST_RUN / 2);
            let is_upper = starts_by_key(&upper);
            self.runs.insert(place + 1, upper);
            place += usize::from(is_upper);
        }

        let run = &mut self.runs[place];
        let index = run.partition_point(|(held, _)| *held < key);
        match run.get_mut(index).filter(|(held, _)| *held == key) {
            Some((held, _)) if key.cmp_spelling(held).is_lt() => *held = key,
            Some(_) => {}
            None => {
                let value = make(&key);
                run.insert(index, (key, value));
            }
        }
        &mut run[index].1
    }
}

impl<K, V> Default for Sorted<K, V> {
    fn default() -> Self {
        Self { runs: Vec::new() }
    }
}

impl<K, V> IntoIterator for Sorted<K, V> {
    type Item = (K, V);
    type IntoIter = Flatten<alloc::vec::IntoIter<Vec<(K, V)>>>;

    fn into_iter(self) -> Self::IntoIter {
        self.runs.into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeMap;

    use super::*;
    use crate::value::{Collated, Collation, Value};

    #[test]
    fn it_counts_as_a_btree_does_across_many_runs() {
        let (mut ours, mut standard) = (Sorted::default(), BTreeMap::new());
        for step in 0..20_000 {
            let key = Collated::new(Value::Integer(step * step % 4999), Collation::Binary);
            *ours.slot(key.clone(), &mut |_| 0) += 1;
            *standard.entry(key).or_insert(0) += 1;
        }
        assert!(ours.runs.len() > 9 && ours.len() == standard.len());
        ours.retain(|count| *count > 8);
        assert!(!ours.is_empty());
        assert!(ours.into_iter().eq(standard.into_iter().filter(|(_, count)| *count > 8)));
    }
}
