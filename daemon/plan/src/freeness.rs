//! Whether a network without the promise is safe all the same.
//!
//! Draw an arrow from each permitted route to its extensions, and to the next worse route of the
//! same router. If the arrows form no cycle the network is *free*, and converges to one state just as
//! an increasing one does (Daggitt and Griffin, theorem 4). A cycle is a dispute.

use crate::paths::{Assignment, MAX_ASSIGNMENTS, Permitted};
use crate::{Outage, Plan, work};
use std::fmt::Write;
use steadyd_policy::{Probe, SendPaths, compare};
use steadyd_proto::Prefix;
use steadyd_rib::report::explain;

/// Steps of the search for stable states.
const MAX_TRIES: usize = 200_000;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    Safe,
    /// The cycle in words, and how many stable states were found, up to 2, if the search ended.
    Dispute(String, Option<usize>),
    Unknown(String),
}

impl Plan {
    /// `None` if the promise holds, and there is nothing to decide.
    pub fn freeness(&self, outage: &Outage) -> Option<Verdict> {
        if self.increasing {
            return None;
        }
        let verdicts =
            work::map("looking for disputes", &self.kinds, |kind| self.judge(kind[0], outage));
        let worst = verdicts
            .iter()
            .find(|verdict| matches!(verdict, Verdict::Dispute(..)))
            .or(verdicts.iter().find(|verdict| **verdict != Verdict::Safe));
        Some(worst.cloned().unwrap_or(Verdict::Safe))
    }

    /// Whether an operator's key, and not just the Internet's shape, is why there is no promise.
    pub fn is_conditional(&self) -> bool {
        self.sessions.iter().map(|session| &session.neighbor).any(|neighbor| {
            let terms = &neighbor.terms;
            terms.trusted || terms.allow_reentry || terms.allow_own_as > 0 && !neighbor.is_member()
        })
    }

    pub(crate) fn judge(&self, prefix: Prefix, outage: &Outage) -> Verdict {
        if self.has_partial_order {
            return Verdict::Unknown("disputes are not searched for under a partial order".into());
        }
        let solution = self.solve(prefix, outage);
        let Some(permitted) = Permitted::new(&solution) else {
            return Verdict::Unknown(format!(
                "{prefix} has more than the limit of {MAX_ASSIGNMENTS} paths"
            ));
        };
        match permitted.cycle() {
            // A route server chooses for each client by one ranking. So without a cycle it is as safe as
            // any router, but a cycle need not be one for any of its clients.
            Some(_) if permitted.all.iter().any(|found| found.offer.route.is_served()) => {
                Verdict::Unknown(format!("{prefix} passes a route server, and may have a dispute"))
            }
            // The same goes for a router that passes on more than it has chosen.
            Some(_)
                if self
                    .sessions
                    .iter()
                    .any(|at| at.neighbor.peering.send_paths != SendPaths::Best) =>
            {
                Verdict::Unknown(format!(
                    "{prefix} may have a dispute, unless `send-paths` settles it"
                ))
            }
            Some(cycle) => {
                let states = permitted.stable_states();
                Verdict::Dispute(permitted.explain(&cycle, states), states)
            }
            None => Verdict::Safe,
        }
    }
}

