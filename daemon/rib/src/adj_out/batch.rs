//! Some rows' kept routes, run through one update group's export policy and encoded.

use super::rule::ExportRule;
use crate::loc_rib::{CandidateId, LocRib, default_prefix};
use crate::session::NeighborId;
use crate::store::bits::{self, Row, Word};
use crate::store::cache::prefetch_shared;
use smallvec::SmallVec;
use std::ops::Range;
use steadyd_policy::{LinkBandwidth, Memo};
use steadyd_proto::{EncodedAttributes, Family, NextHop, Nlri};

/// A batch takes no further rows once it has so many bytes of attributes. The rest stay dirty.
pub(super) const BATCH_BYTES: usize = 256 * 1024;

/// Prefixes of one family that share what is sent.
#[derive(Debug)]
pub(super) struct Run {
    /// `None` if there is no route to export.
    pub(super) attributes: Option<EncodedAttributes>,
    pub(super) from: Option<NeighborId>,
    /// Set if it is not to be our own.
    pub(super) next_hop: Option<NextHop>,
    pub(super) family: Family,
    pub(super) items: Range<usize>,
}

#[derive(Debug, Default)]
pub(super) struct Batch {
    pub(super) prefixes: Vec<Nlri>,
    pub(super) runs: Vec<Run>,
}

/// A row's route of one path number, and a key that brings those with the same route together.
struct Item {
    key: u64,
    route: Option<CandidateId>,
    bandwidth: Option<LinkBandwidth>,
    row: Row,
    path_id: u32,
}

/// The routes of these rows, with those that are the same together.
fn items(words: &[Word], rule: ExportRule<'_>, loc_rib: &LocRib) -> Vec<Item> {
    let paths = rule.most_paths();
    let rows: Vec<Row> = words.iter().copied().flat_map(bits::rows).collect();
    loc_rib.warm(rows.iter().copied(), 1);
    let mut items = Vec::with_capacity(rows.len() * paths);
    let mut kept = SmallVec::new();
    let mut bandwidth = None;
    let mut previous = None;
    for row in rows {
        let entry = &loc_rib.table[row];
        if !previous.replace(entry).is_some_and(|previous| previous.is_like(entry)) {
            kept = loc_rib.offered(row, rule.send_paths);
            bandwidth = loc_rib.summed_bandwidth(row);
        }
        for at in 0..paths {
            let route = kept.get(at).copied();
            let key =
                route.map_or(0, |id| id.index() as u64 + 1) << 1 | entry.prefix().family() as u64;
            items.push(Item { key, route, bandwidth, row, path_id: at as u32 });
        }
    }
    if loc_rib.config.domain.weighted_multipath {
        items.sort_by_key(|item| item.bandwidth);
    }
    items.sort_by_key(|item| item.key);
    for same in items.chunk_by(|a, b| a.key == b.key) {
        if let Some((route, _)) = same[0].route.and_then(|id| loc_rib.route(id)) {
            prefetch_shared(&route.attributes);
        }
    }
    items
}

impl Batch {
    /// Also gives the row of each of its prefixes.
    pub(super) fn new(words: &[Word], rule: ExportRule<'_>, loc_rib: &LocRib) -> (Batch, Vec<Row>) {
        let paths = rule.most_paths();
        let mut items = items(words, rule, loc_rib);
        let mut batch = Batch {
            prefixes: Vec::with_capacity(items.len()),
            runs: Vec::with_capacity(items.len() / 4),
        };
        let mut rows = Vec::with_capacity(items.len());
        if rule.originates(default_prefix(Family::Ipv4)) {
            for item in
                items.extract_if(.., |item| rule.originates(loc_rib.table[item.row].prefix()))
            {
                let prefix = loc_rib.table[item.row].prefix();
                batch.runs.push(Run {
                    attributes: (item.path_id == 0).then(|| rule.encode(&rule.default_route())),
                    from: None,
                    next_hop: None,
                    family: prefix.family(),
                    items: rows.len()..rows.len() + 1,
                });
                batch.prefixes.push(Nlri { prefix, path_id: item.path_id });
                rows.push(item.row);
            }
        }
        let mut bytes = 0;
        let mut memo = Memo::default();
        // The different results of the policy for one route, and which of them each item has.
        let mut outcomes = Vec::new();
        let mut classes = Vec::new();
        for same in items.chunk_by(|a, b| a.key == b.key && a.bandwidth == b.bandwidth) {
            // The oldest word always goes whole, so that busy routes cannot starve any other.
            if bytes > BATCH_BYTES
                && paths == 1
                && !same.iter().any(|item| bits::word_of(item.row).0 == words[0].0)
            {
                continue;
            }
            let chosen = same[0].route.and_then(|id| loc_rib.route(id));
            memo.clear();
            for item in same {
                let class = memo.get(loc_rib.table[item.row].prefix(), |probe| {
                    let sent = chosen
                        .and_then(|(route, _)| rule.run_policy(route, item.bandwidth, probe).ok());
                    let sent =
                        sent.map(|(attributes, next_hop)| (rule.encode(&attributes), next_hop));
                    outcomes.iter().position(|known| *known == sent).unwrap_or_else(|| {
                        outcomes.push(sent);
                        outcomes.len() - 1
                    })
                });
                classes.push((class, item));
            }
            classes.sort_by_key(|&(class, _)| class);
            let family = loc_rib.table[same[0].row].prefix().family();
            let from = chosen.and_then(|(_, from)| loc_rib.source(from?).neighbor);
            let kept_next_hop = chosen.and_then(|(route, _)| {
                rule.kept_next_hop(route, || loc_rib.next_hop(same[0].route?))
            });
            for (class, sent) in classes.chunk_by(|a, b| a.0 == b.0).zip(outcomes.drain(..)) {
                let (attributes, set_next_hop) = sent.unzip();
                let next_hop = set_next_hop.flatten().or(kept_next_hop);
                bytes += attributes.as_ref().map_or(0, EncodedAttributes::size);
                let items = rows.len()..rows.len() + class.len();
                batch.runs.push(Run { attributes, from, next_hop, family, items });
                rows.extend(class.iter().map(|(_, item)| item.row));
                let name = |item: &Item| Nlri {
                    prefix: loc_rib.table[item.row].prefix(),
                    path_id: item.path_id,
                };
                batch.prefixes.extend(class.iter().map(|(_, item)| name(item)));
            }
            classes.clear();
        }
        (batch, rows)
    }
}
