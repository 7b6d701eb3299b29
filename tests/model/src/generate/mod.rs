//! Drawing networks at random.

mod exchange;
mod keys;
mod language;

use crate::route::{COMMUNITIES, Hop, Origin, Route};
use crate::{Announcement, Kind, Medium, Network, Order, Policy, Router, Statement};
use fastrand::Rng;
use language::Vocabulary;

/// A prefix that several routers may have.
pub const ANYCAST: &str = "198.51.100.0/24";

/// Whether the daemon loads a configuration file.
pub type Loader<'a> = &'a dyn Fn(&str) -> bool;

/// True one time in so many.
fn one_in(rng: &mut Rng, times: u8) -> bool {
    rng.u8(..times) == 0
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

impl Route {
    /// One that a program could announce.
    pub fn random_announced(rng: &mut Rng) -> Route {
        let mut route = Route { pref: pick(rng, &[100, 100, 50, 200]), ..Route::default() };
        route.med = rng.bool().then(|| rng.u32(0..3));
        route.prepends = pick(rng, &[0, 0, 1, 3]);
        route.communities.extend(rng.bool().then(|| pick(rng, &COMMUNITIES)));
        route
    }
}

impl Network {
    /// A connected domain with extra and parallel cables and some stubs on its edge, under the
    /// default order and with random policies.
    pub fn random(rng: &mut Rng, members: usize, stubs: usize, loads: Loader<'_>) -> Network {
        let mut network = Network::cabled(rng, members, stubs);
        (0..network.links.len()).for_each(|link| network.randomize_policies(rng, link, loads));
        network
    }

    /// The same without any policy.
    pub fn cabled(rng: &mut Rng, members: usize, stubs: usize) -> Network {
        // AS order differs from router ID order. Some numbers need four bytes, and some are private.
        let number = |n: u32| [4_200_000_000, 65_000, 100_000][n as usize % 3] + n;
        let mut asns: Vec<u32> = (0..members as u32).map(number).collect();
        rng.shuffle(&mut asns);
        asns.extend((0..stubs as u32).map(|n| 64511 + n));
        let mut network = Network::default();
        for (n, &asn) in asns.iter().enumerate() {
            let own = if n % 2 == 0 {
                format!("100.{n}.0.0/16")
            } else {
                format!("2001:db8:{:x}::/48", n + 1)
            };
            let anycast = (n >= members || one_in(rng, 4)).then(|| ANYCAST.to_owned());
            let kind = if n < members { Kind::Member } else { Kind::Stub };
            network
                .routers
                .push(Router { kind, ..Router::member(asn, [own].into_iter().chain(anycast)) });
        }
        for a in (1..asns.len()).chain(members..asns.len()) {
            network.join(a, rng.usize(..a.min(members)));
        }
        for _ in 0..members {
            let [a, b] = [(); 2].map(|()| rng.usize(..members));
            if a != b {
                network.join(a, b);
            }
        }
        network
    }

    /// A network with anything that can affect choice or forwarding, as far as the loader allows it.
    pub fn wide(rng: &mut Rng, members: usize, loads: Loader<'_>) -> Network {
        if one_in(rng, 10) {
            return Network::ordinary_mesh(rng, members);
        }
        let stubs = rng.usize(0..3).saturating_sub(rng.usize(0..2));
        let mut network = Network::cabled(rng, members, stubs);
        network.share_ases(rng);
        network.draw_order(rng, loads);
        network.vary_media(rng, members);
        if one_in(rng, 4) {
            network.add_exchange(rng, members);
        }
        (0..rng.usize(0..3)).for_each(|_| network.add_feed(rng, members));
        let vocabulary = Vocabulary::of(&network);
        network.named_policies = (0..rng.usize(0..3)).map(|_| vocabulary.block(rng)).collect();
        (0..network.routers.len()).for_each(|router| network.draw_router_keys(rng, router, loads));
        network.draw_default_routes(rng);
        network.draw_neighbor_keys(rng, loads);
        (0..network.links.len()).for_each(|link| network.randomize_policies(rng, link, loads));
        if one_in(rng, 3) {
            network.favor_each_other(rng, members, loads);
        }
        network
    }

    /// One AS with a full mesh between loopbacks, as most operators run it.
    fn ordinary_mesh(rng: &mut Rng, members: usize) -> Network {
        let mut network = Network { is_ordinary_mesh: true, ..Network::default() };
        network.metrics_are_distances = rng.bool();
        for n in 0..members {
            let anycast = one_in(rng, 3).then(|| ANYCAST.to_owned());
            let mut router =
                Router::member(65000, anycast.into_iter().chain([format!("100.{n}.0.0/16")]));
            router.off_link_multipath = network.metrics_are_distances && rng.bool();
            network.routers.push(router);
        }
        let mut places: Vec<usize> = (0..members).collect();
        rng.shuffle(&mut places);
        for at in 1..members {
            let before = if one_in(rng, 4) { rng.usize(..at) } else { at - 1 };
            network.join(places[at], places[before]).medium = Medium::Bare;
        }
        for (a, b) in (0..members).flat_map(|a| (0..a).map(move |b| (a, b))) {
            network.join(a, b).medium = Medium::Loopbacks;
        }
        (0..rng.usize(0..3)).for_each(|_| network.add_feed(rng, members));
        network
    }

    fn share_ases(&mut self, rng: &mut Rng) {
        let merges = pick(rng, &[0, 0, 2, self.routers.len()]);
        for _ in 0..merges {
            let [a, b] =
                self.links[rng.usize(..self.links.len())].ends.each_ref().map(|end| end.router);
            if self.routers[a].is_member() && self.routers[b].is_member() {
                self.routers[a].asn = self.routers[b].asn;
            }
        }
        // Routers of one AS need not be neighbors.
        let members = self.routers.iter().filter(|router| router.is_member()).count();
        if one_in(rng, 4) {
            self.routers[rng.usize(..members)].asn = self.routers[rng.usize(..members)].asn;
        }
    }

    /// Whether a router's file loads, with only these neighbors.
    fn loads(&self, router: usize, ends: &[(usize, usize)], loads: Loader<'_>) -> bool {
        loads(&self.config_with(router, &self.domain(), ends.iter().copied()))
    }

    fn draw_order(&mut self, rng: &mut Rng, loads: Loader<'_>) {
        if !one_in(rng, 4) {
            self.order = Order::random(rng);
            while !self.loads(0, &[], loads) {
                self.order = Order::random(rng);
            }
        }
        self.classes_by_mark = one_in(rng, 4);
        for _ in 0..rng.usize(0..if self.order.is_partial() { 4 } else { 2 }) {
            self.classes.push(self.order.random_class(rng));
            if !self.loads(0, &[], loads) {
                self.classes.pop();
            }
        }
    }

    fn vary_media(&mut self, rng: &mut Rng, members: usize) {
        for link in &mut self.links {
            if one_in(rng, 3) {
                link.medium = pick(rng, &[Medium::CableV6, Medium::Range, Medium::Unnumbered]);
            }
            link.has_link_local_range = link.medium == Medium::Unnumbered && one_in(rng, 3);
            link.multihop =
                matches!(link.medium, Medium::Cable | Medium::CableV6) && one_in(rng, 12);
        }
        self.metrics_are_distances = rng.bool();
        let with_lan = one_in(rng, 4);
        let with_loopbacks = one_in(rng, 3);
        for (a, b) in (0..members).flat_map(|a| (0..a).map(move |b| (a, b))) {
            if with_lan && rng.usize(..members) < 2 {
                self.join(a, b).medium = Medium::Lan;
            }
            let reachable = self.loopbacks_reach(a, b) && self.loopbacks_reach(b, a);
            if with_loopbacks && reachable && rng.usize(..members) < 3 {
                let multihop = self.routers[a].asn != self.routers[b].asn || rng.bool();
                let link = self.join(a, b);
                link.medium = Medium::Loopbacks;
                link.multihop = multihop;
            }
        }
        for link in
            self.links.iter_mut().filter(|link| with_loopbacks && link.medium == Medium::Cable)
        {
            if one_in(rng, 3) {
                link.medium = Medium::Bare;
                link.multihop = false;
            }
        }
        for router in 0..members {
            let has_one_way = self.routed_cables(router).count() == 1;
            self.routers[router].has_default_route =
                self.has_loopback_sessions() && has_one_way && one_in(rng, 3);
        }
    }

    fn add_feed(&mut self, rng: &mut Rng, members: usize) {
        let asn = 64400 + rng.u32(0..2);
        let inside = self.routers[rng.usize(..members)].asn;
        let mut prefixes =
            vec![ANYCAST, "100.0.0.0/8", "100.0.64.0/18", "2001:db8:f::/48", "203.0.113.0/25"];
        // A default route would also carry the sessions between loopbacks.
        prefixes.extend((!self.has_loopback_sessions()).then_some("0.0.0.0/0"));
        prefixes.retain(|_| !one_in(rng, 3));
        let announcement = |prefix: &str| {
            let mut route = Route { path: vec![Hop::As(asn)], ..Route::default() };
            for _ in 0..rng.usize(0..4).saturating_sub(1) {
                let set = Hop::Set(vec![64300, 64600]);
                route.path.push(pick(rng, &[Hop::As(64300), Hop::As(64600), Hop::As(inside), set]));
            }
            route.origin = pick(rng, &[Origin::Igp, Origin::Igp, Origin::Egp, Origin::Incomplete]);
            route.med = rng.bool().then(|| rng.u32(0..3));
            route.communities.extend(one_in(rng, 4).then(|| pick(rng, &COMMUNITIES)));
            Announcement { prefix: prefix.into(), route }
        };
        let announcements = prefixes.into_iter().map(announcement).collect();
        self.routers.push(Router { asn, kind: Kind::Feed, announcements, ..Router::default() });
        let feed = self.routers.len() - 1;
        for _ in 0..rng.usize(1..3) {
            let ends = &mut self.join(rng.usize(..members), feed).ends;
            ends[1].import = Policy::reject();
        }
    }

    /// Gives both ends of a link new policies.
    pub fn randomize_policies(&mut self, rng: &mut Rng, link: usize, loads: Loader<'_>) {
        if self.is_ordinary_mesh || self.links[link].medium == Medium::Bare {
            return;
        }
        let vocabulary = Vocabulary::of(self);
        for end in 0..2 {
            let router = self.links[link].ends[end].router;
            let kind = self.routers[router].kind;
            if kind == Kind::Feed {
                continue;
            }
            let has_records = self.routers[router].records.is_some();
            let has_member = self.routers[self.across(link, router)].is_member();
            loop {
                let near = &mut self.links[link].ends[end];
                near.import = vocabulary.policy(rng);
                near.export = vocabulary.policy(rng);
                for policy in [&mut near.import, &mut near.export] {
                    policy.0.extend(
                        (has_records && one_in(rng, 3)).then(|| vocabulary.validation(rng)),
                    );
                }
                if near.has_client {
                    near.export.0.extend(rng.bool().then(|| vocabulary.for_some_clients(rng)));
                }
                let is_plain = near.import.0.is_empty() && near.export.0.is_empty();
                // What the outside announces must not depend on what members choose.
                if near.has_client && has_member {
                    near.import.0.insert(0, Statement::Reject);
                }
                if kind == Kind::Stub && !near.has_client {
                    let learned = crate::Condition::longer_than(0);
                    near.export.0.insert(0, Statement::If(learned, Box::new(Statement::Reject)));
                }
                if is_plain || self.loads(router, &[(link, end)], loads) {
                    break;
                }
            }
        }
    }

    /// Has every member do the same to the routes of other members that are short enough. If the
    /// loader lets that improve a route, the members then prefer the ways through each other.
    fn favor_each_other(&mut self, rng: &mut Rng, members: usize, loads: Loader<'_>) {
        let actions = Vocabulary::of(self).every_action(rng);
        let condition = crate::Condition::Compare("hops", pick(rng, &["==", ">="]), rng.i64(2..4));
        let ends: Vec<_> = (0..members).flat_map(|router| self.sessions_of(router)).collect();
        let action = pick(rng, &actions);
        for (link, end) in ends {
            let near = &mut self.links[link].ends[end];
            let router = near.router;
            near.import.0.insert(0, Statement::If(condition.clone(), Box::new(action.clone())));
            if !self.loads(router, &[(link, end)], loads) {
                self.links[link].ends[end].import.0.remove(0);
            }
        }
    }
}
