//! After our own restart: learned routes are passed on and installed only once the neighbors that had
//! given us routes have sent their tables, so that what has not changed is neither withdrawn nor
//! written again (RFC 4724, 4.1). Our own routes wait for nobody.

use super::Rib;
use super::peer::Peer;
use crate::host::{Gateway, LinkId};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_config::Neighbor;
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
    /// Whether the file admits callers that are not known yet.
    pub may_have_callers: bool,
}

pub(super) struct Recovery {
    /// The neighbors whose End-of-RIB is missing.
    awaited: Names,
    /// Where they were. An address whose subnet has gone with its link would pass for a distant one.
    links: BTreeMap<Arc<str>, LinkId>,
    /// Without a record, the rest must be inferred.
    inference: Option<Inference>,
    until: Instant,
    /// Whether output is held back. After that only the sweep of the kernel waits.
    deferring: bool,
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

impl Recovery {
    fn waits_for_strangers(&self) -> bool {
        self.inference.as_ref().is_some_and(|inference| {
            !inference.unclaimed.is_empty()
                || inference.patience.is_some() && !inference.guessed.is_empty()
        })
    }

    fn names(&self) -> Names {
        self.awaited
            .iter()
            .chain(self.inference.iter().flat_map(|inference| &inference.guessed))
            .cloned()
            .collect()
    }

    fn describe(&self) -> String {
        let unclaimed = self.inference.iter().flat_map(|inference| &inference.unclaimed);
        let unclaimed = unclaimed.map(|gateway| format!("whoever is behind {}", gateway.address));
        let names = self.names();
        names.iter().map(ToString::to_string).chain(unclaimed).collect::<Vec<_>>().join(", ")
    }
}

/// Who may be told the routes that we have learned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Hearers {
    Nobody,
    /// Those that have restarted too. They wait for us, so they hear what the others have sent.
    Restarters,
    All,
}

impl Hearers {
    pub(super) fn include(self, peer: &Peer) -> bool {
        self == Hearers::All || self == Hearers::Restarters && has_restarted(peer)
    }
}

fn has_restarted(peer: &Peer) -> bool {
    peer.adjacency.agreement.restart.is_some_and(|restart| restart.restarting)
}

impl Rib {
    /// Takes up the earlier run, if there was one.
    pub fn recover(&mut self, earlier: Option<EarlierRun>) {
        let Some(earlier) = earlier else { return self.forwarding.sweep_after_backlog() };
        let inference = earlier.suppliers.is_none().then(|| self.infer(&earlier));
        let at_gateways =
            inference.iter().flat_map(|inference| inference.at_gateways.values()).cloned();
        let awaited: Names = at_gateways.chain(earlier.suppliers.into_iter().flatten()).collect();
        let until = self.now + self.config.kernel.stale_time;
        self.recovery =
            Some(Recovery { awaited, links: earlier.links, inference, until, deferring: true });
        self.stop_awaiting_unreachable();
        if let Some(recovery) = &self.recovery {
            info!("restarting: waiting for the routes of {}", recovery.describe());
        }
    }

    fn infer(&self, earlier: &EarlierRun) -> Inference {
        let enabled = self.config.neighbors.iter().filter(|neighbor| !neighbor.disabled);
        let links: Vec<_> =
            enabled.filter_map(|n| Some((n, self.host.link_for(&n.peering).ok()?))).collect();
        let is_far = |neighbor: &Neighbor, link: Option<_>| {
            link.is_none() || neighbor.peering.multihop.is_some()
        };
        let is_unclaimed = |gateway: &&Gateway| {
            let on_link = || links.iter().filter(|(_, link)| *link == Some(gateway.link));
            let is_a_neighbor =
                on_link().any(|(neighbor, _)| neighbor.peering.address == gateway.address);
            let could_be_named = on_link().next().is_some()
                || earlier.may_have_callers
                || links.iter().any(|(neighbor, link)| is_far(neighbor, *link));
            could_be_named && !is_a_neighbor
        };
        let leaves_no_trace = links.iter().filter(|(neighbor, link)| {
            !self.config.kernel.install || is_far(neighbor, *link) && !earlier.gateways.is_empty()
        });
        let at_gateway = |(neighbor, link): &(&Arc<Neighbor>, Option<LinkId>)| {
            let gateway = Gateway { link: (*link)?, address: neighbor.peering.address };
            earlier.gateways.contains(&gateway).then(|| (gateway, neighbor.name.clone()))
        };
        Inference {
            at_gateways: links.iter().filter_map(at_gateway).collect(),
            unclaimed: earlier.gateways.iter().filter(is_unclaimed).copied().collect(),
            guessed: leaves_no_trace.map(|(neighbor, _)| neighbor.name.clone()).collect(),
            patience: Some(self.now + GUESS_PATIENCE),
        }
    }

    /// Whether output is being held back.
    pub fn is_deferring(&self) -> bool {
        self.recovery.as_ref().is_some_and(|recovery| recovery.deferring)
    }

    /// The neighbors whose routes the restart waits for.
    pub(super) fn awaited(&self) -> Names {
        self.recovery.as_ref().map(Recovery::names).unwrap_or_default()
    }

