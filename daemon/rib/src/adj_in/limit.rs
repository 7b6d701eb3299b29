//! `max-prefixes`: which of a neighbor's routes count, and how many of the others are held.
//!
//! The limit is on what the neighbor now offers. Our own routes that come back to us are no offer,
//! and nor are stale ones. How many of those we hold depends on the order of past events, so a
//! limit that counted them could close a session again each time that it came up.

use super::{AdjRibIn, OverLimit};
use crate::loc_rib::LocRib;
use std::time::Instant;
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

impl AdjRibIn {
    /// The routes that count toward `max-prefixes`. During a recount, the fewest that it can end with.
    pub(crate) fn offered(&self, loc_rib: &LocRib) -> u64 {
        let source = loc_rib.source(self.source);
        let received: u64 = source.tally.values().map(|tally| tally.received()).sum();
        let stale: u64 = self.stale.values().map(|stale| stale.len()).sum();
        // A reload can admit routes that left the domain, so none of them can be discarded.
        let allowance = allowance(self.neighbor().max_prefixes);
        let reentered = if self.is_recounting {
            allowance
        } else {
            source.rejected(RejectKind::Reentry).min(allowance)
        };
        received.saturating_sub(source.rejected(RejectKind::Loop) + reentered + stale)
    }

    /// How many more routes that have come back to our AS may be held.
    pub(super) fn room_for_looped(&self, loc_rib: &LocRib) -> usize {
        let held = loc_rib.source(self.source).rejected(RejectKind::Loop);
        allowance(self.neighbor().max_prefixes).saturating_sub(held) as usize
    }

    pub(crate) fn check_limit(&mut self, loc_rib: &LocRib, now: Instant) -> Result<(), OverLimit> {
        let count = self.offered(loc_rib);
        let limit = self.neighbor().max_prefixes;
        let is_near = count > self.neighbor().max_prefixes_warning.into();
        let was_near = std::mem::replace(&mut self.near_limit, is_near);
        if is_near
            && !was_near
            && let Some(unlogged) = self.warnings.admit(now)
        {
            warn!(neighbor = %self.neighbor().name, unlogged, "it has sent {count} prefixes, and `max-prefixes` is {limit}");
        }
        if count <= limit.into() {
            return Ok(());
        }
        let [ipv4, ipv6] =
            Family::ALL.map(|family| loc_rib.source(self.source).tally[family].received());
        Err(OverLimit(if ipv6 > ipv4 { Family::Ipv6 } else { Family::Ipv4 }, limit))
    }
}
