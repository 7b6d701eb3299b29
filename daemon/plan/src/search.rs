//! The ways to find the stable state of one prefix.

use crate::solve::{Offer, Offers, Solution, Unsettled};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use steadyd_policy::{Contender, Export, Policy, Probe, Rank, Route, compare};

impl Solution<'_> {
    /// Lets routers choose again until none changes its mind, as they would themselves. They take
    /// turns in a fixed way, so once a state repeats they never will.
    pub(crate) fn iterate(&mut self) {
        let plan = self.plan;
        let mut turns = Turns { queue: VecDeque::new(), queued: vec![false; self.kept.len()] };
        for (router, offer) in self.entries() {
            if offer.over.is_none() {
                self.kept[router].push(offer);
            }
            plan.listeners(router).chain([router]).for_each(|router| turns.wake(router));
        }
        // Brent's method: the state is noted at ever longer intervals, and looked for in between.
        let mut noted = None;
        for step in 1..10_000 + 200 * self.kept.len().pow(2) {
            let Some(router) = turns.next() else { return };
            let offers = self.offers(router);
            let domain = &plan.routers[router].config.domain;
            let places = domain.kept(offers.iter().map(|offer| plan.contender(offer)));
            let kept: Offers = places.into_iter().map(|at| offers[at].clone()).collect();
            let has_new_surplus = self.surplus.get_mut(router).is_some_and(|known| {
                std::mem::replace(known, plan.surplus(router, &offers)) != *known
            });
            if std::mem::replace(&mut self.kept[router], kept) != self.kept[router]
                || has_new_surplus
            {
                plan.listeners(router).for_each(|far| turns.wake(far));
            }
            if noted.as_ref().is_some_and(|(queue, kept, surplus)| {
                *queue == turns.queue && *kept == self.kept && *surplus == self.surplus
            }) {
                self.unsettled = Some(Unsettled::Oscillates);
                return;
            }
            if step.is_power_of_two() && step > 2 * self.kept.len() {
                noted = Some((turns.queue.clone(), self.kept.clone(), self.surplus.clone()));
            }
        }
        self.unsettled = Some(Unsettled::Undecided);
    }

    /// Dijkstra's method under a partial order. Offers are taken by rank, and every edge makes that
    /// worse. So when one is taken, all that could keep it out of its router's set are known.
    pub(crate) fn search_sets(&mut self) {
        let plan = self.plan;
        let mut waiting: Vec<Vec<Offer>> = vec![Vec::new(); self.kept.len()];
        let mut open = BinaryHeap::new();
        let (own, mut arrivals): (Vec<_>, _) =
            self.entries().into_iter().partition(|(_, offer)| offer.over.is_none());
        let origins: Vec<usize> = own.iter().map(|(router, _)| *router).collect();
        own.into_iter().for_each(|(router, offer)| self.kept[router].push(offer));
        origins.into_iter().for_each(|router| self.pass_on_newest(router, &mut arrivals));
        loop {
            for (router, offer) in
                arrivals.drain(..).filter(|(router, offer)| self.admits(*router, offer))
            {
                open.push(Reverse((offer.place(), router)));
                waiting[router].push(offer);
            }
            let Some(Reverse((_, router))) = open.pop() else { return };
            let offers = &mut waiting[router];
            let by_choice = |&a: &usize, &b: &usize| {
                compare(plan.contender(&offers[a]), plan.contender(&offers[b]))
            };
            let Some(best) = (0..offers.len()).min_by(by_choice) else { continue };
            let offer = offers.swap_remove(best);
            if self.admits(router, &offer) {
                self.kept[router].push(offer);
                self.pass_on_newest(router, &mut arrivals);
            }
        }
    }

    /// Whether a router would keep an offer that comes after all that it keeps now.
    fn admits(&self, router: usize, offer: &Offer) -> bool {
        let plan = self.plan;
        let sorted = self.kept[router].iter().chain([offer]).map(|offer| plan.contender(offer));
        plan.routers[router].config.domain.kept(sorted).len() > self.kept[router].len()
    }

    fn pass_on_newest(&self, router: usize, arrivals: &mut Vec<(usize, Offer)>) {
        let path_id = self.kept[router].len() - 1;
        for session in self.plan.routers[router].sessions.clone() {
            if let Some((twin, far)) = self.plan.sessions[session]
                .twin
                .filter(|_| path_id < self.plan.export_rule(session).paths(self.prefix.family()))
            {
                let message = self.message(session, &self.kept[router][path_id], path_id as u32);
                arrivals
                    .extend(message.and_then(|message| Some((far, self.receive(twin, &message)?))));
            }
        }
    }

    /// Dijkstra's method. Every edge makes a route strictly worse, so the best route that is not
    /// yet final can be beaten by no other, and is.
    pub(crate) fn search(&mut self) {
        let plan = self.plan;
        let mut open = BinaryHeap::new();
        let mut done = vec![false; self.kept.len()];
        let beats = |offer: Contender<'_>, kept: &Offers| {
            kept.first().is_none_or(|known| compare(offer, plan.contender(known)).is_lt())
        };
        let mut arrivals = self.entries();
        arrivals.retain(|(_, offer)| !offer.route.is_served());
        let unchanged = Export::Member(Policy::accept());
        loop {
            for (router, offer) in arrivals.drain(..) {
                if beats(plan.contender(&offer), &self.kept[router]) {
                    // Among equals the lower AS goes first, since its offers are the ones that win.
                    open.push(Reverse((
                        offer.place(),
                        plan.routers[router].config.domain.own,
                        router,
                    )));
                    self.kept[router] = [offer].into();
                }
            }
            let Some(Reverse((rank, _, router))) = open.pop() else { return };
            if self.kept[router][0].place() != rank || std::mem::replace(&mut done[router], true) {
                continue;
            }
            let offer = &self.kept[router][0];
            let mut ideal = None;
            for session in plan.routers[router].sessions.clone() {
                let Some((twin, far)) = plan.twins[session].filter(|&(_, far)| !done[far as usize])
                else {
                    continue;
                };
                let twin = twin as usize;
                let far = far as usize;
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
                arrivals.extend(self.extend(session, offer, 0).map(|offer| (far, offer)));
            }
        }
    }

    /// The best that any member in another AS can make of a route under the default order: what it
    /// becomes without any policy.
    fn ideal(&self, router: usize, offer: &Offer, unchanged: &Export) -> Option<(Route, Rank)> {
        let domain = &self.plan.routers[router].config.domain;
        let audience = steadyd_policy::Terms::default()
            .audience(domain, steadyd_proto::Asn::TRANS)
            .taking_stale(true);
        let mut route = Route::learned(Arc::new(
            unchanged.apply(domain, audience, &offer.route, &mut Probe::new(self.prefix)).ok()?,
        ));
        route.pref = offer.route.pref;
        let rank = domain.order().rank(&route);
        Some((route, rank))
    }
}

/// The routers that have news, each once.
struct Turns {
    queue: VecDeque<usize>,
    queued: Vec<bool>,
}

impl Turns {
    fn wake(&mut self, router: usize) {
        if !std::mem::replace(&mut self.queued[router], true) {
            self.queue.push_back(router);
        }
    }

    fn next(&mut self) -> Option<usize> {
        let router = self.queue.pop_front()?;
        self.queued[router] = false;
        Some(router)
    }
}
