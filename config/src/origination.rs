//! The routes that begin at this router: `originate`, `[redistribute]` and `[aggregate]`.

use crate::reader::{Reader, Table};
use crate::{keys, value};
use std::sync::Arc;
use steadyd_policy::{
    Domain, Error, Feature, Originating, Policy, PrefixRange, PrefixSet, Probe, originate,
};
use steadyd_proto::{Origin, Prefix};

const MAX_AGGREGATES: usize = 10_000;

/// The routes that begin at this router.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Origination {
    /// Announced whether or not the kernel has them. Sorted.
    pub prefixes: Vec<Prefix>,
    /// Runs on each of them, and on each aggregate.
    pub policy: Policy<Originating>,
    /// Whether each of them gets a blackhole at the worst metric.
    pub discards_unused: bool,
    /// Picks among the subnets of this router's addresses.
    pub connected: Option<Policy<Originating>>,
    /// Picks among the kernel's static routes.
    pub statics: Option<Policy<Originating>>,
    /// Picks among all the kernel's routes but ours.
    pub kernel: Option<Policy<Originating>>,
    /// Sorted by prefix.
    pub aggregates: Vec<Aggregate>,
}

/// A prefix that is announced while a route inside it is chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Aggregate {
    /// The prefix.
    pub prefix: Prefix,
    /// Whether the routes inside it are kept from every neighbor.
    pub summary_only: bool,
}

impl Origination {
    /// The prefixes that `summary-only` keeps from neighbors, if there are any.
    pub(crate) fn suppressed(&self) -> Option<Arc<PrefixSet>> {
        let inside = |aggregate: &Aggregate| {
            PrefixRange::new(aggregate.prefix, Some(aggregate.prefix.length() + 1), None).ok()
        };
        let ranges: Vec<_> =
            self.aggregates.iter().filter(|a| a.summary_only).filter_map(inside).collect();
        (!ranges.is_empty()).then(|| Arc::new(ranges.into_iter().collect()))
    }
}

pub(crate) fn read<'a>(
    reader: &mut Reader<'a>,
    file: &Table<'a>,
    router: &Table<'a>,
    domain: &Domain,
) -> Origination {
    let mut prefixes =
        reader.list(router, "originate", value::parsed::<Prefix>).unwrap_or_default();
    prefixes.sort_unstable();
    prefixes.dedup();
    let section = reader.section(file, "redistribute");
    let policy =
        reader.policy(router, "originate-policy", "`[router]`").unwrap_or_else(Policy::accept);
    let origination = Origination {
        prefixes,
        discards_unused: reader.flag(router, "discard-originated"),
        connected: reader.policy(&section, "connected", "`[redistribute]`"),
        statics: reader.policy(&section, "static", "`[redistribute]`"),
        kernel: reader.policy(&section, "kernel", "`[redistribute]`"),
        aggregates: read_aggregates(reader, file, &policy),
        policy,
    };
    if let Some(span) = origination.policy.uses(Feature::KernelRoute) {
        let cause =
            "this is about a route that is taken from the kernel, and runs in `originate-policy`";
        reader.error(Error::new(span, cause).help("test it in `[redistribute]`"));
    }
    let Origination { connected, statics, kernel, policy, .. } = &origination;
    let policies = connected.iter().chain(statics).chain(kernel).chain([policy]);
    for span in policies.filter_map(|policy| policy.uses(Feature::Fallback)) {
        if domain.order().is_partial() {
            let cause = "under a partial order a class could pick this route while the main table picks another, and packets would loop";
            reader.error(
                Error::new(span, cause).help(
                    "remove `fallback`, or originate the route at a router that has no other",
                ),
            );
        }
    }
    origination
}

fn read_aggregates<'a>(
    reader: &mut Reader<'a>,
    file: &Table<'a>,
    policy: &Policy<Originating>,
) -> Vec<Aggregate> {
    let mut aggregates = std::collections::BTreeMap::new();
    for (name, table) in
        file.get("aggregate").and_then(|all| reader.raw_table(all)).into_iter().flatten()
    {
        let fault = |cause: &str| Error::new(name.span(), cause);
        let prefix = match name.get_ref().parse::<Prefix>() {
            Ok(prefix) if prefix != Prefix::host(prefix.address()) => prefix,
            outcome => {
                let cause = outcome
                    .map_or_else(|why| why.to_string(), |_| "no route can lie inside this".into());
                reader.error(
                    fault(&cause).help("write the section as `[aggregate.\"198.51.100.0/22\"]`"),
                );
                continue;
            }
        };
        let table = reader.table(Some(table), keys::AGGREGATE);
        let summary_only = reader.flag(&table, "summary-only");
        if aggregates.insert(prefix, Aggregate { prefix, summary_only }).is_some() {
            reader.error(fault("this aggregate stands twice"));
        }
        if aggregates.len() > MAX_AGGREGATES {
            reader.error(fault(&format!("there may be at most {MAX_AGGREGATES} aggregates")));
            break;
        }
        if originate(policy, Origin::Igp, &mut Probe::new(prefix)).is_err() {
            let cause = "`originate-policy` rejects this aggregate, so it would never be announced";
            reader.error(fault(cause).help("let the policy accept it"));
        }
    }
    aggregates.into_values().collect()
}
