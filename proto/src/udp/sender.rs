//! The routes that the neighbor should hold, and which of them it has yet to hear.
//!
//! Nothing is kept for sending again. When a datagram is lost its routes are queued, and whatever
//! they are by the time of their turn is sent.

use super::digest::{Range, Summary, Tag, digest};
use super::frame::{self, FRAME_HEADER_LEN, PART_HEADER_LEN, SLOTS};
use crate::framing::HEADER_LEN;
use crate::{EncodedAttributes, Encoding, NextHop, Nlri, Packer};
use slab::Slab;
use std::collections::{BTreeMap, VecDeque, btree_map};
use std::sync::Arc;

/// Ranges still to be compared. An honest neighbor never leads us near this.
const MAX_SUSPECTS: usize = 1024;
/// Of a frame with a withdrawal, and of the longest route in one.
const WITHDRAWAL_OVERHEAD: usize = FRAME_HEADER_LEN + 4 + 11;
const LONGEST_ROUTE: usize = 22;

struct Version {
    tag: Tag,
    attributes: EncodedAttributes,
    next_hop: NextHop,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Delivery {
    /// In exactly one of the queues.
    Queued,
    /// In the datagram with this number.
    Sent(u64),
    Done,
}

struct Entry {
    key: Nlri,
    /// `None` for a withdrawal, which is forgotten once it has been delivered.
    version: Option<Arc<Version>>,
    delivery: Delivery,
    /// Part of the first full table, and not yet delivered.
    initial: bool,
}

impl Entry {
    fn tag(&self) -> Tag {
        self.version.as_ref().map_or(0, |version| version.tag)
    }
}

/// Attributes too large for a datagram. They go ahead in parts, and routes then refer to them.
struct Bulk {
    tag: Tag,
    update: Vec<u8>,
    /// The stretches of `update` that are to be sent, and how many bytes have yet to arrive.
    unsent: Vec<std::ops::Range<usize>>,
    bytes_missing: usize,
    waiting: Vec<u32>,
    references_out: usize,
}

/// One thing that a datagram carried.
#[derive(Clone, Copy)]
pub(super) enum Cargo {
    Route(u32),
    Part { slot: u8, offset: u16, len: u16 },
    Reference { slot: u8, entry: u32 },
}

pub(super) struct Sender {
    encoding: Encoding,
    entries: Slab<Entry>,
    index: BTreeMap<Nlri, u32>,
    queue: VecDeque<u32>,
    slots: [Option<Bulk>; SLOTS],
    /// Bulky routes that wait for a slot.
    parked: VecDeque<u32>,
    undelivered: usize,
    initial: usize,
    table_ended: bool,
    last_tag: Tag,
    sum: u64,
    suspects: Vec<Range>,
    scratch: Vec<u8>,
}

impl Sender {
    pub(super) fn new(encoding: Encoding) -> Sender {
        Sender {
            encoding,
            entries: Slab::new(),
            index: BTreeMap::new(),
            queue: VecDeque::new(),
            slots: Default::default(),
            parked: VecDeque::new(),
            undelivered: 0,
            initial: 0,
            table_ended: false,
            last_tag: 0,
            sum: 0,
            suspects: Vec::new(),
            scratch: Vec::new(),
        }
    }

    pub(super) fn announce(
        &mut self,
        attributes: &EncodedAttributes,
        next_hop: NextHop,
        routes: impl Iterator<Item = Nlri>,
    ) {
        let mut version = None;
        for key in routes {
            let version = version.get_or_insert_with(|| {
                self.last_tag = self.last_tag.checked_add(1).unwrap_or(1);
                Arc::new(Version { tag: self.last_tag, attributes: attributes.clone(), next_hop })
            });
            self.set(key, Some(version.clone()));
        }
    }

    pub(super) fn withdraw(&mut self, key: Nlri) {
        self.set(key, None);
    }

    fn set(&mut self, key: Nlri, version: Option<Arc<Version>>) {
        let at = self.entry(key);
        let entry = &mut self.entries[at as usize];
        self.sum = self.sum.wrapping_sub(digest(key, entry.tag()));
        entry.version = version;
        self.sum = self.sum.wrapping_add(digest(key, entry.tag()));
        if !self.table_ended && !std::mem::replace(&mut entry.initial, true) {
            self.initial += 1;
        }
        self.enqueue(at);
    }

    fn entry(&mut self, key: Nlri) -> u32 {
        match self.index.entry(key) {
            btree_map::Entry::Occupied(found) => *found.get(),
            btree_map::Entry::Vacant(place) => *place.insert(self.entries.insert(Entry {
                key,
                version: None,
                delivery: Delivery::Done,
                initial: false,
            }) as u32),
        }
    }

    fn enqueue(&mut self, at: u32) {
        let before = std::mem::replace(&mut self.entries[at as usize].delivery, Delivery::Queued);
        self.undelivered += usize::from(before == Delivery::Done);
        if before != Delivery::Queued {
            self.queue.push_back(at);
        }
    }

