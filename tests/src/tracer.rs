//! Sends real packets, and sees which hosts they pass.

use crate::Host;
use socket2::{Domain, Protocol, Socket, Type};
use std::collections::BTreeMap;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};

const TTL: u8 = 24;
const UDP: u8 = 17;
const ETHER_TYPES: [u16; 2] = [0x0800, 0x86dd];
const FIRST_PORT: u16 = 20_000;

/// Listens on every interface of some hosts.
pub struct Tracer<'a> {
    hosts: Vec<&'a Host>,
    /// For each host, its IPv4 and its IPv6 packets.
    taps: Vec<[Socket; 2]>,
    /// For each probe, its sender, and the host that saw it with each TTL.
    probes: Vec<(usize, BTreeMap<u8, usize>)>,
}

/// The TTL and the destination port, if it is UDP.
fn read_packet(packet: &[u8]) -> Option<(u8, u16)> {
    let (protocol, ttl, header_len) = match packet.first()? >> 4 {
        4 => (packet[9], packet[8], 20),
        _ => (packet[6], packet[7], 40),
    };
    let port = packet.get(header_len + 2..header_len + 4).filter(|_| protocol == UDP)?;
    Some((ttl, u16::from_be_bytes([port[0], port[1]])))
}

impl<'a> Tracer<'a> {
    pub fn new(hosts: impl IntoIterator<Item = &'a Host>) -> Tracer<'a> {
        let tap = |ether_type: u16| {
            let protocol = Protocol::from(i32::from(ether_type.to_be()));
            let socket =
                Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol)).unwrap();
            socket.set_recv_buffer_size(4 << 20).unwrap();
            socket
        };
        let hosts: Vec<_> = hosts.into_iter().collect();
        let taps = hosts.iter().map(|host| host.enter(|| ETHER_TYPES.map(tap)).unwrap()).collect();
        Tracer { hosts, taps, probes: Vec::new() }
    }

    /// Sends one packet, with `class` as its DSCP and its mark. Gives the number of the probe.
    pub fn send(&mut self, from: usize, to: IpAddr, class: u32) -> usize {
        let target = SocketAddr::new(to, FIRST_PORT + self.probes.len() as u16);
        let socket =
            self.hosts[from].enter(|| Socket::new(Domain::for_address(target), Type::DGRAM, None));
        let socket = socket.unwrap().unwrap();
        socket.set_mark(class).unwrap();
        if to.is_ipv4() {
            socket.set_ttl_v4(TTL.into()).and(socket.set_tos_v4(class << 2)).unwrap();
        } else {
            socket.set_unicast_hops_v6(TTL.into()).and(socket.set_tclass_v6(class << 2)).unwrap();
        }
        // Without a route the kernel refuses it, and then it passes no other host.
        socket.send_to(b"trace", &target.into()).ok();
        self.probes.push((from, BTreeMap::new()));
        self.probes.len() - 1
    }

    /// The names of the hosts that each probe has passed so far, up to the first that it passed twice.
    pub fn ways(&mut self) -> Vec<Vec<&'a str>> {
        let mut buffer = [0; 128];
        for (host, taps) in self.taps.iter_mut().enumerate() {
            for tap in taps {
                while let Ok(len) = tap.read(&mut buffer) {
                    if let Some((ttl, port)) = read_packet(&buffer[..len])
                        && let Some((from, seen)) =
                            self.probes.get_mut(usize::from(port.wrapping_sub(FIRST_PORT)))
                        && (host, ttl) != (*from, TTL)
                    {
                        seen.insert(ttl, host);
                    }
                }
            }
        }
        let way = |(from, seen): &(usize, BTreeMap<u8, usize>)| {
            let mut way = vec![self.hosts[*from].name()];
            for name in seen.values().rev().map(|&host| self.hosts[host].name()) {
                way.push(name);
                if way[..way.len() - 1].contains(&name) {
                    break;
                }
            }
            way
        };
        self.probes.iter().map(way).collect()
    }
}
