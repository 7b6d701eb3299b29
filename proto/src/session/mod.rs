//! The BGP state machine for one neighbor (RFC 4271, 8).
//!
//! A [`Session`] watches up to two TCP connections, one opened by each side, until one is
//! established. Its owner reports what the sockets do, calls [`Session::handle_timeout`] when
//! [`Session::poll_timeout`] comes, and carries out each [`Action`].

mod down;
mod negotiate;
#[cfg(test)]
mod tests;

pub use down::Down;
pub use negotiate::{Agreement, AsnSet, ExpectedAs, Parameters, Restarted};

use crate::{Encoding, Family, Message, Notification, Open, RefreshMark, Update};
use negotiate::Opens;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// RFC 4271 suggests two minutes, which is a long outage after a short fault.
const FIRST_RETRY: Duration = Duration::from_millis(100);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);
/// A session that lasted this long was no flap, so retries start quick again.
const STABLE: Duration = Duration::from_secs(10);
const MIN_SEND_HOLD: Duration = Duration::from_secs(8 * 60);
/// RFC 4271, 4.4.
const KEEPALIVE_GAP: Duration = Duration::from_secs(1);

/// Which of the two possible connections.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// The one that we opened.
    Outbound,
    /// The one that the neighbor opened.
    Inbound,
}

impl Side {
    /// Both, in the order of their numeric values.
    pub const BOTH: [Side; 2] = [Side::Outbound, Side::Inbound];

    fn other(self) -> Side {
        Side::BOTH[1 - self as usize]
    }
}

/// The states of RFC 4271, in order of progress.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// Neither connecting nor accepting.
    #[default]
    Idle,
    /// Waiting for the neighbor, or for the next attempt.
    Active,
    /// Connecting.
    Connect,
    /// Waiting for the neighbor's OPEN.
    OpenSent,
    /// Waiting for its first KEEPALIVE.
    OpenConfirm,
    /// Exchanging routes.
    Established,
}

impl State {
    /// The name in lower case.
    pub fn name(self) -> &'static str {
        ["idle", "active", "connect", "open-sent", "open-confirm", "established"][self as usize]
    }
}

/// Something for the owner of a session to do or know.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    /// Open the outbound connection.
    Connect,
    /// Write this message.
    Send(Side, Vec<u8>),
    /// Write what is left and close; for the outbound side, also give up connecting.
    Close(Side),
    /// Routes may flow on this side.
    Up(Side, Agreement),
    /// The neighbor sent routes.
    Update(Update),
    /// The neighbor wants our routes again.
    Refresh(Family),
    /// The neighbor begins or ends sending its own again.
    RefreshMark(Family, RefreshMark),
    /// An established session ended.
    Down(Down),
    /// An attempt failed.
    Failed(Down),
}

/// How many messages of each type went one way.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct MessageCounts {
    pub open: u64,
    pub update: u64,
    pub notification: u64,
    pub keepalive: u64,
    pub refresh: u64,
}

#[derive(Debug)]
struct Connection {
    /// Set by the neighbor's OPEN.
    agreement: Option<Agreement>,
    /// The bytes of ours.
    open: Arc<[u8]>,
    established: Option<Instant>,
    heard: Instant,
    keepalive_at: Option<Instant>,
    /// Since when there have been bytes to write and none taken.
    blocked: Option<Instant>,
}

impl Connection {
    fn state(&self) -> State {
        match (&self.agreement, self.established) {
            (None, _) => State::OpenSent,
            (Some(_), None) => State::OpenConfirm,
            (Some(_), Some(_)) => State::Established,
        }
    }

    fn hold_time(&self) -> Duration {
        self.agreement.as_ref().map_or(OPEN_TIMEOUT, |agreement| agreement.hold_time)
    }

    fn hold_deadline(&self) -> Option<Instant> {
        match self.hold_time() {
            Duration::ZERO => self.established.is_none().then_some(self.heard + OPEN_TIMEOUT),
            hold_time => Some(self.heard + hold_time),
        }
    }
}

