//! Says what a reload would change.

use super::Daemon;
use crate::handles::Handles;
use anyhow::{anyhow, ensure};
use std::sync::Arc;
use steadyd_config::Config;
use steadyd_rib::{DryRun, Selection, Summary};

/// Prefixes times neighbors that a dry run compares in one turn at the RIB.
const PAGE_WORK: usize = 2048;
const MAX_LINES: usize = 1000;

impl Daemon {
    /// Reads the file. The future that it gives walks the table, and needs nothing of the daemon's loop.
    pub(super) async fn begin_dry_run(
        &mut self,
    ) -> anyhow::Result<impl Future<Output = anyhow::Result<Vec<String>>> + use<>> {
        let file = self.read_file().await?;
        let file =
            file.map_err(|faults| anyhow!("a reload would be refused\n{}", faults.join("\n")))?;
        let old = self.config.borrow().clone();
        let new = Arc::new(self.runtime.apply(&file, &self.host.borrow()));
        let is_unconfirmed = self.fallback.is_some();
        let handles = self.handles.clone();
        Ok(async move {
            let mut lines = compare(&handles, &old, new).await?;
            if is_unconfirmed {
                lines.push("An earlier reload waits for `steadyd confirm`, so this one needs `--confirm` too.".into());
            }
            Ok(lines)
        })
    }
}

async fn compare(handles: &Handles, old: &Config, new: Arc<Config>) -> anyhow::Result<Vec<String>> {
    let summary = handles.rib.ask(|rib| rib.report().summary()).await?;
    let mut lines = session_changes(old, &new, &summary);
    let sessions = lines.len();
    let page_len = (PAGE_WORK / new.neighbors.len().max(8)).max(1);
    let mut dry_run = handles.rib.ask(move |rib| DryRun::new(new, rib.report())).await?;
    let mut prefixes = handles.prefixes(&Selection::All).await?;
    prefixes.extend(dry_run.own_prefixes());
    prefixes.sort();
    prefixes.dedup();
    let mut routes = 0;
    for page in prefixes.chunks(page_len).map(<[_]>::to_vec) {
        let changes;
        (changes, dry_run) = handles
            .rib
            .ask(move |rib| (dry_run.compare(rib.report_on(&page), &page), dry_run))
            .await?;
        ensure!(
            Arc::ptr_eq(&handles.config.borrow().source, &old.source),
            "a reload has come in between: run this again"
        );
        routes += changes.len();
        lines.extend(changes.into_iter().take(sessions + MAX_LINES - lines.len()));
    }
    lines.extend((routes > MAX_LINES).then(|| format!("and {} more", routes - MAX_LINES)));
    lines.push(format!(
        "A reload would change {sessions} sessions and {routes} prefixes. Nothing was applied."
    ));
    Ok(lines)
}

fn session_changes(old: &Config, new: &Config, summary: &Summary) -> Vec<String> {
    let offered = |name| summary.offered.get(name).copied().unwrap_or(0);
    let added = new.neighbors.iter().filter(|after| old.neighbor(&after.name).is_none());
    let changed = old.neighbors.iter().filter_map(|before| {
        let fate = match new.neighbor(&before.name) {
            None => "removed",
            Some(after) if after.disabled != before.disabled => {
                if after.disabled {
                    "disabled"
                } else {
                    "enabled"
                }
            }
            Some(after) if after.peering != before.peering => "reset",
            Some(after) if offered(&before.name) > after.max_prefixes.into() => {
                "closed by `max-prefixes`"
            }
            Some(_) => return None,
        };
        Some((&before.name, fate))
    });
    let fates = changed.chain(added.map(|neighbor| (&neighbor.name, "added")));
    fates.map(|(name, fate)| format!("neighbor {name}: {fate}")).collect()
}
