//! A route as `show routes`, `plan` and `explain` give it. Fields may be added, never changed.

use crate::fib_feed::is_filtered;
use crate::host::Victim;
use crate::loc_rib::default_prefix;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::{fmt, sync::Arc};
use steadyd_config::{Config, Neighbor};
use steadyd_policy::algebra::{Algebra, Metric};
use steadyd_policy::rpki::{PathValidity, Records, Validity};
use steadyd_policy::{Contending, LinkBandwidth, Route};
use steadyd_proto::{AsPath, Asn, Attributes, Escaped, Family, Hop, Origin, Prefix};

/// The kernel status of a route that another's route keeps out.
pub const CLASH: &str = "clash: another route holds this prefix";

/// That of a route that we keep out ourselves.
pub const FILTERED: &str = "not installed: `[kernel] filter` rejects it";

/// Why a route that import has accepted is not used.
pub const UNREACHABLE: &str = "no kernel route leads to the next hop; a default route, or one of steadyd's, does not count (see resolve-via-default)";

/// The kernel status of a route that is kept out for the sake of a session.
pub fn diverts_session(victim: Victim) -> String {
    match victim {
        Victim::Neighbor(address) => {
            format!("not installed: it would divert the session with {address}")
        }
        Victim::Range(range) => {
            format!("not installed: it would keep neighbors in {range} from connecting")
        }
    }
}

