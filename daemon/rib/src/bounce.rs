//! Notices the prefixes of `originate` that the kernel has no route for, while a shorter one leads away.
//! A packet for an unused address there goes out, comes back, and so on until its TTL has run out.

use crate::host::Host;
use crate::loc_rib::LocRib;
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use steadyd_policy::Contending;
use steadyd_proto::Prefix;
use tracing::warn;

/// From a change to the next look, so that a whole table's arrival costs a few.
const DELAY: Duration = Duration::from_secs(1);
/// So many prefixes without a route are looked at.
const MAX_EXAMINED: usize = 256;
/// A prefix counts as filled by parts that are up to so many bits longer.
const MAX_SPLITS: u8 = 4;

#[derive(Default)]
pub(crate) struct Bounces {
    pub(crate) prefixes: BTreeSet<Prefix>,
    pub(crate) next_look: Option<Instant>,
}

impl Bounces {
    /// Routes, the host or the configuration may have changed.
    #[inline]
    pub(crate) fn note_change(&mut self, loc_rib: &LocRib, now: Instant) {
        let config = &loc_rib.config;
        let origination = &config.origination;
        if config.kernel.install && !origination.discards_unused && !origination.prefixes.is_empty()
        {
            self.next_look.get_or_insert(now + DELAY);
        } else if self.next_look.is_some() || !self.prefixes.is_empty() {
            *self = Bounces::default();
        }
    }

    pub(crate) fn handle_timeout(&mut self, loc_rib: &LocRib, host: &Host, now: Instant) {
        if self.next_look.take_if(|due| *due <= now).is_none() {
            return;
        }
        let lacking = loc_rib.config.origination.prefixes.iter().copied().filter(|&prefix| {
            let is_chosen = loc_rib.table.find(prefix).and_then(|row| loc_rib.best(row));
            is_chosen.is_some_and(|best| best.is_own()) && !is_filled(prefix, 0, loc_rib, host)
        });
        let mut found = BTreeSet::new();
        for prefix in lacking.take(MAX_EXAMINED) {
            let Some(shorter) = way_out(prefix, loc_rib, host) else { continue };
            if is_filled(prefix, MAX_SPLITS, loc_rib, host) {
                continue;
            }
            if !self.prefixes.contains(&prefix) {
                warn!(
                    "packets for the unused parts of {prefix} follow {shorter}, and can loop: set \
                     `discard-originated = true` under `[router]`"
                );
            }
            found.insert(prefix);
        }
        self.prefixes = found;
    }
}

/// Whether our route for exactly this prefix forwards or discards, if we install one.
fn our_route_forwards(prefix: Prefix, loc_rib: &LocRib) -> Option<bool> {
    let best = loc_rib.best(loc_rib.table.find(prefix)?)?;
    let discards = best.standing().is_discarded();
    (!best.is_own() || discards).then_some(!discards)
}

fn is_filled(prefix: Prefix, splits: u8, loc_rib: &LocRib, host: &Host) -> bool {
    let halves = IpNet::from(prefix).subnets(prefix.length() + 1).ok().filter(|_| splits > 0);
    let is_half_filled = |half: IpNet| {
        Prefix::new(half.addr(), half.prefix_len())
            .is_some_and(|half| is_filled(half, splits - 1, loc_rib, host))
    };
    host.longest_match(prefix).is_some_and(|(found, _)| found == prefix)
        || host
            .addresses
            .iter()
            .any(|ours| ours.subnet == prefix || Prefix::host(ours.local) == prefix)
        || our_route_forwards(prefix, loc_rib).is_some()
        || halves.is_some_and(|mut halves| halves.all(is_half_filled))
}

/// The shorter prefix that its packets follow, if that leads to another router.
fn way_out(prefix: Prefix, loc_rib: &LocRib, host: &Host) -> Option<Prefix> {
    let foreign = host.longest_match(prefix);
    for shorter in (0..prefix.length()).rev().filter_map(|length| prefix.truncate(length)) {
        let forwards = match foreign.filter(|(found, _)| *found == shorter) {
            Some((_, route)) => Some(route.via.iter().any(|via| via.gateway.is_some())),
            None => our_route_forwards(shorter, loc_rib),
        };
        if let Some(forwards) = forwards {
            return forwards.then_some(shorter);
        }
    }
    None
}
