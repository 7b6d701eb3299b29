//! One node of a topology, and what its `ip` commands tell of its kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use steadyd_lab::{NodeDefinition, Software};
use steadyd_policy::KernelRoute;
use steadyd_proto::{Escaped, Family, Prefix};
use steadyd_rib::host::{
    Address, ForeignRoute, ForeignRoutes, Host, Link, LinkId, Via, is_link_local,
};

const LOOPBACK: LinkId = 1;
/// Programs that give a node no address and no route.
const HARMLESS: [&str; 10] =
    ["sleep", "echo", "true", "ping", "ethtool", "tc", "nft", "mkdir", "chmod", "touch"];

/// How much of a node's kernel the plan can see.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Knowledge {
    /// It is in no topology.
    #[default]
    Nothing,
    /// It may have more addresses and routes, for this reason.
    Partial(String),
    Complete,
}

#[derive(Default)]
pub(crate) struct Site {
    pub(crate) name: String,
    pub(crate) knowledge: Knowledge,
    pub(crate) host: Host,
    /// The bridge of each interface that is a port of one.
    pub(crate) bridges: BTreeMap<LinkId, LinkId>,
    /// The names that the topology's links give interfaces which have been renamed since.
    former_names: BTreeMap<String, LinkId>,
    /// Whether its kernel passes over the routes of a link without carrier.
    pub(crate) ignores_dead_links: bool,
}

/// A kernel that commands are being applied to. Each gives `None` if it is not understood.
#[derive(Default)]
struct Setup {
    site: Site,
    routes: Vec<(Prefix, ForeignRoute)>,
    /// The interfaces that make no link-local address of their own.
    unaddressed: BTreeSet<LinkId>,
    /// The VRF that its daemon is in. Only that one's routes are followed.
    vrf: Option<String>,
    /// The table of each VRF, by name.
    vrf_tables: BTreeMap<String, String>,
    /// The VRF of each link that is in one, or is one.
    vrf_of: BTreeMap<LinkId, String>,
}

/// The word after the first of these keys.
fn value<'a>(words: &[&'a str], keys: &[&str]) -> Option<&'a str> {
    words.windows(2).find(|pair| keys.contains(&pair[0])).map(|pair| pair[1])
}

/// An address, and the subnet that its length gives.
fn with_length(text: &str) -> Option<(IpAddr, Prefix)> {
    let (address, length) =
        text.split_once('/').map_or((text, None), |(a, length)| (a, Some(length)));
    let address = address.parse().ok()?;
    let subnet = length
        .map_or(Some(Prefix::host(address)), |length| Prefix::new(address, length.parse().ok()?));
    Some((address, subnet?))
}

impl Setup {
    fn add_link(&mut self, name: &str, up: bool) -> LinkId {
        let links = Arc::make_mut(&mut self.site.host.links);
        let id = LOOPBACK + links.len() as LinkId;
        links.insert(id, Link { name: name.into(), up });
        id
    }

    fn run(&mut self, words: &[&str]) -> Option<()> {
        match words {
            [] => Some(()),
            [program, rest @ ..] => match (program.rsplit('/').next()?, rest) {
                ("ip", _) => self.ip(rest),
                ("sysctl", _) if !rest.contains(&"-p") && !rest.contains(&"--system") => {
                    let mut settings = rest.iter().filter_map(|word| word.split_once('='));
                    settings.try_for_each(|(name, value)| self.sysctl(name, value))
                }
                ("sh" | "bash", ["-c" | "-ec", script]) => self.script(script),
                (program, _) => HARMLESS.contains(&program).then_some(()),
            },
        }
    }

    /// A setting that changes which addresses there are, or who answers for them, is not understood.
    fn sysctl(&mut self, name: &str, value: &str) -> Option<()> {
        let is_on = value.trim() != "0";
        match name.rsplit(['.', '/']).next()? {
            "ignore_routes_with_linkdown" => self.site.ignores_dead_links = is_on,
            "disable_ipv6" | "addr_gen_mode" | "proxy_arp" | "proxy_ndp" | "arp_ignore"
                if is_on =>
            {
                return None;
            }
            _ => {}
        }
        Some(())
    }

    /// A plain list of commands. Anything that only a shell can work out is not understood.
    fn script(&mut self, script: &str) -> Option<()> {
        let script = script.replace("&&", ";");
        if script.contains(['$', '`', '|', '&', '(', '<', '>', '*']) {
            return None;
        }
        let mut understood = Some(());
        for command in script.split([';', '\n']) {
            let words = shlex::split(command)?;
            understood =
                self.run(&Vec::from_iter(words.iter().map(String::as_str))).and(understood);
        }
        understood
    }

