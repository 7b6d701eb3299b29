//! What a run learns about a route's prefix, and how runs are shared between prefixes.

use super::sets::PrefixTest;
use super::{KernelRoute, Named, PrefixSet, Span};
use crate::rpki::{Roas, Validity};
use smallvec::SmallVec;
use std::net::IpAddr;
use std::sync::Arc;
use steadyd_proto::{Asn, Family, NextHop, Prefix};

/// A statement that ran, or a condition that was tested.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// Where it is written.
    pub span: Span,
    /// What came of a condition. A building block is one step, which holds if the block has done anything.
    pub held: Option<bool>,
    /// For `rpki` and `aspa`, the state and the record that decided it.
    pub cause: Option<String>,
    has_acted: bool,
}

/// A question about the prefix, with its answer.
#[derive(Debug)]
enum Answer<'p> {
    Test(&'p PrefixTest, bool),
    InSet(Arc<PrefixSet>, bool),
    /// For a route of this origin.
    Validity(Arc<Roas>, Option<Asn>, Validity),
    Family(Family),
}

type Answers<'p> = SmallVec<[Answer<'p>; 2]>;

/// What a run knows of a route apart from its attributes: its prefix and its next hop. It remembers
/// what policy asked about the prefix.
#[derive(Debug)]
pub struct Probe<'p> {
    prefix: Prefix,
    asked: Answers<'p>,
    /// The next hop that the route came with, and the address of the neighbor that sent it.
    arrival: Option<(NextHop, IpAddr)>,
    /// What `set-next-hop` has named.
    next_hop: Option<IpAddr>,
    /// A look-up that has been made for this prefix already.
    known: Option<Lookup>,
    named: Option<Box<Named>>,
    kernel_route: Option<Box<KernelRoute>>,
    trace: Option<Vec<Step>>,
}

/// The identity of some ROAs, an origin, and what they say of it.
type Lookup = (usize, Option<Asn>, Validity);

#[inline]
fn look_up(
    roas: &Arc<Roas>,
    prefix: Prefix,
    origin: Option<Asn>,
    known: &mut Option<Lookup>,
) -> Validity {
    let identity = Arc::as_ptr(roas).addr();
    let same = known.filter(|lookup| (lookup.0, lookup.1) == (identity, origin));
    known.insert(same.unwrap_or_else(|| (identity, origin, roas.validity(prefix, origin)))).2
}

