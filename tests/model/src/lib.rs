//! Random networks, and the state that they must reach: a naive synchronous iteration that
//! shares no code with the daemon. Each round, every router chooses among what its neighbors
//! held the round before.
//!
//! [`Network::wide`] draws from the whole grammar of orders, the whole policy language and every
//! key that can affect choice or forwarding. It does not know what is safe: it asks the loader.
#![allow(missing_docs)]

mod edge;
mod files;
mod generate;
mod iteration;
mod network;
mod order;
mod policy;
mod records;
mod route;
mod topology;
mod underlay;

pub use generate::{ANYCAST, Loader};
pub use iteration::{Choice, DISCARD, State, router_id};
pub use network::{Announcement, End, Kind, Link, Medium, Network, Router};
pub use order::Order;
pub use policy::{Condition, Policy, Statement};
pub use route::{Hop, Origin, Route};
pub use underlay::{KernelRoute, NextRouter};
