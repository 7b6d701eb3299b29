//! Writes an attribute list once, for any number of neighbors and next hops.

use super::Attributes;
use super::table::{self, *};
use crate::Asn;

/// An attribute list in wire form, without the next hop, which differs between neighbors.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct EncodedAttributes {
    bytes: Vec<u8>,
    /// Where NEXT_HOP belongs, to keep the codes ascending.
    split: usize,
}

impl EncodedAttributes {
    /// Encodes for a neighbor with four-byte or two-byte AS numbers.
    pub fn new(attributes: &Attributes, four_byte_as: bool) -> EncodedAttributes {
        let extras = attributes.extras();
        let mut list = List { out: Vec::with_capacity(96), attributes, next_unknown: 0 };
        list.put(ORIGIN, |out| out.push(attributes.origin as u8));
        list.put(AS_PATH, |out| attributes.path.encode(four_byte_as, out));
        let split = list.out.len();
        list.put_each(MULTI_EXIT_DISC, attributes.med.as_slice(), |med| med.to_be_bytes());
        list.put_each(LOCAL_PREF, attributes.local_pref.as_slice(), |pref| pref.to_be_bytes());
        if extras.atomic_aggregate {
            list.put(ATOMIC_AGGREGATE, |_| {});
        }
        let aggregator = |asn: &[u8], out: &mut Vec<u8>| {
            out.extend(asn);
            out.extend(extras.aggregator.iter().flat_map(|a| a.address.octets()));
        };
        let aggregator_asn = extras.aggregator.map(|aggregator| aggregator.asn);
        match aggregator_asn {
            Some(asn) if four_byte_as => {
                list.put(AGGREGATOR, |out| aggregator(&asn.get().to_be_bytes(), out));
            }
            Some(asn) => list.put(AGGREGATOR, |out| aggregator(&asn.narrow().to_be_bytes(), out)),
            None => {}
        }
        list.put_each(COMMUNITIES, attributes.communities(), |c| c.0.to_be_bytes());
        list.put_each(ORIGINATOR_ID, extras.originator.as_slice(), |id| id.to_be_bytes());
        list.put_each(CLUSTER_LIST, &extras.cluster_list, |id| id.to_be_bytes());
        list.put_each(EXTENDED_COMMUNITIES, &extras.extended_communities, |c| c.0);
        if !four_byte_as {
            if attributes.path.needs_four_bytes() {
                list.put(AS4_PATH, |out| attributes.path.encode(true, out));
            }
            if let Some(asn) = aggregator_asn.map(Asn::get).filter(|&asn| asn > 0xffff) {
                list.put(AS4_AGGREGATOR, |out| aggregator(&asn.to_be_bytes(), out));
            }
        }
        list.put_each(LARGE_COMMUNITIES, &extras.large_communities, |c| {
            c.0.into_iter().flat_map(u32::to_be_bytes)
        });
        list.put_each(ONLY_TO_CUSTOMER, extras.only_to_customer.as_slice(), |asn| {
            asn.to_be_bytes()
        });
        list.put_unknown_up_to(u8::MAX);
        if let Some(weights) = extras.weights {
            list.put(WEIGHTS, |out| weights.encode(out));
        }
        EncodedAttributes { bytes: list.out, split }
    }

    /// Its size in bytes.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// The bytes before and after the place of NEXT_HOP.
    pub(crate) fn halves(&self) -> (&[u8], &[u8]) {
        self.bytes.split_at(self.split)
    }
}

struct List<'a> {
    out: Vec<u8>,
    attributes: &'a Attributes,
    next_unknown: usize,
}

impl List<'_> {
    fn put(&mut self, code: u8, value: impl FnOnce(&mut Vec<u8>)) {
        if code > AS_PATH {
            self.put_unknown_up_to(code);
        }
        let partial = self.attributes.extras().partial.checked_shr(code.into()).unwrap_or(0) & 1;
        let flags = table::known(code).map_or(0, |known| known.flags) | (partial as u8 * PARTIAL);
        write(&mut self.out, flags, code, value);
    }

    fn put_each<T, B: IntoIterator<Item = u8>>(
        &mut self,
        code: u8,
        items: &[T],
        bytes: impl Fn(&T) -> B,
    ) {
        if !items.is_empty() {
            self.put(code, |out| items.iter().for_each(|item| out.extend(bytes(item))));
        }
    }

    fn put_unknown_up_to(&mut self, code: u8) {
        let unknown = &self.attributes.extras().unknown[self.next_unknown..];
        for attribute in unknown.iter().take_while(|attribute| attribute.code <= code) {
            self.next_unknown += 1;
            write(&mut self.out, PASSED_ON | PARTIAL, attribute.code, |out| {
                out.extend(&attribute.value);
            });
        }
    }
}

/// A value beyond 65,535 bytes gets a wrong length, but fits no message and is never sent.
fn write(out: &mut Vec<u8>, flags: u8, code: u8, value: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[flags, code, 0]);
    value(out);
    let len = out.len() - start - 3;
    out[start + 2] = len as u8;
    if len > 255 {
        out[start] |= EXTENDED_LENGTH;
        out.insert(start + 2, (len >> 8) as u8);
    }
}
