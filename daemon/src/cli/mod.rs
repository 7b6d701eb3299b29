//! The command line.

mod announce;
mod clients;
mod dump;
mod flush;
mod generate;
mod health;
mod lab;
mod listing;
mod neighbors;
mod plan;
mod routes;
mod show;
mod status;
mod sweep;
mod table;
mod watch;
mod whole_file;

use crate::control::{self, DEFAULT_CONFIG, Request};
use crate::handles::{Action, NeighborAction};
use crate::logging::Logging;
use clap::{Args, Parser, Subcommand};
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use steadyd_config::{Config, Report};
use steadyd_rib::report::guarantee::Guarantee;

/// A BGP routing daemon whose networks always converge
#[derive(Debug, Parser)]
#[command(name = "steadyd", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the daemon in the foreground; SIGHUP reloads, SIGTERM stops it, and SIGUSR2 ends it for a restart
    Run {
        #[command(flatten)]
        config: ConfigArg,
        #[command(flatten)]
        logging: Logging,
    },
    /// Check a configuration, and say what it promises
    Check {
        #[command(flatten)]
        config: ConfigArg,
        /// The same as --config
        #[arg(conflicts_with = "path")]
        file: Option<PathBuf>,
        /// List the neighbors and every condition, and derive the promise from the order
        #[arg(short, long)]
        verbose: bool,
        /// Print the state of the promise as JSON
        #[arg(long)]
        json: bool,
    },
    /// Ask a running daemon
    Show(show::Show),
    /// Follow sessions and routes as they change
    Watch(watch::WatchArgs),
    /// Write the table as an MRT dump
    Dump(dump::DumpArgs),
    /// Apply the daemon's configuration file, whole or not at all
    Reload {
        /// Only show which sessions and routes would change
        #[arg(long)]
        dry_run: bool,
        /// Undo it unless `steadyd confirm` follows within this time, such as 60s
        #[arg(long, value_name = "TIME", conflicts_with = "dry_run", value_parser = steadyd_config::parse_duration)]
        confirm: Option<std::time::Duration>,
        #[command(flatten)]
        socket: SocketArg,
    },
    /// Keep a reload that was made with --confirm
    Confirm(SocketArg),
    /// Move traffic off this router, or off some of its sessions, where it has another way
    Drain(DrainArgs),
    /// Take traffic again
    Undrain(DrainArgs),
    /// Reset, disable, enable or refresh a session
    #[command(aliases = ["neighbors", "neighbour"])]
    Neighbor {
        action: NeighborAction,
        /// A neighbor's name or address, a group, or `all`
        name: String,
        /// With `disable`, what to tell its operator
        message: Vec<String>,
        /// The same
        #[arg(short = 'm', long = "message", value_name = "MESSAGE", conflicts_with = "message")]
        named_message: Option<String>,
        #[command(flatten)]
        socket: SocketArg,
    },
    /// Announce routes of our own, until they are withdrawn, for a time, or while a check passes
    Announce(announce::AnnounceArgs),
    /// Withdraw routes that `steadyd announce` has added
    Withdraw(announce::WithdrawArgs),
    /// Remove the routes that a daemon has left in the kernel, when it is not to start again
    Flush(flush::FlushArgs),
    /// Say why a router holds what it holds for a prefix
    Explain(plan::ExplainArgs),
    /// Compute the stable state of a network, with nothing running
    Plan(plan::PlanArgs),
    /// Run real daemons in throw-away network namespaces
    Lab(lab::LabArgs),
    /// Make the schema, shell completions, man pages or a route server's clients
    #[command(subcommand)]
    Generate(generate::Generate),
}

#[derive(Debug, Args)]
struct ConfigArg {
    /// The configuration file
    #[arg(
        short = 'c',
        long = "config",
        value_name = "FILE",
        default_value = DEFAULT_CONFIG
    )]
    path: PathBuf,
}

#[derive(Debug, Args)]
struct DrainArgs {
    /// Only the sessions with this name, address or group, in both directions
    name: Option<String>,
    #[command(flatten)]
    socket: SocketArg,
}

