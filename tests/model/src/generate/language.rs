//! Random policies, from the whole language. Many are not allowed where they will be tried.

use super::{one_in, pick};
use crate::policy::PREFIX_SETS;
use crate::route::{COMMUNITIES, LLGR_STALE, METRICS};
use crate::{Condition, Network, Policy, Statement};
use fastrand::Rng;

/// What a network's policies can speak of.
pub(super) struct Vocabulary {
    asns: Vec<u32>,
    named_policies: usize,
}

/// Mostly one that bars nothing, so that routes get far.
fn community(rng: &mut Rng) -> &'static str {
    if one_in(rng, 3) {
        pick(rng, &COMMUNITIES)
    } else {
        pick(rng, &["1:1", "1:2", "1:1:1", "1:1", "1:2", "1:1:1", LLGR_STALE])
    }
}

fn community_pattern(rng: &mut Rng) -> &'static str {
    if one_in(rng, 4) {
        pick(rng, &["1:*", "*:1", "*:1:*", "1-2:1", "neighbor-as:1", "rt:*:1-5"])
    } else {
        community(rng)
    }
}

/// A weight for a link or a statement. One sum in forty is so large that two of them overflow.
pub(super) fn weight(rng: &mut Rng, metric: &str) -> i64 {
    match metric {
        "pref" => rng.i64(16..22) * 5,
        "distance" if one_in(rng, 40) => 3_000_000_000,
        "delay" if one_in(rng, 40) => 3_000_000,
        "bandwidth" => rng.i64(1..5) * 10,
        "reliability" => 1_000_000 - rng.i64(0..3) * 111_111,
        "relation" | "local" => rng.i64(0..3),
        _ => rng.i64(1..4),
    }
}

impl Vocabulary {
    pub(super) fn of(network: &Network) -> Vocabulary {
        Vocabulary {
            asns: network.routers.iter().map(|router| router.asn).chain([64300]).collect(),
            named_policies: network.named_policies.len(),
        }
    }

    pub(super) fn condition(&self, rng: &mut Rng) -> Condition {
        let asn = pick(rng, &self.asns);
        let inner = |rng: &mut Rng| Box::new(self.condition(rng));
        match rng.u8(..28) {
            26 => Condition::WithinSet(rng.usize(..PREFIX_SETS.len())),
            27 => pick(rng, &[Condition::InNeighborSet, Condition::OriginInNeighborSet]),
            20 | 21 => Condition::Rpki(pick(rng, &["valid", "invalid", "not-found"])),
            22 => Condition::Aspa(pick(rng, &["valid", "invalid", "unknown"])),
            23 => pick(rng, &[Condition::NextHopInSet, Condition::NextHopIsNeighbor]),
            24 => {
                use Condition::{OriginInSet, OriginIsNeighbor, PathHasInSet, PathHasNeighbor};
                pick(rng, &[PathHasInSet, OriginInSet, PathHasNeighbor, OriginIsNeighbor])
            }
            25 => Condition::Compare(
                pick(rng, &["med", "community-count"]),
                pick(rng, &["==", ">"]),
                rng.i64(0..2),
            ),
            0..3 => Condition::Community(community_pattern(rng)),
            3..6 => Condition::PathHas(asn),
            6 => Condition::OriginAs(asn),
            7 => {
                use Condition::{PathEnds, PathHasSet, PathHolds, PathIsEmpty, PathStarts};
                pick(
                    rng,
                    &[PathStarts(asn), PathEnds(asn), PathHolds(asn), PathIsEmpty, PathHasSet],
                )
            }
            8..13 => {
                let metric = if one_in(rng, 3) { "hops" } else { pick(rng, &METRICS) };
                let operator = pick(rng, &["<", "<=", "==", "!=", ">=", ">"]);
                Condition::Compare(metric, operator, weight(rng, metric))
            }
            13 => Condition::Prefix(pick(rng, &PREFIX_SETS.concat())),
            14 => Condition::InSet(rng.usize(..PREFIX_SETS.len())),
            15 => pick(rng, &[Condition::Ipv4, Condition::Ipv6]),
            16 | 17 => Condition::Not(inner(rng)),
            18 => Condition::Or(inner(rng), inner(rng)),
            _ => Condition::And(inner(rng), inner(rng)),
        }
    }

    /// One of each statement that changes a route.
    pub(super) fn every_action(&self, rng: &mut Rng) -> Vec<Statement> {
        let mut actions = vec![
            Statement::LowerPref(pick(rng, &[5, 5, 10, 200])),
            Statement::CapPref(weight(rng, "pref") as u32),
            Statement::SetPref(weight(rng, "pref") as u32 + 10),
            Statement::SetMed(rng.u32(0..3)),
            Statement::SetLocal(pick(rng, &[0, 1, 5, 200])),
            Statement::Inflate(rng.usize(1..3)),
            Statement::Add(community(rng)),
            Statement::Remove(community_pattern(rng)),
        ];
        let metric = pick(rng, &["distance", "delay", "bandwidth", "reliability"]);
        actions.push(Statement::Worsen(metric, weight(rng, metric)));
        actions
    }

    fn statement(&self, rng: &mut Rng, depth: u8) -> Statement {
        match rng.u8(..if depth > 0 { 20 } else { 16 }) {
            0..4 if depth < 2 => {
                Statement::If(self.condition(rng), Box::new(self.statement(rng, depth + 1)))
            }
            4 if depth < 2 => {
                let [then, otherwise] = [(); 2].map(|()| {
                    (0..rng.usize(1..3)).map(|_| self.statement(rng, depth + 1)).collect()
                });
                Statement::IfElse(self.condition(rng), then, otherwise)
            }
            5 if self.named_policies > 0 => Statement::Call(rng.usize(..self.named_policies)),
            6 => {
                use Statement::{Discard, Fallback, Prepend, RejectLongPrefixes, SetNextHop};
                pick(
                    rng,
                    &[Discard, Fallback, Prepend(1), RejectLongPrefixes, SetNextHop, SetNextHop],
                )
            }
            16 | 17 => Statement::Accept,
            18 | 19 => Statement::Reject,
            _ => {
                let actions = self.every_action(rng);
                pick(rng, &actions)
            }
        }
    }

    /// A test of the RPKI's records, as an edge has it.
    pub(super) fn validation(&self, rng: &mut Rng) -> Statement {
        let state = pick(rng, &["valid", "invalid"]);
        let condition = if rng.bool() { Condition::Rpki(state) } else { Condition::Aspa(state) };
        Statement::If(condition, Box::new(self.statement(rng, 2)))
    }

    /// What a route server does to some routes for some clients.
    pub(super) fn for_some_clients(&self, rng: &mut Rng) -> Statement {
        let condition = match rng.u8(..3) {
            0 => Condition::OriginAs(rng.u32(1..4)),
            _ => Condition::Community(pick(
                rng,
                &["neighbor-as:1", "1:neighbor-as", "*:1:neighbor-as"],
            )),
        };
        Statement::If(condition, Box::new(pick(rng, &[Statement::Reject, Statement::Prepend(2)])))
    }

    pub(super) fn block(&self, rng: &mut Rng) -> Vec<Statement> {
        (0..rng.usize(1..4)).map(|_| self.statement(rng, 0)).collect()
    }

    /// Half are empty, so that routes often tie.
    pub(super) fn policy(&self, rng: &mut Rng) -> Policy {
        Policy(if rng.bool() { Vec::new() } else { self.block(rng) })
    }
}
