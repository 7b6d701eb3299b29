//! The naive iteration.

use crate::edge::Held;
use crate::policy::{DISCARD_ADDRESS, Scope};
use crate::route::{COMMUNITIES, Hop, Origin, Route, unit};
use crate::underlay::{NextRouter, length_of, lies_inside};
use crate::{Kind, Medium, Network, Order};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

/// What a router holds for a prefix.
#[derive(Debug, Clone, PartialEq)]
pub struct Choice {
    /// The chosen route, as `show routes --json` gives it.
    pub shown: Value,
    /// Where packets go: by the main table, and then by each class's.
    pub kernel: Vec<BTreeSet<NextRouter>>,
}

/// Stands where an interface would, for a blackhole.
pub const DISCARD: &str = "discard";

/// For each router, its choice for each prefix.
pub type State = Vec<BTreeMap<String, Choice>>;

/// How the kernel reaches a next hop. Less is nearer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    OnLink,
    Metric(u32),
    Nowhere,
}

/// A usable route that a neighbor has sent.
struct Offer {
    route: Route,
    link: usize,
    end: usize,
    next_hop: usize,
    reach: Reach,
    next_router: Option<NextRouter>,
}

impl Offer {
    fn held(&self) -> Held {
        Held {
            learned: Some(((self.link, self.end), self.next_hop)),
            ..Held::own(self.route.clone())
        }
    }
}

/// For each router, the routes that it advertises, the chosen one first.
type Kept = Vec<Vec<Held>>;

/// One prefix in a network that holds still.
struct Iteration<'a> {
    network: &'a Network,
    prefix: &'a str,
    /// Of members, and of the others.
    orders: &'a [Order; 2],
    alive: &'a [bool],
    /// The routers that announce it as an aggregate, each with the worst ORIGIN inside it.
    aggregated: &'a BTreeMap<usize, Origin>,
}

/// Lower ORIGIN, lower MED and fewer interior hops break the order's ties.
fn tie_breaks(route: &Route) -> (Origin, u32, usize) {
    (route.origin, route.med.unwrap_or(0), route.interior.len())
}