    fn ip(&mut self, words: &[&str]) -> Option<()> {
        let (family, words) = match words {
            ["-4", rest @ ..] => (Some(Family::Ipv4), rest),
            ["-6", rest @ ..] => (Some(Family::Ipv6), rest),
            _ => (None, words),
        };
        let [object, verb, rest @ ..] = words else { return (words.len() == 1).then_some(()) };
        // `ip` takes any beginning of a word, and these are tried in its own order.
        let object =
            ["address", "route", "neighbor", "link"].into_iter().find(|o| o.starts_with(object))?;
        let verbs = ["add", "set", "replace", "delete", "flush", "show", "list"];
        match (object, verbs.into_iter().find(|known| known.starts_with(verb))?) {
            ("neighbor", _) | (_, "show" | "list") => Some(()),
            ("address", "add" | "replace") => self.add_address(rest),
            ("address", "flush") => self.flush_addresses(rest, family),
            ("route", verb @ ("add" | "replace" | "delete")) => {
                self.change_route(verb, rest, family)
            }
            ("link", "add") => {
                let name = value(rest, &["name", "dev"]).or(rest.first().copied())?;
                let kind = value(rest, &["type"]).filter(|_| !rest.contains(&"vlan_filtering"))?;
                let link = self.add_link(name, rest.contains(&"up"));
                if kind == "vrf" {
                    self.vrf_tables.insert(name.into(), value(rest, &["table"])?.into());
                    self.vrf_of.insert(link, name.into());
                }
                ["bridge", "dummy", "vrf"].contains(&kind).then_some(())
            }
            ("link", "set") => self.set_link(rest),
            _ => None,
        }
    }

    fn set_link(&mut self, words: &[&str]) -> Option<()> {
        let name = value(words, &["dev"])
            .or(words.iter().copied().find(|word| !["up", "down"].contains(word)))?;
        let link = self.site.link(name)?;
        if words.contains(&"up") || words.contains(&"down") {
            Arc::make_mut(&mut self.site.host.links).get_mut(&link)?.up = words.contains(&"up");
        }
        // A link that is switched off loses its routes through gateways, and by default its IPv6 addresses.
        let mut is_understood = value(words, &["netns"]).is_none();
        if words.contains(&"down") {
            let uses_it = |route: &ForeignRoute| route.via.iter().any(|via| via.link == link);
            is_understood &=
                !self.routes.iter().any(|(_, route)| uses_it(route) && route.via.len() > 1)
                    && self.site.host.addresses_on(link).all(|ours| ours.local.is_ipv4());
            self.routes.retain(|(_, route)| route.is_connected() || !uses_it(route));
        }
        if let Some(new) = value(words, &["name"]) {
            let old = &mut Arc::make_mut(&mut self.site.host.links).get_mut(&link)?.name;
            self.site.former_names.insert(std::mem::replace(old, new.into()), link);
        }
        let master = value(words, &["master", "vrf"]);
        if let Some(vrf) = master.filter(|&name| self.vrf_tables.contains_key(name)) {
            // The link goes down and up, and so loses its routes and some addresses.
            is_understood &= self.site.host.addresses_on(link).next().is_none();
            self.vrf_of.insert(link, vrf.into());
        } else if let Some(bridge) = master {
            let bridge = self.site.link(bridge)?;
            self.site.bridges.insert(link, bridge);
        }
        if value(words, &["addrgenmode"]) == Some("none") {
            self.unaddressed.insert(link);
        }
        is_understood.then_some(())
    }

    fn add_address(&mut self, words: &[&str]) -> Option<()> {
        let link = self.site.link(value(words, &["dev"])?)?;
        if self.vrf_of.get(&link) != self.vrf.as_ref() {
            return None;
        }
        let (local, own_subnet) = words.iter().find_map(|word| with_length(word))?;
        let subnet = match value(words, &["peer"]) {
            Some(peer) => with_length(peer)?.1,
            None => own_subnet,
        };
        // Of equally good sources, Linux takes the first IPv4 address and the last IPv6 one.
        let addresses = Arc::make_mut(&mut self.site.host.addresses);
        let place = if local.is_ipv6() { 0 } else { addresses.len() };
        addresses.insert(place, Address::new(link, local, subnet));
        let has_route = local.is_ipv6() || link != LOOPBACK && subnet != Prefix::host(local);
        if has_route && !words.contains(&"noprefixroute") {
            let usual = if local.is_ipv6() { 256 } else { 0 };
            let metric = value(words, &["metric"]).map_or(Some(usual), |text| text.parse().ok())?;
            self.routes.push((subnet, ForeignRoute::connected(link, metric)));
        }
        Some(())
    }

