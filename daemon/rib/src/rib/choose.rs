//! Keeps each prefix's candidates in order, and notes who must hear of a change.

use super::candidate::{Candidate, CandidateId, Sender};
use super::peer::Peer;
use super::table::Row;
use super::{NeighborId, Rib};
use crate::store::cache::prefetch;
use smallvec::SmallVec;
use steadyd_policy::{Contender, Route, compare};
use steadyd_proto::Family;

/// So many rows, with their candidates, fit the processor's nearer caches.
const WARM_ROWS: usize = 256;
/// Of a row that is about to change.
pub(super) const WARM_CANDIDATES: usize = 4;

/// What came of replacing one candidate in a row.
#[derive(Clone, Copy)]
struct Change {
    old: Option<CandidateId>,
    forwarding: bool,
    /// Set if neighbors must hear: by how much the number of chosen routes grows.
    choice: Option<i64>,
}

impl Rib {
    /// Fetches these rows and then their first candidates, so that the waits for memory overlap.
    pub(super) fn warm(&self, rows: impl Iterator<Item = Row> + Clone, candidates: usize) {
        rows.clone().for_each(|row| prefetch(&self.table[row]));
        let (mut wanted, mut last) = (Vec::with_capacity(WARM_ROWS), None);
        for row in rows {
            let held = &self.table[row].candidates;
            if std::mem::replace(&mut last, held.first()) != held.first() {
                wanted.extend(held.iter().take(candidates));
            }
        }
        wanted.into_iter().for_each(|&id| prefetch(&self.candidates[id]));
    }

    #[inline]
    pub(super) fn contender<'a>(&'a self, candidate: &'a Candidate) -> Option<Contender<'a>> {
        let (route, rank) = candidate.usable()?;
        Some(Contender {
            route,
            rank,
            source: candidate.sender().map(|(id, path_id)| (&self.peers[id].source, path_id)),
        })
    }

