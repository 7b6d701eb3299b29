//! The neighbors that a daemon would find in a topology: on unnumbered links, and in its ranges.

use crate::Plan;
use crate::site::Knowledge;
use crate::underlay::{Changes, Port};
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use steadyd_config::{Neighbor, Search};
use steadyd_rib::host::is_link_local;
use steadyd_rib::runtime::{RuntimeState, finder, with_neighbors};

impl Plan {
    /// Gives each router the neighbors that it would find, named as the daemon names them.
    pub(crate) fn discover(&mut self) {
        for (router, site) in self.routers.iter().zip(&mut self.underlay.sites) {
            let is_numbered =
                |n: &Arc<Neighbor>| n.peering.search.is_none() && !is_link_local(n.peering.address);
            let has_no_address = site.host.addresses.iter().all(|ours| is_link_local(ours.local));
            if site.is_complete()
                && has_no_address
                && router.config.neighbors.iter().any(is_numbered)
            {
                site.knowledge =
                    Knowledge::Partial("no `ip address add` gives it an address".into());
            }
        }
        let searches = |&router: &usize| {
            self.underlay.sites[router].is_in_topology()
                && self.routers[router].config.neighbors.iter().any(|n| n.peering.search.is_some())
        };
        let mut faults = Vec::new();
        let searching = (0..self.routers.len()).filter(searches);
        let found: Vec<_> =
            searching.map(|router| (router, self.neighbors_found(router, &mut faults))).collect();
        for (router, neighbors) in found {
            self.routers[router].config = with_neighbors(&self.routers[router].config, neighbors);
        }
        self.faults.extend(faults);
    }

    fn neighbors_found(&self, router: usize, faults: &mut Vec<String>) -> Vec<Arc<Neighbor>> {
        let file = &self.routers[router].config;
        let host = &self.underlay.sites[router].host;
        let mut runtime = RuntimeState::default();
        for (&id, link) in host.links.iter().filter(|(_, link)| finder(file, &link.name).is_some())
        {
            let mut speakers = self.underlay.on_link((router, id), &Changes::new());
            let is_silent =
                finder(file, &link.name).is_some_and(|entry| !entry.router_advertisements);
            speakers.retain(|&port| self.makes_itself_known(port, is_silent));
            if speakers.len() > 1 {
                faults.push(format!(
                    "{} finds one neighbor on {}, and {} routers are there: name them by `address`",
                    self.routers[router].name,
                    link.name,
                    speakers.len()
                ));
            }
            let address = speakers
                .first()
                .and_then(|&(site, link)| self.underlay.sites[site].link_local(link));
            runtime.routers.extend(address.map(|address| (id, address)));
        }
        for address in self.dynamic_neighbors(router) {
            let is_in_range = |n: &Arc<Neighbor>| matches!(n.peering.search, Some(Search::Range(range, _)) if range.contains(address));
            let has_own = file.neighbors.iter().any(|n| n.peering.fixed_address() == Some(address));
            if !has_own
                && file.neighbors.iter().any(is_in_range)
                && let Err(why) = runtime.admit(file, address)
            {
                faults.push(format!(
                    "{} refuses whoever calls last: {why}",
                    self.routers[router].name
                ));
            }
        }
        let mut neighbors = runtime.neighbors(file, host);
        neighbors.retain(|n| n.peering.search.is_none() || file.neighbor(&n.name).is_some());
        // An entry that has found nobody stays, to stand for a neighbor that is not in the topology.
        let has_found =
            |entry: &Neighbor| neighbors.iter().any(|n| entry_name(&n.name) == &*entry.name);
        let idle: Vec<_> =
            file.neighbors.iter().filter(|entry| !has_found(entry)).cloned().collect();
        neighbors.extend(idle);
        neighbors.sort_by(|a, b| a.name.cmp(&b.name));
        neighbors
    }

    /// Whether a site sends router advertisements on this interface, or connects from it. It cannot
    /// connect unless it knows our address, or hears us advertise.
    fn makes_itself_known(&self, (site, link): Port, we_are_silent: bool) -> bool {
        let Some(router) = self.routers.get(site) else {
            return !self.underlay.sites[site].is_complete();
        };
        let interface = self.underlay.sites[site].host.link_name(link);
        router.config.neighbors.iter().any(|neighbor| {
            let peering = &neighbor.peering;
            let finds_us = neighbor.router_advertisements || !we_are_silent;
            (peering.search == Some(Search::Interface) && finds_us
                || is_link_local(peering.address))
                && peering.admits_interface(&interface)
        })
    }

    /// The addresses from which the plan's other routers connect to this one.
    fn dynamic_neighbors(&self, router: usize) -> BTreeSet<IpAddr> {
        let has_range = |n: &Arc<Neighbor>| matches!(n.peering.search, Some(Search::Range(..)));
        let mut dynamic = BTreeSet::new();
        if !self.routers[router].config.neighbors.iter().any(has_range) {
            return dynamic;
        }
        for (index, other) in self.routers.iter().enumerate().filter(|(index, _)| *index != router)
        {
            let calls_us = |n: &&Arc<Neighbor>| {
                self.underlay.owners(n.peering.address).iter().any(|port| port.0 == router)
            };
            let entries = other.config.neighbors.iter().filter(calls_us);
            dynamic.extend(entries.filter_map(|entry| self.underlay.source(index, &entry.peering)));
        }
        dynamic
    }
}

/// The name in the file of the entry that found a neighbor.
pub(crate) fn entry_name(neighbor: &str) -> &str {
    neighbor.split('@').next().unwrap_or(neighbor)
}