/// What the session does about having no outbound connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Dialer {
    /// Stopped, until the time given if any. Inbound connections are refused too.
    Idle(Option<Instant>),
    Resting,
    RetryAt(Instant),
    ConnectingUntil(Instant),
}

/// One neighbor's state machine.
#[derive(Debug)]
pub struct Session {
    parameters: Parameters,
    connections: [Option<Connection>; 2],
    dialer: Dialer,
    retry: Duration,
    jitter: fastrand::Rng,
    actions: VecDeque<Action>,
    received: MessageCounts,
    sent: MessageCounts,
}

impl Session {
    /// An idle session. The seed spreads its timers.
    pub fn new(parameters: Parameters, seed: u64) -> Session {
        Session {
            parameters,
            connections: [None, None],
            dialer: Dialer::Idle(None),
            retry: FIRST_RETRY,
            jitter: fastrand::Rng::with_seed(seed),
            actions: VecDeque::new(),
            received: MessageCounts::default(),
            sent: MessageCounts::default(),
        }
    }

    /// The state of the connection that has come furthest.
    pub fn state(&self) -> State {
        let furthest = self.connections.iter().flatten().map(Connection::state).max();
        furthest.unwrap_or(match self.dialer {
            Dialer::Idle(_) => State::Idle,
            Dialer::ConnectingUntil(_) => State::Connect,
            Dialer::Resting | Dialer::RetryAt(_) => State::Active,
        })
    }

    /// The messages received and sent so far. The owner writes UPDATEs, so it counts those.
    pub fn messages(&self) -> (MessageCounts, MessageCounts) {
        (self.received, self.sent)
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        if self.actions.is_empty() {
            // The room of one burst of UPDATEs adds up over a thousand sessions.
            self.actions.shrink_to_fit();
        }
        self.actions.pop_front()
    }

    /// The next thing to do, if that is an [`Action::Update`].
    #[inline]
    pub fn poll_update(&mut self) -> Option<Update> {
        match self.actions.pop_front_if(|action| matches!(action, Action::Update(_)))? {
            Action::Update(update) => Some(update),
            _ => None,
        }
    }

    /// Cuts short the wait for the next attempt.
    pub fn hurry(&mut self, now: Instant) {
        if let Dialer::RetryAt(at) = &mut self.dialer {
            *at = (*at).min(now + FIRST_RETRY);
        }
    }

    /// Sets what the next OPEN says of our last restart.
    pub fn set_restarted(&mut self, restarted: Restarted) {
        self.parameters.restarted = restarted;
    }

    /// Leaves Idle.
    pub fn start(&mut self, now: Instant) {
        if matches!(self.dialer, Dialer::Idle(_)) {
            self.retry = FIRST_RETRY;
            self.dial(now);
        }
    }

    /// Closes everything and stays Idle: for `pause`, or else until started.
    pub fn stop(&mut self, why: Down, pause: Option<Duration>, now: Instant) {
        self.stop_dialing();
        self.dialer = Dialer::Idle(pause.map(|pause| now + pause));
        for side in Side::BOTH {
            self.close(side, why.clone(), now);
        }
    }

    /// Ends an established session for the sake of a new connection that is known to be the
    /// neighbor's, if the two have agreed on graceful restart (RFC 4724, 4.2). Its routes outlast that.
    /// The owner carries out the actions, and then calls [`Session::connected`].
    pub fn give_way(&mut self, now: Instant) {
        let Some(side) = self.side_in(State::Established) else { return };
        let restarts = self.agreement(side).is_some_and(|agreed| {
            agreed.restart.is_some_and(|restart| restart.seconds > 0) || agreed.is_long_lived()
        });
        let since = self.connections[side as usize].as_ref().and_then(|old| old.established);
        // So soon after the session began, it is the loser of a collision that arrives late.
        if restarts && since.is_some_and(|at| now - at > KEEPALIVE_GAP) {
            self.close(side, Down::Transport("it has restarted, and connected again".into()), now);
        }
    }

