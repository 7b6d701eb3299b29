//! Where a neighbor is, or how it is found.

use crate::reader::{Reader, Table};
use crate::secrets;
use crate::value::{self, Converted};
use std::net::{IpAddr, Ipv6Addr};
use steadyd_policy::SendPaths;
use steadyd_proto::session::{ExpectedAs, Parameters};
use steadyd_proto::udp::{self, Secret};
use steadyd_proto::{Escaped, Family, NextHop, Prefix};
use toml::de::DeValue;
use wildmatch::WildMatch;

/// How neighbors without an address are found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Search {
    /// One on each interface that matches, by its router advertisements.
    Interface,
    /// Whoever connects from this prefix, up to so many.
    Range(Prefix, u16),
}

/// What carries a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// BGP-4 over TCP.
    Tcp,
    /// The UDP transport between members.
    Udp(udp::Settings),
}

/// How a session with a neighbor is made.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peering {
    /// Its address. While that is still searched for, it only tells the family.
    pub address: IpAddr,
    /// Set if the address is still to be found.
    pub search: Option<Search>,
    /// Its port.
    pub port: u16,
    /// The interface that it must be on. In a search it may have wildcards.
    pub interface: Option<String>,
    /// The address to connect from.
    pub local_address: Option<IpAddr>,
    /// The TTL, if it need not be on a connected subnet.
    pub multihop: Option<u8>,
    /// Whether packets must show by their TTL that they come from no further (RFC 5082).
    pub ttl_security: bool,
    /// What signs TCP segments (RFC 2385).
    pub password: Option<Secret>,
    /// What carries it.
    pub transport: Transport,
    /// Which routes it is sent, if it takes several.
    pub send_paths: SendPaths,
    /// What the state machine needs.
    pub session: Parameters,
}

impl Peering {
    /// The neighbor's address, if it is known before the session.
    pub fn fixed_address(&self) -> Option<IpAddr> {
        self.search.is_none().then_some(self.address)
    }

    /// Whether the neighbor is configured to be in our own AS.
    pub fn is_interior(&self) -> bool {
        self.session.expected == ExpectedAs::Exactly(self.session.asn)
    }

    /// Whether the neighbor may be on the interface of this name.
    pub fn admits_interface(&self, name: &str) -> bool {
        self.interface.as_ref().is_none_or(|pattern| WildMatch::new(pattern).matches(name))
    }

    /// Whether it stands for any number of neighbors.
    pub fn is_plural(&self) -> bool {
        matches!(self.search, Some(Search::Range(..))) || self.has_wildcard()
    }

    /// Whether its `interface` stands for any number of them.
    pub fn has_wildcard(&self) -> bool {
        self.interface.as_deref().is_some_and(has_wildcard)
    }

    /// Whether its address is link-local, or will be once it is found.
    pub fn is_link_local(&self) -> bool {
        self.search == Some(Search::Interface)
            || matches!(self.address, IpAddr::V6(address) if address.is_unicast_link_local())
    }

    /// The next hop that its routes of a family are taken to have, where nothing shows it: its address
    /// if the session can carry that, and otherwise the family's unspecified address.
    pub fn assumed_next_hop(&self, family: Family) -> NextHop {
        let fits = self.address.is_ipv6() || family == Family::Ipv4;
        if fits { self.address } else { family.unspecified() }.into()
    }

    /// The TTL of our packets.
    pub fn ttl(&self) -> u8 {
        match self.multihop {
            _ if self.ttl_security => u8::MAX,
            Some(hops) => hops,
            None if self.is_interior() => u8::MAX,
            None => 1,
        }
    }

    /// The least TTL of the neighbor's packets, if that is checked.
    pub fn least_ttl(&self) -> Option<u8> {
        self.ttl_security.then(|| u8::MAX - self.multihop.unwrap_or(1).saturating_sub(1))
    }
}

fn has_wildcard(name: &str) -> bool {
    name.contains(['*', '?'])
}