impl Iteration<'_> {
    fn order(&self, router: usize) -> &Order {
        &self.orders[usize::from(!self.network.routers[router].is_member())]
    }

    fn own(&self, index: usize) -> Option<Route> {
        let router = &self.network.routers[index];
        let accept = Default::default();
        let originate_policy = router.originate_policy.as_ref().or(Some(&accept));
        let has = |prefixes: &[String], origin| {
            prefixes.iter().any(|own| own == self.prefix).then_some(origin)
        };
        let service = has(&router.services, Origin::Incomplete);
        let blackhole = has(&router.blackholes, Origin::Incomplete);
        let protocol = if router.has_dhcp_routes { "dhcp" } else { "boot" };
        let sources = [
            (has(&router.originate, Origin::Igp), originate_policy, ""),
            (service, router.connected_policy.as_ref(), "kernel"),
            (
                blackhole.filter(|_| !router.has_dhcp_routes),
                router.static_policy.as_ref(),
                protocol,
            ),
            // An IPv4 address on `lo` has no route in the main table.
            (blackhole, router.kernel_policy.as_ref(), protocol),
            (self.aggregated.get(&index).copied(), originate_policy, ""),
        ];
        let plain = |origin| Route { pref: 100, origin, ..Route::default() };
        let configured = sources.map(|(origin, policy, from)| (origin.map(plain), policy, from));
        let announced = (router.announced.get(self.prefix).cloned(), originate_policy, "");
        [announced].into_iter().chain(configured).find_map(|(route, policy, protocol)| {
            let is_on_loopback = protocol == "kernel";
            let scope =
                Scope { protocol, is_on_loopback, ..self.network.scope(index, self.prefix) };
            policy?.apply(route?, &scope)
        })
    }

    /// What arrives at an end, each with the router that is its next hop.
    fn heard(&self, link: usize, end: usize, kept: &Kept) -> Vec<(Route, usize)> {
        let network = self.network;
        let far = network.links[link].ends[1 - end].router;
        if !self.alive[link] || !network.has_family(link, self.prefix) {
            return Vec::new();
        }
        if network.routers[far].kind == Kind::Feed {
            let announced = network.routers[far].announcements.iter();
            let announced = announced.filter(|announcement| announcement.prefix == self.prefix);
            return announced.map(|a| (Route { pref: 100, ..a.route.clone() }, far)).collect();
        }
        if network.sends_default(link, 1 - end, self.prefix) {
            let held = Held::own(Route { pref: 100, ..Route::default() });
            return Vec::from_iter(network.export(link, 1 - end, self.prefix, &held));
        }
        let add_path = network.has_add_path(link);
        let most =
            if add_path && !network.links[link].ends[end].has_client { usize::MAX } else { 1 };
        let export = |held: &Held| network.export(link, 1 - end, self.prefix, held);
        if network.links[link].ends[1 - end].has_client {
            let own = kept[far].first().filter(|held| held.learned.is_none()).cloned();
            let served = self.served(far, kept);
            let offered = own.into_iter().chain(served.iter().map(Offer::held));
            return offered.filter_map(|held| export(&held)).take(most).collect();
        }
        let is_offered = |held: &&Held| match network.links[link].ends[1 - end].send_paths {
            None => !held.is_spare,
            Some("equal") => !held.is_spare || held.ties,
            Some(_) => true,
        };
        kept[far].iter().filter(is_offered).take(most.min(16)).filter_map(export).collect()
    }

    /// What a route server's clients have sent, best first.
    fn served(&self, router: usize, kept: &Kept) -> Vec<Offer> {
        self.arrivals(router, kept, |link, end| self.network.links[link].ends[end].has_client)
    }

    /// What the router can choose among, best first.
    fn offers(&self, router: usize, kept: &Kept, usable: impl Fn(usize) -> bool) -> Vec<Offer> {
        self.arrivals(router, kept, |link, end| {
            usable(link) && !self.network.links[link].ends[end].has_client
        })
    }

    fn arrivals(
        &self,
        router: usize,
        kept: &Kept,
        is_meant: impl Fn(usize, usize) -> bool,
    ) -> Vec<Offer> {
        let network = self.network;
        let order = self.order(router);
        let mut offers = Vec::new();
        for (link, end) in network.links_of(router).filter(|&(link, end)| is_meant(link, end)) {
            for (route, next_hop) in self.heard(link, end, kept) {
                let Some(mut route) =
                    network.import(link, end, self.prefix, order, (route, next_hop))
                else {
                    continue;
                };
                let here = &network.routers[router];
                let is_set = std::mem::take(&mut route.leads_to_discard_address);
                route.is_discarded |=
                    is_set && here.blackholes.contains(&format!("{DISCARD_ADDRESS}/32"));
                let way = match network.links[link].medium {
                    _ if route.is_discarded => Some((None, Reach::OnLink)),
                    _ if is_set => None,
                    Medium::Loopbacks => network
                        .toward(router, next_hop)
                        .filter(|_| {
                            !here.has_default_route
                                || network.links[link].ends[end].has("resolve-via-default")
                        })
                        .map(|(next, metric)| (Some(next), Reach::Metric(metric))),
                    _ => Some((Some((network.interface(link), next_hop)), Reach::OnLink)),
                };
                let Some((next_router, reach)) =
                    way.or(here.installs_nothing.then_some((None, Reach::Nowhere)))
                else {
                    continue;
                };
                offers.push(Offer { route, link, end, next_hop, reach, next_router });
            }
        }
        let metrics = order.metrics();
        // Router IDs rise with the router's index. The sort is stable, so path numbers come last.
        offers.sort_by_cached_key(|Offer { route, link, end, reach, .. }| {
            let sender = network.across(*link, router);
            let source =
                (sender, network.session_address(*link, 1 - end), network.interface(*link));
            (
                route.is_stale,
                route.costs(&metrics),
                route.path.len(),
                tie_breaks(route),
                *reach,
                route.path_numbers(),
                source,
            )
        });
        offers
    }

    /// Those that no earlier one is as good as, up to `max-routes`.
    fn unbeaten<'o>(&self, router: usize, offers: &'o [Offer]) -> impl Iterator<Item = &'o Offer> {
        let order = self.order(router);
        let is_unbeaten = move |&(at, offer): &(usize, &Offer)| {
            offers[..at].iter().all(|better| {
                order.compare(&better.route, &offer.route).is_none()
                    && better.route.is_stale == offer.route.is_stale
            })
        };
        let most = self.network.routers[router].max_routes.unwrap_or(4);
        offers.iter().enumerate().filter(is_unbeaten).map(|(_, offer)| offer).take(most)
    }

    fn choose(&self, router: usize, kept: &Kept, usable: impl Fn(usize) -> bool) -> Vec<Held> {
        let offers = self.offers(router, kept, usable);
        let metrics = self.order(router).metrics();
        let rank = |route: &Route| {
            (route.is_stale, route.costs(&metrics), route.path.len(), tie_breaks(route))
        };
        let wins = |own: &Route| {
            !own.is_fallback || offers.iter().all(|offer| rank(own) <= rank(&offer.route))
        };
        if let Some(route) = self.own(router).filter(wins) {
            return vec![Held::own(route)];
        }
        let mut chosen: Vec<_> = self.unbeaten(router, &offers).map(Offer::held).collect();
        let Some(best) = offers.first() else { return chosen };
        let network = self.network;
        if network.links_of(router).any(|(n, end)| network.links[n].ends[end].send_paths.is_some())
        {
            let spare = |offer| Held {
                is_spare: true,
                ties: self.tie(router, offer, best),
                ..Offer::held(offer)
            };
            chosen.extend(offers[1..].iter().map(spare));
        }
        let here = &network.routers[router];
        if here.weighted_multipath && !best.route.is_discarded {
            let sharing = self.sharing(router, &offers, best);
            let mut links = Vec::new();
            for offer in &sharing {
                links.extend((!links.contains(&offer.link)).then_some(offer.link));
            }
            links.truncate(here.max_paths.unwrap_or(16));
            let in_use = sharing.iter().filter(|offer| links.contains(&offer.link));
            let equal = in_use.filter(|offer| offer.route.path.len() == best.route.path.len());
            let sum = equal.map(|offer| offer.route.megabits()).sum();
            chosen[0].sum = (sum > 1 || best.route.link_bandwidth.is_some()).then_some(sum);
        }
        chosen
    }

    fn round(&self, kept: &Kept) -> Kept {
        (0..kept.len()).map(|router| self.choose(router, kept, |_| true)).collect()
    }

    fn settle(&self) -> Option<Kept> {
        let mut kept = vec![Vec::new(); self.network.routers.len()];
        for _ in 0..20 + 4 * kept.len().pow(2) {
            let next = self.round(&kept);
            if next == kept {
                return Some(kept);
            }
            kept = next;
        }
        None
    }

    fn tie(&self, router: usize, a: &Offer, b: &Offer) -> bool {
        let metrics = self.order(router).metrics();
        let rank =
            |offer: &Offer| (offer.route.costs(&metrics), tie_breaks(&offer.route), offer.reach);
        rank(a) == rank(b) && a.route.is_stale == b.route.is_stale
    }

    /// The offers that share traffic with one that has been picked.
    fn sharing<'o>(&self, router: usize, offers: &'o [Offer], pick: &'o Offer) -> Vec<&'o Offer> {
        let network = self.network;
        let stands_alone = |offer: &Offer| {
            offer.reach != Reach::OnLink
                && network.routers[network.across(offer.link, router)].is_member()
                && !network.routers[router].off_link_multipath
        };
        if pick.route.is_discarded {
            return Vec::new();
        }
        if stands_alone(pick) {
            return vec![pick];
        }
        offers
            .iter()
            .filter(|offer| {
                self.tie(router, offer, pick) && !stands_alone(offer) && !offer.route.is_discarded
            })
            .collect()
    }

    fn choice(&self, index: usize, kept: &Kept) -> Option<Choice> {
        let network = self.network;
        let router = &network.routers[index];
        let served = self.served(index, kept).first().map(Offer::held);
        let chosen = kept[index].first().or(served.as_ref())?;
        let offers = self.offers(index, kept, |_| chosen.learned.is_some());
        let classes = if router.is_member() { &network.classes[..] } else { &[] };
        let class_pick = |class: &Vec<&str>| {
            let rank = |offer: &&Offer| (offer.route.costs(class), offer.route.path.len());
            self.unbeaten(index, &offers).min_by_key(rank)
        };
        let picks = [offers.first()].into_iter().chain(classes.iter().map(class_pick));
        let max_paths = router.max_paths.unwrap_or(16);
        let mut names = Vec::new();
        let mut kernel = Vec::new();
        let mut shares = BTreeMap::<String, f64>::new();
        let is_filtered = |route: &Route| {
            let scope = network.scope(index, self.prefix);
            router.filtered.as_ref().is_some_and(|condition| condition.holds(route, &scope))
        };
        for pick in picks {
            let sharing = pick.map(|pick| self.sharing(index, &offers, pick)).unwrap_or_default();
            let mut neighbors: Vec<_> =
                sharing.iter().map(|o| network.neighbor_name(o.link, o.end)).collect();
            neighbors.dedup();
            neighbors.truncate(max_paths);
            if names.is_empty() && router.weighted_multipath && neighbors.len() > 1 {
                for offer in &sharing {
                    let name = network.neighbor_name(offer.link, offer.end);
                    if neighbors.contains(&name) {
                        *shares.entry(name).or_default() += f64::from(offer.route.megabits());
                    }
                }
            }
            names.push(neighbors);
            let mut next_routers = BTreeSet::new();
            for next in sharing.iter().filter_map(|offer| offer.next_router.clone()) {
                if next_routers.len() < max_paths && !router.installs_nothing {
                    next_routers.insert(next);
                }
            }
            if pick.map_or(&chosen.route, |pick| &pick.route).is_discarded
                && !router.installs_nothing
            {
                next_routers.insert((DISCARD.into(), index));
            }
            if is_filtered(pick.map_or(&chosen.route, |pick| &pick.route)) {
                next_routers.clear();
            }
            kernel.push(next_routers);
        }
        let mut shown = show(self.prefix, &chosen.route);
        shown["neighbor"] =
            json!(chosen.learned.map(|((link, end), _)| network.neighbor_name(link, end)));
        shown["multipath"] = json!(names[0]);
        if kept[index].is_empty() {
            shown["served"] = json!(true);
        } else if (chosen.learned.is_some() || chosen.route.is_discarded)
            && !router.installs_nothing
            && is_filtered(&chosen.route)
        {
            shown["kernel"] = json!("not installed: `[kernel] filter` rejects it");
        }
        if !shares.is_empty() {
            shown["shares"] = json!(shares);
        }
        for (class, names) in names[1..].iter().enumerate() {
            shown["classes"][format!("c{class}")] = json!(names);
        }
        if let Some(records) = network.scope(index, self.prefix).records {
            shown["rpki"] =
                json!(records.validity(self.prefix, chosen.route.origin_as(router.asn)));
            let arrival = chosen.learned.filter(|_| records.has_aspas());
            if let Some(state) =
                arrival.and_then(|((link, end), _)| network.path_validity(link, end, &chosen.route))
            {
                shown["aspa"] = json!(state);
            }
        }
        Some(Choice { shown, kernel })
    }
}

