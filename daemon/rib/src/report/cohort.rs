//! What a dry run finds for a route server's clients. They are many, so it decides for them together.

use crate::adj_in::AdjRibIn;
use crate::adj_out::{Difference, Judge, News, Roster, are_alike, rule_of};
use crate::loc_rib::LocRib;
use crate::session::{Adjacency, NeighborId, PerNeighbor};
use crate::store::bits::Row;
use std::sync::Arc;
use steadyd_policy::Probe;
use steadyd_proto::Prefix;

/// Clients that are in one update group now, and would be in one then.
struct Cohort {
    /// One of them, before and after.
    model: [Arc<Adjacency>; 2],
    roster: Roster,
    /// In the order of the roster.
    names: Vec<Arc<str>>,
}

/// The clients that would stay.
#[derive(Default)]
pub(super) struct Cohorts {
    all: Vec<Cohort>,
    members: PerNeighbor<()>,
}

impl Cohorts {
    pub(super) fn new(sides: [(&PerNeighbor<AdjRibIn>, &LocRib); 2]) -> Cohorts {
        let mut members = PerNeighbor::default();
        let mut found = Vec::<([Arc<Adjacency>; 2], Vec<NeighborId>)>::new();
        for id in sides[1].0.ids() {
            let session = |side: usize| {
                let peer =
                    sides[side].0.get(id).filter(|peer| peer.neighbor().terms.is_served())?;
                Some(peer.adjacency.clone())
            };
            let (Some(before), Some(after)) = (session(0), session(1)) else { continue };
            let pair = [before, after];
            let is_like = |model: &[Arc<Adjacency>; 2]| {
                (0..2)
                    .all(|side| are_alike(&model[side], &pair[side], &sides[side].1.config.domain))
            };
            match found.iter_mut().find(|(model, _)| is_like(model)) {
                Some((_, ids)) => ids.push(id),
                None => found.push((pair, vec![id])),
            }
            members.insert(id, ());
        }
        let cohort = |(model, ids): (_, Vec<NeighborId>)| {
            let peers = ids.iter().filter_map(|&id| Some((id, sides[1].0.get(id)?)));
            Cohort {
                model,
                roster: peers.clone().map(|(id, peer)| (id, &*peer.adjacency)).collect(),
                names: peers.map(|(_, peer)| peer.neighbor().name.clone()).collect(),
            }
        };
        Cohorts { all: found.into_iter().map(cohort).collect(), members }
    }

    pub(super) fn has(&self, id: NeighborId) -> bool {
        self.members.get(id).is_some()
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    /// Whom a prefix would be withdrawn from and whom it would be sent to, in words.
    pub(super) fn compare(
        &self,
        prefix: Prefix,
        sides: [(Option<Row>, &LocRib); 2],
    ) -> Vec<String> {
        if self.all.is_empty() {
            return Vec::new();
        }
        let offered =
            sides.map(|(row, loc_rib)| row.map(|row| loc_rib.served(row)).unwrap_or_default());
        let difference = |cohort: &Cohort| {
            let sides = [0, 1].map(|side| {
                let (client, loc_rib) = (&cohort.model[side], sides[side].1);
                let rule = rule_of(client, &loc_rib.config.domain);
                (Judge::new(rule, client, loc_rib), &offered[side][..])
            });
            Difference::between(sides, prefix, &cohort.roster, &mut Probe::new(prefix))
        };
        let differences: Vec<Difference> = self.all.iter().map(difference).collect();
        let words = |(verb, wanted)| {
            let concerns = |difference: &Difference| {
                difference.common == wanted
                    || difference.exceptions.iter().any(|&(_, news)| news == wanted)
            };
            differences.iter().any(concerns).then_some(())?;
            let clients = self.all.iter().zip(&differences).flat_map(|(cohort, difference)| {
                (0..)
                    .zip(&cohort.names)
                    .map(|(place, name)| (&**name, difference.of(place) == wanted))
            });
            Some(format!("{verb} {}", some_clients(clients)?))
        };
        [("withdrawn from", News::Withdrawn), ("sent to", News::Sent)]
            .into_iter()
            .filter_map(words)
            .collect()
    }
}

/// Names those that are meant, or the rest if that is much shorter. `None` if none is meant.
fn some_clients<'a>(clients: impl Iterator<Item = (&'a str, bool)> + Clone) -> Option<String> {
    const ALWAYS_NAMED: usize = 4;
    let count = |wanted| clients.clone().filter(|client| client.1 == wanted).count();
    let names = |wanted| {
        let mut names: Vec<_> =
            clients.clone().filter(|client| client.1 == wanted).map(|client| client.0).collect();
        names.sort_unstable();
        names.join(", ")
    };
    Some(match (count(true), count(false)) {
        (0, _) => return None,
        (meant, rest) if meant <= rest.max(ALWAYS_NAMED) => names(true),
        (_, 0) => "every client".into(),
        _ => format!("every client but {}", names(false)),
    })
}
