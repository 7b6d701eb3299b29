//! The way from the sessions to the RIB. Neighbors take turns, an envelope each, so one route
//! never waits behind another neighbor's whole table.

use crate::exchange::Outlet;
use crate::rib::{Event, NeighborId};
use ahash::AHashMap;
use std::{collections::VecDeque, sync::Arc};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// Parcels of one neighbor that the RIB may hold: one in hand, and one so that it need not wait.
const CREDIT: u32 = 2;

/// One turn's work.
#[derive(Debug)]
pub(crate) struct Envelope {
    pub(crate) event: Event,
    /// Comes with [`Event::Up`].
    pub(crate) outlet: Option<Outlet>,
}

struct Parcel {
    from: NeighborId,
    envelopes: VecDeque<Envelope>,
    _credit: OwnedSemaphorePermit,
}

/// The channel needs no bound of its own, because each lane's credit is one.
#[derive(Clone)]
pub(crate) struct Door(mpsc::UnboundedSender<Parcel>);

impl Door {
    pub(crate) fn lane(&self, from: NeighborId) -> Lane {
        Lane { from, door: self.clone(), credit: Arc::new(Semaphore::new(CREDIT as usize)) }
    }
}

/// One neighbor's way in.
pub(crate) struct Lane {
    from: NeighborId,
    door: Door,
    credit: Arc<Semaphore>,
}

impl Lane {
    /// Hands over all these envelopes once there is room. Safe to cancel.
    pub(crate) async fn send(&self, envelopes: &mut VecDeque<Envelope>) {
        if let Ok(_credit) = self.credit.clone().acquire_owned().await {
            let envelopes = std::mem::take(envelopes);
            self.door.0.send(Parcel { from: self.from, envelopes, _credit }).ok();
        }
    }

    /// Waits until the RIB has taken everything, so that lanes that come and go leave no pile.
    pub(crate) async fn close(self) {
        self.credit.acquire_many(CREDIT).await.ok();
    }
}

pub(crate) struct Inbox {
    arriving: mpsc::UnboundedReceiver<Parcel>,
    waiting: AHashMap<NeighborId, VecDeque<Parcel>>,
    /// The neighbors in `waiting`, but for the one served last. It queues behind newcomers.
    turns: VecDeque<NeighborId>,
    served: Option<NeighborId>,
}

impl Inbox {
    pub(crate) fn new() -> (Door, Inbox) {
        let (door, arriving) = mpsc::unbounded_channel();
        (
            Door(door),
            Inbox { arriving, waiting: AHashMap::new(), turns: VecDeque::new(), served: None },
        )
    }

    /// Safe to cancel.
    pub(crate) async fn next(&mut self) -> Option<(NeighborId, Envelope)> {
        // Timers are looked at only when the task yields.
        tokio::task::coop::consume_budget().await;
        loop {
            while let Ok(parcel) = self.arriving.try_recv() {
                self.file(parcel);
            }
            if let Some(next) = self.take() {
                return Some(next);
            }
            let parcel = self.arriving.recv().await?;
            self.file(parcel);
        }
    }

    fn file(&mut self, parcel: Parcel) {
        if !parcel.envelopes.is_empty() {
            let parcels = self.waiting.entry(parcel.from).or_default();
            self.turns.extend(parcels.is_empty().then_some(parcel.from));
            parcels.push_back(parcel);
        }
    }

    fn take(&mut self) -> Option<(NeighborId, Envelope)> {
        self.turns.extend(self.served.take());
        let from = self.turns.pop_front()?;
        let parcels = self.waiting.get_mut(&from)?;
        let envelope = parcels.front_mut()?.envelopes.pop_front()?;
        parcels.pop_front_if(|parcel| parcel.envelopes.is_empty());
        self.served = (!parcels.is_empty()).then_some(from);
        Some((from, envelope))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use steadyd_proto::{NextHop, PerFamily};

    /// Envelopes that are told apart by a number in their next hop.
    fn envelopes(numbers: impl IntoIterator<Item = u32>) -> VecDeque<Envelope> {
        let event = |n: u32| Event::NextHops(PerFamily::from_fn(|_| Some(NextHop::V4(n.into()))));
        numbers.into_iter().map(|n| Envelope { event: event(n), outlet: None }).collect()
    }

    fn next(inbox: &mut Inbox) -> Option<(u32, u32)> {
        let (from, envelope) = inbox.next().now_or_never()??;
        let Event::NextHops(hops) = envelope.event else { unreachable!() };
        let Some(Some(NextHop::V4(number))) = hops.values().next() else { unreachable!() };
        Some((from.0, number.to_bits()))
    }

    #[test]
    fn a_newcomer_goes_before_a_busy_neighbor_and_each_keeps_its_own_order() {
        let (door, mut inbox) = Inbox::new();
        let [busy, quiet] = [1, 2].map(|n| door.lane(NeighborId(n)));
        busy.send(&mut envelopes(0..3)).now_or_never().unwrap();
        busy.send(&mut envelopes([3])).now_or_never().unwrap();
        assert_eq!(next(&mut inbox), Some((1, 0)));
        quiet.send(&mut envelopes(7..9)).now_or_never().unwrap();
        let rest: Vec<_> = std::iter::from_fn(|| next(&mut inbox)).collect();
        assert_eq!(rest, [(2, 7), (1, 1), (2, 8), (1, 2), (1, 3)]);
    }

    #[test]
    fn a_lane_without_credit_keeps_its_envelopes_and_closes_only_when_empty() {
        let (door, mut inbox) = Inbox::new();
        let (lane, mut third) = (door.lane(NeighborId(1)), envelopes([2]));
        (0..2).for_each(|n| lane.send(&mut envelopes([n])).now_or_never().unwrap());
        assert!(lane.send(&mut third).now_or_never().is_none() && third.len() == 1);
        assert_eq!(next(&mut inbox), Some((1, 0)));
        lane.send(&mut third).now_or_never().unwrap();
        let mut closing = Box::pin(lane.close());
        for n in 1..3 {
            assert!(closing.as_mut().now_or_never().is_none());
            assert_eq!(next(&mut inbox), Some((1, n)));
        }
        assert!(closing.now_or_never().is_some());
    }
}
