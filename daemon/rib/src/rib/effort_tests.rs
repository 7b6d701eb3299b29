//! Long attributes and long policies are worked on in short pieces, with the same results.

use super::tests::{Bench, config, config_text, config_with, prefix};
use super::*;
use steadyd_proto::{Announcement, Asn, Attributes, Community, NextHop, Nlri, Update};

/// It inflates each of the first 200 prefixes by 1 to 4, and gives it a mark of its own.
fn marking_each() -> String {
    let mark =
        |n| format!("if prefix {} {{ add-community 9:{n}; inflate {} }}; ", prefix(n), 1 + n % 4);
    String::from_iter((0..200).map(mark)) + "accept"
}

/// Neighbor 1 withdraws prefix 200, announces the first 200 with 20 KB of communities, and is then complete.
fn heavy_update() -> Event {
    heavy_update_of([200], (0..200).map(|n| prefix(n).into()))
}

fn heavy_update_of(
    withdrawn: impl IntoIterator<Item = u32>,
    routes: impl Iterator<Item = Nlri>,
) -> Event {
    let mut attributes = Attributes::default();
    attributes.path = Asn::new(1).into_iter().collect();
    (0..5000).for_each(|n| attributes.add_community(Community::new(100, n)));
    let next_hop = NextHop::V4([10, 0, 0, 1].into());
    let mut update = Update::default();
    update.withdrawn.extend(withdrawn.into_iter().map(prefix).map(Nlri::from));
    update.announced.push(Announcement::new(Arc::new(attributes), next_hop, routes));
    update.end_of_rib = Some(Family::Ipv4);
    update.into()
}

fn assert_each_is_marked(bench: &Bench) {
    let lengths = (0..200).map(|n| bench.told[&(2, prefix(n))].split(' ').count() as u32);
    assert!(lengths.eq((0..200).map(|n| 3 + n % 4)), "{:?}", bench.told);
    assert_eq!(bench.told.len(), 200);
}

#[test]
fn a_heavy_update_takes_turns_only_if_policy_tells_its_prefixes_apart() {
    let mut bench = Bench::new();
    assert!(bench.rib.handle(NeighborId(1), heavy_update(), bench.rib.now).is_none());

    let mut bench = Bench::new();
    bench.rib.configure(config_with(&marking_each(), "accept"), bench.rib.now);
    bench.send(1, &[1], [200]);
    let (mut rest, mut held) = (Some(heavy_update()), Vec::new());
    while let Some(event) = rest {
        assert!(!bench.rib.adj_in.get(NeighborId(1)).unwrap().is_complete());
        rest = bench.rib.handle(NeighborId(1), event, bench.rib.now);
        held.push(bench.rib.loc_rib.chosen()[Family::Ipv4]);
    }
    assert!(held.len() >= 4 && (1..64).contains(&held[0]), "{held:?}");
    bench.deliver(&[2]);
    assert_each_is_marked(&bench);
}

#[test]
fn a_heavy_route_that_export_tells_apart_goes_in_several_batches() {
    let mut bench = Bench::new();
    bench.rib.configure(config(&marking_each()), bench.rib.now);
    bench.deliver(&[2, 3]);
    bench.rib.handle(NeighborId(1), heavy_update(), bench.rib.now);
    let mut batches = 0;
    while bench.rib.poll_exports(|id| id.0 == 3, |_, _| batches += 1) {}
    assert!(batches >= 3, "{batches} batches");
    bench.deliver(&[2]);
    assert_each_is_marked(&bench);
}

#[test]
fn slices_are_shorter_for_a_long_policy_and_while_there_are_long_attributes() {
    let mut bench = Bench::new();
    bench.send(3, &[3], 1000..9000);
    let mut mark = 0;
    let mut slices_of_reload = |bench: &mut Bench, tests: usize| {
        mark += 1;
        let import = "if med > 5 { inflate 1 }; ".repeat(tests);
        bench.rib.configure(
            config_with(&format!("{import}add-community 9:{mark}; accept"), "accept"),
            bench.rib.now,
        );
        std::iter::from_fn(|| bench.rib.has_work().then(|| bench.rib.work(bench.rib.now))).count()
    };
    let usual = slices_of_reload(&mut bench, 0);
    assert!(slices_of_reload(&mut bench, 2000) >= 3 * usual);
    bench.rib.handle(NeighborId(1), heavy_update(), bench.rib.now);
    assert!(slices_of_reload(&mut bench, 0) >= 10 * usual);
    bench.send(1, &[], 0..200);
    assert_eq!(slices_of_reload(&mut bench, 0), usual);
}

