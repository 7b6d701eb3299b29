//! What another configuration would make of the routes that we hold. They go through a second
//! RIB a page at a time, so this needs no second table.

use super::table::Row;
use super::{Adjacency, Rib};
use crate::host::Gateways;
use std::collections::BTreeMap;
use std::sync::Arc;
use steadyd_config::Config;
use steadyd_policy::{Probe, Route};
use steadyd_proto::{Attributes, Prefix};

#[derive(Default, PartialEq)]
struct Outcome {
    kept: Vec<(Route, Option<Arc<str>>)>,
    gateways: Gateways,
    told: BTreeMap<Arc<str>, Vec<Attributes>>,
}

impl Outcome {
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

impl Rib {
    /// A session that would be reset is taken to come back with the same routes.
    pub fn understudy(&self, config: Arc<Config>) -> Rib {
        let mut trial = Rib::new(config, self.host.clone(), self.now);
        for (id, peer) in self.peers.iter() {
            if let Some(neighbor) = trial
                .config
                .neighbor(&peer.config().name)
                .filter(|n| !n.disabled && peer.offered() <= n.max_prefixes.into())
            {
                trial.add_peer(
                    id,
                    Adjacency { neighbor: neighbor.clone(), ..peer.adjacency.clone() },
                );
            }
        }
        trial
    }

    /// A line for each of these prefixes that would fare differently.
    pub fn dry_run(&self, trial: &mut Rib, prefixes: &[Prefix]) -> Vec<String> {
        let lines = prefixes.iter().filter_map(|&prefix| {
            let (ours, theirs) = (self.table.find(prefix), trial.table.find_or_add(prefix));
            let mut senders = Vec::new();
            for &id in ours.iter().flat_map(|&row| &self.table[row].candidates) {
                let learned = self.candidates[id].learned.as_ref();
                if let Some(learned) = learned.filter(|l| trial.peers.get(l.from).is_some())
                    && let Some(next_hop) = self.next_hop(id)
                {
                    senders.push((learned.from, learned.path_id));
                    trial.learn(
                        (learned.from, learned.path_id),
                        prefix.family(),
                        next_hop,
                        &learned.received,
                        &[theirs],
                    );
                }
            }
            let (before, after) =
                (ours.map(|row| self.outcome(row)).unwrap_or_default(), trial.outcome(theirs));
            senders.into_iter().for_each(|sender| trial.set(theirs, Some(sender), None));
            (before != after).then(|| format!("{prefix}: {}", difference(&before, &after)))
        });
        let lines = lines.collect();
        while trial.poll_fib().is_some() {}
        trial.poll_exports(|_| false, |_, _| {});
        lines
    }

    fn outcome(&self, row: Row) -> Outcome {
        let prefix = self.table[row].prefix;
        let kept: Vec<_> = self.kept(row).into_iter().filter_map(|id| self.route(id)).collect();
        let told = self.peers.iter().filter_map(|(id, peer)| {
            let key = self.export_key(&peer.adjacency);
            let offered = kept.iter().take(key.paths).filter(|(_, from)| {
                *from != Some(id) && peer.adjacency.agreement.families[prefix.family()]
            });
            let sent = offered.filter_map(|(route, _)| {
                key.export
                    .apply(&self.config.domain, key.audience, route, &mut Probe::new(prefix))
                    .ok()
            });
            Some((peer.config().name.clone(), sent.collect::<Vec<_>>()))
                .filter(|(_, sent)| !sent.is_empty())
        });
        let name = |id| self.peers[id].config().name.clone();
        Outcome {
            kept: kept.iter().map(|&(route, from)| (route.clone(), from.map(name))).collect(),
            gateways: self.gateways(row, 0),
            told: told.collect(),
        }
    }
}

fn difference(before: &Outcome, after: &Outcome) -> String {
    let (was, now) = (before.describe(), after.describe());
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
