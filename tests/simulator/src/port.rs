//! A router's end of a session: the daemon's driver, and what stands where its sockets would be.

use futures_util::FutureExt;
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd::simulator::{Call, SessionContext};
use steadyd::simulator::{Connections, TcpDriver};
use steadyd::simulator::{Datagrams, UdpDriver};
use steadyd_config::{Neighbor, Peering, Transport};
use steadyd_proto::session::{Down, Side};
use steadyd_proto::{Nlri, udp};
use steadyd_rib::host::LinkId;

/// TCP as BGP sees it: ordered and whole. Each has the number of its connection.
pub(crate) enum Segment {
    Syn,
    SynAck,
    Bytes(Vec<u8>),
    Close,
}

pub(crate) struct Sockets {
    local: IpAddr,
    next_connection: u64,
    dialing: Option<u64>,
    /// The connection on each side.
    open: [Option<u64>; 2],
    /// What a feed writes as soon as it is established.
    script: Vec<u8>,
    /// What has been sent, for the link to take.
    pub(crate) segments: Vec<(u64, Segment)>,
    pub(crate) datagrams: Vec<Vec<u8>>,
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

    fn establish(
        &mut self,
        side: Side,
        _: Option<Duration>,
    ) -> Option<(std::net::SocketAddr, u16)> {
        let script = self.script.clone();
        self.output(side)?.extend(script);
        Some(((self.local, 0).into(), 0))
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

pub(crate) enum Driver {
    Tcp(Box<TcpDriver>),
    Udp(Box<UdpDriver>),
}

pub(crate) struct Port {
    pub(crate) end: usize,
    pub(crate) driver: Driver,
    pub(crate) sockets: Sockets,
    /// When the session next has something to do by itself.
    pub(crate) alarm: Option<Instant>,
    /// For each route, the serial number of the datagram that last changed it.
    changed_by: BTreeMap<Nlri, u64>,
    pub(crate) ignores_freshness: bool,
}

impl Port {
    pub(crate) fn new(
        context: SessionContext,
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
        let driver = if let Transport::Udp(settings) = context.neighbor.peering.transport {
            let mut driver = UdpDriver::new(context, settings, std::array::from_fn(|_| rng.u8(..)));
            driver.follow_host(&mut sockets, now);
            Driver::Udp(Box::new(driver))
        } else {
            let mut driver = TcpDriver::new(context, rng.u64(..));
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

    pub(crate) fn context(&self) -> &SessionContext {
        match &self.driver {
            Driver::Tcp(driver) => &driver.context,
            Driver::Udp(driver) => &driver.context,
        }
    }

    pub(crate) fn udp(&self) -> Option<&udp::Session> {
        if let Driver::Udp(driver) = &self.driver { Some(&driver.session) } else { None }
    }

    pub(crate) fn configure(&mut self, neighbor: Arc<Neighbor>, now: Instant) {
        match &mut self.driver {
            Driver::Tcp(driver) => driver.configure(neighbor, &mut self.sockets, now),
            Driver::Udp(driver) => driver.configure(neighbor, &mut self.sockets, now),
        }
    }

    /// The daemon ends, with these last words or as in a crash. The kernel closes its connections.
    pub(crate) fn end(&mut self, why: Option<Down>, now: Instant) {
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

    pub(crate) fn receive_segment(&mut self, connection: u64, segment: Segment, now: Instant) {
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
    pub(crate) fn receive_datagram(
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
    pub(crate) fn run(&mut self, is_called: bool, now: Instant) -> bool {
        let mut took_routes = false;
        let mut next = |context: &mut SessionContext, wants_routes| {
            let call = (is_called || !context.may_read())
                .then(|| context.next(wants_routes).now_or_never())??;
            took_routes |= matches!(call, Call::Send(_));
            Some(call)
        };
        self.alarm = match &mut self.driver {
            Driver::Tcp(driver) => loop {
                driver.session.handle_timeout(now);
                driver.act(&mut self.sockets);
                let wants_routes = driver.is_established();
                let Some(call) = next(&mut driver.context, wants_routes) else {
                    break driver.session.poll_timeout();
                };
                driver.answer(call, &mut self.sockets, now);
            },
            Driver::Udp(driver) => loop {
                driver.handle_timeout(&mut self.sockets, now);
                driver.prepare();
                while driver.transmit(&mut self.sockets, now) {}
                driver.hand_on(now);
                let Some(call) = next(&mut driver.context, driver.session.wants_routes()) else {
                    break driver.poll_timeout(now);
                };
                driver.answer(call, &mut self.sockets, now);
            },
        };
        took_routes
    }
}
