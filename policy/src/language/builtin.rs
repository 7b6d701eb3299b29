//! The building blocks and sets that every policy can name. A file's own of the same name come first.

use super::parse::parse;
use super::syntax::Statement;
use super::{PrefixSet, Text};
use std::collections::BTreeMap;
use std::sync::LazyLock;
use steadyd_proto::Asn;
use steadyd_proto::session::AsnSet;

/// Each stands for itself and all prefixes inside it. None of them is routed on the Internet.
const BOGON_PREFIXES: &[&str] = &[
    "0.0.0.0/8",       // "This network", RFC 1122
    "10.0.0.0/8",      // Private, RFC 1918
    "100.64.0.0/10",   // Carrier-grade NAT, RFC 6598
    "127.0.0.0/8",     // Loopback, RFC 1122
    "169.254.0.0/16",  // Link-local, RFC 3927
    "172.16.0.0/12",   // Private, RFC 1918
    "192.0.0.0/24",    // Protocol assignments, RFC 6890
    "192.0.2.0/24",    // Documentation, RFC 5737
    "192.88.99.0/24",  // 6to4 relays, deprecated by RFC 7526
    "192.168.0.0/16",  // Private, RFC 1918
    "198.18.0.0/15",   // Benchmarks, RFC 2544
    "198.51.100.0/24", // Documentation, RFC 5737
    "203.0.113.0/24",  // Documentation, RFC 5737
    "224.0.0.0/3",     // Multicast and reserved, RFC 5771 and RFC 1112
    "::/3",            // Outside global unicast, which is 2000::/3, RFC 4291
    "4000::/2",        // The same
    "8000::/1",        // The same
    "2001:2::/48",     // Benchmarks, RFC 5180
    "2001:10::/28",    // ORCHID, RFC 4843
    "2001:db8::/32",   // Documentation, RFC 3849
    "2002::/16",       // 6to4, RFC 3056
    "3ffe::/16",       // The former 6bone, RFC 3701
    "3fff::/20",       // Documentation, RFC 9637
];

const BOGON_ASNS: &[(u32, u32)] = &[
    (23_456, 23_456),               // AS_TRANS, RFC 6793
    (64_496, 131_071),              // Documentation, private and reserved: RFC 5398, 6996 and 7300
    (4_200_000_000, 4_294_967_295), // Private and reserved, RFC 6996 and RFC 7300
];

const POLICIES: &[(&str, &str)] = &[
    ("reject-bogon-prefixes", r#"if prefix in bogon-prefixes { reject "a bogon prefix" }"#),
    ("reject-bogon-asns", r#"if path-has in bogon-asns { reject "a bogon AS in the path" }"#),
    (
        "reject-long-prefixes",
        r#"if prefix 0.0.0.0/0 ge 25 or prefix ::/0 ge 49 { reject "longer than /24 or /48" }"#,
    ),
    (
        "reject-short-prefixes",
        r#"if prefix 0.0.0.0/0 le 7 or prefix ::/0 le 15 { reject "shorter than /8 or /16" }"#,
    ),
    ("reject-long-paths", r#"if path-length > 100 { reject "a path of over 100 ASes" }"#),
    (
        "reject-unlisted",
        r#"if not origin-as in neighbor-asns { reject "the origin is not in its AS set" }
        if not prefix in neighbor-prefixes { reject "the prefix is not in its prefix set" }"#,
    ),
    (
        "accept-blackholes",
        "if community blackhole and origin-as in neighbor-asns and prefix within neighbor-prefixes {
            accept
        }",
    ),
    ("obey-announce", OBEY_ANNOUNCE),
    ("obey-prepend", OBEY_PREPEND),
    ("obey-blackhole", "if community blackhole { add-community no-export; blackhole-next-hop }"),
    // A file puts its own in this place.
    ("blackhole-next-hop", ""),
    ("scrub-control", SCRUB_CONTROL),
];

// The large communities are those of Euro-IX, and the standard ones those that arouteserver suggests.
const OBEY_ANNOUNCE: &str = r#"
if community 0:neighbor-as or community own-as:0:neighbor-as {
    reject "its sender keeps it from this AS"
}
if (community 0:own-as or community own-as:0:0)
    and not (community own-as:neighbor-as or community own-as:1:neighbor-as) {
    reject "its sender keeps it from all but some"
}"#;

const OBEY_PREPEND: &str = "
if community 65511:neighbor-as or community own-as:101:neighbor-as { prepend 1 }
else if community 65512:neighbor-as or community own-as:102:neighbor-as { prepend 2 }
else if community 65513:neighbor-as or community own-as:103:neighbor-as { prepend 3 }
else if community 65501:own-as or community own-as:101:0 { prepend 1 }
else if community 65502:own-as or community own-as:102:0 { prepend 2 }
else if community 65503:own-as or community own-as:103:0 { prepend 3 }";

const SCRUB_CONTROL: &str = "
remove-community 0:*; remove-community own-as:*
remove-community 65501-65503:own-as; remove-community 65511-65513:*
remove-community own-as:0-1:*; remove-community own-as:101-103:*";

/// They are written in no file, so their spans are empty.
pub(super) static BLOCKS: LazyLock<BTreeMap<&str, Vec<Statement>>> = LazyLock::new(|| {
    let parsed = |text| parse(Text::within(text, &|_| 0), &mut 0).expect("a valid building block");
    POLICIES.iter().map(|&(name, text)| (name, parsed(text))).collect()
});

pub(super) const PREFIX_SET: &str = "bogon-prefixes";
pub(super) const AS_SET: &str = "bogon-asns";

pub(super) fn prefix_set() -> PrefixSet {
    let prefixes = BOGON_PREFIXES.iter().map(|text| text.parse().expect("a valid prefix"));
    prefixes.map(super::PrefixRange::or_longer).collect()
}

pub(super) fn as_set() -> AsnSet {
    BOGON_ASNS.iter().filter_map(|&(low, high)| Some(Asn::new(low)?..=Asn::new(high)?)).collect()
}
