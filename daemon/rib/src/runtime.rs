//! What the running daemon adds to its file: the neighbors that it has found, and the operator's
//! standing orders. Together they make the configuration that every other part sees.

use crate::host::{Host, LinkId, is_link_local};
use std::collections::{BTreeMap, BTreeSet};
use std::{fmt, net::IpAddr, sync::Arc};
use steadyd_config::{Config, Neighbor, Peering, Search};
use steadyd_policy::rpki::Records;
use steadyd_proto::Escaped;

#[derive(Debug, Clone, Default)]
pub struct RuntimeState {
    pub draining: bool,
    /// By name, whether a neighbor has been disabled or enabled by command.
    pub disabled: BTreeMap<Arc<str>, bool>,
    /// What those are told that have been disabled.
    pub shutdown_messages: BTreeMap<Arc<str>, String>,
    /// By the name of a neighbor, or else of the entry that has found it, whether its session is drained.
    pub drained: BTreeMap<Arc<str>, bool>,
    /// The router at the far end of each unnumbered link.
    pub routers: BTreeMap<LinkId, IpAddr>,
    /// Those who have connected from a range.
    pub dynamic: BTreeSet<Caller>,
    /// The RPKI's current records, if they are not the ones that were loaded with the file.
    pub records: Option<Records>,
}

/// Where a connection comes from.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Caller {
    address: IpAddr,
    /// Set if the address is link-local.
    interface: Option<String>,
}

impl Caller {
    pub fn new(address: IpAddr, link: Option<LinkId>, host: &Host) -> Caller {
        let link = link.filter(|_| is_link_local(address));
        Caller { address, interface: link.map(|link| host.link_name(link)) }
    }

    /// The one that a neighbor with an address would be.
    pub fn of(Peering { address, interface, .. }: &Peering) -> Caller {
        let interface = interface.clone().filter(|_| is_link_local(*address));
        Caller { address: *address, interface }
    }

    pub fn is_in_a_range(&self, file: &Config) -> bool {
        range_of(file, self).is_some()
    }
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)?;
        self.interface.iter().try_for_each(|name| write!(f, "%{name}"))
    }
}

/// The entry that finds the one neighbor on a link. One that names the link outranks wildcards.
pub fn finder<'a>(file: &'a Config, interface: &str) -> Option<&'a Arc<Neighbor>> {
    let claims = file.neighbors.iter().filter(|neighbor| {
        neighbor.peering.is_link_local() && neighbor.peering.admits_interface(interface)
    });
    claims
        .min_by_key(|neighbor| neighbor.peering.has_wildcard())
        .filter(|neighbor| neighbor.peering.search == Some(Search::Interface))
}

/// The entry with the narrowest range that holds a caller, and its limit.
fn range_of<'a>(file: &'a Config, caller: &Caller) -> Option<(&'a Arc<Neighbor>, u16)> {
    let is_on_its_link = |peering: &Peering| match &caller.interface {
        Some(name) => peering.is_link_local() && peering.admits_interface(name),
        None => !is_link_local(caller.address),
    };
    let entries = || file.neighbors.iter().filter(|neighbor| is_on_its_link(&neighbor.peering));
    let holding = entries().filter_map(|neighbor| match neighbor.peering.search {
        Some(Search::Range(range, most)) if range.contains(caller.address) => {
            Some(((range.length(), !neighbor.peering.has_wildcard()), neighbor, most))
        }
        _ => None,
    });
    let has_own = entries()
        .any(|neighbor| neighbor.peering.fixed_address() == Some(caller.address))
        || caller.interface.as_ref().is_some_and(|name| finder(file, name).is_some());
    holding
        .max_by_key(|&(narrowness, ..)| narrowness)
        .filter(|_| !has_own)
        .map(|(_, neighbor, most)| (neighbor, most))
}

/// The name in the file, for a neighbor that may have been found.
pub fn entry_name(name: &str) -> &str {
    name.split_once('@').map_or(name, |(entry, _)| entry)
}

