//! What operators can see of a session.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;
use steadyd_proto::session::{Agreement, MessageCounts, State};
use steadyd_proto::{NextHop, PerFamily};

#[derive(Debug, Clone)]
pub(crate) struct Status {
    pub(crate) state: State,
    /// When it last came up or went down.
    pub(crate) since: Instant,
    /// Why it is not established.
    pub(crate) reason: Option<String>,
    /// Set while it cannot connect to us, because the kernel does not take its password.
    pub(crate) refused_password: Option<String>,
    /// Why it last went down after being established.
    pub(crate) last_down: Option<String>,
    pub(crate) flaps: u64,
    pub(crate) agreement: Option<Agreement>,
    pub(crate) local_address: Option<IpAddr>,
    pub(crate) next_hops: PerFamily<Option<NextHop>>,
    pub(crate) received: MessageCounts,
    pub(crate) sent: MessageCounts,
    /// UPDATEs with a malformed attribute.
    pub(crate) malformed: u64,
    pub(crate) bfd: Option<steadyd_proto::bfd::State>,
    pub(crate) bfd_failures: u64,
    /// By UDP: what has happened to datagrams, and the time of a round trip.
    pub(crate) datagrams: Option<(steadyd_proto::udp::Counts, Option<std::time::Duration>)>,
    /// By UDP: the largest packet that the path carries, if that is less than `packet-size`.
    pub(crate) path_mtu: Option<usize>,
}

/// Written by the session's task, read by commands and metrics.
#[derive(Debug, Clone)]
pub(crate) struct SharedStatus(Arc<Mutex<Status>>);

impl SharedStatus {
    pub(crate) fn new() -> SharedStatus {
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

    pub(crate) fn lock(&self) -> MutexGuard<'_, Status> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
