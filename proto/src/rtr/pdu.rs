//! The messages of the RPKI-to-router protocol.

use crate::{Family, Prefix};
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

const HEADER_LEN: usize = 8;
/// The draft for version 2 allows no longer message, and none of the earlier versions needs one.
const MAX_LEN: usize = 65_535;
/// So much of a cache's error text is kept.
const MAX_TEXT_LEN: usize = 200;

const SERIAL_NOTIFY: u8 = 0;
const SERIAL_QUERY: u8 = 1;
const RESET_QUERY: u8 = 2;
const CACHE_RESPONSE: u8 = 3;
const IPV4_PREFIX: u8 = 4;
const IPV6_PREFIX: u8 = 6;
const END_OF_DATA: u8 = 7;
const CACHE_RESET: u8 = 8;
const ROUTER_KEY: u8 = 9;
const ERROR_REPORT: u8 = 10;
const ASPA: u8 = 11;

/// The codes of an error report (RFC 8210, 12).
pub(super) mod code {
    pub(in crate::rtr) const CORRUPT_DATA: u16 = 0;
    pub(in crate::rtr) const INTERNAL_ERROR: u16 = 1;
    pub(in crate::rtr) const NO_DATA: u16 = 2;
    pub(in crate::rtr) const UNSUPPORTED_VERSION: u16 = 4;
    pub(in crate::rtr) const UNSUPPORTED_TYPE: u16 = 5;
    pub(in crate::rtr) const UNKNOWN_WITHDRAWAL: u16 = 6;
    pub(in crate::rtr) const DUPLICATE_ANNOUNCEMENT: u16 = 7;
    pub(in crate::rtr) const UNEXPECTED_VERSION: u16 = 8;
    pub(in crate::rtr) const ASPA_PROVIDER_LIST: u16 = 9;
}

/// A validated ROA payload: an AS may originate a prefix, and the parts of it up to a length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Roa {
    /// The prefix.
    pub prefix: Prefix,
    /// The AS. With 0, nobody may (RFC 6483, 4).
    pub asn: u32,
    /// The longest length.
    pub max_length: u8,
}

impl Roa {
    /// `None` if no prefix inside this one has that length.
    pub fn new(prefix: Prefix, max_length: u8, asn: u32) -> Option<Roa> {
        let lengths = prefix.length()..=prefix.family().bits();
        lengths.contains(&max_length).then_some(Roa { prefix, asn, max_length })
    }
}

impl fmt::Display for Roa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} max {} AS {}", self.prefix, self.max_length, self.asn)
    }
}

/// What a cache asks of its clients' timing (RFC 8210, 6).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timers {
    /// How long to wait before asking again.
    pub refresh: Duration,
    /// How long to wait after a failure.
    pub retry: Duration,
    /// How long records may be used without a successful query.
    pub expire: Duration,
}

impl Timers {
    /// A cache may choose an expiry below the RFC's ten minutes. We then ask in time for that.
    fn from_seconds(refresh: u32, retry: u32, expire: u32) -> Timers {
        let time = |seconds: u32, most| Duration::from_secs(seconds.clamp(1, most).into());
        let expire = time(expire, 172_800);
        let refresh = Some(time(refresh, 86_400)).filter(|&refresh| refresh < expire);
        Timers { refresh: refresh.unwrap_or(expire / 2), retry: time(retry, 7200), expire }
    }
}

impl Default for Timers {
    fn default() -> Timers {
        Timers::from_seconds(3600, 600, 7200)
    }
}

/// A message from a cache. The flag of a record says whether it is announced.
#[derive(Debug)]
pub(super) enum Pdu {
    SerialNotify {
        session: u16,
        serial: u32,
    },
    CacheResponse {
        session: u16,
    },
    Roa(Roa, bool),
    /// A customer and its providers. Without any, the record is withdrawn.
    Aspa(u32, Vec<u32>),
    /// An ASPA as drafts before 2024 laid it out, with a list for each family.
    ObsoleteAspa,
    RouterKey,
    EndOfData {
        session: u16,
        serial: u32,
        timers: Timers,
    },
    CacheReset,
    ErrorReport {
        code: u16,
        text: String,
    },
}

