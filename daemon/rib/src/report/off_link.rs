//! Which neighbors' routes are forwarded through routers in between.
//!
//! The proof that next hops form no loop takes the neighbor to be the next hop. Where it is not,
//! the routers on the way forward by their own tables, and the promise is conditional.

use super::Report;
use crate::host::{Gateway, LinkId};
use crate::loc_rib::Hop;
use std::collections::BTreeSet;
use std::sync::Arc;
use steadyd_config::Neighbor;
use steadyd_policy::Reach;

impl<'a> Report<'a> {
    /// The next hops in use, each with the neighbor that has sent it.
    fn hops(self) -> impl Iterator<Item = (&'a Neighbor, &'a Hop)> {
        self.loc_rib.candidates.hops.values().filter_map(move |hop| {
            let peer = self.adj_in.get(self.loc_rib.source(hop.from).neighbor?)?;
            Some((&**peer.neighbor(), hop))
        })
    }

    /// The members whose session or next hop does not follow a link, and the outside neighbors whose
    /// next hop is a member, or may be reached through one.
    pub fn off_link(self) -> BTreeSet<Arc<str>> {
        let established: BTreeSet<&str> =
            self.adj_in.values().map(|peer| &*peer.neighbor().name).collect();
        let is_far = |member: &Neighbor| match self.host.reach(&member.peering) {
            Reach::OnLink => false,
            Reach::Routed(_) => true,
            // A default route resolves no next hop, but it can carry a session.
            _ => member.peering.multihop.is_some() || established.contains(&*member.name),
        };
        let members = self.loc_rib.config.neighbors.iter().filter(|n| n.is_member() && !n.disabled);
        let mut names: BTreeSet<_> =
            members.filter(|n| is_far(n)).map(|n| n.name.clone()).collect();

        let members = self.members_on_links();
        let links: BTreeSet<LinkId> = members.iter().map(|member| member.link).collect();
        for (neighbor, hop) in self.hops() {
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
    fn members_on_links(self) -> BTreeSet<Gateway> {
        let mut members = BTreeSet::new();
        for peer in self.adj_in.values().filter(|peer| peer.neighbor().is_member()) {
            let address = peer.neighbor().peering.address;
            members.extend(peer.adjacency.link.map(|link| Gateway { link, address }));
        }
        for (_, hop) in self.hops().filter(|(neighbor, _)| neighbor.is_member()) {
            // A next hop on a link has a global address beside the link-local one that is used.
            for &gateway in hop.resolution.gateways.iter() {
                members.extend([gateway, Gateway { address: hop.next_hop.address(), ..gateway }]);
            }
        }
        members
    }
}
