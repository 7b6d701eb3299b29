//! The next hops that a route server's clients may name.
//!
//! A route server passes next hops on as they come. A client that named another's address could so have
//! traffic sent to a network that never asked for it (RFC 7948, 4.8).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use steadyd_proto::{Asn, NextHop};

/// For each AS among a route server's clients, its addresses at the exchange.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ClientAddresses {
    by_asn: Arc<BTreeMap<Asn, BTreeSet<IpAddr>>>,
    /// Those of all ASes.
    link_local: Arc<BTreeSet<IpAddr>>,
}

impl FromIterator<(Asn, IpAddr)> for ClientAddresses {
    fn from_iter<I: IntoIterator<Item = (Asn, IpAddr)>>(addresses: I) -> ClientAddresses {
        let mut by_asn = BTreeMap::<Asn, BTreeSet<IpAddr>>::new();
        for (asn, address) in addresses {
            by_asn.entry(asn).or_default().insert(address);
        }
        let link_local = by_asn.values().flatten().copied().filter(is_link_local).collect();
        ClientAddresses { by_asn: Arc::new(by_asn), link_local: Arc::new(link_local) }
    }
}

fn is_link_local(address: &IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

impl ClientAddresses {
    /// Whether the two admit the same next hops from this AS.
    pub fn agrees_on(&self, other: &ClientAddresses, asn: Asn) -> bool {
        self.by_asn.get(&asn) == other.by_asn.get(&asn) && self.link_local == other.link_local
    }

    /// Whether the client in this AS and at this address may name the next hop. Link-local addresses are
    /// mostly not known. So that part may be any that is nobody's, unless the AS has a known one.
    pub(crate) fn admits(&self, asn: Asn, sender: IpAddr, next_hop: NextHop) -> bool {
        let known = || self.by_asn.get(&asn).into_iter().flatten();
        let is_its_own = |address| address == sender || known().any(|&own| own == address);
        let could_be_its_own =
            |address| !self.link_local.contains(&address) && !known().any(is_link_local);
        let address = next_hop.address();
        // No UPDATE can carry the unspecified address. A plan has it for one that it cannot know.
        (is_its_own(address) || address.is_unspecified())
            && next_hop
                .link_local()
                .map(IpAddr::V6)
                .is_none_or(|part| is_its_own(part) || could_be_its_own(part))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_local_part_must_be_known_or_be_nobodys() {
        let asn = |number| Asn::new(number).unwrap();
        let known = [(1, "fd00::1"), (1, "fe80::1"), (2, "fd00::2"), (2, "10.0.0.2")];
        let clients: ClientAddresses =
            known.into_iter().map(|(n, text)| (asn(n), text.parse().unwrap())).collect();
        let admits = |n, global: &str, link_local: &str| {
            let next_hop = NextHop::v6(global.parse().ok(), link_local.parse().ok()).unwrap();
            clients.admits(asn(n), "10.0.0.9".parse().unwrap(), next_hop)
        };
        assert!(
            admits(1, "fd00::1", "fe80::1")
                && admits(1, "fd00::1", "")
                && admits(2, "fd00::2", "fe80::2")
        );
        assert!(!admits(1, "fd00::1", "fe80::2") && !admits(2, "fd00::2", "fe80::1"));
        assert!(
            !admits(2, "fd00::1", "")
                && !admits(2, "", "fe80::2")
                && !admits(2, "::ffff:10.0.0.2", "")
        );
    }
}
