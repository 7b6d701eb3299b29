//! Random keys of routers and neighbors. Each is tried everywhere, and stays where it loads.

use super::language::{Vocabulary, weight};
use super::{Loader, one_in, pick};
use crate::policy::{DISCARD_ADDRESS, PREFIX_SETS};
use crate::{Condition, Kind, Link, Medium, Network, Policy, Route, Statement};
use fastrand::Rng;

/// One end's keys that are true or false: the value to try, and once in how many ends.
const FLAGS: [(&str, bool, u8); 7] = [
    ("disabled", true, 40),
    ("allow-reentry", true, 5),
    ("remove-private-as", true, 4),
    ("check-first-as", false, 12),
    ("add-path", true, 6),
    ("add-path", false, 20),
    ("reflector-client", true, 2),
];
/// Keys that both ends must have alike.
const SHARED_KEYS: [&str; 7] = [
    "password = 'a word for the tests'",
    "ttl-security = true",
    "graceful-restart = false",
    "long-lived-stale-time = 1",
    "long-lived-stale-time = 1\ntransport = 'udp'\nkey = 'a key for the tests'",
    "transport = 'udp'\nkey = 'a key for the tests'",
    "transport = 'udp'\nkey = 'a key for the tests'\npacket-size = 576",
];

fn may_fall_back(statements: &[Statement], named: &[Vec<Statement>]) -> bool {
    statements.iter().any(|statement| match statement {
        Statement::Fallback => true,
        Statement::Call(policy) => may_fall_back(&named[*policy], named),
        Statement::If(_, then) => may_fall_back(std::slice::from_ref(then), named),
        Statement::IfElse(_, then, otherwise) => {
            may_fall_back(then, named) || may_fall_back(otherwise, named)
        }
        _ => false,
    })
}

impl Network {
    pub(super) fn draw_router_keys(&mut self, rng: &mut Rng, index: usize, loads: Loader<'_>) {
        if self.routers[index].kind == Kind::Feed {
            return;
        }
        let vocabulary = Vocabulary::of(self);
        let has_feed = self
            .links_of(index)
            .any(|(link, _)| self.routers[self.across(link, index)].kind == Kind::Feed);
        let router = &mut self.routers[index];
        let is_member = router.is_member();
        router.max_routes = rng.bool().then(|| rng.usize(1..5));
        router.max_paths = one_in(rng, 4).then(|| rng.usize(1..3));
        router.off_link_multipath = one_in(rng, 4);
        router.installs_nothing = one_in(rng, 40);
        router.has_own_table = one_in(rng, 60);
        router.kernel_metric = one_in(rng, 6).then(|| pick(rng, &[5, 900]));
        router.port = (!has_feed && one_in(rng, 10)).then_some(1179);
        router.lists_addresses = one_in(rng, 10);
        router.draining = one_in(rng, 15);
        let nested = ["100.0.0.0/8", "100.0.64.0/18", "100.2.3.0/24", "2001:db8::/32"];
        router.originate.extend(one_in(rng, 5).then(|| pick(rng, &nested).into()));
        // Some are anchored in the kernel, as they should be, and the rest can loop.
        router.blackholes = router.originate.iter().filter(|_| !one_in(rng, 4)).cloned().collect();
        if is_member && one_in(rng, 4) {
            router.services = vec![format!("192.0.2.{}/32", index + 1), "192.0.2.99/32".into()];
        }
        if is_member && one_in(rng, 4) {
            router.blackholes.push(format!("192.0.2.{}/28", 128 + 16 * rng.u8(0..2)));
        }
        router.blackholes.extend(rng.bool().then(|| format!("{DISCARD_ADDRESS}/32")));
        while is_member && one_in(rng, 4) {
            let prefix =
                pick(rng, &[super::ANYCAST, "192.0.2.99/32", "100.0.0.0/8", "2001:db8:a::/48"]);
            router.announced.insert(prefix.into(), Route::random_announced(rng));
        }
        router.has_dhcp_routes = one_in(rng, 4);
        router.discards_originated = one_in(rng, 4);
        router.records = one_in(rng, 3).then(|| rng.usize(..4));
        while is_member && one_in(rng, 5) {
            let outer =
                ["100.0.0.0/8", "100.0.0.0/14", "192.0.2.0/24", "198.51.100.0/23", "2001:db8::/32"];
            router.aggregates.insert(pick(rng, &outer), one_in(rng, 3));
        }
        // Only what lies in the range for services is redistributed.
        let redistribution = |rng: &mut Rng| {
            let other = Condition::Not(Box::new(Condition::Prefix(("192.0.2.0/24", 25, 32))));
            let only_services = Statement::If(other, Box::new(Statement::Reject));
            let source = pick(rng, &["dhcp", "boot", "kernel"]);
            let source = pick(rng, &[Condition::Protocol(source), Condition::IsOnLoopback]);
            let action = pick(rng, &[Statement::Reject, Statement::SetMed(1)]);
            let by_source = rng.bool().then(|| Statement::If(source, Box::new(action)));
            Policy(
                [vec![only_services], Vec::from_iter(by_source), vocabulary.policy(rng).0].concat(),
            )
        };
        loop {
            let router = &mut self.routers[index];
            router.originate_policy = one_in(rng, 3).then(|| vocabulary.policy(rng));
            // Outside, `local-as` and `remove-private-as` can hide a router's own route from it,
            // and a fallback would then flap.
            router
                .originate_policy
                .take_if(|policy| !is_member && may_fall_back(&policy.0, &self.named_policies));
            if is_member && one_in(rng, 5) {
                let worse = Statement::SetPref(pick(rng, &[10, 90, 100]));
                router
                    .originate_policy
                    .get_or_insert_default()
                    .0
                    .splice(..0, [Statement::Fallback, worse]);
            }
            router.connected_policy =
                (is_member && !router.services.is_empty()).then(|| redistribution(rng));
            router.static_policy = (is_member && rng.bool()).then(|| redistribution(rng));
            router.kernel_policy = (is_member && one_in(rng, 3)).then(|| redistribution(rng));
            router.filtered = one_in(rng, 20).then(|| vocabulary.condition(rng));
            router.weighted_multipath = one_in(rng, 3);
            if self.loads(index, &[], loads) {
                break;
            }
        }
    }

