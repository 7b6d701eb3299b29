//! `steadyd run`: starts the parts, joins them up, and obeys signals.

mod actions;
mod advertiser;
mod discovery;
mod dry_run;
pub(crate) mod record;
mod reload;
mod systemd;

use crate::announcer::{Announcer, journal};
use crate::handles::{Action, Answer, Handles, State};
use crate::metrics;
use crate::rpki::{Sources, Validator};
use crate::speaker::bfd::Bfd;
use crate::speaker::{Channels, Listeners, Speaker};
use crate::threads::balancer::Balancer;
use crate::threads::input::Inbox;
use crate::threads::rib::RibThread;
use crate::threads::{self, Remote};
use crate::{bmp, control, looking_glass};
use advertiser::Advertiser;
use anyhow::{Context, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use record::{Record, Recorder};
use sd_notify::NotifyState;
use std::path::PathBuf;
use std::{sync::Arc, time::Duration, time::Instant};
use steadyd_config::Config;
use steadyd_kernel::sys::sleep_until;
use steadyd_kernel::{Claim, Fib, Vrf};
use steadyd_proto::Notification;
use steadyd_proto::session::{Down, Restarted};
use steadyd_rib::Throttle;
use steadyd_rib::host::Host;
use steadyd_rib::report::guarantee::Guarantee;
use steadyd_rib::runtime::{Caller, RuntimeState};
use steadyd_rib::{EarlierRun, Names, Rib};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, broadcast, mpsc, watch};
use tracing::{error, info, warn};

pub(crate) const FOREIGN: &str = "a file with `software = \"other\"` is only for `steadyd plan`";
/// A watcher that falls further behind the sessions is told how many events it has missed.
const MAX_UNREAD_EVENTS: usize = 1024;

struct Daemon {
    path: PathBuf,
    /// What the file said, and what to return to unless that is confirmed in time.
    file: Arc<Config>,
    fallback: Option<(Arc<Config>, Instant)>,
    runtime: RuntimeState,
    /// The two together.
    config: watch::Sender<Arc<Config>>,
    state: watch::Sender<State>,
    host: watch::Receiver<Arc<Host>>,
    advertiser: Advertiser,
    validator: Validator,
    /// What its sources have.
    sources: watch::Receiver<Sources>,
    /// Whether the RIB has yet to hear that a cache has answered.
    awaits_records: bool,
    next_reaping: Option<Instant>,
    refusals: Throttle,
    recorder: Recorder,
    journal: PathBuf,
    suppliers: watch::Receiver<Option<Names>>,
    speaker: Speaker,
    stations: bmp::Stations,
    handles: Handles,
}

pub(crate) fn run(path: PathBuf, config: Config) -> anyhow::Result<()> {
    // Each neighbor can need two sockets.
    getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard))
        .ok();
    threads::runtime()?.block_on(serve(path, Arc::new(config)))
}

async fn serve(path: PathBuf, config: Arc<Config>) -> anyhow::Result<()> {
    let listen = |kind| signal(kind).context("cannot listen for signals");
    let mut hangup = listen(SignalKind::hangup())?;
    let mut restart = listen(SignalKind::user_defined2())?;
    let mut terminate = listen(SignalKind::terminate())?;
    let mut interrupt = listen(SignalKind::interrupt())?;
    // These come first: they are what keeps a second daemon away from our routes.
    let record_path = record::path(config.control_socket.as_deref());
    let record = Record::read(&record_path, &path, config.control_socket.clone());
    let control = control::Server::bind(config.control_socket.clone())?;
    if config.kernel.install {
        tokio::spawn(Claim::take(config.kernel.protocol)?.hold());
    }
    let journal = journal::path(&control.path);
    if let Some(record) = &record {
        // `[control] socket` may have changed.
        std::fs::rename(journal::path(record.socket()), &journal).ok();
    }
    let past = Past::of(record, control.was_left_behind, &config);
    let recorder = Recorder::new(record_path, &path, &control.path)?;
    let scrapes = config.metrics.map(metrics::bind).transpose()?;
    let visits = config.looking_glass.listen.map(looking_glass::bind).transpose()?;
    let ((actions, mut pending_actions), (strangers, mut unknown_connections)) =
        (mpsc::channel(1), mpsc::channel(64));
    let mut daemon = Daemon::start(path, config, past, recorder, journal, actions).await?;
    daemon.speaker.listen(&strangers);
    tokio::spawn(control.serve(daemon.handles.clone()));
    scrapes.map(|listener| tokio::spawn(metrics::serve(listener, daemon.handles.clone())));
    visits.map(|listener| tokio::spawn(looking_glass::serve(listener, daemon.handles.clone())));
    tokio::spawn(systemd::report(daemon.handles.clone()));
    systemd::tell(NotifyState::Ready);
    loop {
        let records_expire = daemon.sources.borrow().next_expiry();
        tokio::select! {
            // The outcome is in the log.
            _ = hangup.recv() => drop(daemon.reload(None).await),
            _ = terminate.recv() => return daemon.stop().await,
            _ = interrupt.recv() => return daemon.stop().await,
            _ = restart.recv() => return daemon.stop_for_restart().await,
            Some((action, answer)) = pending_actions.recv() => daemon.carry_out(action, answer).await,
            () = sleep_until(daemon.fallback.as_ref().map(|(_, at)| *at)) => daemon.roll_back().await?,
            Ok(()) = daemon.host.changed() => daemon.review().await?,
            Ok(()) = daemon.suppliers.changed() => daemon.write_record(),
            Ok(()) = daemon.sources.changed() => daemon.follow_records().await?,
            () = sleep_until(records_expire) => daemon.follow_records().await?,
            router = daemon.advertiser.next() => daemon.hear_advertisement(router).await?,
            Some((socket, from)) = unknown_connections.recv() => daemon.receive(socket, from).await?,
            () = sleep_until(daemon.next_reaping) => daemon.reap().await?,
            () = daemon.handles.rib.ended() => bail!("the RIB has stopped; routes stay in the kernel for the next start"),
            () = daemon.handles.fib.ended() => bail!("the FIB has stopped; routes stay in the kernel for the next start"),
        }
    }
}

