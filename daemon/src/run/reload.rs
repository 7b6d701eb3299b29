//! Applying a new configuration: whole, or not at all.

use super::{Daemon, announce, discovery};
use anyhow::{anyhow, bail};
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_config::Config;
use steadyd_rib::{DryRun, Selection, Summary};
use tracing::{error, info, warn};

/// Prefixes times neighbors that a dry run compares in one turn at the RIB.
const PAGE_WORK: usize = 2048;
const MAX_LINES: usize = 1000;

impl Daemon {
    /// With `probation`, the old configuration returns after that long unless confirmed.
    pub(super) async fn reload(
        &mut self,
        probation: Option<Duration>,
    ) -> anyhow::Result<Vec<String>> {
        let mut loaded = self.read_file().await?;
        if self.fallback.is_some() && probation.is_none() {
            loaded = Err(vec!["an earlier reload waits for `steadyd confirm`".into()]);
        }
        self.note_reload(loaded.is_ok());
        let file = loaded.or_else(|faults| {
            faults.iter().for_each(|fault| error!("{fault}"));
            error!("not reloaded: the running configuration stays");
            bail!("not reloaded: the running configuration stays\n{}", faults.join("\n"))
        })?;
        let mut lines: Vec<_> =
            file.warnings.lines().map(|line| format!("warning: {line}")).collect();
        lines.push("Reloaded.".into());
        if let Some(time) = probation {
            // A second try still falls back to the last configuration that was confirmed.
            let trusted = self.fallback.take().map_or(self.file.clone(), |(file, _)| file);
            self.fallback = Some((trusted, Instant::now() + time));
            lines.push(format!("It is undone in {time:?}, unless you run `steadyd confirm`."));
        }
        self.adopt(file).await?;
        info!("reloaded");
        Ok(lines)
    }

    pub(super) async fn roll_back(&mut self) -> anyhow::Result<()> {
        let Some((file, _)) = self.fallback.take() else { return Ok(()) };
        self.note_reload(false);
        self.adopt(file).await?;
        warn!("rolled back: the reload was not confirmed; the file still has the change");
        Ok(())
    }

    fn note_reload(&self, successful: bool) {
        self.state.send_modify(|state| {
            (state.reloaded, state.reloaded_at) = (successful, Instant::now())
        });
    }

    /// The configuration in the file, or everything that keeps it from being applied.
    async fn read_file(&mut self) -> anyhow::Result<Result<Arc<Config>, Vec<String>>> {
        let path = self.path.clone();
        let loaded = tokio::task::spawn_blocking(move || Config::load(&path)).await?;
        Ok(loaded.map_err(|report| report.lines().collect()).and_then(|new| {
            let mut faults = fixed_keys(&self.file, &new);
            faults.extend(new.foreign.then(|| super::FOREIGN.into()));
            faults.extend(
                discovery::open_advertiser(&mut self.advertiser, &new)
                    .err()
                    .map(|why| format!("{why:#}")),
            );
            if faults.is_empty() { Ok(Arc::new(new)) } else { Err(faults) }
        }))
    }

    async fn adopt(&mut self, file: Arc<Config>) -> anyhow::Result<()> {
        self.file = file;
        let config = self.runtime.apply(&self.file, &self.host.borrow());
        self.runtime.disabled.retain(|name, _| config.neighbor(name).is_some());
        self.apply(config).await?;
        announce(&self.file);
        self.publish_state();
        self.review().await
    }

    pub(super) async fn apply(&mut self, config: Config) -> anyhow::Result<()> {
        let config = Arc::new(config);
        self.speaker.retire(&config).await;
        let for_rib = config.clone();
        self.handles.rib.ask(move |rib| rib.configure(for_rib, Instant::now())).await?;
        self.speaker.start(&config, &self.file).await?;
        self.config.send_replace(config);
        Ok(())
    }

    /// Says what a reload would change.
    pub(super) async fn dry_run(&mut self) -> anyhow::Result<Vec<String>> {
        let file = self
            .read_file()
            .await?
            .map_err(|faults| anyhow!("a reload would be refused\n{}", faults.join("\n")))?;
        let old = self.config.borrow().clone();
        let new = self.runtime.apply(&file, &self.host.borrow());
        let mut lines =
            session_changes(&old, &new, &self.handles.rib.ask(|rib| rib.report().summary()).await?);
        let sessions = lines.len();
        let page_len = (PAGE_WORK / new.neighbors.len().max(8)).max(1);
        let mut dry_run =
            self.handles.rib.ask(move |rib| DryRun::new(Arc::new(new), rib.report())).await?;
        let mut prefixes = self.handles.prefixes(&Selection::All).await?;
        prefixes.extend(dry_run.own_prefixes());
        prefixes.sort();
        prefixes.dedup();
        let mut routes = 0;
        for page in prefixes.chunks(page_len).map(<[_]>::to_vec) {
            let changes;
            (changes, dry_run) = self
                .handles
                .rib
                .ask(move |rib| (dry_run.compare(rib.report_on(&page), &page), dry_run))
                .await?;
            routes += changes.len();
            lines.extend(changes.into_iter().take(sessions + MAX_LINES - lines.len()));
        }
        lines.extend((routes > MAX_LINES).then(|| format!("and {} more", routes - MAX_LINES)));
        lines.push(format!(
            "A reload would change {sessions} sessions and {routes} prefixes. Nothing was applied."
        ));
        Ok(lines)
    }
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

/// A complaint for each changed key that only a restart can apply.
fn fixed_keys(old: &Config, new: &Config) -> Vec<String> {
    let keys = old.changes_needing_restart(new);
    keys.iter().map(|key| format!("`{key}` has changed, which needs a restart")).collect()
}
