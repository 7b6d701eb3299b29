//! BMP: one connection to each collector, on a thread that starts with the first.

mod station;

use crate::threads::{self, Remote};
use serde::{Deserialize, Serialize};
use station::Station;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use steadyd_config::Config;
use steadyd_rib::Rib;
use tokio::sync::{Notify, oneshot, watch};
use tokio_util::task::TaskTracker;
use tracing::error;

/// A collector, as `show status --json` gives it. Fields may be added, never changed.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct CollectorView {
    pub(crate) name: String,
    pub(crate) address: String,
    pub(crate) up: bool,
    /// Whether it has yet to be sent something.
    pub(crate) behind: bool,
    /// Why the last connection or attempt has ended, while it is down.
    pub(crate) problem: Option<String>,
    pub(crate) connections: u64,
    pub(crate) bytes_sent: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Link(Arc<Mutex<CollectorView>>);

impl Link {
    pub(crate) fn lock(&self) -> MutexGuard<'_, CollectorView> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) type Links = Vec<Link>;

/// How long a daemon that ends waits for its last messages to be written.
const LINGER: Duration = Duration::from_secs(1);

/// The task that keeps the connections in line with the configuration.
pub(crate) struct Stations {
    pub(crate) links: watch::Receiver<Links>,
    stopping: Arc<Notify>,
    tasks: TaskTracker,
}

impl Stations {
    /// Tells collectors of the sessions that have ended, and that we leave.
    pub(crate) async fn stop(&self) {
        self.stopping.notify_one();
        self.tasks.close();
        tokio::time::timeout(LINGER, self.tasks.wait()).await.ok();
    }
}

pub(crate) fn spawn(
    mut config: watch::Receiver<Arc<Config>>,
    rib: Remote<Rib>,
    news: watch::Receiver<()>,
) -> Stations {
    let (links, receiver) = watch::channel(Links::new());
    config.mark_changed();
    let stopping = Arc::new(Notify::new());
    let tasks = TaskTracker::new();
    let stations = Stations { links: receiver, stopping: stopping.clone(), tasks: tasks.clone() };
    tokio::spawn(async move {
        let mut thread = None;
        // A station ends when its sender is dropped.
        let mut running = Vec::<(Station, oneshot::Sender<()>)>::new();
        loop {
            tokio::select! {
                Ok(()) = config.changed() => {}
                () = stopping.notified() => return,
            }
            let config = config.borrow_and_update().clone();
            let wanted = Vec::from_iter(
                config.collectors.iter().map(|collector| Station::new(collector, &config)),
            );
            running.retain(|(station, _)| wanted.contains(station));
            for station in wanted {
                if running.iter().any(|(known, _)| *known == station) {
                    continue;
                }
                let started = thread.take().map_or_else(|| threads::spawn("bmp"), Ok);
                let Ok(started) = started.inspect_err(|why| error!("no BMP: {why:#}")) else {
                    break;
                };
                let (keep, dropped) = oneshot::channel();
                let task = station.clone().run(rib.clone(), news.clone(), dropped);
                tasks.spawn_on(task, thread.insert(started));
                running.push((station, keep));
            }
            links.send_replace(running.iter().map(|(station, _)| station.link.clone()).collect());
        }
    });
    stations
}
