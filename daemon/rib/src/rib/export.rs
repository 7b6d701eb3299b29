//! From chosen routes to what each neighbor is told.
//!
//! One neighbor's oldest dirty rows are sorted by route, run through policy and encoded. Every
//! neighbor of its group that has room then takes its own dirty rows from that same batch.

use super::bits::{self, Bits, Word};
use super::candidate::CandidateId;
use super::delivery::{Batch, Delivery, Outgoing, Run};
use super::peer::Peer;
use super::table::Row;
use super::{Adjacency, NeighborId, Rib};
use crate::store::cache::prefetch_shared;
use ahash::AHashSet;
use smallvec::SmallVec;
use steadyd_policy::{Audience, Export, Memo};
use steadyd_proto::{EncodedAttributes, Encoding, Family, NextHop, Nlri};

const BATCH_ROWS: usize = 4096;
/// Of encoded attributes. Rows past it stay dirty.
const BATCH_BYTES: usize = 256 * 1024;

/// Under a partial order a row's routes go together, whatever their size, so fewer rows do.
const BATCH_ROWS_OF_SETS: usize = 128;

/// Everything that a batch depends on. Neighbors that agree in it are a group.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ExportKey<'a> {
    pub(super) export: &'a Export,
    pub(super) audience: Audience,
    four_byte_as: bool,
    /// How many routes of a prefix it is sent.
    pub(super) paths: usize,
}

/// A row's route of one path number, and a key that brings those with the same route together.
struct Item {
    key: u64,
    route: Option<CandidateId>,
    row: Row,
    path_id: u32,
}

/// How much a session can take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Room {
    None,
    /// It has work in hand, and takes more. This slack keeps a group in step.
    Some,
    /// It has nothing to do.
    Plenty,
}

impl From<bool> for Room {
    fn from(idle: bool) -> Room {
        if idle { Room::Plenty } else { Room::None }
    }
}

/// What stays of a next hop when its route is reflected, unless it means something on one link only.
pub fn reflectable(next_hop: NextHop) -> Option<NextHop> {
    match next_hop {
        NextHop::V4(_) => Some(next_hop),
        NextHop::Global(address) | NextHop::Both(address, _) => Some(NextHop::Global(address)),
        NextHop::LinkLocal(_) => None,
    }
}

/// Whether a session can carry a route of this family with this next hop (RFC 8950, 4).
pub fn can_carry(encoding: Encoding, family: Family, next_hop: NextHop) -> bool {
    encoding.extended_next_hop || Family::of(next_hop.address()) == family
}

impl Rib {
    /// Gives each neighbor that has room at most one batch. Says whether any work was done.
    pub fn poll_exports<R: Into<Room>>(
        &mut self,
        room: impl Fn(NeighborId) -> R,
        mut send: impl FnMut(NeighborId, Outgoing),
    ) -> bool {
        let changed: Vec<_> = std::iter::from_fn(|| self.changed.pop()).collect();
        let hearers = self.hearers();
        for peer in self.peers.values_mut() {
            if peer.held_back && hearers.include(peer) {
                peer.offer_table(&self.table);
            }
            for &(index, rows) in changed.iter().filter(|_| !peer.silent) {
                let own = || self.originated.word(index) | peer.advertised[0].word(index);
                let rows = if peer.held_back { rows & own() } else { rows };
                if rows != 0 {
                    peer.dirty.add((index, rows));
                }
            }
        }
        let waiting = self.peers.iter().filter(|(_, peer)| peer.has_news());
        let mut ready: Vec<(NeighborId, Room)> =
            waiting.map(|(id, _)| (id, room(id).into())).collect();
        let full = ready.extract_if(.., |(_, room)| *room == Room::None);
        let (lagging, mut worked): (AHashSet<u64>, _) =
            (full.map(|(id, _)| self.peers[id].group).collect(), false);
        // One that has work in hand waits for those of its group that are full.
        while let Some(&(leader, _)) = ready
            .iter()
            .find(|&&(id, room)| room == Room::Plenty || !lagging.contains(&self.peers[id].group))
        {
            let (mut delivery, group) =
                (self.prepare(&self.peers[leader]), self.peers[leader].group);
            let first_word = self.peers[leader].dirty.words().next().unwrap_or_default();
            ready.retain(|&(id, _)| {
                let peer = &mut self.peers[id];
                let follows =
                    peer.group == group && peer.dirty.word(first_word.0) & first_word.1 != 0;
                if (id == leader || follows)
                    && let Some(outgoing) = delivery.serve(id, peer)
                {
                    send(id, outgoing);
                }
                id != leader && !follows
            });
            worked = true;
        }
        self.sweep();
        worked
    }

