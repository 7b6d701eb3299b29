//! Accepts TCP connections, and hands each to the neighbor that it comes from.

use super::{Command, PeerHandle, PeerTable};
use anyhow::anyhow;
use socket2::SockRef;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::{sync::Arc, time::Duration};
use steadyd_config::{Listen, Neighbor, Search, Transport};
use steadyd_proto::{Family, Prefix, udp::Secret};
use steadyd_rib::Throttle;
use steadyd_rib::host::{Host, LinkId, Place, is_link_local};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

type Strangers = mpsc::Sender<(TcpStream, SocketAddr)>;
type Passwords = BTreeMap<Prefix, Secret>;

/// Where accepted connections go.
#[derive(Clone)]
pub(super) struct Acceptor {
    pub(super) peers: watch::Receiver<PeerTable>,
    pub(super) host: watch::Receiver<Arc<Host>>,
    pub(super) strangers: Strangers,
}

struct Listener {
    socket: Arc<TcpListener>,
    address: SocketAddr,
    /// Set if it serves one link alone. The kernel keeps one password for each address on a socket, and
    /// does not say by which link a connection came. So where neighbors share an address, each of their
    /// links needs a listener of its own.
    link: Option<LinkId>,
    /// Those that the kernel has taken.
    passwords: Passwords,
    task: Option<AbortOnDropHandle<()>>,
}

pub(crate) struct Listeners {
    runtime: Handle,
    all: Vec<Listener>,
    acceptor: Option<Acceptor>,
    /// Those with a password or an interface.
    neighbors: Vec<Arc<Neighbor>>,
    /// The addresses and ranges that neighbors are known to call from.
    admitted: Vec<Prefix>,
    /// Those whose links need a listener of their own.
    sharing: Vec<Arc<Neighbor>>,
    /// The passwords of those that may call by IPv4 on an unnumbered link, as FRR does.
    far_ends: Passwords,
    complaints: Throttle,
}

impl Listener {
    fn open(address: SocketAddr, link: Option<LinkId>) -> io::Result<Listener> {
        let socket = Arc::new(steadyd_kernel::socket::listen_for_bgp(address, link)?);
        Ok(Listener { socket, address, link, passwords: Passwords::new(), task: None })
    }

    /// Gives the peers whose password the kernel does not take, and why.
    fn set_passwords(&mut self, wanted: &Passwords) -> Vec<(Prefix, io::Error)> {
        for (peers, _) in self.passwords.extract_if(.., |peers, _| !wanted.contains_key(peers)) {
            steadyd_kernel::sys::set_tcp_md5(&self.socket, peers, &[]).ok();
        }
        let mut refused = Vec::new();
        for (&peers, key) in
            wanted.iter().filter(|(peers, _)| peers.family() == Family::of(self.address.ip()))
        {
            if self.passwords.get(&peers) != Some(key) {
                match steadyd_kernel::sys::set_tcp_md5(&self.socket, peers, key.reveal()) {
                    Ok(()) => drop(self.passwords.insert(peers, key.clone())),
                    Err(error) => refused.push((peers, error)),
                }
            }
        }
        refused
    }
}

/// The addresses that a neighbor's connections come from, if they are known.
pub(super) fn source_prefix(neighbor: &Neighbor) -> Option<Prefix> {
    match neighbor.peering.search {
        Some(Search::Range(range, _)) => Some(range),
        _ => neighbor.peering.fixed_address().map(Prefix::host),
    }
}

