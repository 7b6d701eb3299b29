//! What the running daemon adds to its file: the neighbors that it has found, and the operator's
//! standing orders. Together they make the configuration that every other part sees.

use crate::host::{Host, LinkId, is_link_local};
use std::collections::{BTreeMap, BTreeSet};
use std::{net::IpAddr, sync::Arc};
use steadyd_config::{Config, Neighbor, Search};
use steadyd_policy::rpki::Records;
use steadyd_proto::Escaped;

#[derive(Debug, Clone, Default)]
pub struct RuntimeState {
    pub draining: bool,
    /// By name, whether a neighbor has been disabled or enabled by command.
    pub disabled: BTreeMap<Arc<str>, bool>,
    /// The router at the far end of each unnumbered link.
    pub routers: BTreeMap<LinkId, IpAddr>,
    /// Those who have connected from a range.
    pub dynamic: BTreeSet<IpAddr>,
    /// The RPKI's current records, if they are not the ones that were loaded with the file.
    pub records: Option<Records>,
}

/// The entry that finds the neighbor on a link. One that names the link outranks wildcards.
pub fn finder<'a>(file: &'a Config, interface: &str) -> Option<&'a Arc<Neighbor>> {
    let claims = file.neighbors.iter().filter(|neighbor| {
        let peering = &neighbor.peering;
        let on_link = peering.search == Some(Search::Interface) || is_link_local(peering.address);
        on_link && peering.admits_interface(interface)
    });
    claims
        .min_by_key(|neighbor| neighbor.peering.is_plural())
        .filter(|neighbor| neighbor.peering.search.is_some())
}

/// The entry with the narrowest range that holds an address, and its limit.
fn range_of(file: &Config, address: IpAddr) -> Option<(&Arc<Neighbor>, u16)> {
    let holding = file.neighbors.iter().filter_map(|neighbor| match neighbor.peering.search {
        Some(Search::Range(range, most)) if range.contains(address) => {
            Some((range.length(), neighbor, most))
        }
        _ => None,
    });
    let has_own =
        file.neighbors.iter().any(|neighbor| neighbor.peering.fixed_address() == Some(address));
    holding
        .max_by_key(|&(length, ..)| length)
        .filter(|_| !has_own)
        .map(|(_, neighbor, most)| (neighbor, most))
}

pub fn with_neighbors(file: &Config, neighbors: Vec<Arc<Neighbor>>) -> Config {
    let mut config = file.clone();
    config.neighbors = neighbors;
    config
}

impl RuntimeState {
    /// Takes in a dynamic neighbor, or says why not.
    pub fn admit(&mut self, file: &Config, address: IpAddr) -> Result<(), String> {
        let (entry, most) = range_of(file, address).ok_or("no neighbor has this address")?;
        let fellows = self.dynamic.iter().filter(|&&other| {
            other != address
                && range_of(file, other).is_some_and(|(theirs, _)| theirs.name == entry.name)
        });
        if fellows.count() >= most.into() {
            return Err(format!(
                "`{}` has its {most} neighbors: raise `max-neighbors`",
                entry.name
            ));
        }
        self.dynamic.insert(address);
        Ok(())
    }

    /// Expects the dynamic neighbors of an earlier run back. Addresses that no range admits are passed over.
    pub fn recall(&mut self, file: &Config, addresses: impl Iterator<Item = IpAddr>) {
        for address in addresses.filter(|&address| !is_link_local(address)) {
            self.admit(file, address).ok();
        }
    }

    pub fn apply(&self, file: &Config, host: &Host) -> Config {
        self.with(file, self.neighbors(file, host))
    }

    /// The file with these neighbors, and the current records.
    pub fn with(&self, file: &Config, neighbors: Vec<Arc<Neighbor>>) -> Config {
        let mut config = with_neighbors(file, neighbors);
        if let Some(records) = self.records.as_ref().filter(|_| file.rpki.is_some()) {
            config.domain.records = records.clone();
        }
        config
    }

    pub fn neighbors(&self, file: &Config, host: &Host) -> Vec<Arc<Neighbor>> {
        let found = |entry: &Neighbor, place: String, address: Option<IpAddr>| {
            let mut neighbor = entry.clone();
            neighbor.name = format!("{}@{}", entry.name, Escaped(&place)).into();
            if !entry.peering.is_plural() {
                neighbor.name = entry.name.clone();
            } else if entry.peering.search == Some(Search::Interface) {
                neighbor.peering.interface = Some(place);
            }
            if let Some(address) = address {
                (neighbor.peering.address, neighbor.peering.search) = (address, None);
                neighbor.peering.session.extended_next_hop = address.is_ipv6();
            }
            Arc::new(neighbor)
        };
        let searches = file.neighbors.iter().any(|n| n.peering.search == Some(Search::Interface));
        let on_links = host
            .links
            .iter()
            .take_while(|_| searches)
            .filter(|(_, link)| link.name != "lo")
            .filter_map(|(id, link)| {
                Some(found(
                    finder(file, &link.name)?,
                    link.name.clone(),
                    self.routers.get(id).copied(),
                ))
            });
        let dynamic = self.dynamic.iter().filter_map(|&address| {
            Some(found(range_of(file, address)?.0, address.to_string(), Some(address)))
        });
        let singles =
            file.neighbors.iter().filter(|neighbor| !neighbor.peering.is_plural()).cloned();
        let mut neighbors: BTreeMap<Arc<str>, Arc<Neighbor>> = BTreeMap::new();
        for mut neighbor in singles.chain(on_links).chain(dynamic) {
            let disabled = self.disabled.get(&neighbor.name).copied().unwrap_or(neighbor.disabled);
            if self.draining || disabled != neighbor.disabled {
                let changed = Arc::make_mut(&mut neighbor);
                (changed.disabled, changed.terms.draining) = (disabled, self.draining);
            }
            neighbors.insert(neighbor.name.clone(), neighbor);
        }
        neighbors.into_values().collect()
    }
}