impl DrainArgs {
    fn give(self, draining: bool) -> anyhow::Result<()> {
        self.socket.give(
            self.name.map_or(Action::Drain(draining), |name| Action::DrainSome(draining, name)),
        )
    }
}

#[derive(Debug, Args)]
struct SocketArg {
    /// The daemon's control socket [default: /run/steadyd/control.sock]
    #[arg(long = "socket", global = true, value_name = "PATH", env = "STEADYD_SOCKET")]
    path: Option<PathBuf>,
}

impl SocketArg {
    fn give(&self, action: Action) -> anyhow::Result<()> {
        control::ask(self.path.as_deref(), &Request::Action(action), |row| {
            Ok(writeln!(io::stdout(), "{}", serde_json::from_str::<String>(row)?)?)
        })
    }
}

/// Runs the `steadyd` command with this process's arguments.
pub fn main() -> ExitCode {
    let Err(error) = Cli::parse().command.run() else { return ExitCode::SUCCESS };
    // Whoever pipes us into `head` has what they wanted.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    match error.downcast_ref::<Report>() {
        Some(report) => write!(io::stderr(), "{report}").ok(),
        None => writeln!(io::stderr(), "error: {error:#}").ok(),
    };
    ExitCode::FAILURE
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Run { config, logging } => {
                let loaded = Config::load(&config.path)?;
                anyhow::ensure!(!loaded.foreign, crate::run::FOREIGN);
                logging.start();
                let outcome = crate::run::run(config.path, loaded);
                crate::logging::flush();
                outcome
            }
            Command::Check { config, file, verbose, json } => {
                check(&file.unwrap_or(config.path), verbose, json)
            }
            Command::Watch(watch) => watch.run(),
            Command::Dump(dump) => dump.run(),
            Command::Announce(announce) => announce.run(),
            Command::Withdraw(withdraw) => withdraw.run(),
            Command::Flush(flush) => flush.run(),
            Command::Show(show) => show.run(),
            Command::Explain(explain) => explain.run(),
            Command::Plan(plan) => plan.run(),
            Command::Lab(lab) => lab.run(),
            Command::Generate(generate) => generate.run(),
            Command::Reload { dry_run: true, socket, .. } => socket.give(Action::DryRun),
            Command::Reload { confirm, socket, .. } => socket.give(Action::Reload(confirm)),
            Command::Confirm(socket) => socket.give(Action::Confirm),
            Command::Drain(drain) => drain.give(true),
            Command::Undrain(drain) => drain.give(false),
            Command::Neighbor { action, name, message, named_message, socket } => {
                let message = named_message.unwrap_or(message.join(" "));
                if message.is_empty() {
                    return socket.give(Action::Neighbor(action, name));
                }
                anyhow::ensure!(
                    action == NeighborAction::Disable,
                    "only `disable` takes a message; for several neighbors, name their group"
                );
                socket.give(Action::Disable(name, message))
            }
        }
    }
}

fn check(path: &std::path::Path, verbose: bool, json: bool) -> anyhow::Result<()> {
    let loaded = Config::load(path)?;
    write!(io::stderr(), "{}", loaded.warnings)?;
    anyhow::ensure!(!loaded.foreign, crate::run::FOREIGN);
    let guarantee = Guarantee::of_file(&loaded);
    let mut out = io::stdout();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&guarantee)?)?);
    }
    let tests = (loaded.tests > 0).then(|| format!(", and its {} policy tests pass", loaded.tests));
    writeln!(out, "{} is valid{}.", path.display(), tests.unwrap_or_default())?;
    if verbose {
        return Ok(write!(out, "{guarantee}")?);
    }
    let members = table::counted(guarantee.members.len(), "member");
    let outside = table::counted(guarantee.outside.len(), "outside neighbor");
    writeln!(
        out,
        "AS {} has {members} and {outside}, under the order {}.",
        loaded.domain.own,
        loaded.domain.order()
    )?;
    let more = if guarantee.unconditional && guarantee.assumptions.is_empty() {
        ""
    } else {
        " --verbose says more."
    };
    Ok(writeln!(out, "The promise is {}.{more}", guarantee.in_brief())?)
}
