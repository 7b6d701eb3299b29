//! A network of the model, running as real daemons in namespaces.

use crate::{Host, Peer, Router, wait_eq};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use steadyd_config::Config;
use steadyd_model::{Announcement, DISCARD, Hop, Kind, Medium, Network, NextRouter};
use steadyd_proto::{AsPath, Attributes, Origin, Prefix};

/// The loader, for the model's generators.
pub fn loads(text: &str) -> bool {
    Config::parse("random", text).is_ok()
}

pub struct Running {
    pub model: Network,
    /// A feed's runs no daemon.
    pub routers: Vec<Router>,
    /// The sessions of the feeds, by link.
    feeds: BTreeMap<usize, Peer>,
    _switch: Option<Host>,
}

fn attributes(announcement: &Announcement) -> Attributes {
    let route = &announcement.route;
    let mut attributes = Attributes::default();
    attributes.path = AsPath::from_hops(route.path.iter().map(|hop| match hop {
        Hop::As(asn) => steadyd_proto::Hop::As(*asn),
        Hop::Set(asns) => steadyd_proto::Hop::Set(asns),
    }));
    attributes.origin = [Origin::Igp, Origin::Egp, Origin::Incomplete][route.origin as usize];
    attributes.med = route.med;
    for community in &route.communities {
        steadyd_policy::add_community(&mut attributes, community).unwrap();
    }
    attributes
}

impl Running {
    pub fn start(model: Network) -> Running {
        Running::start_with(model, |_| {})
    }

    /// `prepare` runs on each router before its daemon starts.
    pub fn start_with(model: Network, prepare: impl Fn(&Router)) -> Running {
        let routers: Vec<Router> =
            (0..model.routers.len()).map(|n| Router::new(&format!("r{n}"))).collect();
        let switch = (!model.lan_members().is_empty()).then(|| Host::new("switch"));
        for router in &routers {
            router.sysctl("net.ipv6.conf.default.addr_gen_mode", "1").unwrap();
            for key in ["all.rp_filter", "default.rp_filter", "all.accept_redirects"] {
                router.sysctl(&format!("net.ipv4.conf.{key}"), "0").unwrap();
            }
        }
        let node = |name: &str| {
            routers
                .iter()
                .map(|router| &**router)
                .chain(&switch)
                .find(|host| host.name() == name)
                .unwrap()
        };
        for [(a, a_interface), (b, b_interface)] in model.cables() {
            node(&a).link(&a_interface, node(&b), &b_interface).unwrap();
        }
        if let Some(switch) = &switch {
            switch.sh(&model.switch_commands().join("\n"));
        }
        for (n, router) in routers.iter().enumerate() {
            router.sh(&[model.address_commands(n), model.route_commands(n, |_| true)]
                .concat()
                .join("\n"));
            prepare(router);
        }
        let mut running = Running { model, routers, feeds: BTreeMap::new(), _switch: switch };
        for n in running.daemons() {
            running.start_daemon(n);
            running.announce(n);
        }
        running.connect_feeds(true);
        running
    }

    /// The routers that run steadyd.
    pub fn daemons(&self) -> Vec<usize> {
        (0..self.routers.len()).filter(|&n| self.model.routers[n].kind != Kind::Feed).collect()
    }

    /// A router's file. After a restart it does not wait long for neighbors that are down.
    pub fn file(&self, router: usize) -> String {
        self.model.config(router) + "stale-time = 3\n"
    }

    fn start_daemon(&mut self, n: usize) {
        let file = self.file(n);
        self.routers[n].start(&file);
        if self.model.routers[n].draining {
            self.routers[n].sh("steadyd drain");
        }
        for entry in self.model.drained_entries(n) {
            self.routers[n].sh(&format!("steadyd drain {entry}"));
        }
    }

    fn announce(&self, n: usize) {
        for (prefix, route) in &self.model.routers[n].announced {
            let mut command = format!(
                "steadyd announce {prefix} --pref {} --prepend {}",
                route.pref, route.prepends
            );
            command.extend(route.med.map(|med| format!(" --med {med}")));
            command.extend(route.communities.iter().map(|text| format!(" --community {text}")));
            self.routers[n].sh(&command);
        }
    }

    /// Ends a daemon with this signal, and starts it again.
    pub fn restart(&mut self, n: usize, signal: &str) {
        self.routers[n].end(signal);
        self.feeds.retain(|&link, _| self.model.links[link].ends[0].router != n);
        self.start_daemon(n);
        // Announcements end only with a stop.
        if signal == "SIGTERM" {
            self.announce(n);
        }
        self.connect_feeds(false);
    }

