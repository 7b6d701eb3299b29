//! What is down. Every question about the network is asked of one such state.

use crate::underlay::{Changes, Port};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard};
use steadyd_proto::{Origin, Prefix};

/// What has been taken down. Both ends of a session are listed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Failures {
    pub(crate) routers: BTreeSet<usize>,
    pub(crate) sessions: BTreeSet<usize>,
    pub(crate) ports: BTreeSet<Port>,
}

/// The state of the routers, links and sessions after some failures.
#[derive(Clone, Default)]
pub struct Outage {
    pub(crate) failures: Failures,
    pub(crate) changes: Changes,
    /// Every end of a session that is down.
    pub(crate) sessions: BTreeSet<usize>,
    /// Those that the routes they bring take down again. They count as up.
    pub(crate) flapping: BTreeSet<usize>,
    /// Why sessions flap or pass their limit.
    pub faults: Vec<String>,
    pub(crate) aggregates: AggregateCache,
}

/// What lies inside an aggregate.
#[derive(Clone, Default)]
pub(crate) struct Aggregated {
    /// For each router that announces it, the worst ORIGIN among its chosen routes there.
    pub(crate) origins: BTreeMap<usize, Origin>,
    pub(crate) is_unsettled: bool,
}

/// The sessions that were down, and what was found then.
type Found = (BTreeSet<usize>, BTreeMap<Prefix, Aggregated>);

/// Every prefix inside an aggregate asks about it, and each answer takes solving them all. A copy of an
/// outage is made to be changed, and so starts without any.
#[derive(Default)]
pub(crate) struct AggregateCache(Mutex<Found>);

impl Clone for AggregateCache {
    fn clone(&self) -> AggregateCache {
        AggregateCache::default()
    }
}

impl Outage {
    fn found(&self) -> MutexGuard<'_, Found> {
        let mut found = self.aggregates.0.lock().expect("nothing panics while it is held");
        if found.0 != self.sessions {
            *found = (self.sessions.clone(), BTreeMap::new());
        }
        found
    }

    pub(crate) fn aggregated(
        &self,
        prefix: Prefix,
        find: impl FnOnce() -> Aggregated,
    ) -> Aggregated {
        if let Some(known) = self.found().1.get(&prefix) {
            return known.clone();
        }
        let aggregated = find();
        self.found().1.insert(prefix, aggregated.clone());
        aggregated
    }

    pub fn has_dead_links(&self) -> bool {
        !self.changes.is_empty()
    }
}
