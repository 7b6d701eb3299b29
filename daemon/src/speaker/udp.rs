//! One UDP neighbor's task: moves datagrams between its socket and its state machine.

use super::liaison::{Call, Liaison, RESET_PAUSE};
use super::{Command, stream};
use crate::arrival;
use crate::host::LinkId;
use crate::rib::Outgoing;
use crate::worker::sleep_until;
use socket2::{Domain, SockRef, Socket, Type};
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};
use steadyd_proto::Family;
use steadyd_proto::udp::{Event, Refused, Session, Settings};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

/// Datagrams taken in or sent out before other neighbors get a turn.
const BURST: usize = 32;
/// Routes that may wait for the RIB before the neighbor is told to stop.
const MAX_UNSENT_ROUTES: usize = 64 * 1024;
const REOPEN_PAUSE: Duration = Duration::from_secs(1);
/// Silence for so long is worth a line in the log.
const SILENCE: Duration = Duration::from_secs(3);

struct Endpoint {
    socket: UdpSocket,
    local: IpAddr,
    link: Option<LinkId>,
    /// How many datagrams its buffer holds.
    window: u16,
}

pub(super) struct UdpNeighbor {
    liaison: Liaison,
    session: Session,
    settings: Settings,
    port: u16,
    endpoint: Option<Endpoint>,
    /// When to try the socket again, or to complain of silence.
    review_at: Option<Instant>,
    buffer: Vec<u8>,
}