pub fn router_id(router: usize) -> String {
    format!("1.1.{}.{}", router / 200, router % 200 + 1)
}

pub(crate) fn path_as_json(route: &Route) -> Value {
    let hop = |hop: &Hop| match hop {
        Hop::As(asn) => json!(asn),
        Hop::Set(asns) => json!(asns),
    };
    route.path.iter().map(hop).collect()
}

fn show(prefix: &str, route: &Route) -> Value {
    let communities = COMMUNITIES.into_iter().filter(|known| route.communities.contains(known));
    let (extended, communities): (Vec<_>, Vec<_>) =
        communities.partition(|text| text.starts_with("rt:"));
    let mut shown = json!({
        "prefix": prefix,
        "pref": route.pref,
        "path": path_as_json(route),
        "communities": communities,
        "origin": route.origin.name(),
        "med": route.med,
        "chosen": true,
        "kept": true,
    });
    let mut extended: Vec<String> = extended.into_iter().map(String::from).collect();
    if let Some((asn, rate)) = route.link_bandwidth {
        let bytes = (rate as f32 * 125_000.0).to_bits();
        extended.push(format!("0x0004{:04x}{bytes:08x}", if asn > 65535 { 23456 } else { asn }));
        shown["link_bandwidth"] = json!(f64::from(rate));
    }
    if !extended.is_empty() {
        shown["extended_communities"] = json!(extended);
    }
    if route.is_discarded {
        shown["discard"] = json!(true);
    }
    for (&metric, &value) in &route.weights {
        let one = if metric == "reliability" { 1_000_000 } else { unit(metric) };
        shown["weight"][metric] = json!(value as f64 / one as f64);
    }
    if !route.interior.is_empty() {
        shown["interior_path"] = route.interior.iter().map(|&router| router_id(router)).collect();
    }
    shown
}

