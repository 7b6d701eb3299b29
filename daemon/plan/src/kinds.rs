//! Prefixes that no router of the plan tells apart.
//!
//! A full table has few kinds. In any outage, two prefixes of one kind have their routes at the same
//! routers and over the same sessions, though with other attributes. So a question about that alone is
//! asked of the first of each kind.

use crate::{Announced, Entries, Plan, work};
use ahash::AHashMap;
use smallvec::SmallVec;
use std::sync::Arc;
use steadyd_policy::{Export, Import, Probe, RejectKind, Route, Sight};
use steadyd_proto::session::AsnSet;
use steadyd_proto::{AsPath, Asn, Family, NextHop, Prefix};

/// So many prefixes are sorted as one piece of work.
const BLOCK: usize = 16 * 1024;

/// All that the plan's routers can see of a prefix that only the outside announces.
#[derive(PartialEq, Eq, Hash)]
struct Likeness {
    family: Family,
    answers: SmallVec<[bool; 16]>,
    routes: Vec<Arrival>,
}

#[derive(PartialEq, Eq, Hash)]
struct Arrival {
    session: usize,
    path_id: u32,
    next_hop: Option<Arc<NextHop>>,
    /// After import, without what nobody looks at. The path stands apart, with `None` for such an AS.
    outcome: Result<(Route, Vec<Option<u32>>), RejectKind>,
}

/// What happens to routes after their first import.
struct Inside {
    sight: Sight,
    /// The ASes that a router may take for its own, or for its domain's.
    ours: AsnSet,
}

impl Inside {
    fn of(plan: &Plan) -> Inside {
        let mut sight = Sight::default();
        for session in &plan.sessions {
            let neighbor = &session.neighbor;
            if session.twin.is_some() {
                match &neighbor.import {
                    Import::Member(policy) => sight.add(policy),
                    Import::Outside(policy) => policy.iter().for_each(|policy| sight.add(policy)),
                    Import::Unrestricted(policy) => sight.add(policy),
                    _ => sight.sees_prefixes = true,
                }
            } else if neighbor.max_prefixes_out.is_none() {
                continue;
            }
            sight.sees_paths |= neighbor.terms.remove_private_as;
            match &neighbor.export {
                Export::Member(policy) => sight.add(policy),
                Export::Outside(policy) => policy.iter().for_each(|policy| sight.add(policy)),
                Export::Unrestricted(policy) => sight.add(policy),
                _ => sight.sees_prefixes = true,
            }
        }
        let domains = plan.routers.iter().map(|router| &router.config.domain);
        domains.clone().flat_map(|domain| &domain.suppressed).for_each(|set| sight.add_set(set));
        let local = domains.clone().flat_map(|domain| &domain.local_asns).map(|&asn| asn..=asn);
        let ours = domains.flat_map(|domain| domain.asns.ranges()).cloned().chain(local).collect();
        Inside { sight, ours }
    }

    /// Whether the tie-break between paths can get beyond the first AS of these routes. Routers put only
    /// their own AS or that one in front. So it cannot if those all differ, or if there is only one route.
    fn compares_paths(&self, routes: &[&Route]) -> bool {
        let first = |at: usize| routes[at].attributes.path.first();
        let is_its_own = |at: usize| {
            first(at).is_some_and(|asn| !self.ours.contains(asn))
                && (0..at).all(|other| first(other) != first(at))
        };
        routes.len() > 1 && !(0..routes.len()).all(is_its_own)
    }

    fn blur(
        &self,
        outcomes: Vec<Result<Route, RejectKind>>,
        announced: &[Announced],
    ) -> Vec<Arrival> {
        let accepted = Vec::from_iter(outcomes.iter().flatten());
        let keeps_paths = self.sight.sees_paths || self.compares_paths(&accepted);
        let meds = Vec::from_iter(accepted.iter().filter_map(|route| route.attributes.med));
        let blur = |mut route: Route| {
            let attributes = Arc::make_mut(&mut route.attributes);
            self.sight.drop_unseen_communities(attributes);
            // Only the order of MEDs counts, among each other and beside none.
            if let Some(med) = attributes.med.as_mut().filter(|_| !self.sight.sees_med) {
                *med = meds.iter().filter(|&other| (1..=*med).contains(other)).count() as u32;
            }
            attributes.edit_extras(|extras| {
                extras.aggregator = None;
                extras.atomic_aggregate = false;
                extras.unknown.clear();
            });
            let path: AsPath = std::mem::take(&mut attributes.path);
            let seen = |(at, &number): (usize, &u32)| {
                let is_seen = |asn| self.ours.contains(asn) || self.sight.names(asn);
                (keeps_paths || at == 0 || Asn::new(number).is_none_or(is_seen)).then_some(number)
            };
            (route, path.numbers().iter().enumerate().map(seen).collect())
        };
        let arrival = |(outcome, from): (Result<Route, _>, &Announced)| Arrival {
            session: from.session,
            path_id: from.path_id,
            next_hop: from.next_hop.clone(),
            outcome: outcome.map(blur),
        };
        outcomes.into_iter().zip(announced).map(arrival).collect()
    }
}

impl Plan {
    /// `None` if it is of a kind of its own.
    fn likeness(&self, prefix: Prefix, entries: &Entries, inside: &Inside) -> Option<Likeness> {
        let Entries { own, aggregators, announced, defaults } = entries;
        let has_other_ways_in = !(own.is_empty() && aggregators.is_empty() && defaults.is_empty());
        if has_other_ways_in || prefix.length() == 0 || inside.sight.sees_prefixes {
            return None;
        }
        let import = |from: &Announced| {
            let probe = &mut Probe::new(prefix);
            self.import(from.session, &from.message(), prefix.family(), probe)
                .map_err(|why| why.kind())
        };
        Some(Likeness {
            family: prefix.family(),
            answers: inside.sight.answers(prefix).collect(),
            routes: inside.blur(announced.iter().map(import).collect(), announced),
        })
    }

    /// Every prefix, by kind. Each kind is in order, and so are their first prefixes.
    pub(crate) fn find_kinds(&self) -> Vec<Vec<Prefix>> {
        if self.prefixes.values().all(|entries| entries.announced.is_empty()) {
            return self.prefixes.keys().map(|&prefix| vec![prefix]).collect();
        }
        let inside = Inside::of(self);
        let all = Vec::from_iter(&self.prefixes);
        let blocks = work::map("sorting prefixes", &Vec::from_iter(all.chunks(BLOCK)), |block| {
            let mut alike = AHashMap::<_, Vec<Prefix>>::new();
            let mut alone = Vec::new();
            for &(&prefix, entries) in *block {
                match self.likeness(prefix, entries, &inside) {
                    Some(likeness) => alike.entry(likeness).or_default().push(prefix),
                    None => alone.push(vec![prefix]),
                }
            }
            (alike, alone)
        });
        let mut joined = AHashMap::<_, Vec<Prefix>>::new();
        let mut kinds = Vec::new();
        for (alike, alone) in blocks {
            kinds.extend(alone);
            for (likeness, prefixes) in alike {
                joined.entry(likeness).or_default().extend(prefixes);
            }
        }
        kinds.extend(joined.into_values());
        kinds.sort_unstable_by_key(|kind| kind[0]);
        kinds
    }
}
