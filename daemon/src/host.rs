//! What the kernel says about this router: its links, its addresses, and the routes that are
//! not ours. A plain value, which the FIB makes and the RIB and the speaker read.

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use steadyd_config::Peering;
use steadyd_policy::Reach;
use steadyd_proto::{Family, NextHop, PerFamily, Prefix};

/// An interface index.
pub(crate) type LinkId = u32;

/// A directly reachable router.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Gateway {
    pub(crate) link: LinkId,
    pub(crate) address: IpAddr,
}

/// Sorted, without repeats.
pub(crate) type Gateways = Arc<[Gateway]>;

/// Where the kernel sends packets for a next hop.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Resolution {
    /// Empty if the next hop is unreachable.
    pub(crate) gateways: Gateways,
    pub(crate) reach: Reach,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) name: String,
    /// Switched on, and with carrier.
    pub(crate) up: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) link: LinkId,
    pub(crate) local: IpAddr,
    pub(crate) subnet: Prefix,
}

/// One next hop of a kernel route. Without a gateway, the prefix is on the link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Via {
    pub(crate) link: LinkId,
    pub(crate) gateway: Option<IpAddr>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ForeignRoute {
    pub(crate) metric: u32,
    pub(crate) is_static: bool,
    /// Empty for a blackhole and its like.
    pub(crate) via: Vec<Via>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct ForeignRoutes {
    /// Each prefix's routes, lowest metric first.
    by_prefix: JointPrefixMap<IpNet, Vec<ForeignRoute>>,
}

impl ForeignRoutes {
    pub(crate) fn insert(&mut self, prefix: Prefix, route: ForeignRoute) {
        let routes = self.by_prefix.entry(prefix.into()).or_default();
        routes.insert(routes.partition_point(|other| other.metric <= route.metric), route);
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Host {
    pub(crate) links: BTreeMap<LinkId, Link>,
    pub(crate) addresses: Vec<Address>,
    pub(crate) routes: Arc<ForeignRoutes>,
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn is_broadcast(subnet: Prefix, address: IpAddr) -> bool {
    address.is_ipv4() && subnet.length() < 31 && IpNet::from(subnet).broadcast() == address
}

impl Host {
    pub(crate) fn is_up(&self, link: LinkId) -> bool {
        self.links.get(&link).is_some_and(|link| link.up)
    }

    pub(crate) fn link_name(&self, link: LinkId) -> String {
        self.links.get(&link).map_or_else(|| format!("#{link}"), |link| link.name.clone())
    }

    pub(crate) fn addresses_on(&self, link: LinkId) -> impl Iterator<Item = &Address> + Clone {
        self.addresses.iter().filter(move |address| address.link == link)
    }

    /// The subnets of the addresses on links that are up.
    pub(crate) fn connected(&self) -> impl Iterator<Item = Prefix> {
        let live = self.addresses.iter().filter(|address| self.is_up(address.link));
        live.map(|address| address.subnet).filter(|subnet| subnet.is_routable())
    }

    pub(crate) fn foreign_prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.routes.by_prefix.keys().filter_map(|net| Prefix::new(net.addr(), net.prefix_len()))
    }

    /// Whether another's route says that the prefix is on a link.
    pub(crate) fn is_on_link(&self, prefix: Prefix) -> bool {
        let routes = self.routes.by_prefix.get(&prefix.into());
        routes.into_iter().flatten().flat_map(|route| &route.via).any(|via| via.gateway.is_none())
    }

    /// Whether another's route keeps ours for this prefix out of the kernel. Ours have this metric.
    pub(crate) fn clashes(&self, prefix: Prefix, metric: u32) -> bool {
        let mut routes = self.routes.by_prefix.get(&prefix.into()).into_iter().flatten();
        self.is_on_link(prefix) || routes.any(|route| route.metric == metric)
    }

    /// The prefixes of the static routes that work.
    pub(crate) fn statics(&self) -> impl Iterator<Item = Prefix> {
        self.foreign_prefixes().filter(|&prefix| self.has_static(prefix))
    }

    pub(crate) fn has_static(&self, prefix: Prefix) -> bool {
        let mut routes = self.routes.by_prefix.get(&prefix.into()).into_iter().flatten();
        prefix.is_routable() && routes.any(|route| route.is_static && self.works(route))
    }

    fn works(&self, route: &ForeignRoute) -> bool {
        route.via.is_empty() || route.via.iter().any(|via| self.is_up(via.link))
    }

    /// The longest match that works, among the routes that are not ours.
    pub(crate) fn longest_match(&self, target: Prefix) -> Option<(Prefix, &ForeignRoute)> {
        let working = self.routes.by_prefix.cover(&target.into()).filter_map(|(net, routes)| {
            let route = routes.iter().find(|route| self.works(route))?;
            Some((Prefix::new(net.addr(), net.prefix_len())?, route))
        });
        working.last()
    }

    /// A default route does not count: it would make any mistaken next hop look reachable.
    fn route_to(&self, address: IpAddr) -> Option<&ForeignRoute> {
        let (prefix, route) = self.longest_match(Prefix::host(address))?;
        (prefix.length() > 0).then_some(route)
    }

    /// The live next hops of the longest match.
    fn lookup(&self, address: IpAddr) -> impl Iterator<Item = Via> {
        let next_hops = self.route_to(address).into_iter().flat_map(|route| &route.via);
        next_hops.copied().filter(|via| self.is_up(via.link))
    }

    /// How packets reach a next hop, for a route of this family. A neighbor on the link `session`
    /// can send us traffic only there, or it could make us loop it through a member; `anywhere`
    /// lifts that.
    pub(crate) fn resolve(
        &self,
        next_hop: NextHop,
        family: Family,
        session: Option<LinkId>,
        anywhere: bool,
    ) -> Resolution {
        let address = next_hop.address();
        let on_session_link = session.filter(|&link| self.is_up(link)).and_then(|link| {
            let direct = self.addresses_on(link).any(|ours| ours.subnet.contains(address));
            let address = next_hop.link_local().map(IpAddr::V6).or(direct.then_some(address))?;
            Some(Gateway { link, address })
        });
        let mut gateways: BTreeSet<Gateway> = match on_session_link {
            Some(gateway) => [gateway].into(),
            None if is_link_local(address) => BTreeSet::new(),
            None => {
                let gateway =
                    |via: Via| Gateway { link: via.link, address: via.gateway.unwrap_or(address) };
                self.lookup(address)
                    .filter(|via| anywhere || session.is_none_or(|link| link == via.link))
                    .map(gateway)
                    .collect()
            }
        };
        let is_ours = |link: LinkId, address: IpAddr| {
            let in_scope = |ours: &Address| ours.link == link || !is_link_local(address);
            self.addresses.iter().any(|ours| {
                ours.local == address && in_scope(ours) || is_broadcast(ours.subnet, address)
            })
        };
        gateways.retain(|g| !is_ours(g.link, g.address) && !is_ours(g.link, address));
        // The kernel forwards IPv4 through IPv6 gateways, but not the other way round.
        gateways.retain(|gateway| family == Family::Ipv4 || gateway.address.is_ipv6());
        let reach = if gateways.is_empty() {
            Reach::Unresolved
        } else if on_session_link.is_some() || gateways.iter().all(|g| g.address == address) {
            Reach::OnLink
        } else {
            self.route_to(address).map_or(Reach::Unresolved, |route| Reach::Routed(route.metric))
        };
        Resolution { gateways: gateways.into_iter().collect(), reach }
    }

    /// How the packets of a session reach the neighbor.
    pub(crate) fn reach(&self, peering: &Peering) -> Reach {
        let address = peering.address;
        let may_be_far = peering.multihop.is_some() || self.link_for(peering) == Ok(None);
        if !may_be_far || address.is_loopback() || is_link_local(address) {
            return Reach::OnLink;
        }
        let next_hops: Vec<Via> = self.lookup(address).collect();
        match self.route_to(address) {
            Some(route)
                if next_hops.iter().any(|via| via.gateway.is_some_and(|g| g != address)) =>
            {
                Reach::Routed(route.metric)
            }
            _ if next_hops.is_empty() => Reach::Unresolved,
            _ => Reach::OnLink,
        }
    }

    /// The link that a session must use, if any, or why it cannot run.
    pub(crate) fn link_for(&self, peering: &Peering) -> Result<Option<LinkId>, String> {
        match peering.interface.as_deref() {
            interface if peering.multihop.is_some() || peering.search.is_some() => {
                interface.map(|name| self.link_named(name)).transpose()
            }
            // Routers of one AS often speak between loopbacks.
            None if peering.is_interior() && !self.has_subnet_for(peering.address) => Ok(None),
            interface => self.link_to(peering.address, interface).map(Some),
        }
    }

    /// The link that a directly connected neighbor is on, or why there is none.
    fn link_to(&self, neighbor: IpAddr, interface: Option<&str>) -> Result<LinkId, String> {
        let named = interface.map(|name| self.link_named(name)).transpose()?;
        let subnets = self.addresses.iter().filter(|ours| ours.subnet.contains(neighbor));
        let on_link =
            self.lookup(neighbor).filter(|via| via.gateway.is_none() && !is_link_local(neighbor));
        let links = subnets.map(|ours| ours.link).chain(on_link.map(|via| via.link));
        let link = links
            .filter(|&link| named.is_none_or(|named| named == link))
            .min_by_key(|&link| !self.is_up(link));
        match (link, interface) {
            (Some(link), _) if self.is_up(link) => Ok(link),
            (Some(link), _) => Err(link_down(&self.link_name(link))),
            (None, Some(name)) => {
                Err(format!("interface {name} has no address on the subnet of {neighbor} yet"))
            }
            (None, None) => Err(format!(
                "no interface has an address on the subnet of {neighbor}: add one, or set `multihop` if it is further away"
            )),
        }
    }

    fn has_subnet_for(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|ours| ours.subnet.contains(address))
    }

    /// The link of this name, if it is up.
    pub(crate) fn link_named(&self, name: &str) -> Result<LinkId, String> {
        match self.links.iter().find(|(_, link)| link.name == name) {
            Some((&id, link)) if link.up => Ok(id),
            Some(_) => Err(link_down(name)),
            None => Err(format!("there is no interface {name}")),
        }
    }

    /// What we advertise as next hop on a session that runs from `local`, over `link` if direct.
    pub(crate) fn own_next_hops(
        &self,
        local: IpAddr,
        link: Option<LinkId>,
        extended_next_hop: bool,
    ) -> PerFamily<Option<NextHop>> {
        let home =
            link.or(self.addresses.iter().find(|ours| ours.local == local).map(|ours| ours.link));
        let others =
            home.into_iter().flat_map(|link| self.addresses_on(link)).map(|ours| ours.local);
        let addresses = [local].into_iter().chain(others.filter(|other| !other.is_loopback()));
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
}

fn link_down(name: &str) -> String {
    format!("interface {} is down or has no carrier", steadyd_proto::Escaped(name))
}
