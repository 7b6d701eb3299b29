//! A route server.

use super::examples::{Lab, repository};
use super::plan::{planned, steadyd};
use super::*;
use serde_json::json;
use steadyd_proto::{Attributes, EncodedAttributes, NextHop, Prefix};

const SERVER: &str = "10.0.0.1";
const SCHEME: &str = "obey-announce; obey-prepend; obey-blackhole; scrub-control; accept";

/// A route server in AS 65001 at host 1 of a LAN. Client `c<n>` is host `n`, and in AS `n` by default.
struct Exchange {
    server: Router,
    hosts: Vec<Host>,
    _switch: Host,
}

fn client(n: u32, asn: u32, keys: &str) -> String {
    neighbor(&format!("c{n}"), &format!("10.0.0.{n}"), asn, &format!("group = 'clients'\n{keys}"))
}

fn server_config(group: &str, rest: &str) -> String {
    config(
        65001,
        &format!("[group.clients]\nrole = 'route-server-client'\npassive = true\n{group}\n{rest}"),
    )
}

fn with_communities(path: &[u32], communities: &[&str]) -> Attributes {
    let mut route = attributes(path);
    for community in communities {
        steadyd_policy::add_community(&mut route, community).unwrap();
    }
    route
}

fn prefix(text: &str) -> [Prefix; 1] {
    [text.parse().unwrap()]
}

impl Exchange {
    fn start(last: u32, config: &str) -> Exchange {
        let mut server = Router::new("rs");
        let hosts: Vec<_> = (2..=last).map(|n| Host::new(&format!("c{n}"))).collect();
        let _switch = lan(&[&*server].into_iter().chain(&hosts).collect::<Vec<_>>());
        server.start(config);
        Exchange { server, hosts, _switch }
    }

    fn plain(last: u32, group: &str) -> Exchange {
        Exchange::start(
            last,
            &server_config(group, &String::from_iter((2..=last).map(|n| client(n, n, "")))),
        )
    }

    #[track_caller]
    fn peer(&self, n: u32, asn: u32) -> Peer {
        Peer::establish(&self.hosts[n as usize - 2], SERVER, asn)
    }
}

#[test]
fn a_route_passes_untouched_and_is_not_installed() {
    let exchange = Exchange::plain(3, "");
    let [from, to] = [2, 3].map(|n| exchange.peer(n, n));
    let mut route = with_communities(&[2, 2, 7], &["no-export", "1:2", "1:2:3", "rt:1:2"]);
    route.med = Some(50);
    let not_transitive = steadyd_proto::ExtendedCommunity([0x40, 4, 0, 2, 0, 0, 0, 1]);
    route.edit_extras(|extras| extras.extended_communities.push(not_transitive));
    from.announce_all(&prefix("20.0.0.0/24"), &route, "10.0.0.2");
    route.edit_extras(|extras| extras.only_to_customer = Some(65001));
    wait_eq(|| to.route("20.0.0.0/24").as_deref().cloned(), Some(route.clone()));
    assert_eq!(to.next_hop("20.0.0.0/24").unwrap(), "10.0.0.2");
    assert_eq!(to.heard(|heard| heard.open.as_ref().unwrap().capabilities.role), Some(1));

    let shown = exchange.server.route("20.0.0.0/24");
    assert_eq!((&shown["served"], &shown["multipath"]), (&json!(true), &json!([])));
    assert_eq!((from.count(), installed(&exchange.server).len()), (0, 0));

    from.announce_all(&prefix("20.0.0.0/24"), &route, "10.0.0.2");
    wait_eq(|| to.count(), 0);
    assert!(exchange.server.sh("steadyd show routes --rejected c2").contains("leak"));
}

