//! The stable state of one prefix.

use super::Plan;
use anyhow::bail;
use smallvec::{SmallVec, smallvec};
use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::sync::Arc;
use steadyd_policy::{Contender, Export, Order, Policy, Probe, Rank, Route, compare};
use steadyd_proto::{Attributes, Prefix};

/// Choices for each router, after which a network without the promise counts as not settling.
const MAX_CHOICES: usize = 200;

/// Routers and sessions that are down. Both ends of a session are listed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Outage {
    pub(super) routers: BTreeSet<usize>,
    pub(super) sessions: BTreeSet<usize>,
}

/// A route at a router.
#[derive(Clone, PartialEq)]
pub(super) struct Offer {
    pub(super) route: Route,
    pub(super) rank: Rank,
    /// The session that it came over, and its path number. `None` if it is the router's own.
    pub(super) over: Option<(usize, u32)>,
}

pub(super) type Offers = SmallVec<[Offer; 1]>;

pub(super) struct Solution<'a> {
    pub(super) plan: &'a Plan,
    pub(super) prefix: Prefix,
    pub(super) outage: &'a Outage,
    /// What each router advertises, the chosen route first.
    pub(super) kept: Vec<Offers>,
    pub(super) settled: bool,
}

impl Plan {
    /// Each is `ROUTER`, or `ROUTER:NEIGHBOR` with the neighbor's name or that of its router.
    pub(crate) fn outage(&self, failures: &[String]) -> anyhow::Result<Outage> {
        let mut outage = Outage::default();
        for failure in failures {
            let (router, far) = failure
                .split_once(':')
                .map_or((&**failure, None), |(router, far)| (router, Some(far)));
            let router = self.router_named(router)?;
            let sessions = self.routers[router].sessions.clone();
            let named = |name: &str| {
                sessions
                    .clone()
                    .filter(|&at| {
                        *self.sessions[at].neighbor.name == *name || self.far_name(at) == name
                    })
                    .collect::<Vec<_>>()
            };
            match far.map(named) {
                None => self.fail_router(&mut outage, router),
                Some(cut) if cut.is_empty() => {
                    let names: Vec<_> = sessions.map(|at| self.far_name(at)).collect();
                    bail!(
                        "--fail {}: {} has sessions only with [{}]",
                        steadyd_proto::Escaped(failure),
                        self.routers[router].name,
                        names.join(", ")
                    );
                }
                Some(cut) => {
                    cut.into_iter().for_each(|session| self.fail_session(&mut outage, session))
                }
            }
        }
        Ok(outage)
    }

    pub(super) fn fail_session(&self, outage: &mut Outage, session: usize) {
        outage
            .sessions
            .extend([session].into_iter().chain(self.sessions[session].twin.map(|(twin, _)| twin)));
    }

    pub(super) fn fail_router(&self, outage: &mut Outage, router: usize) {
        outage.routers.insert(router);
        self.routers[router]
            .sessions
            .clone()
            .for_each(|session| self.fail_session(outage, session));
    }

    pub(super) fn contender<'a>(&'a self, offer: &'a Offer) -> Contender<'a> {
        Contender {
            route: &offer.route,
            rank: &offer.rank,
            source: offer.over.map(|(session, path_id)| (&self.sessions[session].source, path_id)),
        }
    }

    pub(super) fn solve<'a>(&'a self, prefix: Prefix, outage: &'a Outage) -> Solution<'a> {
        let mut solution = Solution {
            plan: self,
            prefix,
            outage,
            kept: vec![Offers::new(); self.routers.len()],
            settled: true,
        };
        if self.increasing && !self.has_partial_order {
            solution.search();
        } else {
            solution.iterate();
        }
        solution
    }
}

