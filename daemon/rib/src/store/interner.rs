//! Keeps one copy of each value behind a small number, for as long as anything uses it.

use crate::store::index::Index;
use slab::Slab;
use std::{hash::Hash, marker::PhantomData, num::NonZeroU32, ops};

/// The number of a value in an [`Interner`].
pub struct Id<T>(NonZeroU32, PhantomData<fn() -> T>);

impl<T> Id<T> {
    /// For filling places that are not in use. No value has it.
    pub(crate) const NONE: Id<T> = Id(NonZeroU32::MAX, PhantomData);

    pub(crate) fn new(index: u32) -> Id<T> {
        Id(NonZeroU32::MIN.saturating_add(index), PhantomData)
    }

    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

// Deriving these would demand them of `T`.
impl<T> Copy for Id<T> {}
impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}
impl<T> Eq for Id<T> {}
impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}
impl<T> Hash for Id<T> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

struct Slot<T> {
    value: T,
    users: u32,
    hash: u32,
}

pub struct Interner<T> {
    slots: Slab<Slot<T>>,
    index: Index,
    /// Keyed at random, so that a neighbor cannot choose collisions.
    hasher: ahash::RandomState,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Interner { slots: Slab::new(), index: Index::default(), hasher: ahash::RandomState::new() }
    }
}

/// The hash of a value that is about to be interned.
#[derive(Clone, Copy)]
pub struct Expected(u32);

impl<T: Hash + Eq> Interner<T> {
    /// The value's number, with one more user, and whether the value is new.
    pub fn intern(&mut self, value: T) -> (Id<T>, bool) {
        self.intern_expected(self.expect(&value), value)
    }

    /// Begins to fetch the place of a value, given something that hashes as it will.
    #[inline]
    pub fn expect(&self, likeness: &impl Hash) -> Expected {
        let hash = self.hasher.hash_one(likeness) as u32;
        self.index.prefetch(hash);
        Expected(hash)
    }

    #[inline]
    pub fn intern_expected(&mut self, Expected(hash): Expected, value: T) -> (Id<T>, bool) {
        debug_assert_eq!(hash, self.hasher.hash_one(&value) as u32);
        let known = self.index.find(hash).map(Id::new).find(|&id| self[id] == value);
        if let Some(id) = known {
            self.retain(id);
            return (id, false);
        }
        let index = self.slots.insert(Slot { value, users: 1, hash }) as u32;
        self.index.insert(hash, index);
        (Id::new(index), true)
    }

    #[inline]
    pub fn retain(&mut self, id: Id<T>) {
        self.retain_many(id, 1);
    }

    #[inline]
    pub fn retain_many(&mut self, id: Id<T>, users: u32) {
        self.slots[id.index()].users += users;
    }

    /// Takes one user away, and gives the value back if that was the last.
    #[inline]
    pub fn release(&mut self, id: Id<T>) -> Option<T> {
        self.release_many(id, 1)
    }

    #[inline]
    pub fn release_many(&mut self, id: Id<T>, users: u32) -> Option<T> {
        let slot = &mut self.slots[id.index()];
        slot.users -= users;
        if slot.users > 0 {
            return None;
        }
        self.index.remove(slot.hash, id.index() as u32);
        Some(self.slots.remove(id.index()).value)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().map(|(_, slot)| &slot.value)
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }
}

impl<T> ops::Index<Id<T>> for Interner<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id<T>) -> &T {
        &self.slots[id.index()].value
    }
}
