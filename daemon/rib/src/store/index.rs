//! Finds numbers by a hash. The caller keeps the values, and compares them.
//!
//! Unlike a general hash table it can fetch a slot ahead of its use, and it grows a little with each
//! insertion: moving a million entries at once would hold up every neighbor's routes.

use crate::store::cache::prefetch;

const FIRST_LEN: usize = 16;
/// Slots moved for each insertion while it grows.
const STEP: usize = 16;
const EMPTY: u64 = 0;

#[inline]
fn slot(hash: u32, number: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(number + 1)
}

#[inline]
fn hash_of(slot: u64) -> u32 {
    (slot >> 32) as u32
}

/// A table with linear probing. An entry's home is the slot where the search for it starts. A larger hash
/// never has an earlier home, and a search never wraps round to the first slot.
#[derive(Default)]
struct Slots {
    slots: Vec<u64>,
    homes: usize,
}

impl Slots {
    /// The last few are left for runs that begin before them.
    fn new(len: usize) -> Slots {
        Slots { slots: vec![EMPTY; len], homes: len - (len / 4).min(256) }
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.homes as u64) >> 32) as usize
    }

    /// The taken slots from this place to the next empty one.
    #[inline]
    fn run(&self, from: usize) -> impl Iterator<Item = u64> {
        self.slots[from..].iter().copied().take_while(|&slot| slot != EMPTY)
    }

    #[inline]
    fn insert(&mut self, slot: u64) {
        let home = self.home(hash_of(slot));
        match self.slots[home..].iter_mut().find(|place| **place == EMPTY) {
            Some(place) => *place = slot,
            None => self.slots.push(slot),
        }
    }

    /// Later slots of the run move up, so that none is cut off from its home.
    fn remove(&mut self, slot: u64) -> bool {
        let home = self.home(hash_of(slot));
        let Some(offset) = self.run(home).position(|known| known == slot) else { return false };
        let mut hole = home + offset;
        let mut at = home + offset + 1;
        while let Some(&later) = self.slots.get(at).filter(|&&later| later != EMPTY) {
            if self.home(hash_of(later)) <= hole {
                (self.slots[hole], hole) = (later, at);
            }
            at += 1;
        }
        self.slots[hole] = EMPTY;
        true
    }
}

/// Hashes must be keyed at random, so that a neighbor cannot choose collisions.
#[derive(Default)]
pub(crate) struct Index {
    current: Slots,
    /// While it grows, this holds the hashes whose home in `current` lies before `moved`.
    larger: Slots,
    moved: usize,
    len: usize,
}

impl Index {
    #[inline]
    fn part(&self, hash: u32) -> &Slots {
        if self.current.home(hash) < self.moved { &self.larger } else { &self.current }
    }

    #[inline]
    fn part_mut(&mut self, hash: u32) -> &mut Slots {
        if self.current.home(hash) < self.moved { &mut self.larger } else { &mut self.current }
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u32) {
        let part = self.part(hash);
        if let Some(near) = part.slots[part.home(hash)..].first_chunk::<4>() {
            prefetch(near);
        }
    }

    /// The numbers that have this hash.
    #[inline]
    pub(crate) fn find(&self, hash: u32) -> impl Iterator<Item = u32> {
        let part = self.part(hash);
        let same = part.run(part.home(hash)).filter(move |&slot| hash_of(slot) == hash);
        same.map(|slot| slot as u32 - 1)
    }

    #[inline]
    pub(crate) fn insert(&mut self, hash: u32, number: u32) {
        self.len += 1;
        if self.moved > 0 || self.len > self.current.homes / 4 * 3 {
            self.grow();
        }
        self.part_mut(hash).insert(slot(hash, number));
    }

    /// Says whether it was there.
    pub(crate) fn remove(&mut self, hash: u32, number: u32) -> bool {
        let found = self.part_mut(hash).remove(slot(hash, number));
        self.len -= usize::from(found);
        found
    }

    fn grow(&mut self) {
        if self.moved == 0 {
            self.larger = Slots::new((2 * self.current.homes).next_power_of_two().max(FIRST_LEN));
        }
        let enough = self.moved + STEP;
        while let Some(&slot) = self.current.slots.get(self.moved) {
            if slot != EMPTY {
                self.larger.insert(slot);
            } else if self.moved >= enough {
                return;
            }
            self.moved += 1;
        }
        (self.current, self.moved) = (std::mem::take(&mut self.larger), 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn it_finds_what_a_set_holds_while_it_grows_and_when_hashes_crowd() {
        // Spread evenly, few and repeated, and all at either end.
        let hashes: [fn(u32) -> u32; 4] = [|h| h, |h| h & 0xf000_0000, |h| h >> 24, |h| !(h >> 24)];
        for (seed, hash) in (0..20).zip(hashes.iter().cycle()) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut index = Index::default();
            let mut held = BTreeSet::new();
            let mut made = Vec::new();
            for number in 0..1500 {
                let new = (hash(rng.u32(..)), number);
                index.insert(new.0, new.1);
                held.insert(new);
                made.push(new);
                if rng.bool() {
                    let gone = made[rng.usize(..made.len())];
                    index.remove(gone.0, gone.1);
                    held.remove(&gone);
                }
                for (hash, _) in [new, made[rng.usize(..made.len())]] {
                    let expected = held.range((hash, 0)..=(hash, u32::MAX)).map(|held| held.1);
                    let mut found: Vec<u32> = index.find(hash).collect();
                    found.sort_unstable();
                    assert_eq!(found, expected.collect::<Vec<_>>(), "seed {seed}");
                }
                assert_eq!(index.len, held.len());
            }
        }
    }

    #[test]
    fn no_insertion_moves_much_of_a_large_index() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut index = Index::default();
        let mut most = 0;
        for number in 0..200_000 {
            let before = index.moved;
            let len = index.current.slots.len();
            index.insert(rng.u32(..), number);
            let after = if index.current.slots.len() > len { len } else { index.moved };
            most = most.max(after - before);
        }
        assert!((STEP..1000).contains(&most), "{most} slots");
    }
}
