//! The stable state of a whole network, from its configuration files alone.
//!
//! Routes are extended and compared by the daemon's own code, and sessions made by its own
//! negotiation. Only the order of events is different, and the promise says that it cannot matter.
//!
//! [`Plan::load`] reads the files. [`Plan::outage`] says what is down, and every question takes that.
//! This crate is a part of the `steadyd` command, and its interface may change in any release.
#![allow(missing_docs)]

mod aggregate;
mod announce;
mod connect;
mod consequences;
mod discovery;
mod dump;
mod exchange;
mod expect;
mod forwarding;
mod freeness;
mod input;
mod kinds;
mod limit;
mod next_hop;
mod outage;
mod page;
mod pairing;
mod paths;
mod report;
mod search;
mod site;
mod solve;
mod strays;
mod sweep;
#[cfg(test)]
mod tests;
mod underlay;
mod way;
mod work;

pub use expect::Expectations;
pub use freeness::Verdict;
pub use outage::Outage;
pub use page::Findings;
pub use sweep::{Loss, Losses};
pub use way::WayView;

use next_hop::Placement;
use std::collections::{BTreeMap, BTreeSet};
use std::{ops::Range, sync::Arc};
use steadyd_config::{Config, Neighbor, Selector};
use steadyd_policy::{Route, Source};
use steadyd_proto::session::Agreement;
use steadyd_proto::{Attributes, NextHop, Prefix};
use steadyd_rib::report::some_of;
use underlay::Underlay;

struct Router {
    /// The stem of its file, or the name of its node.
    name: String,
    config: Config,
    sessions: Range<usize>,
    captures: steadyd_rib::host::Captures,
    /// What programs on it announce, before `originate-policy`.
    announced: BTreeMap<Prefix, Route>,
}

/// One router's end of a session that the files allow to come up.
struct Session {
    router: usize,
    neighbor: Arc<Neighbor>,
    agreement: Agreement,
    source: Source,
    /// The other end, and its router. `None` if that is not in the plan.
    twin: Option<(usize, usize)>,
    placement: Placement,
}

/// Where a prefix enters the plan.
#[derive(Default)]
struct Entries {
    own: Vec<(usize, Route)>,
    /// The routers that have it as an aggregate.
    aggregators: Vec<usize>,
    announced: Vec<Announced>,
    /// The sessions whose other end sends it by `default-originate`.
    defaults: Vec<usize>,
}

/// What a router outside the plan sends.
struct Announced {
    session: usize,
    path_id: u32,
    attributes: Arc<Attributes>,
    /// Set if it is not the neighbor.
    next_hop: Option<Arc<NextHop>>,
}

pub struct Plan {
    /// Sorted by name.
    routers: Vec<Router>,
    sessions: Vec<Session>,
    prefixes: BTreeMap<Prefix, Entries>,
    /// The same prefixes, with those together that no router tells apart.
    kinds: Vec<Vec<Prefix>>,
    underlay: Underlay,
    /// The name and the packets of each class that some router has.
    classes: Vec<(String, Selector)>,
    /// The sessions that are down whatever happens.
    closed: BTreeSet<usize>,
    /// Those that the topology shows to run through its routing tables.
    off_link: Vec<usize>,
    /// Those between routers of the plan that could pass their `max-prefixes`.
    limited: Vec<usize>,
    /// Those that could reach a limit that holds routes back.
    holding: Vec<usize>,
    /// Whether every session between two routers is between members that run steadyd.
    /// Then there is exactly one stable state.
    increasing: bool,
    has_partial_order: bool,
    /// Whether the order is the default, and every router has an AS of its own.
    is_plain: bool,
    tests_next_hops: bool,
    has_route_server: bool,
    /// Whether what some router advertises depends on more routes than it keeps.
    has_surplus: bool,
    /// Each session's `twin` again, side by side, for the innermost loop.
    twins: Vec<Option<(u32, u32)>>,
    /// What is wrong between the files.
    pub faults: BTreeSet<String>,
    /// What the plan cannot know.
    pub notes: BTreeSet<String>,
}

impl Plan {
    fn router_named(&self, name: &str) -> anyhow::Result<usize> {
        self.routers.binary_search_by(|router| router.name.as_str().cmp(name)).map_err(|_| {
            let nearest =
                steadyd_policy::nearest(name, self.routers.iter().map(|router| &*router.name));
            let hint = nearest.map_or("a router is named after its file or node".into(), |name| {
                format!("did you mean `{name}`?")
            });
            anyhow::anyhow!(
                "there is no router `{}` in the plan: {hint}",
                steadyd_proto::Escaped(name)
            )
        })
    }

    fn all_prefixes(&self) -> Vec<Prefix> {
        self.prefixes.keys().copied().collect()
    }

    /// As `--fail` takes it.
    fn session_name(&self, session: usize) -> String {
        let session = &self.sessions[session];
        format!("{}:{}", self.routers[session.router].name, session.neighbor.name)
    }

    /// The router at the other end, or else the neighbor's name.
    fn far_name(&self, session: usize) -> &str {
        let session = &self.sessions[session];
        session.twin.map_or(&session.neighbor.name, |(_, router)| &self.routers[router].name)
    }
}