    /// A feed that passes its limit is let in only once.
    fn connect_feeds(&mut self, is_first_time: bool) {
        for (n, link) in self.model.links.iter().enumerate() {
            let index = link.ends[1].router;
            let feed = &self.model.routers[index];
            let is_refused = !link.up || link.ends[0].flags.get("disabled") == Some(&true);
            let is_awaited = !is_refused && (is_first_time || !self.model.is_over_limit(n));
            if feed.kind != Kind::Feed || !is_awaited || self.feeds.contains_key(&n) {
                continue;
            }
            let mut open = Peer::open(feed.asn);
            open.id = steadyd_model::router_id(index).parse().unwrap();
            let address = self.model.session_address(n, 0).to_string();
            let peer = Peer::establish_with(&self.routers[index], &address, &open);
            for announcement in &feed.announcements {
                let prefix: Prefix = announcement.prefix.parse().unwrap();
                let next_hop = self.model.addresses_at(n, 1)[prefix.family() as usize];
                peer.announce_all(&[prefix], &attributes(announcement), &next_hop.to_string());
            }
            peer.end_of_rib();
            self.feeds.insert(n, peer);
        }
    }

    /// Sets a link's interface down at its first end, or up again.
    pub fn toggle(&mut self, link: usize) {
        if self.model.links[link].medium == Medium::Loopbacks {
            return;
        }
        self.model.toggle(link);
        self.feeds.remove(&link);
        let index = self.model.links[link].ends[0].router;
        let interface = self.model.interface(link);
        if self.model.interfaces(index).contains(&(interface.clone(), false)) {
            self.routers[index].sh(&format!("ip link set {interface} down"));
            return;
        }
        // The kernel has forgotten the link-local address and the routes.
        let mut commands = self.model.address_commands(index);
        commands.retain(|command| {
            command.contains("fe80") && command.ends_with(&format!(" {interface}"))
        });
        commands.extend(self.model.route_commands(index, |via| via == Some(&interface)));
        self.routers[index].sh(&format!("ip link set {interface} up\n{}", commands.join("\n")));
        self.connect_feeds(false);
    }

    /// Each prefix's chosen route, and the next routers that the kernel has for it in each table.
    fn observe(&self, index: usize) -> BTreeMap<String, Value> {
        let router = &self.routers[index];
        let shown = router.routes().into_iter();
        let mut seen: BTreeMap<_, _> =
            shown.map(|(prefix, route)| (prefix, json!({"shown": route}))).collect();
        let main = if self.model.routers[index].has_own_table { 77 } else { 254 };
        let tables = [main].into_iter().chain((100..).take(self.model.classes.len()));
        for (place, table) in tables.enumerate() {
            let [discarded, anchored] = router.blackholes(table);
            for prefix in discarded {
                seen.entry(prefix).or_insert(json!({}))[format!("table {place}")] =
                    json!([(DISCARD, index)]);
            }
            for prefix in anchored {
                seen.entry(prefix).or_insert(json!({}))[format!("anchor {place}")] = json!(true);
            }
            for (prefix, via) in
                router.kernel_where(&format!("proto 179 type unicast table {table}"))
            {
                let next_router = |hop: &str| {
                    let (address, interface) = hop.split_once('%')?;
                    Some((
                        interface.to_owned(),
                        self.model.owner(interface, address.parse().ok()?)?,
                    ))
                };
                let next: BTreeSet<Option<NextRouter>> = via.split(' ').map(next_router).collect();
                seen.entry(prefix).or_insert(json!({}))[format!("table {place}")] = json!(next);
            }
        }
        seen
    }

    #[track_caller]
    pub fn wait_for_the_stable_state(&self) {
        let row = |(prefix, choice): (String, steadyd_model::Choice)| {
            let mut row = json!({"shown": choice.shown});
            for (place, next) in
                choice.kernel.iter().enumerate().filter(|(_, next)| !next.is_empty())
            {
                row[format!("table {place}")] = json!(next);
            }
            (prefix, row)
        };
        let state = self.model.stable_state().unwrap();
        let mut expected: Vec<BTreeMap<_, _>> =
            state.iter().map(|table| table.clone().into_iter().map(row).collect()).collect();
        for (index, table) in expected.iter_mut().enumerate() {
            let classes =
                if self.model.routers[index].is_member() { self.model.classes.len() } else { 0 };
            for prefix in self.model.anchors(&state, index) {
                let row = table.entry(prefix).or_insert(json!({}));
                (0..=classes).for_each(|place| row[format!("anchor {place}")] = json!(true));
            }
        }
        let first_difference = || {
            self.daemons().into_iter().find_map(|index| {
                let seen = self.observe(index);
                let expected = &expected[index];
                let prefix =
                    seen.keys().chain(expected.keys()).find(|&p| seen.get(p) != expected.get(p))?;
                let [seen, expected] =
                    [&seen, expected].map(|table| table.get(prefix).cloned().unwrap_or_default());
                Some(format!("r{index} has for {prefix} {seen}, not {expected}").replace('"', ""))
            })
        };
        wait_eq(first_difference, None);
    }
}
