//! The UDP transport between members, as a state machine. `docs/udp.md` specifies it.
//!
//! It keeps the neighbor's copy of our routes equal to ours. It is not a stream: each datagram
//! stands alone, and for each route the highest-numbered one wins.

mod channel;
mod congestion;
mod datagram;
mod digest;
mod frame;
mod path;
mod receiver;
mod recovery;
mod sender;
#[cfg(test)]
mod tests;

pub use datagram::{Refused, Secret};

use crate::session::{Agreement, Down, Parameters, Restarted, State};
use crate::{EncodedAttributes, NextHop, Nlri, Notification, Open, Update, wire};
use channel::Channel;
use datagram::{HEADER_LEN, Header, Keys, Kind, MAC_LEN, Nonce};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// An Init is padded to this, so that the answer to a stranger is never the larger.
const INIT_LEN: usize = 256;
const FIRST_RETRY: Duration = Duration::from_millis(10);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// After a refusal, which trying again will not mend soon.
const REFUSED_PAUSE: Duration = Duration::from_secs(1);
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(5);
/// Replies to strangers that may wait to be sent.
const MAX_REPLIES: usize = 16;
/// Routes that may wait for the neighbor before the owner should offer no more.
const MAX_BACKLOG: usize = 32 * 1024;

/// What a UDP session depends on, beyond [`Parameters`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The hold time to offer.
    pub hold_time: Duration,
    /// The longest datagram to send, without IP and UDP headers.
    pub max_datagram: usize,
}

impl Settings {
    /// The shortest hold time that a session accepts.
    pub const MIN_HOLD_TIME: Duration = Duration::from_millis(100);
    /// What a 576-byte IPv6 packet leaves.
    pub const MIN_DATAGRAM: usize = 528;

    /// Values below the minimums are raised to them.
    pub fn new(hold_time: Duration, max_datagram: usize) -> Settings {
        Settings {
            hold_time: hold_time.max(Settings::MIN_HOLD_TIME),
            max_datagram: max_datagram.clamp(Settings::MIN_DATAGRAM, 65_000),
        }
    }
}

/// Something for the owner of a session to know.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// Routes may flow.
    Up(Agreement),
    /// The neighbor's routes have changed.
    Update(Update),
    /// An established session ended.
    Down(Down),
    /// An attempt failed.
    Failed(Down),
}

/// What has happened to datagrams.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counts {
    /// Sent.
    pub sent: u64,
    /// Received and accepted.
    pub received: u64,
    /// Sent with routes and given up as lost.
    pub lost: u64,
    /// Refused as [`Refused::Forged`].
    pub forged: u64,
    /// Refused as [`Refused::Stale`].
    pub stale: u64,
    /// Refused as [`Refused::Garbled`].
    pub garbled: u64,
    /// Routes sent again because digests differed.
    pub repaired: u64,
}

struct Link {
    ours: Nonce,
    theirs: Nonce,
    established: bool,
    channel: Channel,
}

/// One neighbor's state machine.
///
/// Each side holds an *offer*: a fresh nonce that it answers every Init with, and that costs
/// nothing to hold. Only a datagram addressed to the offer changes any state, and doing so uses the
/// offer up. So nothing recorded earlier, in this run or another, can start or end a session.
pub struct Session {
    parameters: Parameters,
    settings: Settings,
    keys: Keys,
    seed: [u8; 32],
    offer: Nonce,
    link: Option<Box<Link>>,
    /// `Some` while stopped, with the time to start again if there is one.
    idle: Option<Option<Instant>>,
    /// When to send the next Init or Open, and the wait after that.
    retry: (Option<Instant>, Duration),
    window: u16,
    /// The last session ended because no routes got through. The next must show that they can.
    path_in_doubt: bool,
    ready: VecDeque<Vec<u8>>,
    events: VecDeque<Event>,
    counts: Counts,
}

impl Session {
    /// An idle session. `seed` must be random and secret: nonces come from it.
    pub fn new(
        parameters: Parameters,
        settings: Settings,
        keys: &[Secret],
        seed: [u8; 32],
    ) -> Session {
        let mut session = Session {
            parameters,
            settings,
            keys: Keys::new(keys),
            seed,
            offer: 0,
            link: None,
            idle: Some(None),
            retry: (None, FIRST_RETRY),
            window: 64,
            path_in_doubt: false,
            ready: VecDeque::new(),
            events: VecDeque::new(),
            counts: Counts::default(),
        };
        session.take_offer();
        session
    }

