//! The rule for who is sent what. Export, `show routes --advertised`, `explain`, the dry run and `plan`
//! all go by it.
//!
//! [`ExportRule::apply`] is the whole rule for one route. It is made of steps that depend on the neighbor
//! and steps that depend only on its update group, so that export can do the latter once for the group.

use std::fmt;
use steadyd_config::Neighbor;
use steadyd_policy::{Audience, Domain, Export, Feature, Probe, Reject, Route};
use steadyd_proto::session::Agreement;
use steadyd_proto::{
    Attributes, EncodedAttributes, Encoding, Family, NextHop, Nlri, Packer, Prefix,
};

/// Why a neighbor is not sent a route.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Withheld {
    Family,
    /// It would only come back to the neighbor as a loop.
    ItsOwn,
    NoAddress,
    NextHopFamily,
    Policy(Reject),
    TooLarge,
    Limit,
    Start,
}

impl fmt::Display for Withheld {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Withheld::Family => "the session lacks this family",
            Withheld::ItsOwn => "the route is its own",
            Withheld::NoAddress => "the link has no address of this family",
            Withheld::NextHopFamily => "it cannot take an IPv6 next hop for an IPv4 route",
            Withheld::Policy(why) => return why.fmt(f),
            Withheld::Limit => "it has as many routes as max-prefixes-out allows",
            Withheld::Start => {
                "learned routes wait for the end of our start: see `show rpki` and `show neighbors`"
            }
            Withheld::TooLarge => "its attributes fit no message",
        })
    }
}

/// What stays of a next hop when its route is reflected, unless it means something on one link only.
pub fn reflectable(next_hop: NextHop) -> Option<NextHop> {
    match next_hop {
        NextHop::V4(_) => Some(next_hop),
        NextHop::Global(address) | NextHop::Both(address, _) => Some(NextHop::Global(address)),
        NextHop::LinkLocal(_) => None,
    }
}

/// Whether a session can carry a route of this family with this next hop (RFC 8950, 4).
pub fn can_carry(encoding: Encoding, family: Family, next_hop: NextHop) -> bool {
    encoding.extended_next_hop || Family::of(next_hop.address()) == family
}

/// The rule for one session.
#[derive(Clone, Copy)]
pub struct ExportRule<'a> {
    domain: &'a Domain,
    export: &'a Export,
    audience: Audience,
    agreement: &'a Agreement,
    default_originate: bool,
}

impl<'a> ExportRule<'a> {
    #[inline]
    pub fn new(domain: &'a Domain, neighbor: &'a Neighbor, agreement: &'a Agreement) -> Self {
        let audience = neighbor.terms.audience(domain, agreement.asn);
        ExportRule {
            domain,
            export: &neighbor.export,
            audience,
            agreement,
            default_originate: neighbor.default_originate,
        }
    }

