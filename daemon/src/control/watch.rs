//! The daemon's side of `steadyd watch`.

use super::reply::Reply;
use crate::age::since_1970;
use crate::handles::Handles;
use crate::search::Wanted;
use crate::speaker::SessionEvent;
use anyhow::Context;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use steadyd_proto::Prefix;
use steadyd_rib::monitor::{RouteChange, Watched};
use steadyd_rib::report::view::RouteView;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};

/// A line of `watch --json`. Events and fields may be added, never changed.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TimedEvent {
    /// In seconds since 1970: when a session changed, or else when the line was written.
    pub(crate) time: f64,
    #[serde(flatten)]
    pub(crate) event: Event,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub(crate) enum Event {
    /// Every later change is shown.
    Ready,
    Up {
        neighbor: Arc<str>,
    },
    Down {
        neighbor: Arc<str>,
        reason: String,
    },
    /// With `skipped`, the prefix has had other states since its last line.
    Route {
        prefix: Prefix,
        routes: Vec<RouteView>,
        skipped: bool,
    },
    Gone {
        prefix: Prefix,
        skipped: bool,
    },
    /// Events of sessions, and prefixes that came and went, while the reader was busy.
    Missed {
        sessions: u64,
        prefixes: usize,
    },
}

impl Event {
    fn at(self, time: Duration) -> TimedEvent {
        TimedEvent { time: time.as_millis() as f64 / 1e3, event: self }
    }

    fn now(self) -> TimedEvent {
        self.at(since_1970())
    }
}

impl From<SessionEvent> for TimedEvent {
    fn from(SessionEvent { neighbor, down, time }: SessionEvent) -> TimedEvent {
        match down {
            Some(reason) => Event::Down { neighbor, reason }.at(time),
            None => Event::Up { neighbor }.at(time),
        }
    }
}

fn route_events(watched: Watched) -> impl Iterator<Item = Event> {
    let missed =
        (watched.unseen > 0).then_some(Event::Missed { sessions: 0, prefixes: watched.unseen });
    let event = |RouteChange { prefix, routes, has_skipped: skipped }| {
        if routes.is_empty() {
            Event::Gone { prefix, skipped }
        } else {
            Event::Route { prefix, routes, skipped }
        }
    };
    missed.into_iter().chain(watched.changes.into_iter().map(event))
}

/// Runs until the client has gone.
pub(super) async fn follow(
    routes: Option<Wanted>,
    sessions: bool,
    daemon: &Handles,
    reply: &mut Reply,
) -> anyhow::Result<()> {
    let mut session_events = daemon.session_events.subscribe();
    let mut news = daemon.news.clone();
    let mut subscription = None;
    let mut only = None;
    if let Some(wanted) = routes {
        let (mut filter, found) = daemon.filter(wanted).await?;
        if let Some(found) = found {
            let prefix =
                found.first().context("no prefix holds this address: give a prefix to wait for")?;
            filter.prefix = Some((*prefix, false));
        }
        only = filter.selection.neighbor_mut().cloned();
        subscription = Some(daemon.rib.ask(|rib| rib.add_watch(filter)).await?);
    }
    let is_wanted = |event: &SessionEvent| {
        sessions && only.as_ref().is_none_or(|name| *event.neighbor == **name)
    };
    let missed = |count| sessions.then_some(Event::Missed { sessions: count, prefixes: 0 }.now());
    let mut events = Vec::new();
    let mut is_ready = false;
    loop {
        news.mark_unchanged();
        let watched = match subscription.clone() {
            Some(subscription) => daemon.rib.ask(move |rib| rib.poll_watch(&subscription)).await?,
            None => None,
        };
        if watched.as_ref().is_some_and(|watched| watched.is_starting) {
            continue;
        }
        events.extend((!std::mem::replace(&mut is_ready, true)).then(|| Event::Ready.now()));
        // A session's end comes before that of its routes.
        for _ in 0..session_events.len() {
            match session_events.try_recv() {
                Ok(event) => events.extend(Some(event).filter(is_wanted).map(TimedEvent::from)),
                Err(TryRecvError::Lagged(count)) => events.extend(missed(count)),
                Err(_) => break,
            }
        }
        let is_idle = watched.is_none();
        events.extend(watched.into_iter().flat_map(route_events).map(Event::now));
        reply.rows(&std::mem::take(&mut events)).await?;
        tokio::select! {
            biased;
            () = reply.closed() => return Ok(()),
            () = std::future::ready(()), if !is_idle => {}
            changed = news.changed(), if subscription.is_some() => changed?,
            event = session_events.recv() => match event {
                Err(RecvError::Lagged(count)) => events.extend(missed(count)),
                event => events.extend(Some(event?).filter(is_wanted).map(TimedEvent::from)),
            },
        }
    }
}
