//! What is known of each source of records, and which one counts.

use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Instant;
use steadyd_config::{Config, Rpki};
use steadyd_policy::rpki::Records;
use steadyd_proto::{Family, PerFamily};
use tokio::sync::watch;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Cache(String),
    File(PathBuf),
}

impl Origin {
    /// In order of preference.
    pub(super) fn all_of(rpki: &Rpki) -> impl Iterator<Item = Origin> {
        rpki.servers.iter().cloned().map(Origin::Cache).chain(rpki.file.clone().map(Origin::File))
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct State {
    /// `None` before the first, and once they have expired.
    pub(super) records: Option<Records>,
    /// Whether the last query, or the last reading, succeeded.
    pub(super) is_up: bool,
    /// What is wrong.
    pub(super) problem: Option<String>,
    /// When the cache last confirmed the records, or the file was written.
    pub(super) updated: Option<Instant>,
    pub(super) expires: Option<Instant>,
    /// The protocol's version, and the serial.
    pub(super) position: Option<(u8, u32)>,
    pub(super) failures: u64,
}

impl State {
    /// A validator that has lost its repositories may serve an empty set.
    fn has_records(&self) -> bool {
        self.records.as_ref().is_some_and(|records| !records.is_empty())
    }
}

/// Every source, in order of preference.
#[derive(Debug, Clone, Default)]
pub(crate) struct Sources {
    all: Vec<(Origin, State)>,
    /// The cache that was in use when a reload removed it. Its records serve until another cache has
    /// some, or they expire.
    retired: Option<(Origin, State)>,
    max_records: usize,
}

impl Sources {
    pub(super) fn configure(&mut self, wanted: &[Origin], config: &Config) {
        let in_use = self.in_use().cloned();
        let mut old = std::mem::take(&mut self.all);
        old.extend(self.retired.take());
        for origin in wanted {
            let known =
                old.iter().position(|(known, _)| known == origin).map(|at| old.remove(at).1);
            let loaded = matches!(origin, Origin::File(_)).then(|| config.domain.records.clone());
            let new = || State { is_up: loaded.is_some(), records: loaded, ..State::default() };
            self.all.push((origin.clone(), known.unwrap_or_else(new)));
        }
        self.max_records = config.rpki.as_ref().map_or(0, |rpki| rpki.max_records);
        self.retired =
            in_use.filter(|(origin, _)| !wanted.contains(origin) && self.awaits_a_cache());
        if let Some((_, state)) = &mut self.retired {
            state.is_up = false;
            state.problem = Some("removed, and used until another cache has answered".into());
            state.expires =
                state.expires.or(config.rpki.as_ref().map(|rpki| Instant::now() + rpki.start_wait));
        }
    }

    fn caches(&self) -> impl Iterator<Item = &(Origin, State)> {
        self.all.iter().filter(|(origin, _)| matches!(origin, Origin::Cache(_)))
    }

    /// Whether there are caches, and none has records.
    pub(crate) fn awaits_a_cache(&self) -> bool {
        self.caches().next().is_some() && self.caches().all(|(_, state)| !state.has_records())
    }

    /// When the records of a removed source stop counting.
    pub(crate) fn next_expiry(&self) -> Option<Instant> {
        self.retired.as_ref()?.1.expires.filter(|&end| end > Instant::now())
    }

    /// The first cache that is up; else the one whose records are the newest; else the file.
    fn in_use(&self) -> Option<&(Origin, State)> {
        let holding = || self.caches().filter(|(_, state)| state.has_records());
        let newest = || holding().min_by_key(|(_, state)| std::cmp::Reverse(state.updated));
        let retired = self.retired.as_ref().filter(|_| self.next_expiry().is_some());
        let file = || {
            self.all
                .iter()
                .find(|(origin, state)| matches!(origin, Origin::File(_)) && state.has_records())
        };
        holding().find(|(_, state)| state.is_up).or_else(newest).or(retired).or_else(file)
    }

    /// The records that count. Without any, every route is `not-found`.
    pub(crate) fn records(&self) -> Records {
        self.in_use().and_then(|(_, state)| state.records.clone()).unwrap_or_default()
    }

    pub(crate) fn report(&self) -> Report {
        let in_use = self.in_use().map(|(origin, _)| origin);
        let retired = self.retired.iter().filter(|(origin, _)| Some(origin) == in_use);
        let view = |(origin, state): &(Origin, State)| {
            let records = state.records.clone().unwrap_or_default();
            let roas = records.roas.counts();
            let (kind, name) = match origin {
                Origin::Cache(address) => ("cache", address.clone()),
                Origin::File(path) => ("file", path.to_string_lossy().into_owned()),
            };
            SourceView {
                name,
                kind: kind.into(),
                up: state.is_up,
                in_use: Some(origin) == in_use,
                has_records: state.records.is_some(),
                roas: PerFamily::from_fn(|family: Family| roas[family] as u64),
                aspas: records.aspas.count() as u64,
                version: state.position.map(|(version, _)| version),
                serial: state.position.map(|(_, serial)| serial),
                age: state.updated.map(|at| at.elapsed().as_secs()),
                expires_in: state
                    .expires
                    .map(|at| at.saturating_duration_since(Instant::now()).as_secs()),
                failures: state.failures,
                problem: state.problem.clone(),
            }
        };
        Report { sources: self.all.iter().chain(retired).map(view).collect(), waiting: false }
    }
}

/// `show rpki --json`. Fields may be added, never changed.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) sources: Vec<SourceView>,
    /// Whether the start still holds learned routes back for a cache.
    pub(crate) waiting: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SourceView {
    pub(crate) name: String,
    /// `cache` or `file`.
    pub(crate) kind: String,
    pub(crate) up: bool,
    pub(crate) in_use: bool,
    pub(crate) has_records: bool,
    pub(crate) roas: PerFamily<u64>,
    pub(crate) aspas: u64,
    pub(crate) version: Option<u8>,
    pub(crate) serial: Option<u32>,
    /// In seconds, as is the next.
    pub(crate) age: Option<u64>,
    pub(crate) expires_in: Option<u64>,
    pub(crate) failures: u64,
    pub(crate) problem: Option<String>,
}

/// One task's way to its own entry.
pub(super) struct Source {
    origin: Origin,
    sources: watch::Sender<Sources>,
}

impl Source {
    pub(super) fn new(origin: Origin, sources: watch::Sender<Sources>) -> Source {
        Source { origin, sources }
    }

    pub(super) fn max_records(&self) -> usize {
        self.sources.borrow().max_records
    }

    pub(super) fn state(&self) -> State {
        let sources = self.sources.borrow();
        let own = sources.all.iter().find(|(origin, _)| *origin == self.origin);
        own.map(|(_, state)| state.clone()).unwrap_or_default()
    }

    pub(super) fn update(&self, change: impl FnOnce(&mut State)) {
        self.sources.send_modify(|sources| {
            if let Some((_, state)) =
                sources.all.iter_mut().find(|(origin, _)| *origin == self.origin)
            {
                change(state);
            }
            if !sources.awaits_a_cache() {
                sources.retired = None;
            }
        });
    }

    /// Says whether this is news. The records stay.
    pub(super) fn fail(&self, problem: &str) -> bool {
        let is_news = self.state().problem.as_deref() != Some(problem);
        self.update(|state| {
            state.is_up = false;
            state.failures += 1;
            state.problem = Some(problem.into());
        });
        is_news
    }
}
