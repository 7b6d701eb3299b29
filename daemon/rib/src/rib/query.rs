//! The RIB as operators see it.

use super::bits::Bits;
use super::candidate::{Candidate, Standing};
use super::table::Row;
use super::{Counts, Rib};
use crate::host::Gateway;
use crate::report::explain::{self, Explanation, SessionInput};
use crate::report::view::{GatewayView, RouteView};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::{sync::Arc, time::Instant};
use steadyd_policy::Probe;
use steadyd_proto::{Origin, PerFamily, Prefix};

/// Which routes to show.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Selection {
    Chosen,
    /// Every candidate, after import.
    All,
    /// What this neighbor sent, before import.
    Received(String),
    /// What this neighbor, or any, sent and we cannot use.
    Rejected(Option<String>),
    /// What this neighbor was told.
    Advertised(String),
}

/// The RIB's figures. Taking them costs nothing for each prefix.
#[derive(Debug, Clone)]
pub struct Summary {
    pub neighbors: BTreeMap<Arc<str>, PerFamily<Counts>>,
    /// For each of them, the routes that count toward `max-prefixes`.
    pub offered: BTreeMap<Arc<str>, u64>,
    /// The neighbors that have routes to confirm.
    pub stale: BTreeSet<Arc<str>>,
    /// Whether output is held back after a restart.
    pub restarting: bool,
    /// The neighbors whose routes the restart waits for.
    pub awaited: BTreeSet<Arc<str>>,
    pub chosen: PerFamily<u64>,
    pub attribute_sets: usize,
    pub fib_backlog: usize,
    pub last_change: Instant,
}

impl Rib {
    pub fn summary(&self) -> Summary {
        Summary {
            neighbors: self
                .peers
                .iter()
                .map(|(_, p)| (p.config().name.clone(), p.counts))
                .collect(),
            offered: self
                .peers
                .iter()
                .map(|(_, p)| (p.config().name.clone(), p.offered()))
                .collect(),
            stale: self
                .peers
                .iter()
                .filter(|(_, p)| p.stale.values().any(Option::is_some))
                .map(|(_, p)| p.config().name.clone())
                .collect(),
            restarting: self.is_deferring(),
            awaited: self.awaited(),
            chosen: self.chosen,
            attribute_sets: self.candidates.len(),
            fib_backlog: self.forwarding.backlog(),
            last_change: self.last_change,
        }
    }

    /// Every prefix that may have routes to show, in no order.
    pub fn prefixes(&self, selection: &Selection) -> Vec<Prefix> {
        let rows = match selection {
            Selection::Received(name) | Selection::Rejected(Some(name)) => {
                self.peers.named(name).map(|(_, p)| &p.received)
            }
            _ => return self.table.iter().map(|(_, entry)| entry.prefix).collect(),
        };
        rows.into_iter().flat_map(|rows| rows.iter()).map(|row| self.table[row].prefix).collect()
    }

    /// The longest prefix that holds the address and has routes to show.
    pub fn longest_match(&self, address: IpAddr, selection: &Selection) -> Option<Prefix> {
        self.covering(address, selection).next()
    }

    fn covering(&self, address: IpAddr, selection: &Selection) -> impl Iterator<Item = Prefix> {
        let covering = (0..=128).rev().filter_map(move |length| Prefix::new(address, length));
        covering.filter(|&prefix| !self.routes(&[prefix], selection).is_empty())
    }

    /// The prefixes to show for an address. With all candidates, those are the one that packets
    /// follow and then the longer ones that have no usable route.
    pub fn matches(&self, address: IpAddr, selection: &Selection) -> Vec<Prefix> {
        if *selection != Selection::All {
            return Vec::from_iter(self.longest_match(address, selection));
        }
        let chosen = self.longest_match(address, &Selection::Chosen);
        let longer = self.covering(address, selection).take_while(|&prefix| Some(prefix) != chosen);
        chosen.into_iter().chain(longer).collect()
    }

    pub fn routes(&self, prefixes: &[Prefix], selection: &Selection) -> Vec<RouteView> {
        let rows = prefixes.iter().filter_map(|&prefix| self.table.find(prefix));
        let (name, take) = match selection {
            Selection::Advertised(name) => {
                return rows.flat_map(|row| self.advertised(row, name)).collect();
            }
            Selection::Received(name) | Selection::Rejected(Some(name)) => (Some(name), usize::MAX),
            Selection::All | Selection::Rejected(None) => (None, usize::MAX),
            Selection::Chosen => (None, 1),
        };
        let wanted = |candidate: &Candidate| {
            let from = candidate.from().map(|id| &*self.peers[id].config().name);
            name.is_none_or(|name| from == Some(name))
                && match selection {
                    Selection::Chosen => candidate.usable().is_some(),
                    Selection::Rejected(_) => candidate.usable().is_none(),
                    _ => true,
                }
        };
        let before_import = matches!(selection, Selection::Received(_));
        let mut views = Vec::new();
        for row in rows {
            let candidates =
                self.table[row].candidates.iter().take(take).map(|&id| &self.candidates[id]);
            let shown = candidates.enumerate().filter(|(_, candidate)| wanted(candidate));
            views.extend(shown.map(|(at, _)| self.view(row, at, before_import)));
        }
        views
    }

