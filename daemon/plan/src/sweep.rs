//! What each single failure costs.

use crate::solve::Solution;
use crate::{Outage, Plan, work};
use std::collections::{BTreeMap, BTreeSet};
use steadyd_proto::Prefix;

/// For some routers, the prefixes that just those lose. Both are in order.
pub type Loss<'a> = BTreeMap<Vec<&'a str>, Vec<Prefix>>;
/// For each single failure that costs anything.
pub type Losses<'a> = BTreeMap<String, Loss<'a>>;

impl Solution<'_> {
    /// The sessions that have brought what some router passes on.
    pub(crate) fn used_sessions(&self) -> impl Iterator<Item = usize> {
        let surplus = self.surplus.iter().flat_map(|more| more.equal.iter().chain(&more.all));
        let summed = self.surplus.iter().enumerate().filter(|(_, more)| more.bandwidth.is_some());
        let summed = summed.flat_map(|(router, _)| self.forwarding_set(router, None));
        let overs = self.kept.iter().flatten().chain(surplus).map(|offer| offer.over);
        overs.chain(summed.map(|offer| offer.over)).filter_map(|over| Some(over?.0))
    }

    /// Without what no route came over, the same state is still stable. Routes came over those `used`.
    pub(crate) fn may_change(&self, used: &BTreeSet<usize>, worse: &Outage) -> bool {
        // A failure can also bring an aggregate about, or keep a session within its limit.
        let entries = self.plan.prefixes.get(&self.prefix);
        self.unsettled.is_none()
            && (!worse.sessions.is_disjoint(used)
                || worse.changes != self.outage.changes
                || entries.is_some_and(|entries| !entries.aggregators.is_empty())
                || !worse.sessions.is_superset(&self.outage.sessions)
                || worse.sessions.iter().any(|&at| self.plan.is_served(at))
                || !worse.flapping.is_empty())
    }
}

impl Plan {
    /// The router that originates a prefix, if it comes from nowhere else.
    pub fn only_origin(&self, prefix: Prefix) -> Option<&str> {
        let entries = self.prefixes.get(&prefix)?;
        let own = entries.own.iter().map(|(router, _)| *router);
        let mut origins = BTreeSet::from_iter(own.chain(entries.aggregators.iter().copied()));
        let is_only =
            origins.len() == 1 && entries.announced.is_empty() && entries.defaults.is_empty();
        Some(&*self.routers[origins.pop_first().filter(|_| is_only)?].name)
    }

    /// Also gives the faults that a failure would cause.
    pub fn sweep(&self, outage: &Outage) -> (Losses<'_>, Vec<String>) {
        let failures = self.outages_after_one_more_failure(outage);
        let outcomes = work::map("failing each in turn", &self.kinds, |kind| {
            let before = self.solve(kind[0], outage);
            let used = before.used_sessions().collect();
            let relevant = failures.iter().filter(|(_, worse)| before.may_change(&used, worse));
            let outcomes = relevant.map(|(name, worse)| {
                let after = self.solve(kind[0], worse);
                let lost = |router: &usize| {
                    !before.kept[*router].is_empty()
                        && after.kept[*router].is_empty()
                        && !worse.failures.routers.contains(router)
                };
                let losers =
                    (0..self.routers.len()).filter(lost).map(|router| &*self.routers[router].name);
                (name, after.unsettled.map_or_else(|| Ok(Vec::from_iter(losers)), Err))
            });
            Vec::from_iter(outcomes.filter(|(_, losers)| !losers.as_ref().is_ok_and(Vec::is_empty)))
        });
        let mut losses = Losses::new();
        let mut faults = Vec::new();
        for (name, worse) in &failures {
            let new = worse.faults.iter().filter(|fault| !outage.faults.contains(fault));
            faults.extend(new.map(|fault| format!("with {name} down, {fault}")));
        }
        for (kind, outcomes) in self.kinds.iter().zip(outcomes) {
            for (name, outcome) in outcomes {
                match outcome {
                    Ok(routers) => {
                        losses
                            .entry(name.clone())
                            .or_default()
                            .entry(routers)
                            .or_default()
                            .extend(kind);
                    }
                    Err(why) => faults.extend(
                        kind.iter()
                            .map(|&prefix| format!("with {name} down, {}", why.describe(prefix))),
                    ),
                }
            }
        }
        losses.values_mut().flat_map(Loss::values_mut).for_each(|prefixes| prefixes.sort());
        (losses, faults)
    }
}
