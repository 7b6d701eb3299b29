//! What each operation uses, and where it is allowed.

use super::Feature;
use super::community::CommunityPattern;
use super::program::{Mark, Op, Test};
use super::sealed::Kind;
use super::syntax::{Action, RouteTest, Subject};
use crate::algebra::Metric;

/// Why not, and what to do instead.
pub(super) struct Refusal(pub(super) &'static str, pub(super) &'static str);

fn community(op: &Op) -> Option<CommunityPattern> {
    match op {
        Op::Act(Action::AddCommunity(pattern) | Action::RemoveCommunity(pattern))
        | Op::JumpIf(Test::Route(RouteTest::Community(pattern)), ..) => Some(*pattern),
        _ => None,
    }
}

fn feature(op: &Op) -> Option<Feature> {
    Some(match op {
        Op::Act(Action::Discard) => Feature::Discard,
        Op::Act(Action::Fallback) => Feature::Fallback,
        Op::JumpIf(Test::InNeighborSet(Subject::Path(_)), ..) => Feature::NeighborAsns,
        Op::JumpIf(Test::InNeighborSet(_), ..) => Feature::NeighborPrefixes,
        Op::JumpIf(Test::Rpki(_), ..) => Feature::Rpki,
        Op::JumpIf(Test::Route(RouteTest::Protocol(_) | RouteTest::Interface(_)), ..) => {
            Feature::KernelRoute
        }
        Op::JumpIf(Test::Route(RouteTest::Aspa(_)), ..) => Feature::Aspa,
        Op::JumpIf(Test::Route(RouteTest::NextHopIsNeighbor) | Test::NextHopIn(_), ..) => {
            Feature::NextHop
        }
        Op::JumpIf(Test::Route(RouteTest::PathHasNeighbor(_)), ..) => Feature::NeighborAs,
        _ if community(op)?.names_neighbor() => Feature::NeighborAs,
        _ => return None,
    })
}

pub(super) fn marks(op: &Op) -> impl Iterator<Item = Mark> + use<> {
    let other = match op {
        Op::Act(Action::SetPref(_) | Action::LowerPref(_) | Action::CapPref(_)) => {
            Some(Mark::Changes(Metric::Pref))
        }
        Op::Act(Action::SetLocal(_)) => Some(Mark::Changes(Metric::Local)),
        Op::Act(Action::Worsen(metric, _)) => Some(Mark::Changes(*metric)),
        Op::Act(Action::AddCommunity(pattern)) if pattern.needs_short_neighbor() => {
            Some(Mark::Uses(Feature::ShortNeighborAs))
        }
        Op::JumpIf(Test::InNeighborSet(Subject::NextHop), ..) => Some(Mark::Uses(Feature::NextHop)),
        Op::JumpIf(Test::Route(RouteTest::Weight(metric, _)), ..) => Some(Mark::Tests(*metric)),
        _ => None,
    };
    feature(op).map(Mark::Uses).into_iter().chain(other)
}

pub(super) fn refusal(op: &Op, place: Kind) -> Option<Refusal> {
    match (op, feature(op), place) {
        (_, Some(Feature::KernelRoute), Kind::Originating) => None,
        (_, Some(Feature::KernelRoute), _) => Some(Refusal(
            "this is about a route that is taken from the kernel",
            "test it in `[redistribute]`, and mark the route there with a community",
        )),
        (Op::Act(_), _, Kind::Installing) => Some(Refusal(
            "`[kernel] filter` only says whether a route is installed, and cannot change it",
            "change the route in an `import`",
        )),
        (_, Some(_), Kind::Installing) => Some(Refusal(
            "`[kernel] filter` sees the chosen route, and not how it came or whether it is valid",
            "test this in an `import`, and mark the route there with a community",
        )),
        (_, Some(Feature::NeighborAs), Kind::Originating) => Some(Refusal(
            "an originated route has no neighbor",
            "use `neighbor-as` in an `import` or `export`",
        )),
        (_, Some(Feature::NeighborPrefixes | Feature::NeighborAsns), Kind::Originating) => Some(
            Refusal("an originated route has no neighbor", "use this in an `import` or `export`"),
        ),
        (_, Some(Feature::Rpki), Kind::Originating) => {
            Some(Refusal("an originated route has no origin AS yet", "test `rpki` in an `export`"))
        }
        (_, Some(Feature::Aspa | Feature::NextHop), Kind::Originating | Kind::Leaving) => {
            Some(Refusal(
                "this is about the way in which a route arrives",
                "test it in an `import`, and mark the route there with a community",
            ))
        }
        (Op::Act(action), ..) => action_refusal(action, place),
        _ => None,
    }
}

/// The rule that keeps the algebra increasing. A new action must take its place here.
fn action_refusal(action: &Action, place: Kind) -> Option<Refusal> {
    match (action, place) {
        (Action::SetPref(_), Kind::BetweenMembers) => Some(Refusal(
            "`set-pref` toward or from a member could improve a route, and then the network might \
             never settle",
            "for the same ranking, use `lower-pref` or `cap-pref` on the other routes",
        )),
        (Action::SetPref(_), Kind::Leaving) => Some(Refusal(
            "`set-pref` does nothing here, since preference is not sent out of the domain",
            "steer an outside neighbor with `set-med`, `inflate` or a community",
        )),
        (Action::SetMed(_), Kind::BetweenMembers) => Some(Refusal(
            "`set-med` is allowed only where a route enters or leaves the domain",
            "between members, use `lower-pref`, `cap-pref` or `inflate` on the other routes",
        )),
        (Action::Inflate(_), Kind::Originating) => Some(Refusal(
            "an originated route has no path to inflate yet",
            "inflate it in an `export`",
        )),
        (Action::SetLocal(_), Kind::Leaving) => {
            Some(Refusal("`local` is not sent out of the domain", "set it on import"))
        }
        (Action::SetNextHop(_), Kind::Leaving) | (Action::Fallback, Kind::Originating) => None,
        (Action::SetNextHop(_), _) => Some(Refusal(
            "`set-next-hop` is allowed only on export to the outside, since packets must follow the \
             routes of members",
            "to drop a route's packets, use `discard` on import",
        )),
        (Action::Fallback, _) => Some(Refusal(
            "`fallback` is for our own routes; a neighbor's always compete by weight",
            "use it in `originate-policy` or `[redistribute]`",
        )),
        (Action::Discard, Kind::Leaving) => Some(Refusal(
            "`discard` acts on our own kernel, and so does nothing on export",
            "use it on import; ask a neighbor to discard with `add-community blackhole`",
        )),
        // The order is checked to put `local` behind something strict, and edges that lack that only let it fall.
        (Action::SetPref(_) | Action::SetMed(_) | Action::SetLocal(_), _) => None,
        (
            Action::LowerPref(_)
            | Action::CapPref(_)
            | Action::Inflate(_)
            | Action::Worsen(..)
            | Action::AddCommunity(_)
            | Action::RemoveCommunity(_)
            | Action::Discard,
            _,
        ) => None,
    }
}
