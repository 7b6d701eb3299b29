//! Which of our datagrams have arrived, which are lost, and how long a round trip takes.

use super::congestion::Congestion;
use super::frame::{MAX_ACK_BYTES, Report};
use super::path::Path;
use super::sender::{Cargo, Sender};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const INITIAL_ROUND_TRIP: Duration = Duration::from_millis(20);
const GRANULARITY: Duration = Duration::from_millis(1);
/// On a path that keeps their order, a datagram overtaken by so many is lost.
const REORDERING: u64 = 3;
/// For so long after a datagram was overtaken, the path counts as one that reorders.
const REORDERING_MEMORY: Duration = Duration::from_secs(30);
/// An overtaken datagram is awaited for at most four round trips and this.
const LONGEST_DETOUR: Duration = Duration::from_millis(250);
/// A report cannot acknowledge what is further back.
const REMEMBERED_LOSSES: usize = 8 * MAX_ACK_BYTES;

/// What a datagram that asks for an answer is for.
pub(super) enum Purpose {
    Hello,
    /// To find out whether the path carries its length.
    SizeProbe,
    Routes(Vec<Cargo>),
}

struct Sent {
    at: Instant,
    len: usize,
    purpose: Purpose,
    /// No routes of ours were on their way, so it met no queue of our making.
    alone: bool,
}

pub(super) struct Recovery {
    next: u64,
    unresolved: BTreeMap<u64, Sent>,
    /// Of those, the ones with routes.
    in_flight: usize,
    /// When the last datagrams that were given up were sent. One may yet turn out to have arrived.
    given_up: BTreeMap<u64, Instant>,
    /// The longest that an overtaken datagram took to be acknowledged, and when one last was.
    reordering: Option<(Duration, Instant)>,
    largest_acked: u64,
    round_trip: Option<Duration>,
    variation: Duration,
    pub(super) congestion: Congestion,
    pub(super) path: Path,
}

impl Recovery {
    pub(super) fn new(max_datagram: usize) -> Recovery {
        Recovery {
            next: 1,
            unresolved: BTreeMap::new(),
            in_flight: 0,
            given_up: BTreeMap::new(),
            reordering: None,
            largest_acked: 0,
            round_trip: None,
            variation: Duration::ZERO,
            congestion: Congestion::new(),
            path: Path::new(max_datagram),
        }
    }

    pub(super) fn next(&self) -> u64 {
        self.next
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// The lowest number whose fate we still need to learn.
    pub(super) fn floor(&self) -> u64 {
        let mut awaited =
            self.unresolved.iter().filter(|(_, sent)| !matches!(sent.purpose, Purpose::Hello));
        awaited.next().map_or(self.next, |(&number, _)| number)
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or(INITIAL_ROUND_TRIP)
    }

    /// How long an answer may take before we ask again.
    pub(super) fn patience(&self) -> Duration {
        self.round_trip() + (2 * self.variation).max(GRANULARITY)
    }

    /// After so long a datagram that has been overtaken is lost.
    pub(super) fn overdue(&self) -> Duration {
        let detour = self.reordering.map_or(Duration::ZERO, |(longest, _)| longest * 5 / 4);
        (self.round_trip() * 9 / 8).max(detour)
    }

    /// `purpose` is `None` if the datagram asks for no answer.
    pub(super) fn sent(&mut self, purpose: Option<Purpose>, len: usize, now: Instant) {
        if let Some(purpose) = purpose {
            let alone = self.in_flight == 0;
            self.in_flight += usize::from(matches!(purpose, Purpose::Routes(_)));
            self.unresolved.insert(self.next, Sent { at: now, len, purpose, alone });
        }
        self.next += 1;
    }

    /// Takes in the neighbor's report. Gives whether it has heard anything new from us, and how
    /// many datagrams with routes turned out to be lost.
    pub(super) fn acknowledged(
        &mut self,
        report: &Report,
        sender: &mut Sender,
        now: Instant,
    ) -> (bool, u64) {
        self.measure(report, now);
        self.notice_reordering(report, now);
        let progress = report.largest > self.largest_acked;
        self.largest_acked = self.largest_acked.max(report.largest);

        let round_trip = self.round_trip();
        let keeps_order = self.reordering.is_none();
        let overdue = self.overdue();
        let is_resolved = |&number: &u64, sent: &mut Sent| {
            report.acknowledges(number)
                || keeps_order && number + REORDERING <= report.largest
                || now - sent.at > overdue
        };
        let mut lost = 0;
        for (number, sent) in self.unresolved.extract_if(..=report.largest, is_resolved) {
            let arrived = report.acknowledges(number);
            if arrived && self.path.arrived(sent.len, now) {
                self.congestion.start_over(self.next);
            }
            match sent.purpose {
                Purpose::Hello => {}
                Purpose::SizeProbe => self.path.probed(sent.len, arrived, now),
                Purpose::Routes(cargo) => {
                    self.in_flight -= 1;
                    self.congestion.resolved(number, arrived);
                    sender.resolve(number, &cargo, arrived);
                    if !arrived {
                        lost += 1;
                        self.given_up.insert(number, sent.at);
                        if self.path.lost(sent.len, sent.at, round_trip) {
                            self.congestion.discard_round(self.next);
                        }
                    }
                }
            }
        }
        while self.given_up.len() > REMEMBERED_LOSSES {
            self.given_up.pop_first();
        }
        if sender.undelivered() == 0 || report.window == 0 {
            self.path.forget_losses();
        }
        self.congestion.review(self.next);
        (progress, lost)
    }

    fn measure(&mut self, report: &Report, now: Instant) {
        let Some(sent) = self.unresolved.get(&report.largest) else { return };
        let held = Duration::from_micros(report.delay_micros.into());
        let sample = (now - sent.at).saturating_sub(held);
        let smooth = self.round_trip.unwrap_or(sample);
        self.variation = (3 * self.variation + smooth.abs_diff(sample)) / 4;
        self.round_trip = Some((7 * smooth + sample) / 8);
        self.congestion.measured(report.largest, sample, sent.alone, self.next);
    }

    /// Looks for datagrams that are acknowledged only after later ones were.
    fn notice_reordering(&mut self, report: &Report, now: Instant) {
        let is_acked = |&number: &u64, _: &mut Instant| report.acknowledges(number);
        let wrongly_lost = self.given_up.extract_if(.., is_acked).map(|(_, at)| at).min();
        if wrongly_lost.is_some() {
            self.congestion.undo_back_off(self.next);
        }
        let overtaken = self.unresolved.range(..self.largest_acked);
        let overtaken = overtaken.filter(|(number, _)| report.acknowledges(**number));
        let oldest = overtaken.map(|(_, sent)| sent.at).chain(wrongly_lost).min();
        self.reordering.take_if(|(_, seen)| now - *seen > REORDERING_MEMORY);
        if let Some(sent) = oldest {
            let longest = self.reordering.map_or(Duration::ZERO, |(longest, _)| longest);
            let most = 4 * self.round_trip() + LONGEST_DETOUR;
            self.reordering = Some((longest.max(now - sent).min(most), now));
        }
    }
}
