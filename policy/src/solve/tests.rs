use super::*;
use crate::algebra::{Algebra, Finite, Lex, Metric, WithPaths};
use fastrand::Rng;

/// The example of Sobrinho and Griffin, "Routing in equilibrium".
#[test]
fn the_three_optima_differ_only_where_the_paper_says() {
    let algebra = Lex(Metric::Bandwidth, Metric::Distance);
    let arcs = vec![
        (1, 2, (5, 1)),
        (3, 2, (5, 4)),
        (3, 4, (5, 1)),
        (4, 1, (5, 1)),
        (4, 5, (10, 1)),
        (5, 1, (10, 5)),
        (5, 3, (5, 1)),
    ];
    let graph = Graph::new(6, arcs).unwrap();
    let mut differing = Vec::new();
    for (from, to) in (1..6).flat_map(|from| (1..6).map(move |to| (from, to))) {
        let found = [
            optimum(&algebra, &graph, to, 1000).unwrap().remove(from),
            left_local(&algebra, &graph, to).remove(from),
            right_local(&algebra, &graph, from).remove(to),
        ];
        let weights = found.map(|found| found.map(|found| found.weight));
        assert_eq!(
            weights[1],
            bellman_ford(&algebra, &graph, to, vec![None; 6], 20).unwrap()[from]
        );
        if weights != [weights[0]; 3] {
            differing.push((from, to, weights.map(Option::unwrap)));
        }
    }
    assert_eq!(
        differing,
        [
            (3, 1, [(5, 2), (5, 7), (5, 2)]),
            (4, 2, [(5, 2), (5, 2), (5, 6)]),
            (5, 2, [(5, 4), (5, 4), (5, 5)])
        ]
    );
    let next_hop = |from| right_local(&algebra, &graph, from)[2].as_ref().unwrap().paths[0][1];
    assert_eq!([3, 4, 5].map(next_hop), [4, 5, 3], "forwarding by the right-local solution loops");
}

/// The example of Dyerowicz and Griffin, on the paths that routing algorithms produce.
#[test]
fn the_three_methods_find_different_sets_of_equally_good_paths() {
    let algebra = Lex(Metric::Distance, Metric::Bandwidth);
    let links = [
        (0, 1, (1, 10)),
        (1, 2, (2, 90)),
        (1, 3, (1, 5)),
        (1, 4, (1, 100)),
        (2, 3, (1, 100)),
        (2, 4, (1, 100)),
    ];
    let graph = Graph::new(
        5,
        links.into_iter().flat_map(|(a, b, edge)| [(a, b, edge), (b, a, edge)]).collect(),
    )
    .unwrap();
    let sets = |from, to| {
        let found = [
            optimum(&algebra, &graph, to, 1000).unwrap().remove(from),
            left_local(&algebra, &graph, to).remove(from),
            right_local(&algebra, &graph, from).remove(to),
        ];
        found
            .map(Option::unwrap)
            .map(|found| format!("{:?} {:?}", found.weight, found.paths).replace(", ", "-"))
    };
    assert_eq!(
        sets(0, 2),
        ["(3-10) [[0-1-2]-[0-1-4-2]]", "(3-10) [[0-1-4-2]]", "(3-10) [[0-1-2]-[0-1-4-2]]"]
    );
    assert_eq!(
        sets(2, 0),
        ["(3-10) [[2-1-0]-[2-4-1-0]]", "(3-10) [[2-1-0]-[2-4-1-0]]", "(3-10) [[2-4-1-0]]"]
    );
    assert_eq!(optimum(&algebra, &graph, 0, 5), None);
}

/// Weight 1 is a route through the next router, and 2 a direct one, which is worse.
#[test]
fn the_ring_that_raises_preference_never_settles() {
    let table = Finite::new(3, vec![vec![Some(2), None, None], vec![None, None, Some(1)]]).unwrap();
    let ring =
        Graph::new(4, (1..=3).flat_map(|n| [(n, 0, 0), (n, n % 3 + 1, 1)]).collect()).unwrap();
    assert!(!table.properties().increasing);
    assert_eq!(bellman_ford(&table, &ring, 0, vec![None; 4], 1000), None);
}

/// From any state, through a chaotic epoch and a calm one in which router 4 is off.
fn check_schedules<A: Algebra>(
    algebra: A,
    edge: impl Fn(usize, usize, &mut Rng) -> A::Edge,
    junk: impl Fn(&mut Rng) -> A::Weight,
) {
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let mut graph = |routers: usize| {
            let pairs: Vec<_> = (0..12)
                .map(|_| (rng.usize(..routers), rng.usize(..routers)))
                .filter(|(a, b)| a != b)
                .collect();
            Graph::new(5, pairs.into_iter().map(|(a, b)| (a, b, edge(a, b, rng))).collect())
                .unwrap()
        };
        let chaotic = graph(5);
        let calm = graph(4);
        let mut with_dead_arcs = calm.clone();
        with_dead_arcs.arcs.push((1, 4, edge(1, 4, rng)));
        let epochs = [
            Epoch { graph: chaotic, participants: vec![0, 1, 2, 4] },
            Epoch { graph: with_dead_arcs, participants: vec![0, 1, 2, 3] },
        ];
        let start: Vec<_> = (0..5).map(|_| Some(junk(rng))).collect();
        let step = |time| {
            let active: Vec<usize> = (0..5).filter(|_| rng.bool()).collect();
            Step {
                epoch: usize::from(time > 20),
                active: active
                    .into_iter()
                    .map(|router| (router, (0..5).map(|_| rng.usize(1..6)).collect()))
                    .collect(),
            }
        };
        let history =
            asynchronous(&algebra, &epochs, 0, &start, &(0..300).map(step).collect::<Vec<_>>())
                .unwrap();
        let expected = bellman_ford(&algebra, &calm, 0, start, 100).unwrap();
        assert_eq!(history.last(), Some(&expected), "seed {seed}");
        assert_eq!(
            left_local(&algebra, &calm, 0)
                .into_iter()
                .map(|found| found.map(|found| found.weight))
                .collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn an_increasing_path_algebra_ends_in_one_state_under_any_schedule() {
    let algebra = WithPaths(Lex(Metric::Bandwidth, Metric::Pref));
    let junk = |rng: &mut Rng| {
        ((rng.u32(..9), rng.u32(..200)), (0..rng.usize(2..4)).map(|_| rng.usize(..5)).collect())
    };
    check_schedules(algebra, |from, to, rng| (from, to, (rng.u32(1..4), rng.u32(0..2))), junk);
}

#[test]
fn so_does_a_finite_strictly_increasing_one_without_paths() {
    let row = |step: usize| {
        (0..12).map(|weight| Some(weight + step + weight % 3).filter(|&sum| sum < 12)).collect()
    };
    let algebra = Finite::new(12, vec![row(1), row(2)]).unwrap();
    assert!(algebra.properties().strictly_increasing && !algebra.properties().distributive);
    check_schedules(algebra, |_, _, rng| rng.usize(..2), |rng| rng.usize(..12));
}
