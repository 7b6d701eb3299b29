//! Whether two entries make a session, as far as their files and addresses decide that.

use crate::next_hop::Placement;
use crate::pairing::{self, Counterpart, Entry};
use crate::{Plan, Session};
use ahash::AHashMap;
use std::net::IpAddr;
use std::sync::Arc;
use steadyd_config::{Neighbor, Peering, Transport};
use steadyd_policy::Source;
use steadyd_proto::session::{Agreement, ExpectedAs, Parameters};
use steadyd_proto::{Asn, Prefix, RouterId};
use steadyd_rib::host::is_link_local;

/// Whether packets arrive with a TTL that is accepted, after passing so many routers.
pub(crate) fn check_ttl(
    from: &Peering,
    to: Option<&Peering>,
    between: usize,
) -> Result<(), String> {
    let left = usize::from(from.ttl()).saturating_sub(between);
    if left == 0 {
        Err(format!(
            "{between} routers lie between, and the TTL is {}: raise `multihop`",
            from.ttl()
        ))
    } else if to.and_then(Peering::least_ttl).is_none_or(|least| left >= least.into()) {
        Ok(())
    } else if from.ttl() < u8::MAX {
        Err("only one has `ttl-security`: set it on both".into())
    } else {
        Err(format!(
            "{between} routers lie between, which `ttl-security` forbids: raise `multihop`"
        ))
    }
}

/// A router that is not in the plan is taken to agree with us in everything.
fn with_stranger(neighbor: &Neighbor) -> Option<Agreement> {
    let session = &neighbor.peering.session;
    let asn = if let ExpectedAs::Exactly(asn) = session.expected {
        Some(asn)
    } else {
        (1..100).filter_map(Asn::new).find(|&asn| session.expected.admits(asn))
    };
    let id = match neighbor.peering.fixed_address() {
        Some(IpAddr::V4(address)) => address.to_bits(),
        _ => u32::MAX,
    };
    let mut theirs = Parameters::new(asn?, RouterId::new(id)?, ExpectedAs::Exactly(session.asn));
    theirs.membership = session.membership;
    if neighbor.terms.is_served() {
        theirs.add_path = session.add_path;
        theirs.extended_next_hop = session.extended_next_hop;
    }
    session.negotiate(&theirs.open()).ok()
}

impl Plan {
    fn entry(&self, (router, at): Entry) -> &Arc<Neighbor> {
        &self.routers[router].config.neighbors[at]
    }

    /// Whether what one entry sends is taken by the other.
    fn reaches(&self, from: Entry, to: Entry) -> Result<(), String> {
        let [ours, theirs] = [from, to].map(|entry| &self.entry(entry).peering);
        let [caller, callee] = [from, to].map(|(router, _)| &self.routers[router].name);
        let listen = &self.routers[to.0].config.listen;
        if ours.port != listen.port {
            return Err(format!(
                "{caller} calls port {}, and {callee} has `port = {}`",
                ours.port, listen.port
            ));
        }
        // A link-local address may be one that only the running kernel knows.
        let Some(address) = ours.fixed_address().filter(|&address| !is_link_local(address)) else {
            let hears_ipv6 = |all: &Vec<IpAddr>| {
                all.iter().any(|a| a.is_ipv6() && a.is_unspecified() || is_link_local(*a))
            };
            let is_deaf = ours.transport == Transport::Tcp
                && listen.addresses.as_ref().is_some_and(|all| !hears_ipv6(all));
            return if is_deaf {
                Err(format!("{callee} does not `listen` on link-local addresses"))
            } else {
                Ok(())
            };
        };
        let hears = |at: &IpAddr| {
            *at == address || at.is_unspecified() && at.is_ipv4() == address.is_ipv4()
        };
        if ours.transport == Transport::Tcp
            && listen.addresses.as_ref().is_some_and(|all| !all.iter().any(hears))
        {
            return Err(format!("{callee} does not `listen` on {address}"));
        }
        if let Some(local) = theirs.local_address.filter(|&local| local != address) {
            return Err(format!(
                "{caller} calls {address}, and the `local-address` of {callee} is {local}"
            ));
        }
        let far_site = &self.underlay.sites[to.0];
        if far_site.is_complete() && !far_site.owns(Prefix::host(address)) {
            return Err(format!("{callee} does not have the address {address}"));
        }
        let is_certain = ours.local_address.is_some() || self.underlay.sites[from.0].is_complete();
        match self.underlay.source(from.0, ours).filter(|_| is_certain).zip(theirs.fixed_address())
        {
            Some((source, expected)) if source != expected => Err(format!(
                "{caller} speaks from {source}, and {callee} expects {expected}: set `local-address`"
            )),
            _ => Ok(()),
        }
    }

    /// Whether an entry's own kernel has what the session needs.
    fn can_start(&self, entry: Entry) -> Result<(), String> {
        let site = &self.underlay.sites[entry.0];
        let peering = &self.entry(entry).peering;
        match peering.local_address {
            _ if !site.is_complete() => Ok(()),
            Some(local) if !site.owns(Prefix::host(local)) => {
                Err(format!("`local-address` {local} is on no interface of {}", site.name))
            }
            _ => site
                .host
                .link_for(peering)
                .map(drop)
                .map_err(|why| format!("on {}, {why}", site.name)),
        }
    }

