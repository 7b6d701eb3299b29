//! An exchange's member export, in the IX-F JSON schema from 0.6 to 1.0.

use super::Fault;
use super::asns::JsonAsn;
use serde::Deserialize;
use serde_json::Value;
use std::net::IpAddr;
use steadyd_proto::Escaped;

/// One address of a member.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct MemberAddress {
    /// The member's AS. It may be 0.
    pub asn: u32,
    /// The member's name.
    pub name: Option<String>,
    /// The number of the exchange, in this export.
    pub ixp: u64,
    /// The number of the LAN, in this export.
    pub vlan: Option<u64>,
    /// The address.
    pub address: IpAddr,
    /// Whether it speaks to the route servers.
    pub is_client: bool,
    /// What the member has given as its IRR sets. It can be any text.
    pub as_macro: Option<String>,
    /// The most prefixes that it may send.
    pub max_prefix: Option<u32>,
}

#[derive(Deserialize)]
#[serde(expecting = "an IX-F member export, with `member_list`")]
struct Export {
    member_list: Vec<Member>,
}

#[derive(Deserialize)]
#[serde(expecting = "a member, with `asnum`")]
struct Member {
    asnum: JsonAsn,
    name: Option<String>,
    /// Marks a route server up to version 0.6.
    member_type: Option<String>,
    #[serde(default)]
    connection_list: Vec<Connection>,
}

#[derive(Deserialize)]
#[serde(expecting = "a connection, with `ixp_id`")]
struct Connection {
    ixp_id: Number,
    state: Option<String>,
    vlan_list: Option<Vec<Vlan>>,
}

#[derive(Deserialize)]
#[serde(expecting = "an object with `vlan_id`, `ipv4` and `ipv6`")]
struct Vlan {
    vlan_id: Option<Number>,
    ipv4: Option<Interface>,
    ipv6: Option<Interface>,
}

/// With the default, PHP's `[]` for an empty object is read too.
#[derive(Default, Deserialize)]
#[serde(default, expecting = "an object with `address` and `routeserver`")]
struct Interface {
    address: Option<Address>,
    routeserver: Option<bool>,
    as_macro: Option<String>,
    max_prefix: Option<Number>,
    /// These two mark a route server, in version 0.7 and in 1.0.
    service_type: Option<Vec<String>>,
    services: Option<Vec<Service>>,
}

/// `None` if it is written as empty text.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Address(Option<IpAddr>);

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Address, String> {
        let address = (!text.is_empty()).then(|| text.parse()).transpose();
        address.map(Address).map_err(|_| format!("`{}` is not an IP address", Escaped(&text)))
    }
}

/// Some exports write them as text.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Value")]
struct Number(u64);

impl TryFrom<Value> for Number {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Number, Self::Error> {
        let number = value.as_u64().or_else(|| value.as_str()?.parse().ok());
        number.map(Number).ok_or("expected a whole number")
    }
}

#[derive(Deserialize)]
struct Service {
    r#type: Option<String>,
}

impl Interface {
    /// `None` if it has no address, or is itself a route server.
    fn of(self, member: &Member, ixp: u64, vlan: Option<u64>) -> Option<MemberAddress> {
        let services = self.services.into_iter().flatten().filter_map(|service| service.r#type);
        let mut services = services.chain(self.service_type.into_iter().flatten());
        if services.any(|kind| kind == "ixrouteserver")
            || member.member_type.as_deref() == Some("routeserver")
        {
            return None;
        }
        Some(MemberAddress {
            asn: member.asnum.0,
            name: member.name.clone(),
            ixp,
            vlan,
            address: self.address?.0?,
            is_client: self.routeserver == Some(true),
            as_macro: self.as_macro,
            max_prefix: self
                .max_prefix
                .map(|limit| limit.0.try_into().unwrap_or(u32::MAX))
                .filter(|&limit| limit > 0),
        })
    }
}

/// The addresses of all connections that are not inactive.
pub fn parse_members(text: &str) -> Result<Vec<MemberAddress>, Fault> {
    let export: Export = serde_json::from_str(text)?;
    let mut addresses = Vec::new();
    for mut member in export.member_list {
        for Connection { ixp_id, state, vlan_list } in std::mem::take(&mut member.connection_list) {
            if state.is_some_and(|state| state.eq_ignore_ascii_case("inactive")) {
                continue;
            }
            for Vlan { vlan_id, ipv4, ipv6 } in vlan_list.into_iter().flatten() {
                let (ixp_id, vlan_id) = (ixp_id.0, vlan_id.map(|id| id.0));
                addresses.extend(ipv4.and_then(|found| found.of(&member, ixp_id, vlan_id)));
                addresses.extend(ipv6.and_then(|found| found.of(&member, ixp_id, vlan_id)));
            }
        }
    }
    Ok(addresses)
}