    pub(super) fn end_table(&mut self) {
        self.table_ended = true;
    }

    pub(super) fn is_complete(&self) -> bool {
        self.table_ended && self.initial == 0
    }

    #[cfg(feature = "sabotage")]
    pub(super) fn sum(&self) -> u64 {
        self.sum
    }

    pub(super) fn undelivered(&self) -> usize {
        self.undelivered
    }

    pub(super) fn has_work(&self) -> bool {
        let ready = |bulk: &Bulk| {
            !bulk.unsent.is_empty() || bulk.bytes_missing == 0 && !bulk.waiting.is_empty()
        };
        !self.queue.is_empty() || self.slots.iter().flatten().any(ready)
    }

    /// Writes the frames of the datagram with this number, and in at most `room` bytes, and says what is in them.
    pub(super) fn fill(&mut self, number: u64, room: usize, out: &mut Vec<u8>) -> Vec<Cargo> {
        let end = out.len() + room;
        let mut cargo = Vec::new();
        if (0..SLOTS).any(|slot| self.fill_from_slot(slot, number, room, out, &mut cargo)) {
            return cargo;
        }
        let mut keys = Vec::new();
        while let Some(&first) = self.queue.front() {
            let Entry { version, key, .. } = &self.entries[first as usize];
            let version = version.clone();
            let tag = self.entries[first as usize].tag();
            let family = key.prefix.family();
            let overhead = version.as_ref().map_or(WITHDRAWAL_OVERHEAD, |version| {
                FRAME_HEADER_LEN + 4 + Packer::overhead(&version.attributes, version.next_hop)
                    - HEADER_LEN
            });
            if overhead + LONGEST_ROUTE > room {
                self.queue.pop_front();
                if !self.place(first) {
                    self.parked.push_back(first);
                }
                continue;
            }
            let mut used = out.len() + overhead;
            while let Some(at) = self.queue.pop_front_if(|&mut at| {
                let entry = &self.entries[at as usize];
                used += entry.key.wire_len(self.encoding);
                entry.tag() == tag && entry.key.prefix.family() == family && used <= end
            }) {
                self.entries[at as usize].delivery = Delivery::Sent(number);
                keys.push(self.entries[at as usize].key);
                cargo.push(Cargo::Route(at));
            }
            if keys.is_empty() {
                break;
            }
            frame::put_routes(out, tag, self.pack(version.as_deref(), &keys));
            keys.clear();
        }
        cargo
    }

    /// The body of one UPDATE.
    fn pack(&mut self, version: Option<&Version>, keys: &[Nlri]) -> &[u8] {
        self.scratch.clear();
        let mut packer = Packer::new(&mut self.scratch, self.encoding);
        match version {
            Some(version) => {
                packer.announce(&version.attributes, version.next_hop, keys.iter().copied())
            }
            None => packer.withdraw(keys.iter().copied()),
        }
        self.scratch.get(HEADER_LEN..).unwrap_or_default()
    }

    /// Puts a bulky route in its attributes' slot. False if they have none and none is free.
    fn place(&mut self, at: u32) -> bool {
        let Entry { version, key, .. } = &self.entries[at as usize];
        let (Some(version), key) = (version.clone(), *key) else {
            self.queue.push_back(at);
            return true;
        };
        if let Some(bulk) = self.slots.iter_mut().flatten().find(|bulk| bulk.tag == version.tag) {
            bulk.waiting.push(at);
            return true;
        }
        let Some(slot) = self.slots.iter().position(Option::is_none) else { return false };
        let update = self.pack(Some(&version), &[key]).to_vec();
        self.slots[slot] = Some(Bulk {
            tag: version.tag,
            bytes_missing: update.len(),
            unsent: std::iter::once(0..update.len()).collect(),
            update,
            waiting: vec![at],
            references_out: 0,
        });
        true
    }

    fn fill_from_slot(
        &mut self,
        slot: usize,
        number: u64,
        room: usize,
        out: &mut Vec<u8>,
        cargo: &mut Vec<Cargo>,
    ) -> bool {
        let Some(bulk) = &mut self.slots[slot] else { return false };
        if let Some(stretch) = bulk.unsent.pop() {
            let piece = stretch.start..stretch.end.min(stretch.start + room - PART_HEADER_LEN);
            if piece.end < stretch.end {
                bulk.unsent.push(piece.end..stretch.end);
            }
            cargo.push(Cargo::Part {
                slot: slot as u8,
                offset: piece.start as u16,
                len: piece.len() as u16,
            });
            frame::put_part(out, slot, bulk.tag, &bulk.update, piece);
            return true;
        }
        let mut keys = Vec::new();
        let mut used = PART_HEADER_LEN;
        while bulk.bytes_missing == 0
            && used + LONGEST_ROUTE <= room
            && let Some(at) = bulk.waiting.pop()
        {
            let entry = &mut self.entries[at as usize];
            if entry.tag() != bulk.tag {
                self.queue.push_back(at);
                continue;
            }
            entry.delivery = Delivery::Sent(number);
            used += frame::key_len(entry.key);
            keys.push(entry.key);
            cargo.push(Cargo::Reference { slot: slot as u8, entry: at });
        }
        bulk.references_out += keys.len();
        if !keys.is_empty() {
            frame::put_reference(out, slot, bulk.tag, &keys);
        }
        self.free_slot(slot);
        !keys.is_empty()
    }

