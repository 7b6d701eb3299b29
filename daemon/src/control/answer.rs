//! What the daemon answers to each request.

use super::reply::Reply;
use super::{Command, Count, MAX_LEASE, NeighborView, Request, StatusView, Target, VERSION, watch};
use crate::age::since_1970;
use crate::announcer::Change;
use crate::handles::{Action, Handles};
use crate::search::{Budget, PAGE, Wanted};
use anyhow::{Context, bail, ensure};
use std::time::Duration;
use steadyd_proto::Prefix;
use steadyd_rib::report::Search;
use steadyd_rib::{AnnouncedAttributes, Selection};

pub(super) async fn answer(
    request: Request,
    daemon: &Handles,
    reply: &mut Reply,
) -> anyhow::Result<()> {
    match request {
        Request::Guarantee => reply.rows(&[daemon.guarantee().await?]).await,
        Request::Rpki => {
            let mut report = daemon.rpki.borrow().report();
            report.waiting = daemon.rib.ask(|rib| rib.report().summary().awaits_records).await?;
            reply.rows(&[report]).await
        }
        Request::Neighbors(name) => neighbors(name, daemon, reply).await,
        Request::Action(action) => act(action, daemon, reply).await,
        Request::Command(command) => obey(command, daemon, reply).await,
        Request::Routes { target, selection, detail } => {
            routes(Wanted::new(selection, target), detail, daemon, reply).await
        }
        Request::Search { wanted, detail } => routes(wanted, detail, daemon, reply).await,
        Request::List { wanted, version } => {
            ensure!(version == VERSION, "the daemon is of another version");
            list(wanted, daemon, reply).await
        }
        Request::Count(wanted) => {
            let found = daemon.search(wanted, Budget::UNLIMITED).await?;
            reply.rows(&[Count { routes: found.routes, prefixes: found.prefixes.len() }]).await
        }
        Request::Dump(wanted) => dump(wanted, daemon, reply).await,
        Request::Watch { routes, sessions } => watch::follow(routes, sessions, daemon, reply).await,
        Request::Status => reply.rows(&[StatusView::of(daemon).await?]).await,
        Request::Explain(target) => explain(target, daemon, reply).await,
    }
}

async fn obey(command: Command, daemon: &Handles, reply: &mut Reply) -> anyhow::Result<()> {
    let change = match command {
        Command::Announce { prefixes, communities, med, pref, prepend, lease } => {
            let attributes = AnnouncedAttributes { communities, med, pref, prepend };
            Change::Announce { prefixes, attributes, lease: lease.map(lease_of).transpose()? }
        }
        Command::Withdraw { prefixes } => Change::Withdraw(prefixes),
        Command::WithdrawAll {} => Change::WithdrawAll,
        Command::ShowAnnounced {} => return announced(daemon, reply).await,
        Command::ShowRoutes { prefix } => {
            let wanted = Wanted::new(Selection::Chosen, prefix.map(Target::Prefix));
            return routes(wanted, true, daemon, reply).await;
        }
        Command::ShowStatus {} => return reply.rows(&[StatusView::of(daemon).await?]).await,
        Command::ShowNeighbors { name } => return neighbors(name, daemon, reply).await,
        Command::Reload {} => return act(Action::Reload(None), daemon, reply).await,
        Command::Drain {} => return act(Action::Drain(true), daemon, reply).await,
        Command::Undrain {} => return act(Action::Drain(false), daemon, reply).await,
    };
    reply.rows(&[daemon.announcements.change(change).await?]).await
}

fn lease_of(seconds: f64) -> anyhow::Result<Duration> {
    let allowed = Duration::from_secs(1)..=MAX_LEASE;
    let lease = Duration::try_from_secs_f64(seconds).ok().filter(|lease| allowed.contains(lease));
    lease.with_context(|| format!("`lease` must be from 1 to {} seconds", MAX_LEASE.as_secs()))
}

async fn announced(daemon: &Handles, reply: &mut Reply) -> anyhow::Result<()> {
    for page in daemon.announcements.list().await?.chunks_mut(PAGE) {
        let prefixes = Vec::from_iter(page.iter().map(|view| view.prefix));
        let verdicts = daemon.rib.ask(move |rib| {
            let report = rib.report_on(&prefixes);
            Vec::from_iter(prefixes.iter().map(|&prefix| report.rejects_announced(prefix)))
        });
        for (view, rejected) in page.iter_mut().zip(verdicts.await?) {
            view.rejected = rejected;
        }
        reply.rows(page).await?;
    }
    Ok(())
}

async fn neighbors(
    name: Option<String>,
    daemon: &Handles,
    reply: &mut Reply,
) -> anyhow::Result<()> {
    let peers =
        name.map_or_else(|| Ok(daemon.peers.borrow().to_vec()), |word| daemon.peers_called(&word))?;
    let summary = daemon.rib.ask(|rib| rib.report().summary()).await?;
    let views = Vec::from_iter(peers.iter().map(|peer| NeighborView::new(peer, &summary)));
    reply.rows(&views).await
}

