//! Routes from programs: takes their calls, counts their leases, keeps them in a file, and tells the RIB.

pub(crate) mod journal;
mod lease;

use crate::threads::Remote;
use anyhow::{Context, anyhow, ensure};
use journal::{Entry, Journal};
use lease::{Deadline, Lease, Leases};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use steadyd_config::Config;
use steadyd_kernel::sys::sleep_until;
use steadyd_policy::Route;
use steadyd_proto::Prefix;
use steadyd_rib::{AnnouncedAttributes, Rib, Throttle};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{info, warn};

/// Prefixes for one turn at the RIB, and for one line of a rewritten journal.
const PAGE: usize = 4096;

pub(crate) enum Change {
    Announce { prefixes: Vec<Prefix>, attributes: AnnouncedAttributes, lease: Option<Duration> },
    Withdraw(Vec<Prefix>),
    WithdrawAll,
}

/// The answer to a change. Fields may be added, never changed.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Receipt {
    /// The routes that are new, different or gone. A renewal is none of these.
    pub(crate) changed: usize,
    /// Those of the call that `originate-policy` rejects.
    pub(crate) rejected: usize,
    pub(crate) warnings: Vec<String>,
}

/// `show announced --json`. Fields may be added, never changed.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct AnnouncedView {
    pub(crate) prefix: Prefix,
    #[serde(flatten)]
    pub(crate) attributes: Arc<AnnouncedAttributes>,
    /// Seconds, rounded up. Null without a lease.
    pub(crate) expires_in: Option<u64>,
    /// Whether `originate-policy` rejects it.
    pub(crate) rejected: bool,
}

enum Call {
    Change(Change, oneshot::Sender<anyhow::Result<Receipt>>),
    List(oneshot::Sender<Vec<AnnouncedView>>),
}

/// The way to a running [`Announcer`].
#[derive(Clone)]
pub(crate) struct Announcements {
    calls: mpsc::Sender<Call>,
    expired: Arc<AtomicU64>,
}

impl Announcements {
    async fn call<T>(&self, call: impl FnOnce(oneshot::Sender<T>) -> Call) -> anyhow::Result<T> {
        let (reply, answer) = oneshot::channel();
        self.calls.send(call(reply)).await.ok();
        answer.await.ok().context("the daemon is stopping")
    }

    /// Returns once the RIB has the change.
    pub(crate) async fn change(&self, change: Change) -> anyhow::Result<Receipt> {
        self.call(|reply| Call::Change(change, reply)).await?
    }

    /// Sorted, and with `rejected` left for the RIB to say.
    pub(crate) async fn list(&self) -> anyhow::Result<Vec<AnnouncedView>> {
        let mut views = self.call(Call::List).await?;
        views.sort_unstable_by_key(|view| view.prefix);
        Ok(views)
    }

    /// How many leases have run out since the start.
    pub(crate) fn expired(&self) -> u64 {
        self.expired.load(Relaxed)
    }
}

/// Owns the leases and the journal. It is a task of its own, so that no renewal waits for a reload. Calls
/// reach the journal and the RIB in the same order.
pub(crate) struct Announcer {
    leases: Leases,
    journal: Journal,
    expired: Arc<AtomicU64>,
    changes: Throttle,
    expiries: Throttle,
    failures: Throttle,
}

fn entries(leases: &Leases) -> Vec<Entry> {
    let mut entries = Vec::new();
    for (lease, prefixes) in leases.groups() {
        entries.extend(prefixes.chunks(PAGE).map(|page| Entry {
            prefixes: page.to_vec(),
            attributes: Some(AnnouncedAttributes::clone(&lease.attributes)),
            until: lease.until,
        }));
    }
    entries
}

/// Gives the prefixes that `originate-policy` rejects.
async fn tell(
    rib: &Remote<Rib>,
    mut prefixes: &[Prefix],
    route: Option<Route>,
) -> anyhow::Result<Vec<Prefix>> {
    let mut rejected = Vec::new();
    while !prefixes.is_empty() {
        let route = route.clone();
        let turn = move |rib: &mut Rib, page: &[Prefix]| {
            let len = page.len().min(PAGE.div_ceil(rib.weight_of_origination()));
            (rib.announce(&page[..len], route.as_ref(), Instant::now()), len)
        };
        rejected.extend(rib.take_page(&mut prefixes, PAGE, turn).await?);
    }
    Ok(rejected)
}

impl Announcer {
    /// Gives the RIB what the last run had. That must come before any session, or a neighbor would see a gap.
    pub(crate) fn restore(path: PathBuf, rib: &mut Rib) -> Announcer {
        let entries_found = journal::read(&path);
        let mut announcer = Announcer {
            leases: Leases::default(),
            journal: Journal::new(path),
            expired: Arc::default(),
            changes: Throttle::default(),
            expiries: Throttle::default(),
            failures: Throttle::default(),
        };
        for entry in &entries_found {
            announcer.apply(entry);
        }
        announcer.expired.store(announcer.leases.expire().len() as u64, Relaxed);
        for (lease, prefixes) in announcer.leases.groups() {
            rib.announce(&prefixes, lease.attributes.route().ok().as_ref(), Instant::now());
        }
        if !entries_found.is_empty() {
            info!(routes = announcer.leases.all().len(), "took over what programs had announced");
            if let Err(error) = announcer.journal.replace(&entries(&announcer.leases)) {
                warn!("announcements will not outlast a restart: {error}");
            }
        }
        announcer
    }

