//! The daemon's own choice and extension form an increasing path algebra: axioms R1 to R7 and
//! P1 to P3 of Daggitt and Griffin, over generated routes and generated policy text.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::sync::Arc;
use steadyd_policy::*;
use steadyd_proto::{Asn, Attributes, Community, Origin, Prefix, RouterId};

/// `None` is the invalid route. Router `n` is AS `n`.
type Weight = Option<(Route, Option<Source>)>;

fn asn(number: u32) -> Asn {
    Asn::new(number).unwrap()
}

fn source(number: u32) -> Option<Source> {
    Some(Source { id: RouterId::new(number).unwrap(), address: None, interface: None })
}

fn trivial() -> Weight {
    Some((Route::entering(Arc::default()), None))
}

fn choose(x: &Weight, y: &Weight) -> Weight {
    fn contender<'a>(
        (route, source): &'a (Route, Option<Source>),
        rank: &'a Rank,
    ) -> Contender<'a> {
        Contender { route, rank, source: source.as_ref().map(|source| (source, 0)) }
    }
    let rank = |(route, _): &(Route, _)| Order::default().rank(route);
    match (x, y) {
        (Some(a), Some(b)) if compare(contender(a, &rank(a)), contender(b, &rank(b))).is_gt() => {
            y.clone()
        }
        (None, _) => y.clone(),
        _ => x.clone(),
    }
}

/// The path without inflation.
fn path(x: &Weight) -> Option<Vec<u32>> {
    let mut path: Vec<u32> = x.as_ref()?.0.attributes.path.asns().map(Asn::get).collect();
    path.dedup();
    Some(path)
}

#[derive(Debug, Clone)]
struct Edge {
    from: u32,
    to: u32,
    export: String,
    import: String,
}

impl Edge {
    fn extend(&self, x: &Weight, prefix: Prefix) -> Weight {
        self.extend_under(&Order::default(), false, x, prefix)
    }

    /// With `interior`, both routers are in the sender's AS.
    fn extend_under(&self, order: &Order, interior: bool, x: &Weight, prefix: Prefix) -> Weight {
        let members = [asn(1)..=asn(20)].into_iter().collect();
        let domain =
            |own, id| Domain::new(asn(own), RouterId::new(id).unwrap(), &members, order.clone());
        let sender = domain(self.from, self.from);
        let receiver = domain(if interior { self.from } else { self.to }, self.to);
        let compile = |text: &str| Library::default().compile(text.into()).unwrap();
        let export = Export::Member(compile(&self.export));
        let import = Import::Member(compile(&self.import));
        let mut terms = Terms::default();
        terms.link[algebra::Metric::Local as usize] = Some(self.to);
        terms.draining = (self.from + self.to).is_multiple_of(4);
        terms.remove_private_as = true;
        let sent = export.apply(
            &sender,
            terms.audience(&sender, receiver.own),
            &x.as_ref()?.0,
            &mut Probe::new(prefix),
        );
        let route = import.apply(
            &receiver,
            &terms,
            (sender.own, sender.id),
            &Arc::new(sent.ok()?),
            &mut Probe::new(prefix),
        );
        Some((route.ok()?, source(self.from)))
    }
}

/// Any expression at all that loads.
fn order() -> impl Strategy<Value = Order> {
    let metrics = Just(algebra::Metric::ALL.to_vec()).prop_shuffle();
    let shapes = [
        "A",
        "lex(A, B, C)",
        "pareto(A, B)",
        "lex(A, pareto(B, C), D)",
        "scoped(A, B)",
        "lex(A, scoped(B, C), D)",
        "lex(A, replace(B), copy(C))",
    ];
    (metrics, prop::sample::select(shapes.to_vec())).prop_filter_map(
        "refused on load",
        |(metrics, shape)| {
            ["A", "B", "C", "D"]
                .iter()
                .zip(metrics)
                .fold(shape.to_owned(), |text, (name, metric)| text.replace(name, metric.name()))
                .parse()
                .ok()
        },
    )
}

fn condition() -> impl Strategy<Value = String> {
    let comparison = prop::sample::select(vec!["<", "<=", "==", "!=", ">=", ">"]);
    let leaf = prop_oneof![
        (0..3).prop_map(|n| format!("community 1:{n}")),
        (1..9).prop_map(|n| format!("path-has {n}")),
        (1..9).prop_map(|n| format!("origin-as {n}")),
        (1..9).prop_map(|n| format!("path-matches \"^{n}_\"")),
        (comparison.clone(), 0..5).prop_map(|(c, n)| format!("path-length {c} {n}")),
        (comparison, 98..103).prop_map(|(c, n)| format!("pref {c} {n}")),
        (8..20).prop_map(|n| format!("prefix 10.0.0.0/8 le {n}")),
        Just("ipv6".to_owned()),
    ];
    leaf.prop_recursive(3, 6, 2, |inner| {
        prop_oneof![
            inner.clone().prop_map(|a| format!("not {a}")),
            (inner.clone(), inner.clone()).prop_map(|(a, b)| format!("({a} and {b})")),
            (inner.clone(), inner).prop_map(|(a, b)| format!("({a} or {b})")),
        ]
    })
}

