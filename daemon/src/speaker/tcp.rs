//! One TCP neighbor's task: moves bytes between its sockets and its [`TcpDriver`].

use super::Command;
use super::bfd::Report;
use super::context::{RESET_PAUSE, SessionContext};
use super::stream::{self, Stream};
use super::tcp_driver::{Connections, TcpDriver};
use futures_util::future::{BoxFuture, FutureExt, OptionFuture};
use socket2::SockRef;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use steadyd_config::Peering;
use steadyd_kernel::sys::sleep_until;
use steadyd_proto::session::{Down, Side};
use steadyd_rib::host::{LinkId, is_link_local};
use tokio::io::Ready;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio_util::task::TaskTracker;

/// Import policy runs on what is read, so the other sessions get a turn after so many bytes.
const TURN_LEN: usize = 16 * 1024;

struct Sockets {
    connecting: Option<BoxFuture<'static, io::Result<TcpStream>>>,
    streams: [Option<Stream>; 2],
    lingering: TaskTracker,
    /// It must outlast a closing connection. BIRD takes its goodbye for a graceful restart, and keeps our
    /// routes, if it has not read the NOTIFICATION first.
    bfd: Option<watch::Receiver<Report>>,
}

impl Connections for Sockets {
    fn connect(&mut self, peering: &Peering, link: Option<LinkId>) {
        self.connecting = Some(stream::connect(peering.clone(), link).boxed());
    }

    fn output(&mut self, side: Side) -> Option<&mut Vec<u8>> {
        self.streams[side as usize].as_mut().map(|stream| &mut stream.output)
    }

    fn close(&mut self, side: Side) {
        self.connecting.take_if(|_| side == Side::Outbound);
        if let Some(stream) = self.streams[side as usize].take() {
            stream.close(&self.lingering, self.bfd.clone());
        }
    }

    fn establish(
        &mut self,
        side: Side,
        send_hold_time: Option<Duration>,
    ) -> Option<(SocketAddr, u16)> {
        let stream = self.streams[side as usize].as_ref()?;
        stream.limit_stall(send_hold_time);
        Some((stream.local, stream.peer_port))
    }
}

pub(super) struct TcpNeighbor {
    driver: TcpDriver,
    sockets: Sockets,
}

impl TcpNeighbor {
    pub(super) fn new(context: SessionContext, lingering: TaskTracker) -> TcpNeighbor {
        TcpNeighbor {
            driver: TcpDriver::new(context, fastrand::u64(..)),
            sockets: Sockets { connecting: None, streams: [None, None], lingering, bfd: None },
        }
    }

    /// It is boxed, because a task has room for its arguments twice.
    pub(super) async fn run(mut self: Box<Self>, mut commands: mpsc::Receiver<Box<Command>>) {
        self.driver.follow_host(&mut self.sockets, Instant::now());
        let farewell = loop {
            self.act();
            let may_read = self.driver.context.may_read();
            let wants_routes = self.driver.is_established()
                && self.sockets.streams.iter().flatten().all(Stream::is_drained);
            tokio::select! {
                command = commands.recv() => match command.map(|command| *command) {
                    Some(Command::Accepted(socket, from)) => self.accept(socket, from),
                    Some(Command::Configure(neighbor)) => self.driver.configure(neighbor, &mut self.sockets, Instant::now()),
                    Some(Command::Reset) => self.driver.reset(Instant::now()),
                    Some(Command::Refresh) => self.driver.refresh(),
                    Some(Command::Stop(why)) => break why,
                    None => return,
                },
                call = self.driver.context.next(wants_routes) => self.driver.answer(call, &mut self.sockets, Instant::now()),
                Some(outcome) = OptionFuture::from(self.sockets.connecting.as_mut()) => {
                    self.sockets.connecting = None;
                    self.opened(Side::Outbound, outcome);
                }
                ready = Stream::ready(&self.sockets.streams[0], may_read) => self.pump(Side::Outbound, ready).await,
                ready = Stream::ready(&self.sockets.streams[1], may_read) => self.pump(Side::Inbound, ready).await,
                () = sleep_until(self.driver.session.poll_timeout()) => self.timeout(),
            }
        };
        self.driver.session.stop(farewell, None, Instant::now());
        self.act();
        self.driver.context.finish().await;
    }

