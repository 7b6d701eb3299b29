//! The routes that begin at this router. The RIB, `explain` and `plan` all ask here.

use crate::aggregate::Aggregates;
use crate::announced::Announced;
use crate::host::{ForeignRoute, Host, LinkId};
use crate::loc_rib::LocRib;
use ahash::AHashMap;
use steadyd_config::Config;
use steadyd_policy::{
    Feature, KernelRoute, Memo, Originating, Policy, Probe, Route, originate, originate_aggregate,
    originate_announced,
};
use steadyd_proto::{Origin, Prefix};

/// Where an own route can come from. Several can offer one prefix.
#[derive(Clone, Copy, PartialEq)]
enum OwnSource {
    File,
    Connected,
    Static,
    Kernel,
}

/// What a source's route is in the kernel. `None` if its policy does not ask.
type Offer = Option<KernelRoute>;

fn describe(
    policy: &Policy<Originating>,
    protocol: u8,
    links: impl Iterator<Item = LinkId>,
    host: &Host,
) -> Offer {
    policy.uses(Feature::KernelRoute)?;
    let live = links.filter(|&link| host.is_up(link));
    Some(KernelRoute::new(protocol, live.map(|link| host.link_name(link))))
}

impl OwnSource {
    /// For each prefix, the first whose policy accepts it wins. A program comes before these, and an
    /// aggregate after.
    const ALL: [OwnSource; 4] =
        [OwnSource::File, OwnSource::Connected, OwnSource::Static, OwnSource::Kernel];

    /// `None` if the configuration does not use it.
    fn policy(self, config: &Config) -> Option<&Policy<Originating>> {
        match self {
            OwnSource::File => Some(&config.origination.policy),
            OwnSource::Connected => config.origination.connected.as_ref(),
            OwnSource::Static => config.origination.statics.as_ref(),
            OwnSource::Kernel => config.origination.kernel.as_ref(),
        }
    }

    /// Its routes, for one prefix or for all. Of several for a prefix, the first that is accepted counts.
    fn offers(self, only: Option<Prefix>, config: &Config, host: &Host) -> Vec<(Prefix, Offer)> {
        let Some(policy) = self.policy(config) else { return Vec::new() };
        let listed = &config.origination.prefixes;
        let in_kernel = |prefix: Prefix| {
            let is_meant =
                move |route: &&ForeignRoute| self == OwnSource::Kernel || route.is_static();
            host.working_routes(prefix).filter(is_meant).map(move |route| {
                let links = route.via.iter().map(|via| via.link);
                (prefix, describe(policy, route.protocol, links, host))
            })
        };
        match (self, only) {
            (OwnSource::File, None) => listed.iter().map(|&prefix| (prefix, None)).collect(),
            (OwnSource::File, Some(prefix)) => {
                Vec::from_iter(listed.binary_search(&prefix).ok().map(|_| (prefix, None)))
            }
            (OwnSource::Connected, _) => host
                .live_addresses()
                .filter(|ours| only.is_none_or(|prefix| prefix == ours.subnet))
                .map(|ours| {
                    let links = std::iter::once(ours.link);
                    (ours.subnet, describe(policy, ForeignRoute::KERNEL, links, host))
                })
                .collect(),
            (_, None) => host.foreign_prefixes().flat_map(in_kernel).collect(),
            (_, Some(prefix)) => in_kernel(prefix).collect(),
        }
    }

    fn originate<'p>(
        self,
        policy: &'p Policy<Originating>,
        offer: &Offer,
        probe: &mut Probe<'p>,
    ) -> Option<Route> {
        if let Some(route) = offer {
            probe.take_from(route.clone());
        }
        let origin = if self == OwnSource::File { Origin::Igp } else { Origin::Incomplete };
        originate(policy, origin, probe).ok()
    }
}

fn sources(config: &Config) -> impl Iterator<Item = (OwnSource, &Policy<Originating>)> {
    OwnSource::ALL.into_iter().filter_map(|source| Some((source, source.policy(config)?)))
}

/// The prefixes that some source offers, before its policy. One may come more than once.
pub fn own_prefixes(config: &Config, host: &Host) -> Vec<Prefix> {
    let offers = sources(config).flat_map(|(source, _)| source.offers(None, config, host));
    offers.map(|(prefix, _)| prefix).collect()
}