#[test]
fn only_a_page_that_has_long_attributes_is_cut_short() {
    let mut bench = Bench::new();
    bench.send(3, &[3], 1000..1200);
    bench.rib.handle(NeighborId(1), heavy_update(), bench.rib.now);
    let filter = crate::Selection::All.into();
    let search = bench.rib.report().search(&filter);
    let len =
        |numbers: std::ops::Range<u32>| search.page(&Vec::from_iter(numbers.map(prefix))).len();
    assert!((1..100).contains(&len(0..200)), "{} prefixes", len(0..200));
    assert_eq!([len(1000..1200), len(0..1), len(0..0)], [200, 1, 0]);
}

/// How many turns neighbor 1 needs for it. Neighbor 2 reads after each.
fn turns_of(bench: &mut Bench, event: Event) -> usize {
    let (mut rest, mut turns) = (Some(event), 0);
    while let Some(event) = rest {
        rest = bench.rib.handle(NeighborId(1), event, bench.rib.now);
        bench.deliver(&[2]);
        turns += 1;
    }
    turns
}

#[test]
fn what_an_update_both_withdraws_and_announces_is_never_gone() {
    let mut bench = Bench::new();
    bench.rib.configure(config_with(&marking_each(), "accept"), bench.rib.now);
    bench.send(1, &[1], 0..201);
    let update = heavy_update_of(0..201, (0..200).map(|n| prefix(n).into()));
    assert!(bench.rib.handle(NeighborId(1), update, bench.rib.now).is_some());
    assert_eq!(bench.rib.loc_rib.chosen()[Family::Ipv4], 200);
}

#[test]
fn classes_that_come_in_turn_are_not_judged_again_in_every_turn() {
    let class =
        |n: u32| format!("if prefix {}/19+ {{ add-community 9:{n} }}; ", prefix(32 * n).address());
    let mut bench = Bench::new();
    let import = String::from_iter((0..100).map(class)) + "accept";
    bench.rib.configure(config_with(&import, "accept"), bench.rib.now);
    let routes = (0..3200).map(|n| prefix(n % 100 * 32 + n / 100).into());
    let turns = turns_of(&mut bench, heavy_update_of([], routes));
    assert!((2..6).contains(&turns) && bench.told.len() == 3200, "{turns} turns");
}

#[test]
fn a_turn_is_shorter_for_many_path_numbers_and_for_a_policy_that_scans() {
    let routes = (0..200).map(|n| Nlri { prefix: prefix(n), path_id: n });
    assert!(turns_of(&mut Bench::new(), heavy_update_of([], routes)) >= 4);
    let steps = [
        "if community 1:1 { inflate 1 }; ",
        "if community *:1 { inflate 1 }; ",
        "add-community 1:1:1; ",
    ];
    let [plain, testing, adding] = steps.map(|step| {
        let import = step.repeat(80) + &marking_each();
        let mut bench = Bench::new();
        bench.rib.configure(config_with(&import, "accept"), bench.rib.now);
        turns_of(&mut bench, heavy_update())
    });
    assert!(testing.min(adding) > 5 * plain, "{testing} and {adding} turns against {plain}");
}

/// Its run on the heavy route takes over a third of a turn.
fn scanning_each() -> String {
    "if community *:9999 { reject }; ".repeat(150) + &marking_each()
}

