//! Which neighbors' routes are forwarded through routers in between.
//!
//! The proof that next hops form no loop takes the neighbor to be the next hop. Where it is not,
//! the routers on the way forward by their own tables, and the promise is conditional.

use super::Rib;
use super::candidate::Hop;
use crate::host::{Gateway, LinkId};
use std::collections::BTreeSet;
use std::sync::Arc;
use steadyd_config::Neighbor;
use steadyd_policy::Reach;

impl Rib {
    /// The members whose session or next hop does not follow a link, and the outside neighbors whose
    /// next hop is a member, or may be reached through one.
    pub fn off_link(&self) -> BTreeSet<Arc<str>> {
        let established: BTreeSet<&str> =
            self.peers.iter().map(|(_, p)| &*p.config().name).collect();
        let is_far = |member: &Neighbor| match self.host.reach(&member.peering) {
            Reach::OnLink => false,
            Reach::Routed(_) => true,
            // A default route resolves no next hop, but it can carry a session.
            _ => member.peering.multihop.is_some() || established.contains(&*member.name),
        };
        let members = self.config.neighbors.iter().filter(|n| n.is_member() && !n.disabled);
        let mut names: BTreeSet<_> =
            members.filter(|n| is_far(n)).map(|n| n.name.clone()).collect();

        let members = self.members_on_links();
        let links: BTreeSet<LinkId> = members.iter().map(|member| member.link).collect();
        for hop in self.candidates.hops.values() {
            let neighbor = self.peers[hop.from].config();
            let mut gateways = hop.resolution.gateways.iter();
            let is_in_doubt = match hop.resolution.reach {
                Reach::Routed(_) => {
                    neighbor.is_member() || gateways.any(|g| links.contains(&g.link))
                }
                _ => !neighbor.is_member() && gateways.any(|gateway| members.contains(gateway)),
            };
            if is_in_doubt {
                names.insert(neighbor.name.clone());
            }
        }
        names
    }

    /// The addresses on our links that are known to be members'.
    fn members_on_links(&self) -> BTreeSet<Gateway> {
        let members = self.peers.iter().filter(|(_, peer)| peer.config().is_member());
        let sessions = members.filter_map(|(_, peer)| {
            Some(Gateway { link: peer.adjacency.link?, address: peer.config().peering.address })
        });
        let of_member = |hop: &&Hop| self.peers[hop.from].config().is_member();
        let hops = self.candidates.hops.values().filter(of_member);
        let named = hops.flat_map(|hop| {
            let gateways = hop.resolution.gateways.iter();
            // A next hop on a link has a global address beside the link-local one that is used.
            gateways.flat_map(|&gateway| {
                [gateway, Gateway { address: hop.next_hop.address(), ..gateway }]
            })
        });
        sessions.chain(named).collect()
    }
}
