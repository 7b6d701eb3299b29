//! Which sessions pass their limits on prefixes.

use crate::solve::Solution;
use crate::{Outage, Plan, some_of, work};
use steadyd_config::{LimitAction, Neighbor};
use steadyd_policy::{Probe, Reject, SendPaths};
use steadyd_proto::{Family, PerFamily, Prefix};
use steadyd_rib::{allowance, closing_limit, passed_limit};

/// One session's routes of one family.
#[derive(Clone, Copy, Default)]
struct Tally {
    offered: u64,
    /// Those that have come back to the domain, which are not among the offered.
    returned: u64,
    accepted: u64,
    sent: u64,
}

impl Tally {
    fn add(&mut self, other: &Tally) {
        self.offered += other.offered;
        self.returned += other.returned;
        self.accepted += other.accepted;
        self.sent += other.sent;
    }

    fn total(tallies: &PerFamily<Tally>) -> Tally {
        let mut total = Tally::default();
        tallies.values().for_each(|tally| total.add(tally));
        total
    }
}

impl Solution<'_> {
    /// Adds what a session carries for so many prefixes like this one.
    fn count(&self, session: usize, times: u64, tally: &mut Tally) {
        for message in self.heard(session) {
            match self.import(session, &message, &mut Probe::new(self.prefix)) {
                Err(Reject::Loop) => {}
                Err(Reject::Reentry(_)) => tally.returned += times,
                outcome => {
                    tally.offered += times;
                    tally.accepted += times * u64::from(outcome.is_ok());
                }
            }
        }
        let end = &self.plan.sessions[session];
        if end.neighbor.max_prefixes_out.is_some() {
            self.select(session, |_, offer| {
                let is_sent = self.send(session, offer, &mut Probe::new(self.prefix)).is_some();
                tally.sent += times * u64::from(is_sent);
                is_sent
            });
            tally.sent += times * u64::from(self.sends_default(session));
        }
    }
}

/// The key that has this limit.
fn key_of(neighbor: &Neighbor, family: Family, limit: u32) -> String {
    let is_of_family =
        neighbor.max_prefixes_of[family] == Some(limit) && limit != neighbor.max_prefixes;
    if is_of_family { format!("max-prefixes-{family}") } else { "max-prefixes".into() }
}

impl Plan {
    /// Without `needs_routers`, only what the outside announces is counted.
    fn tallies(
        &self,
        sessions: &[usize],
        needs_routers: bool,
        outage: &Outage,
    ) -> Vec<PerFamily<Tally>> {
        let mut sums = vec![PerFamily::<Tally>::default(); sessions.len()];
        if sessions.is_empty() {
            return sums;
        }
        let count = |block: &&[Vec<Prefix>]| {
            let mut sums = sums.clone();
            for kind in *block {
                let prefix = kind[0];
                let solution = if needs_routers {
                    self.solve(prefix, outage)
                } else {
                    self.unsolved(prefix, outage)
                };
                for (sum, &at) in sums.iter_mut().zip(sessions) {
                    solution.count(at, kind.len() as u64, &mut sum[prefix.family()]);
                }
            }
            sums
        };
        for block in work::map("counting routes", &Vec::from_iter(self.kinds.chunks(1024)), count) {
            for (sum, part) in sums.iter_mut().zip(block) {
                Family::ALL.into_iter().for_each(|family| sum[family].add(&part[family]));
            }
        }
        sums
    }

