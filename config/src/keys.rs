//! Every key of the configuration, declared once. The reader refuses what is not listed here, and takes
//! bounds and defaults from here.

use crate::Config;
use crate::key::Shape::*;
use crate::key::{Key, Shape, flag, key};
use std::time::Duration;

const U32: u64 = u32::MAX as u64;
const PORT: Shape = Integer(1, 65535);
const BGP_PORT: u64 = 179;
pub(crate) const LONGEST_TIMER: Duration = seconds(65535);
pub(crate) const LONGEST_STALE_TIME: Duration =
    seconds(steadyd_proto::LongLived::MAX_SECONDS as u64);
pub(crate) const DEFAULT_MAX_PREFIXES: u32 = 4_000_000;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[rustfmt::skip]
pub(crate) const FILE: &[Key] = &[
    key("include", List(&Text), "Further files, whose tables are merged with these."),
    key("router", Table(ROUTER), "This router.").required(),
    key("domain", Table(DOMAIN), "The ASes that share an order, and so the promise of convergence."),
    key("class", Named(&Table(CLASS)), "Kinds of traffic that pick their own routes under a partial order.")
        .needs_restart(|a, b| a.domain.classes != b.domain.classes || a.kernel.classes != b.kernel.classes),
    key("redistribute", Table(REDISTRIBUTE), "Routes to take from the kernel."),
    key("aggregate", Named(&Table(AGGREGATE)), "Prefixes that are announced while a route inside them is chosen."),
    key("rpki", Table(RPKI), "Where the records for the conditions `rpki` and `aspa` come from."),
    key("kernel", Table(KERNEL), "How routes are installed."),
    key("control", Table(CONTROL), "The socket that commands use."),
    key("metrics", Table(METRICS), "Prometheus metrics."),
    key("bmp", Named(&Table(BMP)), "Collectors that are sent our routes by BMP."),
    key("looking-glass", Table(LOOKING_GLASS), "A web page that shows the neighbors and routes."),
    key("prefix-set", Named(&Either(&List(&Text), &Table(SET))), "Named lists of `PREFIX [ge N] [le N]`, or files with them."),
    key("as-set", Named(&Either(&List(&NumberOrText), &Table(SET))), "Named lists of AS numbers and ranges, or files with them."),
    key("policy", Named(&Text), "Named policy text."),
    key("group", Named(&Table(NEIGHBOR)), "Keys that neighbors inherit with `group`."),
    key("neighbor", Named(&Table(NEIGHBOR)), "The routers that this one speaks to."),
    key("test", List(&Table(TEST)), "What policies should make of a route. A failing test is an error."),
];

#[rustfmt::skip]
const ROUTER: &[Key] = &[
    key("asn", NumberOrText, "This router's AS number.").required(),
    key("id", Text, "Its router ID, written like an IPv4 address.").required(),
    key("originate", List(&Text), "Prefixes to announce, whether or not the kernel has them."),
    key("originate-policy", Text, "[Policy](policy.md) that runs on them, and on aggregates.").otherwise("`accept`"),
    flag("discard-originated", false, "Install a [blackhole](own-routes.md#unused-addresses) for each prefix of `originate`, at the worst metric. Without one, packets for its unused parts follow a shorter prefix, and can loop."),
    key("listen", List(&Text), "The addresses on which sessions are accepted.").otherwise("all")
        .needs_restart(|a, b| a.listen.addresses != b.listen.addresses),
    key("port", PORT, "The port on which sessions are accepted.").or(BGP_PORT)
        .needs_restart(|a, b| a.listen.port != b.listen.port),
    key("vrf", Text, "The [VRF](kernel.md#vrfs) that its sessions and routes stay in.").otherwise("none")
        .needs_restart(|a, b| a.kernel.vrf != b.kernel.vrf),
    key("software", OneOf(&["steadyd", "other"]), "`\"other\"` describes [another vendor's router](plan.md#mixed-networks), for `plan` only.").otherwise("`\"steadyd\"`"),
];

