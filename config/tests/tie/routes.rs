//! Random routes, and how the model writes a route.

use crate::coq::{Questions, list, option};
use crate::pick;
use fastrand::Rng;
use std::sync::Arc;
use steadyd_policy::algebra::Metric;
use steadyd_policy::{
    Contender, Library, Order, Pref, Probe, Rank, Reach, Route, Source, originate_announced,
};
use steadyd_proto::{AsPath, Attributes, Community, Hop, Origin, Prefix, RouterId, Weights};

/// Three of no meaning, more often than the well-known ones.
pub(crate) const COMMUNITIES: [u32; 14] = [
    1,
    2,
    3,
    1,
    2,
    3,
    1,
    2,
    0xffff_0000,
    0xffff_0006,
    0xffff_0006,
    0xffff_ff01,
    0xffff_ff02,
    0xffff_ff03,
];

pub(crate) fn prefix() -> Prefix {
    "20.0.0.0/24".parse().unwrap()
}

/// One of a few, so that routes often agree, and some at the ends of its range.
pub(crate) fn value(rng: &mut Rng, metric: Metric) -> u32 {
    let (common, rare): (&[u32], &[u32]) = match metric {
        Metric::Pref => (&[80, 100, 100], &[0, 85, 95, u32::MAX]),
        Metric::Distance | Metric::Delay => (&[1, 2, 5], &[0, 1 << 30, u32::MAX - 2, u32::MAX]),
        Metric::Bandwidth => (&[10, 20, 30], &[0, 1, u32::MAX]),
        Metric::Reliability => (&[1_000_000, 999_999, 500_000], &[0, 1, 333_333]),
        Metric::Relation => (&[0, 1], &[2]),
        _ => (&[0, 1, 2], &[65535]),
    };
    let among = if rng.u8(..10) == 0 { rare } else { common };
    pick(rng, among)
}

/// As a configuration writes it.
pub(crate) fn show(metric: Metric, value: u32) -> String {
    match metric {
        Metric::Bandwidth => format!("{value}kbit"),
        Metric::Delay => format!("{value}us"),
        _ => metric.show(value),
    }
}

pub(crate) fn source(id: u32) -> Source {
    Source { id: RouterId::new(id).unwrap(), address: None, interface: None }
}

/// A route at some router, with its name in the model.
pub(crate) struct Held {
    pub(crate) name: String,
    pub(crate) route: Route,
    source: Option<Source>,
    /// 0 on a link, or else one more than the kernel's metric.
    reach: u32,
}

impl Held {
    pub(crate) fn new(route: Route, source: Source, reach: u32, questions: &mut Questions) -> Held {
        let name =
            questions.define(&term(&route, 0, reach, &format!("(Neighbor {})", source.id.get())));
        Held { name, route, source: Some(source), reach }
    }

    fn own(rng: &mut Rng, like: Route, questions: &mut Questions) -> Held {
        let prepends = rng.u8(..3);
        let (text, from) = pick(rng, &[("accept", "Own"), ("fallback; accept", "Fallback")]);
        let mut route = Route::announced(like.attributes, prepends);
        route.pref = like.pref;
        let policy = Library::default().compile(text.into()).unwrap();
        let route = originate_announced(&policy, &route, &mut Probe::new(prefix())).unwrap();
        Held {
            name: questions.define(&term(&route, prepends, 0, from)),
            route,
            source: None,
            reach: 0,
        }
    }

    pub(crate) fn rank(&self, order: &Order) -> Rank {
        order
            .rank(&self.route)
            .with_reach(self.reach.checked_sub(1).map_or(Reach::OnLink, Reach::Routed))
    }

    pub(crate) fn contender<'a>(&'a self, rank: &'a Rank) -> Contender<'a> {
        Contender {
            route: &self.route,
            rank,
            source: self.source.as_ref().map(|source| (source, 0)),
        }
    }
}

fn term(route: &Route, prepends: u8, reach: u32, from: &str) -> String {
    let attributes = &route.attributes;
    let extras = attributes.extras();
    format!(
        "R {} {} {} {} {} {} {} {prepends} {} {reach} {from}",
        list(Metric::ALL.map(|metric| route.value(metric))),
        list(attributes.path.numbers()),
        list(extras.cluster_list.iter().chain(&extras.originator)),
        attributes.origin as u8,
        option(attributes.med),
        list(attributes.communities().iter().map(|community| community.0)),
        option(extras.only_to_customer),
        route.is_stale(),
    )
}

/// Gives one part of a route a new value.
fn vary(rng: &mut Rng, route: &mut Route, part: usize) {
    let attributes = Arc::make_mut(&mut route.attributes);
    match part {
        0 => route.pref = Pref(value(rng, Metric::Pref)),
        1 => {
            let hops = Vec::from_iter((0..rng.u8(..4)).map(|_| Hop::As(rng.u32(1..20))));
            let set = (rng.u8(..12) == 0).then_some(Hop::Set(&[2, 9]));
            attributes.path = AsPath::from_hops(hops.into_iter().chain(set));
        }
        2..8 => {
            let mut weights: Weights = *attributes.weights();
            weights.0[part - 2] = value(rng, Metric::ALL[part]);
            attributes.set_weights(weights);
        }
        8 => {
            attributes.origin =
                pick(rng, &[Origin::Igp, Origin::Igp, Origin::Egp, Origin::Incomplete])
        }
        9 => attributes.med = pick(rng, &[None, None, Some(0), Some(2), Some(u32::MAX)]),
        10 => (0..rng.u8(..2))
            .for_each(|_| attributes.add_community(Community(pick(rng, &COMMUNITIES)))),
        11 => {
            let mark = pick(rng, &[None, None, None, Some(1), Some(9)]);
            attributes.edit_extras(|extras| extras.only_to_customer = mark);
        }
        _ => {
            let passed = if rng.u8(..200) == 0 { rng.u32(254..257) } else { rng.u32(..3) };
            let mut routers =
                Vec::from_iter((0..passed).map(|n| if n < 2 { rng.u32(1..30) } else { 99 }));
            attributes.edit_extras(|extras| {
                (extras.originator, extras.cluster_list) = (routers.pop(), routers)
            });
        }
    }
}

/// Each differs little from the one before, so that late steps of a comparison are reached.
pub(crate) fn some(rng: &mut Rng, questions: &mut Questions) -> Vec<Held> {
    const PARTS: usize = 13;
    let mut route = Route::learned(Arc::new(Attributes::default()));
    let is_plain = rng.u8(..4) == 0;
    (0..PARTS)
        .filter(|part| !is_plain || !(2..8).contains(part))
        .for_each(|part| vary(rng, &mut route, part));
    let mut routes = vec![Held::own(rng, route.clone(), questions)];
    for _ in 0..3 {
        for _ in 0..rng.u8(..6) {
            let part = rng.usize(..PARTS);
            vary(rng, &mut route, part);
        }
        routes.push(Held::new(
            route.clone(),
            source(rng.u32(1..4)),
            pick(rng, &[0, 0, 0, 21]),
            questions,
        ));
    }
    routes
}

/// Routes that differ in many weights, as those of a Pareto set do.
pub(crate) fn scattered(rng: &mut Rng, like: &Held, questions: &mut Questions) -> Vec<Held> {
    let mut route = like.route.clone();
    Vec::from_iter((0..6).map(|_| {
        (0..8).for_each(|part| vary(rng, &mut route, part));
        Held::new(route.clone(), source(rng.u32(1..4)), 0, questions)
    }))
}
