//! Which routers announce an aggregate. That depends only on longer prefixes, so those are solved first.

use crate::outage::Aggregated;
use crate::{Outage, Plan};
use std::ops::Bound::{Excluded, Unbounded};
use steadyd_proto::{Origin, Prefix};

impl Plan {
    pub(crate) fn aggregated(&self, prefix: Prefix, outage: &Outage) -> Aggregated {
        match self.prefixes.get(&prefix).filter(|entries| !entries.aggregators.is_empty()) {
            Some(entries) => outage
                .aggregated(prefix, || self.contributions(prefix, &entries.aggregators, outage)),
            None => Aggregated::default(),
        }
    }

    fn contributions(&self, prefix: Prefix, routers: &[usize], outage: &Outage) -> Aggregated {
        let mut found = Aggregated::default();
        let after = self.prefixes.range((Excluded(prefix), Unbounded)).map(|(&inner, _)| inner);
        for inner in after.take_while(|&inner| prefix.covers(inner)) {
            let solution = self.solve(inner, outage);
            found.is_unsettled |= solution.unsettled.is_some();
            for &router in routers {
                if let Some(chosen) = solution.kept[router].first() {
                    let worst = found.origins.entry(router).or_insert(Origin::Igp);
                    *worst = chosen.route.attributes.origin.max(*worst);
                }
            }
        }
        found
    }
}