impl Solution<'_> {
    fn carries(&self, session: usize) -> bool {
        self.plan.sessions[session].agreement.families[self.prefix.family()]
            && !self.outage.sessions.contains(&session)
    }

    /// What a router sends over one of its sessions for a route that it keeps.
    pub(super) fn send<'p>(
        &'p self,
        session: usize,
        offer: &Offer,
        probe: &mut Probe<'p>,
    ) -> Option<Arc<Attributes>> {
        let end = &self.plan.sessions[session];
        let wanted = self.carries(session) && offer.over.is_none_or(|(from, _)| from != session);
        let domain = &self.plan.routers[end.router].config.domain;
        wanted.then(|| {
            end.neighbor.export.apply(domain, end.audience, &offer.route, probe).ok().map(Arc::new)
        })?
    }

    /// What a router makes of attributes that arrive over one of its sessions.
    pub(super) fn receive<'p>(
        &'p self,
        over: (usize, u32),
        attributes: &Arc<Attributes>,
        probe: &mut Probe<'p>,
    ) -> Option<Offer> {
        let end = &self.plan.sessions[over.0];
        let (domain, sender) =
            (&self.plan.routers[end.router].config.domain, (end.agreement.asn, end.agreement.id));
        let route = end
            .neighbor
            .import
            .apply(domain, &end.neighbor.terms, sender, attributes, probe)
            .ok()?;
        Some(Offer { rank: domain.order().rank(&route), route, over: Some(over) })
    }

    /// One whole edge, from the sender's session.
    pub(super) fn extend(&self, session: usize, offer: &Offer) -> Option<Offer> {
        let sent = self.send(session, offer, &mut Probe::new(self.prefix))?;
        self.receive((self.plan.sessions[session].twin?.0, 0), &sent, &mut Probe::new(self.prefix))
    }

    /// Where the prefix enters, as routers and their routes.
    pub(super) fn entries(&self) -> impl Iterator<Item = (usize, Offer)> {
        let (plan, entries) = (self.plan, self.plan.prefixes.get(&self.prefix));
        let own = entries
            .into_iter()
            .flat_map(|entries| &entries.own)
            .filter(|(router, _)| !self.outage.routers.contains(router));
        let own = own.map(|(router, route)| {
            (
                *router,
                Offer {
                    rank: plan.routers[*router].config.domain.order().rank(route),
                    route: route.clone(),
                    over: None,
                },
            )
        });
        let announced = entries
            .into_iter()
            .flat_map(|entries| &entries.announced)
            .filter(|(session, _)| self.carries(*session));
        own.chain(announced.filter_map(|(session, attributes)| {
            Some((
                plan.sessions[*session].router,
                self.receive((*session, 0), attributes, &mut Probe::new(self.prefix))?,
            ))
        }))
    }

    /// What arrives over a session: each route's path number and attributes.
    pub(super) fn heard(&self, session: usize) -> impl Iterator<Item = (u32, Arc<Attributes>)> {
        let end = &self.plan.sessions[session];
        let paths =
            if end.agreement.incoming.add_path[self.prefix.family()] { usize::MAX } else { 1 };
        let from_router = end.twin.into_iter().flat_map(move |(twin, far)| {
            (0..).zip(&self.kept[far]).take(paths).filter_map(move |(path_id, offer)| {
                Some((path_id, self.send(twin, offer, &mut Probe::new(self.prefix))?))
            })
        });
        let entries = end
            .twin
            .is_none()
            .then(|| self.plan.prefixes.get(&self.prefix))
            .flatten()
            .filter(|_| self.carries(session));
        from_router.chain(
            entries
                .into_iter()
                .flat_map(|entries| &entries.announced)
                .filter(move |(over, _)| *over == session)
                .map(|(_, a)| (0, a.clone())),
        )
    }

    /// A router's usable candidates, best first.
    pub(super) fn offers(&self, router: usize) -> Vec<Offer> {
        let (plan, mut offers) = (
            self.plan,
            Vec::from_iter(self.kept[router].first().filter(|offer| offer.over.is_none()).cloned()),
        );
        for session in plan.routers[router].sessions.clone() {
            offers.extend(self.offered(session));
        }
        offers.sort_by(|a, b| compare(plan.contender(a), plan.contender(b)));
        offers
    }

    /// The same, or only those that can tie with the chosen one. Every edge makes a route worse, so
    /// under the default order these come from routers that are better off.
    pub(super) fn best_offers(&self, router: usize) -> SmallVec<[Cow<'_, Offer>; 2]> {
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
        self.heard(session).filter_map(move |(path_id, sent)| {
            self.receive((session, path_id), &sent, &mut Probe::new(self.prefix))
        })
    }

    /// Lets routers choose again until none changes its mind, as they would themselves.
    fn iterate(&mut self) {
        let (plan, mut queue, mut queued) =
            (self.plan, VecDeque::new(), vec![false; self.kept.len()]);
        let mut wake = |queue: &mut VecDeque<usize>, router: usize, wanted: bool| {
            if std::mem::replace(&mut queued[router], wanted) != wanted && wanted {
                queue.push_back(router);
            }
        };
        let neighbors = |router: usize| {
            plan.sessions[plan.routers[router].sessions.clone()]
                .iter()
                .filter_map(|session| Some(session.twin?.1))
        };
        for (router, offer) in self.entries().collect::<Vec<_>>() {
            if offer.over.is_none() {
                self.kept[router].push(offer);
            }
            neighbors(router).chain([router]).for_each(|router| wake(&mut queue, router, true));
        }
        for _ in 0..MAX_CHOICES * self.kept.len() {
            let Some(router) = queue.pop_front() else { return };
            wake(&mut queue, router, false);
            let offers = self.offers(router);
            let places = plan.routers[router]
                .config
                .domain
                .kept(offers.iter().map(|offer| plan.contender(offer)));
            let kept: Offers = places.into_iter().map(|at| offers[at].clone()).collect();
            if std::mem::replace(&mut self.kept[router], kept) != self.kept[router] {
                neighbors(router).for_each(|far| wake(&mut queue, far, true));
            }
        }
        self.settled = false;
    }

    /// Dijkstra's method. Every edge makes a route strictly worse, so the best route that is not
    /// yet final can be beaten by no other, and is.
    fn search(&mut self) {
        let (plan, mut open, mut done) =
            (self.plan, BinaryHeap::new(), vec![false; self.kept.len()]);
        let beats = |offer: Contender<'_>, kept: &Offers| {
            kept.first().is_none_or(|known| compare(offer, plan.contender(known)).is_lt())
        };
        let mut arrivals: Vec<_> = self.entries().collect();
        let unchanged = Export::Member(Policy::accept());
        loop {
            for (router, offer) in arrivals.drain(..) {
                if beats(plan.contender(&offer), &self.kept[router]) {
                    // Among equals the lower AS goes first, since its offers are the ones that win.
                    open.push(Reverse((
                        offer.rank,
                        plan.routers[router].config.domain.own,
                        router,
                    )));
                    self.kept[router] = [offer].into();
                }
            }
            let Some(Reverse((rank, _, router))) = open.pop() else { return };
            if self.kept[router][0].rank != rank || std::mem::replace(&mut done[router], true) {
                continue;
            }
            let (offer, mut ideal) = (&self.kept[router][0], None);
            for session in plan.routers[router].sessions.clone() {
                let Some((twin, far)) = plan.twins[session].filter(|&(_, far)| !done[far as usize])
                else {
                    continue;
                };
                let (twin, far) = (twin as usize, far as usize);
                // Most edges cannot win even at their best, and need not be run.
                if !self.kept[far].is_empty() && plan.is_plain {
                    let ideal = ideal.get_or_insert_with(|| self.ideal(router, offer, &unchanged));
                    if ideal.as_ref().is_some_and(|(route, rank)| {
                        !beats(
                            Contender {
                                route,
                                rank,
                                source: Some((&plan.sessions[twin].source, 0)),
                            },
                            &self.kept[far],
                        )
                    }) {
                        continue;
                    }
                }
                arrivals.extend(self.extend(session, offer).map(|offer| (far, offer)));
            }
        }
    }

    /// The best that any member in another AS can make of a route under the default order: what it
    /// becomes without any policy.
    fn ideal(&self, router: usize, offer: &Offer, unchanged: &Export) -> Option<(Route, Rank)> {
        let domain = &self.plan.routers[router].config.domain;
        let audience = steadyd_policy::Terms::default().audience(domain, steadyd_proto::Asn::TRANS);
        let mut route = Route::learned(Arc::new(
            unchanged.apply(domain, audience, &offer.route, &mut Probe::new(self.prefix)).ok()?,
        ));
        route.pref = offer.route.pref;
        let rank = domain.order().rank(&route);
        Some((route, rank))
    }
}

impl Plan {
    /// Notes what lets [`Plan::solve`] take short cuts.
    pub(super) fn prepare(&mut self) {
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