    /// Those of these sessions that are offered too much, each with the fault.
    pub(crate) fn over_limit(&self, sessions: &[usize], outage: &Outage) -> Vec<(usize, String)> {
        let needs_routers = sessions.iter().any(|&at| self.sessions[at].twin.is_some());
        let fault = |(&at, tallies): (&usize, PerFamily<Tally>)| {
            let neighbor = &self.sessions[at].neighbor;
            let counted = |tally: Tally| {
                tally.offered + tally.returned.saturating_sub(allowance(neighbor.max_prefixes))
            };
            let total = counted(Tally::total(&tallies));
            let (family, limit) = passed_limit(
                neighbor,
                total,
                PerFamily::from_fn(|family| counted(tallies[family])),
            )?;
            let key = key_of(neighbor, family, limit);
            let count = if key == "max-prefixes" { total } else { counted(tallies[family]) };
            Some((
                at,
                format!(
                    "{} is offered {count} routes, and `{key} = {limit}` closes it each time",
                    self.session_name(at)
                ),
            ))
        };
        sessions
            .iter()
            .zip(self.tallies(sessions, needs_routers, outage))
            .filter_map(fault)
            .collect()
    }

    /// A fault for each limit that holds routes back. The plan cannot know which those are.
    pub(crate) fn held_back(&self, outage: &Outage) -> Vec<String> {
        let mut faults = Vec::new();
        for (&at, tallies) in self.holding.iter().zip(self.tallies(&self.holding, true, outage)) {
            let neighbor = &self.sessions[at].neighbor;
            let holds = neighbor.max_prefixes_action == LimitAction::Hold;
            let total = Tally::total(&tallies);
            let of = |family| neighbor.max_prefixes_of[family].filter(|_| holds);
            let limits = [
                ("max-prefixes", holds.then_some(neighbor.max_prefixes), total.accepted),
                ("max-prefixes-ipv4", of(Family::Ipv4), tallies[Family::Ipv4].accepted),
                ("max-prefixes-ipv6", of(Family::Ipv6), tallies[Family::Ipv6].accepted),
                ("max-prefixes-out", neighbor.max_prefixes_out, total.sent),
            ];
            for (key, limit, count) in limits {
                faults.extend(limit.filter(|&limit| count > limit.into()).map(|limit| {
                    format!(
                        "{} has {count} routes, and `{key} = {limit}` holds back those that come last; the plan shows them all",
                        self.session_name(at)
                    )
                }));
            }
        }
        faults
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
        let path_ids = self.prefixes.values().flat_map(|entries| {
            entries.announced.chunk_by(|a, b| a.session == b.session).map(<[_]>::len)
        });
        let most_announced = path_ids.max().unwrap_or(1);
        let could_be_reached = |at: usize, limit: u32| {
            let session = &self.sessions[at];
            let routers = [session.router].into_iter().chain(session.twin.map(|(_, far)| far));
            let paths = routers.map(|router| self.routers[router].config.domain.max_routes).max();
            let paths = if self.has_surplus { Some(SendPaths::MOST as u8) } else { paths };
            let servers = [session.router].into_iter().chain(session.twin.map(|(_, far)| far));
            let servers = servers.filter(|_| session.neighbor.peering.session.add_path);
            let clients = servers.flat_map(|router| self.clients_of(router)).count();
            self.prefixes.len() * most_announced * (usize::from(paths.unwrap_or(1)) + clients)
                > limit as usize
                && !self.closed.contains(&at)
        };
        let mut limited = Vec::new();
        let mut holding = Vec::new();
        for (at, session) in self.sessions.iter().enumerate() {
            let neighbor = &session.neighbor;
            let least = neighbor
                .max_prefixes_of
                .values()
                .flatten()
                .copied()
                .fold(neighbor.max_prefixes, u32::min);
            let holds = neighbor.max_prefixes_action == LimitAction::Hold;
            if could_be_reached(at, if holds { closing_limit(neighbor) } else { least }) {
                limited.push(at);
            }
            if holds
                .then_some(least)
                .into_iter()
                .chain(neighbor.max_prefixes_out)
                .any(|limit| could_be_reached(at, limit))
            {
                holding.push(at);
            }
        }
        self.holding = holding;
        let (strangers, inside): (Vec<_>, _) =
            limited.into_iter().partition(|&at| self.sessions[at].twin.is_none());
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
