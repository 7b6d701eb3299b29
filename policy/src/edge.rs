//! Extension: how a route crosses from one router to the next.
//!
//! One edge is the sender's export policy, its AS prepended, the receiver's loop check, the link's
//! weights and the receiver's import policy. Between members both policies are [`BetweenMembers`],
//! which cannot improve a route, and the longer path makes it strictly worse: the AS path between
//! ASes, and inside one the path of router IDs, which travels as RFC 4456's attributes.

use crate::algebra::{Algebra, Metric};
use crate::language::Scope;
use crate::order::Effect;
use crate::route::Provenance;
use crate::{
    BetweenMembers, Domain, EdgeKind, Entering, Feature, Leaving, NeighborSets, Originating,
    Policy, Pref, Probe, Reject, Route, Span,
};
use std::sync::Arc;
use steadyd_proto::{
    Aggregator, AsPath, Asn, Attributes, Community, Origin, Role, RouterId, Weights,
};

const MAX_INTERIOR_HOPS: usize = 255;
/// The least distance or delay of a drained route. It leaves room to add more.
const DRAINED_SUM: u32 = 1 << 30;

/// What the operator has said about a neighbor, apart from its policies.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// Admit paths with an AS_SET.
    pub accept_as_set: bool,
    /// From outside, admit paths that do not start with the neighbor's AS.
    pub skip_first_as: bool,
    /// From outside, admit paths that hold an AS of the domain. Weakens the promise.
    pub allow_reentry: bool,
    /// How often our AS may stand in its paths. From outside, more than 0 weakens the promise.
    pub allow_own_as: u8,
    /// A member that runs other software. Weakens the promise.
    pub trusted: bool,
    /// A trusted router of our AS whose routes we reflect (RFC 4456).
    pub reflector_client: bool,
    /// To the outside, leave private AS numbers out of the path.
    pub remove_private_as: bool,
    /// Ask it to use our routes only as a last resort (RFC 8326).
    pub draining: bool,
    /// What it is to us (RFC 9234).
    pub role: Option<Role>,
    /// To an outside neighbor, the AS that we appear as in place of our own.
    pub local_as: Option<Asn>,
    /// The link's weight in each metric, indexed by the metric's numeric value.
    pub link: [Option<u32>; Metric::ALL.len()],
}

/// All that export needs to know of a neighbor. Neighbors that are equal in it get the same routes,
/// unless the policy uses [`Feature::NeighborAs`].
#[derive(Debug, Clone, Copy)]
pub struct Audience {
    /// `None` for any neighbor that the route does not name.
    neighbor: Option<Asn>,
    /// The AS that we appear as.
    own: Asn,
    kind: EdgeKind,
    role: Option<Role>,
    trusted: bool,
    reflector_client: bool,
    draining: bool,
    /// Set if private numbers are removed: the one that stays besides ours.
    sparing: Option<Asn>,
    takes_stale: bool,
}

impl PartialEq for Audience {
    fn eq(&self, other: &Audience) -> bool {
        let key = |&Audience {
                       neighbor: _,
                       own,
                       kind,
                       role,
                       trusted,
                       reflector_client,
                       draining,
                       sparing,
                       takes_stale,
                   }: &Audience| {
            (own, kind, role, trusted, reflector_client, draining, sparing, takes_stale)
        };
        key(self) == key(other)
    }
}

impl Eq for Audience {}

impl Terms {
    /// For a neighbor that has turned out to be in this AS.
    pub fn audience(&self, domain: &Domain, asn: Asn) -> Audience {
        let kind = domain.edge_to(asn);
        let role = self.role.filter(|_| kind == EdgeKind::Exterior);
        // The neighbor finds loops by its own number.
        let own = self.local_as.unwrap_or(domain.own);
        let sparing = self.remove_private_as.then_some(if asn.is_private() { asn } else { own });
        let Terms { trusted, reflector_client, draining, .. } = *self;
        let neighbor = Some(asn);
        Audience {
            neighbor,
            own,
            kind,
            role,
            trusted,
            reflector_client,
            draining,
            sparing,
            takes_stale: false,
        }
    }

