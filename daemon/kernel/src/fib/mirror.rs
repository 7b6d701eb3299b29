//! Our copy of the kernel's links, addresses and other programs' routes.
//!
//! Links, addresses and connected routes follow the kernel's events one by one. Other routes are
//! read again when an event concerns them, because the kernel drops many of them in silence.
//!
//! A dump that runs during changes can skip entries, and need not say so. So a dump only adds. What
//! it lacks goes once an event has said so, or once several dumps in a row have lacked it.

use super::netlink::{LinkMessage, RouteMessage};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use steadyd_config::Kernel;
use steadyd_proto::Prefix;
use steadyd_rib::host::{
    Address, ForeignRoute, ForeignRoutes, Host, Link, LinkId, Via, is_link_local,
};

/// An entry goes when the dumps that lacked it weigh so much. One during which nothing was heard to
/// change weighs half of it, and any other 1.
const CONVINCING: u8 = 8;

/// Entries, and the doubt about those that the last dumps lacked.
struct Entries<K, V> {
    /// Each with the number of its arrival.
    known: BTreeMap<K, (u64, V)>,
    arrivals: u64,
    doubts: BTreeMap<K, u8>,
    changed: bool,
}

impl<K, V> Default for Entries<K, V> {
    fn default() -> Self {
        Entries { known: BTreeMap::new(), arrivals: 0, doubts: BTreeMap::new(), changed: false }
    }
}

impl<K: Ord + Copy, V: PartialEq> Entries<K, V> {
    fn set(&mut self, key: K, value: Option<V>) {
        self.doubts.remove(&key);
        match (self.known.get_mut(&key), value) {
            (Some((_, known)), Some(value)) if *known == value => return,
            (Some((_, known)), Some(value)) => *known = value,
            (Some(_), None) => drop(self.known.remove(&key)),
            (None, Some(value)) => {
                self.arrivals += 1;
                self.known.insert(key, (self.arrivals, value));
            }
            (None, None) => return,
        }
        self.changed = true;
    }

    fn merge(&mut self, dump: impl IntoIterator<Item = (K, V)>) {
        let mut missing: BTreeSet<K> = self.known.keys().copied().collect();
        for (key, value) in dump {
            missing.remove(&key);
            self.set(key, Some(value));
        }
        for key in missing {
            self.doubts.entry(key).or_default();
        }
    }

    /// Follows a merge, and the events that came during its dump. Says whether doubt remains.
    fn weigh(&mut self, was_quiet: bool) -> bool {
        self.doubts
            .values_mut()
            .for_each(|doubt| *doubt += if was_quiet { CONVINCING / 2 } else { 1 });
        for (key, _) in Vec::from_iter(self.doubts.extract_if(.., |_, doubt| *doubt >= CONVINCING))
        {
            self.set(key, None);
        }
        !self.doubts.is_empty()
    }

    fn remove_all(&mut self, is_gone: impl Fn(&K) -> bool) {
        for key in Vec::from_iter(self.known.keys().copied().filter(is_gone)) {
            self.set(key, None);
        }
    }
}

/// The table that has the routes of our links: the main one, or the VRF's.
pub(super) fn main_table(kernel: &Kernel) -> u32 {
    if kernel.vrf.is_some() { kernel.table } else { libc::RT_TABLE_MAIN.into() }
}

/// The kernel's own route for a subnet: its prefix, its metric and its link.
pub(super) type Connected = (Prefix, u32, LinkId);

/// What a route is, if it is one that the kernel has made for an address.
pub(super) fn as_connected(route: &RouteMessage<'_>, kernel: &Kernel) -> Option<Connected> {
    let is_the_kernels =
        route.protocol == libc::RTPROT_KERNEL && route.key.table == main_table(kernel);
    match Some(route).filter(|_| is_the_kernels && route.forwards)?.via()[..] {
        [Via { link, gateway: None }] => Some((route.key.prefix, route.key.metric, link)),
        _ => None,
    }
}

