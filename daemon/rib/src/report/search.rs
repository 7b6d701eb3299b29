//! Which routes a filter picks, for `show routes`, `watch`, `dump` and the looking glass.

use super::view::RouteView;
use super::{Exported, Report, Selection, exported};
use crate::adj_in::AdjRibIn;
use crate::effort;
use crate::loc_rib::{CandidateId, LocRib};
use crate::session::NeighborId;
use crate::store::bits::{self, Row};
use std::cell::Cell;
use std::sync::Arc;
use steadyd_policy::{Memo, Pref, Query, Route};
use steadyd_proto::{Attributes, Family, NextHop, Prefix};

/// So many rows are looked at in one call of [`Search::scan`].
const PAGE_ROWS: usize = 256;
/// A page of prefixes may take so many times as long as with usual attributes and policies.
const PAGE_SLACK: usize = 4;
const RECENT_ANSWERS: usize = 64;

#[derive(Debug, Clone)]
pub struct Filter {
    pub selection: Selection,
    pub family: Option<Family>,
    /// Only these prefixes: the one itself, or with `true` also those inside it.
    pub prefix: Option<(Prefix, bool)>,
    /// It sees a route as that is shown: before import, after it, or as it was sent.
    pub condition: Option<Query>,
}

impl From<Selection> for Filter {
    fn from(selection: Selection) -> Filter {
        Filter { selection, family: None, prefix: None, condition: None }
    }
}

impl Filter {
    #[inline]
    pub(crate) fn admits(&self, prefix: Prefix) -> bool {
        let is_meant = |(wanted, or_longer): (Prefix, bool)| {
            wanted == prefix || or_longer && wanted.covers(prefix)
        };
        self.family.is_none_or(|family| prefix.family() == family)
            && self.prefix.is_none_or(is_meant)
    }
}

/// What a walk of the table has found so far, in no order.
#[derive(Debug, Default)]
pub struct Scan {
    pub prefixes: Vec<Prefix>,
    pub routes: usize,
    next_row: usize,
}

/// What a condition says of a route.
struct Finding {
    holds: bool,
    /// Whether it says the same for every prefix.
    is_for_all: bool,
}

/// A filter at work on a table.
pub struct Search<'a> {
    pub(super) report: Report<'a>,
    pub(super) filter: &'a Filter,
    /// The neighbor that the selection names, if it has a session or stale routes.
    named: Option<(NeighborId, &'a AdjRibIn)>,
    /// Whether the condition holds of some candidates, whatever the prefix. Rows that lie together share them.
    recent: [Cell<Option<(CandidateId, bool)>>; RECENT_ANSWERS],
}

impl<'a> Report<'a> {
    pub fn search(self, filter: &'a Filter) -> Search<'a> {
        let named = filter.selection.clone().neighbor_mut().and_then(|name| self.peer_named(name));
        Search { report: self, filter, named, recent: [const { Cell::new(None) }; RECENT_ANSWERS] }
    }

    /// The first of these prefixes, and fewer the longer their attributes and the policy are.
    pub(super) fn page(self, prefixes: &[Prefix], weight_of_policy: usize) -> &[Prefix] {
        let LocRib { table, candidates, .. } = self.loc_rib;
        if candidates.weight() * weight_of_policy <= PAGE_SLACK {
            return prefixes;
        }
        let mut spent = 0;
        let is_last = |&prefix: &Prefix| {
            let words = table.find(prefix).map_or(0, |row| self.loc_rib.longest(row));
            spent += effort::weight_of_attributes(words) * weight_of_policy;
            spent >= prefixes.len() * PAGE_SLACK
        };
        prefixes.iter().position(is_last).map_or(prefixes, |last| &prefixes[..=last])
    }
}

fn on_the_wire(attributes: Arc<Attributes>) -> Route {
    let mut route = Route::learned(attributes);
    route.pref = route.attributes.local_pref.map_or(route.pref, Pref);
    route
}

impl Search<'_> {
    fn weight_of_policy(&self) -> usize {
        let is_export = matches!(self.filter.selection, Selection::Advertised(_));
        let sent_to = self.named.filter(|_| is_export);
        sent_to.map_or(1, |(_, peer)| effort::weight_of_export(peer.neighbor()))
    }

    /// The factor by which it must take fewer rows at a time, in case they have the longest attributes.
    pub(crate) fn weight(&self) -> usize {
        self.report.loc_rib.candidates.weight() * self.weight_of_policy()
    }

