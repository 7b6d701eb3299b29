//! Small changes pass a neighbor's backlog, and do not starve it.

use super::tests::{Bench, config_text, prefix};
use crate::{Event, NeighborId};
use std::sync::Arc;
use steadyd_config::Config;
use steadyd_policy::Route;
use steadyd_proto::Attributes;

const TABLE: u32 = 40_000;

/// Neighbors 2 and 3 have read the first batch of a table.
fn with_backlog() -> Bench {
    let mut bench = Bench::new();
    bench.send(1, &[1], 0..TABLE);
    bench.round(&[2, 3]);
    bench
}

#[test]
fn a_small_update_a_withdrawal_and_a_programs_route_each_go_in_the_next_batch() {
    let has = |bench: &Bench, n| [2, 3].map(|to| bench.told.contains_key(&(to, prefix(n))));
    let mut bench = with_backlog();
    bench.send(4, &[4], [TABLE]);
    bench.round(&[2, 3]);
    assert_eq!(has(&bench, TABLE), [true; 2]);

    let mut bench = with_backlog();
    assert_eq!(has(&bench, 0), [true; 2]);
    bench.send(1, &[], [0]);
    bench.round(&[2, 3]);
    assert_eq!(has(&bench, 0), [false; 2]);

    let mut bench = with_backlog();
    let route = Route::learned(Attributes::default().into());
    bench.rib.announce(&[prefix(TABLE)], Some(&route), bench.rib.now);
    bench.round(&[2, 3]);
    assert_eq!(has(&bench, TABLE), [true; 2]);

    let mut bench = with_backlog();
    bench.send(4, &[4], TABLE..TABLE + 65);
    bench.round(&[2, 3]);
    assert_eq!(has(&bench, TABLE), [false; 2]);
}

#[test]
fn a_neighbor_that_was_full_gets_the_route_before_it_follows_its_group_again() {
    let mut bench = with_backlog();
    bench.send(4, &[4], [TABLE]);
    bench.round(&[2]);
    bench.round(&[2, 3]);
    assert!(bench.told.contains_key(&(3, prefix(TABLE))));
}

#[test]
fn endless_small_updates_leave_the_backlog_every_other_batch() {
    let mut bench = with_backlog();
    bench.ask_for_refresh(2);
    for n in 0..22 {
        bench.send(4, &[4], [TABLE + n]);
        bench.round(&[2]);
    }
    let has_all = (0..TABLE + 21).all(|n| bench.told.contains_key(&(2, prefix(n))));
    assert!(has_all && bench.ends == 1, "{} routes, {} markers", bench.told.len(), bench.ends);
}

#[test]
fn the_loss_of_a_small_session_and_an_aggregate_that_a_small_update_brings_are_urgent_too() {
    let aggregate = "[aggregate.'20.255.0.0/16']";
    let mut bench = Bench::new();
    let text = config_text("accept", "accept") + aggregate;
    bench.rib.configure(Arc::new(Config::parse("test", &text).unwrap()), bench.rib.now);
    bench.deliver(&[2]);
    bench.send(1, &[1], 0..TABLE);
    let has_both = |bench: &Bench| {
        ["20.255.0.0/24", "20.255.0.0/16"]
            .map(|it| bench.told.contains_key(&(2, it.parse().unwrap())))
    };
    bench.send(4, &[4], [255 << 8]);
    bench.round(&[2]);
    assert_eq!(has_both(&bench), [true; 2]);
    bench.round(&[2]);
    bench.rib.handle(NeighborId(4), Event::Down, bench.rib.now);
    bench.rib.work(bench.rib.now);
    bench.round(&[2]);
    assert_eq!(has_both(&bench), [false; 2]);
}
