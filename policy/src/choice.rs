//! The whole decision process.
//!
//! RFC 4271 (9.1.2) compares MED within one AS only, and vendors add the age of a route. Either
//! makes the winner depend on history. Here choice is a total order on what routes are.

use crate::order::Field;
use crate::{Domain, LinkBandwidth, Rank, Reach, Route, Standing};
use smallvec::SmallVec;
use std::{cmp::Ordering, net::IpAddr};
use steadyd_proto::RouterId;

/// Who sent a route. The fields are the last tie-breaks, in order.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Source {
    /// The neighbor's router ID.
    pub id: RouterId,
    /// Its address.
    pub address: Option<IpAddr>,
    /// The interface that it is configured on.
    pub interface: Option<String>,
}

/// A route that takes part in a choice.
#[derive(Debug, Clone, Copy)]
pub struct Contender<'a> {
    /// The route after import.
    pub route: &'a Route,
    /// Its rank under the domain's order.
    pub rank: &'a Rank,
    /// Who sent it, and as which of its paths. `None` if this router originates it.
    pub source: Option<(&'a Source, u32)>,
}

/// What choice asks of a route. A [`Contender`] has it at hand, and a table looks it up in its own forms.
pub trait Contending<'a>: Copy {
    /// What it is to this router.
    fn standing(self) -> Standing;
    /// Its rank under the domain's order.
    fn rank(self) -> &'a Rank;
    /// Its path, number by number.
    fn path(self) -> &'a [u32];
    /// Who sent it, and as which of its paths.
    fn source(self) -> Option<(&'a Source, u32)>;
    /// What its link-bandwidth community says.
    fn link_bandwidth(self) -> Option<LinkBandwidth>;
    /// The whole of it, which can be slow to make.
    fn route(self) -> Route;

    /// The first number of its path. That decides most ties, so a table may keep it nearer to hand.
    #[inline]
    fn path_start(self) -> Option<u32> {
        self.path().first().copied()
    }

    /// Whether this router originates it.
    #[inline]
    fn is_own(self) -> bool {
        self.source().is_none()
    }

    /// Whether it is our own, and no `fallback`.
    #[inline]
    fn always_wins(self) -> bool {
        self.is_own() && !self.standing().is_fallback()
    }
}

impl<'a> Contending<'a> for Contender<'a> {
    #[inline]
    fn standing(self) -> Standing {
        self.route.standing
    }

    #[inline]
    fn rank(self) -> &'a Rank {
        self.rank
    }

    #[inline]
    fn path(self) -> &'a [u32] {
        self.route.attributes.path.numbers()
    }

    #[inline]
    fn source(self) -> Option<(&'a Source, u32)> {
        self.source
    }

    fn link_bandwidth(self) -> Option<LinkBandwidth> {
        LinkBandwidth::stated(&self.route.attributes)
    }

    fn route(self) -> Route {
        self.route.clone()
    }
}

/// `Less` if `a` is preferred.
#[inline]
pub fn compare(a: Contender<'_>, b: Contender<'_>) -> Ordering {
    compare_any(a, b)
}

/// [`compare`], for routes in any form.
#[inline]
pub fn compare_any<'a, 'b>(a: impl Contending<'a>, b: impl Contending<'b>) -> Ordering {
    // 1. Our own route wins, unless it is a fallback. Those of a route server's clients come last.
    //    Stale ones come after the others of their kind.
    (b.always_wins(), a.standing().is_served(), a.standing().is_stale())
        .cmp(&(a.always_wins(), b.standing().is_served(), b.standing().is_stale()))
        // 2. The domain's order, ORIGIN, MED, interior hops, and the kernel's metric to the next hop.
        //    Routes that tie here can share traffic.
        .then_with(|| a.rank().cmp(b.rank()))
        // 3. The smaller path, number by number.
        .then_with(|| a.path_start().cmp(&b.path_start()))
        .then_with(|| a.path().cmp(b.path()))
        // 4. The neighbor's router ID, address and interface.
        .then_with(|| a.source().cmp(&b.source()))
}

/// Places in a list of contenders that is sorted by [`compare`].
pub type Places = SmallVec<[usize; 4]>;

/// Which routes a neighbor with ADD-PATH is sent. Each kind includes those before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum SendPaths {
    /// Those that are [kept](Domain::kept).
    #[default]
    Best,
    /// Those that tie with the best.
    Equal,
    /// Every usable one.
    All,
}

