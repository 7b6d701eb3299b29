//! Random orders, safe or not, and some outside the grammar.

use crate::{Both, both, pick};
use fastrand::Rng;
use steadyd_policy::algebra::Metric;

pub(crate) fn any(rng: &mut Rng) -> Both {
    let mut unused = Metric::ALL.to_vec();
    rng.shuffle(&mut unused);
    part(rng, &mut unused, 0)
}

fn part(rng: &mut Rng, unused: &mut Vec<Metric>, depth: usize) -> Both {
    if rng.u8(..10) < [1, 7, 9, 10][depth] {
        let metric = unused.pop().filter(|_| rng.u8(..40) > 0);
        let metric = metric.unwrap_or_else(|| pick(rng, &Metric::ALL));
        let name = metric.name();
        return match rng.u8(..if metric == Metric::Local { 4 } else { 14 }) {
            0 => both(format!("copy({name})"), format!("(Copy {metric:?})")),
            1 => both(format!("replace({name})"), format!("(Replace {metric:?})")),
            _ => both(name, format!("(Metric {metric:?})")),
        };
    }
    let construction = pick(rng, &["Lex", "Lex", "Lex", "Pareto", "Pareto", "Scoped", "Scoped"]);
    let count = if construction == "Scoped" { 2 } else { pick(rng, &[1, 2, 2, 2, 3, 3]) };
    let parts = (0..count).map(|_| part(rng, unused, depth + 1));
    let (texts, terms): (Vec<_>, Vec<_>) = parts.map(|part| (part.text, part.term)).unzip();
    both(
        format!("{}({})", construction.to_lowercase(), texts.join(", ")),
        terms.into_iter().reduce(|a, b| format!("({construction} {a} {b})")).unwrap(),
    )
}
