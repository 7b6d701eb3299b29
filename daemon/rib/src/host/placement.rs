//! A neighbor's link, and our addresses toward it. TCP, UDP, BFD, the listener, next hops and the
//! planner all ask here, and the answers are those that the kernel would give.

use super::{Address, Gateway, Host, LinkId, Via, is_link_local};
use ahash::AHashMap;
use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use steadyd_config::{Config, Peering};
use steadyd_policy::Reach;
use steadyd_proto::{Escaped, Family, NextHop, PerFamily, Prefix};

/// Where a session runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    /// The link that it must use, if any.
    pub link: Option<LinkId>,
    /// The address that we speak from, as far as that is known before the session.
    pub source: Option<IpAddr>,
}

fn link_down(name: &str) -> String {
    format!("interface {} is down or has no carrier", Escaped(name))
}

impl Host {
    /// Where a session runs, or why it cannot.
    pub fn place(&self, peering: &Peering) -> Result<Place, String> {
        let link = self.link_for(peering)?;
        Ok(Place {
            link,
            source: peering.local_address.or_else(|| self.source(peering.fixed_address()?, link)),
        })
    }

    /// The link of [`Host::place`].
    pub fn link_for(&self, peering: &Peering) -> Result<Option<LinkId>, String> {
        match peering.interface.as_deref() {
            interface if peering.multihop.is_some() || peering.search.is_some() => {
                interface.map(|name| self.link_named(name)).transpose()
            }
            // Routers of one AS often speak between loopbacks.
            None if peering.is_interior() && self.is_behind_a_router(peering.address) => Ok(None),
            interface => self.link_to(peering.address, interface).map(Some),
        }
    }

    /// Whether no subnet of ours holds the address, or a longer route leads to it through a gateway.
    fn is_behind_a_router(&self, address: IpAddr) -> bool {
        let subnets = self.addresses.iter().filter(|ours| ours.subnet.contains(address));
        let Some(longest) = subnets.map(|ours| ours.subnet.length()).max() else { return true };
        self.longest_match(Prefix::host(address)).is_some_and(|(prefix, route)| {
            prefix.length() > longest
                && route.via.iter().any(|via| via.gateway.is_some_and(|g| g != address))
        })
    }

    /// The link that a directly connected neighbor is on, or why there is none. The longest subnet
    /// decides, and among equals the link that is up and that the kernel's route takes.
    fn link_to(&self, neighbor: IpAddr, interface: Option<&str>) -> Result<LinkId, String> {
        let named = interface.map(|name| self.link_named(name)).transpose()?;
        let subnets = self.addresses.iter().filter(|ours| ours.subnet.contains(neighbor));
        let route = self.longest_match(Prefix::host(neighbor));
        let route = route.filter(|(prefix, _)| prefix.length() > 0 && !is_link_local(neighbor));
        let on_link = route.into_iter().flat_map(|(prefix, route)| {
            route
                .via
                .iter()
                .filter(|via| via.gateway.is_none())
                .map(move |via| (prefix.length(), via.link))
        });
        let link = on_link
            .chain(subnets.map(|ours| (ours.subnet.length(), ours.link)))
            .filter(|&(_, link)| named.is_none_or(|named| named == link))
            .min_by_key(|&(length, link)| (Reverse(length), !self.is_up(link)));
        match (link, interface) {
            (Some((_, link)), _) if self.is_up(link) => Ok(link),
            (Some((_, link)), _) => Err(link_down(&self.link_name(link))),
            (None, Some(name)) => {
                Err(format!("interface {name} has no address on the subnet of {neighbor} yet"))
            }
            (None, None) => Err(format!(
                "no interface has an address on the subnet of {neighbor}: add one, or set `multihop` if it is further away"
            )),
        }
    }

    /// The link of this name, if it is up.
    pub fn link_named(&self, name: &str) -> Result<LinkId, String> {
        match self.links.iter().find(|(_, link)| link.name == name) {
            Some((&id, link)) if link.up => Ok(id),
            Some(_) => Err(link_down(name)),
            None => Err(format!("there is no interface {name}")),
        }
    }

    /// The address that the kernel gives packets for a neighbor.
    fn source(&self, neighbor: IpAddr, link: Option<LinkId>) -> Option<IpAddr> {
        let takes_link =
            |via: &&Via| link.is_none_or(|link| link == via.link) && self.is_up(via.link);
        let route = self.longest_match(Prefix::host(neighbor)).map(|(_, route)| route);
        let via = route.and_then(|route| route.via.iter().find(takes_link));
        if let Some(source) = route.filter(|_| via.is_some()).and_then(|route| route.source) {
            return Some(source);
        }
        let link = link.or(via.map(|via| via.link))?;
        let gateway = via.and_then(|via| via.gateway).unwrap_or(neighbor);
        let usable = self.addresses.iter().filter(|ours| {
            Family::of(ours.local) == Family::of(neighbor)
                && is_link_local(ours.local) == is_link_local(neighbor)
                && ours.local.is_loopback() == neighbor.is_loopback()
                && (ours.link == link || !is_link_local(neighbor))
        });
        let best = usable
            .min_by_key(|ours| (ours.link != link, !ours.subnet.contains(gateway), ours.floating));
        best.map(|ours| ours.local)
    }

    /// How the packets of a session reach the neighbor.
    pub fn reach(&self, peering: &Peering) -> Reach {
        let address = peering.address;
        let may_be_far = peering.multihop.is_some() || self.link_for(peering) == Ok(None);
        if !may_be_far || address.is_loopback() || is_link_local(address) {
            return Reach::OnLink;
        }
        let next_hops: Vec<Via> = self.lookup(address, false).collect();
        match self.route_to(address, false) {
            Some(route)
                if next_hops.iter().any(|via| via.gateway.is_some_and(|g| g != address)) =>
            {
                Reach::Routed(route.metric)
            }
            _ if next_hops.is_empty() => Reach::Unresolved,
            _ => Reach::OnLink,
        }
    }

