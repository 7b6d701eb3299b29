//! A restart waits for exactly those whose routes it needs, and leaves nothing behind.

use super::commands::run;
use super::metrics::{METRICS, metric};
use super::*;

/// Whoever is waited for in vain then holds the test up for longer than its patience.
const PATIENT: &str = "[kernel]\nstale-time = '1h'";
const RECORD: &str = "/run/steadyd/restart.json";

/// On one LAN, `r` has the neighbors `a` and `b`, and `dead`, which was never there. `r` originates
/// 20.1.0.0/24 and `a` 20.2.0.0/24. `base` begins their addresses.
fn exchange(base: &str, keys: &str) -> ([Router; 3], Host) {
    let [mut r, mut a, mut b] = ["r", "a", "b"].map(Router::new);
    let switch = lan(&[&r, &a, &b]);
    let keys = format!("restart-time = '1h'\nhold-time = 600\n{keys}");
    let entry = |name, n: u32| neighbor(name, &format!("{base}{n}"), 65000 + n, &keys);
    let neighbors = [entry("a", 2), entry("b", 3), entry("dead", 9)].concat();
    r.start(&config(
        65001,
        &format!("originate = '20.1.0.0/24'\n{METRICS}\n{PATIENT}\n{neighbors}"),
    ));
    a.start(&config(65002, &format!("originate = '20.2.0.0/24'\n{}", entry("r", 1))));
    b.start(&config(65003, &entry("r", 1)));
    wait_eq(|| (r.kernel_count(), b.kernel_count()), (1, 2));
    ([r, a, b], switch)
}

#[test]
fn a_neighbor_that_was_down_is_not_waited_for_whatever_has_become_of_the_record() {
    let fates = [
        ("SIGUSR2", "true", None),
        ("SIGKILL", "true", None),
        ("SIGUSR2", "rm", None),
        ("SIGKILL", "truncate -s 40", Some("it is damaged")),
        ("SIGKILL", "sed -i s/version.:1/version\\\":2/", Some("it is of version 2")),
        ("SIGUSR2", "cp /run/first.json", Some("it is not that of the last run")),
    ];
    for (base, keys) in [("10.0.0.", ""), ("fd00::", "add-path = true"), ("10.0.0.", BY_UDP)] {
        let ([mut r, a, b], _switch) = exchange(base, keys);
        r.sh(&format!("cp {RECORD} /run/first.json"));
        for (n, (signal, fate, complaint)) in fates.into_iter().enumerate() {
            r.end(signal);
            r.sh(&format!("{fate} {RECORD}"));
            let [old, new] = [n, n + 1].map(|n| format!(".{n}.0/24"));
            a.change(&old, &new);
            r.start(&r.file().replace(&old, &new));
            wait_eq(|| installed(&b), [format!("20.1{new}"), format!("20.2{new}")]);
            wait_eq(|| installed(&r), [format!("20.2{new}")]);
            assert_eq!(r.log().contains(complaint.unwrap_or("passing over")), complaint.is_some());
        }
    }
}

#[test]
fn whoever_is_awaited_is_shown_and_our_own_routes_go_out_meanwhile() {
    for (base, signal) in [("10.0.0.", "SIGUSR2"), ("fd00::", "SIGKILL")] {
        let ([mut r, a, b], _switch) = exchange(base, "");
        wait_until("the record", || r.sh(&format!("cat {RECORD}")).contains("\"a\""));
        a.signal("SIGSTOP");
        r.end(signal);
        r.start(&r.file().replace("20.1.0.0/24", "20.1.1.0/24"));
        wait_eq(|| installed(&b), ["20.1.0.0/24", "20.1.1.0/24", "20.2.0.0/24"]);
        assert_eq!(
            ["a", "b", "dead"].map(|name| r.neighbor(name)["awaited"].take()),
            [true, false, false]
        );
        assert!(r.log().contains("waiting for the routes of a\n"), "{}", r.log());
        assert!(r.sh("steadyd show neighbors").contains("our restart waits for its routes"));
        assert_eq!(metric(&r, "steadyd_restart_awaited{neighbor=\"a\""), Some(1.0));

        // A second restart still knows whom the first was waiting for.
        r.end(signal);
        r.resume();
        assert_eq!(r.neighbor("a")["awaited"], true);
        a.signal("SIGCONT");
        wait_until("the end of the restart", || r.log().contains("the restart is complete"));
        wait_eq(|| installed(&b), ["20.1.1.0/24", "20.2.0.0/24"]);
    }
}

