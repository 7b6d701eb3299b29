//! One UDP neighbor's task: moves datagrams between its socket and its [`UdpDriver`].

use super::Command;
use super::context::SessionContext;
use super::udp_driver::{Datagrams, UdpDriver};
use socket2::{Domain, SockRef, Socket, Type};
use std::io;
use std::net::IpAddr;
use std::time::Instant;
use steadyd_config::Peering;
use steadyd_kernel::arrival;
use steadyd_kernel::socket::{mark, scoped};
use steadyd_kernel::sys::sleep_until;
use steadyd_proto::Family;
use steadyd_proto::udp::Settings;
use steadyd_rib::host::LinkId;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

/// Datagrams taken in or sent out before other neighbors get a turn.
const BURST: usize = 32;

/// A socket of its own for each neighbor: the kernel sorts the datagrams, drops those of
/// strangers, and gives each neighbor a buffer that no other can fill.
struct NeighborSocket {
    socket: Option<UdpSocket>,
    /// The port that we listen on.
    port: u16,
    max_datagram: usize,
}

impl NeighborSocket {
    fn bind(&mut self, peering: &Peering, link: Option<LinkId>) -> io::Result<(IpAddr, u16)> {
        let remote = scoped(peering.address, peering.port, link);
        let socket = Socket::new(Domain::for_address(remote), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        mark(SockRef::from(&socket), remote.is_ipv6(), peering.ttl(), link)?;
        peering.ttl_security.then(|| arrival::prepare(&socket, remote.is_ipv6())).transpose()?;
        steadyd_kernel::sys::forbid_fragments(&socket, remote.is_ipv6())?;
        if remote.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_recv_buffer_size(2 << 20)?;
        socket.set_send_buffer_size(2 << 20)?;
        let any = Family::of(remote.ip()).unspecified();
        socket.bind(&scoped(peering.local_address.unwrap_or(any), self.port, link).into())?;
        socket.connect(&remote.into())?;
        // The kernel charges a datagram at about twice its size.
        let window = (socket.recv_buffer_size()? / (2 * self.max_datagram + 512)).clamp(4, 1024);
        let socket = UdpSocket::from_std(socket.into())?;
        let local = socket.local_addr()?.ip();
        self.socket = Some(socket);
        Ok((local, window as u16))
    }

    async fn readable(&self) {
        let Some(socket) = &self.socket else { return std::future::pending().await };
        socket.ready(Interest::READABLE | Interest::ERROR).await.ok();
    }
}

impl Datagrams for NeighborSocket {
    fn open(&mut self, peering: &Peering, link: Option<LinkId>) -> io::Result<(IpAddr, u16)> {
        self.bind(peering, link).map_err(|error| {
            io::Error::other(format!(
                "cannot open a UDP socket toward it on port {}: {error}",
                self.port
            ))
        })
    }

    fn close(&mut self) {
        self.socket = None;
    }

    fn send(&mut self, datagram: &[u8]) -> io::Result<()> {
        self.socket.as_ref().map_or(Ok(()), |socket| SockRef::from(socket).send(datagram).map(drop))
    }
}

pub(super) struct UdpNeighbor {
    driver: UdpDriver,
    socket: NeighborSocket,
    buffer: Vec<u8>,
}

impl UdpNeighbor {
    /// `port` is the one that we listen on.
    pub(super) fn new(
        context: SessionContext,
        settings: Settings,
        port: u16,
    ) -> anyhow::Result<UdpNeighbor> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed)
            .map_err(|error| anyhow::anyhow!("the kernel gives no random bytes: {error}"))?;
        Ok(UdpNeighbor {
            driver: UdpDriver::new(context, settings, seed),
            socket: NeighborSocket { socket: None, port, max_datagram: settings.max_datagram },
            buffer: vec![0; 9216],
        })
    }

    pub(super) async fn run(mut self, mut commands: mpsc::Receiver<Box<Command>>) {
        self.driver.follow_host(&mut self.socket, Instant::now());
        let farewell = loop {
            if self.act() {
                tokio::task::yield_now().await;
            }
            let UdpNeighbor { driver, socket, .. } = &mut self;
            let now = Instant::now();
            let deadline = driver.poll_timeout(now);
            tokio::select! {
                command = commands.recv() => match command.map(|command| *command) {
                    Some(Command::Accepted(..)) => driver.context.failed("it connects by TCP: set the same `transport` on both sides".into()),
                    Some(Command::Configure(neighbor)) => driver.configure(neighbor, socket, Instant::now()),
                    Some(Command::Reset) => driver.reset(Instant::now()),
                    Some(Command::Refresh) => {}
                    Some(Command::Stop(why)) => break why,
                    None => return,
                },
                call = driver.context.next(driver.session.wants_routes()) => driver.answer(call, socket, Instant::now()),
                () = socket.readable() => {}
                () = sleep_until(deadline), if deadline.is_none_or(|at| at > now) => driver.handle_timeout(socket, Instant::now()),
                () = std::future::ready(()), if deadline.is_some_and(|at| at <= now) => driver.handle_timeout(socket, Instant::now()),
            }
        };
        self.driver.stop(farewell, &mut self.socket, Instant::now());
        self.driver.context.finish().await;
    }

    /// Reads, writes, and hands on. Says whether that was much work.
    fn act(&mut self) -> bool {
        self.driver.prepare();
        // Reading comes first: if it is we who were slow, the neighbor's answer is waiting.
        let read = (0..BURST).take_while(|_| self.read()).count();
        let written = (0..BURST)
            .take_while(|_| self.driver.transmit(&mut self.socket, Instant::now()))
            .count();
        self.driver.hand_on(Instant::now());
        read + written >= BURST / 4
    }

    fn read(&mut self) -> bool {
        let Some(socket) = &self.socket.socket else { return false };
        let least_ttl = self.driver.context.neighbor.peering.least_ttl();
        // Straight from the socket, because the event loop may not have heard of it yet.
        match arrival::receive(socket, &mut self.buffer) {
            Ok(datagram) if Some(datagram.ttl) < least_ttl => self
                .driver
                .context
                .warn("a datagram's TTL is too low: set `ttl-security` on both sides"),
            Ok(datagram) => self.driver.receive(&self.buffer[..datagram.len], Instant::now()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                for interest in [Interest::READABLE, Interest::ERROR] {
                    socket.try_io(interest, || Err::<(), _>(error.kind().into())).ok();
                }
                return false;
            }
            Err(error) => self.driver.complain(&error),
        }
        true
    }
}
