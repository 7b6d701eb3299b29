//! Where a route's packets go next.

use crate::Family;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The next hop of an announcement.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum NextHop {
    /// An IPv4 address.
    V4(Ipv4Addr),
    /// A global IPv6 address.
    Global(Ipv6Addr),
    /// A link-local IPv6 address, on the link of the session.
    LinkLocal(Ipv6Addr),
    /// A global address and the link-local address of the same router (RFC 2545).
    Both(Ipv6Addr, Ipv6Addr),
}

impl NextHop {
    /// From whichever IPv6 addresses there are.
    pub fn v6(global: Option<Ipv6Addr>, link_local: Option<Ipv6Addr>) -> Option<NextHop> {
        match (global, link_local) {
            (Some(global), Some(link_local)) => Some(NextHop::Both(global, link_local)),
            _ => global.map(NextHop::Global).or(link_local.map(NextHop::LinkLocal)),
        }
    }

    /// The address of widest scope.
    pub fn address(self) -> IpAddr {
        match self {
            NextHop::V4(address) => address.into(),
            NextHop::Global(a) | NextHop::LinkLocal(a) | NextHop::Both(a, _) => a.into(),
        }
    }

    /// The link-local address, if there is one.
    pub fn link_local(self) -> Option<Ipv6Addr> {
        match self {
            NextHop::LinkLocal(address) | NextHop::Both(_, address) => Some(address),
            _ => None,
        }
    }

    /// `Err` if the length is impossible, `Ok(None)` if no router could have the address.
    ///
    /// Vendors write a lone link-local address by itself, after `::`, or twice.
    pub(crate) fn decode(bytes: &[u8], family: Family) -> Result<Option<NextHop>, ()> {
        if let (Ok(octets), Family::Ipv4) = (<[u8; 4]>::try_from(bytes), family) {
            let address = Ipv4Addr::from(octets);
            let usable = octets[0] != 0 && !address.is_multicast() && !address.is_broadcast();
            return Ok(usable.then_some(NextHop::V4(address)));
        }
        let (addresses @ ([_] | [_, _]), []) = bytes.as_chunks::<16>() else { return Err(()) };
        let mut addresses = addresses.iter().map(|&octets| Ipv6Addr::from(octets));
        let link_local = addresses.clone().rfind(Ipv6Addr::is_unicast_link_local);
        let global = addresses
            .next()
            .filter(|a| !a.is_unspecified() && !a.is_multicast() && !a.is_unicast_link_local());
        Ok(NextHop::v6(global, link_local))
    }

    pub(crate) fn wire_len(self) -> usize {
        match self {
            NextHop::V4(_) => 4,
            NextHop::Global(_) => 16,
            NextHop::LinkLocal(_) | NextHop::Both(..) => 32,
        }
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        match self.address() {
            IpAddr::V4(address) => out.extend(address.octets()),
            IpAddr::V6(address) => out.extend(address.octets()),
        }
        out.extend(self.link_local().iter().flat_map(Ipv6Addr::octets));
    }
}

impl From<IpAddr> for NextHop {
    fn from(address: IpAddr) -> NextHop {
        match address {
            IpAddr::V4(address) => NextHop::V4(address),
            IpAddr::V6(address) if address.is_unicast_link_local() => NextHop::LinkLocal(address),
            IpAddr::V6(address) => NextHop::Global(address),
        }
    }
}

impl fmt::Display for NextHop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address().fmt(f)
    }
}
