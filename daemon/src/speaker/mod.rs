//! Sessions with neighbors: one task each, on a thread that does nothing else, so that
//! keepalives never wait behind the RIB, a table dump or a scrape.

pub(crate) mod bfd;
pub(crate) mod context;
mod listener;
mod status;
mod stream;
mod tcp;
pub(crate) mod tcp_driver;
mod udp;
pub(crate) mod udp_driver;

pub(crate) use listener::Listeners;
pub use status::{SessionEvent, SharedStatus, Status};

use crate::threads::input::InputSender;
use context::SessionContext;
use listener::Acceptor;
use slab::Slab;
use std::net::SocketAddr;
use std::sync::Arc;
use steadyd_config::{Config, Neighbor, Transport};
use steadyd_proto::Notification;
use steadyd_proto::session::{Down, Restarted};
use steadyd_rib::NeighborId;
use steadyd_rib::host::Host;
use tcp::TcpNeighbor;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::{Notify, broadcast, mpsc, watch};
use tokio::task::JoinHandle;
use tokio_util::task::TaskTracker;

/// A session's ways to the rest of the daemon.
#[derive(Clone)]
pub struct Channels {
    pub input: InputSender,
    pub room: Arc<Notify>,
    pub config: watch::Receiver<Arc<Config>>,
    pub host: watch::Receiver<Arc<Host>>,
    pub restarted: watch::Receiver<Restarted>,
    pub bfd: bfd::Bfd,
    pub events: broadcast::Sender<SessionEvent>,
}

pub(crate) enum Command {
    Reset,
    Refresh,
    Accepted(TcpStream, SocketAddr),
    /// New keys that need no reset.
    Configure(Arc<Neighbor>),
    Stop(Down),
}

/// A running neighbor.
#[derive(Clone)]
pub(crate) struct PeerHandle {
    pub(crate) neighbor: Arc<Neighbor>,
    pub(crate) status: SharedStatus,
    /// Boxed, because every channel has room for 32.
    commands: mpsc::Sender<Box<Command>>,
}

impl PeerHandle {
    /// `None` without a session, if the configuration only says "domain" or "outside".
    pub(crate) fn asn(&self) -> Option<steadyd_proto::Asn> {
        match self.neighbor.peering.session.expected {
            steadyd_proto::session::ExpectedAs::Exactly(asn) => Some(asn),
            _ => self.status.lock().agreement.as_ref().map(|agreement| agreement.asn),
        }
    }

    pub(crate) async fn tell(&self, command: Command) {
        self.commands.send(Box::new(command)).await.ok();
    }
}

/// All running neighbors, by name.
pub(crate) type PeerTable = Arc<[PeerHandle]>;

/// Starts and stops the neighbors' tasks.
pub(crate) struct Speaker {
    runtime: Handle,
    channels: Channels,
    running: Slab<(PeerHandle, JoinHandle<()>)>,
    peers: watch::Sender<PeerTable>,
    lingering: TaskTracker,
    listeners: Listeners,
}

impl Speaker {
    pub(crate) fn new(runtime: Handle, channels: Channels, listeners: Listeners) -> Speaker {
        Speaker {
            listeners,
            runtime,
            channels,
            running: Slab::new(),
            peers: watch::Sender::default(),
            lingering: TaskTracker::new(),
        }
    }

    pub(crate) fn peers(&self) -> watch::Receiver<PeerTable> {
        self.peers.subscribe()
    }

    /// Accepts connections from now on. Those of no running neighbor go to `strangers`.
    pub(crate) fn listen(&mut self, strangers: &mpsc::Sender<(TcpStream, SocketAddr)>) {
        let host = self.channels.host.clone();
        self.listeners.serve(Acceptor { peers: self.peers(), host, strangers: strangers.clone() });
    }

    /// Follows a change of the host's links.
    pub(crate) fn follow_links(&mut self) {
        let host = self.channels.host.borrow().clone();
        self.listeners.follow_links(&host);
    }

