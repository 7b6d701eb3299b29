//! The way from the sessions to the RIB. Neighbors take turns, an input each, so one route
//! never waits behind another neighbor's whole table.

use ahash::AHashMap;
use std::{collections::VecDeque, sync::Arc};
use steadyd_proto::Family;
use steadyd_rib::{Event, NeighborId, Outgoing};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

/// Batches of one neighbor that the RIB may hold: one in hand, and one so that it need not wait.
const CREDIT: u32 = 2;

/// The RIB's way to one established session.
#[derive(Debug)]
pub struct OutputQueue {
    /// Boxed, because a tokio channel allocates 32 slots at once, however small its bound.
    pub routes: mpsc::Sender<Box<Outgoing>>,
    /// Used if the neighbor passes its limit of prefixes.
    pub over_limit: oneshot::Sender<(Family, u32)>,
    /// Whether we are its route server.
    pub is_client: bool,
}

/// One turn's work.
#[derive(Debug)]
pub struct Input {
    pub event: Event,
    /// Comes with [`Event::Up`].
    pub output: Option<OutputQueue>,
}

struct Batch {
    from: NeighborId,
    inputs: VecDeque<Input>,
    /// What has been put back needs none.
    _credit: Option<OwnedSemaphorePermit>,
}

/// The channel needs no bound of its own, because each batch in it holds a credit of its queue.
#[derive(Clone)]
pub struct InputSender(mpsc::UnboundedSender<Batch>);

impl InputSender {
    pub(crate) fn queue(&self, from: NeighborId) -> InputQueue {
        InputQueue { from, input: self.clone(), credit: Arc::new(Semaphore::new(CREDIT as usize)) }
    }
}

/// One neighbor's way in.
pub(crate) struct InputQueue {
    from: NeighborId,
    input: InputSender,
    credit: Arc<Semaphore>,
}

impl InputQueue {
    /// Hands over all these inputs once there is room. Safe to cancel.
    pub(crate) async fn send(&self, inputs: &mut VecDeque<Input>) {
        if let Ok(credit) = self.credit.clone().acquire_owned().await {
            self.send_on(credit, inputs);
        }
    }

    /// The same if there is room now, which it says.
    pub(crate) fn try_send(&self, inputs: &mut VecDeque<Input>) -> bool {
        self.credit.clone().try_acquire_owned().map(|credit| self.send_on(credit, inputs)).is_ok()
    }

    fn send_on(&self, credit: OwnedSemaphorePermit, inputs: &mut VecDeque<Input>) {
        let inputs = std::mem::take(inputs);
        self.input.0.send(Batch { from: self.from, inputs, _credit: Some(credit) }).ok();
    }

    /// Waits until the RIB has taken everything, so that neighbors that come and go cannot pile up batches.
    pub(crate) async fn close(self) {
        self.credit.acquire_many(CREDIT).await.ok();
    }
}

pub struct Inbox {
    arriving: mpsc::UnboundedReceiver<Batch>,
    waiting: AHashMap<NeighborId, VecDeque<Batch>>,
    /// The neighbors in `waiting`, but for the one served last. It queues behind newcomers.
    turns: VecDeque<NeighborId>,
    served: Option<NeighborId>,
}

