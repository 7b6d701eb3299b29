//! The state of one prefix, and what each session carries in it.

use crate::next_hop::Hop;
use crate::outage::Aggregated;
use crate::{Announced, Outage, Plan};
use smallvec::{SmallVec, smallvec};
use std::borrow::Cow;
use std::sync::Arc;
use steadyd_policy::{
    Contender, Feature, LinkBandwidth, Order, Probe, Rank, Reach, Reject, Route, SendPaths, compare,
};
use steadyd_proto::{Attributes, Family, NextHop, Prefix};
use steadyd_rib::{ExportRule, own_route, rank_if_usable};

/// A route at a router.
#[derive(Clone, PartialEq)]
pub(crate) struct Offer {
    pub(crate) route: Route,
    pub(crate) rank: Rank,
    /// The session that it came over, and its path number. `None` if it is the router's own.
    pub(crate) over: Option<(usize, u32)>,
    pub(crate) hop: Hop,
}

impl Offer {
    /// Less is better, and every edge between members makes it more.
    pub(crate) fn place(&self) -> (bool, Rank) {
        (self.route.is_stale(), self.rank)
    }
}

/// A route on its way over a session.
pub(crate) struct Message {
    pub(crate) path_id: u32,
    pub(crate) attributes: Arc<Attributes>,
    pub(crate) hop: Hop,
}

impl Announced {
    pub(crate) fn message(&self) -> Message {
        let hop = Hop { named_by: self.session, address: self.next_hop.clone() };
        Message { path_id: self.path_id, attributes: self.attributes.clone(), hop }
    }
}

pub(crate) type Offers = SmallVec<[Offer; 1]>;

/// What a router advertises that depends on routes other than those that it keeps.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Surplus {
    /// The routes of `send-paths`, if it has a session with that value.
    pub(crate) equal: Vec<Offer>,
    pub(crate) all: Vec<Offer>,
    pub(crate) bandwidth: Option<LinkBandwidth>,
}

/// Why a prefix has no result.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unsettled {
    Oscillates,
    /// It crosses a session that flaps.
    Flaps,
    /// It is an aggregate, and a prefix inside it has no result.
    Inside,
    /// The routers had neither settled nor repeated themselves when the search reached its limit.
    Undecided,
}

impl Unsettled {
    pub(crate) fn describe(self, prefix: Prefix) -> String {
        let why = match self {
            Unsettled::Oscillates => "does not settle",
            Unsettled::Flaps => "does not settle, since it crosses a session that flaps",
            Unsettled::Inside => "may not settle, since a prefix inside it does not",
            Unsettled::Undecided => "had not settled when the search reached its limit",
        };
        format!("{prefix} {why}")
    }
}

pub(crate) struct Solution<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) prefix: Prefix,
    pub(crate) outage: &'a Outage,
    pub(crate) aggregated: Aggregated,
    /// The routers that have a route of their own, in order, each with that route.
    own: Vec<(usize, Offer)>,
    /// What each router advertises, the chosen route first.
    pub(crate) kept: Vec<Offers>,
    /// The same beyond the chosen route. Empty unless some router advertises more than that.
    pub(crate) surplus: Vec<Surplus>,
    /// If this is set, `kept` is one moment of many, and must not be shown.
    pub(crate) unsettled: Option<Unsettled>,
}

impl Plan {
    pub(crate) fn contender<'a>(&'a self, offer: &'a Offer) -> Contender<'a> {
        Contender {
            route: &offer.route,
            rank: &offer.rank,
            source: offer.over.map(|(session, path_id)| (&self.sessions[session].source, path_id)),
        }
    }

