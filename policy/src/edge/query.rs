//! A query sees a route as a policy on that neighbor's edge would.

use super::Terms;
use crate::language::Scope;
use crate::{Domain, Probe, Query, Route};
use steadyd_proto::Asn;

impl Query {
    /// Whether it holds of a route of this neighbor, or of our own.
    pub fn holds<'p>(
        &'p self,
        route: Route,
        domain: &Domain,
        neighbor: Option<(Asn, &Terms)>,
        probe: &mut Probe<'p>,
    ) -> bool {
        let scope = Scope {
            filler: None,
            neighbor: neighbor.map(|(asn, _)| asn),
            role: neighbor.and_then(|(_, terms)| terms.role),
            origin: domain.origin_of(&route.attributes.path),
            records: Some(&domain.records),
        };
        self.0.run(route, &scope, probe).is_ok()
    }
}