    /// Gives a connection to its neighbor. False if there is none.
    pub(crate) fn hand_over(&self, socket: TcpStream, from: SocketAddr) -> bool {
        listener::hand_over(&self.peers.borrow(), &self.channels.host.borrow(), socket, from)
            .is_none()
    }

    /// Starts the neighbors that are not running. `file` has the ranges that others may come from.
    pub(crate) async fn start(&mut self, config: &Config, file: &Config) -> anyhow::Result<()> {
        let host = self.channels.host.borrow().clone();
        let refused =
            self.listeners.set_neighbors(config.neighbors.iter().chain(&file.neighbors), &host);
        let mut known = std::collections::HashSet::new();
        for (_, (peer, _)) in &mut self.running {
            if let Some(new) =
                config.neighbor(&peer.neighbor.name).filter(|&new| *new != peer.neighbor)
            {
                peer.neighbor = new.clone();
                peer.tell(Command::Configure(new.clone())).await;
            }
            known.insert(peer.neighbor.name.clone());
        }
        for neighbor in config.neighbors.iter().filter(|neighbor| !known.contains(&neighbor.name)) {
            let (commands, inbox) = mpsc::channel(4);
            let slot = self.running.vacant_entry();
            let status = SharedStatus::default();
            let context = SessionContext::new(
                NeighborId(slot.key() as u32),
                neighbor.clone(),
                status.clone(),
                self.channels.clone(),
            );
            let task = match neighbor.peering.transport {
                Transport::Udp(settings) => self.runtime.spawn(
                    udp::UdpNeighbor::new(context, settings, config.listen.port)?.run(inbox),
                ),
                _ => self
                    .runtime
                    .spawn(Box::new(TcpNeighbor::new(context, self.lingering.clone())).run(inbox)),
            };
            slot.insert((PeerHandle { neighbor: neighbor.clone(), status, commands }, task));
        }
        let mut peers: Vec<PeerHandle> =
            self.running.iter().map(|(_, (peer, _))| peer.clone()).collect();
        peers.sort_by(|a, b| a.neighbor.name.cmp(&b.neighbor.name));
        for peer in &peers {
            let note =
                listener::source_prefix(&peer.neighbor).and_then(|peers| refused.get(&peers));
            peer.status.lock().refused_password = note.cloned();
        }
        self.peers.send_replace(peers.into());
        Ok(())
    }

    /// Stops the neighbors that a new configuration removes, or whose session it changes.
    pub(crate) async fn retire(&mut self, config: &Config) {
        self.stop(|old| match config.neighbor(&old.name) {
            None if old.name.contains('@') => Some(Down::Refused(
                Notification::DECONFIGURED,
                "its interface or address no longer fits the configuration".into(),
            )),
            None => Some(Down::Refused(
                Notification::DECONFIGURED,
                "it was removed from the configuration".into(),
            )),
            Some(new) if new.peering != old.peering => {
                Some(Down::Refused(Notification::RECONFIGURED, "its configuration changed".into()))
            }
            Some(_) => None,
        })
        .await;
    }

    /// Ends every session, and waits for the NOTIFICATIONs to leave.
    pub(crate) async fn shut_down(&mut self, why: Down) {
        self.stop(|_| Some(why.clone())).await;
        self.lingering.close();
        self.lingering.wait().await;
        self.channels.bfd.flush().await;
    }

    async fn stop(&mut self, why: impl Fn(&Neighbor) -> Option<Down>) {
        let doomed =
            self.running.iter().filter_map(|(key, (peer, _))| Some((key, why(&peer.neighbor)?)));
        let mut tasks = Vec::new();
        for (key, why) in doomed.collect::<Vec<_>>() {
            let (peer, task) = self.running.remove(key);
            peer.tell(Command::Stop(why)).await;
            tasks.push(task);
        }
        // A number is free for another neighbor only once the RIB has been told that this one went.
        for task in tasks {
            task.await.ok();
        }
    }
}
