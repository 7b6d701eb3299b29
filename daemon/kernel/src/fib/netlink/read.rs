//! What the kernel says. Anything unknown or cut short is passed over.

use super::*;
use std::net::IpAddr;
use steadyd_config::Selector;
use steadyd_proto::{Family, Prefix};
use steadyd_rib::host::{Address, Link, LinkId, Via};

pub(in crate::fib) enum Message<'a> {
    Link(LinkMessage),
    /// With whether it can be used: not after its deletion, nor before its duplicate detection.
    Address(Address, bool),
    Route(RouteMessage<'a>),
    Nexthop(NexthopMessage),
    /// With its protocol.
    Rule(u8, Rule),
}

pub(in crate::fib) struct LinkMessage {
    pub(in crate::fib) id: LinkId,
    /// `None` if it has been deleted.
    pub(in crate::fib) link: Option<Link>,
    /// Switched on. A link that is not has lost its routes, while one without carrier keeps them.
    pub(in crate::fib) enabled: bool,
    pub(in crate::fib) place: Place,
}

/// How a link stands to VRFs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fib) enum Place {
    Default,
    /// With its table.
    IsVrf(u32),
    InVrf(LinkId),
}

pub(in crate::fib) struct RouteMessage<'a> {
    pub(in crate::fib) deleted: bool,
    /// It has taken the place of a route with its key, whose deletion is not announced.
    pub(in crate::fib) replaces: bool,
    pub(in crate::fib) key: RouteKey,
    pub(in crate::fib) protocol: u8,
    pub(in crate::fib) nexthop: Option<u32>,
    pub(in crate::fib) source: Option<IpAddr>,
    pub(in crate::fib) forwards: bool,
    pub(in crate::fib) drops: bool,
    pub(in crate::fib) throws: bool,
    attributes: &'a [u8],
}

#[derive(Debug, Clone)]
pub(in crate::fib) struct NexthopMessage {
    pub(in crate::fib) id: u32,
    pub(in crate::fib) protocol: u8,
    pub(in crate::fib) kind: NexthopKind,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::fib) enum NexthopKind {
    Single(Via),
    /// Each member with its weight.
    Group(Vec<(u32, u16)>),
    Blackhole(Family),
}

/// One message of a datagram, not yet interpreted.
pub(super) struct Frame<'a> {
    pub(super) kind: u16,
    pub(super) flags: u16,
    pub(super) sequence: u32,
    pub(super) body: &'a [u8],
}

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_ne_bytes)
}

pub(super) fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

/// Records that start with their own length, and are padded to four bytes.
fn records(
    mut bytes: &[u8],
    header: usize,
    len: fn(&[u8]) -> Option<usize>,
) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = bytes.get(..len(bytes).filter(|&len| len >= header)?)?;
        bytes = bytes.get(record.len().next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

fn short_len(bytes: &[u8]) -> Option<usize> {
    u16_at(bytes, 0).map(usize::from)
}

pub(super) fn frames(datagram: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    records(datagram, HEADER_LEN, |bytes| u32_at(bytes, 0).map(|len| len as usize)).filter_map(
        |r| {
            Some(Frame {
                kind: u16_at(r, 4)?,
                flags: u16_at(r, 6)?,
                sequence: u32_at(r, 8)?,
                body: &r[HEADER_LEN..],
            })
        },
    )
}

pub(super) fn attribute(list: &[u8], wanted: u16) -> Option<&[u8]> {
    let kind = |record: &[u8]| u16_at(record, 2).map(|kind| kind & libc::NLA_TYPE_MASK as u16);
    records(list, 4, short_len)
        .find(|record| kind(record) == Some(wanted))
        .map(|record| &record[4..])
}

fn number(list: &[u8], wanted: u16) -> Option<u32> {
    u32_at(attribute(list, wanted)?, 0)
}

pub(super) fn text(list: &[u8], wanted: u16) -> Option<String> {
    let bytes = attribute(list, wanted)?.split(|&byte| byte == 0).next()?;
    Some(String::from_utf8_lossy(bytes).into_owned())
}

fn ip(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

fn address(list: &[u8], wanted: u16) -> Option<IpAddr> {
    ip(attribute(list, wanted)?)
}

impl<'a> Frame<'a> {
    pub(super) fn message(&self) -> Option<Message<'a>> {
        match self.kind {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                link(self.body, self.kind == libc::RTM_NEWLINK)
            }
            libc::RTM_NEWADDR | libc::RTM_DELADDR => {
                interface_address(self.body, self.kind == libc::RTM_NEWADDR)
            }
            libc::RTM_NEWROUTE => route(self.body, false, self.flags).map(Message::Route),
            libc::RTM_DELROUTE => route(self.body, true, 0).map(Message::Route),
            libc::RTM_NEWRULE | libc::RTM_DELRULE => rule(self.body),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => nexthop(self.body).map(Message::Nexthop),
            _ => None,
        }
    }
}

