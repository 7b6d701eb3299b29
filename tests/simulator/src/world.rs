//! Virtual time, and the links between routers.

use crate::faults::Weather;
use crate::port::Segment;
use crate::router::Router;
use crate::sabotage::Sabotage;
use crate::verdict::Failure;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use steadyd_model::Network;

/// By TCP, loss turns into this much delay.
const RETRANSMISSION: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(crate) struct Datagram {
    /// Rises in the order of sending.
    serial: u64,
    link: usize,
    to: usize,
    bytes: Vec<u8>,
}

pub(crate) enum Happening {
    Datagram(Datagram),
    /// The front of a TCP link's pipe toward this end is due.
    Segment(usize, usize),
}

pub(crate) struct World {
    pub(crate) network: Network,
    pub(crate) routers: Vec<Router>,
    pub(crate) rng: Rng,
    pub(crate) now: Instant,
    pub(crate) sabotage: Sabotage,
    /// By link.
    pub(crate) weather: Vec<Weather>,
    /// Whether packets cross it.
    pub(crate) carries: Vec<bool>,
    /// The TCP segments on their way to each end, with their connections.
    pipes: Vec<[Vec<(u64, Segment)>; 2]>,
    pub(crate) agenda: BTreeMap<(Instant, u64), Happening>,
    /// When each router next has something to do by itself.
    alarms: Vec<Option<Instant>>,
    serial: u64,
    /// When a route was last sent, received or installed, or a session came or went.
    pub(crate) last_activity: Instant,
    pub(crate) steps: u64,
    pub(crate) failure: Option<Failure>,
}

impl World {
    pub(crate) fn new(network: Network, mut rng: Rng, sabotage: Sabotage) -> World {
        let now = Instant::now();
        let boot = |index| Router::start(&network, index, None, sabotage, &mut rng, now);
        let routers: Vec<_> = (0..network.routers.len()).map(boot).collect();
        World {
            weather: network.links.iter().map(|_| Weather::random(&mut rng)).collect(),
            pipes: network.links.iter().map(|_| Default::default()).collect(),
            carries: (0..network.links.len()).map(|link| network.carries(link)).collect(),
            alarms: vec![Some(now); routers.len()],
            network,
            routers,
            rng,
            now,
            sabotage,
            agenda: BTreeMap::new(),
            serial: 0,
            last_activity: now,
            steps: 0,
            failure: None,
        }
    }

    pub(crate) fn schedule(&mut self, after: Duration, happening: Happening) {
        self.serial += 1;
        self.agenda.insert((self.now + after, self.serial), happening);
    }

    /// Does the next thing that is due by `limit`. False, with the clock there, if nothing is.
    pub(crate) fn step(&mut self, limit: Instant) -> bool {
        let alarm =
            self.alarms.iter().enumerate().filter_map(|(index, at)| Some(((*at)?, index))).min();
        let arrival = self.agenda.keys().next().map(|key| key.0);
        let next = alarm.map(|alarm| alarm.0).into_iter().chain(arrival).fold(limit, Instant::min);
        self.now = self.now.max(next);
        self.steps += 1;
        if arrival == Some(next)
            && let Some((_, happening)) = self.agenda.pop_first()
        {
            self.happen(happening);
        } else if let Some((_, index)) = alarm.filter(|alarm| alarm.0 == next) {
            self.wake(index);
        } else {
            return false;
        }
        true
    }

    pub(crate) fn run_for(&mut self, time: Duration) -> Result<(), Failure> {
        let limit = self.now + time;
        while self.failure.is_none() && self.step(limit) {}
        self.failure.take().map_or(Ok(()), Err)
    }

    pub(crate) fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Segment(link, end) if !self.carries[link] => {
                self.schedule(10 * RETRANSMISSION, Happening::Segment(link, end))
            }
            Happening::Segment(link, end) => {
                let index = self.network.links[link].ends[end].router;
                // Whatever has queued up behind the front arrives with it.
                for (connection, segment) in std::mem::take(&mut self.pipes[link][end]) {
                    self.routers[index].port(link).receive_segment(connection, segment, self.now);
                }
                self.attend(index, link);
            }
            Happening::Datagram(datagram) if !self.carries[datagram.link] => {}
            Happening::Datagram(Datagram { serial, link, to, bytes }) => {
                if let Some(route) =
                    self.routers[to].port(link).receive_datagram(&bytes, serial, self.now)
                {
                    self.failure = Some(Failure::Overwritten(format!(
                        "{route:?} at router {to}, link {link}"
                    )));
                }
                self.attend(to, link);
            }
        }
    }

    /// Like the daemon, wakes only the part whose time has come.
    fn wake(&mut self, index: usize) {
        let mut ports = self.routers[index].ports.iter();
        match ports.find(|(_, port)| port.alarm.is_some_and(|at| at <= self.now)) {
            Some((&link, _)) => self.attend(index, link),
            None => self.pump(index),
        }
    }

    /// Runs one session, and the rest of its router only if it has news.
    pub(crate) fn attend(&mut self, index: usize, link: usize) {
        let router = &mut self.routers[index];
        let took_routes = router.port(link).run(false, self.now);
        if router.read_inbox(self.now) || took_routes {
            self.last_activity = self.now;
            return self.pump(index);
        }
        self.alarms[index] = router.alarm();
        self.transmit(index, link);
    }

    /// Lets a router do all that it can at this moment.
    pub(crate) fn pump(&mut self, index: usize) {
        if self.routers[index].run(self.now) {
            self.last_activity = self.now;
        }
        self.alarms[index] = self.routers[index].alarm();
        self.transmit_all(index);
    }

    pub(crate) fn transmit_all(&mut self, index: usize) {
        for link in Vec::from_iter(self.routers[index].ports.keys().copied()) {
            self.transmit(index, link);
        }
    }

    /// Puts what a port has sent on its link.
    fn transmit(&mut self, index: usize, link: usize) {
        let port = self.routers[index].port(link);
        let far_end = 1 - port.end;
        let datagrams = std::mem::take(&mut port.sockets.datagrams);
        let pipe = &mut self.pipes[link][far_end];
        let starts_pipe = pipe.is_empty() && !port.sockets.segments.is_empty();
        pipe.append(&mut port.sockets.segments);
        if starts_pipe {
            let fates = self.weather[link].fates(&mut self.rng, 0);
            let delay = fates.first().map_or(RETRANSMISSION, |&delay| delay.min(RETRANSMISSION));
            self.schedule(delay, Happening::Segment(link, far_end));
        }
        for bytes in datagrams {
            self.serial += 1;
            let to = self.network.across(link, index);
            let datagram = Datagram { serial: self.serial, link, to, bytes };
            for delay in self.weather[link].fates(&mut self.rng, datagram.bytes.len()) {
                self.schedule(delay, Happening::Datagram(datagram.clone()));
            }
        }
    }
}
