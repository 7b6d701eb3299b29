//! One row of the table: a prefix, and its candidates with the usable ones first, best first.

use super::candidate::CandidateId;
use steadyd_proto::Prefix;

const INLINE: usize = 5;

/// Most of the RIB's memory is these. With the prefix beside a list, eight more bytes would go to padding.
/// The layout keeps the prefix in the same place in both variants.
#[repr(u8)]
pub(crate) enum Entry {
    /// The candidates after the first so many mean nothing.
    Few(Prefix, u8, [CandidateId; INLINE]),
    Many(Prefix, Box<[CandidateId]>),
}

const _: () = assert!(size_of::<Entry>() <= 40);

impl Entry {
    #[inline]
    pub(super) fn new(prefix: Prefix) -> Entry {
        Entry::Few(prefix, 0, [CandidateId::FIRST; INLINE])
    }

    #[inline]
    pub(crate) fn prefix(&self) -> Prefix {
        let (Entry::Few(prefix, ..) | Entry::Many(prefix, _)) = self;
        *prefix
    }

    #[inline]
    pub(crate) fn candidates(&self) -> &[CandidateId] {
        match self {
            Entry::Few(_, len, ids) => &ids[..usize::from(*len)],
            Entry::Many(_, ids) => ids,
        }
    }

    /// Whether the same change has the same effect on both.
    #[inline]
    pub(crate) fn is_like(&self, other: &Entry) -> bool {
        self.candidates() == other.candidates() && self.prefix().family() == other.prefix().family()
    }

    /// Takes the other's candidates.
    #[inline]
    pub(super) fn imitate(&mut self, other: &Entry) {
        match (&mut *self, other) {
            (Entry::Few(_, len, ids), Entry::Few(_, their_len, theirs)) => {
                *len = *their_len;
                *ids = *theirs;
            }
            _ => self.replace(other.candidates().to_vec()),
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, at: usize, id: CandidateId) {
        match self {
            Entry::Few(_, len, ids) if usize::from(*len) < INLINE => {
                *len += 1;
                let mut moved = id;
                for place in &mut ids[at..usize::from(*len)] {
                    std::mem::swap(place, &mut moved);
                }
            }
            _ => {
                let (before, after) = self.candidates().split_at(at);
                self.replace([before, &[id], after].concat());
            }
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, at: usize) -> CandidateId {
        let id = self.candidates()[at];
        match self {
            Entry::Few(_, len, ids) => {
                *len -= 1;
                for place in at..INLINE - 1 {
                    ids[place] = ids[place + 1];
                }
            }
            Entry::Many(_, ids) => {
                let rest = [&ids[..at], &ids[at + 1..]].concat();
                self.replace(rest);
            }
        }
        id
    }

    fn replace(&mut self, all: Vec<CandidateId>) {
        let mut few = [CandidateId::FIRST; INLINE];
        *self = match few.get_mut(..all.len()) {
            Some(places) => {
                places.copy_from_slice(&all);
                Entry::Few(self.prefix(), all.len() as u8, few)
            }
            None => Entry::Many(self.prefix(), all.into()),
        };
    }
}
