//! How the Adj-RIBs-Out mark, compare and serve rows for a route server's clients.

use super::decision::{Difference, Judge, News, RUN_COST, Roster};
use super::peer::{AdjRibOut, rule_of};
use super::round::{Round, batch_rows};
use super::serving::Serving;
use super::{AdjRibsOut, ExportChange, Outgoing};
use crate::effort;
use crate::loc_rib::{Interest, LocRib};
use crate::session::NeighborId;
use crate::store::bits::{self, Word};
use steadyd_policy::Memo;

/// So many words of urgent rows go in one batch.
const URGENT_WORDS: usize = 16;
/// Once a slice of a comparison has cost this, its other rows are sent again unseen.
const COMPARISON_COST: usize = 16_384 * RUN_COST;

impl AdjRibOut {
    /// For a client, those of its urgent words that go next. They go ahead of any backlog, such as a
    /// reload's, which can take seconds for hundreds of clients.
    fn urgent_words(&self) -> impl Iterator<Item = Word> {
        self.urgent.words().take(URGENT_WORDS)
    }

    /// A client's next batch, when so many have news: its urgent words, and then the oldest. They do not take
    /// turns as for other neighbors, since most of a round's cost is the write to each client, however short.
    pub(super) fn next_served_rows(&self, clients: usize) -> Vec<Word> {
        let oldest = self.dirty.words().next();
        let is_other = |word: &Word| oldest.is_none_or(|oldest| oldest.0 != word.0);
        let mut words: Vec<Word> = self.urgent_words().filter(is_other).collect();
        let urgent = words.len();
        let weight = effort::weight_of_export(&self.adjacency.neighbor);
        let mut left = batch_rows(clients).div_ceil(weight);
        for word in self.dirty.words() {
            match words[..urgent].iter_mut().find(|known| known.0 == word.0) {
                Some(known) => *known = word,
                None => words.push(word),
            }
            left = left.saturating_sub(bits::count(word));
            if left == 0 {
                break;
            }
        }
        // A job may cut the batch short. The oldest word comes first, so that nothing starves it.
        if oldest.is_some() {
            words[..=urgent].rotate_right(1);
        }
        words
    }
}

impl AdjRibsOut {
    fn roster(&self, ids: impl Iterator<Item = NeighborId>) -> Roster {
        let client = |id| {
            let peer = self.peers.get(id).filter(|peer| peer.client.is_some())?;
            Some((id, &*peer.adjacency))
        };
        ids.filter_map(client).collect()
    }

    /// Takes the changes of what clients are offered. Says whether there were any.
    pub(crate) fn mark_clients(&mut self, loc_rib: &mut LocRib) -> bool {
        if !loc_rib.has_clients {
            return false;
        }
        let [first, later] = [Interest::FirstServed, Interest::LaterServed]
            .map(|interest| loc_rib.take_changes(interest));
        if first.is_empty() && later.is_empty() {
            return false;
        }
        for peer in self.peers.values_mut() {
            let Some(client) = peer.client.take() else { continue };
            peer.mark(first.iter().copied(), loc_rib);
            let add_path = peer.adjacency.agreement.encoding.add_path;
            let concerns = |&(index, rows): &Word| {
                let with_all =
                    add_path.enabled().map(|family| loc_rib.table.rows_of(family).word(index));
                (index, rows & with_all.fold(client.passed_over.word(index), |a, b| a | b))
            };
            peer.mark(later.iter().map(concerns), loc_rib);
            peer.client = Some(client);
        }
        true
    }

    /// Marks for each client those of these rows for which the two exports give it different results.
    pub(super) fn compare_served(
        &mut self,
        change: &ExportChange,
        words: &[Word],
        loc_rib: &LocRib,
    ) {
        let roster = self.roster(change.neighbors.iter().copied());
        let judges = [(&change.before, &change.config_before), (&change.after, &loc_rib.config)]
            .map(|(client, config)| Judge::new(rule_of(client, &config.domain), client, loc_rib));
        let mut common = Vec::with_capacity(words.len());
        // For each client, the rows in which it is not like most: each a place in `words`, and a bit.
        let mut unlike = vec![Vec::new(); roster.ids().len()];
        let mut differences = Vec::new();
        let mut memo = Memo::default();
        let mut last = None;
        let mut cost = 0;
        for (at, &word) in words.iter().enumerate() {
            loc_rib.warm(bits::rows(word), 2);
            let mut rows = 0;
            for row in bits::rows(word) {
                let entry = &loc_rib.table[row];
                if !last.replace(entry).is_some_and(|last| last.is_like(entry)) {
                    memo.clear();
                    differences.clear();
                }
                let found = memo.get(entry.prefix(), |probe| {
                    let offered = loc_rib.served(row);
                    let sides = judges.map(|judge| (judge, &offered[..]));
                    let difference = match cost {
                        ..COMPARISON_COST => {
                            Difference::between(sides, entry.prefix(), &roster, probe)
                        }
                        _ => Difference::assumed(),
                    };
                    cost += difference.cost;
                    differences.push(difference);
                    differences.len() - 1
                });
                let Difference { common, exceptions, .. } = &differences[found];
                let bit = bits::word_of(row).1;
                rows |= if *common == News::None { 0 } else { bit };
                for &(place, news) in exceptions {
                    if (news == News::None) != (*common == News::None) {
                        unlike[place as usize].push((at, bit));
                    }
                }
            }
            common.push((word.0, rows));
        }
        for (id, unlike) in roster.ids().zip(unlike) {
            let mut different = common.clone();
            for (at, bit) in unlike {
                different[at].1 ^= bit;
            }
            if let Some(peer) = self.peers.get_mut(id) {
                peer.mark(different.into_iter(), loc_rib);
            }
        }
    }

    /// Makes a batch of these rows, and gives it to the leader and to the clients of its group that need it.
    pub(super) fn serve_clients(
        &mut self,
        leader: NeighborId,
        words: &[Word],
        round: &mut Round,
        loc_rib: &LocRib,
        send: &mut impl FnMut(NeighborId, Outgoing),
    ) {
        let Some(first) = self.peers.get(leader) else { return };
        let takes_part = |&mut (id, _): &mut (NeighborId, _)| {
            let is_in_batch = |urgent: Word| {
                words.iter().any(|word| word.0 == urgent.0 && word.1 & urgent.1 != 0)
            };
            let needs_it = |peer: &AdjRibOut| {
                // A client has no news in its own rows, so the first word alone does not tell.
                let has_news = || words.iter().any(|word| peer.dirty.word(word.0) & word.1 != 0);
                peer.group == first.group
                    && peer.urgent_words().next().map_or_else(has_news, is_in_batch)
            };
            id == leader || self.peers.get(id).is_some_and(needs_it)
        };
        let roster = self.roster(round.waiting.extract_if(.., takes_part).map(|(id, _)| id));
        let judge = Judge::new(
            rule_of(&first.adjacency, &loc_rib.config.domain),
            &first.adjacency,
            loc_rib,
        );
        let whole = 1 + first.urgent_words().count();
        round.client_batches += 1;
        let serving = Serving::new(words, whole, self.batches_made, judge, &roster);
        for (place, id) in roster.ids().enumerate() {
            let Some(peer) = self.peers.get_mut(id) else { continue };
            let outgoing = serving.serve(place, peer, loc_rib);
            if let Some(outgoing) = peer.conclude(outgoing) {
                send(id, outgoing);
            }
        }
    }
}
