//! Which of a prefix's routes each of a route server's clients is sent.
//!
//! Most clients are sent the same. So the export rule runs once for a client in no AS in particular,
//! and notes whom the routes single out: their senders, their next hops, and the ASes that the policy finds
//! named in them. It runs again only for those. No client needs a table of its own.

use super::rule::{ExportRule, Offer, Withheld};
use crate::loc_rib::{CandidateId, LocRib};
use crate::session::{Adjacency, NeighborId};
use smallvec::SmallVec;
use std::net::IpAddr;
use steadyd_policy::{Named, Probe, Route};
use steadyd_proto::{Asn, EncodedAttributes, NextHop, Nlri, PerFamily, Prefix};

/// A new route or outcome is compared with so many earlier ones, to be shared with an equal one.
pub(super) const SHARED_SEARCH: usize = 16;

/// What a run of the policy costs on a route without any weight.
pub(super) const RUN_COST: usize = 32;

/// How many ASes a route can name, and so how much longer each run of the policy takes on it.
pub(super) fn weight(route: &Route) -> usize {
    let attributes = &route.attributes;
    let extras = attributes.extras();
    let others = extras.large_communities.len() + extras.extended_communities.len();
    attributes.path.len() + attributes.communities().len() + others
}

/// All that tells one client of an update group from another.
#[derive(Clone, Copy)]
struct Identity {
    id: NeighborId,
    asn: Asn,
    address: IpAddr,
}

/// Some clients of one update group. Each is known by its place here.
pub(crate) struct Roster {
    /// Sorted by number.
    clients: Vec<Identity>,
    /// The places, sorted by AS and by address.
    by_asn: Vec<(Asn, u32)>,
    by_address: Vec<(IpAddr, u32)>,
}

impl<'a> FromIterator<(NeighborId, &'a Adjacency)> for Roster {
    fn from_iter<I: IntoIterator<Item = (NeighborId, &'a Adjacency)>>(sessions: I) -> Roster {
        fn index<K: Ord>(keys: impl Iterator<Item = K>) -> Vec<(K, u32)> {
            let mut index: Vec<_> = keys.zip(0..).collect();
            index.sort_unstable();
            index
        }
        let identity = |(id, session): (NeighborId, &Adjacency)| Identity {
            id,
            asn: session.agreement.asn,
            address: session.neighbor.peering.address,
        };
        let mut clients: Vec<_> = sessions.into_iter().map(identity).collect();
        clients.sort_by_key(|client| client.id.0);
        Roster {
            by_asn: index(clients.iter().map(|client| client.asn)),
            by_address: index(clients.iter().map(|client| client.address)),
            clients,
        }
    }
}

impl Roster {
    pub(crate) fn ids(&self) -> impl ExactSizeIterator<Item = NeighborId> {
        self.clients.iter().map(|client| client.id)
    }

    fn place_of(&self, id: NeighborId) -> Option<u32> {
        self.clients.binary_search_by_key(&id.0, |client| client.id.0).ok().map(|at| at as u32)
    }
}

fn places_with<K: Ord + Copy>(index: &[(K, u32)], key: K) -> impl Iterator<Item = u32> {
    let from = index.partition_point(|&(other, _)| other < key);
    index[from..].iter().take_while(move |&&(other, _)| other == key).map(|&(_, at)| at)
}

/// A route as it is sent. Without a next hop it has ours.
pub(super) type Variant = (EncodedAttributes, Option<NextHop>);

/// What one client is sent for a prefix.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Outcome {
    /// For each path number, a place among the variants.
    pub(super) sent: SmallVec<[u32; 4]>,
    /// Whether it may not have the first route that it is offered.
    pub(super) is_passed_over: bool,
    /// How many routes it is not sent because they fit no message.
    pub(super) oversized: u32,
}

