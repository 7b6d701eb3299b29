//! The body of a Sync datagram: a report on the other direction, then frames.

use super::digest::{Range, Summary, Tag};
use crate::wire::{self, Parsed};
use crate::{Encoding, Family, Nlri, Prefix, Update};
use nom::Parser;
use nom::number::complete::be_u64;

const ROUTES: u8 = 1;
const PART: u8 = 2;
const REFERENCE: u8 = 3;
const QUERY: u8 = 4;
const SUMS: u8 = 5;
const LIST: u8 = 6;
/// Skipped, like every unknown type.
const PADDING: u8 = 7;

const WANTS_ACK: u8 = 1;
const COMPLETE: u8 = 2;

pub(super) const MAX_ACK_BYTES: usize = 32;
pub(super) const MAX_REPORT_LEN: usize = 36 + MAX_ACK_BYTES;
/// Of a frame's type and length, and then of a slot, a tag, a total and an offset.
pub(super) const FRAME_HEADER_LEN: usize = 3;
pub(super) const PART_HEADER_LEN: usize = FRAME_HEADER_LEN + 9;
/// How many attribute sets too large for a datagram can be on their way at once.
pub(super) const SLOTS: usize = 8;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Report {
    /// Counts up from 1 in each direction. Nothing is ever sent twice under one number.
    pub(super) number: u64,
    /// The sender has given up on every datagram below this, so none may be applied.
    pub(super) floor: u64,
    pub(super) wants_ack: bool,
    /// The sender's first full table has been acknowledged: End-of-RIB.
    pub(super) complete: bool,
    /// How many datagrams with routes may be on their way to the sender of this.
    pub(super) window: u16,
    /// The highest number received, how long ago, and a bit for each number below it.
    pub(super) largest: u64,
    pub(super) delay_micros: u32,
    pub(super) earlier: Vec<u8>,
    /// Of the routes held from the other side.
    pub(super) digest: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Frame<'a> {
    Routes(Tag, Update),
    /// A piece of an UPDATE that no datagram can hold.
    Part {
        slot: usize,
        tag: Tag,
        total: usize,
        offset: usize,
        bytes: &'a [u8],
    },
    /// Routes with the attributes of the UPDATE in a slot.
    Reference {
        slot: usize,
        tag: Tag,
        routes: Vec<Nlri>,
    },
    Query(Range),
    Summary(Range, Summary),
}

const BAD: nom::Err<()> = nom::Err::Error(());

impl Report {
    pub(super) fn acknowledges(&self, number: u64) -> bool {
        let Some(distance) = self.largest.checked_sub(number) else { return false };
        let bit = |at: u64| {
            self.earlier.get((at / 8) as usize).is_some_and(|byte| byte >> (at % 8) & 1 == 1)
        };
        distance == 0 || bit(distance - 1)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.number.to_be_bytes());
        out.extend(u32::try_from(self.number - self.floor).unwrap_or(u32::MAX).to_be_bytes());
        out.push((u8::from(self.wants_ack) * WANTS_ACK) | (u8::from(self.complete) * COMPLETE));
        out.extend(self.window.to_be_bytes());
        out.extend(self.digest.to_be_bytes());
        out.extend(self.largest.to_be_bytes());
        out.extend(self.delay_micros.to_be_bytes());
        out.push(self.earlier.len() as u8);
        out.extend(&self.earlier);
    }

    fn decode(input: &[u8]) -> Parsed<'_, Report> {
        let (input, (number, behind, flags, window, digest, largest, delay_micros)) =
            (be_u64, wire::u32, wire::u8, wire::u16, be_u64, be_u64, wire::u32).parse(input)?;
        let (input, earlier) = wire::counted(input, false)?;
        let floor = number
            .checked_sub(behind.into())
            .filter(|_| (1..1 << 62).contains(&number))
            .ok_or(BAD)?;
        let wants_ack = flags & WANTS_ACK != 0;
        let complete = flags & COMPLETE != 0;
        Ok((
            input,
            Report {
                number,
                floor,
                wants_ack,
                complete,
                window,
                largest,
                delay_micros,
                earlier: earlier.into(),
                digest,
            },
        ))
    }
}

/// The whole body, so that a datagram is applied entirely or not at all.
pub(super) fn decode(body: &[u8], encoding: Encoding) -> Option<(Report, Vec<Frame<'_>>)> {
    let (mut rest, report) = Report::decode(body).ok()?;
    let mut frames = Vec::new();
    while let Some((&kind, after)) = rest.split_first() {
        let (after, value) = wire::counted(after, true).ok()?;
        frames.extend(frame(kind, value, encoding).ok()?.1);
        rest = after;
    }
    Some((report, frames))
}