#[rustfmt::skip]
const DOMAIN: &[Key] = &[
    key("asns", List(&NumberOrText), "AS numbers, and ranges such as `\"65001-65099\"`. Our own is always in.").otherwise("our own"),
    key("order", Text, "What [best](orders.md) means.").otherwise("`lex(pref, hops)`")
        .needs_restart(|a, b| a.domain.order() != b.domain.order()),
    key("max-routes", Integer(1, 16), "Under a partial order, the most routes kept for a prefix.").or(4)
        .needs_restart(|a, b| a.domain.max_routes != b.domain.max_routes),
];

#[rustfmt::skip]
pub(crate) const CLASS: &[Key] = &[
    key("order", Text, "A total order that extends the domain's.").required(),
    key("table", Integer(1, U32), "The kernel table for its routes.").required(),
    key("dscp", Integer(1, 63), "The DSCP of its packets. A class has this or `fwmark`."),
    key("fwmark", Integer(1, U32), "The firewall mark of its packets."),
];

#[rustfmt::skip]
const REDISTRIBUTE: &[Key] = &[
    key("connected", Text, "Policy that picks among the subnets of the addresses on interfaces that are up, `lo` included."),
    key("static", Text, "Policy that picks among routes of protocol `static` or `boot`, blackholes included, in the main table and ours."),
    key("kernel", Text, "Policy that picks among the [routes of every protocol](kernel.md#taking-routes-from-the-kernel) but ours, in the same tables."),
];

#[rustfmt::skip]
pub(crate) const AGGREGATE: &[Key] = &[
    flag("summary-only", false, "Send no neighbor the routes inside it."),
];

#[rustfmt::skip]
const RPKI: &[Key] = &[
    key("servers", List(&Text), "Up to eight [caches](rpki.md#caches) as `\"HOST:PORT\"`, in order of preference."),
    key("file", Text, "A [file of records](rpki.md#a-file), which is read again when it changes. It counts while no cache has any, and in `plan` and policy tests."),
    key("start-wait", Time(seconds(0), seconds(600)), "How long a start waits for a cache before it uses and passes on learned routes.").or_time(seconds(30)),
    key("max-records", Integer(1, 100_000_000), "A cache that sends more is dropped.").or(4_000_000),
];

#[rustfmt::skip]
pub(crate) const SET: &[Key] = &[
    key("file", List(&Text), "The files with its entries.").required(),
];

#[rustfmt::skip]
pub(crate) const KERNEL: &[Key] = &[
    flag("install", true, "Whether to install routes. If false, next hops need not be reachable.")
        .needs_restart(|a, b| a.kernel.install != b.kernel.install),
    key("filter", Text, "Policy that says [which chosen routes are installed](kernel.md#installing-only-some-routes). If a member may be sent routes that we learned, it makes the promise [conditional](promise.md#conditions).").otherwise("`accept`"),
    key("max-paths", Integer(1, 256), "The most next hops of one route.").or(16),
    flag("off-link-multipath", false, "Share traffic among tied routes through different [off-link members](promise.md#ibgp)."),
    flag("weighted-multipath", false, "Share traffic among tied routes by their [link bandwidths](fabric.md#weighted-multipath), and advertise the sum."),
    key("table", Integer(1, U32), "The routing table. 254 is the main one, and 255 is refused.").or(254)
        .needs_restart(|a, b| a.kernel.table != b.kernel.table),
    key("metric", Integer(1, U32), "The metric of our routes.").or(20)
        .needs_restart(|a, b| a.kernel.metric != b.kernel.metric),
    key("protocol", Integer(5, 255), "Marks routes and nexthops as ours. Whatever else carries it is removed, so a second daemon with the same number refuses to start.").or(179)
        .needs_restart(|a, b| a.kernel.protocol != b.kernel.protocol),
    key("source", List(&Text), "The preferred source address of our routes; at most one for each family. While no interface has it, routes are installed without it.")
        .needs_restart(|a, b| a.kernel.source != b.kernel.source),
    key("stale-time", Time(seconds(0), seconds(4095)), "How long stale routes wait for End-of-RIB: ours after a start, and a neighbor's after it has reconnected.").or_time(seconds(120)),
];

