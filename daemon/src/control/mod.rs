//! The control socket. A client writes one request as a line of JSON, and reads one line for
//! each row of the answer, then a last line that says how it ended.

mod answer;
mod client;
mod neighbor_view;
mod server;

pub(crate) use client::ask;
pub(crate) use neighbor_view::NeighborView;
pub(crate) use server::Server;

use crate::rib::Selection;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::path::PathBuf;
use steadyd_proto::Prefix;

/// What starts each line of an answer.
const ROW: char = '+';
const FAILED: char = '-';
const DONE: char = '.';

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Target {
    Prefix(Prefix),
    /// The longest match.
    Address(IpAddr),
}

impl std::str::FromStr for Target {
    type Err = steadyd_proto::ParseError;

    fn from_str(text: &str) -> Result<Target, Self::Err> {
        text.parse().map(Target::Address).or_else(|_| text.parse().map(Target::Prefix))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Request {
    /// With `detail`, also what only a running router knows.
    Routes {
        target: Option<Target>,
        selection: Selection,
        detail: bool,
    },
    Explain(Target),
    Neighbors(Option<String>),
    Guarantee,
    Order(Order),
}

/// A request that changes the daemon. Its answer is lines of text.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Order {
    /// With the time in which it must be confirmed, if any.
    Reload(Option<std::time::Duration>),
    Rehearse,
    Confirm,
    Drain(bool),
    Neighbor(NeighborOrder, String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub(crate) enum NeighborOrder {
    /// End the session and start again; this also ends the wait after too many prefixes
    Reset,
    /// Keep the session down, until enabled or until the daemon restarts
    Disable,
    /// Let it come up
    Enable,
    /// Exchange all routes again, without a reset
    Refresh,
}

pub(crate) const DEFAULT_CONFIG: &str = "/etc/steadyd/steadyd.toml";
/// Of the shipped unit, for which it is the working directory too.
const RUNTIME_DIRECTORY: &str = "/run/steadyd";
const SOCKET_NAME: &str = "control.sock";

/// Where the daemon listens, given its `[control] socket`.
pub(crate) fn socket_path(configured: Option<PathBuf>) -> PathBuf {
    let directory = std::env::var_os("RUNTIME_DIRECTORY").unwrap_or(RUNTIME_DIRECTORY.into());
    configured.unwrap_or(PathBuf::from(directory).join(SOCKET_NAME))
}