impl<'p> Probe<'p> {
    /// For one run on this prefix.
    #[inline]
    pub fn new(prefix: Prefix) -> Probe<'p> {
        Probe {
            prefix,
            asked: SmallVec::new(),
            arrival: None,
            next_hop: None,
            known: None,
            named: None,
            kernel_route: None,
            trace: None,
        }
    }

    /// One that also records every step.
    pub fn tracing(prefix: Prefix) -> Probe<'p> {
        Probe { trace: Some(Vec::new()), ..Probe::new(prefix) }
    }

    /// The steps recorded so far. A default policy is written nowhere, and has none.
    pub fn steps(&self) -> &[Step] {
        self.trace.as_deref().unwrap_or_default()
    }

    /// Before an import, gives the route's next hop and its sender's address. Without them, no
    /// condition on the next hop holds.
    #[inline]
    pub fn arrive_by(&mut self, next_hop: NextHop, neighbor: IpAddr) {
        self.arrival = Some((next_hop, neighbor));
    }

    /// Before a route is redistributed, says what it is in the kernel. A [`Memo`] does not tell these apart.
    pub fn take_from(&mut self, route: KernelRoute) {
        self.kernel_route = Some(Box::new(route));
    }

    pub(super) fn kernel_route(&self) -> Option<&KernelRoute> {
        self.kernel_route.as_deref()
    }

    /// After an export, the next hop that its policy has set.
    #[inline]
    pub fn take_next_hop(&mut self) -> Option<NextHop> {
        self.next_hop.take().map(NextHop::from)
    }

    /// After an export to [no AS in particular](crate::Audience::in_as), those for which it may differ.
    pub fn take_named(&mut self) -> Named {
        self.named.take().map(|named| *named).unwrap_or_default()
    }

    pub(super) fn named(&mut self) -> &mut Named {
        self.named.get_or_insert_default()
    }

    pub(crate) fn arrival(&self) -> Option<(NextHop, IpAddr)> {
        self.arrival
    }

    /// An address is the next hop only of the routes of its family.
    pub(super) fn set_next_hop(&mut self, address: IpAddr) {
        self.asked.push(Answer::Family(self.prefix.family()));
        if Family::of(address) == self.prefix.family() {
            self.next_hop = Some(address);
        }
    }

    #[inline]
    pub(super) fn is_tracing(&self) -> bool {
        self.trace.is_some()
    }

    /// For explanations. A result must not depend on it, except through a question.
    pub(super) fn prefix(&self) -> Prefix {
        self.prefix
    }

    pub(super) fn note(&mut self, span: Span, held: Option<bool>, cause: Option<String>) {
        if let Some(trace) = self.trace.as_mut().filter(|_| !span.is_empty()) {
            // A building block's steps all stand at its name.
            match trace.last_mut().filter(|last| last.span == span) {
                Some(block) => {
                    block.has_acted |= held.is_none();
                    block.held = Some(block.has_acted);
                }
                None => trace.push(Step { span, held, cause, has_acted: held.is_none() }),
            }
        }
    }

    #[inline]
    pub(crate) fn is_routable(&self) -> bool {
        self.prefix.is_routable()
    }

    #[inline]
    pub(super) fn ask(&mut self, test: &'p PrefixTest) -> bool {
        let answer = test.holds(self.prefix);
        self.asked.push(Answer::Test(test, answer));
        answer
    }

    pub(crate) fn ask_set(&mut self, set: &Arc<PrefixSet>) -> bool {
        let answer = set.contains(self.prefix);
        self.asked.push(Answer::InSet(set.clone(), answer));
        answer
    }

    pub(super) fn ask_validity(&mut self, roas: &Arc<Roas>, origin: Option<Asn>) -> Validity {
        let answer = look_up(roas, self.prefix, origin, &mut self.known);
        self.asked.push(Answer::Validity(roas.clone(), origin, answer));
        answer
    }
}

/// Runs policy once for all the prefixes of one attribute set that it cannot tell apart.
///
/// A run depends on the prefix only through the answers of its [`Probe`], so another prefix
/// that gives the same answers has the same result.
#[derive(Debug)]
pub struct Memo<'p, T> {
    /// Each with whether its prefix was routable.
    runs: SmallVec<[(bool, Answers<'p>, T); 2]>,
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
        let is_routable = prefix.is_routable();
        let mut known = None;
        let mut is_same = |answer: &Answer| match answer {
            Answer::Test(test, was) => test.holds(prefix) == *was,
            Answer::InSet(set, was) => set.contains(prefix) == *was,
            Answer::Validity(roas, origin, was) => {
                look_up(roas, prefix, *origin, &mut known) == *was
            }
            Answer::Family(was) => prefix.family() == *was,
        };
        for (was_routable, answers, result) in self.runs.iter().rev() {
            if *was_routable == is_routable && answers.iter().all(&mut is_same) {
                return *result;
            }
        }
        let mut probe = Probe { known, ..Probe::new(prefix) };
        let result = run(&mut probe);
        if self.is_full() {
            self.runs.remove(0);
        }
        self.runs.push((is_routable, probe.asked, result));
        result
    }

    /// Whether each further run displaces an earlier one, which may then be repeated.
    #[doc(hidden)]
    #[inline]
    pub fn is_full(&self) -> bool {
        self.runs.len() == Self::MAX_RUNS
    }

    /// Whether the last run asked nothing, so that its result holds for every routable prefix.
    #[inline]
    pub fn is_for_all(&self) -> bool {
        self.runs.last().is_some_and(|(is_routable, answers, _)| *is_routable && answers.is_empty())
    }

    /// Forgets all runs, before another attribute set.
    pub fn clear(&mut self) {
        self.runs.clear();
    }
}
