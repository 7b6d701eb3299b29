//! A route, and the arithmetic of its weights.

use std::collections::{BTreeMap, BTreeSet};

pub(crate) const METRICS: [&str; 8] =
    ["pref", "hops", "distance", "delay", "bandwidth", "reliability", "relation", "local"];
const LARGEST: i64 = u32::MAX as i64;

pub(crate) const GRACEFUL_SHUTDOWN: &str = "graceful-shutdown";
pub(crate) const LLGR_STALE: &str = "65535:6";
/// Every community that the generators use, in the order of their numbers.
pub(crate) const COMMUNITIES: [&str; 13] = [
    "1:1",
    "1:2",
    "2:1",
    "64400:1",
    GRACEFUL_SHUTDOWN,
    LLGR_STALE,
    "blackhole",
    "no-export",
    "no-advertise",
    "no-export-subconfed",
    "1:1:1",
    "4200000000:1:2",
    "rt:1:1",
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Hop {
    As(u32),
    Set(Vec<u32>),
}

impl Hop {
    pub(crate) fn asns(&self) -> &[u32] {
        match self {
            Hop::As(asn) => std::slice::from_ref(asn),
            Hop::Set(asns) => asns,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    #[default]
    Igp,
    Egp,
    Incomplete,
}

impl Origin {
    pub(crate) fn name(self) -> &'static str {
        ["igp", "egp", "incomplete"][self as usize]
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Route {
    pub pref: u32,
    pub path: Vec<Hop>,
    pub origin: Origin,
    pub med: Option<u32>,
    pub communities: BTreeSet<&'static str>,
    /// Delay is in microseconds, bandwidth in kbit/s and reliability in millionths.
    pub(crate) weights: BTreeMap<&'static str, i64>,
    /// The routers of this AS that it has passed, nearest first.
    pub(crate) interior: Vec<usize>,
    /// The AS and the Mbit/s of its link-bandwidth community.
    pub(crate) link_bandwidth: Option<(u32, u32)>,
    pub(crate) only_to_customer: Option<u32>,
    /// For a program's route, how much longer its path gets toward another AS.
    pub prepends: u8,
    pub(crate) is_discarded: bool,
    pub(crate) is_fallback: bool,
    /// Whether it has come with LLGR_STALE to a router that heeds that.
    pub(crate) is_stale: bool,
    /// Whether it is sent with the discard address as its next hop.
    pub(crate) leads_to_discard_address: bool,
}

fn trivial(metric: &str) -> i64 {
    match metric {
        "bandwidth" => LARGEST,
        "reliability" => 1_000_000,
        _ => 0,
    }
}

/// Links and policies give delay in milliseconds and bandwidth in Mbit/s.
pub(crate) fn unit(metric: &str) -> i64 {
    if matches!(metric, "delay" | "bandwidth") { 1000 } else { 1 }
}

/// A value in the units of links and policies, as the configuration writes it.
pub(crate) fn written(metric: &str, value: i64) -> String {
    match metric {
        "relation" => ["customer", "peer", "provider"][value as usize].into(),
        "reliability" => format!("{:?}", value as f64 / 1e6),
        _ => value.to_string(),
    }
}

impl Route {
    pub(crate) fn weight(&self, metric: &str) -> i64 {
        match metric {
            "pref" => self.pref.into(),
            "hops" => self.path.len() as i64,
            _ => self.weights.get(metric).copied().unwrap_or(trivial(metric)),
        }
    }

    pub(crate) fn set(&mut self, metric: &'static str, value: i64) {
        if value == trivial(metric) {
            self.weights.remove(metric);
        } else {
            self.weights.insert(metric, value);
        }
    }

    /// Less is better.
    pub(crate) fn cost(&self, metric: &str) -> i64 {
        let more_is_better = matches!(metric, "pref" | "bandwidth" | "reliability" | "local");
        if more_is_better { -self.weight(metric) } else { self.weight(metric) }
    }

    pub(crate) fn costs(&self, metrics: &[&str]) -> Vec<i64> {
        metrics.iter().map(|metric| self.cost(metric)).collect()
    }

    /// Crosses a link of this weight. `None` if a sum overflows.
    pub(crate) fn cross(&mut self, metric: &'static str, link: i64) -> Option<()> {
        let old = self.weight(metric);
        let new = match metric {
            "bandwidth" => old.min(link),
            "reliability" => old * link / 1_000_000,
            "relation" => old.max(link),
            "local" => link,
            _ => old + link,
        };
        (new <= LARGEST).then(|| self.set(metric, new))
    }

    pub(crate) fn has_as(&self, asn: u32) -> bool {
        self.path.iter().any(|hop| hop.asns().contains(&asn))
    }

    pub(crate) fn megabits(&self) -> u32 {
        self.link_bandwidth.map_or(1, |(_, rate)| rate)
    }

    pub(crate) fn has_set(&self) -> bool {
        self.path.iter().any(|hop| matches!(hop, Hop::Set(_)))
    }

    pub(crate) fn first_as(&self) -> Option<u32> {
        if let Some(Hop::As(asn)) = self.path.first() { Some(*asn) } else { None }
    }

    /// `nobody` is the origin of an empty path.
    pub(crate) fn origin_as(&self, nobody: u32) -> Option<u32> {
        match self.path.last() {
            None => Some(nobody),
            Some(Hop::As(asn)) => Some(*asn),
            Some(Hop::Set(_)) => None,
        }
    }

    /// What paths are compared by: their numbers, with a 0 before and after each set.
    pub(crate) fn path_numbers(&self) -> Vec<u32> {
        let numbers = |hop: &Hop| match hop {
            Hop::As(asn) => vec![*asn],
            Hop::Set(asns) => [&[0], &asns[..], &[0]].concat(),
        };
        self.path.iter().flat_map(numbers).collect()
    }
}
