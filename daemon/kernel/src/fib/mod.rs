//! The kernel's side of routing, on a thread of its own: installs what the RIB has chosen, keeps
//! it installed, and tells the others about the host.

mod backoff;
mod claim;
mod classes;
mod follow;
mod mirror;
mod netlink;
mod nexthops;
mod routes;
mod survey;
mod vrf;

pub use claim::Claim;
pub use vrf::Vrf;

use crate::sys::sleep_until;
use ahash::AHashSet;
use anyhow::{Context, bail};
use classes::Throws;
use follow::Stale;
use mirror::Mirror;
use netlink::{Monitor, Socket};
use routes::Routes;
use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_config::Kernel;
use steadyd_proto::{Escaped, Family, PerFamily, Prefix};
use steadyd_rib::host::{Gateway, Host, LinkId};
use steadyd_rib::{Destination, FibBatch};
use tokio::io::Interest;
use tokio::sync::{Notify, mpsc, watch};
use tracing::{info, warn};

/// The FIB's figures.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FibStats {
    pub installed: PerFamily<u64>,
    pub nexthops: u64,
    pub writes: u64,
    pub errors: u64,
    pub repairs: u64,
    pub overruns: u64,
    pub dumps: u64,
    /// Routes that wait to be repaired or tried again.
    pub waiting: u64,
}

pub struct Fib {
    /// In a VRF, with that one's table.
    kernel: Kernel,
    vrf: Option<Vrf>,
    routes: Routes,
    monitor: Monitor,
    /// For dumps, so that writes can go on while one is read.
    reader: Socket,
    host: watch::Sender<Arc<Host>>,
    stats: watch::Sender<FibStats>,
    mirror: Mirror,
    foreign_protocols: BTreeSet<u8>,
    dormant_links: BTreeSet<LinkId>,
    /// Where others' routes have our table and metric.
    clashes: AHashSet<Destination>,
    stale: Stale,
    /// Routes are not read again before this, so that reading never takes most of our time.
    next_survey: Instant,
    /// The same for telling the others about the host.
    next_publication: Instant,
    frozen: bool,
    throws: Throws,
}

impl Fib {
    /// Reads the kernel, and adopts what an earlier run left in it.
    pub fn open(mut kernel: Kernel, vrf: Option<Vrf>) -> anyhow::Result<Fib> {
        kernel.table = vrf.map_or(kernel.table, |vrf| vrf.table);
        let mut socket = Socket::open().context("cannot open a netlink socket")?;
        // No nexthop has the number 0, so this tests only whether we may ask.
        match socket
            .ask(kernel.protocol, |out| out.delete_nexthop(0))
            .map_err(|refusal| refusal.errno)
        {
            Err(libc::EPERM) if kernel.install => bail!(
                "not allowed to install routes: run with CAP_NET_ADMIN, or set `install = false` under `[kernel]`"
            ),
            Err(libc::EOPNOTSUPP) if kernel.install => {
                bail!("this kernel has no nexthop objects: use Linux 5.3 or later")
            }
            _ => {}
        }
        let mut fib = Fib {
            monitor: Monitor::open(&socket).context("cannot listen to the kernel")?,
            reader: Socket::open()?,
            routes: Routes::new(kernel.clone(), socket),
            kernel,
            vrf,
            host: watch::Sender::default(),
            stats: watch::Sender::default(),
            mirror: Mirror::default(),
            foreign_protocols: BTreeSet::new(),
            dormant_links: BTreeSet::new(),
            clashes: AHashSet::new(),
            next_publication: Instant::now(),
            stale: Stale::default(),
            next_survey: Instant::now(),
            frozen: false,
            throws: Throws::default(),
        };
        fib.read_everything_first().context("cannot read the kernel's routes")?;
        let inherited: u64 = fib.routes.stats.installed.values().sum();
        if inherited > 0 {
            info!(
                routes = inherited,
                "keeping the routes of an earlier run until neighbors have sent theirs"
            );
        }
        Ok(fib)
    }

    pub fn host(&self) -> watch::Receiver<Arc<Host>> {
        self.host.subscribe()
    }

    pub fn stats(&self) -> watch::Receiver<FibStats> {
        self.stats.subscribe()
    }

    /// The gateways of our nexthops: at the start, those of an earlier run.
    pub fn gateways(&self) -> Vec<Gateway> {
        self.routes.nexthops.all_gateways()
    }

