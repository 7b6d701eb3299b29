//! The answers that a plan gives.

use crate::next_hop::Hop;
use crate::solve::Solution;
use crate::{Outage, Plan, some_of, work};
use anyhow::Context;
use std::collections::BTreeSet;
use std::fmt::Write;
use steadyd_policy::Probe;
use steadyd_proto::{Attributes, Escaped, NextHop, Prefix};
use steadyd_rib::report::explain::{self, Explanation, Received, SessionInput};
use steadyd_rib::report::view::Target;
use steadyd_rib::report::view::{CLASH, RouteView, diverts_session, validity};

/// Rows held at once. A larger network is solved again for each group of routers.
const MAX_ROWS: usize = 4_000_000;
/// Prefixes whose rows are made together, while a router's configuration is in the cache.
const BLOCK: usize = 4;

/// A router, a prefix, and its route before and after.
pub(crate) type Difference<'a> = (&'a str, Prefix, [Option<RouteView>; 2]);

impl Solution<'_> {
    pub(crate) fn view(&self, router: usize) -> Option<RouteView> {
        let plan = self.plan;
        if self.unsettled.is_some() || !self.has_route(router) {
            return None;
        }
        let offers = self.best_offers(router);
        let chosen = self.kept[router].first().or(offers.first().map(|best| &**best))?;
        let name = |over: Option<(usize, u32)>| Some(plan.sessions[over?.0].neighbor.name.clone());
        let mut view =
            RouteView { neighbor: name(chosen.over), ..RouteView::of(self.prefix, &chosen.route) };
        let sender = chosen
            .over
            .map(|(at, _)| (&*plan.sessions[at].neighbor, plan.sessions[at].agreement.asn));
        view.validate(validity(
            &plan.routers[router].config,
            self.prefix,
            &chosen.route.attributes.path,
            sender,
        ));
        view.choose(
            &plan.routers[router].config,
            offers.iter().map(|offer| plan.contender(offer)),
            |at| name(offers[at].over),
        );
        let kernel = &plan.routers[router].config.kernel;
        let site = &plan.underlay.sites[router];
        if chosen.route.is_served() || view.kernel.is_some() {
            return Some(view);
        }
        if (chosen.over.is_some() || chosen.route.is_discarded())
            && kernel.install
            && site.is_in_topology()
            && site.host.clashes(self.prefix, kernel.metric)
        {
            view.kernel = Some(CLASH.into());
        }
        if let Some(victim) = self.victim(router, None).filter(|_| kernel.install) {
            view.kernel = Some(diverts_session(victim));
        }
        Some(view)
    }

    fn advertised(&self, session: usize) -> Vec<RouteView> {
        let plan = self.plan;
        let shown =
            |sent: &Attributes| RouteView { kept: true, ..RouteView::new(self.prefix, sent) };
        if self.sends_default(session) {
            return vec![RouteView {
                chosen: true,
                ..shown(&plan.export_rule(session).default_route())
            }];
        }
        let mut views = Vec::new();
        let mut is_first = true;
        self.select(session, |_, offer| {
            let chosen = std::mem::take(&mut is_first);
            let Some((attributes, set)) = self.send(session, offer, &mut Probe::new(self.prefix))
            else {
                return false;
            };
            let kept =
                offer.route.is_served().then(|| plan.address_of(&offer.hop, self.prefix.family()));
            views.push(RouteView {
                neighbor: offer.over.map(|(from, _)| plan.sessions[from].neighbor.name.clone()),
                next_hop: set
                    .or(kept)
                    .map(NextHop::address)
                    .filter(|known| !known.is_unspecified()),
                chosen,
                ..shown(&attributes)
            });
            true
        });
        views
    }
}

impl Plan {
    /// The routers of these names, or without any, all.
    pub(crate) fn chosen_routers(&self, only: &[String]) -> anyhow::Result<Vec<usize>> {
        let named: BTreeSet<usize> =
            only.iter().map(|name| self.router_named(name)).collect::<anyhow::Result<_>>()?;
        Ok((0..self.routers.len())
            .filter(|router| named.is_empty() || named.contains(router))
            .collect())
    }

