//! Random edges between two members, each with a configuration file of its own.

use crate::coq::{list, option};
use crate::policies::Writer;
use crate::{Both, pick, routes};
use fastrand::Rng;
use std::fmt::Write;
use std::sync::Arc;
use steadyd_config::Config;
use steadyd_policy::algebra::Metric;
use steadyd_policy::{Domain, Order, Probe, Route, Source};
use steadyd_proto::Community;

/// What is true of a running session, and no file says.
#[derive(Clone, Copy)]
struct Session {
    drains: [bool; 2],
    takes_stale: bool,
    reach: u32,
}

pub(crate) struct Edge {
    /// The sender's, and the receiver's.
    pub(crate) files: [String; 2],
    pub(crate) term: String,
    session: Session,
}

pub(crate) struct Loaded([Config; 2], Session);

impl Edge {
    pub(crate) fn any(rng: &mut Rng, order: &Both) -> Edge {
        let asns = [1, rng.u32(1..3)];
        let is_interior = asns[0] == asns[1];
        let names_the_as = rng.u8(..4) > 0;
        let heeds = [rng.u8(..3) > 0, rng.u8(..3) > 0];
        let session = Session {
            drains: [rng.u8(..16) == 0, rng.u8(..16) == 0],
            takes_stale: heeds[1] && rng.u8(..4) > 0,
            reach: pick(rng, &[0, 0, 0, 21]),
        };
        let roles = [0, 1].map(|_| (!is_interior && rng.u8(..3) == 0).then(|| rng.u32(..3)));
        let [(near, near_term), (mut far, far_term)] = [0, 1].map(|end| {
            let id = end + 1;
            let other = if names_the_as { asns[1 - end].to_string() } else { "'domain'".into() };
            let mut writer = Writer { rng, is_import: end == 1, named: Vec::new() };
            let policy = writer.policy();
            let mut file = format!(
                "[router]\nasn = {}\nid = '0.0.0.{id}'\n[domain]\nasns = [1, 2]\norder = '{}'\n[policy]\n",
                asns[end], order.text
            );
            file.extend(writer.named.iter().enumerate().map(|(n, text)| format!("p{n} = '{text}'\n")));
            let key = ["export", "import"][end];
            writeln!(file, "[neighbor.n]\naddress = '10.0.0.9'\nasn = {other}\n{key} = '{}'", policy.text).unwrap();
            file.extend(roles[end].map(|role| format!("role = '{}'\n", Metric::Relation.show(role))));
            file.extend(heeds[end].then_some("long-lived-stale-time = '1h'\n"));
            let role = roles[end].map_or("NoRole", |role| ["Customer", "Peer", "Provider"][role as usize]);
            let (asn, heeds, drains) = (asns[end], heeds[end], session.drains[end]);
            (file, format!("(Build_side {asn} {id} {role} {heeds} {drains} {})", policy.term))
        });
        let compares_relation =
            order.text.parse::<Order>().unwrap().metrics().contains(&Metric::Relation);
        let weights = Metric::ALL.map(|metric| match metric {
            Metric::Pref | Metric::Hops => None,
            Metric::Relation => roles[1].filter(|_| compares_relation),
            Metric::Local if is_interior && names_the_as => None,
            _ => rng.bool().then(|| {
                let weight = routes::value(rng, metric).max(1);
                writeln!(far, "{} = '{}'", metric.name(), routes::show(metric, weight)).unwrap();
                weight
            }),
        });
        let (allow_own_as, accept_as_set) = (pick(rng, &[0, 0, 1]), rng.bool());
        writeln!(far, "allow-own-as = {allow_own_as}\naccept-as-set = {accept_as_set}").unwrap();
        let Session { reach, takes_stale, .. } = session;
        let term = format!(
            "E {near_term} {far_term} {} {reach} {names_the_as} {takes_stale} {allow_own_as} {accept_as_set}",
            list(weights.map(option))
        );
        Edge { files: [near, far], term, session }
    }

    pub(crate) fn load(&self) -> Option<Loaded> {
        let [near, far] = self.files.each_ref().map(|file| Config::parse("tie", file).ok());
        Some(Loaded([near?, far?], self.session))
    }
}

impl Loaded {
    pub(crate) fn domain(&self) -> &Domain {
        &self.0[1].domain
    }

    /// A route is stale only at a router that heeds the community.
    pub(crate) fn could_hold(&self, route: &Route) -> bool {
        let is_marked = route.attributes.has_community(Community::LLGR_STALE);
        !route.is_stale() || is_marked && self.0[0].domain.has_long_lived_routes
    }

    /// What the receiver makes of a route of the sender's, with its source and its reach.
    pub(crate) fn cross(&self, route: &Route) -> Option<(Route, Source, u32)> {
        let Loaded([near, far], Session { drains, takes_stale, reach }) = self;
        let [mut sending, mut receiving] = [near.neighbors[0].terms, far.neighbors[0].terms];
        [sending.draining, receiving.drained] = *drains;
        let may_take_stale =
            far.neighbors[0].peering.session.open().capabilities.long_lived.is_some();
        assert_eq!(
            may_take_stale, far.domain.has_long_lived_routes,
            "as `loads` in the model says"
        );
        let to = sending.audience(&near.domain, far.domain.own).taking_stale(*takes_stale);
        let probe = || Probe::new(routes::prefix());
        let sent = near.neighbors[0].export.apply(&near.domain, to, route, &mut probe()).ok()?;
        let sender = (near.domain.own, near.domain.id);
        let import = &far.neighbors[0].import;
        let learned = import.apply(&far.domain, &receiving, sender, &Arc::new(sent), &mut probe());
        Some((learned.ok()?, routes::source(sender.1.get()), *reach))
    }
}
