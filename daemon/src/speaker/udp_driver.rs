//! Joins one UDP neighbor's state machine to the RIB. It has no socket and reads no clock, so the
//! neighbor's task and the simulator run the same code.
//!
//! The owner calls [`UdpDriver::prepare`], moves datagrams, and then calls [`UdpDriver::hand_on`].

use super::context::{Call, RESET_PAUSE, SessionContext};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_config::{Neighbor, Peering};
use steadyd_proto::Notification;
use steadyd_proto::session::{Down, State};
use steadyd_proto::udp::{Event, Refused, Session, Settings};
use steadyd_rib::Outgoing;
use steadyd_rib::host::LinkId;
use tracing::{info, warn};

/// Routes that may wait for the RIB before the neighbor is told to stop.
const MAX_UNSENT_ROUTES: usize = 64 * 1024;
const REOPEN_PAUSE: Duration = Duration::from_secs(1);
/// Silence for so long is worth a line in the log.
const SILENCE: Duration = Duration::from_secs(3);

/// The socket toward one neighbor.
pub trait Datagrams {
    /// Opens it in place of any earlier one. Gives our address, and how many datagrams it can hold.
    fn open(&mut self, peering: &Peering, link: Option<LinkId>) -> io::Result<(IpAddr, u16)>;
    fn close(&mut self);
    fn send(&mut self, datagram: &[u8]) -> io::Result<()>;
}

#[derive(Clone, Copy)]
struct Endpoint {
    local: IpAddr,
    link: Option<LinkId>,
    window: u16,
}

pub struct UdpDriver {
    pub context: SessionContext,
    pub session: Session,
    endpoint: Option<Endpoint>,
    /// When to try the socket again, or to complain of silence.
    review_at: Option<Instant>,
}

impl UdpDriver {
    /// `seed` must be random and secret.
    pub fn new(context: SessionContext, settings: Settings, seed: [u8; 32]) -> UdpDriver {
        let neighbor = &context.neighbor;
        let session =
            Session::new(neighbor.peering.session.clone(), settings, &neighbor.keys, seed);
        UdpDriver { context, session, endpoint: None, review_at: None }
    }

    /// Takes new keys that need no reset.
    pub fn configure(&mut self, neighbor: Arc<Neighbor>, io: &mut impl Datagrams, now: Instant) {
        self.session.set_keys(&neighbor.keys);
        if self.context.configure(neighbor) {
            self.reset(now);
        }
        self.follow_host(io, now);
    }

    pub fn reset(&mut self, now: Instant) {
        self.session.stop(self.context.reset(), self.endpoint.map(|_| RESET_PAUSE), now);
    }

    /// Ends the session, and tells the neighbor and the RIB.
    pub fn stop(&mut self, why: Down, io: &mut impl Datagrams, now: Instant) {
        self.session.stop(why, None, now);
        while self.transmit(io, now) {}
        self.hand_on(now);
    }

    pub fn answer(&mut self, call: Call, io: &mut impl Datagrams, now: Instant) {
        match call {
            Call::Host => self.follow_host(io, now),
            Call::Send(outgoing) => self.offer(&outgoing),
            Call::Pause(why, pause) => self.session.stop(why, Some(pause), now),
            Call::CaughtUp => {}
        }
    }

