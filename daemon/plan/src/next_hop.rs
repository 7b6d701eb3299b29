//! The next hops that sessions carry, resolved by the daemon's own code where a topology shows the
//! kernel, and assumed where it does not.

use crate::site::is_invented;
use crate::underlay::Changes;
use crate::{Outage, Plan, Session};
use std::borrow::Cow;
use std::sync::Arc;
use steadyd_config::Peering;
use steadyd_policy::Reach;
use steadyd_proto::{Family, NextHop, PerFamily, Prefix};
use steadyd_rib::host::{LinkId, Resolution, Sender, is_link_local};
use steadyd_rib::{can_carry, reflectable};

/// Stands for a kernel route that the plan cannot see. All such routes count as equally long.
const UNSEEN: Reach = Reach::Routed(0);

/// Where a session runs.
pub(crate) enum Placement {
    /// No topology shows it. It is taken to work, and its next hops to be reached in this way.
    Assumed(Reach),
    Known(Box<Known>),
}

pub(crate) struct Known {
    /// The link that it runs over, if it is direct.
    pub(crate) link: Option<LinkId>,
    /// What the neighbor advertises as next hop, and where that leads while every link is up.
    next_hops: PerFamily<Option<(NextHop, Resolution)>>,
}

/// A route's next hop.
#[derive(Clone, PartialEq)]
pub(crate) struct Hop {
    /// The session whose neighbor has named it.
    pub(crate) named_by: usize,
    /// Set if it is not that neighbor's own address.
    pub(crate) address: Option<Arc<NextHop>>,
}

impl Hop {
    pub(crate) fn of_neighbor(session: usize) -> Hop {
        Hop { named_by: session, address: None }
    }
}

/// What becomes of the next hop of a route that arrives.
pub(crate) enum Delivery<'a> {
    /// The sender has no address to offer, and so sends nothing.
    Mute,
    Assumed(Reach),
    Resolved(Cow<'a, Resolution>),
}

impl Placement {
    /// Routers of one AS that name their own address mostly speak between loopbacks.
    pub(crate) fn assumed(peering: &Peering, interior: bool) -> Placement {
        let between_loopbacks =
            interior && peering.local_address.is_some() && peering.interface.is_none();
        Placement::Assumed(if peering.multihop.is_some() || between_loopbacks {
            UNSEEN
        } else {
            Reach::OnLink
        })
    }
}

impl Delivery<'_> {
    pub(crate) fn reach(&self) -> Option<Reach> {
        match self {
            Delivery::Mute => None,
            Delivery::Assumed(reach) => Some(*reach),
            Delivery::Resolved(resolution) => Some(resolution.reach),
        }
    }
}

impl Plan {
    /// The link of a session that is direct. `None` if the topology does not show where it runs.
    fn link_of(&self, session: &Session) -> Option<Option<LinkId>> {
        let site =
            Some(&self.underlay.sites[session.router]).filter(|site| site.is_in_topology())?;
        let peering = &session.neighbor.peering;
        let address = peering.fixed_address()?;
        let link = site.host.link_for(peering).ok()?.filter(|_| peering.multihop.is_none());
        let far_is_known = match session.twin {
            Some((_, far)) => self.underlay.sites[far].is_complete(),
            None => !self.underlay.owners(address).is_empty(),
        };
        let is_certain = site.is_complete() && far_is_known && !is_link_local(address);
        let is_reached = match link {
            Some(link) => {
                self.underlay.find((session.router, link), address, &Changes::new()).is_some()
            }
            None => {
                let has_route = site.host.longest_match(Prefix::host(address)).is_some();
                site.is_complete() && has_route || site.host.reach(peering) != Reach::Unresolved
            }
        };
        (is_certain || is_reached).then_some(link)
    }

