//! The keys of BIRD and FRR, and ours for the same.

/// Each row has their words, with `-` for `_` and for a space.
#[rustfmt::skip]
const KEYS: &[(&[&str], &str)] = &[
    (&["remote-as", "remote-asn", "peer-as", "peer-asn", "neighbor-as", "as", "autonomous-system"], "`asn`"),
    (&["router-id", "routerid", "bgp-router-id"], "`id`, under `[router]`"),
    (&["network", "networks", "announce", "prefixes"], "`originate`, under `[router]`"),
    (&["ip", "peer-address", "neighbor-address", "remote-address", "remote-ip", "peer-ip"], "`address`"),
    (&["update-source", "source-address", "local-ip"], "`local-address`, which takes an address"),
    (&["maximum-prefix", "maximum-prefixes", "max-prefix", "prefix-limit", "receive-limit", "import-limit"], "`max-prefixes`"),
    (&["maximum-prefix-out", "export-limit"], "`max-prefixes-out`"),
    (&["shutdown", "disable", "admin-down"], "`disabled = true`"),
    (&["enabled", "enable", "activate"], "the default; `disabled = true` keeps a session down"),
    (&["ebgp-multihop", "ttl"], "`multihop`"),
    (&["peer-group", "template", "from"], "`group`, with a table `[group.NAME]`"),
    (&["peer", "peers", "neighbors", "neighbour", "neighbours"], "a table `[neighbor.NAME]` for each"),
    (&["bgp", "global"], "`[router]`"),
    (&["route-map-in", "import-filter", "import-policy", "filter-in", "in"], "`import`"),
    (&["route-map-out", "export-filter", "export-policy", "filter-out", "out"], "`export`"),
    (&["route-map", "route-maps", "function", "filters", "policies"], "policy text in `import` and `export`, or named under `[policy]`"),
    (&["prefix-list", "prefix-lists", "ip-prefix-list"], "a set under `[prefix-set]`, and `prefix in SET` in a policy"),
    (&["local-pref", "local-preference", "default-bgp-local-pref", "preference", "weight"], "`import = \"set-pref 200; accept\"`"),
    (&["timers", "holdtime", "keepalive", "keepalive-time"], "`hold-time`; keepalives go at a third of it"),
    (&["timers-connect", "connect-retry-time", "connect-delay-time"], "`connect-retry`"),
    (&["md5", "md5-password", "tcp-md5", "auth-password", "authentication-key"], "`password`"),
    (&["ttl-security-hops", "gtsm"], "`ttl-security = true`, with `multihop` beyond one hop"),
    (&["route-reflector-client", "rr-client"], "`reflector-client = true`"),
    (&["route-server-client", "rs-client"], "`role = \"route-server-client\"`"),
    (&["local-role"], "`role`, which says what the neighbor is, not what we are"),
    (&["allowas-in", "allow-local-as"], "`allow-own-as`"),
    (&["as-override"], "`allow-own-as`, at the router that receives the routes"),
    (&["enforce-first-as"], "`check-first-as`"),
    (&["address-family", "address-families", "afi-safi", "ipv4", "ipv6"], "`families`"),
    (&["add-paths", "addpath"], "`add-path`"),
    (&["addpath-tx-all-paths"], "`send-paths = \"all\"`"),
    (&["maximum-paths", "merge-paths", "multipath"], "`max-paths`, under `[kernel]`; multipath is on by default"),
    (&["listen-range", "neighbor-range", "dynamic-neighbors"], "`range`"),
    (&["aggregate-address"], "a table `[aggregate.\"PREFIX\"]`"),
    (&["table-map"], "`filter`, under `[kernel]`"),
    (&["kernel-table"], "`table`, under `[kernel]`"),
    (&["krt-prefsrc"], "`source`, under `[kernel]`"),
    (&["long-lived-graceful-restart"], "`long-lived-stale-time`"),
    (&["next-hop-self"], "the default: steadyd is the next hop of what it sends"),
    (&["soft-reconfiguration", "soft-reconfiguration-inbound", "import-table", "import-keep-filtered"], "always on: received routes are kept"),
    (&["send-community"], "always on: communities are sent unless `export` removes them"),
    (&["extended-nexthop", "extended-next-hop", "capability-extended-nexthop"], "always on for a session by IPv6"),
];

fn ours(key: &str) -> Option<&'static str> {
    let key = key.to_lowercase().replace(['_', ' '], "-");
    KEYS.iter().find(|(theirs, _)| theirs.contains(&&*key)).map(|(_, ours)| *ours)
}

/// What to write in place of a key of other software.
pub(crate) fn advice(key: &str) -> Option<String> {
    ours(key).map(|ours| format!("in steadyd that is {ours}"))
}

/// The software that a text which is not TOML is plainly meant for.
pub(crate) fn software_of(text: &str) -> Option<&'static str> {
    let mut starts =
        [("router bgp ", "FRR"), ("protocol bgp", "BIRD"), ("template bgp", "BIRD")].into_iter();
    let found = starts.find(|(start, _)| text.lines().any(|line| line.starts_with(start)));
    found.filter(|_| !text.contains("[router]")).map(|(_, software)| software)
}
