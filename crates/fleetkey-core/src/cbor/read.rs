//! A reader remembers its first failure, and gives stand-ins from then on. No stand-in gets out:
//! only this file makes a reader, and it then drops the whole value.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use minicbor::bytes::ByteVec;
use minicbor::data::Type;
use minicbor::decode::Error;
use minicbor::{Decode, Decoder};

/// A length up to this is believed, which spares a small list its slack.
const SHORT_LIST: u64 = 16;

/// A value that can be read.
pub trait Read: Sized {
    /// Gives a stand-in if `r` fails, or has failed.
    fn read(r: &mut Reader<'_>) -> Self;
}

/// A value that is read from a byte string.
pub trait ReadBytes: Sized {
    /// See [`Read::read`].
    fn read_bytes(r: &mut Reader<'_>) -> Self;
}

/// A decoder that remembers its first failure.
pub struct Reader<'b> {
    decoder: Decoder<'b>,
    fault: Option<Fault>,
    /// Whether the array had ended before the field that is being read.
    is_absent: bool,
}

/// How many items of an array remain; `None` until its end if it does not say.
pub struct Left(Option<u64>);

#[derive(Clone, Copy)]
enum Fault {
    CutShort,
    Malformed,
}

/// Reads all of `bytes` as one value; `what` names it in errors.
pub fn whole<T: Read>(bytes: &[u8], what: &'static str) -> crate::Result<T> {
    whole_with(bytes, what, T::read)
}

/// The same, for a value that borrows from `bytes`.
pub fn whole_with<'b, T>(
    bytes: &'b [u8],
    what: &'static str,
    read: impl FnOnce(&mut Reader<'b>) -> T,
) -> crate::Result<T> {
    let mut reader = Reader::new(Decoder::new(bytes));
    let value = read(&mut reader);
    reader.finish(what)?;
    Ok(value)
}

/// Reads the next value, for minicbor.
pub fn decode<T: Read>(decoder: &mut Decoder<'_>) -> Result<T, Error> {
    let mut reader = Reader::new(decoder.clone());
    let value = T::read(&mut reader);
    *decoder = reader.decoder;
    match reader.fault {
        None => Ok(value),
        Some(Fault::CutShort) => Err(Error::end_of_input()),
        Some(Fault::Malformed) => Err(Error::message("not in fleetkey's format")),
    }
}

impl<'b> Reader<'b> {
    fn new(decoder: Decoder<'b>) -> Self {
        Self { decoder, fault: None, is_absent: false }
    }

    #[inline(never)]
    fn finish(&self, what: &'static str) -> crate::Result<()> {
        match self.fault {
            None if self.decoder.position() == self.decoder.input().len() => Ok(()),
            Some(Fault::CutShort) => Err(crate::Error::Truncated { what }),
            _ => Err(crate::Error::Malformed { what }),
        }
    }

    /// Passes over `bytes`, which must come next.
    #[inline(never)]
    pub fn expect(&mut self, bytes: &[u8]) {
        let start = self.decoder.position();
        match self.decoder.input().get(start..).unwrap_or_default() {
            rest if rest.starts_with(bytes) => self.decoder.set_position(start + bytes.len()),
            rest if bytes.starts_with(rest) => self.fault = self.fault.or(Some(Fault::CutShort)),
            _ => self.refuse(()),
        }
    }

    /// How many bytes have been read.
    pub fn position(&self) -> usize {
        self.decoder.position()
    }

    /// Starts an array.
    #[inline(never)]
    pub fn open(&mut self) -> Left {
        Left(self.item(Decoder::array).unwrap_or(Some(0)))
    }

    /// Moves to the next item of an array. Returns whether there is one.
    #[inline(never)]
    pub fn step(&mut self, left: &mut Left) -> bool {
        self.is_absent = false;
        if left.0.is_none() && self.take(Type::Break) {
            left.0 = Some(0);
        }
        self.is_absent = left.0 == Some(0) || self.fault.is_some();
        left.0 = left.0.map(|count| count.saturating_sub(1));
        !self.is_absent
    }

    /// Skips the rest of an array.
    #[inline(never)]
    pub fn close(&mut self, mut left: Left) {
        while self.step(&mut left) {
            self.item(Decoder::skip);
        }
        self.is_absent = false;
    }

    /// An unsigned integer.
    #[inline(never)]
    pub fn u64(&mut self) -> u64 {
        self.item(Decoder::u64).unwrap_or_default()
    }

