//! The control socket. A client writes one request as a line of JSON, and reads one line for
//! each row of the answer, then a last line that says how it ended.

mod answer;
mod client;
mod neighbor_view;
mod protocol;
mod reply;
mod server;
mod status_view;
mod watch;

pub(crate) use client::{ask, fetch};
pub(crate) use neighbor_view::NeighborView;
pub(crate) use protocol::Command;
pub(crate) use server::Server;
pub(crate) use status_view::StatusView;
pub(crate) use watch::{Event, TimedEvent};

use crate::handles::Action;
use crate::search::Wanted;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;
use steadyd_rib::Selection;
use steadyd_rib::report::view::Target;

/// What starts each line of an answer.
const ROW: char = '+';
/// It gives a length, and so many bytes follow the line.
const BYTES: char = '=';
const FAILED: char = '-';
const DONE: char = '.';

pub(crate) const VERSION: &str = env!("CARGO_PKG_VERSION");

/// That is room for 160,000 of the longest prefixes.
pub(crate) const MAX_REQUEST_LEN: usize = 8 << 20;
pub(crate) const TOO_LONG: &str = "a request may have 8 MiB: give the prefixes in several calls";
pub(crate) const MAX_LEASE: Duration = Duration::from_secs(24 * 3600);

/// All but the last are only for our own commands, and have no version.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Request {
    /// With `detail`, also what only a running router knows.
    Routes {
        target: Option<Target>,
        selection: Selection,
        detail: bool,
    },
    /// The same with a filter, which an earlier daemon must not take for the first.
    Search {
        wanted: Wanted,
        detail: bool,
    },
    /// The same in the form of a [`steadyd_rib::report::Listing`], for a command of this version.
    List {
        wanted: Wanted,
        version: String,
    },
    Count(Wanted),
    Dump(Wanted),
    Watch {
        routes: Option<Wanted>,
        sessions: bool,
    },
    Status,
    Explain(Target),
    Neighbors(Option<String>),
    Guarantee,
    Rpki,
    #[serde(rename = "Order")]
    Action(Action),
    #[serde(skip)]
    Command(Command),
}

/// `show routes --count --json`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Count {
    pub(crate) routes: usize,
    pub(crate) prefixes: usize,
}

impl Request {
    fn encode(&self) -> serde_json::Result<String> {
        match self {
            Request::Command(command) => command.encode(),
            _ => serde_json::to_string(self),
        }
    }

    /// Whether it changes something, and so has a short answer.
    fn is_change(&self) -> bool {
        use Command::{ShowAnnounced, ShowNeighbors, ShowRoutes, ShowStatus};
        match self {
            Request::Command(
                ShowAnnounced {} | ShowNeighbors { .. } | ShowRoutes { .. } | ShowStatus {},
            ) => false,
            Request::Action(action) => !matches!(action, Action::DryRun),
            other => matches!(other, Request::Command(_)),
        }
    }

    fn decode(line: &str) -> anyhow::Result<Request> {
        serde_json::from_str(line).or_else(|_| Command::decode(line).map(Request::Command))
    }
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
