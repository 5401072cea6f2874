//! Writing into memory, which cannot fail. Lengths are definite, and integers are shortest.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use minicbor::bytes::ByteVec;
use minicbor::encode::{self, Error};
use minicbor::{Encode, Encoder};

/// A value that can be written.
pub trait Write {
    /// Writes one item.
    fn write(&self, w: &mut Writer);
}

/// A value that is written as a byte string.
pub trait WriteBytes {
    /// Writes one item.
    fn write_bytes(&self, w: &mut Writer);
}

/// An encoder with no errors.
pub struct Writer(Encoder<Vec<u8>>);

/// The encoding of `value`.
#[inline(never)]
pub fn to_vec(value: &dyn Write) -> Vec<u8> {
    let mut writer = Writer::with_capacity(64);
    value.write(&mut writer);
    writer.finish()
}

/// Writes `value`, for minicbor.
pub fn encode<W: encode::Write>(
    value: &dyn Write,
    encoder: &mut Encoder<W>,
) -> Result<(), Error<W::Error>> {
    encoder.writer_mut().write_all(&to_vec(value)).map_err(Error::write)
}

impl Writer {
    /// It leaves no copy behind as long as `capacity` is enough.
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Encoder::new(Vec::with_capacity(capacity)))
    }

    /// All that was written.
    pub fn finish(self) -> Vec<u8> {
        self.0.into_writer()
    }

    /// Starts an array.
    #[inline(never)]
    pub fn array(&mut self, length: usize) -> &mut Self {
        let _ = self.0.array(length as u64);
        self
    }

    /// An unsigned integer.
    #[inline(never)]
    pub fn u64(&mut self, value: u64) -> &mut Self {
        let _ = self.0.u64(value);
        self
    }

    /// A byte string.
    #[inline(never)]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        let _ = self.0.bytes(bytes);
        self
    }

    /// A text string.
    #[inline(never)]
    pub fn str(&mut self, text: &str) -> &mut Self {
        let _ = self.0.str(text);
        self
    }

    /// What is CBOR already.
    #[inline(never)]
    pub fn raw(&mut self, encoded: &[u8]) -> &mut Self {
        self.0.writer_mut().extend_from_slice(encoded);
        self
    }

    /// An array of `items`.
    #[inline(never)]
    pub fn list(&mut self, items: &[&dyn Write]) {
        self.array(items.len());
        items.iter().for_each(|item| item.write(self));
    }

    /// A value that has only minicbor's encoder, and one with no failure of its own.
    pub fn other(&mut self, value: &impl Encode<()>) {
        let _ = self.0.encode(value);
    }

    #[inline(never)]
    fn null(&mut self) {
        let _ = self.0.null();
    }
}

impl Write for u64 {
    fn write(&self, w: &mut Writer) {
        w.u64(*self);
    }
}

impl Write for u32 {
    fn write(&self, w: &mut Writer) {
        w.u64((*self).into());
    }
}

impl Write for u16 {
    fn write(&self, w: &mut Writer) {
        w.u64((*self).into());
    }
}

impl Write for bool {
    fn write(&self, w: &mut Writer) {
        w.other(self);
    }
}

impl Write for () {
    fn write(&self, w: &mut Writer) {
        w.array(0);
    }
}

impl Write for String {
    fn write(&self, w: &mut Writer) {
        w.str(self);
    }
}

impl Write for ByteVec {
    fn write(&self, w: &mut Writer) {
        w.bytes(self);
    }
}

impl<T: Write + ?Sized> Write for &T {
    fn write(&self, w: &mut Writer) {
        T::write(self, w);
    }
}

impl<T: Write> Write for Box<T> {
    fn write(&self, w: &mut Writer) {
        T::write(self, w);
    }
}

impl<T: Write> Write for Option<T> {
    fn write(&self, w: &mut Writer) {
        match self {
            Some(value) => value.write(w),
            None => w.null(),
        }
    }
}

impl<T: Write> Write for [T] {
    fn write(&self, w: &mut Writer) {
        w.array(self.len());
        self.iter().for_each(|item| item.write(w));
    }
}

impl<T: Write> Write for Vec<T> {
    fn write(&self, w: &mut Writer) {
        self[..].write(w);
    }
}

impl<A: Write, B: Write> Write for (A, B) {
    fn write(&self, w: &mut Writer) {
        w.list(&[&self.0, &self.1]);
    }
}

impl WriteBytes for Vec<u8> {
    fn write_bytes(&self, w: &mut Writer) {
        w.bytes(self);
    }
}

impl<const N: usize> WriteBytes for [u8; N] {
    fn write_bytes(&self, w: &mut Writer) {
        w.bytes(self);
    }
}

impl<T: WriteBytes> WriteBytes for Option<T> {
    fn write_bytes(&self, w: &mut Writer) {
        match self {
            Some(value) => value.write_bytes(w),
            None => w.null(),
        }
    }
}
