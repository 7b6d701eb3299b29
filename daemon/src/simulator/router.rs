//! One simulated router: the daemon's RIB and sessions, and a table where the kernel would be.

use super::faults::Sabotage;
use crate::host::{Address, Host, Link};
use crate::rib::{Adjacency, Destination, Event, NeighborId, Rib};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::{sync::Arc, time::Instant};
use steadyd_config::{Config, Transport};
use steadyd_model::{Network, Policy, address};
use steadyd_policy::{Import, Library};
use steadyd_proto::session::{self, Agreement};
use steadyd_proto::{Nlri, Prefix, udp};

pub(super) enum Session {
    Udp(Box<udp::Session>),
    Tcp(Box<session::Session>),
}

/// A router's end of a link.
pub(super) struct Port {
    pub(super) end: usize,
    pub(super) session: Session,
    pub(super) agreement: Option<Agreement>,
    /// When the session next has something to do by itself.
    pub(super) alarm: Option<Instant>,
    /// For each route, the serial number of the datagram that last changed it.
    pub(super) changed_by: BTreeMap<Nlri, u64>,
}

pub(super) struct Router {
    pub(super) config: Arc<Config>,
    host: Arc<Host>,
    pub(super) rib: Rib,
    /// Whether the RIB has heard anything since it last ran.
    pub(super) has_news: bool,
    /// By link.
    pub(super) ports: BTreeMap<usize, Port>,
    /// The links that each prefix's packets take.
    pub(super) kernel: BTreeMap<Destination, BTreeSet<usize>>,
}

pub(super) fn load(network: &Network, index: usize, sabotage: Sabotage) -> Arc<Config> {
    let parse = |network: &Network| {
        Config::parse("simulated", &(network.config(index) + "\n[kernel]\nstale-time = 1\n"))
            .unwrap_or_else(|report| panic!("{report}"))
    };
    if sabotage != Sabotage::AnyPolicy {
        return Arc::new(parse(network));
    }
    let mut harmless = network.clone();
    harmless
        .links
        .iter_mut()
        .flat_map(|link| &mut link.ends)
        .for_each(|end| end.import = Policy::default());
    let mut config = parse(&harmless);
    for neighbor in &mut config.neighbors {
        let (link, end) =
            network.links_of(index).find(|(link, _)| *neighbor.name == format!("l{link}")).unwrap();
        let text = network.links[link].ends[end].import.to_string();
        Arc::make_mut(neighbor).import =
            Import::Unrestricted(Library::default().compile(text.as_str().into()).unwrap());
    }
    Arc::new(config)
}

pub(super) fn link_local(end: usize) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, end as u16 + 1)
}

impl Router {
    /// Starts with nothing, as after a reboot.
    pub(super) fn boot(
        network: &Network,
        index: usize,
        config: Arc<Config>,
        rng: &mut fastrand::Rng,
        now: Instant,
    ) -> Router {
        let (mut host, mut ports) = (Host::default(), BTreeMap::new());
        for (link, end) in network.links_of(index) {
            host.links.insert(link as u32, Link { name: format!("e{link}"), up: true });
            for (local, length) in
                [(address(link, end).parse().unwrap(), 24), (IpAddr::V6(link_local(end)), 64)]
            {
                host.addresses.push(Address {
                    link: link as u32,
                    local,
                    subnet: Prefix::new(local, length).unwrap(),
                });
            }
            let neighbor = config.neighbor(&format!("l{link}")).unwrap();
            let mut parameters = neighbor.peering.session.clone();
            let session = if let Transport::Udp(settings) = neighbor.peering.transport {
                let mut session = udp::Session::new(
                    parameters,
                    settings,
                    &neighbor.keys,
                    std::array::from_fn(|_| rng.u8(..)),
                );
                session.start(now);
                Session::Udp(Box::new(session))
            } else {
                // Collisions have a test of their own, so here one end dials.
                parameters.passive = end == 1;
                let mut session = session::Session::new(parameters, rng.u64(..));
                session.start(now);
                Session::Tcp(Box::new(session))
            };
            ports.insert(
                link,
                Port { end, session, agreement: None, alarm: None, changed_by: BTreeMap::new() },
            );
        }
        let host = Arc::new(host);
        Router {
            rib: Rib::new(config.clone(), host.clone(), now),
            config,
            host,
            has_news: true,
            ports,
            kernel: BTreeMap::new(),
        }
    }

    pub(super) fn port(&mut self, link: usize) -> &mut Port {
        self.ports.get_mut(&link).unwrap()
    }

    pub(super) fn tell(&mut self, link: usize, event: Event, now: Instant) {
        self.rib.handle(NeighborId(link as u32), event, now);
        self.has_news = true;
    }

    pub(super) fn alarm(&self) -> Option<Instant> {
        self.ports.values().filter_map(|port| port.alarm).chain(self.rib.poll_timeout()).min()
    }

    pub(super) fn session_up(&mut self, link: usize, agreement: Agreement, now: Instant) {
        let port = self.port(link);
        port.agreement = Some(agreement.clone());
        port.changed_by.clear();
        let local = address(link, port.end).parse().unwrap();
        let neighbor = self.config.neighbor(&format!("l{link}")).unwrap().clone();
        let next_hops = self.host.own_next_hops(local, Some(link as u32), false);
        self.tell(
            link,
            Event::Up(Box::new(Adjacency {
                neighbor,
                agreement,
                link: Some(link as u32),
                next_hops,
            })),
            now,
        );
    }

    pub(super) fn session_down(&mut self, link: usize, why: &session::Down, now: Instant) {
        self.port(link).agreement = None;
        self.tell(link, if why.is_graceful() { Event::Suspended } else { Event::Down }, now);
    }

    /// It always claims to have gone on forwarding, so that stale routes are kept longest.
    pub(super) fn note_restart(&mut self) {
        let restarted = session::Restarted { waiting: self.rib.is_deferring(), forwarding: true };
        self.ports.values_mut().for_each(|port| match &mut port.session {
            Session::Udp(session) => session.set_restarted(restarted),
            Session::Tcp(session) => session.set_restarted(restarted),
        });
    }

    /// Says whether there was anything to do.
    pub(super) fn program_kernel(&mut self) -> bool {
        let mut wrote = false;
        while let Some(batch) = self.rib.poll_fib() {
            for (prefix, set) in batch.routes {
                wrote = true;
                self.kernel.insert(
                    prefix,
                    batch.sets[usize::from(set)]
                        .iter()
                        .map(|gateway| gateway.link as usize)
                        .collect(),
                );
            }
        }
        self.kernel.retain(|_, links| !links.is_empty());
        wrote
    }
}
