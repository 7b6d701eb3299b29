//! Listeners, and the marks that every socket toward a neighbor gets.

use crate::sys;
use socket2::{Domain, SockRef, Socket, Type};
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::num::NonZeroU32;
use steadyd_rib::host::{LinkId, is_link_local};
use tokio::net::TcpListener;

/// DSCP CS6, network control.
const TRAFFIC_CLASS: u32 = 0xc0;

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    listen_on(address, None)
}

fn listen_on(address: SocketAddr, link: Option<LinkId>) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if link.is_some() {
        socket.set_reuse_port(true)?;
        socket.bind_device_by_index_v4(link.and_then(NonZeroU32::new))?;
    }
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
    let listener = listen_on(address, link)?;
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
    // The kernel has already tied a link-local connection, and may refuse to do it twice.
    if link.is_some() && socket.device_index_v4()?.is_none() {
        socket.bind_device_by_index_v4(link.and_then(NonZeroU32::new))?;
    }
    Ok(())
}

pub fn scoped(address: IpAddr, port: u16, link: Option<LinkId>) -> SocketAddr {
    match address {
        IpAddr::V6(v6) if is_link_local(address) => {
            SocketAddrV6::new(v6, port, 0, link.unwrap_or(0)).into()
        }
        _ => SocketAddr::new(address, port),
    }
}
