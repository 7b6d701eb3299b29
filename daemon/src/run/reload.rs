//! Applying a new configuration: whole, or not at all.

use super::{Daemon, announce, discovery};
use anyhow::bail;
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_config::Config;
use steadyd_rib::Rib;
use steadyd_rib::runtime::RuntimeState;
use tracing::{error, info, warn};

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
            let confirmed = self.fallback.take().map_or(self.file.clone(), |(file, _)| file);
            self.fallback = Some((confirmed, Instant::now() + time));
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
    pub(super) async fn read_file(&mut self) -> anyhow::Result<Result<Arc<Config>, Vec<String>>> {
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

    /// The operator's orders, by the names of another file.
    pub(super) fn runtime_under(&self, file: &Config) -> RuntimeState {
        let mut runtime = self.runtime.clone();
        runtime
            .follow_renames(&self.config.borrow(), &self.runtime.apply(file, &self.host.borrow()));
        runtime.follow_renames(&self.file, file);
        runtime
    }

    async fn adopt(&mut self, file: Arc<Config>) -> anyhow::Result<()> {
        self.runtime = self.runtime_under(&file);
        self.file = file;
        self.validator.configure(&self.file)?;
        self.runtime.records = Some(self.sources.borrow().records());
        let config = self.runtime.apply(&self.file, &self.host.borrow());
        // A rollback can still bring a neighbor back.
        if self.fallback.is_none() {
            self.runtime.disabled.retain(|name, _| config.neighbor(name).is_some());
            self.runtime.shutdown_messages.retain(|name, _| config.neighbor(name).is_some());
            self.runtime
                .drained
                .retain(|name, _| config.neighbor(name).or(self.file.neighbor(name)).is_some());
        }
        self.apply(config).await?;
        announce(&self.file);
        self.publish_state();
        self.review().await
    }

    /// Applies the records that now count, as a reload of the same file with other records.
    pub(super) async fn follow_records(&mut self) -> anyhow::Result<()> {
        let sources = self.sources.borrow_and_update().clone();
        let records = sources.records();
        let mut config = Config::clone(&self.config.borrow());
        let current = &config.domain.records;
        if !(Arc::ptr_eq(&current.roas, &records.roas)
            && Arc::ptr_eq(&current.aspas, &records.aspas))
        {
            self.runtime.records = Some(records.clone());
            config.domain.records = records;
            let config = Arc::new(config);
            self.config.send_replace(config.clone());
            self.handles.rib.ask(move |rib| rib.configure(config, Instant::now())).await?;
        }
        if self.awaits_records && !sources.awaits_a_cache() {
            self.awaits_records = false;
            self.handles.rib.ask(Rib::records_have_come).await?;
        }
        Ok(())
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
}

/// A complaint for each changed key that only a restart can apply.
fn fixed_keys(old: &Config, new: &Config) -> Vec<String> {
    let keys = old.changes_needing_restart(new);
    keys.iter().map(|key| format!("`{key}` has changed, which needs a restart")).collect()
}
