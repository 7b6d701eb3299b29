//! Two sessions on a simulated link.

mod changing_path;

use super::*;
use crate::session::ExpectedAs;
use crate::{Asn, Attributes, Membership, Prefix, RouterId, UnknownAttribute};
use std::collections::BTreeMap;

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

fn session(side: usize, hold_time: Duration, keys: &[&str], seed: u8) -> Session {
    let asn = |side: usize| Asn::new(side as u32 + 1).unwrap();
    let mut parameters = Parameters::new(
        asn(side),
        RouterId::new(side as u32 + 1).unwrap(),
        ExpectedAs::Exactly(asn(1 - side)),
    );
    parameters.membership = Some(Membership { version: 1, order: *b"12345678" });
    let keys: Vec<_> = keys.iter().map(Secret::new).collect();
    Session::new(parameters, Settings::new(hold_time, 1232), &keys, [seed; 32])
}

fn prefix(n: u32) -> Prefix {
    Prefix::new(((20 << 24) + (n << 8)).to_be_bytes().into(), 24).unwrap()
}

/// Side 0 announces, and `table` is what side 1 has been told: each route's MED.
struct Wire {
    ends: [Session; 2],
    now: Instant,
    rng: fastrand::Rng,
    loss: [f64; 2],
    delay: Duration,
    jitter: Duration,
    /// Longer datagrams vanish.
    longest: usize,
    /// From side 0: the time that each byte takes, and the longest wait in the queue.
    bottleneck: Option<(Duration, Duration)>,
    busy_until: Instant,
    flying: BTreeMap<(Instant, usize), (usize, Vec<u8>)>,
    /// Everything sent, by whom.
    tape: Vec<(usize, Vec<u8>)>,
    table: BTreeMap<Prefix, u32>,
    updates: usize,
    complete: bool,
    downs: Vec<String>,
}

impl Wire {
    fn between(mut ends: [Session; 2]) -> Wire {
        let now = Instant::now();
        ends.iter_mut().for_each(|end| end.start(now));
        Wire {
            ends,
            now,
            rng: fastrand::Rng::with_seed(1),
            loss: [0.0; 2],
            delay: MS,
            jitter: Duration::ZERO,
            longest: usize::MAX,
            bottleneck: None,
            busy_until: now,
            flying: BTreeMap::new(),
            tape: Vec::new(),
            table: BTreeMap::new(),
            updates: 0,
            complete: false,
            downs: Vec::new(),
        }
    }

    fn established(hold_time: Duration) -> Wire {
        let mut wire =
            Wire::between([0, 1].map(|side| session(side, hold_time, &["key"], side as u8)));
        wire.until(Wire::is_up);
        wire
    }

    fn is_up(&self) -> bool {
        self.ends.iter().all(|end| end.state() == State::Established)
    }

    fn announce(&mut self, routes: std::ops::Range<u32>, med: u32, bulk: usize) {
        let mut attributes = Attributes::default();
        attributes.med = Some(med);
        attributes.edit_extras(|e| {
            e.unknown.extend(
                (bulk > 0).then(|| UnknownAttribute { code: 200, value: vec![7; bulk].into() }),
            )
        });
        self.ends[0].announce(
            &EncodedAttributes::new(&attributes, true),
            NextHop::V4([10, 0, 0, 1].into()),
            routes.map(prefix),
        );
    }

    /// Sends a table shaped like a real one, and gives the time that it took.
    fn transfer(&mut self, routes: u32) -> Duration {
        (0..routes / 5).for_each(|n| self.announce(n * 5..n * 5 + 5, n, 30));
        self.until(|wire| wire.table.len() == routes as usize)
    }

