//! A usable candidate, as choice sees it.

use super::LocRib;
use super::candidate::{Candidate, CandidateId, Merit};
use crate::store::bits::Row;
use std::sync::Arc;
use steadyd_policy::{Contending, LinkBandwidth, Rank, Route, Source, Standing};
use steadyd_proto::Attributes;

#[derive(Clone, Copy)]
pub(crate) struct Contender<'a> {
    candidate: &'a Candidate,
    merit: &'a Merit,
    loc_rib: &'a LocRib,
}

impl<'a> Contending<'a> for Contender<'a> {
    #[inline]
    fn standing(self) -> Standing {
        self.merit.standing
    }

    #[inline]
    fn rank(self) -> &'a Rank {
        &self.merit.rank
    }

    #[inline]
    fn path(self) -> &'a [u32] {
        self.candidate.attributes.path()
    }

    #[inline]
    fn path_start(self) -> Option<u32> {
        self.merit.path_start
    }

    #[inline]
    fn source(self) -> Option<(&'a Source, u32)> {
        self.candidate.sender().map(|(id, path_id)| (&self.loc_rib.source(id).tie_breaks, path_id))
    }

    #[inline]
    fn is_own(self) -> bool {
        self.candidate.learned.is_none()
    }

    fn link_bandwidth(self) -> Option<LinkBandwidth> {
        self.merit.link_bandwidth
    }

    #[inline]
    fn route(self) -> Route {
        let attributes = Attributes::expand(self.candidate.attributes.words());
        self.merit.standing.with(self.merit.pref, Arc::new(attributes))
    }
}

impl LocRib {
    #[inline]
    pub(crate) fn contender(&self, id: CandidateId) -> Option<Contender<'_>> {
        let merit = self.candidates.merit(id)?;
        Some(Contender { candidate: &self.candidates[id], merit, loc_rib: self })
    }

    /// The usable candidates of a row, best first.
    #[inline]
    pub(crate) fn contenders(&self, row: Row) -> impl Iterator<Item = Contender<'_>> + Clone {
        self.table[row].candidates().iter().map_while(|&id| self.contender(id))
    }

    /// The route that this router has chosen.
    #[inline]
    pub(crate) fn best(&self, row: Row) -> Option<Contender<'_>> {
        self.contenders(row).next().filter(|best| !best.standing().is_served())
    }
}
