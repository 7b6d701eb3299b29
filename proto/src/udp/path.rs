//! How long a datagram the path carries (RFC 8899).
//!
//! A switch or a tunnel can drop long packets without a word, while hellos pass. So we go by what is
//! acknowledged. When long datagrams keep being lost and none as long arrives, we fall back to the
//! size that every path must carry, and probe upward with padding. Noise can look the same; then
//! the first probe to arrive brings the full size back.

use super::Settings;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

const LEAST: usize = Settings::MIN_DATAGRAM;
/// So many losses, none of them disproved by an arrival, make us fall back. After a false alarm it takes more.
const SUSPICIOUS_LOSSES: usize = 8;
const SUSPICIOUS_LOSSES_IN_NOISE: usize = 24;
/// A size is given up after so many probes. At a loss of one half, one time in a thousand is wrong.
const TRIES: u32 = 10;
/// How often a path that was too narrow is tried again.
const RECHECK: Duration = Duration::from_secs(60);
/// So many losses in a row, for a whole hold time, show that the session cannot deliver.
const HOPELESS_LOSSES: u32 = 16;
/// A stall that lasts so long is a fault of the path. Even the slowest link passes more than nothing.
const OUTAGE: Duration = Duration::from_secs(1);

pub(super) struct Path {
    /// The configured size, and the one in use. Both are of the whole datagram.
    largest: usize,
    size: usize,
    /// The length and sending time of each lost datagram that is longer than any to arrive since.
    suspects: VecDeque<(usize, Instant)>,
    /// Whether we have fallen back once for what turned out to be noise or congestion.
    is_noisy: bool,
    search: Option<Search>,
    recheck_at: Option<Instant>,
    /// What the last search found, if that was less than `largest`.
    limit: Option<usize>,
    stall: Option<Stall>,
}

struct Search {
    candidate: usize,
    lost: u32,
    /// Whether a probe is on its way.
    waiting: bool,
    /// The least size that does not pass.
    too_long: usize,
}

/// Datagrams that were lost at the least size, with no arrival as long as the shortest of them.
struct Stall {
    shortest: usize,
    count: u32,
    first: Instant,
    last: Instant,
}

impl Path {
    pub(super) fn new(largest: usize) -> Path {
        Path {
            largest,
            size: largest,
            suspects: VecDeque::new(),
            is_noisy: false,
            search: None,
            recheck_at: None,
            limit: None,
            stall: None,
        }
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn limit(&self) -> Option<usize> {
        self.limit
    }

    /// Whether even the shortest datagrams with routes have all been lost for this long.
    pub(super) fn is_hopeless(&self, hold_time: Duration) -> bool {
        self.stall.as_ref().is_some_and(|stall| {
            stall.count >= HOPELESS_LOSSES && stall.last - stall.first >= hold_time
        })
    }

    /// Past losses say nothing more: everything has been delivered, or the neighbor is dropping
    /// routes for lack of room.
    pub(super) fn forget_losses(&mut self) {
        self.suspects.clear();
        self.stall = None;
    }

    /// Says whether this ends an outage. What was measured during that no longer holds.
    pub(super) fn arrived(&mut self, len: usize, now: Instant) -> bool {
        self.suspects.retain(|&(lost, _)| lost > len);
        let stall = self.stall.take_if(|stall| stall.shortest <= len);
        let was_outage = stall.is_some_and(|stall| {
            stall.count as usize >= SUSPICIOUS_LOSSES && now - stall.first >= OUTAGE
        });
        if was_outage {
            self.begin_search();
        }
        was_outage
    }

    /// A datagram with routes was lost. Says whether the size has fallen back.
    pub(super) fn lost(&mut self, len: usize, sent: Instant, round_trip: Duration) -> bool {
        if len > self.size {
            return false;
        }
        if self.size == LEAST {
            let stall = self.stall.get_or_insert(Stall {
                shortest: len,
                count: 0,
                first: sent,
                last: sent,
            });
            stall.shortest = stall.shortest.min(len);
            stall.count += 1;
            stall.last = stall.last.max(sent);
            return false;
        }
        // The oldest stays, to show for how long this has gone on.
        if self.suspects.len() == SUSPICIOUS_LOSSES_IN_NOISE {
            self.suspects.remove(1);
        }
        self.suspects.push_back((len, sent));
        // One burst into a full queue loses as many, but not for longer than a round trip.
        let lasting = sent.saturating_duration_since(self.suspects[0].1) >= round_trip;
        let needed = if self.is_noisy { SUSPICIOUS_LOSSES_IN_NOISE } else { SUSPICIOUS_LOSSES };
        if self.suspects.len() < needed || !lasting {
            return false;
        }
        self.suspects.clear();
        self.size = LEAST;
        self.begin_search();
        true
    }

    fn begin_search(&mut self) {
        let waiting = self.is_probing();
        self.search =
            Some(Search { candidate: self.largest, lost: 0, waiting, too_long: self.largest + 1 });
        self.recheck_at = None;
    }

    pub(super) fn is_probing(&self) -> bool {
        self.search.as_ref().is_some_and(|search| search.waiting)
    }

    pub(super) fn probe_due(&self, now: Instant) -> Option<Instant> {
        match &self.search {
            Some(search) => (!search.waiting).then_some(now),
            None => self.recheck_at,
        }
    }

    /// The length of the probe to send now, if one is due.
    pub(super) fn take_probe(&mut self, now: Instant) -> Option<usize> {
        if self.recheck_at.is_some_and(|at| at <= now) {
            self.begin_search();
        }
        let search = self.search.as_mut().filter(|search| !search.waiting)?;
        search.waiting = true;
        Some(search.candidate)
    }

    pub(super) fn probed(&mut self, len: usize, arrived: bool, now: Instant) {
        let Some(search) = &mut self.search else { return };
        search.waiting = false;
        if len != search.candidate {
            return;
        }
        if arrived {
            self.size = len;
        } else if search.lost + 1 < TRIES {
            search.lost += 1;
            return;
        } else {
            search.too_long = len;
        }
        search.lost = 0;
        // A path mostly is as it was, so its last limit and one byte more are tried first.
        let guesses = self.limit.into_iter().flat_map(|limit| [limit, limit + 1]);
        let mut candidates = guesses.chain([(self.size + search.too_long) / 2]);
        match candidates.find(|&len| self.size < len && len < search.too_long) {
            Some(candidate) => search.candidate = candidate,
            None => {
                self.search = None;
                let limit = (self.size < self.largest).then_some(self.size);
                self.is_noisy |= limit.is_none() && self.limit.is_none();
                self.limit = limit;
                self.recheck_at = self.limit.map(|_| now + RECHECK);
            }
        }
    }
}
