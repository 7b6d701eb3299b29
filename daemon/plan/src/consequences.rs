//! Works out what goes down with the things that the operator has named.

use crate::connect::check_ttl;
use crate::forwarding::{Fate, Forwarding};
use crate::next_hop::Placement;
use crate::outage::{Failures, Outage};
use crate::underlay::{Changes, Port};
use crate::{Plan, work};
use anyhow::bail;
use std::collections::BTreeMap;
use std::net::IpAddr;
use steadyd_proto::{Escaped, Prefix};
use steadyd_rib::runtime::entry_name;

/// Sessions whose packets do not arrive, each with the reason.
type Unreachable = BTreeMap<usize, String>;

impl Plan {
    /// Each is `NODE`, `ROUTER:NEIGHBOR` with the neighbor's name or that of its router, or
    /// `NODE:INTERFACE`.
    pub fn outage(&self, named: &[String]) -> anyhow::Result<Outage> {
        let mut failures = Failures::default();
        for failure in named {
            let Some((node, part)) = failure.split_once(':') else {
                let others = self.underlay.sites.iter().enumerate().skip(self.routers.len());
                match others.into_iter().find(|(_, site)| site.name == *failure) {
                    Some((site, _)) => failures.ports.extend(self.ports_of(site)),
                    None => drop(failures.routers.insert(self.router_named(failure)?)),
                }
                continue;
            };
            let sessions =
                self.router_named_exactly(node).map(|router| self.routers[router].sessions.clone());
            let is_named = |&at: &usize| {
                let name = &*self.sessions[at].neighbor.name;
                [name, entry_name(name), self.far_name(at)].contains(&part)
            };
            let cut: Vec<usize> = sessions.into_iter().flatten().filter(is_named).collect();
            let site = self.underlay.sites.iter().position(|site| site.name == node);
            if !cut.is_empty() {
                failures.sessions.extend(cut.into_iter().flat_map(|at| self.ends(at)));
            } else if let Some(port) =
                site.and_then(|site| Some((site, self.underlay.sites[site].link(part)?)))
            {
                failures.ports.insert(port);
            } else {
                let router = &self.routers[self.router_named(node)?];
                let names: Vec<_> = router.sessions.clone().map(|at| self.far_name(at)).collect();
                bail!(
                    "--fail {}: {} has sessions only with [{}], and no such interface",
                    Escaped(failure),
                    router.name,
                    names.join(", ")
                );
            }
        }
        Ok(self.consequences(failures).0)
    }

    fn ports_of(&self, site: usize) -> impl Iterator<Item = Port> {
        self.underlay.sites[site].host.links.keys().map(move |&link| (site, link))
    }

    /// What a failure of links has to assume, if anything.
    pub fn note_on_dead_links(&self) -> Option<String> {
        let has_static_route = |&(site, link): &Port| {
            self.underlay.sites[site].host.routes_over(link).any(|(_, is_added)| is_added)
        };
        let sites = self.underlay.cabled_ports().into_iter().filter(has_static_route);
        let sites = sites.map(|(site, _)| &self.underlay.sites[site]);
        let mut names: Vec<_> =
            sites.filter(|site| !site.ignores_dead_links).map(|site| site.name.clone()).collect();
        names.dedup();
        (!names.is_empty()).then(|| {
            format!(
                "{}: static routes over a link without carrier are taken to be passed over, which needs the sysctl ignore_routes_with_linkdown",
                crate::some_of(&names)
            )
        })
    }

    /// A session, and its other end if that is in the plan.
    pub(crate) fn ends(&self, session: usize) -> impl Iterator<Item = usize> + use<> {
        [session].into_iter().chain(self.sessions[session].twin.map(|(twin, _)| twin))
    }

    /// One end of each session that is up.
    pub(crate) fn live_sessions(&self, outage: &Outage) -> impl Iterator<Item = usize> {
        let is_first = |&at: &usize| self.sessions[at].twin.is_none_or(|(twin, _)| at < twin);
        (0..self.sessions.len()).filter(is_first).filter(|at| !outage.sessions.contains(at))
    }

    /// The sessions that the topology lets no packets through for, even with nothing down.
    pub(crate) fn unreachable_sessions(&self) -> Vec<String> {
        let (_, unreachable) = self.consequences(Failures::default());
        let reasons = unreachable.into_iter().filter(|&(at, _)| self.ends(at).all(|end| at <= end));
        reasons
            .map(|(at, why)| format!("{} gets no session: {why}", self.session_name(at)))
            .collect()
    }

