//! The order of a traffic class.

use super::expression::Expression;
use super::rank::Layout;
use super::{Order, Rank};
use crate::Route;
use crate::algebra::Metric;
use std::{cmp::Ordering, fmt};

/// A total order that extends a domain's: whatever is better there is better here. Each hop is
/// then strictly better under it, so forwarding by it cannot loop.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ClassOrder {
    metrics: Vec<Metric>,
    layout: Layout,
}

impl ClassOrder {
    /// The error names two routes that the orders disagree about.
    pub fn new(text: &str, domain: &Order) -> Result<ClassOrder, String> {
        let expression = Expression::parse(text)?;
        let theirs = domain.metrics();
        let mut metrics = expression.metrics();
        if expression.is_partial() {
            return Err("a class needs a total order: use `lex`, not `pareto`".into());
        }
        if let Some(extra) =
            metrics.iter().find(|&metric| *metric != Metric::Hops && !theirs.contains(metric))
        {
            return Err(format!("`{}` is not part of the domain's order, {domain}", extra.name()));
        }
        if !metrics.contains(&Metric::Hops) && theirs.contains(&Metric::Hops) {
            metrics.push(Metric::Hops);
        }
        // Both orders look only at which route is better in each metric, so trying every pattern
        // of that is a proof.
        let is_compared = |metric: &Metric| theirs.contains(metric) || metrics.contains(metric);
        let compared: Vec<Metric> = Metric::ALL.into_iter().filter(is_compared).collect();
        for mut pattern in 0..3usize.pow(compared.len() as u32) {
            let mut verdicts = [Ordering::Equal; Metric::ALL.len()];
            for &metric in &compared {
                verdicts[metric as usize] =
                    [Ordering::Equal, Ordering::Less, Ordering::Greater][pattern % 3];
                pattern /= 3;
            }
            let by = |metric: Metric| verdicts[metric as usize];
            let ours =
                metrics.iter().fold(Ordering::Equal, |so_far, &metric| so_far.then(by(metric)));
            let theirs = domain.expression.compare(&by);
            if theirs.is_some_and(|theirs| theirs != ours && (theirs.is_lt() || theirs.is_eq())) {
                let word = |metric: Metric| {
                    by(metric).is_ne().then(|| {
                        format!(
                            "{} {}",
                            if by(metric).is_lt() { "better" } else { "worse" },
                            metric.name()
                        )
                    })
                };
                let difference: Vec<_> = Metric::ALL.into_iter().filter_map(word).collect();
                return Err(format!(
                    "this does not extend the domain's order, {domain}: they disagree about a route with {} than another, so \
                     packets could loop. Name each of the domain's metrics, and reorder only those within one `pareto`",
                    difference.join(" and ")
                ));
            }
        }
        let layout = Layout::new(
            metrics
                .iter()
                .copied()
                .chain((!metrics.contains(&Metric::Hops)).then_some(Metric::Hops)),
        );
        Ok(ClassOrder { metrics, layout })
    }

    /// Less is better.
    pub fn rank(&self, route: &Route) -> Rank {
        self.layout.rank(route)
    }

    /// The same for a route that has this rank under the domain's order, which holds all our fields.
    pub(crate) fn rerank(&self, rank: &Rank, domain: &Order) -> Rank {
        self.layout.pack(domain.layout.unpack(rank))
    }
}

impl fmt::Display for ClassOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Expression::lex(self.metrics.iter().copied().map(Expression::Metric)).fmt(f)
    }
}