    /// A byte string.
    #[inline(never)]
    pub fn bytes(&mut self) -> &'b [u8] {
        self.item(Decoder::bytes).unwrap_or_default()
    }

    /// A text string.
    #[inline(never)]
    pub fn str(&mut self) -> &'b str {
        self.item(Decoder::str).unwrap_or_default()
    }

    /// A value that has only minicbor's decoder.
    pub fn other<T: Decode<'b, ()> + Default>(&mut self) -> T {
        self.item(Decoder::decode).unwrap_or_default()
    }

    /// Fails the whole value, and gives `stand_in` back.
    pub fn refuse<T>(&mut self, stand_in: T) -> T {
        self.fault = self.fault.or(Some(Fault::Malformed));
        stand_in
    }

    /// Whether the next item is null or missing. If so, it is passed.
    #[inline(never)]
    fn is_null(&mut self) -> bool {
        self.is_absent || self.fault.is_some() || self.take(Type::Null)
    }

    /// Passes the next item if it is `wanted`, which takes one byte.
    #[inline(never)]
    fn take(&mut self, wanted: Type) -> bool {
        let is_it = self.item(|decoder| decoder.datatype()) == Some(wanted);
        self.decoder.set_position(self.decoder.position() + usize::from(is_it));
        is_it
    }

    fn item<T>(&mut self, read: impl FnOnce(&mut Decoder<'b>) -> Result<T, Error>) -> Option<T> {
        if self.is_absent || self.fault.is_some() {
            return self.refuse(None);
        }
        let fault = |error: Error| match error.is_end_of_input() {
            true => Some(Fault::CutShort),
            false => Some(Fault::Malformed),
        };
        read(&mut self.decoder).map_err(|error| self.fault = fault(error)).ok()
    }

    #[inline(never)]
    fn fill(&mut self, array: &mut [u8]) {
        match self.bytes() {
            bytes if bytes.len() == array.len() => array.copy_from_slice(bytes),
            _ => self.refuse(()),
        }
    }
}

impl Read for u64 {
    fn read(r: &mut Reader<'_>) -> Self {
        r.u64()
    }
}

impl Read for u32 {
    fn read(r: &mut Reader<'_>) -> Self {
        r.u64().try_into().unwrap_or_else(|_| r.refuse(0))
    }
}

impl Read for u16 {
    fn read(r: &mut Reader<'_>) -> Self {
        r.u64().try_into().unwrap_or_else(|_| r.refuse(0))
    }
}

impl Read for bool {
    fn read(r: &mut Reader<'_>) -> Self {
        r.item(Decoder::bool).unwrap_or_default()
    }
}

impl Read for () {
    fn read(r: &mut Reader<'_>) -> Self {
        let left = r.open();
        r.close(left);
    }
}

impl Read for String {
    fn read(r: &mut Reader<'_>) -> Self {
        r.str().into()
    }
}

impl Read for ByteVec {
    fn read(r: &mut Reader<'_>) -> Self {
        Vec::read_bytes(r).into()
    }
}

impl<T: Read> Read for Box<T> {
    fn read(r: &mut Reader<'_>) -> Self {
        Self::new(T::read(r))
    }
}

impl<T: Read> Read for Option<T> {
    fn read(r: &mut Reader<'_>) -> Self {
        (!r.is_null()).then(|| T::read(r))
    }
}

impl<T: Read> Read for Vec<T> {
    fn read(r: &mut Reader<'_>) -> Self {
        let mut left = r.open();
        let mut all = Self::with_capacity(left.0.unwrap_or(0).min(SHORT_LIST) as usize);
        while r.step(&mut left) {
            all.push(T::read(r));
        }
        all
    }
}

impl<A: Read, B: Read> Read for (A, B) {
    fn read(r: &mut Reader<'_>) -> Self {
        if r.open().0 != Some(2) {
            r.refuse(());
        }
        let first = A::read(r);
        r.is_absent = false;
        (first, B::read(r))
    }
}

impl ReadBytes for Vec<u8> {
    fn read_bytes(r: &mut Reader<'_>) -> Self {
        r.bytes().into()
    }
}

impl<const N: usize> ReadBytes for [u8; N] {
    fn read_bytes(r: &mut Reader<'_>) -> Self {
        let mut array = [0; N];
        r.fill(&mut array);
        array
    }
}

impl<T: ReadBytes> ReadBytes for Option<T> {
    fn read_bytes(r: &mut Reader<'_>) -> Self {
        (!r.is_null()).then(|| T::read_bytes(r))
    }
}
