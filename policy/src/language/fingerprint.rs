//! Tells whether two large values are equal, without going through them.
//!
//! A reload compares every neighbor's policies with the running ones while routes wait, and their sets
//! can have millions of entries.

use ahash::RandomState;
use std::hash::Hash;
use std::sync::LazyLock;

/// Drawn for each process, so that nobody can prepare two values with the same fingerprint.
static KEYS: LazyLock<[RandomState; 2]> =
    LazyLock::new(|| [RandomState::new(), RandomState::new()]);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint([u64; 2]);

impl Fingerprint {
    pub(super) fn of(value: &impl Hash) -> Fingerprint {
        Fingerprint(KEYS.each_ref().map(|key| key.hash_one(value)))
    }

    /// Adds a member to the fingerprint of a set. The order of members makes no difference.
    pub(super) fn add(&mut self, member: &impl Hash) {
        for (sum, part) in self.0.iter_mut().zip(Fingerprint::of(member).0) {
            *sum = sum.wrapping_add(part);
        }
    }
}
