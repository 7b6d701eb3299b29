//! TOML in, a checked and compiled configuration out.
//!
//! [`Config::load`] reads a file and the files that it names, and gives a [`Config`] or a [`Report`] of
//! every error. Nothing here looks at the host. Each key is declared once, in `keys.rs`.

mod document;
mod domain;
mod foreign;
#[doc(hidden)]
pub mod formats;
mod key;
mod keys;
mod library;
mod neighbor;
mod observers;
mod origination;
mod peering;
mod policy_tests;
mod reader;
#[cfg(test)]
mod reference;
mod report;
mod rpki;
mod schema;
mod secrets;
mod sections;
mod source;
mod terms;
mod transport;
mod value;

pub use neighbor::{LimitAction, Neighbor};
pub use observers::{Collector, LookingGlass};
pub use origination::{Aggregate, Origination};
pub use peering::{Peering, Search, Transport};
pub use report::Report;
pub use rpki::Rpki;
pub use schema::json_schema;
pub use source::{SourceFile, read_text};

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::{sync::Arc, time::Duration};
use steadyd_policy::{Domain, Installing, Policy, Sets};
use steadyd_proto::{PerFamily, Prefix, RouterId};

/// A whole configuration, with every default filled in.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// This router's identifier.
    pub id: RouterId,
    /// Its AS and its domain.
    pub domain: Domain,
    /// The routes that begin here.
    pub origination: Origination,
    /// Where the RPKI's records come from, if from anywhere.
    pub rpki: Option<Rpki>,
    /// Where it accepts sessions.
    pub listen: Listen,
    /// The `range` of each enabled neighbor that has one.
    pub ranges: Vec<Prefix>,
    /// The control socket, unless it is the default one.
    pub control_socket: Option<PathBuf>,
    /// How many prefixes programs may announce.
    pub max_announced: usize,
    /// Where it serves metrics, if anywhere.
    pub metrics: Option<SocketAddr>,
    /// The stations that it sends its routes to by BMP.
    pub collectors: Vec<Collector>,
    /// Its web page.
    pub looking_glass: LookingGlass,
    /// Its prefix sets and AS sets, for queries.
    pub sets: Sets,
    /// How it programs the kernel.
    pub kernel: Kernel,
    /// Sorted by name.
    pub neighbors: Vec<Arc<Neighbor>>,
    /// Whether it describes a router of other software, which can be planned but not run.
    pub foreign: bool,
    /// How many `[[test]]` tables it has. All have passed.
    pub tests: usize,
    /// The file that it came from.
    pub source: Arc<SourceFile>,
    /// What is legal but probably not meant.
    pub warnings: Report,
}

/// Where sessions are accepted.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listen {
    /// `None` for every address.
    pub addresses: Option<Vec<IpAddr>>,
    /// The port.
    pub port: u16,
}

/// How the kernel is programmed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Kernel {
    /// Whether it is at all.
    pub install: bool,
    /// Says which chosen routes are installed, unless all are.
    pub filter: Option<Policy<Installing>>,
    /// The VRF that the daemon stays in. Its table then takes the place of `table`, and of the main one.
    pub vrf: Option<String>,
    /// The most next hops of one route.
    pub max_paths: u16,
    /// The routing table.
    pub table: u32,
    /// The metric of our routes.
    pub metric: u32,
    /// The protocol number that marks routes and nexthops as ours.
    pub protocol: u8,
    /// The preferred source address of our routes.
    pub source: PerFamily<Option<IpAddr>>,
    /// How long the routes of an earlier run may wait for neighbors to confirm them.
    pub stale_time: Duration,
    /// One for each class of the domain, in the same order.
    pub classes: Vec<ClassRule>,
}

/// Which packets a class takes, and the table that they use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClassRule {
    /// The table.
    pub table: u32,
    /// The packets.
    pub selector: Selector,
}

/// How a class's packets are told from others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Selector {
    /// By their DSCP.
    Dscp(u8),
    /// By their firewall mark.
    Mark(u32),
}

impl Config {
    /// Reads and checks a file. The report holds every error, not only the first.
    pub fn load(path: &Path) -> Result<Config, Report> {
        let name = path.display().to_string();
        match read_text(path) {
            Ok(text) => Config::parse(&name, &text),
            Err(why) => Err(Report::about_file(&name, why)),
        }
    }

    /// Checks text. `name` is what messages call it.
    pub fn parse(name: &str, text: &str) -> Result<Config, Report> {
        sections::read(SourceFile::new(name, text))
    }

    /// The keys in which `new` differs and that only a restart can change, each as `[section] key`.
    pub fn changes_needing_restart(&self, new: &Config) -> Vec<String> {
        keys::fixed_changes(self, new)
    }

    /// The neighbor of this name.
    pub fn neighbor(&self, name: &str) -> Option<&Arc<Neighbor>> {
        let at = self.neighbors.binary_search_by(|neighbor| (*neighbor.name).cmp(name)).ok()?;
        self.neighbors.get(at)
    }
}

/// A time from 1 s to a day, written as in the configuration.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = if text.parse::<u32>().is_ok() { format!("{text}s") } else { text.into() };
    let allowed = Duration::from_secs(1)..=Duration::from_secs(24 * 3600);
    value::duration(&toml::de::DeValue::String(text.into()), allowed)
}

/// The `[kernel] protocol` of a file that may have errors elsewhere, or else the default.
pub fn kernel_protocol(path: &Path) -> u8 {
    sections::kernel_protocol(SourceFile::new(
        &path.to_string_lossy(),
        &read_text(path).unwrap_or_default(),
    ))
}