    /// The first of these prefixes, as far as their routes can be read in one turn.
    pub fn page<'p>(&self, prefixes: &'p [Prefix]) -> &'p [Prefix] {
        self.report.page(prefixes, self.weight_of_policy())
    }

    /// Looks at the next few rows, and says whether more are left.
    pub fn scan(&self, scan: &mut Scan) -> bool {
        let loc_rib = self.report.loc_rib;
        let end = loc_rib.table.capacity().min(scan.next_row + PAGE_ROWS.div_ceil(self.weight()));
        let rows = scan.next_row as Row..end as Row;
        loc_rib.warm(rows.clone(), 1);
        for row in rows {
            let found = self.count(row);
            scan.routes += found;
            scan.prefixes.extend((found > 0).then(|| loc_rib.table[row].prefix()));
        }
        scan.next_row = end;
        end < loc_rib.table.capacity()
    }

    pub fn routes(&self, prefixes: &[Prefix]) -> Vec<RouteView> {
        let rows = prefixes.iter().filter_map(|&prefix| self.report.loc_rib.table.find(prefix));
        rows.flat_map(|row| self.views(row)).collect()
    }

    #[inline]
    pub(crate) fn count(&self, row: Row) -> usize {
        match self.filter.selection {
            Selection::Advertised(_) => self.advertised(row).len(),
            _ => self.places(row).count(),
        }
    }

    pub(crate) fn views(&self, row: Row) -> Vec<RouteView> {
        let report = self.report;
        let selection = &self.filter.selection;
        if !matches!(selection, Selection::Advertised(_)) {
            return self
                .places(row)
                .map(|at| report.view(row, at, selection.is_before_import()))
                .collect();
        }
        let entry = &report.loc_rib.table[row];
        let view = |route: Exported| RouteView {
            neighbor: route
                .candidate
                .and_then(|id| report.sender_name(&report.loc_rib.candidates[id]))
                .cloned(),
            next_hop: Some(route.next_hop.address()),
            chosen: route.candidate.is_none_or(|id| entry.candidates()[0] == id),
            kept: true,
            ..RouteView::new(entry.prefix(), &route.attributes)
        };
        self.advertised(row).into_iter().map(view).collect()
    }

    /// The places of the row's candidates that the filter picks.
    #[inline]
    pub(super) fn places(&self, row: Row) -> impl Iterator<Item = usize> {
        let loc_rib = self.report.loc_rib;
        let entry = &loc_rib.table[row];
        let most = match self.filter.selection {
            _ if !self.filter.admits(entry.prefix()) => 0,
            Selection::Chosen => 1,
            _ => usize::MAX,
        };
        (0..entry.candidates().len().min(most)).filter(move |&at| {
            let id = entry.candidates()[at];
            self.selects(id) && self.holds_of(entry.prefix(), id)
        })
    }

    #[inline]
    fn selects(&self, id: CandidateId) -> bool {
        let candidates = &self.report.loc_rib.candidates;
        let candidate = &candidates[id];
        let is_named = || self.named.is_some_and(|(_, peer)| candidate.from() == Some(peer.source));
        match self.filter.selection {
            Selection::Chosen | Selection::Accepted => candidates.is_usable(id),
            Selection::All => true,
            Selection::AllReceived => candidate.learned.is_some(),
            Selection::Received(_) => is_named(),
            Selection::Rejected(None) => !candidates.is_usable(id),
            Selection::Rejected(Some(_)) => !candidates.is_usable(id) && is_named(),
            Selection::Advertised(_) => false,
        }
    }

    #[inline]
    fn holds_of(&self, prefix: Prefix, id: CandidateId) -> bool {
        let Some(condition) = &self.filter.condition else { return true };
        let recent = &self.recent[id.index() % RECENT_ANSWERS];
        if let Some((_, holds)) = recent.get().filter(|&(known, _)| known == id) {
            return holds;
        }
        let loc_rib = self.report.loc_rib;
        let candidate = &loc_rib.candidates[id];
        let learned = candidate.learned;
        let imported =
            (!self.filter.selection.is_before_import()).then(|| loc_rib.candidates.route(id));
        let route = imported.flatten().unwrap_or_else(|| on_the_wire(candidate.received().into()));
        let sender = learned
            .and_then(|learned| self.report.adj_in.get(loc_rib.source(learned.from).neighbor?));
        let next_hop = learned.map(|learned| loc_rib.candidates.hops[learned.hop].next_hop);
        let Finding { holds, is_for_all } = self.test(condition, prefix, route, sender, next_hop);
        recent.set(is_for_all.then_some((id, holds)));
        holds
    }

    fn test(
        &self,
        condition: &Query,
        prefix: Prefix,
        route: Route,
        peer: Option<&AdjRibIn>,
        next_hop: Option<NextHop>,
    ) -> Finding {
        let bound = peer.and_then(|peer| condition.bound_to(&peer.neighbor().sets));
        let neighbor = peer.map(|peer| (peer.adjacency.agreement.asn, &peer.neighbor().terms));
        let domain = &self.report.loc_rib.config.domain;
        let mut memo = Memo::default();
        let holds = memo.get(prefix, |probe| {
            if let Some((peer, next_hop)) = peer.zip(next_hop) {
                probe.arrive_by(next_hop, peer.neighbor().peering.address);
            }
            bound.as_ref().unwrap_or(condition).holds(route, domain, neighbor, probe)
        });
        Finding { holds, is_for_all: memo.is_for_all() }
    }

    fn advertised(&self, row: Row) -> Vec<Exported> {
        let loc_rib = self.report.loc_rib;
        let prefix = loc_rib.table[row].prefix();
        let found = self.named.and_then(|(id, peer)| Some((peer, self.report.adj_out.get(id)?)));
        // A row that has been freed still bears its last prefix.
        let is_wanted =
            self.filter.admits(prefix) && loc_rib.table.rows_of(prefix.family()).contains(row);
        let Some((peer, out)) = found.filter(|_| is_wanted) else { return Vec::new() };
        let (index, bit) = bits::word_of(row);
        let mut routes = exported(row, peer, loc_rib);
        routes.retain(|sent| {
            out.held(sent.path_id, index) & bit != 0
                && self.filter.condition.as_ref().is_none_or(|condition| {
                    let route = on_the_wire(Arc::new(sent.attributes.clone()));
                    self.test(condition, prefix, route, Some(peer), Some(sent.next_hop)).holds
                })
        });
        routes
    }
}
