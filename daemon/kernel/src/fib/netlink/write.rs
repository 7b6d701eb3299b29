//! What we ask of the kernel.

use super::*;
use libc::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST};
use std::net::IpAddr;
use steadyd_config::{Kernel, Selector};
use steadyd_proto::{Family, Prefix};
use steadyd_rib::Destination;
use steadyd_rib::host::Gateway;

/// What tells one kernel route from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::fib) struct RouteKey {
    pub(in crate::fib) prefix: Prefix,
    pub(in crate::fib) table: u32,
    pub(in crate::fib) metric: u32,
}

impl RouteKey {
    pub(in crate::fib) const WORST_METRIC: u32 = u32::MAX;

    /// Which of our routes would have this key.
    pub(in crate::fib) fn destination(self, kernel: &Kernel) -> Option<Destination> {
        let mut tables =
            [kernel.table].into_iter().chain(kernel.classes.iter().map(|class| class.table));
        let table = tables.position(|table| table == self.table)? as u8;
        let is_anchor = self.metric != kernel.metric;
        (!is_anchor || self.metric == RouteKey::WORST_METRIC).then_some(Destination {
            prefix: self.prefix,
            table,
            is_anchor,
        })
    }
}

/// A routing rule that sends some packets to a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::fib) struct Rule {
    pub(in crate::fib) family: Family,
    pub(in crate::fib) priority: u32,
    pub(in crate::fib) table: u32,
    pub(in crate::fib) selector: Option<Selector>,
}

/// Requests for one `sendmsg`. Each has its place as its sequence number, and asks for no
/// acknowledgement, so that only failures come back.
pub(in crate::fib) struct Requests {
    bytes: Vec<u8>,
    count: u32,
    protocol: u8,
}

