//! Route servers. One keeps nothing for its clients here: what a client is sent follows from what the
//! others keep, as if the server were a part of the link between them.

use crate::Plan;
use crate::next_hop::Hop;
use crate::solve::{Offer, Solution};
use steadyd_policy::compare;
use steadyd_rib::{can_carry, reflectable};

impl Plan {
    /// A router's sessions with its clients.
    pub(crate) fn clients_of(&self, router: usize) -> impl Iterator<Item = usize> {
        let sessions = self.routers[router].sessions.clone().take_while(|_| self.has_route_server);
        sessions.filter(|&at| self.is_served(at))
    }

    /// Whether this end of a session is a route server's.
    pub(crate) fn is_served(&self, session: usize) -> bool {
        self.sessions[session].neighbor.terms.is_served()
    }

    /// Whether the other end is a route server of the plan.
    pub(crate) fn is_client(&self, session: usize) -> bool {
        self.sessions[session].twin.is_some_and(|(twin, _)| self.is_served(twin))
    }

    /// The routers of the plan that can hear from this one, directly or through a route server.
    pub(crate) fn listeners(&self, router: usize) -> impl Iterator<Item = usize> {
        let far = |at: usize| Some(self.sessions[at].twin?.1);
        self.routers[router].sessions.clone().flat_map(move |at| {
            let server = far(at).filter(|_| self.is_client(at));
            let others = server.into_iter().flat_map(|server| self.clients_of(server));
            far(at).into_iter().chain(others.filter_map(far))
        })
    }
}

impl Solution<'_> {
    /// What a router offers its clients, in order.
    pub(crate) fn served(&self, router: usize) -> Vec<Offer> {
        let plan = self.plan;
        let own = self.kept[router].first().filter(|chosen| chosen.over.is_none());
        let mut offers = Vec::from_iter(own.cloned());
        offers.extend(plan.clients_of(router).flat_map(|session| self.offered(session)));
        offers.sort_by(|a, b| compare(plan.contender(a), plan.contender(b)));
        offers
    }

    /// Whether a router has chosen a route, or has one for its clients.
    pub(crate) fn has_route(&self, router: usize) -> bool {
        !self.kept[router].is_empty()
            || self.plan.clients_of(router).any(|session| self.offered(session).next().is_some())
    }

    /// Whether a client's next hop means anything to the client of this session, which can be told it.
    pub(crate) fn can_pass_on(&self, hop: &Hop, session: usize) -> bool {
        let plan = self.plan;
        let family = self.prefix.family();
        let next_hop = plan.address_of(hop, family);
        can_carry(plan.sessions[session].agreement.encoding, family, next_hop)
            && !plan.export_rule(session).leads_back(next_hop)
            && (reflectable(next_hop).is_some() || plan.link(session) == plan.link(hop.named_by))
    }
}
