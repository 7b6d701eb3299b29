//! What routers do: choose again and again among what their neighbors last said.
//!
//! Both work from any starting state, with or without paths in the weights.

use super::{Graph, State};
use crate::algebra::Algebra;
use std::cmp::Ordering;

fn choose<'a, A: Algebra>(
    algebra: &A,
    arcs: &[(usize, &A::Edge)],
    heard: impl Fn(usize) -> Option<&'a A::Weight>,
) -> Option<A::Weight>
where
    A::Weight: 'a,
{
    let offers = arcs.iter().filter_map(|&(to, edge)| algebra.extend(edge, heard(to)?).ok());
    offers.reduce(
        |best, offer| {
            if algebra.compare(&offer, &best) == Some(Ordering::Less) { offer } else { best }
        },
    )
}

/// Synchronous Bellman-Ford. `None` if it has not settled after `max_rounds`.
pub fn bellman_ford<A: Algebra>(
    algebra: &A,
    graph: &Graph<A::Edge>,
    destination: usize,
    mut state: State<A::Weight>,
    max_rounds: usize,
) -> Option<State<A::Weight>> {
    let leaving = graph.adjacent(true);
    for _ in 0..max_rounds {
        let heard = |to: usize| state.get(to)?.as_ref();
        let choice = |router: usize| {
            if router == destination {
                Some(algebra.trivial())
            } else {
                choose(algebra, &leaving[router], heard)
            }
        };
        let next: Vec<_> = (0..graph.routers).map(choice).collect();
        if next == state {
            return Some(state);
        }
        state = next;
    }
    None
}

/// The network for a stretch of time.
#[derive(Debug, Clone)]
pub struct Epoch<E> {
    /// Its arcs.
    pub graph: Graph<E>,
    /// The routers that are switched on.
    pub participants: Vec<usize>,
}

/// One moment of a schedule.
#[derive(Debug, Clone, Default)]
pub struct Step {
    /// The epoch that it is in.
    pub epoch: usize,
    /// The routers that choose now, each with how many steps old its news from each router is.
    /// What is not listed is one step old.
    pub active: Vec<(usize, Vec<usize>)>,
}

/// The asynchronous model of Daggitt and Griffin: the state at time 0 and after each step. Old news
/// stands for loss, delay, duplication and reordering alike. A router that joins starts from its
/// entry in `start`. `None` if a step names an epoch that is not there.
pub fn asynchronous<A: Algebra>(
    algebra: &A,
    epochs: &[Epoch<A::Edge>],
    destination: usize,
    start: &[Option<A::Weight>],
    schedule: &[Step],
) -> Option<Vec<State<A::Weight>>> {
    let identity = |router| (router == destination).then(|| algebra.trivial());
    let mut before = epochs.first()?;
    let at_first = |router| {
        if before.participants.contains(&router) { start[router].clone() } else { identity(router) }
    };
    let mut history = vec![(0..start.len()).map(at_first).collect::<Vec<_>>()];
    for step in schedule {
        let epoch = epochs.get(step.epoch)?;
        let now = history.len();
        let leaving = epoch.graph.adjacent(true);
        let next = |router: usize| match step.active.iter().find(|(active, _)| *active == router) {
            _ if !epoch.participants.contains(&router) => identity(router),
            _ if !before.participants.contains(&router) => start[router].clone(),
            None => history[now - 1][router].clone(),
            Some((_, ages)) => identity(router).or_else(|| {
                let then =
                    |to: usize| &history[now - ages.get(to).map_or(1, |&age| age.clamp(1, now))];
                choose(algebra, leaving.get(router)?, |to| {
                    then(to).get(to)?.as_ref().filter(|_| epoch.participants.contains(&to))
                })
            }),
        };
        let state = (0..start.len()).map(next).collect();
        history.push(state);
        before = epoch;
    }
    Some(history)
}