fn family(address: IpAddr) -> u8 {
    (if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

fn creation(replace: bool) -> i32 {
    NLM_F_CREATE | if replace { NLM_F_REPLACE } else { NLM_F_EXCL }
}

impl Requests {
    /// `protocol` marks what is created, and limits what is deleted.
    pub(in crate::fib) fn new(protocol: u8) -> Requests {
        Requests { bytes: Vec::new(), count: 0, protocol }
    }

    pub(in crate::fib) fn len(&self) -> usize {
        self.count as usize
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.count = 0;
    }

    fn message(
        &mut self,
        kind: u16,
        flags: i32,
        header: &[u8],
        attributes: impl FnOnce(&mut Self),
    ) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&[0; 4]);
        self.bytes.extend_from_slice(&kind.to_ne_bytes());
        self.bytes.extend_from_slice(&((flags | NLM_F_REQUEST) as u16).to_ne_bytes());
        self.bytes.extend_from_slice(&self.count.to_ne_bytes());
        self.bytes.extend_from_slice(&[0; 4]);
        self.bytes.extend_from_slice(header);
        attributes(self);
        let len = (self.bytes.len() - start) as u32;
        self.bytes[start..start + 4].copy_from_slice(&len.to_ne_bytes());
        self.count += 1;
    }

    fn attribute(&mut self, kind: u16, value: &[u8]) {
        self.bytes.extend_from_slice(&(value.len() as u16 + 4).to_ne_bytes());
        self.bytes.extend_from_slice(&kind.to_ne_bytes());
        self.bytes.extend_from_slice(value);
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
    }

    fn number(&mut self, kind: u16, value: u32) {
        self.attribute(kind, &value.to_ne_bytes());
    }

    fn address(&mut self, kind: u16, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.attribute(kind, &address.octets()),
            IpAddr::V6(address) => self.attribute(kind, &address.octets()),
        }
    }

    /// Without a type, it is a deletion.
    fn route(&mut self, route_type: u8, flags: i32, key: RouteKey, more: impl FnOnce(&mut Self)) {
        let (kind, scope) = match route_type {
            libc::RTN_UNSPEC => (libc::RTM_DELROUTE, libc::RT_SCOPE_NOWHERE),
            _ => (libc::RTM_NEWROUTE, libc::RT_SCOPE_UNIVERSE),
        };
        let address = key.prefix.address();
        let length = key.prefix.length();
        let header =
            [family(address), length, 0, 0, 0, self.protocol, scope, route_type, 0, 0, 0, 0];
        self.message(kind, flags, &header, |out| {
            out.address(libc::RTA_DST, address);
            out.number(libc::RTA_TABLE, key.table);
            out.number(libc::RTA_PRIORITY, key.metric);
            more(out);
        });
    }

    /// Unless it is to `replace` ours, it fails rather than touch a route that is there.
    pub(in crate::fib) fn put_route(
        &mut self,
        key: RouteKey,
        nexthop: u32,
        source: Option<IpAddr>,
        replace: bool,
    ) {
        self.route(libc::RTN_UNICAST, creation(replace), key, |out| {
            out.number(RTA_NH_ID, nexthop);
            if let Some(source) = source {
                out.address(libc::RTA_PREFSRC, source);
            }
        });
    }

    pub(in crate::fib) fn delete_route(&mut self, key: RouteKey) {
        self.route(libc::RTN_UNSPEC, 0, key, |_| {});
    }

    /// A route that sends the lookup on to the next rule.
    pub(in crate::fib) fn put_throw(&mut self, key: RouteKey) {
        self.route(libc::RTN_THROW, creation(false), key, |_| {});
    }

    pub(in crate::fib) fn rule(&mut self, rule: Rule, wanted: bool) {
        let (kind, flags) =
            if wanted { (libc::RTM_NEWRULE, creation(false)) } else { (libc::RTM_DELRULE, 0) };
        let family = if rule.family == Family::Ipv4 { libc::AF_INET } else { libc::AF_INET6 };
        let protocol = self.protocol;
        self.message(
            kind,
            flags,
            &[family as u8, 0, 0, 0, 0, 0, 0, FR_ACT_TO_TBL, 0, 0, 0, 0],
            |out| {
                out.number(FRA_PRIORITY, rule.priority);
                out.number(FRA_TABLE, rule.table);
                out.attribute(FRA_PROTOCOL, &[protocol]);
                match rule.selector {
                    Some(Selector::Dscp(dscp)) => out.attribute(FRA_DSCP, &[dscp]),
                    Some(Selector::Mark(mark)) => out.number(FRA_FWMARK, mark),
                    None => {}
                }
            },
        );
    }

    pub(in crate::fib) fn rules() -> Requests {
        Requests::dump(libc::RTM_GETRULE, &[0; 12])
    }

    /// With `onlink` the kernel takes our word that the gateway is on the link.
    pub(in crate::fib) fn put_nexthop(&mut self, id: u32, gateway: Gateway, onlink: bool) {
        let flags = if onlink { RTNH_F_ONLINK } else { 0 };
        let header = [[family(gateway.address), 0, self.protocol, 0], flags.to_ne_bytes()];
        self.message(RTM_NEWNEXTHOP, creation(false), header.as_flattened(), |out| {
            out.number(NHA_ID, id);
            if gateway.is_blackhole() {
                out.attribute(NHA_BLACKHOLE, &[]);
            } else {
                out.number(NHA_OIF, gateway.link);
                out.address(NHA_GATEWAY, gateway.address);
            }
        });
    }

    /// Each member has a weight from 1 to 256.
    pub(in crate::fib) fn put_group(&mut self, id: u32, members: &[(u32, u16)], replace: bool) {
        let entry = |&(id, weight): &(u32, u16)| [id.to_ne_bytes(), [(weight - 1) as u8, 0, 0, 0]];
        let members: Vec<u8> = members.iter().flat_map(entry).flatten().collect();
        self.message(
            RTM_NEWNEXTHOP,
            creation(replace),
            &[0, 0, self.protocol, 0, 0, 0, 0, 0],
            |out| {
                out.number(NHA_ID, id);
                out.attribute(NHA_GROUP, &members);
            },
        );
    }

    /// The routes that use it go with it.
    pub(in crate::fib) fn delete_nexthop(&mut self, id: u32) {
        self.message(RTM_DELNEXTHOP, 0, &[0; 8], |out| out.number(NHA_ID, id));
    }

    fn dump(kind: u16, header: &[u8]) -> Requests {
        let mut request = Requests::new(0);
        request.message(kind, NLM_F_DUMP, header, |_| {});
        request
    }

    pub(in crate::fib) fn links() -> Requests {
        Requests::dump(libc::RTM_GETLINK, &[0; 16])
    }

    pub(in crate::fib) fn addresses() -> Requests {
        Requests::dump(libc::RTM_GETADDR, &[0; 8])
    }

    pub(in crate::fib) fn nexthops() -> Requests {
        Requests::dump(RTM_GETNEXTHOP, &[0; 8])
    }

    /// The routes of one protocol, or with 0 of all, in each family.
    pub(in crate::fib) fn routes(protocol: u8) -> [Requests; 2] {
        [libc::AF_INET, libc::AF_INET6].map(|family| {
            Requests::dump(
                libc::RTM_GETROUTE,
                &[family as u8, 0, 0, 0, 0, protocol, 0, 0, 0, 0, 0, 0],
            )
        })
    }
}
