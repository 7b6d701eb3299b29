//! The steadyd daemon and its commands.
//!
//! A route travels one way, and no module imports one that stands behind it:
//!
//! ```text
//! socket → session → import → rib: choose ─┬→ export → session → socket
//!                                          └→ fib → netlink
//! ```

mod arrival;
mod bfd;
mod circumstances;
mod cli;
mod control;
mod daemon;
mod exchange;
mod explain;
mod fib;
mod guarantee;
mod host;
mod inbox;
mod index;
mod interner;
pub mod lab;
mod logging;
mod metrics;
mod plan;
mod rib;
#[cfg(test)]
mod simulator;
mod speaker;
mod sys;
mod throttle;
mod view;
mod worker;

pub use cli::main;