    /// What both ends settle on, as the first of them sees it, or why they do not.
    fn negotiate(&self, near: Entry, far: Entry) -> Result<Agreement, String> {
        let [ours, theirs] = [near, far].map(|entry| self.entry(entry));
        let is_udp = |neighbor: &Neighbor| neighbor.peering.transport != Transport::Tcp;
        if is_udp(ours) != is_udp(theirs) {
            return Err("one speaks TCP and the other UDP: set the same `transport`".into());
        }
        if theirs.keys.first().map_or(!ours.keys.is_empty(), |signing| !ours.keys.contains(signing))
        {
            return Err("their keys differ".into());
        }
        if ours.peering.password != theirs.peering.password {
            return Err("their passwords differ".into());
        }
        check_ttl(&ours.peering, Some(&theirs.peering), 0)?;
        self.can_start(near)?;
        match [ours, theirs].map(|neighbor| neighbor.peering.session.passive) {
            [true, true] => Err("both are `passive`: let one connect".into()),
            [true, false] => self.reaches(far, near),
            [false, false] if !is_udp(ours) => {
                self.reaches(near, far).or_else(|why| self.reaches(far, near).or(Err(why)))
            }
            [false, _] => self.reaches(near, far),
        }?;
        let mut open = theirs.peering.session.open();
        let has_foreign =
            [near, far].iter().any(|&(router, _)| self.routers[router].config.foreign);
        open.capabilities.membership.take_if(|_| has_foreign);
        ours.peering.session.negotiate(&open).map_err(|why| why.to_string())
    }

    /// The agreement of an entry's session. The error is the fault to report, if there is one.
    fn outcome(&self, entry: Entry, counterpart: Counterpart) -> Result<Agreement, Option<String>> {
        let neighbor = self.entry(entry);
        let fault = |text: String| {
            Err((!neighbor.disabled).then(|| format!("{} {text}", self.describe(entry))))
        };
        match counterpart {
            Counterpart::Entry(far) => {
                match (self.negotiate(entry, far), self.negotiate(far, entry)) {
                    (Ok(agreement), Ok(_)) => Ok(agreement),
                    (Err(why), other)
                        if (entry < far || other.is_ok()) && !self.entry(far).disabled =>
                    {
                        fault(format!("gets no session with {}: {why}", self.describe(far)))
                    }
                    _ => Err(None),
                }
            }
            Counterpart::Silent(far) => fault(format!(
                "is one-sided: {} has no neighbor for it, with AS {}; add one",
                self.routers[far].config.source.name(),
                neighbor.peering.session.asn
            )),
            Counterpart::Stranger if !neighbor.is_member() || neighbor.terms.trusted => {
                with_stranger(neighbor).ok_or(None)
            }
            Counterpart::Stranger
                if neighbor.peering.is_plural() && self.underlay.sites[entry.0].is_complete() =>
            {
                Err(None)
            }
            Counterpart::Stranger => match neighbor.peering.fixed_address() {
                Some(address)
                    if self.underlay.sites[entry.0].is_complete()
                        && self.underlay.owners(address).is_empty() =>
                {
                    fault(format!(
                        "is a member, but no node has the address {address}: add it, or set `disabled`"
                    ))
                }
                _ => fault(
                    "is a member, but no file given has a neighbor for it: add that router's file"
                        .into(),
                ),
            },
        }
    }

    /// Makes the sessions that can come up. One that is `disabled` is among them, and always down.
    pub(crate) fn connect(&mut self) -> anyhow::Result<()> {
        let mut possible = Vec::new();
        for (entry, counterpart) in pairing::counterparts(self)? {
            let far = if let Counterpart::Entry(far) = counterpart { Some(far) } else { None };
            match self.outcome(entry, counterpart) {
                Ok(agreement) => possible.push((entry, agreement, far)),
                Err(fault) => self.faults.extend(fault),
            }
        }
        let numbers: AHashMap<Entry, usize> =
            possible.iter().map(|(entry, ..)| *entry).zip(0..).collect();
        for (entry @ (router, _), agreement, far) in possible {
            let neighbor = self.entry(entry).clone();
            let config = &self.routers[router].config;
            if let Some(other) =
                far.filter(|&far| entry < far).map(|far| &self.routers[far.0].config)
                && neighbor.is_member()
                && config.domain.asns != other.domain.asns
            {
                self.faults.insert(format!(
                    "{} and {} are members, but list different `[domain] asns`: make them the same",
                    config.source.name(),
                    other.source.name()
                ));
            }
            self.increasing &= far.is_none() || neighbor.is_member() && !config.foreign;
            let next = self.sessions.len();
            self.sessions.push(Session {
                router,
                source: Source {
                    id: agreement.id,
                    address: neighbor.peering.fixed_address(),
                    interface: neighbor.peering.interface.clone(),
                },
                twin: far.map(|far| (numbers[&far], far.0)),
                placement: Placement::assumed(&neighbor.peering, agreement.encoding.interior),
                neighbor,
                agreement,
            });
            let sessions = &mut self.routers[router].sessions;
            *sessions =
                if sessions.start == sessions.end { next } else { sessions.start }..next + 1;
        }
        Ok(())
    }
}
