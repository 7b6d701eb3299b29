//! Which neighbor in one file is which router of the plan.

use crate::Plan;
use crate::underlay::{Changes, Port};
use ahash::AHashMap;
use anyhow::bail;
use std::net::IpAddr;
use steadyd_config::Neighbor;
use steadyd_proto::session::ExpectedAs;
use steadyd_proto::{Asn, Prefix};
use steadyd_rib::host::is_link_local;

/// A router, and a neighbor's place in its file.
pub(crate) type Entry = (usize, usize);

/// What an entry turned out to mean.
#[derive(Clone, Copy)]
pub(crate) enum Counterpart {
    Entry(Entry),
    /// This router, which has no entry for us.
    Silent(usize),
    /// A router that is not in the plan.
    Stranger,
}

struct Matcher<'a> {
    plan: &'a Plan,
    by_as: AHashMap<Asn, Vec<usize>>,
}

/// How surely two entries are the ends of one session. More is surer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Evidence {
    /// Each speaks from the address that the other names.
    mutual: bool,
    wired: bool,
    addressed: u8,
    named: u8,
    shared_bits: u8,
}

impl Matcher<'_> {
    fn neighbor(&self, (router, at): Entry) -> &Neighbor {
        &self.plan.routers[router].config.neighbors[at]
    }

    /// The port that the topology says an entry speaks to.
    fn far_port(&self, entry: Entry) -> Option<Port> {
        let underlay = &self.plan.underlay;
        let site = Some(&underlay.sites[entry.0]).filter(|site| site.is_in_topology());
        let peering = &self.neighbor(entry).peering;
        let named = peering.interface.as_ref().and_then(|name| site?.link(name));
        let link = site.and_then(|site| site.host.link_for(peering).ok().flatten()).or(named);
        let address = peering.fixed_address();
        let on_link = || underlay.find((entry.0, link?), address?, &Changes::new());
        let anywhere = || underlay.owners(address.filter(|&a| !is_link_local(a))?).first().copied();
        on_link().or_else(anywhere).or_else(|| underlay.far_end((entry.0, named?)))
    }

    /// The routers that an entry may mean.
    fn routers(&self, entry: Entry) -> Vec<usize> {
        let neighbor = self.neighbor(entry);
        let plan = self.plan;
        let expected = &neighbor.peering.session.expected;
        if let Some((site, _)) = self.far_port(entry) {
            return Vec::from_iter((site < plan.routers.len() && site != entry.0).then_some(site));
        }
        if neighbor.peering.is_plural() && plan.underlay.sites[entry.0].is_complete() {
            return Vec::new();
        }
        let is_expected = |&router: &usize| plan.asns_of(router).any(|asn| expected.admits(asn));
        let named = plan.router_named_exactly(&neighbor.name).filter(is_expected);
        let mut routers = match (named, expected) {
            (Some(router), _) => vec![router],
            (None, ExpectedAs::Exactly(asn)) => self.by_as.get(asn).cloned().unwrap_or_default(),
            (None, _) => (0..plan.routers.len()).filter(is_expected).collect(),
        };
        routers.retain(|&router| router != entry.0 && self.may_be_meant(entry, router));
        routers
    }

    /// A router that is known to lack an entry's address is meant only if that is a slip: it speaks to
    /// us, and no other entry of ours speaks to it.
    fn may_be_meant(&self, entry: Entry, router: usize) -> bool {
        let speaks_to = |from: usize, to: usize| {
            let entries = 0..self.plan.routers[from].config.neighbors.len();
            entries.filter_map(|at| self.far_port((from, at))).filter(|port| port.0 == to).count()
        };
        self.neighbor(entry).peering.fixed_address().is_none_or(is_link_local)
            || !self.plan.underlay.sites[router].is_complete()
            || speaks_to(router, entry.0) > speaks_to(entry.0, router)
    }

    fn evidence(&self, a: Entry, b: Entry) -> Evidence {
        let points_at = |from: Entry, to: Entry| {
            let address = self.neighbor(from).peering.fixed_address();
            let router = &self.plan.routers[to.0];
            let is_id = address == Some(IpAddr::from(router.config.id.get().to_be_bytes()));
            (
                is_id || address.is_some() && address == self.neighbor(to).peering.local_address,
                *self.neighbor(from).name == router.name,
            )
        };
        let there = points_at(a, b);
        let back = points_at(b, a);
        let addresses =
            self.neighbor(a).peering.fixed_address().zip(self.neighbor(b).peering.fixed_address());
        let addresses = addresses.filter(|&(a, b)| a != b && !is_link_local(a));
        let shared = |(a, b): (IpAddr, IpAddr)| {
            (0..=128)
                .rev()
                .find(|&length| Prefix::new(a, length).is_some_and(|subnet| subnet.contains(b)))
        };
        let underlay = &self.plan.underlay;
        let speaks_as_named = |from: Entry, to: Entry| {
            let source = underlay.source(from.0, &self.neighbor(from).peering);
            source.is_some() && source == self.neighbor(to).peering.fixed_address()
        };
        let ports = self.far_port(a).zip(self.far_port(b));
        Evidence {
            mutual: speaks_as_named(a, b) && speaks_as_named(b, a),
            wired: ports.is_some_and(|(there, here)| {
                underlay.on_link(there, &Changes::new()).contains(&here)
            }),
            addressed: u8::from(there.0) + u8::from(back.0),
            named: u8::from(there.1) + u8::from(back.1),
            // Two addresses say something only if they could be on one small subnet.
            shared_bits: addresses
                .and_then(shared)
                .filter(|&bits| {
                    bits >= if addresses.is_some_and(|(a, _)| a.is_ipv4()) { 24 } else { 64 }
                })
                .unwrap_or(0),
        }
    }
}

