//! CBOR in little enough code for a chip. It is shared among fleetkey's crates, and is no part of
//! their stable interface.
//!
//! minicbor parses and prints every item. But its derived code takes about 400 bytes for each field,
//! mostly to carry errors out, and a device has some 250 fields. [`Read`] and [`Write`] return no
//! errors, so a field costs one call. minicbor's own traits are implemented by them.
//!
//! A struct is an array of its fields, less any nulls at the end. A reader skips fields after the
//! last that it knows.

mod read;
mod write;

pub use fleetkey_derive::Cbor;

pub use self::read::{Read, ReadBytes, Reader, decode, whole, whole_with};
pub use self::write::{Write, WriteBytes, Writer, encode, to_vec};

/// Implements minicbor's traits for a type whose [`Read`] and [`Write`] are written out.
macro_rules! for_minicbor {
    ($name:ident $(<$parameter:ident>)?) => {
        impl<'b, C $(, $parameter)?> minicbor::Decode<'b, C> for $name $(<$parameter>)? {
            fn decode(
                d: &mut minicbor::Decoder<'b>,
                _: &mut C,
            ) -> core::result::Result<Self, minicbor::decode::Error> {
                crate::cbor::decode(d)
            }
        }

        impl<C $(, $parameter)?> minicbor::Encode<C> for $name $(<$parameter>)? {
            fn encode<W: minicbor::encode::Write>(
                &self,
                e: &mut minicbor::Encoder<W>,
                _: &mut C,
            ) -> core::result::Result<(), minicbor::encode::Error<W::Error>> {
                crate::cbor::encode(self, e)
            }
        }
    };
}

pub(crate) use for_minicbor;
