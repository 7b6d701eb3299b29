//! Which sessions pass their `max-prefixes`.

use crate::solve::Solution;
use crate::{Outage, Plan, some_of, work};
use steadyd_policy::{Probe, Reject};
use steadyd_proto::Prefix;
use steadyd_rib::allowance;

impl Solution<'_> {
    /// How many routes a session offers, and how many more have come back to the domain.
    fn count(&self, session: usize) -> [u64; 2] {
        let mut counts = [0; 2];
        for message in self.heard(session) {
            match self.import(session, &message.attributes, &mut Probe::new(self.prefix)) {
                Err(Reject::Loop) => {}
                Err(Reject::Reentry(_)) => counts[1] += 1,
                _ => counts[0] += 1,
            }
        }
        counts
    }
}

impl Plan {
    /// Those of these sessions that are offered too much, each with the fault.
    pub(crate) fn over_limit(&self, sessions: &[usize], outage: &Outage) -> Vec<(usize, String)> {
        if sessions.is_empty() {
            return Vec::new();
        }
        let needs_routers = sessions.iter().any(|&at| self.sessions[at].twin.is_some());
        let prefixes = self.all_prefixes();
        let count = |block: &&[Prefix]| {
            let mut sums = vec![[0; 2]; sessions.len()];
            for &prefix in *block {
                let solution = if needs_routers {
                    self.solve(prefix, outage)
                } else {
                    self.unsolved(prefix, outage)
                };
                for (sum, &at) in sums.iter_mut().zip(sessions) {
                    let [offered, returned] = solution.count(at);
                    *sum = [sum[0] + offered, sum[1] + returned];
                }
            }
            sums
        };
        let blocks = work::map("counting routes", &Vec::from_iter(prefixes.chunks(1024)), count);
        let fault = |(place, &at): (usize, &usize)| {
            let [offered, returned] =
                [0, 1].map(|kind| blocks.iter().map(|sums| sums[place][kind]).sum::<u64>());
            let limit = self.sessions[at].neighbor.max_prefixes;
            let count = offered + returned.saturating_sub(allowance(limit));
            let name = self.session_name(at);
            (count > limit.into()).then(|| (at, format!("{name} is offered {count} routes, and `max-prefixes = {limit}` closes it each time")))
        };
        sessions.iter().enumerate().filter_map(fault).collect()
    }

    /// Of the sessions that are over their limit, those that stay so when the rest are closed. The rest
    /// may only be passing on what comes through them. If there are none such, or too many to try, all.
    pub(crate) fn first_to_close(
        &self,
        over: Vec<(usize, String)>,
        outage: &Outage,
    ) -> Vec<(usize, String)> {
        const MOST_TRIED: usize = 16;
        let stays_over = |&&(at, _): &&(usize, String)| {
            let others = over.iter().filter(|(other, _)| self.ends(*other).all(|end| end != at));
            let mut alone = outage.clone();
            alone.sessions.extend(others.flat_map(|(other, _)| self.ends(*other)));
            !self.over_limit(&[at], &alone).is_empty()
        };
        let tried = over.iter().filter(|_| (2..=MOST_TRIED).contains(&over.len()));
        let first: Vec<_> = tried.filter(stays_over).cloned().collect();
        if first.is_empty() { over } else { first }
    }

    /// Closes the sessions over which the outside announces too much, and notes which others have a
    /// limit that could be reached.
    pub(crate) fn apply_limits(&mut self) {
        let could_be_reached = |&at: &usize| {
            let session = &self.sessions[at];
            let paths = session
                .twin
                .map_or(1, |(_, far)| self.routers[far].config.domain.max_routes.into());
            self.prefixes.len() * paths > session.neighbor.max_prefixes as usize
                && !self.closed.contains(&at)
        };
        let limited = (0..self.sessions.len()).filter(could_be_reached);
        let (strangers, inside): (Vec<_>, _) =
            limited.partition(|&at| self.sessions[at].twin.is_none());
        for (at, fault) in self.over_limit(&strangers, &Outage::default()) {
            self.closed.insert(at);
            self.faults.insert(fault);
        }
        let names: Vec<_> = inside.iter().map(|&at| self.session_name(at)).collect();
        if !names.is_empty() {
            self.notes.insert(format!(
                "{}: `max-prefixes` is checked in the stable state; on the way there more can be offered",
                some_of(&names)
            ));
        }
        self.limited = inside;
    }
}