    fn locate(&self, session: &Session) -> Option<Known> {
        let link = self.link_of(session)?;
        let address = session.neighbor.peering.address;
        let advertised = match session.twin {
            Some((twin, far)) => {
                let theirs = &self.sessions[twin];
                let extended = theirs.agreement.encoding.extended_next_hop;
                self.underlay.sites[far].host.own_next_hops(
                    address,
                    self.link_of(theirs)?,
                    extended,
                )
            }
            None => PerFamily::from_fn(|_| Some(address.into())),
        };
        let resolved = |family| {
            let next_hop = advertised[family]?;
            Some((next_hop, self.resolve(session, link, next_hop, family, &Changes::new())))
        };
        Some(Known { link, next_hops: PerFamily::from_fn(resolved) })
    }

    fn resolve(
        &self,
        session: &Session,
        link: Option<LinkId>,
        next_hop: NextHop,
        family: Family,
        changes: &Changes,
    ) -> Resolution {
        let sender = Sender {
            address: session.neighbor.peering.address,
            link,
            passes_on_next_hops: session.neighbor.terms.trusted
                && session.agreement.encoding.interior,
            may_use_default: session.neighbor.resolve_via_default,
        };
        // A stranger's next hops of both families are taken to lie where its address does.
        let family = if session.twin.is_none() { Family::Ipv4 } else { family };
        self.underlay.host(session.router, changes).resolve(next_hop, family, sender)
    }

    /// Places the sessions that the topology shows, and notes what is assumed of the others.
    pub(crate) fn place_sessions(&mut self) {
        for at in 0..self.sessions.len() {
            if let Some(known) = self.locate(&self.sessions[at]) {
                self.sessions[at].placement = Placement::Known(Box::new(known));
            }
        }
        let assumed = |session: &Session, reach| matches!(session.placement, Placement::Assumed(r) if r == reach);
        self.note_sessions(
            |_, session| assumed(session, UNSEEN) && session.neighbor.is_member(),
            "taken to be off-link and equally far; whether packets loop on the way shows only in a topology that has the routes",
        );
        self.note_sessions(
            |plan, session| {
                let Placement::Known(known) = &session.placement else { return false };
                let mut resolutions = known.next_hops.values().flatten().peekable();
                plan.routers[session.router].config.kernel.install
                    && !session.neighbor.terms.is_served()
                    && plan.underlay.sites[session.router].is_complete()
                    && resolutions.peek().is_some()
                    && resolutions.all(|(_, resolution)| resolution.reach == Reach::Unresolved)
            },
            steadyd_rib::report::view::UNREACHABLE,
        );
        self.note_sessions(
            |_, session| {
                let peering = &session.neighbor.peering;
                assumed(session, Reach::OnLink)
                    && peering.is_interior()
                    && peering.interface.is_none()
            },
            "taken to be on a link; if that is not so, plan a topology",
        );
        self.note_sessions(
            |plan, session| {
                let is_hidden = |end: &&Session| end.source.address.is_none_or(is_invented);
                let siblings = &plan.sessions[plan.routers[session.router].sessions.clone()];
                let far = |end: &Session| end.twin.map(|(_, far)| far);
                is_hidden(&session)
                    && far(session).is_some()
                    && siblings.iter().filter(is_hidden).filter(|other| far(other) == far(session)).count() > 1
            },
            "parallel links whose link-local addresses are unknown, so which of them is listed first may differ",
        );
    }

    fn note_sessions(&mut self, is_meant: impl Fn(&Plan, &Session) -> bool, what: &str) {
        let meant = (0..self.sessions.len()).filter(|&at| {
            let session = &self.sessions[at];
            !session.neighbor.disabled && is_meant(self, session)
        });
        let names: Vec<_> = meant.map(|at| self.session_name(at)).collect();
        self.notes
            .extend((!names.is_empty()).then(|| format!("{}: {what}", crate::some_of(&names))));
    }

    /// The link of a session that the topology shows to be direct.
    pub(crate) fn link(&self, at: usize) -> Option<LinkId> {
        let Placement::Known(known) = &self.sessions[at].placement else { return None };
        known.link
    }

