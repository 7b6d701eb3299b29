//! How neighbors share one round of exports, so that it stays short however many and slow their exports are.

use super::Room;
use super::peer::AdjRibOut;
use crate::effort;
use crate::loc_rib::LocRib;
use crate::session::{NeighborId, PerNeighbor};
use crate::store::bits::{self, Word};
use ahash::AHashSet;

/// A round makes about so many routes in all. An urgent one waits for a few rounds.
const ROUND_ROUTES: usize = 80_000;
const BATCH_ROWS: usize = 4096;
/// Where a row has several routes they go together, whatever their size, so a batch has fewer rows.
const BATCH_ROWS_OF_SETS: usize = 128;
/// A round is cut into no more shares than this, since smaller batches would be slow.
const MOST_SHARES: usize = 625;
/// A batch is slow, and a round is over, once it has taken so many times its allowance.
const OVERRUN: usize = 2;
/// A round makes so many batches for a route server's clients, however far they are out of step.
const CLIENT_BATCHES: usize = 4;

/// For a round that so many share.
pub(super) fn batch_rows(shares: usize) -> usize {
    (ROUND_ROUTES / shares.clamp(1, MOST_SHARES)).min(BATCH_ROWS)
}

/// The neighbors that have news and room, and have not had a batch in this round.
pub(crate) struct Round {
    /// First those with urgent rows, and last those whose batches have been slow.
    pub(super) waiting: Vec<(NeighborId, Room)>,
    /// The groups in which some neighbor has no room.
    lagging: AHashSet<u64>,
    /// How many batches are expected, and how many have been made.
    shares: usize,
    batches: usize,
    /// Their effort.
    spent: usize,
    /// How many of a route server's clients have news, and how many batches they have had.
    clients: usize,
    pub(super) client_batches: usize,
}

impl Round {
    /// Neighbors that are out of step need more batches than they have groups, so it expects as many as the `last`
    /// round [needed](Round::needs).
    pub(super) fn new(
        peers: &PerNeighbor<AdjRibOut>,
        last: usize,
        room: impl Fn(NeighborId) -> Room,
    ) -> Round {
        let (mut waiting, mut clients) = (Vec::new(), 0);
        let (mut groups, mut lagging) = (AHashSet::new(), AHashSet::new());
        for (id, peer) in peers.iter().filter(|(_, peer)| peer.has_news()) {
            clients += usize::from(peer.client.is_some());
            match room(id) {
                Room::None => drop(lagging.insert(peer.group)),
                room => {
                    waiting.push((id, room));
                    groups.insert(peer.group);
                }
            }
        }
        waiting.sort_by_key(|&(id, _)| {
            peers.get(id).filter(|peer| !peer.skips_ahead()).map(|peer| peer.slow_batch)
        });
        let shares = groups.len().max(last).clamp(1, MOST_SHARES);
        Round { waiting, lagging, shares, batches: 0, spent: 0, clients, client_batches: 0 }
    }

    /// The effort for one batch.
    pub(super) fn allowance(&self) -> usize {
        effort::TURN / self.shares
    }

    /// Notes the effort of a batch. Says whether it was slow, as one can be since it has at least one row.
    pub(super) fn charge(&mut self, effort: usize) -> bool {
        self.batches += 1;
        self.spent += effort;
        effort > OVERRUN * self.allowance()
    }

    fn is_over(&self) -> bool {
        self.spent > OVERRUN * effort::TURN
    }

    /// How many batches it has needed so far. Once it is over, each neighbor that is left counts as one.
    pub(super) fn needs(&self) -> usize {
        self.batches + if self.is_over() { self.waiting.len() } else { 0 }
    }

    /// The neighbor for which the next batch is made, and the rows that are due.
    pub(super) fn next_rows(
        &self,
        peers: &PerNeighbor<AdjRibOut>,
        loc_rib: &LocRib,
    ) -> Option<(NeighborId, Vec<Word>)> {
        if self.is_over() {
            return None;
        }
        // One that has work in hand waits for those of its group that are full.
        let (id, leader) = self.waiting.iter().find_map(|&(id, room)| {
            let peer = peers.get(id)?;
            let must_wait = room != Room::Plenty && self.lagging.contains(&peer.group)
                || peer.client.is_some() && self.client_batches == CLIENT_BATCHES;
            (!must_wait).then_some((id, peer))
        })?;
        if leader.client.is_some() {
            return Some((id, leader.next_served_rows(self.clients)));
        }
        let due = leader.next_queue().due();
        let to = &leader.adjacency.neighbor;
        let paths = leader.advertised.len();
        if paths == 1 {
            let rows = batch_rows(self.shares) / effort::weight_of_export(to);
            return Some((id, bits::fit(due, rows, bits::count)));
        }
        let cost = |row| {
            let runs = loc_rib.table[row].candidates().len().min(paths);
            let run = effort::of_run(to.export.length(), loc_rib.longest(row));
            (runs * run).max(self.allowance() / BATCH_ROWS_OF_SETS)
        };
        Some((id, bits::fit(due, self.allowance(), |word| bits::rows(word).map(cost).sum())))
    }
}
