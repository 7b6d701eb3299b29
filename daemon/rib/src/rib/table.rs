//! The prefixes, each in a numbered row with its candidates.

use super::bits::{self, Bits};
use super::candidate::CandidateId;
use crate::store::index;
use smallvec::SmallVec;
use std::ops::{Index, IndexMut};
use steadyd_proto::{Nlri, Prefix};

pub(super) type Row = u32;

pub(super) struct Entry {
    pub(super) prefix: Prefix,
    /// Usable candidates first, best first.
    pub(super) candidates: SmallVec<[CandidateId; 4]>,
}

impl Entry {
    /// Whether the same change has the same effect on both.
    #[inline]
    pub(super) fn is_like(&self, other: &Entry) -> bool {
        self.candidates == other.candidates && self.prefix.family() == other.prefix.family()
    }
}

/// A prefix's hash, and the first row that has the same.
#[derive(Clone, Copy)]
pub(super) struct Guess {
    hash: u32,
    pub(super) row: Option<Row>,
}

#[derive(Default)]
pub(super) struct Table {
    entries: Vec<Entry>,
    index: index::Index,
    hasher: ahash::RandomState,
    /// Rows to reuse, lowest last, so that prefixes that arrive together lie together.
    free: Vec<Row>,
    /// Rows that have been empty. They stay until everyone has heard the withdrawal.
    emptied: Bits,
    emptied_since_sweep: usize,
}

impl Table {
    #[inline]
    fn hash(&self, prefix: &Prefix) -> u32 {
        self.hasher.hash_one(prefix) as u32
    }

    pub(super) fn find(&self, prefix: Prefix) -> Option<Row> {
        self.confirm(&prefix, Guess { hash: self.hash(&prefix), row: None })
    }

    /// Where these prefixes most likely are, found without waiting for each in turn.
    pub(super) fn guess(&self, routes: &[Nlri], guesses: &mut Vec<Guess>) {
        guesses.clear();
        guesses
            .extend(routes.iter().map(|route| Guess { hash: self.hash(&route.prefix), row: None }));
        guesses.iter().for_each(|guess| self.index.prefetch(guess.hash));
        guesses.iter_mut().for_each(|guess| guess.row = self.index.find(guess.hash).next());
    }

    pub(super) fn find_or_add(&mut self, prefix: Prefix) -> Row {
        self.confirm_or_add(&prefix, Guess { hash: self.hash(&prefix), row: None })
    }

    /// The guess must be newer than the last sweep.
    #[inline]
    pub(super) fn confirm(&self, prefix: &Prefix, Guess { hash, row }: Guess) -> Option<Row> {
        let is_right = |&row: &Row| self[row].prefix == *prefix;
        row.filter(is_right).or_else(|| self.index.find(hash).find(is_right))
    }

    #[inline]
    pub(super) fn confirm_or_add(&mut self, prefix: &Prefix, guess: Guess) -> Row {
        self.confirm(prefix, guess).unwrap_or_else(|| self.add(*prefix, guess.hash))
    }

    fn add(&mut self, prefix: Prefix, hash: u32) -> Row {
        let row = self.free.pop().unwrap_or(self.entries.len() as Row);
        match self.entries.get_mut(row as usize) {
            Some(entry) => entry.prefix = prefix,
            None => self.entries.push(Entry { prefix, candidates: SmallVec::new() }),
        }
        self.index.insert(hash, row);
        row
    }

    /// Gives a row the candidates of another, and says whether it had different ones.
    #[inline]
    pub(super) fn imitate(&mut self, row: Row, model: Row) -> bool {
        match self.entries.get_disjoint_mut([row as usize, model as usize]) {
            Ok([entry, model]) if entry.candidates != model.candidates => {
                entry.candidates.clear();
                model.candidates.iter().for_each(|&id| entry.candidates.push(id));
                true
            }
            _ => false,
        }
    }

    /// Every row that has a candidate.
    pub(super) fn iter(&self) -> impl Iterator<Item = (Row, &Entry)> {
        (0..).zip(&self.entries).filter(|(_, entry)| !entry.candidates.is_empty())
    }

    pub(super) fn note_emptied(&mut self, row: Row) {
        self.emptied.insert(row);
        self.emptied_since_sweep += 1;
    }

    /// Sweeping is put off until it pays, so that its cost for each row stays constant.
    pub(super) fn wants_sweep(&self) -> bool {
        self.emptied_since_sweep > 64 + self.entries.len() / 16
    }

    /// Frees the empty rows, except those that `held` gives for each word.
    pub(super) fn sweep(&mut self, held: impl Fn(u32) -> u64) {
        self.emptied_since_sweep = 0;
        let words: Vec<_> =
            self.emptied.words().map(|(index, bits)| (index, bits & !held(index))).collect();
        for row in words.into_iter().flat_map(bits::rows) {
            self.emptied.remove(row);
            let (hash, entry) = (self.hash(&self[row].prefix), &mut self.entries[row as usize]);
            if entry.candidates.is_empty() {
                entry.candidates.shrink_to_fit();
                if self.index.remove(hash, row) {
                    self.free.push(row);
                }
            }
        }
        self.free.sort_by(|a, b| b.cmp(a));
    }

    /// How many rows have been allocated.
    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.entries.len()
    }
}

impl Index<Row> for Table {
    type Output = Entry;

    #[inline]
    fn index(&self, row: Row) -> &Entry {
        &self.entries[row as usize]
    }
}

impl IndexMut<Row> for Table {
    #[inline]
    fn index_mut(&mut self, row: Row) -> &mut Entry {
        &mut self.entries[row as usize]
    }
}
