//! Some rows' kept routes, run through one update group's export policy and encoded.

use super::rule::ExportRule;
use crate::effort;
use crate::loc_rib::{CandidateId, LocRib, default_prefix};
use crate::session::NeighborId;
use crate::store::bits::{self, Row, Word};
use std::ops::Range;
use steadyd_policy::{LinkBandwidth, Memo};
use steadyd_proto::{EncodedAttributes, Family, NextHop, Nlri};

/// A batch runs the policy no further once it has so many bytes of attributes.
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
    /// The row of each of them. A route server's clients do without.
    pub(super) rows: Vec<Row>,
    pub(super) runs: Vec<Run>,
    /// What the policy has taken for it.
    pub(super) effort: usize,
}

/// Rows that follow each other, and have the same route of one path number.
struct Span {
    /// Brings those with the same route and family together.
    key: u64,
    route: Option<CandidateId>,
    bandwidth: Option<LinkBandwidth>,
    /// Their places in a list of rows.
    rows: Range<u32>,
    path_id: u32,
}

/// The routes of these rows, with those that are the same together, from the first row on.
fn spans(rows: &[Row], rule: ExportRule<'_>, loc_rib: &LocRib) -> Vec<Span> {
    let paths = rule.most_paths();
    loc_rib.warm(rows.iter().copied(), 1);
    let mut spans = Vec::with_capacity(rows.len() / 4);
    let mut end = 0;
    for alike in rows.chunk_by(|&a, &b| loc_rib.table[a].is_like(&loc_rib.table[b])) {
        let family = loc_rib.table[alike[0]].prefix().family();
        let kept = loc_rib.offered(alike[0], rule.send_paths);
        let bandwidth = loc_rib.summed_bandwidth(alike[0]);
        let rows = end..end + alike.len() as u32;
        end = rows.end;
        for at in 0..paths {
            let route = kept.get(at).copied();
            route.into_iter().for_each(|id| loc_rib.candidates.warm_attributes(id));
            let key = route.map_or(0, |id| id.index() as u64 + 1) << 1 | family as u64;
            spans.push(Span { key, route, bandwidth, rows: rows.clone(), path_id: at as u32 });
        }
    }
    spans.sort_by_key(|span| (span.key, span.bandwidth));
    let first = spans.iter().position(|span| span.rows.start == 0);
    spans.rotate_left(first.unwrap_or(0));
    spans
}

impl Batch {
    /// It has the first row, and others until the `allowance` of [`effort`] is spent. Where a row has several
    /// routes, it has all. The rows that it leaves out stay dirty.
    pub(super) fn new(
        words: &[Word],
        rule: ExportRule<'_>,
        allowance: usize,
        loc_rib: &LocRib,
    ) -> Batch {
        let paths = rule.most_paths();
        let mut rows = Vec::with_capacity(words.iter().copied().map(bits::count).sum());
        words.iter().for_each(|&word| rows.extend(bits::rows(word)));
        let mut batch = Batch {
            prefixes: Vec::with_capacity(rows.len() * paths),
            rows: Vec::with_capacity(rows.len() * paths),
            ..Batch::default()
        };
        if rule.originates(default_prefix(Family::Ipv4)) {
            for row in rows.extract_if(.., |row| rule.originates(loc_rib.table[*row].prefix())) {
                for path_id in 0..paths as u32 {
                    let attributes = (path_id == 0).then(|| rule.encode(&rule.default_route()));
                    batch.add_run(attributes, None, None, [(row, path_id)], loc_rib);
                }
            }
        }
        let spans = spans(&rows, rule, loc_rib);
        batch.runs.reserve(spans.len());
        let items_of = |span: &Span| {
            let path_id = span.path_id;
            let rows = &rows[span.rows.start as usize..span.rows.end as usize];
            rows.iter().map(move |&row| (row, path_id))
        };
        let (mut bytes, mut spent) = (0, 0);
        let mut memo = Memo::default();
        // The different results of the policy for one route, and which of them each item has.
        let mut outcomes = Vec::new();
        let mut classes = Vec::new();
        for same in spans.chunk_by(|a, b| a.key == b.key && a.bandwidth == b.bandwidth) {
            let items = same.iter().flat_map(items_of);
            let Span { route: id, bandwidth, .. } = same[0];
            memo.clear();
            for (row, path_id) in items.clone() {
                let class = memo.get(loc_rib.table[row].prefix(), |probe| {
                    if paths == 1 && (bytes > BATCH_BYTES || spent > allowance) {
                        return None;
                    }
                    let sent = id.and_then(|id| {
                        let size = loc_rib.candidates[id].attributes.words().len();
                        spent += effort::of_run(rule.policy(), size) + outcomes.len();
                        let (route, _) = loc_rib.route(id)?;
                        let kept = rule.kept_next_hop(&route, || loc_rib.next_hop(id));
                        let (attributes, set) = rule.run_policy(route, bandwidth, probe).ok()?;
                        Some((rule.encode(&attributes), set.or(kept)))
                    });
                    outcomes.iter().position(|known| *known == sent).or_else(|| {
                        outcomes.push(sent);
                        Some(outcomes.len() - 1)
                    })
                });
                if memo.is_for_all() && classes.is_empty() {
                    break;
                }
                classes.extend(class.map(|class| (class, (row, path_id))));
            }
            let from = id.and_then(|id| loc_rib.source(loc_rib.candidates[id].from()?).neighbor);
            let is_uniform = classes.is_empty();
            for (class, sent) in outcomes.drain(..).enumerate() {
                let (attributes, next_hop) = sent.unzip();
                bytes += attributes.as_ref().map_or(0, EncodedAttributes::size);
                if is_uniform {
                    batch.add_run(attributes, from, next_hop.flatten(), items.clone(), loc_rib);
                } else {
                    let its = classes.iter().filter(|item| item.0 == class).map(|item| item.1);
                    batch.add_run(attributes, from, next_hop.flatten(), its, loc_rib);
                }
            }
            classes.clear();
        }
        Batch { effort: spent, ..batch }
    }

    /// Each item is a row and a path number. There is at least one, and all are of one family.
    #[inline]
    fn add_run(
        &mut self,
        attributes: Option<EncodedAttributes>,
        from: Option<NeighborId>,
        next_hop: Option<NextHop>,
        items: impl IntoIterator<Item = (Row, u32)>,
        loc_rib: &LocRib,
    ) {
        let start = self.rows.len();
        items.into_iter().for_each(|(row, path_id)| {
            self.rows.push(row);
            self.prefixes.push(Nlri { prefix: loc_rib.table[row].prefix(), path_id });
        });
        let family = loc_rib.table[self.rows[start]].prefix().family();
        self.runs.push(Run { attributes, from, next_hop, family, items: start..self.rows.len() });
    }
}
