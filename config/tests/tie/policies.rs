//! Random policies, with statements that members may not use and ways that reach no verdict.

use crate::{Both, both, pick, routes};
use fastrand::Rng;
use steadyd_policy::algebra::Metric;
use steadyd_proto::Community;

/// Writes the policy of one router, and the named ones that it calls.
pub(crate) struct Writer<'a> {
    pub(crate) rng: &'a mut Rng,
    pub(crate) is_import: bool,
    pub(crate) named: Vec<String>,
}

fn sequence(parts: Vec<Both>) -> Both {
    let join = |a: Both, b: Both| {
        both(format!("{}; {}", a.text, b.text), format!("(Seq {} {})", a.term, b.term))
    };
    parts.into_iter().reduce(join).unwrap_or(both("", "Skip"))
}

impl Writer<'_> {
    pub(crate) fn policy(&mut self) -> Both {
        let mut parts = Vec::from_iter((0..self.rng.u8(..4)).map(|_| self.statement(0)));
        parts.extend((self.rng.u8(..40) > 0).then(|| both("accept", "Accept")));
        sequence(parts)
    }

    fn block(&mut self, depth: usize) -> Both {
        let mut parts = Vec::from_iter((0..self.rng.u8(..3)).map(|_| self.statement(depth + 1)));
        match self.rng.u8(..8) {
            0 => parts.push(both("reject", "Reject")),
            1 | 2 => parts.push(both("accept", "Accept")),
            _ => {}
        }
        sequence(parts)
    }

    fn statement(&mut self, depth: usize) -> Both {
        match self.rng.u8(..8) {
            0 | 1 if depth < 2 => {
                let (test, yes, no) = (self.condition(0), self.block(depth), self.block(depth));
                let otherwise = if no.text.is_empty() {
                    String::new()
                } else {
                    format!(" else {{ {} }}", no.text)
                };
                both(
                    format!("if {} {{ {} }}{otherwise}", test.text, yes.text),
                    format!("(If (fun r => {}) {} {})", test.term, yes.term, no.term),
                )
            }
            2 if depth < 2 => {
                let Both { text, term } = self.block(depth);
                self.named.push(text);
                both(format!("p{}", self.named.len() - 1), term)
            }
            _ => {
                let Both { text, term } = self.action();
                both(text, format!("(Do ({term}))"))
            }
        }
    }

    fn action(&mut self) -> Both {
        let rng = &mut *self.rng;
        let with = |word, term: &str, metric: Metric, value| {
            both(format!("{word} {}", routes::show(metric, value)), format!("{term} {value}"))
        };
        let worsen = |rng: &mut Rng, word, metric: Metric| {
            with(word, &format!("Worsen {metric:?}"), metric, routes::value(rng, metric).max(1))
        };
        let community = pick(rng, &routes::COMMUNITIES);
        let pref = routes::value(rng, Metric::Pref);
        match rng.u8(..64) {
            0 => with("set-pref", "SetPref", Metric::Pref, pref),
            1 if rng.bool() => with("set-med", "SetMed", Metric::Pref, 7),
            1 if rng.bool() => both("set-next-hop 10.0.0.9", "SetNextHop"),
            1 => both("fallback", "MakeFallback"),
            2 if self.is_import && rng.bool() => both("discard", "Discard"),
            2 => with("set-local", "SetLocal", Metric::Local, routes::value(rng, Metric::Local)),
            3..12 if self.is_import => {
                with("set-local", "SetLocal", Metric::Local, routes::value(rng, Metric::Local))
            }
            3..18 => with("lower-pref", "LowerPref", Metric::Pref, pick(rng, &[1, 10, pref])),
            18..24 => with("cap-pref", "CapPref", Metric::Pref, pref),
            24..28 => with("inflate", "Inflate", Metric::Hops, rng.u32(1..4)),
            28..30 => with("prepend", "Inflate", Metric::Hops, rng.u32(1..4)),
            30..34 => worsen(rng, "add-distance", Metric::Distance),
            34..38 => worsen(rng, "add-delay", Metric::Delay),
            38..42 => worsen(rng, "cap-bandwidth", Metric::Bandwidth),
            42..46 => worsen(rng, "scale-reliability", Metric::Reliability),
            46..56 => both(
                format!("add-community {}", Community(community)),
                format!("AddCommunity {community}"),
            ),
            56..59 => both("remove-community 65535:*", "RemoveCommunity (N.leb 0xffff0000)"),
            _ => both(
                format!("remove-community {}", Community(community)),
                format!("RemoveCommunity (N.eqb {community})"),
            ),
        }
    }

    fn condition(&mut self, depth: usize) -> Both {
        let number = self.rng.u32(1..4);
        match self.rng.u8(if depth < 2 { 0 } else { 3 }..10) {
            0 => {
                let Both { text, term } = self.condition(depth + 1);
                both(format!("not ({text})"), format!("negb ({term})"))
            }
            joint @ (1 | 2) => {
                let (a, b) = (self.condition(depth + 1), self.condition(depth + 1));
                let (word, sign) = if joint == 1 { ("and", "&&") } else { ("or", "||") };
                both(
                    format!("({}) {word} ({})", a.text, b.text),
                    format!("({}) {sign} ({})", a.term, b.term),
                )
            }
            3 | 4 => both(format!("community 0:{number}"), format!("has {number} r")),
            5 => both(format!("path-has {number}"), format!("existsb (N.eqb {number}) (path r)")),
            6 => both(format!("med >= {number}"), format!("{number} <=? med_or_0 r")),
            7 => both(format!("path-length > {number}"), format!("{number} <? weight r Hops")),
            _ => {
                let others = Vec::from_iter(Metric::ALL.into_iter().filter(|&m| m != Metric::Hops));
                let metric = pick(self.rng, &others);
                let value = routes::value(self.rng, metric);
                both(
                    format!("{} < {}", metric.name(), routes::show(metric, value)),
                    format!("weight r {metric:?} <? {value}"),
                )
            }
        }
    }
}

#[test]
fn every_statement_of_the_language_is_written() {
    let text = "[router]\nasn = 1\nid = '0.0.0.1'\n[policy]\np = 'xyzzy 1'";
    let report = steadyd_config::Config::parse("tie", text).unwrap_err().to_string();
    let (_, listed) = report.split_once("the statements are ").expect(&report);
    let statements = Vec::from_iter(listed.lines().next().unwrap().split(", "));
    assert!(statements.contains(&"set-local"), "{report}");
    let mut writer = Writer { rng: &mut Rng::with_seed(0), is_import: true, named: Vec::new() };
    let written = Vec::from_iter((0..2000).map(|_| writer.policy().text)).join(" ");
    let words = std::collections::BTreeSet::from_iter(written.split([' ', ';']));
    let missing = Vec::from_iter(statements.into_iter().filter(|word| !words.contains(word)));
    assert!(missing.is_empty(), "the model must have {missing:?} too");
}