async fn act(action: Action, daemon: &Handles, reply: &mut Reply) -> anyhow::Result<()> {
    let (answer, lines) = tokio::sync::oneshot::channel();
    daemon.actions.send((action, answer)).await?;
    reply.rows(&lines.await??).await
}

/// The prefixes are those of the first moment; their routes are read page by page.
async fn routes(
    wanted: Wanted,
    detail: bool,
    daemon: &Handles,
    reply: &mut Reply,
) -> anyhow::Result<()> {
    let found = daemon.search(wanted, Budget::UNLIMITED).await?;
    let install = daemon.config.borrow().kernel.install;
    let mut rest = &found.prefixes[..];
    while !rest.is_empty() {
        let mut views = daemon.routes(&found, &mut rest, PAGE).await?;
        if install {
            let annotate = move |fib: &mut steadyd_kernel::Fib| {
                let forwarding = views.iter_mut().filter(|view| view.awaits_kernel_status());
                forwarding.for_each(|view| view.kernel = Some(fib.status(view.prefix).into()));
                views
            };
            views = daemon.fib.ask(annotate).await?;
        }
        views
            .iter_mut()
            .filter(|_| !detail)
            .for_each(steadyd_rib::report::view::RouteView::drop_details);
        reply.rows(&views).await?;
    }
    Ok(())
}

/// For each page the bytes of its routes, and then one row with its templates.
async fn list(wanted: Wanted, daemon: &Handles, reply: &mut Reply) -> anyhow::Result<()> {
    let found = daemon.search(wanted, Budget::UNLIMITED).await?;
    let install = daemon.config.borrow().kernel.install;
    let mut rest = &found.prefixes[..];
    while !rest.is_empty() {
        let filter = found.filter.clone();
        let read = move |rib: &mut steadyd_rib::Rib, page: &[Prefix]| {
            // While there are jobs, each prefix has those done first.
            let page = &page[..page.len().min(if rib.has_work() { PAGE } else { usize::MAX })];
            let page = rib.report().search(&filter).page(page);
            rib.report_on(page).search(&filter).listing(page)
        };
        let mut listing = daemon.rib.take_page(&mut rest, 4 * PAGE, read).await?;
        if install {
            let annotate = move |fib: &mut steadyd_kernel::Fib| {
                listing.ask_kernel(|prefix| fib.status(prefix));
                listing
            };
            listing = daemon.fib.ask(annotate).await?;
        }
        reply.bytes(&listing.to_bytes()).await?;
        reply.rows(&[listing.templates]).await?;
    }
    Ok(())
}

/// The bytes of the file, and then one row with their count.
async fn dump(wanted: Wanted, daemon: &Handles, reply: &mut Reply) -> anyhow::Result<()> {
    let found = daemon.search(wanted, Budget::UNLIMITED).await?;
    let time = since_1970().as_secs() as u32;
    let mut dump = daemon.rib.ask(move |rib| rib.report().begin_dump(time)).await?;
    let mut rest = &found.prefixes[..];
    while !rest.is_empty() {
        reply.bytes(&std::mem::take(&mut dump.bytes)).await?;
        let write = move |search: Search<'_>, page: &[Prefix]| {
            search.dump(page, &mut dump);
            dump
        };
        dump = daemon.read_page(&found, &mut rest, PAGE, write).await?;
    }
    reply.bytes(&dump.bytes).await?;
    reply.rows(&[Count { routes: dump.routes, prefixes: found.prefixes.len() }]).await
}

async fn explain(target: Target, daemon: &Handles, reply: &mut Reply) -> anyhow::Result<()> {
    let found = daemon.rib.ask(move |rib| {
        let rib = rib.report_on(&target.prefixes());
        let prefix = match target {
            Target::Prefix(prefix) => prefix,
            Target::Address(address) => rib
                .longest_match(address, &Selection::Chosen)
                .or(rib.longest_match(address, &Selection::All))?,
        };
        Some((rib.explain(prefix), rib.routes(&[prefix], &Selection::Chosen).pop()))
    });
    let Some((mut explanation, chosen)) = found.await? else {
        bail!("no prefix holds this address")
    };
    if let Some(chosen) = chosen.filter(|chosen| {
        (!chosen.gateways.is_empty() || chosen.discard)
            && chosen.kernel.as_deref() != Some(steadyd_rib::report::view::FILTERED)
            && daemon.config.borrow().kernel.install
    }) {
        let status = match chosen.kernel {
            Some(status) => status,
            None => daemon.fib.ask(move |fib| fib.status(chosen.prefix).into_owned()).await?,
        };
        let gateways: Vec<_> = chosen.gateways.iter().map(ToString::to_string).collect();
        if !gateways.is_empty() {
            explanation.kernel += &format!(" ({})", gateways.join(" "));
        }
        explanation.kernel += &format!(": {status}");
        if chosen.shadowed {
            explanation.kernel += ", but the kernel prefers another's route, at a better metric";
        }
    }
    reply.rows(&[explanation]).await
}
