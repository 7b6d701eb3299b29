//! Finding where two tables differ, by sums over ever smaller ranges.

use crate::Nlri;
use std::net::IpAddr;
use std::ops::Bound;

/// So many items, with the longest keys, still fit the smallest datagram.
const FAN_OUT: usize = 10;

/// The sender's name for one version of a route. 0 goes with withdrawals.
pub(super) type Tag = u32;

/// From `start` up to but without `end`. `None` is no bound.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Range {
    pub(super) start: Option<Nlri>,
    pub(super) end: Option<Nlri>,
}

impl Range {
    pub(super) fn contains(self, key: Nlri) -> bool {
        self.start.is_none_or(|start| start <= key) && self.end.is_none_or(|end| key < end)
    }

    pub(super) fn bounds(self) -> (Bound<Nlri>, Bound<Nlri>) {
        (
            self.start.map_or(Bound::Unbounded, Bound::Included),
            self.end.map_or(Bound::Unbounded, Bound::Excluded),
        )
    }
}

/// What the receiver holds in a range.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Summary {
    /// Pieces, each with its first key and its sum. The first reaches back to the range's start.
    Sums(Vec<(Nlri, u64)>),
    /// Every route, with its digest.
    List(Vec<(Nlri, u64)>),
}

impl Summary {
    /// Also gives how many routes there were.
    pub(super) fn of(routes: impl Iterator<Item = (Nlri, Tag)> + Clone) -> (Summary, usize) {
        let count = routes.clone().count();
        let piece = count.div_ceil(FAN_OUT).max(1);
        let mut items: Vec<(Nlri, u64)> = Vec::new();
        for (at, (key, tag)) in routes.enumerate() {
            match items.last_mut().filter(|_| at % piece != 0) {
                Some((_, sum)) => *sum = sum.wrapping_add(digest(key, tag)),
                None => items.push((key, digest(key, tag))),
            }
        }
        (if piece == 1 { Summary::List(items) } else { Summary::Sums(items) }, count)
    }
}

/// One route's share of a sum; nothing for a withdrawal. Datagrams are authenticated, so this
/// guards against accidents only, and need not be cryptographic.
#[inline]
pub(super) fn digest(key: Nlri, tag: Tag) -> u64 {
    let (afi, bits) = match key.prefix.address() {
        IpAddr::V4(address) => (1, u128::from(address.to_bits())),
        IpAddr::V6(address) => (2, address.to_bits()),
    };
    let words = [
        afi << 8 | u64::from(key.prefix.length()),
        (bits >> 64) as u64,
        bits as u64,
        u64::from(key.path_id) << 32 | u64::from(tag),
    ];
    let mix = |state: u64, word: u64| {
        let product = (state ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        product ^ product >> 32
    };
    if tag == 0 { 0 } else { mix(words.into_iter().fold(0, mix), 0) }
}
