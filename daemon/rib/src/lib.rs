//! The routing table.
#![allow(missing_docs)]

pub mod host;
pub mod report;
mod rib;
pub mod runtime;
mod store;
mod throttle;

pub use rib::*;
pub use store::interner::{Id, Interner};
pub use throttle::Throttle;
