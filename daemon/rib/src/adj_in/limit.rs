//! `max-prefixes`: which of a neighbor's routes count, and how many of the others are held.
//!
//! The limit is on what the neighbor now offers. Our own routes that come back to us are no offer,
//! and nor are stale ones. How many of those we hold depends on the order of past events, so a
//! limit that counted them could close a session again each time that it came up.

use super::{AdjRibIn, OverLimit};
use crate::loc_rib::LocRib;
use std::time::Instant;
use steadyd_config::{LimitAction, Neighbor};
use steadyd_policy::RejectKind;
use steadyd_proto::{Family, PerFamily};
use tracing::warn;

/// RFC 4486, 4: the data is the family and the limit.
pub fn limit_notification(family: Family, limit: u32) -> steadyd_proto::Notification {
    let data = [&[0, family as u8 + 1, 1][..], &limit.to_be_bytes()].concat();
    steadyd_proto::Notification::TOO_MANY_PREFIXES.with_data(data)
}

/// So many routes that have come back are held for `show routes --rejected`, however low the limit.
const LEAST_ALLOWANCE: u64 = 1000;

/// How many routes that have come back to our AS are held, and how many that have come back to the
/// domain are not counted.
pub fn allowance(max_prefixes: u32) -> u64 {
    u64::from(max_prefixes).max(LEAST_ALLOWANCE)
}

/// The most routes that a neighbor may offer before its session is closed. Routes that are held back
/// take memory too, so they have a bound, far above the limit.
pub fn closing_limit(neighbor: &Neighbor) -> u32 {
    match neighbor.max_prefixes_action {
        LimitAction::Hold => {
            neighbor.max_prefixes.max(Neighbor::DEFAULT_MAX_PREFIXES).saturating_mul(2)
        }
        _ => neighbor.max_prefixes,
    }
}

/// The limit that closes a neighbor's session if it offers so many routes, and the family to blame.
pub fn passed_limit(
    neighbor: &Neighbor,
    total: u64,
    offered: PerFamily<u64>,
) -> Option<(Family, u32)> {
    let limit = closing_limit(neighbor);
    if total > limit.into() {
        let is_ipv6 = offered[Family::Ipv6] > offered[Family::Ipv4];
        return Some((if is_ipv6 { Family::Ipv6 } else { Family::Ipv4 }, limit));
    }
    let limits = Family::ALL
        .into_iter()
        .filter_map(|family| Some((family, neighbor.max_prefixes_of[family]?)));
    limits
        .filter(|_| neighbor.max_prefixes_action == LimitAction::Close)
        .find(|&(family, limit)| offered[family] > limit.into())
}

impl AdjRibIn {
    /// The routes that it offers. During a recount, the fewest that it can end with.
    pub(crate) fn offered(&self, loc_rib: &LocRib) -> u64 {
        self.offered_in(&Family::ALL, loc_rib)
    }

    pub(crate) fn offered_by_family(&self, loc_rib: &LocRib) -> PerFamily<u64> {
        PerFamily::from_fn(|family| self.offered_in(&[family], loc_rib))
    }

    #[inline]
    fn offered_in(&self, families: &[Family], loc_rib: &LocRib) -> u64 {
        let tallies = || families.iter().map(|&family| &loc_rib.source(self.source).tally[family]);
        let rejected =
            |kind: RejectKind| tallies().map(|tally| tally.rejected[kind as usize]).sum::<u64>();
        let received: u64 = tallies().map(|tally| tally.received()).sum();
        let stale: u64 = families.iter().map(|&family| self.stale[family].len()).sum();
        // A reload can admit routes that left the domain, so none of them can be discarded.
        let allowance = allowance(self.neighbor().max_prefixes);
        let reentered = if self.is_recounting {
            allowance
        } else {
            rejected(RejectKind::Reentry).min(allowance)
        };
        received.saturating_sub(rejected(RejectKind::Loop) + reentered + stale)
    }

    /// The routes that count toward its limits.
    pub(crate) fn counted_in(&self, families: &[Family], loc_rib: &LocRib) -> u64 {
        match self.neighbor().max_prefixes_action {
            LimitAction::Hold => {
                families.iter().map(|&family| self.admitted(family, loc_rib)).sum()
            }
            _ => self.offered_in(families, loc_rib),
        }
    }

    /// How many more routes that have come back to our AS may be held.
    pub(super) fn room_for_looped(&self, loc_rib: &LocRib) -> usize {
        let held = loc_rib.source(self.source).rejected(RejectKind::Loop);
        allowance(self.neighbor().max_prefixes).saturating_sub(held) as usize
    }

    /// The limit that it is close to, if any: the key, its value, and the count.
    fn near_limit(&self, loc_rib: &LocRib) -> Option<(&'static str, u32, u64)> {
        let neighbor = self.neighbor();
        let total = self.counted_in(&Family::ALL, loc_rib);
        let is_holding = loc_rib.source(self.source).rejected(RejectKind::Limit) > 0;
        for (family, key) in Family::ALL.into_iter().zip(["max-prefixes-ipv4", "max-prefixes-ipv6"])
        {
            if let Some(limit) = neighbor.max_prefixes_of[family]
                && let count = self.counted_in(&[family], loc_rib)
                && (count > (limit - limit / 10).into() || is_holding && count >= limit.into())
            {
                return Some((key, limit, count));
            }
        }
        (total > neighbor.max_prefixes_warning.into() || is_holding).then_some((
            "max-prefixes",
            neighbor.max_prefixes,
            total,
        ))
    }

    #[inline]
    pub(crate) fn check_limit(&mut self, loc_rib: &LocRib, now: Instant) -> Result<(), OverLimit> {
        let neighbor = self.neighbor();
        let received = loc_rib.source(self.source).received();
        if received <= neighbor.max_prefixes_warning.min(neighbor.max_prefixes).into()
            && neighbor.max_prefixes_of == PerFamily::default()
        {
            self.near_limit = false;
            return Ok(());
        }
        self.check_limit_closely(loc_rib, now)
    }

    fn check_limit_closely(&mut self, loc_rib: &LocRib, now: Instant) -> Result<(), OverLimit> {
        let near = self.near_limit(loc_rib);
        let was_near = std::mem::replace(&mut self.near_limit, near.is_some());
        if let Some((key, limit, count)) = near.filter(|_| !was_near)
            && let Some(unlogged) = self.warnings.admit(now)
        {
            let neighbor = &self.neighbor().name;
            if self.neighbor().max_prefixes_action == LimitAction::Hold {
                warn!(%neighbor, unlogged, "{count} of its prefixes are accepted, and `{key}` is {limit}: any beyond that will be held back, and `steadyd show neighbors` counts them");
            } else {
                warn!(%neighbor, unlogged, "it has sent {count} prefixes, and `{key}` is {limit}");
            }
        }
        let passed =
            passed_limit(self.neighbor(), self.offered(loc_rib), self.offered_by_family(loc_rib));
        passed.map_or(Ok(()), |(family, limit)| Err(OverLimit(family, limit)))
    }
}
