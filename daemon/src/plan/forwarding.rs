//! Where packets go, by longest match over every branch of multipath.

use super::solve::{Outage, Solution};
use super::{Plan, work};
use std::collections::BTreeSet;
use steadyd_proto::Prefix;

/// How a way through the network ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Delivered,
    BlackHole,
    Loop,
}

/// The routers that a packet passes, and what becomes of it.
pub(super) struct Way {
    routers: Vec<usize>,
    pub(super) fate: Fate,
    /// The session by which it leaves the plan.
    exit: Option<usize>,
}

/// The solutions of a prefix and of all that cover it, longest first.
pub(super) struct Forwarding<'a>(Vec<Solution<'a>>);

impl Plan {
    pub(super) fn covering(&self, target: Prefix) -> impl Iterator<Item = Prefix> {
        (0..=target.length())
            .rev()
            .filter_map(move |length| target.truncate(length))
            .filter(|prefix| self.prefixes.contains_key(prefix))
    }

    pub(super) fn forwarding<'a>(&'a self, target: Prefix, outage: &'a Outage) -> Forwarding<'a> {
        Forwarding(self.covering(target).map(|prefix| self.solve(prefix, outage)).collect())
    }

    /// Prefixes that never settle, and the loops and black holes that arise where a router lacks a
    /// prefix and follows a shorter one.
    pub(crate) fn forwarding_faults(&self, outage: &Outage) -> Vec<String> {
        let suspects = self
            .prefixes
            .keys()
            .copied()
            .filter(|&prefix| !self.increasing || self.covering(prefix).nth(1).is_some());
        let faults = work::map("following packets", &suspects.collect::<Vec<_>>(), |&prefix| {
            let own = self.solve(prefix, outage);
            if !own.settled {
                return Some(format!(
                    "{prefix} does not settle: the routes shown for it are one moment of many"
                ));
            }
            let lacking: Vec<usize> =
                (0..self.routers.len()).filter(|&router| own.kept[router].is_empty()).collect();
            // A prefix that every router refuses is simply not there.
            if lacking.is_empty() || lacking.len() == self.routers.len() {
                return None;
            }
            let forwarding = self.forwarding(prefix, outage);
            let way = lacking
                .into_iter()
                .filter(|&router| forwarding.longest(router).is_some())
                .find_map(|router| {
                    forwarding.find(router, None, |way| way.fate != Fate::Delivered)
                })?;
            let (first, shorter) =
                (&self.routers[way.routers[0]].name, forwarding.longest(way.routers[0])?.prefix);
            Some(format!(
                "{first} lacks {prefix} and follows {shorter} instead: {}",
                way.describe(self)
            ))
        });
        faults.into_iter().flatten().collect()
    }
}

impl Solution<'_> {
    /// The sessions that a router's packets leave by.
    pub(super) fn next_hops(&self, router: usize) -> Vec<usize> {
        let (offers, config) = (self.offers(router), &self.plan.routers[router].config);
        let places =
            config.domain.forwarding(offers.iter().map(|offer| self.plan.contender(offer)), None);
        places
            .into_iter()
            .filter_map(|at| Some(offers[at].over?.0))
            .take(config.kernel.max_paths.into())
            .collect()
    }
}

impl Forwarding<'_> {
    /// The route that decides at a router.
    fn longest(&self, router: usize) -> Option<&Solution<'_>> {
        let held = self.0.iter().filter(|solution| !solution.kept[router].is_empty());
        // What a router only originates is not in its kernel, so packets for another's part of it
        // go on to the next shorter prefix.
        let takes_packets = |solution: &&Solution<'_>| {
            solution.prefix == self.0[0].prefix
                || solution.kept[router][0].over.is_some()
                || solution.plan.routers[router].connected.contains(&solution.prefix)
        };
        held.clone().find(takes_packets).or(held.clone().next())
    }

    /// Some way from one router that passes another.
    pub(super) fn reach(&self, from: usize, router: usize) -> Option<Way> {
        let way =
            self.walk(from, |at| at == router, None, |way| way.routers.last() == Some(&router))?;
        let rest = self.find(router, None, |_| true)?;
        Some(Way { routers: [&way.routers[..], &rest.routers[1..]].concat(), ..rest })
    }

    /// Some way from a router that is `wanted`, and does not pass `barrier`.
    pub(super) fn find(
        &self,
        from: usize,
        barrier: Option<usize>,
        wanted: impl Fn(&Way) -> bool,
    ) -> Option<Way> {
        self.walk(from, |_| false, barrier, wanted)
    }

    /// Depth first. A way also ends at a router that is a `goal`.
    fn walk(
        &self,
        from: usize,
        goal: impl Fn(usize) -> bool,
        barrier: Option<usize>,
        wanted: impl Fn(&Way) -> bool,
    ) -> Option<Way> {
        let mut way = Way { routers: Vec::new(), fate: Fate::BlackHole, exit: None };
        let (mut visited, mut stack) = (BTreeSet::new(), vec![(0, Ok(from))]);
        while let Some((depth, step)) = stack.pop() {
            way.routers.truncate(depth);
            way.exit = step.err();
            way.fate = match step {
                Ok(router) if Some(router) == barrier => continue,
                Ok(router) if goal(router) => Fate::Delivered,
                Ok(router) if way.routers.contains(&router) => Fate::Loop,
                Ok(router) if !visited.insert(router) => continue,
                Ok(router) => match self
                    .longest(router)
                    .map(|solution| (solution, solution.next_hops(router)))
                {
                    Some((solution, hops)) if !hops.is_empty() => {
                        way.routers.push(router);
                        let far = |session: usize| {
                            solution.plan.sessions[session].twin.map(|(_, far)| far).ok_or(session)
                        };
                        stack.extend(
                            hops.into_iter().rev().map(|session| (depth + 1, far(session))),
                        );
                        continue;
                    }
                    // The origin of a shorter prefix does not have what another router announced.
                    Some((solution, _)) if solution.prefix == self.0[0].prefix => Fate::Delivered,
                    _ => Fate::BlackHole,
                },
                // The outside can be trusted with a prefix that it announces itself.
                Err(_) if self.0[0].plan.prefixes[&self.0[0].prefix].announced.is_empty() => {
                    Fate::BlackHole
                }
                Err(_) => Fate::Delivered,
            };
            way.routers.extend(step.ok());
            if wanted(&way) {
                return Some(way);
            }
        }
        None
    }
}

impl Way {
    pub(super) fn describe(&self, plan: &Plan) -> String {
        let names = self
            .routers
            .iter()
            .map(|&router| &*plan.routers[router].name)
            .chain(self.exit.map(|session| plan.far_name(session)));
        let end = match (self.fate, self.exit) {
            (Fate::Delivered, _) => "delivered",
            (Fate::Loop, _) => "a loop",
            (Fate::BlackHole, Some(_)) => "a black hole: it leaves the network",
            (Fate::BlackHole, None) => "a black hole",
        };
        format!("{} ({end})", names.collect::<Vec<_>>().join(" -> "))
    }
}