#[rustfmt::skip]
const CONTROL: &[Key] = &[
    key("socket", Text, "The socket that commands use. A relative path starts in the working directory.").otherwise("`control.sock` in `$RUNTIME_DIRECTORY` or `/run/steadyd`")
        .needs_restart(|a, b| a.control_socket != b.control_socket),
    key("max-announced", Integer(0, 10_000_000), "How many prefixes programs may [announce](announce.md). A lower number withdraws none.").or(200_000),
];

#[rustfmt::skip]
const METRICS: &[Key] = &[
    key("listen", Text, "The address and port of [`/metrics` and `/healthz`](metrics.md).").otherwise("off")
        .needs_restart(|a, b| a.metrics != b.metrics),
];

#[rustfmt::skip]
pub(crate) const BMP: &[Key] = &[
    key("address", Text, "The [collector](collectors.md#bmp), as `\"HOST:PORT\"`.").required(),
    key("monitor", List(&OneOf(&["pre-policy", "post-policy", "loc-rib"])), "What it is sent: `\"pre-policy\"`, `\"post-policy\"` and `\"loc-rib\"`.").otherwise("all three"),
];

#[rustfmt::skip]
const LOOKING_GLASS: &[Key] = &[
    key("listen", Text, "The address and port of the [looking glass](looking-glass.md).").otherwise("off")
        .needs_restart(|a, b| a.looking_glass.listen != b.looking_glass.listen),
    key("max-routes", Integer(1, 10_000), "The most routes in one answer.").or(500),
    key("max-queries", Integer(1, 60_000), "How many queries one client may make in a minute.").or(60),
];

