//! Routes, as `show routes` and `explain` ask for them.

use super::Report;
use super::explain::{self, Explanation, Received, SessionInput};
use super::view::{GatewayView, RouteView, UNREACHABLE, diverts_session, validity};
use crate::adj_in::AdjRibIn;
use crate::adj_out::Withheld;
use crate::host::Share;
use crate::loc_rib::{Candidate, CandidateId, Status};
use crate::restart::Deferral;
use crate::session::NeighborId;
use crate::store::bits::Row;
use crate::{fib_feed, own};
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::sync::Arc;
use steadyd_policy::rpki::{PathValidity, Validity};
use steadyd_policy::{Probe, Reject, Route};
use steadyd_proto::Prefix;

/// Which routes to show.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Selection {
    Chosen,
    /// Every candidate, after import.
    All,
    /// Those of them that can be used.
    Accepted,
    /// What every neighbor sent, before import.
    AllReceived,
    /// What this neighbor sent, before import.
    Received(String),
    /// What this neighbor, or any, sent and we cannot use.
    Rejected(Option<String>),
    /// What this neighbor was told.
    Advertised(String),
}

impl Selection {
    /// The neighbor that it is about, if it is about one.
    pub fn neighbor_mut(&mut self) -> Option<&mut String> {
        match self {
            Selection::Received(name)
            | Selection::Rejected(Some(name))
            | Selection::Advertised(name) => Some(name),
            _ => None,
        }
    }

    pub(super) fn is_before_import(&self) -> bool {
        matches!(self, Selection::Received(_) | Selection::AllReceived)
    }
}

impl<'a> Report<'a> {
    pub(super) fn peer_named(self, name: &str) -> Option<(NeighborId, &'a AdjRibIn)> {
        self.adj_in.iter().find(|(_, peer)| *peer.neighbor().name == *name)
    }

