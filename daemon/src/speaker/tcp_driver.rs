//! Joins one TCP neighbor's state machine to the RIB. It has no socket and reads no clock, so the
//! neighbor's task and the simulator run the same code.
//!
//! The owner reports what happens to connections, passes on each [`Call`] of the context, and then
//! calls [`TcpDriver::act`].

use super::context::{Call, RESET_PAUSE, SessionContext};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_config::{Neighbor, Peering};
use steadyd_proto::session::{Action, Session, Side};
use steadyd_proto::{Encoding, Family, Message, PerFamily, RefreshMark};
use steadyd_rib::Outgoing;
use steadyd_rib::host::LinkId;

/// Decoded at a time, so that UPDATEs are passed on while they are in the nearest cache.
const DECODE_LEN: usize = 2048;

/// The two connections that a neighbor can have at one time.
pub trait Connections {
    /// Begins to connect. The outcome is reported to the driver.
    fn connect(&mut self, peering: &Peering, link: Option<LinkId>);
    /// The bytes that wait to be written, if the connection is open.
    fn output(&mut self, side: Side) -> Option<&mut Vec<u8>>;
    fn close(&mut self, side: Side);
    /// The session runs on this connection from now on. Gives our end and the neighbor's port, unless it
    /// has broken.
    fn establish(
        &mut self,
        side: Side,
        send_hold_time: Option<Duration>,
    ) -> Option<(SocketAddr, u16)>;
}

pub struct TcpDriver {
    pub context: SessionContext,
    pub session: Session,
    /// The link that the session must use, if any, or why it cannot run.
    pub(super) place: Result<Option<LinkId>, String>,
    established: Option<(Side, Encoding)>,
    updates_sent: u64,
}

impl TcpDriver {
    /// `seed` spreads the timers.
    pub fn new(context: SessionContext, seed: u64) -> TcpDriver {
        TcpDriver {
            session: Session::new(context.neighbor.peering.session.clone(), seed),
            context,
            place: Err(String::new()),
            established: None,
            updates_sent: 0,
        }
    }

    pub fn is_established(&self) -> bool {
        self.established.is_some()
    }

    /// Takes new keys that need no reset.
    pub fn configure(&mut self, neighbor: Arc<Neighbor>, io: &mut impl Connections, now: Instant) {
        if self.context.configure(neighbor) {
            self.reset(now);
        }
        self.follow_host(io, now);
    }

    pub fn reset(&mut self, now: Instant) {
        self.session.stop(self.context.reset(), self.place.is_ok().then_some(RESET_PAUSE), now);
    }

    /// Exchanges all routes again.
    pub fn refresh(&mut self) {
        self.session.request_refresh();
        for family in Family::ALL {
            self.context.refresh(family);
        }
    }

    pub fn answer(&mut self, call: Call, io: &mut impl Connections, now: Instant) {
        match call {
            Call::Host => self.follow_host(io, now),
            Call::Send(outgoing) => self.send(&outgoing, io),
            Call::Pause(why, pause) => self.session.stop(why, Some(pause), now),
            Call::CaughtUp => self.session.reading_paused(now),
        }
    }

    /// Starts when the neighbor's link appears, and stops at once when it goes.
    pub fn follow_host(&mut self, io: &mut impl Connections, now: Instant) {
        let place = self.context.place();
        self.context.probe();
        if place != self.place || !self.context.has_local_address() {
            self.session.stop(self.context.displace(&place), None, now);
            self.act(io);
            match &place {
                Ok(_) => self.session.start(now),
                Err(why) => self.context.failed(why.clone()),
            }
            self.place = place;
        } else if self.place == Ok(None) {
            // A route to a distant neighbor may have come.
            self.session.hurry(now);
        }
    }

    /// A connection has opened. False if it is not wanted.
    pub fn connected(&mut self, side: Side, io: &mut impl Connections, now: Instant) -> bool {
        // Otherwise the old connection is probed, and the neighbor's kernel resets it. A reset that
        // lacks the signature or the TTL never arrives, but then the new connection is surely its own.
        let peering = &self.context.neighbor.peering;
        if side == Side::Inbound && (peering.password.is_some() || peering.ttl_security) {
            self.session.give_way(now);
            self.act(io);
        }
        self.session.set_restarted(self.context.restarted());
        self.session.connected(side, now)
    }

    /// Gives how many bytes were whole messages.
    pub fn receive(&mut self, side: Side, input: &[u8], now: Instant) -> usize {
        let mut used = 0;
        for start in (0..input.len()).step_by(DECODE_LEN) {
            used +=
                self.session.receive(side, &input[used..input.len().min(start + DECODE_LEN)], now);
            while let Some(update) = self.established.and_then(|_| self.session.poll_update()) {
                self.context.update(update);
            }
        }
        used
    }

    fn send(&mut self, outgoing: &Outgoing, io: &mut impl Connections) {
        let Some((side, encoding)) = self.established else { return };
        let Some(output) = io.output(side) else { return };
        let marks = |families: PerFamily<bool>, mark| {
            families.enabled().flat_map(move |family| Message::refresh_mark(family, mark))
        };
        output.extend(marks(outgoing.refresh_begins, RefreshMark::Begin));
        self.updates_sent += outgoing.pack(output, encoding);
        output.extend(marks(outgoing.refresh_ends, RefreshMark::End));
    }

    /// Carries out the state machine's actions.
    pub fn act(&mut self, io: &mut impl Connections) {
        while let Some(action) = self.session.poll_action() {
            self.carry_out(action, io);
        }
        let mut status = self.context.status.lock();
        status.state = self.session.state();
        (status.received, status.sent) = self.session.messages();
        status.sent.update = self.updates_sent;
    }

    fn carry_out(&mut self, action: Action, io: &mut impl Connections) {
        let link = self.place.clone().unwrap_or(None);
        let peering = &self.context.neighbor.peering;
        match action {
            Action::Connect => io.connect(peering, link),
            Action::Send(side, bytes) => {
                if let Some(output) = io.output(side) {
                    output.extend(&bytes);
                }
            }
            Action::Close(side) => io.close(side),
            Action::Up(side, agreement) => {
                if let Some(ends) =
                    io.establish(side, peering.session.send_hold(agreement.hold_time))
                {
                    self.established = Some((side, agreement.encoding));
                    self.context.up(agreement, ends, link);
                }
            }
            // The connection broke in the very read that established it, so the RIB never heard.
            Action::Down(why) if self.established.is_none() => self.context.failed(why.to_string()),
            Action::Update(_) | Action::Refresh(_) | Action::RefreshMark(..)
                if self.established.is_none() => {}
            Action::Update(update) => self.context.update(update),
            Action::Refresh(family) => self.context.refresh(family),
            Action::RefreshMark(family, mark) => self.context.refresh_mark(family, mark),
            Action::Down(why) => {
                self.established = None;
                self.context.down(&why);
            }
            Action::Failed(why) => self.context.attempt_failed(&why),
        }
    }
}
