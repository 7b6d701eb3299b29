//! What the RIB keeps about one established session.

use super::bits::{Bits, Dirty};
use super::candidate::{HopId, Standing};
use super::stale::Stale;
use super::table::Table;
use crate::host::{Host, LinkId, Resolution, Sender};
use crate::throttle::Throttle;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use steadyd_config::Neighbor;
use steadyd_policy::{RejectKind, Source};
use steadyd_proto::session::Agreement;
use steadyd_proto::{Family, NextHop, PerFamily};

/// A small number that the speaker gives each neighbor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct NeighborId(pub u32);

/// An established session. Nothing in it tells the transport.
#[derive(Debug, Clone)]
pub struct Adjacency {
    pub neighbor: Arc<Neighbor>,
    pub agreement: Agreement,
    /// The link that it runs over, if it is direct.
    pub link: Option<LinkId>,
    /// What we advertise as next hop.
    pub next_hops: PerFamily<Option<NextHop>>,
}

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

    #[inline]
    pub(super) fn of(&mut self, standing: &Standing) -> &mut u64 {
        match standing {
            Standing::Usable(..) => &mut self.accepted,
            Standing::Unreachable(_) => &mut self.unreachable,
            Standing::Rejected(reject) => &mut self.rejected[reject.kind() as usize],
        }
    }
}

pub(super) struct Peer {
    pub(super) adjacency: Adjacency,
    pub(super) source: Source,
    pub(super) counts: PerFamily<Counts>,

    /// The rows in which it has a candidate.
    pub(super) received: Bits,
    /// The families whose End-of-RIB has not come.
    pub(super) loading: PerFamily<bool>,
    pub(super) stale: PerFamily<Option<Stale>>,
    /// The session is down, and its routes are kept for its return.
    pub(super) suspended: bool,
    /// Its gateways have been given up, and its routes are about to follow.
    pub(super) departing: bool,
    /// Whether it has sent a route that we could use.
    pub(super) has_supplied: bool,
    /// While we restart, it is told our own routes only.
    pub(super) held_back: bool,
    /// Whether it is above its warning level.
    pub(super) near_limit: bool,
    pub(super) warnings: Throttle,
    /// The hop that it last used, which is nearly always the next one too. Holds a user.
    pub(super) last_hop: PerFamily<Option<HopId>>,

    /// Neighbors of one group get the same attributes for the same route.
    pub(super) group: u64,
    /// Its export sends nothing, so changes need not be marked for it.
    pub(super) silent: bool,
    pub(super) dirty: Dirty,
    /// For each path number, the rows in which it holds a route of ours.
    pub(super) advertised: Vec<Bits>,
    /// The mark in `dirty` at which End-of-RIB is due.
    pub(super) end_of_rib: Option<u64>,
    /// The refreshes whose beginning it has yet to be told, and the marks at which they end.
    pub(super) refresh_begins: PerFamily<bool>,
    pub(super) refresh_ends: PerFamily<Option<u64>>,
}

impl Peer {
    pub(super) fn new(adjacency: Adjacency, group: u64, paths: usize) -> Peer {
        let peering = &adjacency.neighbor.peering;
        Peer {
            source: Source {
                id: adjacency.agreement.id,
                address: Some(peering.address),
                interface: peering.interface.clone(),
            },
            silent: adjacency.neighbor.export.is_silent(),
            loading: adjacency.agreement.families,
            adjacency,
            counts: PerFamily::default(),
            received: Bits::default(),
            last_hop: PerFamily::default(),
            group,
            dirty: Dirty::default(),
            advertised: vec![Bits::default(); paths],
            end_of_rib: None,
            refresh_begins: PerFamily::default(),
            refresh_ends: PerFamily::default(),
            stale: PerFamily::default(),
            suspended: false,
            departing: false,
            has_supplied: false,
            held_back: false,
            near_limit: false,
            warnings: Throttle::default(),
        }
    }

    /// Marks every route to be sent to it, and then End-of-RIB.
    pub(super) fn offer_table(&mut self, table: &Table) {
        self.held_back = false;
        if !self.silent {
            table.iter().for_each(|(row, _)| _ = self.dirty.insert(row));
        }
        self.end_of_rib = Some(self.dirty.mark());
    }

    /// Forgets what it was told, when its session ends and its routes stay.
    pub(super) fn fall_silent(&mut self) {
        self.suspended = true;
        self.advertised.fill(Bits::default());
        Family::ALL.into_iter().for_each(|family| self.counts[family].advertised = 0);
    }

    /// Takes over what it sent in an earlier session.
    pub(super) fn inherit(&mut self, old: &mut Peer) {
        (self.received, self.stale) =
            (std::mem::take(&mut old.received), std::mem::take(&mut old.stale));
        (self.counts, self.last_hop) = (old.counts, old.last_hop);
        self.has_supplied = old.has_supplied;
    }

    pub(super) fn has_news(&self) -> bool {
        let marks = self.refresh_ends.values().chain([&self.end_of_rib]);
        !self.suspended && (!self.dirty.is_empty() || marks.flatten().next().is_some())
    }

    pub(super) fn config(&self) -> &Arc<Neighbor> {
        &self.adjacency.neighbor
    }

    #[inline]
    pub(super) fn sends_several(&self, family: Family) -> bool {
        self.adjacency.agreement.incoming.add_path[family]
    }

    pub(super) fn resolve(&self, host: &Host, next_hop: NextHop, family: Family) -> Resolution {
        let Adjacency { neighbor, agreement, link, .. } = &self.adjacency;
        let passes_on_next_hops = neighbor.terms.trusted && agreement.encoding.interior;
        let sender = Sender { address: neighbor.peering.address, link: *link, passes_on_next_hops };
        host.resolve(next_hop, family, sender)
    }

    pub(super) fn rejected(&self, kind: RejectKind) -> u64 {
        self.counts.values().map(|counts| counts.rejected[kind as usize]).sum()
    }
}

/// The established sessions, by number.
#[derive(Default)]
pub(super) struct Peers(Vec<Option<Box<Peer>>>);

impl Peers {
    pub(super) fn get(&self, id: NeighborId) -> Option<&Peer> {
        self.0.get(id.0 as usize)?.as_deref()
    }

    pub(super) fn get_mut(&mut self, id: NeighborId) -> Option<&mut Peer> {
        self.0.get_mut(id.0 as usize)?.as_deref_mut()
    }

    pub(super) fn set(&mut self, id: NeighborId, peer: Option<Peer>) {
        let index = id.0 as usize;
        self.0.resize_with(self.0.len().max(index + 1), || None);
        self.0[index] = peer.map(Box::new);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (NeighborId, &Peer)> {
        (0..).zip(&self.0).filter_map(|(id, peer)| Some((NeighborId(id), peer.as_deref()?)))
    }

    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.0.iter_mut().filter_map(|peer| peer.as_deref_mut())
    }

    pub(super) fn ids(&self) -> Vec<NeighborId> {
        self.iter().map(|(id, _)| id).collect()
    }

    pub(super) fn named(&self, name: &str) -> Option<(NeighborId, &Peer)> {
        self.iter().find(|(_, peer)| *peer.config().name == *name)
    }
}

/// For numbers taken from a candidate: a neighbor's candidates go before it does.
impl Index<NeighborId> for Peers {
    type Output = Peer;

    #[inline]
    fn index(&self, id: NeighborId) -> &Peer {
        self.get(id).expect("the session is established")
    }
}

impl IndexMut<NeighborId> for Peers {
    #[inline]
    fn index_mut(&mut self, id: NeighborId) -> &mut Peer {
        self.get_mut(id).expect("the session is established")
    }
}
