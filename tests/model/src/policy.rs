//! Policies: as text for the daemon, and as a tree that the model walks.

use crate::route::{Hop, Route, unit, written};
use crate::underlay::covers;
use std::fmt;

/// The prefixes inside one, of a length between two bounds.
pub(crate) type PrefixRange = (&'static str, u8, u8);

/// Every file has these, as `s0` and `s1`.
pub(crate) const PREFIX_SETS: [&[PrefixRange]; 2] = [
    &[("100.0.0.0/15", 16, 24), ("2001:db8::/32", 48, 48)],
    &[("198.51.100.0/24", 24, 24), ("100.2.0.0/15", 16, 16), ("192.0.2.0/24", 25, 32)],
];

#[derive(Debug, Clone)]
pub enum Condition {
    /// Parts may be `*`.
    Community(&'static str),
    PathHas(u32),
    OriginAs(u32),
    /// These five are written as patterns.
    PathStarts(u32),
    PathEnds(u32),
    PathHolds(u32),
    PathIsEmpty,
    PathHasSet,
    /// A metric, an operator and a value.
    Compare(&'static str, &'static str, i64),
    Prefix(PrefixRange),
    InSet(usize),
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
pub(crate) struct Scope<'a> {
    pub(crate) prefix: &'a str,
    /// The AS that inflation repeats.
    pub(crate) filler: Option<u32>,
    pub(crate) named: &'a [Vec<Statement>],
}

fn community_matches(pattern: &str, community: &str) -> bool {
    let [wanted, found] = [pattern, community].map(|text| text.split(':').collect::<Vec<_>>());
    wanted.len() == found.len() && wanted.iter().zip(found).all(|(&a, b)| a == "*" || a == b)
}

fn in_range((outer, shortest, longest): PrefixRange, prefix: &str) -> bool {
    let length: u8 = prefix.split_once('/').unwrap().1.parse().unwrap();
    covers(outer, prefix) && (shortest..=longest).contains(&length)
}

pub(crate) fn range_text((outer, shortest, longest): PrefixRange) -> String {
    if shortest == longest && outer.ends_with(&format!("/{longest}")) {
        outer.into()
    } else {
        format!("{outer} ge {shortest} le {longest}")
    }
}

impl Condition {
    pub fn longer_than(hops: i64) -> Condition {
        Condition::Compare("hops", ">", hops)
    }

    fn holds(&self, route: &Route, prefix: &str) -> bool {
        match self {
            Condition::Community(pattern) => {
                route.communities.iter().any(|community| community_matches(pattern, community))
            }
            Condition::PathHas(asn) | Condition::PathHolds(asn) => route.has_as(*asn),
            Condition::OriginAs(asn) | Condition::PathEnds(asn) => {
                route.path.last() == Some(&Hop::As(*asn))
            }
            Condition::PathStarts(asn) => route.first_as() == Some(*asn),
            Condition::PathIsEmpty => route.path.is_empty(),
            Condition::PathHasSet => route.has_set(),
            Condition::Compare(metric, operator, value) => {
                let found = route.weight(metric).cmp(&(value * unit(metric)));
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
            Condition::Ipv4 => !prefix.contains(':'),
            Condition::Ipv6 => prefix.contains(':'),
            Condition::Not(inner) => !inner.holds(route, prefix),
            Condition::Or(a, b) => a.holds(route, prefix) || b.holds(route, prefix),
            Condition::And(a, b) => a.holds(route, prefix) && b.holds(route, prefix),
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
            Statement::Inflate(times) => {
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
            Statement::Remove(pattern) => {
                route.communities.retain(|community| !community_matches(pattern, community))
            }
            Statement::Accept => return Some(true),
            Statement::Reject => return Some(false),
            Statement::Call(policy) => return run_all(&scope.named[*policy], route, scope),
            Statement::If(condition, then) => {
                if condition.holds(route, scope.prefix) {
                    return then.run(route, scope);
                }
            }
            Statement::IfElse(condition, then, otherwise) => {
                let branch = if condition.holds(route, scope.prefix) { then } else { otherwise };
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
