//! `max-prefixes`: which of a neighbor's routes count, and how many of the others are held.
//!
//! The limit is on what the neighbor now offers. Our own routes that come back to us are no offer,
//! and nor are stale ones. How many of those we hold depends on the order of past events, so a
//! limit that counted them could close a session again each time that it came up.

use super::peer::Peer;
use super::table::Row;
use super::{Counts, NeighborId, Rib};
use steadyd_policy::RejectKind;
use steadyd_proto::Family;
use tracing::warn;

/// So many routes that have come back are held for `show routes --rejected`, however low the limit.
const LEAST_ALLOWANCE: u64 = 1000;

/// How many routes that have come back to our AS are held, and how many that have come back to the
/// domain are not counted.
pub fn allowance(max_prefixes: u32) -> u64 {
    u64::from(max_prefixes).max(LEAST_ALLOWANCE)
}

impl Peer {
    /// The routes that count toward `max-prefixes`.
    pub(super) fn offered(&self) -> u64 {
        let received: u64 = self.counts.values().map(Counts::received).sum();
        let stale: u64 = self.stale.values().flatten().map(|stale| stale.len()).sum();
        // A reload can admit routes that left the domain, so none of them can be discarded.
        let reentered =
            self.rejected(RejectKind::Reentry).min(allowance(self.config().max_prefixes));
        received.saturating_sub(self.rejected(RejectKind::Loop) + reentered + stale)
    }

    /// How many more routes that have come back to our AS may be held.
    pub(super) fn room_for_looped(&self) -> usize {
        allowance(self.config().max_prefixes).saturating_sub(self.rejected(RejectKind::Loop))
            as usize
    }
}

impl Rib {
    /// Treats announcements as withdrawals. No policy could ever accept them.
    pub(super) fn discard(&mut self, rows: &[Row], sender: (NeighborId, u32)) {
        self.set_all(rows, Some(sender), None);
        for &row in rows {
            if self.table[row].candidates.is_empty() {
                self.table.note_emptied(row);
            }
        }
    }

    pub(super) fn enforce_limit(&mut self, id: NeighborId) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        let count = peer.offered();
        let limit = peer.config().max_prefixes;
        let near = count > peer.config().max_prefixes_warning.into();
        if !std::mem::replace(&mut peer.near_limit, near)
            && near
            && let Some(unlogged) = peer.warnings.admit(self.now)
        {
            warn!(neighbor = %peer.config().name, unlogged, "it has sent {count} prefixes, and `max-prefixes` is {limit}");
        }
        if count > limit.into() {
            let [ipv4, ipv6] = Family::ALL.map(|family| peer.counts[family].received());
            let family = if ipv6 > ipv4 { Family::Ipv6 } else { Family::Ipv4 };
            self.over_limit.push((id, family, limit));
            self.drop_peer(id);
        }
    }
}