/// Every statement of the language, legal between members or not.
fn any_policy() -> impl Strategy<Value = String> {
    let leaf = prop_oneof![
        8 => prop_oneof![0..3u32, any::<u32>()].prop_map(|n| format!("lower-pref {n}")),
        8 => (90..300).prop_map(|n| format!("cap-pref {n}")),
        8 => (0..3).prop_map(|n| format!("inflate {n}")),
        8 => (0..3).prop_map(|n| format!("add-community 1:{n}")),
        8 => prop::sample::select(vec!["add-delay 1ms", "add-distance 2", "cap-bandwidth 5", "scale-reliability 90%"]).prop_map(str::to_owned),
        8 => (0..300).prop_map(|n| format!("set-local {n}")),
        4 => Just("remove-community 1:*".to_owned()),
        2 => Just("accept".to_owned()),
        1 => Just("reject".to_owned()),
        1 => (90..300).prop_map(|n| format!("set-pref {n}")),
        1 => (0..3).prop_map(|n| format!("set-med {n}")),
    ];
    let statement = leaf.prop_recursive(3, 10, 3, |inner| {
        (condition(), vec(inner.clone(), 0..3), inner).prop_map(|(c, then, other)| {
            format!("if {c} {{ {} }} else {{ {other} }}", then.join("; "))
        })
    });
    vec(statement, 0..3).prop_map(|statements| statements.join("\n") + "; accept")
}

fn edge() -> impl Strategy<Value = Edge> {
    let loadable = || {
        any_policy().prop_filter("refused on load", |text| {
            Library::default().compile::<BetweenMembers>(text.as_str().into()).is_ok()
        })
    };
    (9..12u32, (1..9u32), loadable(), loadable()).prop_map(|(from, to, export, import)| Edge {
        from,
        to,
        export,
        import,
    })
}

/// A route from `neighbor`, who has only one at a time.
fn weight(neighbor: u32) -> impl Strategy<Value = Weight> {
    let asns = prop::sample::subsequence((1..9).collect::<Vec<u32>>(), 1..4).prop_shuffle();
    let learned = (asns, 99..102u32, prop::option::of(0..2u32), any::<bool>(), vec(0..3u16, 0..2));
    let learned = learned.prop_map(move |(asns, pref, med, igp, communities)| {
        let mut attributes = Attributes::default();
        attributes.path = asns.into_iter().map(asn).collect();
        attributes.med = med;
        attributes.origin = if igp { Origin::Igp } else { Origin::Incomplete };
        communities.into_iter().for_each(|n| attributes.add_community(Community::new(1, n)));
        let mut route = Route::entering(Arc::new(attributes));
        route.pref = Pref(pref);
        Some((route, source(neighbor)))
    });
    prop_oneof![1 => Just(None), 1 => Just(trivial()), 10 => learned]
}

fn prefix() -> Prefix {
    "10.0.0.0/14".parse().unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        max_local_rejects: u32::MAX,
        rng_seed: RngSeed::Fixed(2018),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn r1_to_r5_choice_is_a_total_order(x in weight(1), y in weight(2), z in weight(3)) {
        prop_assert!([&x, &y].contains(&&choose(&x, &y)), "R1");
        prop_assert_eq!(choose(&x, &choose(&y, &z)), choose(&choose(&x, &y), &z), "R2");
        prop_assert_eq!(choose(&x, &y), choose(&y, &x), "R3");
        prop_assert_eq!(choose(&x, &trivial()), trivial(), "R4");
        prop_assert_eq!(&choose(&x, &None), &x, "R5");
    }

    #[test]
    fn r6_and_r7_invalid_stays_invalid(x in weight(1), edge in edge()) {
        prop_assert_eq!(edge.extend(&None, prefix()), None, "R6");
        let cut = Edge { export: "reject".into(), ..edge };
        prop_assert_eq!(cut.extend(&x, prefix()), None, "R7");
    }

    #[test]
    fn p1_to_p3_paths_are_tracked_and_stay_simple(x in weight(1), edge in edge()) {
        prop_assert_eq!(path(&x).is_none(), x.is_none(), "P1");
        prop_assert_eq!(path(&trivial()), Some(vec![]), "P2");
        let before = path(&x).filter(|path| !path.contains(&edge.to));
        let expected = before.map(|path| [vec![edge.from], path].concat());
        let extended = path(&edge.extend(&x, prefix()));
        let may_filter = edge.export.contains("reject") || edge.import.contains("reject");
        prop_assert!(extended == expected || may_filter && extended.is_none(), "P3");
    }

    /// Strictly, and in rank alone: that is also what keeps multipath free of loops.
    #[test]
    fn every_policy_that_loads_is_increasing(x in weight(1), edge in edge()) {
        if let (Some((before, _)), Some((after, _))) = (&x, &edge.extend(&x, prefix())) {
            prop_assert!(Order::default().rank(before) < Order::default().rank(after));
        }
    }

    #[test]
    fn every_order_that_loads_is_increasing_on_both_kinds_of_edge(
        x in weight(1), first in edge(), second in edge(), order in order(), interior in any::<bool>(),
    ) {
        let x = first.extend_under(&order, false, &x, prefix());
        let second = Edge { from: 15, to: 16, ..second };
        if let (Some((before, _)), Some((after, _))) = (&x, &second.extend_under(&order, interior, &x, prefix())) {
            let found = order.compare(before, after);
            prop_assert!(found.is_some_and(|found| found.is_lt() || interior && found.is_eq()), "{}", order);
            prop_assert!(order.rank(before) < order.rank(after) && !order.ties(&order.rank(before), &order.rank(after)));
        }
    }

    #[test]
    fn damaged_text_is_compiled_or_refused_at_a_real_place(
        text in any_policy(), at in any::<prop::sample::Index>(), junk in "[{}()\"#;\n\\\\é =]{0,3}",
    ) {
        let at = at.index(text.len());
        let text = format!("{}{junk}{}", &text[..at], &text[at + 1..]);
        if let Err(errors) = Library::default().compile::<Entering>(text.as_str().into()) {
            prop_assert!(!errors.is_empty());
            prop_assert!(errors.iter().all(|error| text.get(error.span.clone()).is_some()));
        }
    }
}