/// The router's own route for a prefix, if it has one. If it is an aggregate with contributors,
/// `aggregated` is the worst ORIGIN among them.
pub fn own_route<'p>(
    config: &'p Config,
    host: &Host,
    prefix: Prefix,
    announced: Option<&Route>,
    aggregated: Option<Origin>,
    probe: &mut Probe<'p>,
) -> Option<Route> {
    from_program(config, announced, probe)
        .or_else(|| from_configuration(config, host, prefix, aggregated, probe))
}

fn from_program<'p>(
    config: &'p Config,
    announced: Option<&Route>,
    probe: &mut Probe<'p>,
) -> Option<Route> {
    originate_announced(&config.origination.policy, announced?, probe).ok()
}

fn from_configuration<'p>(
    config: &'p Config,
    host: &Host,
    prefix: Prefix,
    aggregated: Option<Origin>,
    probe: &mut Probe<'p>,
) -> Option<Route> {
    let plain = sources(config).find_map(|(source, policy)| {
        let offers = source.offers(Some(prefix), config, host);
        offers.iter().find_map(|(_, offer)| source.originate(policy, offer, probe))
    });
    plain.or_else(|| {
        originate_aggregate(&config.origination.policy, aggregated?, &config.domain, probe).ok()
    })
}

/// Whether a prefix gets a blackhole at the worst metric, so that packets for its unused parts go no
/// further (RFC 4632, 5.1).
pub fn is_anchored(config: &Config, prefix: Prefix, aggregated: Option<Origin>) -> bool {
    let origination = &config.origination;
    aggregated.is_some()
        || origination.discards_unused && origination.prefixes.binary_search(&prefix).is_ok()
}

/// Whether a change of the host can change our own routes.
pub(crate) fn follow_host(config: &Config) -> bool {
    sources(config).any(|(source, _)| !matches!(source, OwnSource::File))
}

/// Makes our own routes in the table what its configuration and the host now call for. Where a program's
/// route is ours, that stays: they can be many, so a job sees to them.
pub(crate) fn update(
    loc_rib: &mut LocRib,
    host: &Host,
    announced: &mut Announced,
    aggregates: &Aggregates,
) {
    let config = loc_rib.config.clone();
    let mut wanted = announced.accepted().clone();
    for (source, policy) in sources(&config) {
        let mut memos = AHashMap::<Offer, Memo<'_, _>>::new();
        let mut made = Vec::new();
        for (prefix, offer) in source.offers(None, &config, host) {
            let candidate = memos.entry(offer.clone()).or_default().get(prefix, |probe| {
                let route = source.originate(policy, &offer, probe)?;
                let id = loc_rib.candidates.intern_own(&route, &config);
                made.push(id);
                Some(id)
            });
            if candidate.is_some() {
                let row = loc_rib.table.find_or_add(prefix);
                if wanted.insert(row) {
                    loc_rib.set(row, None, candidate);
                }
            }
        }
        for id in made {
            loc_rib.candidates.release(id, 1);
        }
    }
    for prefix in aggregates.active() {
        update_one(loc_rib, host, announced, prefix, aggregates.origin(prefix));
        wanted.insert(loc_rib.table.find_or_add(prefix));
    }
    for row in loc_rib.originated().clone().iter().filter(|&row| !wanted.contains(row)) {
        loc_rib.set(row, None, None);
    }
}

/// The same for one prefix, whatever its source.
pub(crate) fn update_one(
    loc_rib: &mut LocRib,
    host: &Host,
    announced: &mut Announced,
    prefix: Prefix,
    aggregated: Option<Origin>,
) {
    let config = loc_rib.config.clone();
    let row = loc_rib.table.find_or_add(prefix);
    let probe = &mut Probe::new(prefix);
    let route = from_program(&config, announced.get(row), probe);
    announced.note_verdict(row, route.is_some());
    let route = route.or_else(|| from_configuration(&config, host, prefix, aggregated, probe));
    let candidate = route.map(|route| loc_rib.candidates.intern_own(&route, &config));
    loc_rib.set(row, None, candidate);
    match candidate {
        Some(id) => loc_rib.candidates.release(id, 1),
        None if loc_rib.table[row].candidates().is_empty() => loc_rib.table.note_emptied(row),
        None => {}
    }
}
