//! From the syntax tree to a program: names are resolved, and the rules of the place enforced.

use super::parse::{MAX_DEPTH, STATEMENTS, parse};
use super::program::{Op, PrefixTest, Program, Test};
use super::sealed::Kind;
use super::syntax::{Action, Condition, Statement, StatementKind};
use super::{Error, Place, Policy, PrefixSet, Span, Text};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// In one policy, counting a named policy each time it is called.
const MAX_STEPS: usize = 200_000;
/// In all the different policies of a file.
const MAX_TOTAL_STEPS: usize = 5_000_000;

/// The named policies and prefix sets of a file, against which other text is compiled.
#[derive(Debug, Default)]
pub struct Library {
    sets: BTreeMap<String, Arc<PrefixSet>>,
    /// `None` if it did not parse, which has been reported.
    policies: BTreeMap<String, Option<Vec<Statement>>>,
    /// Neighbors of a group compile the same text, and share the result.
    compiled: HashMap<(String, usize, u8), Arc<Program>>,
    pattern_memory: usize,
    total_steps: usize,
}

impl Library {
    /// Names a prefix set.
    pub fn define_set(&mut self, name: &str, set: PrefixSet) {
        self.sets.insert(name.to_owned(), Arc::new(set));
    }

    /// Names a policy, which need not reach a verdict and may call ones defined later.
    pub fn define(&mut self, name: &str, text: Text<'_>) -> Result<(), Vec<Error>> {
        let (statements, result) = match parse(text, &mut self.pattern_memory) {
            Ok(statements) => (Some(statements), Ok(())),
            Err(errors) => (None, Err(errors)),
        };
        self.policies.insert(name.to_owned(), statements);
        result
    }

    /// The faults of the named policies that do not depend on where they run, used or not.
    pub fn check(&mut self) -> Vec<Error> {
        let mut errors = Vec::new();
        let mut total_steps = self.total_steps;
        for (name, statements) in &self.policies {
            let mut compiler = Compiler::new(self, Kind::Entering, total_steps);
            compiler.calls.push(name);
            compiler.block(statements.as_deref().unwrap_or_default());
            total_steps += compiler.steps;
            errors.append(&mut compiler.errors);
        }
        self.total_steps = total_steps;
        errors
    }

    /// Compiles a whole import or export.
    ///
    /// The list of errors is empty only if the fault lies in a named policy that did not parse.
    pub fn compile<P: Place>(&mut self, text: Text<'_>) -> Result<Policy<P>, Vec<Error>> {
        let key = (text.source.to_owned(), (text.locate)(0), P::KIND as u8);
        if let Some(program) = self.compiled.get(&key) {
            return Ok(Policy::new(program.clone()));
        }
        let statements = parse(text, &mut self.pattern_memory)?;
        let mut compiler = Compiler::new(self, P::KIND, self.total_steps);
        let decides = compiler.block(&statements);
        let Compiler { program, mut errors, steps, incomplete, .. } = compiler;
        self.total_steps += steps;
        if !decides && !incomplete {
            let end = (text.locate)(text.source.trim_end().len());
            let error = Error::new(end..end, "a route can reach the end of this policy undecided");
            errors.push(error.help("end it with `accept` or `reject`"));
        }
        if incomplete || !errors.is_empty() {
            return Err(errors);
        }
        let program = Arc::new(program);
        self.compiled.insert(key, program.clone());
        Ok(Policy::new(program))
    }
}

struct Compiler<'l> {
    library: &'l Library,
    place: Kind,
    program: Program,
    errors: Vec<Error>,
    calls: Vec<&'l str>,
    depth: usize,
    steps: usize,
    budget: usize,
    /// Some statement could not be compiled, so nothing is known about verdicts.
    incomplete: bool,
}

/// Jumps whose target is not known yet.
type Jumps = Vec<usize>;