    /// Whether [`Rib::suppliers`] may have changed since the last call.
    pub fn poll_suppliers(&mut self) -> bool {
        std::mem::take(&mut self.suppliers_changed)
    }

    /// Whom the next run must wait for: the neighbors that have given us routes in their session, or
    /// that we still wait for. `None` while we do not know that ourselves.
    pub fn suppliers(&self) -> Option<Names> {
        let inference = self.recovery.as_ref().and_then(|recovery| recovery.inference.as_ref());
        if inference.is_some_and(|open| !open.unclaimed.is_empty() || !open.guessed.is_empty()) {
            return None;
        }
        let supplying = self.peers.iter().filter(|(_, peer)| peer.has_supplied);
        let awaited = self.recovery.iter().flat_map(|recovery| &recovery.awaited);
        Some(supplying.map(|(_, peer)| &peer.config().name).chain(awaited).cloned().collect())
    }

    pub(super) fn hearers(&self) -> Hearers {
        let Some(recovery) = self.recovery.as_ref().filter(|recovery| recovery.deferring) else {
            return Hearers::All;
        };
        let waits_for_us = |name: &Arc<str>| {
            self.peers.named(name).is_some_and(|(_, peer)| {
                has_restarted(peer) || peer.adjacency.agreement.restart.is_none()
            })
        };
        if !recovery.waits_for_strangers() && recovery.awaited.iter().all(waits_for_us) {
            Hearers::Restarters
        } else {
            Hearers::Nobody
        }
    }

    /// A neighbor has connected. Without a record, it may be one that had given us routes.
    pub(super) fn note_return(&mut self, name: Arc<str>) {
        if let Some(Recovery { awaited, inference: Some(inference), deferring, .. }) =
            &mut self.recovery
        {
            inference.at_gateways.retain(|_, absent| *absent != name);
            if inference.guessed.remove(&name) || *deferring {
                awaited.insert(name);
            }
        }
        self.stop_awaiting(|_| false);
    }

    /// A neighbor has named a next hop that leads to these gateways. A route server does so for its
    /// clients, and whoever has such an address then only may have given us routes itself.
    pub(super) fn claim_gateways(&mut self, gateways: &[Gateway]) {
        let Some(Recovery { awaited, inference: Some(inference), .. }) = &mut self.recovery else {
            return;
        };
        let mut is_news = false;
        for gateway in gateways {
            is_news |= inference.unclaimed.remove(gateway);
            if let Some(name) =
                inference.at_gateways.remove(gateway).filter(|name| awaited.remove(name))
            {
                inference.guessed.insert(name);
                is_news = true;
            }
        }
        if is_news {
            self.stop_awaiting(|_| false);
        }
    }

    pub(super) fn recovery_deadline(&self) -> Option<Instant> {
        let recovery = self.recovery.as_ref()?;
        let patience = recovery.inference.as_ref().and_then(|inference| inference.patience);
        patience.into_iter().chain([recovery.until]).min()
    }

    pub(super) fn expire_recovery(&mut self) {
        let now = self.now;
        let Some(recovery) = &mut self.recovery else { return };
        if recovery.until <= now {
            warn!("`stale-time` is over: no longer waiting for {}", recovery.describe());
            recovery.inference = None;
            self.stop_awaiting(|_| true);
        } else if let Some(inference) = &mut recovery.inference
            && inference.patience.take_if(|end| *end <= now).is_some()
        {
            self.stop_awaiting(|_| false);
        }
    }

    /// Gives up on the neighbors that are gone from the configuration, disabled, or behind a dead link.
    pub(super) fn stop_awaiting_unreachable(&mut self) {
        let Some(recovery) = &mut self.recovery else { return };
        let (host, config) = (&self.host, &self.config);
        if let Some(inference) = &mut recovery.inference {
            inference.unclaimed.retain(|gateway| host.is_up(gateway.link));
        }
        let is_gone = |name: &Arc<str>| {
            let Some(neighbor) = config.neighbor(name).filter(|neighbor| !neighbor.disabled) else {
                return true;
            };
            match host.link_for(&neighbor.peering) {
                Ok(Some(_)) => false,
                Ok(None) => recovery.links.get(name).is_some_and(|&was_on| !host.is_up(was_on)),
                Err(_) => true,
            }
        };
        let gone: Names = recovery.names().into_iter().filter(is_gone).collect();
        self.stop_awaiting(|name| gone.contains(name));
    }

    pub(super) fn stop_awaiting(&mut self, done: impl Fn(&str) -> bool) {
        let Some(recovery) = &mut self.recovery else { return };
        self.suppliers_changed = true;
        recovery.awaited.retain(|name| !done(name));
        if let Some(inference) = &mut recovery.inference {
            inference.guessed.retain(|name| !done(name));
        }
        if recovery.waits_for_strangers() {
            return;
        }
        // A speaker without the capability need not send End-of-RIB.
        let may_never_end = |name: &Arc<str>| {
            self.peers
                .named(name)
                .is_some_and(|(_, peer)| peer.adjacency.agreement.restart.is_none())
        };
        if recovery.deferring && recovery.awaited.iter().all(may_never_end) {
            recovery.deferring = false;
            info!("the restart is complete");
        }
        if recovery.names().is_empty() {
            self.recovery = None;
            self.forwarding.sweep_after_backlog();
        }
    }
}
