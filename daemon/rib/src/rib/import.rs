//! From what a neighbor sent to candidates.

use super::candidate::{Candidate, CandidateId, Hop, HopId, Learned, Standing};
use super::choose::WARM_CANDIDATES;
use super::incoming::{Incoming, Step};
use super::table::{Guess, Row};
use super::{NeighborId, Rib};
use crate::store::cache::prefetch_shared;
use smallvec::SmallVec;
use std::sync::Arc;
use steadyd_policy::{Memo, Reach, Reject};
use steadyd_proto::{Attributes, Family, NextHop, Nlri};

/// From one neighbor for one prefix. Each change costs time in proportion.
const MAX_PATHS: usize = 256;
/// Steps whose rows are fetched together.
const WARM_STEPS: usize = 32;

impl Rib {
    pub(super) fn import(&mut self, id: NeighborId, incoming: &Incoming) {
        let (mut rest, mut guesses) = (&incoming.routes[..], Vec::new());
        for steps in incoming.steps.chunks(WARM_STEPS) {
            let mut routes;
            (routes, rest) = rest.split_at(steps.iter().map(|&(_, len)| len as usize).sum());
            for (step, _) in steps {
                if let Step::Announce(attributes, _) = step {
                    prefetch_shared(attributes);
                }
            }
            self.table.guess(routes, &mut guesses);
            self.warm(guesses.iter().filter_map(|guess| guess.row), WARM_CANDIDATES);
            let mut guesses = &guesses[..];
            for &(ref step, len) in steps {
                let (these, guessed);
                (these, routes) = routes.split_at(len as usize);
                (guessed, guesses) = guesses.split_at(len as usize);
                match step {
                    _ if self.peers.get(id).is_none() => return,
                    Step::Withdraw => self.withdraw(id, these, guessed),
                    Step::Announce(attributes, next_hop) => {
                        self.announce(id, attributes, *next_hop, these, guessed)
                    }
                    Step::EndOfRib(family) => self.end_table(id, *family),
                }
                self.enforce_limit(id);
            }
        }
    }

    fn withdraw(&mut self, id: NeighborId, routes: &[Nlri], guesses: &[Guess]) {
        for (route, &guess) in routes.iter().zip(guesses) {
            if let Some(row) = self.table.confirm(&route.prefix, guess) {
                self.set(row, Some((id, route.path_id)), None);
                if let Some(stale) = &mut self.peers[id].stale[route.prefix.family()] {
                    stale.confirm(row, route.path_id);
                }
            }
        }
    }

    fn announce(
        &mut self,
        id: NeighborId,
        attributes: &Arc<Attributes>,
        next_hop: NextHop,
        routes: &[Nlri],
        guesses: &[Guess],
    ) {
        let (families, mut guesses) = (self.peers[id].adjacency.agreement.families, guesses.iter());
        let family = routes.first().map(|route| route.prefix.family());
        let Some(family) = family.filter(|&family| families[family]) else { return };
        for same in routes.chunk_by(|a, b| a.path_id == b.path_id) {
            let (mut rows, path_id) = (SmallVec::<[Row; 32]>::new(), same[0].path_id);
            for (route, &guess) in same.iter().zip(&mut guesses) {
                rows.push(self.table.confirm_or_add(&route.prefix, guess));
            }
            self.learn((id, path_id), family, next_hop, attributes, &rows);
            if let Some(stale) = &mut self.peers[id].stale[family] {
                rows.iter().for_each(|&row| stale.confirm(row, path_id));
            }
            if self.peers[id].sends_several(family)
                && rows.iter().any(|&row| self.sent_by(row, id).count() > MAX_PATHS)
            {
                self.over_limit.push((id, family, MAX_PATHS as u32));
                return self.drop_peer(id);
            }
        }
    }

    fn end_table(&mut self, id: NeighborId, family: Family) {
        self.purge_stale(id, family);
        let peer = &mut self.peers[id];
        peer.loading[family] = false;
        if peer.loading.enabled().next().is_none() {
            let name = peer.config().name.clone();
            self.stop_awaiting(|awaited| *awaited == *name);
        }
    }

