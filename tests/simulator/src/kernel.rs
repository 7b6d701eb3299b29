//! What stands where the kernel would be.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use steadyd_model::Network;
use steadyd_proto::Prefix;
use steadyd_rib::host::{
    Address, ForeignRoute, ForeignRoutes, Gateway, Host, Link, LinkId, Shares, Via,
};
use steadyd_rib::{Destination, FibBatch};

/// steadyd's routes. They outlast the daemon, though not a reboot.
#[derive(Default)]
pub(crate) struct Kernel {
    pub(crate) routes: BTreeMap<Destination, Shares>,
    /// Those of an earlier run that this one has not written.
    unconfirmed: BTreeSet<Destination>,
}

impl Kernel {
    /// Takes over an earlier run's routes, and gives their gateways.
    pub(crate) fn adopt(&mut self) -> Vec<Gateway> {
        self.unconfirmed = self.routes.keys().copied().collect();
        self.routes
            .values()
            .flat_map(|gateways| gateways.iter().map(|share| share.gateway))
            .collect()
    }

    pub(crate) fn write(&mut self, batch: &FibBatch) {
        for &(destination, set) in &batch.routes {
            self.unconfirmed.remove(&destination);
            self.routes.insert(destination, batch.sets[usize::from(set)].clone());
        }
        let swept =
            if batch.sweep { std::mem::take(&mut self.unconfirmed) } else { BTreeSet::new() };
        self.routes
            .retain(|destination, gateways| !gateways.is_empty() && !swept.contains(destination));
    }
}

/// A router's links, addresses and static routes, as they are now.
pub(crate) fn host(network: &Network, router: usize) -> Host {
    let interfaces = [("lo".to_owned(), true)].into_iter().chain(network.interfaces(router));
    let links: BTreeMap<LinkId, Link> =
        (1..).zip(interfaces.map(|(name, up)| Link { name, up })).collect();
    let id = |name: &str| *links.iter().find(|(_, link)| link.name == name).unwrap().0;
    let mut routes = ForeignRoutes::default();
    let mut addresses = Vec::new();
    for (interface, local, length) in network.addresses(router) {
        let address = Address::new(id(&interface), local, Prefix::new(local, length).unwrap());
        if interface != "lo" || local.is_ipv6() {
            routes.insert(address.subnet, ForeignRoute::connected(address.link, 0));
        }
        addresses.push(address);
    }
    for route in network.static_routes(router) {
        let via = route
            .via
            .iter()
            .map(|(interface, gateway)| Via { link: id(interface), gateway: Some(*gateway) });
        let foreign = ForeignRoute {
            metric: route.metric,
            protocol: if route.is_from_dhcp { 16 } else { ForeignRoute::BOOT },
            source: None,
            throws: false,
            drops: route.via.is_none(),
            via: via.collect(),
        };
        routes.insert(route.prefix.parse().unwrap(), foreign);
    }
    Host { links: Arc::new(links), addresses: Arc::new(addresses), routes: Arc::new(routes) }
}
