//! What becomes of a route on its way from one router to the next.

use crate::order::Effect;
use crate::policy::Scope;
use crate::records::RECORDS;
use crate::route::{GRACEFUL_SHUTDOWN, Hop, LLGR_STALE, METRICS, Route, unit};
use crate::underlay::{length_of, lies_inside};
use crate::{Kind, Medium, Network, Order};

const CUSTOMER: i64 = 0;
pub(crate) const PEER: i64 = 1;
const PROVIDER: i64 = 2;

/// A route at a router.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Held {
    pub(crate) route: Route,
    /// The link and end at which it arrived, and the router that is its next hop. `None` if it is
    /// the router's own.
    pub(crate) learned: Option<((usize, usize), usize)>,
    /// Whether it is sent only by `send-paths`, and if so whether it ties with the chosen one.
    pub(crate) is_spare: bool,
    pub(crate) ties: bool,
    /// For the chosen one, the Mbit/s of all that packets take, if the router advertises that.
    pub(crate) sum: Option<u32>,
}

impl Held {
    pub(crate) fn own(route: Route) -> Held {
        Held { route, learned: None, is_spare: false, ties: false, sum: None }
    }
}

pub(crate) fn family_of(prefix: &str) -> &'static str {
    if prefix.contains(':') { "ipv6" } else { "ipv4" }
}

fn is_private(asn: u32) -> bool {
    (64512..=65534).contains(&asn) || (4_200_000_000..=4_294_967_294).contains(&asn)
}

impl Network {
    pub(crate) fn scope<'a>(&'a self, router: usize, prefix: &'a str) -> Scope<'a> {
        let records = self.routers[router].records.map(|which| &RECORDS[which]);
        Scope { prefix, named: &self.named_policies, records, ..Scope::default() }
    }

