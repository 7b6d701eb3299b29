//! The tie between the proofs and the code. The model in policy/proof and the real loader and algebra
//! are given the same random orders, policies and routes, and must agree.

mod coq;
mod edges;
mod orders;
mod policies;
mod routes;

use coq::{Questions, list};
use edges::Edge;
use fastrand::Rng;
use routes::Held;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use steadyd_config::Config;
use steadyd_policy::algebra::Metric;
use steadyd_policy::{Domain, EdgeKind, Order, SendPaths, compare};

/// One thing, as a configuration writes it and as the model does.
struct Both {
    text: String,
    term: String,
}

fn both(text: impl Into<String>, term: impl Into<String>) -> Both {
    Both { text: text.into(), term: term.into() }
}

fn pick<T: Copy>(rng: &mut Rng, among: &[T]) -> T {
    among[rng.usize(..among.len())]
}

fn verdict(ordering: Option<Ordering>) -> u64 {
    ordering.map_or(3, |ordering| (ordering as i64 + 1) as u64)
}

/// What has been asked, and how often the code has given each kind of answer.
#[derive(Default)]
struct Tie {
    questions: Questions,
    seen: BTreeMap<&'static str, usize>,
}

impl Tie {
    fn note(&mut self, what: &'static str) {
        *self.seen.entry(what).or_default() += 1;
    }

    fn order(&mut self, written: &Both) -> Option<Order> {
        let order = written.text.parse::<Order>().ok();
        let answer = order.iter().flat_map(|order| {
            let metrics = order.metrics();
            let copies = [EdgeKind::Exterior, EdgeKind::Interior]
                .map(|kind| Metric::ALL.map(|metric| order.copies(metric, kind)));
            let is_strict = order.properties(EdgeKind::Interior).strictly_increasing;
            let flags = [order.allows_set_local(), is_strict].into_iter().chain(copies.concat());
            let numbers = [metrics.len() as u64].into_iter();
            numbers
                .chain(metrics.into_iter().map(|metric| metric as u64))
                .chain(flags.map(u64::from))
        });
        self.questions.ask(&written.text, format!("of_order {}", written.term), answer);
        self.note(if order.is_some() { "orders accepted" } else { "orders refused" });
        order
    }

    fn sending_all(&mut self, written: &Both, name: &str) {
        let text = format!(
            "[router]\nasn = 1\nid = '0.0.0.1'\n[domain]\norder = '{}'\n\
             [neighbor.n]\naddress = '10.0.0.2'\nasn = 1\nsend-paths = 'all'",
            written.text
        );
        let loads = Config::parse("tie", &text).is_ok();
        self.questions.ask(&text, format!("of_sending {name}"), [loads.into()]);
        self.note(if loads { "sending all allowed" } else { "sending all refused" });
    }

    /// Routes that have crossed an edge are the next to cross one.
    fn edges(
        &mut self,
        rng: &mut Rng,
        written: &Both,
        name: &str,
        routes: &mut Vec<Held>,
    ) -> Option<Domain> {
        let mut domain = None;
        for _ in 0..4 {
            let edge = Edge::any(rng, written);
            let term = self.questions.define(&edge.term);
            let loaded = edge.load();
            let about = edge.files.join("\n");
            self.questions.ask(
                &about,
                format!("of_loading {name} {term}"),
                [loaded.is_some().into()],
            );
            self.note(if loaded.is_some() { "edges loaded" } else { "edges refused" });
            let Some(loaded) = loaded else { continue };
            domain = Some(loaded.domain().clone());
            for _ in 0..3 {
                let before = &routes[rng.usize(..routes.len())];
                if !loaded.could_hold(&before.route) {
                    continue;
                }
                let after = loaded.cross(&before.route);
                let question = format!("of_route (cross {name} {term} {})", before.name);
                let after = after.map(|(route, source, reach)| {
                    Held::new(route, source, reach, &mut self.questions)
                });
                let answer =
                    after.as_ref().map_or("None".into(), |after| format!("(Some {})", after.name));
                self.questions.compare(&about, question, format!("of_route {answer}"));
                self.note(match &after {
                    None => "routes rejected",
                    Some(after) if after.route.is_stale() => "routes extended and stale",
                    Some(_) => "routes extended",
                });
                routes.extend(after);
            }
        }
        domain
    }

