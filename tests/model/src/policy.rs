//! Policies: as text for the daemon, and as a tree that the model walks.

use crate::records::Records;
use crate::route::{Hop, Route, unit, written};
use crate::underlay::{covers, length_of};
use std::fmt;

/// The prefixes inside one, of a length between two bounds.
pub(crate) type PrefixRange = (&'static str, u8, u8);

/// Every file has these, as `s0` and `s1`.
pub(crate) const PREFIX_SETS: [&[PrefixRange]; 2] = [
    &[("100.0.0.0/15", 16, 24), ("2001:db8::/32", 48, 48)],
    &[("198.51.100.0/24", 24, 24), ("100.2.0.0/15", 16, 16), ("192.0.2.0/24", 25, 32)],
];

/// The set `a0`.
pub(crate) const AS_SET: [(u32, u32); 2] = [(64300, 64400), (65001, 100_002)];
/// The only next hop that policies set. Some routers have a blackhole for it.
pub(crate) const DISCARD_ADDRESS: &str = "198.18.0.1";
/// The set `n0`: that address, and all of IPv6.
pub(crate) const NEXT_HOP_SET: [&str; 2] = ["198.18.0.0/24", "::/0{3,4}"];

#[derive(Debug, Clone)]
pub enum Condition {
    /// Parts may be `*`, ranges or `neighbor-as`.
    Community(&'static str),
    PathHas(u32),
    OriginAs(u32),
    /// These five are written as patterns.
    PathStarts(u32),
    PathEnds(u32),
    PathHolds(u32),
    PathIsEmpty,
    PathHasSet,
    /// A metric, `med` or `community-count`; an operator and a value.
    Compare(&'static str, &'static str, i64),
    Prefix(PrefixRange),
    InSet(usize),
    WithinSet(usize),
    InNeighborSet,
    OriginInNeighborSet,
    PathHasInSet,
    OriginInSet,
    PathHasNeighbor,
    OriginIsNeighbor,
    NextHopInSet,
    NextHopIsNeighbor,
    Rpki(&'static str),
    Aspa(&'static str),
    Protocol(&'static str),
    /// Written with a wildcard.
    IsOnLoopback,
    Ipv4,
    Ipv6,
    Not(Box<Condition>),
    Or(Box<Condition>, Box<Condition>),
    And(Box<Condition>, Box<Condition>),
}

#[derive(Debug, Clone)]
pub enum Statement {
    LowerPref(u32),
    CapPref(u32),
    SetPref(u32),
    SetMed(u32),
    SetLocal(i64),
    Inflate(usize),
    Prepend(usize),
    SetNextHop,
    Discard,
    Fallback,
    RejectLongPrefixes,
    /// As a link of this weight in this metric would.
    Worsen(&'static str, i64),
    Add(&'static str),
    /// Parts may be `*`.
    Remove(&'static str),
    Accept,
    Reject,
    /// One of the network's named policies.
    Call(usize),
    If(Condition, Box<Statement>),
    IfElse(Condition, Vec<Statement>, Vec<Statement>),
}

/// Statements, followed by `accept`.
#[derive(Debug, Clone, Default)]
pub struct Policy(pub Vec<Statement>);

/// What a run depends on besides the route.
#[derive(Default)]
pub(crate) struct Scope<'a> {
    pub(crate) prefix: &'a str,
    /// The AS that inflation repeats.
    pub(crate) filler: Option<u32>,
    pub(crate) named: &'a [Vec<Statement>],
    pub(crate) neighbor: Option<u32>,
    pub(crate) neighbor_set: Option<usize>,
    pub(crate) records: Option<&'a Records>,
    /// The AS whose ROAs count.
    pub(crate) origin: Option<u32>,
    pub(crate) path_validity: Option<&'static str>,
    pub(crate) next_hop_is_neighbor: bool,
    pub(crate) next_hop_is_in_set: bool,
    /// Of the kernel's route that is redistributed.
    pub(crate) protocol: &'a str,
    pub(crate) is_on_loopback: bool,
}

fn community_matches(pattern: &str, community: &str, neighbor: Option<u32>) -> bool {
    let [wanted, found] = [pattern, community].map(|text| text.split(':').collect::<Vec<_>>());
    let part_matches = |(&wanted, found): (&&str, &str)| {
        let number = found.parse::<u32>().ok();
        let range = wanted
            .split_once('-')
            .and_then(|(low, high)| Some(low.parse().ok()?..=high.parse().ok()?));
        wanted == found
            || number.is_some_and(|number| {
                wanted == "*"
                    || wanted == "neighbor-as" && neighbor == Some(number)
                    || range.is_some_and(|range| range.contains(&number))
            })
    };
    wanted.len() == found.len() && wanted.iter().zip(found).all(part_matches)
}

fn in_range((outer, shortest, longest): PrefixRange, prefix: &str) -> bool {
    covers(outer, prefix) && (shortest..=longest).contains(&length_of(prefix))
}

fn is_in_as_set(asn: &u32) -> bool {
    AS_SET.iter().any(|(low, high)| (low..=high).contains(&asn))
}

pub(crate) fn range_text((outer, shortest, longest): PrefixRange) -> String {
    if shortest == longest && outer.ends_with(&format!("/{longest}")) {
        outer.into()
    } else if longest == 32 {
        format!("{outer}{{{shortest},{longest}}}")
    } else {
        format!("{outer} ge {shortest} le {longest}")
    }
}

impl Condition {
    pub fn longer_than(hops: i64) -> Condition {
        Condition::Compare("hops", ">", hops)
    }

    pub(crate) fn holds(&self, route: &Route, scope: &Scope<'_>) -> bool {
        let prefix = scope.prefix;
        match self {
            Condition::PathHasInSet => route.path.iter().flat_map(Hop::asns).any(is_in_as_set),
            Condition::OriginInSet | Condition::OriginInNeighborSet => {
                matches!(route.path.last(), Some(Hop::As(asn)) if is_in_as_set(asn))
            }
            Condition::PathHasNeighbor => route.has_as(scope.neighbor.unwrap()),
            Condition::OriginIsNeighbor => {
                route.path.last() == Some(&Hop::As(scope.neighbor.unwrap()))
            }
            Condition::NextHopInSet => scope.next_hop_is_in_set,
            Condition::NextHopIsNeighbor => scope.next_hop_is_neighbor,
            Condition::Rpki(state) => {
                scope.records.unwrap().validity(prefix, scope.origin) == *state
            }
            Condition::Protocol(name) => scope.protocol == *name,
            Condition::IsOnLoopback => scope.is_on_loopback,
            Condition::Aspa(state) => scope.path_validity.unwrap() == *state,
            Condition::Community(pattern) => route
                .communities
                .iter()
                .any(|community| community_matches(pattern, community, scope.neighbor)),
            Condition::PathHas(asn) | Condition::PathHolds(asn) => route.has_as(*asn),
            Condition::OriginAs(asn) | Condition::PathEnds(asn) => {
                route.path.last() == Some(&Hop::As(*asn))
            }
            Condition::PathStarts(asn) => route.first_as() == Some(*asn),
            Condition::PathIsEmpty => route.path.is_empty(),
            Condition::PathHasSet => route.has_set(),
            Condition::Compare(metric, operator, value) => {
                let found = match *metric {
                    "med" => route.med.unwrap_or(0).into(),
                    "community-count" => {
                        (route.communities.len() + route.link_bandwidth.iter().len()) as i64
                    }
                    _ => route.weight(metric),
                };
                let found = found.cmp(&(value * unit(metric)));
                match *operator {
                    "<" => found.is_lt(),
                    "<=" => found.is_le(),
                    "==" => found.is_eq(),
                    "!=" => found.is_ne(),
                    ">=" => found.is_ge(),
                    _ => found.is_gt(),
                }
            }
            Condition::Prefix(range) => in_range(*range, prefix),
            Condition::InSet(set) => PREFIX_SETS[*set].iter().any(|&range| in_range(range, prefix)),
            Condition::WithinSet(set) => {
                PREFIX_SETS[*set].iter().any(|range| covers(range.0, prefix))
            }
            Condition::InNeighborSet => {
                Condition::InSet(scope.neighbor_set.unwrap()).holds(route, scope)
            }
            Condition::Ipv4 => !prefix.contains(':'),
            Condition::Ipv6 => prefix.contains(':'),
            Condition::Not(inner) => !inner.holds(route, scope),
            Condition::Or(a, b) => a.holds(route, scope) || b.holds(route, scope),
            Condition::And(a, b) => a.holds(route, scope) && b.holds(route, scope),
        }
    }
}

/// The verdict, if these give one.
fn run_all(statements: &[Statement], route: &mut Route, scope: &Scope<'_>) -> Option<bool> {
    statements.iter().find_map(|statement| statement.run(route, scope))
}

impl Statement {
    fn run(&self, route: &mut Route, scope: &Scope<'_>) -> Option<bool> {
        match self {
            Statement::LowerPref(by) => route.pref -= route.pref.min(*by),
            Statement::CapPref(cap) => route.pref = route.pref.min(*cap),
            Statement::SetPref(pref) => route.pref = *pref,
            Statement::SetMed(med) => route.med = Some(*med),
            Statement::SetLocal(local) => route.set("local", *local),
            Statement::SetNextHop => route.leads_to_discard_address = !scope.prefix.contains(':'),
            Statement::Discard => route.is_discarded = true,
            Statement::Fallback => route.is_fallback = true,
            Statement::RejectLongPrefixes => {
                let longest = if scope.prefix.contains(':') { 48 } else { 24 };
                return (length_of(scope.prefix) > longest).then_some(false);
            }
            Statement::Inflate(times) | Statement::Prepend(times) => {
                for asn in (0..*times).flat_map(|_| scope.filler) {
                    route.path.insert(0, Hop::As(asn));
                }
            }
            Statement::Worsen(metric, by) => {
                if route.cross(metric, by * unit(metric)).is_none() {
                    return Some(false);
                }
            }
            Statement::Add(community) => route.communities.extend([community]),
            Statement::Remove(pattern) => route
                .communities
                .retain(|community| !community_matches(pattern, community, scope.neighbor)),
            Statement::Accept => return Some(true),
            Statement::Reject => return Some(false),
            Statement::Call(policy) => return run_all(&scope.named[*policy], route, scope),
            Statement::If(condition, then) => {
                if condition.holds(route, scope) {
                    return then.run(route, scope);
                }
            }
            Statement::IfElse(condition, then, otherwise) => {
                let branch = if condition.holds(route, scope) { then } else { otherwise };
                return run_all(branch, route, scope);
            }
        }
        None
    }
}

impl Policy {
    pub fn reject() -> Policy {
        Policy(vec![Statement::Reject])
    }

    pub(crate) fn apply(&self, mut route: Route, scope: &Scope<'_>) -> Option<Route> {
        run_all(&self.0, &mut route, scope).unwrap_or(true).then_some(route)
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Condition::Community(pattern) => write!(f, "community {pattern}"),
            Condition::PathHas(asn) => write!(f, "path-has {asn}"),
            Condition::OriginAs(asn) => write!(f, "origin-as {asn}"),
            Condition::PathStarts(asn) => write!(f, "path-matches \"^{asn}_\""),
            Condition::PathEnds(asn) => write!(f, "path-matches \"_{asn}$\""),
            Condition::PathHolds(asn) => write!(f, "path-matches \"_{asn}_\""),
            Condition::PathIsEmpty => write!(f, "path-matches \"^$\""),
            Condition::PathHasSet => write!(f, "path-matches \"[{{]\""),
            Condition::Compare(metric, operator, value) => {
                let name = if *metric == "hops" { "path-length" } else { metric };
                write!(f, "{name} {operator} {}", written(metric, *value))
            }
            Condition::Prefix(range) => write!(f, "prefix {}", range_text(*range)),
            Condition::InSet(set) => write!(f, "prefix in s{set}"),
            Condition::WithinSet(set) => write!(f, "prefix within s{set}"),
            Condition::InNeighborSet => write!(f, "prefix in neighbor-prefixes"),
            Condition::OriginInNeighborSet => write!(f, "origin-as in neighbor-asns"),
            Condition::PathHasInSet => write!(f, "path-has in a0"),
            Condition::OriginInSet => write!(f, "origin-as in a0"),
            Condition::PathHasNeighbor => write!(f, "path-has neighbor-as"),
            Condition::OriginIsNeighbor => write!(f, "origin-as neighbor-as"),
            Condition::NextHopInSet => write!(f, "next-hop in n0"),
            Condition::NextHopIsNeighbor => write!(f, "next-hop is-neighbor"),
            Condition::Rpki(state) => write!(f, "rpki {state}"),
            Condition::Aspa(state) => write!(f, "aspa {state}"),
            Condition::Protocol(name) => write!(f, "protocol {name}"),
            Condition::IsOnLoopback => write!(f, "interface \"l?\""),
            Condition::Ipv4 => write!(f, "ipv4"),
            Condition::Ipv6 => write!(f, "ipv6"),
            Condition::Not(inner) => write!(f, "not {inner}"),
            Condition::Or(a, b) => write!(f, "({a} or {b})"),
            Condition::And(a, b) => write!(f, "({a} and {b})"),
        }
    }
}

pub(crate) fn joined(statements: &[Statement]) -> String {
    statements.iter().map(Statement::to_string).collect::<Vec<_>>().join("; ")
}

impl fmt::Display for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Statement::LowerPref(by) => write!(f, "lower-pref {by}"),
            Statement::CapPref(cap) => write!(f, "cap-pref {cap}"),
            Statement::SetPref(pref) => write!(f, "set-pref {pref}"),
            Statement::SetMed(med) => write!(f, "set-med {med}"),
            Statement::SetLocal(local) => write!(f, "set-local {local}"),
            Statement::Inflate(times) => write!(f, "inflate {times}"),
            Statement::Prepend(times) => write!(f, "prepend {times}"),
            Statement::SetNextHop => write!(f, "set-next-hop {DISCARD_ADDRESS}"),
            Statement::Discard => write!(f, "discard"),
            Statement::Fallback => write!(f, "fallback"),
            Statement::RejectLongPrefixes => write!(f, "reject-long-prefixes"),
            Statement::Worsen(metric, by) => {
                let verb = match *metric {
                    "bandwidth" => "cap",
                    "reliability" => "scale",
                    _ => "add",
                };
                write!(f, "{verb}-{metric} {}", written(metric, *by))
            }
            Statement::Add(community) => write!(f, "add-community {community}"),
            Statement::Remove(pattern) => write!(f, "remove-community {pattern}"),
            Statement::Accept => write!(f, "accept"),
            Statement::Reject => write!(f, "reject"),
            Statement::Call(policy) => write!(f, "p{policy}"),
            Statement::If(condition, then) => write!(f, "if {condition} {{ {then} }}"),
            Statement::IfElse(condition, then, otherwise) => {
                write!(f, "if {condition} {{ {} }} else ", joined(then))?;
                match &otherwise[..] {
                    [only @ (Statement::If(..) | Statement::IfElse(..))] => only.fmt(f),
                    _ => write!(f, "{{ {} }}", joined(otherwise)),
                }
            }
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|statement| write!(f, "{statement}; "))?;
        write!(f, "accept")
    }
}
