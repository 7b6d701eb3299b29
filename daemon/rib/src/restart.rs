//! Selection deferral. After our own restart, learned routes are passed on and installed only once the neighbors that had
//! given us routes have sent their tables, so that what has not changed is neither withdrawn nor
//! written again (RFC 4724, 4.1). Our own routes wait for nobody.

use crate::host::{Gateway, Host, LinkId};
use crate::session::Adjacency;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_config::{Config, Neighbor};
use steadyd_proto::Restart;
use tracing::{info, warn};

/// How long output waits for a neighbor that only may have given us routes to connect.
const GUESS_PATIENCE: Duration = Duration::from_secs(3);

pub type Names = BTreeSet<Arc<str>>;

/// What is known of the run that this one takes over from.
pub struct EarlierRun {
    /// The neighbors that had given it routes, if it left a record of them.
    pub suppliers: Option<Names>,
    /// The link of each of those that was on one.
    pub links: BTreeMap<Arc<str>, LinkId>,
    /// The gateways of its routes in the kernel.
    pub gateways: Vec<Gateway>,
}

struct Inference {
    /// Gateways in the kernel that no neighbor has named again. Whoever connects may be the one.
    unclaimed: BTreeSet<Gateway>,
    /// Neighbors that are awaited because their address is a gateway, and have not connected yet.
    at_gateways: BTreeMap<Gateway, Arc<str>>,
    /// Neighbors that leave no trace of their own in the kernel, and have not connected yet.
    guessed: Names,
    /// Until when they hold output back. The sweep waits for them to the end.
    patience: Option<Instant>,
}

impl Inference {
    fn new(earlier: &EarlierRun, config: &Config, host: &Host, now: Instant) -> Inference {
        let enabled = config.neighbors.iter().filter(|neighbor| !neighbor.disabled);
        let links: Vec<_> =
            enabled.filter_map(|n| Some((n, host.link_for(&n.peering).ok()?))).collect();
        let is_far = |neighbor: &Neighbor, link: Option<_>| {
            link.is_none() || neighbor.peering.multihop.is_some()
        };
        let is_unclaimed = |gateway: &&Gateway| {
            let on_link = || links.iter().filter(|(_, link)| *link == Some(gateway.link));
            let is_a_neighbor =
                on_link().any(|(neighbor, _)| neighbor.peering.address == gateway.address);
            let could_be_named = on_link().next().is_some()
                || !config.ranges.is_empty()
                || links.iter().any(|(neighbor, link)| is_far(neighbor, *link));
            could_be_named && !is_a_neighbor
        };
        let leaves_no_trace = links.iter().filter(|(neighbor, link)| {
            !config.kernel.install || is_far(neighbor, *link) && !earlier.gateways.is_empty()
        });
        let at_gateway = |(neighbor, link): &(&Arc<Neighbor>, Option<LinkId>)| {
            let gateway = Gateway { link: (*link)?, address: neighbor.peering.address };
            earlier.gateways.contains(&gateway).then(|| (gateway, neighbor.name.clone()))
        };
        Inference {
            at_gateways: links.iter().filter_map(at_gateway).collect(),
            unclaimed: earlier.gateways.iter().filter(is_unclaimed).copied().collect(),
            guessed: leaves_no_trace.map(|(neighbor, _)| neighbor.name.clone()).collect(),
            patience: Some(now + GUESS_PATIENCE),
        }
    }
}

/// Owns whom the restart waits for. The RIB reports sessions, next hops, End-of-RIB and the time to it,
/// and calls [`Deferral::review`] after each. It lasts until that says that nobody is left.
pub(crate) struct Deferral {
    /// The neighbors whose End-of-RIB is missing.
    awaited: Names,
    /// The graceful restart capability, if any, of each neighbor that has connected.
    connected: BTreeMap<Arc<str>, Option<Restart>>,
    /// Where they were. An address whose subnet has gone with its link would pass for a distant one.
    links: BTreeMap<Arc<str>, LinkId>,
    /// Without a record, whom to wait for must be inferred.
    inference: Option<Inference>,
    until: Instant,
    /// Whether output is held back. After that only the sweep of the kernel waits.
    holds_back: bool,
}

impl Deferral {
    pub(crate) fn new(earlier: EarlierRun, config: &Config, host: &Host, now: Instant) -> Deferral {
        let inference =
            earlier.suppliers.is_none().then(|| Inference::new(&earlier, config, host, now));
        let at_gateways =
            inference.iter().flat_map(|inference| inference.at_gateways.values()).cloned();
        let mut deferral = Deferral {
            awaited: at_gateways.chain(earlier.suppliers.into_iter().flatten()).collect(),
            connected: BTreeMap::new(),
            links: earlier.links,
            inference,
            until: now + config.kernel.stale_time,
            holds_back: true,
        };
        deferral.give_up_unreachable(config, host);
        if !deferral.is_over() {
            info!("restarting: waiting for the routes of {}", deferral.describe());
        }
        deferral
    }

    pub(crate) fn holds_back(&self) -> bool {
        self.holds_back
    }

