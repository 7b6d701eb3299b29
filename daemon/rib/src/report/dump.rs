//! The table as MRT.

use super::Report;
use super::search::Search;
use crate::loc_rib::CandidateId;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use steadyd_proto::Prefix;
use steadyd_proto::mrt::{TableEntry, TableWriter};

/// A dump that is being written. Its peers are those of its first moment, after this router itself.
pub struct Dump {
    writer: TableWriter,
    places: BTreeMap<Arc<str>, u16>,
    /// What has been written since the owner last took it.
    pub bytes: Vec<u8>,
    pub routes: usize,
}

impl Report<'_> {
    /// `time` is in seconds since 1970.
    pub fn begin_dump(self, time: u32) -> Dump {
        let config = &self.loc_rib.config;
        let mut peers = vec![(config.id, Ipv4Addr::UNSPECIFIED.into(), config.domain.own)];
        let mut places = BTreeMap::new();
        for (place, peer) in (1..u16::MAX).zip(self.adj_in.values()) {
            let agreement = &peer.adjacency.agreement;
            peers.push((agreement.id, peer.neighbor().peering.address, agreement.asn));
            places.insert(peer.neighbor().name.clone(), place);
        }
        let mut bytes = Vec::new();
        let writer = TableWriter::begin(&mut bytes, time, config.id, &peers);
        Dump { writer, places, bytes, routes: 0 }
    }
}

impl Search<'_> {
    pub fn dump(&self, prefixes: &[Prefix], dump: &mut Dump) {
        let loc_rib = self.report.loc_rib;
        for &prefix in prefixes {
            let Some(row) = loc_rib.table.find(prefix) else { continue };
            let route = |id: CandidateId| {
                let learned = loc_rib.candidates[id].learned.as_ref();
                let attributes = match learned {
                    Some(_) if self.filter.selection.is_before_import() => {
                        loc_rib.candidates[id].received()
                    }
                    _ => loc_rib.candidates.imported(id)?,
                };
                let Some(learned) = learned else { return Some((0, None, attributes, id)) };
                let source = loc_rib.source(learned.from);
                let path_id = source.add_path[prefix.family()].then_some(learned.path_id);
                Some((*dump.places.get(&source.name)?, path_id, attributes, id))
            };
            let ids = self.places(row).map(|at| loc_rib.table[row].candidates()[at]);
            let routes = Vec::from_iter(ids.filter_map(route));
            let entries =
                Vec::from_iter(routes.iter().map(|(peer, path_id, attributes, id)| TableEntry {
                    peer: *peer,
                    path_id: *path_id,
                    attributes,
                    next_hop: loc_rib.next_hop(*id).unwrap_or(prefix.family().unspecified().into()),
                }));
            dump.routes += dump.writer.prefix(&mut dump.bytes, prefix, &entries);
        }
    }
}
