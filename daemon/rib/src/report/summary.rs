//! The RIB's figures. Taking them costs nothing for each prefix.

use super::Report;
use crate::restart::{Deferral, Names};
use std::collections::BTreeMap;
use std::{sync::Arc, time::Instant};
use steadyd_policy::RejectKind;
use steadyd_proto::PerFamily;

/// One neighbor's prefixes of one family.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub accepted: u64,
    pub unreachable: u64,
    pub rejected: [u64; RejectKind::NAMES.len()],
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
    /// The neighbors that have routes to confirm.
    pub stale: Names,
    /// Whether output is held back after a restart.
    pub restarting: bool,
    /// The neighbors whose routes the restart waits for.
    pub awaited: Names,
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
            stale: Names::new(),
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
                    advertised: sent.advertised,
                    oversized: sent.oversized,
                }
            });
            let name = &peer.neighbor().name;
            summary.neighbors.insert(name.clone(), counts);
            summary.offered.insert(name.clone(), peer.offered(self.loc_rib));
            if peer.has_stale_routes() {
                summary.stale.insert(name.clone());
            }
        }
        summary
    }
}
