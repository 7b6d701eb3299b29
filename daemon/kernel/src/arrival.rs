//! Datagrams, with where they came from and how far.

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use std::io::{self, IoSliceMut};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};
use steadyd_rib::host::LinkId;

pub struct Arrival {
    pub len: usize,
    pub from: IpAddr,
    /// These three are `None` or 0 unless the socket was [`prepare`]d.
    pub to: Option<IpAddr>,
    pub link: LinkId,
    pub ttl: u8,
}

pub fn prepare(socket: &impl AsFd, ipv6: bool) -> io::Result<()> {
    if ipv6 {
        setsockopt(socket, sockopt::Ipv6RecvHopLimit, &true)?;
        setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?;
    } else {
        setsockopt(socket, sockopt::Ipv4RecvTtl, &true)?;
        setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?;
    }
    Ok(())
}

pub fn receive(socket: &impl AsRawFd, buffer: &mut [u8]) -> io::Result<Arrival> {
    let mut buffers = [IoSliceMut::new(buffer)];
    let mut control = nix::cmsg_space!(libc::in6_pktinfo, i32);
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut buffers,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let from = message.address.and_then(|from| {
        from.as_sockaddr_in()
            .map(|v4| v4.ip().into())
            .or(from.as_sockaddr_in6().map(|v6| v6.ip().into()))
    });
    let mut arrival = Arrival {
        len: message.bytes,
        from: from.ok_or(io::ErrorKind::InvalidData)?,
        to: None,
        link: 0,
        ttl: 0,
    };
    for note in message.cmsgs()? {
        match note {
            ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                arrival.ttl = ttl as u8
            }
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                arrival.link = info.ipi_ifindex as LinkId;
                arrival.to = Some(info.ipi_addr.s_addr.to_ne_bytes().into());
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                arrival.link = info.ipi6_ifindex;
                arrival.to = Some(info.ipi6_addr.s6_addr.into());
            }
            _ => {}
        }
    }
    Ok(arrival)
}
