//! Writes a table as TABLE_DUMP_V2 (RFC 6396, 4.3), with ADD-PATH where it is needed (RFC 8050).

use super::TABLE_DUMP_V2;
use crate::attributes::{MP_REACH, NEXT_HOP};
use crate::{Asn, Attributes, EncodedAttributes, Family, NextHop, Prefix, RouterId};
use std::net::IpAddr;

const PEER_INDEX_TABLE: u16 = 1;

/// One route to a prefix.
#[derive(Debug, Clone, Copy)]
pub struct TableEntry<'a> {
    /// The place of its sender among the dump's peers.
    pub peer: u16,
    /// The sender's number for it, if that uses ADD-PATH.
    pub path_id: Option<u32>,
    /// Its attributes.
    pub attributes: &'a Attributes,
    /// Its next hop.
    pub next_hop: NextHop,
}

/// Appends the records of one dump to a buffer.
#[derive(Debug, Clone)]
pub struct TableWriter {
    time: u32,
    sequence: u32,
}

impl TableWriter {
    /// Writes the first record, which lists up to 65,535 peers. `time` is in seconds since 1970.
    pub fn begin(
        out: &mut Vec<u8>,
        time: u32,
        id: RouterId,
        peers: &[(RouterId, IpAddr, Asn)],
    ) -> TableWriter {
        const FOUR_BYTE_AS: u8 = 2;
        let writer = TableWriter { time, sequence: 0 };
        let peers = &peers[..peers.len().min(u16::MAX.into())];
        writer.record(out, PEER_INDEX_TABLE, |out| {
            out.extend(id.get().to_be_bytes());
            // The view has no name.
            out.extend([0, 0]);
            out.extend((peers.len() as u16).to_be_bytes());
            for (id, address, asn) in peers {
                out.push(FOUR_BYTE_AS | u8::from(address.is_ipv6()));
                out.extend(id.get().to_be_bytes());
                match address {
                    IpAddr::V4(address) => out.extend(address.octets()),
                    IpAddr::V6(address) => out.extend(address.octets()),
                }
                out.extend(asn.get().to_be_bytes());
            }
        });
        writer
    }

    fn record(&self, out: &mut Vec<u8>, subtype: u16, body: impl FnOnce(&mut Vec<u8>)) {
        out.extend(self.time.to_be_bytes());
        out.extend(TABLE_DUMP_V2.to_be_bytes());
        out.extend(subtype.to_be_bytes());
        out.extend([0; 4]);
        let start = out.len();
        body(out);
        let len = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&len.to_be_bytes());
    }

    /// Writes the routes to one prefix, and gives how many. One with over 64 KiB of attributes is left out.
    pub fn prefix(
        &mut self,
        out: &mut Vec<u8>,
        prefix: Prefix,
        entries: &[TableEntry<'_>],
    ) -> usize {
        let mut written = 0;
        for add_path in [false, true] {
            let wanted = entries.iter().filter(|entry| entry.path_id.is_some() == add_path);
            let mut lists = Vec::from_iter(wanted.map(|entry| (entry, attribute_list(entry))));
            lists.retain(|(_, list)| list.len() <= u16::MAX.into());
            let subtype =
                if prefix.family() == Family::Ipv4 { 2 } else { 4 } + 6 * u16::from(add_path);
            for lists in lists.chunks(u16::MAX.into()) {
                self.record(out, subtype, |out| {
                    out.extend(self.sequence.to_be_bytes());
                    prefix.encode(out);
                    out.extend((lists.len() as u16).to_be_bytes());
                    for (entry, list) in lists {
                        out.extend(entry.peer.to_be_bytes());
                        out.extend(self.time.to_be_bytes());
                        out.extend(entry.path_id.iter().flat_map(|id| id.to_be_bytes()));
                        out.extend((list.len() as u16).to_be_bytes());
                        out.extend(list);
                    }
                });
                self.sequence = self.sequence.wrapping_add(1);
            }
            written += lists.len();
        }
        written
    }
}

/// MP_REACH holds the next hop alone here (4.3.4).
fn attribute_list(entry: &TableEntry<'_>) -> Vec<u8> {
    let encoded = EncodedAttributes::new(entry.attributes, true);
    let (head, tail) = encoded.halves();
    let len = entry.next_hop.wire_len() as u8;
    let mut list = Vec::with_capacity(encoded.size() + 36);
    list.extend(head);
    match entry.next_hop {
        NextHop::V4(_) => list.extend([0x40, NEXT_HOP, len]),
        _ => list.extend([0x80, MP_REACH, len + 1, len]),
    }
    entry.next_hop.encode(&mut list);
    list.extend(tail);
    list
}