    fn step(&mut self, limit: Instant) {
        for side in 0..2 {
            while let Some(datagram) = self.ends[side].poll_transmit(self.now) {
                assert!(datagram.len() <= 1232);
                self.tape.push((side, datagram.clone()));
                let mut leaves = self.now;
                if let Some((per_byte, queue)) = self.bottleneck.filter(|_| side == 0) {
                    if self.busy_until > self.now + queue {
                        continue;
                    }
                    self.busy_until =
                        self.busy_until.max(self.now) + per_byte * datagram.len() as u32;
                    leaves = self.busy_until;
                }
                if self.rng.f64() >= self.loss[side] && datagram.len() <= self.longest {
                    let arrives = leaves + self.delay + self.jitter.mul_f64(self.rng.f64());
                    self.flying.insert((arrives, self.tape.len()), (1 - side, datagram));
                }
            }
        }
        self.collect();
        let timers = self.ends.iter().filter_map(|end| end.poll_timeout(self.now));
        self.now = timers
            .chain(self.flying.keys().next().map(|key| key.0))
            .fold(limit, Instant::min)
            .max(self.now);
        while let Some(entry) = self.flying.first_entry().filter(|entry| entry.key().0 <= self.now)
        {
            let (to, datagram) = entry.remove();
            self.ends[to].receive(&datagram, self.now).ok();
        }
        self.collect();
    }

    fn collect(&mut self) {
        for side in 0..2 {
            while let Some(event) = self.ends[side].poll_event() {
                match event {
                    Event::Update(update) => {
                        self.updates += update.prefix_count();
                        self.complete |= update.end_of_rib.is_some();
                        update.withdrawn.iter().for_each(|key| _ = self.table.remove(&key.prefix));
                        for route in update.announced {
                            self.table.extend(
                                route
                                    .prefixes
                                    .iter()
                                    .map(|key| (key.prefix, route.attributes.med.unwrap())),
                            );
                        }
                    }
                    Event::Down(why) | Event::Failed(why) => self.downs.push(why.to_string()),
                    Event::Up(_) => {}
                }
            }
        }
    }

    #[track_caller]
    fn until(&mut self, done: impl Fn(&Wire) -> bool) -> Duration {
        let start = self.now;
        while !done(self) {
            assert!(self.now - start < 600 * SECOND, "waited in vain; {:?}", self.downs);
            self.step(start + 600 * SECOND);
        }
        self.now - start
    }

    /// Gives the bytes sent meanwhile.
    fn wait(&mut self, time: Duration) -> usize {
        let end = self.now + time;
        let before = self.tape.len();
        while self.now < end {
            self.step(end);
        }
        self.tape[before..].iter().map(|(_, datagram)| datagram.len()).sum()
    }
}

#[test]
fn churn_through_loss_and_reordering_ends_in_the_last_state_and_needs_no_repair() {
    for seed in 0..40 {
        let mut wire = Wire::established(10 * SECOND);
        (wire.rng, wire.loss, wire.jitter) = (fastrand::Rng::with_seed(seed), [0.3; 2], 20 * MS);
        let mut expected = BTreeMap::new();
        for round in 1..300 {
            let first = wire.rng.u32(0..400);
            let routes = first..first + wire.rng.u32(1..100);
            if round % 3 == 0 {
                for prefix in routes.map(prefix) {
                    wire.ends[0].withdraw(prefix);
                    expected.remove(&prefix);
                }
            } else {
                let bulk = [0, 0, 0, 0, 1080, 1100, 3000, 20_000][wire.rng.usize(..8)];
                wire.announce(routes.clone(), round, bulk);
                expected.extend(routes.map(|n| (prefix(n), round)));
            }
            wire.wait(MS);
        }
        wire.ends[0].end_of_rib();
        wire.until(|wire| wire.complete);
        assert!(wire.table == expected, "seed {seed}");
        wire.wait(5 * SECOND);
        assert_eq!(
            (wire.ends[0].counts().repaired, wire.ends[1].routes_held(), wire.downs.len()),
            (0, expected.len(), 0)
        );
    }
}

#[test]
fn an_idle_session_costs_the_same_at_any_table_size() {
    let idle = |routes| {
        let mut wire = Wire::established(10 * SECOND);
        wire.transfer(routes);
        wire.wait(5 * SECOND);
        wire.wait(100 * SECOND)
    };
    let small = idle(5);
    let large = idle(50_000);
    // Each second at most a hello and its answer, each way.
    assert!(small.max(large) <= 100 * 4 * 86, "{small} and {large} bytes");
}

