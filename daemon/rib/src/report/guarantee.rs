//! The state of the promise: whom it covers, and what it depends on.

use super::some_of;
use crate::host::is_link_local;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, fmt, sync::Arc};
use steadyd_config::{Config, LimitAction, Neighbor, Search, Selector};
use steadyd_policy::Import;
use steadyd_proto::{Family, Prefix};

/// `show guarantee --json`. Fields may be added, never changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guarantee {
    pub unconditional: bool,
    pub order: String,
    /// `global` or `local`, and why.
    pub optimum: String,
    pub proof: Vec<String>,
    /// AS numbers and ranges, as in the configuration.
    pub domain: Vec<String>,
    pub domain_size: u64,
    pub members: Vec<Arc<str>>,
    pub outside: Vec<Arc<str>>,
    pub conditions: Vec<Condition>,
    /// What a file cannot show, and only the running daemon can tell.
    #[serde(default)]
    pub assumptions: Vec<Condition>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    pub neighbor: Arc<str>,
    pub key: String,
    pub requires: String,
}

const OFF_LINK: &str =
    "the routers on the way to it forward packets along that way too, or to a nearer exit";

impl Condition {
    fn new(neighbor: &Neighbor, key: &str, requires: impl Into<String>) -> Condition {
        Condition { neighbor: neighbor.name.clone(), key: key.into(), requires: requires.into() }
    }

    /// Those that one neighbor brings. `off_link` says whether routers stand between it and us.
    fn all_for(config: &Config, neighbor: &Neighbor, off_link: bool) -> Vec<Condition> {
        let mut conditions = Vec::new();
        let mut add =
            |key, requires: &str| conditions.push(Condition::new(neighbor, key, requires));
        if neighbor.terms.trusted {
            add("trusted", "its policies never improve a route");
        }
        if neighbor.terms.allow_reentry {
            add(
                "allow-reentry",
                "routes that leave and come back through it are no better than when they left",
            );
        }
        if neighbor.terms.allow_own_as > 0 && !neighbor.is_member() {
            add(
                "allow-own-as",
                "routes of our AS that come through it are another site's, or no better than when they left",
            );
        }
        match (off_link, neighbor.is_member(), neighbor.peering.multihop) {
            (false, ..) => {}
            (true, true, Some(_)) => add("multihop", OFF_LINK),
            (true, true, None) => add("off-link", OFF_LINK),
            (true, false, _) => {
                add("next-hop", "no member that its next hops lead to sends those packets back")
            }
        }
        if neighbor.disabled {
            return conditions;
        }
        if let Some(asn) = neighbor.terms.local_as.filter(|&asn| !config.domain.asns.contains(asn))
            && config.neighbors.iter().any(|other| other.is_member())
        {
            add(
                "local-as",
                &format!(
                    "no route that leaves as AS {asn} comes back to a member; `[domain] asns` can ensure that"
                ),
            );
        }
        let holds_it = |prefix: &Prefix| prefix.contains(neighbor.peering.address);
        let mut aggregates = config.origination.aggregates.iter().map(|aggregate| aggregate.prefix);
        if neighbor.peering.multihop.is_some()
            && let Some(prefix) = aggregates.find(holds_it)
        {
            add(
                "aggregate",
                &format!("its address has a longer route than the blackhole for {prefix}"),
            );
        }
        // Which routes are held back depends on the order in which they came.
        let holds = neighbor.max_prefixes_action == LimitAction::Hold;
        if holds || neighbor.is_member() {
            let total = (neighbor.max_prefixes < Neighbor::DEFAULT_MAX_PREFIXES)
                .then_some(neighbor.max_prefixes);
            let limits = [
                ("max-prefixes", total, ""),
                ("max-prefixes-ipv4", neighbor.max_prefixes_of[Family::Ipv4], "IPv4 "),
                ("max-prefixes-ipv6", neighbor.max_prefixes_of[Family::Ipv6], "IPv6 "),
            ];
            for (key, limit, kind) in limits {
                match limit {
                    Some(limit) if holds => {
                        add(key, &format!("we accept no more than {limit} of its {kind}routes"))
                    }
                    Some(limit) => add(
                        key,
                        &format!(
                            "it never offers more than {limit} {kind}routes, even for a moment"
                        ),
                    ),
                    None => {}
                }
            }
        }
        if !neighbor.is_member() {
            return conditions;
        }
        if let Some(limit) = neighbor.max_prefixes_out {
            add("max-prefixes-out", &format!("we have no more than {limit} routes for it"));
        }
        if neighbor.default_originate {
            add("default-originate", "no default route of ours leads back to it");
        }
        let by_mark = config.kernel.classes.iter().any(|c| matches!(c.selector, Selector::Mark(_)));
        if by_mark && config.domain.order().is_partial() {
            add("fwmark", "it marks the same packets as we do");
        }
        if !config.kernel.install && may_be_transit_for(config, neighbor) {
            add("install", "our kernel forwards the routes that we pass on to it as we chose them");
        } else if config.kernel.filter.is_some() && may_be_transit_for(config, neighbor) {
            add("filter", "packets for the routes that we do not install are not sent back to it");
        }
        if neighbor.peering.session.long_lived_time.is_some() {
            add("long-lived-stale-time", "it sends no packets back while we keep its stale routes");
        }
        conditions
    }
}

