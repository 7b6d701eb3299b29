//! The nodes and links of a topology: who is on which link, and with which address.

use crate::site::Site;
use ahash::AHashMap;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use steadyd_config::Peering;
use steadyd_lab::Topology;
use steadyd_proto::Prefix;
use steadyd_rib::host::{Host, LinkId};

/// A site, and one of its interfaces.
pub(crate) type Port = (usize, LinkId);
/// The kernels in which links have gone down, by site.
pub(crate) type Changes = BTreeMap<usize, Host>;

pub(crate) struct Underlay {
    /// One for each router of the plan, in the same order, and then the topology's other nodes.
    pub(crate) sites: Vec<Site>,
    cables: AHashMap<Port, Port>,
    owners: AHashMap<IpAddr, Vec<Port>>,
    /// Every prefix that some kernel has a route for, apart from steadyd's.
    pub(crate) kernel_prefixes: BTreeSet<Prefix>,
}

impl Underlay {
    /// Each router comes with its VRF.
    pub(crate) fn new<'a>(
        routers: impl Iterator<Item = (&'a str, Option<&'a str>)>,
        topology: Option<&'a Topology>,
    ) -> Underlay {
        let (mut sites, vrfs): (Vec<_>, Vec<_>) =
            routers.map(|(name, vrf)| (Site::unknown(name), vrf)).unzip();
        let mut places: AHashMap<String, usize> =
            sites.iter().map(|site| site.name.clone()).zip(0..).collect();
        let links = topology.map_or(&[][..], |topology| &topology.links);
        let mut interfaces = AHashMap::<&str, Vec<&str>>::new();
        for end in links.iter().flatten() {
            interfaces.entry(&end.node).or_default().push(&end.interface);
        }
        for node in topology.iter().flat_map(|topology| &topology.nodes) {
            let place = *places.entry(node.name.clone()).or_insert(sites.len());
            sites.resize_with(sites.len().max(place + 1), Site::default);
            sites[place] = Site::of(
                node,
                interfaces.remove(&*node.name).into_iter().flatten(),
                place,
                vrfs.get(place).copied().flatten(),
            );
        }
        let mut cables = AHashMap::new();
        for ends in links {
            let ports = ends.each_ref().map(|end| {
                let site = *places.get(&end.node)?;
                Some((site, sites[site].cable_end(&end.interface)?))
            });
            if let [Some(a), Some(b)] = ports {
                cables.extend([(a, b), (b, a)]);
            }
        }
        let mut owners = AHashMap::<_, Vec<_>>::new();
        for (index, site) in sites.iter().enumerate() {
            for ours in site.host.addresses.iter() {
                owners.entry(ours.local).or_default().push((index, ours.link));
            }
        }
        let kernel_prefixes = sites.iter().flat_map(|site| site.host.foreign_prefixes()).collect();
        let mut underlay = Underlay { sites, cables, owners, kernel_prefixes };
        let unplugged =
            underlay.cables.keys().filter(|&&(site, link)| !underlay.sites[site].host.is_up(link));
        for (site, host) in underlay.with_down(unplugged.copied()) {
            underlay.sites[site].host = host;
        }
        underlay
    }

    /// What the kernels see when these interfaces are down, and so the far ends of their cables.
    pub(crate) fn with_down(&self, ports: impl Iterator<Item = Port>) -> Changes {
        let mut changes = Changes::new();
        for (site, link) in ports.flat_map(|port| [port].into_iter().chain(self.far_end(port))) {
            let host = changes.entry(site).or_insert_with(|| self.sites[site].host.clone());
            std::sync::Arc::make_mut(&mut host.links)
                .entry(link)
                .and_modify(|link| link.up = false);
        }
        changes
    }

    pub(crate) fn host<'a>(&'a self, site: usize, changes: &'a Changes) -> &'a Host {
        changes.get(&site).unwrap_or(&self.sites[site].host)
    }

    pub(crate) fn far_end(&self, port: Port) -> Option<Port> {
        self.cables.get(&port).copied()
    }

    /// Every interface that has a cable, in order.
    pub(crate) fn cabled_ports(&self) -> BTreeSet<Port> {
        self.cables.keys().copied().collect()
    }

    pub(crate) fn owners(&self, address: IpAddr) -> &[Port] {
        self.owners.get(&address).map_or(&[], |owners| owners)
    }

    /// The other sites' interfaces that frames from this one reach, through cables and bridges.
    pub(crate) fn on_link(&self, start: Port, changes: &Changes) -> Vec<Port> {
        let mut reached = BTreeSet::new();
        let mut open = vec![start];
        while let Some(port @ (site, link)) = open.pop() {
            if self.host(site, changes).is_up(link) && reached.insert(port) {
                let bridges = &self.sites[site].bridges;
                let bridge_ports =
                    bridges.iter().filter(|(_, bridge)| **bridge == link).map(|(port, _)| port);
                open.extend(bridge_ports.chain(bridges.get(&link)).map(|&other| (site, other)));
                open.extend(self.far_end(port));
            }
        }
        let answers =
            |&(site, link): &Port| site != start.0 && !self.sites[site].bridges.contains_key(&link);
        reached.into_iter().filter(answers).collect()
    }

    /// Who answers for an address on a link. By ARP, Linux answers for any address that it has.
    pub(crate) fn find(&self, from: Port, address: IpAddr, changes: &Changes) -> Option<Port> {
        let present = self.on_link(from, changes);
        let owners = self.owners(address);
        let elsewhere =
            |(site, _): &&Port| address.is_ipv4() && owners.iter().any(|owner| owner.0 == *site);
        present
            .iter()
            .find(|port| owners.contains(port))
            .or(present.iter().find(elsewhere))
            .copied()
    }

    /// The address that a site's kernel speaks to a neighbor from, as far as its routes show.
    pub(crate) fn source(&self, site: usize, peering: &Peering) -> Option<IpAddr> {
        let place = self.sites[site].host.place(peering);
        peering.local_address.or(place.ok().and_then(|place| place.source))
    }
}