    /// A default route would also carry the sessions between loopbacks.
    pub(super) fn draw_default_routes(&mut self, rng: &mut Rng) {
        if self.has_loopback_sessions() || !one_in(rng, 4) {
            return;
        }
        for link in self.links.iter_mut().filter(|link| link.medium != Medium::Bare) {
            for end in link
                .ends
                .iter_mut()
                .filter(|end| self.routers[end.router].kind != Kind::Feed && !end.has_client)
            {
                end.flags.extend(one_in(rng, 5).then_some(("default-originate", true)));
            }
        }
    }

    pub(super) fn draw_neighbor_keys(&mut self, rng: &mut Rng, loads: Loader<'_>) {
        let with_weights = self.order != Default::default() || rng.bool();
        let with_roles = one_in(rng, 4);
        let with_trust = one_in(rng, 2);
        let sets_are_accepted = rng.bool();
        self.draw_fabric_keys(rng, loads);
        for n in 0..self.links.len() {
            for end in &mut self.links[n].ends {
                end.is_drained = one_in(rng, 30) && self.routers[end.router].kind != Kind::Feed;
                end.prefix_set = one_in(rng, 3).then(|| rng.usize(..PREFIX_SETS.len()));
            }
            let link = &self.links[n];
            if link.medium == Medium::Bare || link.is_served() {
                continue;
            }
            let has_feed = self.routers[link.ends[1].router].kind == Kind::Feed;
            // A reflected route keeps its next hop, and only loopbacks can be reached from anywhere.
            let can_be_trusted = !self.is_interior(n) || link.medium == Medium::Loopbacks;
            if with_trust && can_be_trusted && !has_feed && rng.bool() {
                self.attempt(n, loads, |link| {
                    link.ends.iter_mut().for_each(|end| end.flags.extend([("trusted", true)]))
                });
            }
            if !has_feed && one_in(rng, 2) {
                let is_far = self.links[n].medium == Medium::Loopbacks && !self.links[n].multihop;
                let keys = pick(rng, &SHARED_KEYS);
                let shares_passwords = self.links[n].medium == Medium::Unnumbered
                    && self.links.iter().any(|link| link.has_link_local_range);
                if !(is_far && keys.contains("ttl-security")
                    || shares_passwords && keys.contains("password"))
                {
                    self.attempt(n, loads, |link| link.keys = keys.into());
                }
            }
            if with_roles {
                let role = rng.i64(0..3);
                let ends = rng.usize(1..3).max(rng.usize(1..3));
                self.attempt(n, loads, |link| {
                    for (end, role) in link.ends.iter_mut().zip([role, 2 - role]).take(ends) {
                        end.weights.insert("relation", role);
                    }
                });
            }
            if !with_roles && one_in(rng, 4) {
                self.attempt(n, loads, |link| {
                    let end = &mut link.ends[usize::from(!has_feed)];
                    end.has_route_server = true;
                    end.weights.insert("relation", 1);
                });
            }
            if one_in(rng, 12) {
                self.links[n].ends[0].family = Some(pick(rng, &["ipv4", "ipv6"]));
            }
            for end in 0..if has_feed { 1 } else { 2 } {
                self.draw_end_keys(rng, n, end, with_weights, loads);
                if sets_are_accepted != one_in(rng, 10) {
                    self.links[n].ends[end].flags.insert("accept-as-set", true);
                }
            }
        }
    }

