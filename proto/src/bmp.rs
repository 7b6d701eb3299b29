//! The messages that a router sends to a monitoring station (RFC 7854), and its Loc-RIB in them (RFC 9069).

use crate::framing::HEADER_LEN;
use crate::session::{Agreement, Down};
use crate::{
    Asn, Attributes, Capabilities, EncodedAttributes, Encoding, Family, Message, NextHop, Nlri,
    Notification, Open, Packer, PerFamily, RouterId,
};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

const VERSION: u8 = 3;

// The types of message.
const ROUTE_MONITORING: u8 = 0;
const STATISTICS: u8 = 1;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;
const INITIATION: u8 = 4;
const TERMINATION: u8 = 5;

// The types of peer, and the flags of a global one.
const GLOBAL_INSTANCE: u8 = 0;
const LOC_RIB_INSTANCE: u8 = 3;
const IPV6: u8 = 0x80;
const POST_POLICY: u8 = 0x40;
const TWO_BYTE_AS: u8 = 0x20;

// The types of information.
const STRING: u16 = 0;
const SYSTEM_DESCRIPTION: u16 = 1;
const SYSTEM_NAME: u16 = 2;
const TABLE_NAME: u16 = 3;

/// A table that can be monitored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum View {
    /// What each neighbor has sent.
    PrePolicy,
    /// What import has made of that.
    PostPolicy,
    /// The chosen routes.
    LocRib,
}

impl View {
    /// Those that steadyd sends.
    pub const ALL: [View; 3] = [View::PrePolicy, View::PostPolicy, View::LocRib];

    /// As the configuration writes it.
    pub fn name(self) -> &'static str {
        match self {
            View::PrePolicy => "pre-policy",
            View::PostPolicy => "post-policy",
            View::LocRib => "loc-rib",
        }
    }
}

/// Whose routes a message is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    /// `None` for our Loc-RIB.
    address: Option<IpAddr>,
    distinguisher: u64,
    asn: Asn,
    id: RouterId,
    add_path: PerFamily<bool>,
    /// Some stations go by the OPENs, and not by the flag. So paths are as wide as on the session.
    four_byte_as: bool,
}

impl Peer {
    /// The neighbor of a session. `scope` tells VRFs apart, or links if its address is link-local.
    pub fn neighbor(address: IpAddr, scope: Option<u32>, agreement: &Agreement) -> Peer {
        Peer {
            address: Some(address),
            distinguisher: scope.unwrap_or(0).into(),
            asn: agreement.asn,
            id: agreement.id,
            add_path: agreement.incoming.add_path,
            four_byte_as: agreement.incoming.four_byte_as,
        }
    }

    /// Our own Loc-RIB. `scope` tells VRFs apart.
    pub fn loc_rib(scope: Option<u32>, asn: Asn, id: RouterId) -> Peer {
        let distinguisher = scope.unwrap_or(0).into();
        Peer {
            address: None,
            distinguisher,
            asn,
            id,
            add_path: PerFamily::NONE,
            four_byte_as: true,
        }
    }

    fn encoding(&self) -> Encoding {
        Encoding { add_path: self.add_path, extended_message: false, ..Encoding::MODERN }
    }
}

/// Appends messages to a buffer.
#[derive(Debug)]
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    now: Duration,
}

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    out.extend(match address {
        IpAddr::V4(address) => u128::from(address.to_bits()).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    });
}

fn put_information(out: &mut Vec<u8>, kind: u16, text: &str) {
    let text = &text[..text.floor_char_boundary(255)];
    out.extend(kind.to_be_bytes());
    out.extend((text.len() as u16).to_be_bytes());
    out.extend(text.as_bytes());
}

