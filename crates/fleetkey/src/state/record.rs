//! The name of a record.

use minicbor::{Decode, Encode};

/// Names a record. It is random, so no older file can stand in for a newer one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct RecordId(#[cbor(n(0), with = "minicbor::bytes")] [u8; 16]);

impl RecordId {
    pub fn random() -> Self {
        Self(rand::random())
    }

    pub fn file(&self) -> String {
        format!("record-{}", hex::encode(self.0))
    }
}