    /// Runs import on one attribute set, once for each class of prefixes that it tells apart.
    pub(super) fn learn(
        &mut self,
        (from, path_id): (NeighborId, u32),
        family: Family,
        next_hop: NextHop,
        received: &Arc<Attributes>,
        rows: &[Row],
    ) {
        let hop = self.hop(from, family, next_hop);
        let expected = self.candidates.expect((from, path_id), hop, received);
        let reach = self.candidates.hops[hop].resolution.reach;
        if self.recovery.is_some() {
            self.claim_gateways(&self.candidates.hops[hop].resolution.gateways.clone());
        }
        let reachable = !self.config.kernel.install || reach != Reach::Unresolved;
        let (domain, peer) = (&self.config.domain, &self.peers[from]);
        let neighbor = peer.config();
        let mut memo = Memo::default();
        let mut made = SmallVec::<[CandidateId; 4]>::new();
        let mut outcomes = SmallVec::<[CandidateId; 32]>::with_capacity(rows.len());
        for &row in rows {
            outcomes.push(memo.get(self.table[row].prefix, |probe| {
                let sender = (peer.adjacency.agreement.asn, peer.adjacency.agreement.id);
                let standing =
                    match neighbor.import.apply(domain, &neighbor.terms, sender, received, probe) {
                        Ok(route) if reachable => {
                            let rank = domain.order().rank(&route).with_reach(reach);
                            Standing::Usable(route, rank)
                        }
                        Ok(route) => Standing::Unreachable(route),
                        Err(reject) => Standing::Rejected(reject),
                    };
                let learned = Some(Learned { from, path_id, hop, received: received.clone() });
                let id = self.candidates.intern_expected(expected, Candidate { learned, standing });
                made.push(id);
                id
            }));
        }
        drop(memo);
        let mut rest = rows;
        for same in outcomes.chunk_by(|a, b| a == b) {
            let rows;
            (rows, rest) = rest.split_at(same.len());
            let looped =
                matches!(self.candidates[same[0]].standing, Standing::Rejected(Reject::Loop));
            let room = if looped { self.peers[from].room_for_looped() } else { usize::MAX };
            let (held, surplus) = rows.split_at(rows.len().min(room));
            self.set_all(held, Some((from, path_id)), Some(same[0]));
            self.discard(surplus, (from, path_id));
        }
        made.into_iter().for_each(|id| self.candidates.release(id, 1));
        let peer = &mut self.peers[from];
        if !peer.has_supplied && peer.counts[family].accepted > 0 {
            peer.has_supplied = true;
            self.suppliers_changed = true;
        }
    }

    fn hop(&mut self, from: NeighborId, family: Family, next_hop: NextHop) -> HopId {
        let (peer, hops) = (&mut self.peers[from], &mut self.candidates.hops);
        if let Some(last) = peer.last_hop[family].filter(|&last| hops[last].next_hop == next_hop) {
            return last;
        }
        let resolution = peer.resolve(&self.host, next_hop, family);
        let (id, _) = hops.intern(Hop { from, next_hop, family, resolution });
        peer.last_hop[family].replace(id).and_then(|last| hops.release(last));
        id
    }

    pub(super) fn forget_hops(&mut self, id: NeighborId) {
        for family in Family::ALL {
            self.peers[id].last_hop[family]
                .take()
                .and_then(|hop| self.candidates.hops.release(hop));
        }
    }

    /// Imports everything that a neighbor has sent again, after a change of policy or next hop.
    pub(super) fn import_again(&mut self, id: NeighborId) {
        self.forget_hops(id);
        let held = |row| self.sent_by(row, id).map(move |candidate| (candidate, row));
        let mut rows: Vec<_> = self.peers[id].received.iter().flat_map(held).collect();
        rows.sort_unstable_by_key(|&(candidate, row)| (candidate.index(), row));
        // A candidate lives until its own rows have had their turn.
        for same in rows.chunk_by(|a, b| a.0 == b.0) {
            let Some(learned) = self.candidates[same[0].0].learned.clone() else { continue };
            let next_hop = self.candidates.hops[learned.hop].next_hop;
            for family in Family::ALL {
                let rows = same
                    .iter()
                    .map(|&(_, row)| row)
                    .filter(|&row| self.table[row].prefix.family() == family);
                let rows: SmallVec<[Row; 32]> = rows.collect();
                if !rows.is_empty() {
                    self.learn((id, learned.path_id), family, next_hop, &learned.received, &rows);
                }
            }
        }
    }

    pub(super) fn resolve_again(&mut self) {
        let moved = self.candidates.hops.values().filter(|hop| {
            self.peers[hop.from].resolve(&self.host, hop.next_hop, hop.family) != hop.resolution
        });
        let mut affected: Vec<NeighborId> = moved.map(|hop| hop.from).collect();
        affected.sort_unstable_by_key(|id| id.0);
        affected.dedup();
        affected.into_iter().for_each(|id| self.import_again(id));
    }
}
