//! The state of one prefix, and what each session carries in it.

use crate::{Outage, Plan};
use smallvec::{SmallVec, smallvec};
use std::borrow::Cow;
use std::sync::Arc;
use steadyd_policy::{Contender, Order, Probe, Rank, Reach, Reject, Route, compare};
use steadyd_proto::{Attributes, Prefix};
use steadyd_rib::{ExportRule, own_route};

/// A route at a router.
#[derive(Clone, PartialEq)]
pub(crate) struct Offer {
    pub(crate) route: Route,
    pub(crate) rank: Rank,
    /// The session that it came over, and its path number. `None` if it is the router's own.
    pub(crate) over: Option<(usize, u32)>,
    /// The session whose neighbor is its next hop. That is another one if it has been reflected.
    pub(crate) named_by: usize,
}

/// A route on its way over a session.
pub(crate) struct Message {
    pub(crate) path_id: u32,
    pub(crate) attributes: Arc<Attributes>,
    pub(crate) named_by: usize,
}

pub(crate) type Offers = SmallVec<[Offer; 1]>;

/// Why a prefix has no result.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unsettled {
    Oscillates,
    /// It crosses a session that flaps.
    Flaps,
    /// The routers had neither settled nor repeated themselves when the search reached its limit.
    Undecided,
}

pub(crate) struct Solution<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) prefix: Prefix,
    pub(crate) outage: &'a Outage,
    /// What each router advertises, the chosen route first.
    pub(crate) kept: Vec<Offers>,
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

    /// The state before any route has been passed on.
    pub(crate) fn unsolved<'a>(&'a self, prefix: Prefix, outage: &'a Outage) -> Solution<'a> {
        let kept = vec![Offers::new(); self.routers.len()];
        Solution { plan: self, prefix, outage, kept, unsettled: None }
    }

    pub(crate) fn solve<'a>(&'a self, prefix: Prefix, outage: &'a Outage) -> Solution<'a> {
        let mut solution = self.unsolved(prefix, outage);
        match (self.increasing, self.has_partial_order) {
            (true, false) => solution.search(),
            (true, true) => solution.search_sets(),
            (false, _) => solution.iterate(),
        }
        if outage.flapping.iter().any(|&session| solution.offered(session).next().is_some()) {
            solution.unsettled = Some(Unsettled::Flaps);
        }
        solution
    }
}

