//! What one run of the daemon leaves for the next: whom to wait for, and how its routes are marked.
//!
//! It is a JSON file that is replaced whole whenever it changes, so a crash leaves a usable one. A
//! record that is missing, damaged, of a later version or not the last run's is passed over, and the
//! new run infers what it can from the kernel.

use crate::announcer::journal;
use crate::control;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Read};
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use steadyd_config::{Config, Peering};
use steadyd_rib::Names;
use steadyd_rib::host::{Host, LinkId};
use tracing::warn;

const VERSION: u32 = 1;
const MAX_LEN: u64 = 16 << 20;

/// Fields may be added without a new version, and never changed.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    version: u32,
    run: Run,
    /// The `[kernel] protocol` of its routes. Null if it installed none.
    pub(crate) protocol: Option<u8>,
    /// The neighbors that had given it routes. Null if it had not yet found out itself.
    suppliers: Option<Vec<Supplier>>,
}

/// Tells one run from any other. Every version leaves its control socket behind, unless it is stopped.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Run {
    boot: String,
    config: PathBuf,
    socket: PathBuf,
    /// Its inode, and the seconds and nanoseconds at which it was made.
    made: (u64, i64, i64),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Supplier {
    name: Arc<str>,
    address: Option<IpAddr>,
    /// The index of its interface, if it was on a link. That outlasts a change of name.
    link: Option<LinkId>,
}

impl Run {
    fn with_socket(config: &Path, socket: &Path) -> io::Result<Run> {
        let found = fs::symlink_metadata(socket)?;
        Ok(Run {
            boot: journal::boot_id(),
            config: std::path::absolute(config)?,
            socket: std::path::absolute(socket)?,
            made: (found.ino(), found.mtime(), found.mtime_nsec()),
        })
    }
}

/// In the unit's runtime directory, where a change of `[control] socket` does not lose it, or else
/// beside the socket.
pub(crate) fn path(socket: Option<&Path>) -> PathBuf {
    match std::env::var_os("RUNTIME_DIRECTORY") {
        Some(directory) => Path::new(&directory).join("restart.json"),
        None => match socket {
            Some(socket) => socket.with_added_extension("restart.json"),
            None => control::socket_path(None).with_file_name("restart.json"),
        },
    }
}

impl Record {
    /// The record of the last run, if it left one. This must come before the control socket is replaced.
    pub(crate) fn read(path: &Path, config: &Path, socket: Option<PathBuf>) -> Option<Record> {
        let mut text = Vec::new();
        let read = fs::File::open(path).and_then(|file| file.take(MAX_LEN).read_to_end(&mut text));
        if read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return None;
        }
        let record = read.map_err(|error| error.to_string()).and_then(|_| Record::decode(&text));
        let is_at =
            |given: &Path, then: &Path| std::path::absolute(given).is_ok_and(|now| now == then);
        let record = record.and_then(|record| {
            let is_ours = is_at(config, &record.run.config)
                || is_at(&control::socket_path(socket), &record.run.socket);
            is_ours
                .then_some(record)
                .ok_or("it is that of a daemon with another file and socket".into())
        });
        record.inspect_err(|why| warn!("passing over {}: {why}", path.display())).ok()
    }

    fn decode(text: &[u8]) -> Result<Record, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let damaged = |_| "it is damaged".to_owned();
        let Versioned { version } = serde_json::from_slice(text).map_err(damaged)?;
        if version != VERSION {
            return Err(format!("it is of version {version}"));
        }
        let record: Record = serde_json::from_slice(text).map_err(damaged)?;
        let is_last = Run::with_socket(&record.run.config, &record.run.socket)
            .is_ok_and(|run| run == record.run);
        is_last.then_some(record).ok_or("it is not that of the last run".into())
    }

    /// The suppliers by the names that they have now, each with the link that it was on.
    pub(super) fn suppliers_in(
        &self,
        config: &Config,
        host: &Host,
    ) -> Option<BTreeMap<Arc<str>, Option<LinkId>>> {
        let mut found = BTreeMap::new();
        for supplier in self.suppliers.as_ref()? {
            let interface = supplier.link.map(|link| host.link_name(link));
            let is_in_its_place = |peering: &Peering| {
                let has_its_link = peering.interface.is_none() || peering.interface == interface;
                has_its_link
                    && (peering.search.is_some() || peering.fixed_address() == supplier.address)
            };
            let by_place =
                || config.neighbors.iter().find(|neighbor| is_in_its_place(&neighbor.peering));
            let by_name = config.neighbor(&supplier.name);
            let neighbor = by_name
                .filter(|named| is_in_its_place(&named.peering))
                .or_else(by_place)
                .or(by_name);
            found.extend(neighbor.map(|neighbor| (neighbor.name.clone(), supplier.link)));
        }
        Some(found)
    }

    /// The control socket of its run.
    pub(super) fn socket(&self) -> &Path {
        &self.run.socket
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = (IpAddr, Option<LinkId>)> {
        self.suppliers
            .iter()
            .flatten()
            .filter_map(|supplier| Some((supplier.address?, supplier.link)))
    }
}

/// Keeps this run's record.
pub(super) struct Recorder {
    path: PathBuf,
    run: Run,
    has_failed: bool,
}

impl Recorder {
    pub(super) fn new(path: PathBuf, config: &Path, socket: &Path) -> io::Result<Recorder> {
        Ok(Recorder { path, run: Run::with_socket(config, socket)?, has_failed: false })
    }

    pub(super) fn write(&mut self, config: &Config, host: &Host, suppliers: Option<&Names>) {
        let supplier = |name: &Arc<str>| {
            let peering = config.neighbor(name).map(|neighbor| &neighbor.peering);
            let link = peering.and_then(|peering| host.link_for(peering).ok()?);
            Supplier { name: name.clone(), address: peering.and_then(Peering::fixed_address), link }
        };
        let record = Record {
            version: VERSION,
            run: self.run.clone(),
            protocol: config.kernel.install.then_some(config.kernel.protocol),
            suppliers: suppliers.map(|names| names.iter().map(supplier).collect()),
        };
        let draft = self.path.with_added_extension("new");
        let outcome = serde_json::to_vec(&record)
            .map_err(io::Error::other)
            .and_then(|text| fs::write(&draft, text))
            .and_then(|()| fs::rename(&draft, &self.path));
        if let Err(error) = &outcome {
            // An outdated record would be believed.
            fs::remove_file(&self.path).ok();
            if !self.has_failed {
                warn!(
                    "cannot write {}, so a restart may take longer: {error}",
                    self.path.display()
                );
            }
        }
        self.has_failed = outcome.is_err();
    }

    /// The run has been stopped, and has removed its routes.
    pub(super) fn remove(&self) {
        fs::remove_file(&self.path).ok();
    }
}