#[rustfmt::skip]
pub(crate) const NEIGHBOR: &[Key] = &[
    key("address", Text, "The neighbor's address. `\"fe80::1%eth1\"` gives the interface too."),
    key("interface", Text, "The interface that it is on. Needed with a link-local address. Alone, it [finds the neighbor](#neighbors-without-an-address), and `*` and `?` are wildcards.").otherwise("any"),
    flag("router-advertisements", true, "Whether to [send them](#neighbors-without-an-address) where `interface` alone finds the neighbor."),
    key("range", Text, "In place of `address`: accept whoever connects from this prefix. A [link-local one](fabric.md#many-hosts-on-one-vlan) needs `interface`, which may have wildcards."),
    key("max-neighbors", Integer(1, 65535), "The most neighbors from a `range`.").or(256),
    flag("disabled", false, "Keep the session down."),
    key("asn", NumberOrText, "Its AS number, or `\"domain\"` or `\"outside\"` for any AS of that kind.").required(),
    key("local-as", NumberOrText, "The AS that we [appear as](#another-as-number) to this outside neighbor, in place of our own.").otherwise("our own"),
    key("group", Text, "The group whose keys it inherits."),
    key("description", Text, "A note for people."),
    key("import", Text, "[Policy](policy.md) for its routes.").otherwise("member: `accept`; outside: `reject`, with a warning"),
    key("export", Text, "[Policy](policy.md) for the routes sent to it.").otherwise("as for `import`"),
    flag("default-originate", false, "Send it a [default route](own-routes.md#default-routes) of each family, whatever we hold and whatever `export` says. For a member it makes the promise [conditional](promise.md#conditions)."),
    key("families", List(&OneOf(&["ipv4", "ipv6"])), "`\"ipv4\"`, `\"ipv6\"` or both, on one session of either family.").otherwise("both"),
    key("transport", OneOf(&["tcp", "udp"]), "`\"tcp\"` or, between members, [`\"udp\"`](udp.md).").otherwise("`\"tcp\"`"),
    key("key", Secret, "The secret that signs UDP datagrams. Of two, the first signs and either is accepted."),
    key("key-file", Text, "A file with one such secret on each line. Its path starts at the configuration's directory."),
    flag("authenticate", true, "Set false to run UDP without a key."),
    key("packet-size", Integer(576, 9216), "The largest IP packet to send by UDP. steadyd [finds out](udp.md#packet-size) if the path carries less.").or(1280),
    key("password", Secret, "The TCP MD5 secret, of up to 80 bytes. A change resets the session, and one that the kernel has [no room](operations.md#sysctls) for blocks it."),
    key("password-file", Text, "A file with that secret."),
    flag("ttl-security", false, "GTSM: send with a TTL of 255, and drop what has come further than `multihop`, or one hop."),
    flag("bfd", false, "[Watch the way](changes.md#bfd) to a TCP neighbor with BFD."),
    key("bfd-interval", Time(millis(10), seconds(60)), "The time between BFD packets.").or_time(millis(300)),
    key("bfd-multiplier", Integer(1, 255), "How many BFD packets it may miss.").or(3),
    flag("graceful-restart", true, "Keep each other's routes through a [restart](changes.md#restart)."),
    key("restart-time", Time(seconds(1), seconds(steadyd_proto::Restart::MAX_SECONDS as u64)), "How long it is to keep our routes through a restart.").or_time(seconds(120)),
    key("long-lived-stale-time", Time(seconds(1), LONGEST_STALE_TIME), "After that, keep each other's routes for up to so long as a [last resort](changes.md#long-outages) (RFC 9494). For a member it makes the promise [conditional](promise.md#conditions).").otherwise("off"),
    flag("passive", false, "Never connect, only accept. After our restart FRR does not connect until it has dropped our routes."),
    key("port", PORT, "The port to connect to.").or(BGP_PORT),
    key("local-address", Text, "The address to connect from, and the only one that it may connect to.").otherwise("the kernel's choice"),
    key("multihop", Integer(1, 255), "The TTL, for a neighbor that is not on a connected subnet. Without it the TTL is 1, or in our own AS 255. For a member it makes the promise [conditional](promise.md#conditions)."),
    flag("resolve-via-default", false, "Let its next hops resolve through a [default route](kernel.md#next-hops) that is not steadyd's."),
    key("hold-time", NumberOrText, "The hold time to offer. By TCP 0, or 3 to 65535 whole seconds; by UDP at least `\"100ms\"`.").otherwise("90; by UDP 10"),
    key("send-hold-time", NumberOrText, "How long it may refuse to read. More than the hold time.").otherwise("8 minutes, or twice the hold time"),
    key("connect-retry", Time(millis(100), LONGEST_TIMER), "The longest wait between attempts to connect. The first is 100 ms, and each doubles.").or_time(seconds(10)),
    key("max-prefixes", Integer(1, U32), "The session is closed when it offers more at one time, accepted or not. Stale routes do not count, nor do those that have come back to our AS or domain.").or(DEFAULT_MAX_PREFIXES as u64),
    key("max-prefixes-ipv4", Integer(1, U32), "The same for its IPv4 routes alone."),
    key("max-prefixes-ipv6", Integer(1, U32), "The same for its IPv6 routes alone."),
    key("max-prefixes-action", OneOf(&["close", "hold"]), "With `\"hold\"` the session stays, these limits count accepted routes, and further ones are [held back](#limits-on-prefixes). That makes the promise [conditional](promise.md#conditions).").otherwise("`\"close\"`"),
    key("max-prefixes-out", Integer(1, U32), "The most routes that it is sent. Further ones are held back. For a member it makes the promise [conditional](promise.md#conditions)."),
    key("max-prefixes-warning", Integer(1, U32), "A warning is logged when it sends more.").otherwise("nine tenths of `max-prefixes`"),
    key("max-prefixes-retry", Time(seconds(1), LONGEST_TIMER), "How long a session that sent too many stays down.").or_time(seconds(300)),
    flag("remove-private-as", false, "To an outside neighbor, leave out every private AS number but ours and its own."),
    key("check-first-as", Bool, "Reject paths that do not start with its AS. An empty one is always rejected.").otherwise("true, unless it is a route server"),
    flag("accept-as-set", false, "Accept paths with an AS_SET (RFC 9774)."),
    key("role", OneOf(&["customer", "peer", "provider", "route-server", "route-server-client"]), "[What it is to us](orders.md#roles): `\"customer\"`, `\"peer\"`, `\"provider\"`, `\"route-server\"` or [`\"route-server-client\"`](route-server.md)."),
    key("prefix-set", Either(&List(&Text), &Table(SET)), "What `neighbor-prefixes` stands for in its policies: the name of a set, or a set written as under `[prefix-set]`."),
    key("as-set", Either(&List(&NumberOrText), &Table(SET)), "The same for `neighbor-asns`."),
    key("next-hops", List(&Text), "For a route server's client, further addresses that its AS [may name](route-server.md#next-hops) as next hop."),
    key("distance", Weight, "The link's distance, as a [weight](orders.md).").otherwise("1, if the order uses it"),
    key("delay", Weight, "The link's delay, in milliseconds or like `\"250us\"`."),
    key("bandwidth", Weight, "The link's bandwidth, in Mbit/s or like `\"10Gbit\"`."),
    key("reliability", Weight, "The link's reliability, as a fraction or like `\"99.9%\"`."),
    key("local", Weight, "This router's own liking for its routes; higher is better.").otherwise("0"),
    key("add-path", Bool, "Offer ADD-PATH both ways. It may send 256 paths to a prefix, and is sent those of `send-paths`. A route server only sends paths: all that the client may have.").otherwise("true under a partial order, or if `send-paths` needs it"),
    key("send-paths", OneOf(&["best", "equal", "all"]), "[Which routes](fabric.md#more-than-the-best-path) it is sent: `\"best\"`; `\"equal\"`, those that tie; or `\"all\"`. At most 16. A change resets the session.").otherwise("`\"best\"`"),
    key("allow-own-as", Integer(0, 10), "How often [our AS may stand](fabric.md#one-as-for-many-routers) in its paths. For an outside neighbor it makes the promise [conditional](promise.md#conditions).").or(0),
    flag("reflector-client", false, "[Reflect](orders.md#inside-one-as) routes to and from this trusted router of our AS."),
    flag("trusted", false, "Admit a member that runs other software, under the default order only. Makes the promise [conditional](promise.md#conditions)."),
    flag("allow-reentry", false, "Admit routes that left the domain and came back. Makes the promise [conditional](promise.md#conditions)."),
];

