//! Orders of the operator's own, traffic classes, one AS of many routers, and roles.

use super::examples::Lab;
use super::*;
use serde_json::json;
use steadyd_model::{Network, Order, Policy, Statement};
use steadyd_proto::{Message, Notification};

/// Router `n` has 100.n.0.0/16. An arc is `(from, to, first weight, second weight)`.
fn weighted(
    order: [&'static str; 2],
    routers: u32,
    arcs: &[(usize, usize, i64, i64)],
    both_ways: bool,
) -> Running {
    let mut model =
        Network { order: Order::Lex(order.map(Order::Metric).into()), ..Network::default() };
    let router = |n| steadyd_model::Router::member(65001 + n, [format!("100.{n}.0.0/16")]);
    model.routers.extend((0..routers).map(router));
    for &(from, to, first, second) in arcs {
        let ends = &mut model.join(from, to).ends;
        ends.iter_mut()
            .for_each(|end| end.weights = order.into_iter().zip([first, second]).collect());
        ends[1].import = Policy(Vec::from_iter((!both_ways).then_some(Statement::Reject)));
    }
    let network = Running::start(model);
    network.wait_for_the_stable_state();
    network
}

/// Every path that packets can take, by following the kernels.
fn kernel_paths(network: &Running, from: usize, to: usize) -> Vec<String> {
    if from == to {
        return vec![to.to_string()];
    }
    let via = network.routers[from].via(&format!("100.{to}.0.0/16"));
    let next = via
        .split(' ')
        .map(|hop| network.model.across(hop.rsplit_once("%e").unwrap().1.parse().unwrap(), from));
    next.flat_map(|next| kernel_paths(network, next, to))
        .map(|rest| format!("{from}-{rest}"))
        .collect()
}

/// The example of Sobrinho and Griffin.
#[test]
fn routers_reach_the_left_local_optimum() {
    let arcs = [
        (1, 2, 5, 1),
        (3, 2, 5, 4),
        (3, 4, 5, 1),
        (4, 1, 5, 1),
        (4, 5, 10, 1),
        (5, 1, 10, 5),
        (5, 3, 5, 1),
    ];
    let network = weighted(["bandwidth", "distance"], 6, &arcs, false);
    for (from, to, distance, path) in
        [(3, 1, 7.0, "3-4-5-1"), (4, 2, 2.0, "4-1-2"), (5, 2, 4.0, "5-3-4-1-2")]
    {
        assert_eq!(
            network.routers[from].route(&format!("100.{to}.0.0/16"))["weight"],
            json!({"bandwidth": 5.0, "distance": distance})
        );
        assert_eq!(kernel_paths(&network, from, to), [path]);
    }
}

/// The example of Dyerowicz and Griffin.
#[test]
fn the_kernels_hold_the_path_sets_of_bellman_ford() {
    let links = [
        (0, 1, 1, 10),
        (1, 2, 2, 90),
        (1, 3, 1, 5),
        (1, 4, 1, 100),
        (2, 3, 1, 100),
        (2, 4, 1, 100),
    ];
    let network = weighted(["distance", "bandwidth"], 5, &links, true);
    assert_eq!(
        network.routers[0].route("100.2.0.0/16")["weight"],
        json!({"bandwidth": 10.0, "distance": 3.0})
    );
    assert_eq!(kernel_paths(&network, 0, 2), ["0-1-4-2"]);
    assert_eq!(kernel_paths(&network, 2, 0), ["2-1-0", "2-4-1-0"]);
}

#[test]
fn two_dscp_values_take_two_paths_and_a_stop_leaves_nothing() {
    let lab = Lab::start("classes");
    let count = "nft 'table inet seen { chain through { type filter hook forward priority 0; ip dscp 46 counter; ip dscp 8 counter; }; }'";
    ["fibre", "satellite"].iter().for_each(|node| drop(lab.on(node, count)));
    for (node, far) in [("office", 4), ("site", 1)] {
        lab.wait_shows(node, &format!("ip route show table 101 192.0.2.{far}"), "dev eth1");
        lab.wait_shows(node, &format!("ip route show table 102 192.0.2.{far}"), "dev eth2");
    }
    for tos in [184, 32] {
        lab.wait_shows(
            "office",
            &format!("ping -c1 -W1 -Q {tos} -I 192.0.2.1 192.0.2.4"),
            "1 received",
        );
    }
    let idle = |node| {
        lab.on(node, "nft list table inet seen")
            .lines()
            .filter(|line| line.contains("packets 0 "))
            .collect::<String>()
    };
    assert!(
        idle("fibre").contains("cs1")
            && !idle("fibre").contains("ef")
            && idle("satellite").contains("ef")
            && !idle("satellite").contains("cs1")
    );

    assert!(lab.on("office", "ip route show table 102").contains("throw 10.0.1.0/24"));
    lab.on("office", "ip rule del priority 17900");
    lab.wait_shows("office", "ip rule", "17900");
    let daemon = &lab.0.node("office").unwrap().processes()[0];
    daemon.signal("SIGTERM").unwrap();
    wait_for("the daemon to end", || daemon.status());
    assert_eq!(
        lab.on("office", "(ip rule; ip -6 rule; ip route show table all) | grep 'proto 179'"),
        ""
    );
}

#[test]
fn members_with_different_orders_refuse_each_other_and_check_explains() {
    let mut a = Router::new("a");
    let mut b = Router::new("b");
    link(1, &a, &b);
    let with = |asn, order, far| {
        config(
            asn,
            &format!(
                "[domain]\nasns = '65001-65002'\norder = '{order}'\n[neighbor.x]\naddress = '10.0.1.{far}'\nasn = 'domain'"
            ),
        )
    };
    a.start(&with(65001, "lex(bandwidth, distance)", 2));
    b.start(&with(65002, "lex(distance, bandwidth)", 1));
    a.wait_down("x", "order");
    assert!(
        a.sh("steadyd show guarantee").contains("different values of bandwidth equal")
            && b.show("guarantee")["optimum"] == "global"
    );
    a.write("bad.toml", &with(65001, "lex(local, hops)", 2));
    let (status, said) = super::commands::run(&a, "steadyd check --config bad.toml");
    assert!(status == 1 && said.contains("(local 200, hops 2), which is better"), "{said}");
}

/// The first example of RFC 3345, which never settles when MED is compared within one AS only.
#[test]
fn the_med_topology_of_rfc_3345_settles() {
    let mut model = Network::default();
    model.routers.extend((0..5).map(|_| steadyd_model::Router::member(1, None)));
    for (a, b) in [(0, 1), (0, 2), (0, 3), (3, 4)] {
        model.join(a, b);
    }
    let network = Running::start(model);
    let mut outside = Vec::new();
    for (n, router, asn, med) in [(51, 1, 10, 10), (52, 2, 6, 1), (53, 4, 6, 0)] {
        let host = Host::new("outside");
        link(n, &network.routers[router], &host);
        assert!(network.routers[router].reload(&format!(
            "{}[neighbor.x]\naddress = '10.0.{n}.2'\nasn = {asn}\nimport = 'accept'",
            network.model.config(router)
        )));
        let peer = Peer::establish(&host, &format!("10.0.{n}.1"), asn);
        let mut route = attributes(&[asn, 100]);
        route.med = Some(med);
        peer.announce_all(&prefixes(0..1), &route, &format!("10.0.{n}.2"));
        outside.push((peer, host));
    }
    let exits = || {
        network
            .routers
            .iter()
            .map(|router| {
                router.via("20.0.0.0/24").split('%').nth(1).unwrap_or_default().to_owned()
            })
            .collect::<Vec<_>>()
    };
    wait_eq(exits, ["e2", "e0", "e1", "e3", "e53"]);
    assert_eq!(
        network.routers[1].route("20.0.0.0/24")["interior_path"],
        json!(["1.1.0.1", "1.1.0.4", "1.1.0.5"])
    );
    let watch = network.routers[0].watch_kernel();
    outside[2].0.announce("203.0.113.0/24", &[6], "10.0.53.2");
    wait_eq(|| network.routers[1].kernel_count(), 2);
    assert!(watch.changes().iter().all(|line| line.contains("203.0.113")));
}

/// Everyone is in AS 65001, and has 192.0.2.n.
#[test]
fn it_reflects_between_bird_and_frr_and_is_a_client_of_each() {
    let mut star = Star::wired(2);
    let mut behind_bird = Router::new("x");
    let mut behind_frr = Router::new("y");
    link(3, &behind_bird, &star.hosts[0]);
    link(4, &behind_frr, &star.hosts[1]);
    let routes = |host: &Host, via: &str| {
        (1..=4).for_each(|n| _ = host.succeeds(&format!("ip route add 10.0.{n}.0/24 via {via}")))
    };
    star.router.sh("ip route add 10.0.3.0/24 via 10.0.1.2; ip route add 10.0.4.0/24 via 10.0.2.2");
    [
        (&star.hosts[0], "10.0.1.1"),
        (&star.hosts[1], "10.0.2.1"),
        (&behind_bird, "10.0.3.2"),
        (&behind_frr, "10.0.4.2"),
    ]
    .into_iter()
    .for_each(|(host, via)| routes(host, via));
    let neighbor = |name: &str, address: &str, client: bool| {
        format!(
            "[neighbor.{name}]\naddress = '{address}'\nasn = 65001\ntrusted = true\nreflector-client = {client}\n"
        )
    };
    let middle = |clients| {
        config(
            65001,
            &(neighbor("bird", "10.0.1.2", clients) + &neighbor("frr", "10.0.2.2", clients)),
        )
    };
    star.router.start(&middle(false));
    for (router, n) in [(&mut behind_bird, 3), (&mut behind_frr, 4)] {
        router.sh(&format!("ip address add 192.0.2.{n}/32 dev lo"));
        router.start(&format!(
            "[router]\nasn = 65001\nid = '9.9.9.{n}'\noriginate = '192.0.2.{n}/32'\n{}",
            neighbor("reflector", &format!("10.0.{n}.2"), false)
        ));
    }
    let bird = Bird::start(
        &star.hosts[0],
        r#"router id 9.9.9.1;
        protocol static { ipv4; route 10.0.0.0/16 via 10.0.1.1; route 10.0.1.0/24 via "e1"; route 10.0.3.0/24 via "e3"; }
        template bgp inside { local as 65001; ipv4 { import all; export where source = RTS_BGP; }; }
        protocol bgp from inside { neighbor 10.0.1.1 as 65001; }
        protocol bgp from inside { neighbor 10.0.3.1 as 65001; rr client; }"#,
    );
    let frr = Frr::start(
        &star.hosts[1],
        "router bgp 65001
        bgp router-id 9.9.9.2
        neighbor 10.0.2.1 remote-as 65001
        neighbor 10.0.4.1 remote-as 65001
        address-family ipv4 unicast
         neighbor 10.0.4.1 route-reflector-client",
    );
    wait_eq(
        || star.router.kernel().into_values().collect::<Vec<_>>(),
        ["10.0.1.2%e1", "10.0.2.2%e2"],
    );
    assert_eq!(
        [
            star.router.neighbor("bird")["advertised"].take(),
            star.router.neighbor("frr")["advertised"].take()
        ],
        [0, 0]
    );

    assert!(star.router.reload(&middle(true)));
    wait_until("a ping", || behind_bird.pings("192.0.2.3", "192.0.2.4"));
    let route = behind_bird.route("192.0.2.4/32");
    assert_eq!(
        (&route["next_hop"], &route["interior_path"]),
        (&json!("10.0.4.1"), &json!(["9.9.9.1", "1.1.10.2", "9.9.9.2", "9.9.9.4"]))
    );
    assert_eq!(bird.attribute("192.0.2.4/32", "BGP.originator_id"), "9.9.9.4");
    assert_eq!(frr.paths("192.0.2.3/32")[0]["clusterList"]["list"], json!(["1.1.10.2", "9.9.9.1"]));
}

#[test]
fn add_path_carries_several_routes_to_and_from_bird_and_frr() {
    let mut star = Star::wired(4);
    let mut back = Router::new("back");
    let sections = "[domain]\norder = 'pareto(delay, bandwidth)'";
    link(5, &back, &star.hosts[2]);
    link(6, &back, &star.hosts[3]);
    let config = star
        .config(sections, "passive = false")
        .replace("asn = 1\n", "asn = 1\ndelay = 1\nbandwidth = 1\n")
        .replace("asn = 2\n", "asn = 2\ndelay = 9\nbandwidth = 9\n");
    star.router.start(&config);
    let neighbor = |name, n, asn| {
        format!(
            "[neighbor.{name}]\naddress = '10.0.{n}.2'\nasn = {asn}\nadd-path = true\nimport = 'accept'\nexport = 'reject'\n"
        )
    };
    back.start(&steadyd_tests::config(
        7,
        &format!("[domain]\n{}{}", neighbor("bird", 5, 3), neighbor("frr", 6, 4)),
    ));
    let session = |n, asn| {
        format!(
            "protocol bgp {{ local as 3; neighbor 10.0.{n}.1 as {asn}; ipv4 {{ import all; export all; add paths; }}; }}"
        )
    };
    let bird = Bird::start(
        &star.hosts[2],
        &format!("router id 3.3.3.3; {} {}", session(3, 65001), session(5, 7)),
    );
    Frr::start(
        &star.hosts[3],
        "router bgp 4
        no bgp ebgp-requires-policy
        neighbor 10.0.4.1 remote-as 65001
        neighbor 10.0.6.1 remote-as 7
        address-family ipv4 unicast
         neighbor 10.0.6.1 addpath-tx-all-paths",
    );
    let quick = star.peer(1);
    let wide = star.peer(2);
    quick.announce("20.0.0.0/8", &[1], "10.0.1.2");
    wide.announce("20.0.0.0/8", &[2], "10.0.2.2");
    let paths = || {
        back.show("routes --all")
            .as_array()
            .unwrap()
            .iter()
            .map(|route| route["path"].to_string())
            .collect::<Vec<_>>()
    };
    wait_eq(paths, ["[3,65001,1]", "[3,65001,2]", "[4,65001,1]", "[4,65001,2]"]);
    assert!(!bird.ask("show route all").contains("BGP.ff"), "weights must stay in the domain");
    quick.withdraw("20.0.0.0/8");
    wait_eq(paths, ["[3,65001,2]", "[4,65001,2]"]);
}

#[test]
fn roles_rank_keep_out_of_valleys_and_agree_with_bird_and_frr() {
    let mut star = Star::wired(3);
    let neighbor =
        |n, role| format!("[neighbor.p{n}]\naddress = '10.0.{n}.2'\nasn = {n}\nrole = '{role}'\n");
    star.router.start(&config(
        65001,
        &[neighbor(1, "provider"), neighbor(2, "peer"), neighbor(3, "customer")].concat(),
    ));
    let bird = Bird::start(&star.hosts[0], "router id 1.1.1.1; protocol static { ipv4; route 21.0.0.0/8 blackhole; route 20.0.0.0/8 blackhole; }
        protocol bgp { local as 1; neighbor 10.0.1.1 as 65001; local role provider; require roles; ipv4 { import all; export all; }; }");
    let frr = Frr::start(
        &star.hosts[1],
        "router bgp 2
        no bgp ebgp-requires-policy
        no bgp network import-check
        neighbor 10.0.2.1 remote-as 65001
        neighbor 10.0.2.1 local-role peer strict-mode
        address-family ipv4 unicast
         network 22.0.0.0/8
         network 20.0.0.0/8",
    );
    let mut wrong = Peer::open(3);
    wrong.capabilities.role = Some(4);
    let refused = Peer::over(Peer::dial(&star.hosts[2], "10.0.3.1").unwrap(), &wrong);
    refused.send(&Message::open(&wrong));
    assert_eq!(refused.wait_notification(), Notification::ROLE_MISMATCH);

    let r = &star.router;
    let customer = star.peer(3);
    let marks = || {
        ["21.0.0.0/8", "22.0.0.0/8"]
            .map(|prefix| customer.route(prefix).and_then(|a| a.extras().only_to_customer))
    };
    wait_eq(marks, [Some(1), Some(2)]);
    wait_eq(|| r.route("20.0.0.0/8")["neighbor"].take(), "p2");
    customer.announce("20.0.0.0/8", &[3, 3, 3], "10.0.3.2");
    customer.announce("23.0.0.0/8", &[3], "10.0.3.2");
    let mut leaked = attributes(&[3]);
    leaked.edit_extras(|extras| extras.only_to_customer = Some(9));
    customer.announce_all(&prefixes(0..1), &leaked, "10.0.3.2");
    wait_eq(|| r.neighbor("p3")["families"]["ipv4"]["rejected"].take(), json!({"leak": 1}));
    assert_eq!(r.route("20.0.0.0/8")["neighbor"], "p3");
    wait_until("the customer's route", || {
        bird.attribute("23.0.0.0/8", "BGP.as_path") == "65001 3"
            && frr.paths("23.0.0.0/8")[0]["otc"] == 65001
    });
    assert!(
        bird.attribute("22.0.0.0/8", "BGP.as_path").is_empty() && frr.paths("21.0.0.0/8").is_null()
    );
}