impl<'a> Writer<'a> {
    /// `now` is the time since 1970 that the messages bear. Zero says that it is unknown.
    pub fn new(out: &'a mut Vec<u8>, now: Duration) -> Writer<'a> {
        Writer { out, now }
    }

    fn message(&mut self, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
        let start = self.out.len();
        self.out.extend([VERSION, 0, 0, 0, 0, kind]);
        body(self.out);
        let len = (self.out.len() - start) as u32;
        self.out[start + 1..start + 5].copy_from_slice(&len.to_be_bytes());
    }

    fn about(&mut self, kind: u8, peer: &Peer, view: View, body: impl FnOnce(&mut Vec<u8>)) {
        const LOCAL_INSTANCE: u8 = 2;
        let now = self.now;
        self.message(kind, |out| {
            out.extend(match peer.address {
                None => [LOC_RIB_INSTANCE, 0],
                Some(address) => [
                    if peer.distinguisher == 0 { GLOBAL_INSTANCE } else { LOCAL_INSTANCE },
                    (u8::from(address.is_ipv6()) * IPV6)
                        | (u8::from(view == View::PostPolicy) * POST_POLICY)
                        | (u8::from(!peer.four_byte_as) * TWO_BYTE_AS),
                ],
            });
            out.extend(peer.distinguisher.to_be_bytes());
            put_address(out, peer.address.unwrap_or(Ipv4Addr::UNSPECIFIED.into()));
            for number in [peer.asn.get(), peer.id.get(), now.as_secs() as u32, now.subsec_micros()]
            {
                out.extend(number.to_be_bytes());
            }
            body(out);
        });
    }

    /// The first message on a connection.
    pub fn initiation(&mut self, name: &str, description: &str) {
        self.message(INITIATION, |out| {
            put_information(out, SYSTEM_DESCRIPTION, description);
            put_information(out, SYSTEM_NAME, name);
        });
    }

    /// The last, when the operator has ended the connection.
    pub fn termination(&mut self) {
        self.message(TERMINATION, |out| out.extend([0, 1, 0, 2, 0, 0]));
    }

    /// A session that runs from `local` to the neighbor's `port`. `name` is ours for the neighbor.
    pub fn peer_up(
        &mut self,
        peer: &Peer,
        local: SocketAddr,
        port: u16,
        agreement: &Agreement,
        name: &str,
    ) {
        self.about(PEER_UP, peer, View::PrePolicy, |out| {
            put_address(out, local.ip());
            out.extend(local.port().to_be_bytes());
            out.extend(port.to_be_bytes());
            out.extend(&*agreement.opens.sent);
            out.extend(&*agreement.opens.received);
            put_information(out, STRING, name);
        });
    }

    /// The Loc-RIB of the table with this name, as a session with ourselves (RFC 9069, 5.2).
    pub fn loc_rib_up(&mut self, peer: &Peer, table: &str) {
        let capabilities = Capabilities {
            families: Some(PerFamily::from_fn(|_| true)),
            four_byte_as: true,
            extended_next_hop: true,
            extended_message: true,
            ..Capabilities::default()
        };
        let open = Message::open(&Open { asn: peer.asn, hold_time: 0, id: peer.id, capabilities });
        self.about(PEER_UP, peer, View::LocRib, |out| {
            out.extend([0; 20]);
            out.extend(open.repeat(2));
            put_information(out, TABLE_NAME, table);
        });
    }

    /// The end of a session, and of all its routes (RFC 7854, 4.9).
    pub fn peer_down(&mut self, peer: &Peer, why: Option<&Down>) {
        let sent = why.and_then(Down::notification);
        let notification = |reason, told| [vec![reason], Message::notification(told)].concat();
        let body = match (why, &sent) {
            (_, Some(sent)) if sent.is(&Notification::DECONFIGURED) => vec![5],
            (_, Some(sent)) => notification(1, sent),
            (Some(Down::Notified(heard) | Down::Interrupted(heard)), _) => notification(3, heard),
            (Some(Down::Transport(_)), _) => vec![4],
            // We have closed it without a word, and no event of the state machine says why.
            _ => vec![2, 0, 0],
        };
        self.about(PEER_DOWN, peer, View::PrePolicy, |out| out.extend(body));
    }

    /// How many routes of each family a table holds. For a neighbor, that is before policy.
    pub fn statistics(&mut self, peer: &Peer, routes: PerFamily<u64>) {
        let [total, by_family] = if peer.address.is_some() { [7, 9] } else { [8, 10] };
        self.about(STATISTICS, peer, View::PrePolicy, |out| {
            out.extend([0, 0, 0, 3, 0, total, 0, 8]);
            out.extend(routes.values().sum::<u64>().to_be_bytes());
            for family in Family::ALL {
                out.extend([0, by_family, 0, 11]);
                out.extend(family.afi());
                out.push(1);
                out.extend(routes[family].to_be_bytes());
            }
        });
    }

    /// Routes of one family. Any that no UPDATE can hold is withdrawn.
    pub fn announce(
        &mut self,
        peer: &Peer,
        view: View,
        attributes: &Attributes,
        next_hop: NextHop,
        routes: &[Nlri],
    ) {
        let attributes = EncodedAttributes::new(attributes, peer.four_byte_as);
        let fits = |encoding| {
            routes.iter().all(|&route| Packer::fits(encoding, &attributes, next_hop, route))
        };
        // Not every station takes a longer UPDATE than plain BGP does.
        let long = Encoding { extended_message: true, ..peer.encoding() };
        match [peer.encoding(), long].into_iter().find(|&encoding| fits(encoding)) {
            Some(encoding) => self.updates(peer, view, encoding, |packer| {
                packer.announce(&attributes, next_hop, routes.iter().copied());
            }),
            None => self.withdraw(peer, view, routes),
        }
    }

    /// Routes that are gone.
    pub fn withdraw(&mut self, peer: &Peer, view: View, routes: &[Nlri]) {
        self.updates(peer, view, peer.encoding(), |packer| packer.withdraw(routes.iter().copied()));
    }

    /// All routes of a family have been sent once.
    pub fn end_of_rib(&mut self, peer: &Peer, view: View, family: Family) {
        self.updates(peer, view, peer.encoding(), |packer| packer.end_of_rib(family));
    }

    fn updates(
        &mut self,
        peer: &Peer,
        view: View,
        encoding: Encoding,
        pack: impl FnOnce(&mut Packer<'_>),
    ) {
        let mut updates = Vec::new();
        pack(&mut Packer::new(&mut updates, encoding));
        let mut rest = &updates[..];
        while let Some(&[.., high, low, _]) = rest.first_chunk::<HEADER_LEN>() {
            let update;
            (update, rest) = rest.split_at(u16::from_be_bytes([high, low]).into());
            self.about(ROUTE_MONITORING, peer, view, |out| out.extend(update));
        }
    }
}
