//! What each single failure costs.

use crate::solve::Solution;
use crate::{Outage, Plan, work};
use std::collections::{BTreeMap, BTreeSet};
use steadyd_proto::Prefix;

/// For some routers, the prefixes that just those lose. Both are in order.
pub type Loss<'a> = BTreeMap<Vec<&'a str>, Vec<Prefix>>;
/// For each single failure that costs anything.
pub type Losses<'a> = BTreeMap<String, Loss<'a>>;

/// What a solution rests on. Without what no route came over, the same state is still stable.
pub(crate) struct Footing<'a> {
    solution: &'a Solution<'a>,
    /// The sessions that have brought the routes that matter.
    sessions: BTreeSet<usize>,
    has_aggregators: bool,
}

impl Solution<'_> {
    /// For what routers keep and pass on.
    pub(crate) fn footing(&self) -> Footing<'_> {
        self.footing_with(|router| {
            self.surplus.get(router).is_some_and(|it| it.bandwidth.is_some())
        })
    }

    /// The same, and for where all their packets go.
    pub(crate) fn footing_of_packets(&self) -> Footing<'_> {
        self.footing_with(|_| true)
    }

    fn footing_with(&self, forwarding_matters: impl Fn(usize) -> bool) -> Footing<'_> {
        let surplus = self.surplus.iter().flat_map(|more| more.equal.iter().chain(&more.all));
        let routers = (0..self.plan.routers.len()).filter(|&router| forwarding_matters(router));
        let forwarding = routers.flat_map(|router| self.forwarding_set(router, None));
        let overs = self.kept.iter().flatten().chain(surplus).map(|offer| offer.over);
        let overs = overs.chain(forwarding.map(|offer| offer.over));
        let entries = self.plan.prefixes.get(&self.prefix);
        Footing {
            solution: self,
            sessions: overs.filter_map(|over| Some(over?.0)).collect(),
            has_aggregators: entries.is_some_and(|entries| !entries.aggregators.is_empty()),
        }
    }
}

impl Footing<'_> {
    pub(crate) fn may_change(&self, worse: &Outage) -> bool {
        let Solution { plan, outage, unsettled, .. } = self.solution;
        // A failure can also bring an aggregate about, or keep a session within its limit.
        unsettled.is_none()
            && (!worse.sessions.is_disjoint(&self.sessions)
                || worse.changes != outage.changes
                || self.has_aggregators
                || !worse.sessions.is_superset(&outage.sessions)
                || worse.sessions.iter().any(|&at| plan.is_served(at))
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
            let footing = before.footing();
            let relevant = failures.iter().filter(|(_, worse)| footing.may_change(worse));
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