impl UdpNeighbor {
    /// `port` is the one that we listen on.
    pub(super) fn new(
        liaison: Liaison,
        settings: Settings,
        port: u16,
    ) -> anyhow::Result<UdpNeighbor> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed)
            .map_err(|error| anyhow::anyhow!("the kernel gives no random bytes: {error}"))?;
        let session = Session::new(
            liaison.neighbor.peering.session.clone(),
            settings,
            &liaison.neighbor.keys,
            seed,
        );
        Ok(UdpNeighbor {
            liaison,
            session,
            settings,
            port,
            endpoint: None,
            review_at: None,
            buffer: vec![0; 9216],
        })
    }

    pub(super) async fn run(mut self, mut commands: mpsc::Receiver<Box<Command>>) {
        self.follow_host();
        let farewell = loop {
            if self.act() {
                tokio::task::yield_now().await;
            }
            let now = Instant::now();
            let deadline = self.session.poll_timeout(now).into_iter().chain(self.review_at).min();
            let readable = async {
                let Some(endpoint) = &self.endpoint else { return std::future::pending().await };
                endpoint.socket.ready(Interest::READABLE | Interest::ERROR).await
            };
            tokio::select! {
                command = commands.recv() => match command.map(|command| *command) {
                    Some(Command::Accepted(..)) => self.liaison.failed("it connects by TCP: set the same `transport` on both sides".into()),
                    Some(Command::Configure(neighbor)) => {
                        self.session.set_keys(&neighbor.keys);
                        self.liaison.neighbor = neighbor;
                        self.follow_host();
                    }
                    Some(Command::Reset) => self.session.stop(self.liaison.reset(), self.endpoint.as_ref().map(|_| RESET_PAUSE), Instant::now()),
                    Some(Command::Refresh) => {}
                    Some(Command::Stop(why)) => break why,
                    None => return,
                },
                call = self.liaison.next(self.session.wants_routes()) => match call {
                    Call::Host => self.follow_host(),
                    Call::Send(outgoing) => offer(&mut self.session, &outgoing),
                    Call::Pause(why, pause) => self.session.stop(why, Some(pause), Instant::now()),
                    Call::CaughtUp => {}
                },
                _ = readable => {}
                () = sleep_until(deadline), if deadline.is_none_or(|at| at > now) => self.review(),
                () = std::future::ready(()), if deadline.is_some_and(|at| at <= now) => self.review(),
            }
        };
        self.session.stop(farewell, None, Instant::now());
        self.act();
        self.liaison.finish().await;
    }

    fn review(&mut self) {
        if self.review_at.take_if(|at| *at <= Instant::now()).is_none() {
            return;
        }
        if self.endpoint.is_none() {
            self.follow_host();
        } else if self.liaison.status.lock().reason.is_none() && !self.liaison.is_established() {
            let port = self.liaison.neighbor.peering.port;
            self.liaison.failed(format!(
                "no answer: check that it runs, and that UDP port {port} is open both ways"
            ));
        }
    }

    fn follow_host(&mut self) {
        let (place, now) = (self.liaison.place(), Instant::now());
        if self
            .endpoint
            .as_ref()
            .is_some_and(|open| place == Ok(open.link) && self.liaison.is_local(open.local))
        {
            return;
        }
        self.session.stop(self.liaison.displace(&place), None, now);
        self.act();
        self.endpoint = None;
        match place.map(|link| self.open(link)) {
            Ok(Ok(endpoint)) => {
                (self.endpoint, self.review_at) = (Some(endpoint), Some(now + SILENCE));
                self.liaison.status.lock().reason = None;
                self.session.start(now);
            }
            Ok(Err(error)) => {
                self.review_at = Some(now + REOPEN_PAUSE);
                self.liaison.failed(format!(
                    "cannot open a UDP socket toward it on port {}: {error}",
                    self.port
                ));
            }
            Err(why) => self.liaison.failed(why),
        }
    }

    /// A socket of its own for each neighbor: the kernel sorts the datagrams, drops those of
    /// strangers, and gives each neighbor a buffer that no other can fill.
    fn open(&self, link: Option<LinkId>) -> io::Result<Endpoint> {
        let peering = &self.liaison.neighbor.peering;
        let remote = stream::scoped(peering.address, peering.port, link);
        let socket = Socket::new(Domain::for_address(remote), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        stream::mark(SockRef::from(&socket), remote.is_ipv6(), peering.ttl(), link)?;
        peering.ttl_security.then(|| arrival::prepare(&socket, remote.is_ipv6())).transpose()?;
        crate::sys::forbid_fragments(&socket, remote.is_ipv6())?;
        if remote.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_recv_buffer_size(2 << 20)?;
        socket.set_send_buffer_size(2 << 20)?;
        let any = Family::of(remote.ip()).unspecified();
        socket
            .bind(&stream::scoped(peering.local_address.unwrap_or(any), self.port, link).into())?;
        socket.connect(&remote.into())?;
        // The kernel charges a datagram at about twice its size.
        let window = (socket.recv_buffer_size()? / (2 * self.settings.max_datagram + 512))
            .clamp(4, 1024) as u16;
        let socket = UdpSocket::from_std(socket.into())?;
        Ok(Endpoint { local: socket.local_addr()?.ip(), socket, link, window })
    }

    /// Reads, hands on, and writes. Says whether that was much work.
    fn act(&mut self) -> bool {
        self.session.set_restarted(self.liaison.restarted());
        let room = self.liaison.unsent_routes() < MAX_UNSENT_ROUTES;
        self.session.set_window(
            self.endpoint.as_ref().filter(|_| room).map_or(0, |endpoint| endpoint.window),
        );
        // Reading comes first: if it is we who were slow, the neighbor's answer is waiting.
        let read = (0..BURST).take_while(|_| self.read()).count();
        let written = (0..BURST).take_while(|_| self.write()).count();
        while let Some(event) = self.session.poll_event() {
            match event {
                Event::Up(agreement) => self
                    .endpoint
                    .iter()
                    .for_each(|open| self.liaison.up(agreement.clone(), open.local, open.link)),
                Event::Update(update) => self.liaison.update(update),
                Event::Down(why) => self.liaison.down(&why),
                Event::Failed(why) => self.liaison.failed(why.to_string()),
            }
        }
        // Malformed routes never reach the RIB's count, but the session holds their names.
        if self.session.routes_held()
            > 2 * self.liaison.neighbor.max_prefixes as usize + MAX_UNSENT_ROUTES
        {
            let (why, pause) = self.liaison.over_limit(Family::Ipv4);
            self.session.stop(why, Some(pause), Instant::now());
        }
        let mut status = self.liaison.status.lock();
        status.state = self.session.state();
        status.datagrams = Some((self.session.counts(), self.session.round_trip()));
        read + written >= BURST / 4
    }

    fn read(&mut self) -> bool {
        let Some(Endpoint { socket, .. }) = &self.endpoint else { return false };
        // Straight from the socket, because the event loop may not have heard of it yet.
        let outcome = arrival::receive(socket, &mut self.buffer);
        if outcome
            .as_ref()
            .is_ok_and(|datagram| Some(datagram.ttl) < self.liaison.neighbor.peering.least_ttl())
        {
            self.liaison.warn("a datagram's TTL is too low: set `ttl-security` on both sides");
            return true;
        }
        match outcome
            .map(|datagram| self.session.receive(&self.buffer[..datagram.len], Instant::now()))
        {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                for interest in [Interest::READABLE, Interest::ERROR] {
                    socket.try_io(interest, || Err::<(), _>(error.kind().into())).ok();
                }
                return false;
            }
            Err(error) => self.complain(&error),
            Ok(Err(Refused::Forged)) if !self.liaison.is_established() => {
                self.liaison.failed(
                    "its datagrams are not signed with our key: compare `key` on both sides".into(),
                );
            }
            Ok(_) => {}
        }
        true
    }

    /// A datagram that the socket does not take is lost like any other.
    fn write(&mut self) -> bool {
        let Some(datagram) = self.session.poll_transmit(Instant::now()) else { return false };
        if let Some(Err(error)) =
            self.endpoint.as_ref().map(|open| SockRef::from(&open.socket).send(&datagram))
        {
            self.complain(&error);
        }
        true
    }

    /// Errors come from ICMP, which anyone can forge, so they explain and never act.
    fn complain(&mut self, error: &io::Error) {
        let port = self.liaison.neighbor.peering.port;
        match error.raw_os_error() {
            Some(libc::EMSGSIZE) => {
                self.liaison.warn("datagrams are too large for the link: lower `packet-size`")
            }
            Some(libc::ECONNREFUSED) if !self.liaison.is_established() => {
                self.liaison.failed(format!("nothing listens on UDP port {port} there yet: does it have `transport = \"udp\"` for us?"));
            }
            _ => {}
        }
    }
}

pub(crate) fn offer(session: &mut Session, outgoing: &Outgoing) {
    outgoing.withdrawn.iter().for_each(|&route| session.withdraw(route));
    for (attributes, next_hop, routes) in outgoing.announcements() {
        session.announce(attributes, next_hop, routes);
    }
    if outgoing.end_of_rib.enabled().next().is_some() {
        session.end_of_rib();
    }
}