/// Whether the member may be sent a route that another neighbor has sent us.
fn may_be_transit_for(config: &Config, member: &Neighbor) -> bool {
    let gives_routes = |other: &Neighbor| match &other.import {
        Import::Member(policy) => !policy.rejects_all(),
        Import::Outside(policy) => policy.as_ref().is_some_and(|policy| !policy.rejects_all()),
        _ => true,
    };
    let mut others = config
        .neighbors
        .iter()
        .filter(|other| other.name != member.name || other.peering.is_plural());
    !member.export.is_silent() && others.any(|other| !other.disabled && gives_routes(other))
}

/// Whether the file ties a neighbor to a link.
fn must_be_on_link(neighbor: &Neighbor) -> bool {
    let peering = &neighbor.peering;
    peering.search == Some(Search::Interface)
        || is_link_local(peering.address)
        || peering.multihop.is_none() && (!peering.is_interior() || peering.interface.is_some())
}

impl Guarantee {
    /// As far as a file shows it.
    pub fn of_file(config: &Config) -> Guarantee {
        let may_be_far = |n: &&Arc<Neighbor>| n.is_member() && !n.disabled && !must_be_on_link(n);
        let (multihop, unknown): (Vec<_>, Vec<_>) =
            config.neighbors.iter().filter(may_be_far).partition(|n| n.peering.multihop.is_some());
        let assumption = |neighbor: &&Arc<Neighbor>| {
            Condition::new(neighbor, "address", "it is on one of our links")
        };
        Guarantee {
            assumptions: unknown.iter().map(assumption).collect(),
            ..Guarantee::of(config, &multihop.iter().map(|n| n.name.clone()).collect())
        }
    }

    /// `off_link` names the neighbors that are reached through other routers.
    pub fn of(config: &Config, off_link: &BTreeSet<Arc<str>>) -> Guarantee {
        let ranges = config.domain.asns.ranges().iter().map(|r| (r.start().get(), r.end().get()));
        let names = |member| {
            config.neighbors.iter().filter(move |n| n.is_member() == member).map(|n| n.name.clone())
        };
        let conditions = config.neighbors.iter().flat_map(|neighbor| {
            Condition::all_for(config, neighbor, off_link.contains(&neighbor.name))
        });
        let conditions: Vec<_> = conditions.collect();
        let range =
            |(low, high)| if low == high { format!("{low}") } else { format!("{low}-{high}") };
        Guarantee {
            unconditional: conditions.is_empty(),
            order: config.domain.agreement(),
            optimum: if config.domain.order().yields_global_optimum() { "global" } else { "local" }
                .into(),
            proof: config.domain.order().proof(),
            domain: ranges.clone().map(range).collect(),
            domain_size: ranges.map(|(low, high)| u64::from(high - low) + 1).sum(),
            members: names(true).collect(),
            outside: names(false).collect(),
            conditions,
            assumptions: Vec::new(),
        }
    }
}

impl Guarantee {
    /// The state of the promise in one line.
    pub fn in_brief(&self) -> String {
        let condition = |found: &Condition| format!("{} ({})", found.neighbor, found.key);
        let assumed = some_of(self.assumptions.iter().map(|found| &found.neighbor));
        if !self.unconditional {
            format!("conditional, because of {}", some_of(self.conditions.iter().map(condition)))
        } else if !self.assumptions.is_empty() {
            format!("unconditional, if these are on our links: {assumed}")
        } else if self.members.is_empty() && !self.outside.is_empty() {
            "unconditional, but for this router alone: no neighbor is in `[domain] asns`".into()
        } else {
            "unconditional".into()
        }
    }
}

impl fmt::Display for Guarantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list =
            |names: &[Arc<str>]| if names.is_empty() { "none".into() } else { names.join(", ") };
        let kind = match (self.unconditional, self.assumptions.is_empty()) {
            (true, true) => "unconditional",
            (true, false) => "unconditional, if what is assumed below is so",
            (false, _) => "conditional",
        };
        writeln!(f, "Promise:  {kind}: the domain reaches one stable state, without loops")?;
        for Condition { neighbor, key, requires } in &self.conditions {
            writeln!(f, "          if, for neighbor {neighbor} ({key}), {requires}")?;
        }
        if !self.assumptions.is_empty() {
            let names: Vec<_> = self.assumptions.iter().map(|a| a.neighbor.clone()).collect();
            writeln!(
                f,
                "Assumes:  each of these neighbors is on one of our links: {}",
                list(&names)
            )?;
            writeln!(f, "          If one is not, freedom from loops is conditional.")?;
            writeln!(f, "          `steadyd show guarantee` asks the kernel, and says which.")?;
        }
        let size = if self.domain_size == 1 {
            "one AS".into()
        } else {
            format!("{} ASes", self.domain_size)
        };
        writeln!(f, "Domain:   {} ({size})", self.domain.join(", "))?;
        writeln!(f, "Order:    {}", self.order)?;
        self.proof.iter().try_for_each(|step| writeln!(f, "          - {step}"))?;
        writeln!(f, "Members:  {}", list(&self.members))?;
        writeln!(f, "Outside:  {}", list(&self.outside))?;
        if self.members.is_empty() && !self.outside.is_empty() {
            writeln!(f, "Every neighbor is outside, so the promise covers this router alone.")?;
            writeln!(f, "To cover your other routers, list their AS numbers in `[domain] asns`.")?;
        }
        Ok(())
    }
}
