//! Interfaces, addresses and static routes: what lies beneath the sessions.

use crate::{Medium, Network};
use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub(crate) const LAN: &str = "lan";
/// What FRR gives every route of its IGP.
const FLAT_METRIC: u32 = 20;
const DEFAULT_METRIC: u32 = 100;

/// An interface, and the router that packets are handed to there.
pub type NextRouter = (String, usize);

/// A route that is not steadyd's.
#[derive(Debug, Clone)]
pub struct KernelRoute {
    pub prefix: String,
    /// The interface and the gateway. `None` for a blackhole.
    pub via: Option<(String, IpAddr)>,
    pub metric: u32,
    /// Otherwise its protocol is `boot`.
    pub is_from_dhcp: bool,
}

pub(crate) fn length_of(prefix: &str) -> u8 {
    prefix.split_once('/').unwrap().1.parse().unwrap()
}

pub(crate) fn lies_inside(inner: &str, outer: &str) -> bool {
    inner != outer && covers(outer, inner)
}

pub(crate) fn covers(outer: &str, inner: &str) -> bool {
    let bits = |prefix: &str| {
        let (address, length) = prefix.split_once('/').unwrap();
        let bits = match address.parse().unwrap() {
            IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
            IpAddr::V6(address) => address.to_bits(),
        };
        (bits, length.parse::<u32>().unwrap())
    };
    let (outer_bits, outer_length) = bits(outer);
    let (inner_bits, inner_length) = bits(inner);
    outer.contains(':') == inner.contains(':')
        && outer_length <= inner_length
        && (outer_bits ^ inner_bits).leading_zeros() >= outer_length
}

fn link_local(router: usize) -> IpAddr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, router as u16 + 1).into()
}

fn loopback(router: usize) -> [IpAddr; 2] {
    let host = router as u8 + 1;
    [
        Ipv4Addr::new(10, 255, 0, host).into(),
        Ipv6Addr::new(0xfdff, 0, 0, 0, 0, 0, 0, host.into()).into(),
    ]
}

impl Network {
    pub fn interface(&self, link: usize) -> String {
        if self.links[link].medium == Medium::Lan { LAN.into() } else { format!("e{link}") }
    }

    /// An end's IPv4 and IPv6 address.
    pub fn addresses_at(&self, link: usize, end: usize) -> [IpAddr; 2] {
        let router = self.links[link].ends[end].router;
        let (subnet, host) = match self.links[link].medium {
            Medium::Loopbacks => return loopback(router),
            Medium::Lan => (250 << 8, router as u8 + 1),
            _ => (link as u16, end as u8 + 1),
        };
        let [high, low] = subnet.to_be_bytes();
        let ipv6 = Ipv6Addr::new(0xfd01, subnet, 0, 0, 0, 0, 0, host.into());
        [Ipv4Addr::new(10, high, low, host).into(), ipv6.into()]
    }

    /// The address that an end speaks from.
    pub fn session_address(&self, link: usize, end: usize) -> IpAddr {
        match self.links[link].medium {
            Medium::Unnumbered => link_local(self.links[link].ends[end].router),
            medium => self.addresses_at(link, end)[usize::from(medium == Medium::CableV6)],
        }
    }

    /// The name under which the daemon at an end shows the other.
    pub fn neighbor_name(&self, link: usize, end: usize) -> String {
        match (self.links[link].medium, end) {
            (Medium::Range, 0) => format!("l{link}@{}", self.session_address(link, 1)),
            (Medium::Unnumbered, 0) if self.links[link].has_link_local_range => {
                format!("l{link}@{}%e{link}", self.session_address(link, 1))
            }
            (Medium::Unnumbered, 0) => format!("l{link}@e{link}"),
            _ => format!("l{link}"),
        }
    }

    /// A router's interfaces apart from `lo`, each with one link and end that lie on it.
    fn ports(&self, router: usize) -> impl Iterator<Item = (usize, usize)> {
        let lan = self.links_of(router).find(|&(link, _)| self.links[link].medium == Medium::Lan);
        self.links_of(router).filter(|&(link, _)| self.links[link].is_cable()).chain(lan)
    }

    /// A router's interfaces apart from `lo`, and whether each has carrier.
    pub fn interfaces(&self, router: usize) -> Vec<(String, bool)> {
        let has_carrier = |link: usize| match self.links[link].medium {
            Medium::Lan => !self.routers[router].unplugged,
            _ => self.links[link].up,
        };
        self.ports(router).map(|(link, _)| (self.interface(link), has_carrier(link))).collect()
    }

    /// A router's addresses, each with its interface and the length of its subnet.
    pub fn addresses(&self, router: usize) -> Vec<(String, IpAddr, u8)> {
        let services = self.routers[router].services.iter();
        let services = services.map(|prefix| prefix.split_once('/').unwrap().0.parse().unwrap());
        let on_lo = loopback(router).into_iter().chain(services);
        let mut all: Vec<_> = on_lo
            .map(|ours: IpAddr| ("lo".to_owned(), ours, if ours.is_ipv4() { 32 } else { 128 }))
            .collect();
        for (link, end) in self.ports(router) {
            all.push((self.interface(link), link_local(router), 64));
            if self.links[link].medium != Medium::Unnumbered {
                let [ipv4, ipv6] = self.addresses_at(link, end);
                all.extend([(self.interface(link), ipv4, 24), (self.interface(link), ipv6, 64)]);
            }
        }
        all
    }

