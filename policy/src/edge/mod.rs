//! Extension: how a route crosses from one router to the next.
//!
//! One edge is the sender's export policy, its AS prepended, the receiver's loop check, the link's
//! weights and the receiver's import policy. Between members both policies are [`crate::BetweenMembers`],
//! which cannot improve a route, and the longer path makes it strictly worse: the AS path between
//! ASes, and inside one the path of router IDs, which travels as RFC 4456's attributes.

mod export;
mod import;
mod origination;
mod query;
mod terms;

pub use export::Export;
pub use import::Import;
pub use origination::{originate, originate_aggregate, originate_announced};
pub use terms::{Audience, Terms};

use crate::algebra::Metric;
use crate::{Domain, Reject, Route};
use steadyd_proto::Community;

/// No policy takes the mark from a stale route (RFC 9494, 4.3).
#[inline]
fn keep_stale(mut route: Route, was_stale: bool, domain: &Domain) -> Route {
    if was_stale && !domain.is_stale(&route.attributes) {
        route.edit().add_community(Community::LLGR_STALE);
    }
    route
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