    /// What the ASPAs say of a route that has arrived at an end, if that has records and a role.
    pub(crate) fn path_validity(
        &self,
        link: usize,
        end: usize,
        route: &Route,
    ) -> Option<&'static str> {
        let near = &self.links[link].ends[end];
        let first = (!near.has_route_server).then(|| self.as_of(link, 1 - end));
        let from_provider = *near.weights.get("relation")? == PROVIDER;
        Some(RECORDS[self.routers[near.router].records?].path_validity(route, first, from_provider))
    }

    pub(crate) fn sends_default(&self, link: usize, end: usize, prefix: &str) -> bool {
        self.links[link].ends[end].has("default-originate") && length_of(prefix) == 0
    }

    pub(crate) fn has_family(&self, link: usize, prefix: &str) -> bool {
        self.links[link]
            .ends
            .iter()
            .all(|end| end.family.is_none_or(|only| only == family_of(prefix)))
    }

    /// Whether a router's AS is in the path, or for a route from outside any AS of its domain.
    pub(crate) fn has_come_back(&self, link: usize, end: usize, route: &Route) -> bool {
        let near = &self.links[link].ends[end];
        let receiver = &self.routers[near.router];
        let from_outside = !self.routers[self.across(link, near.router)].is_member();
        let from_outside = from_outside || !receiver.is_member();
        let in_domain =
            self.routers.iter().filter(|router| router.is_member() && receiver.is_member());
        let aliases = self
            .links_of(near.router)
            .filter_map(|(link, end)| self.links[link].ends[end].local_as);
        let reenters = from_outside
            && !near.has("allow-reentry")
            && in_domain.map(|router| router.asn).chain(aliases).any(|asn| {
                route.has_as(asn) && asn != receiver.asn && asn != self.as_of(link, end)
            });
        self.has_our_as_too_often(link, end, route)
            || route.interior.contains(&near.router)
            || reenters
    }

    fn has_our_as_too_often(&self, link: usize, end: usize, route: &Route) -> bool {
        let near = &self.links[link].ends[end];
        let ours = [self.routers[near.router].asn, self.as_of(link, end)];
        let asns = route.path.iter().flat_map(Hop::asns);
        asns.filter(|asn| ours.contains(asn)).count() > near.allow_own_as
    }

    fn is_long_lived(&self, link: usize) -> bool {
        self.links[link].medium != Medium::Bare && self.links[link].keys.contains("long-lived")
    }

    fn is_stale_at(&self, router: usize, route: &Route) -> bool {
        route.communities.contains(LLGR_STALE)
            && self.links_of(router).any(|(link, _)| self.is_long_lived(link))
    }

    pub(crate) fn has_add_path(&self, link: usize) -> bool {
        self.links[link].ends.iter().all(|end| {
            let is_partial = self.routers[end.router].is_member() && self.order.is_partial();
            end.flags.get("add-path").copied().unwrap_or(is_partial || end.send_paths.is_some())
        })
    }

    /// What an end sends for a route that its router keeps, and the router that is its next hop.
    pub(crate) fn export(
        &self,
        link: usize,
        end: usize,
        prefix: &str,
        held: &Held,
    ) -> Option<(Route, usize)> {
        let near = &self.links[link].ends[end];
        let sender = &self.routers[near.router];
        let receiver = &self.routers[self.across(link, near.router)];
        let interior = self.is_interior(link);
        let [own, neighbor] = [end, 1 - end].map(|end| self.as_of(link, end));
        let is_stale = self.is_stale_at(near.router, &held.route);
        if is_stale && !self.is_long_lived(link) {
            return None;
        }
        if let Some(((from_link, from_end), their_next_hop)) = held.learned {
            match (self.links[from_link].ends[from_end].has_client, near.has_client) {
                (true, true) if from_link != link => {
                    return self
                        .serve(link, prefix, &held.route)
                        .map(|route| (route, their_next_hop));
                }
                (false, false) => {}
                _ => return None,
            }
        }
        let is_summarised =
            |(outer, summary_only): (&&str, &bool)| *summary_only && lies_inside(prefix, outer);
        if sender.aggregates.iter().any(is_summarised) {
            return None;
        }
        let mut route = Route {
            is_discarded: false,
            is_fallback: false,
            is_stale: false,
            prepends: 0,
            leads_to_discard_address: false,
            ..held.route.clone()
        };
        let mut next_hop = near.router;
        let mut sum = held.sum.filter(|_| near.send_paths.is_none() || !self.has_add_path(link));
        if let Some(((from_link, from_end), their_next_hop)) = held.learned {
            let barred: &[&str] = if interior {
                &["no-advertise"]
            } else {
                &["no-advertise", "no-export", "no-export-subconfed"]
            };
            if from_link == link
                || barred.iter().any(|community| route.communities.contains(community))
            {
                return None;
            }
            // Between routers of other software in our AS, we are a route reflector.
            let from = &self.links[from_link].ends[from_end];
            if interior && near.has("trusted") && self.is_interior(from_link) && from.has("trusted")
            {
                if !near.has("reflector-client") && !from.has("reflector-client") {
                    return None;
                }
                next_hop = their_next_hop;
                sum = None;
            }
        }
        route.link_bandwidth = sum.map(|sum| (sender.asn, sum)).or(route.link_bandwidth);
        if !interior {
            let role = if near.has_client {
                Some(CUSTOMER)
            } else {
                near.weights.get("relation").copied()
            };
            if matches!(role, Some(PEER | PROVIDER)) && route.only_to_customer.is_some() {
                return None;
            }
            if matches!(role, Some(CUSTOMER | PEER)) && !near.has_route_server {
                route.only_to_customer.get_or_insert(own);
            }
            route.interior.clear();
            route.med.take_if(|_| !route.path.is_empty());
        }
        let as_sent = |mut route: Route| {
            let stays = |asn: &u32| {
                !near.has("remove-private-as") || !is_private(*asn) || [own, neighbor].contains(asn)
            };
            for hop in &mut route.path {
                if let Hop::Set(asns) = hop {
                    asns.retain(stays);
                }
            }
            route.path.retain(|hop| hop.asns().iter().any(stays));
            route
        };
        let scope = Scope {
            filler: if interior { route.first_as() } else { Some(own) },
            neighbor: Some(neighbor),
            neighbor_set: near.prefix_set,
            origin: as_sent(route.clone()).origin_as(own),
            ..self.scope(near.router, prefix)
        };
        if !self.sends_default(link, end, prefix) {
            route = as_sent(near.export.apply(route, &scope)?);
            route.communities.extend(is_stale.then_some(LLGR_STALE));
        }
        if !(sender.is_member() && receiver.is_member()) {
            route.pref = 100;
            route.weights.clear();
        }
        if near.has("trusted") {
            route.weights.clear();
        }
        if sender.draining || near.is_drained {
            route.communities.insert(GRACEFUL_SHUTDOWN);
            if near.has("trusted") {
                route.pref = 0;
            }
        }
        if interior {
            route.interior.insert(0, near.router);
        } else {
            for _ in 0..=held.route.prepends {
                route.path.insert(0, Hop::As(own));
            }
        }
        Some((route, next_hop))
    }

    /// What a route server sends to the client on a link, for another client's route.
    fn serve(&self, link: usize, prefix: &str, route: &Route) -> Option<Route> {
        let near = &self.links[link].ends[0];
        let server = &self.routers[near.router];
        let scope = Scope {
            filler: route.first_as(),
            neighbor: Some(self.as_of(link, 1)),
            neighbor_set: near.prefix_set,
            origin: route.origin_as(server.asn),
            ..self.scope(near.router, prefix)
        };
        let marked = Route { only_to_customer: Some(server.asn), ..route.clone() };
        let mut route = near.export.apply(marked, &scope)?;
        route.pref = 100;
        route.weights.clear();
        route.communities.extend((server.draining || near.is_drained).then_some(GRACEFUL_SHUTDOWN));
        Some(route)
    }

    /// What an end makes of a route that arrives. `order` is that of its router.
    pub(crate) fn import(
        &self,
        link: usize,
        end: usize,
        prefix: &str,
        order: &Order,
        (mut route, next_hop): (Route, usize),
    ) -> Option<Route> {
        let near = &self.links[link].ends[end];
        let sender = self.as_of(link, 1 - end);
        let interior = self.is_interior(link);
        let checks_first_as =
            !interior && *near.flags.get("check-first-as").unwrap_or(&!near.has_route_server);
        if self.has_come_back(link, end, &route)
            || !interior && route.path.is_empty()
            || checks_first_as && route.first_as() != Some(sender)
            || route.has_set() && !near.has("accept-as-set")
        {
            return None;
        }
        if near.has_client {
            let is_unknown = prefix.contains(':') && !near.lists_next_hops;
            if is_unknown || route.leads_to_discard_address || route.only_to_customer.is_some() {
                return None;
            }
        } else if let Some(&role) = near.weights.get("relation") {
            match (role, route.only_to_customer) {
                (CUSTOMER, Some(_)) => return None,
                (PEER, Some(marked_by)) if marked_by != sender && !near.has_route_server => {
                    return None;
                }
                (PEER | PROVIDER, None) => route.only_to_customer = Some(sender),
                _ => {}
            }
            route.pref = route.pref.min([u32::MAX, 90, 80][role as usize]);
        }
        let compared = order.metrics();
        for metric in METRICS.into_iter().skip(2) {
            match order.effect(metric, interior) {
                Effect::Copy => continue,
                Effect::Replace => route.weights.retain(|name, _| *name != metric),
                Effect::Extend => {}
            }
            let is_compared = compared.contains(&metric);
            let given = near.weights.get(metric).filter(|_| metric != "relation" || is_compared);
            let least = (is_compared && matches!(metric, "distance" | "delay")).then_some(1);
            if let Some(weight) = given.map(|weight| weight * unit(metric)).or(least) {
                route.cross(metric, weight)?;
            }
        }
        // A session between IPv6 addresses has such next hops for both families.
        let is_by_ipv6 = self.session_address(link, end).is_ipv6();
        let is_ipv6 = prefix.contains(':');
        let is_set = route.leads_to_discard_address;
        let scope = Scope {
            filler: route.first_as(),
            neighbor: Some(sender),
            neighbor_set: near.prefix_set,
            origin: route.origin_as(sender),
            path_validity: self.path_validity(link, end, &route),
            next_hop_is_neighbor: !is_set
                && next_hop == self.across(link, near.router)
                && (is_by_ipv6 || !is_ipv6),
            next_hop_is_in_set: is_set || is_by_ipv6 || is_ipv6,
            ..self.scope(near.router, prefix)
        };
        let was_stale = self.is_stale_at(near.router, &route);
        let mut route = near.import.apply(route, &scope)?;
        route.communities.extend(was_stale.then_some(LLGR_STALE));
        route.communities.extend(near.is_drained.then_some(GRACEFUL_SHUTDOWN));
        route.is_stale = self.is_stale_at(near.router, &route);
        if route.communities.contains(GRACEFUL_SHUTDOWN) || route.is_stale {
            route.pref = 0;
            for metric in compared {
                match metric {
                    "distance" | "delay" => route.set(metric, route.weight(metric).max(1 << 30)),
                    "bandwidth" => route.set(metric, route.weight(metric).min(1)),
                    _ => {}
                }
            }
        }
        Some(route)
    }

    /// Whether a feed offers more than the limit, so that its session is closed.
    pub fn is_over_limit(&self, link: usize) -> bool {
        self.links[link].ends.iter().enumerate().any(|(end, near)| {
            let feed = &self.routers[self.across(link, near.router)];
            let offered = feed.announcements.iter().filter(|announcement| {
                let route = &announcement.route;
                // The check for sets comes after that for loops, and before that for reentry.
                let fails_sooner = route.has_set()
                    && !near.has("accept-as-set")
                    && !self.has_our_as_too_often(link, end, route);
                self.has_family(link, &announcement.prefix)
                    && near
                        .limited_family
                        .is_none_or(|family| family == family_of(&announcement.prefix))
                    && (fails_sooner || !self.has_come_back(link, end, route))
            });
            feed.kind == Kind::Feed
                && near.max_prefixes.is_some_and(|limit| offered.count() > limit)
        })
    }

    /// Whether a link has a session that is established and stays so.
    pub fn session_lives(&self, link: usize) -> bool {
        self.links[link].medium != Medium::Bare
            && !self.links[link].ends.iter().any(|end| end.has("disabled"))
            && !self.is_over_limit(link)
            && self.carries(link)
    }
}
