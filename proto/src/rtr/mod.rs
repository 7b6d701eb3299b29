//! The router's side of the RPKI-to-router protocol: version 1 (RFC 8210), version 0 (RFC 6810), and
//! version 2 (draft-ietf-sidrops-8210bis), which adds ASPA.

mod pdu;
#[cfg(test)]
mod tests;

pub use pdu::{Roa, Timers};

use crate::Escaped;
use pdu::{Pdu, code};
use std::time::{Duration, Instant};

const LATEST_VERSION: u8 = 2;
/// How long a cache may be silent while we wait for its answer, and how long the whole may take.
const MAX_SILENCE: Duration = Duration::from_secs(30);
const MAX_ANSWER_TIME: Duration = Duration::from_secs(600);
/// The least time from one answer to the next query, however often the cache notifies us.
const QUERY_PAUSE: Duration = Duration::from_millis(250);
/// How soon a cache that has no records yet is asked again.
const NO_DATA_PAUSE: Duration = Duration::from_secs(2);
/// So many connections may end without a word before a version that has worked is given up.
const SILENT_CLOSES: u8 = 5;

/// One whole answer of a cache.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transfer {
    /// Whether it replaces all records. Otherwise it changes those of the last transfer.
    pub is_reset: bool,
    /// In the order of arrival, each with whether it is announced or withdrawn.
    pub roas: Vec<(Roa, bool)>,
    /// Customers with their providers, in the order of arrival. An empty list withdraws the record.
    pub aspas: Vec<(u32, Vec<u32>)>,
    /// How many ASPAs were passed over, because they had the layout of an obsolete draft.
    pub obsolete_aspas: usize,
    /// The cache's number for this state of its records.
    pub serial: u32,
}

/// What a cache has answered.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// Its records, or the changes to them.
    Records(Transfer),
    /// It has none yet. It will be asked again.
    NoData,
}

/// Why a transfer does not fit the records that it is to change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Conflict {
    /// It withdraws a record that is not there.
    UnknownWithdrawal,
    /// It announces a ROA that is there already.
    DuplicateAnnouncement,
    /// There would be more records than the limit.
    TooMany,
}

/// Why the connection must be closed, once the output has been sent.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Fault(String);

#[derive(Debug)]
enum Phase {
    /// The next query is due at this time.
    Idle(Instant),
    Asked,
    Receiving {
        session: u16,
        transfer: Transfer,
        records: usize,
    },
}

/// Where we stand in a cache's history.
#[derive(Debug, Clone, Copy)]
struct Position {
    version: u8,
    session: u16,
    serial: u32,
}

/// Our side of the talk with one cache. It holds no records, and lasts through many connections.
///
/// For each connection call [`Client::connected`]. Then send [`Client::take_output`], pass what
/// arrives to [`Client::receive`], and call [`Client::handle_timeout`] when [`Client::poll_timeout`]
/// has come. When the connection has ended, or a [`Fault`] ends it, call [`Client::disconnected`].
#[derive(Debug)]
pub struct Client {
    max_records: usize,
    version: u8,
    /// Whether the cache has answered on this connection, which settles the version.
    is_agreed: bool,
    /// The version that the cache has named in refusing ours.
    offered_version: Option<u8>,
    /// The version of its last whole answer, and how many more silent closes do not count against that.
    proven: Option<(u8, u8)>,
    position: Option<Position>,
    timers: Timers,
    phase: Phase,
    /// The session and serial of a notice that came in the middle of a query.
    notice: Option<(u16, u32)>,
    last_query: Instant,
    last_progress: Instant,
    output: Vec<u8>,
}

impl Client {
    /// One answer may hold `max_records`. Each provider of an ASPA counts as one.
    pub fn new(max_records: usize, now: Instant) -> Client {
        Client {
            max_records,
            version: LATEST_VERSION,
            is_agreed: false,
            offered_version: None,
            proven: None,
            position: None,
            timers: Timers::default(),
            phase: Phase::Asked,
            notice: None,
            last_query: now,
            last_progress: now,
            output: Vec::new(),
        }
    }

    /// Changes that limit.
    pub fn set_max_records(&mut self, max_records: usize) {
        self.max_records = max_records;
    }

    /// The version in use, or the one to be tried next.
    pub fn version(&self) -> u8 {
        self.version
    }

    /// Those that the cache last gave, or the RFC's defaults.
    pub fn timers(&self) -> Timers {
        self.timers
    }