impl Plan {
    /// Every AS that a router speaks as.
    fn asns_of(&self, router: usize) -> impl Iterator<Item = Asn> {
        let domain = &self.routers[router].config.domain;
        [domain.own].into_iter().chain(domain.local_asns.iter().copied())
    }

    pub(crate) fn router_named_exactly(&self, name: &str) -> Option<usize> {
        self.routers.binary_search_by(|router| router.name.as_str().cmp(name)).ok()
    }

    pub(crate) fn describe(&self, (router, at): Entry) -> String {
        let config = &self.routers[router].config;
        format!("neighbor `{}` in {}", config.neighbors[at].name, config.source.name())
    }
}

/// Pairs entries that are each other's one best match, until no more are.
fn pair(
    matcher: &Matcher<'_>,
    meant: &[Vec<Vec<usize>>],
) -> anyhow::Result<AHashMap<Entry, Entry>> {
    let mut toward = AHashMap::<(usize, usize), Vec<usize>>::new();
    for (router, entries) in meant.iter().enumerate() {
        for (at, routers) in entries.iter().enumerate() {
            routers.iter().for_each(|&far| toward.entry((router, far)).or_default().push(at));
        }
    }
    let mut pairs = AHashMap::new();
    loop {
        let best = |entry: Entry| {
            let back = |&far: &usize| {
                toward.get(&(far, entry.0)).into_iter().flatten().map(move |&at| (far, at))
            };
            let mut open: Vec<Entry> = meant[entry.0][entry.1]
                .iter()
                .flat_map(back)
                .filter(|other| !pairs.contains_key(other))
                .collect();
            let surest = (open.len() > 1)
                .then(|| open.iter().map(|&other| matcher.evidence(entry, other)).max())
                .flatten();
            open.retain(|&other| {
                surest.is_none_or(|surest| matcher.evidence(entry, other) == surest)
            });
            open
        };
        let entries = meant
            .iter()
            .enumerate()
            .flat_map(|(router, entries)| (0..entries.len()).map(move |at| (router, at)));
        let open: Vec<_> = entries
            .filter(|entry| !pairs.contains_key(entry))
            .map(|entry| (entry, best(entry)))
            .collect();
        let agreed = open.iter().filter_map(|(entry, others)| {
            others
                .first()
                .filter(|&&other| others.len() == 1 && best(other) == [*entry])
                .map(|&other| (*entry, other))
        });
        let agreed: Vec<_> = agreed.collect();
        if agreed.is_empty() {
            let Some((entry, others)) = open.iter().find(|(_, others)| others.len() > 1) else {
                return Ok(pairs);
            };
            let others: Vec<_> =
                others.iter().take(4).map(|&other| matcher.plan.describe(other)).collect();
            bail!(
                "{} could be the other end of {}: name the neighbor after the other router's file, give it a `local-address`, or \
                 plan a containerlab topology",
                matcher.plan.describe(*entry),
                others.join(" or ")
            );
        }
        pairs.extend(agreed);
    }
}

/// Every entry of every file, in order, with what it means.
pub(crate) fn counterparts(plan: &Plan) -> anyhow::Result<Vec<(Entry, Counterpart)>> {
    let mut matcher = Matcher { plan, by_as: AHashMap::new() };
    for router in 0..plan.routers.len() {
        for asn in plan.asns_of(router) {
            matcher.by_as.entry(asn).or_default().push(router);
        }
    }
    let entries = |router: usize| {
        (0..plan.routers[router].config.neighbors.len()).map(move |at| (router, at))
    };
    let meant: Vec<Vec<_>> = (0..plan.routers.len())
        .map(|router| entries(router).map(|entry| matcher.routers(entry)).collect())
        .collect();
    let pairs = pair(&matcher, &meant)?;
    let counterpart = |entry: Entry| {
        let is_exact = || {
            matches!(matcher.neighbor(entry).peering.session.expected, ExpectedAs::Exactly(_))
                || matcher.far_port(entry).is_some()
        };
        // A client's AS can have a second router, which need not be in the plan.
        let has_sibling = |router: usize| {
            let is_paired = |other: Entry| pairs.get(&other).is_some_and(|far| far.0 == router);
            matcher.neighbor(entry).terms.is_served() && entries(entry.0).any(is_paired)
        };
        match (pairs.get(&entry), meant[entry.0][entry.1].first()) {
            (Some(&far), _) => Counterpart::Entry(far),
            (None, Some(&router)) if is_exact() && !has_sibling(router) => {
                Counterpart::Silent(router)
            }
            (None, _) => Counterpart::Stranger,
        }
    };
    Ok((0..plan.routers.len()).flat_map(entries).map(|entry| (entry, counterpart(entry))).collect())
}
