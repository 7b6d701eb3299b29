//! Virtual time, and the links between routers.

use super::faults::{Sabotage, Weather};
use super::router::{self, Port, Router, Session};
use super::tcp::Pipes;
use super::verdict::Failure;
use crate::rib::{Event, NeighborId};
use fastrand::Rng;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use steadyd_model::Network;
use steadyd_proto::udp;

#[derive(Clone)]
pub(super) struct Datagram {
    /// Rises in the order of sending.
    serial: u64,
    link: usize,
    to: usize,
    bytes: Vec<u8>,
}

pub(super) enum Happening {
    Datagram(Datagram),
    /// The front of a TCP link's pipe toward this end is due.
    Segment(usize, usize),
}

pub(super) struct World {
    pub(super) network: Network,
    pub(super) routers: Vec<Router>,
    pub(super) rng: Rng,
    pub(super) now: Instant,
    pub(super) sabotage: Sabotage,
    /// By link.
    pub(super) weather: Vec<Weather>,
    pub(super) pipes: Vec<Pipes>,
    pub(super) agenda: BTreeMap<(Instant, u64), Happening>,
    /// When each router next has something to do by itself.
    alarms: Vec<Option<Instant>>,
    serial: u64,
    /// When a route was last sent, received or installed, or a session came or went.
    pub(super) last_activity: Instant,
    pub(super) steps: u64,
    pub(super) failure: Option<Failure>,
}

impl World {
    pub(super) fn new(network: Network, mut rng: Rng, sabotage: Sabotage) -> World {
        let now = Instant::now();
        let boot = |index| {
            Router::boot(&network, index, router::load(&network, index, sabotage), &mut rng, now)
        };
        let routers: Vec<_> = (0..network.routers.len()).map(boot).collect();
        World {
            weather: network.links.iter().map(|_| Weather::random(&mut rng)).collect(),
            pipes: network.links.iter().map(|_| Pipes::default()).collect(),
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

    pub(super) fn schedule(&mut self, after: Duration, happening: Happening) {
        self.serial += 1;
        self.agenda.insert((self.now + after, self.serial), happening);
    }

    /// Does the next thing that is due by `limit`. False, with the clock there, if nothing is.
    pub(super) fn step(&mut self, limit: Instant) -> bool {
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

    pub(super) fn run_for(&mut self, time: Duration) -> Result<(), Failure> {
        let limit = self.now + time;
        while self.failure.is_none() && self.step(limit) {}
        self.failure.take().map_or(Ok(()), Err)
    }

    pub(super) fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Segment(link, end) => self.deliver_segment(link, end),
            Happening::Datagram(Datagram { serial, link, to, bytes }) => {
                if let Session::Udp(session) = &mut self.routers[to].port(link).session
                    && self.network.links[link].up
                {
                    session.receive(&bytes, self.now).ok();
                    self.drain_udp(to, link, Some(serial));
                    self.attend(to, link);
                }
            }
        }
    }

    /// Like the daemon, wakes only the part whose time has come.
    fn wake(&mut self, index: usize) {
        let is_due = |(_, port): &(&usize, &Port)| port.alarm.is_some_and(|at| at <= self.now);
        match self.routers[index].ports.iter().find(is_due) {
            Some((&link, _)) => self.attend(index, link),
            None => self.pump(index),
        }
    }

    /// Runs one session, and the rest of its router only if it has news.
    pub(super) fn attend(&mut self, index: usize, link: usize) {
        self.run_session(index, link);
        if self.routers[index].has_news {
            self.pump(index);
        } else {
            self.alarms[index] = self.routers[index].alarm();
        }
    }

    fn run_session(&mut self, index: usize, link: usize) {
        self.transmit(index, link);
        self.drain_udp(index, link, None);
        self.drain_tcp(index, link);
        let port = self.routers[index].port(link);
        port.alarm = match &port.session {
            Session::Udp(session) => session.poll_timeout(self.now),
            Session::Tcp(session) => session.poll_timeout(),
        };
    }

    /// Lets a router do all that it can at this moment.
    pub(super) fn pump(&mut self, index: usize) {
        let links: Vec<usize> = self.routers[index].ports.keys().copied().collect();
        self.routers[index].rib.handle_timeout(self.now);
        loop {
            self.routers[index].note_restart();
            links.iter().for_each(|&link| self.run_session(index, link));
            if !self.export(index) {
                break;
            }
        }
        let router = &mut self.routers[index];
        if router.program_kernel() {
            self.last_activity = self.now;
        }
        router.has_news = false;
        self.alarms[index] = router.alarm();
    }

    fn export(&mut self, index: usize) -> bool {
        let mut sent = Vec::new();
        let worked = self.routers[index].rib.poll_exports(
            |_| true,
            |NeighborId(link), outgoing| sent.push((link as usize, outgoing)),
        );
        for (link, outgoing) in sent {
            self.last_activity = self.now;
            let port = self.routers[index].port(link);
            match (&mut port.session, &port.agreement) {
                (Session::Udp(session), _) => crate::speaker::udp::offer(session, &outgoing),
                (Session::Tcp(_), agreement) => {
                    let (mut bytes, end) = (Vec::new(), port.end);
                    outgoing.pack(&mut bytes, agreement.as_ref().unwrap().encoding);
                    self.write(link, end, bytes);
                }
            }
        }
        worked
    }

    fn transmit(&mut self, index: usize, link: usize) {
        while let Session::Udp(session) = &mut self.routers[index].port(link).session
            && let Some(bytes) = session.poll_transmit(self.now)
        {
            let datagram = Datagram {
                serial: self.serial + 1,
                link,
                to: self.network.across(link, index),
                bytes,
            };
            self.serial += 1;
            for delay in self.weather[link].fates(&mut self.rng) {
                self.schedule(delay, Happening::Datagram(datagram.clone()));
            }
        }
    }

    /// `serial` is that of the datagram that has just arrived.
    pub(super) fn drain_udp(&mut self, index: usize, link: usize, serial: Option<u64>) {
        let (router, now) = (&mut self.routers[index], self.now);
        while let Session::Udp(session) = &mut router.port(link).session
            && let Some(event) = session.poll_event()
        {
            match event {
                udp::Event::Up(agreement) => {
                    if self.sabotage == Sabotage::IgnoreFreshness {
                        session.ignore_freshness();
                    }
                    router.session_up(link, agreement, now);
                }
                udp::Event::Update(update) => {
                    let routes = update
                        .withdrawn
                        .iter()
                        .chain(update.announced.iter().flat_map(|a| &a.prefixes));
                    for (&route, serial) in routes.zip(serial.into_iter().cycle()) {
                        if router.port(link).changed_by.insert(route, serial) > Some(serial) {
                            self.failure = Some(Failure::Overwritten(format!(
                                "{route:?} at router {index}, link {link}"
                            )));
                        }
                    }
                    router.tell(link, Event::from(update), now);
                }
                udp::Event::Down(why) => router.session_down(link, &why, now),
                udp::Event::Failed(_) => continue,
            }
            self.last_activity = now;
        }
    }
}
