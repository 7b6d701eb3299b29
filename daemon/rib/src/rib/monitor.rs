//! What comes out of the RIB for collectors and watchers.

use super::Rib;
use crate::monitor::{Collector, Notice, Subscription, Watch, Watched};
use crate::report::Filter;
use steadyd_proto::bmp::View;

impl Rib {
    /// Whether [`Rib::poll_collector`] or [`Rib::poll_watch`] may have more to give since the last call.
    pub fn poll_monitors(&mut self) -> bool {
        std::mem::take(&mut self.monitors.has_news)
    }

    /// It is first told every session and every route.
    pub fn add_collector(&mut self, views: Vec<View>) -> Subscription {
        let mut collector = Collector::new(views, self.holds_output(), &self.loc_rib);
        for (id, peer) in self.adj_in.iter().filter(|&(id, _)| self.adj_out.get(id).is_some()) {
            collector.session_up(id, peer, &self.loc_rib);
        }
        self.loc_rib.monitored.get_or_insert_default();
        self.monitors.collectors.add(collector)
    }

    /// The next batch for a collector, if there is any.
    pub fn poll_collector(&mut self, subscription: &Subscription) -> Option<Vec<Notice>> {
        let has_started = !self.holds_output();
        let collector = self.monitors.collectors.get(subscription);
        if has_started {
            collector.end_loading(None);
        }
        let mut notices = collector.take_ended();
        if let Some((key, words)) = collector.next_rows(&self.adj_in, &self.loc_rib) {
            let words = self.catch_up(words);
            notices.extend(self.monitors.collectors.get(subscription).read(
                key,
                &words,
                &self.loc_rib,
            ));
        }
        (!notices.is_empty()).then_some(notices)
    }

    /// Only the ends of sessions, for a collector that is about to be left.
    pub fn poll_ended_sessions(&mut self, subscription: &Subscription) -> Vec<Notice> {
        self.monitors.collectors.get(subscription).take_ended()
    }

    /// How many routes each table holds that a collector knows of.
    pub fn count_for_collector(&mut self, subscription: &Subscription) -> Vec<Notice> {
        self.monitors.collectors.get(subscription).counts(&self.loc_rib)
    }

    pub fn add_watch(&mut self, filter: Filter) -> Subscription {
        self.loc_rib.monitored.get_or_insert_default();
        self.monitors.watches.add(Watch::new(filter, &self.loc_rib))
    }

    /// The next changes for a watch. `None` if it has read all.
    pub fn poll_watch(&mut self, subscription: &Subscription) -> Option<Watched> {
        let watch = self.monitors.watches.get(subscription);
        let filter = watch.has_news().then(|| watch.filter.clone())?;
        let weight = self.report().search(&filter).weight();
        let words = self.monitors.watches.get(subscription).next_rows(weight);
        let words = self.catch_up(words);
        // The report borrows the whole RIB.
        let mut watches = std::mem::take(&mut self.monitors.watches);
        let watch = watches.get(subscription);
        let watched = watch.read(&words, &self.report().search(&filter), &self.loc_rib);
        self.monitors.watches = watches;
        Some(watched)
    }
}
