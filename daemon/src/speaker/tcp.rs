//! One TCP neighbor's task: moves bytes between its sockets and its state machine.

use super::Command;
use super::liaison::{Call, Liaison, RESET_PAUSE};
use super::stream::{self, Stream};
use crate::host::{LinkId, is_link_local};
use crate::rib::Outgoing;
use crate::worker::sleep_until;
use futures_util::future::{BoxFuture, FutureExt, OptionFuture};
use socket2::SockRef;
use std::io;
use std::net::SocketAddr;
use std::time::Instant;
use steadyd_proto::session::{Action, Down, Session, Side};
use steadyd_proto::{Encoding, Family, Message, PerFamily, RefreshMark};
use tokio::io::Ready;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;

/// Decoded at a time, so that UPDATEs are passed on while they are in the nearest cache.
const DECODE_LEN: usize = 2048;

pub(super) struct TcpNeighbor {
    liaison: Liaison,
    session: Session,
    place: Result<Option<LinkId>, String>,
    connecting: Option<BoxFuture<'static, io::Result<TcpStream>>>,
    streams: [Option<Stream>; 2],
    established: Option<(Side, Encoding)>,
    updates_sent: u64,
    lingering: TaskTracker,
}

impl TcpNeighbor {
    pub(super) fn new(liaison: Liaison, lingering: TaskTracker) -> TcpNeighbor {
        TcpNeighbor {
            session: Session::new(liaison.neighbor.peering.session.clone(), fastrand::u64(..)),
            liaison,
            place: Err(String::new()),
            connecting: None,
            streams: [None, None],
            established: None,
            updates_sent: 0,
            lingering,
        }
    }

    pub(super) async fn run(mut self, mut commands: mpsc::Receiver<Box<Command>>) {
        self.follow_host();
        let farewell = loop {
            self.act();
            let may_read = self.liaison.may_read();
            let wants_routes =
                self.established.is_some() && self.streams.iter().flatten().all(Stream::is_drained);
            tokio::select! {
                command = commands.recv() => match command.map(|command| *command) {
                    Some(Command::Accepted(socket, from)) => self.accept(socket, from),
                    Some(Command::Configure(neighbor)) => {
                        self.liaison.neighbor = neighbor;
                        self.follow_host();
                    }
                    Some(Command::Reset) => self.session.stop(self.liaison.reset(), self.place.is_ok().then_some(RESET_PAUSE), Instant::now()),
                    Some(Command::Refresh) => {
                        self.session.request_refresh();
                        Family::ALL.into_iter().for_each(|family| self.liaison.refresh(family));
                    }
                    Some(Command::Stop(why)) => break why,
                    None => return,
                },
                call = self.liaison.next(wants_routes) => match call {
                    Call::Host => self.follow_host(),
                    Call::Send(outgoing) => self.send(&outgoing),
                    Call::Pause(why, pause) => self.session.stop(why, Some(pause), Instant::now()),
                    Call::CaughtUp => self.session.reading_paused(Instant::now()),
                },
                Some(outcome) = OptionFuture::from(self.connecting.as_mut()) => {
                    self.connecting = None;
                    self.opened(Side::Outbound, outcome);
                }
                ready = Stream::ready(&self.streams[0], may_read) => self.pump(Side::Outbound, ready).await,
                ready = Stream::ready(&self.streams[1], may_read) => self.pump(Side::Inbound, ready).await,
                () = sleep_until(self.session.poll_timeout()) => self.timeout(),
            }
        };
        self.session.stop(farewell, None, Instant::now());
        self.act();
        self.liaison.finish().await;
    }

    /// Starts when the neighbor's link appears, and stops at once when it goes.
    fn follow_host(&mut self) {
        let (place, now) = (self.liaison.place(), Instant::now());
        self.liaison.probe(place.clone().unwrap_or(None));
        let moved = place != self.place;
        if moved || !self.liaison.has_local_address() {
            self.session.stop(self.liaison.displace(&place), None, now);
            self.act();
            match &place {
                Ok(_) => self.session.start(now),
                Err(why) => self.liaison.failed(why.clone()),
            }
            self.place = place;
        } else if self.place == Ok(None) {
            // A route to a distant neighbor may have come.
            self.session.hurry(now);
        }
    }

    fn accept(&mut self, socket: TcpStream, from: SocketAddr) {
        let (Ok(link), peering) = (self.place.clone(), &self.liaison.neighbor.peering) else {
            return;
        };
        let wrong_link = matches!(from, SocketAddr::V6(v6) if is_link_local(from.ip()) && Some(v6.scope_id()) != link);
        let wrong_address = peering
            .local_address
            .is_some_and(|ours| socket.local_addr().is_ok_and(|to| to.ip() != ours));
        if wrong_link || wrong_address {
            return;
        }
        match stream::tune(SockRef::from(&socket), peering, link) {
            Ok(()) => self.opened(Side::Inbound, Ok(socket)),
            Err(error) if !self.liaison.is_established() => self.liaison.failed(error.to_string()),
            Err(_) => {}
        }
    }