#[derive(Default)]
pub(super) struct Mirror {
    links: Entries<LinkId, Link>,
    /// Those of other VRFs. The host is shown without them and their addresses.
    hidden: BTreeSet<LinkId>,
    addresses: Entries<(LinkId, IpAddr, Prefix), Address>,
    connected: Entries<Connected, ()>,
    others: Entries<Prefix, Vec<ForeignRoute>>,
    /// The links that `others` lead through.
    links_in_use: BTreeSet<LinkId>,
    sources_in_use: BTreeSet<IpAddr>,
    /// The prefixes of others' routes that have been heard to go since the last dump.
    deleted: BTreeSet<Prefix>,
}

impl Mirror {
    pub(super) fn set_in_sight(&mut self, link: &LinkMessage, is_in_sight: bool) {
        let has_moved = match is_in_sight || link.link.is_none() {
            true => self.hidden.remove(&link.id),
            false => self.hidden.insert(link.id),
        };
        self.links.changed |= has_moved;
        self.addresses.changed |= has_moved;
    }

    pub(super) fn hear_link(&mut self, LinkMessage { id, link, enabled, .. }: LinkMessage) {
        if link.is_none() {
            self.addresses.remove_all(|&(link, ..)| link == id);
        }
        if !enabled {
            self.connected.remove_all(|&(.., link)| link == id);
        }
        self.links.set(id, link);
    }

    pub(super) fn hear_address(&mut self, address: Address, is_usable: bool) {
        self.addresses
            .set((address.link, address.local, address.subnet), is_usable.then_some(address));
    }

    pub(super) fn hear_connected(&mut self, route: Connected, exists: bool) {
        // Every link has one, and nothing resolves through it.
        if !is_link_local(route.0.address()) {
            self.connected.set(route, exists.then_some(()));
        }
    }

    /// One of others' routes for this prefix may have gone. Says whether any is known.
    pub(super) fn hear_deletion(&mut self, prefix: Prefix) -> bool {
        let is_known = self.others.known.contains_key(&prefix);
        if is_known {
            self.deleted.insert(prefix);
        }
        is_known
    }

    /// A route has replaced another. False if there are several that the other could be.
    pub(super) fn hear_replacement(&mut self, prefix: Prefix, metric: u32) -> bool {
        let alike = self.connected.known.range((prefix, metric, 0)..=(prefix, metric, LinkId::MAX));
        let has_other = self
            .others
            .known
            .get(&prefix)
            .is_some_and(|(_, routes)| routes.iter().any(|route| route.metric == metric));
        match Vec::from_iter(alike.map(|(&route, _)| route))[..] {
            [] => true,
            [only] if !has_other => {
                self.connected.set(only, None);
                true
            }
            _ => false,
        }
    }

    /// Whether others' routes can have gone with this link, or with one of its addresses.
    pub(super) fn carries_routes(&self, link: LinkId) -> bool {
        self.links_in_use.contains(&link)
    }

    /// Whether one of others' routes has this source address. IPv4 deletes it with the address.
    pub(super) fn names_source(&self, address: IpAddr) -> bool {
        self.sources_in_use.contains(&address)
    }

    pub(super) fn merge_interfaces(
        &mut self,
        links: Vec<(LinkId, Link)>,
        mut addresses: Vec<Address>,
    ) {
        self.links.merge(links);
        // A dump has them in the order of preference, which for IPv6 is the reverse of their arrival.
        let ipv6: Vec<_> = addresses.extract_if(.., |ours| ours.local.is_ipv6()).collect();
        addresses.extend(ipv6.into_iter().rev());
        self.addresses
            .merge(addresses.into_iter().map(|ours| ((ours.link, ours.local, ours.subnet), ours)));
    }