    /// The router that has an address on the interface of this name.
    pub fn owner(&self, interface: &str, address: IpAddr) -> Option<usize> {
        (0..self.routers.len()).find(|&router| {
            self.ports(router).any(|(link, end)| {
                (address == link_local(router) || self.addresses_at(link, end).contains(&address))
                    && self.interface(link) == interface
            })
        })
    }

    /// A router's cables that static routes can take, each with its end.
    pub(crate) fn routed_cables(&self, router: usize) -> impl Iterator<Item = (usize, usize)> {
        self.links_of(router).filter(move |&(link, _)| {
            self.links[link].is_cable()
                && self.links[link].medium != Medium::Unnumbered
                && self.routers[self.across(link, router)].is_member()
        })
    }

    /// The cable and end by which a router's static route to another's loopback leaves, and the
    /// length of the way. The routes take no notice of failures.
    fn first_cable(&self, from: usize, to: usize) -> Option<((usize, usize), u32)> {
        let cables = |router: usize| self.routed_cables(router);
        let mut distances = vec![None; self.routers.len()];
        let mut queue = VecDeque::from([(to, 0)]);
        while let Some((router, distance)) = queue.pop_front() {
            if distances[router].is_none() {
                distances[router] = Some(distance);
                queue.extend(
                    cables(router).map(|(link, _)| (self.across(link, router), distance + 1)),
                );
            }
        }
        let length: u32 = distances[from].filter(|&length| length > 0)?;
        let nearer =
            |&(link, _): &(usize, usize)| distances[self.across(link, from)] == Some(length - 1);
        Some((cables(from).find(nearer)?, length))
    }

    fn metric(&self, length: u32) -> u32 {
        if self.metrics_are_distances { 10 * length } else { FLAT_METRIC }
    }

    /// Where a router hands over packets for another's loopback, and the metric of that route.
    pub(crate) fn toward(&self, from: usize, to: usize) -> Option<(NextRouter, u32)> {
        let ((link, _), length) = self.first_cable(from, to)?;
        let next = (self.interface(link), self.across(link, from));
        let metric =
            if self.routers[from].has_default_route { DEFAULT_METRIC } else { self.metric(length) };
        self.links[link].up.then_some((next, metric))
    }

    pub(crate) fn loopbacks_reach(&self, mut from: usize, to: usize) -> bool {
        while from != to {
            let Some(((_, next), _)) = self.toward(from, to) else { return false };
            from = next;
        }
        true
    }

    pub fn has_loopback_sessions(&self) -> bool {
        self.links.iter().any(|link| link.medium == Medium::Loopbacks)
    }

    pub fn static_routes(&self, router: usize) -> Vec<KernelRoute> {
        let blackhole = |prefix: &String| KernelRoute {
            prefix: prefix.clone(),
            via: None,
            metric: 500,
            is_from_dhcp: self.routers[router].has_dhcp_routes,
        };
        let mut routes: Vec<_> = self.routers[router].blackholes.iter().map(blackhole).collect();
        if self.routers[router].has_default_route {
            let (link, end) = self.routed_cables(router).next().unwrap();
            let gateways = self.addresses_at(link, 1 - end);
            routes.extend(["0.0.0.0/0", "::/0"].into_iter().zip(gateways).map(
                |(prefix, gateway)| {
                    let via = Some((self.interface(link), gateway));
                    KernelRoute {
                        prefix: prefix.into(),
                        via,
                        metric: DEFAULT_METRIC,
                        is_from_dhcp: true,
                    }
                },
            ));
            return routes;
        }
        let members = (0..self.routers.len()).filter(|&other| self.routers[other].is_member());
        for other in members.filter(|_| self.has_loopback_sessions()) {
            let Some(((link, end), length)) = self.first_cable(router, other) else { continue };
            for (address, gateway) in
                loopback(other).into_iter().zip(self.addresses_at(link, 1 - end))
            {
                routes.push(KernelRoute {
                    prefix: format!("{address}/{}", if address.is_ipv4() { 32 } else { 128 }),
                    via: Some((self.interface(link), gateway)),
                    metric: self.metric(length),
                    is_from_dhcp: false,
                });
            }
        }
        routes
    }

    /// Whether packets get from each end of a link to the other.
    pub fn carries(&self, link: usize) -> bool {
        let [a, b] = self.links[link].ends.each_ref().map(|end| end.router);
        match self.links[link].medium {
            Medium::Lan => !self.routers[a].unplugged && !self.routers[b].unplugged,
            Medium::Loopbacks => self.loopbacks_reach(a, b) && self.loopbacks_reach(b, a),
            _ => self.links[link].up,
        }
    }
}
