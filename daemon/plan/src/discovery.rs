//! The neighbors that a daemon would find in a topology: on unnumbered links, and in its ranges.

use crate::Plan;
use crate::site::Knowledge;
use crate::underlay::{Changes, Port};
use std::collections::BTreeSet;
use std::sync::Arc;
use steadyd_config::{Neighbor, Peering, Search};
use steadyd_rib::host::is_link_local;
use steadyd_rib::runtime::{Caller, RuntimeState, entry_name, finder, with_neighbors};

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
        for caller in self.callers(router) {
            if caller.is_in_a_range(file)
                && let Err(why) = runtime.admit(file, caller)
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
                || peering.fixed_address().is_some_and(is_link_local))
                && peering.admits_interface(&interface)
        })
    }

    /// Where the plan's other routers connect to this one from, if it has a range.
    fn callers(&self, router: usize) -> BTreeSet<Caller> {
        let has_range = |n: &Arc<Neighbor>| matches!(n.peering.search, Some(Search::Range(..)));
        let mut callers = BTreeSet::new();
        if !self.routers[router].config.neighbors.iter().any(has_range) {
            return callers;
        }
        let underlay = &self.underlay;
        for (index, other) in self.routers.iter().enumerate().filter(|(index, _)| *index != router)
        {
            let caller = |peering: &Peering| {
                let address = peering.fixed_address()?;
                let (_, link) = if is_link_local(address) {
                    let theirs = underlay.sites[index].host.link_for(peering).ok()??;
                    let found = underlay.find((index, theirs), address, &Changes::new());
                    found.filter(|port| port.0 == router)?
                } else {
                    *underlay.owners(address).iter().find(|port| port.0 == router)?
                };
                let source = underlay.source(index, peering)?;
                Some(Caller::new(source, Some(link), &underlay.sites[router].host))
            };
            callers
                .extend(other.config.neighbors.iter().filter_map(|entry| caller(&entry.peering)));
        }
        callers
    }
}