    fn flush_addresses(&mut self, words: &[&str], family: Option<Family>) -> Option<()> {
        let (["dev", name] | [name]) = words else { return None };
        let link = self.site.link(name)?;
        let is_meant = |found: Family| family.is_none_or(|family| family == found);
        Arc::make_mut(&mut self.site.host.addresses)
            .retain(|ours| ours.link != link || !is_meant(Family::of(ours.local)));
        self.routes.retain(|(prefix, route)| {
            !is_meant(prefix.family()) || route.via.iter().all(|via| via.link != link)
        });
        Some(())
    }

    /// One `[via GATEWAY] [dev INTERFACE]`.
    fn next_hop(&self, words: &[&str]) -> Option<Via> {
        let gateway = match value(words, &["inet", "inet6"]).or(value(words, &["via"])) {
            Some(text) => Some(text.parse().ok()?),
            None => None,
        };
        let named = value(words, &["dev", "oif"]).map(|name| self.site.link(name));
        let needs_no_subnet = words.contains(&"onlink") || gateway.is_none_or(is_link_local);
        let link = match named {
            Some(link) if needs_no_subnet => link?,
            _ => {
                let on_links = self
                    .routes
                    .iter()
                    .filter(|(prefix, _)| gateway.is_some_and(|g| prefix.contains(g)));
                let on_links = on_links.filter_map(|(prefix, route)| {
                    Some((
                        prefix.length(),
                        route.via.first().filter(|via| via.gateway.is_none())?.link,
                    ))
                });
                on_links.filter(|&(_, link)| named.is_none_or(|named| named == Some(link))).max()?.1
            }
        };
        Some(Via { link, gateway })
    }

    fn change_route(&mut self, verb: &str, words: &[&str], family: Option<Family>) -> Option<()> {
        let words = words.strip_prefix(&["to"]).unwrap_or(words);
        let (discards, words) = match words {
            ["blackhole" | "unreachable" | "prohibit", rest @ ..] => (true, rest),
            _ => (false, words.strip_prefix(&["unicast"]).unwrap_or(words)),
        };
        let table_of = |vrf: &str| self.vrf_tables.get(vrf).map(String::as_str);
        let table = match value(words, &["vrf"]) {
            Some(vrf) => table_of(vrf)?,
            None => value(words, &["table"]).filter(|&table| table != "main").unwrap_or("254"),
        };
        let ours = self.vrf.as_deref().map_or(Some("254"), table_of)?;
        if table != ours || value(words, &["from", "tos", "dsfield", "nhid", "encap"]).is_some() {
            return None;
        }
        let prefix = match *words.first()? {
            "default" => {
                let gateway = value(words, &["via"]).and_then(|text| text.parse().ok());
                Prefix::new(
                    family.or(gateway.map(Family::of)).unwrap_or(Family::Ipv4).unspecified(),
                    0,
                )?
            }
            "0/0" => Prefix::new(Family::Ipv4.unspecified(), 0)?,
            // IPv4 refuses a prefix with bits beyond its length.
            text => {
                with_length(text)
                    .filter(|(given, prefix)| given.is_ipv6() || *given == prefix.address())?
                    .1
            }
        };
        let given_metric = match value(words, &["metric", "preference", "priority"]) {
            Some(text) => Some(text.parse().ok()?),
            None => None,
        };
        let usual = if prefix.family() == Family::Ipv6 { 1024 } else { 0 };
        let metric = given_metric.filter(|&metric| metric > 0).unwrap_or(usual);
        let is_meant = |(other, route): &(Prefix, ForeignRoute)| {
            *other == prefix
                && (route.metric == metric || verb == "delete" && given_metric.is_none())
        };
        match self.routes.iter().position(is_meant) {
            Some(_) if verb == "add" => return None,
            Some(at) => drop(self.routes.remove(at)),
            None => {}
        }
        if verb == "delete" {
            return Some(());
        }
        let is_multipath = words.contains(&"nexthop");
        let next_hops = words.split(|word| *word == "nexthop").skip(usize::from(is_multipath));
        let via = next_hops
            .filter(|_| !discards)
            .map(|words| self.next_hop(words))
            .collect::<Option<_>>()?;
        // A name that only the node's own files know counts as 0.
        let protocol = value(words, &["proto", "protocol"])
            .map_or(ForeignRoute::BOOT, |name| KernelRoute::parse_protocol(name).unwrap_or(0));
        let source = match value(words, &["src"]) {
            Some(text) => Some(text.parse().ok()?),
            None => None,
        };
        self.routes.push((
            prefix,
            ForeignRoute { metric, protocol, source, drops: discards, throws: false, via },
        ));
        Some(())
    }
}

