//! What a compiled policy looks things up in.

use super::fingerprint::Fingerprint;
use super::{PrefixRange, PrefixSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use steadyd_proto::Prefix;
use steadyd_proto::session::AsnSet;

#[derive(Debug)]
pub(super) struct AsSet {
    pub(super) asns: AsnSet,
    fingerprint: Fingerprint,
}

impl AsSet {
    pub(super) fn new(asns: AsnSet) -> AsSet {
        AsSet { fingerprint: Fingerprint::of(&asns.ranges()), asns }
    }
}

impl PartialEq for AsSet {
    fn eq(&self, other: &AsSet) -> bool {
        self.fingerprint == other.fingerprint
    }
}

impl Hash for AsSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.fingerprint.hash(state);
    }
}

#[derive(Debug, Clone, Hash)]
pub(super) enum PrefixTest {
    Range(PrefixRange),
    Set(Arc<PrefixSet>),
    Within(Arc<PrefixSet>),
}

impl PrefixTest {
    #[inline]
    pub(super) fn holds(&self, prefix: Prefix) -> bool {
        match self {
            PrefixTest::Range(range) => range.contains(prefix),
            PrefixTest::Set(set) => set.contains(prefix),
            PrefixTest::Within(set) => set.covers(prefix),
        }
    }
}