#[test]
fn link_local_next_hops_stay_on_their_link_and_ipv6_ones_go_to_those_who_can_take_them() {
    let by_ipv6 =
        |n: u32| neighbor(&format!("v{n}"), &format!("fd00::{n}"), n, "group = 'clients'");
    let far = neighbor("far", "fd00:9::2", 9, "group = 'clients'");
    let rest = by_ipv6(2) + &by_ipv6(3) + &client(4, 4, "") + &client(5, 5, "") + &far;
    let exchange = Exchange::start(5, &server_config("", &rest));
    let distant = Host::new("far");
    link(9, &exchange.server, &distant);
    let speak = |host, address, asn| {
        let mut open = Peer::open(asn);
        open.capabilities.extended_next_hop = true;
        Peer::establish_with(host, address, &open)
    };
    let from = speak(&exchange.hosts[0], "fd00::1", 2);
    let near = speak(&exchange.hosts[1], "fd00::1", 3);
    let far = speak(&distant, "fd00:9::1", 9);
    let [old, other] = [4, 5].map(|n| exchange.peer(n, n));

    let global = "fd00::2".parse().unwrap();
    let both = NextHop::Both(global, "fe80::2".parse().unwrap());
    let encoded = EncodedAttributes::new(&attributes(&[2]), true);
    for text in ["2001:db8:2::/48", "20.0.0.0/24"] {
        from.pack(|packer| packer.announce(&encoded, both, prefix(text)));
        let next_hop =
            |peer: &Peer| peer.heard(|heard| Some(heard.routes.get(&prefix(text)[0])?.1));
        wait_eq(|| [next_hop(&near), next_hop(&far)], [Some(both), Some(NextHop::Global(global))]);
    }
    other.announce("20.0.0.0/24", &[5, 5, 5], "10.0.0.5");
    wait_eq(|| [old.path("20.0.0.0/24"), near.path("20.0.0.0/24")], ["5 5 5", "2"]);
}

#[test]
fn a_next_hop_must_be_of_the_clients_own_as() {
    let rest = client(2, 2, "next-hops = '192.0.2.9'") + &client(3, 2, "") + &client(4, 4, "");
    let exchange = Exchange::start(4, &server_config("", &rest));
    let (from, to) = (exchange.peer(2, 2), exchange.peer(4, 4));
    let next_hops = ["10.0.0.4", SERVER, "10.0.0.77", "10.0.0.2", "10.0.0.3", "192.0.2.9"];
    for (n, next_hop) in (0..).zip(next_hops) {
        from.announce_all(&prefixes(n..n + 1), &attributes(&[2]), next_hop);
    }
    let held =
        || to.heard(|heard| Vec::from_iter(heard.routes.values().map(|route| route.1.to_string())));
    wait_eq(held, next_hops[3..].to_vec());
    let rejected = exchange.server.sh("steadyd show routes --rejected c2");
    assert_eq!(rejected.matches("no known address of its AS").count(), 3, "{rejected}");

    let sibling = exchange.peer(3, 2);
    to.announce_all(&prefixes(4..5), &attributes(&[4, 4]), "10.0.0.4");
    wait_eq(|| ["20.0.3.0/24", "20.0.4.0/24"].map(|prefix| sibling.path(prefix)), ["2", "4 4"]);

    exchange.server.change("10.0.0.3'", "10.0.0.77'");
    wait_eq(held, ["10.0.0.77", "10.0.0.2", "192.0.2.9"].to_vec());
}

#[test]
fn a_client_that_may_not_have_the_best_route_gets_the_next_and_every_command_says_so() {
    let exchange = Exchange::plain(5, &format!("export = '{SCHEME}'"));
    let server = &exchange.server;
    let peers = [2, 3, 4, 5].map(|n| exchange.peer(n, n));
    let paths = || peers.each_ref().map(|peer| peer.path("20.0.0.0/24"));
    let best = with_communities(&[2], &["0:4", "65001:102:5", "9:9"]);
    peers[0].announce_all(&prefixes(0..1), &best, "10.0.0.2");
    peers[1].announce("20.0.0.0/24", &[3, 3], "10.0.0.3");
    wait_eq(paths, ["3 3", "2", "3 3", "2 2 2"]);
    assert_eq!(peers[1].route("20.0.0.0/24").unwrap().communities().len(), 1);

    let said = server.sh("steadyd explain 20.0.0.0/24 --to c4");
    for words in
        ["To c4: not the route from c2: policy: its sender keeps", "To c4: sent the route from c3"]
    {
        assert!(said.contains(words) && !said.contains("To c5"), "{said}");
    }
    assert_eq!(
        [" scrub-control", " obey-announce?  yes", " obey-announce?  no"]
            .map(|step| said.matches(step).count()),
        [1; 3]
    );
    let sent = server.show("routes --advertised c4");
    assert_eq!((&sent[0]["neighbor"], &sent[0]["chosen"]), (&json!("c3"), &json!(false)));

    let files = &server.run_directory();
    let announce = |n, more| {
        format!(
            "[[announce]]\nrouter = 'steadyd'\nneighbor = 'c{n}'\nprefix = '20.0.0.0/24'\n{more}\n"
        )
    };
    server.write(
        "sent.toml",
        &(announce(2, "communities = ['0:4', '65001:102:5', '9:9']")
            + &announce(3, "path = [3, 3]")),
    );
    for n in 2..=5 {
        let plan =
            planned(files, &format!("steadyd.toml --announce sent.toml --advertised steadyd:c{n}"));
        assert_eq!(plan, server.show(&format!("routes --detail --advertised c{n}")));
    }
    let (_, explained, _) =
        steadyd(files, "explain 20.0.0.0/24 --to c4 --plan steadyd.toml --announce sent.toml");
    assert_eq!(explained.replace("steadyd.toml", "/run/steadyd.toml"), said);

    server.write("steadyd.toml", &server.file().replace("obey-announce; ", ""));
    let said = server.sh("steadyd reload --dry-run");
    assert!(said.starts_with("20.0.0.0/24: sent to c4\n"), "{said}");
    let updates = || peers.each_ref().map(|peer| peer.heard(|heard| heard.update_count));
    let before = updates();
    server.sh("steadyd reload");
    wait_eq(paths, ["3 3", "2", "2", "2 2 2"]);
    peers[1].withdraw("20.0.0.0/24");
    wait_eq(paths, ["", "2", "2", "2 2 2"]);
    assert_eq!(updates(), [before[0] + 1, before[1], before[2] + 1, before[3]]);
}

