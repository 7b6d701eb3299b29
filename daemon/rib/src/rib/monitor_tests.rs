use super::tests::Bench;
use crate::monitor::Notice;
use crate::{Event, NeighborId, Selection};
use std::collections::BTreeMap;
use steadyd_proto::Prefix;
use steadyd_proto::bmp::View;

/// Paths by neighbor, or by an empty name for the Loc-RIB.
type Paths = BTreeMap<(String, Prefix), String>;

fn shown(bench: &Bench, selection: &Selection) -> Paths {
    let routes = bench.rib.report().all_routes(selection);
    let entry = |route: &crate::report::view::RouteView| {
        let name = route.neighbor.as_deref().filter(|_| *selection != Selection::Chosen);
        ((name.unwrap_or_default().into(), route.prefix), route.path_text())
    };
    routes.iter().map(entry).collect()
}

fn collect(notice: Notice, paths: &mut Paths) {
    match notice {
        Notice::Down(session, _) => paths.retain(|(name, _), _| **name != *session.neighbor.name),
        Notice::Routes(session, _, routes) => {
            let name = session.map(|session| session.neighbor.name.to_string()).unwrap_or_default();
            for route in routes.withdrawn {
                assert!(paths.remove(&(name.clone(), route.prefix)).is_some());
            }
            for group in routes.announced {
                let path = group.attributes.path.to_string();
                paths.extend(
                    group.prefixes.iter().map(|route| ((name.clone(), route.prefix), path.clone())),
                );
            }
        }
        _ => {}
    }
}

#[test]
fn a_collector_and_a_watch_that_read_at_random_times_end_with_the_table_while_rows_are_reused() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bench = Bench::new();
        let collector = bench.rib.add_collector(vec![View::PrePolicy, View::LocRib]);
        let watch = bench.rib.add_watch(Selection::Chosen.into());
        let mut collected = Paths::new();
        let mut watched = Paths::new();
        let mut read = |bench: &mut Bench, batches| {
            for notices in std::iter::from_fn(|| bench.rib.poll_collector(&collector)).take(batches)
            {
                notices.into_iter().for_each(|notice| collect(notice, &mut collected));
            }
            let batches = std::iter::from_fn(|| bench.rib.poll_watch(&watch)).take(batches);
            for change in batches.flat_map(|batch| batch.changes) {
                let key = (String::new(), change.prefix);
                match change.routes.first() {
                    Some(route) => watched.insert(key, route.path_text()),
                    None => watched.remove(&key),
                };
            }
        };
        for step in 0..60 {
            let from = rng.u32(1..=4);
            let first = rng.u32(0..3000);
            let count = if rng.bool() { 3000 } else { 600 };
            let path = vec![from; if count == 600 { rng.usize(1..3) } else { 0 }];
            bench.send(from, &path, first..first + count);
            if step == 50 {
                bench.rib.handle(NeighborId(from), Event::Down, bench.rib.now);
            }
            if rng.bool() {
                bench.deliver(&[1, 2, 3, 4]);
            }
            read(&mut bench, rng.usize(..3));
        }
        bench.deliver(&[1, 2, 3, 4]);
        read(&mut bench, usize::MAX);
        let mut expected = shown(&bench, &Selection::Chosen);
        assert!(watched == expected, "seed {seed}");
        expected.extend(shown(&bench, &Selection::AllReceived));
        assert!(collected == expected, "seed {seed}");
    }
}

#[test]
fn end_of_rib_comes_after_the_first_routes_though_they_keep_changing() {
    let mut bench = Bench::new();
    bench.send(1, &[1], 0..4000);
    let collector = bench.rib.add_collector(vec![View::LocRib]);
    let has_ended = |round: usize| {
        bench.send(1, &vec![1; 2 + round], 0..4000);
        let notices = bench.rib.poll_collector(&collector).unwrap();
        notices.iter().any(|notice| matches!(notice, Notice::EndOfRib(..)))
    };
    assert_eq!((0..10).position(has_ended), Some(3));
}

#[test]
fn end_of_rib_is_not_awaited_for_ever_from_a_neighbor_that_sends_none() {
    let mut bench = Bench::new();
    let mut session =
        crate::Adjacency::clone(&bench.rib.adj_in.get(NeighborId(1)).unwrap().adjacency);
    session.agreement.restart = Some(Default::default());
    bench.rib.handle(NeighborId(1), Event::Down, bench.rib.now);
    bench.rib.handle(NeighborId(1), Event::Up(Box::new(session)), bench.rib.now);
    let collector = bench.rib.add_collector(vec![View::PrePolicy]);
    let has_ended = |routes| {
        bench.send(1, &[1], 0..routes);
        bench.rib.count_for_collector(&collector);
        let mut notices = std::iter::from_fn(|| bench.rib.poll_collector(&collector)).flatten();
        notices.any(|it| matches!(it, Notice::EndOfRib(Some(of), _) if &*of.neighbor.name == "n1"))
    };
    assert_eq!([10, 20, 30, 30].map(has_ended), [false, false, false, true]);
}
