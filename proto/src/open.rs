//! OPEN messages and the capabilities in them (RFC 5492, 9072).

use crate::wire::{self, Parsed};
use crate::{Asn, Family, LongLived, Notification, PerFamily, Restart, RouterId};

const VERSION: u8 = 4;
const CAPABILITIES_PARAMETER: u8 = 2;
const EXTENDED_PARAMETERS: u8 = 255;

pub(crate) const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const EXTENDED_MESSAGE: u8 = 6;
const ROLE: u8 = 9;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_BYTE_AS: u8 = 65;
const ADD_PATH: u8 = 69;
const ENHANCED_REFRESH: u8 = 70;
const LONG_LIVED: u8 = 71;
/// From the experimental range of RFC 8810.
pub(crate) const MEMBER: u8 = 241;

/// Others may use the same experimental code, so ours starts with a tag.
const MEMBER_TAG: [u8; 4] = *b"stdy";
/// IPv4 unicast routes with IPv6 next hops (RFC 8950).
const IPV4_VIA_IPV6: [u8; 6] = [0, 1, 0, 1, 0, 2];

/// What members of a domain show each other before they exchange weights.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Membership {
    /// The version of the way weights travel.
    pub version: u8,
    /// A digest of the domain's order.
    pub order: [u8; 8],
}

impl Membership {
    /// The version that this crate speaks.
    pub const VERSION: u8 = 1;

    pub(crate) fn capability(self) -> Vec<u8> {
        [&[MEMBER, 13][..], &MEMBER_TAG, &[self.version], &self.order].concat()
    }

    fn decode(value: &[u8]) -> Option<Membership> {
        let (&version, digest) = value.strip_prefix(&MEMBER_TAG)?.split_first()?;
        Some(Membership { version, order: digest.first_chunk().copied().unwrap_or_default() })
    }
}

/// What one AS is to another, with its number in RFC 9234.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// It carries the other's traffic everywhere.
    Provider = 0,
    /// It passes routes on between the networks at an exchange, and carries no traffic.
    RouteServer = 1,
    /// The other is its route server.
    RouteServerClient = 2,
    /// The other carries its traffic everywhere.
    Customer = 3,
    /// They exchange only their own and their customers' traffic.
    Peer = 4,
}

impl Role {
    /// What the other AS then is.
    pub fn opposite(self) -> Role {
        match self {
            Role::Provider => Role::Customer,
            Role::Customer => Role::Provider,
            Role::Peer => Role::Peer,
            Role::RouteServer => Role::RouteServerClient,
            Role::RouteServerClient => Role::RouteServer,
        }
    }

    /// As the configuration writes it.
    pub fn name(self) -> &'static str {
        match self {
            Role::Provider => "provider",
            Role::RouteServer => "route-server",
            Role::RouteServerClient => "route-server-client",
            Role::Customer => "customer",
            Role::Peer => "peer",
        }
    }
}

/// The capabilities that we understand. Others are ignored.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Capabilities {
    /// RFC 4760. `None` if the speaker names no family at all, which means IPv4 alone.
    pub families: Option<PerFamily<bool>>,
    /// RFC 2918.
    pub route_refresh: bool,
    /// RFC 8950, for IPv4 unicast.
    pub extended_next_hop: bool,
    /// RFC 8654.
    pub extended_message: bool,
    /// RFC 4724. We always send it: some speakers send End-of-RIB only when they see it.
    pub graceful_restart: Option<Restart>,
    /// RFC 9494.
    pub long_lived: Option<PerFamily<Option<LongLived>>>,
    /// RFC 7313.
    pub enhanced_refresh: bool,
    /// RFC 6793.
    pub four_byte_as: bool,
    /// RFC 7911: the families in which it can take several paths.
    pub add_path_receive: PerFamily<bool>,
    /// And those in which it would send them.
    pub add_path_send: PerFamily<bool>,
    /// RFC 9234: the number of its own role.
    pub role: Option<u8>,
    /// Present between members of a domain.
    pub membership: Option<Membership>,
}

/// An OPEN message.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Open {
    /// The speaker's AS, from the four-byte capability if there is one.
    pub asn: Asn,
    /// In seconds: 0, or at least 3.
    pub hold_time: u16,
    /// The speaker's identifier.
    pub id: RouterId,
    /// What it can do.
    pub capabilities: Capabilities,
}

