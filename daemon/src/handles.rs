//! How the control socket and the metrics reach the rest of a running daemon.

use crate::announcer::Announcements;
use crate::speaker::{PeerHandle, PeerTable, SessionEvent};
use crate::threads::Remote;
use crate::{bmp, rpki};
use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Instant};
use steadyd_config::Config;
use steadyd_kernel::{Fib, FibStats};
use steadyd_proto::Escaped;
use steadyd_rib::Rib;
use steadyd_rib::report::guarantee::Guarantee;
use steadyd_rib::runtime::is_called;
use tokio::sync::{broadcast, mpsc, oneshot, watch};

/// A request that changes the daemon. Its answer is lines of text.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Action {
    /// With the time in which it must be confirmed, if any.
    Reload(Option<std::time::Duration>),
    #[serde(rename = "Rehearse")]
    DryRun,
    Confirm,
    Drain(bool),
    /// Only the sessions that a word names.
    DrainSome(bool, String),
    Neighbor(NeighborAction, String),
    /// With a message for the neighbor's operator.
    Disable(String, String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub(crate) enum NeighborAction {
    /// End the session and start again; this also ends the wait after too many prefixes
    Reset,
    /// Keep the session down, until enabled or until the daemon restarts
    Disable,
    /// Let it come up
    Enable,
    /// Exchange all routes again, without a reset
    Refresh,
}

/// Everything that commands and metrics can look at.
#[derive(Clone)]
pub(crate) struct Handles {
    pub(crate) config: watch::Receiver<Arc<Config>>,
    pub(crate) peers: watch::Receiver<PeerTable>,
    pub(crate) rib: Remote<Rib>,
    pub(crate) fib: Remote<Fib>,
    pub(crate) fib_stats: watch::Receiver<FibStats>,
    pub(crate) fib_latency: prometheus::Histogram,
    pub(crate) rpki: watch::Receiver<rpki::Sources>,
    pub(crate) collectors: watch::Receiver<bmp::Links>,
    pub(crate) announcements: Announcements,
    /// Changes when collectors or watchers may have more to read.
    pub(crate) news: watch::Receiver<()>,
    pub(crate) session_events: broadcast::Sender<SessionEvent>,
    pub(crate) started: Instant,
    pub(crate) state: watch::Receiver<State>,
    pub(crate) actions: mpsc::Sender<(Action, Answer)>,
}

/// What the operator has last done.
#[derive(Debug, Clone, Copy)]
pub(crate) struct State {
    /// Whether the last reload took, and stayed.
    pub(crate) reloaded: bool,
    pub(crate) reloaded_at: Instant,
    pub(crate) unconfirmed: bool,
    pub(crate) draining: bool,
}

/// The lines to show the operator, or why the order was refused.
pub(crate) type Answer = oneshot::Sender<anyhow::Result<Vec<String>>>;

impl Handles {
    /// The neighbor of this name, or else those with this address, entry or group, or `all`.
    pub(crate) fn peers_called(&self, word: &str) -> anyhow::Result<Vec<PeerHandle>> {
        let peers = self.peers.borrow();
        if let Some(peer) = peers.iter().find(|peer| *peer.neighbor.name == *word) {
            return Ok(vec![peer.clone()]);
        }
        let mut found =
            Vec::from_iter(peers.iter().filter(|peer| is_called(&peer.neighbor, word)).cloned());
        // A group can have the name `all`.
        let is_in_group = |peer: &PeerHandle| peer.neighbor.group.as_deref() == Some(word);
        if word == "all" && found.iter().any(is_in_group) {
            found.retain(is_in_group);
        }
        if found.is_empty() && word != "all" {
            let names = peers.iter().map(|peer| &*peer.neighbor.name);
            let groups = peers.iter().filter_map(|peer| peer.neighbor.group.as_deref());
            let hint = steadyd_policy::nearest(word, names.chain(groups))
                .map_or("see `steadyd show neighbors`".into(), |name| {
                    format!("did you mean `{name}`?")
                });
            bail!("there is no neighbor `{}`: {hint}", Escaped(word));
        }
        Ok(found)
    }

    /// The same, where only one will do.
    pub(crate) fn peer(&self, word: &str) -> anyhow::Result<PeerHandle> {
        let mut found = self.peers_called(word)?;
        ensure!(
            found.len() == 1,
            "`{}` stands for {} neighbors: name one",
            Escaped(word),
            found.len()
        );
        Ok(found.remove(0))
    }

    /// The state of the promise, with next hops as the kernel now resolves them.
    pub(crate) async fn guarantee(&self) -> anyhow::Result<Guarantee> {
        let off_link = self.rib.ask(|rib| rib.report().off_link()).await?;
        Ok(Guarantee::of(&self.config.borrow(), &off_link))
    }

    /// Completes once the RIB and the FIB have each got round to answering.
    pub(crate) async fn ping(&self) -> anyhow::Result<()> {
        self.rib.ask(|_| ()).await?;
        self.fib.ask(|_| ()).await
    }
}