    /// The stable state of the prefix itself, or of the longest that holds the address.
    fn solve_target<'a>(
        &'a self,
        target: Target,
        outage: &'a Outage,
    ) -> anyhow::Result<Solution<'a>> {
        let solution = self.solve(self.prefix_for(target)?, outage);
        solution.check_settled().map_err(anyhow::Error::msg)?;
        Ok(solution)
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
    pub fn tables<R: Send>(
        &self,
        outage: &Outage,
        only: &[String],
        row: impl Fn(RouteView) -> R + Sync,
        mut each: impl FnMut(&str, Vec<R>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let routers = self.chosen_routers(only)?;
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

    /// What a router sends to one of its neighbors, named as `ROUTER:NEIGHBOR`.
    pub fn advertised(&self, name: &str, outage: &Outage) -> anyhow::Result<Vec<RouteView>> {
        let session = (0..self.sessions.len()).find(|&at| self.session_name(at) == name);
        let session = session.with_context(|| {
            let names: Vec<_> = (0..self.sessions.len()).map(|at| self.session_name(at)).collect();
            format!("there is no session `{}`; the plan has {}", Escaped(name), some_of(&names))
        })?;
        let rows = work::map("solving", &self.all_prefixes(), |&prefix| {
            let solution = self.solve(prefix, outage);
            if solution.unsettled.is_some() { Vec::new() } else { solution.advertised(session) }
        });
        Ok(rows.concat())
    }

    pub fn summary(&self, outage: &Outage) -> String {
        let held = work::map("solving", &self.kinds, |kind| {
            let solution = self.solve(kind[0], outage);
            let holders = (0..self.routers.len()).filter(|&router| solution.has_route(router));
            solution.unsettled.is_none().then(|| (kind.len(), holders.count()))
        });
        let routers = self.routers.len() - outage.failures.routers.len();
        let routes: usize =
            held.iter().flatten().map(|(prefixes, holders)| prefixes * holders).sum();
        let settled: usize = held.iter().flatten().map(|(prefixes, _)| prefixes).sum();
        let rest = match self.prefixes.len() - settled {
            0 => String::new(),
            count => format!("; {count} prefixes do not settle"),
        };
        format!(
            "{routers} routers, {} sessions, {} prefixes: {routes} routes, and {} missing{rest}",
            self.live_sessions(outage).count(),
            self.prefixes.len(),
            routers * settled - routes
        )
    }

    /// One prefix's forwarding graph. The bold edge is the route advertised.
    pub fn dot(&self, target: Target, outage: &Outage) -> anyhow::Result<String> {
        let solution = self.solve_target(target, outage)?;
        let quoted =
            |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
        let mut dot = format!("digraph \"{}\" {{\n  rankdir=LR;\n", solution.prefix);
        for (index, router) in self.routers.iter().enumerate() {
            let chosen = solution.kept[index].first();
            let style = chosen.map_or("style=dashed", |offer| {
                if offer.over.is_none() { "peripheries=2" } else { "style=solid" }
            });
            writeln!(dot, "  r{index} [label={}, {style}];", quoted(&router.name))?;
            let sharing = solution.forwarding_set(index, None).into_iter();
            let sharing = sharing.filter_map(|offer| Some((offer.over?.0, offer.hop)));
            for (came_over, Hop { named_by, address }) in
                sharing.take(router.config.kernel.max_paths.into())
            {
                // Packets do not pass a route server.
                let session = if self.is_client(came_over) { named_by } else { came_over };
                let set = address.filter(|_| self.is_client(session));
                let twin = self.sessions[session].twin.filter(|_| set.is_none());
                let far = twin.map_or(format!("outside{session}"), |(_, far)| format!("r{far}"));
                if twin.is_none() {
                    let label = set.map_or(self.far_name(session).into(), |set| set.to_string());
                    writeln!(dot, "  {far} [label={}, shape=box];", quoted(&label))?;
                }
                let advertised =
                    chosen.and_then(|offer| offer.over).is_some_and(|(over, _)| over == came_over);
                writeln!(
                    dot,
                    "  r{index} -> {far} [style={}];",
                    if advertised { "bold" } else { "solid" }
                )?;
            }
        }
        Ok(dot + "}")
    }

    /// The routes that differ from those of an earlier plan: the router, and before and after.
    pub fn differences<'a>(
        &'a self,
        outage: &Outage,
        old: &'a Plan,
        old_outage: &Outage,
    ) -> Vec<Difference<'a>> {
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
            // An earlier state that does not settle shows as no route. A new one is a fault.
            let views =
                places.iter().filter(|_| solutions[1].unsettled.is_none()).map(|(name, place)| {
                    (*name, prefix, [0, 1].map(|at| solutions[at].view(place[at]?)))
                });
            views.filter(|(.., [before, after])| before != after).collect::<Vec<_>>()
        });
        let mut changes = changes.concat();
        changes.sort_by_key(|&(name, prefix, _)| (name, prefix));
        changes
    }

    pub fn explain(
        &self,
        router: Option<&str>,
        target: Target,
        outage: &Outage,
    ) -> anyhow::Result<Explanation> {
        let only = (self.routers.len() == 1).then_some(0).context("say which router with --router");
        let index = router.map_or(only, |name| self.router_named(name))?;
        Ok(self.explain_at(index, &self.solve_target(target, outage)?))
    }

    pub(crate) fn explain_at(&self, index: usize, solution: &Solution<'_>) -> Explanation {
        let router = &self.routers[index];
        let outage = solution.outage;
        let prefix = solution.prefix;
        let aggregated = solution.aggregated.origins.get(&index).copied();
        let mut probe = Probe::tracing(prefix);
        let own = steadyd_rib::own_route(
            &router.config,
            self.underlay.host(index, &outage.changes),
            prefix,
            router.announced.get(&prefix),
            aggregated,
            &mut probe,
        );
        let own = (own, explain::steps(&router.config, &probe));
        let sessions =
            router.sessions.clone().filter(|at| !outage.sessions.contains(at)).map(|at| {
                let end = &self.sessions[at];
                let sent = solution.heard(at).filter_map(|message| {
                    let reach = solution.reach(at, &message)?;
                    let next_hop = message.hop.address.as_deref().copied();
                    let next_hop =
                        next_hop.or(self.next_hop(message.hop.named_by, prefix.family()));
                    let assumed =
                        self.is_served(at).then(|| self.address_of(&message.hop, prefix.family()));
                    let next_hop =
                        assumed.filter(|hop| !hop.address().is_unspecified()).or(next_hop);
                    Some(Received {
                        path_id: message.path_id,
                        attributes: message.attributes,
                        next_hop,
                        reach,
                        is_held: false,
                    })
                });
                // Where the topology does not show our address, any of the prefix's family stands for it.
                let assumed = Some(prefix.family().unspecified().into());
                let own_next_hop = end.twin.map_or(assumed, |(twin, _)| {
                    self.delivery(twin, &Hop::of_neighbor(twin), prefix.family(), outage)
                        .reach()?;
                    self.next_hop(twin, prefix.family()).or(assumed)
                });
                SessionInput {
                    neighbor: &end.neighbor,
                    agreement: &end.agreement,
                    source: &end.source,
                    link: self.link(at),
                    sent: sent.collect(),
                    own_next_hop,
                    withheld: None,
                }
            });
        let is_anchored = steadyd_rib::is_anchored(&router.config, prefix, aggregated);
        explain::explain(&router.config, prefix, own, &sessions.collect::<Vec<_>>(), is_anchored)
    }
}
