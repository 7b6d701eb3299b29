//! Routes that begin at this router.

use crate::language::Scope;
use crate::{Domain, Originating, Policy, Probe, Reject, Route};
use std::sync::Arc;
use steadyd_proto::{Aggregator, Origin};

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