/// What a roster is sent for a prefix.
#[derive(Default)]
pub(super) struct Decision {
    pub(super) variants: Vec<Variant>,
    pub(super) common: Outcome,
    /// Those who fare differently, in the order of their places.
    pub(super) exceptions: Vec<(u32, Outcome)>,
    /// The work that it took, in the units of [`weight`].
    pub(super) cost: usize,
}

/// One update group's rule, on one Loc-RIB.
#[derive(Clone, Copy)]
pub(crate) struct Judge<'a> {
    rule: ExportRule<'a>,
    /// Those of one client. The others have next hops of the same kinds.
    own_next_hops: PerFamily<Option<NextHop>>,
    pub(super) loc_rib: &'a LocRib,
}

/// A decision that is being made.
struct Hearing<'a, 'p> {
    judge: Judge<'a>,
    prefix: Prefix,
    offered: &'p [CandidateId],
    probe: &'p mut Probe<'a>,
    /// For the first of the offered routes, what a client in no particular AS gets, and who may differ.
    usual: SmallVec<[(Result<u32, Withheld>, Named); 2]>,
    decision: Decision,
}

impl<'a> Judge<'a> {
    pub(crate) fn new(rule: ExportRule<'a>, client: &Adjacency, loc_rib: &'a LocRib) -> Judge<'a> {
        Judge { rule, own_next_hops: client.next_hops, loc_rib }
    }

    /// The result holds for every prefix of the family with the same routes that answers the probe alike.
    pub(super) fn decide(
        self,
        prefix: Prefix,
        offered: &[CandidateId],
        roster: &Roster,
        probe: &mut Probe<'a>,
    ) -> Decision {
        let usual = SmallVec::new();
        let decision = Decision::default();
        let mut hearing = Hearing { judge: self, prefix, offered, probe, usual, decision };
        let common = hearing.outcome(None);
        for place in hearing.singled_out(roster) {
            let outcome = hearing.outcome(Some(roster.clients[place as usize]));
            if outcome != common {
                hearing.decision.exceptions.push((place, outcome));
            }
        }
        Decision { common, ..hearing.decision }
    }
}

impl Hearing<'_, '_> {
    fn sender(&self, at: usize) -> Option<NeighborId> {
        let loc_rib = self.judge.loc_rib;
        loc_rib.source(loc_rib.candidates[self.offered[at]].from()?).neighbor
    }

    fn usual_next_hop(&self, at: usize) -> Option<IpAddr> {
        let variant = *self.usual[at].0.as_ref().ok()?;
        self.decision.variants[variant as usize].1.map(NextHop::address)
    }

    /// The clients for which some route that has been tried can fare differently.
    fn singled_out(&self, roster: &Roster) -> SmallVec<[u32; 8]> {
        let mut places = SmallVec::new();
        for (at, (_, named)) in self.usual.iter().enumerate() {
            let Some(asns) = named.asns() else {
                return (0..roster.clients.len() as u32).collect();
            };
            places.extend(asns.iter().flat_map(|&asn| places_with(&roster.by_asn, asn)));
            let owners = |address| places_with(&roster.by_address, address);
            places.extend(self.usual_next_hop(at).into_iter().flat_map(owners));
            places.extend(self.sender(at).and_then(|id| roster.place_of(id)));
        }
        places.sort_unstable();
        places.dedup();
        places
    }

    fn outcome(&mut self, client: Option<Identity>) -> Outcome {
        let mut outcome = Outcome::default();
        let rule = self.judge.rule;
        rule.select(self.prefix.family(), 0..self.offered.len(), |_, at| {
            let result = self.result(at, client);
            self.decision.cost += 1;
            outcome.is_passed_over |= at == 0 && result.is_err();
            outcome.oversized += u32::from(result == Err(Withheld::TooLarge));
            result.map(|variant| outcome.sent.push(variant)).is_ok()
        });
        outcome
    }

