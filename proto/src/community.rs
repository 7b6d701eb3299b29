//! Standard (RFC 1997), large (RFC 8092) and extended (RFC 4360) communities.

use crate::Asn;
use std::fmt;

/// A standard community: two 16-bit halves.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Community(pub u32);

impl Community {
    /// Not to be passed to another AS.
    pub const NO_EXPORT: Community = Community(0xffff_ff01);
    /// Not to be passed to any neighbor.
    pub const NO_ADVERTISE: Community = Community(0xffff_ff02);
    /// Not to be passed to another AS, even within a confederation.
    pub const NO_EXPORT_SUBCONFED: Community = Community(0xffff_ff03);
    /// The path is about to go away (RFC 8326).
    pub const GRACEFUL_SHUTDOWN: Community = Community(0xffff_0000);
    /// The route has outlasted its session for long, and is a last resort (RFC 9494).
    pub const LLGR_STALE: Community = Community(0xffff_0006);
    /// The route is not to be kept for so long.
    pub const NO_LLGR: Community = Community(0xffff_0007);

    /// The well-known communities, by the names that policies and output use.
    pub const NAMED: &[(&str, Community)] = &[
        ("graceful-shutdown", Community::GRACEFUL_SHUTDOWN),
        ("blackhole", Community(0xffff_029a)),
        ("no-export", Community::NO_EXPORT),
        ("no-advertise", Community::NO_ADVERTISE),
        ("no-export-subconfed", Community::NO_EXPORT_SUBCONFED),
        ("no-peer", Community(0xffff_ff04)),
    ];

    /// `high:low`.
    pub const fn new(high: u16, low: u16) -> Community {
        Community((high as u32) << 16 | low as u32)
    }

    /// Its two halves.
    pub const fn parts(self) -> [u16; 2] {
        [(self.0 >> 16) as u16, self.0 as u16]
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [high, low] = self.parts();
        match Community::NAMED.iter().find(|(_, named)| named == self) {
            Some((name, _)) => f.write_str(name),
            // Tables are printed by the million, and `write!` takes several times as long.
            None => {
                let mut digits = itoa::Buffer::new();
                f.write_str(digits.format(high))?;
                f.write_str(":")?;
                f.write_str(digits.format(low))
            }
        }
    }
}

/// A large community: three 32-bit parts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LargeCommunity(pub [u32; 3]);

impl fmt::Display for LargeCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c] = self.0;
        write!(f, "{a}:{b}:{c}")
    }
}

/// An extended community, carried as it came.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExtendedCommunity(pub [u8; 8]);

impl ExtendedCommunity {
    /// The transitive link-bandwidth community (RFC 10005), for so many bytes a second.
    pub fn for_link_bandwidth(asn: Asn, bytes: u64) -> ExtendedCommunity {
        let [a, b] = asn.narrow().to_be_bytes();
        let [c, d, e, f] = (bytes as f32).to_be_bytes();
        ExtendedCommunity([0, 4, a, b, c, d, e, f])
    }

    /// Whether it is a link-bandwidth community, transitive or not.
    pub fn is_link_bandwidth(self) -> bool {
        matches!(self.0, [0 | 0x40, 4, ..])
    }

    /// Its bytes a second, if it is one and its number can be a bandwidth.
    pub fn link_bandwidth(self) -> Option<u64> {
        let bytes = f32::from_bits(u64::from_be_bytes(self.0) as u32);
        (self.is_link_bandwidth() && bytes.is_finite() && bytes >= 0.0).then_some(bytes as u64)
    }

    /// Whether it may cross from one AS to another.
    pub fn is_transitive(self) -> bool {
        self.0[0] & 0x40 == 0
    }
}

impl fmt::Display for ExtendedCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [kind, subtype, a, b, c, d, e, g] = self.0;
        let name = if subtype == 2 { "rt" } else { "soo" };
        let short = u16::from_be_bytes;
        let long = u32::from_be_bytes;
        match (kind, subtype) {
            (0, 2 | 3) => write!(f, "{name}:{}:{}", short([a, b]), long([c, d, e, g])),
            (1, 2 | 3) => write!(f, "{name}:{a}.{b}.{c}.{d}:{}", short([e, g])),
            (2, 2 | 3) => write!(f, "{name}:{}:{}", long([a, b, c, d]), short([e, g])),
            _ => write!(f, "{:#018x}", u64::from_be_bytes(self.0)),
        }
    }
}
