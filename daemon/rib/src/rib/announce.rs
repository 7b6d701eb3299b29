//! Routes that programs announce and withdraw.

use super::Rib;
use crate::loc_rib::URGENT_PREFIXES;
use crate::{effort, own};
use std::time::Instant;
use steadyd_policy::Route;
use steadyd_proto::Prefix;

impl Rib {
    /// Makes this the route that a program gives these prefixes, or with `None` withdraws them. It takes
    /// about a microsecond for each, so the caller hands many over in pages. Gives those that
    /// `originate-policy` rejects. They are kept, since a reload can change that.
    pub fn announce(
        &mut self,
        prefixes: &[Prefix],
        route: Option<&Route>,
        now: Instant,
    ) -> Vec<Prefix> {
        self.now = now;
        let mut rejected = Vec::new();
        self.loc_rib.is_urgent = prefixes.len() <= URGENT_PREFIXES;
        for &prefix in prefixes {
            let row = self.loc_rib.table.find_or_add(prefix);
            self.announced.set(row, route.cloned());
            self.update_own_route(prefix);
            if route.is_some() && !self.announced.accepted().contains(row) {
                rejected.push(prefix);
            }
        }
        self.conclude();
        rejected
    }

    /// The factor by which those pages must be shorter for `originate-policy`.
    pub fn weight_of_origination(&self) -> usize {
        effort::weight_of_policy(self.loc_rib.config.origination.policy.length())
    }

    pub(super) fn update_own_route(&mut self, prefix: Prefix) {
        let aggregated = self.aggregates.origin(prefix);
        own::update_one(&mut self.loc_rib, &self.host, &mut self.announced, prefix, aggregated);
    }
}