    /// What becomes of one route. Routes are tried in order.
    fn result(&mut self, at: usize, client: Option<Identity>) -> Result<u32, Withheld> {
        if at == self.usual.len() {
            let result = self.run(at, None);
            self.usual.push((result, self.probe.take_named()));
        }
        match client {
            Some(client) if self.sender(at) == Some(client.id) => Err(Withheld::ItsOwn),
            Some(Identity { asn, address, .. })
                if self.usual[at].1.contains(asn) || self.usual_next_hop(at) == Some(address) =>
            {
                self.run(at, Some((asn, address)))
            }
            _ => self.usual[at].0.clone(),
        }
    }

    fn run(&mut self, at: usize, client: Option<(Asn, IpAddr)>) -> Result<u32, Withheld> {
        let Judge { rule, own_next_hops, loc_rib } = self.judge;
        let name = Nlri { prefix: self.prefix, path_id: 0 };
        let (route, _) = loc_rib.route(self.offered[at]).expect("an offered route is usable");
        let offer = Offer::of(self.offered[at], &route, name, loc_rib);
        self.decision.cost += RUN_COST + weight(offer.route);
        let sent =
            rule.toward(client).apply(offer, own_next_hops[self.prefix.family()], self.probe)?;
        let variant = (sent.encoded, (!sent.has_our_next_hop).then_some(sent.next_hop));
        let variants = &mut self.decision.variants;
        let known = variants.iter().take(SHARED_SEARCH).position(|known| *known == variant);
        Ok(known.unwrap_or_else(|| {
            variants.push(variant);
            variants.len() - 1
        }) as u32)
    }
}

/// What a client would be told if one decision replaced another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum News {
    None,
    /// The same routes, but no longer or newly the first that it is offered.
    Place,
    Withdrawn,
    Sent,
}

/// The news for most clients, and in the order of their places for the others.
pub(crate) struct Difference {
    pub(crate) common: News,
    pub(crate) exceptions: SmallVec<[(u32, News); 4]>,
    pub(super) cost: usize,
}

impl Difference {
    /// Each side is a judge and the routes that it offers.
    pub(crate) fn between<'a>(
        sides: [(Judge<'a>, &[CandidateId]); 2],
        prefix: Prefix,
        roster: &Roster,
        probe: &mut Probe<'a>,
    ) -> Difference {
        let [old, new] = sides.map(|(judge, offered)| judge.decide(prefix, offered, roster, probe));
        let news = |before: &Outcome, after: &Outcome| {
            let sent_before = before.sent.iter().map(|&at| &old.variants[at as usize]);
            if !sent_before.eq(after.sent.iter().map(|&at| &new.variants[at as usize])) {
                if after.sent.is_empty() { News::Withdrawn } else { News::Sent }
            } else if before.is_passed_over != after.is_passed_over {
                News::Place
            } else {
                News::None
            }
        };
        let common = news(&old.common, &new.common);
        let mut places: SmallVec<[u32; 8]> =
            old.exceptions.iter().chain(&new.exceptions).map(|&(place, _)| place).collect();
        places.sort_unstable();
        places.dedup();
        let each = places.into_iter().map(|place| (place, news(old.of(place), new.of(place))));
        let exceptions = each.filter(|&(_, news)| news != common).collect();
        Difference { common, exceptions, cost: old.cost + new.cost }
    }

    /// For a row that is sent again unseen.
    pub(super) fn assumed() -> Difference {
        Difference { common: News::Sent, exceptions: SmallVec::new(), cost: 0 }
    }

    pub(crate) fn of(&self, place: u32) -> News {
        let found = self.exceptions.binary_search_by_key(&place, |&(place, _)| place);
        found.map_or(self.common, |at| self.exceptions[at].1)
    }
}

impl Decision {
    fn of(&self, place: u32) -> &Outcome {
        let found = self.exceptions.binary_search_by_key(&place, |&(place, _)| place);
        found.map_or(&self.common, |at| &self.exceptions[at].1)
    }
}
