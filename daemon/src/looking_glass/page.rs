//! The looking glass as HTML. It has no script, and all text goes in through [`Text`].

use super::{Form, Neighbor, Routes};
use crate::age::age;
use std::fmt::{self, Display, Write};
use steadyd_config::Config;
use steadyd_proto::session::State;
use steadyd_rib::report::view::{HopView, RouteView};

/// Shows a value so that it stays text, in an element or in a quoted attribute.
struct Text<T>(T);

impl<T: Display> Display for Text<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", c as u32),
            _ if c.is_control() => f.write_char(' '),
            _ => f.write_char(c),
        })
    }
}

/// Relative, so that a proxy can serve the pages under any path.
fn link(label: impl Display, parameters: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    format!("<a href=\"routes?{}\">{}</a>", Text(query), Text(label))
}

fn search_link(text: &str) -> String {
    link(text, &[("q", text)])
}

fn or_empty(value: Option<impl Display>) -> String {
    value.map(|value| Text(value).to_string()).unwrap_or_default()
}

/// Each column has a heading and a class.
fn table<const N: usize>(
    columns: [(&str, &str); N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let mut html = String::from("<table><thead><tr>");
    html.extend(columns.map(|(heading, class)| format!("<th class=\"{class}\">{heading}")));
    html += "<tbody>";
    for cells in rows {
        html += "<tr>";
        html.extend(cells.iter().zip(columns).map(|(cell, (heading, class))| {
            format!("<td class=\"{class}\" data-name=\"{heading}\">{cell}")
        }));
    }
    html + "</table>"
}

fn neighbor_cells(neighbor: &Neighbor) -> [String; 9] {
    let name = ("neighbor", &*neighbor.name);
    let count = |count: u64, show| {
        if count > 0 { link(count, &[name, ("show", show)]) } else { "0".into() }
    };
    let is_away = neighbor.state != State::Established && neighbor.received > 0;
    let stale = if is_away { ", with stale routes" } else { "" };
    let class = if neighbor.state == State::Established { "good" } else { "bad" };
    [
        link(&neighbor.name, &[name]),
        or_empty(neighbor.description.as_ref()),
        or_empty(neighbor.address),
        neighbor.asn.map(|asn| search_link(&format!("AS{asn}"))).unwrap_or_default(),
        format!("<span class=\"{class}\">{}</span>{stale}", neighbor.state.name()),
        age(neighbor.seconds),
        count(neighbor.received, "all"),
        count(neighbor.rejected, "rejected"),
        neighbor.advertised.to_string(),
    ]
}

fn route_cells(route: &RouteView) -> [String; 7] {
    let hop = |hop: &HopView| match hop {
        HopView::As(asn) => link(asn, &[("q", &format!("AS{asn}"))]),
        HopView::Set(_) => Text(hop).to_string(),
    };
    let extended = route.extended_communities.iter().map(|text| Text(text).to_string());
    let communities = route.communities.iter().map(|text| search_link(text)).chain(extended);
    let state = match &route.rejected {
        Some(why) => format!("<span class=\"bad\">rejected: {}</span>", Text(why)),
        None if route.chosen => "<span class=\"good\">chosen</span>".into(),
        None => "accepted".into(),
    };
    let state = [state].into_iter().chain(route.states().map(str::to_owned));
    let measures =
        route.pref.map(|pref| format!("pref {pref}")).into_iter().chain(route.measures());
    [
        search_link(&route.prefix.to_string()),
        route.neighbor.as_ref().map_or("(own)".into(), |name| link(name, &[("neighbor", name)])),
        or_empty(route.next_hop),
        Vec::from_iter(route.path.iter().map(hop)).join(" "),
        Vec::from_iter(communities).join(" "),
        Text(Vec::from_iter(measures).join(", ")).to_string(),
        Vec::from_iter(state).join(", "),
    ]
}

pub(super) struct Page<'a> {
    pub(super) config: &'a Config,
    pub(super) form: &'a Form,
}

