//! `steadyd show`.

use super::{SocketArg, announce, table::Table};
use crate::control::{self, Command, NeighborView, Request};
use crate::rpki;
use clap::{Args, Subcommand};
use std::io::{self, BufWriter, Write};
use steadyd_rib::Selection;
use steadyd_rib::report::guarantee::Guarantee;
use steadyd_rib::report::view::RouteView;
use steadyd_rib::report::view::Target;

use steadyd_proto::session::{MessageCounts, State};
use steadyd_proto::{Escaped, Family};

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
    /// The chosen routes, or those received, rejected or advertised
    Routes {
        /// One prefix, or an address for its longest match
        #[arg(value_name = "PREFIX")]
        target: Option<Target>,
        #[command(flatten)]
        which: Which,
        /// With --json, add the next hop, the gateways and the kernel's state
        #[arg(long)]
        detail: bool,
    },
    /// Each neighbor's state, and why it is down
    Neighbors {
        /// One neighbor, in detail
        name: Option<String>,
    },
    /// What programs have announced, and for how long
    Announced,
    /// Whom the promise of convergence covers, and on what conditions
    Guarantee,
    /// The caches and the file of RPKI records, and which of them counts
    Rpki,
}

#[derive(Debug, Args)]
#[group(multiple = false)]
struct Which {
    /// Every candidate, the chosen one first
    #[arg(long)]
    all: bool,
    /// What a neighbor sent, before policy
    #[arg(long, value_name = "NEIGHBOR")]
    received: Option<String>,
    /// What was rejected and why, from one neighbor or from all
    #[arg(long, value_name = "NEIGHBOR")]
    rejected: Option<Option<String>>,
    /// What a neighbor was told
    #[arg(long, value_name = "NEIGHBOR")]
    advertised: Option<String>,
}

impl Which {
    fn selection(self) -> Selection {
        let named =
            self.received.map(Selection::Received).or(self.advertised.map(Selection::Advertised));
        let fallback = if self.all { Selection::All } else { Selection::Chosen };
        named.or(self.rejected.map(Selection::Rejected)).unwrap_or(fallback)
    }
}

