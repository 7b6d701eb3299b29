//! One simulated router: the daemon's parts, joined as `steadyd run` joins them, on one thread.

use crate::kernel::{self, Kernel};
use crate::port::Port;
use crate::sabotage::Sabotage;
use futures_util::FutureExt;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::{sync::Arc, time::Duration, time::Instant};
use steadyd::simulator::Inbox;
use steadyd::simulator::RibThread;
use steadyd::simulator::SessionContext;
use steadyd::simulator::{Channels, SharedStatus};
use steadyd_config::Config;
use steadyd_model::{Hop, Medium, Network};
use steadyd_proto::session::Restarted;
use steadyd_proto::{
    AsPath, Attributes, EncodedAttributes, Encoding, NextHop, Origin, Packer, Prefix,
};
use steadyd_rib::host::Host;
use steadyd_rib::runtime::{Caller, RuntimeState};
use steadyd_rib::{AnnouncedAttributes, EarlierRun, FibBatch, Names, NeighborId, Rib};
use tokio::sync::{mpsc, watch};

pub(crate) struct Router {
    pub(crate) config: Arc<Config>,
    /// The same, for its sessions.
    current: watch::Sender<Arc<Config>>,
    pub(crate) host: watch::Sender<Arc<Host>>,
    pub(crate) rib: Rib,
    thread: RibThread,
    batches: mpsc::Receiver<FibBatch>,
    pub(crate) kernel: Kernel,
    /// Jobs do one row in this time, so that other events arrive in their middle.
    row_time: Duration,
    next_row: Option<Instant>,
    /// By link.
    pub(crate) ports: BTreeMap<usize, Port>,
}

/// The file, with the neighbors that the daemon would have found.
fn configuration(network: &Network, index: usize, host: &Host, sabotage: Sabotage) -> Arc<Config> {
    let file = sabotage.load(network, index);
    let mut runtime =
        RuntimeState { draining: network.routers[index].draining, ..RuntimeState::default() };
    runtime.drained.extend(network.drained_entries(index).map(|entry| (entry.into(), true)));
    for (link, end) in network.sessions_of(index) {
        let address = network.session_address(link, 1 - end);
        let id = host.links.iter().find(|(_, ours)| ours.name == network.interface(link));
        let id = id.map(|(&id, _)| id);
        let steadyd_model::Link { medium, has_link_local_range, .. } = network.links[link];
        if medium == Medium::Range || has_link_local_range {
            if end == 0 {
                runtime.admit(&file, Caller::new(address, id, host)).unwrap();
            }
        } else if medium == Medium::Unnumbered {
            runtime.routers.insert(id.unwrap(), address);
        }
    }
    Arc::new(runtime.apply(&file, host))
}

pub(crate) fn next_hop(addresses: [IpAddr; 2], prefix: Prefix) -> NextHop {
    match addresses[prefix.family() as usize] {
        IpAddr::V4(address) => NextHop::V4(address),
        IpAddr::V6(address) => NextHop::Global(address),
    }
}

/// A feed's announcements, as UPDATEs.
fn script(network: &Network, link: usize, end: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for announcement in &network.routers[network.links[link].ends[end].router].announcements {
        let route = &announcement.route;
        let mut attributes = Attributes::default();
        attributes.path = AsPath::from_hops(route.path.iter().map(|hop| match hop {
            Hop::As(asn) => steadyd_proto::Hop::As(*asn),
            Hop::Set(asns) => steadyd_proto::Hop::Set(asns),
        }));
        attributes.origin = [Origin::Igp, Origin::Egp, Origin::Incomplete][route.origin as usize];
        attributes.med = route.med;
        for community in &route.communities {
            steadyd_policy::add_community(&mut attributes, community).unwrap();
        }
        let prefix: Prefix = announcement.prefix.parse().unwrap();
        let next_hop = next_hop(network.addresses_at(link, end), prefix);
        let attributes = EncodedAttributes::new(&attributes, true);
        Packer::new(&mut bytes, Encoding::MODERN).announce(&attributes, next_hop, [prefix]);
    }
    bytes
}

/// Tells a RIB what programs now say of a prefix.
pub(crate) fn announce(rib: &mut Rib, router: &steadyd_model::Router, prefix: &str, now: Instant) {
    let route = router.announced.get(prefix).map(|route| {
        let communities = route.communities.iter().map(ToString::to_string).collect();
        AnnouncedAttributes {
            communities,
            med: route.med,
            pref: Some(route.pref),
            prepend: route.prepends,
        }
        .route()
        .unwrap()
    });
    rib.announce(&[prefix.parse().unwrap()], route.as_ref(), now);
}