impl Page<'_> {
    pub(super) fn neighbors(&self, neighbors: &[Neighbor]) -> String {
        let up = neighbors.iter().filter(|neighbor| neighbor.state == State::Established).count();
        let columns = [
            ("Neighbor", ""),
            ("Description", "text"),
            ("Address", ""),
            ("AS", ""),
            ("State", ""),
            ("For", "number"),
            ("Received", "number"),
            ("Rejected", "number"),
            ("Advertised", "number"),
        ];
        let table = table(columns, neighbors.iter().map(neighbor_cells));
        self.around(
            &format!("<h2>{up} of {} sessions are up</h2>{table}", neighbors.len()),
            "api/neighbors",
        )
    }

    pub(super) fn routes(&self, Routes { routes, truncated }: &Routes) -> String {
        let Form { text, neighbor, show } = self.form;
        let mut heading = match routes.len() {
            0 => "No route matches".into(),
            1 => "1 route".into(),
            count => format!("{count} routes"),
        };
        if !neighbor.is_empty() {
            heading += &format!(
                " <span class=\"dim\">from {}, as it has sent them</span>",
                Text(neighbor)
            );
        }
        let mut html = format!("<h2>{heading}</h2>");
        if *truncated {
            html += "<p class=\"dim\">These are only some of the routes that match, from all over the table. Narrow the search to see the others.</p>";
        }
        let columns = [
            ("Prefix", ""),
            ("Neighbor", ""),
            ("Next hop", ""),
            ("Path", ""),
            ("Communities", ""),
            ("Attributes", "dim"),
            ("State", "text"),
        ];
        html.extend((!routes.is_empty()).then(|| table(columns, routes.iter().map(route_cells))));
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs([("q", text), ("neighbor", neighbor), ("show", show)]);
        self.around(&html, &format!("api/routes?{}", query.finish()))
    }

    pub(super) fn refusal(&self, why: &str) -> String {
        self.around(&format!("<h2 class=\"bad\">{}</h2>", Text(why)), "api/neighbors")
    }

    /// `json` is where the same is to be had as that.
    fn around(&self, content: &str, json: &str) -> String {
        let option = |value: &str, label: &str, current: &str| {
            let selected = if value == current { " selected" } else { "" };
            format!("<option value=\"{}\"{selected}>{}</option>", Text(value), Text(label))
        };
        let kinds =
            [("all", "All routes"), ("chosen", "Chosen routes"), ("rejected", "Rejected routes")];
        let named = Some(&*self.form.neighbor).filter(|name| self.config.neighbor(name).is_some());
        let kinds = kinds.into_iter().filter(|&(value, _)| value != "chosen" || named.is_none());
        let kinds =
            String::from_iter(kinds.map(|(value, label)| option(value, label, &self.form.show)));
        let senders = named.map(|name| {
            let options = option("", "from any neighbor", name)
                + &option(name, &format!("from {name}"), name);
            format!("<select name=\"neighbor\" aria-label=\"Neighbor\">{options}</select>")
        });
        format!(
            r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>AS{asn} looking glass</title><style>{style}</style>
<header><h1>AS{asn} <small>router {id}</small></h1>
<nav><a href="./">Neighbors</a><a href="routes?show=rejected">Rejected routes</a><a href="{json}">JSON</a></nav></header>
<form action="routes"><input name="q" value="{text}" aria-label="Search"
 placeholder="192.0.2.1, 192.0.2.0/24, 192.0.0.0/16+, AS64511 or 64511:1">
<select name="show" aria-label="Kind of route">{kinds}</select>{senders}<button>Search</button></form>
<main>{content}</main>
<footer>The looking glass of steadyd</footer>
"#,
            asn = self.config.domain.own,
            id = self.config.id,
            style = include_str!("style.css"),
            json = Text(json),
            text = Text(&self.form.text),
            senders = senders.unwrap_or_default(),
        )
    }
}