    /// `connected` is given only by a dump of all routes.
    pub(super) fn merge_routes(
        &mut self,
        others: BTreeMap<Prefix, Vec<ForeignRoute>>,
        connected: Option<Vec<Connected>>,
    ) {
        for prefix in std::mem::take(&mut self.deleted)
            .into_iter()
            .filter(|prefix| !others.contains_key(prefix))
        {
            self.others.set(prefix, None);
        }
        self.others.merge(others);
        let routes = self.others.known.values().flat_map(|(_, routes)| routes);
        self.sources_in_use = routes.clone().filter_map(|route| route.source).collect();
        self.links_in_use = routes.flat_map(|route| &route.via).map(|via| via.link).collect();
        if let Some(connected) = connected {
            let routable = connected.into_iter().filter(|route| !is_link_local(route.0.address()));
            self.connected.merge(routable.map(|route| (route, ())));
        }
    }

    /// These three follow a merge and the events after it, and say whether another dump is needed.
    pub(super) fn weigh_interfaces(&mut self, was_quiet: bool) -> bool {
        self.links.weigh(was_quiet) | self.addresses.weigh(was_quiet)
    }

    pub(super) fn weigh_connected(&mut self, was_quiet: bool) -> bool {
        self.connected.weigh(was_quiet)
    }

    pub(super) fn weigh_others(&mut self, was_quiet: bool) -> bool {
        self.others.weigh(was_quiet)
    }

    pub(super) fn has_news(&self) -> bool {
        self.links.changed
            || self.addresses.changed
            || self.connected.changed
            || self.others.changed
    }

    /// The host as it is now. The parts that have not changed are taken from the last one.
    pub(super) fn snapshot(&mut self, last: &Host) -> Host {
        let links = if std::mem::take(&mut self.links.changed) {
            let shown = self.links.known.iter().filter(|(id, _)| !self.hidden.contains(id));
            Arc::new(shown.map(|(&id, (_, link))| (id, link.clone())).collect())
        } else {
            last.links.clone()
        };
        let addresses = if std::mem::take(&mut self.addresses.changed) {
            // In the kernel's order of preference: IPv4 the oldest first, and IPv6 the newest.
            let mut by_arrival: Vec<_> = self.addresses.known.values().collect();
            by_arrival.retain(|(_, ours)| !self.hidden.contains(&ours.link));
            by_arrival.sort_unstable_by_key(
                |&&(arrival, ours)| if ours.local.is_ipv6() { !arrival } else { arrival },
            );
            Arc::new(by_arrival.into_iter().map(|(_, address)| *address).collect())
        } else {
            last.addresses.clone()
        };
        let has_new_routes =
            std::mem::take(&mut self.connected.changed) | std::mem::take(&mut self.others.changed);
        Host {
            links,
            addresses,
            routes: if has_new_routes { Arc::new(self.routes()) } else { last.routes.clone() },
        }
    }

    fn routes(&self) -> ForeignRoutes {
        let mut all = ForeignRoutes::default();
        for &(prefix, metric, link) in self.connected.known.keys() {
            all.insert(prefix, ForeignRoute::connected(link, metric));
        }
        for (&prefix, (_, routes)) in &self.others.known {
            routes.iter().for_each(|route| all.insert(prefix, route.clone()));
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(entries: &Entries<u8, ()>) -> Vec<u8> {
        entries.known.keys().copied().collect()
    }

    #[test]
    fn what_a_dump_lacks_goes_only_when_several_in_a_row_have_lacked_it() {
        let mut entries = Entries::default();
        let dump = |entries: &mut Entries<u8, ()>, found: &[u8], was_quiet| {
            entries.merge(found.iter().map(|&key| (key, ())));
            entries.weigh(was_quiet)
        };
        assert!(!dump(&mut entries, &[1, 2, 3], true));
        for _ in 0..20 {
            assert!(dump(&mut entries, &[1, 3], false) && dump(&mut entries, &[2, 3], true));
        }
        assert_eq!(keys(&entries), [1, 2, 3]);
        assert!(!dump(&mut entries, &[2, 3], true));
        assert_eq!(keys(&entries), [2, 3]);
        assert_eq!((0..20).take_while(|_| dump(&mut entries, &[3], false)).count(), 7);
        assert_eq!(keys(&entries), [3]);
    }
}