    /// A connection is open, in place of any earlier one on that side. If this returns false,
    /// the owner closes the new one without a word.
    pub fn connected(&mut self, side: Side, now: Instant) -> bool {
        if matches!(self.dialer, Dialer::Idle(_)) {
            return false;
        }
        if let Some(established) = self.side_in(State::Established) {
            // The neighbor may have rebooted. If so, writing to the old connection gets it reset.
            if let Some(old) = &mut self.connections[established as usize] {
                old.keepalive_at =
                    Some(old.keepalive_at.unwrap_or(now + KEEPALIVE_GAP).min(now + KEEPALIVE_GAP));
            }
            return false;
        }

        if side == Side::Outbound {
            self.dialer = Dialer::Resting;
        }
        let open = Message::open(&self.parameters.open());
        self.connections[side as usize] = Some(Connection {
            open: open[..].into(),
            agreement: None,
            established: None,
            heard: now,
            keepalive_at: None,
            blocked: None,
        });
        self.sent.open += 1;
        self.actions.push_back(Action::Send(side, open));
        true
    }

    /// A connection broke, or the outbound one could not be opened.
    pub fn disconnected(&mut self, side: Side, why: String, now: Instant) {
        if side == Side::Outbound && matches!(self.dialer, Dialer::ConnectingUntil(_)) {
            self.stop_dialing();
            self.actions.push_back(Action::Failed(Down::Transport(why)));
            self.plan_retry(now);
        } else {
            self.close(side, Down::Transport(why), now);
        }
    }

    /// Takes the whole messages at the start of `input`, and says how many bytes they were.
    pub fn receive(&mut self, side: Side, input: &[u8], now: Instant) -> usize {
        let mut used = 0;
        while let Some(connection) = &mut self.connections[side as usize] {
            let encoding =
                connection.agreement.as_ref().map_or(Encoding::default(), |a| a.incoming);
            let outcome = match Message::decode(&input[used..], encoding) {
                Ok(None) => break,
                Ok(Some((message, len))) => {
                    used += len;
                    connection.heard = now;
                    self.handle(side, message, &input[used - len..used], now)
                }
                Err(error) => {
                    let why = format!("it sent something that is not valid BGP: {error}");
                    Err(Down::Refused(error, why))
                }
            };
            if let Err(why) = outcome {
                self.close(side, why, now);
            }
        }
        used
    }

    /// The owner has stopped reading for now, so silence is not the neighbor's fault.
    pub fn reading_paused(&mut self, now: Instant) {
        self.connections.iter_mut().flatten().for_each(|connection| connection.heard = now);
    }

    /// The owner tried to write: whether the socket took anything, and whether more is waiting.
    pub fn wrote(&mut self, side: Side, progress: bool, waiting: bool, now: Instant) {
        if let Some(connection) = &mut self.connections[side as usize] {
            let since = connection.blocked.filter(|_| !progress).unwrap_or(now);
            connection.blocked = waiting.then_some(since);
        }
    }

    /// Asks an established neighbor for its routes again. False if it cannot be asked.
    pub fn request_refresh(&mut self) -> bool {
        let Some(side) = self.side_in(State::Established) else { return false };
        let Some(agreement) = self.agreement(side).filter(|a| a.route_refresh) else {
            return false;
        };
        for family in agreement.families.enabled() {
            self.sent.refresh += 1;
            self.actions.push_back(Action::Send(side, Message::route_refresh(family)));
        }
        true
    }