impl SendPaths {
    /// The most routes that `Equal` and `All` give for a prefix.
    pub const MOST: usize = 16;

    /// As the configuration writes it.
    pub fn name(self) -> &'static str {
        ["best", "equal", "all"][self as usize]
    }
}

impl Domain {
    /// Whether two routes are equally good.
    #[inline]
    pub fn ties<'a, C: Contending<'a>>(&self, a: C, b: C) -> bool {
        self.order.ties(a.rank(), b.rank()) && a.standing().is_stale() == b.standing().is_stale()
    }

    /// The routes that a neighbor is offered. Our own is offered alone or not at all. As with
    /// [`Domain::kept`], membership depends only on better routes. Our packets follow a route that is as
    /// good as any of these, so a neighbor that takes one still sends its packets downhill.
    pub fn offered<'a, C: Contending<'a>>(
        &self,
        sorted: impl Iterator<Item = C>,
        paths: SendPaths,
    ) -> Places {
        let mut sorted = sorted.take_while(|found| !found.standing().is_served()).peekable();
        let best = sorted.peek().copied().filter(|best| !best.is_own());
        let Some(best) = best.filter(|_| paths != SendPaths::Best) else {
            return self.kept_among(sorted);
        };
        let is_offered = |(_, other): &(usize, C)| {
            !other.is_own() && (paths == SendPaths::All || self.ties(*other, best))
        };
        sorted.enumerate().filter(is_offered).map(|(at, _)| at).take(SendPaths::MOST).collect()
    }

    /// The link bandwidth that is advertised with the best route: the sum over the routes that packets
    /// take, from up to `max_paths` neighbors. A single route without the community stays without.
    ///
    /// Some orders let a route with a longer path tie. That one is left out: a policy can test the sum,
    /// so the sum must not depend on a route that is worse than the one that carries it.
    pub fn summed_bandwidth<'a, C: Contending<'a>>(
        &self,
        sorted: impl Iterator<Item = C> + Clone,
        max_paths: u16,
    ) -> Option<LinkBandwidth> {
        let best = self.weighted_multipath.then(|| sorted.clone().next())??;
        let places = self.forwarding_among(sorted.clone(), None);
        let in_use = sorted.enumerate().filter(|(at, _)| places.contains(at));
        let mut senders = SmallVec::<[&Source; 4]>::new();
        let is_within_limit = |(_, other): &(usize, C)| {
            let Some((sender, _)) = other.source() else { return false };
            if !senders.contains(&sender) && senders.len() < max_paths.into() {
                senders.push(sender);
            }
            senders.contains(&sender)
        };
        let equal = in_use.filter(is_within_limit).filter(|(_, other)| other.rank() == best.rank());
        let sum =
            equal.map(|(_, other)| other.link_bandwidth().unwrap_or(LinkBandwidth::UNIT)).sum();
        let is_plain = best.link_bandwidth().is_none();
        (!places.is_empty() && (!is_plain || sum != LinkBandwidth::UNIT)).then_some(sum)
    }