impl Solution<'_> {
    /// The error says why there is no result.
    pub(crate) fn check_settled(&self) -> Result<(), String> {
        let prefix = self.prefix;
        match self.unsettled {
            None => Ok(()),
            Some(Unsettled::Oscillates) => Err(format!("{prefix} does not settle")),
            Some(Unsettled::Flaps) => {
                Err(format!("{prefix} does not settle, since it crosses a session that flaps"))
            }
            Some(Unsettled::Undecided) => {
                Err(format!("{prefix} had not settled when the search reached its limit"))
            }
        }
    }

    fn carries(&self, session: usize) -> bool {
        self.plan.sessions[session].agreement.families[self.prefix.family()]
            && !self.outage.sessions.contains(&session)
    }

    /// What a router sends over one of its sessions for a route that it keeps.
    pub(crate) fn send<'p>(
        &'p self,
        session: usize,
        offer: &Offer,
        probe: &mut Probe<'p>,
    ) -> Option<Arc<Attributes>> {
        let rule = self.plan.export_rule(session);
        let is_its_own = offer.over.is_some_and(|(from, _)| from == session);
        rule.admits(self.prefix.family(), is_its_own)
            .ok()
            .filter(|()| !self.outage.sessions.contains(&session))?;
        rule.attributes(&offer.route, probe).ok().map(Arc::new)
    }

    /// The same with its next hop, for the session's other end, unless there is none to offer.
    pub(crate) fn message(&self, session: usize, offer: &Offer, path_id: u32) -> Option<Message> {
        let plan = self.plan;
        let end = &plan.sessions[session];
        let attributes = self.send(session, offer, &mut Probe::new(self.prefix))?;
        let is_reflected = plan.export_rule(session).reflects(&offer.route)
            && plan.keeps_next_hop(offer.named_by, self.prefix.family());
        let named_by = if is_reflected { offer.named_by } else { end.twin?.0 };
        Some(Message { path_id, attributes, named_by })
    }

    /// What a router's import makes of attributes that arrive over one of its sessions.
    pub(crate) fn import<'p>(
        &'p self,
        session: usize,
        attributes: &Arc<Attributes>,
        probe: &mut Probe<'p>,
    ) -> Result<Route, Reject> {
        let end = &self.plan.sessions[session];
        let domain = &self.plan.routers[end.router].config.domain;
        let sender = (end.agreement.asn, end.agreement.id);
        end.neighbor.import.apply(domain, &end.neighbor.terms, sender, attributes, probe)
    }

    /// How the receiver reaches a message's next hop. `None` if the sender has none to offer.
    pub(crate) fn reach(&self, session: usize, message: &Message) -> Option<Reach> {
        self.plan.delivery(session, message.named_by, self.prefix.family(), self.outage).reach()
    }

    /// The usable route that a message becomes.
    pub(crate) fn receive(&self, session: usize, message: &Message) -> Option<Offer> {
        let config = &self.plan.routers[self.plan.sessions[session].router].config;
        let reach = self
            .reach(session, message)
            .filter(|&reach| reach != Reach::Unresolved || !config.kernel.install)?;
        let route = self.import(session, &message.attributes, &mut Probe::new(self.prefix)).ok()?;
        let rank = config.domain.order().rank(&route).with_reach(reach);
        Some(Offer {
            route,
            rank,
            over: Some((session, message.path_id)),
            named_by: message.named_by,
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
        announced.filter(move |(over, _)| *over == session).map(move |(_, attributes)| Message {
            path_id: 0,
            attributes: attributes.clone(),
            named_by: session,
        })
    }

    /// Where the prefix enters, as routers and their routes.
    pub(crate) fn entries(&self) -> Vec<(usize, Offer)> {
        let plan = self.plan;
        let mut found = Vec::new();
        let Some(entries) = plan.prefixes.get(&self.prefix) else { return found };
        for (index, usual) in
            entries.own.iter().filter(|(router, _)| !self.outage.failures.routers.contains(router))
        {
            let router = &plan.routers[*index];
            let route = match self.outage.changes.get(index) {
                Some(host) => {
                    own_route(&router.config, host, self.prefix, &mut Probe::new(self.prefix))
                }
                None => Some(usual.clone()),
            };
            let offer = |route| Offer {
                rank: router.config.domain.order().rank(&route),
                route,
                over: None,
                named_by: 0,
            };
            found.extend(route.map(|route| (*index, offer(route))));
        }
        for &(session, _) in &entries.announced {
            found.extend(self.offered(session).map(|offer| (plan.sessions[session].router, offer)));
        }
        found
    }

    /// What arrives over a session.
    pub(crate) fn heard(&self, session: usize) -> impl Iterator<Item = Message> {
        let from_router =
            self.plan.sessions[session].twin.into_iter().flat_map(move |(twin, far)| {
                let sent =
                    self.plan.export_rule(twin).select(self.prefix.family(), &self.kept[far]);
                sent.filter_map(move |(path_id, offer)| self.message(twin, offer, path_id))
            });
        from_router
            .filter(move |message| self.reach(session, message).is_some())
            .chain(self.announced(session))
    }

    /// A router's usable candidates, best first.
    pub(crate) fn offers(&self, router: usize) -> Vec<Offer> {
        let plan = self.plan;
        let mut offers =
            Vec::from_iter(self.kept[router].first().filter(|offer| offer.over.is_none()).cloned());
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
                self.kept[far as usize].first().is_some_and(|theirs| theirs.rank < chosen.rank)
            };
            if plan.twins[session].is_none_or(better_off) {
                offers.extend(self.offered(session).map(Cow::Owned));
            }
        }
        offers.sort_by(|a, b| compare(plan.contender(a), plan.contender(b)));
        offers
    }

    fn offered(&self, session: usize) -> impl Iterator<Item = Offer> {
        self.heard(session).filter_map(move |message| self.receive(session, &message))
    }
}

impl Plan {
    /// Notes what lets [`Plan::solve`] take short cuts.
    pub(crate) fn prepare(&mut self) {
        let orders = || self.routers.iter().map(|router| router.config.domain.order());
        let default = Order::default();
        self.has_partial_order = orders().any(Order::is_partial);
        self.is_plain = orders().all(|order| *order == default)
            && !self.sessions.iter().any(|session| session.agreement.encoding.interior);
        self.twins = self
            .sessions
            .iter()
            .map(|session| session.twin.map(|(twin, far)| (twin as u32, far as u32)))
            .collect();
    }
}
