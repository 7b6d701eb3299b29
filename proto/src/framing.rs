//! The header that all BGP messages share, and the agreed encoding of their bodies.

use crate::PerFamily;

pub(crate) const HEADER_LEN: usize = 19;
pub(crate) const MARKER: [u8; 16] = [0xff; 16];
pub(crate) const CLASSIC_MAX_LEN: usize = 4096;

pub(crate) const OPEN: u8 = 1;
pub(crate) const UPDATE: u8 = 2;
pub(crate) const NOTIFICATION: u8 = 3;
pub(crate) const KEEPALIVE: u8 = 4;
pub(crate) const ROUTE_REFRESH: u8 = 5;

/// What two speakers agreed about the bytes between them. The default is plain RFC 4271.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Encoding {
    /// AS numbers are four bytes wide.
    pub four_byte_as: bool,
    /// Messages may reach 65,535 bytes.
    pub extended_message: bool,
    /// IPv4 routes may have IPv6 next hops.
    pub extended_next_hop: bool,
    /// LOCAL_PREF is heeded; otherwise it is dropped unread (RFC 7606, 7.5).
    pub local_pref: bool,
    /// The weight attribute is heeded: both sides are steadyd, and members.
    pub weights: bool,
    /// Both sides are in one AS, so ORIGINATOR_ID and CLUSTER_LIST are heeded.
    pub interior: bool,
    /// Routes carry a path identifier (RFC 7911).
    pub add_path: PerFamily<bool>,
}

impl Encoding {
    /// As between two members under the default order.
    pub const MODERN: Encoding = Encoding {
        four_byte_as: true,
        extended_message: true,
        extended_next_hop: true,
        local_pref: true,
        weights: true,
        interior: false,
        add_path: PerFamily::NONE,
    };

    /// The longest message, header included.
    pub fn max_len(self) -> usize {
        if self.extended_message { 65535 } else { CLASSIC_MAX_LEN }
    }
}

/// Appends a header, and the body that `body` writes.
pub(crate) fn frame(out: &mut Vec<u8>, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&MARKER);
    out.extend_from_slice(&[0, 0, kind]);
    body(out);
    let len = (out.len() - start) as u16;
    out[start + 16..start + 18].copy_from_slice(&len.to_be_bytes());
}