/// What shows that this run takes over from another, apart from routes in the kernel.
struct Past {
    record: Option<Record>,
    /// Its control socket or its record, which even a run without routes leaves.
    left_a_sign: bool,
}

impl Past {
    /// Removes the routes of an earlier run that this one would never take as its own.
    fn of(record: Option<Record>, socket_was_left: bool, config: &Config) -> Past {
        let ours = config.kernel.install.then_some(config.kernel.protocol);
        let Some(old) =
            record.as_ref().and_then(|record| record.protocol).filter(|&old| Some(old) != ours)
        else {
            return Past { left_a_sign: socket_was_left || record.is_some(), record };
        };
        match Claim::take(old).and_then(|claim| claim.flush()) {
            Ok(routes) => {
                info!(routes, "removed the routes of the earlier run, which had protocol {old}")
            }
            Err(why) => warn!("the routes of the earlier run stay: {why:#}"),
        }
        Past { record: None, left_a_sign: false }
    }
}

impl Daemon {
    async fn start(
        path: PathBuf,
        file: Arc<Config>,
        past: Past,
        recorder: Recorder,
        journal: PathBuf,
        actions: mpsc::Sender<(Action, Answer)>,
    ) -> anyhow::Result<Daemon> {
        let vrf = file.kernel.vrf.as_deref().map(Vrf::enter).transpose()?;
        let sessions = threads::spawn("speaker")?;
        let listeners = Listeners::bind(&file.listen, &sessions)?;
        let mut advertiser = Advertiser::default();
        discovery::open_advertiser(&mut advertiser, &file)?;
        let mut fib = Fib::open(file.kernel.clone(), vrf)?;
        announce(&file);

        let mut validator = Validator::default();
        let sources = validator.sources();
        validator.configure(&file)?;
        let mut runtime = RuntimeState::default();
        let gateways = fib.gateways();
        let mut host = fib.host();
        let recorded = past.record.iter().flat_map(Record::addresses);
        let known = recorded.chain(gateways.iter().map(|at| (at.address, Some(at.link))));
        runtime.recall(&file, known.map(|(at, link)| Caller::new(at, link, &host.borrow())));
        let config = Arc::new(runtime.apply(&file, &host.borrow()));
        let mut rib = Rib::new(config.clone(), host.borrow_and_update().clone(), Instant::now());
        let announcer = Announcer::restore(journal.clone(), &mut rib);
        let start_wait =
            file.rpki.as_ref().filter(|rpki| !rpki.servers.is_empty()).map(|rpki| rpki.start_wait);
        if let Some(wait) = start_wait.filter(|wait| !wait.is_zero()) {
            rib.await_records(Instant::now() + wait);
        }
        let forwarding = past.left_a_sign || !gateways.is_empty();
        let suppliers =
            past.record.as_ref().and_then(|record| record.suppliers_in(&config, &host.borrow()));
        let on_links =
            suppliers.iter().flatten().filter_map(|(name, link)| Some((name.clone(), (*link)?)));
        rib.recover(forwarding.then(|| EarlierRun {
            suppliers: suppliers.as_ref().map(|all| all.keys().cloned().collect()),
            links: on_links.collect(),
            gateways,
        }));
        let (supplier_news, mut suppliers) = watch::channel(rib.suppliers());
        suppliers.mark_changed();
        let restarted = watch::Sender::new(Restarted { waiting: rib.is_deferring(), forwarding });

        let ((input, inbox), (batches, batches_receiver)) = (Inbox::new(), mpsc::channel(2));
        let ((rib_remote, rib_closures), (fib_remote, fib_closures)) =
            (Remote::new(), Remote::new());
        let room = Arc::new(Notify::new());
        let bfd = Bfd::start(&threads::spawn("bfd")?);
        let session_events = broadcast::Sender::new(MAX_UNREAD_EVENTS);
        let news = watch::Sender::new(());
        let current = watch::Sender::new(config.clone());
        let channels = Channels {
            config: current.subscribe(),
            events: session_events.clone(),
            input,
            room: room.clone(),
            host: fib.host(),
            restarted: restarted.subscribe(),
            bfd,
        };
        let mut speaker = Speaker::new(sessions.clone(), channels, listeners);
        let state = watch::Sender::new(State {
            reloaded: true,
            reloaded_at: Instant::now(),
            unconfirmed: false,
            draining: false,
        });
        let latency = metrics::fib_latency()?;
        let stations = bmp::spawn(current.subscribe(), rib_remote.clone(), news.subscribe());
        let handles = Handles {
            config: current.subscribe(),
            peers: speaker.peers(),
            announcements: announcer.spawn(rib_remote.clone(), current.subscribe()),
            collectors: stations.links.clone(),
            news: news.subscribe(),
            session_events,
            started: Instant::now(),
            rib: rib_remote,
            fib: fib_remote,
            fib_stats: fib.stats(),
            fib_latency: latency.clone(),
            rpki: validator.sources(),
            state: state.subscribe(),
            actions,
        };

        let rib_thread = RibThread {
            inbox,
            closures: rib_closures,
            host: host.clone(),
            fib: batches,
            room: room.clone(),
            restarted,
            suppliers: supplier_news,
            news,
            outputs: Default::default(),
        };
        let rib_loop = threads::spawn("rib")?;
        let mut balancer =
            Balancer::new([threads::id_of(&sessions).await?, threads::id_of(&rib_loop).await?]);
        rib_loop.spawn(async move { rib_thread.run(&mut rib, sessions).await });
        threads::spawn("fib")?.spawn(async move {
            let installed = |delay: Duration| latency.observe(delay.as_secs_f64());
            let holds = |routes| balancer.follow(routes);
            if let Err(error) =
                fib.run(batches_receiver, fib_closures, room, installed, holds).await
            {
                error!("cannot follow the kernel: {error}");
            }
        });
        speaker.start(&config, &file).await?;
        host.mark_changed();
        let next_reaping = runtime.dynamic.first().map(|_| Instant::now());
        let refusals = Throttle::default();
        Ok(Daemon {
            path,
            file,
            fallback: None,
            runtime,
            config: current,
            state,
            host,
            advertiser,
            validator,
            sources,
            awaits_records: start_wait.is_some(),
            next_reaping,
            refusals,
            recorder,
            journal,
            suppliers,
            speaker,
            stations,
            handles,
        })
    }

