//! Those who follow the table from outside: BMP collectors and `steadyd watch`.
//!
//! Like a neighbor, each is told which rows have changed, and reads their current state when it asks. So
//! a slow one costs a few bits for each route, and stops nobody.

mod collector;
mod watch;

pub(crate) use collector::Collector;
pub use collector::{Notice, Routes};
pub(crate) use watch::Watch;
pub use watch::{RouteChange, Watched};

use crate::loc_rib::LocRib;
use std::sync::{Arc, Weak};

/// Stands for one collector or watch, which ends when this and its copies are dropped.
#[derive(Clone)]
pub struct Subscription(Arc<()>);

pub(crate) struct Subscribers<T>(Vec<(Weak<()>, T)>);

impl<T> Default for Subscribers<T> {
    fn default() -> Self {
        Subscribers(Vec::new())
    }
}

impl<T> Subscribers<T> {
    pub(crate) fn add(&mut self, subscriber: T) -> Subscription {
        let token = Arc::new(());
        self.0.push((Arc::downgrade(&token), subscriber));
        Subscription(token)
    }

    pub(crate) fn get(&mut self, subscription: &Subscription) -> &mut T {
        let found =
            self.0.iter_mut().find(|(token, _)| token.as_ptr() == Arc::as_ptr(&subscription.0));
        &mut found.expect("a subscription of this kind stays while it is held").1
    }

    pub(crate) fn all(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.retain(|(token, _)| token.strong_count() > 0);
        self.0.iter_mut().map(|(_, subscriber)| subscriber)
    }
}

#[derive(Default)]
pub(crate) struct Monitors {
    pub(crate) collectors: Subscribers<Collector>,
    pub(crate) watches: Subscribers<Watch>,
    /// Whether one of them may have something new to read.
    pub(crate) has_news: bool,
}

impl Monitors {
    /// Marks what has changed.
    #[inline]
    pub(crate) fn follow(&mut self, loc_rib: &mut LocRib) {
        let Some(changes) = loc_rib.monitored.as_deref_mut().map(std::mem::take) else { return };
        self.has_news |= !changes.candidates.is_empty();
        self.collectors.all().for_each(|collector| collector.mark(&changes, loc_rib));
        self.watches.all().for_each(|watch| watch.mark(&changes, loc_rib));
        if self.collectors.0.is_empty() && self.watches.0.is_empty() {
            loc_rib.monitored = None;
        }
    }

    pub(crate) fn tell_collectors(&mut self, tell: impl FnMut(&mut Collector)) {
        self.has_news |= !self.collectors.0.is_empty();
        self.collectors.all().for_each(tell);
    }

    /// The rows of a word whose withdrawal someone has yet to read.
    pub(crate) fn holds(&self, index: u32) -> u64 {
        let collected = self.collectors.0.iter().map(|(_, collector)| collector.holds(index));
        let watched = self.watches.0.iter().map(|(_, watch)| watch.holds(index));
        collected.chain(watched).fold(0, |all, rows| all | rows)
    }
}