#[test]
fn a_slow_export_takes_a_few_rows_at_a_time_and_busy_ones_hold_up_neither_others_nor_a_refresh() {
    let mut bench = Bench::new();
    bench.rib.configure(config(&scanning_each()), bench.rib.now);
    bench.deliver(&[2]);
    bench.rib.handle(NeighborId(1), heavy_update(), bench.rib.now);
    bench.ask_for_refresh(2);
    for round in 0.. {
        assert!(round < 300, "{} routes", bench.told.len());
        let before = bench.told.len();
        bench.round(&[2]);
        assert!(bench.told.len() - before <= 4, "{before} to {}", bench.told.len());
        if bench.ends == 1 {
            break;
        }
        // The first rows change again, and are not urgent.
        let busy = || (0..4).map(|n| prefix(n).into());
        bench.rib.handle(NeighborId(1), heavy_update_of(0..4, busy().take(0)), bench.rib.now);
        bench.rib.handle(NeighborId(1), heavy_update_of([], busy()), bench.rib.now);
    }
    assert_each_is_marked(&bench);
}

#[test]
fn a_long_kernel_filter_and_a_long_originate_policy_shorten_their_steps() {
    let steps = |tests: usize| {
        let policy = "if med > 5 { reject }; ".repeat(tests) + "accept";
        let text = format!(
            "[router]\nasn = 9\nid = '9.9.9.9'\noriginate-policy = '{policy}'\n[kernel]\nfilter = '{policy}'"
        );
        let mut rib = Bench::new().rib;
        let route = steadyd_policy::Route::learned(Arc::default());
        rib.announce(&Vec::from_iter((0..4096).map(prefix)), Some(&route), rib.now);
        rib.configure(Arc::new(Config::parse("test", &text).unwrap()), rib.now);
        let slices = std::iter::from_fn(|| rib.has_work().then(|| rib.work(rib.now))).count();
        [slices, std::iter::from_fn(|| rib.poll_fib()).count()]
    };
    let [short, long] = [1, 2000].map(steps);
    assert!(long[0] >= 3 * short[0] && long[1] >= 3 * short[1], "{long:?} against {short:?}");
}

#[test]
fn neighbors_of_one_group_that_are_out_of_step_share_a_round() {
    let routes_in_round = |readers: &[u32]| {
        let mut bench = Bench::new();
        bench.rib.configure(config(&marking_each()), bench.rib.now);
        bench.rib.handle(NeighborId(1), heavy_update(), bench.rib.now);
        // Neighbor 2 comes first, and has yet to hear of rows that neighbor 3 has had.
        while (0..128).any(|n| !bench.told.contains_key(&(3, prefix(n)))) {
            bench.round(&[3]);
        }
        bench.round(readers);
        let before = bench.told.len();
        bench.round(readers);
        bench.told.len() - before
    };
    let [alone, both] = [&[2][..], &[2, 3]].map(routes_in_round);
    assert!(both <= alone + 2, "{both} against {alone}");
}

#[test]
fn slow_exports_take_turns_among_rounds_and_a_quick_one_is_in_each() {
    let slow = "if community *:9999 { reject }; ".repeat(1000);
    let mut text = config_text("accept", "accept");
    for n in [2, 3] {
        let export = format!("export = '{slow}add-community 8:{n}; {}'", marking_each());
        let at = text.find(&format!("neighbor.n{n}")).unwrap();
        let (before, after) = text.split_at(at);
        text = before.to_owned() + &after.replacen("export = 'accept'", &export, 1);
    }
    let mut bench = Bench::new();
    bench.rib.configure(Arc::new(Config::parse("test", &text).unwrap()), bench.rib.now);
    bench.deliver(&[2, 3, 4]);
    bench.rib.handle(
        NeighborId(1),
        heavy_update_of([], (0..9).map(|n| prefix(n).into())),
        bench.rib.now,
    );
    let mut rounds = Vec::new();
    for n in 0..6 {
        bench.send(1, &[1], 1000 + 100 * n..1100 + 100 * n);
        let mut served = Vec::new();
        bench.rib.poll_exports(|id| id.0 > 1, |id, _| served.push(id.0));
        rounds.push(served);
    }
    assert_eq!(rounds[2..], [[4, 2], [4, 3], [4, 2], [4, 3]], "{rounds:?}");
}
