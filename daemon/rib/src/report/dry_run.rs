//! What another configuration would make of the routes that we hold. They go through a second Loc-RIB a
//! prefix at a time, so this needs no second copy of the table.

use super::{Report, exported};
use crate::adj_in::AdjRibIn;
use crate::host::Gateways;
use crate::loc_rib::{Interest, LocRib};
use crate::session::{Adjacency, PerNeighbor};
use crate::store::bits::{self, Row};
use crate::{fib_feed, own};
use std::collections::BTreeMap;
use std::sync::Arc;
use steadyd_config::{Config, Neighbor};
use steadyd_policy::Route;
use steadyd_proto::{Attributes, Family, NextHop, Prefix};

#[derive(Default, PartialEq)]
struct Outcome {
    kept: Vec<(Route, Option<Arc<str>>)>,
    gateways: Gateways,
    told: BTreeMap<Arc<str>, Vec<(Attributes, NextHop)>>,
}

impl Outcome {
    fn of(row: Row, adj_in: &PerNeighbor<AdjRibIn>, loc_rib: &LocRib) -> Outcome {
        let kept = loc_rib.kept(row).into_iter().filter_map(|id| loc_rib.route(id));
        let told = adj_in.values().filter_map(|peer| {
            let sent = exported(row, peer, loc_rib)
                .into_iter()
                .map(|route| (route.attributes, route.next_hop));
            Some((peer.neighbor().name.clone(), Vec::from_iter(sent)))
                .filter(|(_, sent)| !sent.is_empty())
        });
        Outcome {
            kept: kept
                .map(|(route, from)| {
                    (route.clone(), from.map(|id| loc_rib.source(id).name.clone()))
                })
                .collect(),
            gateways: fib_feed::gateways(row, loc_rib),
            told: told.collect(),
        }
    }

    fn describe(&self) -> String {
        match self.kept.first() {
            None => "no route".into(),
            Some((_, None)) => "originated".into(),
            Some((route, Some(name))) => {
                format!("from {name}, pref {}, path {}", route.pref.0, route.attributes.path)
            }
        }
    }
}

/// The sessions and our own routes under the other configuration. It is given the running RIB's prefixes a
/// page at a time, between that RIB's other work.
pub struct DryRun {
    adj_in: PerNeighbor<AdjRibIn>,
    /// The name of each in the running RIB, which may meanwhile give its number to another neighbor.
    names: PerNeighbor<Arc<str>>,
    loc_rib: LocRib,
}

impl DryRun {
    /// A session that would be reset or renamed is taken to come back with the same routes, as far as
    /// the new keys admit its AS and its families.
    pub fn new(config: Arc<Config>, running: Report<'_>) -> DryRun {
        let mut loc_rib = LocRib::new(config.clone());
        let mut adj_in = PerNeighbor::default();
        let mut names = PerNeighbor::default();
        own::update(&mut loc_rib, running.host);
        for (id, peer) in running.adj_in.iter() {
            let old = peer.neighbor();
            let renamed = || {
                let is_at_its_place = |new: &&Arc<Neighbor>| {
                    new.peering.address == old.peering.address
                        && new.peering.interface == old.peering.interface
                };
                config.neighbors.iter().find(is_at_its_place)
            };
            let Some(neighbor) = config.neighbor(&old.name).or_else(renamed) else { continue };
            let mut adjacency = Adjacency::clone(&peer.adjacency);
            adjacency.neighbor = neighbor.clone();
            let wanted = &neighbor.peering.session;
            for family in Family::ALL {
                adjacency.agreement.families[family] &= wanted.families[family];
            }
            if !neighbor.disabled
                && wanted.expected.admits(adjacency.agreement.asn)
                && peer.offered(running.loc_rib) <= neighbor.max_prefixes.into()
            {
                adj_in.insert(id, AdjRibIn::new(id, Arc::new(adjacency), &mut loc_rib));
                names.insert(id, old.name.clone());
            }
        }
        DryRun { adj_in, names, loc_rib }
    }

    /// The prefixes that the router would originate. The running RIB may not have them.
    pub fn own_prefixes(&self) -> Vec<Prefix> {
        self.loc_rib.originated().iter().map(|row| self.loc_rib.table[row].prefix).collect()
    }

    /// A line for each of these prefixes that would fare differently.
    pub fn compare(&mut self, running: Report<'_>, prefixes: &[Prefix]) -> Vec<String> {
        let mut lines = Vec::new();
        for &prefix in prefixes {
            let row = running.loc_rib.table.find(prefix);
            let before = row
                .map(|row| Outcome::of(row, running.adj_in, running.loc_rib))
                .unwrap_or_default();
            let after = self.outcome(prefix, row, running);
            if before != after {
                lines.push(format!("{prefix}: {}", difference(&before, &after)));
            }
        }
        // Nobody reads this Loc-RIB's changes.
        self.loc_rib.take_changes(Interest::Choice);
        self.loc_rib.take_changes(Interest::Forwarding);
        lines
    }

    fn outcome(
        &mut self,
        prefix: Prefix,
        running_row: Option<Row>,
        running: Report<'_>,
    ) -> Outcome {
        let row = self.loc_rib.table.find_or_add(prefix);
        let mut senders = Vec::new();
        for &id in running_row.iter().flat_map(|&row| &running.loc_rib.table[row].candidates) {
            if let Some(learned) = &running.loc_rib.candidates[id].learned
                && let Some(next_hop) = running.loc_rib.next_hop(id)
                && let source = running.loc_rib.source(learned.from)
                && let Some(sender) = source.neighbor
                && self.names.get(sender) == Some(&source.name)
                && let Some(peer) = self.adj_in.get_mut(sender)
                && peer.adjacency.agreement.families[prefix.family()]
            {
                peer.import_copy(learned, next_hop, row, &mut self.loc_rib, running.host);
                senders.push((peer.source, learned.path_id));
            }
        }
        let outcome = Outcome::of(row, &self.adj_in, &self.loc_rib);
        for sender in senders {
            self.loc_rib.set(row, Some(sender), None);
        }
        self.loc_rib.table.free(bits::word_of(row), 0);
        outcome
    }
}

fn difference(before: &Outcome, after: &Outcome) -> String {
    let was = before.describe();
    let now = after.describe();
    let mut parts = Vec::new();
    if was != now {
        parts.push(format!("{was} -> {now}"));
    } else if before.kept != after.kept {
        parts.push("other attributes".into());
    }
    if before.gateways != after.gateways {
        parts.push("other next hops".into());
    }
    let gone = before.told.keys().filter(|name| !after.told.contains_key(*name));
    let changed = after.told.iter().filter(|(name, sent)| before.told.get(*name) != Some(sent));
    for (verb, names) in [
        ("withdrawn from", gone.map(|name| &**name).collect::<Vec<_>>()),
        ("sent to", changed.map(|(name, _)| &**name).collect()),
    ] {
        parts.extend((!names.is_empty()).then(|| format!("{verb} {}", names.join(", "))));
    }
    parts.join("; ")
}
