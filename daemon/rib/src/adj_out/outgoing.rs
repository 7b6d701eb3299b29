//! What one neighbor is to be told, and its bytes. Those are packed once for all who get the same.

use super::batch::{Batch, Run};
use crate::store::bits::Bits;
use std::sync::{Arc, OnceLock};
use steadyd_proto::{EncodedAttributes, Encoding, NextHop, Nlri, Packer, PerFamily};

/// A batch's runs as UPDATEs.
#[derive(Debug, Default)]
pub(super) struct Packed {
    bytes: Vec<u8>,
    messages: u64,
    /// For a route server's clients, where each common run ends, and in how many UPDATEs it lies.
    runs: Vec<(usize, u64)>,
}

/// The runs of a batch that a route server's client takes prefixes from.
#[derive(Debug, Clone)]
pub(super) struct Share {
    /// So many at the start are for most clients.
    pub(super) common: usize,
    /// The others that are for this one.
    pub(super) own: Vec<u32>,
}

/// What one neighbor is to be told.
#[derive(Debug, Clone, Default)]
pub struct Outgoing {
    pub(super) batch: Arc<Batch>,
    /// Which of the batch's prefixes it is told of.
    pub(super) announced: Arc<Bits>,
    pub(super) share: Option<Share>,
    pub(super) next_hops: PerFamily<Option<NextHop>>,
    pub withdrawn: Arc<[Nlri]>,
    /// All that it is told, or with a `share` the common runs.
    pub(super) packed: Arc<OnceLock<Packed>>,
    /// The families whose first full announcement ends with this.
    pub end_of_rib: PerFamily<bool>,
    /// The families whose refresh begins before this, and those whose refresh ends after it.
    pub refresh_begins: PerFamily<bool>,
    pub refresh_ends: PerFamily<bool>,
}

impl Outgoing {
    fn announcement<'a>(
        &'a self,
        run: &'a Run,
    ) -> Option<(&'a EncodedAttributes, NextHop, impl Iterator<Item = Nlri>)> {
        let next_hop = run.next_hop.or(self.next_hops[run.family])?;
        let items = run.items.clone().filter(|&item| self.announced.contains(item as u32));
        Some((run.attributes.as_ref()?, next_hop, items.map(|item| self.batch.prefixes[item])))
    }

    /// The announcements, as attributes, next hop and prefixes.
    pub fn announcements(
        &self,
    ) -> impl Iterator<Item = (&EncodedAttributes, NextHop, impl Iterator<Item = Nlri>)> {
        self.batch.runs.iter().filter_map(|run| self.announcement(run))
    }

    /// Appends it as UPDATEs, and says how many they are.
    pub fn pack(&self, out: &mut Vec<u8>, encoding: Encoding) -> u64 {
        let messages = match &self.share {
            Some(share) => self.pack_share(share, out, encoding),
            None => {
                let packed = self.packed.get_or_init(|| self.pack_whole(encoding));
                out.extend_from_slice(&packed.bytes);
                packed.messages
            }
        };
        let mut packer = Packer::new(out, encoding);
        self.end_of_rib.enabled().for_each(|family| packer.end_of_rib(family));
        messages + packer.messages()
    }

    fn pack_whole(&self, encoding: Encoding) -> Packed {
        let mut bytes = Vec::with_capacity(self.batch.prefixes.len() * 16);
        let mut packer = Packer::new(&mut bytes, encoding);
        packer.withdraw(self.withdrawn.iter().copied());
        for (attributes, next_hop, prefixes) in self.announcements() {
            packer.announce(attributes, next_hop, prefixes);
        }
        let messages = packer.messages();
        Packed { bytes, messages, runs: Vec::new() }
    }

    /// A run with our own next hop is left empty, since that can differ between clients.
    fn pack_common(&self, runs: &[Run], encoding: Encoding) -> Packed {
        let mut packed = Packed::default();
        for run in runs {
            let mut packer = Packer::new(&mut packed.bytes, encoding);
            if let Some((attributes, next_hop)) = run.attributes.as_ref().zip(run.next_hop) {
                let prefixes = self.batch.prefixes[run.items.clone()].iter().copied();
                packer.announce(attributes, next_hop, prefixes);
            }
            let messages = packer.messages();
            packed.runs.push((packed.bytes.len(), messages));
        }
        packed
    }

    /// Copies the common runs that it takes whole, and packs the rest. Prefixes that go make room under
    /// a limit first. Further paths are withdrawn last, since a route can move to a lower number.
    fn pack_share(&self, share: &Share, out: &mut Vec<u8>, encoding: Encoding) -> u64 {
        let common = &self.batch.runs[..share.common];
        let packed = self.packed.get_or_init(|| self.pack_common(common, encoding));
        out.reserve(packed.bytes.len() + packed.bytes.len() / 8);
        let withdrawn = self.withdrawn.iter().copied();
        let mut packer = Packer::new(out, encoding);
        packer.withdraw(withdrawn.clone().filter(|route| route.path_id == 0));
        let mut messages = packer.messages();
        let mut rest = Vec::new();
        // The bytes that wait to be copied in one piece.
        let mut piece = 0..0;
        for (run, &(end, count)) in common.iter().zip(&packed.runs) {
            let taken = self.announced.count(run.items.start as u32..run.items.end as u32);
            if taken == run.items.len() && count > 0 {
                piece.end = end;
                messages += count;
            } else {
                out.extend_from_slice(&packed.bytes[piece]);
                piece = end..end;
                rest.extend((taken > 0).then_some(run));
            }
        }
        out.extend_from_slice(&packed.bytes[piece]);
        rest.extend(share.own.iter().map(|&at| &self.batch.runs[at as usize]));
        let mut packer = Packer::new(out, encoding);
        for (attributes, next_hop, prefixes) in
            rest.into_iter().filter_map(|run| self.announcement(run))
        {
            packer.announce(attributes, next_hop, prefixes);
        }
        packer.withdraw(withdrawn.filter(|route| route.path_id > 0));
        messages + packer.messages()
    }

    pub(super) fn is_empty(&self) -> bool {
        let marks = [self.end_of_rib, self.refresh_begins, self.refresh_ends];
        self.batch.runs.is_empty() && self.withdrawn.is_empty() && marks == [PerFamily::NONE; 3]
    }
}
