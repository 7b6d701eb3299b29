//! Why a router holds what it holds for a prefix. A running RIB and a plan both say what they
//! heard, and this runs import, choice and export on it again, recording each step.

use super::view::RouteView;
use crate::adj_out::{ExportRule, Offer, Withheld};
use crate::host::LinkId;
use crate::loc_rib::rank_if_usable;
use serde::{Deserialize, Serialize};
use std::{fmt, sync::Arc};
use steadyd_config::{Config, Neighbor};
use steadyd_policy::{
    Contender, LinkBandwidth, Probe, Rank, Reach, Reject, Route, Source, compare,
};
use steadyd_proto::session::Agreement;
use steadyd_proto::{Attributes, Escaped, NextHop, Nlri, Prefix};

/// An established session, and what came over it for the prefix.
pub struct SessionInput<'a> {
    pub neighbor: &'a Neighbor,
    pub agreement: &'a Agreement,
    pub source: &'a Source,
    /// The link that it runs over, if it is direct and that is known.
    pub link: Option<LinkId>,
    pub sent: Vec<Received>,
    /// The next hop that we have to offer it for this family.
    pub own_next_hop: Option<NextHop>,
    /// What keeps the prefix from it for now, whatever its export says.
    pub withheld: Option<Withheld>,
}

/// A route as it came over a session.
pub struct Received {
    pub path_id: u32,
    pub attributes: Arc<Attributes>,
    /// `None` if a plan cannot know it.
    pub next_hop: Option<NextHop>,
    pub reach: Reach,
    /// Whether a limit of prefixes holds it back.
    pub is_held: bool,
}

/// `explain --json`. Fields may be added, never changed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub prefix: Prefix,
    pub candidates: Vec<Trace>,
    pub kernel: String,
    pub told: Vec<Trace>,
}

/// A route's way through one policy.
#[derive(Debug, Serialize, Deserialize)]
pub struct Trace {
    /// Null for our own route.
    pub neighbor: Option<Arc<str>>,
    pub received: Option<RouteView>,
    pub steps: Vec<StepView>,
    pub result: Option<RouteView>,
    pub verdict: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StepView {
    pub file: String,
    pub line: usize,
    pub text: String,
    /// What came of a condition.
    pub held: Option<bool>,
    /// For `rpki` and `aspa`, the state and the record that decided it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
}

pub fn steps(config: &Config, probe: &Probe<'_>) -> Vec<StepView> {
    let view = |step: &steadyd_policy::Step| {
        let (file, text) = config.source.quote(&step.span);
        StepView {
            file: file.into(),
            line: config.source.position(step.span.start).0,
            text: text.into(),
            held: step.held,
            cause: step.cause.clone(),
        }
    };
    probe.steps().iter().map(view).collect()
}

struct Usable<'a> {
    route: Route,
    rank: Rank,
    from: Option<(&'a SessionInput<'a>, &'a Received)>,
    trace: Trace,
}

impl Usable<'_> {
    fn contender(&self) -> Contender<'_> {
        Contender {
            route: &self.route,
            rank: &self.rank,
            source: self.from.map(|(session, received)| (session.source, received.path_id)),
        }
    }
}

