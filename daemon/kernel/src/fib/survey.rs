//! Reads the kernel's state whole.

use super::mirror::{Connected, as_connected, main_table};
use super::netlink::{
    LinkMessage, Message, NexthopKind, NexthopMessage, Requests, RouteMessage, Rule, Socket,
};
use ahash::{AHashMap, AHashSet};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use steadyd_config::Kernel;
use steadyd_proto::{Family, Prefix};
use steadyd_rib::Destination;
use steadyd_rib::host::{Address, ForeignRoute, LinkId, Via};

/// A change that spoils a dump also raises an event, so the last try is good enough until then.
const TRIES: usize = 5;

pub(super) type Objects = AHashMap<u32, NexthopMessage>;

fn collect<T>(
    socket: &mut Socket,
    request: &Requests,
    pick: impl Fn(Message<'_>) -> Option<T>,
) -> io::Result<Vec<T>> {
    let mut found = Vec::new();
    for _ in 0..TRIES {
        found.clear();
        if socket.dump(request, |message| found.extend(pick(message)))? {
            break;
        }
    }
    Ok(found)
}

pub(super) fn links(socket: &mut Socket) -> io::Result<Vec<LinkMessage>> {
    collect(socket, &Requests::links(), |message| match message {
        Message::Link(found) => Some(found),
        _ => None,
    })
}

pub(super) fn addresses(socket: &mut Socket) -> io::Result<Vec<Address>> {
    collect(socket, &Requests::addresses(), |message| match message {
        Message::Address(address, is_usable) => is_usable.then_some(address),
        _ => None,
    })
}

pub(super) fn nexthops(socket: &mut Socket) -> io::Result<Objects> {
    let found = collect(socket, &Requests::nexthops(), |message| match message {
        Message::Nexthop(nexthop) => Some((nexthop.id, nexthop)),
        _ => None,
    })?;
    Ok(found.into_iter().collect())
}

pub(super) fn rules(socket: &mut Socket, protocol: u8) -> io::Result<Vec<Rule>> {
    collect(socket, &Requests::rules(), |message| match message {
        Message::Rule(owner, rule) if owner == protocol => Some(rule),
        _ => None,
    })
}

/// Calls `each` for the routes of one protocol, or with 0 of all.
pub(super) fn routes(
    socket: &mut Socket,
    protocol: u8,
    mut each: impl FnMut(RouteMessage<'_>),
) -> io::Result<()> {
    for (family, request) in Family::ALL.into_iter().zip(Requests::routes(protocol)) {
        socket.dump(&request, |message| {
            // Asked for a family that it lacks, the kernel lists all the others.
            if let Message::Route(route) = message
                && route.key.prefix.family() == family
            {
                each(route);
            }
        })?;
    }
    Ok(())
}

/// Others' routes, in the main table and in ours.
#[derive(Default)]
pub(super) struct Foreign {
    pub(super) connected: Vec<Connected>,
    pub(super) routes: BTreeMap<Prefix, Vec<ForeignRoute>>,
    /// The links whose next hops the kernel passes over, and takes up again without an event.
    pub(super) dormant_links: BTreeSet<LinkId>,
    /// The prefixes at which one of them has our table and metric.
    pub(super) clashes: AHashSet<Destination>,
    /// Asking the kernel for these alone saves reading our own million.
    pub(super) protocols: BTreeSet<u8>,
}

pub(super) fn concerns_us(route: &RouteMessage<'_>, kernel: &Kernel) -> bool {
    // A VRF's table also has what the local table has otherwise.
    let is_local = route.protocol == libc::RTPROT_KERNEL && !route.forwards && !route.drops;
    [main_table(kernel), kernel.table].contains(&route.key.table) && !is_local
        || route.key.destination(kernel).is_some()
}

impl Foreign {
    pub(super) fn note(&mut self, route: &RouteMessage<'_>, kernel: &Kernel, objects: &Objects) {
        if route.protocol == kernel.protocol || !concerns_us(route, kernel) {
            return;
        }
        if let Some(connected) = as_connected(route, kernel) {
            return self.connected.push(connected);
        }
        self.protocols.insert(route.protocol);
        let clash = route.key.destination(kernel);
        self.clashes.extend(clash);
        if clash.is_some_and(|clash| clash.table > 0) {
            return;
        }
        let via = match route.nexthop {
            _ if !route.forwards => Vec::new(),
            Some(id) => via_object(id, objects),
            None => route.via(),
        };
        self.dormant_links.extend(route.dormant_links());
        let found = ForeignRoute {
            metric: route.key.metric,
            protocol: route.protocol,
            source: route.source,
            drops: route.drops,
            throws: route.throws,
            via,
        };
        self.routes.entry(route.key.prefix).or_default().push(found);
    }
}

pub(super) fn via_object(id: u32, objects: &Objects) -> Vec<Via> {
    let single = |id: &u32| match objects.get(id)?.kind {
        NexthopKind::Single(via) => Some(via),
        _ => None,
    };
    match objects.get(&id).map(|object| &object.kind) {
        Some(NexthopKind::Group(members)) => {
            members.iter().filter_map(|(id, _)| single(id)).collect()
        }
        _ => single(&id).into_iter().collect(),
    }
}
