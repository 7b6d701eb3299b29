//! A compiled policy.

use super::fingerprint::Fingerprint;
use super::neighbor::{BoundSets, NeighborSets};
use super::sets::{AsSet, PrefixTest};
use super::syntax::{Action, PathPart, RouteTest, Subject};
use super::{Error, Feature, Place, PrefixSet, Span};
use crate::Order;
use crate::algebra::Metric;
use crate::rpki::Validity;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::{marker::PhantomData, sync::Arc};

/// So many places are kept for each mark. A report shows no more.
const MAX_MARKED: usize = 200;

#[derive(Debug, Clone, Hash)]
pub(super) enum Test {
    Route(RouteTest),
    Prefix(PrefixTest),
    Rpki(Validity),
    PathIn(PathPart, Arc<AsSet>),
    NextHopIn(Arc<PrefixSet>),
    /// In the set of the neighbor that the policy is bound to.
    InNeighborSet(Subject),
}

#[derive(Debug, Clone, Hash)]
pub(super) enum Op {
    Accept,
    Reject(Option<Arc<String>>),
    Act(Action),
    Jump(usize),
    /// Jumps if the test comes out as given.
    JumpIf(Test, bool, usize),
    /// Runs a long named policy, which all its callers share.
    Call(Arc<Program>),
}

/// What the loader wants to know of a policy without going through it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mark {
    Uses(Feature),
    Changes(Metric),
    Tests(Metric),
    /// A statement that comes straight after `accept` or `reject`.
    Unreachable,
}

/// The length of a policy, with the policies that it calls written out.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Length {
    /// Its statements and conditions.
    pub steps: usize,
    /// How often those go through a whole path or list of communities.
    pub scans: usize,
}

#[derive(Debug, Default)]
pub(super) struct Program {
    pub(super) ops: Vec<Op>,
    pub(super) spans: Vec<Span>,
    /// With those of the policies that it calls.
    pub(super) marks: BTreeMap<Mark, Vec<Span>>,
    /// Where its own text stands. Others with the same text stand elsewhere.
    pub(super) home: Span,
    pub(super) fingerprint: Fingerprint,
    pub(super) length: Length,
}

impl Program {
    pub(super) fn mark(&mut self, mark: Mark, span: &Span) {
        let spans = self.marks.entry(mark).or_default();
        if spans.len() < MAX_MARKED && !spans.contains(span) {
            spans.push(span.clone());
        }
    }

    fn first_op(&self) -> Option<&Op> {
        match self.ops.first()? {
            Op::Call(callee) => callee.first_op(),
            op => Some(op),
        }
    }
}

impl Hash for Program {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.fingerprint.hash(state);
    }
}

/// A policy that has been checked for the place `P`. Two are equal if they take the same steps,
/// wherever they were written.
#[derive(Debug, Clone)]
pub struct Policy<P: Place> {
    pub(super) program: Arc<Program>,
    /// Where its text begins in the file.
    start: usize,
    /// Spares the commonest policy a trip to memory.
    pub(super) accepts_all: bool,
    pub(super) bound: Option<Arc<BoundSets>>,
    place: PhantomData<P>,
}

impl<P: Place> PartialEq for Policy<P> {
    fn eq(&self, other: &Self) -> bool {
        self.program.fingerprint == other.program.fingerprint && self.bound == other.bound
    }
}

impl<P: Place> Eq for Policy<P> {}

impl<P: Place> Policy<P> {
    pub(super) fn new(program: Arc<Program>, start: usize) -> Self {
        let accepts_all = matches!(program.first_op(), Some(Op::Accept));
        Policy { program, start, accepts_all, bound: None, place: PhantomData }
    }

    /// Says what `neighbor-prefixes` and `neighbor-asns` stand for. A set that is not given is empty.
    pub fn bind(&mut self, sets: &NeighborSets) {
        let uses = |feature| self.uses(feature).is_some();
        let used = NeighborSets {
            prefixes: sets.prefixes.clone().filter(|_| uses(Feature::NeighborPrefixes)),
            asns: sets.asns.clone().filter(|_| uses(Feature::NeighborAsns)),
        };
        let has_any = used.prefixes.is_some() || used.asns.is_some();
        self.bound = has_any.then(|| Arc::new(BoundSets::new(used)));
    }

    /// Accepts everything unchanged.
    pub fn accept() -> Self {
        let ops = vec![Op::Accept];
        let fingerprint = Fingerprint::of(&ops);
        let program =
            Program { ops, spans: vec![Span::default()], fingerprint, ..Program::default() };
        Policy::new(Arc::new(program), 0)
    }

    /// Whether it rejects every route without a look.
    pub fn rejects_all(&self) -> bool {
        matches!(self.program.first_op(), Some(Op::Reject(_)))
    }

    #[doc(hidden)]
    pub fn length(&self) -> Length {
        self.program.length
    }

    /// Where a step of the shared program is written for this policy.
    pub(super) fn locate(&self, span: &Span) -> Span {
        let home = &self.program.home;
        let moved = |offset| offset - home.start + self.start;
        let is_own = home.start <= span.start && span.end <= home.end;
        if is_own { moved(span.start)..moved(span.end) } else { span.clone() }
    }

    fn marked(&self, mark: Mark) -> impl Iterator<Item = Span> {
        self.program.marks.get(&mark).into_iter().flatten().map(|span| self.locate(span))
    }

    /// Where it sets `local`, if it does.
    pub fn sets_local(&self) -> Option<Span> {
        self.marked(Mark::Changes(Metric::Local)).next()
    }

    /// Where it first uses this, if it does.
    pub fn uses(&self, feature: Feature) -> Option<Span> {
        self.marked(Mark::Uses(feature)).next()
    }

    /// What is legal in it, but will not do what it seems to under this order.
    pub fn warnings(&self, order: &Order) -> Vec<Error> {
        let never_runs =
            |span| Error::new(span, "this never runs, since the verdict before it is final");
        let mut warnings: Vec<_> = self.marked(Mark::Unreachable).map(never_runs).collect();
        let has = |mark| self.program.marks.contains_key(&mark);
        let compared = BTreeSet::from_iter(order.metrics());
        for metric in
            Metric::ALL.into_iter().filter(|&m| !compared.contains(&m) && !has(Mark::Tests(m)))
        {
            let cause = || {
                format!(
                    "this changes no choice, since the order {order} does not compare `{}`",
                    metric.name()
                )
            };
            warnings
                .extend(self.marked(Mark::Changes(metric)).map(|span| Error::new(span, cause())));
        }
        if let Some(span) = self.uses(Feature::Fallback)
            && !Metric::ALL.into_iter().any(|metric| has(Mark::Changes(metric)))
        {
            let cause = "with its empty path, this route still beats nearly every other";
            warnings.push(Error::new(span, cause).help("make it worse too, as with `set-pref 10`"));
        }
        warnings
    }
}