    pub(crate) fn spawn(
        self,
        rib: Remote<Rib>,
        config: watch::Receiver<Arc<Config>>,
    ) -> Announcements {
        let (calls, receiver) = mpsc::channel(1);
        let announcements = Announcements { calls, expired: self.expired.clone() };
        tokio::spawn(self.run(receiver, rib, config));
        announcements
    }

    async fn run(
        mut self,
        mut calls: mpsc::Receiver<Call>,
        rib: Remote<Rib>,
        config: watch::Receiver<Arc<Config>>,
    ) {
        loop {
            let next_end = self.leases.next_end().map(|end| Instant::now() + end.left());
            tokio::select! {
                call = calls.recv() => match call {
                    Some(Call::Change(change, reply)) => {
                        let limit = config.borrow().max_announced;
                        reply.send(self.change(change, limit, &rib).await).ok();
                    }
                    Some(Call::List(reply)) => drop(reply.send(self.views())),
                    None => return,
                },
                () = sleep_until(next_end) => self.expire(&rib).await,
            }
        }
    }

    /// Gives how many routes have changed.
    fn apply(&mut self, entry: &Entry) -> usize {
        let attributes = entry.attributes.clone().map(Arc::new);
        let lease = attributes.map(|attributes| Lease { attributes, until: entry.until });
        entry.prefixes.iter().filter(|&&prefix| self.leases.set(prefix, lease.as_ref())).count()
    }

    /// The entry for a change, unless that is refused.
    fn admit(&self, change: Change, limit: usize) -> anyhow::Result<Entry> {
        let held = self.leases.all();
        let withdrawal = |prefixes| Ok(Entry { prefixes, attributes: None, until: None });
        match change {
            Change::Announce { mut prefixes, attributes, lease } => {
                prefixes.sort_unstable();
                prefixes.dedup();
                for prefix in &prefixes {
                    ensure!(prefix.is_routable(), "{prefix} is not a prefix that can be routed");
                }
                let new = prefixes.iter().filter(|prefix| !held.contains_key(prefix)).count();
                ensure!(
                    new == 0 || held.len() + new <= limit,
                    "{} prefixes are announced, and {new} more would pass {limit}: raise `[control] max-announced`",
                    held.len()
                );
                Ok(Entry {
                    prefixes,
                    attributes: Some(attributes),
                    until: lease.map(Deadline::after),
                })
            }
            Change::Withdraw(mut prefixes) => {
                prefixes.retain(|prefix| held.contains_key(prefix));
                withdrawal(prefixes)
            }
            Change::WithdrawAll => withdrawal(held.keys().copied().collect()),
        }
    }

    /// It is taken whole or not at all.
    async fn change(
        &mut self,
        change: Change,
        limit: usize,
        rib: &Remote<Rib>,
    ) -> anyhow::Result<Receipt> {
        let entry = self.admit(change, limit)?;
        let route = entry.attributes.as_ref().map(AnnouncedAttributes::route);
        let route = route.transpose().map_err(|why| anyhow!(why))?;
        let Some(&prefix) = entry.prefixes.first() else {
            return Ok(Receipt { changed: 0, rejected: 0, warnings: Vec::new() });
        };
        let changed = self.apply(&entry);
        let mut warnings = Vec::new();
        let written = match self.leases.all().len() {
            0 => self.journal.replace(&[]),
            _ => self.journal.add(&entry, || entries(&self.leases)),
        };
        if let Err(error) = written {
            let warning = format!("announcements will not outlast a restart: {error}");
            if let Some(unlogged) = self.failures.admit(Instant::now()) {
                warn!(unlogged, "{warning}");
            }
            warnings.push(warning);
        }
        if let Some(unlogged) = (changed > 0).then(|| self.changes.admit(Instant::now())).flatten()
        {
            let verb = if route.is_some() { "announced" } else { "withdrawn" };
            info!(%prefix, routes = changed, unlogged, "{verb} by a program");
        }
        let rejected = tell(rib, &entry.prefixes, route).await?;
        warnings.extend(rejected.split_first().map(|(first, more)| match more.len() {
            0 => format!("`originate-policy` rejects {first}, so no neighbor hears of it"),
            more => format!(
                "`originate-policy` rejects {first} and {more} more, so no neighbor hears of them"
            ),
        }));
        Ok(Receipt { changed, rejected: rejected.len(), warnings })
    }

    /// The journal need not hear of this: it has the deadlines.
    async fn expire(&mut self, rib: &Remote<Rib>) {
        let prefixes = self.leases.expire();
        let Some(prefix) = prefixes.first() else { return };
        self.expired.fetch_add(prefixes.len() as u64, Relaxed);
        if let Some(unlogged) = self.expiries.admit(Instant::now()) {
            warn!(%prefix, routes = prefixes.len(), unlogged, "withdrawn: the lease was not renewed");
        }
        tell(rib, &prefixes, None).await.ok();
    }

    fn views(&self) -> Vec<AnnouncedView> {
        let view = |(&prefix, lease): (&Prefix, &Lease)| AnnouncedView {
            prefix,
            attributes: lease.attributes.clone(),
            expires_in: lease.until.map(|until| until.left().as_secs_f64().ceil() as u64),
            rejected: false,
        };
        self.leases.all().iter().map(view).collect()
    }
}
