//! `steadyd announce`, `withdraw` and `show announced`.

use super::health::{self, Check};
use super::{SocketArg, table::Table};
use crate::announcer::{AnnouncedView, Receipt};
use crate::control::{self, Command, Request};
use anyhow::{Context, anyhow, ensure};
use clap::Args;
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::Duration;
use steadyd_config::parse_duration;
use steadyd_proto::Prefix;
use steadyd_rib::AnnouncedAttributes;

#[derive(Debug, Args)]
pub(super) struct AnnounceArgs {
    /// The prefixes, or - to read them from standard input
    #[arg(required = true, value_name = "PREFIX")]
    prefixes: Vec<String>,
    /// Add a community, written as in a policy
    #[arg(long, value_name = "C")]
    community: Vec<String>,
    /// The MED
    #[arg(long, value_name = "N")]
    med: Option<u32>,
    /// The preference among members [default: 100]
    #[arg(long, value_name = "N")]
    pref: Option<u32>,
    /// Put our AS in front so many more times, toward neighbors in another AS
    #[arg(long, value_name = "N", default_value_t = 0)]
    prepend: u8,
    /// Withdraw them after this time, such as 30s, unless they are announced again
    #[arg(long = "for", value_name = "TIME", value_parser = parse_duration)]
    lease: Option<Duration>,
    #[command(flatten)]
    socket: SocketArg,
    #[command(flatten)]
    check: Check,
}

#[derive(Debug, Args)]
pub(super) struct WithdrawArgs {
    /// The prefixes, or - to read them from standard input
    #[arg(required_unless_present = "all", value_name = "PREFIX")]
    prefixes: Vec<String>,
    /// All that any program has announced
    #[arg(long, conflicts_with = "prefixes")]
    all: bool,
    #[command(flatten)]
    socket: SocketArg,
}

fn prefixes(arguments: &[String]) -> anyhow::Result<Vec<Prefix>> {
    let mut prefixes = Vec::new();
    for argument in arguments {
        if argument != "-" {
            prefixes.push(argument.parse()?);
            continue;
        }
        let mut text = String::new();
        let most = control::MAX_REQUEST_LEN as u64;
        let len = io::stdin().take(most + 1).read_to_string(&mut text).context("standard input")?;
        ensure!(len as u64 <= most, control::TOO_LONG);
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
            for word in line.split('#').next().unwrap_or_default().split_whitespace() {
                prefixes
                    .push(word.parse().with_context(|| format!("standard input, line {number}"))?);
            }
        }
    }
    Ok(prefixes)
}

/// Gives the daemon's warnings.
fn send(socket: Option<&Path>, command: Command) -> anyhow::Result<Vec<String>> {
    let mut warnings = Vec::new();
    control::ask(socket, &Request::Command(command), |row| {
        warnings = serde_json::from_str::<Receipt>(row)?.warnings;
        Ok(())
    })?;
    Ok(warnings)
}

fn send_once(socket: &SocketArg, command: Command) -> anyhow::Result<()> {
    for warning in send(socket.path.as_deref(), command)? {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    Ok(())
}

impl AnnounceArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let AnnounceArgs { community: communities, med, pref, prepend, socket, check, .. } = self;
        let prefixes = prefixes(&self.prefixes)?;
        // A health check would only meet these faults once its service is up, and then for ever.
        AnnouncedAttributes { communities: communities.clone(), med, pref, prepend }
            .route()
            .map_err(|why| anyhow!(why))?;
        for prefix in &prefixes {
            ensure!(prefix.is_routable(), "{prefix} is not a prefix that can be routed");
        }
        ensure!(!prefixes.is_empty() || !check.is_given(), "there is no prefix to announce");
        let lease = check.lease(self.lease)?.as_ref().map(Duration::as_secs_f64);
        let withdrawal = Command::Withdraw { prefixes: prefixes.clone() };
        let announcement = Command::Announce { prefixes, communities, med, pref, prepend, lease };
        if !check.is_given() {
            return send_once(&socket, announcement);
        }
        health::watch(&check, move |is_up| {
            send(socket.path.as_deref(), if is_up { &announcement } else { &withdrawal }.clone())
        })
    }
}

impl WithdrawArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let prefixes = prefixes(&self.prefixes)?;
        let command =
            if self.all { Command::WithdrawAll {} } else { Command::Withdraw { prefixes } };
        send_once(&self.socket, command)
    }
}

pub(super) fn table<W: Write>(out: W) -> Table<W> {
    Table::new(out, &["PREFIX", "EXPIRES", "PREF", "MED", "PREPEND", "COMMUNITIES", "NOTE"])
}

pub(super) fn cells(view: &AnnouncedView) -> Vec<String> {
    let or_dash = |text: Option<String>| text.unwrap_or("-".into());
    let AnnouncedAttributes { communities, med, pref, prepend } = &*view.attributes;
    vec![
        view.prefix.to_string(),
        or_dash(view.expires_in.map(|seconds| format!("{seconds}s"))),
        or_dash(pref.map(|pref| pref.to_string())),
        or_dash(med.map(|med| med.to_string())),
        or_dash((*prepend > 0).then(|| prepend.to_string())),
        or_dash((!communities.is_empty()).then(|| communities.join(" "))),
        if view.rejected { "rejected by originate-policy" } else { "" }.into(),
    ]
}
