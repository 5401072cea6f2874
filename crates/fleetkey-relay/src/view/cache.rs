//! Encoded headers and slots, ready to send.

use std::collections::HashMap;

use bytes::Bytes;
use fleetkey_core::{ExchangeId, KeyId};
use hyper::header::HeaderValue;
use parking_lot::RwLock;

/// What an entry costs beyond its body.
const ENTRY_BYTES: usize = 320;

type Key = (ExchangeId, u32, Option<KeyId>);

#[derive(Clone)]
pub struct Cached {
    pub etag: HeaderValue,
    pub body: Bytes,
}

/// Two halves. When the young one fills it replaces the old one, and what is still in demand is
/// read from the database once more. A hit therefore needs no exclusive lock.
pub struct SlotCache {
    halves: RwLock<Halves>,
    half_bytes: usize,
}

#[derive(Default)]
struct Halves {
    young: HashMap<Key, Cached>,
    old: HashMap<Key, Cached>,
    young_bytes: usize,
    clearings: u64,
}

/// Dates a miss, so that what was read before a clearing is not kept after it.
pub struct Miss(u64);

impl SlotCache {
    pub fn new(bytes: usize) -> Self {
        Self { halves: RwLock::default(), half_bytes: bytes / 2 }
    }

    pub fn get(&self, key: &Key) -> Result<Cached, Miss> {
        let halves = self.halves.read();
        halves.young.get(key).or_else(|| halves.old.get(key)).cloned().ok_or(Miss(halves.clearings))
    }

    pub fn fill(&self, miss: Miss, key: Key, entry: Cached) {
        let (mut halves, size) = (self.halves.write(), ENTRY_BYTES + entry.body.len());
        if miss.0 != halves.clearings || size > self.half_bytes {
            return;
        }
        if halves.young_bytes + size > self.half_bytes {
            halves.old = std::mem::take(&mut halves.young);
            halves.young_bytes = 0;
        }
        halves.young_bytes += size;
        halves.young.insert(key, entry);
    }

    pub fn clear(&self) {
        let mut halves = self.halves.write();
        *halves = Halves { clearings: halves.clearings + 1, ..Halves::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_no_more_than_its_size_and_nothing_from_before_a_clearing() {
        let cache = SlotCache::new(10 * ENTRY_BYTES);
        let key = |epoch| (ExchangeId::default(), epoch, None);
        let miss = |epoch| cache.get(&key(epoch)).err().unwrap();
        let entry = || Cached { etag: HeaderValue::from_static("tag"), body: Bytes::new() };
        (0..100).for_each(|epoch| cache.fill(miss(epoch), key(epoch), entry()));
        assert_eq!((0..100).filter(|epoch| cache.get(&key(*epoch)).is_ok()).count(), 10);

        let stale = miss(0);
        cache.clear();
        cache.fill(stale, key(0), entry());
        assert!(cache.get(&key(0)).is_err());
    }
}
