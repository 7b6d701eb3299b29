//! Finds routes in a running daemon, a few milliseconds at a time.

use crate::handles::Handles;
use anyhow::{anyhow, ensure};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::{Duration, Instant};
use steadyd_policy::{Error, Feature, Query};
use steadyd_proto::{Escaped, Family, Prefix};
use steadyd_rib::report::view::{RouteView, Target};
use steadyd_rib::report::{Scan, Search};
use steadyd_rib::{Filter, Rib, Selection};

/// For so long the RIB searches, and nothing else.
const SLICE: Duration = Duration::from_millis(2);
/// Prefixes whose routes are fetched at a time: the RIB is held up for well under a millisecond.
pub(crate) const PAGE: usize = 256;
const MAX_CONDITION_LEN: usize = 4096;

/// Which routes are wanted, as a command says it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Wanted {
    pub(crate) selection: Selection,
    pub(crate) target: Option<Target>,
    pub(crate) more_specifics: bool,
    pub(crate) family: Option<Family>,
    pub(crate) condition: Option<String>,
}

impl Wanted {
    pub(crate) fn new(selection: Selection, target: Option<Target>) -> Wanted {
        Wanted { selection, target, more_specifics: false, family: None, condition: None }
    }
}

/// How much a search may cost.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    /// It ends once it has found more routes.
    pub(crate) routes: usize,
    /// After each slice.
    pub(crate) pause: Duration,
}

impl Budget {
    pub(crate) const UNLIMITED: Budget = Budget { routes: usize::MAX, pause: Duration::ZERO };

    /// With a fifth of the RIB's time.
    pub(crate) fn modest(routes: usize) -> Budget {
        Budget { routes, pause: 4 * SLICE }
    }
}

/// The prefixes that had routes to show when they were looked at.
pub(crate) struct Found {
    pub(crate) filter: Arc<Filter>,
    /// Sorted, but for an address.
    pub(crate) prefixes: Vec<Prefix>,
    pub(crate) routes: usize,
}

fn point_at(text: &str, error: &Error) -> String {
    let width = |part: Option<&str>| Escaped(part.unwrap_or_default()).to_string().chars().count();
    let indent = " ".repeat(width(text.get(..error.span.start)));
    let marks = "^".repeat(width(text.get(error.span.clone())).max(1));
    let help = String::from_iter(error.help.iter().map(|help| format!("\nhelp: {help}")));
    format!("{}\n  {}\n  {indent}{marks}{help}", error.message, Escaped(text))
}

impl Handles {
    async fn compile(&self, text: String) -> anyhow::Result<Query> {
        ensure!(text.len() <= MAX_CONDITION_LEN, "a condition may have {MAX_CONDITION_LEN} bytes");
        let config = self.config.borrow().clone();
        let compile = move || {
            let query = config.sets.query(&text).map_err(|errors| {
                anyhow!(
                    Vec::from_iter(errors.iter().map(|error| point_at(&text, error))).join("\n")
                )
            })?;
            let needs_records = query.uses(Feature::Rpki) || query.uses(Feature::Aspa);
            ensure!(
                !needs_records || config.rpki.is_some(),
                "this needs the RPKI's records, and there is no `[rpki]`"
            );
            Ok(query)
        };
        tokio::task::spawn_blocking(compile).await?
    }

    /// An address stands for the prefixes that it finds now, which come second.
    pub(crate) async fn filter(
        &self,
        wanted: Wanted,
    ) -> anyhow::Result<(Filter, Option<Vec<Prefix>>)> {
        let Wanted { mut selection, target, more_specifics, family, condition } = wanted;
        if let Some(name) = selection.neighbor_mut() {
            *name = self.peer(name)?.neighbor.name.to_string();
        }
        let condition = match condition {
            Some(text) => Some(self.compile(text).await?),
            None => None,
        };
        let mut filter = Filter { selection: selection.clone(), family, prefix: None, condition };
        let Some(target) = target else { return Ok((filter, None)) };
        let prefixes = match target {
            Target::Prefix(prefix) => vec![prefix],
            Target::Address(address) => {
                ensure!(!more_specifics, "more-specifics need a prefix, with its length");
                self.rib
                    .ask(move |rib| rib.report_on(&target.prefixes()).matches(address, &selection))
                    .await?
            }
        };
        filter.prefix = matches!(target, Target::Prefix(_)).then(|| (prefixes[0], more_specifics));
        Ok((filter, (!more_specifics).then_some(prefixes)))
    }

    pub(crate) async fn search(&self, wanted: Wanted, budget: Budget) -> anyhow::Result<Found> {
        let (filter, known) = self.filter(wanted).await?;
        let mut found = Found { filter: Arc::new(filter), prefixes: Vec::new(), routes: 0 };
        if let Some(prefixes) = known {
            let filter = found.filter.clone();
            let read =
                move |rib: &mut Rib| rib.report_on(&prefixes).search(&filter).routes(&prefixes);
            let routes = self.rib.ask(read).await?;
            found.routes = routes.len();
            found.prefixes = routes.iter().map(|route| route.prefix).collect();
            found.prefixes.dedup();
            return Ok(found);
        }
        let mut scan = Scan::default();
        let mut has_more = true;
        while has_more && scan.routes <= budget.routes {
            let filter = found.filter.clone();
            let slice = move |rib: &mut Rib| {
                let start = Instant::now();
                let search = rib.report().search(&filter);
                let mut has_more = search.scan(&mut scan);
                while has_more && scan.routes <= budget.routes && start.elapsed() < SLICE {
                    has_more = search.scan(&mut scan);
                }
                (scan, has_more)
            };
            (scan, has_more) = self.rib.ask(slice).await?;
            found.prefixes.append(&mut scan.prefixes);
            if !budget.pause.is_zero() {
                tokio::time::sleep(budget.pause).await;
            }
        }
        found.routes = scan.routes;
        let sort = move || {
            found.prefixes.sort_unstable();
            found.prefixes.dedup();
            found
        };
        Ok(tokio::task::spawn_blocking(sort).await?)
    }

    /// Reads up to `len` of the `rest` of a search's prefixes in one turn at the RIB, and takes those off.
    pub(crate) async fn read_page<R: Send + 'static>(
        &self,
        found: &Found,
        rest: &mut &[Prefix],
        len: usize,
        read: impl FnOnce(Search<'_>, &[Prefix]) -> R + Send + 'static,
    ) -> anyhow::Result<R> {
        let filter = found.filter.clone();
        let turn = move |rib: &mut Rib, page: &[Prefix]| {
            let page = rib.report().search(&filter).page(page);
            (read(rib.report_on(page).search(&filter), page), page.len())
        };
        self.rib.take_page(rest, len, turn).await
    }

    /// The routes that a search finds now for the next page of its prefixes.
    pub(crate) async fn routes(
        &self,
        found: &Found,
        rest: &mut &[Prefix],
        len: usize,
    ) -> anyhow::Result<Vec<RouteView>> {
        self.read_page(found, rest, len, |search, page| search.routes(page)).await
    }
}
