//! How one compiled policy serves many neighbors: the sets that each brings, and the ASes for which a
//! route fares differently.

use super::PrefixSet;
use super::sets::{AsSet, PrefixTest};
use smallvec::SmallVec;
use std::sync::Arc;
use steadyd_proto::Asn;
use steadyd_proto::session::AsnSet;

pub(super) const PREFIX_SET: &str = "neighbor-prefixes";
pub(super) const AS_SET: &str = "neighbor-asns";

/// What `neighbor-prefixes` and `neighbor-asns` stand for at one neighbor.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct NeighborSets {
    pub(super) prefixes: Option<Arc<PrefixSet>>,
    pub(super) asns: Option<Arc<AsSet>>,
}

impl Eq for NeighborSets {}

impl NeighborSets {
    /// Gives it a prefix set that has no name.
    pub fn set_prefixes(&mut self, set: PrefixSet) {
        self.prefixes = Some(Arc::new(set));
    }

    /// Gives it an AS set that has no name.
    pub fn set_asns(&mut self, set: AsnSet) {
        self.asns = Some(Arc::new(AsSet::new(set)));
    }
}

/// Those of a neighbor's sets that one policy uses.
#[derive(Debug)]
pub(super) struct BoundSets {
    pub(super) sets: NeighborSets,
    /// `prefix in` and `prefix within` its prefixes.
    pub(super) tests: Option<[PrefixTest; 2]>,
}

impl BoundSets {
    pub(super) fn new(sets: NeighborSets) -> BoundSets {
        let tests =
            |set: &Arc<PrefixSet>| [PrefixTest::Set(set.clone()), PrefixTest::Within(set.clone())];
        BoundSets { tests: sets.prefixes.as_ref().map(tests), sets }
    }
}

impl PartialEq for BoundSets {
    fn eq(&self, other: &BoundSets) -> bool {
        self.sets == other.sets
    }
}

/// The neighbors for which a run would have taken another step than it did for none.
#[derive(Debug, Clone, Default)]
pub struct Named {
    asns: SmallVec<[Asn; 4]>,
    is_everyone: bool,
}

impl Named {
    /// Their ASes, in no order and with repeats. `None` stands for all.
    pub fn asns(&self) -> Option<&[Asn]> {
        (!self.is_everyone).then_some(&self.asns)
    }

    /// Whether a neighbor in this AS is one of them.
    pub fn contains(&self, asn: Asn) -> bool {
        self.is_everyone || self.asns.contains(&asn)
    }

    pub(super) fn add(&mut self, asn: Asn) {
        self.asns.push(asn);
    }

    pub(super) fn add_everyone(&mut self) {
        self.is_everyone = true;
    }
}
