//! What the Adj-RIB-Out of a route server's client needs beyond that of any neighbor.

use crate::store::bits::{Bits, Word};
use ahash::AHashMap;

#[derive(Default)]
pub(super) struct Client {
    /// The rows in which it may not have the first route. Only there can a later one concern it.
    pub(super) passed_over: Bits,
    /// With ADD-PATH, for each word the rows in which it holds a second path, a third, and so on. Few
    /// words have many.
    further: AHashMap<u32, Vec<u64>>,
}

impl Client {
    /// For a path number above 0.
    pub(super) fn held(&self, path_id: u32, index: u32) -> u64 {
        self.further
            .get(&index)
            .and_then(|paths| paths.get(path_id as usize - 1))
            .map_or(0, |rows| *rows)
    }

    /// How many path numbers it has in a word, with the first.
    pub(super) fn depth(&self, index: u32) -> usize {
        1 + self.further.get(&index).map_or(0, Vec::len)
    }

    /// Replaces the rows of a word that hold a path number above 0.
    pub(super) fn set_held(&mut self, path_id: u32, (index, rows): Word) {
        let paths = self.further.entry(index).or_default();
        paths.resize(paths.len().max(path_id as usize), 0);
        paths[path_id as usize - 1] = rows;
        while paths.pop_if(|rows| *rows == 0).is_some() {}
        if paths.is_empty() {
            self.further.remove(&index);
        }
    }
}
