//! Keeps the RPKI's records: a task for each cache and one for the file, on a thread of their own, since
//! sorting a million records must hold up nothing else.

mod cache;
mod file;
mod source;

pub(crate) use source::{Report, SourceView, Sources};

use source::{Origin, Source};
use std::collections::BTreeMap;
use steadyd_config::Config;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::AbortHandle;

/// Owns the tasks. [`Validator::configure`] starts and stops them, and each writes its own entry of
/// the [`Sources`]. Whoever watches those asks them for the records that count.
#[derive(Default)]
pub(crate) struct Validator {
    /// Started with the first task.
    thread: Option<Handle>,
    tasks: BTreeMap<Origin, AbortHandle>,
    sources: watch::Sender<Sources>,
}

impl Validator {
    pub(crate) fn sources(&self) -> watch::Receiver<Sources> {
        self.sources.subscribe()
    }

    /// A source that stays keeps its connection and its records.
    pub(crate) fn configure(&mut self, config: &Config) -> anyhow::Result<()> {
        let wanted: Vec<Origin> = config.rpki.iter().flat_map(Origin::all_of).collect();
        for (_, task) in self.tasks.extract_if(.., |origin, _| !wanted.contains(origin)) {
            task.abort();
        }
        self.sources.send_modify(|sources| sources.configure(&wanted, config));
        for origin in wanted {
            if self.tasks.contains_key(&origin) {
                continue;
            }
            let thread = match &self.thread {
                Some(thread) => thread,
                None => self.thread.insert(crate::threads::spawn("rpki")?),
            };
            let source = Source::new(origin.clone(), self.sources.clone());
            let task = match origin.clone() {
                Origin::Cache(address) => thread.spawn(cache::follow(address, source)),
                Origin::File(path) => thread.spawn(file::follow(path, source)),
            };
            self.tasks.insert(origin, task.abort_handle());
        }
        Ok(())
    }
}
