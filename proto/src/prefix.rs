//! Address families and canonical prefixes.

use crate::text::{Escaped, ParseError, decimal};
use crate::wire::{self, Parsed};
use serde::{Deserialize, Serialize};
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr};
use std::ops::{Index, IndexMut};
use std::{fmt, str::FromStr};

/// IPv4 or IPv6 unicast.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    /// AFI 1, SAFI 1.
    Ipv4,
    /// AFI 2, SAFI 1.
    Ipv6,
}

impl Family {
    /// Both, IPv4 first.
    pub const ALL: [Family; 2] = [Family::Ipv4, Family::Ipv6];

    /// The family of an address.
    pub fn of(address: IpAddr) -> Family {
        if address.is_ipv4() { Family::Ipv4 } else { Family::Ipv6 }
    }

    /// The length of an address in bits.
    pub const fn bits(self) -> u8 {
        match self {
            Family::Ipv4 => 32,
            Family::Ipv6 => 128,
        }
    }

    /// The address of all zeros.
    pub fn unspecified(self) -> IpAddr {
        match self {
            Family::Ipv4 => [0u8; 4].into(),
            Family::Ipv6 => [0u8; 16].into(),
        }
    }

    /// `ipv4` or `ipv6`.
    pub const fn name(self) -> &'static str {
        match self {
            Family::Ipv4 => "ipv4",
            Family::Ipv6 => "ipv6",
        }
    }

    pub(crate) fn afi(self) -> [u8; 2] {
        [0, self as u8 + 1]
    }

    pub(crate) fn from_wire(afi: u16, safi: u8) -> Option<Family> {
        match (afi, safi) {
            (1, 1) => Some(Family::Ipv4),
            (2, 1) => Some(Family::Ipv6),
            _ => None,
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// One value for each family.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PerFamily<T> {
    ipv4: T,
    ipv6: T,
}

impl<T> PerFamily<T> {
    /// Asks `value` for each family's value.
    pub fn from_fn(mut value: impl FnMut(Family) -> T) -> Self {
        PerFamily { ipv4: value(Family::Ipv4), ipv6: value(Family::Ipv6) }
    }

    /// Both values, IPv4 first.
    pub fn values(&self) -> impl Iterator<Item = &T> {
        [&self.ipv4, &self.ipv6].into_iter()
    }
}

impl PerFamily<bool> {
    /// Neither family.
    pub const NONE: PerFamily<bool> = PerFamily { ipv4: false, ipv6: false };
    /// The families that are switched on.
    pub fn enabled(self) -> impl Iterator<Item = Family> {
        Family::ALL.into_iter().filter(move |&family| self[family])
    }
}

impl<T> Index<Family> for PerFamily<T> {
    type Output = T;

    fn index(&self, family: Family) -> &T {
        match family {
            Family::Ipv4 => &self.ipv4,
            Family::Ipv6 => &self.ipv6,
        }
    }
}

impl<T> IndexMut<Family> for PerFamily<T> {
    fn index_mut(&mut self, family: Family) -> &mut T {
        match family {
            Family::Ipv4 => &mut self.ipv4,
            Family::Ipv6 => &mut self.ipv6,
        }
    }
}

/// A prefix whose host bits are always zero. Sorts by family, address, then length.
///
/// Eighteen unaligned bytes, because tables hold millions of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Prefix {
    family: Family,
    octets: [u8; 16],
    length: u8,
}

impl Prefix {
    /// The prefix of this length that holds `address`; `None` if the length is too great.
    pub fn new(address: IpAddr, length: u8) -> Option<Prefix> {
        let bits = match address {
            IpAddr::V4(a) => u128::from(a.to_bits()) << 96,
            IpAddr::V6(a) => a.to_bits(),
        };
        Prefix::masked(Family::of(address), bits, length)
    }

    /// The prefix that holds this address alone.
    pub fn host(address: IpAddr) -> Prefix {
        Prefix::new(address, Family::of(address).bits()).expect("a full length is valid")
    }

    #[inline]
    fn masked(family: Family, bits: u128, length: u8) -> Option<Prefix> {
        let mask = !u128::MAX.checked_shr(length.into()).unwrap_or(0);
        (length <= family.bits()).then(|| Prefix {
            family,
            octets: (bits & mask).to_be_bytes(),
            length,
        })
    }

