//! Orders, as the model understands them.

use crate::route::{METRICS, Route};
use fastrand::Rng;
use std::{cmp::Ordering, fmt};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Order {
    Metric(&'static str),
    Copy(&'static str),
    Replace(&'static str),
    Lex(Vec<Order>),
    Pareto(Vec<Order>),
    /// What counts between ASes, and what inside one.
    Scoped(Box<[Order; 2]>),
}

/// What a link does to a metric.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Extend,
    Copy,
    Replace,
}

impl Default for Order {
    fn default() -> Order {
        Order::Lex(vec![Order::Metric("pref"), Order::Metric("hops")])
    }
}

impl Order {
    /// Any sentence of the grammar, safe or not.
    pub(crate) fn random(rng: &mut Rng) -> Order {
        let mut metrics = METRICS;
        rng.shuffle(&mut metrics);
        // Only `local` can be raised between members, so it takes part more often than the others.
        if let Some(at) =
            metrics.iter().position(|&metric| metric == "local").filter(|_| rng.bool())
        {
            metrics.swap(at, rng.usize(..2));
        }
        let count = [1, 2, 2, 3, 3, 4, 5, 8][rng.usize(..8)];
        Order::random_of(rng, &metrics[..count])
    }

    fn random_of(rng: &mut Rng, metrics: &[&'static str]) -> Order {
        if let [metric] = metrics {
            return match rng.u8(..6) {
                0 => Order::Copy(metric),
                1 => Order::Replace(metric),
                _ => Order::Metric(metric),
            };
        }
        let (first, mut rest) = metrics.split_at(rng.usize(1..metrics.len()));
        let first = Order::random_of(rng, first);
        let construction = rng.u8(..5);
        if construction == 0 {
            return Order::Scoped(Box::new([first, Order::random_of(rng, rest)]));
        }
        let mut parts = vec![first];
        while !rest.is_empty() {
            let part;
            (part, rest) = rest.split_at(rng.usize(1..=rest.len()));
            parts.push(Order::random_of(rng, part));
        }
        if construction < 3 { Order::Lex(parts) } else { Order::Pareto(parts) }
    }

    fn parts(&self) -> &[Order] {
        match self {
            Order::Lex(parts) | Order::Pareto(parts) => parts,
            Order::Scoped(parts) => &parts[..],
            _ => &[],
        }
    }

    /// Left to right.
    pub fn metrics(&self) -> Vec<&'static str> {
        match self {
            Order::Metric(metric) | Order::Copy(metric) | Order::Replace(metric) => vec![metric],
            _ => self.parts().iter().flat_map(Order::metrics).collect(),
        }
    }

    pub fn is_partial(&self) -> bool {
        matches!(self, Order::Pareto(_)) || self.parts().iter().any(Order::is_partial)
    }

    /// With `hops` appended, if a link between ASes need not make a route worse. For a safe order.
    pub(crate) fn made_strict(&self) -> Order {
        let grows = |metric: &&str| {
            matches!(*metric, "hops" | "distance" | "delay")
                && self.effect(metric, false) == Effect::Extend
        };
        if self.metrics().iter().any(grows) {
            self.clone()
        } else {
            Order::Lex(vec![self.clone(), Order::Metric("hops")])
        }
    }

    pub(crate) fn effect(&self, metric: &str, interior: bool) -> Effect {
        self.stated_effect(metric, interior).unwrap_or(match metric {
            "local" if interior => Effect::Copy,
            "local" => Effect::Replace,
            _ => Effect::Extend,
        })
    }

    fn stated_effect(&self, metric: &str, interior: bool) -> Option<Effect> {
        match self {
            Order::Copy(own) if *own == metric => Some(Effect::Copy),
            Order::Replace(own) if *own == metric => Some(Effect::Replace),
            Order::Scoped(parts) if interior && parts[0].metrics().contains(&metric) => {
                Some(Effect::Copy)
            }
            Order::Scoped(parts) if !interior && parts[1].metrics().contains(&metric) => {
                Some(Effect::Replace)
            }
            _ => self.parts().iter().find_map(|part| part.stated_effect(metric, interior)),
        }
    }

    /// Its metrics in another sequence: mostly one that extends it, and sometimes any.
    pub(crate) fn random_class(&self, rng: &mut Rng) -> Vec<&'static str> {
        if self.parts().is_empty() || rng.u8(..8) == 0 {
            let mut metrics = self.metrics();
            rng.shuffle(&mut metrics);
            return metrics;
        }
        let mut parts: Vec<_> = self.parts().iter().map(|part| part.random_class(rng)).collect();
        if matches!(self, Order::Pareto(_)) {
            rng.shuffle(&mut parts);
        }
        parts.concat()
    }

    pub(crate) fn compare(&self, a: &Route, b: &Route) -> Option<Ordering> {
        let mut verdicts = self.parts().iter().map(|part| part.compare(a, b));
        match self {
            Order::Metric(metric) | Order::Copy(metric) | Order::Replace(metric) => {
                Some(a.cost(metric).cmp(&b.cost(metric)))
            }
            Order::Pareto(_) => {
                let verdicts: Vec<Ordering> = verdicts.collect::<Option<_>>()?;
                let better = verdicts.contains(&Ordering::Less);
                let worse = verdicts.contains(&Ordering::Greater);
                (!(better && worse)).then(|| worse.cmp(&better))
            }
            _ => {
                let tie = Some(Ordering::Equal);
                verdicts.find(|verdict| *verdict != tie).unwrap_or(tie)
            }
        }
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.parts().iter().map(Order::to_string).collect::<Vec<_>>().join(", ");
        match self {
            Order::Metric(metric) => f.write_str(metric),
            Order::Copy(metric) => write!(f, "copy({metric})"),
            Order::Replace(metric) => write!(f, "replace({metric})"),
            Order::Lex(_) => write!(f, "lex({parts})"),
            Order::Pareto(_) => write!(f, "pareto({parts})"),
            Order::Scoped(_) => write!(f, "scoped({parts})"),
        }
    }
}
