//! A router's end of a session: the daemon's driver, and what stands where its sockets would be.

use crate::host::LinkId;
use crate::speaker::liaison::{Call, Liaison};
use crate::speaker::tcp_driver::{Connections, TcpDriver};
use crate::speaker::udp_driver::{Datagrams, UdpDriver};
use futures_util::FutureExt;
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_config::{Neighbor, Peering, Transport};
use steadyd_proto::session::{Down, Side};
use steadyd_proto::{Nlri, udp};

/// TCP as BGP sees it: ordered and whole. Each has the number of its connection.
pub(super) enum Segment {
    Syn,
    SynAck,
    Bytes(Vec<u8>),
    Close,
}

pub(super) struct Sockets {
    local: IpAddr,
    next_connection: u64,
    dialing: Option<u64>,
    /// The connection on each side.
    open: [Option<u64>; 2],
    /// What a feed writes as soon as it is established.
    script: Vec<u8>,
    /// What has been sent, for the link to take.
    pub(super) segments: Vec<(u64, Segment)>,
    pub(super) datagrams: Vec<Vec<u8>>,
}

impl Connections for Sockets {
    fn connect(&mut self, _: &Peering, _: Option<LinkId>) {
        self.next_connection += 1;
        self.dialing = Some(self.next_connection);
        self.segments.push((self.next_connection, Segment::Syn));
    }

    fn output(&mut self, side: Side) -> Option<&mut Vec<u8>> {
        let connection = self.open[side as usize]?;
        match self.segments.push_mut((connection, Segment::Bytes(Vec::new()))) {
            (_, Segment::Bytes(bytes)) => Some(bytes),
            _ => None,
        }
    }

    fn close(&mut self, side: Side) {
        self.dialing.take_if(|_| side == Side::Outbound);
        let closed = self.open[side as usize].take();
        self.segments.extend(closed.map(|connection| (connection, Segment::Close)));
    }

    fn establish(&mut self, side: Side, _: Option<Duration>) -> Option<IpAddr> {
        let script = self.script.clone();
        self.output(side)?.extend(script);
        Some(self.local)
    }
}

impl Datagrams for Sockets {
    fn open(&mut self, _: &Peering, _: Option<LinkId>) -> io::Result<(IpAddr, u16)> {
        Ok((self.local, 64))
    }

    fn close(&mut self) {}

    fn send(&mut self, datagram: &[u8]) -> io::Result<()> {
        self.datagrams.push(datagram.to_vec());
        Ok(())
    }
}

pub(super) enum Driver {
    Tcp(Box<TcpDriver>),
    Udp(Box<UdpDriver>),
}

pub(super) struct Port {
    pub(super) end: usize,
    pub(super) driver: Driver,
    pub(super) sockets: Sockets,
    /// When the session next has something to do by itself.
    pub(super) alarm: Option<Instant>,
    /// For each route, the serial number of the datagram that last changed it.
    changed_by: BTreeMap<Nlri, u64>,
    pub(super) ignores_freshness: bool,
}

impl Port {
    pub(super) fn new(
        liaison: Liaison,
        end: usize,
        local: IpAddr,
        script: Vec<u8>,
        rng: &mut fastrand::Rng,
        now: Instant,
    ) -> Port {
        let mut sockets = Sockets {
            local,
            next_connection: rng.u64(..1 << 60),
            dialing: None,
            open: [None; 2],
            script,
            segments: Vec::new(),
            datagrams: Vec::new(),
        };
        let driver = if let Transport::Udp(settings) = liaison.neighbor.peering.transport {
            let mut driver = UdpDriver::new(liaison, settings, std::array::from_fn(|_| rng.u8(..)));
            driver.follow_host(&mut sockets, now);
            Driver::Udp(Box::new(driver))
        } else {
            let mut driver = TcpDriver::new(liaison, rng.u64(..));
            driver.follow_host(&mut sockets, now);
            Driver::Tcp(Box::new(driver))
        };
        Port {
            end,
            driver,
            sockets,
            alarm: None,
            changed_by: BTreeMap::new(),
            ignores_freshness: false,
        }
    }

    pub(super) fn liaison(&self) -> &Liaison {
        match &self.driver {
            Driver::Tcp(driver) => &driver.liaison,
            Driver::Udp(driver) => &driver.liaison,
        }
    }

    pub(super) fn udp(&self) -> Option<&udp::Session> {
        if let Driver::Udp(driver) = &self.driver { Some(&driver.session) } else { None }
    }

