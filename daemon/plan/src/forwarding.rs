//! What one node does with a packet: longest match among its kernel's routes and steadyd's.

use crate::next_hop::Delivery;
use crate::solve::{Offer, Solution};
use crate::{Outage, Plan};
use std::cell::OnceCell;
use std::ops::Bound::{Excluded, Unbounded};
use steadyd_config::Selector;
use steadyd_policy::Route;
use steadyd_proto::Prefix;
use steadyd_rib::host::{ForeignRoute, Gateway, Victim};
use steadyd_rib::{is_anchored, is_filtered};

/// How a way through the network ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Fate {
    Delivered,
    BlackHole,
    /// A route drops it on purpose.
    Discarded,
    Loop,
    /// It goes to a node whose routes the plan cannot see.
    Unknown,
}

/// Where a packet goes from a site.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    To(usize),
    /// Out of the plan, by this session.
    Exit(usize),
    End(Fate),
}

/// The route that decides at a site.
#[derive(Clone, Copy)]
pub(crate) enum Match<'a> {
    Learned(&'a Solution<'a>, Option<usize>),
    Kernel(Prefix, &'a ForeignRoute),
    /// steadyd's blackhole at the worst metric.
    Anchor(Prefix),
}

/// All that decides where packets for a target go.
pub(crate) struct Forwarding<'a> {
    pub(crate) plan: &'a Plan,
    outage: &'a Outage,
    target: Prefix,
    /// Of the target and of all prefixes that cover it, longest first.
    pub(crate) solutions: Vec<Solution<'a>>,
    /// Whether an origin whose kernel cannot be seen is taken to lack its prefix.
    pub(crate) doubts_origins: bool,
    /// Whether longer prefixes fill the target, so that no packet is left for it.
    is_filled: OnceCell<bool>,
}

impl Plan {
    pub(crate) fn covering(&self, target: Prefix) -> impl Iterator<Item = Prefix> {
        (0..=target.length())
            .rev()
            .filter_map(move |length| target.truncate(length))
            .filter(|prefix| self.prefixes.contains_key(prefix))
    }

    pub(crate) fn forwarding<'a>(&'a self, target: Prefix, outage: &'a Outage) -> Forwarding<'a> {
        // An aggregate that nobody announces is not there.
        let exists = |solution: &Solution<'_>| {
            let entries = &self.prefixes[&solution.prefix];
            !entries.own.is_empty()
                || !entries.announced.is_empty()
                || !entries.defaults.is_empty()
                || !solution.aggregated.origins.is_empty()
                || solution.unsettled.is_some()
        };
        let solutions =
            self.covering(target).map(|prefix| self.solve(prefix, outage)).filter(exists).collect();
        Forwarding {
            plan: self,
            outage,
            target,
            solutions,
            doubts_origins: false,
            is_filled: OnceCell::new(),
        }
    }

    /// Packets of no class, and then those of each, with its name.
    pub(crate) fn traffic(&self) -> impl Iterator<Item = (&str, Option<Selector>)> {
        let classes = self.classes.iter().map(|(name, selector)| (&**name, Some(*selector)));
        [("main", None)].into_iter().chain(classes)
    }

    /// Whether packets of no class find steadyd's routes at a router.
    pub(crate) fn uses_its_routes(&self, router: usize) -> bool {
        let kernel = &self.routers[router].config.kernel;
        let may_have_a_rule = !self.underlay.sites[router].is_complete();
        kernel.install && (kernel.table == u32::from(libc::RT_TABLE_MAIN) || may_have_a_rule)
    }

    pub(crate) fn is_filled(&self, target: Prefix) -> bool {
        let after = (Excluded(target), Unbounded);
        let planned =
            self.prefixes.range(after).map(|(prefix, _)| prefix).take_while(|&&p| target.covers(p));
        let in_kernels =
            self.underlay.kernel_prefixes.range(after).take_while(|&&p| target.covers(p));
        let mut inside: Vec<Prefix> = planned.chain(in_kernels).copied().collect();
        inside.sort_unstable();
        inside.dedup_by(|later, earlier| earlier.covers(*later));
        // The whole target counts as 2^127.
        let share =
            |prefix: &Prefix| (1u128 << 127) >> (prefix.length() - target.length()).min(127);
        inside.iter().map(share).fold(0, u128::saturating_add) >= 1 << 127
    }
}

