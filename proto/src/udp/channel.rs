//! The exchange of Sync datagrams within one session: what to send when.

use super::datagram::{HEADER_LEN, MAC_LEN};
use super::digest::Range;
use super::frame::{self, Frame, Report};
use super::receiver::Receiver;
use super::recovery::{Purpose, Recovery};
use super::sender::Sender;
use super::{Counts, Event, Refused, Settings};
use crate::Update;
use crate::session::Agreement;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Parts of the hold time. After two hellos without an answer, 80 quick ones fit in the rest.
const HELLOS: u32 = 10;
const URGENT_HELLOS: u32 = 100;
/// Probes for lost datagrams slow down only after so many, since on a noisy link a few in a row
/// are often lost too.
const QUICK_PROBES: u32 = 8;
/// The pause that each route of a summary earns, so that queries cannot take up our time.
const SUMMARY_COST: Duration = Duration::from_nanos(200);
/// What a datagram adds to its body.
const ENVELOPE_LEN: usize = HEADER_LEN + MAC_LEN;

pub(super) struct Channel {
    pub(super) agreement: Agreement,
    pub(super) sender: Sender,
    pub(super) receiver: Receiver,
    pub(super) recovery: Recovery,
    /// Set while every Sync is padded, until one shows that the path carries the least size.
    pub(super) on_trial: bool,
    their_window: u16,
    /// When the neighbor was last heard, and when it last showed that it hears us.
    pub(super) heard: Instant,
    pub(super) answered: Instant,
    /// When we last asked for an answer, and how often since the last one came.
    asked: Option<Instant>,
    probes: u32,
    pub(super) owes_report: bool,
    reported_complete: bool,
    heard_complete: bool,
    /// The neighbor's open query, and when we may next answer one.
    query: Option<Range>,
    next_summary: Instant,
    next_query: Instant,
    next_check: Instant,
}

impl Channel {
    pub(super) fn new(
        agreement: Agreement,
        max_datagram: usize,
        on_trial: bool,
        now: Instant,
    ) -> Channel {
        Channel {
            sender: Sender::new(agreement.encoding),
            agreement,
            receiver: Receiver::default(),
            recovery: Recovery::new(max_datagram),
            on_trial,
            their_window: 0,
            heard: now,
            answered: now,
            asked: None,
            probes: 0,
            owes_report: false,
            reported_complete: false,
            heard_complete: false,
            query: None,
            next_summary: now,
            next_query: now,
            next_check: now,
        }
    }

    /// With `has_room` false, routes are dropped unacknowledged, as if lost.
    pub(super) fn receive(
        &mut self,
        body: &[u8],
        has_room: bool,
        events: &mut VecDeque<Event>,
        counts: &mut Counts,
        now: Instant,
    ) -> Result<(), Refused> {
        let encoding = self.agreement.incoming;
        let (report, frames) = frame::decode(body, encoding).ok_or(Refused::Garbled)?;
        if report.largest >= self.recovery.next() {
            return Err(Refused::Garbled);
        }
        if !has_room
            && frames.iter().any(|frame| !matches!(frame, Frame::Query(_) | Frame::Summary(..)))
        {
            return Ok(());
        }
        if !self.receiver.admit(&report, now) {
            return Err(Refused::Stale);
        }
        self.heard = now;
        self.owes_report |= report.wants_ack;
        self.on_trial &= report.largest == 0;
        if self.on_trial {
            return Ok(());
        }
        let (progress, lost) = self.recovery.acknowledged(&report, &mut self.sender, now);
        counts.lost += lost;
        if progress {
            (self.answered, self.probes) = (now, 0);
        }
        // Only the newest report is sure to reflect everything that has been acknowledged.
        if report.number == self.receiver.largest() {
            self.their_window = report.window;
            if now >= self.next_check && self.sender.check(report.digest) {
                self.next_check = now + self.agreement.hold_time / HELLOS;
            }
        }
        for frame in frames {
            match frame {
                Frame::Query(range) => self.query = Some(range),
                Frame::Summary(range, summary) => {
                    if let Some(repaired) = self.sender.compare(range, summary) {
                        counts.repaired += repaired as u64;
                        self.next_query = now;
                    }
                }
                _ => events
                    .extend(self.receiver.apply(report.number, frame, encoding).map(Event::Update)),
            }
        }
        if report.complete && !std::mem::replace(&mut self.heard_complete, true) {
            let marker =
                |family| Event::Update(Update { end_of_rib: Some(family), ..Update::default() });
            events.extend(self.agreement.families.enabled().map(marker));
        }
        Ok(())
    }

    fn window_is_open(&self) -> bool {
        self.recovery.in_flight()
            < self.recovery.congestion.max_in_flight().min(self.their_window.into())
    }

