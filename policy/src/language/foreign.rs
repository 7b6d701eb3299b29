//! The words of BIRD's filters and FRR's route maps, and ours for the same.

/// Each row has their words, with `-` for `_` and without a leading `set` or `match`.
type Dictionary = &'static [(&'static [&'static str], &'static str)];

#[rustfmt::skip]
const STATEMENTS: Dictionary = &[
    (&["local-pref", "local-preference", "localpref", "bgp-local-pref", "preference", "weight", "pref"],
        "`set-pref 200` where a route enters the domain, and `lower-pref 10` between members"),
    (&["metric", "bgp-med", "med"], "`set-med 10`"),
    (&["community", "large-community", "extcommunity", "bgp-community", "bgp-large-community", "bgp-ext-community",
       "bgp-community.add", "bgp-large-community.add", "bgp-ext-community.add"], "`add-community 65000:1`"),
    (&["comm-list", "delete-community", "del-community", "bgp-community.delete", "bgp-large-community.delete",
       "bgp-ext-community.delete"], "`remove-community 65000:*`"),
    (&["as-path", "as-path-prepend", "prepend-as", "bgp-path", "bgp-path.prepend"], "`prepend 2`"),
    (&["ip", "ipv6", "next-hop", "nexthop", "bgp-next-hop", "gw"], "`set-next-hop 192.0.2.1`"),
    (&["next-hop-self"], "nothing: steadyd is the next hop of what it sends"),
    (&["dest", "blackhole"], "`discard`"),
    (&["permit", "allow", "pass", "all"], "`accept`"),
    (&["deny", "drop", "block", "none"], "`reject`"),
    (&["call", "route-map", "filter", "function"], "the name of a `[policy]` by itself"),
    (&["then", "elif", "elsif", "case"], "`if CONDITION { … } else if CONDITION { … }`"),
    (&["print", "printn"], "`reject \"a reason\"`, which `show routes --rejected` shows"),
];

#[rustfmt::skip]
const CONDITIONS: Dictionary = &[
    (&["net", "net.ip", "network", "destination"], "`prefix 192.0.2.0/24 le 32`, or `prefix in SET`"),
    (&["ip", "prefix-list", "prefix-set", "address"], "`prefix in SET`"),
    (&["net.len", "prefix-length", "prefix-len", "prefixlen", "masklen"], "`prefix 0.0.0.0/0 ge 25`, or `prefix ::/0 ge 49`"),
    (&["net.type", "family", "address-family", "inet", "inet6"], "`ipv4` or `ipv6`"),
    (&["as-path", "aspath", "bgp-path", "path", "regexp"], "`path-has 64511`, or `path-matches \"^64511 \"`"),
    (&["bgp-path.len", "as-path-length", "path-len"], "`path-length > 10`"),
    (&["bgp-path.last", "bgp-path.last-nonaggregated", "origin", "source-as", "as", "asn"], "`origin-as 64511`"),
    (&["bgp-path.first", "peer-as", "remote-as"], "`path-matches \"^64511_\"`"),
    (&["bgp-community", "bgp-large-community", "bgp-ext-community", "large-community", "extcommunity", "community-list"],
        "`community 65000:1`"),
    (&["local-pref", "local-preference", "localpref", "bgp-local-pref", "preference"], "`pref > 100`"),
    (&["metric", "bgp-med"], "`med > 10`"),
    (&["roa-check", "roa", "validation-state", "ovs"], "`rpki invalid`"),
    (&["bgp-next-hop", "nexthop", "gw"], "`next-hop in SET`, or `next-hop is-neighbor`"),
    (&["source", "proto", "source-protocol"], "`protocol static`, in `[redistribute]`"),
    (&["ifname"], "`interface \"eth*\"`, in `[redistribute]`"),
];

fn look_up(dictionary: Dictionary, word: &str) -> Option<String> {
    let word = word.to_lowercase().replace('_', "-");
    let word = ["set-", "match-"].iter().find_map(|verb| word.strip_prefix(verb)).unwrap_or(&word);
    let (_, ours) = dictionary.iter().find(|(theirs, _)| theirs.contains(&word))?;
    Some(format!("in steadyd that is {ours}"))
}

/// Advice for a statement of other software. `next` is the word after it.
pub(super) fn statement(word: &str, next: &str) -> Option<String> {
    match word {
        "set" => look_up(STATEMENTS, next),
        "match" => Some("in steadyd that is `if CONDITION { … }`".into()),
        _ => look_up(STATEMENTS, word),
    }
}

/// BIRD can put the value first, and the name after a `~` in the `rest`.
pub(super) fn condition(word: &str, rest: &str) -> Option<String> {
    let (_, after) = rest.split(['{', ';', '\n']).next()?.split_once('~').unwrap_or_default();
    let name = after.split_whitespace().next().unwrap_or_default();
    look_up(CONDITIONS, word).or_else(|| look_up(CONDITIONS, name))
}

/// Advice for what stands where nothing of ours can.
pub(super) fn stray(rest: &str) -> Option<String> {
    let words = [("&&", "`and`"), ("||", "`or`"), ("!", "`not`")];
    match words.iter().find(|(theirs, _)| rest.starts_with(theirs)) {
        Some((_, ours)) => Some(format!("in steadyd that is {ours}")),
        None => look_up(STATEMENTS, "then").filter(|_| rest.starts_with("then")),
    }
}
