//! Which routes a change of the RPKI's records can affect, and the wait for the first records.

use crate::adj_in::AdjRibIn;
use crate::adj_out::ExportChange;
use crate::loc_rib::LocRib;
use crate::store::bits::{self, Row, Word};
use ahash::AHashSet;
use std::sync::Arc;
use std::time::Instant;
use steadyd_policy::rpki::Records;
use steadyd_policy::{Feature, PrefixRange, PrefixSet};
use steadyd_proto::Asn;

/// With more changed ROAs than this, every route is judged again. Listing them would hold up routes.
const MAX_LISTED: usize = 20_000;

/// A job goes through the table with this, and hands the rows that it finds to other jobs.
pub(crate) struct RecordChange {
    /// The prefixes that a changed ROA covers. `None` stands for all.
    covered: Option<PrefixSet>,
    has_changed_roas: bool,
    /// The ASes whose ASPA has changed.
    customers: AHashSet<Asn>,
    /// The update groups whose export tests `rpki`.
    pub(crate) exports: Vec<Arc<ExportChange>>,
}

impl PartialEq for RecordChange {
    fn eq(&self, other: &RecordChange) -> bool {
        std::ptr::eq(self, other)
    }
}

fn those_of(word: Word, mut is_wanted: impl FnMut(Row) -> bool) -> Word {
    (
        word.0,
        bits::rows(word)
            .filter(|&row| is_wanted(row))
            .fold(0, |rows, row| rows | bits::word_of(row).1),
    )
}

impl RecordChange {
    /// `None` if nothing has changed.
    pub(crate) fn between(old: &Records, new: &Records) -> Option<RecordChange> {
        let mut prefixes = Vec::new();
        if !Arc::ptr_eq(&old.roas, &new.roas) {
            prefixes.extend(
                old.roas.differences(&new.roas).take(MAX_LISTED + 1).map(PrefixRange::or_longer),
            );
        }
        let mut customers = AHashSet::new();
        if !Arc::ptr_eq(&old.aspas, &new.aspas) {
            customers.extend(old.aspas.differences(&new.aspas));
        }
        (!prefixes.is_empty() || !customers.is_empty()).then(|| RecordChange {
            has_changed_roas: !prefixes.is_empty(),
            covered: (prefixes.len() <= MAX_LISTED).then(|| prefixes.into_iter().collect()),
            customers,
            exports: Vec::new(),
        })
    }

    /// Whether a neighbor's paths must be gone through.
    pub(crate) fn concerns_paths_of(&self, peer: &AdjRibIn) -> bool {
        !self.customers.is_empty() && peer.neighbor().import.uses(Feature::Aspa).is_some()
    }

    pub(crate) fn concerns_origins_of(&self, peer: &AdjRibIn) -> bool {
        self.has_changed_roas && peer.neighbor().import.uses(Feature::Rpki).is_some()
    }

    /// For each of these words, the rows that a changed ROA covers.
    pub(crate) fn covered(&self, words: &[Word], loc_rib: &LocRib) -> Vec<Word> {
        let Some(covered) = &self.covered else { return words.to_vec() };
        words
            .iter()
            .map(|&word| those_of(word, |row| covered.contains(loc_rib.table[row].prefix())))
            .collect()
    }

    /// Those of these rows in which a neighbor's routes must be imported again.
    pub(crate) fn rows_of(
        &self,
        peer: &AdjRibIn,
        words: &[Word],
        covered: &[Word],
        loc_rib: &LocRib,
    ) -> Vec<Word> {
        let held =
            |&(index, rows): &Word| (index, rows & loc_rib.source(peer.source).rows.word(index));
        let mut found = Vec::new();
        if self.concerns_origins_of(peer) {
            found.extend(covered.iter().map(held));
        }
        if self.concerns_paths_of(peer) {
            let has_changed_as = |row| {
                let mut sent =
                    loc_rib.sent_by(row, peer.source).map(|id| loc_rib.candidates[id].received());
                sent.any(|received| received.path.asns().any(|asn| self.customers.contains(&asn)))
            };
            found.extend(words.iter().map(|word| those_of(held(word), has_changed_as)));
        }
        found.retain(|word| word.1 != 0);
        found
    }
}

/// At a start, learned routes are neither installed nor passed on until they have been judged by the
/// first records. Otherwise invalid routes would be announced, and then withdrawn.
pub(crate) struct RecordWait {
    pub(crate) until: Instant,
    pub(crate) have_come: bool,
}