    #[inline]
    fn is_ours(&self, domain: &Domain, asn: Asn) -> bool {
        asn == domain.own || Some(asn) == self.local_as
    }

    /// Whether a path holds our AS more often than the neighbor's may.
    #[inline]
    fn finds_loop(&self, domain: &Domain, path: &AsPath) -> bool {
        let ours = || path.asns().filter(|&asn| self.is_ours(domain, asn));
        (path.contains(domain.own) || self.local_as.is_some_and(|own| path.contains(own)))
            && ours().nth(self.allow_own_as.into()).is_some()
    }

    /// Whether we are its route server.
    #[inline]
    pub fn is_served(&self) -> bool {
        self.role == Some(Role::RouteServerClient)
    }
}

impl Audience {
    /// Whether we are its route server.
    #[inline]
    pub fn is_served(self) -> bool {
        self.role == Some(Role::RouteServerClient)
    }

    /// A neighbor on the same terms in another AS. With `None`, a run gives the result for every AS
    /// that [`Probe::take_named`] does not list afterwards.
    #[must_use]
    pub fn in_as(self, neighbor: Option<Asn>) -> Audience {
        Audience { neighbor, ..self }
    }

    /// The same neighbor, with or without the capability of long-lived graceful restart.
    #[inline]
    #[must_use]
    pub fn taking_stale(self, takes_stale: bool) -> Audience {
        Audience { takes_stale, ..self }
    }

    /// Whether this is reflection from one of another vendor's routers to another, which keeps
    /// the next hop (RFC 4456, 10). Otherwise we advertise ourselves.
    pub fn reflects(self, route: &Route) -> bool {
        self.kind == EdgeKind::Interior
            && self.trusted
            && matches!(route.provenance, Provenance::Client | Provenance::NonClient)
    }

    #[inline]
    fn remove_private(self, path: &mut AsPath) {
        if let Some(spared) = self.sparing {
            path.retain(|asn| !asn.is_private() || asn == spared || asn == self.own);
        }
    }

    /// The origin that the neighbor will see.
    #[inline]
    fn origin_of(self, path: &AsPath) -> Option<Asn> {
        let origin = |path: &AsPath| if path.is_empty() { Some(self.own) } else { path.origin() };
        if self.sparing.is_none() || path.origin().is_some_and(|asn| !asn.is_private()) {
            return origin(path);
        }
        let mut path = path.clone();
        self.remove_private(&mut path);
        origin(&path)
    }
}

/// The receiver's half of an edge.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Import {
    /// From a member: the weight comes with the route.
    Member(Policy<BetweenMembers>),
    /// From outside: the weight starts here. Without a policy nothing is accepted.
    Outside(Option<Policy<Entering>>),
    /// From a member, at a router of other software, which may do anything to the weight. This
    /// describes such a router for analysis; the daemon never runs it.
    Unrestricted(Policy<Entering>),
}

impl Import {
    /// Where its policy first uses this, if it does.
    pub fn uses(&self, feature: Feature) -> Option<Span> {
        match self {
            Import::Member(policy) => policy.uses(feature),
            Import::Outside(policy) => policy.as_ref()?.uses(feature),
            Import::Unrestricted(policy) => policy.uses(feature),
        }
    }

    /// Gives its policy the sets of the neighbor.
    pub fn bind(&mut self, sets: &NeighborSets) {
        match self {
            Import::Member(policy) => policy.bind(sets),
            Import::Outside(policy) => policy.iter_mut().for_each(|policy| policy.bind(sets)),
            Import::Unrestricted(policy) => policy.bind(sets),
        }
    }

