//! Our route server beside a BIRD that the real arouteserver has configured for the same clients.

use super::examples::repository;
use super::*;
use fastrand::Rng;
use std::collections::BTreeMap;
use steadyd_proto::{Attributes, EncodedAttributes, NextHop, Origin, Prefix, RouterId};

const SERVER_AS: u32 = 999;
/// Client `n` is host `3 + n`. Router IDs rise with the AS, so that the last tie-breaks agree.
/// The last stays down, and is only another address of its AS.
const CLIENTS: [u32; 8] = [11, 12, 12, 13, 14, 200_001, 200_002, 12];
const UP: usize = CLIENTS.len() - 1;
/// Every client's AS set has its own AS, and these.
const ORIGINS: [u32; 2] = [21, 22];
const BLOCKS: usize = 6;

/// A client may announce inside three of the blocks of each family.
fn blocks(asn: u32) -> impl Iterator<Item = usize> {
    (0..3).map(move |n| (asn as usize + n) % BLOCKS)
}

fn block(n: usize, ipv6: bool) -> String {
    if ipv6 { format!("2a00:{:x}::/32", n + 1) } else { format!("20.{n}.0.0/16") }
}

fn address(client: usize, ipv6: bool) -> String {
    format!("{}{}", if ipv6 { "fd00::" } else { "10.0.0." }, 3 + client)
}

fn steadyd_config() -> String {
    let lab = std::fs::read_to_string(repository().join("docker/labs/exchange/rs.toml")).unwrap();
    let mut text = lab[lab.find("[router]").unwrap()..]
        .replace("64500", &SERVER_AS.to_string())
        .replace("2001:db8::66", "fd00::66");
    for (n, asn) in CLIENTS.into_iter().enumerate() {
        for (family, ipv6) in [("ipv4", false), ("ipv6", true)] {
            let prefixes = Vec::from_iter(blocks(asn).map(|n| block(n, ipv6) + "+"));
            let asns = [asn, ORIGINS[0], ORIGINS[1]];
            let keys = format!(
                "group = 'clients'\nfamilies = '{family}'\nprefix-set = {prefixes:?}\nas-set = {asns:?}"
            );
            text += &neighbor(&format!("c{n}-{family}"), &address(n, ipv6), asn, &keys);
        }
    }
    text
}

const GENERAL: &str = "
cfg:
  rs_as: 999
  router_id: 10.0.0.2
  path_hiding: True
  filtering:
    next_hop: {policy: same-as}
    ipv4_pref_len: {min: 8, max: 24}
    ipv6_pref_len: {min: 16, max: 48}
    max_as_path_len: 64
    never_via_route_servers: {peering_db: False}
    irrdb: {allow_longer_prefixes: True, tag_as_set: False, peering_db: False}
    max_prefix: {peering_db: {enabled: False}}
    roles: {enabled: True}
  blackhole_filtering:
    policy_ipv4: rewrite-next-hop
    policy_ipv6: rewrite-next-hop
    rewrite_next_hop_ipv4: 10.0.0.66
    rewrite_next_hop_ipv6: 'fd00::66'
    add_noexport: True
    client_community: {peering_db: False}
  graceful_shutdown: {enabled: True, local_pref: 0}
  communities:
    do_not_announce_to_any: {std: '0:rs_as', lrg: 'rs_as:0:0'}
    do_not_announce_to_peer: {std: '0:peer_as', lrg: 'rs_as:0:peer_as'}
    announce_to_peer: {std: 'rs_as:peer_as', lrg: 'rs_as:1:peer_as'}
    prepend_once_to_any: {std: '65501:rs_as', lrg: 'rs_as:101:0'}
    prepend_twice_to_any: {std: '65502:rs_as', lrg: 'rs_as:102:0'}
    prepend_thrice_to_any: {std: '65503:rs_as', lrg: 'rs_as:103:0'}
    prepend_once_to_peer: {std: '65511:peer_as', lrg: 'rs_as:101:peer_as'}
    prepend_twice_to_peer: {std: '65512:peer_as', lrg: 'rs_as:102:peer_as'}
    prepend_thrice_to_peer: {std: '65513:peer_as', lrg: 'rs_as:103:peer_as'}