#[test]
fn a_divergence_heals_and_only_what_differs_is_sent_again() {
    let mut wire = Wire::established(10 * SECOND);
    wire.transfer(50_000);
    wire.wait(SECOND);
    let whole = wire.table.clone();
    let receiver = &mut wire.ends[1].link.as_mut().unwrap().channel.receiver;
    for (n, tag) in [(7, 0), (31_000, 0), (40_000, 99_999), (77_000, 99_999)] {
        let update = Update { withdrawn: vec![prefix(n).into()], ..Update::default() };
        receiver.apply(
            receiver.largest(),
            frame::Frame::Routes(tag, update),
            crate::Encoding::MODERN,
        );
        wire.table.insert(prefix(n), 0);
    }
    (wire.loss, wire.updates) = ([0.5; 2], 0);
    let bytes = wire.wait(60 * SECOND);
    assert!(wire.table == whole && bytes < 100_000, "{bytes} bytes");
    assert_eq!((wire.updates, wire.ends[0].counts().repaired), (4, 4));
}

#[test]
fn the_default_hold_time_lasts_a_day_of_half_loss() {
    let mut wire = Wire::established(10 * SECOND);
    wire.loss = [0.5; 2];
    for _ in 0..24 {
        wire.wait(3600 * SECOND);
        wire.tape.clear();
    }
    assert_eq!(wire.downs, [""; 0]);
}

#[test]
fn a_dead_or_one_way_link_is_noticed_at_both_ends_within_the_hold_time() {
    for loss in [[1.0, 1.0], [1.0, 0.0]] {
        let mut wire = Wire::established(300 * MS);
        wire.wait(SECOND);
        wire.loss = loss;
        assert!(wire.until(|wire| wire.downs.len() >= 2) <= 305 * MS);
        assert_eq!(
            wire.downs.iter().any(|why| why.contains("one-way") || why.contains("did not reach")),
            loss[1] == 0.0,
            "{:?}",
            wire.downs
        );
    }
}

#[test]
fn a_restart_is_recognised_at_once_and_no_replay_changes_anything() {
    let mut wire = Wire::established(60 * SECOND);
    wire.transfer(100);
    wire.ends[0].stop(Down::Refused(Notification::RESET, "reset".into()), Some(MS), wire.now);
    wire.wait(SECOND);
    wire.transfer(200);
    wire.ends[0] = session(0, 60 * SECOND, &["key"], 9);
    wire.ends[0].start(wire.now);
    assert!(wire.until(|wire| wire.is_up()) <= 5 * MS);
    assert_eq!(wire.downs.last().unwrap(), "it restarted");
    wire.announce(0..200, 7, 0);
    wire.wait(SECOND);

    let tape = wire.tape.clone();
    let before = (wire.table.clone(), wire.downs.len(), wire.updates);
    for (_, datagram) in tape.iter().chain(tape.iter().rev()) {
        for side in 0..2 {
            assert_eq!(wire.ends[side].receive(datagram, wire.now), Err(Refused::Stale));
        }
        wire.wait(3 * MS);
    }
    assert!(wire.is_up() && before == (wire.table.clone(), wire.downs.len(), wire.updates));

    // Nor can the recording get anywhere with a router that has just booted and knows nothing.
    let mut fresh = session(1, 60 * SECOND, &["key"], 10);
    fresh.start(wire.now);
    fresh.poll_transmit(wire.now);
    for (_, datagram) in &tape {
        fresh.receive(datagram, wire.now).ok();
        assert!(
            std::iter::from_fn(|| fresh.poll_transmit(wire.now))
                .map(|reply| reply.len())
                .sum::<usize>()
                <= datagram.len()
        );
        assert_eq!((fresh.state(), fresh.poll_event()), (State::OpenSent, None));
    }
}

#[test]
fn damage_anywhere_is_counted_and_gets_no_reply() {
    let mut wire = Wire::established(10 * SECOND);
    wire.wait(100 * MS);
    wire.announce(0..1, 1, 0);
    let datagram = wire.ends[0].poll_transmit(wire.now).unwrap();
    for at in 0..datagram.len() {
        let mut damaged = datagram.clone();
        damaged[at] ^= 1;
        assert!(
            wire.ends[1].receive(&damaged, wire.now).is_err()
                && wire.ends[1].receive(&datagram[..at], wire.now).is_err()
        );
    }
    let counts = wire.ends[1].counts();
    assert_eq!(counts.forged + counts.garbled, 2 * datagram.len() as u64);
    assert_eq!((wire.ends[1].poll_event(), wire.ends[1].poll_transmit(wire.now)), (None, None));
}