impl Open {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.push(VERSION);
        out.extend(self.asn.narrow().to_be_bytes());
        out.extend(self.hold_time.to_be_bytes());
        out.extend(self.id.get().to_be_bytes());
        // All that we can offer fits the short form many times over.
        match self.encode_capabilities() {
            list if list.is_empty() => out.push(0),
            list => {
                out.extend([list.len() as u8 + 2, CAPABILITIES_PARAMETER, list.len() as u8]);
                out.extend(list);
            }
        }
    }

    fn encode_capabilities(&self) -> Vec<u8> {
        let offered = &self.capabilities;
        let mut list = Vec::new();
        let mut put = |wanted: bool, code: u8, value: &[u8]| {
            if wanted {
                list.extend([code, value.len() as u8]);
                list.extend(value);
            }
        };
        for family in offered.families.unwrap_or_default().enabled() {
            put(true, MULTIPROTOCOL, [family.afi(), [0, 1]].as_flattened());
        }
        put(offered.route_refresh, ROUTE_REFRESH, &[]);
        put(offered.extended_next_hop, EXTENDED_NEXT_HOP, &IPV4_VIA_IPV6);
        put(offered.extended_message, EXTENDED_MESSAGE, &[]);
        let restart = offered.graceful_restart;
        put(restart.is_some(), GRACEFUL_RESTART, &restart.unwrap_or_default().encode());
        let long_lived = offered.long_lived;
        put(long_lived.is_some(), LONG_LIVED, &LongLived::encode(long_lived.unwrap_or_default()));
        put(offered.enhanced_refresh, ENHANCED_REFRESH, &[]);
        put(offered.four_byte_as, FOUR_BYTE_AS, &self.asn.get().to_be_bytes());
        put(offered.role.is_some(), ROLE, offered.role.as_slice());
        let modes = Family::ALL.map(|f| {
            [
                0,
                f.afi()[1],
                1,
                u8::from(offered.add_path_receive[f]) | u8::from(offered.add_path_send[f]) << 1,
            ]
        });
        let modes: Vec<u8> = modes.into_iter().filter(|mode| mode[3] != 0).flatten().collect();
        put(!modes.is_empty(), ADD_PATH, &modes);
        list.extend(offered.membership.into_iter().flat_map(Membership::capability));
        list
    }

    pub(crate) fn decode(body: &[u8]) -> Result<Open, Notification> {
        use nom::Parser;
        let malformed = |_| Notification::MALFORMED_OPEN;
        let (rest, (version, narrow_asn, hold_time, id)) =
            (wire::u8, wire::u16, wire::u16, wire::u32).parse(body).map_err(malformed)?;
        if version != VERSION {
            return Err(Notification::UNSUPPORTED_VERSION.with_data([0, VERSION]));
        }
        let (after, (mut parameters, wide)) = parameter_list(rest).map_err(malformed)?;
        if !after.is_empty() {
            return Err(Notification::MALFORMED_OPEN);
        }
        let mut capabilities = Capabilities::default();
        let mut asn = u32::from(narrow_asn);
        while let Some((&kind, rest)) = parameters.split_first() {
            let (rest, mut list) = wire::counted(rest, wide).map_err(malformed)?;
            parameters = rest;
            if kind != CAPABILITIES_PARAMETER {
                return Err(Notification::UNSUPPORTED_PARAMETER);
            }
            while let Some((&code, rest)) = list.split_first() {
                let (rest, value) = wire::counted(rest, false).map_err(malformed)?;
                list = rest;
                capabilities.note(code, value, &mut asn)?;
            }
        }
        let asn = Asn::new(asn).filter(|_| narrow_asn != 0).ok_or(Notification::BAD_PEER_AS)?;
        let id = RouterId::new(id).ok_or(Notification::BAD_IDENTIFIER)?;
        if matches!(hold_time, 1 | 2) {
            return Err(Notification::BAD_HOLD_TIME);
        }
        Ok(Open { asn, hold_time, id, capabilities })
    }
}

/// The optional parameters, and whether their lengths are two bytes wide (RFC 9072).
fn parameter_list(input: &[u8]) -> Parsed<'_, (&[u8], bool)> {
    let (input, wide) = match input {
        [1..=255, EXTENDED_PARAMETERS, rest @ ..] => (rest, true),
        _ => (input, false),
    };
    wire::counted(input, wide).map(|(rest, list)| (rest, (list, wide)))
}

impl Capabilities {
    fn note(&mut self, code: u8, value: &[u8], asn: &mut u32) -> Result<(), Notification> {
        match (code, value) {
            (MULTIPROTOCOL, &[high, low, _, safi]) => {
                let families = self.families.get_or_insert_default();
                if let Some(family) = Family::from_wire(u16::from_be_bytes([high, low]), safi) {
                    families[family] = true;
                }
            }
            (FOUR_BYTE_AS, &[a, b, c, d]) => {
                self.four_byte_as = true;
                *asn = u32::from_be_bytes([a, b, c, d]);
            }
            (ROLE, &[role]) if self.role.replace(role).is_some_and(|other| other != role) => {
                return Err(Notification::ROLE_MISMATCH);
            }
            (ROLE, [_]) => {}
            (ADD_PATH, _) => {
                for &[high, low, safi, mode] in value.as_chunks().0 {
                    if let (Some(family), 1..=3) =
                        (Family::from_wire(u16::from_be_bytes([high, low]), safi), mode)
                    {
                        (self.add_path_receive[family], self.add_path_send[family]) =
                            (mode & 1 != 0, mode & 2 != 0);
                    }
                }
            }
            (MULTIPROTOCOL | FOUR_BYTE_AS | ROLE, _) => return Err(Notification::MALFORMED_OPEN),
            (ROUTE_REFRESH, _) => self.route_refresh = true,
            (EXTENDED_NEXT_HOP, _) => {
                self.extended_next_hop |= value.as_chunks().0.contains(&IPV4_VIA_IPV6);
            }
            (EXTENDED_MESSAGE, _) => self.extended_message = true,
            (GRACEFUL_RESTART, _) => self.graceful_restart = Restart::decode(value),
            (LONG_LIVED, _) => self.long_lived = Some(LongLived::decode(value)),
            (ENHANCED_REFRESH, _) => self.enhanced_refresh = true,
            (MEMBER, _) => self.membership = Membership::decode(value).or(self.membership),
            _ => {}
        }
        Ok(())
    }
}
