//! What the operator has said about a neighbor, and how much of it export needs.

use crate::algebra::Metric;
use crate::route::Provenance;
use crate::{Domain, EdgeKind, Route};
use steadyd_proto::{AsPath, Asn, Role};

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
    /// Use its routes only as a last resort, and mark them so (RFC 8326, 4.3.1).
    pub drained: bool,
    /// What it is to us (RFC 9234).
    pub role: Option<Role>,
    /// To an outside neighbor, the AS that we appear as in place of our own.
    pub local_as: Option<Asn>,
    /// The link's weight in each metric, indexed by the metric's numeric value.
    pub link: [Option<u32>; Metric::ALL.len()],
}

/// All that export needs to know of a neighbor. Neighbors that are equal in it get the same routes,
/// unless the policy uses [`crate::Feature::NeighborAs`].
#[derive(Debug, Clone, Copy)]
pub struct Audience {
    /// `None` for any neighbor that the route does not name.
    pub(super) neighbor: Option<Asn>,
    /// The AS that we appear as.
    pub(super) own: Asn,
    pub(super) kind: EdgeKind,
    pub(super) role: Option<Role>,
    pub(super) trusted: bool,
    pub(super) reflector_client: bool,
    pub(super) draining: bool,
    /// Set if private numbers are removed: the one that stays besides ours.
    sparing: Option<Asn>,
    pub(super) takes_stale: bool,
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
    pub(super) fn is_ours(&self, domain: &Domain, asn: Asn) -> bool {
        asn == domain.own || Some(asn) == self.local_as
    }

    /// Whether a path holds our AS more often than the neighbor's may.
    #[inline]
    pub(super) fn finds_loop(&self, domain: &Domain, path: &AsPath) -> bool {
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
    /// that [`crate::Probe::take_named`] does not list afterwards.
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
            && matches!(route.standing.provenance, Provenance::Client | Provenance::NonClient)
    }

    #[inline]
    pub(super) fn remove_private(self, path: &mut AsPath) {
        if let Some(spared) = self.sparing {
            path.retain(|asn| !asn.is_private() || asn == spared || asn == self.own);
        }
    }

    /// The origin that the neighbor will see.
    #[inline]
    pub(super) fn origin_of(self, path: &AsPath) -> Option<Asn> {
        let origin = |path: &AsPath| if path.is_empty() { Some(self.own) } else { path.origin() };
        if self.sparing.is_none() || path.origin().is_some_and(|asn| !asn.is_private()) {
            return origin(path);
        }
        let mut path = path.clone();
        self.remove_private(&mut path);
        origin(&path)
    }
}
