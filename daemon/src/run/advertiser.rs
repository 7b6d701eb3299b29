//! Router advertisements (RFC 4861), by which the two ends of an unnumbered link find each other.

use socket2::{Domain, Protocol, Socket, Type};
use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv6Addr, SocketAddrV6};
use std::time::{Duration, Instant};
use steadyd_kernel::sys::sleep_until;
use steadyd_kernel::{arrival, sys};
use steadyd_rib::host::{Gateway, LinkId, is_link_local};
use tokio::io::Interest;
use tokio::net::UdpSocket;

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);
const SOLICITATION: [u8; 8] = [133, 0, 0, 0, 0, 0, 0, 0];
/// With a lifetime of 0, so that no host takes us for its default router. A host that has done so for
/// another program's advertisements from our address then drops that route.
const ADVERTISEMENT: [u8; 16] = [134, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const SHORTEST_GAP: Duration = Duration::from_millis(250);
const LONGEST_GAP: Duration = Duration::from_secs(10);

struct Schedule {
    last: Option<Instant>,
    gap: Duration,
    answered: bool,
    advertises: bool,
}

#[derive(Default)]
pub(super) struct Advertiser {
    /// A raw socket, which the event loop can treat as one for UDP.
    socket: Option<UdpSocket>,
    links: BTreeMap<LinkId, Schedule>,
}

impl Advertiser {
    /// Makes sure that it can work.
    pub(super) fn open(&mut self) -> io::Result<()> {
        if self.socket.is_none() {
            let socket =
                Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6))?;
            socket.set_multicast_hops_v6(u8::MAX.into())?;
            socket.set_multicast_loop_v6(false)?;
            arrival::prepare(&socket, true)?;
            sys::filter_icmp(&socket, [SOLICITATION[0], ADVERTISEMENT[0]])?;
            self.socket = Some(UdpSocket::from_std(socket.into())?);
        }
        Ok(())
    }

    /// Listens on these links from now on, and advertises on those that are marked.
    pub(super) fn set_links(&mut self, links: &BTreeMap<LinkId, bool>) {
        let Some(socket) = &self.socket else { return };
        for (link, _) in self.links.extract_if(.., |link, _| !links.contains_key(link)) {
            socket.leave_multicast_v6(&ALL_ROUTERS, link).ok();
        }
        for (&link, &advertises) in links {
            let schedule = self.links.entry(link).or_insert_with(|| {
                // Without it we only miss solicitations, and a forwarding kernel has joined anyway.
                socket.join_multicast_v6(&ALL_ROUTERS, link).ok();
                Schedule { last: None, gap: SHORTEST_GAP / 2, answered: false, advertises }
            });
            schedule.advertises = advertises;
        }
    }

    /// Advertises until a router does so on one of the links. Safe to cancel.
    pub(super) async fn next(&mut self) -> Gateway {
        let Some(socket) = &self.socket else { return std::future::pending().await };
        loop {
            let now = Instant::now();
            let due = |schedule: &Schedule| schedule.last.map_or(now, |last| last + schedule.gap);
            for (&link, schedule) in
                self.links.iter_mut().filter(|(_, schedule)| due(schedule) <= now)
            {
                let send = |message: &[u8], group| {
                    socket2::SockRef::from(socket)
                        .send_to(message, &SocketAddrV6::new(group, 0, 0, link).into())
                        .ok()
                };
                if schedule.advertises {
                    send(&ADVERTISEMENT, ALL_NODES);
                }
                (!schedule.answered).then(|| send(&SOLICITATION, ALL_ROUTERS));
                (schedule.last, schedule.gap) = (Some(now), (schedule.gap * 2).min(LONGEST_GAP));
            }
            let mut buffer = [0; ADVERTISEMENT.len()];
            let packet = tokio::select! {
                packet = socket.async_io(Interest::READABLE, || arrival::receive(socket, &mut buffer)) => packet,
                () = sleep_until(self.links.values().map(due).min()) => continue,
            };
            let Some(packet) =
                packet.ok().filter(|packet| packet.ttl == u8::MAX && is_link_local(packet.from))
            else {
                continue;
            };
            let Some(schedule) = self.links.get_mut(&packet.link) else { continue };
            if buffer[..2] == SOLICITATION[..2] {
                schedule.gap = SHORTEST_GAP;
            } else if buffer[..2] == ADVERTISEMENT[..2] && packet.len == ADVERTISEMENT.len() {
                schedule.answered = true;
                return Gateway { link: packet.link, address: packet.from };
            }
        }
    }
}