    fn take_offer(&mut self) -> Nonce {
        self.seed = Sha256::digest(self.seed).into();
        let next = u64::from_be_bytes(self.seed.as_chunks().0[0]).max(1);
        std::mem::replace(&mut self.offer, next)
    }

    /// Changes the keys without touching the session. The first signs.
    pub fn set_keys(&mut self, keys: &[Secret]) {
        self.keys = Keys::new(keys);
    }

    /// How many datagrams with routes the neighbor may have on their way. With 0, any that come
    /// are dropped.
    pub fn set_window(&mut self, window: u16) {
        if let Some(link) = self.link.as_mut().filter(|_| self.window == 0 && window > 0) {
            link.channel.owes_report = true;
        }
        self.window = window;
    }

    /// The nearest state of RFC 4271.
    pub fn state(&self) -> State {
        match &self.link {
            Some(link) if link.established => State::Established,
            Some(_) => State::OpenConfirm,
            None if self.idle.is_some() => State::Idle,
            None => State::OpenSent,
        }
    }

    /// What has happened to datagrams so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The smoothed time of a round trip.
    pub fn round_trip(&self) -> Option<Duration> {
        self.link.as_ref().map(|link| link.channel.recovery.round_trip())
    }

    /// The longest datagram that the path was found to carry, if that is less than the configured one.
    pub fn path_limit(&self) -> Option<usize> {
        self.link.as_ref()?.channel.recovery.path.limit()
    }

    /// How many routes the neighbor has announced, usable or not.
    pub fn routes_held(&self) -> usize {
        self.link.as_ref().map_or(0, |link| link.channel.receiver.len())
    }

    /// How many of our routes the neighbor has yet to acknowledge.
    pub fn backlog(&self) -> usize {
        self.link.as_ref().map_or(0, |link| link.channel.sender.undelivered())
    }

    /// Whether the owner should offer more routes now.
    pub fn wants_routes(&self) -> bool {
        self.state() == State::Established && self.backlog() < MAX_BACKLOG
    }

    /// Sets what the neighbor should hold for some routes of one family.
    pub fn announce(
        &mut self,
        attributes: &EncodedAttributes,
        next_hop: NextHop,
        routes: impl IntoIterator<Item: Into<Nlri>>,
    ) {
        if let Some(link) = &mut self.link {
            link.channel.sender.announce(attributes, next_hop, routes.into_iter().map(Into::into));
        }
    }

    /// Sets that the neighbor should hold nothing for a route.
    pub fn withdraw(&mut self, route: impl Into<Nlri>) {
        if let Some(link) = &mut self.link {
            link.channel.sender.withdraw(route.into());
        }
    }

    /// The first full table has been offered. The neighbor is told once it has it all.
    pub fn end_of_rib(&mut self) {
        if let Some(link) = &mut self.link {
            link.channel.sender.end_table();
        }
    }

    /// The next thing to know.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Sets what the next greeting says of our last restart.
    pub fn set_restarted(&mut self, restarted: Restarted) {
        self.parameters.restarted = restarted;
    }

    /// Leaves Idle.
    pub fn start(&mut self, now: Instant) {
        if self.idle.take().is_some() {
            self.retry = (Some(now), FIRST_RETRY);
        }
    }

    /// Ends the session and stays Idle: for `pause`, or else until started.
    pub fn stop(&mut self, why: Down, pause: Option<Duration>, now: Instant) {
        self.close(why, now);
        (self.idle, self.retry.0) = (Some(pause.map(|pause| now + pause)), None);
    }

    fn close(&mut self, why: Down, now: Instant) {
        let Some(link) = self.link.take() else { return };
        if let Some(notification) = link.channel.agreement.farewell(&why) {
            // Nobody waits for an answer, so it is said a few times.
            (0..3).for_each(|_| self.say_close(link.ours, link.theirs, &notification));
        }
        self.retry = (Some(now), FIRST_RETRY);
        self.events.push_back(if link.established { Event::Down(why) } else { Event::Failed(why) });
    }

    fn say_close(&mut self, from: Nonce, to: Nonce, notification: &Notification) {
        self.ready.push_back(self.keys.seal(Header { kind: Kind::Close, from, to }, |out| {
            out.extend([notification.code, notification.subcode]);
            out.extend(notification.data.iter().take(256));
        }));
    }