    fn offer(&mut self, outgoing: &Outgoing) {
        outgoing.withdrawn.iter().for_each(|&route| self.session.withdraw(route));
        for (attributes, next_hop, routes) in outgoing.announcements() {
            self.session.announce(attributes, next_hop, routes);
        }
        if outgoing.end_of_rib.enabled().next().is_some() {
            self.session.end_of_rib();
        }
    }

    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        self.session.poll_timeout(now).into_iter().chain(self.review_at).min()
    }

    pub fn handle_timeout(&mut self, io: &mut impl Datagrams, now: Instant) {
        if self.review_at.take_if(|at| *at <= now).is_none() {
            return;
        }
        let Some(Endpoint { link, .. }) = self.endpoint else { return self.follow_host(io, now) };
        if self.session.state() != State::OpenSent {
            return;
        }
        // Linux 6.1 lets a socket go on using an IPv6 route that has been deleted. A new one looks again.
        if let Ok((local, window)) = io.open(&self.context.neighbor.peering, link) {
            self.endpoint = Some(Endpoint { local, link, window });
        }
        if self.context.status.lock().reason.is_none() {
            let port = self.context.neighbor.peering.port;
            self.context.failed(format!(
                "no answer: check that it runs, and that UDP port {port} is open both ways"
            ));
        }
    }

    /// Starts when the neighbor's link appears, and stops at once when it goes.
    pub fn follow_host(&mut self, io: &mut impl Datagrams, now: Instant) {
        let place = self.context.place();
        let is_in_place =
            |open: Endpoint| place == Ok(open.link) && self.context.is_local(open.local);
        if self.endpoint.is_some_and(is_in_place) {
            return;
        }
        let why = self.context.displace(&place);
        self.stop(why, io, now);
        self.endpoint = None;
        io.close();
        let link = match place {
            Ok(link) => link,
            Err(why) => return self.context.failed(why),
        };
        match io.open(&self.context.neighbor.peering, link) {
            Ok((local, window)) => {
                self.endpoint = Some(Endpoint { local, link, window });
                self.review_at = Some(now + SILENCE);
                self.context.status.lock().reason = None;
                self.session.start(now);
            }
            Err(error) => {
                self.review_at = Some(now + REOPEN_PAUSE);
                self.context.failed(error.to_string());
            }
        }
    }

    /// Brings what the session tells the neighbor about us up to date.
    pub fn prepare(&mut self) {
        self.session.set_restarted(self.context.restarted());
        let has_room = self.context.unsent_routes() < MAX_UNSENT_ROUTES;
        self.session.set_window(self.endpoint.filter(|_| has_room).map_or(0, |open| open.window));
    }

    pub fn receive(&mut self, datagram: &[u8], now: Instant) {
        if self.session.receive(datagram, now) == Err(Refused::Forged)
            && !self.context.is_established()
        {
            self.context.failed(
                "its datagrams are not signed with our key: compare `key` on both sides".into(),
            );
        }
    }

    /// Sends one datagram, if one is due. One that the socket does not take is lost like any other.
    pub fn transmit(&mut self, io: &mut impl Datagrams, now: Instant) -> bool {
        let Some(datagram) = self.session.poll_transmit(now) else { return false };
        if let Err(error) = io.send(&datagram) {
            self.complain(&error);
        }
        true
    }

    /// Errors come from ICMP, which anyone can forge, so they explain and never act.
    pub fn complain(&mut self, error: &io::Error) {
        if error.kind() == io::ErrorKind::ConnectionRefused && !self.context.is_established() {
            let port = self.context.neighbor.peering.port;
            self.context.failed(format!("nothing listens on UDP port {port} there yet: does it have `transport = \"udp\"` for us?"));
        }
    }

    pub fn handle(&mut self, event: Event) {
        match event {
            Event::Up(agreement) => {
                if let Some(open) = self.endpoint {
                    self.context.up(agreement, ((open.local, 0).into(), 0), open.link);
                }
            }
            Event::Update(update) => self.context.update(update),
            Event::Down(why) => self.context.down(&why),
            Event::Failed(why) => self.context.attempt_failed(&why),
        }
    }

    /// Passes the session's events on to the RIB, and its figures to the status.
    pub fn hand_on(&mut self, now: Instant) {
        self.bound_memory(now);
        while let Some(event) = self.session.poll_event() {
            self.handle(event);
        }
        if self.endpoint.is_some() && self.session.state() == State::OpenSent {
            self.review_at.get_or_insert(now + SILENCE);
        }
        self.report_path_mtu();
        let mut status = self.context.status.lock();
        status.state = self.session.state();
        status.datagrams = Some((self.session.counts(), self.session.round_trip()));
    }

    /// The session holds the name of every route, also of those that `max-prefixes` does not count.
    fn bound_memory(&mut self, now: Instant) {
        let neighbor = &self.context.neighbor;
        let most = 2 * neighbor.max_prefixes.max(Neighbor::DEFAULT_MAX_PREFIXES) as usize;
        if self.session.routes_held() > most {
            let why =
                format!("it sent more than {most} routes, counting malformed ones and our own");
            let why = Down::Refused(Notification::TOO_MANY_PREFIXES, why);
            self.session.stop(why, Some(neighbor.max_prefixes_retry), now);
        }
    }

    fn report_path_mtu(&mut self) {
        let neighbor = &self.context.neighbor;
        let headers = if neighbor.peering.address.is_ipv4() { 28 } else { 48 };
        let mtu = self.session.path_limit().map(|datagram| datagram + headers);
        if std::mem::replace(&mut self.context.status.lock().path_mtu, mtu) == mtu {
            return;
        }
        match mtu {
            Some(mtu) => {
                warn!(neighbor = %neighbor.name, "the path drops packets of over {mtu} bytes, so smaller datagrams are sent: mend its MTU, or lower `packet-size`")
            }
            None if self.context.is_established() => {
                info!(neighbor = %neighbor.name, "the path carries `packet-size` again")
            }
            None => {}
        }
    }
}
