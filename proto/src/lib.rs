//! BGP-4 wire formats and protocol state machines. No sockets and no clock:
//! bytes and the time go in, bytes and the next deadline come out.

mod as_path;
mod asn;
mod attributes;
pub mod bfd;
pub mod bmp;
mod community;
mod framing;
mod message;
pub mod mrt;
mod next_hop;
mod notification;
mod open;
mod prefix;
mod restart;
pub mod rtr;
pub mod session;
mod text;
pub mod udp;
mod update;
mod wire;

pub use as_path::{AsPath, Hop};
pub use asn::{Asn, RouterId};
pub use attributes::{
    Aggregator, AttributeFault, Attributes, EncodedAttributes, Extras, Origin, UnknownAttribute,
    Weights,
};
pub use community::{Community, ExtendedCommunity, LargeCommunity};
pub use framing::Encoding;
pub use message::{Message, RefreshMark};
pub use next_hop::NextHop;
pub use notification::Notification;
pub use open::{Capabilities, Membership, Open, Role};
pub use prefix::{Family, PerFamily, Prefix};
pub use restart::{LongLived, Restart};
pub use text::{Escaped, ParseError};
pub use update::{Announcement, Nlri, Packer, Update};
/// The forms in which the daemon's table keeps routes. They may change in any release.
#[doc(hidden)]
pub use {attributes::CompactAttributes, prefix::ShortPrefix};
