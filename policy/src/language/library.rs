//! The names of a file, and what has been compiled against them.

use super::compile::{Compiled, Compiler, Names};
use super::parse::parse;
use super::program::Program;
use super::sealed::Kind;
use super::sets::AsSet;
use super::{Error, NeighborSets, Place, Policy, PrefixSet, Sets, Text};
use std::collections::HashMap;
use std::sync::Arc;
use steadyd_proto::Asn;
use steadyd_proto::session::AsnSet;

/// The named policies and sets of a file, against which other text is compiled.
#[derive(Debug, Default)]
pub struct Library {
    names: Names,
    compiled: Compiled,
    /// Whole policies, by their text, its length in the file and their place. Neighbors with the same
    /// text share the result.
    whole: HashMap<(String, usize, Kind), Arc<Program>>,
    pattern_memory: usize,
}

impl Library {
    /// The names, to be changed. What has been compiled may then mean something else.
    fn edit(&mut self) -> &mut Names {
        self.compiled.blocks.clear();
        self.whole.clear();
        &mut self.names
    }

    /// Says what `own-as` stands for.
    pub fn define_own_as(&mut self, asn: Asn) {
        self.edit().own = Some(asn);
    }

    /// Gives a neighbor the prefix set of this name. Says whether there is one.
    pub fn lend_prefixes(&self, name: &str, to: &mut NeighborSets) -> bool {
        to.prefixes = self.names.prefix_sets.get(name).cloned();
        to.prefixes.is_some()
    }

    /// The same for an AS set.
    pub fn lend_asns(&self, name: &str, to: &mut NeighborSets) -> bool {
        to.asns = self.names.as_sets.get(name).cloned();
        to.asns.is_some()
    }

    /// Names a prefix set.
    pub fn define_set(&mut self, name: &str, set: PrefixSet) {
        self.edit().prefix_sets.insert(name.to_owned(), Arc::new(set));
    }

    /// Names a set of AS numbers.
    pub fn define_as_set(&mut self, name: &str, set: AsnSet) {
        self.edit().as_sets.insert(name.to_owned(), Arc::new(AsSet::new(set)));
    }

    /// Ends its work, and keeps the sets for queries.
    pub fn into_sets(mut self) -> Sets {
        self.names.policies.clear();
        Sets(Arc::new(self.names))
    }

    /// Names a policy, which need not reach a verdict and may call ones defined later.
    pub fn define(&mut self, name: &str, text: Text<'_>) -> Result<(), Vec<Error>> {
        let (statements, result) = match parse(text, &mut self.pattern_memory) {
            Ok(statements) => (Some(statements), Ok(())),
            Err(errors) => (None, Err(errors)),
        };
        self.edit().policies.insert(name.to_owned(), statements);
        result
    }

    /// The faults of the named policies that do not depend on where they run, used or not.
    pub fn check(&mut self) -> Vec<Error> {
        // Nothing is kept of this, so it does not count against the file's limit.
        let mut compiled = Compiled::default();
        let mut errors: Vec<Error> = Vec::new();
        for name in self.names.policies.keys() {
            let block = Compiler::new(&self.names, None, &mut compiled).named(name);
            let earlier = errors.len().saturating_sub(200);
            for error in &block.errors {
                if !errors[earlier..].contains(error) {
                    errors.push(error.clone());
                }
            }
        }
        errors
    }

    /// Compiles a whole import or export.
    ///
    /// The list of errors is empty only if the fault lies in a named policy that did not parse.
    pub fn compile<P: Place>(&mut self, text: Text<'_>) -> Result<Policy<P>, Vec<Error>> {
        let home = (text.locate)(0)..(text.locate)(text.source.len());
        let key = (text.source.to_owned(), home.len(), P::KIND);
        if let Some(program) = self.whole.get(&key) {
            return Ok(Policy::new(program.clone(), home.start));
        }
        let statements = parse(text, &mut self.pattern_memory)?;
        let compiler = Compiler::new(&self.names, Some(P::KIND), &mut self.compiled);
        let mut block = compiler.whole(&statements, home.clone());
        if !block.decides && !block.is_incomplete {
            let end = (text.locate)(text.source.trim_end().len());
            let error = Error::new(end..end, "a route can reach the end of this policy undecided");
            block.errors.push(error.help("end it with `accept` or `reject`"));
        }
        if block.is_incomplete || !block.errors.is_empty() {
            return Err(block.errors);
        }
        self.whole.insert(key, block.program.clone());
        Ok(Policy::new(block.program, home.start))
    }
}
