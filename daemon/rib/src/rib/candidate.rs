//! What a neighbor sent and what import made of it, stored once for all prefixes that share it.

use super::NeighborId;
use crate::host::Resolution;
use crate::store::interner::{Expected, Id, Interner};
use std::hash::{Hash, Hasher};
use std::{ops::Index, sync::Arc};
use steadyd_policy::{Rank, Reject, Route};
use steadyd_proto::{Attributes, Family, NextHop};

pub(super) type CandidateId = Id<Candidate>;
/// `None` is this router.
pub(super) type Sender = Option<(NeighborId, u32)>;
pub(super) type HopId = Id<Hop>;

/// A neighbor's next hop, and what it resolved to.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Hop {
    pub(super) from: NeighborId,
    pub(super) next_hop: NextHop,
    /// The family of the routes that use it.
    pub(super) family: Family,
    pub(super) resolution: Resolution,
}

#[derive(PartialEq, Eq)]
pub(super) enum Standing {
    Usable(Route, Rank),
    /// Accepted, but no kernel route leads to its next hop.
    Unreachable(Route),
    Rejected(Reject),
}

#[derive(PartialEq, Eq)]
pub(super) struct Candidate {
    /// `None` if this router originates it.
    pub(super) learned: Option<Learned>,
    pub(super) standing: Standing,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Learned {
    pub(super) from: NeighborId,
    pub(super) path_id: u32,
    pub(super) hop: HopId,
    /// As they arrived, so that a new policy needs no reset.
    pub(super) received: Arc<Attributes>,
}

impl Candidate {
    #[inline]
    pub(super) fn from(&self) -> Option<NeighborId> {
        self.learned.as_ref().map(|learned| learned.from)
    }

    /// Its sender and that one's number for it. A row has one candidate for each.
    #[inline]
    pub(super) fn sender(&self) -> Sender {
        self.learned.as_ref().map(|learned| (learned.from, learned.path_id))
    }

    #[inline]
    pub(super) fn usable(&self) -> Option<(&Route, &Rank)> {
        match &self.standing {
            Standing::Usable(route, rank) => Some((route, rank)),
            _ => None,
        }
    }
}

/// The standing of a learned route follows from the rest, so it adds nothing to the hash.
impl Hash for Candidate {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.learned {
            Some(Learned { from, path_id, hop, received }) => {
                ((from, path_id), hop, received).hash(state)
            }
            None => self.usable().hash(state),
        }
    }
}

/// Candidates, and the hops that they hold.
#[derive(Default)]
pub(super) struct Candidates {
    candidates: Interner<Candidate>,
    pub(super) hops: Interner<Hop>,
}

impl Candidates {
    /// The caller becomes a user.
    pub(super) fn intern(&mut self, candidate: Candidate) -> CandidateId {
        self.intern_expected(self.candidates.expect(&candidate), candidate)
    }

    /// Prepares for the candidates that import will make of what a neighbor sent.
    #[inline]
    pub(super) fn expect(
        &self,
        sender: (NeighborId, u32),
        hop: HopId,
        received: &Attributes,
    ) -> Expected {
        self.candidates.expect(&(sender, hop, received))
    }

    #[inline]
    pub(super) fn intern_expected(
        &mut self,
        expected: Expected,
        candidate: Candidate,
    ) -> CandidateId {
        let hop = candidate.learned.as_ref().map(|learned| learned.hop);
        let (id, new) = self.candidates.intern_expected(expected, candidate);
        if let Some(hop) = hop.filter(|_| new) {
            self.hops.retain(hop);
        }
        id
    }

    #[inline]
    pub(super) fn retain(&mut self, id: CandidateId, users: u32) {
        self.candidates.retain_many(id, users);
    }

    #[inline]
    pub(super) fn release(&mut self, id: CandidateId, users: u32) {
        if let Some(learned) = self.candidates.release_many(id, users).and_then(|gone| gone.learned)
        {
            self.hops.release(learned.hop);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.candidates.len()
    }
}

impl Index<CandidateId> for Candidates {
    type Output = Candidate;

    #[inline]
    fn index(&self, id: CandidateId) -> &Candidate {
        &self.candidates[id]
    }
}