    pub(super) fn export_key<'a>(&self, adjacency: &'a Adjacency) -> ExportKey<'a> {
        let (Adjacency { neighbor, agreement, .. }, domain) = (adjacency, &self.config.domain);
        ExportKey {
            export: &neighbor.export,
            audience: neighbor.terms.audience(domain, agreement.asn),
            four_byte_as: agreement.encoding.four_byte_as,
            paths: agreement
                .encoding
                .add_path
                .enabled()
                .next()
                .map_or(1, |_| domain.max_routes.into()),
        }
    }

    /// A neighbor's oldest dirty rows, sorted by route, and as words.
    fn oldest_items(&self, leader: &Peer, paths: usize) -> (Vec<Item>, Vec<Word>) {
        let limit = if paths == 1 { BATCH_ROWS } else { BATCH_ROWS_OF_SETS * paths };
        let mut items = Vec::with_capacity(leader.dirty.len().min(limit + 64));
        let (mut rows, mut words) = (Vec::new(), Vec::new());
        for word in leader.dirty.words() {
            rows.extend(bits::rows(word));
            words.push(word);
            if rows.len() * paths >= limit {
                break;
            }
        }
        self.warm(rows.iter().copied(), 1);
        let (mut kept, mut model) = (SmallVec::new(), None);
        for row in rows {
            let entry = &self.table[row];
            if !model.replace(entry).is_some_and(|model| model.is_like(entry)) {
                kept = self.kept(row);
            }
            for at in 0..paths {
                let route = kept.get(at).copied();
                let key =
                    route.map_or(0, |id| id.index() as u64 + 1) << 1 | entry.prefix.family() as u64;
                items.push(Item { key, route, row, path_id: at as u32 });
            }
        }
        items.sort_by_key(|item| item.key);
        for same in items.chunk_by(|a, b| a.key == b.key) {
            same[0]
                .route
                .and_then(|id| self.route(id))
                .inspect(|(route, _)| prefetch_shared(&route.attributes));
        }
        (items, words)
    }

    /// A batch of a neighbor's oldest dirty rows.
    fn prepare(&self, leader: &Peer) -> Delivery {
        let ExportKey { export, audience, four_byte_as, paths } =
            self.export_key(&leader.adjacency);
        let ((items, words), oldest) =
            (self.oldest_items(leader, paths), leader.dirty.words().next().map(|(index, _)| index));
        let mut batch = Batch {
            prefixes: Vec::with_capacity(items.len()),
            runs: Vec::with_capacity(items.len() / 4),
        };
        let (mut rows, mut bytes) = (Vec::with_capacity(items.len()), 0);
        let (mut memo, mut outcomes, mut classes) = (Memo::default(), Vec::new(), Vec::new());
        for same in items.chunk_by(|a, b| a.key == b.key) {
            // The oldest word always goes whole, so that busy routes cannot starve any other.
            if bytes > BATCH_BYTES
                && paths == 1
                && !same.iter().any(|item| Some(bits::word_of(item.row).0) == oldest)
            {
                continue;
            }
            let (chosen, family) = (
                same[0].route.and_then(|id| self.route(id)),
                self.table[same[0].row].prefix.family(),
            );
            memo.clear();
            for item in same {
                let class = memo.get(self.table[item.row].prefix, |probe| {
                    let sent = chosen.and_then(|(route, _)| {
                        export.apply(&self.config.domain, audience, route, probe).ok()
                    });
                    let sent =
                        sent.map(|attributes| EncodedAttributes::new(&attributes, four_byte_as));
                    outcomes.iter().position(|known| *known == sent).unwrap_or_else(|| {
                        outcomes.push(sent);
                        outcomes.len() - 1
                    })
                });
                classes.push((class, item));
            }
            classes.sort_by_key(|&(class, _)| class);
            let next_hop = same[0].route.and_then(|id| self.reflected_next_hop(id, audience));
            for (class, attributes) in classes.chunk_by(|a, b| a.0 == b.0).zip(outcomes.drain(..)) {
                bytes += attributes.as_ref().map_or(0, EncodedAttributes::size);
                let (from, items) =
                    (chosen.and_then(|(_, from)| from), rows.len()..rows.len() + class.len());
                batch.runs.push(Run { attributes, from, next_hop, family, items });
                rows.extend(class.iter().map(|(_, item)| item.row));
                batch.prefixes.extend(class.iter().map(|(_, item)| Nlri {
                    prefix: self.table[item.row].prefix,
                    path_id: item.path_id,
                }));
            }
            classes.clear();
        }
        Delivery::new(batch, rows, words)
    }

    /// The next hop that a route keeps, if it is reflected.
    pub(super) fn reflected_next_hop(
        &self,
        id: CandidateId,
        audience: Audience,
    ) -> Option<NextHop> {
        self.route(id).filter(|(route, _)| audience.reflects(route))?;
        reflectable(self.next_hop(id)?)
    }

    /// Marks every route of a family to be sent to a neighbor again.
    pub(super) fn resend(&mut self, id: NeighborId, family: Family) {
        if let Some(peer) = self.peers.get_mut(id) {
            let is_due = |row| !peer.held_back || self.originated.contains(row);
            let rows = self
                .table
                .iter()
                .filter(|(row, entry)| entry.prefix.family() == family && is_due(*row));
            rows.for_each(|(row, _)| _ = peer.dirty.insert(row));
        }
    }

    /// Answers a neighbor that wants our routes again. No marks go before End-of-RIB (RFC 7313, 4).
    pub(super) fn refresh(&mut self, id: NeighborId, family: Family) {
        self.resend(id, family);
        if let Some(peer) = self.peers.get_mut(id)
            && peer.adjacency.agreement.enhanced_refresh
            && peer.adjacency.agreement.families[family]
            && peer.end_of_rib.is_none()
            && !peer.held_back
        {
            (peer.refresh_begins[family], peer.refresh_ends[family]) =
                (true, Some(peer.dirty.mark()));
        }
    }

    pub(super) fn group_for(&mut self, adjacency: &Adjacency) -> u64 {
        let twin = self
            .peers
            .iter()
            .find(|(_, p)| self.export_key(&p.adjacency) == self.export_key(adjacency));
        twin.map(|(_, peer)| peer.group).unwrap_or_else(|| {
            self.groups_made += 1;
            self.groups_made
        })
    }

    /// Gives each neighbor its new configuration, and marks the rows whose export it changes.
    pub(super) fn regroup(&mut self) {
        let mut differences: Vec<((u64, u64), Bits)> = Vec::new();
        for id in self.peers.ids() {
            let old = &self.peers[id];
            let Some(neighbor) = self.config.neighbor(&old.config().name).cloned() else {
                continue;
            };
            let (old_group, before) = (old.group, old.adjacency.clone());
            let adjacency = Adjacency { neighbor, ..old.adjacency.clone() };
            if self.export_key(&adjacency) != self.export_key(&before) {
                let groups = (old_group, self.group_for(&adjacency));
                let known = differences.iter().position(|(known, _)| *known == groups);
                let at = known.unwrap_or_else(|| {
                    differences.push((
                        groups,
                        self.difference([&before, &adjacency].map(|a| self.export_key(a))),
                    ));
                    differences.len() - 1
                });
                let peer = &mut self.peers[id];
                for (index, rows) in differences[at].1.words() {
                    let rows =
                        if peer.held_back { rows & self.originated.word(index) } else { rows };
                    if rows != 0 {
                        peer.dirty.add((index, rows));
                    }
                }
                peer.group = groups.1;
            }
            let (peer, silent) = (&mut self.peers[id], adjacency.neighbor.export.is_silent());
            // Changes that are still on their way will no longer be marked for it.
            if !std::mem::replace(&mut peer.silent, silent) && silent {
                peer.advertised
                    .iter()
                    .flat_map(Bits::words)
                    .for_each(|word| _ = peer.dirty.add(word));
            }
            peer.adjacency = adjacency;
        }
    }

    /// The rows for which two exports give different results.
    fn difference(&self, keys: [ExportKey<'_>; 2]) -> Bits {
        let (mut different, mut memo, mut last) = (Bits::default(), Memo::default(), None);
        for (row, entry) in self.table.iter() {
            for id in self.kept(row) {
                if last.replace(id) != Some(id) {
                    memo.clear();
                }
                let differs = memo.get(entry.prefix, |probe| {
                    let [old, new] = keys.map(|key| {
                        key.export
                            .apply(&self.config.domain, key.audience, self.route(id)?.0, probe)
                            .ok()
                    });
                    old != new
                });
                if differs {
                    different.insert(row);
                }
            }
        }
        different
    }
}
