//! The `steadyd` command.
//!
//! | Module | Holds |
//! |---|---|
//! | `cli` | The command line |
//! | `run` | The main thread of the daemon: start, signals, reload, finding neighbors |
//! | `control`, `metrics` | The control socket and Prometheus, which see the daemon through `handles` |
//! | `rpki` | The connections to caches, and the file of records |
//! | `speaker` | Sessions and BFD |
//! | `threads` | The threads, and the channels between them |
//!
//! A module imports only those below it in this table, and `logging`. The RIB, the kernel's side and
//! the planner are crates of their own.
#![cfg_attr(not(feature = "simulator"), allow(unreachable_pub))]

mod announcer;
mod cli;
mod control;
mod handles;
mod logging;
mod metrics;
mod rpki;
mod run;
#[allow(missing_docs)]
mod speaker;
#[allow(missing_docs)]
mod threads;

pub use cli::main;
pub use steadyd_lab as lab;

/// The parts that the simulator drives. They may change in any release.
#[cfg(feature = "simulator")]
#[doc(hidden)]
pub mod simulator {
    pub use crate::speaker::bfd::Bfd;
    pub use crate::speaker::context::{Call, SessionContext};
    pub use crate::speaker::tcp_driver::{Connections, TcpDriver};
    pub use crate::speaker::udp_driver::{Datagrams, UdpDriver};
    pub use crate::speaker::{Channels, SharedStatus, Status};
    pub use crate::threads::input::{Inbox, Input, InputSender, OutputQueue};
    pub use crate::threads::rib::RibThread;
}