#[test]
fn a_host_that_installs_nothing_is_back_at_once_though_an_uplink_is_dead() {
    let [mut host, mut one, mut two] = ["host", "one", "two"].map(Router::new);
    for (n, switch) in (1..).zip([&mut one, &mut two]) {
        link(n, &host, switch);
        let entry = neighbor("host", &format!("10.0.{n}.1"), 65001, "");
        switch.start(&config(65002, &format!("originate = '0.0.0.0/0'\n{entry}")));
    }
    let uplinks = neighbor("one", "10.0.1.2", 65002, "") + &neighbor("two", "10.0.2.2", 65002, "");
    host.start(&config(
        65001,
        &format!("originate = '192.0.2.53/32'\n{PATIENT}\ninstall = false\n{uplinks}"),
    ));
    wait_eq(|| [one.kernel_count(), two.kernel_count()], [1, 1]);
    let watch = one.watch_kernel();
    for (signal, meanwhile) in [("SIGKILL", "true"), ("SIGUSR2", "true"), ("SIGUSR2", "rm")] {
        host.end(signal);
        two.sh("ip link set e2 down");
        host.sh(&format!("{meanwhile} {RECORD}"));
        wait_eq(|| one.neighbor("host")["stale"].take(), true);
        host.resume();
        wait_eq(|| one.neighbor("host")["stale"].take(), false);
    }
    assert_eq!(watch.changes(), [""; 0]);
}

#[test]
fn the_routes_of_a_caller_that_speaks_from_its_loopback_are_kept_until_it_is_back() {
    let [mut r, mut caller, mut other] = ["r", "caller", "other"].map(Router::new);
    link(1, &r, &caller);
    link(2, &r, &other);
    r.sh("ip route add 172.16.0.2 via 10.0.1.2");
    caller.sh("ip address add 172.16.0.2/32 dev lo");
    let guests = "[neighbor.guest]\nrange = '172.16.0.0/24'\nasn = 65001";
    let entry = neighbor("other", "10.0.2.2", 65003, "");
    r.start(&config(65001, &format!("{PATIENT}\n{guests}\n{entry}")));
    let entry = neighbor("r", "10.0.1.1", 65001, "local-address = '172.16.0.2'");
    caller.start(
        &config(65001, &format!("originate = '20.0.0.0/8'\n{entry}"))
            .replace("id = '1.", "id = '2."),
    );
    other.start(&config(
        65003,
        &format!("originate = '30.0.0.0/8'\n{}", neighbor("r", "10.0.2.1", 65001, "")),
    ));
    wait_eq(|| [r.kernel_count(), other.kernel_count()], [2, 1]);
    let watch = other.watch_kernel();
    for meanwhile in ["true", "rm"] {
        caller.signal("SIGSTOP");
        r.end("SIGUSR2");
        r.sh(&format!("{meanwhile} {RECORD}"));
        r.resume();
        wait_eq(|| r.neighbor("other")["received"].take(), 1);
        // Its End-of-RIB came before this route.
        other.change("'30.0.0.0/8'", "'31.0.0.0/8'");
        wait_until("its next route", || !r.route("31.0.0.0/8").is_null());
        other.change("'31.0.0.0/8'", "'30.0.0.0/8'");
        assert!(!r.log().contains("the restart is complete") && !r.via("20.0.0.0/8").is_empty());
        caller.signal("SIGCONT");
        wait_eq(|| other.neighbor("r")["stale"].take(), false);
        wait_eq(|| installed(&r), ["20.0.0.0/8", "30.0.0.0/8"]);
    }
    assert_eq!(watch.changes(), [""; 0]);
}

#[test]
fn a_protected_neighbor_that_has_lost_its_connection_without_a_word_may_call_again() {
    for keys in [PASSWORD, "ttl-security = true"] {
        let [mut a, mut b] = ["a", "b"].map(Router::new);
        link(1, &a, &b);
        let keys = format!("hold-time = 0\nconnect-retry = '300ms'\n{keys}");
        a.start(&config(
            65001,
            &neighbor("b", "10.0.1.2", 65002, &format!("passive = true\n{keys}")),
        ));
        b.start(&config(
            65002,
            &format!("originate = '20.0.0.0/8'\n{}", neighbor("a", "10.0.1.1", 65001, &keys)),
        ));
        wait_eq(|| a.kernel_count(), 1);
        let watch = a.watch_kernel();
        b.sh("port=$(ss -Htn state established | awk '{ sub(/.*:/, \"\", $3); print $3 }')
              nft \"table inet mute { chain out { type filter hook output priority 0; tcp sport $port drop; }; }\"");
        b.end("SIGKILL");
        b.resume();
        a.wait_down("b", "it has restarted, and connected again");
        restart::wait_recovered(std::slice::from_ref(&a));
        assert_eq!(watch.changes(), [""; 0]);
    }
}

