//! "Unconditional" is never said of a network that can oscillate, wedge or loop.

use super::metrics::metric;
use super::plan::{assert_fault, steadyd, written};
use super::*;
use serde_json::{Value, json};
use steadyd_model::{ANYCAST, Condition, Medium, Network, Order, Policy, Statement};

/// The neighbor and the key of each condition or assumption.
fn named(conditions: &Value) -> Vec<String> {
    let name = |condition: &Value| {
        format!("{} {}", condition["neighbor"], condition["key"]).replace('"', "")
    };
    conditions.as_array().unwrap().iter().map(name).collect()
}

#[test]
fn the_ring_that_oscillates_under_a_copied_local_is_refused() {
    let mut ring = topologies::network(4, [(1, 0), (2, 0), (3, 0), (1, 2), (2, 3), (3, 1)]);
    ring.order = Order::Lex(vec![Order::Copy("local"), Order::Metric("hops")]);
    for link in &mut ring.links[3..] {
        let too_long = Statement::If(Condition::longer_than(2), Box::new(Statement::Reject));
        link.ends[0].import = Policy(vec![too_long, Statement::SetLocal(200)]);
    }
    let files = written(&ring);
    for command in ["check --config r1.toml", "run --config r1.toml", "plan ."] {
        let (status, _, findings) = steadyd(files.path(), command);
        assert!(status == 1 && findings.contains("might never settle"), "{command}: {findings}");
    }
}

/// One AS in a line, with a full mesh between loopbacks. Its two ends originate one prefix.
fn meshed_line() -> Network {
    let mut network = Network::default();
    for n in 0..4 {
        network.routers.push(steadyd_model::Router::member(
            65001,
            [0, 3].contains(&n).then(|| ANYCAST.into()),
        ));
    }
    (1..4).for_each(|n| network.join(n - 1, n).medium = Medium::Bare);
    for (a, b) in (0..4).flat_map(|a| (0..a).map(move |b| (a, b))) {
        network.join(a, b).medium = Medium::Loopbacks;
    }
    network
}