    fn choice(&mut self, rng: &mut Rng, mut domain: Domain, name: &str, routes: &[Held]) {
        domain.off_link_multipath = true;
        domain.max_routes = rng.u8(1..4);
        let order = domain.order();
        let ranks = Vec::from_iter(routes.iter().map(|held| held.rank(order)));
        let table = routes.iter().zip(&ranks);
        let mut table =
            Vec::from_iter(table.map(|(held, rank)| (&held.name, held.contender(rank))));
        // Our own route would nearly always end the matter.
        table.retain(|(_, contender)| contender.source.is_some() || rng.u8(..4) == 0);
        table.sort_by(|a, b| compare(a.1, b.1));
        for pair in table.windows(2) {
            let [(a_name, a), (b_name, b)] =
                if rng.bool() { [pair[0], pair[1]] } else { [pair[1], pair[0]] };
            let partial = order.compare(a.route, b.route);
            let answer = [verdict(Some(compare(a, b))), domain.ties(a, b).into(), verdict(partial)];
            self.questions.ask(order, format!("of_pair {name} {a_name} {b_name}"), answer);
            self.note(match partial {
                _ if domain.ties(a, b) => "pairs that tie",
                None => "pairs that the order cannot compare",
                Some(Ordering::Equal) => "pairs left to a tie-break",
                Some(_) => "pairs that the order decides",
            });
        }
        let sorted = table.iter().map(|&(_, contender)| contender);
        let (kept, used) = (domain.kept(sorted.clone()), domain.forwarding(sorted.clone(), None));
        // The model's `sends_safely`.
        for at in domain.offered(sorted, SendPaths::Equal) {
            assert!(kept.contains(&at) || domain.ties(table[at].1, table[0].1), "{order}");
        }
        let answer = (0..table.len()).flat_map(|at| [kept.contains(&at), used.contains(&at)]);
        let names = list(
            table.iter().map(|(name, held)| format!("({name}, {})", held.route.is_discarded())),
        );
        let question = format!("of_table {name} {} {names}", domain.max_routes);
        self.questions.ask(order, question, answer.map(u64::from));
        self.note(if kept.len() > 1 { "tables with a set" } else { "tables with one route" });
    }

    fn of_seeds(seeds: std::ops::Range<u64>) -> Tie {
        let mut tie = Tie::default();
        for seed in seeds {
            let rng = &mut Rng::with_seed(seed);
            let written = orders::any(rng);
            if let Some(order) = tie.order(&written) {
                let name = tie.questions.define(&format!("checked {}", written.term));
                if !order.is_partial() {
                    tie.sending_all(&written, &name);
                }
                let mut routes = routes::some(rng, &mut tie.questions);
                if let Some(domain) = tie.edges(rng, &written, &name, &mut routes) {
                    if order.is_partial() {
                        let scattered = routes::scattered(rng, &routes[1], &mut tie.questions);
                        tie.choice(rng, domain.clone(), &name, &scattered);
                    }
                    tie.choice(rng, domain, &name, &routes);
                }
            }
            tie.questions.end_round(seed);
        }
        tie
    }
}

#[test]
fn the_model_and_the_code_agree() {
    let rounds = std::env::var("STEADYD_TIES").map_or(2500, |rounds| rounds.parse().unwrap());
    let tie = Tie::of_seeds(0..rounds);
    println!("{:#?}", tie.seen);
    if let Err(difference) = tie.questions.put_to(coq::MODEL) {
        panic!("{difference}");
    }
    assert_eq!(tie.seen.len(), 15, "some kind of answer was never given");
}

#[test]
fn a_model_that_frees_local_under_every_order_disagrees() {
    let rule = "Definition allows_set_local o :=";
    assert!(coq::MODEL.contains(rule));
    let drifted = coq::MODEL.replace(rule, &format!("{rule} true ||"));
    let difference = Tie::of_seeds(0..30).questions.put_to(&drifted).unwrap_err();
    assert!(difference.contains("the model and the code differ"), "{difference}");
}
