//! What a run learns about a route's prefix.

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

/// A question about the prefix, to which the answer is yes or no.
#[derive(Debug)]
pub(super) enum Question<'p> {
    Test(&'p PrefixTest),
    InSet(Arc<PrefixSet>),
    /// For a route of this origin.
    HasValidity(Arc<Roas>, Option<Asn>, Validity),
    HasFamily(Family),
}

impl Question<'_> {
    #[inline]
    pub(super) fn holds(&self, prefix: Prefix, known: &mut Option<Lookup>) -> bool {
        match self {
            Question::Test(test) => test.holds(prefix),
            Question::InSet(set) => set.contains(prefix),
            Question::HasValidity(roas, origin, validity) => {
                look_up(roas, prefix, *origin, known) == *validity
            }
            Question::HasFamily(family) => prefix.family() == *family,
        }
    }

    /// Whether it is the very same question. Another may happen to mean the same.
    #[inline]
    pub(super) fn is(&self, other: &Question<'_>) -> bool {
        match (self, other) {
            (Question::Test(a), Question::Test(b)) => std::ptr::eq(*a, *b),
            (Question::InSet(a), Question::InSet(b)) => Arc::ptr_eq(a, b),
            (Question::HasValidity(a, origin, ours), Question::HasValidity(b, other, theirs)) => {
                Arc::ptr_eq(a, b) && (origin, ours) == (other, theirs)
            }
            (Question::HasFamily(a), Question::HasFamily(b)) => a == b,
            _ => false,
        }
    }
}

/// In the order in which they were asked.
pub(super) type Answers<'p> = SmallVec<[(Question<'p>, bool); 2]>;

/// What a run knows of a route apart from its attributes: its prefix and its next hop. It remembers
/// what policy asked about the prefix.
#[derive(Debug)]
pub struct Probe<'p> {
    prefix: Prefix,
    pub(super) asked: Answers<'p>,
    /// The next hop that the route came with, and the address of the neighbor that sent it.
    arrival: Option<(NextHop, IpAddr)>,
    /// What `set-next-hop` has named.
    next_hop: Option<IpAddr>,
    /// A look-up that has been made for this prefix already.
    pub(super) known: Option<Lookup>,
    named: Option<Box<Named>>,
    kernel_route: Option<Box<KernelRoute>>,
    trace: Option<Vec<Step>>,
}

/// The identity of some ROAs, an origin, and what they say of it.
pub(super) type Lookup = (usize, Option<Asn>, Validity);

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

    /// Before a route is redistributed, says what it is in the kernel. A [`Memo`](super::Memo) does not tell these apart.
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
        self.asked.push((Question::HasFamily(self.prefix.family()), true));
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
        self.asked.push((Question::Test(test), answer));
        answer
    }

    pub(crate) fn ask_set(&mut self, set: &Arc<PrefixSet>) -> bool {
        let answer = set.contains(self.prefix);
        self.asked.push((Question::InSet(set.clone()), answer));
        answer
    }

    pub(super) fn ask_validity(&mut self, roas: &Arc<Roas>, origin: Option<Asn>) -> Validity {
        let answer = look_up(roas, self.prefix, origin, &mut self.known);
        self.asked.push((Question::HasValidity(roas.clone(), origin, answer), true));
        answer
    }
}