    pub(super) fn configure(&mut self, neighbor: Arc<Neighbor>, now: Instant) {
        match &mut self.driver {
            Driver::Tcp(driver) => driver.configure(neighbor, &mut self.sockets, now),
            Driver::Udp(driver) => driver.configure(neighbor, &mut self.sockets, now),
        }
    }

    /// The daemon ends, with these last words or as in a crash. The kernel closes its connections.
    pub(super) fn end(&mut self, why: Option<Down>, now: Instant) {
        match (&mut self.driver, why) {
            (Driver::Tcp(driver), Some(why)) => {
                driver.session.stop(why, None, now);
                driver.act(&mut self.sockets);
            }
            (Driver::Udp(driver), Some(why)) => driver.stop(why, &mut self.sockets, now),
            (_, None) => {}
        }
        Side::BOTH.into_iter().for_each(|side| Connections::close(&mut self.sockets, side));
    }

    pub(super) fn receive_segment(&mut self, connection: u64, segment: Segment, now: Instant) {
        let Driver::Tcp(driver) = &mut self.driver else { return };
        let sockets = &mut self.sockets;
        let side =
            Side::BOTH.into_iter().find(|&side| sockets.open[side as usize] == Some(connection));
        let was_dialing = sockets.dialing.take_if(|dialed| *dialed == connection).is_some();
        match (segment, side) {
            (Segment::Syn, _) if driver.connected(Side::Inbound, sockets, now) => {
                Connections::close(sockets, Side::Inbound);
                sockets.open[Side::Inbound as usize] = Some(connection);
                sockets.segments.push((connection, Segment::SynAck));
            }
            (Segment::SynAck, _)
                if was_dialing && driver.connected(Side::Outbound, sockets, now) =>
            {
                sockets.open[Side::Outbound as usize] = Some(connection);
            }
            (Segment::Bytes(bytes), Some(side)) => {
                assert_eq!(driver.receive(side, &bytes, now), bytes.len())
            }
            (Segment::Close, side) => {
                if let Some(side) = side.or(was_dialing.then_some(Side::Outbound)) {
                    driver.session.disconnected(side, "closed".into(), now);
                }
            }
            _ => sockets.segments.push((connection, Segment::Close)),
        }
        driver.act(sockets);
    }

    /// `serial` rises in the order of sending. Gives a route that it changed after a later one had.
    pub(super) fn receive_datagram(
        &mut self,
        bytes: &[u8],
        serial: u64,
        now: Instant,
    ) -> Option<Nlri> {
        let Driver::Udp(driver) = &mut self.driver else { return None };
        let mut overwritten = None;
        driver.receive(bytes, now);
        while let Some(event) = driver.session.poll_event() {
            match &event {
                udp::Event::Up(_) if self.ignores_freshness => driver.session.ignore_freshness(),
                udp::Event::Update(update) => {
                    let announced = update.announced.iter().flat_map(|routes| &routes.prefixes);
                    for &route in update.withdrawn.iter().chain(announced) {
                        if self.changed_by.insert(route, serial) > Some(serial) {
                            overwritten = Some(route);
                        }
                    }
                }
                _ => {}
            }
            if matches!(event, udp::Event::Up(_)) {
                self.changed_by.clear();
            }
            driver.handle(event);
        }
        overwritten
    }

    /// Does what the neighbor's task would do now. With `is_called` false, the rest of the daemon is
    /// known to have no news for it. Says whether it took routes to send.
    pub(super) fn run(&mut self, is_called: bool, now: Instant) -> bool {
        let mut took_routes = false;
        let mut next = |liaison: &mut Liaison, wants_routes| {
            let call = (is_called || !liaison.may_read())
                .then(|| liaison.next(wants_routes).now_or_never())??;
            took_routes |= matches!(call, Call::Send(_));
            Some(call)
        };
        self.alarm = match &mut self.driver {
            Driver::Tcp(driver) => loop {
                driver.session.handle_timeout(now);
                driver.act(&mut self.sockets);
                let wants_routes = driver.is_established();
                let Some(call) = next(&mut driver.liaison, wants_routes) else {
                    break driver.session.poll_timeout();
                };
                driver.answer(call, &mut self.sockets, now);
            },
            Driver::Udp(driver) => loop {
                driver.handle_timeout(&mut self.sockets, now);
                driver.prepare();
                while driver.transmit(&mut self.sockets, now) {}
                driver.hand_on(now);
                let Some(call) = next(&mut driver.liaison, driver.session.wants_routes()) else {
                    break driver.poll_timeout(now);
                };
                driver.answer(call, &mut self.sockets, now);
            },
        };
        took_routes
    }
}