";

/// Stands where bgpq4 would ask the IRR, and prints a file for the AS and family of its arguments.
const LOCAL_IRR: &str = r#"#!/bin/sh
case " $* " in *" -4 "*) kind=4 ;; *" -6 "*) kind=6 ;; *) kind=asns ;; esac
for word; do case $word in AS[0-9]*) exec cat /run/irr-$word-$kind ;; esac; done
"#;

/// The host has no way out, so arouteserver can use only what is written here.
fn start_bird(host: &Host) {
    let mut clients = String::from("clients:\n");
    for (n, asn) in CLIENTS.into_iter().enumerate() {
        let addresses = [false, true].map(|ipv6| address(n, ipv6));
        clients += &format!(
            "  - {{asn: {asn}, ip: {addresses:?}, cfg: {{filtering: {{irrdb: {{as_sets: ['AS{asn}:AS-ALL']}}}}}}}}\n"
        );
        let asns = serde_json::json!({"asn_list": [asn, ORIGINS[0], ORIGINS[1]]});
        for name in [format!("AS{asn}"), format!("AS{asn}:AS-ALL")] {
            host.write(&format!("irr-{name}-asns"), &asns.to_string());
            for (kind, longest) in [(4, 32), (6, 128)] {
                let entry = |n| serde_json::json!({"prefix": block(n, kind == 6), "exact": false, "less-equal": longest});
                let list =
                    serde_json::json!({"prefix_list": Vec::from_iter(blocks(asn).map(entry))});
                host.write(&format!("irr-{name}-{kind}"), &list.to_string());
            }
        }
    }
    host.write("clients.yml", &clients);
    host.write("general.yml", GENERAL);
    host.write("bgpq4", LOCAL_IRR);
    host.write("logging.local", "log stderr { warning, error, fatal, bug };");
    let venv = repository().join("target/arouteserver").display().to_string();
    host.sh(&format!(
        "cd /run; chmod +x bgpq4; mkdir cache; ln -s {venv}/lib/python3*/site-packages/pierky/arouteserver package
         printf '%s\\n' 'templates_dir: package/templates' 'cfg_bogons: package/config.d/bogons.yml' \
             'logging_config_file: package/config.d/log.ini' 'bgpq3_path: /run/bgpq4' 'check_new_release: False' >arouteserver.yml
         {venv}/bin/arouteserver bird --cfg /run/arouteserver.yml --target-version 2.0.11 \
             --use-local-files logging --local-files-dir /run -o bird.conf"
    ));
    host.spawn(&["bird", "-f", "-c", "/run/bird.conf", "-s", "/run/bird.ctl"]).unwrap();
}

/// Mostly one of the client's own.
fn draw_prefix(rng: &mut Rng, asn: u32, ipv6: bool) -> Prefix {
    let n = if rng.u8(..8) == 0 {
        rng.usize(..BLOCKS)
    } else {
        blocks(asn).nth(rng.usize(..3)).unwrap()
    };
    let part = rng.u8(..3);
    let text = match (rng.u8(..12), ipv6) {
        (0, false) => "192.168.0.0/24".into(),
        (0, true) => "2001:db8::/48".into(),
        (1..3, false) => format!("20.{n}.0.{part}/32"),
        (1..3, true) => format!("2a00:{:x}::{part}/128", n + 1),
        (_, false) => format!("20.{n}.{part}.0/24"),
        (_, true) => format!("2a00:{:x}:{part}::/48", n + 1),
    };
    text.parse().unwrap()
}