impl Router {
    /// `earlier` holds the routes of a run that ended without a reboot, and any record that it left.
    pub(crate) fn start(
        network: &Network,
        index: usize,
        earlier: Option<(Kernel, Option<Names>)>,
        sabotage: Sabotage,
        rng: &mut fastrand::Rng,
        now: Instant,
    ) -> Router {
        let forwarding = earlier.is_some();
        let (mut kernel, suppliers) = earlier.unwrap_or_default();
        let host = watch::Sender::new(Arc::new(kernel::host(network, index)));
        let config = configuration(network, index, &host.borrow(), sabotage);
        let mut rib = Rib::new(config.clone(), host.borrow().clone(), now);
        rib.work_row_by_row();
        for prefix in network.routers[index].announced.keys() {
            announce(&mut rib, &network.routers[index], prefix, now);
        }
        let row_time = Duration::from_millis([0, 1, 30][rng.usize(..3)]);
        let gateways = kernel.adopt();
        rib.recover(forwarding.then_some(EarlierRun {
            suppliers,
            links: BTreeMap::new(),
            gateways,
        }));

        let restarted = watch::Sender::new(Restarted { waiting: rib.is_deferring(), forwarding });
        let (input, inbox) = Inbox::new();
        let (fib, batches) = mpsc::channel(2);
        let current = watch::Sender::new(config.clone());
        let channels = Channels {
            config: current.subscribe(),
            input,
            room: Arc::default(),
            host: host.subscribe(),
            restarted: restarted.subscribe(),
            bfd: Default::default(),
            events: tokio::sync::broadcast::Sender::new(1),
        };
        let mut ports = BTreeMap::new();
        for (link, end) in network.sessions_of(index) {
            let neighbor = config.neighbor(&network.neighbor_name(link, end)).unwrap().clone();
            let context = SessionContext::new(
                NeighborId(link as u32),
                neighbor,
                SharedStatus::default(),
                channels.clone(),
            );
            let local = network.session_address(link, end);
            let mut port = Port::new(context, end, local, script(network, link, end), rng, now);
            port.ignores_freshness = sabotage == Sabotage::IgnoreFreshness;
            ports.insert(link, port);
        }
        let thread = RibThread {
            inbox,
            closures: mpsc::channel(1).1,
            host: channels.host,
            fib,
            room: channels.room,
            restarted,
            suppliers: Default::default(),
            news: Default::default(),
            outputs: Default::default(),
        };
        Router {
            config,
            current,
            host,
            rib,
            thread,
            batches,
            kernel,
            row_time,
            next_row: None,
            ports,
        }
    }

    pub(crate) fn port(&mut self, link: usize) -> &mut Port {
        self.ports.get_mut(&link).unwrap()
    }

    pub(crate) fn alarm(&self) -> Option<Instant> {
        self.ports
            .values()
            .filter_map(|port| port.alarm)
            .chain(self.rib.poll_timeout())
            .chain(self.next_row)
            .min()
    }

    /// For changes that reset no session.
    pub(crate) fn reload(
        &mut self,
        network: &Network,
        index: usize,
        sabotage: Sabotage,
        now: Instant,
    ) {
        self.config = configuration(network, index, &self.host.borrow(), sabotage);
        self.rib.configure(self.config.clone(), now);
        self.current.send_replace(self.config.clone());
        for port in self.ports.values_mut() {
            port.configure(
                self.config.neighbor(&port.context().neighbor.name).unwrap().clone(),
                now,
            );
        }
    }

    /// Says whether the kernel had news of its links.
    pub(crate) fn notice_links(&mut self, network: &Network, index: usize, now: Instant) -> bool {
        let host = kernel::host(network, index);
        let changed = **self.host.borrow() != host;
        if changed {
            self.host.send_replace(Arc::new(host));
            self.thread.follow_host(&mut self.rib, now);
        }
        changed
    }

    /// Says whether any route was written.
    fn program_kernel(&mut self) -> bool {
        let mut wrote = false;
        while let Ok(batch) = self.batches.try_recv() {
            self.kernel.write(&batch);
            wrote |= !batch.routes.is_empty();
        }
        wrote
    }

    /// Gives the RIB what the sessions have for it. Says whether that was anything.
    pub(crate) fn read_inbox(&mut self, now: Instant) -> bool {
        let mut heard = false;
        while let Some(Some((from, input))) = self.thread.inbox.next().now_or_never() {
            self.program_kernel();
            self.thread.receive(&mut self.rib, from, input, now);
            heard = true;
        }
        heard
    }

    /// Does all that it can at this moment. Says whether routes or sessions were affected.
    pub(crate) fn run(&mut self, now: Instant) -> bool {
        self.rib.handle_timeout(now);
        let mut was_active = self.next_row.take_if(|due| *due <= now).is_some();
        if was_active {
            self.rib.work(now);
        }
        loop {
            let has_more = self.thread.deliver(&mut self.rib);
            let mut active = self.program_kernel();
            for port in self.ports.values_mut() {
                active |= port.run(true, now);
            }
            active |= self.read_inbox(now);
            was_active |= active;
            if !active && !has_more {
                if self.rib.has_work() {
                    self.next_row.get_or_insert(now + self.row_time);
                }
                return was_active;
            }
        }
    }
}