#[test]
fn keys_rotate_without_a_break_and_different_ones_never_meet() {
    let mut wire = Wire::established(SECOND);
    for keys in [&["key", "new"][..], &["new", "key"], &["new"]] {
        for side in 0..2 {
            wire.ends[side].set_keys(&keys.iter().map(Secret::new).collect::<Vec<_>>());
            wire.wait(3 * SECOND);
        }
    }
    assert_eq!(
        (wire.downs.len(), wire.ends[0].counts().forged, wire.ends[1].counts().forged),
        (0, 0, 0)
    );
    let mut strangers =
        Wire::between([session(0, SECOND, &["key"], 0), session(1, SECOND, &[], 1)]);
    strangers.wait(10 * SECOND);
    assert!(
        strangers.ends.iter().all(|end| end.state() == State::OpenSent && end.counts().forged > 0)
    );
}

#[test]
fn a_closed_window_stops_routes_but_not_the_session() {
    let mut wire = Wire::established(SECOND);
    wire.ends[1].set_window(0);
    wire.wait(SECOND);
    wire.announce(0..50_000, 1, 0);
    assert!(wire.wait(20 * SECOND) < 500_000 && wire.table.is_empty() && wire.is_up());
    wire.ends[1].set_window(64);
    assert!(wire.until(|wire| wire.table.len() == 50_000) < 100 * MS);
}

/// Times here are virtual, so they are exact.
#[test]
fn noise_does_not_slow_it_much_and_a_slow_link_is_filled_but_not_flooded() {
    let run = |noise: f64, bottleneck, seed| {
        let mut wire = Wire::established(10 * SECOND);
        (wire.loss, wire.bottleneck, wire.delay, wire.rng) =
            ([noise; 2], bottleneck, 5 * MS, fastrand::Rng::with_seed(seed));
        let time = wire.transfer(100_000);
        assert_eq!(wire.downs, [""; 0]);
        (
            time,
            wire.tape.iter().filter(|(side, _)| *side == 0).map(|(_, d)| d.len()).sum::<usize>()
                as f64,
        )
    };
    let (clean_time, needed) = run(0.0, None, 0);
    for seed in 0..5 {
        assert!(run(0.3, None, seed).0 < 3 * clean_time);
        // One megabit, behind a queue of seconds, of a few packets, and of a few with noise too.
        let per_byte = Duration::from_micros(8);
        for (noise, queue) in [(0.0, 2 * SECOND), (0.0, 12 * MS), (0.3, 2 * SECOND), (0.3, 12 * MS)]
        {
            let (time, sent) = run(noise, Some((per_byte, queue)), seed);
            let least_time = per_byte.mul_f64(needed / (1.0 - noise));
            let least_sent = needed / (1.0 - noise);
            let slowness = time.div_duration_f64(least_time);
            let flood = sent / least_sent;
            println!(
                "noise {noise}, queue {queue:?}: {slowness:.2} times the time, {flood:.2} times the bytes"
            );
            assert!(slowness < 1.7 && flood < 1.3);
        }
    }
}

#[test]
fn the_bytes_are_those_of_the_specification() {
    let specification =
        include_str!("../../../../docs/udp.md").split_whitespace().collect::<String>();
    let mut wire = Wire::established(10 * SECOND);
    wire.wait(10 * MS);
    let handshake = wire.tape.len();
    wire.announce(0..2, 5, 0);
    wire.wait(10 * MS);
    wire.ends[0].stop(Down::Refused(Notification::SHUTDOWN, String::new()), None, wire.now);
    wire.wait(MS / 2);
    let open = wire.tape.iter().position(|(_, datagram)| datagram[1] == Kind::Open as u8).unwrap();
    for at in [0, open, handshake, handshake + 1, wire.tape.len() - 1] {
        let hex: String = wire.tape[at].1.iter().map(|byte| format!("{byte:02x}")).collect();
        assert!(specification.contains(&hex), "{hex}");
    }
}
