//! Routing algebras: what weights are, how they compare, and how an edge changes them.
//!
//! Each construction infers its [`Properties`] from those of its parts. The words are Daggitt's and
//! Griffin's; the constructions and their rules are from Gurney's thesis on routing algebras.
//!
//! ```
//! use steadyd_policy::algebra::{Algebra, Lex, Metric};
//!
//! // The widest path, and among those the shortest.
//! let widest = Lex(Metric::Bandwidth, Metric::Distance);
//! let weight = widest.extend(&(10, 5), &widest.trivial()).unwrap();
//! assert_eq!(widest.extend(&(7, 1), &weight), Ok((7, 6)));
//!
//! // Routers will agree, but not always on the best path that exists.
//! assert!(widest.properties().strictly_increasing);
//! assert!(!widest.properties().distributive);
//! ```

mod construct;
mod finite;
mod metric;
mod sets;

pub use construct::{
    Copied, Either, Filtered, Lex, Pareto, Replaced, Scoped, Union, WithPaths, scoped,
};
pub use finite::Finite;
pub use metric::Metric;
pub use sets::{MinimalSets, minimal};

use std::{cmp::Ordering, fmt::Debug};

/// The invalid weight, which is worse than any other and keeps its reason.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    /// A sum outgrew its type. Saturating instead would not be cancellative.
    #[error("overflow")]
    Overflow,
    /// The path would visit a router twice, or does not start where the edge ends.
    #[error("not a simple path")]
    NotSimple,
    /// A filter said so.
    #[error("{0}")]
    Filtered(&'static str),
}

/// Weights, their order, and the edges that extend them.
pub trait Algebra {
    /// A valid weight.
    type Weight: Clone + PartialEq + Debug;
    /// What one edge does.
    type Edge: Clone + Debug;

    /// The weight of the path from a router to itself.
    fn trivial(&self) -> Self::Weight;

    /// `Less` if `a` is better, and `None` if neither is at least as good as the other.
    fn compare(&self, a: &Self::Weight, b: &Self::Weight) -> Option<Ordering>;

    /// The weight of a path with one more edge in front.
    fn extend(&self, edge: &Self::Edge, weight: &Self::Weight) -> Result<Self::Weight, Invalid>;

    /// What is known to hold.
    fn properties(&self) -> Properties;
}

/// An algebra whose weights hold the simple path that they were made along.
pub trait PathAlgebra: Algebra {
    /// The routers of the path, the destination last. Empty for the trivial weight.
    fn path<'w>(&self, weight: &'w Self::Weight) -> &'w [usize];
}

/// Laws for every edge `f` and all weights `a` and `b` whose extensions are valid.
///
/// What is inferred as true is true. What is inferred as false may still hold by luck.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Properties {
    /// `a ≤ f(a)`.
    pub increasing: bool,
    /// `a < f(a)`. Routers reach one stable state, and tied routes cannot loop.
    pub strictly_increasing: bool,
    /// If `a ≤ b` then `f(a) ≤ f(b)`. That state is the global optimum, if no extension fails.
    pub distributive: bool,
    /// If `f(a)` ties with `f(b)` then `a` ties with `b`.
    pub cancellative: bool,
    /// `f(a)` always ties with `f(b)`.
    pub constant: bool,
}

impl Properties {
    /// Of an edge that changes nothing.
    pub const COPY: Properties = Properties {
        increasing: true,
        strictly_increasing: false,
        distributive: true,
        cancellative: true,
        constant: false,
    };
    /// Of an edge that sets any weight it likes.
    pub const REPLACE: Properties = Properties {
        increasing: false,
        strictly_increasing: false,
        distributive: true,
        cancellative: false,
        constant: true,
    };

    /// Of `self` first, and `next` to break its ties.
    pub fn lex(self, next: Properties) -> Properties {
        Properties {
            increasing: self.strictly_increasing || self.increasing && next.increasing,
            strictly_increasing: self.strictly_increasing
                || self.increasing && next.strictly_increasing,
            distributive: self.distributive
                && next.distributive
                && (self.cancellative || next.constant),
            ..self.union(next)
        }
    }

    /// Of both side by side, where better means no worse in either.
    pub fn pareto(self, other: Properties) -> Properties {
        let both = self.union(other);
        Properties {
            strictly_increasing: both.increasing
                && (self.strictly_increasing || other.strictly_increasing),
            ..both
        }
    }

    /// Of the edges of both together.
    pub fn union(self, other: Properties) -> Properties {
        Properties {
            increasing: self.increasing && other.increasing,
            strictly_increasing: self.strictly_increasing && other.strictly_increasing,
            distributive: self.distributive && other.distributive,
            cancellative: self.cancellative && other.cancellative,
            constant: self.constant && other.constant,
        }
    }

    /// Finds them by trying every edge on every pair of the given weights.
    pub fn by_trial<A: Algebra>(
        algebra: &A,
        weights: &[A::Weight],
        edges: &[A::Edge],
    ) -> Properties {
        let mut found = Properties {
            increasing: true,
            strictly_increasing: true,
            distributive: true,
            cancellative: true,
            constant: true,
        };
        let at_most = |a, b| algebra.compare(a, b).is_some_and(Ordering::is_le);
        let tie = |a, b| algebra.compare(a, b) == Some(Ordering::Equal);
        let extend_all = |edge| {
            weights
                .iter()
                .filter_map(|a| Some((a, algebra.extend(edge, a).ok()?)))
                .collect::<Vec<_>>()
        };
        let steps: Vec<_> = edges.iter().map(extend_all).collect();
        for valid in &steps {
            for (a, fa) in valid {
                found.increasing &= at_most(a, fa);
                found.strictly_increasing &= at_most(a, fa) && !tie(a, fa);
                for (b, fb) in valid {
                    found.distributive &= !at_most(a, b) || at_most(fa, fb);
                    found.cancellative &= !tie(fa, fb) || tie(a, b);
                    found.constant &= tie(fa, fb);
                }
            }
        }
        found
    }
}

/// The comparison of a lexicographic product, from those of its parts.
pub(crate) fn lex(
    first: Option<Ordering>,
    next: impl FnOnce() -> Option<Ordering>,
) -> Option<Ordering> {
    if first == Some(Ordering::Equal) { next() } else { first }
}

/// The comparison of a direct product, from those of its parts.
pub(crate) fn pareto(one: Option<Ordering>, other: Option<Ordering>) -> Option<Ordering> {
    let one = one?;
    let other = other?;
    (one != other.reverse() || one.is_eq()).then(|| one.then(other))
}
