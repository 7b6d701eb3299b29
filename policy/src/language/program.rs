//! Running a compiled policy.

use super::syntax::{Action, RouteTest};
use super::{Error, Place, PrefixRange, PrefixSet, Span};
use crate::algebra::{Algebra, Metric};
use crate::{Order, Pref, Reject, Route};
use smallvec::SmallVec;
use std::{fmt::Write, marker::PhantomData, sync::Arc};
use steadyd_proto::{Asn, Prefix};

/// A longer path fits no message.
const MAX_PATH_LEN: usize = 32_767;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum PrefixTest {
    Range(PrefixRange),
    Set(Arc<PrefixSet>),
}

impl PrefixTest {
    fn holds(&self, prefix: Prefix) -> bool {
        match self {
            PrefixTest::Range(range) => range.contains(prefix),
            PrefixTest::Set(set) => set.contains(prefix),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Test {
    Route(RouteTest),
    Prefix(PrefixTest),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Op {
    Accept,
    Reject(Option<Arc<String>>),
    Act(Action),
    Jump(usize),
    /// Jumps if the test comes out as given.
    JumpIf(Test, bool, usize),
}

#[derive(Debug, Default)]
pub(super) struct Program {
    pub(super) ops: Vec<Op>,
    pub(super) spans: Vec<Span>,
    /// The statements that come straight after `accept` or `reject`.
    pub(super) unreachable: Vec<Span>,
}

/// A policy that has been checked for the place `P`. Two are equal if they take the same steps,
/// wherever and however they were written.
#[derive(Debug, Clone)]
pub struct Policy<P: Place> {
    program: Arc<Program>,
    /// Spares the commonest policy a trip to memory.
    accepts_all: bool,
    place: PhantomData<P>,
}

impl<P: Place> PartialEq for Policy<P> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.program, &other.program) || self.program.ops == other.program.ops
    }
}

impl<P: Place> Eq for Policy<P> {}

impl<P: Place> Policy<P> {
    pub(super) fn new(program: Arc<Program>) -> Self {
        Policy {
            accepts_all: matches!(program.ops[..], [Op::Accept, ..]),
            program,
            place: PhantomData,
        }
    }

    /// Accepts everything unchanged.
    pub fn accept() -> Self {
        Policy::new(Arc::new(Program {
            ops: vec![Op::Accept],
            spans: vec![Span::default()],
            unreachable: Vec::new(),
        }))
    }

    /// Whether it rejects every route without a look.
    pub fn rejects_all(&self) -> bool {
        matches!(self.program.ops[..], [Op::Reject(_), ..])
    }

    /// Where it sets `local`, if it does.
    pub fn sets_local(&self) -> Option<Span> {
        let at =
            self.program.ops.iter().position(|op| matches!(op, Op::Act(Action::SetLocal(_))))?;
        Some(self.program.spans[at].clone())
    }

    /// What is legal in it, but will not do what it seems to under this order.
    pub fn warnings(&self, order: &Order) -> Vec<Error> {
        let Program { ops, spans, unreachable } = &*self.program;
        let never_runs = |span: &Span| {
            Error::new(span.clone(), "this never runs, since the verdict before it is final")
        };
        let mut warnings: Vec<_> = unreachable.iter().map(never_runs).collect();
        let tested = ops.iter().filter_map(|op| match op {
            Op::JumpIf(Test::Route(RouteTest::Weight(metric, _)), ..) => Some(*metric),
            _ => None,
        });
        let heeded: Vec<Metric> = tested.chain(order.metrics()).collect();
        for (op, span) in ops.iter().zip(spans) {
            let metric = match op {
                Op::Act(Action::SetPref(_) | Action::LowerPref(_) | Action::CapPref(_)) => {
                    Metric::Pref
                }
                Op::Act(Action::SetLocal(_)) => Metric::Local,
                Op::Act(Action::Worsen(metric, _)) => *metric,
                _ => continue,
            };
            if !heeded.contains(&metric) {
                let cause = format!(
                    "this changes no choice, since the order {order} does not compare `{}`",
                    metric.name()
                );
                warnings.push(Error::new(span.clone(), cause));
            }
        }
        warnings
    }

    /// `filler` is the AS that `inflate` repeats.
    pub(crate) fn run<'p>(
        &'p self,
        mut route: Route,
        filler: Option<Asn>,
        probe: &mut Probe<'p>,
    ) -> Result<Route, Reject> {
        if self.accepts_all && probe.trace.is_none() {
            return Ok(route);
        }
        let mut next = 0;
        let mut printed_path = None;
        while let Some(op) = self.program.ops.get(next) {
            let span = &self.program.spans[next];
            next += 1;
            if !matches!(op, Op::Jump(_) | Op::JumpIf(..)) {
                probe.note(span, None);
            }
            match op {
                Op::Accept => return Ok(route),
                Op::Reject(why) => return Err(Reject::Policy(why.clone())),
                Op::Act(action) => {
                    printed_path.take_if(|_| matches!(action, Action::Inflate(_)));
                    act(action, &mut route, filler)?;
                }
                Op::Jump(to) => next = *to,
                Op::JumpIf(test, when, to) => {
                    let holds = match test {
                        Test::Route(test) => holds(test, &route, &mut printed_path),
                        Test::Prefix(test) => probe.ask(test),
                    };
                    probe.note(span, Some(holds));
                    if holds == *when {
                        next = *to;
                    }
                }
            }
        }
        // Compilation has shown that every way through meets a verdict.
        Err(Reject::Policy(None))
    }
}