    pub(super) fn sender_name(self, candidate: &Candidate) -> Option<&'a Arc<str>> {
        Some(&self.loc_rib.source(candidate.from()?).name)
    }

    /// Every route of a selection, in one step. Only a simulation can afford that.
    pub fn all_routes(self, selection: &Selection) -> Vec<RouteView> {
        let filter = selection.clone().into();
        let search = self.search(&filter);
        (0..self.loc_rib.table.capacity() as Row).flat_map(|row| search.views(row)).collect()
    }

    /// The longest prefix that holds the address and has routes to show.
    pub fn longest_match(self, address: IpAddr, selection: &Selection) -> Option<Prefix> {
        self.covering(address, selection).next()
    }

    fn covering(self, address: IpAddr, selection: &Selection) -> impl Iterator<Item = Prefix> {
        let covering = super::view::Target::Address(address).prefixes().into_iter();
        covering.filter(move |&prefix| !self.routes(&[prefix], selection).is_empty())
    }

    /// The prefixes to show for an address. With all candidates, those are the one that packets
    /// follow and then the longer ones that have no usable route.
    pub fn matches(self, address: IpAddr, selection: &Selection) -> Vec<Prefix> {
        if *selection != Selection::All {
            return Vec::from_iter(self.longest_match(address, selection));
        }
        let chosen = self.longest_match(address, &Selection::Chosen);
        let longer = self.covering(address, selection).take_while(|&prefix| Some(prefix) != chosen);
        chosen.into_iter().chain(longer).collect()
    }

    pub fn routes(self, prefixes: &[Prefix], selection: &Selection) -> Vec<RouteView> {
        self.search(&selection.clone().into()).routes(prefixes)
    }

    fn sender_of(self, id: CandidateId) -> Option<&'a AdjRibIn> {
        self.adj_in.get(self.loc_rib.source(self.loc_rib.candidates[id].from()?).neighbor?)
    }

    pub(super) fn is_stale(self, row: Row, id: CandidateId) -> bool {
        let family = self.loc_rib.table[row].prefix().family();
        let sender = self.sender_of(id).zip(self.loc_rib.candidates[id].sender());
        sender.is_some_and(|(peer, (_, path_id))| peer.is_stale(family, row, path_id))
    }

    pub(super) fn validity(
        self,
        row: Row,
        id: CandidateId,
    ) -> Option<(Validity, Option<PathValidity>)> {
        let config = &self.loc_rib.config;
        config.rpki.as_ref()?;
        let candidate = &self.loc_rib.candidates[id];
        let path = candidate.learned.map(|_| candidate.received().path).unwrap_or_default();
        let sender =
            self.sender_of(id).map(|peer| (&**peer.neighbor(), peer.adjacency.agreement.asn));
        validity(config, self.loc_rib.table[row].prefix(), &path, sender)
    }

    /// Whether the kernel would prefer another's route to one of ours.
    pub(super) fn is_shadowed(self, row: Row) -> bool {
        let kernel = &self.loc_rib.config.kernel;
        let rival = || self.host.working_routes(self.loc_rib.table[row].prefix()).next();
        kernel.install
            && (kernel.table == u32::from(libc::RT_TABLE_MAIN) || kernel.vrf.is_some())
            && rival().is_some_and(|route| route.metric < kernel.metric)
    }

    pub(super) fn view(self, row: Row, at: usize, before_import: bool) -> RouteView {
        let loc_rib = self.loc_rib;
        let entry = &loc_rib.table[row];
        let id = entry.candidates()[at];
        let candidate = &loc_rib.candidates[id];
        let rejected = match loc_rib.candidates.status(id) {
            Status::Usable(_) => None,
            Status::Unreachable(..) => Some(UNREACHABLE.to_owned()),
            Status::Rejected(reject) => Some(reject.to_string()),
        };
        let route = loc_rib.candidates.route(id);
        let mut view = match route.as_ref().filter(|_| !before_import) {
            Some(route) => RouteView::of(entry.prefix(), route),
            None => RouteView::new(entry.prefix(), &candidate.received()),
        };
        view.neighbor = self.sender_name(candidate).cloned();
        view.next_hop = loc_rib.next_hop(id).map(|next_hop| next_hop.address());
        view.kept = loc_rib.kept(row).contains(&id) || route.as_ref().is_some_and(Route::is_served);
        view.rejected = rejected;
        view.shares_traffic = at > 0
            && loc_rib.config.domain.forwarding_among(loc_rib.contenders(row), None).contains(&at);
        view.stale = self.is_stale(row, id);
        view.validate(self.validity(row, id));
        if at == 0 && view.kept {
            let sender =
                |at: usize| self.sender_name(&loc_rib.candidates[entry.candidates()[at]]).cloned();
            view.choose(&loc_rib.config, loc_rib.contenders(row), sender);
            let shares = fib_feed::main_shares(row, loc_rib);
            let is_uneven = shares.iter().any(|share| share.weight > 1);
            let shown = |&Share { gateway, weight }: &Share| GatewayView {
                address: gateway.address,
                interface: self.host.link_name(gateway.link),
                weight: is_uneven.then_some(weight),
            };
            view.gateways =
                shares.iter().filter(|share| !share.gateway.is_blackhole()).map(shown).collect();
            view.shadowed = !shares.is_empty() && self.is_shadowed(row);
            let victim =
                self.fib_feed.victim(row, 0, loc_rib).filter(|_| loc_rib.config.kernel.install);
            let is_held = self.awaits_records || self.deferral.is_some_and(Deferral::holds_back);
            let pending = is_held && loc_rib.config.kernel.install && !shares.is_empty();
            let pending = pending.then(|| "pending".into());
            view.kernel = view.kernel.or(victim.map(diverts_session)).or(pending);
        }
        view
    }

    /// Whether a program has announced a prefix, and `originate-policy` rejects that.
    pub fn rejects_announced(self, prefix: Prefix) -> bool {
        self.loc_rib.table.find(prefix).is_some_and(|row| {
            self.announced.rows().contains(row) && !self.announced.accepted().contains(row)
        })
    }

    pub fn explain(self, prefix: Prefix) -> Explanation {
        let loc_rib = self.loc_rib;
        let config = &loc_rib.config;
        let row = loc_rib.table.find(prefix);
        let mut probe = Probe::tracing(prefix);
        let announced = row.and_then(|row| self.announced.get(row));
        let aggregated = self.aggregates.origin(prefix);
        let own = own::own_route(config, self.host, prefix, announced, aggregated, &mut probe);
        let session = |(id, peer): (NeighborId, &'a AdjRibIn)| {
            let sent = row
                .into_iter()
                .flat_map(|row| loc_rib.sent_by(row, peer.source))
                .filter_map(|id| {
                    let learned = loc_rib.candidates[id].learned.as_ref()?;
                    let hop = &loc_rib.candidates.hops[learned.hop];
                    Some(Received {
                        path_id: learned.path_id,
                        attributes: loc_rib.candidates[id].received().into(),
                        next_hop: Some(hop.next_hop),
                        reach: hop.resolution.reach,
                        is_held: matches!(
                            loc_rib.candidates.status(id),
                            Status::Rejected(Reject::Limit)
                        ),
                    })
                });
            SessionInput {
                neighbor: peer.neighbor(),
                agreement: &peer.adjacency.agreement,
                source: &loc_rib.source(peer.source).tie_breaks,
                link: peer.adjacency.link,
                sent: sent.collect(),
                withheld: match (self.adj_out.get(id), row) {
                    (None, _) => Some(Withheld::Down),
                    (Some(out), Some(row)) if out.holds_back(row, loc_rib) => Some(Withheld::Start),
                    (Some(out), Some(row)) if out.withheld.contains(row) => Some(Withheld::Limit),
                    _ => None,
                },
                own_next_hop: peer.adjacency.next_hops[prefix.family()],
            }
        };
        let mut sessions: Vec<_> = self.adj_in.iter().map(session).collect();
        sessions.sort_by_key(|session| &session.neighbor.name);
        explain::explain(
            config,
            prefix,
            (own, explain::steps(config, &probe)),
            &sessions,
            self.fib_feed.anchors().contains(&prefix),
        )
    }
}
