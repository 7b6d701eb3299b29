//! The text of `plan --sweep`.

use super::table::{Table, counted};
use serde::Serializer;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};
use steadyd_plan::{Loss, Losses, Plan};
use steadyd_proto::Prefix;

/// More are counted, and not named.
const MAX_NAMED: usize = 3;
const MAX_ROWS_FOR_A_FAILURE: usize = 4;

fn named_or_counted(items: &[impl ToString], noun: &str) -> String {
    if items.len() > MAX_NAMED {
        return counted(items.len(), noun);
    }
    Vec::from_iter(items.iter().map(ToString::to_string)).join(" ")
}

/// For each failure its prefixes, and for each of those the routers that lose it.
pub(super) fn print_json(losses: &Losses<'_>, out: &mut impl Write) -> io::Result<()> {
    let by_prefix = |loss| BTreeMap::from_iter(each_prefix(loss));
    let all = losses.iter().map(|(failure, loss)| (failure, by_prefix(loss)));
    serde_json::Serializer::new(&mut *out).collect_map(all)?;
    writeln!(out)
}

fn each_prefix<'a>(loss: &'a Loss<'a>) -> impl Iterator<Item = (Prefix, &'a [&'a str])> {
    loss.iter().flat_map(|(routers, prefixes)| prefixes.iter().map(|&it| (it, &routers[..])))
}

/// The failures that cost the most routes come first. Prefixes that the same routers lose share a row.
pub(super) fn print(plan: &Plan, losses: Losses<'_>, out: &mut impl Write) -> io::Result<()> {
    let mut with_origin = 0;
    let mut failures = Vec::new();
    for (failure, mut loss) in losses {
        for prefixes in loss.values_mut() {
            let count = prefixes.len();
            prefixes.retain(|&prefix| plan.only_origin(prefix) != Some(&failure));
            with_origin += count - prefixes.len();
        }
        let mut rows =
            Vec::from_iter(loss.into_iter().filter(|(_, prefixes)| !prefixes.is_empty()));
        rows.sort_by_key(|(routers, prefixes)| Reverse(routers.len() * prefixes.len()));
        let lost: usize =
            rows.iter().map(|(routers, prefixes)| routers.len() * prefixes.len()).sum();
        failures.extend((lost > 0).then_some((Reverse(lost), failure, rows)));
    }
    failures.sort();
    if failures.is_empty() {
        let other = if with_origin > 0 { " whose origin is still there" } else { "" };
        writeln!(out, "No single failure makes anything unreachable{other}.")?;
    } else {
        writeln!(out, "{} of failure, the worst first:", counted(failures.len(), "single point"))?;
        let mut table =
            Table::new(&mut *out, &["FAILURE", "ROUTES LOST", "PREFIXES", "UNREACHABLE FROM"]);
        for (Reverse(lost), failure, rows) in failures {
            let mut start = [failure, lost.to_string()];
            for (routers, prefixes) in rows.iter().take(MAX_ROWS_FOR_A_FAILURE) {
                let rest =
                    [named_or_counted(prefixes, "prefix"), named_or_counted(routers, "router")];
                table.row([std::mem::take(&mut start), rest].concat())?;
            }
            let more: usize =
                rows.iter().skip(MAX_ROWS_FOR_A_FAILURE).map(|(_, prefixes)| prefixes.len()).sum();
            if more > 0 {
                table.row([start, [format!("{more} more"), "various routers".into()]].concat())?;
            }
        }
        table.finish()?;
        writeln!(out, "--json names every prefix and router.")?;
    }
    if with_origin > 0 {
        writeln!(
            out,
            "Set aside: {}, lost with the only router that originates each.",
            counted(with_origin, "prefix")
        )?;
    }
    Ok(())
}