/// Every route, nexthop and rule that some routing daemon has made.
fn traces(host: &Host) -> Vec<String> {
    let all = host.sh("ip -o -4 route show table all; ip -o -6 route show table all; ip nexthop; ip -d rule; ip -d -6 rule");
    let is_ours = |line: &&str| line.contains("proto 179") || line.contains("proto 200");
    // Nexthops get new numbers in each run.
    let without_number = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let is_number = |at: usize| at > 0 && ["id", "nhid"].contains(&words[at - 1]);
        (0..words.len())
            .filter(|&at| !is_number(at))
            .map(|at| words[at])
            .collect::<Vec<_>>()
            .join(" ")
    };
    let mut lines: Vec<_> = all.lines().filter(is_ours).map(without_number).collect();
    lines.sort();
    lines
}

fn announcing_peer(star: &Star) -> Peer {
    let peer = star.peer(1);
    peer.announce("20.0.0.0/8", &[1], "10.0.1.2");
    peer.announce("2001:db8::/32", &[1], "fd00:1::2");
    peer.end_of_rib();
    peer
}

const CLASS: &str = "[class.a]\norder = 'lex(pref, hops)'\ntable = 9\nfwmark = 1";

#[test]
fn after_a_restart_with_other_keys_the_kernel_is_as_after_a_fresh_start() {
    let mut star = Star::wired(1);
    let settings = [
        "",
        "[kernel]\nprotocol = 200",
        "[kernel]\nprotocol = 200\ntable = 7",
        "[kernel]\nmetric = 30\nsource = '10.0.1.1'",
        CLASS,
        &CLASS.replace('9', "10").replace("fwmark = 1", "fwmark = 2"),
        "[kernel]\ninstall = false",
        CLASS,
        &format!("{CLASS}\n[kernel]\nprotocol = 200"),
        "[kernel]\nprotocol = 200",
    ];
    let fresh = settings.map(|sections| {
        star.start(sections, "");
        let _peer = announcing_peer(&star);
        let routes = [2, 4, 0][usize::from(sections.contains("class"))
            + 2 * usize::from(sections.contains("install"))];
        let is_route =
            |line: &&String| line.starts_with("20.0.0.0/8") || line.starts_with("2001:db8::/32");
        wait_eq(|| traces(&star.router).iter().filter(is_route).count(), routes);
        let found = traces(&star.router);
        star.router.end("SIGTERM");
        found
    });
    for signal in ["SIGUSR2", "SIGKILL"] {
        for (sections, expected) in settings.iter().zip(&fresh) {
            star.start(sections, "");
            let _peer = announcing_peer(&star);
            wait_eq(|| traces(&star.router), expected.clone());
            star.router.end(signal);
        }
    }
}

#[test]
fn flush_removes_what_a_daemon_that_cannot_start_has_left_and_nothing_else() {
    let mut star = Star::wired(1);
    star.router.sh(
        "ip route add 30.0.0.0/8 via 10.0.1.2 proto bird; ip nexthop add id 1 via 10.0.1.2 dev e1",
    );
    let everything =
        |star: &Star| star.router.sh("ip route show table all; ip nexthop; ip rule; ip -6 rule");
    let before = everything(&star);
    for meanwhile in ["true", "rm"] {
        star.start(&format!("{CLASS}\n[kernel]\nprotocol = 200"), "");
        let _peer = announcing_peer(&star);
        wait_eq(|| star.router.kernel_where("proto 200").len(), 2);
        let flush = || run(&star.router, "steadyd flush --config /run/steadyd.toml");
        let (status, said) = flush();
        assert!(status == 1 && said.contains("another steadyd is running"), "{said}");
        star.router.end("SIGKILL");
        star.router.sh(&format!("{meanwhile} {RECORD}; echo nonsense >> /run/steadyd.toml"));
        let (status, said) = flush();
        assert!(status == 0 && said.contains("routes of protocol 200"), "{said}");
        assert_eq!(everything(&star), before);
    }
    star.start("", "");
    let restart =
        star.peer(1).heard(|heard| heard.open.take()).unwrap().capabilities.graceful_restart;
    assert_eq!(restart.unwrap().forwarding[steadyd_proto::Family::Ipv4], Some(false));
}