    /// What becomes of the attributes that the neighbor with this AS and ID sent.
    pub fn apply<'p>(
        &'p self,
        domain: &Domain,
        terms: &Terms,
        (asn, id): (Asn, RouterId),
        received: &Arc<Attributes>,
        probe: &mut Probe<'p>,
    ) -> Result<Route, Reject> {
        let path = &received.path;
        let kind = domain.edge_to(asn);
        let outside = matches!(self, Import::Outside(_));
        if !probe.is_routable() {
            return Err(Reject::Martian);
        }
        if terms.finds_loop(domain, path) || received.extras().has_visited(domain.id) {
            return Err(Reject::Loop);
        }
        if kind == EdgeKind::Exterior
            && path.first() != Some(asn)
            // We would pass an empty path on as our own.
            && !(outside && terms.skip_first_as && !path.is_empty())
        {
            return Err(Reject::FirstAs);
        }
        if path.has_set() && !terms.accept_as_set {
            return Err(Reject::AsSet);
        }
        let mut route = Route::learned(received.clone());
        if !outside {
            route.mark_from_member();
            route.pref = received
                .local_pref
                .map(Pref)
                .or(terms.trusted.then_some(Pref::DEFAULT))
                .ok_or(Reject::NoWeight)?;
        } else if !terms.allow_reentry
            && let Some(inside) = path.asns().find(|&hop| {
                (domain.asns.contains(hop) || domain.local_asns.contains(&hop) && hop != asn)
                    && !terms.is_ours(domain, hop)
            })
        {
            return Err(Reject::Reentry(inside));
        }
        if terms.is_served() {
            route.provenance = Provenance::Served;
            let is_allowed = |(next_hop, sender)| domain.clients.admits(asn, sender, next_hop);
            if !probe.arrival().is_none_or(is_allowed) {
                return Err(Reject::ThirdParty);
            }
        }
        match kind {
            EdgeKind::Interior => arrive_inside(&mut route, terms, id)?,
            EdgeKind::Exterior => {
                terms.role.map_or(Ok(()), |role| arrive_from(&mut route, role, asn))?
            }
        }
        cross_link(&mut route, domain, terms, kind)?;
        let scope = &Scope {
            filler: path.first(),
            neighbor: Some(asn),
            role: terms.role,
            origin: domain.origin_of(path),
            records: Some(&domain.records),
        };
        let route = match self {
            Import::Member(policy)
                if kind == EdgeKind::Exterior && domain.order.allows_set_local() =>
            {
                policy.run(route, scope, probe)
            }
            Import::Member(policy) => keeping_local(route, |route| policy.run(route, scope, probe)),
            Import::Outside(policy) => {
                policy.as_ref().ok_or(Reject::NoPolicy)?.run(route, scope, probe)
            }
            Import::Unrestricted(policy) => policy.run(route, scope, probe),
        };
        route.map(|route| heed_last_resort(keep_stale(route, received, domain), domain))
    }
}

/// No policy takes the mark from a stale route (RFC 9494, 4.3). `before` is what the policy was given.
#[inline]
fn keep_stale(mut route: Route, before: &Attributes, domain: &Domain) -> Route {
    if domain.is_stale(before) && !domain.is_stale(&route.attributes) {
        route.edit().add_community(Community::LLGR_STALE);
    }
    route
}

/// For drained (RFC 8326) and stale routes, after the policy so that no `set-pref` undoes it. Like a
/// cap, each step can only worsen a route.
#[inline]
fn heed_last_resort(mut route: Route, domain: &Domain) -> Route {
    if domain.is_stale(&route.attributes) {
        route.mark_stale();
    }
    if route.attributes.has_community(Community::GRACEFUL_SHUTDOWN) || route.is_stale() {
        route.pref = Pref(0);
        for sum in [Metric::Distance, Metric::Delay].into_iter().filter(|&m| domain.compares(m)) {
            route.set(sum, route.value(sum).max(DRAINED_SUM));
        }
        if domain.compares(Metric::Bandwidth) {
            route.set(Metric::Bandwidth, route.value(Metric::Bandwidth).min(1));
        }
    }
    route
}