#[rustfmt::skip]
pub(crate) const TEST: &[Key] = &[
    key("name", Text, "What to call it when it fails."),
    key("neighbor", Text, "The neighbor whose policy runs.").required(),
    key("direction", OneOf(&["import", "export"]), "Which of its policies: `\"import\"` or `\"export\"`.").required(),
    key("prefix", Text, "The route's prefix.").required(),
    key("path", List(&NumberOrText), "Its AS path.").otherwise("on import the neighbor's AS; on export none, as our own route"),
    key("communities", List(&Text), "Its communities."),
    key("pref", Integer(0, U32), "Its preference.").otherwise("100"),
    key("med", Integer(0, U32), "Its MED."),
    key("next-hop", Text, "Its next hop, on import and at a route server.").otherwise("on import the neighbor's address"),
    key("rpki", OneOf(&["valid", "invalid", "not-found"]), "Its state: `\"valid\"`, `\"invalid\"` or `\"not-found\"`.").otherwise("as `[rpki] file` says"),
    key("expect", OneOf(&["accept", "reject", "discard"]), "The verdict: `\"accept\"`, `\"reject\"`, or `\"discard\"` for a route that is accepted as a blackhole.").required(),
    key("expect-reason", Text, "Words that the reason for rejecting it must hold."),
    key("expect-path", List(&NumberOrText), "Its path afterwards; on export, as it is sent."),
    key("expect-communities", List(&Text), "All its communities afterwards."),
    key("expect-pref", Integer(0, U32), "Its preference afterwards."),
    key("expect-med", Integer(0, U32), "Its MED afterwards."),
    key("expect-next-hop", Text, "The next hop that export sets."),
];

/// The keys whose values are masked when a line is quoted.
pub(crate) fn secret_names() -> impl Iterator<Item = &'static str> {
    NEIGHBOR.iter().filter(|key| matches!(key.shape, Secret)).map(|key| key.name)
}

/// The keys that only a restart can change, as far as they differ.
pub(crate) fn fixed_changes(old: &Config, new: &Config) -> Vec<String> {
    let has_changed = |key: &&Key| key.fixed.is_some_and(|differs| differs(old, new));
    let mut changes = Vec::new();
    for section in FILE {
        if has_changed(&section) {
            changes.push(format!("[{}]", section.name));
        }
        for key in section.inner().iter().filter(has_changed) {
            changes.push(format!("[{}] {}", section.name, key.name));
        }
    }
    changes
}