impl Show {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let request = match self.subject {
            Subject::Routes { target, which, detail } => Request::Routes {
                target,
                selection: which.selection(),
                detail: detail || !self.json,
            },
            Subject::Neighbors { name } => Request::Neighbors(name),
            Subject::Announced => Request::Command(Command::ShowAnnounced {}),
            Subject::Guarantee => Request::Guarantee,
            Subject::Rpki => Request::Rpki,
        };
        let ask = |each: &mut dyn FnMut(&str) -> anyhow::Result<()>| {
            control::ask(self.socket.path.as_deref(), &request, each)
        };
        let mut out = BufWriter::new(io::stdout().lock());
        match &request {
            Request::Guarantee | Request::Rpki if self.json => {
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
                ask(&mut |row| Ok(neighbor_details(&mut out, &serde_json::from_str(row)?)?))?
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
            Request::Action(_) | Request::Explain(_) => {}
            Request::Routes { selection, .. } => {
                let mark_chosen = matches!(selection, Selection::All | Selection::Received(_));
                let mut table = Table::new(&mut out, ROUTE_HEADINGS);
                ask(&mut |row| {
                    Ok(table.row(route_cells(serde_json::from_str(row)?, mark_chosen))?)
                })?;
                table.finish()?;
            }
        }
        Ok(out.flush()?)
    }
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub(super) const ROUTE_HEADINGS: &[&str] =
    &["PREFIX", "NEIGHBOR", "VIA", "PREF", "PATH", "COMMUNITIES", "NOTE"];

pub(super) fn route_cells(route: RouteView, mark_chosen: bool) -> Vec<String> {
    let joined =
        |parts: Vec<String>, separator| or_dash((!parts.is_empty()).then(|| parts.join(separator)));
    let mut via: Vec<_> = route.gateways.iter().map(ToString::to_string).collect();
    via.extend(route.next_hop.filter(|_| via.is_empty()).map(|address| address.to_string()));
    if via.is_empty() {
        via.extend(route.ways());
    }
    let mark = (mark_chosen && route.kept)
        .then(|| if route.chosen { "chosen" } else { "kept" }.to_owned());
    let classes = route
        .classes
        .iter()
        .filter(|(_, names)| !names.is_empty())
        .map(|(class, names)| format!("{class} via {}", names.join(" ")));
    let troubles = [
        route.rejected.as_ref().map(|why| format!("rejected: {why}")),
        route
            .kernel
            .as_ref()
            .filter(|status| *status != "installed")
            .map(|status| format!("kernel {status}")),
    ];
    let notes: Vec<_> = mark
        .into_iter()
        .chain(route.measures())
        .chain(classes)
        .chain(troubles.into_iter().flatten())
        .collect();
    let path = route.path_text();
    // The notes have it in words.
    let is_bandwidth = |text: &String| text.starts_with("0x0004") || text.starts_with("0x4004");
    let mut extended = route.extended_communities;
    extended.retain(|text| route.link_bandwidth.is_none() || !is_bandwidth(text));
    vec![
        route.prefix.to_string(),
        route.neighbor.map_or("(own)".into(), |name| name.to_string()),
        joined(via, " "),
        or_dash(route.pref),
        or_dash((!path.is_empty()).then_some(path)),
        joined([route.communities, extended].concat(), " "),
        notes.join("; "),
    ]
}

const NEIGHBOR_HEADINGS: &[&str] = &[
    "NEIGHBOR",
    "ADDRESS",
    "AS",
    "KIND",
    "STATE",
    "FOR",
    "RECEIVED",
    "ACCEPTED",
    "ADVERTISED",
    "NOTE",
];

fn age(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..86400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d{:02}h", seconds / 86400, seconds / 3600 % 24),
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

fn neighbor_cells(neighbor: NeighborView) -> Vec<String> {
    let zone = neighbor.interface.as_ref().map(|name| format!("%{name}")).unwrap_or_default();
    let mute =
        neighbor.families.iter().find(|(_, family)| family.next_hop.is_none() && !neighbor.served);
    let mute = mute.map(|(family, _)| {
        format!("no {family} address on the link, so no {family} routes are sent")
    });
    let awaited = neighbor.awaited.then(|| "our restart waits for its routes".to_owned());
    let stale = neighbor.stale.then(|| "its stale routes are kept".to_owned());
    let held: u64 =
        neighbor.families.values().filter_map(|family| family.rejected.get("limit")).sum();
    let held = (held > 0).then(|| format!("{held} of its routes are held back by its limit"));
    let withheld = (neighbor.withheld > 0)
        .then(|| format!("max-prefixes-out keeps {} prefixes from it", neighbor.withheld));
    vec![
        neighbor.name.to_string(),
        or_dash(neighbor.address) + &zone,
        or_dash(neighbor.asn),
        if neighbor.member { "member" } else { "outside" }.into(),
        neighbor.state.name().into(),
        age(neighbor.seconds),
        neighbor.received.to_string(),
        neighbor.accepted.to_string(),
        neighbor.advertised.to_string(),
        [awaited, stale, held, withheld, neighbor.reason.or(mute)]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join("; "),
    ]
}

fn neighbor_details(out: &mut impl Write, neighbor: &NeighborView) -> io::Result<()> {
    let messages = |counts: MessageCounts| {
        let MessageCounts { open, update, keepalive, notification, refresh, .. } = counts;
        format!(
            "{open} OPEN, {update} UPDATE, {keepalive} KEEPALIVE, {notification} NOTIFICATION, {refresh} ROUTE-REFRESH"
        )
    };
    let cells = neighbor_cells(neighbor.clone());
    let up = neighbor.state == State::Established;
    let mut lines = vec![
        ("Neighbor", Some(format!("{} at {}, AS {}, {}", cells[0], cells[1], cells[2], cells[3]))),
        ("Description", neighbor.description.as_deref().map(|text| Escaped(text).to_string())),
        (
            "State",
            Some(format!("{}, {} for {}", cells[4], if up { "up" } else { "down" }, cells[5])),
        ),
        ("Reason", neighbor.reason.clone()),
        (
            "Last down",
            neighbor.last_down.as_ref().map(|why| format!("{why} ({} flaps)", neighbor.flaps)),
        ),
        ("Router ID", neighbor.id.clone()),
        ("Our address", neighbor.local_address.map(|address| address.to_string())),
        ("Hold time", neighbor.hold_time.map(|seconds| format!("{seconds}s"))),
        ("Received", neighbor.datagrams.is_none().then(|| messages(neighbor.messages_received))),
        ("Sent", neighbor.datagrams.is_none().then(|| messages(neighbor.messages_sent))),
        (
            "Datagrams",
            neighbor
                .datagrams
                .map(|d| format!("{} sent, {} lost, {} received", d.sent, d.lost, d.received)),
        ),
        (
            "Refused",
            neighbor
                .datagrams
                .map(|d| format!("{} forged, {} stale, {} garbled", d.forged, d.stale, d.garbled)),
        ),
        ("BFD", neighbor.bfd.map(|state| format!("{state:?}").to_lowercase())),
        ("ADD-PATH", (!neighbor.add_path.is_empty()).then(|| neighbor.add_path.join(", "))),
        (
            "Long-lived",
            neighbor.long_lived_stale_time.map(|seconds| match seconds {
                0 => "not agreed, so its routes are not kept".into(),
                _ => format!("its routes can be kept for {seconds}s"),
            }),
        ),
        ("Restart", neighbor.awaited.then(|| "ours waits for its routes".into())),
        ("Stale routes", neighbor.stale.then(|| "kept until it confirms them".into())),
        (
            "Withheld",
            (neighbor.withheld > 0)
                .then(|| format!("{} prefixes, by max-prefixes-out", neighbor.withheld)),
        ),
        ("Round trip", neighbor.round_trip.map(|seconds| format!("{:.1} ms", seconds * 1e3))),
        (
            "Path MTU",
            neighbor.path_mtu.map(|mtu| format!("{mtu}, which is less than `packet-size`")),
        ),
        (
            "Malformed",
            (neighbor.malformed_updates > 0)
                .then(|| format!("{} UPDATEs", neighbor.malformed_updates)),
        ),
    ];
    for (family, view) in &neighbor.families {
        let rejected: String = view
            .rejected
            .iter()
            .map(|(why, count)| format!(", {count} rejected ({why})"))
            .collect();
        let oversized = if view.oversized > 0 {
            format!(", {} too large to send", view.oversized)
        } else {
            String::new()
        };
        let next_hop = match neighbor.served {
            true => String::new(),
            false => format!(" with next hop {}", or_dash(view.next_hop)),
        };
        let line = format!(
            "{} received, {} accepted{rejected}; {} advertised{next_hop}{oversized}",
            view.received, view.accepted, view.advertised,
        );
        lines.push((family.name(), Some(line)));
    }
    lines.into_iter().try_for_each(|(label, text)| {
        text.map_or(Ok(()), |text| writeln!(out, "{:13} {text}", format!("{label}:")))
    })
}
