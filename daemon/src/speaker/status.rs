//! What operators can see of a session.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;
use steadyd_proto::session::{Agreement, MessageCounts, State};
use steadyd_proto::{NextHop, PerFamily};

#[derive(Debug, Clone)]
pub struct Status {
    pub state: State,
    /// When it last came up or went down.
    pub since: Instant,
    /// Why it is not established.
    pub reason: Option<String>,
    /// Set while it cannot connect to us, because the kernel does not take its password.
    pub refused_password: Option<String>,
    /// Why it last went down after being established.
    pub last_down: Option<String>,
    pub flaps: u64,
    pub agreement: Option<Agreement>,
    pub local_address: Option<IpAddr>,
    pub next_hops: PerFamily<Option<NextHop>>,
    pub received: MessageCounts,
    pub sent: MessageCounts,
    /// UPDATEs with a malformed attribute.
    pub malformed: u64,
    pub bfd: Option<steadyd_proto::bfd::State>,
    pub bfd_failures: u64,
    /// By UDP: what has happened to datagrams, and the time of a round trip.
    pub datagrams: Option<(steadyd_proto::udp::Counts, Option<std::time::Duration>)>,
    /// By UDP: the largest packet that the path carries, if that is less than `packet-size`.
    pub path_mtu: Option<usize>,
}

/// A session has come up or gone down.
#[derive(Debug, Clone)]
pub struct SessionEvent {
    pub neighbor: Arc<str>,
    /// Why, if it has gone down.
    pub down: Option<String>,
    /// Since 1970.
    pub time: std::time::Duration,
}

/// Written by the session's task, read by commands and metrics.
#[derive(Debug, Clone)]
pub struct SharedStatus(Arc<Mutex<Status>>);

impl Default for SharedStatus {
    fn default() -> SharedStatus {
        SharedStatus(Arc::new(Mutex::new(Status {
            state: State::Idle,
            since: Instant::now(),
            reason: None,
            refused_password: None,
            last_down: None,
            flaps: 0,
            agreement: None,
            local_address: None,
            next_hops: PerFamily::default(),
            received: MessageCounts::default(),
            sent: MessageCounts::default(),
            malformed: 0,
            datagrams: None,
            path_mtu: None,
            bfd: None,
            bfd_failures: 0,
        })))
    }
}

impl SharedStatus {
    pub fn lock(&self) -> MutexGuard<'_, Status> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
