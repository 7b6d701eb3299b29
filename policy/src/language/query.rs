//! A condition by itself, for finding routes.

use super::compile::{Compiled, Compiler, Names};
use super::parse::parse_condition;
use super::sealed::Kind;
use super::syntax::{Statement, StatementKind};
use super::{Entering, Error, Feature, NeighborSets, Policy};
use std::sync::Arc;

/// The prefix sets and AS sets of a file.
#[derive(Debug, Clone, Default)]
pub struct Sets(pub(super) Arc<Names>);

impl Sets {
    /// Compiles a condition, which may name these sets.
    pub fn query(&self, text: &str) -> Result<Query, Vec<Error>> {
        let statement = |kind| Statement { span: 0..0, kind };
        let branch = (parse_condition(text.into())?, vec![statement(StatementKind::Accept)]);
        let otherwise = vec![statement(StatementKind::Reject(None))];
        let statements = [statement(StatementKind::If(vec![branch], otherwise))];
        let mut compiled = Compiled::default();
        let block = Compiler::new(&self.0, Some(Kind::Entering), &mut compiled)
            .whole(&statements, 0..text.len());
        if block.errors.is_empty() {
            Ok(Query(Policy::new(block.program, 0)))
        } else {
            Err(block.errors)
        }
    }
}

/// A compiled condition. It can test all that an import from outside can.
#[derive(Debug, Clone)]
pub struct Query(pub(crate) Policy<Entering>);

impl Query {
    /// Whether it uses this.
    pub fn uses(&self, feature: Feature) -> bool {
        self.0.uses(feature).is_some()
    }

    /// The same for a neighbor with these sets, if it names them.
    pub fn bound_to(&self, sets: &NeighborSets) -> Option<Query> {
        (self.uses(Feature::NeighborPrefixes) || self.uses(Feature::NeighborAsns)).then(|| {
            let mut policy = self.0.clone();
            policy.bind(sets);
            Query(policy)
        })
    }
}
