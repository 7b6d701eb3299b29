//! The invalid route, which keeps its reason.

use std::{fmt, sync::Arc};
use steadyd_proto::{Asn, Escaped};

/// Why a route does not cross an edge.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reject {
    /// A `reject` statement, with its text.
    Policy(Option<Arc<String>>),
    /// An outside neighbor has no policy in this direction (RFC 8212).
    NoPolicy,
    /// The path already holds our AS.
    Loop,
    /// The route left the domain through this AS and came back.
    Reentry(Asn),
    /// The path does not start with the neighbor's AS.
    FirstAs,
    /// The path holds an AS_SET (RFC 9774).
    AsSet,
    /// The prefix is loopback, multicast or link-local.
    Martian,
    /// It would go from a provider or a peer to another (RFC 9234).
    Leak,
    /// It would go between two routers that are not our reflector clients (RFC 4456).
    NotReflected,
    /// A member sent no weight.
    NoWeight,
    /// A part of the weight, or the path, outgrew its type.
    Overflow,
    /// A well-known community forbids passing it on (RFC 1997).
    Community,
    /// An aggregate with `summary-only` stands for it.
    Suppressed,
    /// It is held back, because the neighbor has reached a limit of prefixes.
    Limit,
    /// A route server's client has named a next hop that is no address of its AS (RFC 7948, 4.8).
    ThirdParty,
    /// It would go from a route server's client to another kind of neighbor, or the other way.
    OutsideExchange,
    /// It is long-lived stale, and the neighbor would take it for a live route (RFC 9494, 4.3).
    Stale,
}

/// A [`Reject`] without its details: a small fixed set, fit for a metric's label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum RejectKind {
    Policy,
    NoPolicy,
    Loop,
    Reentry,
    FirstAs,
    AsSet,
    Martian,
    Leak,
    Weight,
    Community,
    Limit,
    ThirdParty,
}

impl RejectKind {
    /// Each kind's name, indexed by its numeric value.
    pub const NAMES: &[&str] = &[
        "policy",
        "no-policy",
        "loop",
        "reentry",
        "first-as",
        "as-set",
        "martian",
        "leak",
        "weight",
        "community",
        "limit",
        "third-party",
    ];
}

impl Reject {
    /// Its kind.
    pub fn kind(&self) -> RejectKind {
        match self {
            Reject::Policy(_)
            | Reject::NotReflected
            | Reject::Suppressed
            | Reject::OutsideExchange => RejectKind::Policy,
            Reject::ThirdParty => RejectKind::ThirdParty,
            Reject::Limit => RejectKind::Limit,
            Reject::Leak => RejectKind::Leak,
            Reject::NoPolicy => RejectKind::NoPolicy,
            Reject::Loop => RejectKind::Loop,
            Reject::Reentry(_) => RejectKind::Reentry,
            Reject::FirstAs => RejectKind::FirstAs,
            Reject::AsSet => RejectKind::AsSet,
            Reject::Martian => RejectKind::Martian,
            Reject::NoWeight | Reject::Overflow => RejectKind::Weight,
            Reject::Community | Reject::Stale => RejectKind::Community,
        }
    }
}

impl fmt::Display for Reject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Reject::Policy(Some(why)) => return write!(f, "policy: {}", Escaped(why)),
            Reject::Reentry(asn) => {
                return write!(f, "left the domain at AS {asn} and came back (see allow-reentry)");
            }
            Reject::Policy(None) => "policy",
            Reject::NoPolicy => "outside neighbor without a policy (RFC 8212)",
            Reject::Loop => "loop: it has been at our AS or this router before (see allow-own-as)",
            Reject::Leak => "leak: a route of a provider or peer may only go to customers",
            Reject::NotReflected => "neither router is a reflector client",
            Reject::FirstAs => {
                "the path does not start with the neighbor's AS (see check-first-as)"
            }
            Reject::AsSet => "the path holds an AS_SET (see accept-as-set)",
            Reject::Martian => "a loopback, multicast or link-local prefix",
            Reject::Suppressed => "an aggregate with summary-only stands for it",
            Reject::Limit => "held back: the neighbor has reached its limit (see max-prefixes)",
            Reject::ThirdParty => "the next hop is no known address of its AS (see next-hops)",
            Reject::OutsideExchange => {
                "a route server's clients exchange routes only with each other"
            }
            Reject::Stale => "it is stale, and the neighbor lacks long-lived graceful restart",
            Reject::NoWeight => "a member sent it without its weight",
            Reject::Overflow => "its weight or path overflowed",
            Reject::Community => "a well-known community forbids passing it on",
        })
    }
}
