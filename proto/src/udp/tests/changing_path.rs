//! Paths whose size or delay is not what the sender thinks.

use super::*;

impl Wire {
    /// Gives each of these routes attributes of its own, and the time until all have arrived.
    fn replace(&mut self, routes: u32, med: u32) -> Duration {
        (0..routes).for_each(|n| self.announce(n..n + 1, med, 30 + n as usize % 7));
        self.until(|wire| wire.table.values().filter(|&&has| has == med).count() == routes as usize)
    }
}

#[test]
fn a_path_that_silently_drops_long_datagrams_is_measured_and_used() {
    for (seed, longest) in (0..).zip([1172, 1231, 900, 529, 528].repeat(4)) {
        let mut wire = Wire::established(10 * SECOND);
        wire.rng = fastrand::Rng::with_seed(seed);
        wire.loss = [if seed < 10 { 0.0 } else { 0.2 }; 2];
        wire.replace(2000, 1);
        wire.longest = longest;
        wire.announce(5000..5001, 9, 20_000);
        // Datagrams with routes leave room for the longest report, so 1231 shows only in a probe.
        assert!(wire.replace(2000, 2) < SECOND, "{longest}");
        wire.until(|wire| wire.table.len() == 2001);
        wire.wait(10 * SECOND);
        let expected = (longest < 1200).then_some(longest);
        assert_eq!((wire.ends[0].path_limit(), wire.downs.len()), (expected, 0), "seed {seed}");

        wire.longest = usize::MAX;
        wire.wait(70 * SECOND);
        assert_eq!(wire.ends[0].path_limit(), None);
    }
}

#[test]
fn one_long_datagram_on_a_quiet_session_is_enough() {
    let mut wire = Wire::established(10 * SECOND);
    wire.longest = 600;
    wire.announce(0..1, 1, 700);
    assert!(wire.until(|wire| wire.table.len() == 1) < 100 * MS);
}

#[test]
fn noise_alone_is_not_reported_as_a_narrow_path() {
    for seed in 0..10 {
        let mut wire = Wire::established(10 * SECOND);
        wire.rng = fastrand::Rng::with_seed(seed);
        wire.loss = [0.4; 2];
        wire.transfer(50_000);
        wire.wait(5 * SECOND);
        assert_eq!((wire.ends[0].path_limit(), wire.downs.len()), (None, 0), "seed {seed}");
    }
}

#[test]
fn a_session_that_can_deliver_nothing_ends_and_stays_down_until_it_can() {
    let mut wire = Wire::established(SECOND);
    wire.longest = 300;
    wire.announce(0..2000, 1, 0);
    assert!(wire.until(|wire| !wire.downs.is_empty()) < 3 * SECOND);
    assert!(wire.downs[0].contains("no routes reach it"), "{:?}", wire.downs);
    wire.wait(10 * MS);
    for _ in 0..1000 {
        wire.wait(10 * MS);
        assert!(wire.ends.iter().all(|end| end.state() != State::Established));
    }
    wire.longest = 600;
    assert!(wire.until(Wire::is_up) < 2 * SECOND);
    wire.replace(2000, 2);
}

#[test]
fn a_change_takes_a_few_round_trips_after_the_delay_rises_or_begins_to_jitter() {
    for (delay, jitter) in [(50 * MS, Duration::ZERO), (MS, 30 * MS), (20 * MS, 60 * MS)] {
        let slowest_round_trip = 2 * (delay + jitter);
        for seed in 0..20 {
            let mut wire = Wire::established(10 * SECOND);
            wire.rng = fastrand::Rng::with_seed(seed);
            wire.delay = Duration::from_micros(50);
            wire.replace(200, 1);
            wire.wait(5 * SECOND);
            wire.delay = delay;
            wire.jitter = jitter;
            for med in 2..40 {
                let time = wire.replace(200, med);
                assert!(time < 4 * slowest_round_trip, "seed {seed}, change {med}: {time:?}");
            }
        }
    }
}

#[test]
fn a_transfer_keeps_going_when_the_delay_rises_in_its_middle() {
    let rest_takes = |first_delay: Duration| {
        let mut wire = Wire::established(10 * SECOND);
        wire.delay = first_delay;
        wire.wait(5 * SECOND);
        (0..40_000).for_each(|n| wire.announce(n * 5..n * 5 + 5, n, 30));
        wire.until(|wire| wire.table.len() >= 50_000);
        wire.delay = 50 * MS;
        wire.until(|wire| wire.table.len() == 200_000)
    };
    let [risen, steady] = [MS, 50 * MS].map(rest_takes);
    assert!(risen < steady + 10 * 100 * MS, "{risen:?} against {steady:?}");
}

#[test]
fn the_pace_and_the_size_return_soon_after_a_passing_fault() {
    for (delay, seconds) in [MS, 50 * MS].into_iter().flat_map(|d| [3, 5, 9].map(|s| (d, s))) {
        let mut wire = Wire::established(10 * SECOND);
        wire.delay = delay;
        wire.wait(5 * SECOND);
        wire.longest = 372;
        (0..4000).for_each(|n| wire.announce(n * 5..n * 5 + 5, n, 30));
        wire.wait(seconds * SECOND);
        wire.longest = usize::MAX;
        let time = wire.until(|wire| wire.table.len() == 20_000);
        assert!(time < 3 * SECOND, "{delay:?} for {seconds} s: {time:?}");
        wire.wait(SECOND);
        assert_eq!((wire.ends[0].path_limit(), wire.downs.len()), (None, 0));
    }
}

#[test]
fn a_search_for_the_size_sends_little_though_the_path_has_reordered() {
    let mut wire = Wire::established(10 * SECOND);
    wire.jitter = 60 * MS;
    (1..10).for_each(|med| _ = wire.replace(200, med));
    wire.jitter = Duration::ZERO;
    wire.wait(3 * SECOND);
    wire.longest = 1100;
    wire.replace(200, 10);
    let before = wire.tape.len();
    wire.wait(2 * SECOND);
    let sent = wire.tape[before..].iter().filter(|(side, _)| *side == 0).count();
    assert!(sent < 150, "{sent} datagrams");
}