#[test]
fn a_full_mesh_between_loopbacks_loses_no_packet_and_is_shown_as_conditional() {
    for (metrics_are_distances, exits) in [(false, ["e0", "e1"]), (true, ["e0", "e2"])] {
        let mut network = Running::start(Network { metrics_are_distances, ..meshed_line() });
        for end in [0, 3] {
            network.routers[end].sh("ip address add 198.51.100.1/24 dev lo");
        }
        network.wait_for_the_stable_state();
        for (n, exit) in [1, 2].into_iter().zip(exits) {
            let router = &network.routers[n];
            assert!(router.via(ANYCAST).ends_with(exit) && !router.via(ANYCAST).contains(' '));
            router.sh(&format!(
                "for n in $(seq 40); do ping -c1 -W20 -I 10.255.0.{} 198.51.100.$n; done",
                n + 1
            ));
        }
        let file = network.file(1) + "[metrics]\nlisten = '127.0.0.1:9179'";
        let router = &mut network.routers[1];
        router.end("SIGTERM");
        router.start(&file);
        assert_eq!(
            named(&router.show("guarantee")["conditions"]),
            ["l3 off-link", "l5 off-link", "l7 off-link"]
        );
        assert_eq!(metric(router, "steadyd_promise_unconditional"), Some(0.0));
        assert_eq!(
            metric(router, r#"steadyd_promise_condition_info{neighbor="l5",key="off-link""#),
            Some(1.0)
        );
        let checked: Value =
            serde_json::from_str(&router.sh("steadyd check --json -c /run/steadyd.toml")).unwrap();
        assert_eq!(named(&checked["assumptions"]), ["l3 address", "l5 address", "l7 address"]);
    }
}

#[test]
fn the_plan_shows_that_a_full_mesh_loops_only_if_traffic_is_shared_on_request() {
    let directory = tempfile::tempdir().unwrap();
    let mut network = meshed_line();
    std::fs::write(directory.path().join("expect.txt"), "[[expect]]\nto = '198.51.100.7'").unwrap();
    let arguments = network.write_topology(directory.path()).join(" ") + " --expect expect.txt";
    assert_eq!(steadyd(directory.path(), &format!("plan {arguments}")).0, 0);
    network.routers.iter_mut().for_each(|router| router.off_link_multipath = true);
    network.write_topology(directory.path());
    assert_fault(directory.path(), &arguments, &["it is not reachable: r1 -> r2 -> r1 (a loop)"]);
    network.metrics_are_distances = true;
    network.write_topology(directory.path());
    assert_eq!(steadyd(directory.path(), &format!("plan {arguments}")).0, 0);
}

#[test]
fn of_two_trusted_routes_that_tie_the_one_with_the_nearer_next_hop_wins() {
    let mut star = Star::wired(2);
    let neighbor = |n| {
        format!(
            "[neighbor.p{n}]\naddress = '10.0.{n}.2'\nasn = 65001\ntrusted = true\npassive = true\n"
        )
    };
    star.router.sh("ip route add 172.16.0.1 via 10.0.1.2 metric 1000; ip route add 172.16.0.2 via 10.0.2.2 metric 10");
    star.router.start(&config(65001, &(neighbor(1) + &neighbor(2))));
    let _peers = [1, 2].map(|n| {
        let mut open = Peer::open(65001);
        open.id = format!("9.9.9.{n}").parse().unwrap();
        let peer = Peer::establish_with(&star.hosts[n - 1], &format!("10.0.{n}.1"), &open);
        peer.announce("20.0.0.0/8", &[7], &format!("172.16.0.{n}"));
        peer
    });
    let router = &star.router;
    let verdict = "From p1: lost: a next hop at kernel metric 1000 against one at kernel metric 10";
    wait_until("both routes", || router.sh("steadyd explain 20.0.0.0/8").contains(verdict));
    wait_eq(|| router.via("20.0.0.0/8"), "10.0.2.2%e2");
    // The sessions follow links, and the next hops do not.
    assert_eq!(
        named(&router.show("guarantee")["conditions"]),
        ["p1 trusted", "p1 off-link", "p2 trusted", "p2 off-link"]
    );

    router.sh("ip route add 172.16.0.1 via 10.0.1.2 metric 5");
    wait_eq(|| router.via("20.0.0.0/8"), "10.0.1.2%e1");
    router.sh("ip route add 172.16.0.2 via 10.0.2.2 metric 5");
    wait_until("a tie", || router.sh("steadyd explain 20.0.0.0/8").contains("share no traffic"));
    assert_eq!(router.via("20.0.0.0/8"), "10.0.1.2%e1");
    assert!(router.reload(&config(
        65001,
        &(neighbor(1) + &neighbor(2) + "[kernel]\noff-link-multipath = true")
    )));
    wait_eq(|| router.via("20.0.0.0/8"), "10.0.1.2%e1 10.0.2.2%e2");
}

#[test]
fn a_session_that_its_own_route_takes_down_is_conditional_and_the_plan_reports_the_loop() {
    let mut line = Network::default();
    line.routers.extend(
        (0..3).map(|n| {
            steadyd_model::Router::member(65001, (n == 2).then(|| "10.255.0.3/32".into()))
        }),
    );
    line.join(0, 1);
    line.join(1, 2).medium = Medium::Bare;
    line.join(0, 2).medium = Medium::Loopbacks;
    let directory = tempfile::tempdir().unwrap();
    let arguments = line.write_topology(directory.path()).join(" ");
    let topology = directory.path().join(&arguments);
    let with_metric = |metric: u32| {
        line.write_topology(directory.path());
        let text = std::fs::read_to_string(&topology)
            .unwrap()
            .replace("metric 20", &format!("metric {metric}"));
        std::fs::write(&topology, text).unwrap();
        steadyd(directory.path(), &format!("plan {arguments} --json"))
    };
    let (status, printed, findings) = with_metric(32);
    assert!(status == 1 && findings.contains("r0:l2 flaps for ever"), "{findings}");
    assert!(findings.contains("packets for 10.255.0.3 go r0 -> r1 -> r0 (a loop)"), "{findings}");
    assert!(!printed.contains("10.255.0.3/32"));
    // Below steadyd's own metric, the IGP's route stands.
    assert_eq!(with_metric(10).0, 0);

    let network = Running::start(line);
    let conditions = |n: usize| named(&network.routers[n].show("guarantee")["conditions"]);
    assert_eq!([0, 1, 2].map(conditions), [&["l2 off-link"][..], &[], &["l2 off-link"]]);
}

#[test]
fn our_own_routes_that_come_back_do_not_trip_max_prefixes() {
    for keys in ["", "transport = 'udp'\nauthenticate = false"] {
        let mut triangle = topologies::network(3, [(1, 0), (1, 2), (2, 0)]);
        triangle.routers[1].originate = (0..20).map(|n| format!("100.9.{n}.0/24")).collect();
        triangle.routers[2].originate.clear();
        triangle.links[0].ends[0].max_prefixes = Some(10);
        triangle.links[0].keys = keys.into();
        // So the first router goes on sending the second its own routes, and not just at first.
        triangle.links[0].ends[1].import = Policy(vec![Statement::LowerPref(1)]);
        let mut network = Running::start(triangle);
        for _ in 0..2 {
            network.wait_for_the_stable_state();
            network.toggle(0);
        }
        network.wait_for_the_stable_state();
        let seen = || network.routers[1].neighbor("l0");
        wait_eq(|| json!([seen()["received"], seen()["accepted"]]), json!([21, 1]));
        assert!(!network.routers[1].log().contains("max-prefixes` if"));
    }
}

#[test]
fn check_names_every_key_that_makes_the_promise_conditional() {
    let directory = tempfile::tempdir().unwrap();
    let marked = "[domain]\nasns = '65001-65099'\norder = 'pareto(distance, pref)'\n[class.a]\norder = 'lex(pref, distance)'\ntable = 9\nfwmark = 1";
    let cases: [(&str, &str, &[&str]); 7] = [
        ("", "", &[]),
        ("multihop = 2", "", &["a multihop"]),
        ("multihop = 2\ndisabled = true", "", &[]),
        ("max-prefixes = 100", "", &["a max-prefixes"]),
        ("", "[kernel]\ninstall = false", &["a install", "b install"]),
        ("import = 'reject'\nexport = 'reject'", "[kernel]\ninstall = false", &[]),
        ("", marked, &["a fwmark", "b fwmark"]),
    ];
    for (keys, sections, expected) in cases {
        let neighbors = format!(
            "[neighbor.a]\naddress = '10.0.0.1'\nasn = 65002\n{keys}\n[neighbor.b]\naddress = '10.0.0.2'\nasn = 65003"
        );
        std::fs::write(
            directory.path().join("r.toml"),
            config(65001, &format!("{neighbors}\n{sections}")),
        )
        .unwrap();
        let guarantee: Value =
            serde_json::from_str(&steadyd(directory.path(), "check --json -c r.toml").1).unwrap();
        assert_eq!(named(&guarantee["conditions"]), expected, "{keys}{sections}");
        assert_eq!(guarantee["unconditional"], expected.is_empty());
    }
}

#[test]
fn an_outside_next_hop_that_is_a_member_makes_the_promise_conditional() {
    let mut a = Router::new("a");
    let mut b = Router::new("b");
    let host = Host::new("p");
    let _switch = lan(&[&a, &b, &host]);
    a.start(&config(
        65001,
        &(neighbor("b", "10.0.0.2", 65002, "") + &neighbor("p", "10.0.0.3", 1, "open")),
    ));
    b.start(&config(
        65002,
        &format!("originate = '2001:db8:b::/48'\n{}", neighbor("a", "10.0.0.1", 65001, "")),
    ));
    wait_eq(|| a.kernel_count(), 1);
    let peer = Peer::establish(&host, "10.0.0.1", 1);
    for (prefix, stranger, member) in
        [("20.0.0.0/8", "10.0.0.9", "10.0.0.2"), ("2001:db8::/32", "fd00::9", "fd00::2")]
    {
        for (next_hop, conditions) in [(member, &["p next-hop"][..]), (stranger, &[])] {
            peer.announce(prefix, &[1], next_hop);
            wait_eq(|| a.via(prefix), format!("{next_hop}%lan"));
            assert_eq!(named(&a.show("guarantee")["conditions"]), conditions);
        }
    }
}