/// An error's code, and what is wrong.
pub(super) type Malformed = (u16, &'static str);

/// The first message of the input, once it is all there.
pub(super) fn frame(input: &[u8]) -> Result<Option<&[u8]>, Malformed> {
    let Some(&[.., a, b, c, d]) = input.first_chunk::<HEADER_LEN>() else { return Ok(None) };
    let len = u32::from_be_bytes([a, b, c, d]) as usize;
    if !(HEADER_LEN..=MAX_LEN).contains(&len) {
        return Err((code::CORRUPT_DATA, "a message of impossible length"));
    }
    Ok(input.get(..len))
}

/// Gives the version too. `message` is what [`frame`] gave.
pub(super) fn decode(message: &[u8]) -> Result<(u8, Pdu), Malformed> {
    const WRONG_LENGTH: Malformed = (code::CORRUPT_DATA, "a message of the wrong length");
    let (&[version, kind, high, low, ..], body) =
        message.split_first_chunk::<HEADER_LEN>().ok_or(WRONG_LENGTH)?;
    let session = u16::from_be_bytes([high, low]);
    let number = |at: usize| u32::from_be_bytes(std::array::from_fn(|i| body[at + i]));
    let pdu = match (kind, body.len()) {
        (IPV4_PREFIX, 12) => roa(body, Family::Ipv4, number(8))?,
        (IPV6_PREFIX, 24) => roa(body, Family::Ipv6, number(20))?,
        (SERIAL_NOTIFY, 4) => Pdu::SerialNotify { session, serial: number(0) },
        (CACHE_RESPONSE, 0) => Pdu::CacheResponse { session },
        (END_OF_DATA, 4) => {
            Pdu::EndOfData { session, serial: number(0), timers: Timers::default() }
        }
        (END_OF_DATA, 16) => {
            let timers = Timers::from_seconds(number(4), number(8), number(12));
            Pdu::EndOfData { session, serial: number(0), timers }
        }
        (CACHE_RESET, 0) => Pdu::CacheReset,
        (ROUTER_KEY, 24..) if version >= 1 => Pdu::RouterKey,
        (ERROR_REPORT, _) => Pdu::ErrorReport { code: session, text: error_text(body) },
        (ASPA, len @ 4..) if version >= 2 && len % 4 == 0 => {
            let is_announced = high & 1 == 1;
            let providers: Vec<u32> = (4..len).step_by(4).map(number).collect();
            let obsolete_count = (number(0) & 0xffff) as usize;
            match (is_announced, providers.len()) {
                (true, 1..) | (false, 0) => Pdu::Aspa(number(0), providers),
                (false, words) if words == obsolete_count + 1 => Pdu::ObsoleteAspa,
                // The draft wants no providers in a withdrawal, but RTRTR 0.3 repeats them.
                (false, _) => Pdu::Aspa(number(0), Vec::new()),
                (true, 0) => {
                    return Err((code::ASPA_PROVIDER_LIST, "an ASPA without providers"));
                }
            }
        }
        (
            SERIAL_NOTIFY | CACHE_RESPONSE | IPV4_PREFIX | IPV6_PREFIX | END_OF_DATA | CACHE_RESET,
            _,
        ) => {
            return Err(WRONG_LENGTH);
        }
        _ => return Err((code::UNSUPPORTED_TYPE, "a message of unknown type or form")),
    };
    Ok((version, pdu))
}

fn roa(body: &[u8], family: Family, asn: u32) -> Result<Pdu, Malformed> {
    let address = match family {
        Family::Ipv4 => IpAddr::from(std::array::from_fn::<u8, 4, _>(|i| body[4 + i])),
        Family::Ipv6 => IpAddr::from(std::array::from_fn::<u8, 16, _>(|i| body[4 + i])),
    };
    let roa = Prefix::new(address, body[1]).and_then(|prefix| Roa::new(prefix, body[2], asn));
    let roa = roa.ok_or((code::CORRUPT_DATA, "a ROA with impossible lengths"))?;
    Ok(Pdu::Roa(roa, body[0] & 1 == 1))
}

/// The text of an error report. A malformed report has none, and is never answered.
fn error_text(body: &[u8]) -> String {
    fn counted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
        let (len, rest) = bytes.split_first_chunk()?;
        rest.split_at_checked(u32::from_be_bytes(*len) as usize)
    }
    let text = counted(body).and_then(|(_, rest)| counted(rest)).unwrap_or_default().0;
    let text = String::from_utf8_lossy(&text[..text.len().min(MAX_TEXT_LEN)]);
    text.trim_end_matches('\0').to_owned()
}

fn encode(version: u8, kind: u8, field: u16, body: &[u8], out: &mut Vec<u8>) {
    out.extend([version, kind]);
    out.extend(field.to_be_bytes());
    out.extend(((HEADER_LEN + body.len()) as u32).to_be_bytes());
    out.extend(body);
}

/// Asks for the changes since a session's serial, or without one for everything.
pub(super) fn query(version: u8, since: Option<(u16, u32)>, out: &mut Vec<u8>) {
    match since {
        Some((session, serial)) => {
            encode(version, SERIAL_QUERY, session, &serial.to_be_bytes(), out)
        }
        None => encode(version, RESET_QUERY, 0, &[], out),
    }
}

/// `culprit` is the start of the message at fault, if any is.
pub(super) fn error_report(version: u8, code: u16, culprit: &[u8], text: &str, out: &mut Vec<u8>) {
    if culprit.get(1) == Some(&ERROR_REPORT) {
        return;
    }
    let mut body = Vec::new();
    for part in [&culprit[..culprit.len().min(64)], text.as_bytes()] {
        body.extend((part.len() as u32).to_be_bytes());
        body.extend(part);
    }
    encode(version, ERROR_REPORT, code, &body, out);
}
