//! Accepts TCP connections, and hands each to the neighbor that it comes from.

use super::{Command, Contact, Roster, stream};
use crate::host::{Host, is_link_local};
use crate::throttle::Throttle;
use anyhow::anyhow;
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::{sync::Arc, time::Duration};
use steadyd_config::{Listen, Neighbor, Search};
use steadyd_proto::{Family, Prefix, udp::Secret};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tracing::warn;

type Strangers = mpsc::Sender<(TcpStream, SocketAddr)>;

pub(crate) struct Listeners {
    sockets: Vec<Arc<TcpListener>>,
    passwords: BTreeMap<Prefix, Secret>,
}

impl Listeners {
    /// Binds, for tasks that will run on `runtime`.
    pub(crate) fn bind(listen: &Listen, runtime: &Handle) -> anyhow::Result<Listeners> {
        let _inside = runtime.enter();
        let everywhere = Family::ALL.map(Family::unspecified);
        let mut listeners = Vec::new();
        for &address in listen.addresses.as_deref().unwrap_or(&everywhere) {
            let address = SocketAddr::new(address, listen.port);
            match stream::listen_for_bgp(address) {
                Ok(listener) => listeners.push(Arc::new(listener)),
                Err(error)
                    if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                        && listen.addresses.is_none() => {}
                Err(error) => {
                    let fix = match error.kind() {
                        ErrorKind::AddrInUse => {
                            "; stop the other BGP daemon, or set `listen` or `port` under `[router]`"
                        }
                        ErrorKind::PermissionDenied => {
                            "; run with CAP_NET_BIND_SERVICE, or set `port` under `[router]`"
                        }
                        _ => "",
                    };
                    return Err(anyhow!("cannot listen on {address}: {error}{fix}"));
                }
            }
        }
        Ok(Listeners { sockets: listeners, passwords: BTreeMap::new() })
    }

    /// The handshake needs the key here. Each connection is given it again when it is accepted, so
    /// one that could not be set here lets nobody in.
    pub(super) fn set_passwords<'a>(&mut self, neighbors: impl Iterator<Item = &'a Arc<Neighbor>>) {
        let keyed = neighbors.filter_map(|neighbor| {
            let peers = match neighbor.peering.search {
                Some(Search::Range(range, _)) => range,
                _ => Prefix::host(neighbor.peering.fixed_address()?),
            };
            Some((peers, neighbor.peering.password.clone()?))
        });
        let old = std::mem::replace(&mut self.passwords, keyed.collect());
        let removed = old
            .keys()
            .filter(|peers| !self.passwords.contains_key(peers))
            .map(|&peers| (peers, &[][..]));
        let changed = self.passwords.iter().filter(|(peers, key)| old.get(peers) != Some(key));
        for (peers, key) in removed.chain(changed.map(|(&peers, key)| (peers, key.reveal()))) {
            let serves = |socket: &&Arc<TcpListener>| {
                socket.local_addr().is_ok_and(|at| Family::of(at.ip()) == peers.family())
            };
            for socket in self.sockets.iter().filter(serves) {
                if let Err(error) = crate::sys::set_tcp_md5(socket, peers, key) {
                    warn!(%peers, "cannot set `password` for incoming connections: {error}");
                }
            }
        }
    }

    pub(super) fn serve(
        &self,
        runtime: &Handle,
        roster: &watch::Receiver<Roster>,
        host: &watch::Receiver<Arc<Host>>,
        strangers: &Strangers,
    ) {
        for listener in &self.sockets {
            runtime.spawn(accept(
                listener.clone(),
                roster.clone(),
                host.clone(),
                strangers.clone(),
            ));
        }
    }
}

/// Whoever connects faster than it is dealt with loses the surplus.
async fn accept(
    listener: Arc<TcpListener>,
    roster: watch::Receiver<Roster>,
    host: watch::Receiver<Arc<Host>>,
    strangers: Strangers,
) {
    let mut complaints = Throttle::default();
    loop {
        match listener.accept().await {
            Ok((socket, from)) => {
                let unclaimed = hand_over(&roster.borrow(), &host.borrow(), socket, from);
                unclaimed.and_then(|socket| strangers.try_send((socket, from)).ok());
            }
            Err(error) => {
                if let Some(unlogged) = complaints.admit() {
                    warn!(unlogged, "cannot accept a connection: {error}");
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Gives the connection back if it is no neighbor's.
pub(super) fn hand_over(
    roster: &[Contact],
    host: &Host,
    socket: TcpStream,
    from: SocketAddr,
) -> Option<TcpStream> {
    let link = match from {
        SocketAddr::V6(v6) if is_link_local(from.ip()) => Some(host.link_name(v6.scope_id())),
        _ => None,
    };
    let owner = roster.iter().find(|contact| {
        let peering = &contact.neighbor.peering;
        peering.address == from.ip() && (link.is_none() || peering.interface == link)
    });
    let Some(owner) = owner else { return Some(socket) };
    owner.commands.try_send(Box::new(Command::Accepted(socket, from))).ok();
    None
}