fn draw_community(rng: &mut Rng) -> String {
    let target = CLIENTS[rng.usize(..CLIENTS.len())];
    let times = rng.u32(1..4);
    let [standard, large] = match rng.u8(..8) {
        0 | 1 => [format!("0:{target}"), format!("999:0:{target}")],
        2 | 3 => [format!("999:{target}"), format!("999:1:{target}")],
        4 => ["0:999".into(), "999:0:0".into()],
        5 => [format!("6551{times}:{target}"), format!("999:10{times}:{target}")],
        6 => [format!("6550{times}:999"), format!("999:10{times}:0")],
        _ => [["7:7", "no-export", "rt:7:7"][times as usize - 1].into(), "7:7:7".into()],
    };
    if target <= 65535 && rng.bool() { standard } else { large }
}

/// It avoids the differences in choice that docs/route-server.md lists: a prefix has one MED, and two
/// routers of one AS have the same path if it is equally long.
fn draw_route(rng: &mut Rng, asn: u32, prefix: Prefix) -> Attributes {
    let path = match rng.u8(..16) {
        0 => vec![asn, 21, 21, 23],
        1 => vec![asn, 64512, 21, 21, 21],
        2 => vec![7, asn],
        3..7 => vec![asn, 21],
        7..10 => vec![asn, asn, 22],
        _ => vec![asn],
    };
    let mut route = attributes(&path);
    route.origin = [Origin::Igp, Origin::Igp, Origin::Incomplete][rng.usize(..3)];
    route.med = prefix.to_string().contains('1').then_some(prefix.length().into());
    let special = ["blackhole", "blackhole", "graceful-shutdown"].get(rng.usize(..12));
    let communities = Vec::from_iter((0..rng.usize(..4)).map(|_| draw_community(rng)));
    for community in communities.iter().map(String::as_str).chain(special.copied()) {
        steadyd_policy::add_community(&mut route, community).unwrap();
    }
    if rng.u8(..30) == 0 {
        route.edit_extras(|extras| extras.only_to_customer = Some(7));
    }
    route
}

/// One client's sessions of one family: with steadyd, and with BIRD.
struct Client {
    n: usize,
    ipv6: bool,
    sessions: [Peer; 2],
    announced: Vec<Prefix>,
}

impl Client {
    fn join(host: &Host, n: usize, ipv6: bool) -> Client {
        let mut open = Peer::open(CLIENTS[n]);
        open.id = RouterId::new(n as u32 + 1).unwrap();
        let server = |n| format!("{}{n}", if ipv6 { "fd00::" } else { "10.0.0." });
        let sessions = [1, 2].map(|n| Peer::establish_with(host, &server(n), &open));
        Client { n, ipv6, sessions, announced: Vec::new() }
    }

    fn announce(&self, prefix: Prefix, route: &Attributes, through: usize) {
        let next_hop = match address(through, self.ipv6).parse().unwrap() {
            std::net::IpAddr::V4(address) => NextHop::V4(address),
            std::net::IpAddr::V6(global) => {
                NextHop::Both(global, format!("fe80::{}", 3 + through).parse().unwrap())
            }
        };
        let encoded = EncodedAttributes::new(route, true);
        for session in &self.sessions {
            session.pack(|packer| packer.announce(&encoded, next_hop, [prefix]));
        }
    }

    fn act(&mut self, rng: &mut Rng) {
        if rng.u8(..4) == 0 && !self.announced.is_empty() {
            let prefix = self.announced.swap_remove(rng.usize(..self.announced.len()));
            return self.sessions.iter().for_each(|session| session.withdraw_all(&[prefix]));
        }
        let prefix = draw_prefix(rng, CLIENTS[self.n], self.ipv6);
        let through = [0, 3, UP, UP].get(rng.usize(..24)).copied().unwrap_or(self.n);
        self.announce(prefix, &draw_route(rng, CLIENTS[self.n], prefix), through);
        self.announced.push(prefix);
    }

    fn tables(&self) -> [BTreeMap<Prefix, (std::sync::Arc<Attributes>, NextHop)>; 2] {
        self.sessions.each_ref().map(|session| session.heard(|heard| heard.routes.clone()))
    }

