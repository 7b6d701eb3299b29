//! `steadyd dump`.

use super::routes::FilterArgs;
use super::table::counted;
use super::{SocketArg, whole_file};
use crate::control::{self, Count, Request};
use anyhow::bail;
use bzip2::write::BzEncoder;
use clap::Args;
use flate2::write::GzEncoder;
use std::io::{self, Write};
use std::path::PathBuf;
use steadyd_rib::Selection;

#[derive(Debug, Args)]
pub(super) struct DumpArgs {
    /// The file to write, or `-`. It is compressed if its name ends in .gz or .bz2
    file: PathBuf,
    #[command(flatten)]
    filter: FilterArgs,
    /// Only the chosen routes, and not every accepted one
    #[arg(long, conflicts_with = "received")]
    chosen: bool,
    /// What one neighbor or all have sent, before policy
    #[arg(long, value_name = "NEIGHBOR")]
    received: Option<Option<String>>,
    #[command(flatten)]
    socket: SocketArg,
}

impl DumpArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let selection = match self.received {
            Some(neighbor) => neighbor.map_or(Selection::AllReceived, Selection::Received),
            None if self.chosen => Selection::Chosen,
            None => Selection::Accepted,
        };
        let request = Request::Dump(self.filter.wanted(selection));
        let mut count = None;
        let mut fetch = |out: &mut dyn Write| {
            control::fetch(self.socket.path.as_deref(), &request, out, |row| {
                count = Some(serde_json::from_str::<Count>(row)?);
                Ok(())
            })
        };
        whole_file::write(&self.file, |out| {
            match self.file.extension().and_then(|ending| ending.to_str()) {
                Some("gz") => {
                    let mut out = GzEncoder::new(out, flate2::Compression::default());
                    fetch(&mut out)?;
                    Ok(out.try_finish()?)
                }
                Some("bz2") => {
                    let mut out = BzEncoder::new(out, bzip2::Compression::default());
                    fetch(&mut out)?;
                    Ok(out.try_finish()?)
                }
                Some("xz" | "zst" | "zip" | "lz4") => {
                    bail!("name it .gz or .bz2, or dump to `-` and pipe that on")
                }
                _ => fetch(out),
            }
        })?;
        if let Some(Count { routes, prefixes }) = count {
            writeln!(
                io::stderr(),
                "Wrote {} to {}.",
                counted(routes, "route"),
                counted(prefixes, "prefix")
            )?;
        }
        Ok(())
    }
}