    fn routes_due(&self, now: Instant) -> Option<Instant> {
        (self.sender.has_work() && self.window_is_open())
            .then(|| self.recovery.congestion.next_send().unwrap_or(now))
    }

    /// When to ask for an answer, though we may have nothing to say.
    fn probe_due(&self, now: Instant) -> Instant {
        let Some(asked) = self.asked else { return now };
        let hold = self.agreement.hold_time;
        // The report that opens a closed window may be lost, so we keep asking for it.
        let shut_out = self.sender.has_work() && self.their_window == 0;
        let soon = asked + (hold / URGENT_HELLOS).max(Duration::from_millis(1));
        let urgent = if shut_out { soon } else { soon.max(self.answered + 2 * hold / HELLOS) };
        let hello = urgent.min(asked + hold / HELLOS);
        let patience =
            self.recovery.patience() * (1 << self.probes.saturating_sub(QUICK_PROBES).min(10));
        if self.recovery.in_flight() > 0 || self.receiver.largest() == 0 {
            hello.min(asked + patience)
        } else if self.recovery.path.is_probing() {
            // An earlier answer could not yet show that the probe is lost.
            hello.min(asked + patience.max(self.recovery.overdue() / 2))
        } else {
            hello
        }
    }

    fn query_due(&self) -> Option<Instant> {
        self.sender.suspect().map(|_| self.next_query)
    }

    /// When there will next be something to send.
    pub(super) fn poll_timeout(&self, now: Instant) -> Instant {
        let others = [
            self.routes_due(now),
            self.query_due(),
            self.query.map(|_| self.next_summary),
            self.recovery.path.probe_due(now),
        ];
        others.into_iter().flatten().fold(self.probe_due(now), Instant::min)
    }

    /// The body of the next Sync datagram, if one is due.
    pub(super) fn poll_transmit(&mut self, window: u16, now: Instant) -> Option<Vec<u8>> {
        let number = self.recovery.next();
        let floor = self.recovery.floor();
        let room = self.recovery.path.size() - ENVELOPE_LEN - frame::MAX_REPORT_LEN;
        let mut frames = Vec::new();
        let mut cargo = Vec::new();
        let size_probe = self.recovery.path.take_probe(now);
        let mut wants_ack = size_probe.is_some() || self.probe_due(now) <= now;
        if size_probe.is_some() {
            // A probe that may well be lost carries nothing of value.
        } else if let Some(range) = self.query.take_if(|_| now >= self.next_summary) {
            let (summary, count) = self.receiver.summarise(range);
            self.next_summary = now + SUMMARY_COST * count as u32;
            frame::put_summary(&mut frames, range, &summary);
        } else if let Some(range) = self.sender.suspect().filter(|_| now >= self.next_query) {
            self.next_query =
                now + self.recovery.patience().max(self.agreement.hold_time / URGENT_HELLOS);
            frame::put_query(&mut frames, range);
        } else {
            frames.reserve(room * usize::from(self.sender.has_work()));
            while frames.is_empty() && self.routes_due(now).is_some_and(|due| due <= now) {
                cargo = self.sender.fill(number, room, &mut frames);
            }
        }
        if !cargo.is_empty() {
            let share = frames.len() as f64 / room as f64;
            self.recovery.congestion.sent(share, self.recovery.round_trip(), now);
            wants_ack = true;
        } else if self.sender.has_work() {
            self.recovery.congestion.held_back();
        }
        let complete = self.sender.is_complete();
        if !(wants_ack
            || self.owes_report
            || !frames.is_empty()
            || complete != self.reported_complete)
        {
            return None;
        }
        // A probe neither pays the report that we owe nor stands in for a hello.
        if size_probe.is_none() {
            self.owes_report = false;
            self.reported_complete = complete;
        }
        if wants_ack && size_probe.is_none() {
            self.asked = Some(now);
            self.probes += u32::from(cargo.is_empty());
        }
        let mut body = Vec::with_capacity(frame::MAX_REPORT_LEN + frames.len());
        Report { number, floor, wants_ack, complete, window, ..self.receiver.report(now) }
            .encode(&mut body);
        body.extend(frames);
        if let Some(len) = size_probe.or(self.on_trial.then_some(Settings::MIN_DATAGRAM)) {
            frame::pad(&mut body, len - ENVELOPE_LEN);
        }
        let purpose = match size_probe {
            Some(_) => Purpose::SizeProbe,
            None if cargo.is_empty() => Purpose::Hello,
            None => Purpose::Routes(cargo),
        };
        self.recovery.sent(wants_ack.then_some(purpose), ENVELOPE_LEN + body.len(), now);
        Some(body)
    }
}