    fn greeting(&self, kind: Kind, from: Nonce, to: Nonce) -> Vec<u8> {
        self.keys.seal(Header { kind, from, to }, |out| {
            out.extend((self.settings.hold_time.as_millis() as u32).to_be_bytes());
            wire::put_counted(out, |out| self.parameters.open().encode(out));
            if kind == Kind::Init {
                out.resize(out.len().max(INIT_LEN - MAC_LEN), 0);
            }
        })
    }

    /// Takes a datagram from the neighbor's address. One that is refused is counted, and changes
    /// nothing else.
    pub fn receive(&mut self, datagram: &[u8], now: Instant) -> Result<(), Refused> {
        let outcome =
            self.keys.unseal(datagram).and_then(|(header, body)| self.handle(header, body, now));
        *match outcome {
            Ok(()) => &mut self.counts.received,
            Err(Refused::Forged) => &mut self.counts.forged,
            Err(Refused::Stale) => &mut self.counts.stale,
            Err(Refused::Garbled) => &mut self.counts.garbled,
        } += 1;
        outcome
    }

    fn handle(
        &mut self,
        Header { kind, from, to }: Header,
        body: &[u8],
        now: Instant,
    ) -> Result<(), Refused> {
        let current = self.link.as_ref().map(|link| link.theirs);
        let link = self.link.as_mut().filter(|link| (link.theirs, link.ours) == (from, to));
        match (kind, link) {
            _ if self.idle.is_some() || from == 0 || from == self.offer => {
                return Err(Refused::Stale);
            }
            (Kind::Sync, Some(link)) => {
                let before = self.events.len();
                link.channel.receive(
                    body,
                    self.window > 0,
                    &mut self.events,
                    &mut self.counts,
                    now,
                )?;
                if !link.channel.on_trial && !std::mem::replace(&mut link.established, true) {
                    self.path_in_doubt = false;
                    self.retry.0 = None;
                    self.events.insert(before, Event::Up(link.channel.agreement.clone()));
                }
            }
            (Kind::Close, Some(link)) => {
                let why = Down::heard(
                    notification(body)?,
                    link.channel.agreement.outlasts_notifications(),
                );
                self.close(why, now);
            }
            // Our Sync has not reached it yet, or this is a copy. Hellos go on either way.
            (Kind::Open, Some(link)) if !link.established => {}
            (Kind::Open, None) if to == self.offer => self.meet(from, body, now)?,
            (Kind::Close, None) if to == self.offer && current.is_none() => {
                self.events.push_back(Event::Failed(Down::heard(notification(body)?, false)));
                self.take_offer();
            }
            (Kind::Init, _) if current != Some(from) => {
                let reply = self.greeting(Kind::Open, self.offer, from);
                if reply.len() <= HEADER_LEN + body.len() + MAC_LEN
                    && self.ready.len() < MAX_REPLIES
                {
                    self.ready.push_back(reply);
                }
                // Beside a session it is a replay until it proves to be a restart.
                return current.is_none().then_some(()).ok_or(Refused::Stale);
            }
            _ => return Err(Refused::Stale),
        }
        Ok(())
    }

    /// The neighbor has answered our offer, so it is alive, and any earlier session is over.
    fn meet(&mut self, theirs: Nonce, body: &[u8], now: Instant) -> Result<(), Refused> {
        let (rest, hold_millis) = wire::u32(body).map_err(|_| Refused::Garbled)?;
        let open = Open::decode(wire::counted(rest, true).map_err(|_| Refused::Garbled)?.1)
            .map_err(|_| Refused::Garbled)?;
        self.close(Down::Transport("it restarted".into()), now);
        let ours = self.take_offer();
        match self.parameters.negotiate(&open) {
            Ok(mut agreement) => {
                let offered = Duration::from_millis(hold_millis.into());
                agreement.hold_time =
                    offered.clamp(Settings::MIN_HOLD_TIME, self.settings.hold_time);
                let channel =
                    Channel::new(agreement, self.settings.max_datagram, self.path_in_doubt, now);
                self.link = Some(Box::new(Link { ours, theirs, established: false, channel }));
                self.retry = (Some(now), FIRST_RETRY);
            }
            Err(why) => {
                if let Some(notification) = why.notification() {
                    self.say_close(ours, theirs, &notification);
                }
                self.retry = (Some(now + REFUSED_PAUSE), LONGEST_RETRY);
                self.events.push_back(Event::Failed(why));
            }
        }
        Ok(())
    }

