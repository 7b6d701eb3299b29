//! What the Loc-RIB keeps about each session whose routes it holds.

use super::candidate::Status;
use crate::host::LinkId;
use crate::session::{Adjacency, NeighborId};
use crate::store::bits::Bits;
use std::sync::Arc;
use steadyd_policy::RejectKind;
use steadyd_proto::PerFamily;

/// A session's routes of one family, by what import made of them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub(crate) accepted: u64,
    pub(crate) unreachable: u64,
    pub(crate) rejected: [u64; RejectKind::NAMES.len()],
}

impl Tally {
    pub(crate) fn received(&self) -> u64 {
        self.accepted + self.unreachable + self.rejected.iter().sum::<u64>()
    }

    #[inline]
    pub(super) fn of(&mut self, status: &Status) -> &mut u64 {
        match status {
            Status::Usable(..) => &mut self.accepted,
            Status::Unreachable(..) => &mut self.unreachable,
            Status::Rejected(reject) => &mut self.rejected[reject.kind() as usize],
        }
    }
}

pub(crate) struct Source {
    pub(crate) name: Arc<str>,
    /// `None` once the session has ended, and its routes are being removed.
    pub(crate) neighbor: Option<NeighborId>,
    pub(crate) tie_breaks: steadyd_policy::Source,
    /// Whether we are its route server.
    pub(crate) is_served: bool,
    /// The link that its session runs over, if that is direct.
    pub(crate) link: Option<LinkId>,
    /// Whether it can have several candidates in one row.
    pub(crate) add_path: PerFamily<bool>,
    /// The rows in which it has a candidate.
    pub(crate) rows: Bits,
    pub(crate) tally: PerFamily<Tally>,
}

impl Source {
    pub(super) fn new(
        id: NeighborId,
        Adjacency { neighbor, agreement, link, .. }: &Adjacency,
    ) -> Source {
        Source {
            name: neighbor.name.clone(),
            neighbor: Some(id),
            tie_breaks: steadyd_policy::Source {
                id: agreement.id,
                address: Some(neighbor.peering.address),
                interface: neighbor.peering.interface.clone(),
            },
            is_served: neighbor.terms.is_served(),
            link: *link,
            add_path: agreement.incoming.add_path,
            rows: Bits::default(),
            tally: PerFamily::default(),
        }
    }

    pub(crate) fn received(&self) -> u64 {
        self.tally.values().map(Tally::received).sum()
    }

    pub(crate) fn rejected(&self, kind: RejectKind) -> u64 {
        self.tally.values().map(|tally| tally.rejected[kind as usize]).sum()
    }
}
