//! Routes that a neighbor has yet to confirm: after its restart (RFC 4724), or in a refresh
//! (RFC 7313).
//!
//! A stale route is only an old message that is still believed. It goes within a bounded time,
//! which is all that convergence asks of a link.

use super::bits::Bits;
use super::candidate::Standing;
use super::peer::Peer;
use super::table::Row;
use super::{Adjacency, NeighborId, Rib};
use ahash::AHashSet;
use std::time::{Duration, Instant};
use steadyd_policy::Reject;
use steadyd_proto::{Family, RefreshMark};
use tracing::info;

/// One neighbor's unconfirmed routes of one family.
pub(super) struct Stale {
    /// Those with the path number 0, which are nearly all.
    rows: Bits,
    paths: AHashSet<(Row, u32)>,
    len: u64,
    until: Instant,
    /// Set once some have outlasted a second session: no return puts `until` off beyond it.
    end: Option<Instant>,
}

impl Stale {
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    fn keep_until(&mut self, time: Instant) {
        self.until = self.end.map_or(time, |end| end.min(time));
    }

    fn add(&mut self, row: Row, path_id: u32) {
        let new =
            if path_id == 0 { self.rows.insert(row) } else { self.paths.insert((row, path_id)) };
        self.len += u64::from(new);
    }

    /// The neighbor has announced or withdrawn this route.
    pub(super) fn confirm(&mut self, row: Row, path_id: u32) {
        let was_stale =
            if path_id == 0 { self.rows.remove(row) } else { self.paths.remove(&(row, path_id)) };
        self.len -= u64::from(was_stale);
    }
}

impl Rib {
    /// Routes that have come back to us are of no use meanwhile, and go at once.
    fn mark_stale(&mut self, id: NeighborId, family: Family, time: Duration) {
        let until = self.now + time;
        let mut stale =
            Stale { rows: Bits::default(), paths: AHashSet::new(), len: 0, until, end: None };
        let mut returned = Vec::new();
        let rows =
            self.peers[id].received.iter().filter(|&row| self.table[row].prefix.family() == family);
        for row in rows {
            for candidate in self.sent_by(row, id).map(|id| &self.candidates[id]) {
                match (&candidate.standing, candidate.sender()) {
                    (Standing::Rejected(Reject::Loop | Reject::Reentry(_)), sender) => {
                        returned.push((row, sender))
                    }
                    (_, Some((_, path_id))) => stale.add(row, path_id),
                    (_, None) => {}
                }
            }
        }
        for (row, sender) in returned {
            self.set(row, sender, None);
        }
        self.peers[id].stale[family] = Some(stale);
        self.plan_expiry();
    }

    pub(super) fn purge_stale(&mut self, id: NeighborId, family: Family) {
        let Some(Stale { rows, paths, .. }) = self.peers[id].stale[family].take() else { return };
        for (row, path_id) in rows.iter().map(|row| (row, 0)).chain(paths) {
            // The row may have passed to a prefix of the other family since.
            if self.table[row].prefix.family() == family {
                self.set(row, Some((id, path_id)), None);
            }
        }
        self.plan_expiry();
    }

    fn plan_expiry(&mut self) {
        let stale = self.peers.iter().flat_map(|(_, peer)| peer.stale.values().flatten());
        self.next_expiry = stale.map(|stale| stale.until).min();
    }

    /// For how long a neighbor's routes of a family outlast its session, if at all.
    fn grace(&self, id: NeighborId, family: Family) -> Option<Duration> {
        let agreement = &self.peers.get(id)?.adjacency.agreement;
        let restart = agreement
            .restart
            .filter(|restart| restart.seconds > 0 && agreement.families[family])?;
        restart.forwarding[family].map(|_| Duration::from_secs(restart.seconds.into()))
    }

    pub(super) fn has_grace(&self, id: NeighborId) -> bool {
        Family::ALL.into_iter().any(|family| self.grace(id, family).is_some())
    }

