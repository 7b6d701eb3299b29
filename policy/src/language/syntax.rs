//! A policy as written.

use super::community::CommunityPattern;
use super::pattern::PathPattern;
use super::{PrefixRange, Span};
use crate::algebra::Metric;
use crate::rpki::{PathValidity, Validity};
use std::cmp::Ordering;
use std::net::IpAddr;
use std::sync::Arc;
use steadyd_proto::Asn;

#[derive(Debug)]
pub(super) struct Statement {
    pub(super) span: Span,
    pub(super) kind: StatementKind,
}

#[derive(Debug)]
pub(super) enum StatementKind {
    Accept,
    Reject(Option<Arc<String>>),
    Act(Action),
    /// A word that stands alone: a named policy, a building block, `discard` or `fallback`.
    Call(String),
    /// `if`, each `else if`, and the `else`.
    If(Vec<(Condition, Vec<Statement>)>, Vec<Statement>),
}

#[derive(Debug, Clone, Hash)]
pub(super) enum Action {
    LowerPref(u32),
    CapPref(u32),
    Inflate(u8),
    AddCommunity(CommunityPattern),
    RemoveCommunity(CommunityPattern),
    SetPref(u32),
    SetMed(u32),
    /// As one more link of this weight would.
    Worsen(Metric, u32),
    SetLocal(u32),
    SetNextHop(IpAddr),
    Discard,
    Fallback,
}

#[derive(Debug)]
pub(super) enum Condition {
    Not(Box<Condition>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Route(RouteTest, Span),
    Prefix(PrefixRange, Span),
    Rpki(Validity, Span),
    /// The spans are of the set's name, and of the whole condition.
    InSet(Subject, String, [Span; 2]),
}

/// What is looked for in a set.
#[derive(Debug, Clone, Copy, Hash)]
pub(super) enum Subject {
    Prefix,
    /// Any prefix that covers the route's.
    Outer,
    NextHop,
    Path(PathPart),
}

/// Which ASes of the path a test is about.
#[derive(Debug, Clone, Copy, Hash)]
pub(super) enum PathPart {
    Any,
    Origin,
}

/// A test that does not look at the prefix.
#[derive(Debug, Clone, Hash)]
pub(super) enum RouteTest {
    Community(CommunityPattern),
    Path(PathPart, Asn),
    PathHasNeighbor(PathPart),
    PathMatches(PathPattern),
    Weight(Metric, Comparison),
    Med(Comparison),
    CommunityCount(Comparison),
    NextHopIsNeighbor,
    Aspa(PathValidity),
    Protocol(u8),
    /// With wildcards.
    Interface(Arc<str>),
}

/// `< 5` and the like.
#[derive(Debug, Clone, Copy, Hash)]
pub(super) struct Comparison {
    pub(super) accepts: &'static [Ordering],
    pub(super) operand: u32,
}

impl Comparison {
    pub(super) fn holds(self, value: u32) -> bool {
        self.accepts.contains(&value.cmp(&self.operand))
    }
}