fn link(body: &[u8], exists: bool) -> Option<Message<'static>> {
    const LIVE: u32 = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
    // A bridge speaks of its ports in a family of its own, and "deletes" one that leaves it.
    body.first().filter(|&&family| i32::from(family) == libc::AF_UNSPEC)?;
    let name = text(body.get(16..)?, libc::IFLA_IFNAME)?;
    let flags = u32_at(body, 8)?;
    Some(Message::Link(LinkMessage {
        id: u32_at(body, 4)?,
        link: exists.then_some(Link { name, up: flags & LIVE == LIVE }),
        enabled: exists && flags & libc::IFF_UP as u32 != 0,
        place: place(&body[16..]).unwrap_or(Place::Default),
    }))
}

fn place(list: &[u8]) -> Option<Place> {
    let info = attribute(list, libc::IFLA_LINKINFO)?;
    let is_vrf = |kind| text(info, kind).is_some_and(|name| name == "vrf");
    if is_vrf(libc::IFLA_INFO_KIND) {
        return number(attribute(info, libc::IFLA_INFO_DATA)?, IFLA_VRF_TABLE).map(Place::IsVrf);
    }
    number(list, libc::IFLA_MASTER).filter(|_| is_vrf(libc::IFLA_INFO_SLAVE_KIND)).map(Place::InVrf)
}

fn interface_address(body: &[u8], exists: bool) -> Option<Message<'static>> {
    let (&[_, length, flags, ..], list) = body.split_first_chunk::<8>()?;
    // On a point-to-point link IFA_ADDRESS is the far end.
    let far = address(list, libc::IFA_ADDRESS)?;
    let local = address(list, libc::IFA_LOCAL).unwrap_or(far);
    let has = |any: u32| u32::from(flags) & any != 0;
    let floating = has(libc::IFA_F_SECONDARY | libc::IFA_F_DEPRECATED);
    let address =
        Address { floating, ..Address::new(u32_at(body, 4)?, local, Prefix::new(far, length)?) };
    Some(Message::Address(address, exists && !has(libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED)))
}

fn route(body: &[u8], deleted: bool, flags: u16) -> Option<RouteMessage<'_>> {
    // Routes that also match on source or TOS never share a key with ours.
    let (&[family, length, 0, 0, table, protocol, _, kind, ..], list) =
        body.split_first_chunk::<12>()?
    else {
        return None;
    };
    let default = match i32::from(family) {
        _ if u32_at(body, 8)? & libc::RTM_F_CLONED != 0 => return None,
        libc::AF_INET => Family::Ipv4.unspecified(),
        libc::AF_INET6 => Family::Ipv6.unspecified(),
        _ => return None,
    };
    let key = RouteKey {
        prefix: Prefix::new(address(list, libc::RTA_DST).unwrap_or(default), length)?,
        table: number(list, libc::RTA_TABLE).unwrap_or(table.into()),
        metric: number(list, libc::RTA_PRIORITY).unwrap_or(0),
    };
    Some(RouteMessage {
        deleted,
        replaces: flags & libc::NLM_F_REPLACE as u16 != 0,
        key,
        protocol,
        nexthop: number(list, RTA_NH_ID),
        source: address(list, libc::RTA_PREFSRC),
        drops: matches!(kind, libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT),
        throws: kind == libc::RTN_THROW,
        forwards: kind == libc::RTN_UNICAST,
        attributes: list,
    })
}

/// Whether the kernel passes over one of several next hops, as it does when that one's link has lost
/// its last IPv4 address.
fn is_dormant(hop: &[u8]) -> bool {
    const DEAD: u8 = 1;
    hop[2] & DEAD != 0
}

