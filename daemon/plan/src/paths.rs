//! Every route that policy would let each router have, chosen or not.

use crate::solve::{Offer, Solution};
use crate::{Outage, Plan, work};
use std::cmp::Ordering;
use steadyd_policy::{Contending, compare};
use steadyd_rib::report::view::RouteView;

/// For one prefix. There can be exponentially many.
pub(crate) const MAX_ASSIGNMENTS: usize = 200_000;

/// A router with a route.
pub(crate) struct Assignment {
    pub(crate) router: usize,
    pub(crate) offer: Offer,
    /// The assignment that it extends.
    pub(crate) parent: Option<usize>,
}

pub(crate) struct Permitted<'a> {
    pub(crate) solution: &'a Solution<'a>,
    pub(crate) all: Vec<Assignment>,
    /// Each router's assignments, best first.
    pub(crate) ranked: Vec<Vec<usize>>,
}

impl<'a> Permitted<'a> {
    /// `None` past the limit.
    pub(crate) fn new(solution: &'a Solution<'a>) -> Option<Permitted<'a>> {
        let plan = solution.plan;
        // A router that originates the prefix never takes another route, unless its own is a fallback.
        let originates = |router: usize| {
            solution.own(router).is_some_and(|own| plan.contender(own).always_wins())
        };
        let can_count = |router, offer: &Offer| offer.route.is_served() || !originates(router);
        let entries = solution
            .entries()
            .into_iter()
            .filter(|(router, offer)| offer.over.is_none() || can_count(*router, offer));
        let mut all: Vec<_> =
            entries.map(|(router, offer)| Assignment { router, offer, parent: None }).collect();
        let mut ranked = vec![Vec::new(); plan.routers.len()];
        let mut next = 0;
        while let Some(&Assignment { router, .. }) =
            all.get(next).filter(|_| all.len() <= MAX_ASSIGNMENTS)
        {
            for session in plan.routers[router].sessions.clone() {
                let Some((_, far)) = plan.sessions[session].twin else { continue };
                let extended = solution.extend(session, &all[next].offer, 0);
                let extended = extended.filter(|offer| can_count(far, offer));
                all.extend(extended.map(|offer| Assignment {
                    router: far,
                    offer,
                    parent: Some(next),
                }));
            }
            ranked[router].push(next);
            next += 1;
        }
        ranked.iter_mut().for_each(|list| {
            list.sort_by(|&a, &b| {
                compare(plan.contender(&all[a].offer), plan.contender(&all[b].offer))
            })
        });
        (next == all.len()).then_some(Permitted { solution, all, ranked })
    }

    /// An assignment, and those that it extends, out to where the prefix enters.
    pub(crate) fn chain(&self, at: usize) -> impl Iterator<Item = &Assignment> {
        std::iter::successors(Some(&self.all[at]), |assignment| Some(&self.all[assignment.parent?]))
    }

    pub(crate) fn describe(&self, at: usize) -> String {
        let plan = self.solution.plan;
        let entry = self
            .chain(at)
            .last()
            .and_then(|first| first.offer.over)
            .map(|(session, _)| plan.far_name(session));
        let names: Vec<_> = self
            .chain(at)
            .map(|assignment| &*plan.routers[assignment.router].name)
            .chain(entry)
            .collect();
        format!(
            "{} ({})",
            names.join(" -> "),
            RouteView::of(self.solution.prefix, &self.all[at].offer.route).in_brief()
        )
    }

    fn shortfall(&self, router: usize) -> Option<String> {
        let (Solution { plan, prefix, kept, .. }, &best) = (
            self.solution,
            self.ranked[router].first().filter(|&&at| !self.all[at].offer.route.is_served())?,
        );
        let order = plan.routers[router].config.domain.order();
        let has = kept[router].first();
        if has.is_some_and(|has| {
            order.compare(&self.all[best].offer.route, &has.route) != Some(Ordering::Less)
        }) {
            return None;
        }
        let is_held = |assignment: &&Assignment| {
            assignment.offer.route.is_served()
                || kept[assignment.router].iter().any(|offer| offer.route == assignment.offer.route)
        };
        let lost_at = self.chain(best).filter(|assignment| !is_held(assignment)).last()?.router;
        let brief = |offer: Option<&Offer>| {
            offer.map_or("no route".into(), |offer| RouteView::of(*prefix, &offer.route).in_brief())
        };
        Some(format!(
            "{prefix}: {} has {}, and the best possible is {}; that was lost at {}, which chose {}",
            plan.routers[router].name,
            brief(has),
            self.describe(best),
            plan.routers[lost_at].name,
            brief(kept[lost_at].first())
        ))
    }
}

impl Plan {
    /// Where the stable route is worse than the best path that policy allows.
    pub fn shortfalls(&self, outage: &Outage) -> Vec<String> {
        let found = work::map("trying every path", &self.all_prefixes(), |&prefix| {
            let solution = self.solve(prefix, outage);
            if let Err(why) = solution.check_settled() {
                return vec![why];
            }
            match Permitted::new(&solution) {
                Some(permitted) => (0..self.routers.len())
                    .filter_map(|router| permitted.shortfall(router))
                    .collect(),
                None => vec![format!(
                    "{prefix}: unknown, since it has more than the limit of {MAX_ASSIGNMENTS} paths"
                )],
            }
        });
        found.concat()
    }
}
