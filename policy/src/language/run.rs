//! Running a compiled policy.

use super::neighbor::BoundSets;
use super::probe::Probe;
use super::program::{Op, Program, Test};
use super::syntax::{Action, PathPart, RouteTest, Subject};
use super::{Installing, Place, Policy, PrefixSet, Span};
use crate::algebra::{Algebra, Metric};
use crate::rpki::{PathVerdict, Records};
use crate::{Pref, Reject, Route};
use std::fmt::Write;
use steadyd_proto::{AsPath, Asn, Prefix, Role};

/// A longer path fits no message.
const MAX_PATH_LEN: usize = 32_767;

/// What a run knows of the edge that it is on. An originated route is on none.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scope<'a> {
    /// The AS that `inflate` repeats.
    pub(crate) filler: Option<Asn>,
    pub(crate) neighbor: Option<Asn>,
    /// What the neighbor is to us.
    pub(crate) role: Option<Role>,
    /// The AS whose ROAs count: on export, the one that the neighbor will see (RFC 8893).
    pub(crate) origin: Option<Asn>,
    pub(crate) records: Option<&'a Records>,
}

impl Scope<'_> {
    fn verify(&self, path: &AsPath) -> Option<PathVerdict> {
        Some(self.records?.aspas.verify(path, self.neighbor?, self.role?))
    }
}

struct Run<'r, 'p> {
    route: Route,
    scope: &'r Scope<'r>,
    probe: &'r mut Probe<'p>,
    bound: Option<&'p BoundSets>,
    /// Made when a pattern first needs it.
    printed_path: Option<String>,
    locate: &'r dyn Fn(&Span) -> Span,
}

impl<P: Place> Policy<P> {
    #[inline]
    pub(crate) fn run<'p>(
        &'p self,
        route: Route,
        scope: &Scope<'_>,
        probe: &mut Probe<'p>,
    ) -> Result<Route, Reject> {
        if self.accepts_all && !probe.is_tracing() {
            return Ok(route);
        }
        let locate = &|span: &Span| self.locate(span);
        let bound = self.bound.as_deref();
        let mut run = Run { route, scope, probe, bound, printed_path: None, locate };
        // Compilation has shown that every way through meets a verdict.
        run.program(&self.program).unwrap_or(Err(Reject::Policy(None))).map(|()| run.route)
    }
}

impl Policy<Installing> {
    /// Whether a chosen route goes into the kernel.
    pub fn admits<'p>(&'p self, route: &Route, probe: &mut Probe<'p>) -> bool {
        self.run(route.clone(), &Scope::default(), probe).is_ok()
    }
}

fn path_has(path: &AsPath, part: PathPart, wanted: impl Fn(Asn) -> bool) -> bool {
    match part {
        PathPart::Any => path.asns().any(wanted),
        PathPart::Origin => path.origin().is_some_and(wanted),
    }
}

