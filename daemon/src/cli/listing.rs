//! `steadyd show routes`, which can have millions to print.

use super::routes::{ROUTE_HEADINGS, route_cells};
use super::table::Table;
use crate::control::{self, NeighborView, Request, VERSION};
use crate::search::Wanted;
use anyhow::Context;
use std::cell::RefCell;
use std::fmt::Write as _;
use std::io::{self, Write};
use std::path::Path;
use steadyd_policy::LinkBandwidth;
use steadyd_proto::session::State;
use steadyd_proto::{Attributes, Prefix};
use steadyd_rib::Selection;
use steadyd_rib::report::Listing;
use steadyd_rib::report::view::RouteView;

/// Takes the routes as they arrive.
trait Printer {
    fn route(&mut self, route: RouteView) -> io::Result<()>;

    /// The templates of the routes that follow.
    fn begin_page(&mut self, _: &[RouteView]) {}

    /// A route with the template at this place.
    fn listed(
        &mut self,
        (_, template): (usize, &RouteView),
        prefix: Prefix,
        attributes: &Attributes,
    ) -> io::Result<()> {
        self.route(template.clone().with_attributes(prefix, attributes))
    }
}

struct Json<W> {
    out: W,
    detail: bool,
    is_empty: bool,
}

impl<W: Write> Printer for Json<W> {
    fn route(&mut self, mut route: RouteView) -> io::Result<()> {
        if !self.detail {
            route.drop_details();
        }
        self.out.write_all(if std::mem::take(&mut self.is_empty) { b"[\n" } else { b",\n" })?;
        Ok(serde_json::to_writer(&mut self.out, &route)?)
    }
}

struct Text<W: Write> {
    table: Table<W>,
    selection: Selection,
    /// Those of each template. A route writes its own over some of them.
    cells: Vec<Vec<String>>,
    is_empty: bool,
}

impl<W: Write> Text<W> {
    fn cells_of(&self, mut route: RouteView) -> Vec<String> {
        let is_received = matches!(self.selection, Selection::Received(_));
        if is_received {
            route.gateways.clear();
        }
        route_cells(route, is_received || self.selection == Selection::All)
    }
}

impl<W: Write> Printer for Text<W> {
    fn route(&mut self, route: RouteView) -> io::Result<()> {
        self.is_empty = false;
        self.table.row(self.cells_of(route))
    }

    fn begin_page(&mut self, templates: &[RouteView]) {
        self.cells = templates.iter().map(|template| self.cells_of(template.clone())).collect();
    }

    fn listed(
        &mut self,
        (place, template): (usize, &RouteView),
        prefix: Prefix,
        attributes: &Attributes,
    ) -> io::Result<()> {
        let extras = attributes.extras();
        let adds_notes = attributes.med.is_some()
            || extras.weights.is_some()
            || LinkBandwidth::stated(attributes).is_some();
        let adds_pref = template.pref.is_none() && attributes.local_pref.is_some();
        let ([prefix_cell, _, _, _, path, communities, _], false) =
            (&mut self.cells[place][..], adds_notes || adds_pref)
        else {
            return self.route(template.clone().with_attributes(prefix, attributes));
        };
        for cell in [&mut *prefix_cell, path, communities] {
            cell.clear();
        }
        write!(prefix_cell, "{prefix}").and(write!(path, "{}", attributes.path)).ok();
        append(communities, attributes.communities());
        append(communities, &extras.large_communities);
        append(communities, &extras.extended_communities);
        [path, communities]
            .into_iter()
            .filter(|cell| cell.is_empty())
            .for_each(|cell| cell.push('-'));
        self.is_empty = false;
        self.table.row(&self.cells[place])
    }
}

fn append(cell: &mut String, words: &[impl std::fmt::Display]) {
    for word in words {
        cell.extend((!cell.is_empty()).then_some(' '));
        write!(cell, "{word}").ok();
    }
}

/// Bytes that the socket's reader gathers, and the reader of the next row takes.
struct Gathered<'a>(&'a RefCell<Vec<u8>>);

impl Write for Gathered<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A daemon of another version, as during an upgrade, is asked for whole routes instead.
fn fetch(socket: Option<&Path>, wanted: Wanted, printer: &mut impl Printer) -> anyhow::Result<()> {
    if !matches!(wanted.selection, Selection::Advertised(_)) {
        let request = Request::List { wanted: wanted.clone(), version: VERSION.into() };
        let bytes = RefCell::default();
        let mut has_begun = false;
        let outcome = control::fetch(socket, &request, &mut Gathered(&bytes), |row| {
            has_begun = true;
            let templates: Vec<RouteView> = serde_json::from_str(row)?;
            printer.begin_page(&templates);
            for (prefix, place, attributes) in Listing::read(&bytes.take()) {
                let template = templates.get(place).context("the daemon's answer is damaged")?;
                printer.listed((place, template), prefix, &attributes)?;
            }
            Ok(())
        });
        if has_begun || outcome.is_ok() {
            return outcome;
        }
    }
    let request = match wanted {
        Wanted { selection, target, more_specifics: false, family: None, condition: None } => {
            Request::Routes { target, selection, detail: true }
        }
        _ => Request::Search { wanted, detail: true },
    };
    control::ask(socket, &request, |row| Ok(printer.route(serde_json::from_str(row)?)?))
}

pub(super) fn print_json(
    socket: Option<&Path>,
    wanted: Wanted,
    detail: bool,
    out: impl Write,
) -> anyhow::Result<()> {
    let mut json = Json { out, detail, is_empty: true };
    fetch(socket, wanted, &mut json)?;
    writeln!(json.out, "{}", if json.is_empty { "[]" } else { "\n]" })?;
    Ok(json.out.flush()?)
}

pub(super) fn print(socket: Option<&Path>, wanted: Wanted, out: impl Write) -> anyhow::Result<()> {
    let table = Table::new(out, ROUTE_HEADINGS);
    let selection = wanted.selection.clone();
    let mut text = Text { table, selection, cells: Vec::new(), is_empty: true };
    fetch(socket, wanted, &mut text)?;
    let mut nothing = "No route matches.".to_owned();
    if let Some(name) = text.selection.neighbor_mut().filter(|_| text.is_empty) {
        control::ask(socket, &Request::Neighbors(Some(name.clone())), |row| {
            let neighbor: NeighborView = serde_json::from_str(row)?;
            if neighbor.state != State::Established {
                nothing = format!("No route matches: {} has no session.", neighbor.name);
            }
            Ok(())
        })?;
    }
    Ok(text.table.finish_or(&nothing)?)
}
