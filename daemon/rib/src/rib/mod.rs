//! The routing table: a state machine without I/O.
//!
//! Sessions' routes, the configuration and the host's state go in. [`Rib::poll_exports`] and
//! [`Rib::poll_fib`] give the current value of whatever has changed, when the reader has room.

mod bits;
mod candidate;
mod choose;
mod delivery;
mod export;
mod forward;
mod import;
mod incoming;
mod limit;
mod off_link;
mod originate;
mod peer;
mod query;
mod rehearsal;
mod restart;
mod stale;
mod table;
#[cfg(test)]
mod tests;

pub use delivery::Outgoing;
pub use export::{Room, can_carry, reflectable};
pub use forward::{Destination, FibBatch};
pub use incoming::Incoming;
pub use limit::allowance;
pub use peer::{Adjacency, Counts, NeighborId};
pub use query::{Selection, Summary};
pub use restart::{EarlierRun, Names};

use crate::host::{Captures, Host};
use bits::Dirty;
use candidate::Candidates;
use peer::{Peer, Peers};
use std::{sync::Arc, time::Instant};
use steadyd_config::Config;
use steadyd_proto::{Family, NextHop, PerFamily, RefreshMark};
use table::Table;

/// What a session tells the RIB.
#[derive(Debug)]
pub enum Event {
    Up(Box<Adjacency>),
    Updates(Incoming),
    Refresh(Family),
    RefreshMark(Family, RefreshMark),
    NextHops(PerFamily<Option<NextHop>>),
    /// The session has ended, but the neighbor may be restarting.
    Suspended,
    Down,
}

pub struct Rib {
    config: Arc<Config>,
    host: Arc<Host>,
    captures: Captures,
    now: Instant,
    table: Table,
    candidates: Candidates,
    peers: Peers,
    originated: bits::Bits,
    /// How many prefixes have a chosen route, and when one last changed.
    chosen: PerFamily<u64>,
    last_change: Instant,
    /// Rows whose chosen route has changed, not yet marked for each neighbor.
    changed: Dirty,
    groups_made: u64,
    forwarding: forward::Forwarding,
    recovery: Option<restart::Recovery>,
    /// When the first stale routes may be due to go.
    next_expiry: Option<Instant>,
    over_limit: Vec<(NeighborId, Family, u32)>,
    /// Whether [`Rib::poll_suppliers`] has news.
    suppliers_changed: bool,
    frozen: bool,
}

impl Rib {
    pub fn new(config: Arc<Config>, host: Arc<Host>, now: Instant) -> Rib {
        let mut rib = Rib {
            recovery: None,
            captures: host.captures(&config),
            suppliers_changed: true,
            next_expiry: None,
            config,
            host,
            now,
            table: Table::default(),
            candidates: Candidates::default(),
            peers: Peers::default(),
            originated: bits::Bits::default(),
            chosen: PerFamily::default(),
            last_change: now,
            changed: Dirty::default(),
            groups_made: 0,
            forwarding: forward::Forwarding::default(),
            over_limit: Vec::new(),
            frozen: false,
        };
        rib.originate();
        rib
    }

    /// Events of a session that the RIB has already dropped are ignored.
    pub fn handle(&mut self, id: NeighborId, event: Event, now: Instant) {
        self.now = now;
        match event {
            _ if self.frozen => {}
            Event::Up(adjacency) => self.add_peer(id, *adjacency),
            Event::Down => self.drop_peer(id),
            Event::Updates(incoming) => self.import(id, &incoming),
            Event::Suspended => self.suspend_peer(id),
            Event::Refresh(family) => self.refresh(id, family),
            Event::RefreshMark(family, mark) => self.note_refresh(id, family, mark),
            Event::NextHops(next_hops) => {
                let Some(peer) = self.peers.get_mut(id) else { return };
                let old = std::mem::replace(&mut peer.adjacency.next_hops, next_hops);
                for family in Family::ALL.into_iter().filter(|&f| old[f] != next_hops[f]) {
                    self.resend(id, family);
                }
            }
        }
    }

