//! From what a neighbor sent to candidates.

use super::updates::{Step, Turn, parts};
use super::verdicts::{Importer, Verdicts};
use super::{AdjRibIn, OverLimit};
use crate::host::{Gateways, Host, Resolution, Sender};
use crate::loc_rib::{
    CandidateId, Guess, Hop, HopId, Learned, LocRib, Status, WARM_CANDIDATES, WARM_ROWS,
};
use crate::session::Adjacency;
use crate::store::bits::Row;
use smallvec::SmallVec;
use std::time::Instant;
use steadyd_policy::{Reach, Reject};
use steadyd_proto::{Attributes, Community, Family, NextHop, Nlri};

/// The most paths from one neighbor for one prefix. Each change costs time in proportion.
const MAX_PATHS: usize = 256;
/// So many steps have their rows fetched together.
const WARM_STEPS: usize = 32;

/// One path as the neighbor sent it, which several prefixes of one family can share.
#[derive(Clone, Copy)]
struct Path<'a> {
    id: u32,
    family: Family,
    next_hop: NextHop,
    /// In their compact form.
    attributes: &'a [u32],
}

/// Verdicts, and for each route in question the place of its own.
type Judged<'a> = (&'a Verdicts, &'a [u32]);

/// Gives each place among the verdicts once, with the rows that have it.
#[inline]
fn for_each_class(places: &[u32], rows: &[Row], mut each: impl FnMut(u32, &[Row])) {
    let mut sorted = (SmallVec::<[u32; 32]>::new(), SmallVec::<[Row; 32]>::new());
    let (places, mut rows) = if places.is_sorted() {
        (places, rows)
    } else {
        let mut both = SmallVec::<[_; 32]>::from_iter(places.iter().zip(rows));
        both.sort_by_key(|&(place, _)| place);
        sorted.extend(both.into_iter().map(|(&place, &row)| (place, row)));
        (&sorted.0[..], &sorted.1[..])
    };
    for same in places.chunk_by(|a, b| a == b) {
        let these;
        (these, rows) = rows.split_at(same.len());
        each(same[0], these);
    }
}

impl AdjRibIn {
    pub(crate) fn import(
        &mut self,
        Turn { updates, verdicts }: &Turn,
        loc_rib: &mut LocRib,
        host: &Host,
        now: Instant,
    ) -> Result<(), OverLimit> {
        let mut rest = &updates.routes[..];
        let mut guesses = Vec::new();
        let mut places = &verdicts.of_routes[..];
        for steps in updates.steps.chunks(WARM_STEPS) {
            let routes;
            (routes, rest) = rest.split_at(steps.iter().map(|&(_, len)| len as usize).sum());
            loc_rib.table.guess(routes.iter().map(|route| route.prefix), &mut guesses);
            let rows = guesses.iter().filter_map(|guess| guess.row);
            self.expect_candidates(&updates.words, (steps, routes), (verdicts, places), loc_rib);
            loc_rib.warm(rows, WARM_CANDIDATES);
            for ((step, these), (_, guessed)) in parts(steps, routes).zip(parts(steps, &guesses)) {
                match step {
                    Step::Withdraw => {
                        for (route, &guess) in these.iter().zip(guessed) {
                            if let Some(row) = loc_rib.table.confirm(&route.prefix, guess) {
                                self.withdraw(row, route.path_id, loc_rib);
                            }
                        }
                    }
                    Step::Announce(place, next_hop) => {
                        let path = (&updates.words[place.clone()], *next_hop);
                        let judged;
                        (judged, places) = places.split_at(these.len());
                        self.announce(path, (these, guessed), (verdicts, judged), loc_rib, host)?
                    }
                    Step::EndOfRib(family) => {
                        self.stale[*family].condemn();
                        self.loading[*family] = false;
                    }
                }
                self.check_limit(loc_rib, now)?;
            }
        }
        Ok(())
    }

    /// Begins to fetch the places of the candidates that these steps will make, if the next hop stays.
    fn expect_candidates(
        &self,
        words: &[u32],
        (steps, routes): (&[(Step, u32)], &[Nlri]),
        (verdicts, mut places): Judged<'_>,
        loc_rib: &LocRib,
    ) {
        for (step, these) in parts(steps, routes) {
            let (Step::Announce(place, _), Some(first)) = (step, these.first()) else { continue };
            let judged;
            (judged, places) = places.split_at(these.len());
            let hop = self.last_hop[first.prefix.family()];
            let learned = hop.map(|hop| Learned { from: self.source, path_id: first.path_id, hop });
            // The verdicts on one announcement follow each other.
            for at in judged[0]..=judged.iter().copied().fold(0, u32::max) {
                loc_rib.candidates.expect(learned, (&words[place.clone()], verdicts.get(at).1));
            }
        }
    }

