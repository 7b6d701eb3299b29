//! The domain's order of preference, and the proof that it is safe.

mod class;
mod expression;
mod rank;
#[cfg(test)]
mod tests;

pub use class::ClassOrder;
pub use expression::EdgeKind;
pub(crate) use expression::Effect;
pub(crate) use rank::Field;
pub use rank::{Rank, Reach};

use crate::Route;
use crate::algebra::{Algebra, Metric, Properties};
use expression::{Expression, natural_effect};
use rank::Layout;
use std::{cmp::Ordering, fmt, str::FromStr};

const KINDS: [EdgeKind; 2] = [EdgeKind::Exterior, EdgeKind::Interior];

/// What "best" means throughout a domain. Only a safe order can be made.
///
/// ```
/// use steadyd_policy::Order;
///
/// assert!("lex(pref, hops, local)".parse::<Order>().is_ok());
/// assert!("lex(local, hops)".parse::<Order>().unwrap_err().contains("two stable states"));
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Order {
    /// Strictly increasing between ASes: `hops` has been appended if it was not.
    expression: Expression,
    /// By kind of edge, and metric.
    effects: [[Effect; 8]; 2],
    /// The metrics left to right, and `hops`. This total order extends a partial one.
    layout: Layout,
    /// The fields in which routes must agree to share traffic.
    tie: Rank,
    is_partial: bool,
    allows_set_local: bool,
}

impl Default for Order {
    fn default() -> Order {
        Order::unchecked(Expression::lex([Metric::Pref, Metric::Hops].map(Expression::Metric)))
    }
}

impl FromStr for Order {
    type Err = String;

    /// The error of an unsafe order holds a counterexample.
    fn from_str(text: &str) -> Result<Order, String> {
        let mut order = Order::unchecked(Expression::parse(text)?);
        if let Some(kind) = KINDS.into_iter().find(|&kind| !order.properties(kind).increasing) {
            return Err(order.counterexample(kind));
        }
        if !order.properties(EdgeKind::Exterior).strictly_increasing {
            order = Order::unchecked(Expression::lex([
                order.expression,
                Expression::Metric(Metric::Hops),
            ]));
        }
        Ok(order)
    }
}

impl Order {
    fn unchecked(expression: Expression) -> Order {
        let effects = KINDS.map(|kind| {
            let mut effects = Metric::ALL.map(|metric| natural_effect(metric, kind));
            expression
                .effects(kind)
                .into_iter()
                .for_each(|(metric, effect)| effects[metric as usize] = effect);
            effects
        });
        let metrics = expression.metrics();
        // An order that is strict without `hops` leaves it to pick among the routes that tie.
        let layout = Layout::new(
            metrics
                .iter()
                .copied()
                .chain((!metrics.contains(&Metric::Hops)).then_some(Metric::Hops)),
        );
        let tie = layout
            .mask(|field| field != Field::Metric(Metric::Hops) || metrics.contains(&Metric::Hops));
        let with_free_local = expression.properties(&|metric| match metric {
            Metric::Local => Effect::Replace,
            _ => effects[EdgeKind::Exterior as usize][metric as usize],
        });
        Order {
            is_partial: expression.is_partial(),
            allows_set_local: with_free_local.strictly_increasing,
            expression,
            effects,
            layout,
            tie,
        }
    }

    /// The metrics that it compares, left to right.
    pub fn metrics(&self) -> Vec<Metric> {
        self.expression.metrics()
    }

    /// Whether some routes cannot be compared, so that a router keeps several.
    #[inline]
    pub fn is_partial(&self) -> bool {
        self.is_partial
    }

    /// What holds on one kind of edge, before interior hops are counted.
    pub fn properties(&self, kind: EdgeKind) -> Properties {
        self.expression.properties(&|metric| self.effect(metric, kind))
    }

    /// Whether the stable state is the global optimum, as long as no policy filters a route or
    /// changes its weight.
    pub fn yields_global_optimum(&self) -> bool {
        KINDS.into_iter().all(|kind| self.properties(kind).distributive)
    }

    /// Whether a policy may raise `local` on import from a member in another AS. It may if the order
    /// stays strictly increasing whatever that edge makes of `local`.
    pub fn allows_set_local(&self) -> bool {
        self.allows_set_local
    }

    /// Whether a member may be sent routes that are worse than the best and do not tie with it.
    ///
    /// Where `hops` only picks among routes that tie, the best route can have more interior hops than one
    /// that it beats. A neighbor that takes the beaten one could then send packets to a router that sends
    /// them back.
    #[doc(hidden)]
    pub fn allows_sending_all(&self) -> bool {
        self.metrics().contains(&Metric::Hops)
            || self.properties(EdgeKind::Interior).strictly_increasing
    }

    /// Whether an edge of this kind leaves the metric as it is, whatever the link's weight.
    pub fn copies(&self, metric: Metric, kind: EdgeKind) -> bool {
        self.effect(metric, kind) == Effect::Copy
    }

