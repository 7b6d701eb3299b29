//! The answers that a plan gives.

use super::solve::Solution;
use super::{Outage, Plan, work};
use crate::control::Target;
use crate::explain::{self, Explanation, Witness};
use crate::view::RouteView;
use anyhow::Context;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use steadyd_policy::Probe;
use steadyd_proto::Prefix;

/// Rows held at once. A larger network is solved again for each group of routers.
const MAX_ROWS: usize = 4_000_000;
/// Prefixes whose rows are made together, while a router's configuration is in the cache.
const BLOCK: usize = 4;

impl Solution<'_> {
    pub(super) fn view(&self, router: usize) -> Option<RouteView> {
        let (plan, chosen, offers) =
            (self.plan, self.kept[router].first()?, self.best_offers(router));
        let name = |over: Option<(usize, u32)>| Some(plan.sessions[over?.0].neighbor.name.clone());
        let mut view =
            RouteView { neighbor: name(chosen.over), ..RouteView::of(self.prefix, &chosen.route) };
        view.choose(
            &plan.routers[router].config,
            offers.iter().map(|offer| plan.contender(offer)),
            |at| name(offers[at].over),
        );
        Some(view)
    }
}

impl Plan {
    fn all_prefixes(&self) -> Vec<Prefix> {
        self.prefixes.keys().copied().collect()
    }

    /// The prefix itself, or the longest that holds the address.
    fn prefix_for(&self, target: Target) -> anyhow::Result<Prefix> {
        match target {
            Target::Prefix(prefix) => self
                .prefixes
                .contains_key(&prefix)
                .then_some(prefix)
                .with_context(|| format!("nothing in the plan announces {prefix}")),
            Target::Address(address) => self
                .covering(Prefix::host(address))
                .next()
                .with_context(|| format!("no prefix in the plan holds {address}")),
        }
    }

    /// Hands over each router's chosen routes, or those of the routers named, as `row` makes them.
    pub(crate) fn tables<R: Send>(
        &self,
        outage: &Outage,
        only: &[String],
        row: impl Fn(RouteView) -> R + Sync,
        mut each: impl FnMut(&str, Vec<R>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let named = only
            .iter()
            .map(|name| self.router_named(name))
            .collect::<anyhow::Result<BTreeSet<_>>>()?;
        let routers: Vec<usize> = (0..self.routers.len())
            .filter(|router| named.is_empty() || named.contains(router))
            .collect();
        let prefixes = self.all_prefixes();
        let blocks: Vec<_> = prefixes.chunks(BLOCK).collect();
        for group in routers.chunks((MAX_ROWS / self.prefixes.len().max(1)).max(1)) {
            let mut rows = work::map("solving", &blocks, |block| {
                let solutions: Vec<_> =
                    block.iter().map(|&prefix| self.solve(prefix, outage)).collect();
                let rows = |&router| {
                    solutions
                        .iter()
                        .filter_map(|solution| solution.view(router))
                        .map(&row)
                        .collect::<Vec<_>>()
                };
                group.iter().map(rows).collect::<Vec<_>>()
            });
            for (at, &router) in group.iter().enumerate() {
                each(
                    &self.routers[router].name,
                    rows.iter_mut().flat_map(|rows| std::mem::take(&mut rows[at])).collect(),
                )?;
            }
        }
        Ok(())
    }

    pub(crate) fn summary(&self, outage: &Outage) -> String {
        let held = work::map("solving", &self.all_prefixes(), |&prefix| {
            self.solve(prefix, outage).kept.iter().filter(|kept| !kept.is_empty()).count()
        });
        let (routers, routes) =
            (self.routers.len() - outage.routers.len(), held.iter().sum::<usize>());
        let sessions = self.single_failures(outage).count() - routers;
        format!(
            "{routers} routers, {sessions} sessions, {} prefixes: {routes} routes, and {} missing",
            held.len(),
            routers * held.len() - routes
        )
    }

    /// One prefix's forwarding graph. The bold edge is the route advertised.
    pub(crate) fn dot(&self, target: Target, outage: &Outage) -> anyhow::Result<String> {
        let solution = self.solve(self.prefix_for(target)?, outage);
        let quoted =
            |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
        let mut dot = format!("digraph \"{}\" {{\n  rankdir=LR;\n", solution.prefix);
        for (index, router) in self.routers.iter().enumerate() {
            let chosen = solution.kept[index].first();
            let style = chosen.map_or("style=dashed", |offer| {
                if offer.over.is_none() { "peripheries=2" } else { "style=solid" }
            });
            writeln!(dot, "  r{index} [label={}, {style}];", quoted(&router.name))?;
            for session in solution.next_hops(index) {
                let far = self.sessions[session]
                    .twin
                    .map_or(format!("outside{session}"), |(_, far)| format!("r{far}"));
                if self.sessions[session].twin.is_none() {
                    writeln!(
                        dot,
                        "  {far} [label={}, shape=box];",
                        quoted(self.far_name(session))
                    )?;
                }
                let advertised =
                    chosen.and_then(|offer| offer.over).is_some_and(|(over, _)| over == session);
                writeln!(
                    dot,
                    "  r{index} -> {far} [style={}];",
                    if advertised { "bold" } else { "solid" }
                )?;
            }
        }
        Ok(dot + "}")
    }

    /// Each session and each router that could fail on top of an outage, with its name.
    pub(super) fn single_failures<'a>(
        &'a self,
        outage: &'a Outage,
    ) -> impl Iterator<Item = (String, Outage)> {
        let sessions = self.sessions.iter().enumerate().filter(|(at, end)| {
            end.twin.is_none_or(|(twin, _)| *at < twin) && !outage.sessions.contains(at)
        });
        let sessions = sessions.map(|(at, end)| {
            let mut worse = outage.clone();
            self.fail_session(&mut worse, at);
            (format!("{}:{}", self.routers[end.router].name, end.neighbor.name), worse)
        });
        sessions.chain(
            (0..self.routers.len()).filter(|router| !outage.routers.contains(router)).map(
                |router| {
                    let mut worse = outage.clone();
                    self.fail_router(&mut worse, router);
                    (self.routers[router].name.clone(), worse)
                },
            ),
        )
    }