#[test]
fn clients_and_other_neighbors_share_only_our_own_routes() {
    let upstream = neighbor("up", "10.0.0.4", 4, "open");
    let rest = client(2, 2, "") + &client(3, 3, "") + &upstream;
    let text = server_config("", &rest).replace("[router]", "[router]\noriginate = '192.0.2.0/24'");
    let exchange = Exchange::start(4, &text);
    let [a, b, up] = [2, 3, 4].map(|n| exchange.peer(n, n));
    up.announce_all(&prefixes(0..2), &attributes(&[4, 4]), "10.0.0.4");
    a.announce_all(&prefixes(1..3), &attributes(&[2]), "10.0.0.2");
    let through_up = |prefix: &str| (prefix.to_owned(), "10.0.0.4%lan".to_owned());
    wait_eq(|| exchange.server.kernel(), ["20.0.0.0/24", "20.0.1.0/24"].map(through_up).into());
    let table = ["20.0.0.0/24", "20.0.1.0/24", "20.0.2.0/24", "192.0.2.0/24"];
    wait_eq(|| table.map(|prefix| b.path(prefix)), ["", "2", "2", "65001"]);
    wait_eq(|| table.map(|prefix| up.path(prefix)), ["", "", "", "65001"]);
    assert_eq!(b.next_hop("192.0.2.0/24").unwrap(), SERVER);
}

#[test]
fn a_restart_withdraws_nothing_from_a_client() {
    let mut exchange = Exchange::plain(4, "");
    let join = |exchange: &Exchange, n: u32| {
        Peer::establish_with(&exchange.hosts[n as usize - 2], SERVER, &Peer::open_graceful(n))
    };
    let (from, to) = (join(&exchange, 2), join(&exchange, 3));
    from.announce("20.0.0.0/24", &[2], "10.0.0.2");
    wait_eq(|| to.count(), 1);
    exchange.server.end("SIGUSR2");
    exchange.server.resume();
    let to = join(&exchange, 3);
    to.end_of_rib();
    let restart =
        to.heard(|heard| heard.open.as_ref().unwrap().capabilities.graceful_restart).unwrap();
    assert_eq!(restart.forwarding[steadyd_proto::Family::Ipv4], Some(true));
    assert_eq!(exchange.server.neighbor("c2")["awaited"], true);
    assert!(to.heard(|heard| heard.end_of_rib.is_empty()));
    let from = join(&exchange, 2);
    from.announce("20.0.0.0/24", &[2], "10.0.0.2");
    from.end_of_rib();
    wait_until("End-of-RIB", || to.heard(|heard| !heard.end_of_rib.is_empty()));
    assert_eq!(to.count(), 1);
}

