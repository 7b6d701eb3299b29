//! A route's place in a total order, packed so that comparing is comparing integers.

use crate::Route;
use crate::algebra::Metric;

/// Less is better. From the top bit down: the order's metrics, ORIGIN, MED, interior hops, and in
/// the last word the [`Reach`] of the next hop.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank([u32; 8]);

const REACH_WORD: usize = 7;

/// How the kernel reaches a route's next hop. Less is nearer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Reach {
    /// The next hop is on one of our links.
    #[default]
    OnLink,
    /// Through another router, by a kernel route of this metric.
    Routed(u32),
    /// No kernel route leads there. Only a router that installs nothing can choose such a route.
    Unresolved,
    /// The kernel's route for it is a blackhole, so the route is discarded. It ranks as if on a link.
    Blackhole,
}

impl std::fmt::Display for Reach {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Reach::OnLink => f.write_str("on a link"),
            Reach::Routed(metric) => write!(f, "at kernel metric {metric}"),
            Reach::Blackhole => f.write_str("in a blackhole"),
            Reach::Unresolved => f.write_str("without a kernel route"),
        }
    }
}

/// One step of the comparison of two ranks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Field {
    Metric(Metric),
    Origin,
    /// RFC 4271 compares it only within one neighbor AS, which is not transitive and can
    /// oscillate (RFC 3345). We compare it among all routes.
    Med,
    InteriorHops,
}

impl Field {
    const COUNT: usize = Metric::ALL.len() + 3;

    fn index(self) -> usize {
        match self {
            Field::Metric(metric) => metric as usize,
            Field::Origin => Field::COUNT - 3,
            Field::Med => Field::COUNT - 2,
            Field::InteriorHops => Field::COUNT - 1,
        }
    }

    fn bits(self) -> u32 {
        match self {
            Field::Metric(metric) => metric.bits(),
            Field::Origin => 2,
            Field::Med => 32,
            Field::InteriorHops => 8,
        }
    }

    #[inline]
    pub(crate) fn cost(self, route: &Route) -> u32 {
        match self {
            Field::Metric(metric) => metric.cost(route.value(metric)),
            Field::Origin => route.attributes.origin as u32,
            Field::Med => route.attributes.med.unwrap_or(0),
            Field::InteriorHops => route.interior_hops().min(255) as u32,
        }
    }
}

/// Where each field lies. All eight metrics and the other three fields fill seven words exactly.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Layout(Vec<Field>);

impl Layout {
    pub(super) fn new(metrics: impl IntoIterator<Item = Metric>) -> Layout {
        Layout(
            metrics
                .into_iter()
                .map(Field::Metric)
                .chain([Field::Origin, Field::Med, Field::InteriorHops])
                .collect(),
        )
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = Field> {
        self.0.iter().copied()
    }

    /// The cost of each of its fields in a rank. Any other has 0.
    pub(super) fn unpack(&self, Rank(words): &Rank) -> impl Fn(Field) -> u32 + use<> {
        let mut costs = [0; Field::COUNT];
        let mut at = 0;
        for field in self.fields() {
            let word = at as usize / 32;
            let both = u64::from(words[word]) << 32 | u64::from(words[word + 1]);
            costs[field.index()] = (both << (at % 32) >> (64 - field.bits())) as u32;
            at += field.bits();
        }
        move |field| costs[field.index()]
    }

    #[inline]
    pub(super) fn pack(&self, cost: impl Fn(Field) -> u32) -> Rank {
        let mut words = [0; 8];
        let mut at = 0;
        for field in self.fields() {
            let shifted = u64::from(cost(field)) << (64 - at % 32 - field.bits());
            words[at as usize / 32] |= (shifted >> 32) as u32;
            words[at as usize / 32 + 1] |= shifted as u32;
            at += field.bits();
        }
        Rank(words)
    }

    #[inline]
    pub(super) fn rank(&self, route: &Route) -> Rank {
        self.pack(|field| field.cost(route))
    }

    /// The bits of the wanted fields, and those of the reach.
    pub(super) fn mask(&self, wanted: impl Fn(Field) -> bool) -> Rank {
        self.pack(|field| if wanted(field) { u32::MAX >> (32 - field.bits()) } else { 0 })
            .with_reach(Reach::Unresolved)
    }
}

impl Rank {
    /// The rank of the same route with a next hop that is reached in this way (RFC 4271, 9.1.2.2 e).
    /// The three highest kernel metrics count as equal.
    #[inline]
    #[must_use]
    pub fn with_reach(mut self, reach: Reach) -> Rank {
        self.0[REACH_WORD] = match reach {
            Reach::OnLink | Reach::Blackhole => 0,
            Reach::Routed(metric) => metric.min(u32::MAX - 2) + 1,
            Reach::Unresolved => u32::MAX,
        };
        self
    }

    /// How the route's next hop is reached.
    #[inline]
    pub fn reach(&self) -> Reach {
        match self.0[REACH_WORD] {
            0 => Reach::OnLink,
            u32::MAX => Reach::Unresolved,
            word => Reach::Routed(word - 1),
        }
    }

    /// Whether two ranks are equal in the fields of a mask.
    #[inline]
    pub(super) fn agrees(&self, other: &Rank, mask: &Rank) -> bool {
        (0..self.0.len()).all(|word| (self.0[word] ^ other.0[word]) & mask.0[word] == 0)
    }
}
