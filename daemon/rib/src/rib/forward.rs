//! From chosen routes to what the kernel should hold.

use super::bits::{self, Bits, Dirty};
use super::candidate::HopId;
use super::table::Row;
use super::{Event, NeighborId, Rib};
use crate::host::{Gateway, Gateways, Victim};
use ahash::{AHashMap, AHashSet};
use smallvec::SmallVec;
use std::{net::IpAddr, time::Instant};
use steadyd_proto::Prefix;

const BATCH_ROWS: usize = 2048;

/// A prefix in one kernel table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Destination {
    pub prefix: Prefix,
    /// 0 for the main table, and otherwise one more than the class's place in the domain.
    pub table: u8,
}

/// The current next hops of prefixes that have changed.
#[derive(Debug)]
pub struct FibBatch {
    /// Gateways that no route uses any more. Their routes follow, in this batch or later ones.
    pub lost: Vec<Gateway>,
    /// An empty set means no route.
    pub sets: Vec<Gateways>,
    /// Each prefix, with its place in `sets`.
    pub routes: Vec<(Destination, u16)>,
    /// Set once: routes of an earlier run that have not been confirmed by now are to go.
    pub sweep: bool,
    /// Whether more changes are waiting.
    pub more: bool,
    /// When the oldest of these changes reached the RIB.
    pub since: Instant,
}

#[derive(Default)]
pub(super) struct Forwarding {
    dirty: Dirty,
    /// When the first of them was marked.
    since: Option<Instant>,
    /// The rows that are being handed out, the next one last, and when the first was marked.
    round: Vec<Row>,
    in_round: Bits,
    round_since: Option<Instant>,
    lost: AHashSet<Gateway>,
    /// The mark in `dirty` at which the sweep is due.
    sweep: Option<u64>,
}

impl Forwarding {
    pub(super) fn waiting(&self, word: u32) -> u64 {
        self.dirty.word(word) | self.in_round.word(word)
    }

    pub(super) fn backlog(&self) -> usize {
        self.dirty.len() + self.round.len()
    }

    pub(super) fn sweep_after_backlog(&mut self) {
        self.sweep = Some(self.dirty.mark());
    }
}

impl Rib {
    #[inline]
    pub(super) fn forward_again(&mut self, row: Row) {
        if self.config.kernel.install && self.forwarding.dirty.insert(row) {
            self.forwarding.since.get_or_insert(self.now);
        }
    }

    pub(super) fn forward_all_again(&mut self) {
        let rows: Vec<Row> = self.table.iter().map(|(row, _)| row).collect();
        rows.into_iter().for_each(|row| self.forward_again(row));
    }

    /// Works out again which prefixes must stay out of the kernel, for the sake of a session.
    pub(super) fn guard_sessions(&mut self) {
        let old = std::mem::replace(&mut self.captures, self.host.captures(&self.config));
        let affected = old.differences(&self.captures);
        match affected.map(|all| Vec::from_iter(all.filter_map(|prefix| self.table.find(prefix)))) {
            Some(rows) => rows.into_iter().for_each(|row| self.forward_again(row)),
            None => self.forward_all_again(),
        }
    }

    /// Whose packets a row's route would divert, if anyone's.
    #[inline]
    pub(super) fn victim(&self, row: Row, table: u8) -> Option<Victim> {
        let prefix = Some(self.table[row].prefix).filter(|&prefix| self.captures.holds(prefix))?;
        let hops = self
            .hops_of(row, table)
            .into_iter()
            .map(|hop| self.candidates.hops[hop].next_hop.address());
        self.captures.victim(prefix, &Vec::from_iter(hops))
    }

    /// Lets the FIB take a departing neighbor's gateways out of its groups in one write each.
    pub(super) fn note_lost_gateways(&mut self, id: NeighborId) {
        if !self.config.kernel.install || std::mem::replace(&mut self.peers[id].departing, true) {
            return;
        }
        let gateways = |own: bool| {
            let hops = self.candidates.hops.values().filter(move |hop| (hop.from == id) == own);
            hops.flat_map(|hop| hop.resolution.gateways.iter().copied())
        };
        let mut lost: AHashSet<Gateway> = gateways(true).collect();
        gateways(false).for_each(|shared| _ = lost.remove(&shared));
        self.forwarding.lost.extend(lost);
    }