    /// The neighbors that it waits for, or only may have to.
    pub(crate) fn names(&self) -> Names {
        self.awaited
            .iter()
            .chain(self.inference.iter().flat_map(|inference| &inference.guessed))
            .cloned()
            .collect()
    }

    /// The neighbors that a next run must wait for in our place. `None` while we do not know that ourselves.
    pub(crate) fn certain_names(&self) -> Option<&Names> {
        let is_certain = self
            .inference
            .as_ref()
            .is_none_or(|open| open.unclaimed.is_empty() && open.guessed.is_empty());
        is_certain.then_some(&self.awaited)
    }

    fn is_over(&self) -> bool {
        self.certain_names().is_some_and(Names::is_empty)
    }

    fn describe(&self) -> String {
        let unclaimed = self.inference.iter().flat_map(|inference| &inference.unclaimed);
        let unclaimed = unclaimed.map(|gateway| format!("whoever is behind {}", gateway.address));
        let names = self.names();
        names.iter().map(ToString::to_string).chain(unclaimed).collect::<Vec<_>>().join(", ")
    }

    fn waits_for_unknown_neighbors(&self) -> bool {
        self.inference.as_ref().is_some_and(|inference| {
            !inference.unclaimed.is_empty()
                || inference.patience.is_some() && !inference.guessed.is_empty()
        })
    }

    /// Tells whether a neighbor may be sent the routes that we have learned. One that has restarted too
    /// waits for us, so it may once all but such neighbors have sent theirs.
    pub(crate) fn may_hear(&self) -> impl Fn(&Adjacency) -> bool + use<> {
        let sends_no_end_yet = |name| {
            self.connected.get(name).is_some_and(|restart| restart.is_none_or(|r| r.restarting))
        };
        let others_are_done =
            !self.waits_for_unknown_neighbors() && self.awaited.iter().all(sends_no_end_yet);
        let holds_back = self.holds_back;
        move |adjacency| {
            !holds_back
                || others_are_done && adjacency.agreement.restart.is_some_and(|r| r.restarting)
        }
    }

    /// Without a record, any neighbor that connects may be one that had given us routes.
    pub(crate) fn note_session(&mut self, adjacency: &Adjacency) {
        let name = &adjacency.neighbor.name;
        self.connected.insert(name.clone(), adjacency.agreement.restart);
        if let Some(inference) = &mut self.inference {
            inference.at_gateways.retain(|_, absent| absent != name);
            if inference.guessed.remove(name) || self.holds_back {
                self.awaited.insert(name.clone());
            }
        }
    }

    pub(crate) fn note_end_of_session(&mut self, name: &str) {
        self.connected.remove(name);
    }

    /// A neighbor has named next hops that lead to these gateways. A route server does so for its
    /// clients, and whoever has such an address then only may have given us routes itself.
    pub(crate) fn claim(&mut self, gateways: impl Iterator<Item = Gateway>) {
        let Some(inference) = &mut self.inference else { return };
        for gateway in gateways {
            inference.unclaimed.remove(&gateway);
            if let Some(name) =
                inference.at_gateways.remove(&gateway).filter(|name| self.awaited.remove(name))
            {
                inference.guessed.insert(name);
            }
        }
    }

    pub(crate) fn stop_awaiting(&mut self, name: &str) {
        self.awaited.remove(name);
        if let Some(inference) = &mut self.inference {
            inference.guessed.remove(name);
        }
    }

    /// Gives up on the neighbors that are gone from the configuration, disabled, or behind a dead link.
    pub(crate) fn give_up_unreachable(&mut self, config: &Config, host: &Host) {
        if let Some(inference) = &mut self.inference {
            inference.unclaimed.retain(|gateway| host.is_up(gateway.link));
        }
        for name in self.names() {
            let enabled = config.neighbor(&name).filter(|neighbor| !neighbor.disabled);
            let is_gone = match enabled.map(|neighbor| host.link_for(&neighbor.peering)) {
                Some(Ok(Some(_))) => false,
                Some(Ok(None)) => self.links.get(&name).is_some_and(|&was_on| !host.is_up(was_on)),
                None | Some(Err(_)) => true,
            };
            if is_gone {
                self.stop_awaiting(&name);
            }
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        let patience = self.inference.as_ref().and_then(|inference| inference.patience);
        patience.map_or(self.until, |end| end.min(self.until))
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if self.until <= now {
            if let Some(awaited) = Some(self.describe()).filter(|names| !names.is_empty()) {
                warn!("`stale-time` is over: no longer waiting for {awaited}");
            }
            self.inference = None;
            self.awaited.clear();
        } else if let Some(inference) = &mut self.inference {
            inference.patience.take_if(|end| *end <= now);
        }
    }

    /// Lets output go once it can. Says whether nobody is waited for any more.
    pub(crate) fn review(&mut self) -> bool {
        // A speaker without the capability need not send End-of-RIB.
        let may_never_end = |name| self.connected.get(name) == Some(&None);
        if self.holds_back
            && !self.waits_for_unknown_neighbors()
            && self.awaited.iter().all(may_never_end)
        {
            self.holds_back = false;
            info!("the restart is complete");
        }
        self.is_over()
    }
}
