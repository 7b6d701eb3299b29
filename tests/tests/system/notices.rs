//! What is configured happens, or the operator is told.

use super::metrics::{METRICS, metric};
use super::plan::steadyd;
use super::*;
use steadyd_proto::{Family, Message, RefreshMark};

#[test]
fn a_trusted_bird_in_our_as_or_in_another_moves_away_from_a_drained_router() {
    for asn in [65001, 65002] {
        let host = Host::new("bird");
        let mut routers = ["a", "b"].map(Router::new);
        let mut sessions = String::new();
        for (n, router) in (1..).zip(&mut routers) {
            link(n, router, &host);
            let entry = neighbor("bird", &format!("10.0.{n}.2"), asn, "trusted = true");
            router.start(
                &config(65001, &format!("originate = '20.0.0.0/8'\n{entry}"))
                    .replace("id = '1.", &format!("id = '{n}.")),
            );
            sessions += &format!(
                "protocol bgp {{ local as {asn}; neighbor 10.0.{n}.1 as 65001; direct; allow bgp_local_pref; ipv4 {{ import all; export none; }}; }}"
            );
        }
        let bird = Bird::start(&host, &format!("router id 9.9.9.9;\n{sessions}"));
        wait_eq(|| bird.ask("show route").matches("via").count(), 2);
        for (command, next_hop) in
            [("undrain", "10.0.1.1"), ("drain", "10.0.2.1"), ("undrain", "10.0.1.1")]
        {
            routers[0].sh(&format!("steadyd {command}"));
            wait_eq(|| bird.attribute("20.0.0.0/8", "BGP.next_hop"), next_hop);
        }
    }
}

#[test]
fn a_refresh_that_begins_twice_removes_what_the_second_leaves_out() {
    let star = Star::running(1);
    let mut open = Peer::open(1);
    open.capabilities.enhanced_refresh = true;
    let peer = Peer::establish_with(&star.hosts[0], "10.0.1.1", &open);
    let announce = |count| peer.announce_all(&prefixes(0..count), &attributes(&[1]), "10.0.1.2");
    announce(2);
    peer.end_of_rib();
    for count in [2, 1] {
        peer.send(&Message::refresh_mark(Family::Ipv4, RefreshMark::Begin));
        announce(count);
    }
    peer.send(&Message::refresh_mark(Family::Ipv4, RefreshMark::End));
    star.flush(1, &peer);
    assert_eq!(installed(&star.router), ["20.0.0.0/24"]);
}

#[test]
fn the_cause_of_a_refusal_stays_while_bird_closes_connections_unread() {
    let mut star = Star::wired(1);
    star.start("", "passive = false\nrole = 'customer'\nconnect-retry = '100ms'");
    let session = "protocol bgp { local as 1; neighbor 10.0.1.1 as 65001; local role provider; ipv4 { import all; export none; }; }";
    let _bird = Bird::start(&star.hosts[0], &format!("router id 9.9.9.9;\n{session}"));
    let r = &star.router;
    r.wait_down("p1", "role");
    let attempts = || r.neighbor("p1")["messages_sent"]["open"].as_u64().unwrap();
    let before = attempts();
    wait_until("more attempts", || attempts() > before + 3);
    assert!(r.neighbor("p1")["reason"].as_str().unwrap().contains("role"), "{}", r.neighbor("p1"));
}

#[test]
fn a_router_that_has_sent_too_many_prefixes_goes_on_saying_so() {
    let routers = restart::network(2, &[(1, 2)], "", "connect-retry = '100ms'");
    routers[0].change("connect-retry", "max-prefixes = 1\nconnect-retry");
    let seen = || routers[1].neighbor("r1");
    routers[1].wait_down("r1", "too many prefixes");
    wait_until("more attempts", || seen()["messages_sent"]["open"].as_u64() > Some(5));
    assert!(seen()["reason"].as_str().unwrap().contains("too many prefixes"), "{}", seen());
}

#[test]
fn a_neighbor_that_is_disabled_by_key_or_by_command_has_the_metric_that_silences_its_alert() {
    let mut star = Star::wired(1);
    star.start(METRICS, "disabled = true");
    for (command, expected) in
        [("show neighbors", 1.0), ("neighbor enable", 0.0), ("neighbor disable", 1.0)]
    {
        star.router.sh(&format!("steadyd {command} p1"));
        assert_eq!(metric(&star.router, "steadyd_neighbor_disabled"), Some(expected));
    }
}