    fn differences(&self) -> Vec<String> {
        let [ours, birds] = self.tables();
        let different =
            ours.keys().chain(birds.keys()).filter(|prefix| ours.get(prefix) != birds.get(prefix));
        let line = |prefix| {
            format!(
                "client {}, {prefix}: {:?} and BIRD's {:?}",
                self.n,
                ours.get(prefix),
                birds.get(prefix)
            )
        };
        different.take(1).map(line).collect()
    }
}

#[test]
fn every_client_ends_with_the_routes_that_bird_gives_it() {
    let mut server = Router::new("rs");
    let bird = Host::new("bird");
    let hosts = Vec::from_iter((0..UP).map(|n| Host::new(&format!("c{n}"))));
    let _switch = lan(&[&*server, &bird].into_iter().chain(&hosts).collect::<Vec<_>>());
    server.start(&steadyd_config());
    start_bird(&bird);
    let both = |(n, host)| [false, true].map(|ipv6| Client::join(host, n, ipv6));
    let mut clients = Vec::from_iter(hosts.iter().enumerate().flat_map(both));

    let seed = std::env::var("STEADYD_SEED").map_or(0, |text| text.parse().unwrap());
    let mut rng = Rng::with_seed(seed);
    let mut seen = BTreeMap::<&str, usize>::new();
    for round in 1..=20 {
        for _ in 0..300 {
            let at = rng.usize(..clients.len());
            clients[at].act(&mut rng);
        }
        // Once a client has everyone's mark from both servers, they have been through all before it.
        let mark = |client: &Client| -> Prefix {
            let n = blocks(CLIENTS[client.n]).next().unwrap();
            let last = 100 + client.n;
            if client.ipv6 {
                format!("2a00:{:x}:{last}::/48", n + 1)
            } else {
                format!("20.{n}.{last}.0/24")
            }
            .parse()
            .unwrap()
        };
        for client in &clients {
            let mut route = attributes(&[CLIENTS[client.n]]);
            route.med = Some(round);
            client.announce(mark(client), &route, client.n);
        }
        for client in &clients {
            let others =
                clients.iter().filter(|other| other.ipv6 == client.ipv6 && other.n != client.n);
            wait_until("the marks", || {
                let has_marks = |table: &BTreeMap<_, (std::sync::Arc<Attributes>, _)>| {
                    others.clone().all(|other| {
                        table.get(&mark(other)).is_some_and(|route| route.0.med == Some(round))
                    })
                };
                client.tables().iter().all(has_marks)
            });
        }
        wait_eq(
            || Vec::from_iter(clients.iter().flat_map(Client::differences)),
            Vec::<String>::new(),
        );

        let chosen = server.routes();
        for (prefix, (route, next_hop)) in
            clients.iter().flat_map(|client| client.tables()[0].clone())
        {
            let best = &chosen[&prefix.to_string()]["path"];
            let is_of_best = route.path.first().map(|asn| u64::from(asn.get())) == best[0].as_u64();
            let is_longer = route.path.len() > best.as_array().unwrap().len();
            let kinds = [
                ("not the best", !is_of_best),
                ("prepended", is_of_best && is_longer),
                ("blackholed", next_hop.to_string().ends_with("66")),
            ];
            kinds
                .into_iter()
                .for_each(|(kind, is_so)| *seen.entry(kind).or_default() += usize::from(is_so));
        }
    }
    assert!(seen.values().all(|&count| count > 200), "{seen:?}");

    // BIRD compares MED only within one AS, and so goes by router ID here.
    let prefix = "20.0.200.0/24".parse().unwrap();
    for (at, med) in [(0, 20), (2, 10)] {
        let mut route = attributes(&[CLIENTS[at / 2]]);
        route.med = Some(med);
        clients[at].announce(prefix, &route, at / 2);
    }
    wait_eq(
        || clients[8].sessions.each_ref().map(|session| session.path("20.0.200.0/24")),
        ["12", "11"],
    );
}
