//! The kernel's route that a policy of `[redistribute]` runs for.

use steadyd_proto::Escaped;
use wildmatch::WildMatch;

/// The protocols of linux/rtnetlink.h that are in use, as `ip route` names them.
const PROTOCOLS: [(&str, u8); 14] = [
    ("kernel", 2),
    ("boot", 3),
    ("static", 4),
    ("ra", 9),
    ("zebra", 11),
    ("bird", 12),
    ("dhcp", 16),
    ("keepalived", 18),
    ("babel", 42),
    ("bgp", 186),
    ("isis", 187),
    ("ospf", 188),
    ("rip", 189),
    ("eigrp", 192),
];

/// What the conditions `protocol` and `interface` look at.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct KernelRoute {
    pub(super) protocol: u8,
    interfaces: Vec<String>,
}

impl KernelRoute {
    /// A route of this protocol that leads over these interfaces.
    pub fn new(protocol: u8, interfaces: impl IntoIterator<Item = String>) -> KernelRoute {
        KernelRoute { protocol, interfaces: interfaces.into_iter().collect() }
    }

    /// The number of a protocol that is given by name or by number.
    pub fn parse_protocol(text: &str) -> Result<u8, String> {
        let named = PROTOCOLS.iter().find(|(name, _)| *name == text).map(|&(_, number)| number);
        named.or(text.parse().ok()).ok_or_else(|| {
            let names = PROTOCOLS.map(|(name, _)| name).join(", ");
            format!("`{}` is no protocol: write a number up to 255, or {names}", Escaped(text))
        })
    }

    pub(super) fn leads_over(&self, pattern: &str) -> bool {
        let pattern = WildMatch::new(pattern);
        self.interfaces.iter().any(|name| pattern.matches(name))
    }
}
