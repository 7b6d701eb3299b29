//! What a neighbor sent and what import made of it, stored once for all prefixes that share it.

use crate::effort;
use crate::host::Resolution;
use crate::store::cache::prefetch;
use crate::store::interner::{Expected, Id, Interner};
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::{ops::Index, sync::Arc};
use steadyd_config::Config;
use steadyd_policy::{Domain, LinkBandwidth, Pref, Rank, Reach, Reject, Route, Standing};
use steadyd_proto::{Attributes, CompactAttributes, Family, NextHop};

/// So much of long attributes is fetched ahead. The processor follows the rest by itself.
const WARM_WORDS: usize = 64;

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

/// What import has made of a route, apart from its attributes. Few different ones serve a whole table.
#[derive(PartialEq, Eq, Hash)]
pub(crate) enum Status {
    Usable(Merit),
    /// Accepted, but no kernel route leads to its next hop.
    Unreachable(Pref, Standing),
    Rejected(Reject),
}

/// All that choice looks at, unless two routes tie and their paths begin alike.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Merit {
    pub(crate) pref: Pref,
    pub(crate) standing: Standing,
    pub(crate) rank: Rank,
    pub(crate) path_start: Option<u32>,
    pub(crate) link_bandwidth: Option<LinkBandwidth>,
}

impl Merit {
    /// As if its next hop were on a link.
    #[inline]
    pub(crate) fn of(route: &Route, domain: &Domain) -> Merit {
        Merit {
            pref: route.pref,
            standing: route.standing(),
            rank: domain.order().rank(route),
            path_start: route.attributes.path.numbers().first().copied(),
            link_bandwidth: LinkBandwidth::stated(&route.attributes),
        }
    }

    /// Now that its next hop is reached in this way.
    #[inline]
    pub(crate) fn status(self, config: &Config, reach: Reach) -> Status {
        let (standing, reach) = heed(config, self.standing, reach);
        match reach {
            Some(reach) => {
                Status::Usable(Merit { standing, rank: self.rank.with_reach(reach), ..self })
            }
            None => Status::Unreachable(self.pref, standing),
        }
    }
}

/// What the way to its next hop makes of a route, and the reach that it ranks by, if it can be used. A
/// route that is discarded needs no next hop, and one whose next hop is a blackhole is discarded. A route
/// server sends no packets to its clients' next hops.
#[inline]
fn heed(config: &Config, standing: Standing, reach: Reach) -> (Standing, Option<Reach>) {
    match reach {
        _ if standing.is_served() || standing.is_discarded() => (standing, Some(Reach::OnLink)),
        Reach::Blackhole => (standing.discarded(), Some(Reach::OnLink)),
        Reach::Unresolved if config.kernel.install => (standing, None),
        _ => (standing, Some(reach)),
    }
}

/// The rank of an imported route whose next hop is reached in this way, unless it cannot be used.
pub fn rank_if_usable(config: &Config, route: &mut Route, reach: Reach) -> Option<Rank> {
    let (standing, reach) = heed(config, route.standing(), reach);
    if standing.is_discarded() {
        route.discard();
    }
    Some(config.domain.order().rank(route).with_reach(reach?))
}

#[derive(PartialEq, Eq)]
pub(crate) struct Candidate {
    /// `None` if this router originates it.
    pub(crate) learned: Option<Learned>,
    status: Id<Status>,
    /// As they arrived too, so that a new policy needs no reset.
    pub(crate) attributes: CompactAttributes,
}

const _: () = assert!(size_of::<Candidate>() <= 32);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Learned {
    pub(crate) from: SourceId,
    pub(crate) path_id: u32,
    pub(crate) hop: HopId,
}

impl Candidate {
    #[inline]
    pub(crate) fn from(&self) -> Option<SourceId> {
        self.learned.map(|learned| learned.from)
    }

    /// Its sender and that one's number for it. A row has one candidate for each.
    #[inline]
    pub(crate) fn sender(&self) -> Sender {
        self.learned.map(|learned| (learned.from, learned.path_id))
    }

    #[inline]
    fn weight(&self) -> usize {
        effort::weight_of_attributes(self.attributes.words().len())
    }

    /// Its attributes before import.
    pub(crate) fn received(&self) -> Attributes {
        Attributes::expand(self.attributes.original())
    }
}

/// Its status adds little to the hash, and is quick to compare.
impl Hash for Candidate {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.learned, self.attributes.parts()).hash(state);
    }
}

/// Candidates, and the hops and statuses that they hold.
#[derive(Default)]
pub(crate) struct Candidates {
    candidates: Interner<Candidate>,
    statuses: Interner<Status>,
    pub(crate) hops: Interner<Hop>,
    /// For each weight above 1, how many candidates have it.
    heavy: BTreeMap<usize, usize>,
}

