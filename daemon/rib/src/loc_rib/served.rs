//! The routes of a route server's clients. They stand in the same rows as all others, after those that
//! the router itself can use, and have no say in its choice.

use super::{CandidateId, Change, Interest, LocRib, Sender};
use crate::store::bits::Row;
use smallvec::SmallVec;
use steadyd_policy::Contending;

impl LocRib {
    /// The candidates of a row that clients are offered, in order.
    pub(crate) fn served(&self, row: Row) -> SmallVec<[CandidateId; 4]> {
        let places = self.config.domain.served(self.contenders(row));
        places.into_iter().map(|at| self.table[row].candidates()[at]).collect()
    }

    /// The best that a client has sent.
    pub(super) fn first_served(&self, row: Row) -> Option<CandidateId> {
        let at = self.contenders(row).position(|found| found.standing().is_served())?;
        Some(self.table[row].candidates()[at])
    }

    /// Replaces a client's candidate, which stands at this place.
    pub(super) fn reorder_served(
        &mut self,
        row: Row,
        old_at: Option<usize>,
        new: Option<CandidateId>,
    ) -> Change {
        let before = self.first_served(row);
        let old = old_at.map(|at| self.table[row].remove(at));
        if let Some(id) = new {
            self.insert_in_order(row, id);
        }
        let after = self.first_served(row);
        let is_usable = |id: CandidateId| self.candidates.is_usable(id);
        let served = if before != after {
            Some(Interest::FirstServed)
        } else {
            (old.is_some_and(is_usable) || new.is_some_and(is_usable))
                .then_some(Interest::LaterServed)
        };
        let growth = i64::from(after.is_some()) - i64::from(before.is_some());
        let growth = if self.best(row).is_some() { 0 } else { growth };
        Change { old, growth, served, ..Change::default() }
    }

    /// Adds what a change of the router's own choice means to a route server.
    pub(super) fn adjust_for_clients(&self, row: Row, sender: Sender, change: &mut Change) {
        if change.choice && (sender.is_none() || self.originated.contains(row)) {
            change.served = Some(Interest::FirstServed);
        }
        if self.first_served(row).is_some() {
            change.growth = 0;
        }
    }
}
