//! From one batch of routes to what each neighbor of its group is sent.
//!
//! Neighbors that are in step need the same. So the batch is gone through for one of them, the next
//! is served a word of rows at a time, and the bytes are packed once.

use super::bits::{Bits, Word};
use super::peer::Peer;
use super::table::Row;
use super::{NeighborId, can_carry};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use steadyd_proto::{EncodedAttributes, Encoding, Family, NextHop, Nlri, Packer, PerFamily};

/// Prefixes of one family that share what is sent.
#[derive(Debug)]
pub(super) struct Run {
    /// `None` if there is no route to export.
    pub(super) attributes: Option<EncodedAttributes>,
    pub(super) from: Option<NeighborId>,
    /// Set if it is not to be our own.
    pub(super) next_hop: Option<NextHop>,
    pub(super) family: Family,
    pub(super) items: Range<usize>,
}

#[derive(Debug, Default)]
pub(super) struct Batch {
    pub(super) prefixes: Vec<Nlri>,
    pub(super) runs: Vec<Run>,
}

/// What one neighbor is to be told.
#[derive(Debug, Clone, Default)]
pub struct Outgoing {
    batch: Arc<Batch>,
    /// Which of the batch's prefixes it is told of.
    announced: Arc<Bits>,
    next_hops: PerFamily<Option<NextHop>>,
    pub withdrawn: Arc<[Nlri]>,
    /// The routes as UPDATEs, and how many those are, for all neighbors that get the same bytes.
    packed: Arc<OnceLock<(Vec<u8>, u64)>>,
    /// The families whose first full announcement ends with this.
    pub end_of_rib: PerFamily<bool>,
    /// The families whose refresh begins before this, and those whose refresh ends after it.
    pub refresh_begins: PerFamily<bool>,
    pub refresh_ends: PerFamily<bool>,
}

impl Outgoing {
    /// The announcements, as attributes, next hop and prefixes.
    pub fn announcements(
        &self,
    ) -> impl Iterator<Item = (&EncodedAttributes, NextHop, impl Iterator<Item = Nlri>)> {
        self.batch.runs.iter().filter_map(|run| {
            let next_hop = run.next_hop.or(self.next_hops[run.family])?;
            let items = run.items.clone().filter(|&item| self.announced.contains(item as u32));
            Some((run.attributes.as_ref()?, next_hop, items.map(|item| self.batch.prefixes[item])))
        })
    }

    /// Appends it as UPDATEs, and says how many they are.
    pub fn pack(&self, out: &mut Vec<u8>, encoding: Encoding) -> u64 {
        let (bytes, messages) = self.packed.get_or_init(|| {
            let mut bytes = Vec::with_capacity(self.batch.prefixes.len() * 16);
            let mut packer = Packer::new(&mut bytes, encoding);
            packer.withdraw(self.withdrawn.iter().copied());
            for (attributes, next_hop, prefixes) in self.announcements() {
                packer.announce(attributes, next_hop, prefixes);
            }
            let messages = packer.messages();
            (bytes, messages)
        });
        out.extend_from_slice(bytes);
        let mut packer = Packer::new(out, encoding);
        self.end_of_rib.enabled().for_each(|family| packer.end_of_rib(family));
        messages + packer.messages()
    }

    fn is_empty(&self) -> bool {
        let marks = [self.end_of_rib, self.refresh_begins, self.refresh_ends];
        self.batch.runs.is_empty() && self.withdrawn.is_empty() && marks == [PerFamily::NONE; 3]
    }
}

/// All of a neighbor that decides what it takes from a batch.
#[derive(PartialEq)]
struct Standpoint {
    families: PerFamily<bool>,
    encoding: Encoding,
    next_hop_kinds: PerFamily<Option<std::mem::Discriminant<NextHop>>>,
    /// For each of the batch's words, the rows that are dirty and those that it holds.
    rows: Vec<[u64; 2]>,
}

/// What the batch did for one neighbor.
struct Precedent {
    before: Standpoint,
    after: Vec<[u64; 2]>,
    /// By how much its counts of advertised and oversized routes grew.
    growth: PerFamily<[u64; 2]>,
    outgoing: Outgoing,
}

pub(super) struct Delivery {
    batch: Arc<Batch>,
    /// The row of each prefix in the batch, and words that hold them all.
    rows: Vec<Row>,
    words: Vec<Word>,
    /// The neighbors whose own routes are in it, which therefore take something else.
    sources: Bits,
    precedent: Option<Precedent>,
}

impl Delivery {
    pub(super) fn new(batch: Batch, rows: Vec<Row>, words: Vec<Word>) -> Delivery {
        let mut sources = Bits::default();
        batch.runs.iter().filter_map(|run| run.from).for_each(|from| _ = sources.insert(from.0));
        Delivery { batch: Arc::new(batch), rows, words, sources, precedent: None }
    }

