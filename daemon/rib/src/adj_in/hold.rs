//! `max-prefixes-action = "hold"`: accepted routes beyond a limit wait until there is room.
//!
//! They are stored as rejected, so that letting them in later needs no refresh.

use super::AdjRibIn;
use crate::loc_rib::{CandidateId, LocRib, Status};
use crate::store::bits::{Row, Word};
use steadyd_config::LimitAction;
use steadyd_policy::{Reject, RejectKind};
use steadyd_proto::Family;

impl AdjRibIn {
    /// The routes that import has accepted, whether or not their next hops can be reached.
    pub(super) fn admitted(&self, family: Family, loc_rib: &LocRib) -> u64 {
        let tally = &loc_rib.source(self.source).tally[family];
        tally.accepted + tally.unreachable
    }

    /// How many more routes of a family may be admitted. It is negative after a limit was lowered.
    fn room(&self, family: Family, loc_rib: &LocRib) -> i64 {
        let neighbor = self.neighbor();
        let all: u64 = Family::ALL.into_iter().map(|family| self.admitted(family, loc_rib)).sum();
        let own_limit = neighbor.max_prefixes_of[family].unwrap_or(u32::MAX);
        let in_family = i64::from(own_limit) - self.admitted(family, loc_rib) as i64;
        in_family.min(i64::from(neighbor.max_prefixes) - all as i64)
    }

    /// Whether this outcome of import might pass a limit, if so many rows got it.
    #[inline]
    pub(super) fn must_hold_some(
        &self,
        outcome: CandidateId,
        family: Family,
        rows: usize,
        loc_rib: &LocRib,
    ) -> bool {
        self.neighbor().max_prefixes_action == LimitAction::Hold
            && !matches!(loc_rib.candidates.status(outcome), Status::Rejected(_))
            && self.room(family, loc_rib) < rows as i64
    }

    /// Gives rows an accepted candidate as far as there is room. One that replaces another needs none.
    pub(super) fn admit_within_limit(
        &mut self,
        accepted: CandidateId,
        rows: &[Row],
        loc_rib: &mut LocRib,
    ) {
        let sender = loc_rib.candidates[accepted].sender();
        let held = loc_rib.candidates.intern_rejected(accepted, Reject::Limit);
        for &row in rows {
            let family = loc_rib.table[row].prefix().family();
            let replaces = loc_rib.sent_by(row, self.source).any(|id| {
                loc_rib.candidates[id].sender() == sender
                    && !matches!(loc_rib.candidates.status(id), Status::Rejected(_))
            });
            if self.room(family, loc_rib) + i64::from(replaces) > 0 {
                loc_rib.set(row, sender, Some(accepted));
            } else {
                loc_rib.set(row, sender, Some(held));
                self.held[family].insert(row);
            }
        }
        loc_rib.candidates.release(held, 1);
    }

    #[inline]
    pub(super) fn forget_if_not_held(&mut self, row: Row, loc_rib: &LocRib) {
        let held = &mut self.held[loc_rib.table[row].prefix().family()];
        if held.contains(row) && loc_rib.sent_by(row, self.source).next().is_none() {
            held.remove(row);
        }
    }

    /// The rows to import again, because there is room for routes that were held back.
    pub(crate) fn take_rows_to_admit(&mut self, loc_rib: &LocRib) -> Vec<Word> {
        let mut words = Vec::new();
        for family in Family::ALL {
            if self.held[family].is_empty() {
                continue;
            }
            if loc_rib.source(self.source).tally[family].rejected[RejectKind::Limit as usize] == 0 {
                self.held[family] = Default::default();
            }
            let mut room = self.room(family, loc_rib);
            while room > 0
                && let Some(word) = self.held[family].pop()
            {
                room -= i64::from(word.1.count_ones());
                words.push(word);
            }
        }
        words
    }
}