fn arrive_inside(route: &mut Route, terms: &Terms, from: RouterId) -> Result<(), Reject> {
    if terms.trusted {
        route.provenance =
            if terms.reflector_client { Provenance::Client } else { Provenance::NonClient };
    }
    if route.attributes.extras().originator.is_none() {
        route.edit().edit_extras(|extras| extras.originator = Some(from.get()));
    }
    (route.interior_hops() <= MAX_INTERIOR_HOPS).then_some(()).ok_or(Reject::Overflow)
}

/// RFC 9234, 5. The usual ranking comes from caps, so that it holds between members too.
fn arrive_from(route: &mut Route, role: Role, asn: Asn) -> Result<(), Reject> {
    match (role, route.attributes.extras().only_to_customer) {
        (Role::Customer | Role::RouteServerClient, Some(_)) => return Err(Reject::Leak),
        (Role::Peer, Some(marked_by)) if marked_by != asn.get() => return Err(Reject::Leak),
        (Role::Peer | Role::Provider | Role::RouteServer, None) => {
            route.edit().edit_extras(|extras| extras.only_to_customer = Some(asn.get()))
        }
        _ => {}
    }
    route.pref = route.pref.min(match role {
        Role::Customer | Role::RouteServerClient => Pref(u32::MAX),
        Role::Peer | Role::RouteServer => Pref(90),
        _ => Pref(80),
    });
    Ok(())
}

fn cross_link(
    route: &mut Route,
    domain: &Domain,
    terms: &Terms,
    kind: EdgeKind,
) -> Result<(), Reject> {
    if domain.order_is_default()
        && terms.link == [None; Metric::ALL.len()]
        && route.attributes.extras().weights.is_none()
    {
        return Ok(());
    }
    for metric in Metric::ALL.into_iter().filter(|metric| metric.slot().is_some()) {
        let before = match domain.order.effect(metric, kind) {
            Effect::Copy => continue,
            Effect::Extend => route.value(metric),
            Effect::Replace => metric.trivial(),
        };
        // The proof counts on a sum in the order growing at every link.
        let least =
            (metric.properties().strictly_increasing && domain.compares(metric)).then_some(1);
        let link = terms.link[metric as usize].or(least);
        route.set(
            metric,
            link.map_or(Ok(before), |link| metric.extend(&link, &before))
                .map_err(|_| Reject::Overflow)?,
        );
    }
    Ok(())
}

/// `set-local` is safe only where something that outranks `local` has just got worse. Elsewhere it
/// can only lower.
fn keeping_local(
    route: Route,
    policy: impl FnOnce(Route) -> Result<Route, Reject>,
) -> Result<Route, Reject> {
    let before = route.value(Metric::Local);
    let mut route = policy(route)?;
    route.set(Metric::Local, route.value(Metric::Local).min(before));
    Ok(route)
}

/// The sender's half of an edge.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Export {
    /// To a member: the weight goes with the route.
    Member(Policy<BetweenMembers>),
    /// To the outside: the weight stays behind. Without a policy nothing is sent.
    Outside(Option<Policy<Leaving>>),
    /// To a member, from a router of other software. See [`Import::Unrestricted`].
    Unrestricted(Policy<Entering>),
}

impl Export {
    /// Whether it plainly sends nothing.
    pub fn is_silent(&self) -> bool {
        match self {
            Export::Member(policy) => policy.rejects_all(),
            Export::Outside(policy) => policy.as_ref().is_none_or(Policy::rejects_all),
            Export::Unrestricted(policy) => policy.rejects_all(),
        }
    }