impl RouteMessage<'_> {
    /// The links of the next hops that [`RouteMessage::via`] leaves out.
    pub(in crate::fib) fn dormant_links(&self) -> impl Iterator<Item = LinkId> {
        let hops = attribute(self.attributes, libc::RTA_MULTIPATH).unwrap_or_default();
        records(hops, 8, short_len).filter(|hop| is_dormant(hop)).filter_map(|hop| u32_at(hop, 4))
    }

    /// The next hops written in the route itself.
    pub(in crate::fib) fn via(&self) -> Vec<Via> {
        let via = |link: Option<u32>, list: &[u8]| {
            let other_family = || ip(attribute(list, RTA_VIA)?.get(2..)?);
            Some(Via {
                link: link?,
                gateway: address(list, libc::RTA_GATEWAY).or_else(other_family),
            })
        };
        match attribute(self.attributes, libc::RTA_MULTIPATH) {
            Some(hops) => records(hops, 8, short_len)
                // Without any it would pass for a blackhole.
                .filter(|hop| !is_dormant(hop) || records(hops, 8, short_len).all(is_dormant))
                .filter_map(|hop| via(u32_at(hop, 4), &hop[8..]))
                .collect(),
            None => {
                via(number(self.attributes, libc::RTA_OIF), self.attributes).into_iter().collect()
            }
        }
    }
}

fn rule(body: &[u8]) -> Option<Message<'static>> {
    let (&[family, ..], list) = body.split_first_chunk::<12>()?;
    let family = match i32::from(family) {
        libc::AF_INET => Family::Ipv4,
        libc::AF_INET6 => Family::Ipv6,
        _ => return None,
    };
    let byte = |kind| attribute(list, kind)?.first().copied();
    let selector =
        byte(FRA_DSCP).map(Selector::Dscp).or(number(list, FRA_FWMARK).map(Selector::Mark));
    let rule = Rule {
        family,
        priority: number(list, FRA_PRIORITY)?,
        table: number(list, FRA_TABLE)?,
        selector,
    };
    Some(Message::Rule(byte(FRA_PROTOCOL)?, rule))
}

fn nexthop(body: &[u8]) -> Option<NexthopMessage> {
    let (&[family, _, protocol, ..], list) = body.split_first_chunk::<8>()?;
    let kind = match (attribute(list, NHA_GROUP), number(list, NHA_OIF)) {
        (Some(members), _) => {
            let member = |&[a, b, c, d, low, high, ..]: &[u8; 8]| {
                let weight = u16::from_be_bytes([high, low]).saturating_add(1);
                (u32::from_ne_bytes([a, b, c, d]), weight)
            };
            NexthopKind::Group(members.as_chunks().0.iter().map(member).collect())
        }
        (None, Some(link)) => {
            NexthopKind::Single(Via { link, gateway: address(list, NHA_GATEWAY) })
        }
        (None, None) if i32::from(family) == libc::AF_INET6 => NexthopKind::Blackhole(Family::Ipv6),
        (None, None) => NexthopKind::Blackhole(Family::Ipv4),
    };
    Some(NexthopMessage { id: number(list, NHA_ID)?, protocol, kind })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_own_requests_read_back_and_no_damage_panics() {
        let key = RouteKey { prefix: "2001:db8::/32".parse().unwrap(), table: 1000, metric: 20 };
        let mut requests = Requests::new(179);
        requests.put_route(key, 7, None, true);
        requests.put_group(9, &[(7, 1), (8, 256)], false);
        let whole = requests.bytes().to_vec();
        let messages: Vec<_> = frames(&whole).filter_map(|frame| frame.message()).collect();
        let [Message::Route(route), Message::Nexthop(group)] = &messages[..] else { panic!() };
        assert_eq!((route.key, route.nexthop, route.protocol), (key, Some(7), 179));
        assert_eq!(group.kind, NexthopKind::Group(vec![(7, 1), (8, 256)]));

        for (at, byte) in
            (0..whole.len()).flat_map(|at| [0, 1, 3, 9, 16, 255].map(|byte| (at, byte)))
        {
            let mut damaged = whole.clone();
            damaged[at] = byte;
            for message in frames(&damaged).chain(frames(&whole[..at])).filter_map(|f| f.message())
            {
                if let Message::Route(route) = message {
                    assert!(route.via().len() <= 1);
                }
            }
        }
    }
}