    /// Gives a neighbor its own dirty rows out of the batch. `None` if that leaves nothing to say.
    pub(super) fn serve(&mut self, id: NeighborId, peer: &mut Peer) -> Option<Outgoing> {
        let typical = peer.advertised.len() == 1 && !self.sources.contains(id.0);
        let mut outgoing =
            if typical { self.serve_typical(id, peer) } else { self.go_through(id, peer) };
        peer.dirty.trim();
        let mut passed = |mark: &mut u64| peer.dirty.has_passed(*mark);
        if peer.end_of_rib.take_if(&mut passed).is_some() {
            outgoing.end_of_rib = peer.adjacency.agreement.families;
        }
        outgoing.refresh_begins = std::mem::take(&mut peer.refresh_begins);
        outgoing.refresh_ends =
            PerFamily::from_fn(|family| peer.refresh_ends[family].take_if(&mut passed).is_some());
        (!outgoing.is_empty()).then_some(outgoing)
    }

    fn rows_of(&self, peer: &Peer) -> Vec<[u64; 2]> {
        self.words
            .iter()
            .map(|&(index, bits)| {
                [peer.dirty.word(index) & bits, peer.advertised[0].word(index) & bits]
            })
            .collect()
    }

    fn serve_typical(&mut self, id: NeighborId, peer: &mut Peer) -> Outgoing {
        let (agreement, next_hops, counts) =
            (&peer.adjacency.agreement, peer.adjacency.next_hops, peer.counts);
        let before = Standpoint {
            families: agreement.families,
            encoding: agreement.encoding,
            next_hop_kinds: PerFamily::from_fn(|family| {
                next_hops[family].as_ref().map(std::mem::discriminant)
            }),
            rows: self.rows_of(peer),
        };
        let Some(precedent) =
            self.precedent.as_mut().filter(|precedent| precedent.before == before)
        else {
            let outgoing = self.go_through(id, peer);
            let growth = PerFamily::from_fn(|family| {
                let (old, new) = (counts[family], peer.counts[family]);
                [new.advertised.wrapping_sub(old.advertised), new.oversized - old.oversized]
            });
            self.precedent = Some(Precedent {
                before,
                after: self.rows_of(peer),
                growth,
                outgoing: outgoing.clone(),
            });
            return outgoing;
        };
        for (&(index, bits), &[dirty, advertised]) in self.words.iter().zip(&precedent.after) {
            peer.dirty.take((index, bits & !dirty));
            peer.advertised[0].take((index, bits));
            peer.advertised[0].add((index, advertised));
        }
        for family in Family::ALL {
            let (counts, [advertised, oversized]) =
                (&mut peer.counts[family], precedent.growth[family]);
            (counts.advertised, counts.oversized) =
                (counts.advertised.wrapping_add(advertised), counts.oversized + oversized);
        }
        if std::mem::replace(&mut precedent.outgoing.next_hops, next_hops) != next_hops {
            precedent.outgoing.packed = Arc::default();
        }
        precedent.outgoing.clone()
    }

    fn go_through(&self, id: NeighborId, peer: &mut Peer) -> Outgoing {
        let (agreement, next_hops) = (&peer.adjacency.agreement, peer.adjacency.next_hops);
        let (mut announced, mut withdrawn, sets) =
            (Bits::default(), Vec::new(), peer.advertised.len() > 1);
        for run in &self.batch.runs {
            let family = run.family;
            let counts = &mut peer.counts[family];
            // Its own route would only come back to it as a loop.
            let wanted = agreement.families[family] && run.from != Some(id);
            let next_hop = run.next_hop.or(next_hops[family]);
            let next_hop =
                next_hop.filter(|&hop| wanted && can_carry(agreement.encoding, family, hop));
            let route = run.attributes.as_ref().zip(next_hop);
            for item in run.items.clone() {
                let (prefix, row) = (self.batch.prefixes[item], self.rows[item]);
                let due = if sets {
                    peer.dirty.contains(row)
                        && (prefix.path_id == 0 || agreement.encoding.add_path[family])
                } else {
                    peer.dirty.remove(row)
                };
                if !due {
                    continue;
                }
                let advertised = &mut peer.advertised[prefix.path_id as usize];
                let fits = route.map(|(a, hop)| Packer::fits(agreement.encoding, a, hop, prefix));
                if fits == Some(true) {
                    announced.insert(item as u32);
                    counts.advertised += u64::from(advertised.insert(row));
                    continue;
                }
                counts.oversized += u64::from(fits.is_some());
                if advertised.remove(row) {
                    counts.advertised -= 1;
                    withdrawn.push(prefix);
                }
            }
        }
        self.rows.iter().filter(|_| sets).for_each(|&row| _ = peer.dirty.remove(row));
        let batch = announced.words().next().map_or_else(Arc::default, |_| self.batch.clone());
        Outgoing {
            batch,
            announced: Arc::new(announced),
            next_hops,
            withdrawn: withdrawn.into(),
            ..Outgoing::default()
        }
    }
}