    pub(super) fn view(&self, row: Row, at: usize, before_import: bool) -> RouteView {
        let id = self.table[row].candidates[at];
        let candidate = &self.candidates[id];
        let (route, rejected) = match &candidate.standing {
            Standing::Usable(route, _) => (Some(route), None),
            Standing::Unreachable(route) => {
                (Some(route), Some(crate::report::view::UNREACHABLE.to_owned()))
            }
            Standing::Rejected(reject) => (None, Some(reject.to_string())),
        };
        let (prefix, learned) = (self.table[row].prefix, candidate.learned.as_ref());
        let mut view = match (route.filter(|_| !before_import), learned) {
            (Some(route), _) => RouteView::of(prefix, route),
            (None, learned) => {
                RouteView::new(prefix, &learned.map(|l| l.received.clone()).unwrap_or_default())
            }
        };
        view.neighbor = learned.map(|learned| self.peers[learned.from].config().name.clone());
        view.next_hop = learned.map(|learned| self.candidates.hops[learned.hop].next_hop.address());
        (view.kept, view.rejected) = (self.kept(row).contains(&id), rejected);
        if at == 0 && view.kept {
            let sender = |at: usize| {
                Some(
                    self.peers[self.candidates[self.table[row].candidates[at]].from()?]
                        .config()
                        .name
                        .clone(),
                )
            };
            view.choose(&self.config, self.contenders(row), sender);
            let shown = |gateway: &Gateway| GatewayView {
                address: gateway.address,
                interface: self.host.link_name(gateway.link),
            };
            let gateways = self.gateways(row, 0);
            view.gateways = gateways.iter().map(shown).collect();
            let victim = self.victim(row, 0).filter(|_| self.config.kernel.install);
            view.kernel = victim.map(crate::report::view::diverts_session);
        }
        view
    }

    pub fn explain(&self, prefix: Prefix) -> Explanation {
        let (row, origination, family) =
            (self.table.find(prefix), &self.config.origination, prefix.family());
        let sources = [
            (
                origination.prefixes.binary_search(&prefix).is_ok().then_some(&origination.policy),
                Origin::Igp,
            ),
            (
                origination
                    .connected
                    .as_ref()
                    .filter(|_| self.host.connected().any(|p| p == prefix)),
                Origin::Incomplete,
            ),
            (
                origination.statics.as_ref().filter(|_| self.host.statics().any(|p| p == prefix)),
                Origin::Incomplete,
            ),
        ];
        let mut probe = Probe::tracing(prefix);
        let own = sources.into_iter().find_map(|(policy, origin)| {
            steadyd_policy::originate(policy?, origin, &mut probe).ok()
        });
        let sessions = self.peers.iter().map(|(id, peer)| {
            let sent = row.into_iter().flat_map(|row| self.sent_by(row, id)).filter_map(|id| {
                let learned = self.candidates[id].learned.as_ref()?;
                let reach = self.candidates.hops[learned.hop].resolution.reach;
                Some((learned.path_id, learned.received.clone(), reach))
            });
            let mute =
                match (peer.adjacency.agreement.families[family], peer.adjacency.next_hops[family])
                {
                    (false, _) => Some("the session lacks this family"),
                    (_, next_hop) => {
                        next_hop.is_none().then_some("the link has no address of this family")
                    }
                };
            SessionInput {
                neighbor: peer.config(),
                agreement: &peer.adjacency.agreement,
                source: &peer.source,
                sent: sent.collect(),
                mute,
            }
        });
        let mut sessions: Vec<_> = sessions.collect();
        sessions.sort_by_key(|session| &session.neighbor.name);
        explain::explain(
            &self.config,
            prefix,
            own.map(|route| (route, explain::steps(&self.config, &probe))),
            &sessions,
        )
    }

    fn advertised(&self, row: Row, name: &str) -> Vec<RouteView> {
        let Some((_, peer)) = self.peers.named(name) else { return Vec::new() };
        let (key, prefix) = (self.export_key(&peer.adjacency), self.table[row].prefix);
        let view = |(id, rows): (_, &Bits)| {
            let (route, from) = self.route(id).filter(|_| rows.contains(row))?;
            let sent = key
                .export
                .apply(&self.config.domain, key.audience, route, &mut Probe::new(prefix))
                .ok()?;
            let next_hop = self
                .reflected_next_hop(id, key.audience)
                .or(peer.adjacency.next_hops[prefix.family()]);
            Some(RouteView {
                neighbor: from.map(|id| self.peers[id].config().name.clone()),
                next_hop: next_hop.map(|hop| hop.address()),
                chosen: self.table[row].candidates[0] == id,
                kept: true,
                ..RouteView::new(prefix, &sent)
            })
        };
        self.kept(row).into_iter().zip(&peer.advertised).filter_map(view).collect()
    }
}