    fn write_record(&mut self) {
        let suppliers = self.suppliers.borrow_and_update().clone();
        let host = self.host.borrow().clone();
        self.recorder.write(&self.config.borrow(), &host, suppliers.as_ref());
    }

    fn publish_state(&self) {
        self.state.send_modify(|state| {
            (state.unconfirmed, state.draining) = (self.fallback.is_some(), self.runtime.draining)
        });
    }

    async fn end_sessions(&mut self, why: Down) -> anyhow::Result<()> {
        systemd::tell(NotifyState::Stopping);
        self.handles.rib.ask(Rib::freeze).await?;
        self.handles.fib.ask(Fib::freeze).await?;
        self.speaker.shut_down(why).await;
        self.stations.stop().await;
        Ok(())
    }

    /// Neighbors hear first, so that traffic moves away while we can still forward it.
    async fn stop(mut self) -> anyhow::Result<()> {
        info!("stopping");
        let text = "steadyd is stopping";
        self.end_sessions(Down::Refused(Notification::SHUTDOWN.with_text(text), text.into()))
            .await?;
        self.handles.fib.ask(Fib::clear).await?;
        self.recorder.remove();
        std::fs::remove_file(&self.journal).ok();
        info!("stopped");
        Ok(())
    }

    /// Leaves the routes for the next run, with the record and the control socket.
    async fn stop_for_restart(mut self) -> anyhow::Result<()> {
        self.end_sessions(Down::Restarting).await?;
        // The RIB's last list may be a moment old.
        let suppliers = self.handles.rib.ask(|rib| rib.suppliers()).await?;
        self.recorder.write(&self.config.borrow(), &self.host.borrow(), suppliers.as_ref());
        info!("stopped for a restart: the routes stay in the kernel");
        crate::logging::flush();
        std::process::exit(0)
    }
}

fn announce(config: &Config) {
    config.warnings.lines().for_each(|warning| warn!("{warning}"));
    let guarantee = Guarantee::of_file(config);
    info!(
        asn = %config.domain.own,
        id = %config.id,
        domain = %guarantee.domain.join(","),
        members = guarantee.members.len(),
        outside = guarantee.outside.len(),
        "configured"
    );
    for condition in guarantee.conditions {
        warn!(neighbor = %condition.neighbor, "`{}` makes the promise conditional: it holds if {}", condition.key, condition.requires);
    }
}