    /// The session has ended, but the neighbor may be forwarding still.
    pub(super) fn suspend_peer(&mut self, id: NeighborId) {
        if !self.has_grace(id) {
            return self.drop_peer(id);
        }
        for family in Family::ALL {
            // Routes outlast further sessions only by RFC 8538, 4.1, and within bounds: a neighbor in a
            // crash loop must not keep them for ever, nor pile them up.
            let peer = &self.peers[id];
            let may_stay =
                peer.adjacency.agreement.restart.is_some_and(|restart| restart.notification)
                    && peer.counts[family].received() <= peer.config().max_prefixes.into();
            let unconfirmed = peer.stale[family].as_ref().filter(|_| peer.loading[family]);
            let end = unconfirmed.map(|stale| stale.end.unwrap_or(stale.until));
            if end.is_some() && !may_stay {
                self.purge_stale(id, family);
            }
            self.mark_stale(id, family, self.grace(id, family).unwrap_or_default());
            if let Some(stale) = &mut self.peers[id].stale[family] {
                stale.end = end.filter(|_| may_stay);
                stale.keep_until(stale.until);
            }
        }
        self.peers[id].fall_silent();
        info!(neighbor = %self.peers[id].config().name, "keeping its routes while it restarts");
        self.expire_stale();
    }

    /// Hands the routes of a suspended session on to the new one, if that is with the same router.
    pub(super) fn resume_peer(&mut self, id: NeighborId, new: &mut Peer) -> bool {
        fn identity(Adjacency { neighbor, agreement, link, .. }: &Adjacency) -> impl PartialEq {
            (neighbor, agreement.asn, agreement.id, agreement.incoming.add_path, link)
        }
        let same =
            |old: &&mut Peer| old.suspended && identity(&old.adjacency) == identity(&new.adjacency);
        let Some(old) = self.peers.get_mut(id).filter(same) else { return false };
        new.inherit(old);
        std::mem::swap(old, new);
        for family in Family::ALL {
            let peer = &mut self.peers[id];
            let agreement = &peer.adjacency.agreement;
            let forwarded = agreement.families[family]
                && agreement
                    .restart
                    .is_some_and(|restart| restart.forwarding[family] == Some(true));
            match &mut peer.stale[family] {
                Some(stale) if forwarded => {
                    stale.keep_until(self.now + self.config.kernel.stale_time)
                }
                _ => self.purge_stale(id, family),
            }
        }
        self.plan_expiry();
        true
    }

    /// Marks before End-of-RIB are ignored: that one settles what is stale (RFC 7313, 4).
    pub(super) fn note_refresh(&mut self, id: NeighborId, family: Family, mark: RefreshMark) {
        let settled =
            |peer: &Peer| !peer.loading[family] || peer.adjacency.agreement.restart.is_none();
        match mark {
            _ if !self.peers.get(id).is_some_and(settled) => {}
            RefreshMark::Begin => {
                // Beginning again makes everything stale again, but must not put off the end.
                let left = |stale: &Stale| stale.until.saturating_duration_since(self.now);
                let time = self.peers[id].stale[family]
                    .as_ref()
                    .map_or(self.config.kernel.stale_time, left);
                self.mark_stale(id, family, time);
            }
            RefreshMark::End => self.purge_stale(id, family),
        }
    }

    pub(super) fn expire_stale(&mut self) {
        for id in self.peers.ids() {
            let (peer, now) = (&self.peers[id], self.now);
            let due = |family: &Family| {
                peer.stale[*family].as_ref().is_some_and(|stale| stale.until <= now)
            };
            if peer.suspended
                && Family::ALL.iter().all(|family| due(family) || peer.stale[*family].is_none())
            {
                info!(neighbor = %peer.config().name, "it did not return in time: dropping its routes");
                self.drop_peer(id);
            } else {
                let due: Vec<Family> = Family::ALL.into_iter().filter(due).collect();
                due.into_iter().for_each(|family| self.purge_stale(id, family));
            }
        }
        self.plan_expiry();
    }
}
