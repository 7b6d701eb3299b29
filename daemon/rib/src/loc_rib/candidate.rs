//! What a neighbor sent and what import made of it, stored once for all prefixes that share it.

use crate::host::Resolution;
use crate::store::interner::{Expected, Id, Interner};
use std::hash::{Hash, Hasher};
use std::{ops::Index, sync::Arc};
use steadyd_config::Config;
use steadyd_policy::{Rank, Reach, Reject, Route};
use steadyd_proto::{Attributes, Family, NextHop};

/// The number of a session whose routes are in the table. It is not the neighbor's number, because the
/// neighbor can have a new session while the routes of its last are still being removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct SourceId(pub(super) u32);

pub(crate) type CandidateId = Id<Candidate>;
/// A session and its path number, or `None` for this router.
pub(crate) type Sender = Option<(SourceId, u32)>;
pub(crate) type HopId = Id<Hop>;

/// A neighbor's next hop, and what it resolved to.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Hop {
    pub(crate) from: SourceId,
    pub(crate) next_hop: NextHop,
    /// The family of the routes that use it.
    pub(crate) family: Family,
    pub(crate) resolution: Resolution,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Status {
    Usable(Route, Rank),
    /// Accepted, but no kernel route leads to its next hop.
    Unreachable(Route),
    Rejected(Reject),
}

/// The rank of an imported route whose next hop is reached in this way, unless it cannot be used. A
/// route that is discarded needs no next hop, and one whose next hop is a blackhole is discarded. A route
/// server sends no packets to its clients' next hops.
#[inline]
pub fn rank_if_usable(config: &Config, route: &mut Route, reach: Reach) -> Option<Rank> {
    let reach = if route.is_served() { Reach::OnLink } else { reach };
    if reach == Reach::Blackhole {
        route.discard();
    }
    let reach = if route.is_discarded() { Reach::OnLink } else { reach };
    (reach != Reach::Unresolved || !config.kernel.install)
        .then(|| config.domain.order().rank(route).with_reach(reach))
}

#[derive(PartialEq, Eq)]
pub(crate) struct Candidate {
    /// `None` if this router originates it.
    pub(crate) learned: Option<Learned>,
    pub(crate) status: Status,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Learned {
    pub(crate) from: SourceId,
    pub(crate) path_id: u32,
    pub(crate) hop: HopId,
    /// As they arrived, so that a new policy needs no reset.
    pub(crate) received: Arc<Attributes>,
}

impl Candidate {
    #[inline]
    pub(crate) fn from(&self) -> Option<SourceId> {
        self.learned.as_ref().map(|learned| learned.from)
    }

    /// Its sender and that one's number for it. A row has one candidate for each.
    #[inline]
    pub(crate) fn sender(&self) -> Sender {
        self.learned.as_ref().map(|learned| (learned.from, learned.path_id))
    }

    /// Its attributes after import, with its preference as LOCAL_PREF. `None` if it was rejected.
    pub(crate) fn imported(&self) -> Option<Arc<Attributes>> {
        let (Status::Usable(route, _) | Status::Unreachable(route)) = &self.status else {
            return None;
        };
        let mut attributes = route.attributes.clone();
        if attributes.local_pref != Some(route.pref.0) {
            Arc::make_mut(&mut attributes).local_pref = Some(route.pref.0);
        }
        Some(attributes)
    }

    #[inline]
    pub(crate) fn usable(&self) -> Option<(&Route, &Rank)> {
        match &self.status {
            Status::Usable(route, rank) => Some((route, rank)),
            _ => None,
        }
    }
}

/// The status of a learned route follows from the rest, so it adds nothing to the hash.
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
pub(crate) struct Candidates {
    candidates: Interner<Candidate>,
    pub(crate) hops: Interner<Hop>,
}

impl Candidates {
    /// The candidate stays until the caller releases it.
    pub(crate) fn intern(&mut self, candidate: Candidate) -> CandidateId {
        self.intern_expected(self.candidates.expect(&candidate), candidate)
    }

    /// Prepares for the candidates that import will make of what a neighbor sent.
    #[inline]
    pub(crate) fn expect(
        &self,
        sender: (SourceId, u32),
        hop: HopId,
        received: &Attributes,
    ) -> Expected {
        self.candidates.expect(&(sender, hop, received))
    }

    #[inline]
    pub(crate) fn intern_expected(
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
    pub(crate) fn retain(&mut self, id: CandidateId, users: u32) {
        self.candidates.retain_many(id, users);
    }

    #[inline]
    pub(crate) fn release(&mut self, id: CandidateId, users: u32) {
        if let Some(learned) = self.candidates.release_many(id, users).and_then(|gone| gone.learned)
        {
            self.hops.release(learned.hop);
        }
    }

    pub(crate) fn len(&self) -> usize {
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