impl<'l> Compiler<'l> {
    fn new(library: &'l Library, place: Kind, total_steps: usize) -> Compiler<'l> {
        Compiler {
            library,
            place,
            program: Program::default(),
            errors: Vec::new(),
            calls: Vec::new(),
            depth: 0,
            steps: 0,
            budget: MAX_STEPS.min(MAX_TOTAL_STEPS.saturating_sub(total_steps)),
            incomplete: false,
        }
    }

    fn report(&mut self, error: Error) {
        if self.errors.len() < 50 && !self.errors.contains(&error) {
            self.errors.push(error);
        }
    }

    fn give_up(&mut self, error: Error) -> bool {
        self.incomplete = true;
        self.report(error);
        false
    }

    fn emit(&mut self, op: Op, span: &Span) -> usize {
        self.program.ops.push(op);
        self.program.spans.push(span.clone());
        self.program.ops.len() - 1
    }

    fn land(&mut self, jumps: Jumps) {
        let here = self.program.ops.len();
        for jump in jumps {
            if let Op::Jump(to) | Op::JumpIf(_, _, to) = &mut self.program.ops[jump] {
                *to = here;
            }
        }
    }

    /// Says whether every way through reaches a verdict.
    fn block(&mut self, statements: &'l [Statement]) -> bool {
        let mut decides = false;
        // Set after the statement that decides: whether that was a verdict itself.
        let mut just_decided = None;
        self.depth += 1;
        for statement in statements {
            if self.steps > self.budget && self.incomplete {
                break;
            }
            let is_verdict =
                matches!(statement.kind, StatementKind::Accept | StatementKind::Reject(_));
            // A last verdict after a branch or a call is only caution.
            if just_decided.is_some_and(|by_verdict| by_verdict || !is_verdict)
                && !self.program.unreachable.contains(&statement.span)
            {
                self.program.unreachable.push(statement.span.clone());
            }
            let decided = self.statement(statement);
            just_decided = (decided && !decides).then_some(is_verdict);
            decides |= decided;
        }
        self.depth -= 1;
        decides
    }

    fn statement(&mut self, Statement { span, kind }: &'l Statement) -> bool {
        self.steps += 1;
        if self.steps > self.budget {
            let message = format!(
                "with named policies written out, this passes the limit of {MAX_STEPS} steps in \
                 one policy or {MAX_TOTAL_STEPS} in a file"
            );
            let help = "call fewer policies, and put long lists of prefixes in a `[prefix-set]`";
            return self.give_up(Error::new(span.clone(), message).help(help));
        }
        match kind {
            StatementKind::Accept => drop(self.emit(Op::Accept, span)),
            StatementKind::Reject(why) => drop(self.emit(Op::Reject(why.clone()), span)),
            StatementKind::Act(action) => {
                if let Some((message, help)) = forbidden(action, self.place) {
                    self.report(Error::new(span.clone(), message).help(help));
                }
                self.emit(Op::Act(action.clone()), span);
                return false;
            }
            StatementKind::Call(name) => return self.call(name, span),
            StatementKind::If(branches, otherwise) => {
                let mut decides = true;
                let mut done = Jumps::new();
                for (condition, then) in branches {
                    let skip = self.jump_if(condition, false);
                    decides &= self.block(then);
                    done.push(self.emit(Op::Jump(0), span));
                    self.land(skip);
                }
                decides &= self.block(otherwise);
                self.land(done);
                return decides;
            }
        }
        true
    }

    fn call(&mut self, name: &'l str, span: &Span) -> bool {
        let error = |message| Error::new(span.clone(), message);
        let Some(statements) = self.library.policies.get(name) else {
            let known = self.library.policies.keys().map(String::as_str);
            let known = STATEMENTS.iter().copied().chain(known);
            let error = error(format!("there is no policy named `{name}`"));
            return self.give_up(error.suggest(name, known, "define it under `[policy]`"));
        };
        if let Some(first) = self.calls.iter().position(|&caller| caller == name) {
            let cycle = self.calls[first..].join(" -> ");
            let error = error(format!("policy `{name}` calls itself: {cycle} -> {name}"));
            return self.give_up(error.help("move the shared part into a policy of its own"));
        }
        if self.depth > MAX_DEPTH {
            return self
                .give_up(error(format!("calls and blocks nest over {MAX_DEPTH} deep here")));
        }
        self.incomplete |= statements.is_none();
        self.calls.push(name);
        let decides = self.block(statements.as_deref().unwrap_or_default());
        self.calls.pop();
        decides
    }

    /// Emits code that jumps if the condition comes out as `when`, and otherwise runs on.
    fn jump_if(&mut self, condition: &Condition, when: bool) -> Jumps {
        let (test, span) = match condition {
            Condition::Not(inner) => return self.jump_if(inner, !when),
            Condition::All(parts) => return self.short_circuit(parts, false, when),
            Condition::Any(parts) => return self.short_circuit(parts, true, when),
            Condition::Route(test, span) => (Test::Route(test.clone()), span),
            Condition::Prefix(range, span) => (Test::Prefix(PrefixTest::Range(*range)), span),
            Condition::InSet(name, span) => {
                let Some(set) = self.library.sets.get(name) else {
                    let error =
                        Error::new(span.clone(), format!("there is no prefix set `{name}`"));
                    let known = self.library.sets.keys().map(String::as_str);
                    self.report(error.suggest(name, known, "define it under `[prefix-set]`"));
                    return Jumps::new();
                };
                (Test::Prefix(PrefixTest::Set(set.clone())), span)
            }
        };
        self.steps += 1;
        vec![self.emit(Op::JumpIf(test, when, 0), span)]
    }

    /// Any part that comes out as `decisive` settles the whole.
    fn short_circuit(&mut self, parts: &[Condition], decisive: bool, when: bool) -> Jumps {
        let Some((last, others)) = parts.split_last() else { return Jumps::new() };
        let mut settled: Jumps =
            others.iter().flat_map(|part| self.jump_if(part, decisive)).collect();
        let mut jumps = self.jump_if(last, when);
        if decisive == when {
            jumps.append(&mut settled);
        }
        self.land(settled);
        jumps
    }
}

/// The rule that keeps the algebra increasing. A new action must take its place here.
fn forbidden(action: &Action, place: Kind) -> Option<(&'static str, &'static str)> {
    match (action, place) {
        (Action::SetPref(_), Kind::BetweenMembers) => Some((
            "`set-pref` toward or from a member could improve a route, and then the network might \
             never settle",
            "for the same ranking, use `lower-pref` or `cap-pref` on the other routes",
        )),
        (Action::SetPref(_), Kind::Leaving) => Some((
            "`set-pref` does nothing here, since preference is not sent out of the domain",
            "steer an outside neighbor with `set-med`, `inflate` or a community",
        )),
        (Action::SetMed(_), Kind::BetweenMembers) => Some((
            "`set-med` is allowed only where a route enters or leaves the domain",
            "between members, use `lower-pref`, `cap-pref` or `inflate` on the other routes",
        )),
        (Action::Inflate(_), Kind::Originating) => {
            Some(("an originated route has no path to inflate yet", "inflate it in an `export`"))
        }
        (Action::SetLocal(_), Kind::Leaving) => {
            Some(("`local` is not sent out of the domain", "set it on import"))
        }
        // The order is checked to put `local` behind something strict, and edges that lack that only let it fall.
        (Action::SetPref(_) | Action::SetMed(_) | Action::SetLocal(_), _) => None,
        (
            Action::LowerPref(_)
            | Action::CapPref(_)
            | Action::Inflate(_)
            | Action::Worsen(..)
            | Action::AddCommunity(_)
            | Action::AddLargeCommunity(_)
            | Action::RemoveCommunity(_),
            _,
        ) => None,
    }
}
