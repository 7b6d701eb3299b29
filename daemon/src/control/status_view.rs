//! The router at a glance, as `show status --json` gives it. Fields may be added, never changed.

use crate::bmp::CollectorView;
use crate::handles::Handles;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use steadyd_proto::{Family, PerFamily};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StatusView {
    pub(crate) version: String,
    pub(crate) asn: u32,
    pub(crate) id: String,
    /// Since the start.
    pub(crate) seconds: u64,
    pub(crate) established: usize,
    /// The neighbors that should have a session, and have none.
    pub(crate) down: Vec<Arc<str>>,
    pub(crate) disabled: Vec<Arc<str>>,
    /// Those whose sessions have been drained one by one.
    pub(crate) drained: Vec<Arc<str>>,
    pub(crate) draining: bool,
    /// Those that have routes to confirm.
    pub(crate) stale: Vec<Arc<str>>,
    pub(crate) received: u64,
    pub(crate) rejected: u64,
    pub(crate) chosen: BTreeMap<Family, u64>,
    /// Null with `install = false`.
    pub(crate) installed: Option<BTreeMap<Family, u64>>,
    /// The routes that wait for the kernel.
    pub(crate) kernel_backlog: u64,
    /// Since a chosen route last changed.
    pub(crate) seconds_stable: u64,
    pub(crate) unconditional: bool,
    /// For people.
    pub(crate) promise: String,
    /// The neighbors whose routes our restart waits for.
    pub(crate) awaited: Vec<Arc<str>>,
    pub(crate) last_reload_successful: bool,
    pub(crate) reload_unconfirmed: bool,
    /// Null without `[rpki]`.
    pub(crate) rpki: Option<RpkiStatus>,
    pub(crate) collectors: Vec<CollectorView>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RpkiStatus {
    /// Whether some source's records count.
    pub(crate) has_records: bool,
    pub(crate) roas: u64,
    pub(crate) sources_down: usize,
}

impl StatusView {
    pub(super) async fn of(daemon: &Handles) -> anyhow::Result<StatusView> {
        let summary = daemon.rib.ask(|rib| rib.report().summary()).await?;
        let guarantee = daemon.guarantee().await?;
        let config = daemon.config.borrow().clone();
        let peers = daemon.peers.borrow().clone();
        let state = *daemon.state.borrow();
        let fib = *daemon.fib_stats.borrow();
        let sources = daemon.rpki.borrow().report().sources;
        let in_use = sources.iter().find(|source| source.in_use);
        let (up, not_up): (Vec<_>, Vec<_>) =
            peers.iter().partition(|peer| peer.status.lock().agreement.is_some());
        let not_up = |disabled| {
            let found = not_up.iter().filter(|peer| peer.neighbor.disabled == disabled);
            found.map(|peer| peer.neighbor.name.clone()).collect()
        };
        let drained = config.neighbors.iter().filter(|neighbor| neighbor.terms.drained);
        let by_family =
            |counts: PerFamily<u64>| Family::ALL.map(|family| (family, counts[family])).into();
        let counts = || summary.neighbors.values().flat_map(PerFamily::values);
        Ok(StatusView {
            version: env!("CARGO_PKG_VERSION").into(),
            asn: config.domain.own.get(),
            id: config.id.to_string(),
            seconds: daemon.started.elapsed().as_secs(),
            established: up.len(),
            down: not_up(false),
            disabled: not_up(true),
            drained: drained.map(|neighbor| neighbor.name.clone()).collect(),
            draining: state.draining,
            stale: summary.stale.iter().cloned().collect(),
            received: counts().map(|counts| counts.received()).sum(),
            rejected: counts().map(|counts| counts.received() - counts.accepted).sum(),
            chosen: by_family(summary.chosen),
            installed: config.kernel.install.then(|| by_family(fib.installed)),
            kernel_backlog: summary.fib_backlog as u64 + fib.waiting,
            seconds_stable: summary.last_change.elapsed().as_secs(),
            unconditional: guarantee.unconditional,
            promise: guarantee.in_brief(),
            awaited: summary.awaited.iter().cloned().collect(),
            last_reload_successful: state.reloaded,
            reload_unconfirmed: state.unconfirmed,
            rpki: config.rpki.is_some().then(|| RpkiStatus {
                has_records: in_use.is_some(),
                roas: in_use.map_or(0, |source| source.roas.values().sum()),
                sources_down: sources.iter().filter(|source| !source.up).count(),
            }),
            collectors: daemon.collectors.borrow().iter().map(|link| link.lock().clone()).collect(),
        })
    }
}