impl Candidates {
    /// Begins to fetch the place where [`Candidates::intern`] will look.
    #[inline]
    pub(crate) fn expect(&self, learned: Option<Learned>, parts: (&[u32], &[u32])) -> Expected {
        self.candidates.expect(&(learned, parts))
    }

    /// From the compact attributes as they came, and what policy has changed. The candidate stays until
    /// the caller releases it.
    #[inline]
    pub(crate) fn intern(
        &mut self,
        learned: Option<Learned>,
        status: Status,
        (original, changes): (&[u32], &[u32]),
    ) -> CandidateId {
        let expected = self.expect(learned, (original, changes));
        let (status, _) = self.statuses.intern(status);
        let attributes = CompactAttributes::new(original, changes);
        let candidate = Candidate { learned, status, attributes };
        let weight = candidate.weight();
        let (id, is_new) = self.candidates.intern_expected(expected, candidate);
        if !is_new {
            self.statuses.release(status);
            return id;
        }
        if let Some(learned) = learned {
            self.hops.retain(learned.hop);
        }
        if weight > 1 {
            *self.heavy.entry(weight).or_default() += 1;
        }
        id
    }

    /// The same for a route that begins here.
    pub(crate) fn intern_own(&mut self, route: &Route, config: &Config) -> CandidateId {
        let mut words = Vec::new();
        route.attributes.compact_into(&mut words);
        let status = Status::Usable(Merit::of(route, &config.domain));
        self.intern(None, status, (&words, &[]))
    }

    /// The same for what a neighbor sent as another candidate, if that is rejected after all.
    pub(crate) fn intern_rejected(&mut self, id: CandidateId, why: Reject) -> CandidateId {
        let original = self[id].attributes.original().to_vec();
        self.intern(self[id].learned, Status::Rejected(why), (&original, &[]))
    }

    #[inline]
    pub(crate) fn retain(&mut self, id: CandidateId, users: u32) {
        self.candidates.retain_many(id, users);
    }

    #[inline]
    pub(crate) fn release(&mut self, id: CandidateId, users: u32) {
        let Some(gone) = self.candidates.release_many(id, users) else { return };
        self.statuses.release(gone.status);
        if let Some(learned) = gone.learned {
            self.hops.release(learned.hop);
        }
        if gone.weight() > 1 {
            self.heavy.entry(gone.weight()).and_modify(|count| *count -= 1);
            self.heavy.retain(|_, count| *count > 0);
        }
    }

    /// The factor by which a slice or a page must be shorter, in case its rows have the longest attributes.
    pub(crate) fn weight(&self) -> usize {
        self.heavy.last_key_value().map_or(1, |(&weight, _)| weight)
    }

    #[inline]
    pub(crate) fn status(&self, id: CandidateId) -> &Status {
        &self.statuses[self[id].status]
    }

    /// `None` unless it can be used.
    #[inline]
    pub(crate) fn merit(&self, id: CandidateId) -> Option<&Merit> {
        match self.status(id) {
            Status::Usable(merit) => Some(merit),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn is_usable(&self, id: CandidateId) -> bool {
        self.merit(id).is_some()
    }

    /// What import has made of it. `None` if it was rejected.
    #[inline]
    pub(crate) fn route(&self, id: CandidateId) -> Option<Route> {
        let (Status::Usable(Merit { pref, standing, .. }) | Status::Unreachable(pref, standing)) =
            self.status(id)
        else {
            return None;
        };
        Some(standing.with(*pref, Arc::new(Attributes::expand(self[id].attributes.words()))))
    }

    /// That route's attributes, with its preference as LOCAL_PREF.
    pub(crate) fn imported(&self, id: CandidateId) -> Option<Attributes> {
        let Route { pref, attributes, .. } = self.route(id)?;
        let mut attributes = Arc::unwrap_or_clone(attributes);
        attributes.local_pref = Some(pref.0);
        Some(attributes)
    }

    /// Begins to fetch its attributes.
    #[inline]
    pub(crate) fn warm_attributes(&self, id: CandidateId) {
        let words = self[id].attributes.words();
        prefetch(words.get(..WARM_WORDS).unwrap_or(words));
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

#[cfg(test)]
mod tests {
    use super::*;
    use steadyd_proto::Community;

    /// Otherwise each of a path's classes would be compared with all the others, over its whole length.
    #[test]
    fn what_policy_has_changed_counts_in_the_hash() {
        let received = Attributes::default();
        let mut candidates = Candidates::default();
        let hasher = ahash::RandomState::new();
        let hash_of_class = |class| {
            let mut marked = received.clone();
            marked.add_community(Community::new(1, class));
            let mut changes = Vec::new();
            marked.compact_changes_into(&received, &mut changes);
            let id = candidates.intern(None, Status::Rejected(Reject::Loop), (&[], &changes));
            hasher.hash_one(&candidates[id])
        };
        let hashes = std::collections::BTreeSet::from_iter([1, 2, 3, 1].map(hash_of_class));
        assert_eq!((hashes.len(), candidates.len()), (3, 3));
    }
}
