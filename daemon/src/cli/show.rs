//! `steadyd show`.

use super::neighbors::{NEIGHBOR_HEADINGS, neighbor_cells, neighbor_details};
use super::routes::{FilterArgs, Which};
use super::table::{Table, counted, or_dash};
use super::{SocketArg, announce, listing, status};
use crate::age::age;
use crate::control::{self, Command, Count, Request};
use crate::rpki;
use clap::{Args, Subcommand};
use std::io::{self, BufWriter, Write};
use steadyd_proto::{Escaped, Family};
use steadyd_rib::report::guarantee::Guarantee;

#[derive(Debug, Args)]
pub(super) struct Show {
    #[command(subcommand)]
    subject: Subject,
    /// Print JSON, for programs
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    socket: SocketArg,
}

#[derive(Debug, Subcommand)]
enum Subject {
    /// The router at a glance
    Status,
    /// The chosen routes, or those received, rejected or advertised
    #[command(alias = "route")]
    Routes {
        #[command(flatten)]
        filter: FilterArgs,
        #[command(flatten)]
        which: Which,
        /// Only say how many there are
        #[arg(long)]
        count: bool,
        /// With --json, add the next hop, the gateways and the kernel's state
        #[arg(long)]
        detail: bool,
    },
    /// Each neighbor's state, and why it is down
    #[command(aliases = ["neighbor", "neighbours", "neighbour", "peers", "protocols", "summary"])]
    Neighbors {
        /// In detail, those with this name, address or group, or `all`
        name: Option<String>,
    },
    /// What programs have announced, and for how long
    Announced,
    /// Whom the promise of convergence covers, and on what conditions
    Guarantee,
    /// The caches and the file of RPKI records, and which of them counts
    Rpki,
}

impl Show {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        let request = match self.subject {
            Subject::Routes { filter, which, count, detail } => {
                let wanted = filter.wanted(which.selection());
                let socket = self.socket.path.as_deref();
                match (count, self.json) {
                    (true, _) => Request::Count(wanted),
                    (false, true) => return listing::print_json(socket, wanted, detail, out),
                    (false, false) => return listing::print(socket, wanted, out),
                }
            }
            Subject::Status => Request::Status,
            Subject::Neighbors { name } => Request::Neighbors(name),
            Subject::Announced => Request::Command(Command::ShowAnnounced {}),
            Subject::Guarantee => Request::Guarantee,
            Subject::Rpki => Request::Rpki,
        };
        let ask = |each: &mut dyn FnMut(&str) -> anyhow::Result<()>| {
            control::ask(self.socket.path.as_deref(), &request, each)
        };
        match &request {
            Request::Guarantee | Request::Rpki | Request::Status | Request::Count(_)
                if self.json =>
            {
                ask(&mut |row| Ok(writeln!(out, "{row}")?))?
            }
            Request::Rpki => ask(&mut |row| Ok(rpki_table(&mut out, serde_json::from_str(row)?)?))?,
            Request::Guarantee => {
                ask(&mut |row| Ok(write!(out, "{}", serde_json::from_str::<Guarantee>(row)?)?))?
            }
            _ if self.json => {
                let mut before = "[\n";
                ask(&mut |row| Ok(write!(out, "{}{row}", std::mem::replace(&mut before, ",\n"))?))?;
                writeln!(out, "{}", if before == ",\n" { "\n]" } else { "[]" })?;
            }
            Request::Neighbors(Some(_)) => {
                let mut gap = "";
                ask(&mut |row| {
                    write!(out, "{}", std::mem::replace(&mut gap, "\n"))?;
                    Ok(neighbor_details(&mut out, &serde_json::from_str(row)?)?)
                })?
            }
            Request::Neighbors(None) => {
                let mut table = Table::new(&mut out, NEIGHBOR_HEADINGS);
                ask(&mut |row| Ok(table.row(neighbor_cells(serde_json::from_str(row)?))?))?;
                table.finish()?;
            }
            Request::Command(_) => {
                let mut table = announce::table(&mut out);
                ask(&mut |row| Ok(table.row(announce::cells(&serde_json::from_str(row)?))?))?;
                table.finish()?;
            }
            Request::Status => {
                ask(&mut |row| Ok(status::print(&mut out, &serde_json::from_str(row)?)?))?
            }
            Request::Count(_) => ask(&mut |row| {
                let Count { routes, prefixes } = serde_json::from_str(row)?;
                Ok(writeln!(
                    out,
                    "{} to {}",
                    counted(routes, "route"),
                    counted(prefixes, "prefix")
                )?)
            })?,
            _ => unreachable!("no other request is made here"),
        }
        Ok(out.flush()?)
    }
}

const RPKI_HEADINGS: &[&str] =
    &["SOURCE", "STATE", "IPV4", "IPV6", "ASPA", "VERSION", "SERIAL", "AGE", "EXPIRES", "NOTE"];

fn rpki_table(out: &mut impl Write, report: rpki::Report) -> io::Result<()> {
    if report.sources.is_empty() {
        return writeln!(out, "There is no `[rpki]` in the configuration.");
    }
    let mut table = Table::new(&mut *out, RPKI_HEADINGS);
    for source in &report.sources {
        let count = |count: u64| or_dash(source.has_records.then_some(count));
        let notes = source.in_use.then_some("in use").into_iter().chain(source.problem.as_deref());
        table.row(vec![
            Escaped(&source.name).to_string(),
            if source.up { "up" } else { "down" }.into(),
            count(source.roas[Family::Ipv4]),
            count(source.roas[Family::Ipv6]),
            count(source.aspas),
            or_dash(source.version),
            or_dash(source.serial),
            or_dash(source.age.map(age)),
            or_dash(source.expires_in.map(age)),
            Vec::from_iter(notes).join("; "),
        ])?;
    }
    table.finish()?;
    if report.waiting {
        writeln!(
            out,
            "Learned routes are held back until a cache has answered, or `start-wait` is over."
        )?;
    } else if !report.sources.iter().any(|source| source.in_use) {
        writeln!(out, "There are no records, so every route is not-found.")?;
    }
    Ok(())
}