/// What the RPKI says of a route's origin and path, which this neighbor in this AS has sent, or none.
pub fn validity(
    config: &Config,
    prefix: Prefix,
    path: &AsPath,
    sender: Option<(&Neighbor, Asn)>,
) -> Option<(Validity, Option<PathValidity>)> {
    config.rpki.as_ref()?;
    let Records { roas, aspas, .. } = &config.domain.records;
    let of_path = sender
        .filter(|_| aspas.count() > 0)
        .and_then(|(neighbor, asn)| Some(aspas.verify(path, asn, neighbor.terms.role?).validity));
    Some((roas.validity(prefix, config.domain.origin_of(path)), of_path))
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum HopView {
    As(u32),
    Set(Vec<u32>),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct GatewayView {
    pub address: IpAddr,
    pub interface: String,
    /// Its share of the traffic, unless all gateways have the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<u16>,
}

impl fmt::Display for GatewayView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%{}", self.address, Escaped(&self.interface))?;
        self.weight.iter().try_for_each(|weight| write!(f, "*{weight}"))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RouteView {
    pub prefix: Prefix,
    /// Null only for a route as it is on the wire of an outside session.
    pub pref: Option<u32>,
    pub path: Vec<HopView>,
    pub communities: Vec<String>,
    pub neighbor: Option<Arc<str>>,
    pub origin: Origin,
    pub med: Option<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub extended_communities: Vec<String>,
    /// What its link-bandwidth community says, in Mbit/s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link_bandwidth: Option<f64>,
    /// The other weights that are not trivial, in the units of bare numbers in the configuration.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub weight: BTreeMap<String, f64>,
    /// The routers of our AS that it has passed, nearest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub interior_path: Vec<Ipv4Addr>,
    pub chosen: bool,
    /// Whether it is advertised: the chosen route, or under a partial order any of the set.
    pub kept: bool,
    /// For the chosen route, the neighbors that packets go to, and those of each class.
    pub multipath: Vec<Arc<str>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub classes: BTreeMap<String, Vec<Arc<str>>>,
    /// Under weighted multipath, the Mbit/s that each of several neighbors counts for.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub shares: BTreeMap<Arc<str>, f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejected: Option<String>,
    /// Whether it is a blackhole, if it is chosen.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub discard: bool,
    /// Whether a client has sent it to this route server, which passes it on and does not use it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub served: bool,
    /// `valid`, `invalid` or `not-found`, if the router has `[rpki]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rpki: Option<String>,
    /// `valid`, `invalid` or `unknown`, if there are ASPAs and the neighbor has a role.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aspa: Option<String>,

    // What only a running router knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_hop: Option<IpAddr>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub gateways: Vec<GatewayView>,
    /// Whether it is not the chosen route, and packets take it too, as far as `max-paths` allows.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shares_traffic: bool,
    /// Whether its neighbor has yet to confirm it, after a restart or in a refresh.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stale: bool,
    /// Whether the kernel has another's route to the prefix, at a better metric.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shadowed: bool,
    /// `installed`, or why not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kernel: Option<String>,
}

impl RouteView {
    pub fn new(prefix: Prefix, attributes: &Attributes) -> RouteView {
        RouteView::blank().with_attributes(prefix, attributes)
    }

    /// The same route with another prefix and other attributes. It keeps any preference that it has.
    pub fn with_attributes(self, prefix: Prefix, attributes: &Attributes) -> RouteView {
        let extras = attributes.extras();
        let standard = attributes.communities().iter().map(ToString::to_string);
        let weight = |metric: Metric| {
            let value = metric
                .within(extras.weights.as_ref()?)
                .filter(|&value| value != metric.trivial())?;
            Some((
                metric.name().to_owned(),
                f64::from(value) / f64::from(metric.parse("1").unwrap_or(1)),
            ))
        };
        let hop = |hop| match hop {
            Hop::As(number) => HopView::As(number),
            Hop::Set(numbers) => HopView::Set(numbers.to_vec()),
        };
        let mut path = Vec::with_capacity(attributes.path.len());
        attributes.path.hops().for_each(|step| path.push(hop(step)));
        RouteView {
            prefix,
            pref: self.pref.or(attributes.local_pref),
            path,
            communities: standard
                .chain(extras.large_communities.iter().map(ToString::to_string))
                .collect(),
            origin: attributes.origin,
            med: attributes.med,
            extended_communities: extras
                .extended_communities
                .iter()
                .map(ToString::to_string)
                .collect(),
            link_bandwidth: LinkBandwidth::stated(attributes).map(LinkBandwidth::megabits),
            weight: extras
                .weights
                .map(|_| Metric::ALL.into_iter().filter_map(weight).collect())
                .unwrap_or_default(),
            interior_path: extras
                .cluster_list
                .iter()
                .copied()
                .chain(extras.originator)
                .map(Into::into)
                .collect(),
            ..self
        }
    }

    fn blank() -> RouteView {
        RouteView {
            prefix: default_prefix(Family::Ipv4),
            pref: None,
            path: Vec::new(),
            communities: Vec::new(),
            neighbor: None,
            origin: Origin::Igp,
            med: None,
            extended_communities: Vec::new(),
            link_bandwidth: None,
            weight: BTreeMap::new(),
            interior_path: Vec::new(),
            chosen: false,
            kept: false,
            multipath: Vec::new(),
            classes: BTreeMap::new(),
            shares: BTreeMap::new(),
            rejected: None,
            discard: false,
            served: false,
            rpki: None,
            aspa: None,
            next_hop: None,
            gateways: Vec::new(),
            shares_traffic: false,
            stale: false,
            shadowed: false,
            kernel: None,
        }
    }

    pub fn of(prefix: Prefix, route: &Route) -> RouteView {
        RouteView {
            pref: Some(route.pref.0),
            discard: route.is_discarded(),
            served: route.is_served(),
            ..RouteView::new(prefix, &route.attributes)
        }
    }

    /// Adds what [`validity`] has found.
    pub fn validate(&mut self, validity: Option<(Validity, Option<PathValidity>)>) {
        self.rpki = validity.map(|(origin, _)| origin.name().into());
        self.aspa = validity.and_then(|(_, path)| Some(path?.name().into()));
    }

    /// Makes this the chosen route among `sorted`. `sender` names the neighbor at each place.
    pub fn choose<'a, C: Contending<'a>>(
        &mut self,
        config: &Config,
        sorted: impl Iterator<Item = C> + Clone,
        sender: impl Fn(usize) -> Option<Arc<str>>,
    ) {
        let names = |class| {
            let mut names: Vec<_> = config
                .domain
                .forwarding_among(sorted.clone(), class)
                .into_iter()
                .filter_map(&sender)
                .collect();
            names.dedup();
            names.truncate(config.kernel.max_paths.into());
            names
        };
        (self.chosen, self.kept, self.multipath) = (true, true, names(None));
        self.classes = config
            .domain
            .classes
            .iter()
            .enumerate()
            .map(|(at, class)| (class.name.clone(), names(Some(at))))
            .collect();
        if config.domain.weighted_multipath && self.multipath.len() > 1 {
            let places = config.domain.forwarding_among(sorted.clone(), None);
            for (at, other) in sorted.clone().enumerate().filter(|(at, _)| places.contains(at)) {
                if let Some(name) = sender(at).filter(|name| self.multipath.contains(name)) {
                    let share = other.link_bandwidth().unwrap_or(LinkBandwidth::UNIT).megabits();
                    *self.shares.entry(name).or_default() += share;
                }
            }
        }
        let is_kept_out = |(_, pick): (usize, C)| {
            (!pick.is_own() || pick.standing().is_discarded())
                && is_filtered(config, self.prefix, &pick.route())
        };
        if config.kernel.install
            && config.kernel.filter.is_some()
            && config.domain.pick(sorted, None).is_some_and(is_kept_out)
        {
            self.kernel = Some(FILTERED.into());
        }
    }

    /// The neighbors that packets go to, each with its share if they differ.
    pub fn ways(&self) -> Vec<String> {
        let first = self.shares.values().next();
        let is_uneven = self.shares.values().any(|share| Some(share) != first);
        let way = |name: &Arc<str>| match self.shares.get(name).filter(|_| is_uneven) {
            Some(share) => format!("{name}*{share}"),
            None => name.to_string(),
        };
        self.multipath.iter().map(way).collect()
    }

    /// Whether it is meant for the kernel, and only the FIB knows how it has fared.
    pub fn awaits_kernel_status(&self) -> bool {
        (!self.gateways.is_empty() || self.discard && self.chosen) && self.kernel.is_none()
    }

    /// Leaves what a plan can know too, and any trouble with the kernel.
    pub fn drop_details(&mut self) {
        self.next_hop = None;
        self.gateways = Vec::new();
        self.stale = false;
        self.shadowed = false;
        self.kernel.take_if(|status| ["installed", "pending"].contains(&status.as_str()));
    }

    /// What only a running router knows of its use, in words.
    pub fn states(&self) -> impl Iterator<Item = &'static str> {
        let states = [
            ("multipath", self.shares_traffic),
            ("stale", self.stale),
            ("the kernel prefers another's route", self.shadowed),
        ];
        states.into_iter().filter(|&(_, holds)| holds).map(|(words, _)| words)
    }

    pub fn path_text(&self) -> String {
        self.path.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
    }

    /// Its weights, its MED and its states, each with its name.
    pub fn measures(&self) -> impl Iterator<Item = String> {
        let weights = self.weight.iter().filter_map(|(name, value)| {
            let metric = Metric::named(name)?;
            Some(format!(
                "{name} {}",
                metric.show(metric.parse(&value.to_string()).unwrap_or(*value as u32))
            ))
        });
        let states = [("rpki", &self.rpki), ("aspa", &self.aspa)].into_iter();
        weights
            .chain(self.med.map(|med| format!("MED {med}")))
            .chain(self.link_bandwidth.map(|rate| format!("link-bandwidth {rate}")))
            .chain(states.filter_map(|(name, state)| Some(format!("{name} {}", state.as_ref()?))))
            .chain(self.discard.then(|| "discard".into()))
            .chain(self.served.then(|| "for clients".into()))
    }

    /// With where its packets go.
    pub fn with_way(view: Option<&RouteView>) -> String {
        view.map_or("no route".into(), |view| match &view.multipath[..] {
            [] if let Some(name) = &view.neighbor => format!("from {name}: {}", view.in_brief()),
            [] => "own".into(),
            _ => format!("via {}: {}", view.ways().join(" "), view.in_brief()),
        })
    }

    pub fn in_brief(&self) -> String {
        let communities = (!self.communities.is_empty())
            .then(|| format!("communities {}", self.communities.join(" ")));
        let parts = self
            .pref
            .map(|pref| format!("pref {pref}"))
            .into_iter()
            .chain([format!("path [{}]", self.path_text())]);
        parts.chain(self.measures()).chain(communities).collect::<Vec<_>>().join(", ")
    }
}

impl fmt::Display for HopView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            HopView::As(number) => number.fmt(f),
            HopView::Set(numbers) => write!(
                f,
                "{{{}}}",
                numbers.iter().map(u32::to_string).collect::<Vec<_>>().join(",")
            ),
        }
    }
}

/// What an operator asks about.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Target {
    Prefix(Prefix),
    /// The longest match.
    Address(IpAddr),
}

impl std::str::FromStr for Target {
    type Err = steadyd_proto::ParseError;

    fn from_str(text: &str) -> Result<Target, Self::Err> {
        text.parse().map(Target::Address).or_else(|_| text.parse().map(Target::Prefix))
    }
}

impl Target {
    /// The prefixes that it can mean, the longest first.
    pub fn prefixes(self) -> Vec<Prefix> {
        match self {
            Target::Prefix(prefix) => vec![prefix],
            Target::Address(address) => {
                (0..=128).rev().filter_map(|length| Prefix::new(address, length)).collect()
            }
        }
    }
}
