//! Routers, and the links and sessions between them.

use crate::{Condition, Order, Policy, Route, Statement};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Member,
    /// An outside router that runs steadyd, and passes nothing on.
    Stub,
    /// An outside router of other software, which only sends its `announcements`.
    Feed,
}

#[derive(Debug, Clone)]
pub struct Announcement {
    pub prefix: String,
    pub route: Route,
}

#[derive(Debug, Clone, Default)]
pub struct Router {
    pub asn: u32,
    pub kind: Kind,
    pub originate: Vec<String>,
    pub originate_policy: Option<Policy>,
    /// What programs on it announce, by prefix.
    pub announced: BTreeMap<String, Route>,
    /// Addresses on `lo`, and the policy that redistributes them.
    pub services: Vec<String>,
    pub connected_policy: Option<Policy>,
    /// Static blackhole routes, and the policy that redistributes them.
    pub blackholes: Vec<String>,
    pub static_policy: Option<Policy>,
    /// Whether those blackholes have the protocol `dhcp`, and so are not static.
    pub has_dhcp_routes: bool,
    /// The policy that redistributes routes of any protocol.
    pub kernel_policy: Option<Policy>,
    /// The routes that it does not install.
    pub filtered: Option<Condition>,
    /// Whether it reaches all loopbacks by a default route, over its only cable.
    pub has_default_route: bool,
    pub weighted_multipath: bool,
    pub discards_originated: bool,
    /// Each with whether it is `summary-only`.
    pub aggregates: BTreeMap<&'static str, bool>,
    /// Which of the four sets of ROAs and ASPAs it has, if any.
    pub records: Option<usize>,
    pub announcements: Vec<Announcement>,
    pub max_routes: Option<usize>,
    pub max_paths: Option<usize>,
    pub off_link_multipath: bool,
    pub installs_nothing: bool,
    /// The metric of its routes in the kernel. Blackholes have 500.
    pub kernel_metric: Option<u32>,
    /// Whether its routes go to table 77. No rule leads packets there.
    pub has_own_table: bool,
    /// The port that it listens on, and whether it names its addresses.
    pub port: Option<u16>,
    pub lists_addresses: bool,
    pub draining: bool,
    /// Whether its port on the shared LAN is down.
    pub unplugged: bool,
}

impl Router {
    pub fn member(asn: u32, originate: impl IntoIterator<Item = String>) -> Router {
        Router { asn, originate: originate.into_iter().collect(), ..Router::default() }
    }

    pub fn is_member(&self) -> bool {
        self.kind == Kind::Member
    }
}

/// One router's side of a session.
#[derive(Debug, Clone, Default)]
pub struct End {
    pub router: usize,
    pub import: Policy,
    pub export: Policy,
    /// Whether the operator has drained this one session.
    pub is_drained: bool,
    /// What this end adds to routes that arrive, with delay in milliseconds, bandwidth in Mbit/s
    /// and reliability in millionths. `relation` is the role of the other end.
    pub weights: BTreeMap<&'static str, i64>,
    /// The neighbor's keys that are true or false, where they are set.
    pub flags: BTreeMap<&'static str, bool>,
    /// The only family, if the session is limited to one.
    pub family: Option<&'static str>,
    pub max_prefixes: Option<usize>,
    /// Set if that limit is on one family.
    pub limited_family: Option<&'static str>,
    /// Whether it holds routes back. Such a limit, and the next, is never passed in the stable state.
    pub holds_back: bool,
    pub max_prefixes_out: Option<usize>,
    pub local_as: Option<u32>,
    pub allow_own_as: usize,
    /// `equal` or `all`.
    pub send_paths: Option<&'static str>,
    /// Whether the other end, whose `relation` is that of a peer, is a route server.
    pub has_route_server: bool,
    /// Whether the other end, whose `relation` is that of a peer, is this route server's client.
    pub has_client: bool,
    /// Whether the client's IPv6 address is known as a next hop of its AS.
    pub lists_next_hops: bool,
    /// Which of the prefix sets is this neighbor's own, if any. It then has the AS set too.
    pub prefix_set: Option<usize>,
}

impl End {
    pub(crate) fn has(&self, key: &str) -> bool {
        self.flags.get(key) == Some(&true)
    }
}

/// What a link is made of, and how its ends find each other.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Medium {
    /// A cable, with a session between its IPv4 addresses.
    #[default]
    Cable,
    /// The same between its IPv6 addresses.
    CableV6,
    /// A cable on which the first end takes any caller from the subnet.
    Range,
    /// A cable with link-local addresses only. The first end names it by a wildcard.
    Unnumbered,
    /// A cable without a session.
    Bare,
    /// A session across the one shared LAN.
    Lan,
    /// A session between loopbacks, over static routes.
    Loopbacks,
}

