//! What operators are shown.

mod cohort;
mod dry_run;
mod dump;
pub mod explain;
pub mod guarantee;
mod listing;
mod off_link;
mod query;
mod search;
mod summary;
pub mod view;

pub use dry_run::DryRun;
pub use dump::Dump;
pub use listing::Listing;
pub use query::Selection;
pub use search::{Filter, Scan, Search};
pub use summary::{Counts, Summary};

use crate::adj_in::AdjRibIn;
use crate::adj_out::{AdjRibsOut, Advertisement, Offer, rule_of};
use crate::aggregate::Aggregates;
use crate::announced::Announced;
use crate::bounce::Bounces;
use crate::fib_feed::FibFeed;
use crate::host::Host;
use crate::loc_rib::{CandidateId, LocRib};
use crate::restart::Deferral;
use crate::session::PerNeighbor;
use crate::store::bits::Row;
use std::time::Instant;
use steadyd_policy::Probe;
use steadyd_proto::{Attributes, NextHop, Nlri};

/// The parts of a RIB, borrowed to be read.
#[derive(Clone, Copy)]
pub struct Report<'a> {
    pub(crate) host: &'a Host,
    pub(crate) adj_in: &'a PerNeighbor<AdjRibIn>,
    pub(crate) loc_rib: &'a LocRib,
    pub(crate) adj_out: &'a AdjRibsOut,
    pub(crate) fib_feed: &'a FibFeed,
    pub(crate) announced: &'a Announced,
    pub(crate) aggregates: &'a Aggregates,
    pub(crate) bounces: &'a Bounces,
    pub(crate) deferral: Option<&'a Deferral>,
    pub(crate) awaits_records: bool,
    pub(crate) job_backlog: usize,
    pub(crate) last_change: Instant,
}

/// The first few of a list, and how many more it has.
pub fn some_of(items: impl IntoIterator<Item: ToString>) -> String {
    const SHOWN: usize = 4;
    let mut items = items.into_iter();
    let shown = Vec::from_iter(items.by_ref().take(SHOWN).map(|item| item.to_string())).join(", ");
    match items.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

/// One route as a neighbor is sent it.
struct Exported {
    path_id: u32,
    /// `None` for the route of `default-originate`.
    candidate: Option<CandidateId>,
    attributes: Attributes,
    next_hop: NextHop,
}

/// What the export rule gives a neighbor for a row.
fn exported(row: Row, to: &AdjRibIn, loc_rib: &LocRib) -> Vec<Exported> {
    let rule = rule_of(&to.adjacency, &loc_rib.config.domain);
    let prefix = loc_rib.table[row].prefix();
    let own_next_hop = to.adjacency.next_hops[prefix.family()];
    if rule.originates(prefix) {
        let sent = rule.apply_default(prefix.family(), own_next_hop).into_iter();
        return sent
            .map(|(attributes, next_hop)| Exported {
                path_id: 0,
                candidate: None,
                attributes,
                next_hop,
            })
            .collect();
    }
    let offered =
        if rule.is_served() { loc_rib.served(row) } else { loc_rib.offered(row, rule.send_paths) };
    let bandwidth = loc_rib.summed_bandwidth(row);
    let mut all = Vec::new();
    rule.select(prefix.family(), offered, |path_id, id| {
        let is_its_own = loc_rib.candidates[id].from() == Some(to.source);
        let sent = loc_rib.route(id).and_then(|(route, _)| {
            let offer = Offer::of(id, &route, Nlri { prefix, path_id }, loc_rib);
            rule.apply(
                Offer { is_its_own, bandwidth, ..offer },
                own_next_hop,
                &mut Probe::new(prefix),
            )
            .ok()
        });
        let Some(Advertisement { attributes, next_hop, .. }) = sent else { return false };
        all.push(Exported { path_id, candidate: Some(id), attributes, next_hop });
        true
    });
    all
}
