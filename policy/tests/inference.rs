//! What the constructions infer, against trying every case on small random algebras.

use fastrand::Rng;
use steadyd_policy::algebra::*;

/// With `partial`, some extensions are invalid. Most tables lean toward having some property.
fn random(rng: &mut Rng, partial: bool) -> Finite {
    let size = rng.usize(2..5);
    let style = rng.u8(0..6);
    let row =
        |rng: &mut Rng| {
            let step = rng.usize(..2);
            let fixed = rng.usize(..size);
            let cell = |weight: usize| match style {
                0 => rng.usize(..size),
                1 => rng.usize(weight..size),
                2 => weight + step + usize::from(partial),
                3 => weight.max(fixed),
                4 => fixed,
                _ => weight,
            };
            (0..size)
                .map(cell)
                .map(|to| {
                    if partial { Some(to).filter(|&to| to < size) } else { Some(to.min(size - 1)) }
                })
                .collect()
        };
    let rows = (0..rng.usize(1..4)).map(|_| row(rng)).collect();
    Finite::new(size, rows).unwrap()
}

fn pairs<A: Clone, B: Clone>(a: &[A], b: &[B]) -> Vec<(A, B)> {
    a.iter().flat_map(|a| b.iter().map(move |b| (a.clone(), b.clone()))).collect()
}

fn flags(found: Properties) -> [bool; 5] {
    [
        found.increasing,
        found.strictly_increasing,
        found.distributive,
        found.cancellative,
        found.constant,
    ]
}

/// Checks that what is inferred holds, and gives what is inferred and what is true.
#[track_caller]
fn check<A: Algebra + std::fmt::Debug>(
    algebra: A,
    weights: &[A::Weight],
    edges: &[A::Edge],
) -> [[bool; 5]; 2] {
    let inferred = flags(algebra.properties());
    let truth = flags(Properties::by_trial(&algebra, weights, edges));
    assert!(
        inferred.iter().zip(truth).all(|(&inferred, truth)| !inferred || truth),
        "{algebra:?}: {inferred:?}, but {truth:?}"
    );
    [inferred, truth]
}

#[test]
fn whatever_is_inferred_is_true() {
    let mut rng = Rng::with_seed(2009);
    let mut claims = [0; 5];
    for round in 0..3000 {
        let [s, t, u] = [(); 3].map(|()| random(&mut rng, round % 2 == 0));
        let weights = pairs(&s.weights(), &t.weights());
        let edges = pairs(&s.edges(), &t.edges());
        let [inferred, truth] = check(Lex(s.clone(), t.clone()), &weights, &edges);
        (0..5).for_each(|at| claims[at] += usize::from(inferred[at]));
        // Where nothing is invalid, the rules for `lex` miss nothing either.
        assert!(round % 2 == 0 || inferred == truth, "{s:?} {t:?}");

        check(Pareto(s.clone(), t.clone()), &weights, &edges);
        check(Copied(s.clone()), &s.weights(), &[()]);
        check(Replaced(s.clone()), &s.weights(), &s.weights());
        check(
            Filtered(s.clone(), (|&weight| (weight == 1).then_some("one")) as fn(&usize) -> _),
            &s.weights(),
            &s.edges(),
        );
        let exterior = pairs(&s.edges(), &t.weights()).into_iter().map(Either::First);
        let both: Vec<_> =
            exterior.chain(pairs(&[()], &t.edges()).into_iter().map(Either::Second)).collect();
        check(scoped(s.clone(), t.clone()), &weights, &both);
        if round % 10 < 2 {
            let inner = Pareto(s.clone(), t.clone());
            check(
                Lex(inner.clone(), u.clone()),
                &pairs(&weights, &u.weights()),
                &pairs(&edges, &u.edges()),
            );
            let paths = [vec![], vec![1, 0], vec![1, 2, 0], vec![1, 3, 0], vec![2, 0]];
            check(
                WithPaths(s.clone()),
                &pairs(&s.weights(), &paths),
                &s.edges().into_iter().map(|e| (3, 1, e)).collect::<Vec<_>>(),
            );
            let sets = MinimalSets(inner);
            let some: Vec<_> = (0..25)
                .map(|_| sets.merge(&rng.choose_multiple(weights.iter().copied(), 3), &[]))
                .collect();
            let inferred = sets.properties();
            let truth = Properties::by_trial(&sets, &some, &edges);
            assert!(
                (!inferred.increasing || truth.increasing)
                    && (!inferred.strictly_increasing || truth.strictly_increasing)
            );
            assert!(round % 2 == 0 || !inferred.distributive || truth.distributive);
        }
    }
    assert!(claims.iter().all(|count| (30..2900).contains(count)), "{claims:?}");
}

#[test]
fn the_base_metrics_have_exactly_their_properties_in_machine_arithmetic() {
    for metric in Metric::ALL {
        let all =
            [0, 1, 2, 3, 100, 65_534, 65_535, 333_333, 999_999, 1_000_000, u32::MAX - 1, u32::MAX];
        let legal = |value: &u32| {
            metric.parse(&metric.show(*value)) == Ok(*value) || metric == Metric::Bandwidth
        };
        let values: Vec<u32> = all.into_iter().filter(legal).collect();
        let [inferred, truth] = check(metric, &values, &values);
        assert_eq!(inferred, truth, "{metric:?}");
    }
    assert_eq!(Metric::Delay.extend(&2, &(u32::MAX - 1)), Err(Invalid::Overflow));
}

#[test]
fn values_are_read_with_and_without_units() {
    let cases = [
        (Metric::Delay, "5", 5000),
        (Metric::Delay, "250 us", 250),
        (Metric::Bandwidth, "10Gbit", 10_000_000),
        (Metric::Bandwidth, "2.5gbit/s", 2_500_000),
        (Metric::Reliability, "99.9%", 999_000),
        (Metric::Reliability, "0.5", 500_000),
    ];
    cases.into_iter().for_each(|(metric, text, value)| assert_eq!(metric.parse(text), Ok(value)));
    for (metric, text) in [
        (Metric::Reliability, "99"),
        (Metric::Delay, "5Gbit"),
        (Metric::Distance, "1.5"),
        (Metric::Delay, "-1"),
        (Metric::Bandwidth, "5Tbit"),
    ] {
        assert!(metric.parse(text).is_err(), "{text}");
    }
}