    /// These let sessions carry more routes, so they come before any limit is drawn.
    fn draw_fabric_keys(&mut self, rng: &mut Rng, loads: Loader<'_>) {
        let with_own_as = one_in(rng, 3);
        let with_paths = one_in(rng, 4);
        for (n, end) in (0..self.links.len()).flat_map(|n| [(n, 0), (n, 1)]) {
            let link = &mut self.links[n];
            let [near, far] = [end, 1 - end].map(|end| self.routers[link.ends[end].router].kind);
            if link.medium == Medium::Bare || link.is_served() || near != Kind::Member {
                continue;
            }
            if link.medium == Medium::Loopbacks && !one_in(rng, 3) {
                link.ends[end].flags.insert("resolve-via-default", true);
            }
            if with_own_as && rng.bool() {
                link.ends[end].allow_own_as = rng.usize(1..3);
            }
            if with_paths && far != Kind::Feed && one_in(rng, 3) {
                let which = pick(rng, &["equal", "all"]);
                let is_taken = !one_in(rng, 6);
                self.attempt(n, loads, |link| {
                    link.ends[end].send_paths = Some(which);
                    link.ends[1 - end].flags.extend(is_taken.then_some(("add-path", true)));
                });
            }
        }
    }

    fn draw_end_keys(
        &mut self,
        rng: &mut Rng,
        n: usize,
        end: usize,
        with_weights: bool,
        loads: Loader<'_>,
    ) {
        for (key, value, times) in FLAGS {
            let is_likely = key != "reflector-client"
                || self.links[n].ends[end].has("trusted")
                || one_in(rng, 20);
            if is_likely && one_in(rng, times) {
                self.attempt(n, loads, |link| link.ends[end].flags.extend([(key, value)]));
            }
        }
        if end == 0 && one_in(rng, 10) {
            self.attempt(n, loads, |link| link.ends[end].flags.extend([("passive", true)]));
        }
        for metric in ["distance", "delay", "bandwidth", "reliability", "local"] {
            let is_allowed = metric != "local" || !self.is_interior(n);
            if with_weights && is_allowed && !one_in(rng, 6) {
                self.links[n].ends[end].weights.insert(metric, weight(rng, metric));
            }
        }
        let router = self.links[n].ends[end].router;
        if self.links[n].ends.iter().any(|end| !self.routers[end.router].is_member())
            && one_in(rng, 4)
        {
            self.links[n].ends[end].local_as = Some(64700 + router as u32);
        }
        if one_in(rng, 6) {
            let limit = self.tight_limit(rng, n, end);
            let is_never_passed = self.routers[self.across(n, router)].announcements.len() <= limit;
            let near = &mut self.links[n].ends[end];
            near.max_prefixes = Some(limit);
            near.limited_family = one_in(rng, 3).then(|| pick(rng, &["ipv4", "ipv6"]));
            near.holds_back = is_never_passed && one_in(rng, 3);
        }
        if one_in(rng, 12) {
            let mut prefixes = self.prefixes();
            prefixes.insert(super::ANYCAST);
            let most = prefixes.len() * self.most_paths();
            self.links[n].ends[end].max_prefixes_out = Some(most);
        }
    }

    /// For a feed, about what it sends. For another router the most that it could ever offer, which
    /// leaves out the prefixes that only we have.
    fn tight_limit(&self, rng: &mut Rng, link: usize, end: usize) -> usize {
        let near = self.links[link].ends[end].router;
        let far = &self.routers[self.across(link, near)];
        if far.kind == Kind::Feed {
            return far.announcements.len().saturating_sub(rng.usize(0..2)).max(1);
        }
        let mut others = self.clone();
        if self.links[link].ends[end].allow_own_as == 0 {
            others.routers[near].originate.clear();
        }
        let mut prefixes = others.prefixes();
        prefixes.insert(super::ANYCAST);
        prefixes.len() * self.most_paths()
    }

    /// Changes a link, unless the file of one of its ends then fails to load.
    fn attempt(&mut self, n: usize, loads: Loader<'_>, change: impl FnOnce(&mut Link)) {
        let before = self.links[n].clone();
        change(&mut self.links[n]);
        if !(0..2).all(|end| self.loads(before.ends[end].router, &[(n, end)], loads)) {
            self.links[n] = before;
        }
    }
}
