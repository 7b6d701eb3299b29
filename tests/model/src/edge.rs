//! What becomes of a route on its way from one router to the next.

use crate::order::Effect;
use crate::policy::Scope;
use crate::route::{GRACEFUL_SHUTDOWN, Hop, METRICS, Route, unit};
use crate::{Kind, Medium, Network, Order};

const CUSTOMER: i64 = 0;
const PEER: i64 = 1;
const PROVIDER: i64 = 2;

/// A route at a router.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Held {
    pub(crate) route: Route,
    /// The link and end at which it arrived, and the router that is its next hop. `None` if it is
    /// the router's own.
    pub(crate) learned: Option<((usize, usize), usize)>,
}

pub(crate) fn family_of(prefix: &str) -> &'static str {
    if prefix.contains(':') { "ipv6" } else { "ipv4" }
}

fn is_private(asn: u32) -> bool {
    (64512..=65534).contains(&asn) || (4_200_000_000..=4_294_967_294).contains(&asn)
}

impl Network {
    pub(crate) fn scope<'a>(&'a self, prefix: &'a str, filler: Option<u32>) -> Scope<'a> {
        Scope { prefix, filler, named: &self.named_policies }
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
        let reenters = receiver.is_member()
            && from_outside
            && !near.has("allow-reentry")
            && self.routers.iter().any(|router| router.is_member() && route.has_as(router.asn));
        route.has_as(receiver.asn) || route.interior.contains(&near.router) || reenters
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
        let mut route = held.route.clone();
        let mut next_hop = near.router;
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
            }
        }
        if !interior {
            let role = near.weights.get("relation").copied();
            if matches!(role, Some(PEER | PROVIDER)) && route.only_to_customer.is_some() {
                return None;
            }
            if matches!(role, Some(CUSTOMER | PEER)) {
                route.only_to_customer.get_or_insert(sender.asn);
            }
            route.interior.clear();
            route.med.take_if(|_| !route.path.is_empty());
        }
        let filler = if interior { route.first_as() } else { Some(sender.asn) };
        let mut route = near.export.apply(route, &self.scope(prefix, filler))?;
        if !(sender.is_member() && receiver.is_member()) {
            route.pref = 100;
            route.weights.clear();
        }
        if near.has("trusted") {
            route.weights.clear();
        }
        if sender.draining {
            route.communities.insert(GRACEFUL_SHUTDOWN);
            if near.has("trusted") {
                route.pref = 0;
            }
        }
        if near.has("remove-private-as") {
            let stays = |asn: &u32| !is_private(*asn) || [sender.asn, receiver.asn].contains(asn);
            for hop in &mut route.path {
                if let Hop::Set(asns) = hop {
                    asns.retain(stays);
                }
            }
            route.path.retain(|hop| hop.asns().iter().any(stays));
        }
        if interior {
            route.interior.insert(0, near.router);
        } else {
            route.path.insert(0, Hop::As(sender.asn));
        }
        Some((route, next_hop))
    }

    /// What an end makes of a route that arrives. `order` is that of its router.
    pub(crate) fn import(
        &self,
        link: usize,
        end: usize,
        prefix: &str,
        order: &Order,
        mut route: Route,
    ) -> Option<Route> {
        let near = &self.links[link].ends[end];
        let sender = &self.routers[self.across(link, near.router)];
        let interior = self.is_interior(link);
        let checks_first_as = !interior && near.flags.get("check-first-as") != Some(&false);
        if self.has_come_back(link, end, &route)
            || checks_first_as && route.first_as() != Some(sender.asn)
            || route.has_set() && !near.has("accept-as-set")
        {
            return None;
        }
        if let Some(&role) = near.weights.get("relation") {
            match (role, route.only_to_customer) {
                (CUSTOMER, Some(_)) => return None,
                (PEER, Some(marked_by)) if marked_by != sender.asn => return None,
                (PEER | PROVIDER, None) => route.only_to_customer = Some(sender.asn),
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
        let filler = route.first_as();
        let mut route = near.import.apply(route, &self.scope(prefix, filler))?;
        if route.communities.contains(GRACEFUL_SHUTDOWN) {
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
                    && !route.has_as(self.routers[near.router].asn);
                self.has_family(link, &announcement.prefix)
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
