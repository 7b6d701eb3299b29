//! Which routes a command is about, and their table.

use super::table::or_dash;
use crate::search::Wanted;
use clap::Args;
use steadyd_proto::Family;
use steadyd_rib::Selection;
use steadyd_rib::report::view::{RouteView, Target};

#[derive(Debug, Args)]
pub(super) struct FilterArgs {
    /// One prefix, or an address for its longest match
    #[arg(value_name = "PREFIX")]
    target: Option<Target>,
    /// Also the prefixes inside PREFIX
    #[arg(long, visible_alias = "longer", alias = "longer-prefixes", requires = "target")]
    more_specifics: bool,
    /// Only routes of which a condition of the policy language holds, such as "origin-as 64511"
    #[arg(long = "where", value_name = "CONDITION")]
    condition: Option<String>,
    /// Only IPv4 routes
    #[arg(short = '4', long, conflicts_with_all = ["ipv6", "family"])]
    ipv4: bool,
    /// Only IPv6 routes
    #[arg(short = '6', long, conflicts_with = "family")]
    ipv6: bool,
    /// The same as one of those two
    #[arg(long, value_parser = ["ipv4", "ipv6"])]
    family: Option<String>,
}

impl FilterArgs {
    pub(super) fn is_given(&self) -> bool {
        self.target.is_some()
            || self.more_specifics
            || self.condition.is_some()
            || self.ipv4
            || self.ipv6
            || self.family.is_some()
    }

    pub(super) fn wanted(mut self, mut selection: Selection) -> Wanted {
        // In `--rejected PREFIX` the prefix is taken for the option's value.
        if let Selection::Rejected(word) = &mut selection
            && self.target.is_none()
            && let Some(Ok(prefix)) = word.as_deref().map(str::parse)
        {
            self.target = Some(Target::Prefix(prefix));
            *word = None;
        }
        let is_given = |&(family, flag): &(Family, bool)| {
            flag || self.family.as_deref() == Some(family.name())
        };
        let family = Family::ALL
            .into_iter()
            .zip([self.ipv4, self.ipv6])
            .find(is_given)
            .map(|(family, _)| family);
        Wanted {
            selection,
            target: self.target,
            more_specifics: self.more_specifics,
            family,
            condition: self.condition,
        }
    }
}

#[derive(Debug, Args)]
#[group(multiple = false)]
pub(super) struct Which {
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
    pub(super) fn selection(self) -> Selection {
        let named =
            self.received.map(Selection::Received).or(self.advertised.map(Selection::Advertised));
        let fallback = if self.all { Selection::All } else { Selection::Chosen };
        named.or(self.rejected.map(Selection::Rejected)).unwrap_or(fallback)
    }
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
        .chain(route.states().map(str::to_owned))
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
