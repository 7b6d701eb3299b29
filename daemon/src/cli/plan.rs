//! `steadyd plan` and `steadyd explain`.

use super::routes::{ROUTE_HEADINGS, route_cells};
use super::{SocketArg, table::Table};
use crate::control::{self, Request};
use anyhow::ensure;
use clap::Args;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use steadyd_plan::{Expectations, Findings, Outage, Plan, Verdict};
use steadyd_proto::Escaped;
use steadyd_rib::report::explain::Explanation;
use steadyd_rib::report::view::RouteView;
use steadyd_rib::report::view::Target;

/// More would only scroll the first ones away.
const MAX_FINDINGS: usize = 100;
const OTHER_QUESTIONS: [&str; 6] = ["summary", "dot", "trace", "sweep", "optimum", "advertised"];

#[derive(Debug, Args)]
struct Scenario {
    /// What outside neighbors and programs announce: a TOML file, or an MRT dump
    #[arg(long, value_name = "FILE")]
    announce: Vec<PathBuf>,
    /// Take down NODE, the session ROUTER:NEIGHBOR, or the link at NODE:INTERFACE
    #[arg(long, value_name = "WHAT")]
    fail: Vec<String>,
    /// Have ROUTER drained, or the session ROUTER:NEIGHBOR
    #[arg(long, value_name = "WHAT")]
    drain: Vec<String>,
}

impl Scenario {
    fn load(&self, files: &[PathBuf]) -> anyhow::Result<(Plan, Outage)> {
        let plan = Plan::load(files, &self.announce, &self.drain)?;
        let outage = plan.outage(&self.fail)?;
        Ok((plan, outage))
    }
}

#[derive(Debug, Args)]
pub(super) struct PlanArgs {
    /// Routers' configurations, directories of them, or a containerlab topology
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    scenario: Scenario,
    #[command(flatten)]
    question: Question,
    /// Show only this router's routes
    #[arg(long, value_name = "NAME")]
    router: Vec<String>,
    /// Print routes, a trace, a sweep or a diff as JSON
    #[arg(long, conflicts_with_all = ["summary", "dot", "optimum", "expect"])]
    json: bool,
    /// Check the expectations in this file
    #[arg(long, value_name = "FILE", conflicts_with_all = OTHER_QUESTIONS)]
    expect: Option<PathBuf>,
    /// Write the plan as one web page, with what --diff and --expect find
    #[arg(long, value_name = "FILE", conflicts_with_all = OTHER_QUESTIONS, conflicts_with_all = ["json", "router"])]
    html: Option<PathBuf>,
}

/// Without any, each router's routes.
#[derive(Debug, Args)]
#[group(multiple = false)]
struct Question {
    /// Only count the routes
    #[arg(long)]
    summary: bool,
    /// Draw one prefix's forwarding graph, for Graphviz
    #[arg(long, value_name = "PREFIX")]
    dot: Option<Target>,
    /// Follow packets for an address from each router, in every class
    #[arg(long, value_name = "ADDRESS")]
    trace: Option<Target>,
    /// Fail each session, link and router in turn, and list the prefixes whose routes are lost
    #[arg(long)]
    sweep: bool,
    /// List the routes that differ from those of these earlier files
    #[arg(long, value_name = "FILE", num_args = 1..)]
    diff: Vec<PathBuf>,
    /// List the main table's routes that are worse than the best possible path
    #[arg(long)]
    optimum: bool,
    /// List what a router sends to one neighbor, such as a route server to a client
    #[arg(long, value_name = "ROUTER:NEIGHBOR")]
    advertised: Option<String>,
}

