//! The Adj-RIB-Out of one neighbor. It holds no route: only which rows the neighbor has a route of ours
//! for, and which rows it has yet to hear of.

use super::rule::ExportRule;
use crate::loc_rib::LocRib;
use crate::session::Adjacency;
use crate::store::bits::{Bits, Dirty, Word};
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
            silent: adjacency.neighbor.export.is_silent(),
            held_back: true,
            dirty: Dirty::default(),
            advertised: vec![
                Bits::default();
                rule_of(&adjacency, &loc_rib.config.domain).most_paths()
            ],
            end_of_rib: None,
            refresh_begins: PerFamily::default(),
            refresh_ends: PerFamily::default(),
            adjacency,
        };
        peer.mark(loc_rib.originated().words(), loc_rib);
        peer
    }

    #[inline]
    pub(super) fn mark(&mut self, words: impl Iterator<Item = Word>, loc_rib: &LocRib) {
        if self.silent {
            return;
        }
        for (index, rows) in words {
            let due = if self.held_back {
                loc_rib.originated().word(index) | self.advertised[0].word(index)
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