    /// Its family.
    #[inline]
    pub fn family(self) -> Family {
        self.family
    }

    /// Its length in bits.
    #[inline]
    pub fn length(self) -> u8 {
        self.length
    }

    /// Its first address.
    #[inline]
    pub fn address(self) -> IpAddr {
        let [a, b, c, d, ..] = self.octets;
        match self.family {
            Family::Ipv4 => Ipv4Addr::new(a, b, c, d).into(),
            Family::Ipv6 => self.octets.into(),
        }
    }

    /// The same address cut to `length` bits, if that is no longer than it is now.
    pub fn truncate(self, length: u8) -> Option<Prefix> {
        Prefix::masked(self.family, u128::from_be_bytes(self.octets), length)
            .filter(|_| length <= self.length)
    }

    /// Whether `other` is this prefix or a more specific part of it.
    pub fn covers(self, other: Prefix) -> bool {
        other.truncate(self.length) == Some(self)
    }

    /// Whether the address lies inside.
    pub fn contains(self, address: IpAddr) -> bool {
        self.covers(Prefix::host(address))
    }

    /// False inside loopback, multicast and IPv6 link-local space, where a route could only
    /// disturb the router itself (RFC 4271, 6.3).
    #[inline]
    pub fn is_routable(self) -> bool {
        match self.address() {
            IpAddr::V4(a) => !(a.is_loopback() || a.is_multicast() && self.length >= 4),
            IpAddr::V6(a) => !(a.is_loopback() || a.is_multicast() || a.is_unicast_link_local()),
        }
    }

    #[inline]
    pub(crate) fn wire_len(self) -> usize {
        1 + usize::from(self.length).div_ceil(8)
    }

    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        // Writing all and cutting back avoids a copy of variable length.
        let end = out.len() + self.wire_len();
        if self.length <= 56 {
            let first = u128::from_le_bytes(self.octets) as u64;
            out.extend_from_slice(&(first << 8 | u64::from(self.length)).to_le_bytes());
        } else {
            out.push(self.length);
            out.extend_from_slice(&self.octets);
        }
        out.truncate(end);
    }

    /// Trailing bits are irrelevant (RFC 4271, 4.3), so they are cleared.
    #[inline]
    pub(crate) fn decode(input: &[u8], family: Family) -> Parsed<'_, Prefix> {
        let (input, length) = wire::u8(input)?;
        let (input, given) = wire::take(input, usize::from(length).div_ceil(8))?;
        let bits = match *given {
            [a, b, c] => u128::from(u32::from_be_bytes([a, b, c, 0])) << 96,
            _ => (given.iter().fold(0u128, |bits, &byte| bits << 8 | u128::from(byte)))
                .unbounded_shl(128u32.wrapping_sub(8 * given.len() as u32)),
        };
        let prefix = Prefix::masked(family, bits, length);
        Ok((input, prefix.ok_or(nom::Err::Error(()))?))
    }
}

/// A prefix of up to 48 bits in seven bytes. All that the Internet routes are such.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ShortPrefix([u8; 7]);

/// Its first six bytes are those of the address. The last is the length, with this bit for IPv6.
const SHORT_IPV6: u8 = 0x80;

/// It is put together and taken apart as a number, which stays in a register.
impl ShortPrefix {
    /// `None` if it is longer.
    #[inline]
    pub fn new(prefix: Prefix) -> Option<ShortPrefix> {
        let address = u128::from_le_bytes(prefix.octets) as u64;
        let last = prefix.length | (prefix.family as u8 * SHORT_IPV6);
        let [bytes @ .., _] = (address | u64::from(last) << 48).to_le_bytes();
        (prefix.length <= 48).then_some(ShortPrefix(bytes))
    }

    /// A number that no other has.
    #[inline]
    pub fn number(self) -> u64 {
        let [a, b, c, d, e, f, g] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, g, 0])
    }

    /// The prefix that it stands for.
    #[inline]
    pub fn get(self) -> Prefix {
        let last = self.0[6];
        Prefix {
            family: if last < SHORT_IPV6 { Family::Ipv4 } else { Family::Ipv6 },
            octets: u128::from(self.number() << 16 >> 16).to_le_bytes(),
            length: last & !SHORT_IPV6,
        }
    }
}