    #[inline]
    pub(crate) fn export_rule(&self, session: usize) -> ExportRule<'_> {
        let end = &self.sessions[session];
        ExportRule::new(&self.routers[end.router].config.domain, &end.neighbor, &end.agreement)
    }

    /// What a router's import makes of a message that arrives over one of its sessions.
    pub(crate) fn import<'p>(
        &'p self,
        session: usize,
        message: &Message,
        family: Family,
        probe: &mut Probe<'p>,
    ) -> Result<Route, Reject> {
        let end = &self.sessions[session];
        let domain = &self.routers[end.router].config.domain;
        let sender = (end.agreement.asn, end.agreement.id);
        if self.tests_next_hops {
            probe.arrive_by(self.address_of(&message.hop, family), end.neighbor.peering.address);
        }
        end.neighbor.import.apply(domain, &end.neighbor.terms, sender, &message.attributes, probe)
    }

    /// For a router with these usable routes, best first.
    pub(crate) fn surplus(&self, router: usize, offers: &[Offer]) -> Surplus {
        let config = &self.routers[router].config;
        let sorted = offers.iter().map(|offer| self.contender(offer));
        let offered = |paths: SendPaths| {
            let mut sessions = self.routers[router].sessions.clone();
            let is_used = sessions.any(|at| self.sessions[at].neighbor.peering.send_paths == paths);
            let places = is_used.then(|| config.domain.offered(sorted.clone(), paths));
            places.into_iter().flatten().map(|at| offers[at].clone()).collect()
        };
        Surplus {
            equal: offered(SendPaths::Equal),
            all: offered(SendPaths::All),
            bandwidth: config.domain.summed_bandwidth(sorted.clone(), config.kernel.max_paths),
        }
    }

    /// The state before any route has been passed on.
    pub(crate) fn unsolved<'a>(&'a self, prefix: Prefix, outage: &'a Outage) -> Solution<'a> {
        let kept = vec![Offers::new(); self.routers.len()];
        Solution {
            plan: self,
            prefix,
            outage,
            aggregated: Aggregated::default(),
            own: Vec::new(),
            kept,
            surplus: vec![
                Surplus::default();
                if self.has_surplus { self.routers.len() } else { 0 }
            ],
            unsettled: None,
        }
    }

    pub(crate) fn solve<'a>(&'a self, prefix: Prefix, outage: &'a Outage) -> Solution<'a> {
        let mut solution = self.unsolved(prefix, outage);
        solution.aggregated = self.aggregated(prefix, outage);
        solution.own = solution.own_offers();
        match (self.increasing && !self.has_surplus, self.has_partial_order) {
            (true, false) => solution.search(),
            (true, true) => solution.search_sets(),
            (false, _) => solution.iterate(),
        }
        if outage.flapping.iter().any(|&session| solution.offered(session).next().is_some()) {
            solution.unsettled = Some(Unsettled::Flaps);
        }
        if solution.aggregated.is_unsettled {
            solution.unsettled = Some(Unsettled::Inside);
        }
        solution
    }
}