    /// What we advertise as next hop on a session that runs from `local`, over `link` if direct. For
    /// the other family it is an address of the same interface, and if possible one that stays.
    pub fn own_next_hops(
        &self,
        local: IpAddr,
        link: Option<LinkId>,
        extended_next_hop: bool,
    ) -> PerFamily<Option<NextHop>> {
        let home =
            link.or(self.addresses.iter().find(|ours| ours.local == local).map(|ours| ours.link));
        let mut others: Vec<&Address> =
            home.into_iter().flat_map(|link| self.addresses_on(link)).collect();
        // The kernel lists IPv6 addresses in no order that lasts.
        others.sort_by_key(|ours| {
            let is_alone = ours.subnet == Prefix::host(ours.local);
            (ours.floating, is_alone, Some(ours.local).filter(IpAddr::is_ipv6))
        });
        let others = others.iter().map(|ours| ours.local).filter(|other| !other.is_loopback());
        let addresses = [local].into_iter().chain(others);
        let v6 = |wanted: fn(&Ipv6Addr) -> bool| {
            addresses
                .clone()
                .find_map(|a| if let IpAddr::V6(a) = a { Some(a).filter(wanted) } else { None })
        };
        let link_local = v6(Ipv6Addr::is_unicast_link_local).filter(|_| link.is_some());
        let v6 = NextHop::v6(v6(|address| !address.is_unicast_link_local()), link_local);
        let v4 = addresses
            .clone()
            .find_map(|a| if let IpAddr::V4(a) = a { Some(NextHop::V4(a)) } else { None });
        PerFamily::from_fn(
            |family| if family == Family::Ipv4 && !extended_next_hop { v4 } else { v6 },
        )
    }

    /// The only other IPv4 host of each link that has a /30 or a /31.
    pub fn far_ends(&self) -> impl Iterator<Item = Gateway> {
        self.addresses.iter().filter_map(|ours| {
            let IpAddr::V4(local) = ours.local else { return None };
            let flipped = match ours.subnet.length() {
                30 => 0b11,
                31 => 0b01,
                _ => return None,
            };
            Some(Gateway {
                link: ours.link,
                address: Ipv4Addr::from_bits(local.to_bits() ^ flipped).into(),
            })
        })
    }

    /// The prefixes inside a connected subnet that hold a direct neighbor, with the neighbors that each
    /// holds. A route for one would lead that session's packets elsewhere (RFC 7454, 6.1.5).
    pub fn captures(&self, config: &Config) -> Captures {
        let mut captures = Captures::default();
        for neighbor in config.neighbors.iter().filter(|neighbor| !neighbor.disabled) {
            let Some(address) = neighbor.peering.fixed_address().filter(|&a| !is_link_local(a))
            else {
                continue;
            };
            let host = Prefix::host(address);
            let on_link = self.longest_match(host).filter(|&(prefix, _)| self.is_on_link(prefix));
            let Some((subnet, _)) = on_link.filter(|(subnet, _)| subnet.length() > 0) else {
                continue;
            };
            for prefix in
                (subnet.length() + 1..=host.length()).filter_map(|length| host.truncate(length))
            {
                captures.neighbors.entry(prefix).or_default().push(address);
            }
        }
        for &range in &config.ranges {
            let overlaps = |subnet: &Prefix| subnet.covers(range) || range.covers(*subnet);
            let subnets =
                self.connected().filter(overlaps).filter(|&subnet| self.is_on_link(subnet));
            captures.ranges.extend(subnets.map(|subnet| (subnet, range)));
        }
        captures
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Captures {
    neighbors: AHashMap<Prefix, Vec<IpAddr>>,
    /// Connected subnets, each with a range from which neighbors may yet connect.
    ranges: Vec<(Prefix, Prefix)>,
}

/// Whose packets a route would divert.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Victim {
    Neighbor(IpAddr),
    Range(Prefix),
}

impl Captures {
    /// The prefixes that these and others may judge differently. `None` if that could be any.
    pub fn differences<'a>(&'a self, other: &'a Captures) -> Option<impl Iterator<Item = Prefix>> {
        let prefixes = self.neighbors.keys().chain(other.neighbors.keys()).copied();
        (self.ranges == other.ranges)
            .then(|| prefixes.filter(|p| self.neighbors.get(p) != other.neighbors.get(p)))
    }

    #[inline]
    pub fn holds(&self, prefix: Prefix) -> bool {
        self.neighbors.contains_key(&prefix) || self.range_in(prefix).is_some()
    }

    /// Host routes are let through: they are how the hosts of a range announce their services.
    fn range_in(&self, prefix: Prefix) -> Option<Prefix> {
        let is_hit = |(subnet, range): &&(Prefix, Prefix)| {
            *subnet != prefix
                && subnet.covers(prefix)
                && (range.covers(prefix) || prefix.covers(*range))
        };
        let hit = self.ranges.iter().find(is_hit);
        hit.filter(|_| prefix != Prefix::host(prefix.address())).map(|&(_, range)| range)
    }

    /// For a route with these next hops. One that leads to the neighbor alone does it no harm.
    pub fn victim(&self, prefix: Prefix, next_hops: &[IpAddr]) -> Option<Victim> {
        let mut held = self.neighbors.get(&prefix).into_iter().flatten().copied();
        let neighbor = held.find(|&address| next_hops.iter().any(|&hop| hop != address));
        let range = || self.range_in(prefix).filter(|_| !next_hops.is_empty());
        neighbor.map(Victim::Neighbor).or_else(|| range().map(Victim::Range))
    }
}
