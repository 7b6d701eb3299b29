//! Which neighbors' routes are forwarded through routers in between.
//!
//! The proof that next hops form no loop takes the neighbor to be the next hop. Where it is not,
//! the routers on the way forward by their own tables, and the promise is conditional.

use super::Rib;
use super::candidate::Hop;
use crate::host::LinkId;
use std::collections::BTreeSet;
use std::sync::Arc;
use steadyd_config::Neighbor;
use steadyd_policy::Reach;

impl Rib {
    /// The members whose session or next hop does not follow a link, and the outside neighbors whose
    /// next hop may be reached through a member.
    pub(crate) fn off_link(&self) -> BTreeSet<Arc<str>> {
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

        let links = self.links_to_members();
        for hop in self.candidates.hops.values() {
            let neighbor = self.peers[hop.from].config();
            let through_member = || hop.resolution.gateways.iter().any(|g| links.contains(&g.link));
            if matches!(hop.resolution.reach, Reach::Routed(_))
                && (neighbor.is_member() || through_member())
            {
                names.insert(neighbor.name.clone());
            }
        }
        names
    }

    fn links_to_members(&self) -> BTreeSet<LinkId> {
        let members = self.peers.iter().filter(|(_, peer)| peer.config().is_member());
        let of_member = |hop: &&Hop| self.peers[hop.from].config().is_member();
        let hops = self.candidates.hops.values().filter(of_member);
        let gateways = hops.flat_map(|hop| hop.resolution.gateways.iter());
        members
            .filter_map(|(_, peer)| peer.adjacency.link)
            .chain(gateways.map(|g| g.link))
            .collect()
    }
}