    fn importer(&self, loc_rib: &LocRib) -> Importer {
        Importer::new(&loc_rib.config, self.neighbor(), &self.adjacency.agreement)
    }

    pub(crate) fn withdraw(&mut self, row: Row, path_id: u32, loc_rib: &mut LocRib) {
        let sender = (self.source, path_id);
        let stale = &mut self.stale[loc_rib.table[row].prefix().family()];
        stale.before_change(&[row], sender, loc_rib);
        loc_rib.set(row, Some(sender), None);
        stale.after_change(&[row], sender, loc_rib);
        self.forget_if_not_held(row, loc_rib);
    }

    fn announce(
        &mut self,
        (attributes, next_hop): (&[u32], NextHop),
        (routes, guesses): (&[Nlri], &[Guess]),
        (verdicts, mut places): Judged<'_>,
        loc_rib: &mut LocRib,
        host: &Host,
    ) -> Result<(), OverLimit> {
        let family = routes.first().map(|route| route.prefix.family());
        let Some(family) = family.filter(|&family| self.adjacency.agreement.families[family])
        else {
            return Ok(());
        };
        let mut guesses = guesses.iter();
        for same in routes.chunk_by(|a, b| a.path_id == b.path_id) {
            let path = Path { id: same[0].path_id, family, next_hop, attributes };
            let mut rows = SmallVec::<[Row; 32]>::new();
            for (route, &guess) in same.iter().zip(&mut guesses) {
                rows.push(loc_rib.table.confirm_or_add(&route.prefix, guess));
            }
            self.stale[family].before_change(&rows, (self.source, path.id), loc_rib);
            let judged;
            (judged, places) = places.split_at(same.len());
            self.learn(path, &rows, (verdicts, judged), true, loc_rib, host);
            self.stale[family].after_change(&rows, (self.source, path.id), loc_rib);
            if self.adjacency.agreement.incoming.add_path[family] {
                let counts = rows.iter().map(|&row| loc_rib.sent_by(row, self.source).count());
                self.most_paths = counts.fold(self.most_paths, usize::max);
                if self.most_paths > MAX_PATHS {
                    return Err(OverLimit(family, MAX_PATHS as u32));
                }
            }
        }
        Ok(())
    }

    /// Imports a path that the Loc-RIB has held before.
    fn learn_again(
        &mut self,
        path: Path<'_>,
        rows: &[Row],
        importer: &mut Importer,
        loc_rib: &mut LocRib,
        host: &Host,
    ) {
        let prefixes = rows.iter().map(|&row| loc_rib.table[row].prefix());
        importer.verdicts.clear();
        importer.judge_compact((path.attributes, path.next_hop), prefixes, usize::MAX);
        let verdicts = &importer.verdicts;
        self.learn(path, rows, (verdicts, &verdicts.of_routes), false, loc_rib, host);
    }

    /// Stores one path.
    fn learn(
        &mut self,
        path: Path<'_>,
        rows: &[Row],
        (verdicts, places): Judged<'_>,
        is_new: bool,
        loc_rib: &mut LocRib,
        host: &Host,
    ) {
        let hop = self.hop(path, loc_rib, host);
        let learned = Some(Learned { from: self.source, path_id: path.id, hop });
        let reach = loc_rib.candidates.hops[hop].resolution.reach;
        for_each_class(places, rows, |place, rows| {
            let (verdict, changes) = verdicts.get(place);
            let status = match &verdict.outcome {
                Ok(merit) => merit.status(&loc_rib.config, reach),
                Err(reject) => Status::Rejected(reject.clone()),
            };
            let id = loc_rib.candidates.intern(learned, status, (path.attributes, changes));
            if self.must_hold_some(id, path.family, rows.len(), loc_rib) {
                self.admit_within_limit(id, rows, loc_rib);
            } else {
                self.store(id, rows, is_new, loc_rib);
            }
            loc_rib.candidates.release(id, 1);
        });
    }

    /// Of new routes that have looped, only so many are kept.
    #[inline]
    fn store(&self, id: CandidateId, rows: &[Row], is_new: bool, loc_rib: &mut LocRib) {
        let sender = loc_rib.candidates[id].sender();
        let has_looped = matches!(loc_rib.candidates.status(id), Status::Rejected(Reject::Loop));
        let room = if has_looped && is_new { self.room_for_looped(loc_rib) } else { usize::MAX };
        let (kept, surplus) = rows.split_at(rows.len().min(room));
        loc_rib.set_all(kept, sender, Some(id));
        // No policy could ever accept these, so they count as withdrawals.
        for &row in surplus {
            loc_rib.set(row, sender, None);
            loc_rib.table.note_emptied(row);
        }
    }

