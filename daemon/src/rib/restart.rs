//! After our own restart: nobody is told anything until the neighbors' tables are in, so that what
//! has not changed is neither withdrawn nor written again (RFC 4724, 4.1).

use super::Rib;
use super::peer::Peer;
use crate::host::{Gateway, Host, LinkId, is_link_local};
use std::collections::BTreeSet;
use std::{sync::Arc, time::Instant};
use steadyd_config::{Config, Neighbor};
use tracing::info;

pub(super) struct Recovery {
    /// The neighbors whose End-of-RIB is missing.
    awaited: BTreeSet<Arc<str>>,
    callers: Callers,
    until: Instant,
    /// Whether output is held back. After that only the sweep of the kernel waits.
    deferring: bool,
}

/// IPv6 callers that have yet to return. Their gateways are link-local and do not tell their
/// addresses, so they can only be counted.
struct Callers {
    /// The link of each.
    links: Vec<LinkId>,
    /// The neighbors that do not count, or not again.
    known: BTreeSet<Arc<str>>,
}

impl Callers {
    /// One for each such gateway that cannot be a known neighbor's.
    fn expected(
        config: &Config,
        host: &Host,
        gateways: &[Gateway],
        open_links: &BTreeSet<LinkId>,
    ) -> Callers {
        let nameless = gateways
            .iter()
            .filter(|gateway| is_link_local(gateway.address) && open_links.contains(&gateway.link));
        let nameless: BTreeSet<_> = nameless.collect();
        let mut callers = Callers {
            links: nameless.iter().map(|gateway| gateway.link).collect(),
            known: BTreeSet::new(),
        };
        for neighbor in &config.neighbors {
            callers.arrive(&neighbor.name, host.link_for(&neighbor.peering).ok().flatten());
        }
        callers
    }

    fn arrive(&mut self, name: &Arc<str>, link: Option<LinkId>) {
        if let Some(at) = self.links.iter().position(|&theirs| Some(theirs) == link)
            && self.known.insert(name.clone())
        {
            self.links.swap_remove(at);
        }
    }
}

/// Who may be told our routes.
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
    /// Takes up the earlier run, if any, whose routes use these gateways. A neighbor on none of
    /// their links gave no chosen route, so it is waited for only once it has connected.
    /// `open_links` are those from which IPv6 callers may come.
    pub(crate) fn recover(&mut self, gateways: Option<&[Gateway]>, open_links: &BTreeSet<LinkId>) {
        let Some(gateways) = gateways else { return self.forwarding.sweep_after_backlog() };
        let in_use = |link| gateways.iter().any(|gateway| gateway.link == link);
        let mattered = |neighbor: &&Arc<Neighbor>| {
            neighbor.peering.multihop.is_some()
                || !self.config.kernel.install
                || self.host.link_for(&neighbor.peering).is_ok_and(|link| link.is_none_or(in_use))
        };
        let enabled = self.config.neighbors.iter().filter(|neighbor| !neighbor.disabled);
        let awaited = enabled.filter(mattered).map(|neighbor| neighbor.name.clone()).collect();
        let callers = Callers::expected(&self.config, &self.host, gateways, open_links);
        let until = self.now + self.config.kernel.stale_time;
        self.recovery = Some(Recovery { awaited, callers, until, deferring: true });
        self.stop_awaiting(|_| false);
    }

    /// Whether output is being held back.
    pub(crate) fn is_deferring(&self) -> bool {
        self.recovery.as_ref().is_some_and(|recovery| recovery.deferring)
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
        if recovery.callers.links.is_empty() && recovery.awaited.iter().all(waits_for_us) {
            Hearers::Restarters
        } else {
            Hearers::Nobody
        }
    }

    pub(super) fn await_table(&mut self, name: Arc<str>, link: Option<LinkId>) {
        if let Some(recovery) = self.recovery.as_mut().filter(|recovery| recovery.deferring) {
            recovery.callers.arrive(&name, link);
            recovery.awaited.insert(name);
            self.stop_awaiting(|_| false);
        }
    }

    /// Gives up on the callers that a new configuration no longer admits.
    pub(crate) fn await_callers_only_on(&mut self, open_links: &BTreeSet<LinkId>) {
        if let Some(recovery) = &mut self.recovery {
            recovery.callers.links.retain(|link| open_links.contains(link));
            self.stop_awaiting(|_| false);
        }
    }

    pub(super) fn recovery_deadline(&self) -> Option<Instant> {
        self.recovery.as_ref().map(|recovery| recovery.until)
    }

    pub(super) fn expire_recovery(&mut self) {
        if let Some(recovery) = self.recovery.as_mut().filter(|r| r.until <= self.now) {
            recovery.callers.links.clear();
            self.stop_awaiting(|_| true);
        }
    }

    pub(super) fn stop_awaiting(&mut self, done: impl Fn(&str) -> bool) {
        let Some(recovery) = &mut self.recovery else { return };
        recovery.awaited.retain(|name| !done(name));
        if !recovery.callers.links.is_empty() {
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
        if recovery.awaited.is_empty() {
            self.recovery = None;
            self.forwarding.sweep_after_backlog();
        }
    }
}
