//! The RIB's figures. Taking them costs nothing for each prefix.

use super::Report;
use crate::restart::{Deferral, Names};
use std::collections::BTreeMap;
use std::{sync::Arc, time::Instant};
use steadyd_policy::RejectKind;
use steadyd_proto::{Family, PerFamily};

/// One neighbor's prefixes of one family.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub accepted: u64,
    pub unreachable: u64,
    pub rejected: [u64; RejectKind::NAMES.len()],
    /// The routes that count toward the family's limit, and those that could close the session.
    pub counted: u64,
    pub offered: u64,
    pub advertised: u64,
    /// How often a route could not be sent because its attributes fit no message.
    pub oversized: u64,
}

impl Counts {
    pub fn received(&self) -> u64 {
        self.accepted + self.unreachable + self.rejected.iter().sum::<u64>()
    }

    /// The prefixes that were not accepted, by reason.
    pub fn reasons(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        RejectKind::NAMES.iter().copied().zip(self.rejected).chain([("next-hop", self.unreachable)])
    }
}

#[derive(Debug, Clone)]
pub struct Summary {
    pub neighbors: BTreeMap<Arc<str>, PerFamily<Counts>>,
    /// For each of them, the routes that count toward `max-prefixes`.
    pub offered: BTreeMap<Arc<str>, u64>,
    /// For those with `max-prefixes-out`, the prefixes that it keeps from them.
    pub withheld: BTreeMap<Arc<str>, u64>,
    /// The neighbors that have routes to confirm.
    pub stale: Names,
    /// Whether output is held back after a restart.
    pub restarting: bool,
    /// The neighbors whose routes the restart waits for.
    pub awaited: Names,
    /// Whether output is held back until a cache has answered.
    pub awaits_records: bool,
    /// The prefixes of `originate` whose unused parts follow a shorter route.
    pub bouncing: usize,
    /// The routes of programs that `originate-policy` accepts, and those that it rejects.
    pub announced: [usize; 2],
    pub chosen: PerFamily<u64>,
    pub attribute_sets: usize,
    pub fib_backlog: usize,
    /// The rows that jobs have yet to visit.
    pub job_backlog: usize,
    pub last_change: Instant,
}

impl Report<'_> {
    pub fn summary(self) -> Summary {
        let mut summary = Summary {
            neighbors: BTreeMap::new(),
            offered: BTreeMap::new(),
            withheld: BTreeMap::new(),
            stale: Names::new(),
            awaits_records: self.awaits_records,
            bouncing: self.bounces.prefixes.len(),
            announced: self.announced.counts(),
            restarting: self.deferral.is_some_and(Deferral::holds_back),
            awaited: self.deferral.map(Deferral::names).unwrap_or_default(),
            chosen: self.loc_rib.chosen(),
            attribute_sets: self.loc_rib.candidates.len(),
            fib_backlog: self.fib_feed.backlog(),
            job_backlog: self.job_backlog,
            last_change: self.last_change,
        };
        for (id, peer) in self.adj_in.iter() {
            let counts = PerFamily::from_fn(|family| {
                let tally = self.loc_rib.source(peer.source).tally[family];
                let sent = self.adj_out.get(id).map(|out| out.sent[family]).unwrap_or_default();
                Counts {
                    accepted: tally.accepted,
                    unreachable: tally.unreachable,
                    rejected: tally.rejected,
                    counted: peer.counted_in(&[family], self.loc_rib),
                    offered: peer.offered_by_family(self.loc_rib)[family],
                    advertised: sent.advertised,
                    oversized: sent.oversized,
                }
            });
            let name = &peer.neighbor().name;
            summary.neighbors.insert(name.clone(), counts);
            summary.offered.insert(name.clone(), peer.counted_in(&Family::ALL, self.loc_rib));
            if let Some(out) =
                self.adj_out.get(id).filter(|_| peer.neighbor().max_prefixes_out.is_some())
            {
                summary.withheld.insert(name.clone(), out.withheld.len() as u64);
            }
            if peer.has_stale_routes() {
                summary.stale.insert(name.clone());
            }
        }
        summary
    }
}