    pub(crate) fn resolve(&self, host: &Host, next_hop: NextHop, family: Family) -> Resolution {
        let Adjacency { neighbor, agreement, link, .. } = &*self.adjacency;
        if neighbor.terms.is_served() {
            return Resolution { gateways: Gateways::default(), reach: Reach::OnLink };
        }
        let passes_on_next_hops = neighbor.terms.trusted && agreement.encoding.interior;
        host.resolve(
            next_hop,
            family,
            Sender {
                address: neighbor.peering.address,
                link: *link,
                passes_on_next_hops,
                may_use_default: neighbor.resolve_via_default,
            },
        )
    }

    fn hop(
        &mut self,
        Path { family, next_hop, .. }: Path<'_>,
        loc_rib: &mut LocRib,
        host: &Host,
    ) -> HopId {
        let hops = &mut loc_rib.candidates.hops;
        if let Some(last) = self.last_hop[family].filter(|&last| hops[last].next_hop == next_hop) {
            return last;
        }
        let resolution = self.resolve(host, next_hop, family);
        let (id, _) = hops.intern(Hop { from: self.source, next_hop, family, resolution });
        if let Some(last) = self.last_hop[family].replace(id) {
            hops.release(last);
        }
        id
    }

    /// Has the next route resolve its next hop anew.
    pub(crate) fn forget_last_hops(&mut self, loc_rib: &mut LocRib) {
        for family in Family::ALL {
            if let Some(hop) = self.last_hop[family].take() {
                loc_rib.candidates.hops.release(hop);
            }
        }
    }

    /// Imports what the neighbor has sent for these rows again, after a change of policy or next hop.
    pub(crate) fn import_again(&mut self, rows: &[Row], loc_rib: &mut LocRib, host: &Host) {
        let importer = &mut self.importer(loc_rib);
        for rows in rows.chunks(WARM_ROWS) {
            loc_rib.warm(rows.iter().copied(), WARM_CANDIDATES);
            let held = |&row: &Row| {
                loc_rib.sent_by(row, self.source).map(move |candidate| (candidate, row))
            };
            let mut held: Vec<_> = rows.iter().flat_map(held).collect();
            held.sort_unstable_by_key(|&(candidate, row)| (candidate.index(), row));
            held.iter().for_each(|&(id, _)| loc_rib.candidates.warm_attributes(id));
            // A candidate cannot be freed before its own rows have had their turn.
            for same in held.chunk_by(|a, b| a.0 == b.0) {
                let candidate = &loc_rib.candidates[same[0].0];
                let Some(learned) = candidate.learned else { continue };
                let attributes =
                    &SmallVec::<[u32; 32]>::from_slice(candidate.attributes.original());
                let Hop { family, next_hop, .. } = loc_rib.candidates.hops[learned.hop];
                let path = Path { id: learned.path_id, family, next_hop, attributes };
                let (stale, live): (SmallVec<[Row; 32]>, _) = same
                    .iter()
                    .map(|&(_, row)| row)
                    .partition(|&row| self.stale[family].is_long_lived(row, path.id));
                if !live.is_empty() {
                    self.learn_again(path, &live, importer, loc_rib, host);
                }
                if !stale.is_empty() {
                    self.keep_as_last_resort(path, &stale, importer, loc_rib, host);
                }
            }
        }
    }

    /// Marks long-lived stale routes, and removes those that the neighbor or our policy has marked as
    /// not to be kept (RFC 9494, 4.2).
    fn keep_as_last_resort(
        &mut self,
        path: Path<'_>,
        rows: &[Row],
        importer: &mut Importer,
        loc_rib: &mut LocRib,
        host: &Host,
    ) {
        let mut marked = Attributes::expand(path.attributes);
        marked.add_community(Community::LLGR_STALE);
        let mut words = Vec::new();
        marked.compact_into(&mut words);
        self.learn_again(Path { attributes: &words, ..path }, rows, importer, loc_rib, host);
        let must_go = |attributes: &Attributes| attributes.has_community(Community::NO_LLGR);
        for &row in rows {
            let by_policy = loc_rib.sent_by(row, self.source).any(|id| {
                loc_rib.candidates[id].sender() == Some((self.source, path.id))
                    && loc_rib.route(id).is_some_and(|(route, _)| must_go(&route.attributes))
            });
            if by_policy || must_go(&marked) {
                self.withdraw(row, path.id, loc_rib);
            }
        }
    }

    /// Imports a route that another Loc-RIB holds, for a dry run.
    pub(crate) fn import_copy(
        &mut self,
        path_id: u32,
        (attributes, next_hop): (&[u32], NextHop),
        row: Row,
        loc_rib: &mut LocRib,
        host: &Host,
    ) {
        let family = loc_rib.table[row].prefix().family();
        let path = Path { id: path_id, family, next_hop, attributes };
        let importer = &mut self.importer(loc_rib);
        self.learn_again(path, &[row], importer, loc_rib, host);
    }
}