#[test]
fn bird_with_add_path_gets_every_route_that_it_may_have() {
    let rest =
        String::from_iter((2..=4).map(|n| client(n, n, ""))) + &client(5, 5, "add-path = true");
    let exchange = Exchange::start(5, &server_config(&format!("export = '{SCHEME}'"), &rest));
    let bird = Bird::without_kernel(
        &exchange.hosts[3],
        "router id 5.5.5.5; protocol bgp server { local as 5; neighbor 10.0.0.1 as 65001; connect delay time 1;
         ipv4 { add paths on; import all; export none; }; }",
    );
    let peers = [2, 3, 4].map(|n| exchange.peer(n, n));
    for (n, peer) in (2..).zip(&peers) {
        let route = with_communities(&[n], &[if n == 3 { "0:5" } else { "1:1" }]);
        peer.announce_all(&prefixes(0..1), &route, &format!("10.0.0.{n}"));
    }
    let next_hops = || {
        let shown = bird.ask("show route");
        (2..=4).filter(|n| shown.contains(&format!("via 10.0.0.{n} "))).collect::<Vec<_>>()
    };
    wait_eq(next_hops, vec![2, 4]);
    peers[0].withdraw("20.0.0.0/24");
    wait_eq(next_hops, vec![4]);
    let offered = bird.ask("show protocols all server");
    let ours = offered.split("Neighbor capabilities").nth(1).unwrap();
    assert!(ours.contains("TX: ipv4") && !ours.contains("RX: ipv4"), "{offered}");
}

#[test]
fn the_exchange_lab_carries_packets_straight_between_four_kinds_of_client() {
    let lab = Lab::start("exchange");
    let clients = ["bird", "frr", "gobgp", "openbgpd"];
    for (from, node) in (1..).zip(clients) {
        for to in (1..=4).filter(|&to| to != from) {
            lab.wait_shows(
                node,
                &format!("ip route get 198.18.{to}.1"),
                &format!("via 10.0.0.{to} "),
            );
            lab.wait_shows(
                node,
                &format!("ping -c1 -W1 -I 198.18.{from}.1 198.18.{to}.1"),
                "ttl=64",
            );
        }
    }
    lab.wait_shows("gobgp", "ip route show 198.18.9.0/24", "via 10.0.0.2 ");
    lab.wait_shows("openbgpd", "ip route show 198.18.9.0/24", "via 10.0.0.1 ");
    lab.wait_shows(
        "rs",
        "steadyd show routes --rejected | grep 198.18.7.0",
        "not in its prefix set",
    );
    assert_eq!(lab.on("rs", "ip route show proto 179"), "");

    lab.on("bird", "birdc enable attacked");
    for node in &clients[1..] {
        lab.wait_shows(node, "ip route show 198.18.1.66", "via 10.0.0.66 ");
    }
}

#[test]
fn a_plan_pairs_the_routers_of_one_as_and_sends_no_packet_through_the_server() {
    let files = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(files.path().join(name), text).unwrap();
    let blackholes = "[policy]\nblackhole-next-hop = 'set-next-hop 10.0.0.66'\n";
    let clients = client(2, 2, "") + &client(3, 2, "") + &client(4, 2, "") + &client(5, 5, "");
    let server = server_config(&format!("export = '{SCHEME}'"), &(clients + blackholes));
    write("rs.toml", &server.replace("1.1.10.2", SERVER));
    for (n, asn) in [(2, 2), (3, 2), (5, 5)] {
        let keys = "role = 'route-server'\nexport = 'if prefix 0.0.0.0/0 ge 32 { add-community blackhole }; accept'";
        let own = format!(
            "[router]\nasn = {asn}\nid = '10.0.0.{n}'\noriginate = ['20.{n}.0.0/16', '21.0.0.{n}/32']\n"
        );
        write(&format!("r{n}.toml"), &(own + &neighbor("server", SERVER, 65001, keys)));
    }
    for (address, way) in [("20.3.0.1", "r5 -> r3 (delivered)"), ("21.0.0.3", "r5 (")] {
        let (status, printed, findings) =
            steadyd(files.path(), &format!("plan . --router r5 --trace {address}"));
        assert!(
            status == 0 && printed.contains(way) && !printed.contains("black hole"),
            "{printed}{findings}"
        );
    }
    assert!(
        steadyd(files.path(), "plan . --dot 21.0.0.3")
            .1
            .contains("[label=\"10.0.0.66\", shape=box]")
    );
}

#[test]
fn the_how_to_is_the_lab() {
    let read = |path: &str| std::fs::read_to_string(repository().join(path)).unwrap();
    let lab = read("docker/labs/exchange/rs.toml").replace(r#", "lab.toml""#, "");
    assert!(read("docs/exchange.md").contains(&lab));
    let (_, generated, _) =
        steadyd(&repository().join("docker/labs/exchange"), "generate clients members.json");
    assert_eq!(generated, read("docker/labs/exchange/clients.toml"));
}