impl PlanArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        ensure!(
            self.html.is_some() || self.expect.is_none() || self.question.diff.is_empty(),
            "--expect and --diff go together only with --html"
        );
        let (plan, outage) = self.scenario.load(&self.files)?;
        let mut faults = Vec::from_iter(plan.faults.iter().chain(&outage.faults).cloned());
        let mut notes = Vec::from_iter(plan.notes.iter().cloned());
        let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        let expectations =
            self.expect.as_ref().map(|path| Expectations::load(path, &plan)).transpose()?;
        if outage.has_dead_links()
            || self.question.sweep
            || self.html.is_some()
            || expectations.as_ref().is_some_and(Expectations::need_failures)
        {
            notes.extend(plan.note_on_dead_links());
        }
        if self.html.is_none() {
            faults.extend(self.answer(&plan, &outage, expectations.as_ref(), &mut out)?);
        }
        out.flush()?;
        match plan.freeness(&outage) {
            Some(Verdict::Safe) => notes.push("safe: the promise does not cover this network, but it has no dispute, and so one stable state".into()),
            Some(Verdict::Dispute(cycle, _)) => faults.push(cycle),
            Some(Verdict::Unknown(why)) => if plan.is_conditional() { &mut faults } else { &mut notes }.push(format!("cannot tell whether the network is safe: {why}")),
            None => {}
        }
        let [strays, doubts] = plan.strays(&outage);
        faults.extend(strays);
        notes.extend(doubts);
        if let Some(path) = &self.html {
            let broken =
                expectations.as_ref().map(|all| all.check(&plan, &outage)).unwrap_or_default();
            let earlier = &self.question.diff;
            let old = (!earlier.is_empty()).then(|| self.scenario.load(earlier)).transpose()?;
            let differences =
                old.as_ref().map(|(old, old_outage)| plan.differences(&outage, old, old_outage));
            let findings = Findings {
                failed: &self.scenario.fail,
                drained: &self.scenario.drain,
                faults: &faults,
                notes: &notes,
                expectations: expectations.map(|all| (all.count(), &broken[..])),
                differences: differences.as_deref(),
            };
            super::whole_file::write(path, |out| plan.write_page(&outage, &findings, out))?;
            faults.extend(broken);
        }
        for (kind, findings) in [("note", &notes), ("fault", &faults)] {
            findings
                .iter()
                .take(MAX_FINDINGS)
                .try_for_each(|finding| writeln!(io::stderr(), "{kind}: {finding}"))?;
        }
        ensure!(
            faults.is_empty(),
            "the plan has {} fault{}",
            faults.len(),
            if faults.len() == 1 { "" } else { "s" }
        );
        Ok(())
    }

    /// Gives the faults that only this question shows.
    fn answer(
        &self,
        plan: &Plan,
        outage: &Outage,
        expectations: Option<&Expectations>,
        out: &mut impl Write,
    ) -> anyhow::Result<Vec<String>> {
        let question = &self.question;
        if let Some(expectations) = expectations {
            let broken = expectations.check(plan, outage);
            writeln!(
                out,
                "{} of {} expectations hold.",
                expectations.count() - broken.len(),
                expectations.count()
            )?;
            return Ok(broken);
        } else if question.summary {
            writeln!(out, "{}", plan.summary(outage))?;
        } else if let Some(target) = question.dot {
            writeln!(out, "{}", plan.dot(target, outage)?)?;
        } else if question.optimum {
            let shortfalls = plan.shortfalls(outage);
            writeln!(
                out,
                "{}",
                if shortfalls.is_empty() {
                    "Every route is the best possible.".into()
                } else {
                    shortfalls.join("\n")
                }
            )?;
        } else if question.sweep {
            return self.sweep(plan, outage, out);
        } else if let Some(target) = question.trace {
            self.trace(plan, target, outage, out)?;
        } else if let Some(session) = &question.advertised {
            self.advertised(plan.advertised(session, outage)?, out)?;
        } else if !question.diff.is_empty() {
            self.diff(plan, outage, out)?;
        } else {
            self.routes(plan, outage, out)?;
        }
        Ok(Vec::new())
    }

    fn routes(&self, plan: &Plan, outage: &Outage, out: &mut impl Write) -> anyhow::Result<()> {
        if !self.json {
            return plan.tables(
                outage,
                &self.router,
                |view| route_cells(view, false),
                |name, rows| {
                    writeln!(out, "{name}")?;
                    let mut table = Table::new(&mut *out, ROUTE_HEADINGS);
                    rows.into_iter().try_for_each(|cells| table.row(cells))?;
                    Ok(table.finish().and_then(|()| writeln!(out))?)
                },
            );
        }
        let mut before = "{";
        plan.tables(
            outage,
            &self.router,
            |view| {
                // All rows are held at once, so none keeps spare room.
                let mut text = Vec::with_capacity(1024);
                serde_json::to_writer(&mut text, &view).map(|()| Box::<[u8]>::from(&text[..]))
            },
            |name, rows| {
                write!(
                    out,
                    "{}\n{}: [",
                    std::mem::replace(&mut before, ","),
                    serde_json::to_string(name)?
                )?;
                for (at, row) in rows.into_iter().enumerate() {
                    out.write_all(if at == 0 { b"\n" } else { b",\n" })?;
                    out.write_all(&row?)?;
                }
                Ok(write!(out, "\n]")?)
            },
        )?;
        Ok(writeln!(out, "\n}}")?)
    }

    fn advertised(&self, routes: Vec<RouteView>, out: &mut impl Write) -> anyhow::Result<()> {
        if self.json {
            return Ok(writeln!(out, "{}", serde_json::to_string(&routes)?)?);
        }
        let mut table = Table::new(out, ROUTE_HEADINGS);
        routes.into_iter().try_for_each(|route| table.row(route_cells(route, false)))?;
        Ok(table.finish()?)
    }

    fn trace(
        &self,
        plan: &Plan,
        target: Target,
        outage: &Outage,
        out: &mut impl Write,
    ) -> anyhow::Result<()> {
        let traces = plan.trace(target, &self.router, outage)?;
        if self.json {
            return Ok(writeln!(out, "{}", serde_json::to_string(&traces)?)?);
        }
        let mut table = Table::new(out, &["CLASS", "WAY"]);
        for way in traces.into_values().flatten() {
            table.row(vec![way.class.clone(), way.to_string()])?;
        }
        Ok(table.finish()?)
    }

    fn sweep(
        &self,
        plan: &Plan,
        outage: &Outage,
        out: &mut impl Write,
    ) -> anyhow::Result<Vec<String>> {
        let (losses, faults) = plan.sweep(outage);
        if self.json {
            super::sweep::print_json(&losses, out)?;
        } else if !losses.is_empty() || faults.is_empty() {
            super::sweep::print(plan, losses, out)?;
        }
        Ok(faults)
    }

    fn diff(&self, plan: &Plan, outage: &Outage, out: &mut impl Write) -> anyhow::Result<()> {
        let (old, old_outage) = self.scenario.load(&self.question.diff)?;
        let mut changes = plan.differences(outage, &old, &old_outage);
        changes.retain(|(name, ..)| {
            self.router.is_empty() || self.router.iter().any(|wanted| wanted == name)
        });
        if self.json {
            let rows = changes.iter().map(|(router, prefix, [before, after])| serde_json::json!({"router": router, "prefix": prefix, "before": before, "after": after}));
            return Ok(writeln!(out, "{}", serde_json::Value::from_iter(rows))?);
        } else if changes.is_empty() {
            return Ok(writeln!(out, "No route changes.")?);
        }
        let mut table = Table::new(out, &["ROUTER", "PREFIX", "BEFORE", "AFTER"]);
        for (name, prefix, views) in changes {
            table.row(
                [
                    [name.to_owned(), prefix.to_string()],
                    views.each_ref().map(|view| RouteView::with_way(view.as_ref())),
                ]
                .concat(),
            )?;
        }
        Ok(table.finish()?)
    }
}

