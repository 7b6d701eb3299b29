//! One row of the table: a prefix, and its candidates with the usable ones first, best first.

use super::candidate::CandidateId;
use smallvec::SmallVec;
use std::sync::Arc;
use steadyd_proto::{Prefix, ShortPrefix};

const INLINE: usize = 4;

/// There are millions of these. The layout keeps the prefix in the same place in the usual variants.
#[repr(u8)]
pub(crate) enum Entry {
    /// The places after the last candidate hold [`CandidateId::NONE`].
    Few(ShortPrefix, [CandidateId; INLINE]),
    /// Rows that have changed together share the list.
    Many(ShortPrefix, Arc<[CandidateId]>),
    Long(Box<(Prefix, SmallVec<[CandidateId; INLINE]>)>),
}

const _: () = assert!(size_of::<Entry>() <= 24);

impl Entry {
    #[inline]
    pub(super) fn new(prefix: Prefix) -> Entry {
        match ShortPrefix::new(prefix) {
            Some(short) => Entry::Few(short, [CandidateId::NONE; INLINE]),
            None => Entry::Long(Box::new((prefix, SmallVec::new()))),
        }
    }

    #[inline]
    pub(crate) fn prefix(&self) -> Prefix {
        match self {
            Entry::Few(short, _) | Entry::Many(short, _) => short.get(),
            Entry::Long(long) => long.0,
        }
    }

    #[inline]
    pub(super) fn is_for(&self, prefix: &Prefix) -> bool {
        match self {
            Entry::Few(short, _) | Entry::Many(short, _) => {
                ShortPrefix::new(*prefix).is_some_and(|other| other.number() == short.number())
            }
            Entry::Long(long) => long.0 == *prefix,
        }
    }

    #[inline]
    pub(crate) fn candidates(&self) -> &[CandidateId] {
        match self {
            Entry::Few(_, ids) => &ids[..ids.iter().filter(|&&id| id != CandidateId::NONE).count()],
            Entry::Many(_, ids) => ids,
            Entry::Long(long) => &long.1,
        }
    }

    /// Whether the rows alone show that their candidates are the same. It reads no list outside them.
    #[inline]
    pub(super) fn is_copy_of(&self, other: &Entry) -> bool {
        match (self, other) {
            (Entry::Few(_, ours), Entry::Few(_, theirs)) => ours == theirs,
            (Entry::Many(_, ours), Entry::Many(_, theirs)) => Arc::ptr_eq(ours, theirs),
            _ => false,
        }
    }

    #[inline]
    pub(super) fn has_candidates_of(&self, other: &Entry) -> bool {
        let are_few = matches!((self, other), (Entry::Few(..), Entry::Few(..)));
        self.is_copy_of(other) || !are_few && self.candidates() == other.candidates()
    }

    /// Whether the same change has the same effect on both.
    #[inline]
    pub(crate) fn is_like(&self, other: &Entry) -> bool {
        self.has_candidates_of(other) && self.prefix().family() == other.prefix().family()
    }

    /// Takes the other's candidates.
    #[inline]
    pub(super) fn imitate(&mut self, other: &Entry) {
        match (&mut *self, other) {
            (Entry::Few(_, ours), Entry::Few(_, theirs)) => *ours = *theirs,
            (Entry::Few(short, _) | Entry::Many(short, _), Entry::Many(_, theirs)) => {
                *self = Entry::Many(*short, theirs.clone());
            }
            _ => self.replace(other.candidates()),
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, at: usize, id: CandidateId) {
        match self {
            Entry::Few(_, ids) if ids[INLINE - 1] == CandidateId::NONE => {
                let mut moved = id;
                for place in &mut ids[at..] {
                    std::mem::swap(place, &mut moved);
                }
            }
            _ => self.edit(|all| all.insert(at, id)),
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, at: usize) -> CandidateId {
        let id = self.candidates()[at];
        match self {
            Entry::Few(_, ids) => {
                let mut moved = CandidateId::NONE;
                for place in ids[at..].iter_mut().rev() {
                    std::mem::swap(place, &mut moved);
                }
            }
            _ => self.edit(|all| _ = all.remove(at)),
        }
        id
    }

    fn edit(&mut self, change: impl FnOnce(&mut SmallVec<[CandidateId; 64]>)) {
        let mut all = SmallVec::from_slice(self.candidates());
        change(&mut all);
        self.replace(&all);
    }

    fn replace(&mut self, all: &[CandidateId]) {
        match self {
            Entry::Long(long) => long.1 = SmallVec::from_slice(all),
            Entry::Few(short, _) | Entry::Many(short, _) if all.len() > INLINE => {
                *self = Entry::Many(*short, all.into());
            }
            Entry::Few(short, _) | Entry::Many(short, _) => {
                let place = |at| all.get(at).copied().unwrap_or(CandidateId::NONE);
                *self = Entry::Few(*short, std::array::from_fn(place));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_and_long_rows_hold_what_a_list_would_as_they_grow_shrink_and_imitate() {
        let mut rng = fastrand::Rng::with_seed(0);
        let prefixes = ["10.0.0.0/8", "2001:db8::/48", "2001:db8::/64", "::1/128"];
        let prefixes = prefixes.map(|text| text.parse().unwrap());
        let mut rows = prefixes.map(|prefix| (Entry::new(prefix), Vec::new()));
        for number in 0..20_000 {
            let places = [rng.usize(..4), rng.usize(..4)];
            let Ok([(entry, list), other]) = rows.get_disjoint_mut(places) else { continue };
            assert_eq!(entry.has_candidates_of(&other.0), *list == other.1);
            match rng.usize(..12) {
                0 => {
                    entry.imitate(&other.0);
                    list.clone_from(&other.1);
                }
                chance if chance > list.len() => {
                    let at = rng.usize(..=list.len());
                    entry.insert(at, CandidateId::new(number));
                    list.insert(at, CandidateId::new(number));
                }
                chance => assert!(entry.remove(chance - 1) == list.remove(chance - 1)),
            }
            assert!(entry.candidates() == *list && entry.prefix() == prefixes[places[0]]);
        }
    }
}