#[test]
fn a_route_that_a_dead_lan_outranks_is_shown_as_unused_until_the_sysctl_is_set() {
    let star = Star::running(2);
    let r = &star.router;
    let peer = star.peer(1);
    peer.announce("10.0.2.0/24", &[1], "10.0.1.2");
    peer.announce("fd00:2::/64", &[1], "fd00:1::2");
    star.hosts[1].sh("ip link set e2 down");
    let state = |prefix, address| {
        let is_used = r.sh(&format!("ip route get {address}")).contains("dev e1");
        (r.route(prefix)["kernel"].as_str().unwrap_or_default().to_owned(), is_used)
    };
    let note = "unused: the route on e2 wins though it has no carrier; set the sysctl ignore_routes_with_linkdown";
    wait_eq(|| state("10.0.2.0/24", "10.0.2.9"), (note.to_owned(), false));
    // IPv6 gives its subnets a metric above ours.
    wait_eq(|| state("fd00:2::/64", "fd00:2::9"), ("installed".to_owned(), true));
    r.sysctl("net.ipv4.conf.all.ignore_routes_with_linkdown", "1").unwrap();
    wait_eq(|| state("10.0.2.0/24", "10.0.2.9"), ("installed".to_owned(), true));
}

#[test]
fn without_router_advertisements_of_our_own_the_neighbor_is_still_found() {
    let [mut a, mut b] = ["a", "b"].map(Router::new);
    a.link("e0", &b, "e0").unwrap();
    b.sh("nft 'table inet seen { chain in { type filter hook input priority 0; icmpv6 type nd-router-advert counter; }; }'");
    let entry = "[neighbor.up]\ninterface = 'e*'\nasn = 'domain'";
    a.start(&config(65001, &format!("{entry}\nrouter-advertisements = false")));
    b.start(&config(65002, &format!("originate = '20.0.0.0/8'\n{entry}")));
    wait_eq(|| a.kernel_count(), 1);
    let has_heard_one = || !b.sh("nft list table inet seen").contains("packets 0 ");
    assert!(!has_heard_one());
    a.change("= false", "= true");
    wait_until("an advertisement", has_heard_one);
    assert_eq!(a.neighbor("up@e0")["flaps"], 0);
}

#[test]
fn what_will_not_do_as_it_seems_to_loads_with_a_warning() {
    let directory = tempfile::tempdir().unwrap();
    let cases = [
        ("import = 'set-local 200; accept'", Some("local")),
        ("import = 'add-delay 5ms; accept'", Some("delay")),
        ("import = 'accept; set-pref 200'", Some("never")),
        ("import = 'if ipv4 { accept } else { reject }; inflate 1'", Some("never")),
        ("import = 'accept'\nbfd = true\nbfd-interval = 50", Some("BFD will take 150 s")),
        ("import = 'if ipv4 { accept }; reject'\nbfd = true\nbfd-interval = '50ms'", None),
    ];
    for (keys, words) in cases {
        let file =
            config(65001, &neighbor("a", "10.0.0.1", 7, &format!("export = 'accept'\n{keys}")));
        std::fs::write(directory.path().join("r.toml"), file).unwrap();
        let (status, _, said) = steadyd(directory.path(), "check -c r.toml");
        let warning = said.lines().find(|line| line.starts_with("warning"));
        assert_eq!((status, warning.is_some()), (0, words.is_some()), "{keys}: {said}");
        assert!(warning.unwrap_or("").contains(words.unwrap_or("")), "{keys}: {said}");
    }
}

#[test]
fn all_routes_for_an_address_begin_with_the_one_that_packets_follow() {
    let star = Star::running(1);
    let peer = star.peer(1);
    peer.announce("192.0.0.0/16", &[1], "10.0.1.2");
    peer.announce("192.0.2.0/24", &[1], "10.0.1.2");
    peer.announce("192.0.2.0/25", &[1, 65001], "10.0.1.2");
    star.flush(1, &peer);
    let shown = star.router.show("routes --all 192.0.2.1");
    let shown: Vec<_> = shown
        .as_array()
        .unwrap()
        .iter()
        .map(|route| format!("{} {}", route["prefix"], route["chosen"]))
        .collect();
    assert_eq!(shown, ["\"192.0.2.0/24\" true", "\"192.0.2.0/25\" false"]);
}
