//! The search for packets that loop or vanish, though some router announces their prefix.

use crate::forwarding::{Fate, Forwarding};
use crate::way::{Query, Way};
use crate::{Outage, Plan, work};
use std::cell::LazyCell;
use steadyd_proto::Prefix;

/// What following one prefix's packets has shown.
enum Finding {
    Fault(String),
    /// It depends on a kernel that the plan cannot see.
    Doubt(String),
}

fn is_lost(way: &Way) -> bool {
    matches!(way.fate, Fate::Loop | Fate::BlackHole)
}

impl Plan {
    /// Gives the faults, among them the prefixes that never settle, and then the notes.
    pub fn strays(&self, outage: &Outage) -> [Vec<String>; 2] {
        // Otherwise the promise covers each prefix by itself, and only longest match is in doubt.
        let follows_choice = self.increasing
            && self.off_link.is_empty()
            && !self.sends_defaults_inside()
            && (0..self.routers.len()).all(|router| self.uses_its_routes(router));
        let meets_kernel_route = |prefix: Prefix| {
            let in_kernels = &self.underlay.kernel_prefixes;
            let mut covering = (0..=prefix.length()).filter_map(|length| prefix.truncate(length));
            !in_kernels.is_empty() && covering.any(|outer| in_kernels.contains(&outer))
        };
        let doubtful = work::map("solving", &self.kinds, |kind| {
            let is_whole = LazyCell::new(|| {
                let solution = self.solve(kind[0], outage);
                let is_everywhere = solution.kept.iter().all(|kept| !kept.is_empty());
                is_everywhere
                    && (0..self.routers.len()).all(|router| solution.own(router).is_none())
            });
            // One question is the cheaper for a prefix alone, and the other for many.
            let is_safe = |&prefix: &Prefix| {
                let is_uncovered = || self.covering(prefix).nth(1).is_none();
                match kind.len() {
                    1 => is_uncovered() || *is_whole,
                    _ => *is_whole || is_uncovered(),
                }
            };
            let needs_a_look = |prefix: &Prefix| {
                !follows_choice || meets_kernel_route(*prefix) || !is_safe(prefix)
            };
            Vec::from_iter(kind.iter().copied().filter(needs_a_look))
        });
        let mut doubtful = doubtful.concat();
        doubtful.sort();
        let findings =
            work::map("following packets", &doubtful, |&prefix| self.follow(prefix, outage));
        let [mut faults, mut notes] = [Vec::new(), Vec::new()];
        for finding in findings.into_iter().flatten() {
            match finding {
                Finding::Fault(fault) => faults.push(fault),
                Finding::Doubt(note) => notes.push(note),
            }
        }
        if notes.len() > 1 {
            let more = notes.drain(1..).count();
            notes[0] += &format!("; the same goes for {more} more prefixes");
        }
        [faults, notes]
    }

    fn follow(&self, prefix: Prefix, outage: &Outage) -> Option<Finding> {
        let mut forwarding = self.forwarding(prefix, outage);
        let own = forwarding.solutions.first().filter(|own| own.prefix == prefix)?;
        if let Err(why) = own.check_settled() {
            return Some(Finding::Fault(format!("{why}, so no route is shown for it")));
        }
        // A prefix that every router refuses is simply not there.
        if own.kept.iter().all(|kept| kept.is_empty()) || forwarding.check_settled().is_err() {
            return None;
        }
        let origins: Vec<usize> =
            (0..self.routers.len()).filter(|&router| own.is_own(router)).collect();
        let has_a_route = |&router: &usize| {
            self.uses_its_routes(router)
                && forwarding.solutions.iter().any(|solution| !solution.kept[router].is_empty())
        };
        let (lacking, holding): (Vec<_>, Vec<_>) = (0..self.routers.len())
            .filter(has_a_route)
            .partition(|&router| own.kept[router].is_empty());
        let starts = [&origins[..], &lacking, &holding].concat();
        let lost = self.traffic().find_map(|(class, traffic)| {
            let way = forwarding.find(&starts, Query::of(traffic), is_lost)?;
            let class = traffic.map_or(String::new(), |_| format!("in class {class}, "));
            Some(class + &self.blame(&forwarding, &way))
        });
        if let Some(fault) = lost {
            return (!self.is_filled(prefix)).then_some(Finding::Fault(fault));
        }
        forwarding.doubts_origins = true;
        let way = forwarding.find(&origins, Query::default(), is_lost)?;
        let origin = &self.routers[way.sites[0]].name;
        Some(Finding::Doubt(format!(
            "{origin} originates {prefix}; unless its kernel has a route for all of that, such as a blackhole, packets go {}",
            way.describe(self)
        )))
    }

    fn blame(&self, forwarding: &Forwarding<'_>, way: &Way) -> String {
        let first = way.sites[0];
        let name = &self.routers[first].name;
        let own = &forwarding.solutions[0];
        let prefix = own.prefix;
        let held = forwarding.solutions.iter().find(|solution| !solution.kept[first].is_empty());
        let followed = forwarding
            .longest_match(first, None)
            .map(|found| found.prefix())
            .or(held.map(|s| s.prefix));
        let way = way.describe(self);
        match followed.filter(|&followed| followed != prefix) {
            Some(shorter) if own.is_own(first) => format!(
                "{name} originates {prefix}, which its kernel lacks, and follows {shorter} instead: {way}; add a blackhole route for it, or set `discard-originated`"
            ),
            Some(shorter) if own.kept[first].is_empty() => {
                format!("{name} lacks {prefix} and follows {shorter} instead: {way}")
            }
            _ => format!("packets for {prefix} go {way}"),
        }
    }
}
