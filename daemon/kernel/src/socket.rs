//! Listeners, and the marks that every socket toward a neighbor gets.

use crate::sys;
use socket2::{Domain, SockRef, Socket, Type};
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::num::NonZeroU32;
use std::sync::OnceLock;
use steadyd_rib::host::{LinkId, is_link_local};
use tokio::net::TcpListener;

/// DSCP CS6, network control.
const TRAFFIC_CLASS: u32 = 0xc0;

/// The device of the VRF that sessions stay in. A process serves one.
static VRF: OnceLock<LinkId> = OnceLock::new();

pub(crate) fn stay_in(vrf: LinkId) {
    VRF.get_or_init(|| vrf);
}

/// The link that a socket is tied to. Its VRF does not count.
pub fn link_of(socket: &Socket) -> io::Result<Option<LinkId>> {
    Ok(socket.device_index_v4()?.map(NonZeroU32::get).filter(|link| VRF.get() != Some(link)))
}

/// Ties a socket to this link, or else to our VRF.
fn tie(socket: &Socket, link: Option<LinkId>) -> io::Result<()> {
    // The kernel has already tied a link-local connection, and may refuse to do it twice.
    match link.or(VRF.get().copied()).and_then(NonZeroU32::new) {
        Some(device) if link_of(socket)?.is_none() => socket.bind_device_by_index_v4(Some(device)),
        _ => Ok(()),
    }
}

/// For a UDP socket that hears all neighbors, before it is bound. The daemons of several VRFs can have
/// the same port only if each allows that, which the kernel limits to one user. Without VRFs it stays
/// ours alone.
pub fn prepare_to_hear_all(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_port(
        VRF.get().is_some() || std::path::Path::new("/proc/sys/net/vrf").exists(),
    )?;
    tie(socket, None)
}

/// In the default VRF.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    listen_with(address, |_| Ok(()))
}

fn listen_with(
    address: SocketAddr,
    prepare: impl FnOnce(&Socket) -> io::Result<()>,
) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    prepare(&socket)?;
    socket.set_reuse_address(true)?;
    // The address may come later, and a listener should not wait for it.
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        socket.set_freebind_v6(true)?;
    } else {
        socket.set_freebind_v4(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    TcpListener::from_std(socket.into())
}

/// Its half of the handshake must pass any neighbor's check of the TTL.
pub fn listen_for_bgp(address: SocketAddr, link: Option<LinkId>) -> io::Result<TcpListener> {
    let listener = listen_with(address, |socket| {
        socket.set_reuse_port(link.is_some())?;
        tie(socket, link)
    })?;
    // Only now, so that our listeners for single links can share the port and no other daemon does.
    SockRef::from(&listener).set_reuse_port(true)?;
    mark(SockRef::from(&listener), address.is_ipv6(), u8::MAX, None)?;
    sys::keep_first_packets(&listener)?;
    Ok(listener)
}

/// Ties a socket to its link, so that no route that we learn can lead the session elsewhere.
pub fn mark(socket: SockRef<'_>, ipv6: bool, ttl: u8, link: Option<LinkId>) -> io::Result<()> {
    if ipv6 {
        socket.set_unicast_hops_v6(ttl.into())?;
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
    } else {
        socket.set_ttl_v4(ttl.into())?;
        socket.set_tos_v4(TRAFFIC_CLASS)?;
    }
    tie(&socket, link)
}

pub fn scoped(address: IpAddr, port: u16, link: Option<LinkId>) -> SocketAddr {
    match address {
        IpAddr::V6(v6) if is_link_local(address) => {
            SocketAddrV6::new(v6, port, 0, link.unwrap_or(0)).into()
        }
        _ => SocketAddr::new(address, port),
    }
}
