//! What the kernel says about this router: its links, its addresses, and the routes that are
//! not ours. A plain value, which the FIB makes and the RIB and the speaker read.

mod placement;
mod share;

pub use placement::{Captures, Place, Victim};
pub use share::{Share, Shares, shares};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use steadyd_policy::Reach;
use steadyd_proto::{Family, NextHop, Prefix};

/// An interface index.
pub type LinkId = u32;

/// A directly reachable router.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Gateway {
    pub link: LinkId,
    pub address: IpAddr,
}

impl Gateway {
    /// Stands for a blackhole, alone in its set. No interface has the index 0.
    pub fn blackhole(family: Family) -> Gateway {
        Gateway { link: 0, address: family.unspecified() }
    }

    pub fn is_blackhole(self) -> bool {
        self.link == 0
    }
}

/// Sorted, without repeats.
pub type Gateways = Arc<[Gateway]>;

/// Where the kernel sends packets for a next hop.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Resolution {
    /// Empty if the next hop is unreachable.
    pub gateways: Gateways,
    pub reach: Reach,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Link {
    pub name: String,
    /// Switched on, and with carrier.
    pub up: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address {
    pub link: LinkId,
    pub local: IpAddr,
    pub subnet: Prefix,
    /// Secondary, temporary or deprecated, as addresses that move between routers are.
    pub floating: bool,
}

impl Address {
    pub fn new(link: LinkId, local: IpAddr, subnet: Prefix) -> Address {
        Address { link, local, subnet, floating: false }
    }
}

/// The neighbor that has sent a next hop.
#[derive(Debug, Clone, Copy)]
pub struct Sender {
    pub address: IpAddr,
    /// The link of its session, if that is direct. It can send us traffic only there, or it could
    /// make us loop it through a member.
    pub link: Option<LinkId>,
    /// Other software in our own AS passes on next hops from all over it (RFC 4271, 5.1.3).
    pub passes_on_next_hops: bool,
    /// Whether its next hops may resolve through a default route.
    pub may_use_default: bool,
}

/// One next hop of a kernel route. Without a gateway, the prefix is on the link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Via {
    pub link: LinkId,
    pub gateway: Option<IpAddr>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ForeignRoute {
    pub metric: u32,
    /// Who made it, by the kernel's numbers.
    pub protocol: u8,
    /// The source address that it names for our own packets.
    pub source: Option<IpAddr>,
    /// Whether it is a `blackhole`, `unreachable` or `prohibit` route.
    pub drops: bool,
    /// Whether it is a `throw` route, which stands for none.
    pub throws: bool,
    /// Empty for those, and for others that lead to no link.
    pub via: Vec<Via>,
}

impl ForeignRoute {
    /// The protocol of the routes that the kernel makes for addresses.
    pub const KERNEL: u8 = 2;
    /// That of `ip route add`, unless it is given another.
    pub const BOOT: u8 = 3;
    const STATIC: u8 = 4;

    /// The kernel's own route for a subnet.
    pub fn connected(link: LinkId, metric: u32) -> ForeignRoute {
        let via = vec![Via { link, gateway: None }];
        ForeignRoute {
            metric,
            protocol: ForeignRoute::KERNEL,
            source: None,
            drops: false,
            throws: false,
            via,
        }
    }

    pub fn is_connected(&self) -> bool {
        self.protocol == ForeignRoute::KERNEL
    }

    pub fn is_static(&self) -> bool {
        matches!(self.protocol, ForeignRoute::BOOT | ForeignRoute::STATIC)
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct ForeignRoutes {
    /// Each prefix's routes, lowest metric first.
    by_prefix: JointPrefixMap<IpNet, Vec<ForeignRoute>>,
}

impl ForeignRoutes {
    pub fn insert(&mut self, prefix: Prefix, route: ForeignRoute) {
        let routes = self.by_prefix.entry(prefix.into()).or_default();
        routes.insert(routes.partition_point(|other| other.metric <= route.metric), route);
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Host {
    pub links: Arc<BTreeMap<LinkId, Link>>,
    pub addresses: Arc<Vec<Address>>,
    pub routes: Arc<ForeignRoutes>,
}

pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn is_broadcast(subnet: Prefix, address: IpAddr) -> bool {
    address.is_ipv4() && subnet.length() < 31 && IpNet::from(subnet).broadcast() == address
}

impl Host {
    pub fn is_up(&self, link: LinkId) -> bool {
        self.links.get(&link).is_some_and(|link| link.up)
    }

    pub fn link_name(&self, link: LinkId) -> String {
        self.links.get(&link).map_or_else(|| format!("#{link}"), |link| link.name.clone())
    }

    pub fn addresses_on(&self, link: LinkId) -> impl Iterator<Item = &Address> + Clone {
        self.addresses.iter().filter(move |address| address.link == link)
    }

    /// The subnets of the addresses on links that are up.
    pub fn connected(&self) -> impl Iterator<Item = Prefix> {
        self.live_addresses().map(|address| address.subnet)
    }

    /// The addresses with those subnets.
    pub fn live_addresses(&self) -> impl Iterator<Item = &Address> {
        self.addresses.iter().filter(|ours| self.is_up(ours.link) && ours.subnet.is_routable())
    }

    pub fn foreign_prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.routes.by_prefix.keys().filter_map(|net| Prefix::new(net.addr(), net.prefix_len()))
    }

    /// The prefixes of others' routes that lead over a link, each with whether a program has added it.
    pub fn routes_over(&self, link: LinkId) -> impl Iterator<Item = (Prefix, bool)> {
        self.routes.by_prefix.iter().flat_map(move |(net, routes)| {
            let over_it =
                routes.iter().filter(move |route| route.via.iter().any(|via| via.link == link));
            over_it.filter_map(move |route| {
                Some((Prefix::new(net.addr(), net.prefix_len())?, !route.is_connected()))
            })
        })
    }

    /// Whether another's route says that the prefix is on a link.
    pub fn is_on_link(&self, prefix: Prefix) -> bool {
        let routes = self.routes.by_prefix.get(&prefix.into());
        let mut next_hops = routes.into_iter().flatten().flat_map(|route| &route.via);
        next_hops.any(|via| via.gateway.is_none() && self.is_up(via.link))
    }

    /// Whether another's route keeps ours for this prefix out of the kernel. Ours have this metric.
    pub fn clashes(&self, prefix: Prefix, metric: u32) -> bool {
        let mut routes = self.routes.by_prefix.get(&prefix.into()).into_iter().flatten();
        self.is_on_link(prefix) || routes.any(|route| route.metric == metric)
    }

    /// The link without carrier whose route the kernel prefers to ours, unless it is told to ignore it.
    pub fn shadowing_dead_link(&self, prefix: Prefix, metric: u32) -> Option<LinkId> {
        let best = self.routes.by_prefix.get(&prefix.into())?.first()?;
        best.via.first().filter(|_| best.metric < metric && !self.works(best)).map(|via| via.link)
    }

    /// Others' routes for a prefix that work and could be advertised, lowest metric first.
    pub fn working_routes(&self, prefix: Prefix) -> impl Iterator<Item = &ForeignRoute> {
        let routes = self.routes.by_prefix.get(&prefix.into()).filter(|_| prefix.is_routable());
        routes.into_iter().flatten().filter(|route| self.works(route) && !route.throws)
    }

    fn works(&self, route: &ForeignRoute) -> bool {
        route.via.is_empty() || route.via.iter().any(|via| self.is_up(via.link))
    }

    /// The longest match that works, among the routes that are not ours.
    pub fn longest_match(&self, target: Prefix) -> Option<(Prefix, &ForeignRoute)> {
        let working = self.routes.by_prefix.cover(&target.into()).filter_map(|(net, routes)| {
            let route = routes.iter().find(|route| self.works(route))?;
            Some((Prefix::new(net.addr(), net.prefix_len())?, route))
        });
        working.last()
    }

    /// A default route counts only on request: it makes any mistaken next hop look reachable.
    fn route_to(&self, address: IpAddr, may_use_default: bool) -> Option<&ForeignRoute> {
        let (prefix, route) = self.longest_match(Prefix::host(address))?;
        (prefix.length() > 0 || may_use_default).then_some(route)
    }

    /// The live next hops of the longest match.
    fn lookup(&self, address: IpAddr, may_use_default: bool) -> impl Iterator<Item = Via> {
        let next_hops =
            self.route_to(address, may_use_default).into_iter().flat_map(|route| &route.via);
        next_hops.copied().filter(|via| self.is_up(via.link))
    }

    /// Whether a next hop leads to a blackhole that was made for the purpose (RFC 5635, 3).
    ///
    /// One that also holds the sender or an address of ours anchors an aggregate. A next hop ends up
    /// there when its own route is lost, and its routes must then give way to others.
    fn discards(&self, next_hop: IpAddr, sender: Sender) -> bool {
        self.longest_match(Prefix::host(next_hop)).is_some_and(|(prefix, route)| {
            let mut in_use = self.addresses.iter().map(|ours| ours.local).chain([sender.address]);
            route.drops && prefix.length() > 0 && !in_use.any(|address| prefix.contains(address))
        })
    }

    /// How packets reach a next hop, for a route of this family.
    pub fn resolve(&self, next_hop: NextHop, family: Family, sender: Sender) -> Resolution {
        let Sender { link: session, passes_on_next_hops: anywhere, may_use_default, .. } = sender;
        let address = next_hop.address();
        let on_session_link = session.filter(|&link| self.is_up(link)).and_then(|link| {
            let direct = self.addresses_on(link).any(|ours| ours.subnet.contains(address));
            // The link-local address of a third party belongs to the link of its global one (RFC 2545, 3).
            let is_here = |&link_local: &IpAddr| {
                !anywhere || direct || link_local == address || link_local == sender.address
            };
            let link_local = next_hop.link_local().map(IpAddr::V6).filter(is_here);
            Some(Gateway { link, address: link_local.or(direct.then_some(address))? })
        });
        let mut gateways: BTreeSet<Gateway> = match on_session_link {
            Some(gateway) => [gateway].into(),
            None if is_link_local(address) => BTreeSet::new(),
            None => {
                let gateway =
                    |via: Via| Gateway { link: via.link, address: via.gateway.unwrap_or(address) };
                self.lookup(address, may_use_default)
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
            if self.discards(address, sender) { Reach::Blackhole } else { Reach::Unresolved }
        } else if on_session_link.is_some() || gateways.iter().all(|g| g.address == address) {
            Reach::OnLink
        } else {
            self.route_to(address, may_use_default)
                .map_or(Reach::Unresolved, |route| Reach::Routed(route.metric))
        };
        Resolution { gateways: gateways.into_iter().collect(), reach }
    }
}