    /// Where its policy first uses this, if it does.
    pub fn uses(&self, feature: Feature) -> Option<Span> {
        match self {
            Export::Member(policy) => policy.uses(feature),
            Export::Outside(policy) => policy.as_ref()?.uses(feature),
            Export::Unrestricted(policy) => policy.uses(feature),
        }
    }

    /// Gives its policy the sets of the neighbor.
    pub fn bind(&mut self, sets: &NeighborSets) {
        match self {
            Export::Member(policy) => policy.bind(sets),
            Export::Outside(policy) => policy.iter_mut().for_each(|policy| policy.bind(sets)),
            Export::Unrestricted(policy) => policy.bind(sets),
        }
    }

    /// The attributes of a default route that we make for this neighbor. No policy runs on it.
    pub fn default_route(&self, domain: &Domain, to: Audience) -> Attributes {
        let mut route = Route::entering(Arc::default());
        if to.kind == EdgeKind::Exterior {
            leave_as(&mut route, to.role, to.own).expect("a new route is no leak");
        }
        self.finish(route, domain, to)
    }

    /// The attributes to send for a chosen route. [`Probe::take_next_hop`] then gives any next hop
    /// that the policy has set.
    pub fn apply<'p>(
        &'p self,
        domain: &Domain,
        to: Audience,
        chosen: &Route,
        probe: &mut Probe<'p>,
    ) -> Result<Attributes, Reject> {
        let is_served = chosen.is_served();
        if is_served != to.is_served() && !chosen.is_own() {
            return Err(Reject::OutsideExchange);
        }
        if domain.is_stale(&chosen.attributes) && !to.takes_stale {
            return Err(Reject::Stale);
        }
        let mut route = chosen.clone();
        if is_served {
            mark_only_to_customer(&mut route, to.own);
        } else {
            leave_router(&mut route, domain, to, probe)?;
        }
        // Our own AS in a path would look like a loop to the rest of it, and a route server is in none.
        let adds_our_as = to.kind == EdgeKind::Exterior && !is_served;
        let filler = if adds_our_as { Some(to.own) } else { route.attributes.path.first() };
        let scope = &Scope {
            filler,
            neighbor: to.neighbor,
            role: to.role,
            origin: to.origin_of(&route.attributes.path),
            records: Some(&domain.records),
        };
        let route = match self {
            Export::Member(policy) => {
                keeping_local(route, |route| policy.run(route, scope, probe))?
            }
            Export::Outside(policy) => {
                policy.as_ref().ok_or(Reject::NoPolicy)?.run(route, scope, probe)?
            }
            Export::Unrestricted(policy) => policy.run(route, scope, probe)?,
        };
        Ok(self.finish(keep_stale(route, &chosen.attributes, domain), domain, to))
    }

    /// What follows the policy.
    #[inline]
    fn finish(&self, route: Route, domain: &Domain, to: Audience) -> Attributes {
        let is_served = route.is_served();
        let prepends = route.prepends();
        let mut attributes = Arc::unwrap_or_clone(route.attributes);
        let member = !matches!(self, Export::Outside(_));
        attributes.local_pref = member.then_some(route.pref.0);
        if attributes.extras().weights.is_some() && (!member || to.trusted) {
            attributes.set_weights(Weights::TRIVIAL);
        }
        if to.draining {
            attributes.add_community(Community::GRACEFUL_SHUTDOWN);
            // Other software heeds the community only from other ASes, if at all (RFC 8326, 4.2).
            if to.trusted {
                attributes.local_pref = Some(0);
            }
        }
        // Between members the path must only grow.
        if !member {
            to.remove_private(&mut attributes.path);
        }
        if to.kind == EdgeKind::Exterior {
            if !is_served {
                attributes.path.prepend(to.own, 1);
            }
            if prepends > 0 {
                attributes.path.prepend(to.own, prepends.into());
            }
        } else if attributes.extras().originator.is_some() {
            attributes.edit_extras(|extras| extras.cluster_list.insert(0, domain.id.get()));
        }
        attributes
    }
}