    /// For each single failure that costs anything: the prefixes, and the routers that lose each.
    pub(crate) fn sweep(&self, outage: &Outage) -> BTreeMap<String, BTreeMap<Prefix, Vec<&str>>> {
        let failures: Vec<_> = self.single_failures(outage).collect();
        let losses = work::map("failing each in turn", &self.all_prefixes(), |&prefix| {
            let before = self.solve(prefix, outage);
            let used: BTreeSet<usize> =
                before.kept.iter().flatten().filter_map(|offer| Some(offer.over?.0)).collect();
            // Without what no route came over, the same state is still stable.
            let relevant = failures.iter().filter(|(_, worse)| !worse.sessions.is_disjoint(&used));
            let losers = relevant.map(|(name, worse)| {
                let after = self.solve(prefix, worse);
                let lost = |router: &usize| {
                    !before.kept[*router].is_empty()
                        && after.kept[*router].is_empty()
                        && !worse.routers.contains(router)
                };
                (
                    name,
                    prefix,
                    (0..self.routers.len())
                        .filter(lost)
                        .map(|router| &*self.routers[router].name)
                        .collect::<Vec<_>>(),
                )
            });
            losers.filter(|(.., routers)| !routers.is_empty()).collect::<Vec<_>>()
        });
        let mut report = BTreeMap::<_, BTreeMap<_, _>>::new();
        losses.into_iter().flatten().for_each(|(name, prefix, routers)| {
            drop(report.entry(name.clone()).or_default().insert(prefix, routers))
        });
        report
    }

    /// The routes that differ from those of an earlier plan: the router, and before and after.
    pub(crate) fn differences<'a>(
        &'a self,
        outage: &Outage,
        old: &'a Plan,
        old_outage: &Outage,
    ) -> Vec<(&'a str, Prefix, [Option<RouteView>; 2])> {
        let names: BTreeSet<&str> =
            [old, self].iter().flat_map(|plan| &plan.routers).map(|router| &*router.name).collect();
        let places: Vec<_> = names
            .into_iter()
            .map(|name| (name, [old, self].map(|plan| plan.router_named_exactly(name))))
            .collect();
        let prefixes: BTreeSet<Prefix> =
            old.prefixes.keys().chain(self.prefixes.keys()).copied().collect();
        let changes = work::map("comparing", &Vec::from_iter(prefixes), |&prefix| {
            let solutions = [old.solve(prefix, old_outage), self.solve(prefix, outage)];
            let views = places.iter().map(|(name, place)| {
                (*name, prefix, [0, 1].map(|at| solutions[at].view(place[at]?)))
            });
            views.filter(|(.., [before, after])| before != after).collect::<Vec<_>>()
        });
        let mut changes = changes.concat();
        changes.sort_by_key(|&(name, prefix, _)| (name, prefix));
        changes
    }

    pub(crate) fn explain(
        &self,
        router: Option<&str>,
        target: Target,
        outage: &Outage,
    ) -> anyhow::Result<Explanation> {
        let only = (self.routers.len() == 1).then_some(0).context("say which router with --router");
        let router = &self.routers[router.map_or(only, |name| self.router_named(name))?];
        let solution = self.solve(self.prefix_for(target)?, outage);
        let (prefix, mut probe) = (solution.prefix, Probe::tracing(solution.prefix));
        let own = router
            .originates(prefix, &mut probe)
            .map(|route| (route, explain::steps(&router.config, &probe)));
        let witnesses =
            router.sessions.clone().filter(|at| !outage.sessions.contains(at)).map(|at| {
                let end = &self.sessions[at];
                Witness {
                    neighbor: &end.neighbor,
                    agreement: &end.agreement,
                    source: &end.source,
                    sent: solution
                        .heard(at)
                        .map(|(path_id, attributes)| (path_id, attributes, true))
                        .collect(),
                    mute: (!end.agreement.families[prefix.family()])
                        .then_some("the session lacks this family"),
                }
            });
        Ok(explain::explain(&router.config, prefix, own, &witnesses.collect::<Vec<_>>()))
    }
}