    /// Each session, router, switch and link that could fail on top of an outage, with its name. A
    /// link that carries one session and nothing else is left to that session.
    fn single_failures(&self, outage: &Outage) -> Vec<(String, Failures)> {
        let with = |change: &dyn Fn(&mut Failures)| {
            let mut worse = outage.failures.clone();
            change(&mut worse);
            worse
        };
        let mut all = Vec::new();
        for at in self.live_sessions(outage) {
            all.push((self.session_name(at), with(&|worse| worse.sessions.extend(self.ends(at)))));
        }
        for router in
            (0..self.routers.len()).filter(|router| !outage.failures.routers.contains(router))
        {
            all.push((
                self.routers[router].name.clone(),
                with(&|worse| worse.routers.extend([router])),
            ));
        }
        let mut direct = BTreeMap::<Port, usize>::new();
        for session in &self.sessions {
            if let Placement::Known(known) = &session.placement {
                known
                    .link
                    .into_iter()
                    .for_each(|link| *direct.entry((session.router, link)).or_default() += 1);
            }
        }
        let carries_one_session = |port @ (site, link): Port| {
            let mut routes = self.underlay.sites[site].host.routes_over(link);
            direct.get(&port) == Some(&1)
                && self.off_link.is_empty()
                && routes
                    .all(|(prefix, is_added)| !is_added && !self.prefixes.contains_key(&prefix))
        };
        for port @ (site, link) in self.underlay.cabled_ports() {
            let Some(far) = self.underlay.far_end(port).filter(|&far| port < far) else { continue };
            // The far end of a session with the outside is in no plan.
            let is_plain = carries_one_session(port)
                && (carries_one_session(far)
                    || far.0 >= self.routers.len()
                        && self.underlay.sites[far.0].bridges.is_empty());
            let host = self.underlay.host(site, &outage.changes);
            if host.is_up(link) && !is_plain {
                let name = format!("{}:{}", self.underlay.sites[site].name, host.link_name(link));
                all.push((name, with(&|worse| worse.ports.extend([port]))));
            }
        }
        let others = self.underlay.sites.iter().enumerate().skip(self.routers.len());
        for (index, site) in others.filter(|(_, site)| !site.bridges.is_empty()) {
            all.push((site.name.clone(), with(&|worse| worse.ports.extend(self.ports_of(index)))));
        }
        all
    }

    pub(crate) fn outages_after_one_more_failure(&self, outage: &Outage) -> Vec<(String, Outage)> {
        let outage_of = |(name, failures): &(String, Failures)| {
            (name.clone(), self.consequences(failures.clone()).0)
        };
        work::map("finding what else goes down", &self.single_failures(outage), outage_of)
    }

    fn consequences(&self, failures: Failures) -> (Outage, Unreachable) {
        let powerless = failures.routers.iter().flat_map(|&router| self.ports_of(router));
        let changes = self.underlay.with_down(failures.ports.iter().copied().chain(powerless));
        let mut sessions = &failures.sessions | &self.closed;
        for &router in &failures.routers {
            sessions.extend(self.routers[router].sessions.clone().flat_map(|at| self.ends(at)));
        }
        let mut outage = Outage { failures, changes, sessions, ..Outage::default() };
        let mut unreachable = Unreachable::new();
        let in_topology =
            self.routers.iter().zip(&self.underlay.sites).filter(|(_, site)| site.is_in_topology());
        for at in in_topology.flat_map(|(router, _)| router.sessions.clone()) {
            if let Some(why) =
                self.lacks_link(at, &outage.changes).filter(|_| !outage.sessions.contains(&at))
            {
                unreachable.extend(self.ends(at).map(|end| (end, why.clone())));
            }
        }
        outage.sessions.extend(unreachable.keys());
        loop {
            let mut settled = outage.clone();
            let far = self.raise_off_link_sessions(&mut settled);
            let over_limit = self.over_limit(&self.limited, &settled);
            if over_limit.is_empty() {
                unreachable.extend(far);
                let held_back = self.held_back(&settled);
                settled.faults.extend(held_back);
                return (settled, unreachable);
            }
            for (at, fault) in self.first_to_close(over_limit, &settled) {
                outage.sessions.extend(self.ends(at));
                outage.faults.push(fault);
            }
        }
    }