#[derive(Debug, Args)]
pub(super) struct ExplainArgs {
    /// A prefix, or an address for its longest match
    #[arg(value_name = "PREFIX")]
    target: Target,
    /// Explain a plan of these files, not a running daemon
    #[arg(long, value_name = "FILE", num_args = 1..)]
    plan: Vec<PathBuf>,
    /// The router of the plan
    #[arg(long, value_name = "NAME", requires = "plan")]
    router: Option<String>,
    /// Of what neighbors are sent, show only this one's
    #[arg(long, value_name = "NEIGHBOR")]
    to: Option<String>,
    #[command(flatten)]
    scenario: Scenario,
    /// Print JSON, for programs
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: SocketArg,
}

impl ExplainArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let print = |mut explanation: Explanation| {
            if let Some(name) = &self.to {
                explanation.told.retain(|told| told.neighbor.as_deref() == Some(name));
                if explanation.told.is_empty() {
                    let name = Escaped(name);
                    writeln!(
                        io::stderr(),
                        "note: `{name}` has no session, or there is no route to offer it"
                    )?;
                }
            }
            let text = if self.json {
                serde_json::to_string(&explanation)? + "\n"
            } else {
                explanation.to_string()
            };
            Ok(io::stdout().write_all(text.as_bytes())?)
        };
        if self.plan.is_empty() {
            ensure!(
                self.scenario.announce.is_empty()
                    && self.scenario.fail.is_empty()
                    && self.scenario.drain.is_empty(),
                "--announce, --fail and --drain need --plan"
            );
            return control::ask(
                self.socket.path.as_deref(),
                &Request::Explain(self.target),
                |row| print(serde_json::from_str(row)?),
            );
        }
        let (plan, outage) = self.scenario.load(&self.plan)?;
        plan.faults
            .iter()
            .chain(&outage.faults)
            .try_for_each(|fault| writeln!(io::stderr(), "fault: {fault}"))?;
        print(plan.explain(self.router.as_deref(), self.target, &outage)?)
    }
}
