//! How fast to send.
//!
//! A full queue shows in one of two ways. A deep one delays packets, so we slow down when even the
//! quickest round trip of a round is late. A shallow one, or a policer, only drops them, as a noisy
//! link does too. The difference is that its loss falls when we slow down. So on new loss we do,
//! and if the loss stays we take it as the link's own, and carry on at the old speed.
//!
//! Late means later than a datagram that travels alone. So if the path itself gets slower, hellos
//! show that. If it happens during a transfer, slowing down does not cure the delay; then we let
//! the path run empty once, and measure.

use std::time::{Duration, Instant};

/// In datagrams for each round trip. Below one, pacing spreads them over several.
const INITIAL_WINDOW: f64 = 16.0;
const WINDOWS: std::ops::RangeInclusive<f64> = 0.001..=2048.0;
/// Timers are no finer than this, so a quicker link is paced as if it took this long.
const TICK: Duration = Duration::from_millis(1);
const QUEUE_TARGET: Duration = Duration::from_millis(15);
/// The path counts as quicker only after so many quicker round trips, or jitter would pass for a queue.
const LONE_SAMPLES: usize = 4;
/// Fewer datagrams say too little about a rate of loss.
const ROUND_SIZE: u32 = 32;
const BACK_OFF: f64 = 0.7;
/// More loss than this is never put down to noise.
const MAX_NOISE: f64 = 0.65;
/// While nothing at all arrives we slow down to one datagram in this time, or in a round trip, and no
/// further: the cause may be no queue, and its end must be noticed.
const BLIND_GAP: Duration = Duration::from_millis(50);
const CATCH_UP: Duration = Duration::from_millis(3);

#[derive(Debug)]
pub(super) struct Congestion {
    window: f64,
    slow_start: bool,
    /// The loss that slowing down has not cured.
    noise: f64,
    /// The window and the loss before we last slowed down for loss.
    trial: Option<(f64, f64)>,
    /// The round trip without a queue of ours.
    base: Duration,
    /// The last round trips of datagrams that travelled alone, the newest first.
    lone: [Duration; LONE_SAMPLES],
    /// The window before we began to slow down for delay, while that delay lasts.
    delayed: Option<f64>,
    /// Whether the path is to run empty.
    draining: bool,
    round: Round,
    next_send: Option<Instant>,
}

/// Datagrams sent since the window last changed.
#[derive(Debug, Default)]
struct Round {
    first: u64,
    arrived: u32,
    lost: u32,
    quickest: Option<Duration>,
    /// We would have sent more if allowed.
    limited: bool,
}

impl Congestion {
    pub(super) fn new() -> Congestion {
        Congestion {
            window: INITIAL_WINDOW,
            slow_start: true,
            noise: 0.0,
            trial: None,
            base: Duration::ZERO,
            lone: [Duration::ZERO; LONE_SAMPLES],
            delayed: None,
            draining: false,
            round: Round::default(),
            next_send: None,
        }
    }

    /// Lost datagrams count as on their way until they are noticed, hence the margin.
    pub(super) fn max_in_flight(&self) -> usize {
        if self.draining { 1 } else { (self.window * 1.5).max(4.0) as usize }
    }

    pub(super) fn next_send(&self) -> Option<Instant> {
        self.next_send
    }

    pub(super) fn held_back(&mut self) {
        self.round.limited = true;
    }

    /// `share` is the datagram's size, as a part of the largest.
    pub(super) fn sent(&mut self, share: f64, round_trip: Duration, now: Instant) {
        let gap = round_trip.max(TICK).div_f64(self.window);
        // Time that a late timer has cost may be made up, but no more, or bursts would fill a queue.
        let earliest = now.checked_sub(CATCH_UP).unwrap_or(now);
        self.next_send =
            Some(self.next_send.map_or(earliest, |at| at.max(earliest)) + gap.mul_f64(share));
    }

    /// A round trip longer than this has met a queue of ours.
    fn target(&self) -> Duration {
        self.base + QUEUE_TARGET.max(self.base / 4)
    }