fn frame(kind: u8, value: &[u8], encoding: Encoding) -> Parsed<'_, Option<Frame<'_>>> {
    let slot = |input| {
        wire::u8(input).and_then(|(rest, n)| {
            if usize::from(n) < SLOTS { Ok((rest, usize::from(n))) } else { Err(BAD) }
        })
    };
    let frame = match kind {
        ROUTES => {
            let (body, tag) = wire::u32(value)?;
            Frame::Routes(tag, Update::decode(body, encoding).map_err(|_| BAD)?)
        }
        PART => {
            let (bytes, (slot, tag, total, offset)) =
                (slot, wire::u32, wire::u16, wire::u16).parse(value)?;
            let total = usize::from(total);
            let offset = usize::from(offset);
            if offset + bytes.len() > total {
                return Err(BAD);
            }
            Frame::Part { slot, tag, total, offset, bytes }
        }
        REFERENCE => {
            let (list, (slot, tag)) = (slot, wire::u32).parse(value)?;
            Frame::Reference { slot, tag, routes: all(list, key)? }
        }
        QUERY => Frame::Query(range(value)?.1),
        SUMS | LIST => {
            let (list, range) = range(value)?;
            let items = all(list, |input| (key, be_u64).parse(input))?;
            if !items.is_sorted_by(|a, b| a.0 < b.0)
                || !items.iter().all(|(key, _)| range.contains(*key))
            {
                return Err(BAD);
            }
            Frame::Summary(
                range,
                if kind == SUMS { Summary::Sums(items) } else { Summary::List(items) },
            )
        }
        // Room for later versions to add what older ones can do without.
        _ => return Ok((&[], None)),
    };
    Ok((&[], Some(frame)))
}

fn all<'a, T>(
    mut input: &'a [u8],
    item: impl Fn(&'a [u8]) -> Parsed<'a, T>,
) -> Result<Vec<T>, nom::Err<()>> {
    let mut items = Vec::new();
    while !input.is_empty() {
        let (rest, found) = item(input)?;
        items.push(found);
        input = rest;
    }
    Ok(items)
}

fn key(input: &[u8]) -> Parsed<'_, Nlri> {
    let (input, afi) = wire::u8(input)?;
    let (input, prefix) = Prefix::decode(input, Family::from_wire(afi.into(), 1).ok_or(BAD)?)?;
    wire::u32(input).map(|(rest, path_id)| (rest, Nlri { prefix, path_id }))
}

fn range(input: &[u8]) -> Parsed<'_, Range> {
    fn bound(input: &[u8]) -> Parsed<'_, Option<Nlri>> {
        match input {
            [0, rest @ ..] => Ok((rest, None)),
            _ => key(input).map(|(rest, key)| (rest, Some(key))),
        }
    }
    let (rest, start) = bound(input)?;
    let (rest, end) = bound(rest)?;
    if start.zip(end).is_some_and(|(start, end)| start >= end) {
        return Err(BAD);
    }
    Ok((rest, Range { start, end }))
}

pub(super) fn key_len(key: Nlri) -> usize {
    1 + key.prefix.wire_len() + 4
}

fn put_key(out: &mut Vec<u8>, key: Nlri) {
    out.push(key.prefix.family().afi()[1]);
    key.prefix.encode(out);
    out.extend(key.path_id.to_be_bytes());
}

fn put(out: &mut Vec<u8>, kind: u8, value: impl FnOnce(&mut Vec<u8>)) {
    out.push(kind);
    wire::put_counted(out, value);
}

fn put_range(out: &mut Vec<u8>, range: Range) {
    for bound in [range.start, range.end] {
        match bound {
            Some(key) => put_key(out, key),
            None => out.push(0),
        }
    }
}

pub(super) fn put_routes(out: &mut Vec<u8>, tag: Tag, update_body: &[u8]) {
    put(out, ROUTES, |out| {
        out.extend(tag.to_be_bytes());
        out.extend_from_slice(update_body);
    });
}

pub(super) fn put_part(
    out: &mut Vec<u8>,
    slot: usize,
    tag: Tag,
    whole: &[u8],
    piece: std::ops::Range<usize>,
) {
    put(out, PART, |out| {
        out.push(slot as u8);
        out.extend(tag.to_be_bytes());
        out.extend([whole.len(), piece.start].iter().flat_map(|&n| (n as u16).to_be_bytes()));
        out.extend_from_slice(&whole[piece]);
    });
}

pub(super) fn put_reference(out: &mut Vec<u8>, slot: usize, tag: Tag, routes: &[Nlri]) {
    put(out, REFERENCE, |out| {
        out.push(slot as u8);
        out.extend(tag.to_be_bytes());
        routes.iter().for_each(|&key| put_key(out, key));
    });
}

/// Lengthens a body to `len`, unless that leaves no room for a frame.
pub(super) fn pad(body: &mut Vec<u8>, len: usize) {
    if body.len() + FRAME_HEADER_LEN <= len {
        put(body, PADDING, |body| body.resize(len, 0));
    }
}

pub(super) fn put_query(out: &mut Vec<u8>, range: Range) {
    put(out, QUERY, |out| put_range(out, range));
}

pub(super) fn put_summary(out: &mut Vec<u8>, range: Range, summary: &Summary) {
    let (kind, items) = match summary {
        Summary::Sums(items) => (SUMS, items),
        Summary::List(items) => (LIST, items),
    };
    put(out, kind, |out| {
        put_range(out, range);
        for &(key, digest) in items {
            put_key(out, key);
            out.extend(digest.to_be_bytes());
        }
    });
}