impl Solution<'_> {
    /// The error says why there is no result.
    pub(crate) fn check_settled(&self) -> Result<(), String> {
        self.unsettled.map_or(Ok(()), |why| Err(why.describe(self.prefix)))
    }

    fn carries(&self, session: usize) -> bool {
        self.plan.sessions[session].agreement.families[self.prefix.family()]
            && !self.outage.sessions.contains(&session)
    }

    /// What a router sends over one of its sessions for a route that it keeps, and any next hop that
    /// its policy sets.
    pub(crate) fn send<'p>(
        &'p self,
        session: usize,
        offer: &Offer,
        probe: &mut Probe<'p>,
    ) -> Option<(Attributes, Option<NextHop>)> {
        let rule = self.plan.export_rule(session);
        let is_its_own = offer.over.is_some_and(|(from, _)| from == session);
        rule.admits(self.prefix.family(), is_its_own).ok()?;
        if self.outage.sessions.contains(&session) || rule.originates(self.prefix) {
            return None;
        }
        let surplus = self.surplus.get(self.plan.sessions[session].router);
        let bandwidth = surplus.and_then(|surplus| surplus.bandwidth);
        let (attributes, set) = rule.run_policy(offer.route.clone(), bandwidth, probe).ok()?;
        let can_be_told = match set {
            Some(next_hop) => !rule.leads_back(next_hop),
            None => !offer.route.is_served() || self.can_pass_on(&offer.hop, session),
        };
        can_be_told.then_some((attributes, set))
    }

    /// Goes through the routes that a session is offered, as [`ExportRule::select`] does.
    pub(crate) fn select(&self, session: usize, send: impl FnMut(u32, &Offer) -> bool) {
        let rule = self.plan.export_rule(session);
        let router = self.plan.sessions[session].router;
        if rule.is_served() {
            rule.select(self.prefix.family(), &self.served(router), send);
        } else {
            let offered = match rule.send_paths {
                SendPaths::Best => &self.kept[router][..],
                SendPaths::Equal => &self.surplus[router].equal,
                _ => &self.surplus[router].all,
            };
            rule.select(self.prefix.family(), offered, send);
        }
    }

    /// The same as it arrives at the session's other end, if that is in the plan.
    pub(crate) fn message(&self, session: usize, offer: &Offer, path_id: u32) -> Option<Message> {
        let plan = self.plan;
        let (twin, _) = plan.sessions[session].twin?;
        let (attributes, set) = self.send(session, offer, &mut Probe::new(self.prefix))?;
        let is_reflected = plan.export_rule(session).reflects(&offer.route)
            && plan.keeps_next_hop(&offer.hop, self.prefix.family());
        let hop = if is_reflected || offer.route.is_served() && set.is_none() {
            offer.hop.clone()
        } else {
            Hop { named_by: twin, address: set.map(Arc::new) }
        };
        Some(Message { path_id, attributes: Arc::new(attributes), hop })
    }

    /// Whether a session is up, and sends this prefix by `default-originate`.
    pub(crate) fn sends_default(&self, session: usize) -> bool {
        self.prefix.length() == 0
            && self.plan.export_rule(session).originates(self.prefix)
            && self.carries(session)
    }

    pub(crate) fn import<'p>(
        &'p self,
        session: usize,
        message: &Message,
        probe: &mut Probe<'p>,
    ) -> Result<Route, Reject> {
        self.plan.import(session, message, self.prefix.family(), probe)
    }

    /// How the receiver reaches a message's next hop. `None` if the sender has none to offer.
    pub(crate) fn reach(&self, session: usize, message: &Message) -> Option<Reach> {
        self.plan.delivery(session, &message.hop, self.prefix.family(), self.outage).reach()
    }

    /// The usable route that a message becomes.
    pub(crate) fn receive(&self, session: usize, message: &Message) -> Option<Offer> {
        let config = &self.plan.routers[self.plan.sessions[session].router].config;
        let reach = self.reach(session, message)?;
        let mut route = self.import(session, message, &mut Probe::new(self.prefix)).ok()?;
        let rank = rank_if_usable(config, &mut route, reach)?;
        Some(Offer {
            route,
            rank,
            over: Some((session, message.path_id)),
            hop: message.hop.clone(),
        })
    }

    /// One whole edge, from the sender's session.
    pub(crate) fn extend(&self, session: usize, offer: &Offer, path_id: u32) -> Option<Offer> {
        self.receive(self.plan.sessions[session].twin?.0, &self.message(session, offer, path_id)?)
    }

    /// What the outside announces over a session.
    fn announced(&self, session: usize) -> impl Iterator<Item = Message> {
        let is_open = self.plan.sessions[session].twin.is_none() && self.carries(session);
        let entries = is_open.then(|| self.plan.prefixes.get(&self.prefix)).flatten();
        let announced = entries.into_iter().flat_map(|entries| &entries.announced);
        announced.filter(move |announced| announced.session == session).map(Announced::message)
    }

    fn own_offers(&self) -> Vec<(usize, Offer)> {
        let Some(entries) = self.plan.prefixes.get(&self.prefix) else { return Vec::new() };
        let origins = &self.aggregated.origins;
        let usual = entries.own.iter().filter(|(router, _)| !origins.contains_key(router));
        let usual = usual.map(|(router, route)| (*router, Some(route)));
        let offer = |(router, usual): (usize, Option<&Route>)| {
            let config = &self.plan.routers[router].config;
            let route = match usual.filter(|_| !self.outage.changes.contains_key(&router)) {
                Some(route) => route.clone(),
                None => {
                    let host = self.plan.underlay.host(router, &self.outage.changes);
                    own_route(
                        config,
                        host,
                        self.prefix,
                        self.plan.routers[router].announced.get(&self.prefix),
                        origins.get(&router).copied(),
                        &mut Probe::new(self.prefix),
                    )?
                }
            };
            let rank = config.domain.order().rank(&route);
            Some((router, Offer { route, rank, over: None, hop: Hop::of_neighbor(0) }))
        };
        let routers = usual.chain(origins.keys().map(|&router| (router, None)));
        let alive = routers.filter(|(router, _)| !self.outage.failures.routers.contains(router));
        let mut offers: Vec<_> = alive.filter_map(offer).collect();
        offers.sort_by_key(|&(router, _)| router);
        offers
    }

    /// A router's own route, whether or not it is chosen.
    pub(crate) fn own(&self, router: usize) -> Option<&Offer> {
        let at = self.own.binary_search_by_key(&router, |&(router, _)| router).ok()?;
        Some(&self.own[at].1)
    }

    /// Where the prefix enters, as routers and their routes.
    pub(crate) fn entries(&self) -> Vec<(usize, Offer)> {
        let plan = self.plan;
        let mut found = self.own.clone();
        let Some(entries) = plan.prefixes.get(&self.prefix) else { return found };
        let by_session = entries.announced.chunk_by(|a, b| a.session == b.session);
        let announcing = by_session.map(|routes| routes[0].session);
        for session in announcing.chain(entries.defaults.iter().copied()) {
            found.extend(self.offered(session).map(|offer| (plan.sessions[session].router, offer)));
        }
        found
    }

    /// What arrives over a session.
    pub(crate) fn heard(&self, session: usize) -> impl Iterator<Item = Message> {
        let mut messages = SmallVec::<[Message; 1]>::new();
        if let Some((twin, _)) = self.plan.sessions[session].twin {
            let mut add = |message: Option<Message>| {
                let arrives = message.filter(|message| self.reach(session, message).is_some());
                arrives.map(|message| messages.push(message)).is_some()
            };
            self.select(twin, |path_id, offer| add(self.message(twin, offer, path_id)));
            add(self.sends_default(twin).then(|| Message {
                path_id: 0,
                attributes: Arc::new(self.plan.export_rule(twin).default_route()),
                hop: Hop::of_neighbor(session),
            }));
        }
        messages.into_iter().chain(self.announced(session))
    }

    /// A router's usable candidates, best first.
    pub(crate) fn offers(&self, router: usize) -> Vec<Offer> {
        let plan = self.plan;
        let mut offers = Vec::from_iter(self.own(router).cloned());
        for session in plan.routers[router].sessions.clone() {
            offers.extend(self.offered(session));
        }
        offers.sort_by(|a, b| compare(plan.contender(a), plan.contender(b)));
        offers
    }

    /// The same, or only those that can tie with the chosen one. Every edge makes a route worse, so
    /// under the default order these come from routers that are better off.
    pub(crate) fn best_offers(&self, router: usize) -> SmallVec<[Cow<'_, Offer>; 2]> {
        let plan = self.plan;
        let Some(chosen) = self.kept[router].first().filter(|_| plan.increasing && plan.is_plain)
        else {
            return self.offers(router).into_iter().map(Cow::Owned).collect();
        };
        let mut offers: SmallVec<[_; 2]> = smallvec![Cow::Borrowed(chosen)];
        for session in plan.routers[router]
            .sessions
            .clone()
            .filter(|&session| chosen.over != Some((session, 0)))
        {
            let better_off = |(_, far): (u32, u32)| {
                self.kept[far as usize]
                    .first()
                    .is_some_and(|theirs| theirs.place() < chosen.place())
            };
            if plan.twins[session].is_none_or(better_off) {
                offers.extend(self.offered(session).map(Cow::Owned));
            }
        }
        offers.sort_by(|a, b| compare(plan.contender(a), plan.contender(b)));
        offers
    }

    pub(crate) fn offered(&self, session: usize) -> impl Iterator<Item = Offer> {
        self.heard(session).filter_map(move |message| self.receive(session, &message))
    }
}