    /// If this event ends a neighbor's routes, the news for the FIB that need not wait until the RIB
    /// has been through them all.
    pub fn foresee(&mut self, id: NeighborId, event: &Event) -> Option<FibBatch> {
        let ends = match event {
            Event::Suspended => !self.has_grace(id),
            event => matches!(event, Event::Down),
        };
        self.peers.get(id).filter(|_| ends && !self.frozen)?;
        self.note_lost_gateways(id);
        let lost: Vec<_> = self.forwarding.lost.drain().collect();
        (!lost.is_empty()).then(|| FibBatch {
            lost,
            sets: Vec::new(),
            routes: Vec::new(),
            sweep: false,
            more: true,
            since: self.now,
        })
    }

    fn hops_of(&self, row: Row, table: u8) -> SmallVec<[HopId; 4]> {
        let hop =
            |at: usize| Some(self.candidates[self.table[row].candidates[at]].learned.as_ref()?.hop);
        self.config
            .domain
            .forwarding(self.contenders(row), usize::from(table).checked_sub(1))
            .into_iter()
            .filter_map(hop)
            .collect()
    }

    /// The gateways of a row's multipath set, the best first if there are too many.
    pub(super) fn gateways(&self, row: Row, table: u8) -> Gateways {
        let mut gateways = Vec::new();
        for gateway in self
            .hops_of(row, table)
            .into_iter()
            .flat_map(|hop| self.candidates.hops[hop].resolution.gateways.iter())
        {
            if gateways.len() < self.config.kernel.max_paths.into() && !gateways.contains(gateway) {
                gateways.push(*gateway);
            }
        }
        gateways.sort_unstable();
        gateways.into()
    }

    /// Takes all that is dirty, in the order of addresses: the kernel's trie fills much faster so.
    fn begin_round(&mut self) {
        let Forwarding { dirty, since, round, in_round, round_since, .. } = &mut self.forwarding;
        let words = std::iter::from_fn(|| dirty.pop()).inspect(|&word| _ = in_round.add(word));
        let place = |row: Row| match self.table[row].prefix.address() {
            IpAddr::V4(address) => address.to_bits(),
            IpAddr::V6(address) => (address.to_bits() >> 96) as u32,
        };
        let mut rows: Vec<u64> = words
            .flat_map(bits::rows)
            .map(|row| u64::from(place(row)) << 32 | u64::from(row))
            .collect();
        rows.sort_unstable();
        (*round, *round_since) = (rows.iter().rev().map(|&key| key as Row).collect(), since.take());
    }

    /// The next batch for the kernel, if anything has changed.
    pub fn poll_fib(&mut self) -> Option<FibBatch> {
        if self.forwarding.round.is_empty() && !self.is_deferring() {
            self.begin_round();
        }
        let round = &mut self.forwarding.round;
        let rows: Vec<Row> = round
            .drain(
                round.len().saturating_sub(BATCH_ROWS / (1 + self.config.domain.classes.len()))..,
            )
            .rev()
            .collect();
        self.warm(rows.iter().copied(), 2);
        let (mut sets, mut routes) = (Vec::new(), Vec::with_capacity(rows.len()));
        let mut known = AHashMap::<SmallVec<[HopId; 4]>, u16>::new();
        for row in rows {
            self.forwarding.in_round.remove(row);
            for table in 0..=self.config.domain.classes.len() as u8 {
                let prefix = self.table[row].prefix;
                let mut set_for = |hops: SmallVec<[HopId; 4]>, sets: &mut Vec<Gateways>| {
                    let has_hops = !hops.is_empty();
                    *known.entry(hops).or_insert_with(|| {
                        sets.push(if has_hops { self.gateways(row, table) } else { [].into() });
                        sets.len() as u16 - 1
                    })
                };
                let mut set = set_for(self.hops_of(row, table), &mut sets);
                if self.victim(row, table).is_some() {
                    set = set_for(SmallVec::new(), &mut sets);
                }
                routes.push((Destination { prefix, table }, set));
            }
        }
        let more = self.forwarding.backlog() > 0;
        let Forwarding { dirty, lost, sweep, round, round_since, .. } = &mut self.forwarding;
        let sweep = sweep.take_if(|mark| round.is_empty() && dirty.has_passed(*mark)).is_some();
        let (lost, since): (Vec<_>, _) = (lost.drain().collect(), round_since.unwrap_or(self.now));
        (sweep || !routes.is_empty() || !lost.is_empty()).then_some(FibBatch {
            lost,
            sets,
            routes,
            sweep,
            more,
            since,
        })
    }
}