    fn opened(&mut self, side: Side, socket: io::Result<TcpStream>) {
        self.session.set_restarted(self.liaison.restarted());
        match socket.and_then(Stream::new) {
            Ok(stream) if self.session.connected(side, Instant::now()) => {
                self.streams[side as usize] = Some(stream)
            }
            Err(error) if side == Side::Outbound => self.broke(side, &error),
            _ => {}
        }
    }

    fn broke(&mut self, side: Side, error: &io::Error) {
        let why = stream::explain(error, &self.liaison.neighbor.peering);
        if error.kind() == io::ErrorKind::TimedOut && self.established.is_some() {
            // The kernel's send hold timer. Like ours, it shows no restart.
            self.session.stop(Down::Unreachable(why), Some(RESET_PAUSE), Instant::now());
        } else {
            self.session.disconnected(side, why, Instant::now());
        }
    }

    async fn pump(&mut self, side: Side, ready: io::Result<Ready>) {
        match ready {
            Ok(ready) if ready.is_readable() || ready.is_read_closed() => self.read(side),
            Ok(_) => {}
            Err(error) => self.broke(side, &error),
        }
        self.act();
        // One busy neighbor must not keep the others' keepalives waiting.
        tokio::task::yield_now().await;
    }

    fn read(&mut self, side: Side) {
        let Some(stream) = &mut self.streams[side as usize] else { return };
        if let Err(error) = stream.read() {
            return self.broke(side, &error);
        }
        let (mut used, now) = (0, Instant::now());
        for start in (0..stream.input.len()).step_by(DECODE_LEN) {
            let input = &stream.input[used..stream.input.len().min(start + DECODE_LEN)];
            used += self.session.receive(side, input, now);
            while let Some(update) = self.established.and_then(|_| self.session.poll_update()) {
                self.liaison.update(update);
            }
        }
        stream.consume(used);
    }

    fn timeout(&mut self) {
        // If it is we who were slow, the neighbor's keepalive is waiting unread.
        if self.liaison.may_read() {
            Side::BOTH.into_iter().for_each(|side| self.read(side));
        } else {
            self.session.reading_paused(Instant::now());
        }
        self.session.handle_timeout(Instant::now());
    }

    fn send(&mut self, outgoing: &Outgoing) {
        if let Some((side, encoding)) = self.established
            && let Some(stream) = &mut self.streams[side as usize]
        {
            let marks = |families: PerFamily<bool>, mark| {
                families
                    .enabled()
                    .flat_map(|family| Message::refresh_mark(family, mark))
                    .collect::<Vec<_>>()
            };
            stream.output.extend(marks(outgoing.refresh_begins, RefreshMark::Begin));
            self.updates_sent += outgoing.pack(&mut stream.output, encoding);
            stream.output.extend(marks(outgoing.refresh_ends, RefreshMark::End));
        }
    }

    /// Carries out the state machine's actions, and writes.
    fn act(&mut self) {
        loop {
            while let Some(action) = self.session.poll_action() {
                self.carry_out(action);
            }
            if Side::BOTH.into_iter().all(|side| self.write(side)) {
                break;
            }
        }
        let mut status = self.liaison.status.lock();
        status.state = self.session.state();
        (status.received, status.sent) = self.session.messages();
        status.sent.update = self.updates_sent;
    }

    /// False if the connection broke.
    fn write(&mut self, side: Side) -> bool {
        let Some(stream) = self.streams[side as usize].as_mut().filter(|s| !s.is_drained()) else {
            return true;
        };
        match stream.write() {
            Ok(progress) => {
                self.session.wrote(side, progress, !stream.is_drained(), Instant::now())
            }
            Err(error) => {
                // The neighbor may have said why before it closed.
                self.read(side);
                self.broke(side, &error);
                self.streams[side as usize] = None;
                return false;
            }
        }
        true
    }

    fn carry_out(&mut self, action: Action) {
        let link = self.place.clone().unwrap_or(None);
        match action {
            Action::Connect => {
                self.connecting =
                    Some(stream::connect(self.liaison.neighbor.peering.clone(), link).boxed())
            }
            Action::Send(side, bytes) => {
                self.streams[side as usize].iter_mut().for_each(|s| s.output.extend(&bytes))
            }
            Action::Close(side) => {
                self.connecting.take_if(|_| side == Side::Outbound);
                if let Some(stream) = self.streams[side as usize].take() {
                    stream.close(&self.lingering);
                }
            }
            Action::Up(side, agreement) => {
                if let Some(stream) = &self.streams[side as usize] {
                    stream.limit_stall(
                        self.liaison.neighbor.peering.session.send_hold(agreement.hold_time),
                    );
                    self.established = Some((side, agreement.encoding));
                    self.liaison.up(agreement, stream.local, link);
                }
            }
            // The connection broke in the very read that established it, so the RIB never heard.
            Action::Down(why) if self.established.is_none() => self.liaison.failed(why.to_string()),
            Action::Update(_) | Action::Refresh(_) | Action::RefreshMark(..)
                if self.established.is_none() => {}
            Action::Update(update) => self.liaison.update(update),
            Action::Refresh(family) => self.liaison.refresh(family),
            Action::RefreshMark(family, mark) => self.liaison.refresh_mark(family, mark),
            Action::Down(why) => {
                self.established = None;
                self.liaison.down(&why);
            }
            Action::Failed(why) => self.liaison.failed(why.to_string()),
        }
    }
}
