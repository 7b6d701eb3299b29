//! Packs routes into as few UPDATEs as will hold them.

use crate::attributes::{MP_REACH, MP_UNREACH, NEXT_HOP};
use crate::framing::{HEADER_LEN, UPDATE, frame};
use crate::wire::put_counted;
use crate::{EncodedAttributes, Encoding, Family, NextHop, Nlri};
use std::iter::Peekable;

/// Optional, with a two-byte length.
const MP_FLAGS: u8 = 0x90;

/// Appends UPDATEs to a buffer.
#[derive(Debug)]
pub struct Packer<'a> {
    out: &'a mut Vec<u8>,
    encoding: Encoding,
    messages: u64,
}

impl<'a> Packer<'a> {
    /// Packs for a session with this encoding.
    pub fn new(out: &'a mut Vec<u8>, encoding: Encoding) -> Packer<'a> {
        Packer { out, encoding, messages: 0 }
    }

    /// How many messages it has written.
    pub fn messages(&self) -> u64 {
        self.messages
    }

    /// Whether one UPDATE can hold this route at all.
    #[inline]
    pub fn fits(
        encoding: Encoding,
        attributes: &EncodedAttributes,
        next_hop: NextHop,
        prefix: impl Into<Nlri>,
    ) -> bool {
        Packer::overhead(attributes, next_hop) + prefix.into().wire_len(encoding)
            <= encoding.max_len()
    }

    /// The bytes of an announcement other than its prefixes.
    #[inline]
    pub(crate) fn overhead(attributes: &EncodedAttributes, next_hop: NextHop) -> usize {
        let carrier = if matches!(next_hop, NextHop::V4(_)) { 3 } else { 9 };
        HEADER_LEN + 4 + attributes.size() + carrier + next_hop.wire_len()
    }

    /// Announces prefixes of one family. Any that does not [fit](Self::fits) is left out.
    pub fn announce(
        &mut self,
        attributes: &EncodedAttributes,
        next_hop: NextHop,
        prefixes: impl IntoIterator<Item: Into<Nlri>>,
    ) {
        let encoding = self.encoding;
        let room = encoding.max_len().saturating_sub(Packer::overhead(attributes, next_hop));
        let mut prefixes = prefixes
            .into_iter()
            .map(Into::<Nlri>::into)
            .filter(|p| p.wire_len(encoding) <= room)
            .peekable();
        let (head, tail) = attributes.halves();
        while let Some(family) = prefixes.peek().map(|route| route.prefix.family()) {
            self.message(|out| {
                out.extend_from_slice(&[0, 0]);
                put_counted(out, |out| match next_hop {
                    NextHop::V4(address) => {
                        out.extend_from_slice(head);
                        out.extend_from_slice(&[0x40, NEXT_HOP, 4]);
                        out.extend_from_slice(&address.octets());
                        out.extend_from_slice(tail);
                    }
                    // MP_REACH comes first, so that it survives a later fault (RFC 7606, 5.1).
                    _ => {
                        multiprotocol(out, MP_REACH, family, |out| {
                            out.push(next_hop.wire_len() as u8);
                            next_hop.encode(out);
                            out.push(0);
                            fill(out, &mut prefixes, room, encoding);
                        });
                        out.extend_from_slice(head);
                        out.extend_from_slice(tail);
                    }
                });
                if matches!(next_hop, NextHop::V4(_)) {
                    fill(out, &mut prefixes, room, encoding);
                }
            });
        }
    }

    /// Withdraws prefixes of either family.
    pub fn withdraw(&mut self, prefixes: impl Iterator<Item: Into<Nlri>> + Clone) {
        for family in Family::ALL {
            let mut prefixes = prefixes
                .clone()
                .map(Into::<Nlri>::into)
                .filter(|p| p.prefix.family() == family)
                .peekable();
            while prefixes.peek().is_some() {
                self.withdrawal(family, &mut prefixes);
            }
        }
    }

    /// Marks the end of the first full announcement of a family: a withdrawal of nothing.
    pub fn end_of_rib(&mut self, family: Family) {
        self.withdrawal(family, &mut std::iter::empty().peekable());
    }

    fn withdrawal(&mut self, family: Family, prefixes: &mut Peekable<impl Iterator<Item = Nlri>>) {
        let encoding = self.encoding;
        let room = encoding.max_len() - HEADER_LEN - 4;
        self.message(|out| match family {
            Family::Ipv4 => {
                put_counted(out, |out| fill(out, prefixes, room, encoding));
                out.extend([0, 0]);
            }
            Family::Ipv6 => {
                out.extend([0, 0]);
                put_counted(out, |out| {
                    multiprotocol(out, MP_UNREACH, family, |out| {
                        fill(out, prefixes, room - 7, encoding)
                    });
                });
            }
        });
    }

    fn message(&mut self, body: impl FnOnce(&mut Vec<u8>)) {
        self.messages += 1;
        frame(self.out, UPDATE, body);
    }
}

fn multiprotocol(out: &mut Vec<u8>, code: u8, family: Family, rest: impl FnOnce(&mut Vec<u8>)) {
    out.extend([MP_FLAGS, code]);
    put_counted(out, |out| {
        out.extend(family.afi());
        out.push(1);
        rest(out);
    });
}

fn fill(
    out: &mut Vec<u8>,
    prefixes: &mut Peekable<impl Iterator<Item = Nlri>>,
    room: usize,
    encoding: Encoding,
) {
    let end = out.len() + room;
    while let Some(prefix) = prefixes.next_if(|prefix| out.len() + prefix.wire_len(encoding) <= end)
    {
        prefix.encode(encoding, out);
    }
}
