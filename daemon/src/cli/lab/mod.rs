//! `steadyd lab`.

mod tour;

use crate::control::NeighborView;
use anyhow::{Context, bail};
use clap::Args;
use nix::sys::signal::{SigSet, Signal};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use steadyd_config::Config;
use steadyd_lab::{Network, Node, NodeDefinition, Software, Topology, gain_privilege};
use steadyd_proto::session::State;

/// How long routes must stay as they are to count as settled.
const QUIET: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub(super) struct LabArgs {
    /// A containerlab file; without one, a short tour of a built-in network
    topology: Option<PathBuf>,
    /// Keep the lab up until Ctrl-C, and say how to get a shell on each node
    #[arg(long)]
    keep: bool,
    /// How long to wait for sessions and routes
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    timeout: u16,
}

#[derive(Debug, thiserror::Error)]
#[error("interrupted; the lab has been removed")]
struct Interrupted;

/// A running network, and the means to wait for it until Ctrl-C.
struct Session {
    network: Network,
    interrupts: Receiver<()>,
    patience: Duration,
}

/// `println!` panics when the reader has gone, and the lab would stay behind.
fn say(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

impl LabArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let program = std::env::current_exe().context("cannot find this program's own file")?;
        let given = self.topology.as_deref().map(Topology::load).transpose()?;
        let own_user_namespace = gain_privilege()?;
        let interrupts = catch_interrupts()?;
        let files = tempfile::Builder::new().prefix("steadyd-tour-").tempdir()?;
        let topology = given.map_or_else(|| tour::topology(files.path()), Ok)?;

        say(format!(
            "Starting {}: {} nodes, {} links.",
            topology.name,
            topology.nodes.len(),
            topology.links.len()
        ))?;
        let network = Network::start(&topology, &program)?;
        let lab =
            Session { network, interrupts, patience: Duration::from_secs(self.timeout.into()) };
        let outcome = if self.topology.is_some() { lab.report() } else { tour::give(&lab) };
        if self.keep && !outcome.as_ref().is_err_and(|error| error.is::<Interrupted>()) {
            if let Err(error) = &outcome {
                say(format!("\n{error:#}"))?;
            }
            lab.explain_access(own_user_namespace)?;
            lab.interrupts.recv().ok();
        }
        drop(lab);
        outcome.and_then(|()| Ok(say("\nThe lab has been removed.")?))
    }
}

/// Turns the signals that would end us into messages, so that we clean up first.
fn catch_interrupts() -> anyhow::Result<Receiver<()>> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    let (sender, receiver) = mpsc::sync_channel(1);
    std::thread::spawn(move || signals.wait().map(|_| sender.send(())));
    Ok(receiver)
}

fn socket_of(definition: &NodeDefinition) -> anyhow::Result<Vec<String>> {
    let config = definition.steadyd_config().map(|path| Config::load(&path)).transpose()?;
    let socket = config.and_then(|config| config.control_socket);
    Ok(socket.into_iter().map(|path| format!("--socket={}", path.display())).collect())
}

/// A steadyd node, and the arguments that reach its daemon.
struct Router<'a>(&'a Node, Vec<String>);

impl Router<'_> {
    fn show(&self, words: &[&str]) -> anyhow::Result<String> {
        let socket: Vec<&str> = self.1.iter().map(String::as_str).collect();
        self.0.run(&[&["steadyd", "show"], words, &socket].concat())
    }

    fn is_established(&self) -> bool {
        let neighbors = self.show(&["neighbors", "--json"]).ok();
        let neighbors =
            neighbors.and_then(|json| serde_json::from_str::<Vec<NeighborView>>(&json).ok());
        neighbors.is_some_and(|all| all.iter().all(|neighbor| neighbor.state == State::Established))
    }
}

impl Session {
    fn routers(&self) -> anyhow::Result<Vec<Router<'_>>> {
        let routers = self
            .network
            .nodes()
            .filter(|(definition, _)| definition.software() == Software::Steadyd);
        routers.map(|(definition, node)| Ok(Router(node, socket_of(definition)?))).collect()
    }

    /// Says whether the condition came true in time.
    fn wait(&self, mut condition: impl FnMut() -> anyhow::Result<bool>) -> anyhow::Result<bool> {
        let deadline = Instant::now() + self.patience;
        while !condition()? {
            self.network.check()?;
            if self.interrupts.recv_timeout(Duration::from_millis(10)).is_ok() {
                bail!(Interrupted);
            }
            if Instant::now() > deadline {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Waits until every session is up and routes have stopped changing.
    fn settle(&self) -> anyhow::Result<bool> {
        let routers = self.routers()?;
        let mut last = (Vec::new(), Instant::now());
        Ok(self.wait(|| Ok(routers.iter().all(Router::is_established)))?
            && self.wait(|| {
                let tables = routers
                    .iter()
                    .map(|router| router.show(&["routes"]))
                    .collect::<anyhow::Result<Vec<_>>>()?;
                if tables != last.0 {
                    last = (tables, Instant::now());
                }
                Ok(last.1.elapsed() >= QUIET)
            })?)
    }

    fn report(&self) -> anyhow::Result<()> {
        let settled = self.settle()?;
        for router in self.routers()? {
            for subject in ["neighbors", "routes"] {
                say(format!(
                    "\n{}$ steadyd show {subject}\n{}",
                    router.0.name(),
                    router.show(&[subject])?.trim_end()
                ))?;
            }
        }
        if !settled {
            bail!("after {:?} a session is still down or routes are still changing", self.patience);
        }
        Ok(())
    }

    fn explain_access(&self, own_user_namespace: bool) -> io::Result<()> {
        let (sudo, user) =
            if own_user_namespace { ("", " --user --preserve-credentials") } else { ("sudo ", "") };
        say("\nThe lab stays up until Ctrl-C. For a shell on a node, in another terminal:\n")?;
        for (_, node) in self.network.nodes() {
            let log =
                node.processes().first().map(|p| format!(", log in {}", p.log_path().display()));
            let enter =
                format!("{sudo}nsenter --target {}{user} --net --mount --uts --pid", node.pid());
            say(format!("  {enter}   # {}{}", node.name(), log.unwrap_or_default()))?;
        }
        Ok(())
    }
}