/// What comes before the policy for a route that this router has chosen.
#[inline]
fn leave_router(
    route: &mut Route,
    domain: &Domain,
    to: Audience,
    probe: &mut Probe<'_>,
) -> Result<(), Reject> {
    if domain.suppressed.as_ref().is_some_and(|prefixes| probe.ask_set(prefixes)) {
        return Err(Reject::Suppressed);
    }
    let interior = to.kind == EdgeKind::Interior;
    let barred = if interior {
        Community::NO_ADVERTISE..=Community::NO_ADVERTISE
    } else {
        Community::NO_EXPORT..=Community::NO_EXPORT_SUBCONFED
    };
    if !route.is_own() && route.attributes.communities().iter().any(|c| barred.contains(c)) {
        return Err(Reject::Community);
    }
    if interior && to.trusted && !to.reflector_client && route.provenance == Provenance::NonClient {
        return Err(Reject::NotReflected);
    }
    if interior { Ok(()) } else { leave_as(route, to.role, to.own) }
}

/// All that a route server adds to a client's route (RFC 7947, 2.2; RFC 9234, 5).
fn mark_only_to_customer(route: &mut Route, own: Asn) {
    route.edit().edit_extras(|extras| {
        extras.only_to_customer.get_or_insert(own.get());
    });
}

/// Drops what stops at the border of an AS (RFC 4271, 5.1.4; RFC 4360, 6; RFC 4456, 8), and keeps
/// the route out of valleys (RFC 9234, 5).
fn leave_as(route: &mut Route, role: Option<Role>, own: Asn) -> Result<(), Reject> {
    let extras = route.attributes.extras();
    if extras.only_to_customer.is_some()
        && matches!(role, Some(Role::Peer | Role::Provider | Role::RouteServer))
    {
        return Err(Reject::Leak);
    }
    let mark = extras.only_to_customer.is_none()
        && matches!(role, Some(Role::Customer | Role::Peer | Role::RouteServerClient));
    if mark
        || extras.originator.is_some()
        || !extras.extended_communities.iter().all(|c| c.is_transitive())
    {
        route.edit().edit_extras(|extras| {
            extras.extended_communities.retain(|c| c.is_transitive());
            (extras.originator, extras.cluster_list) = (None, Vec::new());
            extras.only_to_customer = extras.only_to_customer.or(mark.then_some(own.get()));
        });
    }
    if route.attributes.med.is_some() && !route.attributes.path.is_empty() {
        route.edit().med = None;
    }
    Ok(())
}

/// A route that begins at this router.
pub fn originate<'p>(
    policy: &'p Policy<Originating>,
    origin: Origin,
    probe: &mut Probe<'p>,
) -> Result<Route, Reject> {
    let mut route = Route::entering(Arc::default());
    route.edit().origin = origin;
    policy.run(route, &Scope::default(), probe)
}

/// What becomes of a route that a program announces.
pub fn originate_announced<'p>(
    policy: &'p Policy<Originating>,
    route: &Route,
    probe: &mut Probe<'p>,
) -> Result<Route, Reject> {
    policy.run(route.clone(), &Scope::default(), probe)
}

/// An aggregate that this router forms (RFC 4271, 9.2.2.2). `origin` is the worst of the routes inside
/// it. Their paths are left out, and ATOMIC_AGGREGATE says so: an AS_SET may not be sent (RFC 9774).
pub fn originate_aggregate<'p>(
    policy: &'p Policy<Originating>,
    origin: Origin,
    domain: &Domain,
    probe: &mut Probe<'p>,
) -> Result<Route, Reject> {
    let mut route = originate(policy, origin, probe)?;
    route.edit().edit_extras(|extras| {
        extras.atomic_aggregate = true;
        extras.aggregator = Some(Aggregator { asn: domain.own, address: domain.id.get().into() });
    });
    Ok(route)
}