    /// The routes that a router keeps and advertises: the best, and under a partial order each
    /// further one that no earlier one is as good as, up to `max_routes`. Membership depends only on
    /// better routes, so the cut does not disturb convergence.
    pub fn kept<'a>(&self, sorted: impl Iterator<Item = Contender<'a>>) -> Places {
        self.kept_among(sorted)
    }

    #[doc(hidden)]
    pub fn kept_among<'a, C: Contending<'a>>(&self, sorted: impl Iterator<Item = C>) -> Places {
        let mut kept = SmallVec::<[(usize, C); 4]>::new();
        for (at, contender) in sorted.take_while(|found| !found.standing().is_served()).enumerate()
        {
            let is_no_better = |(_, better): &(usize, C)| {
                self.order.compare_ranks(better.rank(), contender.rank()).is_none()
                    && better.standing().is_stale() == contender.standing().is_stale()
            };
            if kept.iter().all(is_no_better) {
                kept.push((at, contender));
            }
            if contender.is_own()
                || !self.order.is_partial()
                || kept.len() >= self.max_routes.into()
            {
                break;
            }
        }
        kept.into_iter().map(|(at, _)| at).collect()
    }

    /// The routes that a route server's clients are offered, in order: our own if it is chosen, and then
    /// all that clients have sent.
    pub fn served<'a, C: Contending<'a>>(&self, sorted: impl Iterator<Item = C>) -> Places {
        let is_offered = |&(at, contender): &(usize, C)| {
            contender.standing().is_served() || at == 0 && contender.is_own()
        };
        sorted.enumerate().filter(is_offered).map(|(at, _)| at).collect()
    }

    /// The route that decides where packets go, with its place: the best, or for a class its pick
    /// among the routes kept.
    #[inline]
    pub fn pick<'a, C: Contending<'a>>(
        &self,
        sorted: impl Iterator<Item = C> + Clone,
        class: Option<usize>,
    ) -> Option<(usize, C)> {
        let Some(class) = class.and_then(|class| self.classes.get(class)) else {
            return sorted.enumerate().next().filter(|(_, best)| !best.standing().is_served());
        };
        let kept = self.kept_among(sorted.clone());
        let kept = sorted.enumerate().filter(|(at, _)| kept.contains(at));
        kept.min_by_key(|(_, contender)| class.order.rerank(contender.rank(), &self.order))
    }

    /// The routes that packets take: those that tie with the [pick](Domain::pick). None if that is our
    /// own, or discards. A route through an off-link member is used alone or not at all: see
    /// [`Domain::may_share`].
    pub fn forwarding<'a>(
        &self,
        sorted: impl Iterator<Item = Contender<'a>> + Clone,
        class: Option<usize>,
    ) -> Places {
        self.forwarding_among(sorted, class)
    }

    #[doc(hidden)]
    pub fn forwarding_among<'a, C: Contending<'a>>(
        &self,
        sorted: impl Iterator<Item = C> + Clone,
        class: Option<usize>,
    ) -> Places {
        let forwards = |contender: &C| {
            let standing = contender.standing();
            !contender.is_own() && !standing.is_discarded() && !standing.is_served()
        };
        let Some((place, pick)) =
            self.pick(sorted.clone(), class).filter(|(_, pick)| forwards(pick))
        else {
            return Places::new();
        };
        if !self.may_share(pick) {
            return Places::from_elem(place, 1);
        }
        sorted
            .enumerate()
            .filter(|&(_, other)| {
                self.ties(other, pick) && self.may_share(other) && forwards(&other)
            })
            .map(|(at, _)| at)
            .collect()
    }

    /// Whether a route may share traffic with those that it ties with.
    ///
    /// The routers on the way to an off-link member forward by their own choice. FRR and BIRD give
    /// all their kernel routes one metric, so a tie does not show that two members are equally far,
    /// and two routers could each send packets for the far one through the other.
    #[inline]
    pub fn may_share<'a>(&self, contender: impl Contending<'a>) -> bool {
        contender.rank().reach() == Reach::OnLink
            || !contender.standing().is_from_member()
            || self.off_link_multipath
    }

    /// The step of [`compare`] at which `loser` lost to `winner`, in words.
    pub fn why_worse(&self, loser: Contender<'_>, winner: Contender<'_>) -> String {
        if winner.always_wins() {
            return "our own route always wins".into();
        }
        if loser.route.is_stale() && !winner.route.is_stale() {
            return "it is stale".into();
        }
        let show = |field, route: &Route| match field {
            Field::Metric(metric) => (metric.name(), metric.show(route.value(metric))),
            Field::Origin => ("ORIGIN", format!("{:?}", route.attributes.origin).to_lowercase()),
            Field::Med => ("MED", field.cost(route).to_string()),
            Field::InteriorHops => ("interior hops", field.cost(route).to_string()),
        };
        let a = &loser.route.attributes.path;
        let b = &winner.route.attributes.path;
        match self.order.fields().find(|field| field.cost(loser.route) != field.cost(winner.route))
        {
            Some(field) => format!(
                "{} {} against {}",
                show(field, loser.route).0,
                show(field, loser.route).1,
                show(field, winner.route).1
            ),
            None if loser.rank.reach() != winner.rank.reach() => {
                format!("a next hop {} against one {}", loser.rank.reach(), winner.rank.reach())
            }
            None if a != b => format!("the greater path, {a} against {b}"),
            None => match (loser.source, winner.source) {
                (Some(ours), Some(theirs)) if ours.0.id != theirs.0.id => {
                    format!("the greater router ID, {} against {}", ours.0.id, theirs.0.id)
                }
                (_, None) => "our own route wins a tie".into(),
                _ => "the greater address, interface or path number".into(),
            },
        }
    }
}