    fn accept(&mut self, socket: TcpStream, from: SocketAddr) {
        let Ok(link) = self.driver.place.clone() else { return };
        let context = &mut self.driver.context;
        let peering = &context.neighbor.peering;
        let wrong_link = matches!(from, SocketAddr::V6(v6) if is_link_local(from.ip()) && Some(v6.scope_id()) != link);
        let wrong_address = peering
            .local_address
            .is_some_and(|ours| socket.local_addr().is_ok_and(|to| to.ip() != ours));
        if wrong_link || wrong_address {
            return;
        }
        match stream::tune(SockRef::from(&socket), peering, link) {
            Ok(()) => self.opened(Side::Inbound, Ok(socket)),
            Err(error) if !context.is_established() => context.failed(error.to_string()),
            Err(_) => {}
        }
    }

    fn opened(&mut self, side: Side, socket: io::Result<TcpStream>) {
        match socket.and_then(Stream::new) {
            Ok(stream) if self.driver.connected(side, &mut self.sockets, Instant::now()) => {
                self.sockets.streams[side as usize] = Some(stream)
            }
            Err(error) if side == Side::Outbound => self.broke(side, &error),
            _ => {}
        }
    }

    fn broke(&mut self, side: Side, error: &io::Error) {
        let why = stream::explain(error, &self.driver.context.neighbor.peering);
        if error.kind() == io::ErrorKind::TimedOut && self.driver.is_established() {
            // The kernel's send hold timer. Like ours, it shows no restart.
            self.driver.session.stop(Down::Unreachable(why), Some(RESET_PAUSE), Instant::now());
        } else {
            self.driver.session.disconnected(side, why, Instant::now());
        }
    }

    async fn pump(&mut self, side: Side, ready: io::Result<Ready>) {
        match ready {
            Ok(ready) if ready.is_readable() || ready.is_read_closed() => {
                self.read_in_turns(side).await
            }
            Ok(_) => {}
            Err(error) => self.broke(side, &error),
        }
        self.act();
        if let Some(call) = self.driver.context.hand_over() {
            self.driver.answer(call, &mut self.sockets, Instant::now());
        }
        // One busy neighbor must not keep the others' keepalives waiting.
        tokio::task::yield_now().await;
    }

    /// Reads the socket. Gives its stream and the driver for that input, unless it has broken.
    fn fill(&mut self, side: Side) -> Option<(&mut Stream, &mut TcpDriver)> {
        let outcome = self.sockets.streams[side as usize].as_mut()?.read();
        outcome.inspect_err(|error| self.broke(side, error)).ok()?;
        Some((self.sockets.streams[side as usize].as_mut()?, &mut self.driver))
    }

    async fn read_in_turns(&mut self, side: Side) {
        let Some((stream, driver)) = self.fill(side) else { return };
        let mut used = 0;
        for end in (TURN_LEN..stream.input.len()).step_by(TURN_LEN) {
            used += driver.receive(side, &stream.input[used..end], Instant::now());
            tokio::task::yield_now().await;
        }
        used += driver.receive(side, &stream.input[used..], Instant::now());
        stream.consume(used);
    }

    fn read(&mut self, side: Side) {
        let Some((stream, driver)) = self.fill(side) else { return };
        let used = driver.receive(side, &stream.input, Instant::now());
        stream.consume(used);
    }

    fn timeout(&mut self) {
        // If it is we who were slow, the neighbor's keepalive is waiting unread.
        if self.driver.context.may_read() {
            Side::BOTH.into_iter().for_each(|side| self.read(side));
        } else {
            self.driver.session.reading_paused(Instant::now());
        }
        self.driver.session.handle_timeout(Instant::now());
    }

    /// Lets the driver act, and writes.
    fn act(&mut self) {
        loop {
            self.driver.act(&mut self.sockets);
            if Side::BOTH.into_iter().all(|side| self.write(side)) {
                break;
            }
        }
        self.sockets.bfd = self.driver.context.hold_bfd();
    }

    /// False if the connection broke.
    fn write(&mut self, side: Side) -> bool {
        let stream = self.sockets.streams[side as usize].as_mut();
        let Some(stream) = stream.filter(|stream| !stream.is_drained()) else { return true };
        match stream.write() {
            Ok(progress) => {
                self.driver.session.wrote(side, progress, !stream.is_drained(), Instant::now())
            }
            Err(error) => {
                // The neighbor may have said why before it closed.
                self.read(side);
                self.broke(side, &error);
                self.sockets.streams[side as usize] = None;
                return false;
            }
        }
        true
    }
}