/// A cable is interface `e<n>` at both ends, and each end calls the other neighbor `l<n>`.
#[derive(Debug, Clone)]
pub struct Link {
    pub ends: [End; 2],
    pub medium: Medium,
    /// Whether a cable is plugged in.
    pub up: bool,
    pub multihop: bool,
    /// On an unnumbered cable, whether the first end takes any link-local caller, and the other calls it.
    pub has_link_local_range: bool,
    /// More keys for both neighbors, of those that change no route.
    pub keys: String,
}

impl Link {
    /// Whether it joins a route server, which is then its first end, and a client.
    pub(crate) fn is_served(&self) -> bool {
        self.ends[0].has_client
    }

    pub fn is_cable(&self) -> bool {
        !matches!(self.medium, Medium::Lan | Medium::Loopbacks)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Network {
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
    pub order: Order,
    /// Class `n` has table `100 + n`, and DSCP or mark `1 + n`.
    pub classes: Vec<Vec<&'static str>>,
    pub classes_by_mark: bool,
    /// The policies `p0`, `p1` and so on.
    pub named_policies: Vec<Vec<Statement>>,
    /// Whether the metric of a route to a loopback is its length, or the same for all.
    pub metrics_are_distances: bool,
    /// Whether this is one AS with an unfiltered full mesh between loopbacks.
    pub is_ordinary_mesh: bool,
}

impl Network {
    /// Adds a cable with a session that accepts everything.
    pub fn join(&mut self, a: usize, b: usize) -> &mut Link {
        let ends = [a, b].map(|router| End { router, ..End::default() });
        let medium = Medium::Cable;
        self.links.push_mut(Link {
            ends,
            medium,
            up: true,
            multihop: false,
            has_link_local_range: false,
            keys: String::new(),
        })
    }

    /// A router's links, each with the end that it holds.
    pub fn links_of(&self, router: usize) -> impl Iterator<Item = (usize, usize)> {
        let ends = (0..self.links.len()).flat_map(|link| [(link, 0), (link, 1)]);
        ends.filter(move |&(link, end)| self.links[link].ends[end].router == router)
    }

    /// Those that have a session.
    pub fn sessions_of(&self, router: usize) -> impl Iterator<Item = (usize, usize)> {
        self.links_of(router).filter(|&(link, _)| self.links[link].medium != Medium::Bare)
    }

    /// The entries in a router's file whose sessions are drained.
    pub fn drained_entries(&self, router: usize) -> impl Iterator<Item = String> {
        let drained =
            self.sessions_of(router).filter(|&(link, end)| self.links[link].ends[end].is_drained);
        drained.map(|(link, _)| format!("l{link}"))
    }

    /// The router at the other end of a link.
    pub fn across(&self, link: usize, router: usize) -> usize {
        self.links[link].ends.iter().map(|end| end.router).sum::<usize>() - router
    }

    /// The AS that an end speaks as.
    pub(crate) fn as_of(&self, link: usize, end: usize) -> u32 {
        let end = &self.links[link].ends[end];
        end.local_as.unwrap_or(self.routers[end.router].asn)
    }

    /// The most routes that a session can carry for a prefix.
    pub(crate) fn most_paths(&self) -> usize {
        let mut ends = self.links.iter().flat_map(|link| &link.ends);
        match ends.any(|end| end.send_paths.is_some()) {
            true => 16,
            false if self.order.is_partial() => 4,
            false => 1,
        }
    }

    pub fn has_default_originate(&self) -> bool {
        self.links.iter().flat_map(|link| &link.ends).any(|end| end.has("default-originate"))
    }

    pub(crate) fn is_interior(&self, link: usize) -> bool {
        let [a, b] = self.links[link].ends.each_ref().map(|end| self.routers[end.router].asn);
        a == b
    }

    /// Pulls or plugs in a cable, or the first end's port on the LAN.
    pub fn toggle(&mut self, link: usize) {
        let link = &mut self.links[link];
        match link.medium {
            Medium::Lan => self.routers[link.ends[0].router].unplugged ^= true,
            Medium::Loopbacks => {}
            _ => link.up ^= true,
        }
    }

    /// Every prefix that enters anywhere.
    pub fn prefixes(&self) -> BTreeSet<&str> {
        let mut prefixes = BTreeSet::new();
        for router in &self.routers {
            let own = router.originate.iter().chain(&router.services).chain(&router.blackholes);
            let announced = router.announcements.iter().map(|announcement| &announcement.prefix);
            prefixes.extend(own.chain(announced).map(String::as_str));
            prefixes.extend(router.announced.keys().map(String::as_str));
            prefixes.extend(router.aggregates.keys().map(|prefix| &**prefix));
        }
        if self.has_default_originate() {
            prefixes.extend(["0.0.0.0/0", "::/0"]);
        }
        prefixes
    }
}
