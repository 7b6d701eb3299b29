//! The RIB's thread: carries events from sessions to the RIB, and its output to the sessions
//! and the FIB as they have room. Every channel is bounded.

use crate::host::Host;
use crate::inbox::{Envelope, Inbox};
use crate::rib::{Event, FibBatch, Names, NeighborId, Outgoing, Rib, Room};
use crate::worker::{Errand, sleep_until};
use ahash::AHashMap;
use std::{sync::Arc, time::Instant};
use steadyd_proto::{Family, session::Restarted};
use tokio::sync::{Notify, mpsc, oneshot, watch};

/// Batches for each neighbor between two looks at the input.
const ROUNDS: usize = 4;

/// The RIB's way to one established session.
#[derive(Debug)]
pub(crate) struct Outlet {
    /// Boxed, because every channel has room for 32.
    pub(crate) routes: mpsc::Sender<Box<Outgoing>>,
    /// Used if the neighbor passes its limit of prefixes.
    pub(crate) over_limit: oneshot::Sender<(Family, u32)>,
}

pub(crate) struct Exchange {
    pub(crate) inbox: Inbox,
    pub(crate) errands: mpsc::Receiver<Errand<Rib>>,
    pub(crate) host: watch::Receiver<Arc<Host>>,
    pub(crate) fib: mpsc::Sender<FibBatch>,
    /// Rung by whoever has taken something out of a channel that the RIB fills.
    pub(crate) room: Arc<Notify>,
    pub(crate) restarted: watch::Sender<Restarted>,
    /// The neighbors that the next run must wait for.
    pub(crate) suppliers: watch::Sender<Option<Names>>,
    pub(crate) outlets: AHashMap<NeighborId, Outlet>,
}

impl Exchange {
    /// Works until the daemon has gone.
    pub(crate) async fn run(mut self, rib: &mut Rib) {
        loop {
            // What has just come in goes out first, while it is in the cache.
            let busy = (0..ROUNDS).all(|_| self.deliver(rib));
            tokio::select! {
                errand = self.errands.recv() => match errand {
                    Some(errand) => errand(rib),
                    None => return,
                },
                Ok(()) = self.host.changed() => self.follow_host(rib, Instant::now()),
                Some((from, envelope)) = self.inbox.next() => self.receive(rib, from, envelope, Instant::now()).await,
                () = sleep_until(rib.poll_timeout()) => rib.handle_timeout(Instant::now()),
                () = self.room.notified() => {}
                () = tokio::task::coop::consume_budget(), if busy => {}
            }
        }
    }

    pub(crate) fn follow_host(&mut self, rib: &mut Rib, now: Instant) {
        let host = self.host.borrow_and_update().clone();
        rib.set_host(host, now);
    }

    /// Gives the RIB one turn of a session's events.
    pub(crate) async fn receive(
        &mut self,
        rib: &mut Rib,
        from: NeighborId,
        envelope: Envelope,
        now: Instant,
    ) {
        let Envelope { event, outlet } = envelope;
        // The session may have seen a link that the RIB has not.
        if self.host.has_changed().unwrap_or(false) {
            self.follow_host(rib, now);
        }
        if matches!(event, Event::Down | Event::Suspended) {
            self.outlets.remove(&from);
        }
        self.outlets.extend(outlet.map(|outlet| (from, outlet)));
        if let Some(batch) = rib.foresee(from, &event) {
            self.fib.send(batch).await.ok();
        }
        rib.handle(from, event, now);
    }

    /// Says whether there may be more to deliver at once.
    pub(crate) fn deliver(&mut self, rib: &mut Rib) -> bool {
        let outlets = &mut self.outlets;
        if self.restarted.borrow().waiting && !rib.is_deferring() {
            self.restarted.send_modify(|restarted| restarted.waiting = false);
        }
        if rib.poll_suppliers() {
            let names = rib.suppliers();
            if names != *self.suppliers.borrow() {
                self.suppliers.send_replace(names);
            }
        }
        while let Some((id, family, limit)) = rib.poll_over_limit() {
            outlets.remove(&id).and_then(|outlet| outlet.over_limit.send((family, limit)).ok());
        }
        while let Ok(permit) = self.fib.try_reserve()
            && let Some(batch) = rib.poll_fib()
        {
            permit.send(batch);
        }
        let channel = |id| {
            outlets
                .get(&id)
                .map(|outlet: &Outlet| &outlet.routes)
                .filter(|routes| !routes.is_closed())
        };
        rib.poll_exports(
            |id| match channel(id).map(|routes| (routes.capacity(), routes.max_capacity())) {
                None | Some((0, _)) => Room::None,
                Some((free, all)) if free < all => Room::Some,
                Some(_) => Room::Plenty,
            },
            // This fails only if the session has just ended, and then nothing is owed to it.
            |id, outgoing| {
                _ = channel(id).and_then(|routes| routes.try_send(Box::new(outgoing)).ok())
            },
        )
    }
}
