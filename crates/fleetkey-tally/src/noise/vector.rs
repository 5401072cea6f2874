//! Answers, merges and releases of a noisy query, which are all one list of integers.

use alloc::vec;
use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::Frame;

const WORD: usize = size_of::<i64>();
const COUNTERS: usize = 3;

/// [`Counters`], then a frame's numbers, then zeros. Each takes eight bytes, whatever it holds, and
/// sums wrap. So a merge needs no frame and cannot fail.
#[derive(Clone, PartialEq)]
pub struct Vector(Vec<i64>);

/// What is released exactly. None of it depends on any row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub answers: u64,
    /// Devices that the query is beyond.
    pub unable: u64,
    /// Devices on which some month could not pay.
    pub short: u64,
}

impl Vector {
    /// The least length in bytes of a vector of `frame`.
    pub fn bytes_for(frame: &Frame) -> usize {
        (COUNTERS + frame.numbers()) * WORD
    }

    /// `counters`, then `length` numbers, of which those past the end of `numbers` are zero.
    pub fn new(length: usize, counters: Counters, numbers: &[i64]) -> Self {
        let Counters { answers, unable, short } = counters;
        let mut words = vec![0; COUNTERS + length];
        let given = [answers as i64, unable as i64, short as i64];
        words.iter_mut().zip(given.iter().chain(numbers)).for_each(|(word, one)| *word = *one);
        Self(words)
    }

    /// As many zeros as fit in `bytes`.
    pub fn within(bytes: usize) -> Self {
        Self(vec![0; bytes / WORD])
    }

    /// Adds the vector that is encoded in `bytes`.
    #[inline(never)]
    pub fn add(&mut self, bytes: &[u8]) {
        for (sum, word) in self.0.iter_mut().zip(bytes.as_chunks().0) {
            *sum = sum.wrapping_add(i64::from_be_bytes(*word));
        }
    }

    /// What may leave the devices: the numbers of `frame`, each with its noise, and no others.
    pub fn release(mut self, frame: &Frame, thousandths: u32, rng: &mut dyn CryptoRng) -> Self {
        self.0.truncate(COUNTERS + frame.numbers());
        for (number, cell) in self.0.iter_mut().skip(COUNTERS).zip(frame.cells.iter().cycle()) {
            *number = number.wrapping_add(frame.scale(cell, thousandths).sample(rng));
        }
        self
    }

    pub fn counters(&self) -> Counters {
        let at = |place: usize| self.0.get(place).map_or(0, |word| *word as u64);
        Counters { answers: at(0), unable: at(1), short: at(2) }
    }

    pub fn numbers(&self) -> &[i64] {
        self.0.get(COUNTERS..).unwrap_or_default()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.0.len() * WORD);
        self.0.iter().for_each(|word| bytes.extend_from_slice(&word.to_be_bytes()));
        bytes
    }
}