impl Permitted<'_> {
    /// The assignments of a cycle, in the order of its arrows.
    fn cycle(&self) -> Option<Vec<usize>> {
        // Routes from one session that differ in nothing that is compared are never held at once.
        let mut better = vec![None; self.all.len()];
        self.ranked
            .iter()
            .flat_map(|list| list.windows(2))
            .for_each(|pair| better[pair[1]] = Some(pair[0]));
        let sources = |at: usize| [self.all[at].parent, better[at]];
        // Peel off whatever no arrow is left pointing at. What stays lies on or behind a cycle.
        let mut targets = vec![Vec::new(); self.all.len()];
        (0..self.all.len()).for_each(|at| {
            sources(at).into_iter().flatten().for_each(|source| targets[source].push(at))
        });
        let mut waiting: Vec<usize> =
            (0..self.all.len()).map(|at| sources(at).iter().flatten().count()).collect();
        let mut free: Vec<usize> = (0..self.all.len()).filter(|&at| waiting[at] == 0).collect();
        while let Some(at) = free.pop() {
            for &target in &targets[at] {
                waiting[target] -= 1;
                free.extend((waiting[target] == 0).then_some(target));
            }
        }
        let mut at = waiting.iter().position(|&count| count > 0)?;
        let mut trail = Vec::new();
        let mut place = vec![None; self.all.len()];
        while place[at].is_none() {
            place[at] = Some(trail.len());
            trail.push(at);
            at = sources(at).into_iter().flatten().find(|&source| waiting[source] > 0)?;
        }
        Some(trail.split_off(place[at]?).into_iter().rev().collect())
    }

    /// How many there are, counting no further than 2. `None` if the search reached its limit.
    fn stable_states(&self) -> Option<usize> {
        let mut choices = Vec::<Option<usize>>::new();
        let mut found = 0;
        let mut option = 0;
        let mut options_taken = Vec::new();
        for _ in 0..MAX_TRIES {
            let options = self.ranked.get(choices.len());
            if let Some(options) = options.filter(|options| option <= options.len()) {
                choices.push(options.get(option).copied());
                if self.is_possible(&choices) {
                    options_taken.push(std::mem::take(&mut option));
                } else {
                    choices.pop();
                    option += 1;
                }
                continue;
            }
            found += usize::from(options.is_none());
            let Some(last) = options_taken.pop().filter(|_| found < 2) else { return Some(found) };
            choices.pop();
            option = last + 1;
        }
        None
    }

    /// Whether the first routers can hold these: each route on offer, and none better.
    fn is_possible(&self, choices: &[Option<usize>]) -> bool {
        let on_offer = |at: usize| {
            self.all[at].parent.map_or(Some(true), |parent| {
                Some(*choices.get(self.all[parent].router)? == Some(parent))
            })
        };
        choices.iter().zip(&self.ranked).all(|(&choice, options)| {
            choice.is_none_or(|at| on_offer(at) != Some(false))
                && options
                    .iter()
                    .take_while(|&&at| Some(at) != choice)
                    .all(|&at| on_offer(at) != Some(true))
        })
    }

    fn explain(&self, cycle: &[usize], states: Option<usize>) -> String {
        let solution = self.solution;
        let plan = self.solution.plan;
        let consequence = match states {
            Some(0) => "it has no stable state, and never settles",
            Some(1) => "it has one stable state, but nothing guarantees that routers reach it",
            Some(_) => {
                "it has more than one stable state, so the outcome depends on history (a wedgie)"
            }
            None => {
                "it may not settle, or may have several stable states; that search reached its limit"
            }
        };
        let mut text = format!("{} is in dispute: {consequence}", solution.prefix);
        let start = (0..cycle.len()).find(|&at| {
            self.all[cycle[at]].router
                != self.all[cycle[(at + cycle.len() - 1) % cycle.len()]].router
        });
        let mut cycle = cycle.to_vec();
        cycle.rotate_left(start.unwrap_or(0));
        for stay in cycle.chunk_by(|&a, &b| self.all[a].router == self.all[b].router) {
            let (&[liked, .., needed], name) = (stay, &plan.routers[self.all[stay[0]].router].name)
            else {
                continue;
            };
            debug_assert!(
                compare(
                    plan.contender(&self.all[liked].offer),
                    plan.contender(&self.all[needed].offer)
                )
                .is_le()
            );
            write!(
                text,
                "\n  {name} prefers {}\n  {:width$}    over {}",
                self.describe(liked),
                "",
                self.describe(needed),
                width = name.len()
            )
            .ok();
            for action in [liked, needed].into_iter().flat_map(|at| self.actions(at)) {
                write!(text, "\n    {action}").ok();
            }
        }
        text
    }

    /// The statements that changed a route on its last edge.
    fn actions(&self, at: usize) -> Vec<explain::StepView> {
        let (solution, Assignment { router, offer, parent }) = (self.solution, &self.all[at]);
        let Some(over) = offer.over else { return Vec::new() };
        let mut export = Probe::tracing(solution.prefix);
        let mut import = Probe::tracing(solution.prefix);
        let routers = &solution.plan.routers;
        let mut steps = Vec::new();
        let sent = match parent.zip(solution.plan.sessions[over.0].twin) {
            Some((parent, (twin, far))) => {
                solution.send(twin, &self.all[parent].offer, &mut export);
                steps = explain::steps(&routers[far].config, &export);
                solution.message(twin, &self.all[parent].offer, 0)
            }
            None => solution.heard(over.0).next(),
        };
        sent.and_then(|sent| solution.import(over.0, &sent, &mut import).ok());
        steps.extend(explain::steps(&routers[*router].config, &import));
        steps.retain(|step| step.held.is_none() && step.text != "accept");
        steps
    }
}
