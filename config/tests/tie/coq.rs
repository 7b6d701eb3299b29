//! Questions to the model, and Coq to answer them.

use std::fmt::{Display, Write};
use std::process::Command;

pub(crate) const MODEL: &str = include_str!("../../../policy/proof/Promise.v");
const HELPERS: &str = include_str!("../../../policy/proof/Tie.v");
const PREAMBLE: &str = "From Coq Require Import Bool List NArith.\n\
                        From Steadyd Require Import Promise Tie.\nImport ListNotations.\n";

pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    format!("[{}]", Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(";"))
}

pub(crate) fn option(value: Option<impl Display>) -> String {
    value.map_or("None".into(), |value| format!("(Some {value})"))
}

/// What one seed has led to.
#[derive(Default)]
struct Round {
    seed: u64,
    definitions: String,
    /// Each with what it is about.
    questions: Vec<(String, String)>,
}

#[derive(Default)]
pub(crate) struct Questions {
    rounds: Vec<Round>,
    round: Round,
    names: usize,
}

impl Questions {
    /// A name for a term.
    pub(crate) fn define(&mut self, term: &str) -> String {
        self.names += 1;
        writeln!(self.round.definitions, "Definition x{} := {term}.", self.names).unwrap();
        format!("x{}", self.names)
    }

    /// The model must give the same answer as the code has.
    pub(crate) fn ask(
        &mut self,
        about: impl Display,
        question: String,
        answer: impl IntoIterator<Item = u64>,
    ) {
        self.compare(about, question, list(answer));
    }

    /// The same, with the code's answer as a term.
    pub(crate) fn compare(&mut self, about: impl Display, question: String, answer: String) {
        let term = format!("differ {} ({question}) ({answer})", self.round.questions.len());
        self.round.questions.push((term, about.to_string()));
    }

    pub(crate) fn end_round(&mut self, seed: u64) {
        self.rounds.push(Round { seed, ..std::mem::take(&mut self.round) });
    }

    /// The error describes the first question with two answers.
    pub(crate) fn put_to(&self, model: &str) -> Result<(), String> {
        let directory = tempfile::tempdir().unwrap();
        let run = |name: &str, text: &str| {
            std::fs::write(directory.path().join(name), text).unwrap();
            let mut coq = Command::new("coqc");
            coq.args(["-noglob", "-Q", ".", "Steadyd", name]).current_dir(&directory);
            let output = coq.output().expect("coqc is missing: run scripts/prove");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            String::from_utf8(output.stdout).unwrap()
        };
        run("Promise.v", model);
        run("Tie.v", HELPERS);
        let answer = |part: usize, rounds: &[Round]| {
            let mut script = PREAMBLE.to_owned();
            for Round { definitions, questions, .. } in rounds {
                let all = list(questions.iter().map(|(term, _)| term));
                writeln!(script, "{definitions}Eval vm_compute in concat {all}.").unwrap();
            }
            let printed = run(&format!("Cases{part}.v"), &script);
            let answers = Vec::from_iter(printed.split("= ").skip(1));
            assert_eq!(answers.len(), rounds.len());
            rounds.iter().zip(answers).try_for_each(|(round, answer)| round.check(answer))
        };
        std::thread::scope(|scope| {
            let halves = self.rounds.chunks(self.rounds.len().div_ceil(2)).enumerate();
            let running =
                Vec::from_iter(halves.map(|(part, half)| scope.spawn(move || answer(part, half))));
            running.into_iter().try_for_each(|thread| thread.join().unwrap())
        })
    }
}

impl Round {
    /// Coq prints the questions that have two answers: each with its number, the model's and the code's.
    fn check(&self, printed: &str) -> Result<(), String> {
        if printed.starts_with("[]") {
            return Ok(());
        }
        let number = printed.trim_start_matches(['[', '(']).split(',').next().unwrap();
        let (question, about) = &self.questions[number.parse::<usize>().unwrap()];
        let Round { seed, definitions, .. } = self;
        Err(format!(
            "with seed {seed} the model and the code differ on\n{question}\n\n{about}\n\n{printed}\n{definitions}"
        ))
    }
}