    /// Why a session's link does not lead to the neighbor, if it does not.
    fn lacks_link(&self, at: usize, changes: &Changes) -> Option<String> {
        let session = &self.sessions[at];
        let peering = &session.neighbor.peering;
        let host = self.underlay.host(session.router, changes);
        let Placement::Known(known) = &session.placement else {
            let usual = self.underlay.sites[session.router].host.link_for(peering);
            return host.link_for(peering).err().filter(|_| usual.is_ok());
        };
        let link = match host.link_for(peering) {
            Ok(_) => known.link?,
            Err(why) => return Some(why),
        };
        let found = self.underlay.find((session.router, link), peering.address, changes);
        let is_there =
            found.is_some_and(|(site, _)| session.twin.is_none_or(|(_, far)| far == site));
        (!is_there).then(|| format!("{} is not on {}", peering.address, host.link_name(link)))
    }

    /// Brings up the sessions whose packets arrive, as after a cold start, until no more come or
    /// go. Their own routes can lead their packets astray; then a state repeats, and they flap.
    fn raise_off_link_sessions(&self, outage: &mut Outage) -> Unreachable {
        let others = outage.sessions.clone();
        let waiting: Vec<usize> =
            self.off_link.iter().copied().filter(|at| !others.contains(at)).collect();
        let mut history: Vec<Unreachable> = Vec::new();
        let mut down: Unreachable = waiting.iter().map(|&at| (at, String::new())).collect();
        let is_same = |a: &Unreachable, b: &Unreachable| a.keys().eq(b.keys());
        while !waiting.is_empty() && !history.iter().any(|earlier| is_same(earlier, &down)) {
            outage.sessions = others.iter().chain(down.keys()).copied().collect();
            let next = self.off_link_failures(&waiting, outage);
            history.push(std::mem::replace(&mut down, next));
        }
        let cycle: Vec<_> = history
            .iter()
            .skip_while(|earlier| !is_same(earlier, &down))
            .skip(1)
            .chain([&down])
            .collect();
        let mut dead = Unreachable::new();
        for &at in &waiting {
            let Some(why) = cycle.iter().rev().find_map(|state| state.get(&at)) else { continue };
            if cycle.iter().all(|state| state.contains_key(&at)) {
                dead.insert(at, why.clone());
            } else if outage.flapping.insert(at) && self.ends(at).all(|end| at <= end) {
                let name = self.session_name(at);
                outage.faults.push(format!(
                    "{name} flaps for ever, since the routes that it brings take it down: {why}"
                ));
            }
        }
        outage.sessions = others.iter().chain(dead.keys()).copied().collect();
        dead
    }

    fn off_link_failures(&self, sessions: &[usize], outage: &Outage) -> Unreachable {
        let mut toward = BTreeMap::<IpAddr, Forwarding<'_>>::new();
        let mut failed = Unreachable::new();
        for &at in sessions {
            let address = self.sessions[at].neighbor.peering.address;
            let forwarding = toward
                .entry(address)
                .or_insert_with(|| self.forwarding(Prefix::host(address), outage));
            if let Err(why) = self.follow_session(at, forwarding) {
                failed.extend(self.ends(at).map(|end| (end, why.clone())));
            }
        }
        failed
    }

    /// Follows one end's packets. Those that go where the plan cannot see are taken to arrive.
    fn follow_session(&self, at: usize, forwarding: &Forwarding<'_>) -> Result<(), String> {
        let session = &self.sessions[at];
        let ours = &session.neighbor.peering;
        let theirs = session.twin.map(|(twin, _)| &self.sessions[twin].neighbor.peering);
        for way in forwarding.ways(session.router, None) {
            let last = way.last();
            let is_seen = way.exit.is_none()
                && way.fate != Fate::Unknown
                && self.underlay.sites[last].is_complete();
            let has_arrived = self.underlay.sites[last].owns(Prefix::host(ours.address))
                && session.twin.is_none_or(|(_, far)| far == last);
            if has_arrived {
                check_ttl(ours, theirs, way.sites.len().saturating_sub(2))?;
            } else if is_seen || way.fate == Fate::Loop {
                let miss =
                    if way.fate == Fate::Delivered { ", and not to the neighbor" } else { "" };
                return Err(format!(
                    "packets for {} go {}{miss}",
                    ours.address,
                    way.describe(self)
                ));
            }
        }
        Ok(())
    }

    /// Notes the sessions that are down whatever happens, and those that need a closer look.
    pub(crate) fn classify_sessions(&mut self) {
        let all = 0..self.sessions.len();
        let disabled = all.clone().filter(|&at| self.sessions[at].neighbor.disabled);
        self.closed = disabled.flat_map(|at| self.ends(at)).collect();
        let is_off_link = |&at: &usize| matches!(&self.sessions[at].placement, Placement::Known(known) if known.link.is_none());
        self.off_link = all.filter(is_off_link).collect();
    }
}