    /// When [`Session::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let dialer = match self.dialer {
            Dialer::Idle(until) => until,
            Dialer::Resting => None,
            Dialer::RetryAt(at) | Dialer::ConnectingUntil(at) => Some(at),
        };
        let timers = self.connections.iter().flatten().flat_map(|connection| {
            let send_hold = connection
                .blocked
                .zip(self.parameters.send_hold(connection.hold_time()))
                .map(|(at, time)| at + time);
            [connection.hold_deadline(), connection.keepalive_at, send_hold]
        });
        timers.chain([dialer]).flatten().min()
    }

    /// Acts on every timer that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        let due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        for side in Side::BOTH {
            let Some(connection) = &self.connections[side as usize] else { continue };
            let send_hold = self.parameters.send_hold(connection.hold_time());
            if due(connection.hold_deadline()) {
                self.close(side, Down::HoldTimer(connection.hold_time()), now);
            } else if let Some(send_hold) = send_hold
                && due(connection.blocked.map(|at| at + send_hold))
            {
                self.close(side, Down::SendHoldTimer(send_hold), now);
            } else if due(connection.keepalive_at) {
                self.send_keepalive(side, now);
            }
        }
        match self.dialer {
            Dialer::Idle(Some(at)) | Dialer::RetryAt(at) if at <= now => self.dial(now),
            Dialer::ConnectingUntil(at) if at <= now => {
                let why = "no answer to our connection: check the address, any `password`, and \
                           that TCP port 179 is open both ways";
                self.disconnected(Side::Outbound, why.into(), now);
            }
            _ => {}
        }
    }

    fn handle(
        &mut self,
        side: Side,
        message: Message,
        bytes: &[u8],
        now: Instant,
    ) -> Result<(), Down> {
        let counts = &mut self.received;
        let (count, name) = match message {
            Message::Open(_) => (&mut counts.open, "an OPEN"),
            Message::Update(_) => (&mut counts.update, "an UPDATE"),
            Message::Notification(_) => (&mut counts.notification, "a NOTIFICATION"),
            Message::Keepalive => (&mut counts.keepalive, "a KEEPALIVE"),
            Message::RouteRefresh(_) | Message::RefreshMark(..) => {
                (&mut counts.refresh, "a ROUTE-REFRESH")
            }
        };
        *count += 1;
        let state = self.connections[side as usize].as_ref().map_or(State::Idle, Connection::state);
        match (state, message) {
            (_, Message::Notification(notification)) => {
                let agreement = self.agreement(side).filter(|_| state == State::Established);
                return Err(Down::heard(
                    notification,
                    agreement.is_some_and(Agreement::outlasts_notifications),
                ));
            }
            (State::OpenSent, Message::Open(open)) => self.handle_open(side, &open, bytes, now)?,
            (State::OpenConfirm, Message::Keepalive) => self.establish(side, now),
            (State::Established, Message::Keepalive) => {}
            (State::Established, Message::Update(update)) => {
                self.actions.push_back(Action::Update(update));
            }
            (State::Established, Message::RouteRefresh(family)) => {
                self.actions.extend(family.map(Action::Refresh));
            }
            (State::Established, Message::RefreshMark(family, mark)) => {
                if self.agreement(side).is_some_and(|agreement| agreement.enhanced_refresh) {
                    self.actions.push_back(Action::RefreshMark(family, mark));
                }
            }
            _ => {
                let error = match state {
                    State::OpenSent => Notification::UNEXPECTED_IN_OPEN_SENT,
                    State::OpenConfirm => Notification::UNEXPECTED_IN_OPEN_CONFIRM,
                    _ => Notification::UNEXPECTED_IN_ESTABLISHED,
                };
                return Err(Down::Refused(error, format!("it sent {name} in {}", state.name())));
            }
        }
        Ok(())
    }

    /// In a collision the connection opened by the higher identifier wins (RFC 4271, 6.8). That
    /// side decides at the first OPEN, and gives up connecting if it has not yet succeeded. The
    /// other waits for an OPEN on the winner, so that the two never close one each.
    fn handle_open(
        &mut self,
        side: Side,
        open: &Open,
        bytes: &[u8],
        now: Instant,
    ) -> Result<(), Down> {
        let mut agreement = self.parameters.negotiate(open)?;
        if let Some(other) = &self.connections[side.other() as usize] {
            // RFC 6286, 2.3: the AS breaks a tie between identifiers.
            let ours_wins = (self.parameters.id, self.parameters.asn) > (open.id, open.asn);
            if ours_wins == (side == Side::Outbound) {
                self.close(side.other(), collision(), now);
            } else if ours_wins || other.agreement.is_some() {
                return Err(collision());
            }
        }
        self.stop_dialing();
        if let Some(connection) = &mut self.connections[side as usize] {
            agreement.opens = Opens { sent: connection.open.clone(), received: bytes.into() };
            connection.agreement = Some(agreement);
        }
        self.send_keepalive(side, now);
        Ok(())
    }

    fn establish(&mut self, side: Side, now: Instant) {
        self.close(side.other(), collision(), now);
        if let Some(connection) = &mut self.connections[side as usize] {
            connection.established = Some(now);
            self.actions.extend(connection.agreement.clone().map(|a| Action::Up(side, a)));
        }
    }

    fn close(&mut self, side: Side, why: Down, now: Instant) {
        let Some(connection) = self.connections[side as usize].take() else { return };
        // A neighbor that has had our KEEPALIVE may count the session as established already.
        let agreement = connection
            .agreement
            .as_ref()
            .filter(|_| connection.established.is_some() || why == Down::Restarting);
        if let Some(notification) =
            agreement.map_or_else(|| why.farewell(false), |agreed| agreed.farewell(&why))
        {
            self.sent.notification += 1;
            self.actions.push_back(Action::Send(side, Message::notification(&notification)));
        }
        self.actions.push_back(Action::Close(side));
        let lost_collision = matches!(
            &why,
            Down::Refused(n, _) | Down::Notified(n) if n.is(&Notification::COLLISION)
        );
        match connection.established {
            Some(since) => {
                if now - since >= STABLE {
                    self.retry = FIRST_RETRY;
                }
                self.actions.push_back(Action::Down(why));
            }
            None if lost_collision => {}
            None => self.actions.push_back(Action::Failed(why)),
        }
        self.plan_retry(now);
    }

    fn dial(&mut self, now: Instant) {
        self.dialer = Dialer::Resting;
        if !self.parameters.passive {
            self.dialer = Dialer::ConnectingUntil(now + CONNECT_TIMEOUT);
            self.actions.push_back(Action::Connect);
        }
    }

    fn stop_dialing(&mut self) {
        if matches!(self.dialer, Dialer::ConnectingUntil(_)) {
            self.actions.push_back(Action::Close(Side::Outbound));
        }
        self.dialer = Dialer::Resting;
    }

    fn plan_retry(&mut self, now: Instant) {
        let busy = self.connections[Side::Outbound as usize].is_some()
            || self.state() >= State::OpenConfirm;
        if self.dialer == Dialer::Resting && !busy && !self.parameters.passive {
            self.dialer = Dialer::RetryAt(now + self.jittered(self.retry));
            self.retry = (self.retry * 2).min(self.parameters.connect_retry);
        }
    }

    fn send_keepalive(&mut self, side: Side, now: Instant) {
        let interval = self.agreement(side).map(|agreement| agreement.hold_time / 3);
        let next =
            interval.filter(|i| !i.is_zero()).map(|i| now + self.jittered(i).max(KEEPALIVE_GAP));
        let Some(connection) = &mut self.connections[side as usize] else { return };
        connection.keepalive_at = next;
        // Behind bytes that the neighbor does not read, it would only take up memory.
        if connection.blocked.is_none() || connection.established.is_none() {
            self.sent.keepalive += 1;
            self.actions.push_back(Action::Send(side, Message::keepalive()));
        }
    }

    /// RFC 4271, 10: between three quarters and the whole.
    fn jittered(&mut self, time: Duration) -> Duration {
        time.mul_f64(0.75 + self.jitter.f64() / 4.0)
    }

    fn agreement(&self, side: Side) -> Option<&Agreement> {
        self.connections[side as usize].as_ref()?.agreement.as_ref()
    }

    fn side_in(&self, state: State) -> Option<Side> {
        let is_in = |side: &Side| {
            self.connections[*side as usize].as_ref().is_some_and(|c| c.state() == state)
        };
        Side::BOTH.into_iter().find(is_in)
    }
}

fn collision() -> Down {
    Down::Refused(Notification::COLLISION, "both sides connected at once".into())
}