    /// Begins a connection with a query.
    pub fn connected(&mut self, now: Instant) {
        self.is_agreed = false;
        self.output.clear();
        self.ask(now);
    }

    /// Says whether to connect again at once, to try an older version. Some caches refuse a version
    /// by closing the connection, so any that ends without an answer counts.
    pub fn disconnected(&mut self) -> bool {
        self.phase = Phase::Asked;
        let offered = self.offered_version.take().filter(|&offered| offered < self.version);
        // One that has restarted may close it too, over a session that it no longer knows.
        if let Some((spoken, chances @ 1..)) = &mut self.proven
            && self.version <= *spoken
            && offered.is_none()
            && !self.is_agreed
        {
            *chances -= 1;
            self.position = None;
            self.version = LATEST_VERSION;
            return false;
        }
        let older = offered.or(self.version.checked_sub(1)).filter(|_| !self.is_agreed);
        self.version = older.unwrap_or(LATEST_VERSION);
        older.is_some()
    }

    /// No connection came about, so the last one may have ended because the cache was going away.
    pub fn unreachable(&mut self) {
        self.version = LATEST_VERSION;
    }

    /// Has the next query ask for everything, as when the records have expired.
    pub fn forget(&mut self) {
        self.position = None;
    }

    /// The bytes to send.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    fn ask(&mut self, now: Instant) {
        let position = self.position.filter(|position| position.version == self.version);
        pdu::query(self.version, position.map(|at| (at.session, at.serial)), &mut self.output);
        self.phase = Phase::Asked;
        self.notice = None;
        self.last_query = now;
        self.last_progress = now;
    }

    /// Whether an answer has begun, and not ended.
    pub fn is_amid_an_answer(&self) -> bool {
        matches!(self.phase, Phase::Receiving { .. })
    }

    /// When the next query is due, or the answer to the last one overdue.
    pub fn poll_timeout(&self) -> Instant {
        match self.phase {
            Phase::Idle(due) => due,
            _ => (self.last_progress + MAX_SILENCE).min(self.last_query + MAX_ANSWER_TIME),
        }
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, now: Instant) -> Result<(), Fault> {
        match self.phase {
            _ if now < self.poll_timeout() => {}
            Phase::Idle(_) => self.ask(now),
            _ => {
                // Silence is no word against the version.
                self.is_agreed = true;
                return Err(Fault("it did not answer in time".into()));
            }
        }
        Ok(())
    }

    /// Reads messages up to the end of an answer, or as far as they are whole, and advances `input`.
    pub fn receive(&mut self, input: &mut &[u8], now: Instant) -> Result<Option<Answer>, Fault> {
        loop {
            let framed = pdu::frame(input).map_err(|(code, what)| self.fail(code, input, what))?;
            let Some(message) = framed else { return Ok(None) };
            *input = &input[message.len()..];
            if let Some(answer) = self.handle(message, now)? {
                return Ok(Some(answer));
            }
        }
    }

    /// Tells the cache that its last transfer could not be applied.
    pub fn refuse(&mut self, conflict: Conflict) -> Fault {
        let (code, what) = match conflict {
            Conflict::UnknownWithdrawal => {
                (code::UNKNOWN_WITHDRAWAL, "the withdrawal of an unknown record")
            }
            Conflict::DuplicateAnnouncement => (code::DUPLICATE_ANNOUNCEMENT, "a record twice"),
            Conflict::TooMany => (code::INTERNAL_ERROR, "more records than `max-records`"),
        };
        self.fail(code, &[], what)
    }

    fn fail(&mut self, code: u16, culprit: &[u8], what: &str) -> Fault {
        self.is_agreed = true;
        self.position = None;
        pdu::error_report(self.version, code, culprit, what, &mut self.output);
        Fault(format!("it sent {what}"))
    }

    fn handle(&mut self, message: &[u8], now: Instant) -> Result<Option<Answer>, Fault> {
        let (version, pdu) =
            pdu::decode(message).map_err(|(code, what)| self.fail(code, message, what))?;
        match pdu {
            Pdu::ErrorReport { code, text } => return self.handle_error(version, code, &text, now),
            // Before the version is settled, a notice means nothing (RFC 8210, 7).
            Pdu::SerialNotify { .. } if !self.is_agreed => return Ok(None),
            _ if version > self.version && !self.is_agreed => {
                return Err(self.fail(code::UNSUPPORTED_VERSION, message, "an unknown version"));
            }
            _ if version != self.version && self.is_agreed => {
                return Err(self.fail(code::UNEXPECTED_VERSION, message, "a change of version"));
            }
            _ => {}
        }
        // A cache may answer in an older version than it was asked in.
        let asked_since = self.position.filter(|position| position.version == self.version);
        self.version = version;
        self.is_agreed = true;
        if let Pdu::SerialNotify { session, serial } = pdu {
            self.notice = Some((session, serial));
            self.heed_notice();
            return Ok(None);
        }
        self.last_progress = now;
        self.advance(pdu, asked_since, now).map_err(|(code, what)| self.fail(code, message, what))
    }

    fn advance(
        &mut self,
        pdu: Pdu,
        asked_since: Option<Position>,
        now: Instant,
    ) -> Result<Option<Answer>, pdu::Malformed> {
        const OUT_OF_PLACE: pdu::Malformed = (code::CORRUPT_DATA, "a message out of place");
        const OTHER_SESSION: pdu::Malformed =
            (code::CORRUPT_DATA, "the records of another session");
        let Phase::Receiving { session, transfer, records } = &mut self.phase else {
            match pdu {
                _ if matches!(self.phase, Phase::Idle(_)) => return Err(OUT_OF_PLACE),
                Pdu::CacheResponse { session } => {
                    if asked_since
                        .is_some_and(|at| (at.version, at.session) != (self.version, session))
                    {
                        return Err(OTHER_SESSION);
                    }
                    let transfer =
                        Transfer { is_reset: asked_since.is_none(), ..Transfer::default() };
                    self.phase = Phase::Receiving { session, transfer, records: 0 };
                }
                Pdu::CacheReset if asked_since.is_some() => {
                    self.position = None;
                    self.ask(now);
                }
                _ => return Err(OUT_OF_PLACE),
            }
            return Ok(None);
        };
        *records += 1;
        match pdu {
            Pdu::Roa(roa, is_announced) => transfer.roas.push((roa, is_announced)),
            Pdu::Aspa(customer, providers) => {
                *records += providers.len().saturating_sub(1);
                transfer.aspas.push((customer, providers));
            }
            Pdu::ObsoleteAspa => transfer.obsolete_aspas += 1,
            Pdu::RouterKey => {}
            Pdu::EndOfData { session: named, .. } if named != *session => {
                return Err(OTHER_SESSION);
            }
            Pdu::EndOfData { session, serial, timers } => {
                let transfer = Transfer { serial, ..std::mem::take(transfer) };
                self.position = Some(Position { version: self.version, session, serial });
                self.proven = Some((self.version, SILENT_CLOSES));
                self.timers = timers;
                self.phase = Phase::Idle(now + timers.refresh);
                self.heed_notice();
                return Ok(Some(Answer::Records(transfer)));
            }
            _ => return Err(OUT_OF_PLACE),
        }
        if *records > self.max_records {
            return Err((code::INTERNAL_ERROR, "more records than `max-records`"));
        }
        Ok(None)
    }

    /// Brings the next query forward, if the cache has announced a state that we do not have.
    fn heed_notice(&mut self) {
        if let Phase::Idle(due) = &mut self.phase
            && let Some(notice) = self.notice.take()
            && self.position.is_none_or(|at| (at.session, at.serial) != notice)
        {
            *due = (*due).min(self.last_progress + QUERY_PAUSE);
        }
    }

    fn handle_error(
        &mut self,
        version: u8,
        code: u16,
        text: &str,
        now: Instant,
    ) -> Result<Option<Answer>, Fault> {
        if !self.is_agreed && matches!(code, code::UNSUPPORTED_VERSION | code::UNEXPECTED_VERSION) {
            self.offered_version = Some(version);
            return Err(Fault(format!("it does not speak version {}", self.version)));
        }
        if !self.is_agreed {
            self.version = self.version.min(version);
        }
        self.is_agreed = true;
        self.position = None;
        if code != code::NO_DATA {
            return Err(Fault(format!("it reported error {code}: \"{}\"", Escaped(text))));
        }
        self.last_progress = now;
        self.phase = Phase::Idle(match self.phase {
            Phase::Idle(due) => due.min(now + NO_DATA_PAUSE),
            _ => now + NO_DATA_PAUSE,
        });
        Ok(Some(Answer::NoData))
    }
}