    /// A slot is reused only when nothing that counts on it is still on its way.
    fn free_slot(&mut self, slot: usize) {
        let idle =
            |bulk: &mut Bulk| bulk.bytes_missing + bulk.references_out + bulk.waiting.len() == 0;
        if self.slots[slot].take_if(idle).is_some() {
            while let Some(&at) = self.parked.front()
                && self.place(at)
            {
                self.parked.pop_front();
            }
        }
    }

    /// The datagram with this number has arrived, or is given up as lost.
    pub(super) fn resolve(&mut self, number: u64, cargo: &[Cargo], arrived: bool) {
        for &item in cargo {
            match item {
                Cargo::Route(at) => self.resolve_route(at, number, arrived),
                Cargo::Part { slot, offset, len } => match &mut self.slots[usize::from(slot)] {
                    Some(bulk) if arrived => bulk.bytes_missing -= usize::from(len),
                    Some(bulk) => {
                        bulk.unsent.push(offset.into()..usize::from(offset) + usize::from(len))
                    }
                    None => {}
                },
                Cargo::Reference { slot, entry } => {
                    let current = self
                        .entries
                        .get_mut(entry as usize)
                        .filter(|e| e.delivery == Delivery::Sent(number));
                    let Some(bulk) = &mut self.slots[usize::from(slot)] else { continue };
                    bulk.references_out -= 1;
                    if let Some(lost) = current.filter(|_| !arrived) {
                        lost.delivery = Delivery::Queued;
                        bulk.waiting.push(entry);
                    }
                    self.resolve_route(entry, number, arrived);
                    self.free_slot(slot.into());
                }
            }
        }
    }

    fn resolve_route(&mut self, at: u32, number: u64, arrived: bool) {
        // A route that has changed since is queued or sent again already.
        let Some(entry) =
            self.entries.get_mut(at as usize).filter(|e| e.delivery == Delivery::Sent(number))
        else {
            return;
        };
        if !arrived {
            return self.enqueue(at);
        }
        entry.delivery = Delivery::Done;
        self.undelivered -= 1;
        self.initial -= usize::from(std::mem::take(&mut entry.initial));
        if entry.version.is_none() {
            self.index.remove(&self.entries.remove(at as usize).key);
        }
    }

    /// Starts a comparison if all has been delivered and the neighbor's sum still differs.
    pub(super) fn check(&mut self, their_sum: u64) -> bool {
        let differs = self.undelivered == 0 && self.suspects.is_empty() && their_sum != self.sum;
        self.suspects.extend(differs.then(Range::default));
        differs
    }

    /// The range to ask the neighbor about. Routes on their way would only look like differences.
    pub(super) fn suspect(&self) -> Option<Range> {
        self.suspects.last().copied().filter(|_| self.undelivered == 0)
    }

    /// Narrows a comparison down. Gives how many routes it queued again, or `None` if we had not
    /// asked. Queueing is always safe, whatever has changed meanwhile.
    pub(super) fn compare(&mut self, range: Range, summary: Summary) -> Option<usize> {
        self.suspects.pop_if(|asked| *asked == range)?;
        let ours = |range: Range| {
            self.index
                .range(range.bounds())
                .map(|(&key, &at)| (key, digest(key, self.entries[at as usize].tag())))
        };
        match summary {
            Summary::Sums(pieces) => {
                for (at, &(first, sum)) in
                    pieces.iter().enumerate().take(MAX_SUSPECTS - self.suspects.len())
                {
                    let end = pieces.get(at + 1).map(|next| next.0).or(range.end);
                    let piece =
                        Range { start: if at == 0 { range.start } else { Some(first) }, end };
                    if piece != range
                        && ours(piece).fold(0u64, |sum, (_, digest)| sum.wrapping_add(digest))
                            != sum
                    {
                        self.suspects.push(piece);
                    }
                }
                Some(0)
            }
            Summary::List(theirs) => {
                let mut theirs: BTreeMap<_, _> = theirs.into_iter().collect();
                let wrong =
                    ours(range).filter(|(key, digest)| theirs.remove(key).unwrap_or(0) != *digest);
                let mut wrong: Vec<Nlri> = wrong.map(|(key, _)| key).collect();
                wrong.extend(theirs.into_keys());
                for &key in &wrong {
                    let at = self.entry(key);
                    self.enqueue(at);
                }
                Some(wrong.len())
            }
        }
    }
}