impl<'p> Run<'_, 'p> {
    /// The verdict, if it reaches one.
    fn program(&mut self, program: &'p Program) -> Option<Result<(), Reject>> {
        let mut next = 0;
        while let Some(op) = program.ops.get(next) {
            let at = next;
            next += 1;
            let mut held = None;
            if self.scope.neighbor.is_none() {
                self.note_named(op);
            }
            let verdict = match op {
                Op::Accept => Some(Ok(())),
                Op::Reject(why) => Some(Err(Reject::Policy(why.clone()))),
                Op::Act(action) => self.act(action).err().map(Err),
                Op::Jump(to) => {
                    next = *to;
                    continue;
                }
                Op::Call(callee) => match self.program(callee) {
                    None => continue,
                    verdict => return verdict,
                },
                Op::JumpIf(test, when, to) => {
                    held = Some(self.holds(test));
                    if held == Some(*when) {
                        next = *to;
                    }
                    None
                }
            };
            if self.probe.is_tracing() {
                self.probe.note((self.locate)(&program.spans[at]), held, self.cause(op));
            }
            if verdict.is_some() {
                return verdict;
            }
        }
        None
    }

    /// Notes the neighbors for which an operation would do something else.
    fn note_named(&mut self, op: &Op) {
        let attributes = &*self.route.attributes;
        match op {
            Op::Act(Action::AddCommunity(pattern)) if pattern.names_neighbor() => {
                self.probe.named().add_everyone();
            }
            Op::Act(Action::RemoveCommunity(pattern))
            | Op::JumpIf(Test::Route(RouteTest::Community(pattern)), ..) => {
                pattern.find_neighbors(attributes, |asn| self.probe.named().add(asn));
            }
            Op::JumpIf(Test::Route(RouteTest::PathHasNeighbor(part)), ..) => {
                let origin = attributes.path.origin();
                let is_meant = |&asn: &Asn| matches!(part, PathPart::Any) || origin == Some(asn);
                for asn in attributes.path.asns().filter(is_meant) {
                    self.probe.named().add(asn);
                }
            }
            _ => {}
        }
    }

    /// The record that decided a condition, in words.
    fn cause(&self, op: &Op) -> Option<String> {
        match op {
            Op::JumpIf(Test::Rpki(_), ..) => {
                Some(self.scope.records?.roas.explain(self.probe.prefix(), self.scope.origin))
            }
            Op::JumpIf(Test::Route(RouteTest::Aspa(_)), ..) => {
                Some(self.scope.verify(&self.route.attributes.path)?.to_string())
            }
            _ => None,
        }
    }

    fn holds(&mut self, test: &'p Test) -> bool {
        match test {
            Test::Route(test) => self.route_holds(test),
            Test::Prefix(test) => self.probe.ask(test),
            Test::Rpki(state) => self.scope.records.is_some_and(|records| {
                self.probe.ask_validity(&records.roas, self.scope.origin) == *state
            }),
            Test::PathIn(part, set) => {
                path_has(&self.route.attributes.path, *part, |asn| set.asns.contains(asn))
            }
            Test::NextHopIn(set) => self.has_next_hop_in(set),
            Test::InNeighborSet(subject) => self.is_in_neighbor_set(*subject) == Some(true),
        }
    }

    fn has_next_hop_in(&self, set: &PrefixSet) -> bool {
        let arrival = self.probe.arrival();
        arrival.is_some_and(|(next_hop, _)| set.covers(Prefix::host(next_hop.address())))
    }

    /// `None` if the neighbor has no such set.
    fn is_in_neighbor_set(&mut self, subject: Subject) -> Option<bool> {
        let BoundSets { sets, tests } = self.bound?;
        Some(match subject {
            Subject::Prefix => self.probe.ask(&tests.as_ref()?[0]),
            Subject::Outer => self.probe.ask(&tests.as_ref()?[1]),
            Subject::NextHop => self.has_next_hop_in(sets.prefixes.as_ref()?),
            Subject::Path(part) => {
                let set = sets.asns.as_ref()?;
                path_has(&self.route.attributes.path, part, |asn| set.asns.contains(asn))
            }
        })
    }

    fn route_holds(&mut self, test: &RouteTest) -> bool {
        let attributes = &*self.route.attributes;
        let path = &attributes.path;
        let neighbor = self.scope.neighbor;
        match test {
            RouteTest::Community(pattern) => pattern.is_in(attributes, neighbor),
            RouteTest::Path(part, wanted) => path_has(path, *part, |asn| asn == *wanted),
            RouteTest::PathHasNeighbor(part) => path_has(path, *part, |asn| Some(asn) == neighbor),
            RouteTest::PathMatches(pattern) => {
                pattern.matches(self.printed_path.get_or_insert_with(|| {
                    let mut text = String::with_capacity(128);
                    write!(text, "{path}").ok();
                    text
                }))
            }
            RouteTest::Weight(metric, comparison) => comparison.holds(self.route.value(*metric)),
            RouteTest::Med(comparison) => comparison.holds(attributes.med.unwrap_or(0)),
            RouteTest::CommunityCount(comparison) => {
                let extras = attributes.extras();
                let others = extras.large_communities.len() + extras.extended_communities.len();
                comparison.holds((attributes.communities().len() + others) as u32)
            }
            RouteTest::NextHopIsNeighbor => {
                self.probe.arrival().is_some_and(|(next_hop, address)| {
                    next_hop.address() == address
                        || next_hop.link_local().is_some_and(|own| own == address)
                })
            }
            RouteTest::Protocol(number) => {
                self.probe.kernel_route().is_some_and(|route| route.protocol == *number)
            }
            RouteTest::Interface(pattern) => {
                self.probe.kernel_route().is_some_and(|route| route.leads_over(pattern))
            }
            RouteTest::Aspa(state) => {
                self.scope.verify(path).is_some_and(|verdict| verdict.validity == *state)
            }
        }
    }

    fn act(&mut self, action: &Action) -> Result<(), Reject> {
        let route = &mut self.route;
        let neighbor = self.scope.neighbor;
        match *action {
            Action::LowerPref(by) => route.pref = Pref(route.pref.0.saturating_sub(by)),
            Action::CapPref(cap) => route.pref = route.pref.min(Pref(cap)),
            Action::SetPref(pref) => route.pref = Pref(pref),
            Action::SetLocal(local) => route.set(Metric::Local, local),
            Action::Worsen(metric, by) => {
                let worse =
                    metric.extend(&by, &route.value(metric)).map_err(|_| Reject::Overflow)?;
                route.set(metric, worse);
            }
            Action::SetMed(med) => route.edit().med = Some(med),
            Action::Inflate(times) => {
                if route.attributes.path.len() + usize::from(times) > MAX_PATH_LEN {
                    return Err(Reject::Overflow);
                }
                if let Some(asn) = self.scope.filler {
                    route.edit().path.prepend(asn, times.into());
                }
                self.printed_path = None;
            }
            Action::AddCommunity(ref pattern) => {
                pattern.add_to(route.edit(), neighbor);
            }
            Action::RemoveCommunity(ref pattern) => {
                if pattern.is_in(&route.attributes, neighbor) {
                    pattern.remove_from(route.edit(), neighbor);
                }
            }
            Action::SetNextHop(address) => self.probe.set_next_hop(address),
            Action::Discard => route.discard(),
            Action::Fallback => route.make_fallback(),
        }
        Ok(())
    }
}
