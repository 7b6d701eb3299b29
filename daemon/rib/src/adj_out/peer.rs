//! The Adj-RIB-Out of one neighbor. It holds no route: only which rows the neighbor has a route of ours
//! for, and which rows it has yet to hear of.

use super::rule::ExportRule;
use crate::loc_rib::LocRib;
use crate::session::Adjacency;
use crate::store::bits::{Bits, Dirty, Row, Word};
use std::sync::Arc;
use steadyd_policy::Domain;
use steadyd_proto::{Family, PerFamily};

/// Figures for one family.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Sent {
    pub(crate) advertised: u64,
    /// How often a route could not be sent because its attributes fit no message.
    pub(crate) oversized: u64,
}

pub(crate) struct AdjRibOut {
    pub(super) adjacency: Arc<Adjacency>,
    pub(crate) sent: PerFamily<Sent>,
    /// The number of its update group.
    pub(super) group: u64,
    /// Its export sends nothing, so changes need not be marked for it.
    pub(super) silent: bool,
    /// While we restart, it is told our own routes only.
    pub(super) held_back: bool,
    pub(super) dirty: Dirty,
    /// For each path number, the rows in which it holds a route of ours.
    pub(crate) advertised: Vec<Bits>,
    /// The rows with a route that `max-prefixes-out` has kept from it, the oldest first.
    pub(crate) withheld: Dirty,
    /// The mark in `dirty` at which End-of-RIB is due.
    pub(super) end_of_rib: Option<u64>,
    /// The refreshes whose beginning it has yet to be told, and the marks at which they end.
    pub(super) refresh_begins: PerFamily<bool>,
    pub(super) refresh_ends: PerFamily<Option<u64>>,
}

pub(crate) fn rule_of<'a>(adjacency: &'a Adjacency, domain: &'a Domain) -> ExportRule<'a> {
    ExportRule::new(domain, &adjacency.neighbor, &adjacency.agreement)
}

impl AdjRibOut {
    /// It starts held back.
    pub(super) fn new(adjacency: Arc<Adjacency>, group: u64, loc_rib: &LocRib) -> AdjRibOut {
        let mut peer = AdjRibOut {
            sent: PerFamily::default(),
            group,
            silent: rule_of(&adjacency, &loc_rib.config.domain).is_silent(),
            held_back: true,
            dirty: Dirty::default(),
            advertised: vec![
                Bits::default();
                rule_of(&adjacency, &loc_rib.config.domain).most_paths()
            ],
            withheld: Dirty::default(),
            end_of_rib: None,
            refresh_begins: PerFamily::default(),
            refresh_ends: PerFamily::default(),
            adjacency,
        };
        peer.mark(loc_rib.always_ours().words(), loc_rib);
        if peer.adjacency.neighbor.default_originate {
            peer.mark_defaults(loc_rib);
        }
        peer
    }

    /// Even if it is held back.
    pub(super) fn mark_defaults(&mut self, loc_rib: &LocRib) {
        for row in loc_rib.table.default_rows() {
            self.dirty.insert(row);
        }
    }

    /// Has routes compete for the room that `max-prefixes-out` now gives. Our own keep theirs, if they fit.
    pub(super) fn apply_new_limit(&mut self, loc_rib: &LocRib) {
        self.withheld = Dirty::default();
        let mut ours = Bits::default();
        for (index, rows) in loc_rib.always_ours().words() {
            ours.add((index, rows & self.advertised[0].word(index)));
        }
        if self
            .adjacency
            .neighbor
            .max_prefixes_out
            .is_some_and(|limit| ours.iter().count() > limit as usize)
        {
            ours = Bits::default();
        }
        let others = loc_rib.table.words().map(|(index, rows)| (index, rows & !ours.word(index)));
        self.mark(others, loc_rib);
    }

    /// Whether a row waits for the end of a start.
    pub(crate) fn holds_back(&self, row: Row, loc_rib: &LocRib) -> bool {
        self.held_back && !loc_rib.always_ours().contains(row) && !self.advertised[0].contains(row)
    }

    /// Marks routes that were withheld, as far as `max-prefixes-out` now has room for them.
    pub(super) fn admit_withheld(&mut self) {
        let Some(limit) = self.adjacency.neighbor.max_prefixes_out else { return };
        let mut room =
            u64::from(limit).saturating_sub(self.sent.values().map(|sent| sent.advertised).sum());
        while room > 0
            && let Some(word) = self.withheld.pop()
        {
            room = room.saturating_sub(word.1.count_ones().into());
            self.dirty.add(word);
        }
    }

    #[inline]
    pub(super) fn mark(&mut self, words: impl Iterator<Item = Word>, loc_rib: &LocRib) {
        if self.silent {
            return;
        }
        for (index, rows) in words {
            let due = if self.held_back {
                loc_rib.always_ours().word(index) | self.advertised[0].word(index)
            } else {
                u64::MAX
            };
            self.dirty.add((index, rows & due));
        }
    }

    /// Marks every route to be sent to it, and then End-of-RIB.
    pub(super) fn release(&mut self, loc_rib: &LocRib) {
        self.held_back = false;
        self.mark(loc_rib.table.words(), loc_rib);
        self.end_of_rib = Some(self.dirty.mark());
    }

    pub(super) fn resend(&mut self, family: Family, loc_rib: &LocRib) {
        self.mark(loc_rib.table.rows_of(family).words(), loc_rib);
    }

    /// Answers a neighbor that wants our routes again. No marks go before End-of-RIB (RFC 7313, 4).
    pub(super) fn refresh(&mut self, family: Family, loc_rib: &LocRib) {
        self.resend(family, loc_rib);
        let agreement = &self.adjacency.agreement;
        if agreement.enhanced_refresh
            && agreement.families[family]
            && self.end_of_rib.is_none()
            && !self.held_back
        {
            self.refresh_begins[family] = true;
            self.refresh_ends[family] = Some(self.dirty.mark());
        }
    }

    pub(super) fn has_news(&self) -> bool {
        let mut marks = self.refresh_ends.values().chain([&self.end_of_rib]);
        !self.dirty.is_empty() || marks.any(Option::is_some)
    }
}
