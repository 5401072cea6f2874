//! Sides take turns, so that noise falls on all of them, and each is judged by its median.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::Result;

/// How many turns each side has, and the least that a turn lasts.
#[derive(Clone, Copy)]
pub struct Pace {
    pub turns: usize,
    pub turn: Duration,
}

/// Takes one turn of the given length, and returns its figure.
pub type Side<'a> = &'a mut dyn FnMut(Duration) -> Result<f64>;

impl Pace {
    /// Each side's median. The side that goes first changes with every turn.
    pub fn interleave<const N: usize>(self, sides: [Side<'_>; N]) -> Result<[f64; N]> {
        let mut sides = sides.map(|side| (side, Vec::new()));
        for turn in 0..self.turns {
            for place in 0..N {
                let (side, figures) = &mut sides[(turn + place) % N];
                figures.push(side(self.turn)?);
            }
        }
        Ok(sides.map(|(_, figures)| median(figures)))
    }
}

/// A side whose figure is the median seconds of a call. Dropping the output is not timed.
pub fn timed<T>(mut call: impl FnMut() -> Result<T>) -> impl FnMut(Duration) -> Result<f64> {
    move |turn| {
        let (began, mut seconds) = (Instant::now(), Vec::new());
        while seconds.is_empty() || began.elapsed() < turn {
            let start = Instant::now();
            let _output = black_box(call()?);
            seconds.push(start.elapsed().as_secs_f64());
        }
        Ok(median(seconds))
    }
}

pub fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures.get(figures.len() / 2).copied().unwrap_or(f64::NAN)
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn sides_alternate_and_an_outlier_does_not_count() {
        let order = &RefCell::new(String::new());
        let side = |name, figures: [f64; 3]| {
            let mut figures = figures.into_iter();
            move |_| {
                order.borrow_mut().push(name);
                Ok(figures.next().unwrap())
            }
        };
        let (mut a, mut b) = (side('a', [900.0, 1.0, 2.0]), side('b', [5.0, 0.0, 6.0]));
        let medians = Pace { turns: 3, turn: Duration::ZERO }.interleave([&mut a, &mut b]);
        assert_eq!(medians.unwrap(), [2.0, 5.0]);
        assert_eq!(*order.borrow(), "abbaab");
    }
}
