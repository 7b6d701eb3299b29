//! Every key of the configuration. The reader refuses what is not listed here, and the JSON
//! Schema is made from it.

use serde_json::{Map, Value, json};

/// What a key holds, as far as an editor can check it.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Shape {
    Bool,
    Integer(u64, u64),
    Text,
    /// An AS number or a duration.
    NumberOrText,
    /// A number, with a fraction or a unit.
    Weight,
    OneOf(&'static [&'static str]),
    /// Or a single item.
    List(&'static Shape),
    Table(&'static [Key]),
    /// A table whose keys are the operator's own names.
    Named(&'static Shape),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Key {
    pub(crate) name: &'static str,
    pub(crate) shape: Shape,
    doc: &'static str,
}

use Shape::*;

const fn key(name: &'static str, shape: Shape, doc: &'static str) -> Key {
    Key { name, shape, doc }
}

const U32: u64 = u32::MAX as u64;
const PORT: Shape = Integer(1, 65535);

#[rustfmt::skip]
pub(crate) const FILE: &[Key] = &[
    key("router", Table(ROUTER), "This router."),
    key("domain", Table(DOMAIN), "The ASes that share an order, and so the promise of convergence."),
    key("class", Named(&Table(CLASS)), "Kinds of traffic that pick their own routes under a partial order."),
    key("redistribute", Table(REDISTRIBUTE), "Routes to take from the kernel."),
    key("kernel", Table(KERNEL), "How routes are installed."),
    key("control", Table(CONTROL), "The socket that commands use."),
    key("metrics", Table(METRICS), "Prometheus metrics."),
    key("prefix-set", Named(&List(&Text)), "Named lists of `PREFIX [ge N] [le N]`."),
    key("policy", Named(&Text), "Named policy text."),
    key("group", Named(&Table(NEIGHBOR)), "Keys that neighbors inherit with `group`."),
    key("neighbor", Named(&Table(NEIGHBOR)), "The routers that this one speaks to."),
    key("test", List(&Table(TEST)), "What policies should make of a route. A failing test is an error."),
];

#[rustfmt::skip]
const ROUTER: &[Key] = &[
    key("asn", NumberOrText, "This router's AS number. Required."),
    key("id", Text, "Its router ID, written like an IPv4 address. Required."),
    key("originate", List(&Text), "Prefixes to announce, whether or not the kernel has them."),
    key("originate-policy", Text, "Policy that runs on them. Default: accept."),
    key("listen", List(&Text), "The addresses on which sessions are accepted. Default: all."),
    key("software", OneOf(&["steadyd", "other"]), "With other, this describes another vendor's router for steadyd plan."),
    key("port", PORT, "The port on which they are accepted. Default: 179."),
];

#[rustfmt::skip]
const DOMAIN: &[Key] = &[
    key("asns", List(&NumberOrText), "AS numbers, and ranges such as \"65001-65099\". Our own is always in."),
    key("order", Text, "What best means. Default: lex(pref, hops)."),
    key("max-routes", Integer(1, 16), "Under a partial order, the most routes kept for a prefix. Default: 4."),
];

#[rustfmt::skip]
pub(crate) const CLASS: &[Key] = &[
    key("order", Text, "A total order that extends the domain's. Required."),
    key("table", Integer(1, U32), "The kernel table for its routes. Required."),
    key("dscp", Integer(1, 63), "The DSCP of its packets."),
    key("fwmark", Integer(1, U32), "Or their firewall mark."),
];

#[rustfmt::skip]
const REDISTRIBUTE: &[Key] = &[
    key("connected", Text, "Policy that picks among the subnets of this router's addresses."),
    key("static", Text, "Policy that picks among the kernel's static routes."),
];

#[rustfmt::skip]
const KERNEL: &[Key] = &[
    key("install", Bool, "Whether to install routes. Default: true."),
    key("max-paths", Integer(1, 256), "The most next hops of one route. Default: 16."),
    key("off-link-multipath", Bool, "Share traffic among tied routes through different off-link members. Default: false."),
    key("table", Integer(1, U32), "The routing table. Default: 254, the main one."),
    key("metric", Integer(1, U32), "The metric of our routes. Default: 20."),
    key("protocol", Integer(5, 255), "The protocol number that marks routes and nexthops as ours. Default: 179."),
    key("source", List(&Text), "The preferred source address of our routes; one for each family."),
    key("stale-time", NumberOrText, "How long stale routes, ours or a neighbor's, wait for End-of-RIB. Default: 120s."),
];

#[rustfmt::skip]
const CONTROL: &[Key] = &[
    key("socket", Text, "Its path. Default: control.sock in the unit's runtime directory, /run/steadyd."),
];

#[rustfmt::skip]
const METRICS: &[Key] = &[
    key("listen", Text, "The address and port of /metrics and /healthz. Default: off."),
];

#[rustfmt::skip]
pub(crate) const NEIGHBOR: &[Key] = &[
    key("address", Text, "The neighbor's address."),
    key("interface", Text, "The interface that it is on. Without an address, a neighbor is found on each that matches; * and ? are wildcards."),
    key("router-advertisements", Bool, "Send them where a neighbor is looked for by its interface. Default: true."),
    key("range", Text, "In place of an address: accept any neighbor that connects from this prefix."),
    key("max-neighbors", Integer(1, 65535), "The most neighbors from that range. Default: 256."),
    key("disabled", Bool, "Keep the session down. Default: false."),
    key("password", Text, "The TCP MD5 secret, of up to 80 bytes."),
    key("password-file", Text, "A file with that secret."),
    key("ttl-security", Bool, "Send with a TTL of 255, and drop what has come too far (GTSM). Default: false."),
    key("bfd", Bool, "Watch the way to a TCP neighbor with BFD. Default: false."),
    key("bfd-interval", NumberOrText, "The time between BFD packets. Default: 300ms."),
    key("bfd-multiplier", Integer(1, 255), "How many it may miss. Default: 3."),
    key("graceful-restart", Bool, "Keep each other's routes through a restart. Default: true."),
    key("restart-time", NumberOrText, "How long it is to keep ours. Default: 120s."),
    key("remove-private-as", Bool, "Leave private AS numbers out of paths sent to this outside neighbor. Default: false."),
    key("asn", NumberOrText, "Its AS number, or \"domain\" or \"outside\" for any AS of that kind."),
    key("group", Text, "The group whose keys it inherits."),
    key("description", Text, "A note for people."),
    key("import", Text, "Policy for its routes. Default: accept from a member, reject from outside."),
    key("export", Text, "Policy for routes sent to it. Default: accept to a member, reject to outside."),
    key("families", List(&OneOf(&["ipv4", "ipv6"])), "The address families to exchange. Default: both."),
    key("transport", OneOf(&["tcp", "udp"]), "How to reach it; udp is for members. Default: tcp."),
    key("key", List(&Text), "The secret that signs UDP datagrams. Of two, the first signs and either is accepted."),
    key("key-file", Text, "A file with that secret, or with two on a line each."),
    key("authenticate", Bool, "Set to false to run UDP without a key. Default: true."),
    key("packet-size", Integer(576, 9216), "The largest IP packet to send by UDP, if the path carries it. Default: 1280."),
    key("passive", Bool, "Never connect, only accept. Default: false."),
    key("port", PORT, "The port to connect to. Default: 179."),
    key("local-address", Text, "The address to connect from. Default: the kernel's choice."),
    key("multihop", Integer(1, 255), "The TTL, for a neighbor that is not on a connected subnet."),
    key("hold-time", NumberOrText, "The hold time to offer; 0 for none. Default: 90s, and by UDP 10s."),
    key("send-hold-time", NumberOrText, "How long it may refuse to read. Default: 8m, or twice the hold time."),
    key("connect-retry", NumberOrText, "The longest wait between attempts to connect. Default: 10s."),
    key("max-prefixes", Integer(1, U32), "The session is closed when it offers more at one time. Default: 4000000."),
    key("max-prefixes-warning", Integer(1, U32), "A warning is logged when it sends more. Default: nine tenths of max-prefixes."),
    key("max-prefixes-retry", NumberOrText, "How long the session then stays down. Default: 5m."),
    key("check-first-as", Bool, "Reject paths that do not start with its AS; false for a route server. Default: true."),
    key("accept-as-set", Bool, "Accept paths with an AS_SET. Default: false."),
    key("role", OneOf(&["customer", "peer", "provider"]), "What it is to us: gives the usual ranking and valley-free export."),
    key("distance", Weight, "This link's distance. Default: 1, if the order uses it."),
    key("delay", Weight, "Its delay, in milliseconds or like \"250us\"."),
    key("bandwidth", Weight, "Its bandwidth, in Mbit/s or like \"10Gbit\"."),
    key("reliability", Weight, "Its reliability, as a fraction or like \"99.9%\"."),
    key("local", Weight, "This router's own liking for its routes; higher is better. Default: 0."),
    key("add-path", Bool, "Offer ADD-PATH. Default: true under a partial order."),
    key("reflector-client", Bool, "Reflect routes to and from this trusted router of our AS. Default: false."),
    key("trusted", Bool, "Admit a member that runs other software. Makes the promise conditional."),
    key("allow-reentry", Bool, "Admit routes that left the domain and came back. Makes the promise conditional."),
];

#[rustfmt::skip]
pub(crate) const TEST: &[Key] = &[
    key("name", Text, "What to call it when it fails."),
    key("neighbor", Text, "The neighbor whose policy runs. Required."),
    key("direction", OneOf(&["import", "export"]), "Which of its policies. Required."),
    key("prefix", Text, "The route's prefix. Required."),
    key("path", List(&NumberOrText), "Its AS path. Default: the neighbor's AS on import; on export none, as our own route."),
    key("communities", List(&Text), "Its communities."),
    key("pref", Integer(0, U32), "Its preference. Default: 100."),
    key("med", Integer(0, U32), "Its MED."),
    key("expect", OneOf(&["accept", "reject"]), "The verdict. Required."),
    key("expect-reason", Text, "Words that the reason for rejecting it must hold."),
    key("expect-path", List(&NumberOrText), "Its path afterwards; on export as it is sent."),
    key("expect-communities", List(&Text), "All its communities afterwards."),
    key("expect-pref", Integer(0, U32), "Its preference afterwards."),
    key("expect-med", Integer(0, U32), "Its MED afterwards."),
];

/// A JSON Schema of the configuration, for editors.
pub fn json_schema() -> Value {
    let mut schema = shape(Table(FILE));
    schema["$schema"] = json!("http://json-schema.org/draft-07/schema#");
    schema["title"] = json!("steadyd configuration");
    schema["required"] = json!(["router"]);
    schema["properties"]["router"]["required"] = json!(["asn", "id"]);
    schema
}

fn shape(of: Shape) -> Value {
    match of {
        Bool => json!({"type": "boolean"}),
        Integer(min, max) => json!({"type": "integer", "minimum": min, "maximum": max}),
        Text => json!({"type": "string"}),
        NumberOrText => json!({"type": ["integer", "string"]}),
        Weight => json!({"type": ["number", "string"]}),
        OneOf(words) => json!({"enum": words}),
        List(item @ Table(_)) => json!({"type": "array", "items": shape(*item)}),
        List(item) => json!({"anyOf": [{"type": "array", "items": shape(*item)}, shape(*item)]}),
        Named(item) => json!({"type": "object", "additionalProperties": shape(*item)}),
        Table(keys) => {
            let properties = keys.iter().map(|key| {
                let mut property = shape(key.shape);
                property["description"] = json!(key.doc);
                (key.name.to_owned(), property)
            });
            let properties: Map<_, _> = properties.collect();
            json!({"type": "object", "additionalProperties": false, "properties": properties})
        }
    }
}