/// `own` is the route that the router originates, with the steps that made or rejected it. `is_anchored` says whether
/// the prefix has a blackhole at the worst metric.
pub fn explain(
    config: &Config,
    prefix: Prefix,
    own: (Option<Route>, Vec<StepView>),
    sessions: &[SessionInput<'_>],
    is_anchored: bool,
) -> Explanation {
    let domain = &config.domain;
    let mut usable = Vec::new();
    let mut refused = Vec::new();
    let mut admit = |route: Route, rank, from, mut trace: Trace| {
        trace.result = Some(RouteView::of(prefix, &route));
        usable.push(Usable { rank, route, from, trace });
    };
    let own_trace = |steps, verdict: &str| Trace {
        neighbor: None,
        received: None,
        steps,
        result: None,
        verdict: verdict.into(),
    };
    match own {
        (Some(route), steps) => {
            let rank = domain.order().rank(&route);
            admit(route, rank, None, own_trace(steps, ""));
        }
        (None, steps) if !steps.is_empty() => refused.push(own_trace(steps, "rejected: policy")),
        (None, _) => {}
    }
    for session in sessions {
        for sent @ Received { attributes, reach, .. } in &session.sent {
            let SessionInput { neighbor, agreement, .. } = session;
            let mut probe = Probe::tracing(prefix);
            let next_hop =
                sent.next_hop.unwrap_or(neighbor.peering.assumed_next_hop(prefix.family()));
            probe.arrive_by(next_hop, neighbor.peering.address);
            let outcome = neighbor.import.apply(
                domain,
                &neighbor.terms,
                (agreement.asn, agreement.id),
                attributes,
                &mut probe,
            );
            let mut received = RouteView::new(prefix, attributes);
            let sender = Some((*neighbor, agreement.asn));
            received.validate(super::view::validity(config, prefix, &attributes.path, sender));
            let trace = |verdict| Trace {
                neighbor: Some(neighbor.name.clone()),
                received: Some(received),
                steps: steps(config, &probe),
                result: None,
                verdict,
            };
            match outcome {
                Ok(_) if sent.is_held => {
                    refused.push(trace(format!("rejected: {}", Reject::Limit)))
                }
                Ok(mut route) => match rank_if_usable(config, &mut route, *reach) {
                    Some(rank) => admit(route, rank, Some((session, sent)), trace(String::new())),
                    None => refused.push(trace(format!("rejected: {}", super::view::UNREACHABLE))),
                },
                Err(why) => refused.push(trace(format!("rejected: {why}"))),
            }
        }
    }
    usable.sort_by(|a, b| compare(a.contender(), b.contender()));
    let sorted = || usable.iter().map(Usable::contender);
    let kept = domain.kept(sorted());
    let forwarding = domain.forwarding(sorted(), None);
    let first_served = usable.iter().position(|usable| usable.route.is_served());
    let verdict = |at: usize| {
        if let Some(first) = first_served.filter(|&first| first <= at) {
            if at == first {
                return "the best of the clients' routes".into();
            }
            let why = domain.why_worse(usable[at].contender(), usable[first].contender());
            return format!("for clients that take several, or may have no better one: {why}");
        }
        let why = domain.why_worse(usable[at].contender(), usable[0].contender());
        match (at, forwarding.contains(&at), kept.contains(&at)) {
            (0, ..) => "chosen".into(),
            (_, true, _) => format!("shares the traffic, and is not the one advertised: {why}"),
            (_, _, true) => format!("kept and advertised too, though not the first: {why}"),
            _ if domain.ties(usable[at].contender(), usable[0].contender())
                && !forwarding.is_empty()
                && usable[at].from.is_some()
                && !usable[at].route.is_discarded() =>
            {
                format!("lost: {why}; routes through off-link members share no traffic")
            }
            _ => format!("lost: {why}"),
        }
    };
    let verdicts: Vec<String> = (0..usable.len()).map(verdict).collect();
    let bandwidth = domain.summed_bandwidth(sorted(), config.kernel.max_paths);
    let mut told = Vec::new();
    for session in sessions {
        let rule = ExportRule::new(domain, session.neighbor, session.agreement).on(session.link);
        if rule.originates(prefix) {
            let outcome = rule.apply_default(prefix.family(), session.own_next_hop);
            told.push(told_trace(
                prefix,
                session,
                Vec::new(),
                outcome,
                "sent, by default-originate",
            ));
            continue;
        }
        rule.select(prefix.family(), rule.offered(sorted()), |path_id, at| {
            let (trace, can_be_sent) =
                tell(config, Nlri { prefix, path_id }, rule, session, &usable[at], bandwidth);
            told.push(trace);
            can_be_sent
        });
    }
    let names = forwarding.iter().filter_map(|&at| usable[at].trace.neighbor.as_deref());
    let kernel = match names.take(config.kernel.max_paths.into()).collect::<Vec<_>>() {
        _ if !config.kernel.install => "nothing, since `install` is off".into(),
        _ if let Some(step) = filter_verdict(config, prefix, usable.first()) => {
            let what = if is_anchored { "a blackhole at the worst metric" } else { "nothing" };
            format!("{what}, since `[kernel] filter` rejects the route at {step}")
        }
        _ if usable.first().is_some_and(|best| best.route.is_discarded()) => "a blackhole".into(),
        names if names.is_empty() && is_anchored => "a blackhole at the worst metric".into(),
        names if names.is_empty() => "nothing".into(),
        names => format!("through {}", names.join(", ")),
    };
    let candidates =
        usable.into_iter().zip(verdicts).map(|(usable, verdict)| Trace { verdict, ..usable.trace });
    Explanation { prefix, candidates: candidates.chain(refused).collect(), kernel, told }
}

/// The statement by which `[kernel] filter` rejects the best route, if it does.
fn filter_verdict(config: &Config, prefix: Prefix, best: Option<&Usable<'_>>) -> Option<StepView> {
    let has_way = |best: &&Usable<'_>| best.from.is_some() || best.route.is_discarded();
    let route = &best.filter(has_way).filter(|best| !best.route.is_served())?.route;
    let mut probe = Probe::tracing(prefix);
    let is_admitted = config.kernel.filter.as_ref()?.admits(route, &mut probe);
    steps(config, &probe).pop().filter(|_| !is_admitted)
}

/// Also says whether the export rule lets the route be sent.
fn tell(
    config: &Config,
    name: Nlri,
    rule: ExportRule<'_>,
    to: &SessionInput<'_>,
    offered: &Usable<'_>,
    bandwidth: Option<LinkBandwidth>,
) -> (Trace, bool) {
    let sender = offered.from.map(|(from, _)| from);
    let offer = Offer {
        name,
        route: &offered.route,
        bandwidth,
        next_hop: offered.from.and_then(|(_, received)| received.next_hop),
        link: sender.and_then(|from| from.link),
        is_its_own: sender.is_some_and(|from| from.neighbor.name == to.neighbor.name),
    };
    let mut probe = Probe::tracing(name.prefix);
    let outcome = rule.apply(offer, to.own_next_hop, &mut probe);
    let can_be_sent = outcome.is_ok();
    let named = outcome
        .as_ref()
        .ok()
        .filter(|sent| !sent.has_our_next_hop)
        .map(|sent| sent.next_hop.address());
    let outcome = outcome.map(|sent| (sent.attributes, sent.next_hop));
    let mut trace = told_trace(name.prefix, to, steps(config, &probe), outcome, "sent");
    if rule.is_served() {
        trace.result.iter_mut().for_each(|route| route.next_hop = named);
        let route = sender.map_or("our own route".into(), |from| {
            format!("the route from {}", from.neighbor.name)
        });
        trace.verdict = match trace.verdict.strip_prefix("nothing: ") {
            Some(why) => format!("not {route}: {why}"),
            None => format!("sent {route}"),
        };
    }
    (trace, can_be_sent)
}

fn told_trace(
    prefix: Prefix,
    to: &SessionInput<'_>,
    steps: Vec<StepView>,
    outcome: Result<(Attributes, NextHop), Withheld>,
    if_sent: &str,
) -> Trace {
    let outcome = outcome.and_then(|sent| to.withheld.clone().map_or(Ok(sent), Err));
    Trace {
        neighbor: Some(to.neighbor.name.clone()),
        received: None,
        steps,
        result: outcome.as_ref().ok().map(|(sent, _)| RouteView::new(prefix, sent)),
        verdict: outcome.map_or_else(|why| format!("nothing: {why}"), |_| if_sent.into()),
    }
}

impl fmt::Display for StepView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let answer = self.held.map_or("", |held| if held { "?  yes" } else { "?  no" });
        write!(
            f,
            "{}:{}: {}{answer}",
            Escaped(&self.file),
            self.line,
            Escaped(&self.text).to_string().replace("\\\"", "\"")
        )?;
        self.cause.iter().try_for_each(|cause| write!(f, " ({cause})"))
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let trace = |f: &mut fmt::Formatter<'_>, way: &str, trace: &Trace| {
            let who =
                trace.neighbor.as_ref().map_or("Our own".into(), |name| format!("{way} {name}"));
            writeln!(f, "\n{who}: {}", trace.verdict)?;
            trace
                .received
                .iter()
                .try_for_each(|route| writeln!(f, "  came as  {}", route.in_brief()))?;
            trace.steps.iter().try_for_each(|step| writeln!(f, "    {step}"))?;
            trace.result.iter().try_for_each(|route| {
                let next_hop = route.next_hop.map(|address| format!(", next hop {address}"));
                writeln!(f, "  became   {}{}", route.in_brief(), next_hop.unwrap_or_default())
            })
        };
        writeln!(
            f,
            "{}{}",
            self.prefix,
            if self.candidates.is_empty() { ": no neighbor has sent it" } else { "" }
        )?;
        self.candidates.iter().try_for_each(|candidate| trace(f, "From", candidate))?;
        writeln!(f, "\nKernel: {}", self.kernel)?;
        self.told.iter().try_for_each(|told| trace(f, "To", told))
    }
}
