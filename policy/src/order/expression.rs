//! An order as the operator writes it.

use crate::algebra::{self, Algebra, Metric, Properties};
use crate::nearest;
use nom::character::complete::{alphanumeric1, char, multispace0};
use nom::combinator::{all_consuming, opt};
use nom::multi::separated_list1;
use nom::sequence::delimited;
use nom::{IResult, Parser};
use std::{cmp::Ordering, fmt};

/// Also bounds the depth of recursion.
const MAX_LEN: usize = 400;
const CONSTRUCTIONS: [&str; 5] = ["lex", "pareto", "scoped", "copy", "replace"];

/// Between two ASes, or inside one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum EdgeKind {
    /// The routers are in different ASes.
    Exterior,
    /// They are in the same.
    Interior,
}

/// What an edge does to one metric.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Extend,
    Copy,
    /// Starts again from the trivial weight.
    Replace,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Expression {
    Metric(Metric),
    Lex(Vec<Expression>),
    Pareto(Vec<Expression>),
    /// The exterior part, and the interior one.
    Scoped(Vec<Expression>),
    Copy(Metric),
    Replace(Metric),
}

struct Term<'a>(&'a str, Option<Vec<Term<'a>>>);

fn term(input: &str) -> IResult<&str, Term<'_>, ()> {
    let arguments =
        delimited((multispace0, char('(')), separated_list1(char(','), term), char(')'));
    delimited(multispace0, (alphanumeric1, opt(arguments)), multispace0)
        .map(|(name, arguments)| Term(name, arguments))
        .parse(input)
}

impl Expression {
    pub(super) fn parse(text: &str) -> Result<Expression, String> {
        let parsed =
            (text.len() <= MAX_LEN).then(|| all_consuming(term).parse(text).ok()).flatten();
        let (_, term) = parsed.ok_or(
            "this is not an order: write one such as lex(pref, hops) or pareto(delay, bandwidth)",
        )?;
        let expression = Expression::from_term(term)?;
        let metrics = expression.metrics();
        match metrics.iter().enumerate().find(|&(at, metric)| metrics[..at].contains(metric)) {
            Some((_, twice)) => Err(format!("`{}` stands twice in this order", twice.name())),
            None => Ok(expression),
        }
    }

    fn from_term(Term(name, arguments): Term<'_>) -> Result<Expression, String> {
        let unknown = |kind, known: &[&str]| match nearest(name, known.iter().copied()) {
            Some(word) => format!("`{name}` is not a {kind}: did you mean `{word}`?"),
            None => format!("`{name}` is not a {kind}: those are {}", known.join(", ")),
        };
        let Some(arguments) = arguments else {
            return Metric::named(name)
                .map(Expression::Metric)
                .ok_or_else(|| unknown("metric", &Metric::ALL.map(Metric::name)));
        };
        let parts =
            arguments.into_iter().map(Expression::from_term).collect::<Result<Vec<_>, _>>()?;
        // The AS path and the preference go their own way, whatever the order says.
        let is_free =
            |part: &Expression| part.metrics().iter().all(|metric| metric.slot().is_some());
        match (name, &parts[..]) {
            ("lex" | "pareto", [only]) => Ok(only.clone()),
            ("lex", _) => Ok(Expression::lex(parts)),
            ("pareto", _) => Ok(Expression::Pareto(parts)),
            ("scoped", [_, interior]) if is_free(interior) => Ok(Expression::Scoped(parts)),
            ("scoped", _) => {
                Err("`scoped` takes an exterior part, and an interior one without `pref` or `hops`"
                    .into())
            }
            ("copy", [part @ Expression::Metric(metric)]) if is_free(part) => {
                Ok(Expression::Copy(*metric))
            }
            ("replace", [part @ Expression::Metric(metric)]) if is_free(part) => {
                Ok(Expression::Replace(*metric))
            }
            ("copy" | "replace", _) => {
                Err(format!("`{name}` takes one metric other than `pref` and `hops`"))
            }
            _ => Err(unknown("construction", &CONSTRUCTIONS)),
        }
    }