    /// Whether two sessions can be in one update group, and so share each batch of encoded routes.
    pub(crate) fn is_like(&self, other: &ExportRule<'_>) -> bool {
        let key = |rule: &ExportRule<'_>| {
            (
                rule.audience,
                rule.agreement.encoding.four_byte_as,
                rule.most_paths(),
                rule.default_originate,
            )
        };
        key(self) == key(other)
            && self.export == other.export
            && (self.agreement.asn == other.agreement.asn
                || self.export.uses(Feature::NeighborAs).is_none())
    }

    /// Whether it plainly sends nothing.
    pub(crate) fn is_silent(&self) -> bool {
        self.export.is_silent() && !self.default_originate
    }

    /// Whether it is sent [`ExportRule::default_route`] for this prefix, in place of any that we keep.
    #[inline]
    pub fn originates(&self, prefix: Prefix) -> bool {
        self.default_originate && prefix.length() == 0
    }

    pub fn default_route(&self) -> Attributes {
        self.export.default_route(self.domain, self.audience)
    }

    /// That route with its next hop. `own` is the one that we have to offer.
    pub(crate) fn apply_default(
        &self,
        family: Family,
        own: Option<NextHop>,
    ) -> Result<(Attributes, NextHop), Withheld> {
        self.admits(family, false)?;
        Ok((self.default_route(), self.next_hop(family, None, own)?))
    }

    /// How many of a prefix's kept routes it is offered. Each has its place among them as its path number.
    #[inline]
    pub fn paths(&self, family: Family) -> usize {
        if self.agreement.encoding.add_path[family] { self.domain.max_routes.into() } else { 1 }
    }

    pub(crate) fn most_paths(&self) -> usize {
        Family::ALL.into_iter().map(|family| self.paths(family)).fold(1, usize::max)
    }

    /// Given the routes that are kept for a prefix, best first, those that it is offered.
    pub fn select<I: IntoIterator>(
        self,
        family: Family,
        kept: I,
    ) -> impl Iterator<Item = (u32, I::Item)> + use<I> {
        (0..).zip(kept).take(self.paths(family))
    }

    #[inline]
    pub fn admits(&self, family: Family, is_its_own: bool) -> Result<(), Withheld> {
        match (self.agreement.families[family], is_its_own) {
            (false, _) => Err(Withheld::Family),
            (true, true) => Err(Withheld::ItsOwn),
            (true, false) => Ok(()),
        }
    }

    /// Whether a route keeps its next hop if it can. Otherwise we advertise our own.
    #[inline]
    pub fn reflects(&self, route: &Route) -> bool {
        self.audience.reflects(route)
    }

    /// The next hop that a route keeps, given the one that it came with.
    #[inline]
    pub(crate) fn kept_next_hop(
        &self,
        route: &Route,
        received: impl FnOnce() -> Option<NextHop>,
    ) -> Option<NextHop> {
        self.reflects(route).then(received).flatten().and_then(reflectable)
    }

    #[inline]
    pub(crate) fn next_hop(
        &self,
        family: Family,
        kept: Option<NextHop>,
        own: Option<NextHop>,
    ) -> Result<NextHop, Withheld> {
        let next_hop = kept.or(own).ok_or(Withheld::NoAddress)?;
        if can_carry(self.agreement.encoding, family, next_hop) {
            Ok(next_hop)
        } else {
            Err(Withheld::NextHopFamily)
        }
    }

    /// Runs the export policy. Gives the attributes, and the next hop if the policy sets one.
    #[inline]
    pub fn run_policy(
        &self,
        route: &Route,
        probe: &mut Probe<'a>,
    ) -> Result<(Attributes, Option<NextHop>), Withheld> {
        let attributes = self.export.apply(self.domain, self.audience, route, probe);
        let next_hop = probe.take_next_hop();
        Ok((attributes.map_err(Withheld::Policy)?, next_hop))
    }

    pub(crate) fn encode(&self, attributes: &Attributes) -> EncodedAttributes {
        EncodedAttributes::new(attributes, self.agreement.encoding.four_byte_as)
    }

    #[inline]
    pub(crate) fn fits(
        &self,
        attributes: &EncodedAttributes,
        next_hop: NextHop,
        route: Nlri,
    ) -> bool {
        Packer::fits(self.agreement.encoding, attributes, next_hop, route)
    }

    /// What the neighbor is sent for one of the routes that [`ExportRule::select`] gave. `own` is the
    /// next hop that we have to offer.
    pub(crate) fn apply(
        &self,
        offer: Offer<'_>,
        own: Option<NextHop>,
        probe: &mut Probe<'a>,
    ) -> Result<(Attributes, NextHop), Withheld> {
        let family = offer.name.prefix.family();
        self.admits(family, offer.is_its_own)?;
        let outcome = self.run_policy(offer.route, probe);
        let set = outcome.as_ref().ok().and_then(|&(_, set)| set);
        let named = set.or_else(|| self.kept_next_hop(offer.route, || offer.next_hop));
        let next_hop = self.next_hop(family, named, own)?;
        let (attributes, _) = outcome?;
        if self.fits(&self.encode(&attributes), next_hop, offer.name) {
            Ok((attributes, next_hop))
        } else {
            Err(Withheld::TooLarge)
        }
    }
}

/// A kept route, as it is put before one neighbor.
#[derive(Clone, Copy)]
pub(crate) struct Offer<'a> {
    pub(crate) name: Nlri,
    pub(crate) route: &'a Route,
    /// The next hop that it came with, if it was learned.
    pub(crate) next_hop: Option<NextHop>,
    /// Whether that neighbor has sent it.
    pub(crate) is_its_own: bool,
}