    /// Ignores sessions from now on, so that a stop does not spend its time on their routes.
    pub fn freeze(&mut self) {
        self.frozen = true;
    }

    fn add_peer(&mut self, id: NeighborId, mut adjacency: Adjacency) {
        let current = self.config.neighbor(&adjacency.neighbor.name);
        let Some(current) = current.filter(|now| now.peering == adjacency.neighbor.peering) else {
            return self.drop_peer(id);
        };
        adjacency.neighbor = current.clone();
        let name = current.name.clone();
        let (group, paths) = (self.group_for(&adjacency), self.export_key(&adjacency).paths);
        let mut peer = Peer::new(adjacency, group, paths);
        if self.is_deferring() {
            peer.held_back = true;
            self.originated
                .words()
                .filter(|_| !peer.silent)
                .for_each(|word| _ = peer.dirty.add(word));
        } else {
            peer.offer_table(&self.table);
        }
        if !self.resume_peer(id, &mut peer) {
            self.drop_peer(id);
            self.peers.set(id, Some(peer));
        }
        self.note_return(name);
    }

    fn drop_peer(&mut self, id: NeighborId) {
        if self.peers.get(id).is_none() {
            return;
        }
        self.forget_hops(id);
        self.note_lost_gateways(id);
        self.clear(id);
        self.peers.set(id, None);
        self.suppliers_changed = true;
    }

    /// Applies a new configuration in place, and leaves what a fresh start would.
    pub fn configure(&mut self, config: Arc<Config>, now: Instant) {
        self.now = now;
        for id in self.peers.ids() {
            let old = self.peers[id].config();
            if config
                .neighbor(&old.name)
                .is_none_or(|new| new.peering != old.peering || new.disabled)
            {
                self.drop_peer(id);
            }
        }
        let old = std::mem::replace(&mut self.config, config.clone());
        self.regroup();
        for id in self.peers.ids() {
            let name = &self.peers[id].config().name;
            let (Some(before), Some(after)) = (old.neighbor(name), config.neighbor(name)) else {
                continue;
            };
            if (&old.domain, &before.import, before.terms)
                != (&config.domain, &after.import, after.terms)
            {
                self.import_again(id);
            }
            self.enforce_limit(id);
        }
        if (&old.origination, &old.domain) != (&config.origination, &config.domain) {
            self.originate();
        }
        if old.kernel.max_paths != config.kernel.max_paths
            || old.domain.off_link_multipath != config.domain.off_link_multipath
        {
            self.forward_all_again();
        }
        self.guard_sessions();
        self.stop_awaiting_unreachable();
    }

    /// Follows a change of links, addresses or others' routes.
    pub fn set_host(&mut self, host: Arc<Host>, now: Instant) {
        (self.host, self.now) = (host, now);
        self.resolve_again();
        self.guard_sessions();
        self.stop_awaiting_unreachable();
        let origination = &self.config.origination;
        if origination.connected.is_some() || origination.statics.is_some() {
            self.originate();
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.recovery_deadline().into_iter().chain(self.next_expiry).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.now = now;
        self.expire_recovery();
        self.expire_stale();
    }

    /// A session that the RIB has dropped for passing this limit of prefixes.
    pub fn poll_over_limit(&mut self) -> Option<(NeighborId, Family, u32)> {
        self.over_limit.pop()
    }

    /// Frees the rows of prefixes that are gone, once all who knew of them have been told.
    fn sweep(&mut self) {
        if self.table.wants_sweep() {
            let (peers, forwarding) = (&self.peers, &self.forwarding);
            self.table.sweep(|word| {
                peers
                    .iter()
                    .flat_map(|(_, peer)| &peer.advertised)
                    .fold(forwarding.waiting(word), |held, rows| held | rows.word(word))
            });
        }
    }
}