    /// The usable candidates of a row, best first.
    #[inline]
    pub(super) fn contenders(&self, row: Row) -> impl Iterator<Item = Contender<'_>> + Clone {
        self.table[row].candidates.iter().map_while(|&id| self.contender(&self.candidates[id]))
    }

    /// The candidates of a row that are advertised: the best, or a minimal set.
    #[inline]
    pub(super) fn kept(&self, row: Row) -> SmallVec<[CandidateId; 4]> {
        let (candidates, domain) = (&self.table[row].candidates, &self.config.domain);
        let mut kept = SmallVec::new();
        if domain.order().is_partial() {
            kept.extend(domain.kept(self.contenders(row)).into_iter().map(|at| candidates[at]));
        } else if let Some(&best) =
            candidates.first().filter(|&&id| self.candidates[id].usable().is_some())
        {
            kept.push(best);
        }
        kept
    }

    /// A usable candidate's route, and who sent it.
    #[inline]
    pub(super) fn route(&self, id: CandidateId) -> Option<(&Route, Option<NeighborId>)> {
        let candidate = &self.candidates[id];
        Some((candidate.usable()?.0, candidate.from()))
    }

    /// Whether the candidate at this place can have a say in where packets go.
    #[inline]
    fn forwards(&self, row: Row, at: usize) -> bool {
        let order = self.config.domain.order();
        let rank = |at: usize| {
            self.candidates[self.table[row].candidates[at]].usable().map(|usable| usable.1)
        };
        rank(at).is_some_and(|mine| {
            at == 0 || order.is_partial() || rank(0).is_some_and(|best| order.ties(best, mine))
        })
    }

    /// A neighbor's candidates in a row.
    pub(super) fn sent_by(&self, row: Row, id: NeighborId) -> impl Iterator<Item = CandidateId> {
        self.table[row]
            .candidates
            .iter()
            .copied()
            .filter(move |&candidate| self.candidates[candidate].from() == Some(id))
    }

    #[inline]
    fn place_of(&self, row: Row, sender: Sender) -> Option<usize> {
        let rows = sender.map_or(&self.originated, |(id, _)| &self.peers[id].received);
        let mut candidates = self.table[row].candidates.iter();
        rows.contains(row)
            .then(|| candidates.position(|&id| self.candidates[id].sender() == sender))?
    }

    pub(super) fn set(&mut self, row: Row, sender: Sender, new: Option<CandidateId>) {
        self.set_all(&[row], sender, new);
    }

    /// Replaces or removes the candidate that a sender has in some rows. All changes come through
    /// here. Prefixes that come together mostly have the same candidates, and are judged once.
    pub(super) fn set_all(&mut self, mut rows: &[Row], sender: Sender, new: Option<CandidateId>) {
        while let Some(&model) = rows.first() {
            let entry = &self.table[model];
            let is_alike = |&&row: &&Row| self.table[row].is_like(entry);
            let alike = 1 + rows[1..].iter().take_while(is_alike).count();
            let (these, change) = (&rows[..alike], self.reorder(model, sender, new));
            rows = &rows[alike..];
            if change.old != new {
                self.spread(these, sender, new, change);
            }
        }
    }

    /// Gives rows that were alike the candidates that the first of them has now.
    fn spread(&mut self, rows: &[Row], sender: Sender, new: Option<CandidateId>, change: Change) {
        let (model, family) = (rows[0], self.table[rows[0]].prefix.family());
        // An UPDATE can name a prefix twice, and that row changes once.
        let count = 1 + rows[1..].iter().filter(|&&row| self.table.imitate(row, model)).count();
        if change.forwarding && self.config.kernel.install {
            rows.iter().for_each(|&row| self.forward_again(row));
        }
        if let Some(growth) = change.choice {
            rows.iter().for_each(|&row| _ = self.changed.insert(row));
            self.last_change = self.now;
            self.chosen[family] = self.chosen[family].wrapping_add_signed(growth * count as i64);
        }
        if self.table[model].candidates.is_empty() {
            rows.iter().for_each(|&row| self.table.note_emptied(row));
        }
        let present = new.is_some()
            || sender.is_some_and(|(id, _)| {
                self.peers[id].sends_several(family) && self.sent_by(model, id).next().is_some()
            });
        let held = match sender {
            Some((id, _)) => {
                let Peer { counts, received, .. } = &mut self.peers[id];
                let standing = |id| &self.candidates[id].standing;
                change.old.inspect(|&id| *counts[family].of(standing(id)) -= count as u64);
                new.inspect(|&id| *counts[family].of(standing(id)) += count as u64);
                received
            }
            None => &mut self.originated,
        };
        rows.iter().for_each(|&row| _ = if present { held.insert(row) } else { held.remove(row) });
        new.inspect(|&id| self.candidates.retain(id, count as u32));
        change.old.inspect(|&id| self.candidates.release(id, count as u32));
    }

    fn reorder(&mut self, row: Row, sender: Sender, new: Option<CandidateId>) -> Change {
        let old_at = self.place_of(row, sender);
        let old = old_at.map(|at| self.table[row].candidates[at]);
        if old == new {
            return Change { old, forwarding: false, choice: None };
        }
        let before = self.kept(row);
        let mut forwarding_changed = false;
        if let Some(at) = old_at {
            forwarding_changed |= self.forwards(row, at);
            self.table[row].candidates.remove(at);
        }
        if let Some(id) = new {
            let others = &self.table[row].candidates;
            let at = self.contender(&self.candidates[id]).map_or(others.len(), |new| {
                others.partition_point(|&other| {
                    self.contender(&self.candidates[other]).is_some_and(|o| compare(o, new).is_lt())
                })
            });
            self.table[row].candidates.insert(at, id);
            forwarding_changed |= self.forwards(row, at);
        }
        let choice = forwarding_changed.then(|| self.choice_since(row, &before)).flatten();
        Change { old, forwarding: forwarding_changed, choice }
    }

    fn choice_since(&self, row: Row, before: &[CandidateId]) -> Option<i64> {
        let after = self.kept(row);
        // Other gateways alone are no news to our neighbors.
        let told =
            |&id: &CandidateId| (self.candidates[id].from(), self.next_hop(id), self.route(id));
        let news = *before != *after && !before.iter().map(told).eq(after.iter().map(told));
        news.then_some(i64::from(before.is_empty()) - i64::from(after.is_empty()))
    }

    #[inline]
    pub(super) fn next_hop(&self, id: CandidateId) -> Option<steadyd_proto::NextHop> {
        self.candidates[id]
            .learned
            .as_ref()
            .map(|learned| self.candidates.hops[learned.hop].next_hop)
    }

    /// Removes all that a neighbor has sent.
    pub(super) fn clear(&mut self, id: NeighborId) {
        let several = Family::ALL.into_iter().any(|family| self.peers[id].sends_several(family));
        let received = self.peers[id].received.clone();
        let mut rows = received.iter().peekable();
        while rows.peek().is_some() {
            let some: Vec<Row> = rows.by_ref().take(WARM_ROWS).collect();
            self.warm(some.iter().copied(), WARM_CANDIDATES);
            for &row in some.iter().filter(|_| several) {
                for candidate in self.sent_by(row, id).collect::<SmallVec<[_; 4]>>() {
                    self.set(row, self.candidates[candidate].sender(), None);
                }
            }
            self.set_all(&some, Some((id, 0)), None);
        }
    }
}
