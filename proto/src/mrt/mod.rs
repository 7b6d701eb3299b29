//! MRT dumps (RFC 6396): recorded sessions and table snapshots.

mod write;

pub use write::{TableEntry, TableWriter};

use crate::attributes::Decoded;
use crate::wire::{self, Parsed};
use crate::{
    Announcement, AttributeFault, Encoding, Family, Message, NextHop, Nlri, Prefix, Update,
};
use std::{net::IpAddr, sync::Arc};

const TABLE_DUMP_V2: u16 = 13;
const BGP4MP: u16 = 16;
const BGP4MP_ET: u16 = 17;
const ESTABLISHED: u16 = 6;

/// The router that a record came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Peer {
    /// Its address.
    pub address: IpAddr,
    /// Its AS number.
    pub asn: u32,
}

/// What a record says.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Entry {
    /// An UPDATE, or one route of a snapshot in the form of one.
    Update(Peer, Update),
    /// The session ended.
    Down(Peer),
}

/// A record that cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a record of type {kind}, subtype {subtype} is malformed")]
pub struct Malformed {
    kind: u16,
    subtype: u16,
}

/// Reads a dump record by record. Those of other types and families are skipped.
#[derive(Debug, Default)]
pub struct Reader {
    peers: Vec<Peer>,
}

impl Reader {
    /// The length of every record's header.
    pub const HEADER_LEN: usize = 12;

    /// The length of the body that follows a header.
    pub fn body_len(header: &[u8; Reader::HEADER_LEN]) -> usize {
        u32::from_be_bytes([header[8], header[9], header[10], header[11]]) as usize
    }

    /// The entries of one record.
    pub fn read(
        &mut self,
        header: &[u8; Reader::HEADER_LEN],
        body: &[u8],
    ) -> Result<Vec<Entry>, Malformed> {
        let [kind, subtype] = [4, 6].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
        let parsed = match (kind, subtype) {
            (TABLE_DUMP_V2, 1) => peer_index(body).map(|(rest, peers)| {
                self.peers = peers;
                (rest, Vec::new())
            }),
            (TABLE_DUMP_V2, 2 | 8) => self.snapshot(body, Family::Ipv4, subtype == 8),
            (TABLE_DUMP_V2, 4 | 10) => self.snapshot(body, Family::Ipv6, subtype == 10),
            (BGP4MP, 0 | 1 | 4 | 5) => session(body, subtype),
            (BGP4MP_ET, 0 | 1 | 4 | 5) => session(body.get(4..).unwrap_or_default(), subtype),
            _ => return Ok(Vec::new()),
        };
        parsed.map(|(_, entries)| entries).map_err(|_| Malformed { kind, subtype })
    }

    fn snapshot<'a>(
        &self,
        body: &'a [u8],
        family: Family,
        add_path: bool,
    ) -> Parsed<'a, Vec<Entry>> {
        let (rest, prefix) = Prefix::decode(wire::u32(body)?.0, family)?;
        let (mut rest, count) = wire::u16(rest)?;
        let mut entries = Vec::new();
        for _ in 0..count {
            let (after, index) = wire::u16(rest)?;
            let (after, _originated) = wire::u32(after)?;
            let (after, path_id) = if add_path { wire::u32(after)? } else { (after, 0) };
            let (after, list) = wire::counted(after, true)?;
            let route = Nlri { prefix, path_id };
            rest = after;
            let peer = *self.peers.get(usize::from(index)).ok_or(BAD)?;
            let decoded = Decoded::new(list, Encoding::MODERN, true).map_err(|_| BAD)?;
            // MP_REACH should hold the next hop alone here (4.3.4), but some dumps keep it whole.
            let reach = decoded.reach.map(|value| {
                if value.first() == Some(&0) { value.get(3..).unwrap_or_default() } else { value }
            });
            let next_hop = reach
                .and_then(|value| Some(wire::counted(value, false).ok()?.1))
                .or(decoded.next_hop);
            let next_hop = next_hop.and_then(|bytes| NextHop::decode(bytes, family).ok().flatten());
            let mut update = Update { fault: decoded.fault, ..Update::default() };
            match next_hop.filter(|_| !decoded.fault.is_some_and(AttributeFault::withdraws)) {
                Some(hop) => update.announced.push(Announcement::new(
                    Arc::new(decoded.attributes),
                    hop,
                    vec![route],
                )),
                None => update.withdrawn.push(route),
            }
            entries.push(Entry::Update(peer, update));
        }
        Ok((rest, entries))
    }
}

const BAD: nom::Err<()> = nom::Err::Error(());

fn address(input: &[u8], ipv6: bool) -> Parsed<'_, IpAddr> {
    let v6 = || input.split_first_chunk::<16>().map(|(octets, rest)| (rest, IpAddr::from(*octets)));
    let v4 = || input.split_first_chunk::<4>().map(|(octets, rest)| (rest, IpAddr::from(*octets)));
    if ipv6 { v6() } else { v4() }.ok_or(BAD)
}

fn asn(input: &[u8], four_byte: bool) -> Parsed<'_, u32> {
    if four_byte {
        wire::u32(input)
    } else {
        wire::u16(input).map(|(rest, asn)| (rest, asn.into()))
    }
}

fn peer_index(body: &[u8]) -> Parsed<'_, Vec<Peer>> {
    let (rest, _view) = wire::counted(wire::u32(body)?.0, true)?;
    let (mut rest, count) = wire::u16(rest)?;
    let mut peers = Vec::new();
    for _ in 0..count {
        let (after, kind) = wire::u8(rest)?;
        let (after, address) = address(wire::u32(after)?.0, kind & 1 != 0)?;
        let (after, asn) = asn(after, kind & 2 != 0)?;
        peers.push(Peer { address, asn });
        rest = after;
    }
    Ok((rest, peers))
}

fn session(body: &[u8], subtype: u16) -> Parsed<'_, Vec<Entry>> {
    let four_byte_as = subtype >= 4;
    let (rest, peer_asn) = asn(body, four_byte_as)?;
    let (rest, _interface) = wire::u16(asn(rest, four_byte_as)?.0)?;
    let (rest, afi) = wire::u16(rest)?;
    let (rest, peer_address) = address(rest, afi == 2)?;
    let (rest, _ours) = address(rest, afi == 2)?;
    let peer = Peer { address: peer_address, asn: peer_asn };
    let entry = if let 0 | 5 = subtype {
        (wire::u16(rest)?.1 == ESTABLISHED).then_some(Entry::Down(peer))
    } else {
        match Message::decode(rest, Encoding { four_byte_as, ..Encoding::MODERN }) {
            Ok(Some((Message::Update(update), _))) => Some(Entry::Update(peer, update)),
            Ok(Some(_)) => None,
            _ => return Err(BAD),
        }
    };
    Ok((&[], entry.into_iter().collect()))
}