impl Ord for Prefix {
    #[inline]
    fn cmp(&self, other: &Prefix) -> std::cmp::Ordering {
        let key =
            |prefix: &Prefix| (prefix.family, u128::from_be_bytes(prefix.octets), prefix.length);
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for Prefix {
    #[inline]
    fn partial_cmp(&self, other: &Prefix) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Prefix {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(u128::from_ne_bytes(self.octets));
        state.write_u16(u16::from_ne_bytes([self.family as u8, self.length]));
    }
}

impl From<Prefix> for ipnet::IpNet {
    #[inline]
    fn from(prefix: Prefix) -> Self {
        ipnet::IpNet::new_assert(prefix.address(), prefix.length)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let IpAddr::V4(address) = self.address() else {
            return write!(f, "{}/{}", self.address(), self.length);
        };
        // Tables are printed by the million, and `write!` takes several times as long.
        let mut digits = itoa::Buffer::new();
        for (octet, after) in address.octets().into_iter().zip([".", ".", ".", "/"]) {
            f.write_str(digits.format(octet))?;
            f.write_str(after)?;
        }
        f.write_str(digits.format(self.length))
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Prefix {
    type Err = ParseError;

    /// Refuses host bits, since `10.0.0.1/24` is more often a slip than a wish.
    fn from_str(text: &str) -> Result<Prefix, ParseError> {
        let fail = |why: String| ParseError(format!("`{}` {why}", Escaped(text)));
        let slash = text.bytes().position(|byte| byte == b'/');
        let (address, length) =
            slash.map_or((text, None), |at| (&text[..at], Some(&text[at + 1..])));
        let address: IpAddr = address
            .parse()
            .map_err(|_| fail("is not a prefix such as 192.0.2.0/24 or 2001:db8::/32".into()))?;
        let length = length.ok_or_else(|| {
            fail(format!("has no length; for one address write {}", Prefix::host(address)))
        })?;
        let prefix =
            decimal(length).and_then(|length| Prefix::new(address, length)).ok_or_else(|| {
                fail(format!("needs a length from 0 to {}", Family::of(address).bits()))
            })?;
        if prefix.address() != address {
            return Err(fail(format!("has host bits set; its network is {prefix}")));
        }
        Ok(prefix)
    }
}

impl Serialize for Prefix {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Prefix {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn p(text: &str) -> Prefix {
        text.parse().unwrap()
    }

    #[test]
    fn covering_stays_within_a_family() {
        assert!(p("0.0.0.0/0").covers(p("10.0.0.0/8")));
        assert!(p("10.0.0.0/8").covers(p("10.0.0.0/8")));
        assert!(!p("10.0.0.0/16").covers(p("10.0.0.0/8")));
        assert!(!p("::/0").covers(p("10.0.0.0/8")));
        assert!(p("2001:db8::1/128").contains("2001:db8::1".parse().unwrap()));
    }

    #[test]
    fn a_prefix_is_short_up_to_48_bits() {
        for text in ["0.0.0.0/0", "::/0", "255.255.255.255/32", "ffff:ffff:ffff::/48"] {
            assert_eq!(ShortPrefix::new(p(text)).map(ShortPrefix::get), Some(p(text)));
        }
        assert_eq!(ShortPrefix::new(p("2001:db8::/49")), None);
    }

    #[test]
    fn slips_are_refused_with_the_fix() {
        let error = |text: &str| text.parse::<Prefix>().unwrap_err().to_string();
        assert!(error("10.0.0.1/24").contains("10.0.0.0/24"));
        assert!(error("10.0.0.1").contains("10.0.0.1/32"));
        assert!(error("10.0.0.0/33").contains("0 to 32"));
        assert!(error("10.0.0.0/+8").contains("0 to 32"));
    }

    #[test]
    fn trailing_bits_on_the_wire_are_cleared() {
        assert_eq!(Prefix::decode(&[9, 10, 0xff], Family::Ipv4).unwrap().1, p("10.128.0.0/9"));
        assert!(Prefix::decode(&[33, 1, 2, 3, 4, 5], Family::Ipv4).is_err());
    }
}
