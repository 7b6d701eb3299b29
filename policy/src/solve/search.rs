//! Finding routes directly: by Dijkstra's method, or by trying every path.

use super::Graph;
use crate::algebra::{Algebra, Invalid, Lex, Metric, Pareto, minimal};
use std::cmp::Ordering;

/// A weight, and every path found that has it. A path lists its routers the way that packets go.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Paths<W> {
    /// The weight.
    pub weight: W,
    /// Sorted.
    pub paths: Vec<Vec<usize>>,
}

/// An algebra in which a path can also grow at its far end, as link-state protocols need.
pub trait Appends: Algebra {
    /// The weight of a path with one more edge at its far end.
    fn append(&self, weight: &Self::Weight, edge: &Self::Edge) -> Result<Self::Weight, Invalid>;
}

impl Appends for Metric {
    fn append(&self, weight: &u32, edge: &u32) -> Result<u32, Invalid> {
        // Only the nearest edge counts for `local`; the others do not care about the direction.
        if *self == Metric::Local && *weight != self.trivial() {
            Ok(*weight)
        } else {
            self.extend(edge, weight)
        }
    }
}

macro_rules! appends_in_parts {
    ($($product:ident),*) => {$(
        impl<S: Appends, T: Appends> Appends for $product<S, T> {
            fn append(&self, weight: &Self::Weight, edge: &Self::Edge) -> Result<Self::Weight, Invalid> {
                Ok((self.0.append(&weight.0, &edge.0)?, self.1.append(&weight.1, &edge.1)?))
            }
        }
    )*};
}

appends_in_parts!(Lex, Pareto);

/// Paths run from each router to `root`.
fn dijkstra<A: Algebra>(
    algebra: &A,
    adjacent: &[Vec<(usize, &A::Edge)>],
    root: usize,
    grow: impl Fn(&A::Edge, &A::Weight) -> Result<A::Weight, Invalid>,
) -> Vec<Option<Paths<A::Weight>>> {
    let mut settled = vec![None; adjacent.len()];
    let mut open = vec![None; adjacent.len()];
    open.get_mut(root).into_iter().for_each(|entry| {
        *entry = Some(Paths { weight: algebra.trivial(), paths: vec![vec![root]] })
    });
    loop {
        let waiting = open
            .iter()
            .enumerate()
            .filter_map(|(router, found): (_, &Option<Paths<_>>)| Some((router, found.as_ref()?)));
        let best = waiting.reduce(|a, b| {
            if algebra.compare(&b.1.weight, &a.1.weight) == Some(Ordering::Less) { b } else { a }
        });
        let Some((near, mut found)) =
            best.map(|(router, _)| router).and_then(|router| Some((router, open[router].take()?)))
        else {
            return settled;
        };
        for &(far, edge) in
            adjacent[near].iter().filter(|(far, _)| settled[*far].is_none() && *far != near)
        {
            let Ok(weight) = grow(edge, &found.weight) else { continue };
            let paths = found.paths.iter().map(|path| [&[far], &path[..]].concat());
            match open[far].as_mut().map(|known| (algebra.compare(&weight, &known.weight), known)) {
                Some((Some(Ordering::Equal), known)) => known.paths.extend(paths),
                Some((Some(Ordering::Less), _)) | None => {
                    open[far] = Some(Paths { weight, paths: paths.collect() })
                }
                Some(_) => {}
            }
        }
        found.paths.sort();
        found.paths.dedup();
        settled[near] = Some(found);
    }
}

/// From each router to a destination: the best that its neighbors offer. This is the state that
/// routers reach, and it can be forwarded hop by hop. The algebra must be increasing, and strictly
/// so for the sets of paths to be whole. They can be exponentially large.
pub fn left_local<A: Algebra>(
    algebra: &A,
    graph: &Graph<A::Edge>,
    destination: usize,
) -> Vec<Option<Paths<A::Weight>>> {
    dijkstra(algebra, &graph.adjacent(false), destination, |edge, weight| {
        algebra.extend(edge, weight)
    })
}

/// From a source to each router, as a link-state protocol computes it. Unless the algebra is
/// distributive, forwarding by it hop by hop can loop.
pub fn right_local<A: Appends>(
    algebra: &A,
    graph: &Graph<A::Edge>,
    source: usize,
) -> Vec<Option<Paths<A::Weight>>> {
    let mut found = dijkstra(algebra, &graph.adjacent(true), source, |edge, weight| {
        algebra.append(weight, edge)
    });
    for Paths { paths, .. } in found.iter_mut().flatten() {
        paths.iter_mut().for_each(|path| path.reverse());
        paths.sort();
    }
    found
}

/// A weight with the one path that has it.
type Found<W> = (W, Vec<usize>);

/// From each router to a destination, the simple paths that no other beats. Works for partial
/// orders too. `None` if there are more than `limit` simple paths to try.
pub fn path_sets<A: Algebra>(
    algebra: &A,
    graph: &Graph<A::Edge>,
    destination: usize,
    limit: usize,
) -> Option<Vec<Vec<Found<A::Weight>>>> {
    let arriving = graph.adjacent(false);
    let mut all = vec![Vec::new(); graph.routers];
    let mut stack = Vec::from_iter(
        (destination < graph.routers).then(|| (algebra.trivial(), vec![destination])),
    );
    for _ in 0..=limit {
        let Some((weight, path)) = stack.pop() else {
            return Some(
                all.into_iter()
                    .map(|found| minimal(found, |a: &Found<_>, b| algebra.compare(&a.0, &b.0)))
                    .collect(),
            );
        };
        let onward = arriving[path[0]].iter().filter(|(from, _)| !path.contains(from));
        stack.extend(onward.filter_map(|&(from, edge)| {
            Some((algebra.extend(edge, &weight).ok()?, [&[from], &path[..]].concat()))
        }));
        all[path[0]].push((weight, path));
    }
    None
}

/// The global optimum under a total order, for small networks. See [`path_sets`].
pub fn optimum<A: Algebra>(
    algebra: &A,
    graph: &Graph<A::Edge>,
    destination: usize,
    limit: usize,
) -> Option<Vec<Option<Paths<A::Weight>>>> {
    let gather = |best: Vec<Found<A::Weight>>| {
        let weight = best.first()?.0.clone();
        let mut paths: Vec<_> = best.into_iter().map(|(_, path)| path).collect();
        paths.sort();
        Some(Paths { weight, paths })
    };
    Some(path_sets(algebra, graph, destination, limit)?.into_iter().map(gather).collect())
}
