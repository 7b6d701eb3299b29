//! A route server and its clients, on the shared LAN.

use super::{ANYCAST, one_in};
use crate::edge::PEER;
use crate::{Kind, Medium, Network, Router};
use fastrand::Rng;

/// The first of their ASes. Some communities name it.
const FIRST_AS: u32 = 1;

impl Network {
    /// The server is either a member that also routes, or is outside and has members among its clients.
    pub(super) fn add_exchange(&mut self, rng: &mut Rng, members: usize) {
        let mut clients = Vec::from_iter((0..rng.u32(2..4)).map(|n| self.add_stub(FIRST_AS + n)));
        let server = if rng.bool() {
            rng.usize(..members)
        } else {
            clients.extend((0..members).filter(|_| rng.bool()).take(2));
            self.add_stub(FIRST_AS + 9)
        };
        for client in clients {
            let link = self.join(server, client);
            link.medium = Medium::Lan;
            link.ends[0].has_client = true;
            link.ends[1].has_route_server = true;
            link.ends[0].lists_next_hops = !one_in(rng, 4);
            let has_add_path = one_in(rng, 3);
            for end in &mut link.ends {
                end.weights.insert("relation", PEER);
                end.flags.extend(has_add_path.then_some(("add-path", true)));
            }
        }
    }

    fn add_stub(&mut self, asn: u32) -> usize {
        let prefixes =
            [ANYCAST.into(), "2001:db8:e::/48".into(), format!("100.{}.0.0/16", 100 + asn)];
        self.routers.push(Router { kind: Kind::Stub, ..Router::member(asn, prefixes) });
        self.routers.len() - 1
    }
}