impl Site {
    pub(crate) fn unknown(name: &str) -> Site {
        Site { name: name.into(), ..Site::default() }
    }

    /// `interfaces` are its ends of the topology's links. `number` tells it from the other nodes.
    pub(crate) fn of<'a>(
        node: &NodeDefinition,
        interfaces: impl Iterator<Item = &'a str>,
        number: usize,
        vrf: Option<&str>,
    ) -> Site {
        let vrf = vrf.map(String::from);
        let mut setup = Setup { site: Site::unknown(&node.name), vrf, ..Setup::default() };
        for name in ["lo"].into_iter().chain(interfaces) {
            setup.add_link(name, true);
        }
        let mut doubts = Vec::new();
        for (name, value) in &node.sysctls {
            if setup.sysctl(name, value).is_none() {
                doubts.push(format!("it sets {}", Escaped(name)));
            }
        }
        for command in &node.exec {
            if setup.run(&Vec::from_iter(command.iter().map(String::as_str))).is_none() {
                let command = Escaped(&command.join(" ")).to_string();
                doubts.push(format!(
                    "it runs `{command:.80}`, which is unknown to the plan or refused by Linux"
                ));
            }
        }
        let program = node.command.first().and_then(|program| program.rsplit('/').next());
        let other_program =
            program.filter(|name| !["steadyd", "run", "sleep", "tail"].contains(name));
        doubts.extend(other_program.map(|name| format!("it runs `{}`", Escaped(name))));
        if matches!(node.software(), Software::Bird | Software::Frr) {
            doubts.push("it runs other routing software".into());
        }
        let Setup { mut site, routes, mut unaddressed, vrf, vrf_of, .. } = setup;
        unaddressed.extend(site.host.links.keys().filter(|link| vrf_of.get(link) != vrf.as_ref()));
        let is_on_a_port =
            |ours: &&Address| site.bridges.contains_key(&ours.link) && !is_link_local(ours.local);
        if let Some(ours) = site.host.addresses.iter().find(is_on_a_port) {
            doubts.push(format!(
                "{} is on a port of a bridge, and belongs on the bridge",
                ours.local
            ));
        }
        site.knowledge = doubts.into_iter().next().map_or(Knowledge::Complete, Knowledge::Partial);
        let mut foreign = ForeignRoutes::default();
        routes.into_iter().for_each(|(prefix, route)| foreign.insert(prefix, route));
        site.host.routes = Arc::new(foreign);
        site.invent_link_locals(&unaddressed, number);
        site
    }

    /// The kernel makes these from hardware addresses, which no topology tells.
    fn invent_link_locals(&mut self, unaddressed: &BTreeSet<LinkId>, number: usize) {
        let local = IpAddr::V6(Ipv6Addr::from_bits(INVENTED + number as u128));
        let Some(subnet) = Prefix::new(local, 64) else { return };
        for link in Vec::from_iter(self.host.links.keys().copied()) {
            if link != LOOPBACK && !unaddressed.contains(&link) && self.link_local(link).is_none() {
                Arc::make_mut(&mut self.host.addresses).push(Address::new(link, local, subnet));
            }
        }
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.knowledge == Knowledge::Complete
    }

    pub(crate) fn is_in_topology(&self) -> bool {
        self.knowledge != Knowledge::Nothing
    }

    pub(crate) fn link(&self, name: &str) -> Option<LinkId> {
        self.host.links.iter().find(|(_, link)| link.name == name).map(|(&id, _)| id)
    }

    /// The same for an end of one of the topology's links.
    pub(crate) fn cable_end(&self, name: &str) -> Option<LinkId> {
        self.former_names.get(name).copied().or_else(|| self.link(name))
    }

    pub(crate) fn link_local(&self, link: LinkId) -> Option<IpAddr> {
        self.host.addresses_on(link).map(|ours| ours.local).find(|&address| is_link_local(address))
    }

    /// Whether packets for all of this end here. IPv4 takes a whole subnet on `lo` as its own.
    pub(crate) fn owns(&self, target: Prefix) -> bool {
        self.host.addresses.iter().any(|ours| {
            Prefix::host(ours.local) == target
                || ours.link == LOOPBACK && ours.local.is_ipv4() && ours.subnet.covers(target)
        })
    }
}

/// The first of the link-local addresses that stand for unknown ones.
const INVENTED: u128 = 0xfe80 << 112 | 0xffff_ffff << 32;

pub(crate) fn is_invented(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.to_bits() >> 32 == INVENTED >> 32)
}
