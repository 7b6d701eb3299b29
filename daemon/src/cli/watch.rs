//! `steadyd watch`.

use super::SocketArg;
use super::routes::{FilterArgs, Which};
use super::table::counted;
use crate::control::{self, Event, Request, TimedEvent};
use anyhow::ensure;
use clap::Args;
use std::io::{self, Write};
use steadyd_rib::Selection;
use steadyd_rib::report::view::RouteView;

#[derive(Debug, Args)]
#[command(mut_arg("advertised", |flag| flag.hide(true)))]
pub(super) struct WatchArgs {
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    which: Which,
    /// Only sessions
    #[arg(long, conflicts_with = "routes")]
    sessions: bool,
    /// Only routes
    #[arg(long)]
    routes: bool,
    /// Print one JSON object for each event
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: SocketArg,
}

impl WatchArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let selection = self.which.selection();
        ensure!(
            !matches!(selection, Selection::Advertised(_)),
            "what a neighbor is sent cannot be watched: watch the chosen routes"
        );
        let picks_routes = self.filter.is_given() || selection != Selection::Chosen;
        ensure!(
            !(self.sessions && picks_routes),
            "--sessions shows no routes, so it takes no filter"
        );
        let is_received = matches!(selection, Selection::Received(_));
        let routes = (!self.sessions).then(|| self.filter.wanted(selection));
        let request = Request::Watch { routes, sessions: !self.routes };
        let mut out = io::stdout().lock();
        control::ask(self.socket.path.as_deref(), &request, |row| {
            if self.json {
                return Ok(writeln!(out, "{row}")?);
            }
            let TimedEvent { time, event } = serde_json::from_str(row)?;
            let second = time as u64;
            let clock =
                format!("{:02}:{:02}:{:02}Z", second / 3600 % 24, second / 60 % 60, second % 60);
            Ok(lines(event, is_received)
                .iter()
                .try_for_each(|line| writeln!(out, "{clock} {line}"))?)
        })
    }
}

fn describe(route: &RouteView, is_received: bool) -> String {
    let gateways = Vec::from_iter(route.gateways.iter().map(ToString::to_string)).join(" ");
    match (&route.rejected, &route.neighbor) {
        (Some(why), Some(name)) => format!("from {name}: {}; rejected: {why}", route.in_brief()),
        (None, Some(name)) if is_received => format!("from {name}: {}", route.in_brief()),
        _ if gateways.is_empty() => RouteView::with_way(Some(route)),
        _ => format!("{}; to {gateways}", RouteView::with_way(Some(route))),
    }
}

fn lines(event: Event, is_received: bool) -> Vec<String> {
    let note = |skipped| if skipped { " (after changes that were missed)" } else { "" };
    vec![match event {
        Event::Ready => "watching".into(),
        Event::Up { neighbor } => format!("{neighbor} is up"),
        Event::Down { neighbor, reason } => format!("{neighbor} is down: {reason}"),
        Event::Route { prefix, routes, skipped } => {
            return routes
                .iter()
                .map(|route| format!("{prefix} {}{}", describe(route, is_received), note(skipped)))
                .collect();
        }
        Event::Gone { prefix, skipped } => format!("{prefix} is gone{}", note(skipped)),
        Event::Missed { sessions: 0, prefixes } => format!(
            "missed {} that changed, with no route to show now",
            counted(prefixes, "prefix")
        ),
        Event::Missed { sessions, .. } => {
            format!(
                "missed {} of sessions; see `steadyd show neighbors`",
                counted(sessions as usize, "event")
            )
        }
    }]
}