    pub(crate) fn effect(&self, metric: Metric, kind: EdgeKind) -> Effect {
        self.effects[kind as usize][metric as usize]
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = Field> {
        self.layout.fields()
    }

    /// Computed once for each route, so that choice compares integers.
    #[inline]
    pub fn rank(&self, route: &Route) -> Rank {
        self.layout.rank(route)
    }

    /// Whether routes of these ranks are equally good. [`Domain::forwarding`](crate::Domain::forwarding)
    /// says which of them share traffic.
    #[inline]
    pub fn ties(&self, a: &Rank, b: &Rank) -> bool {
        a.agrees(b, &self.tie)
    }

    /// The order itself, partial or not, without any tie-break. `Less` if `a` is better.
    pub fn compare(&self, a: &Route, b: &Route) -> Option<Ordering> {
        self.expression
            .compare(&|metric| metric.cost(a.value(metric)).cmp(&metric.cost(b.value(metric))))
    }

    /// The same for two routes of these ranks.
    pub(crate) fn compare_ranks(&self, a: &Rank, b: &Rank) -> Option<Ordering> {
        let [a, b] = [a, b].map(|rank| self.layout.unpack(rank));
        self.expression.compare(&|metric| a(Field::Metric(metric)).cmp(&b(Field::Metric(metric))))
    }

    /// The reasoning, one line for each part, from the inside out.
    pub fn proof(&self) -> Vec<String> {
        let mut steps = Vec::new();
        self.prove(&self.expression, &mut steps);
        let interior = self.properties(EdgeKind::Interior);
        let how = if interior.strictly_increasing {
            "strictly increasing too"
        } else {
            "increasing, and the count of interior hops makes it strict"
        };
        steps.push(format!("inside one AS, where the path does not grow, it is {how}"));
        steps.push(if self.yields_global_optimum() {
            let cut = if self.is_partial() { ", and no set exceeds `max-routes`" } else { "" };
            format!("so routers reach the global optimum, as long as no policy filters a route or changes its weight{cut}")
        } else {
            "so routers reach a local optimum: each has the best that its neighbors offer, though a better path may exist".into()
        });
        steps
    }

    fn prove(&self, expression: &Expression, steps: &mut Vec<String>) {
        expression.parts().iter().for_each(|part| self.prove(part, steps));
        let of =
            |part: &Expression| part.properties(&|metric| self.effect(metric, EdgeKind::Exterior));
        let found = of(expression);
        let parts = expression.parts();
        let growth = match (
            found.strictly_increasing,
            parts.iter().find(|part| of(part).strictly_increasing),
        ) {
            (true, Some(part)) => format!(
                "strictly increasing, since {part} is and nothing that outranks it can improve"
            ),
            (true, None) => "strictly increasing".into(),
            _ => if found.increasing { "increasing" } else { "set freely" }.into(),
        };
        let blurs = parts.iter().find(|part| !of(part).cancellative || !of(part).distributive);
        let optimum = match (found.distributive, blurs) {
            (false, Some(part)) if of(part).distributive => format!(
                "not distributive, since a link can make different values of {part} equal, and what follows it then decides"
            ),
            (false, _) => "not distributive".into(),
            _ => format!(
                "distributive, {}cancellative",
                if found.cancellative { "" } else { "not " }
            ),
        };
        steps.push(format!("{expression} is {growth}; {optimum}"));
    }

    /// A route that a link fails to make worse: the link harms nothing, and replaces what it can.
    fn counterexample(&self, kind: EdgeKind) -> String {
        let values = |metric: Metric| {
            let (poor, fair) = match metric {
                Metric::Pref => (100, 100),
                Metric::Hops => (1, 1),
                Metric::Local => (0, 200),
                Metric::Relation => (2, 0),
                Metric::Bandwidth | Metric::Reliability => (10_000, 1_000_000),
                _ => (9000, 1000),
            };
            match (self.effect(metric, kind), metric.properties().strictly_increasing) {
                (Effect::Replace, _) => [poor, fair],
                (Effect::Extend, true) => [poor, poor + fair],
                _ => [poor, poor],
            }
        };
        let [before, after] = [0, 1].map(|at| {
            let parts = self
                .metrics()
                .into_iter()
                .map(|metric| format!("{} {}", metric.name(), metric.show(values(metric)[at])));
            parts.collect::<Vec<_>>().join(", ")
        });
        let by =
            |metric: Metric| metric.cost(values(metric)[1]).cmp(&metric.cost(values(metric)[0]));
        let verdict = if self.expression.compare(&by) == Some(Ordering::Less) {
            "better"
        } else {
            "no worse"
        };
        let free = self
            .metrics()
            .into_iter()
            .find(|&metric| self.effect(metric, kind) == Effect::Replace)
            .map_or("", Metric::name);
        let example = if free == "local" { ", as in lex(pref, hops, local)" } else { "" };
        format!(
            "{self} is not safe. Let routers A and B{} each have a direct route with ({before}). Over the link between them \
             it can become ({after}), which is {verdict}. So each may take the other's route, and whichever hears first wins: two \
             stable states. With three routers in a ring there may be none. Put `{free}` after something that every link makes \
             worse{example}",
            if kind == EdgeKind::Interior { " of one AS" } else { "" },
        )
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.expression.fmt(f)
    }
}
