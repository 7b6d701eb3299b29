//! What the service manager is told. Without one, none of this does anything.

use crate::handles::Handles;
use sd_notify::NotifyState;
use std::time::Duration;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);

pub(super) fn tell(state: NotifyState<'_>) {
    sd_notify::notify(&[state]).ok();
}

/// Keeps the status line current, and feeds the watchdog. Each round goes through the work queues
/// of the RIB and the FIB, so one that is stuck starves the watchdog.
pub(super) async fn report(daemon: Handles) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    let interval = sd_notify::watchdog_enabled()
        .map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 3));
    while let (Ok(summary), Ok(())) =
        (daemon.rib.ask(|rib| rib.report().summary()).await, daemon.ping().await)
    {
        let peers = daemon.peers.borrow().clone();
        let state = *daemon.state.borrow();
        let up = peers.iter().filter(|peer| peer.status.lock().agreement.is_some()).count();
        let all = peers.len();
        let routes: u64 = summary.chosen.values().sum();
        let notes = [
            (!state.reloaded, "; the last reload was refused"),
            (state.draining, "; draining"),
            (summary.restarting, "; restarting"),
        ];
        let notes: String =
            notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)).collect();
        let status = format!("{up} of {all} sessions up, {routes} routes{notes}");
        sd_notify::notify(&[NotifyState::Watchdog, NotifyState::Status(&status)]).ok();
        tokio::time::sleep(interval).await;
    }
}
