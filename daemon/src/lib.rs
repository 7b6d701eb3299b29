//! The `steadyd` command.
//!
//! | Module | Holds |
//! |---|---|
//! | `cli` | The command line |
//! | `run` | The main thread of the daemon: start, signals, reload, finding neighbors |
//! | `control`, `metrics`, `looking_glass` | The control socket and the two web servers, which see the daemon through `handles` and `search` |
//! | `rpki`, `bmp` | The connections to caches and to collectors, and the file of records |
//! | `speaker` | Sessions and BFD |
//! | `threads` | The threads, and the channels between them |
//!
//! A module imports only those below it in this table, and `logging`. The RIB, the kernel's side and
//! the planner are crates of their own.
#![cfg_attr(not(feature = "simulator"), allow(unreachable_pub))]

mod age;
mod announcer;
mod bmp;
mod cli;
mod control;
mod handles;
mod http;
mod logging;
mod looking_glass;
mod metrics;
mod rpki;
mod run;
mod search;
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
    pub use crate::speaker::{Channels, SessionEvent, SharedStatus, Status};
    pub use crate::threads::input::{Inbox, Input, InputSender, OutputQueue};
    pub use crate::threads::rib::RibThread;
}
