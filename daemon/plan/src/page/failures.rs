//! What each single failure changes for the prefixes of the page.

use crate::forwarding::Step;
use crate::{Outage, Plan, work};
use serde_json::{Value, json};
use std::cmp::Reverse;
use steadyd_proto::Prefix;

/// The page holds so many changed next hops, shared equally among the failures.
const MAX_CHANGES: usize = 400_000;
/// And for each failure so many prefixes.
const MAX_EFFECTS: usize = 40;

/// What one failure does to one prefix.
struct Effect {
    /// Its place on the page.
    prefix: usize,
    /// The routers that are left without a route, and those that have other next hops.
    lost: usize,
    moved: usize,
    is_lost_with_origin: bool,
    /// The class, the site and its new steps. `None` if the network then does not settle.
    changes: Option<Vec<(usize, usize, Vec<Step>)>>,
}

impl Plan {
    /// Each with the place of its failure.
    fn effects(
        &self,
        at: usize,
        prefix: Prefix,
        outage: &Outage,
        failures: &[(String, Outage)],
    ) -> Vec<(usize, Effect)> {
        let before = self.forwarding(prefix, outage);
        if before.check_settled().is_err() {
            return Vec::new();
        }
        let steps = Vec::from_iter(self.traffic().map(|(_, traffic)| before.all_steps(traffic)));
        let routers = || 0..self.routers.len();
        let footings = Vec::from_iter(before.solutions.iter().map(|it| it.footing_of_packets()));
        let effect = |(name, worse): &(String, Outage)| {
            footings.iter().find(|footing| footing.may_change(worse))?;
            let after = self.forwarding(prefix, worse);
            let is_lost_with_origin = self.only_origin(prefix) == Some(name);
            let mut effect =
                Effect { prefix: at, lost: 0, moved: 0, is_lost_with_origin, changes: None };
            if after.check_settled().is_err() {
                return Some(effect);
            }
            let mut changes = Vec::new();
            for (class, (_, traffic)) in self.traffic().enumerate() {
                for (site, new) in after.all_steps(traffic).into_iter().enumerate() {
                    if new != steps[class][site] && !worse.failures.routers.contains(&site) {
                        changes.push((class, site, new));
                    }
                }
            }
            let has_route = |solutions: &[crate::solve::Solution<'_>], router: usize| {
                solutions
                    .first()
                    .is_some_and(|own| own.prefix == prefix && !own.kept[router].is_empty())
            };
            for router in routers().filter(|router| !worse.failures.routers.contains(router)) {
                if has_route(&before.solutions, router) && !has_route(&after.solutions, router) {
                    effect.lost += 1;
                } else if changes.iter().any(|&(_, site, _)| site == router) {
                    effect.moved += 1;
                }
            }
            (effect.lost > 0 || !changes.is_empty())
                .then_some(Effect { changes: Some(changes), ..effect })
        };
        failures
            .iter()
            .enumerate()
            .filter_map(|(at, failure)| Some((at, effect(failure)?)))
            .collect()
    }

    pub(super) fn failures_for_page(&self, prefixes: &[Prefix], outage: &Outage) -> Vec<Value> {
        let failures = self.outages_after_one_more_failure(outage);
        let numbered = Vec::from_iter(prefixes.iter().copied().enumerate());
        let found = work::map("failing each in turn", &numbered, |&(at, prefix)| {
            self.effects(at, prefix, outage, &failures)
        });
        let mut by_failure = Vec::from_iter(failures.iter().map(|_| Vec::new()));
        for (failure, effect) in found.into_iter().flatten() {
            by_failure[failure].push(effect);
        }
        let describe = |((name, worse), mut effects): (&(String, Outage), Vec<Effect>)| {
            effects.sort_by_key(|effect| {
                (
                    effect.changes.is_some(),
                    effect.is_lost_with_origin,
                    Reverse((effect.lost, effect.moved)),
                )
            });
            let sum = |count: fn(&Effect) -> usize| {
                effects
                    .iter()
                    .filter(|effect| !effect.is_lost_with_origin)
                    .map(count)
                    .sum::<usize>()
            };
            let mut room = MAX_CHANGES / failures.len();
            let shown = effects.iter().take(MAX_EFFECTS).map(|effect| {
                let changes = effect.changes.as_ref().and_then(|changes| {
                    room = room.checked_sub(changes.len())?;
                    Some(Vec::from_iter(changes.iter().map(|(class, site, steps)| {
                        json!([class, site, self.steps_for_page(steps)])
                    })))
                });
                let note = if effect.changes.is_none() {
                    "unsettled"
                } else if effect.is_lost_with_origin {
                    "origin"
                } else {
                    ""
                };
                json!([effect.prefix, effect.lost, effect.moved, note, changes])
            });
            json!({
                "name": name,
                "nodes": &worse.failures.routers - &outage.failures.routers,
                "links": &worse.sessions - &outage.sessions,
                "faults": Vec::from_iter(worse.faults.iter().filter(|fault| !outage.faults.contains(fault)).take(MAX_EFFECTS)),
                "lost": sum(|effect| effect.lost),
                "moved": sum(|effect| effect.moved),
                "effectCount": effects.len(),
                "effects": Vec::from_iter(shown),
            })
        };
        failures.iter().zip(by_failure).map(describe).collect()
    }
}