impl Plan {
    /// Whether one router of the plan sends another a default route that is no extension of its own.
    pub(crate) fn sends_defaults_inside(&self) -> bool {
        self.sessions
            .iter()
            .any(|session| session.twin.is_some() && session.neighbor.default_originate)
    }

    /// Notes what lets [`Plan::solve`] take short cuts.
    pub(crate) fn prepare(&mut self) {
        let orders = || self.routers.iter().map(|router| router.config.domain.order());
        let default = Order::default();
        self.has_partial_order = orders().any(Order::is_partial);
        self.has_surplus =
            self.routers.iter().any(|router| router.config.domain.weighted_multipath)
                || self.sessions.iter().any(|at| at.neighbor.peering.send_paths != SendPaths::Best);
        self.is_plain = orders().all(|order| *order == default)
            && !self.has_surplus
            && !self.sessions.iter().any(|session| session.agreement.encoding.interior)
            && !self.sends_defaults_inside();
        self.has_route_server = (0..self.sessions.len()).any(|at| self.is_served(at));
        self.tests_next_hops = self.has_route_server
            || self
                .sessions
                .iter()
                .any(|session| session.neighbor.import.uses(Feature::NextHop).is_some());
        self.twins = self
            .sessions
            .iter()
            .map(|session| session.twin.map(|(twin, far)| (twin as u32, far as u32)))
            .collect();
    }
}