pub(crate) fn interface_name(name: &str) -> Converted<String> {
    let legal = |c: char| c.is_ascii_graphic() && !"/:".contains(c);
    let fine = (1..16).contains(&name.len()) && name.chars().all(legal);
    fine.then(|| name.to_owned())
        .ok_or(format!("`{}` is not the name of an interface", Escaped(name)))
}

/// An address, and the interface after its `%`.
fn scoped_address(found: &DeValue) -> Converted<(IpAddr, Option<String>)> {
    let text = value::text(found)?;
    let (address, zone) = text.split_once('%').map_or((text, None), |(a, zone)| (a, Some(zone)));
    let address = value::address_text(address)?;
    if address.is_unspecified() || address.is_multicast() {
        return Err(format!("no router can have the address {address}"));
    }
    Ok((address, zone.map(interface_name).transpose()?))
}

pub(crate) fn read<'a>(
    reader: &mut Reader<'a>,
    table: &Table<'a>,
    mut session: Parameters,
) -> Option<Peering> {
    let named = reader.get(table, "interface", |found| interface_name(value::text(found)?));
    let local_address = reader.get(table, "local-address", value::address);
    let multihop = reader.optional(table, "multihop");
    let port = reader.integer(table, "port");
    let ttl_security = reader.flag(table, "ttl-security");
    let password = secrets::read_password(reader, table);
    let most = reader.integer(table, "max-neighbors");
    let has = |key| table.has(key);
    let (search, (address, zone)) = if has("range") {
        let range: Prefix = reader.get(table, "range", value::parsed)?;
        (Some(Search::Range(range, most)), (range.address(), None))
    } else if has("interface") && !has("address") {
        (Some(Search::Interface), (Ipv6Addr::UNSPECIFIED.into(), None))
    } else {
        (None, reader.require(table, "address", "\"192.0.2.2\"", scoped_address)?)
    };
    let two_interfaces = zone.is_some() && named.is_some() && zone != named;
    let interface = zone.or(named);
    let unnumbered = search == Some(Search::Interface);
    let link_local = matches!(address, IpAddr::V6(a) if a.is_unicast_link_local());
    let same_family = format!("use an {} address", Family::of(address));
    const UNNUMBERED: &str = "a neighbor without `address` is reached by link-local addresses";
    let contradictions = [
        ("interface", two_interfaces, "the address names another interface", "keep one of them"),
        (
            "address",
            has("address") && link_local && interface.is_none(),
            "a link-local address means nothing without its link",
            "add a line such as `interface = \"eth1\"`",
        ),
        (
            "local-address",
            !unnumbered
                && local_address.is_some_and(|local| Family::of(local) != Family::of(address)),
            "this is of another family than `address`",
            &same_family,
        ),
        ("range", has("range") && has("address"), "both `address` and `range` are set", "keep one"),
        (
            "range",
            has("range") && link_local && interface.is_none(),
            "a link-local range means nothing without its link",
            "add a line such as `interface = \"vlan10\"`",
        ),
        (
            "max-neighbors",
            has("max-neighbors") && !has("range"),
            "this limits a `range`",
            "set one, or remove the key",
        ),
        (
            "interface",
            !(unnumbered || has("range") && link_local)
                && interface.as_deref().is_some_and(has_wildcard),
            "wildcards are for finding neighbors",
            "name one interface, or remove the address",
        ),
        ("multihop", unnumbered && multihop.is_some(), UNNUMBERED, "remove the key"),
        ("local-address", unnumbered && local_address.is_some(), UNNUMBERED, "remove the key"),
    ];
    for (key, _, cause, fix) in contradictions.into_iter().filter(|(_, found, ..)| *found) {
        reader.refuse(table, key, cause, fix);
    }
    session.extended_next_hop = address.is_ipv6();
    session.passive |= has("range");
    Some(Peering {
        address,
        search,
        port,
        interface,
        local_address,
        multihop,
        ttl_security,
        password,
        transport: Transport::Tcp,
        send_paths: SendPaths::Best,
        session,
    })
}