    /// Flat, since `lex` is associative, so that equal orders print alike.
    pub(super) fn lex(parts: impl IntoIterator<Item = Expression>) -> Expression {
        Expression::Lex(
            parts
                .into_iter()
                .flat_map(|part| if let Expression::Lex(inner) = part { inner } else { vec![part] })
                .collect(),
        )
    }

    pub(super) fn parts(&self) -> &[Expression] {
        match self {
            Expression::Lex(parts) | Expression::Pareto(parts) | Expression::Scoped(parts) => parts,
            _ => &[],
        }
    }

    /// Left to right.
    pub(super) fn metrics(&self) -> Vec<Metric> {
        self.effects(EdgeKind::Exterior).into_iter().map(|(metric, _)| metric).collect()
    }

    /// What an edge of this kind does to each metric, left to right.
    pub(super) fn effects(&self, kind: EdgeKind) -> Vec<(Metric, Effect)> {
        let forced = |part: &Expression, effect| {
            part.effects(kind).into_iter().map(move |(metric, _)| (metric, effect)).collect()
        };
        match (self, kind) {
            (Expression::Metric(metric), _) => vec![(*metric, natural_effect(*metric, kind))],
            (Expression::Copy(metric), _) => vec![(*metric, Effect::Copy)],
            (Expression::Replace(metric), _) => vec![(*metric, Effect::Replace)],
            (Expression::Scoped(parts), EdgeKind::Exterior) => {
                [parts[0].effects(kind), forced(&parts[1], Effect::Replace)].concat()
            }
            (Expression::Scoped(parts), EdgeKind::Interior) => {
                [forced(&parts[0], Effect::Copy), parts[1].effects(kind)].concat()
            }
            _ => self.parts().iter().flat_map(|part| part.effects(kind)).collect(),
        }
    }

    /// Given what an edge does to each metric.
    pub(super) fn properties(&self, effect: &impl Fn(Metric) -> Effect) -> Properties {
        let parts = self.parts().iter().map(|part| part.properties(effect));
        match self {
            Expression::Metric(metric) | Expression::Copy(metric) | Expression::Replace(metric) => {
                match effect(*metric) {
                    Effect::Replace => Properties::REPLACE,
                    // Policy can lower a preference on any edge.
                    Effect::Copy if *metric != Metric::Pref => Properties::COPY,
                    _ => metric.properties(),
                }
            }
            Expression::Pareto(_) => parts.reduce(Properties::pareto).unwrap_or_default(),
            _ => parts.rev().reduce(|next, first| first.lex(next)).unwrap_or_default(),
        }
    }

    /// Given how two routes compare in each metric.
    pub(super) fn compare(&self, by: &impl Fn(Metric) -> Ordering) -> Option<Ordering> {
        let parts = self.parts().iter();
        let equal = Some(Ordering::Equal);
        match self {
            Expression::Metric(metric) | Expression::Copy(metric) | Expression::Replace(metric) => {
                Some(by(*metric))
            }
            Expression::Pareto(_) => {
                parts.fold(equal, |so_far, part| algebra::pareto(so_far, part.compare(by)))
            }
            _ => parts.fold(equal, |so_far, part| algebra::lex(so_far, || part.compare(by))),
        }
    }

    pub(super) fn is_partial(&self) -> bool {
        matches!(self, Expression::Pareto(_)) || self.parts().iter().any(Expression::is_partial)
    }
}

/// Inside one AS the path does not grow, so nothing guards `local` there, and it must travel.
pub(super) fn natural_effect(metric: Metric, kind: EdgeKind) -> Effect {
    match (metric, kind) {
        (Metric::Hops | Metric::Local, EdgeKind::Interior) => Effect::Copy,
        (Metric::Local, EdgeKind::Exterior) => Effect::Replace,
        _ => Effect::Extend,
    }
}

impl fmt::Display for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self {
            Expression::Metric(metric) => return f.write_str(metric.name()),
            Expression::Copy(metric) => return write!(f, "copy({})", metric.name()),
            Expression::Replace(metric) => return write!(f, "replace({})", metric.name()),
            Expression::Lex(_) => "lex",
            Expression::Pareto(_) => "pareto",
            Expression::Scoped(_) => "scoped",
        };
        write!(
            f,
            "{name}({})",
            self.parts().iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
        )
    }
}