#[test]
fn a_neighbor_is_awaited_under_a_new_name_and_through_two_restarts_without_a_record() {
    for (meanwhile, restarts, name) in [("true", 1, "renamed"), ("rm", 2, "a")] {
        let ([mut r, a, b], _switch) = exchange("fd00::", "");
        a.change("20.2.0.0/24", "2001:db8::/32");
        wait_eq(
            || (installed(&r), r.via("2001:db8::/32")),
            (vec!["2001:db8::/32".to_owned()], "fe80::2%lan".to_owned()),
        );
        a.signal("SIGSTOP");
        for round in 0..restarts {
            r.end("SIGUSR2");
            r.sh(&format!("{} {RECORD}", if round == 0 { meanwhile } else { "true" }));
            r.start(&r.file().replace("neighbor.a]", &format!("neighbor.{name}]")));
            r.wait_established("b");
        }
        assert!(
            !r.log().contains("the restart is complete") && r.kernel_count() == 1,
            "{}",
            r.log()
        );
        a.signal("SIGCONT");
        wait_until("the end of the restart", || r.log().contains("the restart is complete"));
        wait_eq(|| b.neighbor("r")["stale"].take(), false);
    }
}

#[test]
fn a_neighbor_in_our_as_whose_subnet_has_gone_with_its_link_is_not_awaited() {
    let [mut r, mut a] = ["r", "a"].map(Router::new);
    link(1, &r, &a);
    r.sysctl("net.ipv6.conf.e1.keep_addr_on_down", "-1").unwrap();
    r.start(&config(65001, &format!("{PATIENT}\n{}", neighbor("a", "fd00:1::2", 65001, ""))));
    let file = config(
        65001,
        &format!("originate = '20.0.0.0/8'\n{}", neighbor("r", "fd00:1::1", 65001, "")),
    );
    a.start(&file.replace("id = '1.", "id = '2."));
    wait_eq(|| r.kernel_count(), 1);
    r.end("SIGUSR2");
    r.sh("ip link set e1 down");
    r.resume();
    wait_until("the end of the restart", || r.log().contains("the restart is complete"));
}

#[test]
fn a_dead_neighbor_whose_routes_come_through_a_route_server_is_not_awaited() {
    let mut r = Router::new("r");
    let server = Host::new("server");
    let _switch = lan(&[&r, &server]);
    let entries = neighbor("server", "10.0.0.2", 1, "open\npassive = true")
        + &neighbor("dead", "10.0.0.3", 3, "open");
    r.write("steadyd.toml", &config(65001, &format!("{PATIENT}\n{entries}")));
    for (n, meanwhile) in ["true", "true", "rm"].into_iter().enumerate() {
        r.sh(&format!("{meanwhile} {RECORD}"));
        r.resume();
        let peer = Peer::establish_with(&server, "10.0.0.1", &Peer::open_graceful(1));
        peer.announce(&format!("20.{n}.0.0/16"), &[1, 3], "10.0.0.3");
        peer.end_of_rib();
        wait_until("the new route", || !r.via(&format!("20.{n}.0.0/16")).is_empty());
        // Without the record, the old one may be the dead neighbor's own.
        wait_eq(|| r.kernel_count(), 1 + usize::from(meanwhile == "rm"));
        r.end("SIGUSR2");
    }
}

#[test]
fn an_unnumbered_neighbor_is_awaited_though_its_entry_and_its_interface_are_renamed() {
    let [mut r, mut a] = ["r", "a"].map(Router::new);
    link(1, &r, &a);
    let entry = "[neighbor.fabric]\ninterface = 'e*'\nasn = 'domain'";
    r.start(&config(65001, &format!("{PATIENT}\n{entry}")));
    a.start(&config(65002, &format!("originate = '20.0.0.0/8'\n{entry}")));
    wait_eq(|| r.kernel_count(), 1);
    a.signal("SIGSTOP");
    r.end("SIGUSR2");
    r.sh("ip link set e1 name e7 || (ip link set e1 down; ip link set e1 name e7 up)");
    r.start(&r.file().replace("fabric", "uplinks"));
    assert_eq!(r.neighbor("uplinks@e7")["awaited"], true);
}

#[test]
fn routes_outlast_a_second_restart_but_not_a_crash_loop() {
    let mut routers = restart::network(3, &[(1, 2), (2, 3)], PATIENT, "");
    let restart_the_middle = |routers: &mut Vec<Router>| {
        routers[1].end("SIGKILL");
        routers[1].resume();
        routers
            .iter()
            .take(2)
            .zip(["r2", "r1"])
            .for_each(|(router, name)| router.wait_established(name));
    };
    wait_until("the record", || routers[1].sh(&format!("cat {RECORD}")).contains("r3"));
    routers[2].signal("SIGSTOP");
    (0..3).for_each(|_| restart_the_middle(&mut routers));
    assert_eq!(routers[0].kernel_count(), 4);
    routers[2].signal("SIGCONT");
    restart::wait_recovered(&routers);

    routers[2].signal("SIGSTOP");
    routers[0].change("'1h'", "2");
    wait_until("the stale routes to go", || {
        restart_the_middle(&mut routers);
        routers[0].via("192.0.2.3/32").is_empty()
    });
}