    /// What the neighbor of a session advertises as next hop, if the topology shows that.
    pub(crate) fn next_hop(&self, at: usize, family: Family) -> Option<NextHop> {
        let Placement::Known(known) = &self.sessions[at].placement else { return None };
        known.next_hops[family].as_ref().map(|&(next_hop, _)| next_hop)
    }

    /// Whether a route that came over this session keeps its next hop when it is reflected.
    pub(crate) fn keeps_next_hop(&self, hop: &Hop, family: Family) -> bool {
        let session = &self.sessions[hop.named_by];
        match &session.placement {
            _ if let Some(address) = &hop.address => reflectable(**address).is_some(),
            Placement::Known(known) if session.twin.is_some() => {
                known.next_hops[family].as_ref().is_some_and(|(hop, _)| reflectable(*hop).is_some())
            }
            _ => !is_link_local(session.neighbor.peering.address),
        }
    }

    /// The address of a route's next hop, as far as the plan knows it.
    pub(crate) fn address_of(&self, hop: &Hop, family: Family) -> NextHop {
        let known = hop.address.as_deref().copied().or_else(|| self.next_hop(hop.named_by, family));
        let peering = &self.sessions[hop.named_by].neighbor.peering;
        // A stranger's address stands for its next hops of both families.
        let can_be = |hop: &NextHop| family == Family::Ipv4 || hop.address().is_ipv6();
        known.filter(can_be).unwrap_or_else(|| peering.assumed_next_hop(family))
    }

    /// For a route that arrives over a session. Its next hop is named by another if it has been reflected.
    pub(crate) fn delivery(
        &self,
        at: usize,
        hop: &Hop,
        family: Family,
        outage: &Outage,
    ) -> Delivery<'_> {
        let session = &self.sessions[at];
        let named_by = hop.named_by;
        if let (Some(address), Placement::Known(ours)) = (&hop.address, &session.placement) {
            let resolution = self.resolve(session, ours.link, **address, family, &outage.changes);
            return self.as_far_as_seen(session, Cow::Owned(resolution));
        }
        let (ours, theirs) = match (&session.placement, &self.sessions[named_by].placement) {
            (Placement::Known(ours), Placement::Known(theirs)) => (ours, theirs),
            (Placement::Assumed(reach), _) if at == named_by || self.is_client(at) => {
                return Delivery::Assumed(*reach);
            }
            _ => return Delivery::Assumed(UNSEEN),
        };
        let is_complete = |site: usize| self.underlay.sites[site].is_complete();
        let Some((next_hop, usual)) = &theirs.next_hops[family] else {
            return match session.twin {
                Some((_, far)) if is_complete(far) => Delivery::Mute,
                _ => Delivery::Assumed(if ours.link.is_some() { Reach::OnLink } else { UNSEEN }),
            };
        };
        if at != named_by
            && self.sessions[named_by].twin.is_some()
            && !can_carry(session.agreement.encoding, family, *next_hop)
        {
            return Delivery::Mute;
        }
        let resolution = if at == named_by && !outage.changes.contains_key(&session.router) {
            Cow::Borrowed(usual)
        } else {
            let reflected = reflectable(*next_hop).filter(|_| at != named_by);
            Cow::Owned(self.resolve(
                session,
                ours.link,
                reflected.unwrap_or(*next_hop),
                family,
                &outage.changes,
            ))
        };
        self.as_far_as_seen(session, resolution)
    }

    /// A kernel that the plan sees only in part may have a route that it does not know of.
    fn as_far_as_seen<'a>(
        &self,
        session: &Session,
        resolution: Cow<'a, Resolution>,
    ) -> Delivery<'a> {
        if resolution.reach == Reach::Unresolved
            && !self.underlay.sites[session.router].is_complete()
        {
            return Delivery::Assumed(UNSEEN);
        }
        Delivery::Resolved(resolution)
    }
}
