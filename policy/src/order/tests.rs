use super::*;

fn order(text: &str) -> Order {
    text.parse().unwrap()
}

#[test]
fn safe_orders_are_accepted_and_made_strict() {
    let cases = [
        ("lex( pref,hops )", "lex(pref, hops)", false),
        ("pref", "lex(pref, hops)", false),
        ("lex(lex(pref, hops), local)", "lex(pref, hops, local)", false),
        ("lex(distance, bandwidth)", "lex(distance, bandwidth)", true),
        ("lex(bandwidth, distance)", "lex(bandwidth, distance)", false),
        ("lex(reliability, delay)", "lex(reliability, delay)", false),
        ("pareto(delay, bandwidth)", "pareto(delay, bandwidth)", true),
        ("pareto(reliability, bandwidth)", "lex(pareto(reliability, bandwidth), hops)", false),
        ("scoped(hops, distance)", "scoped(hops, distance)", true),
        ("lex(delay, replace(bandwidth))", "lex(delay, replace(bandwidth))", true),
    ];
    for (text, shown, global) in cases {
        assert_eq!(
            (order(text).to_string().as_str(), order(text).yields_global_optimum()),
            (shown, global)
        );
    }
    assert_eq!(order("pref"), Order::default());
}

#[test]
fn unsafe_orders_are_refused_with_a_counterexample() {
    let error = |text: &str| text.parse::<Order>().unwrap_err();
    assert!(error("lex(local, hops)").contains("(local 0, hops 1). Over the link between them it can become (local 200, hops 2), which is better"));
    assert!(
        error("lex(pref, local, hops)").contains("better")
            && error("pareto(local, delay)").contains("no worse")
    );
    assert!(error("lex(hops, replace(delay))").contains("of one AS"));
    assert!(error("scoped(bandwidth, delay)").contains("delay 1ms), which is better"));
    assert!(
        error("lex(pref, dealy)").contains("`delay`?")
            && error("lex(pref, pref)").contains("twice")
    );
    assert!(
        error(&"lex(".repeat(100_000)).contains("not an order")
            && error("copy(hops)").contains("other than")
    );
}

#[test]
fn a_class_must_extend_the_domain() {
    let extends =
        |class, domain| ClassOrder::new(class, &order(domain)).map(|class| class.to_string());
    assert_eq!(
        extends("lex(bandwidth, delay)", "pareto(delay, bandwidth)").unwrap(),
        "lex(bandwidth, delay)"
    );
    assert!(extends("lex(pref, bandwidth, delay)", "lex(pref, pareto(delay, bandwidth))").is_ok());
    assert!(extends("lex(bandwidth, reliability)", "pareto(reliability, bandwidth)").is_ok());
    assert!(extends("bandwidth", "pareto(delay, bandwidth)").unwrap_err().contains("better delay"));
    assert!(
        extends("lex(bandwidth, delay)", "lex(delay, bandwidth)")
            .unwrap_err()
            .contains("better delay and worse bandwidth")
    );
    assert!(extends("lex(delay, hops, bandwidth)", "pareto(delay, bandwidth)").is_err());
    assert!(extends("lex(delay, bandwidth, distance)", "pareto(delay, bandwidth)").is_err());
}

#[test]
fn ranks_of_every_metric_at_once_compare_as_the_order_does() {
    let order = order("lex(relation, reliability, pref, bandwidth, hops, delay, local, distance)");
    let mut routes = vec![Route::entering(Default::default())];
    for metric in Metric::ALL.into_iter().filter(|metric| metric.slot().is_some()) {
        let changed = |value: u32| {
            routes.iter().map(move |route| {
                let mut route = route.clone();
                route.set(metric, value.min(u32::MAX >> (32 - metric.bits())));
                route
            })
        };
        routes = changed(1).chain(changed(u32::MAX)).collect();
    }
    for (a, b) in routes.iter().flat_map(|a| routes.iter().map(move |b| (a, b))) {
        assert_eq!(Some(order.rank(a).cmp(&order.rank(b))), order.compare(a, b));
    }
}

#[test]
fn set_local_is_allowed_only_behind_something_that_every_link_makes_worse() {
    for text in
        ["lex(pref, hops)", "lex(hops, local)", "lex(delay, copy(local))", "scoped(hops, local)"]
    {
        assert!(order(text).allows_set_local(), "{text}");
    }
    for text in [
        "lex(copy(local), hops)",
        "copy(local)",
        "lex(pref, copy(local))",
        "pareto(delay, copy(local))",
        "scoped(lex(copy(local), hops), distance)",
    ] {
        assert!(!order(text).allows_set_local(), "{text}");
    }
}

#[test]
fn the_reach_of_the_next_hop_breaks_only_the_ties_of_every_other_field() {
    let order = order("lex(relation, reliability, pref, bandwidth, hops, delay, local, distance)");
    let near = Route::entering(Default::default());
    let mut worse = near.clone();
    worse.edit().edit_extras(|extras| extras.originator = Some(1));
    let reaches = [
        Reach::OnLink,
        Reach::Routed(0),
        Reach::Routed(20),
        Reach::Routed(u32::MAX),
        Reach::Unresolved,
    ];
    let ranks = reaches.map(|reach| order.rank(&near).with_reach(reach));
    assert!(ranks.windows(2).all(|pair| pair[0] < pair[1] && !order.ties(&pair[0], &pair[1])));
    assert!(ranks[4] < order.rank(&worse));
    assert_eq!(ranks[2].reach(), Reach::Routed(20));
}
