//! What is down. Every question about the network is asked of one such state.

use crate::underlay::{Changes, Port};
use std::collections::BTreeSet;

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
}

impl Outage {
    pub fn has_dead_links(&self) -> bool {
        !self.changes.is_empty()
    }
}
