//! Whole BGP messages of every type.

use crate::framing::{
    CLASSIC_MAX_LEN, HEADER_LEN, KEEPALIVE, MARKER, NOTIFICATION, OPEN, ROUTE_REFRESH, UPDATE,
    frame,
};
use crate::{Encoding, Family, Notification, Open, Update};

/// A decoded message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// The first message on a connection.
    Open(Open),
    /// Routes.
    Update(Update),
    /// The last message on a connection.
    Notification(Notification),
    /// A sign of life.
    Keepalive,
    /// A request for all routes again. `None` if it is of a family or subtype that we ignore.
    RouteRefresh(Option<Family>),
    /// One end of a run of all its routes (RFC 7313).
    RefreshMark(Family, RefreshMark),
}

/// The ends of a refresh, with their subtypes. What is not announced between them is gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RefreshMark {
    /// Before the first route.
    Begin = 1,
    /// After the last.
    End = 2,
}

impl Message {
    /// Decodes the message at the start of `input` and says how long it was.
    /// `Ok(None)` asks for more bytes; an error is the NOTIFICATION to answer with.
    pub fn decode(
        input: &[u8],
        encoding: Encoding,
    ) -> Result<Option<(Message, usize)>, Notification> {
        let Some(&[marker @ .., high, low, kind]) = input.first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        if marker != MARKER {
            return Err(Notification::NOT_SYNCHRONIZED);
        }
        let allowed = match kind {
            OPEN => 29..=CLASSIC_MAX_LEN,
            UPDATE | ROUTE_REFRESH => 23..=encoding.max_len(),
            NOTIFICATION => 21..=encoding.max_len(),
            KEEPALIVE => HEADER_LEN..=HEADER_LEN,
            _ => return Err(Notification::BAD_TYPE.with_data([kind])),
        };
        let len = usize::from(u16::from_be_bytes([high, low]));
        if !allowed.contains(&len) {
            return Err(Notification::BAD_LENGTH.with_data([high, low]));
        }
        let Some(body) = input.get(HEADER_LEN..len) else { return Ok(None) };
        let message = match (kind, body) {
            (OPEN, _) => Message::Open(Open::decode(body)?),
            (UPDATE, _) => Message::Update(Update::decode(body, encoding)?),
            (NOTIFICATION, &[code, subcode, ref data @ ..]) => {
                Message::Notification(Notification { code, subcode, data: data.to_vec() })
            }
            (ROUTE_REFRESH, &[high, low, 0, safi]) => {
                Message::RouteRefresh(Family::from_wire(u16::from_be_bytes([high, low]), safi))
            }
            (ROUTE_REFRESH, &[high, low, subtype @ (1 | 2), safi]) => {
                let mark = if subtype == 1 { RefreshMark::Begin } else { RefreshMark::End };
                let family = Family::from_wire(u16::from_be_bytes([high, low]), safi);
                family.map_or(Message::RouteRefresh(None), |family| {
                    Message::RefreshMark(family, mark)
                })
            }
            (ROUTE_REFRESH, &[_, _, 1 | 2, ..]) => {
                return Err(Notification::BAD_REFRESH_LENGTH.with_data(&input[..len]));
            }
            (ROUTE_REFRESH, _) => Message::RouteRefresh(None),
            _ => Message::Keepalive,
        };
        Ok(Some((message, len)))
    }

    /// The bytes of an OPEN.
    pub fn open(open: &Open) -> Vec<u8> {
        alone(OPEN, |out| open.encode(out))
    }

    /// The bytes of a KEEPALIVE.
    pub fn keepalive() -> Vec<u8> {
        alone(KEEPALIVE, |_| {})
    }

    /// The bytes of a NOTIFICATION, its data cut to what any speaker accepts.
    pub fn notification(notification: &Notification) -> Vec<u8> {
        alone(NOTIFICATION, |out| {
            out.extend([notification.code, notification.subcode]);
            out.extend(notification.data.iter().take(CLASSIC_MAX_LEN - HEADER_LEN - 2));
        })
    }

    /// The bytes of one end of a refresh.
    pub fn refresh_mark(family: Family, mark: RefreshMark) -> Vec<u8> {
        alone(ROUTE_REFRESH, |out| out.extend([family.afi(), [mark as u8, 1]].as_flattened()))
    }

    /// The bytes of a ROUTE-REFRESH.
    pub fn route_refresh(family: Family) -> Vec<u8> {
        alone(ROUTE_REFRESH, |out| out.extend([family.afi(), [0, 1]].as_flattened()))
    }
}

fn alone(kind: u8, body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    frame(&mut out, kind, body);
    out
}
