//! Following packets from node to node, over every branch of multipath.

use crate::forwarding::{Fate, Forwarding, Step};
use crate::{Outage, Plan};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use steadyd_config::Selector;
use steadyd_proto::Prefix;
use steadyd_rib::report::view::Target;

/// Multipath can give exponentially many ways. No more are listed from one router.
const MAX_WAYS: usize = 256;

/// The sites that a packet passes, and what becomes of it.
#[derive(Clone)]
pub(crate) struct Way {
    pub(crate) sites: Vec<usize>,
    pub(crate) fate: Fate,
    /// The session by which it leaves the plan.
    pub(crate) exit: Option<usize>,
}

/// A way, as `plan --trace` gives it. Fields may be added, never changed.
#[derive(Serialize)]
pub struct WayView {
    /// `main`, or the name of a class.
    pub class: String,
    nodes: Vec<String>,
    /// The neighbor by which it leaves the plan.
    exit: Option<String>,
    fate: Fate,
    #[serde(skip)]
    text: String,
}

/// Which ways a search is after.
#[derive(Clone, Copy, Default)]
pub(crate) struct Query {
    traffic: Option<Selector>,
    /// Only those that do not pass this router.
    barrier: Option<usize>,
    /// A way also ends, as delivered, at this router.
    goal: Option<usize>,
    /// Whether to go on from a site that another way has passed.
    repeats: bool,
}

impl Query {
    pub(crate) fn of(traffic: Option<Selector>) -> Query {
        Query { traffic, ..Query::default() }
    }

    pub(crate) fn avoiding(self, router: usize) -> Query {
        Query { barrier: Some(router), ..self }
    }
}

impl Forwarding<'_> {
    /// Some way from one router that passes another.
    pub(crate) fn reach(&self, from: usize, router: usize, query: Query) -> Option<Way> {
        let way =
            self.find(&[from], Query { goal: Some(router), ..query }, |way| way.last() == router)?;
        let rest = self.find(&[router], query, |_| true)?;
        Some(Way { sites: [&way.sites[..], &rest.sites[1..]].concat(), ..rest })
    }

    /// The ways from a router, up to a limit.
    pub(crate) fn ways(&self, from: usize, traffic: Option<Selector>) -> Vec<Way> {
        let mut ways = Vec::new();
        self.find(&[from], Query { repeats: true, ..Query::of(traffic) }, |way| {
            ways.push(way.clone());
            ways.len() == MAX_WAYS
        });
        ways
    }

    /// The first way from any of these routers that is `wanted`. The search is depth first.
    pub(crate) fn find(
        &self,
        from: &[usize],
        query: Query,
        mut wanted: impl FnMut(&Way) -> bool,
    ) -> Option<Way> {
        let mut way = Way { sites: Vec::new(), fate: Fate::BlackHole, exit: None };
        let mut visited = BTreeSet::new();
        let mut stack: Vec<_> = from.iter().rev().map(|&router| (0, Step::To(router))).collect();
        while let Some((depth, step)) = stack.pop() {
            way.sites.truncate(depth);
            way.exit = None;
            way.fate = match step {
                Step::To(site) if Some(site) == query.barrier => continue,
                Step::To(site) if Some(site) == query.goal || way.sites.contains(&site) => {
                    way.sites.push(site);
                    if Some(site) == query.goal { Fate::Delivered } else { Fate::Loop }
                }
                Step::To(site) => {
                    if visited.insert(site) || query.repeats {
                        way.sites.push(site);
                        let mut steps = self.steps(site, query.traffic);
                        steps.dedup();
                        stack.extend(steps.into_iter().rev().map(|step| (depth + 1, step)));
                    }
                    continue;
                }
                Step::Exit(session) => {
                    way.exit = Some(session);
                    self.fate_outside()
                }
                Step::End(fate) => fate,
            };
            if wanted(&way) {
                return Some(way);
            }
        }
        None
    }
}

impl Way {
    pub(crate) fn last(&self) -> usize {
        self.sites[self.sites.len() - 1]
    }

    pub(crate) fn describe(&self, plan: &Plan) -> String {
        let names = self.sites.iter().map(|&site| &*plan.underlay.sites[site].name);
        let names = names.chain(self.exit.map(|session| plan.far_name(session)));
        let kernel = plan.routers.get(self.last()).map(|router| &router.config.kernel);
        let end = match (self.fate, self.exit) {
            (Fate::Delivered, _) => "delivered",
            (Fate::Loop, _) => "a loop",
            (Fate::Discarded, _) => "discarded",
            (Fate::Unknown, _) => "the plan cannot see further",
            (Fate::BlackHole, Some(_)) => "a black hole: it leaves the network",
            _ if kernel.is_some_and(|kernel| !kernel.install) => {
                "a black hole: it has `install = false`"
            }
            _ if kernel.is_some() && !plan.uses_its_routes(self.last()) => {
                "a black hole: no rule leads to its `[kernel] table`"
            }
            _ => "a black hole",
        };
        format!("{} ({end})", names.collect::<Vec<_>>().join(" -> "))
    }
}

impl Plan {
    /// Where packets go from each router, or from those named.
    pub fn trace(
        &self,
        target: Target,
        only: &[String],
        outage: &Outage,
    ) -> anyhow::Result<BTreeMap<&str, Vec<WayView>>> {
        let target = match target {
            Target::Prefix(prefix) => prefix,
            Target::Address(address) => Prefix::host(address),
        };
        let forwarding = self.forwarding(target, outage);
        forwarding.check_settled().map_err(anyhow::Error::msg)?;
        let mut traces = BTreeMap::new();
        for router in
            self.chosen_routers(only)?.into_iter().filter(|r| !outage.failures.routers.contains(r))
        {
            let ways = self.traffic().flat_map(|(class, traffic)| {
                forwarding.ways(router, traffic).into_iter().map(move |way| WayView {
                    class: class.into(),
                    nodes: way
                        .sites
                        .iter()
                        .map(|&site| self.underlay.sites[site].name.clone())
                        .collect(),
                    exit: way.exit.map(|session| self.far_name(session).into()),
                    fate: way.fate,
                    text: way.describe(self),
                })
            });
            traces.insert(&*self.routers[router].name, ways.collect());
        }
        Ok(traces)
    }
}

impl fmt::Display for WayView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
