//! The routes that the neighbor has sent us, and which of its datagrams we have seen.

use super::digest::{Range, Summary, Tag, digest};
use super::frame::{Frame, MAX_ACK_BYTES, Report, SLOTS};
use crate::{Encoding, Nlri, Update};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

/// A datagram this far behind the newest is refused, whatever the sender's floor.
const MAX_REORDERING: u64 = 4096;

#[derive(Clone, Copy, Default)]
struct Held {
    tag: Tag,
    /// The datagram that last spoke of it.
    number: u64,
}

#[derive(Default)]
struct Slot {
    tag: Tag,
    number: u64,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Receiver {
    routes: BTreeMap<Nlri, Held>,
    /// Withdrawals, remembered for as long as an older datagram could still be applied.
    tombstones: BTreeSet<(u64, Nlri)>,
    sum: u64,
    slots: [Slot; SLOTS],
    floor: u64,
    seen: BTreeSet<u64>,
    largest: Option<(u64, Instant)>,
    #[cfg(feature = "sabotage")]
    pub(super) ignore_freshness: bool,
}

impl Receiver {
    pub(super) fn len(&self) -> usize {
        self.routes.len() - self.tombstones.len()
    }

    pub(super) fn largest(&self) -> u64 {
        self.largest.map_or(0, |(number, _)| number)
    }

    fn checks_freshness(&self) -> bool {
        #[cfg(feature = "sabotage")]
        return !self.ignore_freshness;
        #[cfg(not(feature = "sabotage"))]
        true
    }

    /// Notes a datagram. False if it has been seen before, or its sender has given up on it.
    pub(super) fn admit(&mut self, report: &Report, now: Instant) -> bool {
        if report.number < self.floor || !self.seen.insert(report.number) {
            return false;
        }
        if report.number > self.largest() {
            self.largest = Some((report.number, now));
        }
        self.floor = self.floor.max(report.floor).max(report.number.saturating_sub(MAX_REORDERING));
        while self.seen.first().is_some_and(|&number| number < self.floor) {
            self.seen.pop_first();
        }
        while let Some(&(number, key)) = self.tombstones.first()
            && number < self.floor
        {
            self.tombstones.pop_first();
            self.routes.remove(&key);
        }
        true
    }

    /// Fills in the part of our next report that is about the neighbor's datagrams.
    pub(super) fn report(&self, now: Instant) -> Report {
        let (largest, at) = self.largest.unwrap_or((0, now));
        let mut earlier = Vec::new();
        let distances =
            self.seen.range(..largest).rev().map(|number| (largest - 1 - number) as usize);
        for distance in distances.take_while(|distance| distance / 8 < MAX_ACK_BYTES) {
            earlier.resize(distance / 8 + 1, 0);
            earlier[distance / 8] |= 1 << (distance % 8);
        }
        let delay_micros = (now - at).as_micros().try_into().unwrap_or(u32::MAX);
        Report { largest, delay_micros, earlier, digest: self.sum, ..Report::default() }
    }

    /// Applies a frame of the datagram with this number, and gives what is news in it.
    pub(super) fn apply(
        &mut self,
        number: u64,
        frame: Frame<'_>,
        encoding: Encoding,
    ) -> Option<Update> {
        let (tag, mut update) = match frame {
            Frame::Routes(tag, update) => (tag, update),
            Frame::Part { slot, tag, total, offset, bytes } => {
                let slot = &mut self.slots[slot];
                if (slot.tag, slot.bytes.len()) != (tag, total) {
                    *slot = (number > slot.number).then(|| Slot {
                        tag,
                        number,
                        bytes: vec![0; total],
                    })?;
                }
                slot.number = slot.number.max(number);
                slot.bytes[offset..offset + bytes.len()].copy_from_slice(bytes);
                return None;
            }
            Frame::Reference { slot, tag, routes } => {
                let slot = Some(&self.slots[slot]).filter(|slot| slot.tag == tag)?;
                let mut update = Update::decode(&slot.bytes, encoding).unwrap_or_default();
                update.announced.truncate(1);
                update.withdrawn.clear();
                let family = update
                    .announced
                    .first()
                    .and_then(|a| a.prefixes.first())
                    .map(|key| key.prefix.family());
                match update.announced.first_mut() {
                    Some(model) if routes.iter().all(|key| Some(key.prefix.family()) == family) => {
                        model.prefixes = routes
                    }
                    _ => (update.announced, update.withdrawn) = (Default::default(), routes),
                }
                (tag, update)
            }
            Frame::Query(_) | Frame::Summary(..) => return None,
        };
        // Routes that are withdrawn for a fault keep their tag, so that the digests still agree.
        update.withdrawn.retain(|&key| self.store(key, tag, number));
        for announcement in &mut update.announced {
            announcement.prefixes.retain(|&key| self.store(key, tag.max(1), number));
        }
        update.end_of_rib = None;
        (update.prefix_count() > 0).then_some(update)
    }

    /// The freshness rule: a route is whatever the highest-numbered datagram said of it.
    /// Says whether that is a change.
    fn store(&mut self, key: Nlri, tag: Tag, number: u64) -> bool {
        let checked = self.checks_freshness();
        let held = self.routes.entry(key).or_default();
        if checked && held.number > number {
            return false;
        }
        let old = std::mem::replace(held, Held { tag, number });
        if old.tag == 0 && old.number != 0 {
            self.tombstones.remove(&(old.number, key));
        }
        if tag == 0 {
            self.tombstones.insert((number, key));
        }
        self.sum = self.sum.wrapping_sub(digest(key, old.tag)).wrapping_add(digest(key, tag));
        old.tag != tag
    }

    pub(super) fn summarise(&self, range: Range) -> (Summary, usize) {
        let live = self.routes.range(range.bounds()).filter(|(_, held)| held.tag != 0);
        Summary::of(live.map(|(&key, held)| (key, held.tag)))
    }
}
