//! A neighbor as `show neighbors --json` gives it. Fields may be added, never changed.

use crate::speaker::{PeerHandle, Status};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::{net::IpAddr, sync::Arc};
use steadyd_proto::Family;
use steadyd_proto::session::{MessageCounts, State};
use steadyd_rib::{Counts, Summary};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct NeighborView {
    pub(crate) name: Arc<str>,
    pub(crate) description: Option<String>,
    pub(crate) address: Option<IpAddr>,
    pub(crate) interface: Option<String>,
    /// Null until known, if the configuration only says "domain" or "outside".
    pub(crate) asn: Option<u32>,
    pub(crate) member: bool,
    /// Whether we are its route server. Our next hops are then for our own routes only.
    #[serde(default)]
    pub(crate) served: bool,
    pub(crate) state: State,
    /// Since it last came up or went down.
    pub(crate) seconds: u64,
    pub(crate) reason: Option<String>,
    pub(crate) last_down: Option<String>,
    pub(crate) flaps: u64,
    pub(crate) id: Option<String>,
    pub(crate) local_address: Option<IpAddr>,
    pub(crate) hold_time: Option<f64>,
    pub(crate) received: u64,
    pub(crate) accepted: u64,
    pub(crate) advertised: u64,
    /// The families of the session.
    pub(crate) families: BTreeMap<Family, FamilyView>,
    pub(crate) messages_received: MessageCounts,
    pub(crate) messages_sent: MessageCounts,
    pub(crate) malformed_updates: u64,
    /// `tcp` or `udp`.
    pub(crate) transport: String,
    pub(crate) datagrams: Option<steadyd_proto::udp::Counts>,
    pub(crate) round_trip: Option<f64>,
    /// Null unless the path drops UDP packets of `packet-size`.
    pub(crate) path_mtu: Option<usize>,
    /// Null if BFD does not run.
    pub(crate) bfd: Option<steadyd_proto::bfd::State>,
    /// Whether it has routes to confirm, after a restart or in a refresh.
    pub(crate) stale: bool,
    /// Of `send` and `receive`, those that have been agreed for some family.
    #[serde(default)]
    pub(crate) add_path: Vec<String>,
    /// The seconds for which its routes can be a last resort. Null without the key or a session.
    #[serde(default)]
    pub(crate) long_lived_stale_time: Option<u64>,
    /// Whether our own restart waits for its routes.
    #[serde(default)]
    pub(crate) awaited: bool,
    /// The prefixes that `max-prefixes-out` keeps from it.
    #[serde(default)]
    pub(crate) withheld: u64,
    #[serde(default)]
    pub(crate) group: Option<String>,
    /// Whether this one session has been drained.
    #[serde(default)]
    pub(crate) drained: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct FamilyView {
    /// Null if we have no address to offer, and so advertise nothing.
    pub(crate) next_hop: Option<IpAddr>,
    pub(crate) received: u64,
    pub(crate) accepted: u64,
    pub(crate) rejected: BTreeMap<String, u64>,
    pub(crate) advertised: u64,
    pub(crate) oversized: u64,
}

impl NeighborView {
    pub(crate) fn new(peer: &PeerHandle, summary: &Summary) -> NeighborView {
        let neighbor = &peer.neighbor;
        let status = Status::clone(&peer.status.lock());
        let counts = summary.neighbors.get(&neighbor.name).copied().unwrap_or_default();
        let agreement = status.agreement.as_ref();
        let family = |family: Family| {
            let counts = counts[family];
            let rejected = counts.reasons().filter(|(_, count)| *count > 0);
            let view = FamilyView {
                next_hop: status.next_hops[family].map(|hop| hop.address()),
                received: counts.received(),
                accepted: counts.accepted,
                rejected: rejected.map(|(reason, count)| (reason.to_owned(), count)).collect(),
                advertised: counts.advertised,
                oversized: counts.oversized,
            };
            (family, view)
        };
        NeighborView {
            name: neighbor.name.clone(),
            description: neighbor.description.clone(),
            address: neighbor.peering.fixed_address(),
            group: neighbor.group.clone(),
            drained: neighbor.terms.drained,
            bfd: status.bfd,
            add_path: agreement
                .iter()
                .flat_map(|agreed| [("send", agreed.encoding), ("receive", agreed.incoming)])
                .filter(|(_, encoding)| encoding.add_path.enabled().next().is_some())
                .map(|(way, _)| way.into())
                .collect(),
            long_lived_stale_time: neighbor.peering.session.long_lived_time.and(agreement).map(
                |agreed| {
                    let times =
                        Family::ALL.into_iter().filter_map(|family| agreed.long_lived_time(family));
                    times.max().unwrap_or_default().as_secs()
                },
            ),
            stale: summary.stale.contains(&neighbor.name),
            awaited: summary.awaited.contains(&neighbor.name),
            withheld: summary.withheld.get(&neighbor.name).copied().unwrap_or(0),
            interface: neighbor.peering.interface.clone(),
            asn: peer.asn().map(|asn| asn.get()),
            member: neighbor.is_member(),
            served: neighbor.terms.is_served(),
            state: status.state,
            seconds: status.since.elapsed().as_secs(),
            flaps: status.flaps,
            id: agreement.map(|agreement| agreement.id.to_string()),
            local_address: status.local_address,
            hold_time: agreement.map(|agreement| agreement.hold_time.as_secs_f64()),
            received: counts.values().map(Counts::received).sum(),
            accepted: counts.values().map(|counts| counts.accepted).sum(),
            advertised: counts.values().map(|counts| counts.advertised).sum(),
            families: agreement
                .iter()
                .flat_map(|agreement| agreement.families.enabled())
                .map(family)
                .collect(),
            messages_received: status.received,
            messages_sent: status.sent,
            malformed_updates: status.malformed,
            transport: if neighbor.peering.transport == steadyd_config::Transport::Tcp {
                "tcp"
            } else {
                "udp"
            }
            .into(),
            datagrams: status.datagrams.map(|(counts, _)| counts),
            round_trip: status.datagrams.and_then(|(_, time)| Some(time?.as_secs_f64())),
            path_mtu: status.path_mtu,
            reason: status.refused_password.filter(|_| agreement.is_none()).or(status.reason),
            last_down: status.last_down,
        }
    }
}