impl Solution<'_> {
    /// The routes that a router's packets take, by the main table or a class's.
    pub(crate) fn forwarding_set(&self, router: usize, class: Option<usize>) -> Vec<Offer> {
        let offers = self.offers(router);
        let domain = &self.plan.routers[router].config.domain;
        let places =
            domain.forwarding(offers.iter().map(|offer| self.plan.contender(offer)), class);
        places.into_iter().map(|at| offers[at].clone()).collect()
    }

    /// The neighbor for whose sake a router keeps the route out of its kernel, if any.
    pub(crate) fn victim(&self, router: usize, class: Option<usize>) -> Option<Victim> {
        let captures = &self.plan.routers[router].captures;
        if !captures.holds(self.prefix) || self.is_filtered(router, class) {
            return None;
        }
        let family = self.prefix.family();
        let next_hop = |Offer { hop, .. }: Offer| {
            hop.address.as_deref().copied().or(self.plan.next_hop(hop.named_by, family))
        };
        let next_hops = self.forwarding_set(router, class).into_iter().filter_map(next_hop);
        let nowhere = self.discards(router, class).then(|| family.unspecified());
        captures
            .victim(self.prefix, &Vec::from_iter(next_hops.map(|hop| hop.address()).chain(nowhere)))
    }

    /// Whether a router's route is a blackhole, in the main table or a class's.
    pub(crate) fn discards(&self, router: usize, class: Option<usize>) -> bool {
        self.pick(router, class).is_some_and(Route::is_discarded)
    }

    /// Whether `[kernel] filter` keeps it out.
    fn is_filtered(&self, router: usize, class: Option<usize>) -> bool {
        let config = &self.plan.routers[router].config;
        self.pick(router, class).is_some_and(|route| is_filtered(config, self.prefix, route))
    }

    fn pick(&self, router: usize, class: Option<usize>) -> Option<&Route> {
        let kept = self.kept[router].iter().map(|offer| self.plan.contender(offer));
        Some(self.plan.routers[router].config.domain.pick(kept, class)?.1.route)
    }

    pub(crate) fn is_own(&self, router: usize) -> bool {
        self.kept
            .get(router)
            .and_then(|kept| kept.first())
            .is_some_and(|offer| offer.over.is_none())
    }
}

impl Match<'_> {
    pub(crate) fn prefix(self) -> Prefix {
        match self {
            Match::Learned(solution, _) => solution.prefix,
            Match::Kernel(prefix, _) | Match::Anchor(prefix) => prefix,
        }
    }
}