impl Listeners {
    /// Binds, for tasks that will run on `runtime`.
    pub(crate) fn bind(listen: &Listen, runtime: &Handle) -> anyhow::Result<Listeners> {
        let _inside = runtime.enter();
        let everywhere = Family::ALL.map(Family::unspecified);
        let mut all = Vec::new();
        for &address in listen.addresses.as_deref().unwrap_or(&everywhere) {
            let address = SocketAddr::new(address, listen.port);
            match Listener::open(address, None) {
                Ok(listener) => all.push(listener),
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
        Ok(Listeners {
            runtime: runtime.clone(),
            all,
            acceptor: None,
            neighbors: Vec::new(),
            admitted: Vec::new(),
            sharing: Vec::new(),
            far_ends: Passwords::new(),
            complaints: Throttle::default(),
        })
    }

    /// The handshake needs a password here. Each connection is given it again when it is accepted, so
    /// one that could not be set here lets nobody in. Gives those, with a note; they are tried again at
    /// the next call.
    pub(super) fn set_neighbors<'a>(
        &mut self,
        neighbors: impl Iterator<Item = &'a Arc<Neighbor>> + Clone,
        host: &Host,
    ) -> BTreeMap<Prefix, String> {
        let matters = |n: &&Arc<Neighbor>| {
            n.peering.transport == Transport::Tcp
                && (n.peering.password.is_some() || n.peering.interface.is_some())
        };
        self.admitted = neighbors.clone().filter_map(|neighbor| source_prefix(neighbor)).collect();
        self.neighbors = neighbors.filter(matters).cloned().collect();
        let mut by_address = BTreeMap::<IpAddr, Vec<&Arc<Neighbor>>>::new();
        for neighbor in self
            .neighbors
            .iter()
            .filter(|n| n.peering.search.is_none() && n.peering.interface.is_some())
        {
            by_address.entry(neighbor.peering.address).or_default().push(neighbor);
        }
        // A link-local address comes with its link, so only their passwords can be confused.
        let are_confusable = |(address, all): &(IpAddr, Vec<&Arc<Neighbor>>)| {
            all.iter().any(|other| {
                let [a, b] = [&all[0].peering, &other.peering];
                a.interface != b.interface && (!is_link_local(*address) || a.password != b.password)
            })
        };
        self.sharing = by_address
            .into_iter()
            .filter(are_confusable)
            .flat_map(|(_, all)| all)
            .cloned()
            .collect();
        self.follow_links(host);
        self.set_passwords(host)
    }

    /// Opens and closes the listeners of single links.
    pub(super) fn follow_links(&mut self, host: &Host) {
        let wanted = self.single_link_addresses(host);
        self.all.retain(|one| one.link.is_none_or(|link| wanted.contains(&(one.address, link))));
        let before = self.all.len();
        for (address, link) in wanted {
            let _inside = self.runtime.enter();
            if self.all.iter().any(|one| (one.address, one.link) == (address, Some(link))) {
                continue;
            }
            match Listener::open(address, Some(link)) {
                Ok(listener) => self.all.push(listener),
                Err(error) => {
                    if let Some(unlogged) = self.complaints.admit(std::time::Instant::now()) {
                        warn!(
                            unlogged,
                            "cannot listen on interface {}: {error}",
                            host.link_name(link)
                        );
                    }
                }
            }
        }
        let far_ends = self.passwords_of_far_ends(host);
        if std::mem::replace(&mut self.far_ends, far_ends) != self.far_ends
            || self.all.len() > before
        {
            self.set_passwords(host);
            self.accept_on_all();
        }
    }

    /// Only the addresses that the sharing neighbors call. The kernel ties each connection of such a
    /// listener to its link, which would be wrong for one between loopbacks.
    fn single_link_addresses(&self, host: &Host) -> BTreeSet<(SocketAddr, LinkId)> {
        let mut wanted = BTreeSet::new();
        for peering in self.sharing.iter().map(|neighbor| &neighbor.peering) {
            let Ok(Place { link: Some(link), source }) = host.place(peering) else { continue };
            let on_subnet =
                host.addresses_on(link).filter(|ours| ours.subnet.contains(peering.address));
            for local in on_subnet.map(|ours| ours.local).chain(source) {
                let hears = |one: &&Listener| {
                    one.link.is_none()
                        && [local, Family::of(local).unspecified()].contains(&one.address.ip())
                };
                let general = self.all.iter().find(hears);
                wanted.extend(general.map(|one| {
                    (steadyd_kernel::socket::scoped(local, one.address.port(), Some(link)), link)
                }));
            }
        }
        wanted
    }

    fn passwords_of_far_ends(&self, host: &Host) -> Passwords {
        let unnumbered =
            self.neighbors.iter().map(|neighbor| &neighbor.peering).filter(|peering| {
                peering.search == Some(Search::Interface) || is_link_local(peering.address)
            });
        let by_interface: BTreeMap<_, _> = unnumbered
            .filter_map(|peering| Some((peering.interface.as_deref()?, peering.password.as_ref()?)))
            .collect();
        let keyed = host.far_ends().take_while(|_| !by_interface.is_empty()).filter_map(|end| {
            Some((
                Prefix::host(end.address),
                Secret::clone(by_interface.get(&*host.link_name(end.link))?),
            ))
        });
        let has_own_entry = |peers: &Prefix| self.admitted.iter().any(|known| known.covers(*peers));
        keyed.filter(|(peers, _)| !has_own_entry(peers)).collect()
    }

    fn set_passwords(&mut self, host: &Host) -> BTreeMap<Prefix, String> {
        let mut notes = BTreeMap::new();
        for listener in &mut self.all {
            let interface = listener.link.map(|link| host.link_name(link));
            let is_served = |n: &&Arc<Neighbor>| {
                interface.as_ref().is_none_or(|name| n.peering.admits_interface(name))
            };
            let keyed = self.neighbors.iter().filter(is_served);
            let mut wanted = self.far_ends.clone();
            wanted.extend(
                keyed.filter_map(|n| Some((source_prefix(n)?, n.peering.password.clone()?))),
            );
            for (peers, error) in listener.set_passwords(&wanted) {
                let fix = match error.kind() {
                    ErrorKind::OutOfMemory => "; raise the sysctl net.core.optmem_max, and reload",
                    _ => "",
                };
                notes.insert(peers, format!("it cannot connect to us, since the kernel does not take its `password`: {error}{fix}"));
            }
        }
        if let Some((peers, note)) = notes.first_key_value() {
            warn!(%peers, more = notes.len() - 1, "{note}");
        }
        notes
    }

    /// Accepts connections from now on.
    pub(super) fn serve(&mut self, acceptor: Acceptor) {
        self.acceptor = Some(acceptor);
        self.accept_on_all();
    }

    fn accept_on_all(&mut self) {
        let Some(acceptor) = &self.acceptor else { return };
        for listener in self.all.iter_mut().filter(|listener| listener.task.is_none()) {
            let task = self.runtime.spawn(accept(listener.socket.clone(), acceptor.clone()));
            listener.task = Some(AbortOnDropHandle::new(task));
        }
    }
}

/// Whoever connects faster than it is dealt with loses the surplus.
async fn accept(listener: Arc<TcpListener>, Acceptor { peers, host, strangers }: Acceptor) {
    let mut complaints = Throttle::default();
    loop {
        match listener.accept().await {
            Ok((socket, from)) => {
                let unclaimed = hand_over(&peers.borrow(), &host.borrow(), socket, from);
                unclaimed.and_then(|socket| strangers.try_send((socket, from)).ok());
            }
            Err(error) => {
                if let Some(unlogged) = complaints.admit(std::time::Instant::now()) {
                    warn!(unlogged, "cannot accept a connection: {error}");
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Gives the connection back if it is no neighbor's.
pub(super) fn hand_over(
    peers: &[PeerHandle],
    host: &Host,
    socket: TcpStream,
    from: SocketAddr,
) -> Option<TcpStream> {
    // The kernel has tied the connection to its link if that is link-local, or has a listener of its own.
    let link = steadyd_kernel::socket::link_of(&SockRef::from(&socket)).ok().flatten();
    let link = link.map(|link| host.link_name(link));
    let owner = peers.iter().find(|peer| {
        let peering = &peer.neighbor.peering;
        peering.address == from.ip()
            && link.as_ref().is_none_or(|name| peering.admits_interface(name))
    });
    let Some(owner) = owner else { return Some(socket) };
    owner.commands.try_send(Box::new(Command::Accepted(socket, from))).ok();
    None
}