impl Inbox {
    pub fn new() -> (InputSender, Inbox) {
        let (input, arriving) = mpsc::unbounded_channel();
        (
            InputSender(input),
            Inbox { arriving, waiting: AHashMap::new(), turns: VecDeque::new(), served: None },
        )
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Option<(NeighborId, Input)> {
        // Timers are looked at only when the task yields.
        tokio::task::coop::consume_budget().await;
        loop {
            while let Ok(batch) = self.arriving.try_recv() {
                self.file(batch);
            }
            if let Some(next) = self.take() {
                return Some(next);
            }
            let batch = self.arriving.recv().await?;
            self.file(batch);
        }
    }

    /// Keeps the rest of the input that was taken last for that neighbor's next turn.
    pub(super) fn put_back(&mut self, from: NeighborId, event: Event) {
        let inputs = [Input { event, output: None }].into();
        self.waiting.entry(from).or_default().push_front(Batch { from, inputs, _credit: None });
        self.served = Some(from);
    }

    fn file(&mut self, batch: Batch) {
        if !batch.inputs.is_empty() {
            let batches = self.waiting.entry(batch.from).or_default();
            self.turns.extend(batches.is_empty().then_some(batch.from));
            batches.push_back(batch);
        }
    }

    /// How many neighbors wait, apart from the one that was served last.
    pub(super) fn others(&self) -> usize {
        self.turns.len()
    }

    /// The next neighbor's input, among those that had arrived at the last [`Inbox::next`].
    pub(super) fn take(&mut self) -> Option<(NeighborId, Input)> {
        self.turns.extend(self.served.take());
        self.served = self.turns.pop_front();
        self.more()
    }

    /// Another input of the neighbor that was served last, if that has arrived with the one before.
    pub(super) fn more(&mut self) -> Option<(NeighborId, Input)> {
        let from = self.served.take()?;
        let batches = self.waiting.get_mut(&from)?;
        let input = batches.front_mut()?.inputs.pop_front()?;
        batches.pop_front_if(|batch| batch.inputs.is_empty());
        self.served = (!batches.is_empty()).then_some(from);
        Some((from, input))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use steadyd_proto::{NextHop, PerFamily};

    /// Inputs that are told apart by a number in their next hop.
    fn inputs(numbers: impl IntoIterator<Item = u32>) -> VecDeque<Input> {
        let event = |n: u32| Event::NextHops(PerFamily::from_fn(|_| Some(NextHop::V4(n.into()))));
        numbers.into_iter().map(|n| Input { event: event(n), output: None }).collect()
    }

    fn next(inbox: &mut Inbox) -> Option<(u32, u32)> {
        let (from, input) = inbox.next().now_or_never()??;
        let Event::NextHops(hops) = input.event else { unreachable!() };
        let Some(Some(NextHop::V4(number))) = hops.values().next() else { unreachable!() };
        Some((from.0, number.to_bits()))
    }

    #[test]
    fn a_newcomer_goes_before_a_busy_neighbor_and_each_keeps_its_own_order() {
        let (input, mut inbox) = Inbox::new();
        let [busy, quiet] = [1, 2].map(|n| input.queue(NeighborId(n)));
        busy.send(&mut inputs(0..3)).now_or_never().unwrap();
        busy.send(&mut inputs([3])).now_or_never().unwrap();
        assert_eq!(next(&mut inbox), Some((1, 0)));
        quiet.send(&mut inputs(7..9)).now_or_never().unwrap();
        let rest: Vec<_> = std::iter::from_fn(|| next(&mut inbox)).collect();
        assert_eq!(rest, [(2, 7), (1, 1), (2, 8), (1, 2), (1, 3)]);
    }

    #[test]
    fn what_is_put_back_goes_after_the_others_and_before_the_neighbors_own() {
        for later in [vec![], vec![2]] {
            let (input, mut inbox) = Inbox::new();
            let [busy, quiet] = [1, 2].map(|n| input.queue(NeighborId(n)));
            busy.send(&mut inputs([0])).now_or_never().unwrap();
            assert_eq!(next(&mut inbox), Some((1, 0)));
            busy.send(&mut inputs(later.clone())).now_or_never().unwrap();
            quiet.send(&mut inputs([7])).now_or_never().unwrap();
            inbox.put_back(NeighborId(1), inputs([1]).remove(0).unwrap().event);
            let rest: Vec<_> = std::iter::from_fn(|| next(&mut inbox)).collect();
            assert_eq!(rest, [(2, 7), (1, 1), (1, 2)][..2 + later.len()]);
        }
    }

    #[test]
    fn a_turn_can_take_in_what_that_neighbor_had_waiting_and_nothing_later() {
        let (input, mut inbox) = Inbox::new();
        let [chatty, other] = [1, 2].map(|n| input.queue(NeighborId(n)));
        (0..2).for_each(|n| chatty.send(&mut inputs([n])).now_or_never().unwrap());
        other.send(&mut inputs([7])).now_or_never().unwrap();
        assert_eq!(next(&mut inbox), Some((1, 0)));
        chatty.send(&mut inputs([2])).now_or_never().unwrap();
        assert_eq!(std::iter::from_fn(|| inbox.more()).count(), 1);
        let rest: Vec<_> = std::iter::from_fn(|| next(&mut inbox)).collect();
        assert_eq!(rest, [(2, 7), (1, 2)]);
    }

    #[test]
    fn a_queue_without_credit_keeps_its_inputs_and_closes_only_when_empty() {
        let (input, mut inbox) = Inbox::new();
        let queue = input.queue(NeighborId(1));
        let mut third = inputs([2]);
        (0..2).for_each(|n| queue.send(&mut inputs([n])).now_or_never().unwrap());
        assert!(!queue.try_send(&mut third));
        assert!(queue.send(&mut third).now_or_never().is_none() && third.len() == 1);
        assert_eq!(next(&mut inbox), Some((1, 0)));
        assert!(queue.try_send(&mut third));
        let mut closing = Box::pin(queue.close());
        for n in 1..3 {
            assert!(closing.as_mut().now_or_never().is_none());
            assert_eq!(next(&mut inbox), Some((1, n)));
        }
        assert!(closing.now_or_never().is_some());
    }
}
