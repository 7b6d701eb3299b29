//! What some policies can see of a route. Routes that differ only in the rest fare alike under them.

use super::community::CommunityPattern;
use super::fingerprint::Fingerprint;
use super::program::{Op, Program, Test};
use super::sets::PrefixTest;
use super::syntax::{Action, RouteTest, Subject};
use super::{Place, Policy, PrefixSet};
use ahash::AHashSet;
use std::sync::Arc;
use steadyd_proto::{Asn, Attributes, Prefix};

/// The communities of this AS mean something to every router.
const WELL_KNOWN: u16 = u16::MAX;

/// It begins with no policy, which sees nothing.
#[derive(Default)]
pub struct Sight {
    /// The programs and prefix tests that have been added.
    known: AHashSet<Fingerprint>,
    prefix_tests: Vec<PrefixTest>,
    patterns: AHashSet<CommunityPattern>,
    asns: AHashSet<Asn>,
    sees_all_communities: bool,
    /// Whether they can tell any prefix from any other.
    pub sees_prefixes: bool,
    /// Whether they see more of a path than its length, and the ASes that they [name](Sight::names).
    pub sees_paths: bool,
    /// Whether they test or set MED.
    pub sees_med: bool,
}

impl Sight {
    /// Adds what one more policy sees.
    pub fn add<P: Place>(&mut self, policy: &Policy<P>) {
        self.add_program(&policy.program);
        for test in policy.bound.iter().flat_map(|bound| bound.tests.iter().flatten()) {
            self.add_prefix_test(test);
        }
    }

    /// Adds a set that prefixes are looked up in.
    pub fn add_set(&mut self, set: &Arc<PrefixSet>) {
        self.add_prefix_test(&PrefixTest::Set(set.clone()));
    }

    fn add_prefix_test(&mut self, test: &PrefixTest) {
        if self.known.insert(Fingerprint::of(test)) {
            self.prefix_tests.push(test.clone());
        }
    }

    fn add_program(&mut self, program: &Program) {
        if !self.known.insert(program.fingerprint) {
            return;
        }
        for op in &program.ops {
            match op {
                Op::Call(callee) => self.add_program(callee),
                Op::JumpIf(Test::Route(test), ..) => self.add_route_test(test),
                Op::JumpIf(Test::Prefix(test), ..) => self.add_prefix_test(test),
                Op::JumpIf(Test::Rpki(_), ..) => self.sees_prefixes = true,
                Op::JumpIf(Test::PathIn(..) | Test::InNeighborSet(Subject::Path(_)), ..) => {
                    self.sees_paths = true;
                }
                // The neighbor's prefixes are added with the policy.
                Op::JumpIf(Test::InNeighborSet(_) | Test::NextHopIn(_), ..) => {}
                Op::Act(Action::SetMed(_)) => self.sees_med = true,
                Op::Act(_) | Op::Accept | Op::Reject(_) | Op::Jump(_) => {}
            }
        }
    }

    fn add_route_test(&mut self, test: &RouteTest) {
        match test {
            RouteTest::Community(pattern) if !pattern.names_neighbor() => {
                self.patterns.insert(*pattern);
            }
            RouteTest::Community(_) | RouteTest::CommunityCount(_) => {
                self.sees_all_communities = true;
            }
            RouteTest::Path(_, asn) => drop(self.asns.insert(*asn)),
            RouteTest::PathHasNeighbor(_) | RouteTest::PathMatches(_) | RouteTest::Aspa(_) => {
                self.sees_paths = true;
            }
            RouteTest::Med(_) => self.sees_med = true,
            RouteTest::Weight(..)
            | RouteTest::NextHopIsNeighbor
            | RouteTest::Protocol(_)
            | RouteTest::Interface(_) => {}
        }
    }

    /// How a prefix fares in each of their tests.
    pub fn answers(&self, prefix: Prefix) -> impl Iterator<Item = bool> {
        self.prefix_tests.iter().map(move |test| test.holds(prefix))
    }

    /// Whether they look for this AS in paths.
    pub fn names(&self, asn: Asn) -> bool {
        self.asns.contains(&asn)
    }

    /// Removes the standard and large communities that make no difference to them.
    pub fn drop_unseen_communities(&self, attributes: &mut Attributes) {
        if self.sees_all_communities {
            return;
        }
        let is_tested = |parts: &[u32]| self.patterns.iter().any(|pattern| pattern.fits(parts));
        attributes.retain_communities(|community| {
            let parts = community.parts();
            parts[0] == WELL_KNOWN || is_tested(&parts.map(u32::from))
        });
        if !attributes.extras().large_communities.is_empty() {
            attributes.edit_extras(|extras| extras.large_communities.retain(|it| is_tested(&it.0)));
        }
    }
}
