//! `[rpki]`.

use crate::reader::{Reader, Table};
use crate::value::{self, Converted};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use steadyd_policy::rpki::Records;
use steadyd_proto::Escaped;
use toml::de::DeValue;

const MAX_SERVERS: usize = 8;

/// Where the RPKI's records come from. Those of the file, as it was on loading, are in the domain.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rpki {
    /// The caches as `HOST:PORT`, in order of preference.
    pub servers: Vec<String>,
    /// A file of records, which counts while no cache has any.
    pub file: Option<PathBuf>,
    /// How long learned routes are held back at a start, until a cache has answered.
    pub start_wait: Duration,
    /// The most records that a cache may have.
    pub max_records: usize,
}

impl Rpki {
    /// Reads a file of records. The error names the file, and the line if it can.
    pub fn read_file(path: &Path) -> Result<Records, String> {
        crate::formats::read_records(path)
    }
}

pub(crate) fn server(found: &DeValue) -> Converted<String> {
    let text = value::text(found)?.trim();
    let is_name = |host: &str| {
        let last_label = host.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
        host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
            && last_label.contains(|c: char| c.is_ascii_alphabetic())
    };
    let is_fine = text.rsplit_once(':').is_some_and(|(host, port)| {
        port.parse::<u16>().is_ok_and(|port| port > 0)
            && (is_name(host) || text.parse::<SocketAddr>().is_ok())
    });
    is_fine.then(|| text.to_owned()).ok_or(format!(
        "`{}` is not a host and a port, such as \"127.0.0.1:3323\", \"[::1]:3323\" or \"rpki.example.net:323\"",
        Escaped(text)
    ))
}

pub(crate) fn read<'a>(reader: &mut Reader<'a>, file: &Table<'a>) -> (Option<Rpki>, Records) {
    let section = reader.section(file, "rpki");
    let known_errors = reader.errors.len();
    let servers = reader.list(&section, "servers", server).unwrap_or_default();
    if servers.len() > MAX_SERVERS {
        let cause = format!("there may be at most {MAX_SERVERS} caches");
        reader.refuse(&section, "servers", &cause, "keep the best ones");
    } else if (1..servers.len()).any(|at| servers[..at].contains(&servers[at])) {
        reader.refuse(&section, "servers", "a cache is listed twice", "keep one");
    }
    let directory = reader.directory();
    let (path, records) = reader
        .get(&section, "file", |found| {
            let path = directory.join(value::text(found)?);
            Rpki::read_file(&path).map(|records| (path, records))
        })
        .unzip();
    if file.has("rpki")
        && servers.is_empty()
        && path.is_none()
        && reader.errors.len() == known_errors
    {
        reader.refuse(file, "rpki", "this names no source of records", "set `servers` or `file`");
    }
    let rpki = Rpki {
        servers,
        file: path,
        start_wait: reader.time(&section, "start-wait"),
        max_records: reader.integer(&section, "max-records"),
    };
    (file.has("rpki").then_some(rpki), records.unwrap_or_default())
}