    /// `installed`, or why not.
    pub fn status(&self, prefix: Prefix) -> Cow<'static, str> {
        let host = self.host.borrow();
        let in_main_table = self.kernel.table == mirror::main_table(&self.kernel);
        let dead_link =
            host.shadowing_dead_link(prefix, self.kernel.metric).filter(|_| in_main_table);
        match dead_link.map(|link| host.link_name(link)) {
            Some(link) if !ignores_dead_links(prefix.family(), &link) => format!(
                "unused: the route on {} wins though it has no carrier; set the sysctl ignore_routes_with_linkdown",
                Escaped(&link)
            ).into(),
            _ => self.routes.status(Destination::new(prefix, 0)),
        }
    }

    /// Leaves the kernel's routes as they are from now on.
    pub fn freeze(&mut self) {
        self.frozen = true;
    }

    /// Removes everything of ours from the kernel.
    pub fn clear(&mut self) {
        if self.kernel.install {
            self.listen();
            let socket = &mut self.routes.socket;
            let nothing = Host::default();
            if let Err(error) = classes::sync_rules(socket, &self.kernel, &nothing, false)
                .and(self.throws.sync(socket, &self.kernel, &nothing))
            {
                warn!("{error}");
            }
            self.routes.clear();
        }
    }

    /// Works until the RIB or the daemon has gone. `room` tells the RIB to send more, and `holds` is told
    /// the number of our routes.
    pub async fn run(
        &mut self,
        mut batches: mpsc::Receiver<FibBatch>,
        mut closures: mpsc::Receiver<impl FnOnce(&mut Fib)>,
        room: Arc<Notify>,
        installed: impl Fn(Duration),
        mut holds: impl FnMut(usize),
    ) -> io::Result<()> {
        let events = crate::sys::watch(self.monitor.descriptor()?)?;
        loop {
            holds(self.routes.len());
            let deadline = if self.frozen { None } else { self.catch_up() };
            // One that is made again is another device, to which none of our sockets is tied.
            if self.vrf.is_some_and(|vrf| !self.host.borrow().links.contains_key(&vrf.link)) {
                return Err(io::Error::other("our VRF has been deleted"));
            }
            tokio::select! {
                ready = events.ready(Interest::READABLE | Interest::ERROR) => {
                    let mut ready = ready?;
                    if self.listen() {
                        ready.clear_ready();
                    }
                }
                batch = batches.recv(), if !self.frozen => {
                    let Some(batch) = batch else { return Ok(()) };
                    room.notify_one();
                    let since = (!batch.routes.is_empty()).then_some(batch.since);
                    // Hear of others' routes first, so as not to replace one.
                    self.listen();
                    self.routes.apply(batch);
                    if let Some(since) = since {
                        installed(since.elapsed());
                    }
                }
                closure = closures.recv() => match closure {
                    Some(closure) => closure(self),
                    None => return Ok(()),
                },
                () = sleep_until(deadline) => {}
            }
        }
    }

    /// Does whatever is due, and says when more will be.
    fn catch_up(&mut self) -> Option<Instant> {
        if let Err(error) = self.read_what_is_stale() {
            warn!("cannot read the kernel, and will try again: {error}");
            self.stale = Stale::EVERYTHING;
            self.next_survey = Instant::now() + Duration::from_secs(1);
        }
        let now = Instant::now();
        let repairs = self.routes.repairs.take_due(now);
        if !repairs.is_empty() {
            warn!(
                routes = repairs.len(),
                "repairing routes that another program removed or changed"
            );
            self.routes.stats.repairs += repairs.len() as u64;
            self.routes.sync(repairs);
        }
        let retries = self.routes.retries.take_due(now);
        if !retries.is_empty() {
            self.routes.sync(retries);
        }
        let deadline = self.next_look();
        let waiting = (self.routes.repairs.len() + self.routes.retries.len()) as u64;
        self.stats.send_replace(FibStats { waiting, ..self.routes.stats });
        [deadline, self.routes.repairs.deadline(now), self.routes.retries.deadline(now)]
            .into_iter()
            .flatten()
            .min()
    }
}

fn ignores_dead_links(family: Family, link: &str) -> bool {
    ["all", link].into_iter().any(|scope| {
        let setting = std::fs::read_to_string(format!(
            "/proc/sys/net/{family}/conf/{scope}/ignore_routes_with_linkdown"
        ));
        setting.is_ok_and(|text| text.trim() != "0")
    })
}