    fn deadline(link: &Link) -> Instant {
        let hold = link.channel.agreement.hold_time;
        link.channel.answered + if link.established { hold } else { hold.min(CONFIRM_TIMEOUT) }
    }

    /// Why the session must end now, if it must.
    fn failure(&mut self, now: Instant) -> Option<Down> {
        let link = self.link.as_ref()?;
        let hold = link.channel.agreement.hold_time;
        let expired = Session::deadline(link) <= now;
        let hears_it = now - link.channel.heard < hold / 2 && link.channel.receiver.largest() > 0;
        let why = if link.channel.recovery.path.is_hopeless(hold)
            || expired && hears_it && link.channel.on_trial
        {
            self.path_in_doubt = true;
            "no routes reach it, even in packets of 576 bytes: check the path's MTU and filters"
                .into()
        } else if expired && hears_it && link.established {
            format!("the link is one-way: we hear it, but it has not heard us for {hold:?}")
        } else {
            return expired.then_some(Down::HoldTimer(hold));
        };
        Some(Down::Refused(Notification::HOLD_TIMER_EXPIRED, why))
    }

    /// When [`Session::poll_transmit`] is next due.
    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let link = self
            .link
            .as_ref()
            .map(|link| Session::deadline(link).min(link.channel.poll_timeout(now)));
        [link, self.retry.0, self.idle.flatten()].into_iter().flatten().min()
    }

    /// Acts on the timers, and gives the next datagram to send. Call it until it gives none.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        if self.idle.flatten().is_some_and(|until| until <= now) {
            self.start(now);
        }
        if let Some(why) = self.failure(now) {
            self.close(why, now);
        }
        if self.retry.0.is_some_and(|at| at <= now) {
            let longest = if self.link.is_some() {
                self.settings.hold_time.min(CONFIRM_TIMEOUT) / 50
            } else {
                LONGEST_RETRY
            };
            self.retry = (
                Some(now + self.retry.1),
                (self.retry.1 * 5 / 4).min(longest).min(self.parameters.connect_retry),
            );
            self.ready.push_back(match &self.link {
                Some(link) => self.greeting(Kind::Open, link.ours, link.theirs),
                None => self.greeting(Kind::Init, self.offer, 0),
            });
        }
        let datagram = self.ready.pop_front().or_else(|| {
            let link = self.link.as_mut()?;
            let body = link.channel.poll_transmit(self.window, now)?;
            Some(
                self.keys
                    .seal(Header { kind: Kind::Sync, from: link.ours, to: link.theirs }, |out| {
                        out.extend(body)
                    }),
            )
        })?;
        self.counts.sent += 1;
        Some(datagram)
    }
}

fn notification(body: &[u8]) -> Result<Notification, Refused> {
    let (&[code, subcode], data) = body.split_first_chunk().ok_or(Refused::Garbled)?;
    Ok(Notification { code, subcode, data: data.to_vec() })
}

/// Deliberate faults, with which tests show that they can fail.
#[cfg(feature = "sabotage")]
impl Session {
    /// Lets older datagrams overwrite newer ones, until the session ends.
    pub fn ignore_freshness(&mut self) {
        self.link.iter_mut().for_each(|link| link.channel.receiver.ignore_freshness = true);
    }

    /// Acts as if the neighbor had sent this, which it knows nothing of.
    pub fn plant(&mut self, update: Update) {
        if let Some(link) = self.link.as_mut().filter(|link| link.established) {
            let receiver = &mut link.channel.receiver;
            let encoding = link.channel.agreement.incoming;
            let tag = if update.announced.is_empty() { 0 } else { u32::MAX };
            let planted =
                receiver.apply(receiver.largest(), frame::Frame::Routes(tag, update), encoding);
            self.events.extend(planted.map(Event::Update));
        }
    }

    /// Whether the other end of this session holds exactly what we have offered.
    pub fn is_mirrored_by(&self, other: &Session, now: Instant) -> bool {
        self.link.as_ref().zip(other.link.as_ref()).is_none_or(|(ours, theirs)| {
            ours.channel.sender.sum() == theirs.channel.receiver.report(now).digest
        })
    }

    /// Takes a Sync body as if the neighbor had signed it.
    pub fn receive_signed(&mut self, body: &[u8], now: Instant) -> Result<(), Refused> {
        let (from, to) = self.link.as_ref().map_or((1, 1), |link| (link.theirs, link.ours));
        self.handle(Header { kind: Kind::Sync, from, to }, body, now)
    }
}
