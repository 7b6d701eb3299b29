//! The plan as one web page. Everything is worked out here, and the page's script only draws it.
//!
//! The nodes of the drawing are the sites, and after them the neighbors outside the plan.

mod failures;
mod routes;

use crate::report::Difference;
use crate::{Outage, Plan};
use anyhow::ensure;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::io::Write;
use steadyd_proto::Prefix;
use steadyd_rib::report::view::RouteView;

/// The page holds so many prefixes, and so many times routers.
const MAX_PREFIXES: usize = 500;
const MAX_ROUTES: usize = 45_000;
/// The drawing takes time by the square of this.
const MAX_NODES: usize = 2000;
/// Of each kind of finding.
const MAX_LISTED: usize = 200;

/// What the page begins with.
pub struct Findings<'a> {
    /// What `--fail` and `--drain` have named.
    pub failed: &'a [String],
    pub drained: &'a [String],
    pub faults: &'a [String],
    pub notes: &'a [String],
    /// How many expectations there are, and those that fail.
    pub expectations: Option<(usize, &'a [String])>,
    /// From [`Plan::differences`].
    pub differences: Option<&'a [Difference<'a>]>,
}

fn listed(items: impl ExactSizeIterator<Item = Value>) -> Value {
    json!({"count": items.len(), "first": Vec::from_iter(items.take(MAX_LISTED))})
}

/// So many items, spread evenly.
fn sample<T: Copy>(items: &[T], count: usize) -> impl Iterator<Item = T> {
    items.iter().copied().step_by(items.len().div_ceil(count.max(1)).max(1)).take(count)
}

impl Plan {
    /// Those that differ come first, then our own and the defaults, and then a sample of the rest.
    fn prefixes_to_show(&self, changed: BTreeSet<Prefix>) -> Vec<Prefix> {
        let most = MAX_PREFIXES.min(MAX_ROUTES / self.routers.len().max(1));
        let changed =
            Vec::from_iter(changed.into_iter().filter(|prefix| self.prefixes.contains_key(prefix)));
        let mut shown = BTreeSet::from_iter(sample(&changed, most / 2));
        for wants_ours in [true, false] {
            let kind = self.prefixes.iter().filter(|(prefix, entries)| {
                let is_ours =
                    !entries.own.is_empty() || entries.announced.is_empty() || prefix.length() == 0;
                is_ours == wants_ours && !shown.contains(prefix)
            });
            let kind = Vec::from_iter(kind.map(|(prefix, _)| *prefix));
            shown.extend(sample(&kind, most - shown.len()));
        }
        shown.into_iter().collect()
    }

    /// Outside neighbors with the same name and AS are drawn as one.
    fn outside_node(&self, session: usize) -> usize {
        let identity = |at: usize| {
            let session = &self.sessions[at];
            (session.twin.is_none(), session.agreement.asn, &session.neighbor.name)
        };
        let first = (0..session).find(|&other| identity(other) == identity(session));
        self.underlay.sites.len() + first.unwrap_or(session)
    }

    fn drawing(&self, outage: &Outage) -> (Vec<Value>, Vec<Value>) {
        let site = |(index, site): (usize, &crate::site::Site)| match self.routers.get(index) {
            Some(router) => json!({
                "id": index,
                "name": router.name,
                "kind": "router",
                "about": format!("AS {}, ID {}", router.config.domain.own, router.config.id),
                "serves": router.config.neighbors.iter().any(|neighbor| neighbor.terms.is_served()),
                "down": outage.failures.routers.contains(&index),
            }),
            None => {
                json!({"id": index, "name": site.name, "kind": "other", "about": "It runs no steadyd."})
            }
        };
        let mut nodes = Vec::from_iter(self.underlay.sites.iter().enumerate().map(site));
        let mut links = Vec::new();
        for (at, session) in self.sessions.iter().enumerate() {
            match session.twin {
                Some((twin, _)) if twin < at => continue,
                Some(_) => {}
                None if self.outside_node(at) != self.underlay.sites.len() + at => {}
                None => nodes.push(json!({
                    "id": self.outside_node(at),
                    "name": session.neighbor.name,
                    "kind": "outside",
                    "about": format!("AS {}, outside the plan", session.agreement.asn),
                })),
            }
            let end =
                |at: usize| json!([self.session_name(at), self.sessions[at].neighbor.description]);
            links.push(json!({
                "id": at,
                "from": session.router,
                "to": session.twin.map_or(self.outside_node(at), |(_, far)| far),
                "name": self.session_name(at),
                "ends": Vec::from_iter(self.ends(at).map(end)),
                "down": outage.sessions.contains(&at),
            }));
        }
        (nodes, links)
    }

    pub fn write_page(
        &self,
        outage: &Outage,
        findings: &Findings<'_>,
        out: &mut dyn Write,
    ) -> anyhow::Result<()> {
        let (nodes, links) = self.drawing(outage);
        ensure!(
            nodes.len() <= MAX_NODES,
            "a page can draw {MAX_NODES} routers and neighbors, and there are {}",
            nodes.len()
        );
        let changes = findings.differences.unwrap_or_default();
        let prefixes =
            self.prefixes_to_show(changes.iter().map(|(_, prefix, _)| *prefix).collect());
        let (routes, texts) = self.routes_for_page(&prefixes, outage);
        let texts_of = |lines: &[String]| listed(lines.iter().map(|line| json!(line)));
        let change = |(router, prefix, views): &Difference<'_>| {
            let [before, after] = views.each_ref().map(|view| RouteView::with_way(view.as_ref()));
            json!([router, prefix, before, after])
        };
        let data = json!({
            "failed": findings.failed,
            "drained": findings.drained,
            "faults": texts_of(findings.faults),
            "notes": texts_of(findings.notes),
            "expectations": findings.expectations.map(|(count, broken)| json!({"count": count, "broken": texts_of(broken)})),
            "differences": findings.differences.map(|all| listed(all.iter().map(change))),
            "nodes": nodes,
            "links": links,
            "classes": Vec::from_iter(self.traffic().map(|(name, _)| name)),
            "prefixCount": self.prefixes.len(),
            "prefixes": routes,
            "texts": texts,
            "failures": self.failures_for_page(&prefixes, outage),
        });
        // Only `<` could end the element that the data stands in.
        let data = data.to_string().replace('<', "\\u003c");
        let page = include_str!("page.html").replace("/* style */", include_str!("page.css"));
        let script = [include_str!("layout.js"), include_str!("page.js")].concat();
        Ok(write!(
            out,
            "{page}<script id=\"data\" type=\"application/json\">{data}</script>\n<script>\n{script}</script>\n"
        )?)
    }
}