    /// Datagrams that were given up have arrived after all, so slowing down for them was a mistake.
    pub(super) fn undo_back_off(&mut self, next: u64) {
        if let Some((window, _)) = self.trial.take() {
            self.window = window;
        }
        self.discard_round(next);
    }

    /// The path is back after an outage, whose losses were no queue's.
    pub(super) fn start_over(&mut self, next: u64) {
        self.trial = None;
        self.slow_start = true;
        self.discard_round(next);
    }

    /// What has become of the datagrams before `next` says nothing about a queue.
    pub(super) fn discard_round(&mut self, next: u64) {
        self.round = Round { first: next, ..Round::default() };
    }

    /// `next` is the number of the next datagram.
    pub(super) fn measured(&mut self, number: u64, round_trip: Duration, alone: bool, next: u64) {
        if alone {
            let path_is_slower = round_trip > self.target();
            self.lone.rotate_right(1);
            self.lone[0] = round_trip;
            let slowest = self.lone.into_iter().max().unwrap_or_default();
            self.base = if path_is_slower || self.base.is_zero() {
                round_trip
            } else {
                self.base.min(slowest)
            };
            self.draining = false;
            if let Some(window) = self.delayed.take().filter(|_| path_is_slower) {
                self.window = window;
                self.discard_round(next);
            }
            // A longer path holds more.
            self.slow_start |= path_is_slower;
        }
        if number >= self.round.first {
            self.round.quickest =
                Some(self.round.quickest.map_or(round_trip, |other| other.min(round_trip)));
        }
    }

    pub(super) fn resolved(&mut self, number: u64, arrived: bool) {
        if number >= self.round.first {
            *if arrived { &mut self.round.arrived } else { &mut self.round.lost } += 1;
        }
    }

    /// Ends the round if it has told enough. `next` is the number of the next datagram.
    pub(super) fn review(&mut self, next: u64) {
        let count = self.round.arrived + self.round.lost;
        let target = self.target();
        let queued = self.round.quickest.filter(|&quickest| quickest > target);
        // Delay, or a round without any loss, is plain from a few datagrams.
        let plain = queued.is_some() || self.round.lost == 0 && self.trial.is_none();
        if count < if plain { (self.window as u32 / 2).clamp(4, ROUND_SIZE) } else { ROUND_SIZE } {
            return;
        }
        let loss = f64::from(self.round.lost) / f64::from(count);
        // Twice the deviation of so few tries.
        let margin = 0.02 + 2.0 * (self.noise * (1.0 - self.noise) / f64::from(count)).sqrt();
        let trial = self.trial.take();
        self.draining = queued.is_some() && self.delayed.is_some();
        self.delayed = queued.map(|_| self.delayed.unwrap_or(self.window));
        if let Some(quickest) = queued {
            self.slow_start = false;
            self.window *= target.div_duration_f64(quickest).clamp(0.5, 0.9);
        } else if loss <= self.noise + margin {
            // Noise is forgotten slowly, so that a mistake about it does not last.
            self.noise = 0.9 * self.noise + 0.1 * loss.min(self.noise);
            self.slow_start &= trial.is_none();
            if self.round.limited && trial.is_none() {
                self.window *= if self.slow_start { 2.0 } else { 1.25 };
            }
        } else if let Some((window, before)) =
            trial.filter(|&(_, before)| loss <= MAX_NOISE && loss > before - cure(before) / 2.0)
        {
            // Taking a queue for noise would flood it, so the lesser loss counts.
            self.noise = loss.min(before);
            self.window = if self.slow_start { window } else { self.window };
        } else {
            self.trial = Some((self.window, loss));
            let blind = self.base.max(TICK).div_duration_f64(BLIND_GAP).min(1.0);
            let least = if self.round.arrived == 0 { blind.min(self.window) } else { 0.0 };
            self.window = least.max(self.window * BACK_OFF.min(2.0 * (1.0 - loss)).max(0.1));
        }
        self.window = self.window.clamp(*WINDOWS.start(), *WINDOWS.end());
        self.round = Round { first: next, ..Round::default() };
    }
}

/// By how much slowing down would lessen this loss, if a full queue were its cause.
fn cure(loss: f64) -> f64 {
    loss.min((1.0 - loss) * (1.0 / BACK_OFF - 1.0))
}