impl Forwarding<'_> {
    pub(crate) fn check_settled(&self) -> Result<(), String> {
        self.solutions.iter().try_for_each(Solution::check_settled)
    }

    /// The route that decides. A blackhole at the worst metric does only if it is longer than any other.
    pub(crate) fn longest_match(
        &self,
        site: usize,
        traffic: Option<Selector>,
    ) -> Option<Match<'_>> {
        let found = self.longest_route(site, traffic);
        let Some(config) = self.plan.routers.get(site).map(|router| &router.config) else {
            return found;
        };
        let has_class = config.kernel.classes.iter().any(|rule| Some(rule.selector) == traffic);
        let origination = &config.origination;
        if !(has_class && config.kernel.install || self.plan.uses_its_routes(site))
            || !origination.discards_unused && origination.aggregates.is_empty()
        {
            return found;
        }
        let has_anchor = |&prefix: &Prefix| {
            let solution = self.solutions.iter().find(|solution| solution.prefix == prefix);
            is_anchored(
                config,
                prefix,
                solution.and_then(|s| s.aggregated.origins.get(&site).copied()),
            )
        };
        let longer = found.map_or(0, |found| found.prefix().length() + 1)..=self.target.length();
        longer
            .rev()
            .filter_map(|length| self.target.truncate(length))
            .find(has_anchor)
            .map(Match::Anchor)
            .or(found)
    }

    /// What a router only originates is not in its kernel. A class's table holds steadyd's routes
    /// alone, and hands a packet on to the main table if the kernel has a longer match there.
    fn longest_route(&self, site: usize, traffic: Option<Selector>) -> Option<Match<'_>> {
        let host = self.plan.underlay.host(site, &self.outage.changes);
        let foreign = host.longest_match(self.target);
        let in_kernel = foreign.map(|(prefix, route)| Match::Kernel(prefix, route));
        let Some(router) = self.plan.routers.get(site) else { return in_kernel };
        let kernel = &router.config.kernel;
        let class =
            kernel.classes.iter().position(|rule| Some(rule.selector) == traffic && kernel.install);
        let is_installed = |solution: &&Solution<'_>| {
            let clashes = match class {
                Some(_) => host.is_on_link(solution.prefix),
                None => host.clashes(solution.prefix, kernel.metric),
            };
            solution.kept[site]
                .first()
                .is_some_and(|offer| offer.over.is_some() || offer.route.is_discarded())
                && !clashes
                && !solution.is_filtered(site, class)
                && solution.victim(site, class).is_none()
        };
        let learned = self.solutions.iter().find(is_installed);
        let wins = |solution: &&Solution<'_>| {
            foreign.is_none_or(|(prefix, route)| {
                let by_length = solution.prefix.length().cmp(&prefix.length());
                by_length.is_gt()
                    || by_length.is_eq() && (class.is_some() || kernel.metric < route.metric)
            })
        };
        let learned =
            learned.filter(|_| class.is_some() || self.plan.uses_its_routes(site)).filter(wins);
        learned.map(|solution| Match::Learned(solution, class)).or(in_kernel)
    }

    /// Every branch of multipath.
    pub(crate) fn steps(&self, site: usize, traffic: Option<Selector>) -> Vec<Step> {
        let plan = self.plan;
        let here = &plan.underlay.sites[site];
        if here.owns(self.target) {
            return vec![Step::End(Fate::Delivered)];
        }
        if site >= plan.routers.len() && !here.is_complete() {
            return vec![Step::End(Fate::Unknown)];
        }
        let found = self.longest_match(site, traffic);
        let steps = match found {
            None | Some(Match::Anchor(_)) => Vec::new(),
            Some(Match::Learned(solution, class)) if solution.discards(site, class) => {
                return vec![Step::End(Fate::Discarded)];
            }
            Some(Match::Learned(solution, class)) => self.learned_steps(solution, site, class),
            Some(Match::Kernel(prefix, route)) => self.kernel_steps(site, prefix, route),
        };
        // A router that offers a default route answers for all that no other prefix holds.
        let offers_default = |longest: &Solution<'_>| {
            let sessions = plan.routers.get(site).map(|router| router.sessions.clone());
            sessions.into_iter().flatten().any(|session| longest.sends_default(session))
        };
        let steps = match steps.is_empty() {
            true if self.solutions.first().is_some_and(offers_default) => {
                vec![Step::End(Fate::Delivered)]
            }
            true => vec![Step::End(Fate::BlackHole)],
            false => steps,
        };
        let Some(longest) = self.solutions.first().filter(|longest| longest.is_own(site)) else {
            return steps;
        };

        // At its origin a packet has arrived, unless the kernel is known to send it on.
        let has_prefix =
            found.is_some_and(|found| found.prefix().length() >= longest.prefix.length());
        let may_lack_prefix = here.is_complete() || self.doubts_origins;
        let goes_on = |step: Step| match step {
            Step::End(_) => false,
            Step::To(next) if has_prefix => next < plan.routers.len(),
            _ => may_lack_prefix && !*self.is_filled.get_or_init(|| plan.is_filled(self.target)),
        };
        steps
            .into_iter()
            .map(|step| if goes_on(step) { step } else { Step::End(Fate::Delivered) })
            .collect()
    }

    fn kernel_steps(&self, site: usize, prefix: Prefix, route: &ForeignRoute) -> Vec<Step> {
        let underlay = &self.plan.underlay;
        let changes = &self.outage.changes;
        let one_address =
            Some(self.target.address()).filter(|&address| Prefix::host(address) == self.target);
        // A link has what lies in its subnet, unless some router announces a part of that.
        let is_here =
            self.solutions.first().is_none_or(|longest| longest.prefix.length() <= prefix.length());
        let live = route.via.iter().filter(|via| underlay.host(site, changes).is_up(via.link));
        live.map(|via| {
            let found = via
                .gateway
                .or(one_address)
                .and_then(|address| underlay.find((site, via.link), address, changes));
            match (found, via.gateway) {
                (Some((next, _)), _) => Step::To(next),
                (None, None) => Step::End(if is_here { Fate::Delivered } else { Fate::BlackHole }),
                (None, Some(gateway)) if underlay.owners(gateway).is_empty() => {
                    Step::End(Fate::Unknown)
                }
                (None, Some(_)) => Step::End(Fate::BlackHole),
            }
        })
        .collect()
    }

    fn learned_steps(
        &self,
        solution: &Solution<'_>,
        router: usize,
        class: Option<usize>,
    ) -> Vec<Step> {
        let plan = self.plan;
        let mut gateways: Vec<Gateway> = Vec::new();
        let mut steps = Vec::new();
        for offer in solution.forwarding_set(router, class) {
            let Some((session, _)) = offer.over else { continue };
            // Where the plan cannot see, packets are taken to reach the next hop.
            let named_by = &plan.sessions[offer.hop.named_by];
            let assumed = match named_by.twin {
                // A route server has set this next hop, and carries no packets itself.
                Some(_) if offer.hop.address.is_some() && plan.is_client(offer.hop.named_by) => {
                    Step::End(Fate::Unknown)
                }
                twin => twin.map_or(Step::Exit(offer.hop.named_by), |(_, far)| Step::To(far)),
            };
            let Delivery::Resolved(resolution) =
                plan.delivery(session, &offer.hop, self.target.family(), self.outage)
            else {
                steps.push(assumed);
                continue;
            };
            for &gateway in resolution.gateways.iter() {
                if gateways.contains(&gateway) {
                    continue;
                }
                gateways.push(gateway);
                let is_unseen = |site: usize| {
                    let is_neighbor = plan.underlay.sites[site]
                        .owns(Prefix::host(named_by.neighbor.peering.address));
                    site >= plan.routers.len()
                        && (is_neighbor || !plan.underlay.sites[site].is_complete())
                };
                steps.push(
                    match plan.underlay.find(
                        (router, gateway.link),
                        gateway.address,
                        &self.outage.changes,
                    ) {
                        Some((next, _)) if is_unseen(next) => assumed,
                        Some((next, _)) => Step::To(next),
                        None if plan.underlay.owners(gateway.address).is_empty() => assumed,
                        None => Step::End(Fate::BlackHole),
                    },
                );
            }
        }
        steps.truncate(plan.routers[router].config.kernel.max_paths.into());
        steps
    }

    /// The outside can be trusted with a prefix that it announces itself.
    pub(crate) fn fate_outside(&self) -> Fate {
        let is_announced =
            |longest: &Solution<'_>| !self.plan.prefixes[&longest.prefix].announced.is_empty();
        if self.solutions.first().is_some_and(is_announced) {
            Fate::Delivered
        } else {
            Fate::BlackHole
        }
    }
}
