//! Which rows go in a batch for a route server's clients, and the decisions for them.
//!
//! A route that names hundreds of clients costs hundreds of times as much as another. Such heavy rows get
//! a bounded share of each batch, so that no client can hold up the routes of the others.

use super::batch::BATCH_BYTES;
use super::decision::{Decision, Judge, RUN_COST, Roster, weight};
use crate::store::bits::{self, Row, Word};
use std::ops::Range;
use steadyd_policy::{Contending, Memo};

/// A batch takes no further rows once they have cost this. The same goes for the heavy ones apart.
const BATCH_COST: usize = 2048 * RUN_COST;
/// A row is heavy if the weights of its routes add up to more.
const HEAVY: usize = 48;

/// A row, and its number among the rows of the batch's words.
#[derive(Clone, Copy)]
pub(super) struct Item {
    pub(super) row: Row,
    pub(super) slot: u32,
}

#[derive(Default)]
pub(super) struct Lots {
    pub(super) items: Vec<Item>,
    /// The items for which every client fares alike, each with the decision.
    pub(super) decided: Vec<(Range<usize>, Decision)>,
    /// Heavy rows that must wait for another batch.
    pub(super) deferred: Vec<Item>,
    bytes: usize,
}

impl Lots {
    /// Only heavy rows of the first `whole` words can be left out, so that busy routes cannot starve any
    /// other. Which heavy rows go first depends on `turn`.
    pub(super) fn new(
        words: &[Word],
        whole: usize,
        turn: u64,
        judge: Judge<'_>,
        roster: &Roster,
    ) -> Lots {
        let loc_rib = judge.loc_rib;
        let entry = |item: &Item| &loc_rib.table[item.row];
        let mut all = Vec::new();
        for (at, &word) in (0..).zip(words) {
            all.extend(bits::rows(word).map(|row| Item { row, slot: at * 64 + row % 64 }));
        }
        loc_rib.warm(all.iter().map(|item| item.row), 2);
        all.sort_by_cached_key(|item| {
            let candidate = |at: usize| entry(item).candidates().get(at).map(|id| id.index());
            (candidate(0), entry(item).prefix().family() as u8, candidate(1))
        });
        let is_heavy = |alike: &&[Item]| {
            loc_rib.contenders(alike[0].row).map(|found| weight(&found.route())).sum::<usize>()
                > HEAVY
        };
        let (mut heavy, light): (Vec<_>, Vec<_>) =
            all.chunk_by(|a, b| entry(a).is_like(entry(b))).partition(is_heavy);

        let mut lots = Lots::default();
        let mut cost = 0;
        for alike in light {
            let has_room = cost <= BATCH_COST && lots.bytes <= BATCH_BYTES;
            if has_room || alike.iter().any(|item| (item.slot as usize) < whole * 64) {
                cost += lots.add(alike, usize::MAX, judge, roster);
            }
        }
        // The multiplier spreads successive turns evenly.
        let first = (turn.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % heavy.len().max(1);
        heavy.rotate_left(first);
        let mut cost = 0;
        for alike in heavy {
            cost += lots.add(alike, BATCH_COST.saturating_sub(cost), judge, roster);
        }
        lots
    }

    /// Decides for rows that have the same routes, until the allowance is used up. Gives the cost.
    fn add(
        &mut self,
        alike: &[Item],
        allowance: usize,
        judge: Judge<'_>,
        roster: &Roster,
    ) -> usize {
        let offered = judge.loc_rib.served(alike[0].row);
        let mut memo = Memo::default();
        let mut classes = smallvec::SmallVec::<[(usize, Item); 16]>::new();
        let mut cost = 0;
        for &item in alike {
            let prefix = judge.loc_rib.table[item.row].prefix();
            let lot = memo.get(prefix, |probe| {
                let decision =
                    (cost < allowance).then(|| judge.decide(prefix, &offered, roster, probe))?;
                cost += decision.cost;
                self.bytes +=
                    decision.variants.iter().map(|variant| variant.0.size()).sum::<usize>();
                self.decided.push((0..0, decision));
                Some(self.decided.len() - 1)
            });
            match lot {
                Some(lot) => classes.push((lot, item)),
                None => self.deferred.push(item),
            }
        }
        classes.sort_by_key(|&(lot, _)| lot);
        for class in classes.chunk_by(|a, b| a.0 == b.0) {
            self.decided[class[0].0].0 = self.items.len()..self.items.len() + class.len();
            self.items.extend(class.iter().map(|&(_, item)| item));
        }
        cost
    }
}
