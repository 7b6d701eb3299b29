//! All that steadyd asks of Linux: the FIB by netlink, the options of its sockets, and cores for its threads.
//!
//! [`Fib`] runs on a thread of its own. It takes batches of routes from the RIB, keeps them in the
//! kernel, and publishes the kernel's links, addresses and other routes as a `Host`.
//!
//! This crate is a part of the `steadyd` command, and its interface may change in any release.
#![allow(missing_docs)]

pub mod arrival;
pub mod cores;
mod fib;
pub mod socket;
pub mod sys;

pub use fib::{Claim, Fib, FibStats, Vrf};