impl Network {
    fn iterate<T>(&self, work: impl FnOnce(Iteration<'_>) -> T) -> T {
        let alive: Vec<bool> = (0..self.links.len()).map(|link| self.session_lives(link)).collect();
        let orders = [self.order.made_strict(), Order::default()];
        work(Iteration {
            network: self,
            prefix: "",
            orders: &orders,
            alive: &alive,
            aggregated: &BTreeMap::new(),
        })
    }

    /// The state that the iteration reaches from empty tables; `None` if it never settles.
    pub fn stable_state(&self) -> Option<State> {
        self.iterate(|any_prefix| {
            let mut state: State = vec![BTreeMap::new(); self.routers.len()];
            let mut prefixes = Vec::from_iter(self.prefixes());
            prefixes.sort_by_key(|prefix| std::cmp::Reverse(length_of(prefix)));
            for prefix in prefixes {
                let aggregating = (0..state.len())
                    .filter_map(|router| Some((router, self.aggregated(&state, router, prefix)?)));
                let iteration =
                    Iteration { prefix, aggregated: &aggregating.collect(), ..any_prefix };
                let kept = iteration.settle()?;
                for (router, table) in state.iter_mut().enumerate() {
                    table.extend(
                        iteration.choice(router, &kept).map(|choice| (prefix.into(), choice)),
                    );
                }
            }
            Some(state)
        })
    }

    /// The worst ORIGIN inside a prefix, if it is one of the router's aggregates and has a route inside.
    fn aggregated(&self, state: &State, router: usize, prefix: &str) -> Option<Origin> {
        self.routers[router].aggregates.get(prefix)?;
        let inside = state[router].iter().filter(|(inner, choice)| {
            lies_inside(inner, prefix) && choice.shown["served"].is_null()
        });
        let origin = |choice: &Choice| {
            [Origin::Igp, Origin::Egp, Origin::Incomplete]
                .into_iter()
                .find(|origin| choice.shown["origin"] == origin.name())
        };
        inside.filter_map(|(_, choice)| origin(choice)).max()
    }

    /// The prefixes for which a router has a blackhole at the worst metric, in each of its tables.
    pub fn anchors(&self, state: &State, index: usize) -> BTreeSet<String> {
        let router = &self.routers[index];
        let originated =
            router.originate.iter().map(String::as_str).filter(|_| router.discards_originated);
        let aggregates = router
            .aggregates
            .keys()
            .copied()
            .filter(|prefix| self.aggregated(state, index, prefix).is_some());
        originated
            .chain(aggregates)
            .filter(|_| !router.installs_nothing)
            .map(String::from)
            .collect()
    }

    /// A route of the stable state that a link between members fails to make worse, if there is one.
    pub fn improving_edge(&self) -> Option<String> {
        self.iterate(|any_prefix| {
            self.prefixes()
                .into_iter()
                .find_map(|prefix| Iteration { prefix, ..any_prefix }.improving_edge())
        })
    }

    /// Tries every way of giving each router one link or none, under a total order.
    pub fn count_stable_states(&self, prefix: &str) -> usize {
        self.iterate(|any_prefix| Iteration { prefix, ..any_prefix }.count_stable_states())
    }
}

impl Iteration<'_> {
    fn improving_edge(&self) -> Option<String> {
        let network = self.network;
        let kept = self.settle()?;
        let order = &self.orders[0];
        for (n, link) in network.links.iter().enumerate() {
            let is_inside = link.ends.iter().all(|end| network.routers[end.router].is_member());
            for end in (0..2).filter(|&end| {
                is_inside && self.alive[n] && !network.sends_default(n, end, self.prefix)
            }) {
                for before in &kept[link.ends[end].router] {
                    let sent = network.export(n, end, self.prefix, before);
                    let after =
                        sent.and_then(|sent| network.import(n, 1 - end, self.prefix, order, sent));
                    let is_worse = |after: &Route| {
                        let by_order = order.compare(after, &before.route);
                        by_order.is_some_and(|by| {
                            by.then(tie_breaks(after).cmp(&tie_breaks(&before.route))).is_gt()
                        })
                    };
                    if let Some(after) = after.filter(|after| !is_worse(after)) {
                        return Some(format!(
                            "under {order}, link {n} makes {after:?} of {before:?}"
                        ));
                    }
                }
            }
        }
        None
    }

    fn count_stable_states(&self) -> usize {
        let routers = self.network.routers.len();
        let links = |router| self.network.links_of(router).map(|(link, _)| Some(link));
        let options: Vec<Vec<_>> =
            (0..routers).map(|router| links(router).chain([None]).collect()).collect();
        let mut stable = Vec::new();
        for mut pattern in 0..options.iter().map(Vec::len).product() {
            let mut picks = Vec::new();
            for options in &options {
                picks.push(options[pattern % options.len()]);
                pattern /= options.len();
            }
            let mut kept = vec![Vec::new(); routers];
            for router in (0..routers).cycle().take(routers.pow(2) + routers) {
                kept[router] = self.choose(router, &kept, |link| Some(link) == picks[router]);
            }
            if self.round(&kept) == kept && !stable.contains(&kept) {
                stable.push(kept);
            }
        }
        stable.len()
    }
}