/// Whether a word names a neighbor: by its name, its entry, its group, its address or `all`.
pub fn is_called(neighbor: &Neighbor, word: &str) -> bool {
    let (address, zone) = word.split_once('%').map_or((word, None), |(a, zone)| (a, Some(zone)));
    let is_its_address = address.parse().is_ok_and(|address: IpAddr| {
        neighbor.peering.fixed_address() == Some(address)
            && zone.is_none_or(|zone| neighbor.peering.interface.as_deref() == Some(zone))
    });
    [&*neighbor.name, entry_name(&neighbor.name), "all"].contains(&word)
        || neighbor.group.as_deref() == Some(word)
        || is_its_address
}

/// The neighbor of another configuration that is at the same place.
pub(crate) fn renamed<'a>(old: &Neighbor, new: &'a Config) -> Option<&'a Arc<Neighbor>> {
    new.neighbors.iter().find(|new| {
        new.peering.address == old.peering.address
            && new.peering.interface == old.peering.interface
            && new.peering.search == old.peering.search
    })
}

pub fn with_neighbors(file: &Config, neighbors: Vec<Arc<Neighbor>>) -> Config {
    let mut config = file.clone();
    config.neighbors = neighbors;
    config
}

impl RuntimeState {
    /// Takes in a dynamic neighbor, or says why not.
    pub fn admit(&mut self, file: &Config, caller: Caller) -> Result<(), String> {
        let (entry, most) = range_of(file, &caller).ok_or("no neighbor has this address")?;
        let fellows = self.dynamic.iter().filter(|&other| {
            *other != caller
                && range_of(file, other).is_some_and(|(theirs, _)| theirs.name == entry.name)
        });
        if fellows.count() >= most.into() {
            return Err(format!(
                "`{}` has its {most} neighbors: raise `max-neighbors`",
                entry.name
            ));
        }
        self.dynamic.insert(caller);
        Ok(())
    }

    /// Expects the dynamic neighbors of an earlier run back. Addresses that no range admits are passed over.
    pub fn recall(&mut self, file: &Config, callers: impl Iterator<Item = Caller>) {
        for caller in callers {
            self.admit(file, caller).ok();
        }
    }

    /// Has the operator's orders go with a neighbor that has only another name now.
    pub fn follow_renames(&mut self, old: &Config, new: &Config) {
        fn rename<T>(orders: &mut BTreeMap<Arc<str>, T>, from: &str, to: &Arc<str>) {
            if let Some(order) = orders.remove(from) {
                orders.insert(to.clone(), order);
            }
        }
        for gone in old.neighbors.iter().filter(|it| new.neighbor(&it.name).is_none()) {
            if let Some(heir) = renamed(gone, new).filter(|it| old.neighbor(&it.name).is_none()) {
                rename(&mut self.disabled, &gone.name, &heir.name);
                rename(&mut self.shutdown_messages, &gone.name, &heir.name);
                rename(&mut self.drained, &gone.name, &heir.name);
            }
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
        let dynamic = self.dynamic.iter().filter_map(|caller| {
            let mut neighbor =
                found(range_of(file, caller)?.0, caller.to_string(), Some(caller.address));
            if caller.interface.is_some() {
                Arc::make_mut(&mut neighbor).peering.interface = caller.interface.clone();
            }
            Some(neighbor)
        });
        let singles =
            file.neighbors.iter().filter(|neighbor| !neighbor.peering.is_plural()).cloned();
        let mut neighbors: BTreeMap<Arc<str>, Arc<Neighbor>> = BTreeMap::new();
        for mut neighbor in singles.chain(on_links).chain(dynamic) {
            let disabled = self.disabled.get(&neighbor.name).copied().unwrap_or(neighbor.disabled);
            let names = [&*neighbor.name, entry_name(&neighbor.name)];
            let drained = names.iter().find_map(|&name| self.drained.get(name)) == Some(&true);
            if self.draining || drained || disabled != neighbor.disabled {
                let changed = Arc::make_mut(&mut neighbor);
                changed.disabled = disabled;
                changed.shutdown_message = self.shutdown_messages.get(&changed.name).cloned();
                changed.terms.draining = self.draining || drained;
                changed.terms.drained = drained;
            }
            neighbors.insert(neighbor.name.clone(), neighbor);
        }
        neighbors.into_values().collect()
    }
}
