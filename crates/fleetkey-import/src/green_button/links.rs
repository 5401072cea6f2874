//! Follows Atom links from readings to their reading type and usage point.
//!
//! Publishers leave out different links, so each step tries every kind. The order of the entries is
//! never evidence: some put a reading type before its readings and some after.

use std::collections::{HashMap, HashSet};

use super::feed::Entry;

/// The entries of one kind, by the links that lead to them.
pub(super) struct Index<'a> {
    /// `None` marks a link that several entries claim.
    by_own: HashMap<&'a str, Option<&'a Entry>>,
    by_mention: HashMap<&'a str, Option<&'a Entry>>,
    sole: Option<&'a Entry>,
    is_empty: bool,
}

impl<'a> Index<'a> {
    pub(super) fn new(entries: &'a [Entry], wanted: impl Fn(&Entry) -> bool) -> Self {
        // Downloads joined together give the same resource more than once.
        let mut seen = HashSet::new();
        let is_new = |entry: &&'a Entry| {
            seen.insert((
                entry.own.as_ref().or(entry.id.as_ref()),
                &entry.related,
                entry.reading_type,
                entry.zone,
            ))
        };
        let entries: Vec<&Entry> = entries.iter().filter(|e| wanted(e)).filter(is_new).collect();
        let sole = entries.first().copied().filter(|_| entries.len() == 1);
        let (by_own, by_mention) = Default::default();
        let mut index = Self { by_own, by_mention, sole, is_empty: entries.is_empty() };
        for entry in entries {
            if let Some(link) = &entry.own {
                claim(&mut index.by_own, link, entry);
            }
            for link in entry.related.iter().chain(&entry.up) {
                claim(&mut index.by_mention, link, entry);
            }
        }
        index
    }

    pub(super) fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// The entry that `from` links to, that links to `from`, whose address is above that of
    /// `from`, or that is the only one.
    pub(super) fn find(&self, from: &Entry) -> Option<&'a Entry> {
        let own = |link: &str| *self.by_own.get(link)?;
        let mention = |link: &str| *self.by_mention.get(link)?;
        let addresses = || from.own.iter().chain(&from.up);
        let above =
            |link: &String| link.rmatch_indices('/').find_map(|(end, _)| own(link.get(..end)?));
        (from.related.iter().chain(&from.up).find_map(|link| own(link)))
            .or_else(|| addresses().find_map(|link| mention(link)))
            .or_else(|| addresses().find_map(above))
            .or(self.sole)
    }
}

fn claim<'a>(map: &mut HashMap<&'a str, Option<&'a Entry>>, link: &'a str, entry: &'a Entry) {
    let claimant = map.entry(link).or_insert(Some(entry));
    *claimant = claimant.filter(|first| std::ptr::eq(*first, entry));
}