fn holds(test: &RouteTest, route: &Route, printed_path: &mut Option<String>) -> bool {
    let path = &route.attributes.path;
    match test {
        RouteTest::Community(pattern) => pattern.is_in(&route.attributes),
        RouteTest::PathHas(asn) => path.contains(*asn),
        RouteTest::OriginAs(asn) => path.origin() == Some(*asn),
        RouteTest::PathMatches(pattern) => pattern.matches(printed_path.get_or_insert_with(|| {
            let mut text = String::with_capacity(128);
            write!(text, "{path}").ok();
            text
        })),
        RouteTest::Weight(metric, comparison) => comparison.holds(route.value(*metric)),
    }
}

fn act(action: &Action, route: &mut Route, filler: Option<Asn>) -> Result<(), Reject> {
    match *action {
        Action::LowerPref(by) => route.pref = Pref(route.pref.0.saturating_sub(by)),
        Action::CapPref(cap) => route.pref = route.pref.min(Pref(cap)),
        Action::SetPref(pref) => route.pref = Pref(pref),
        Action::SetLocal(local) => route.set(Metric::Local, local),
        Action::Worsen(metric, by) => route
            .set(metric, metric.extend(&by, &route.value(metric)).map_err(|_| Reject::Overflow)?),
        Action::SetMed(med) => route.edit().med = Some(med),
        Action::Inflate(times) => {
            if route.attributes.path.len() + usize::from(times) > MAX_PATH_LEN {
                return Err(Reject::Overflow);
            }
            if let Some(asn) = filler {
                route.edit().path.prepend(asn, times.into());
            }
        }
        Action::AddCommunity(community) => route.edit().add_community(community),
        Action::AddLargeCommunity(community) => {
            route.edit().edit_extras(|extras| extras.large_communities.push(community));
        }
        Action::RemoveCommunity(pattern) => {
            if pattern.is_in(&route.attributes) {
                pattern.remove_from(route.edit());
            }
        }
    }
    Ok(())
}

/// A statement that ran, or a condition that was tested.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// Where it is written.
    pub span: Span,
    /// What came of a condition.
    pub held: Option<bool>,
}

/// The prefix of the route under test. It remembers what policy asked about it.
#[derive(Debug)]
pub struct Probe<'p> {
    prefix: Prefix,
    asked: SmallVec<[(&'p PrefixTest, bool); 2]>,
    trace: Option<Vec<Step>>,
}

impl<'p> Probe<'p> {
    /// For one run on this prefix.
    #[inline]
    pub fn new(prefix: Prefix) -> Probe<'p> {
        Probe { prefix, asked: SmallVec::new(), trace: None }
    }

    /// One that also records every step.
    pub fn tracing(prefix: Prefix) -> Probe<'p> {
        Probe { trace: Some(Vec::new()), ..Probe::new(prefix) }
    }

    /// The steps recorded so far. A default policy is written nowhere, and has none.
    pub fn steps(&self) -> &[Step] {
        self.trace.as_deref().unwrap_or_default()
    }

    #[inline]
    fn note(&mut self, span: &Span, held: Option<bool>) {
        if let Some(trace) = self.trace.as_mut().filter(|_| !span.is_empty()) {
            trace.push(Step { span: span.clone(), held });
        }
    }

    #[inline]
    pub(crate) fn is_routable(&self) -> bool {
        self.prefix.is_routable()
    }

    fn ask(&mut self, test: &'p PrefixTest) -> bool {
        let answer = test.holds(self.prefix);
        self.asked.push((test, answer));
        answer
    }
}

/// Runs policy once for all the prefixes of one attribute set that it cannot tell apart.
///
/// A run depends on the prefix only through the answers of its [`Probe`], so another prefix
/// that gives the same answers has the same result.
#[derive(Debug)]
pub struct Memo<'p, T> {
    runs: SmallVec<[(Probe<'p>, T); 2]>,
}

impl<T> Default for Memo<'_, T> {
    fn default() -> Self {
        Memo { runs: SmallVec::new() }
    }
}

impl<'p, T: Copy> Memo<'p, T> {
    /// Beyond this, searching earlier runs would cost more than running again.
    const MAX_RUNS: usize = 8;

    /// The result of `run` for this prefix, from an earlier run if one applies.
    #[inline]
    pub fn get(&mut self, prefix: Prefix, run: impl FnOnce(&mut Probe<'p>) -> T) -> T {
        let same = |probe: &Probe| {
            probe.is_routable() == prefix.is_routable()
                && probe.asked.iter().all(|(test, was)| test.holds(prefix) == *was)
        };
        if let Some((_, result)) = self.runs.iter().rev().find(|(probe, _)| same(probe)) {
            return *result;
        }
        let mut probe = Probe::new(prefix);
        let result = run(&mut probe);
        if self.runs.len() == Self::MAX_RUNS {
            self.runs.remove(0);
        }
        self.runs.push((probe, result));
        result
    }

    /// Forgets all runs, before another attribute set.
    pub fn clear(&mut self) {
        self.runs.clear();
    }
}
