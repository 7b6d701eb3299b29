//! The UDP transport between real daemons.

use super::metrics::metric;
use super::*;
use steadyd_model::Network;
use steadyd_proto::UnknownAttribute;

const KEY: &str = "key = 'correct horse battery staple'";

/// `a` has an outside neighbor `feed` on link 2, and `b` on link 1.
struct Pair {
    a: Router,
    b: Router,
    feed: Host,
}

fn of_a(address: &str, keys: &str) -> String {
    config(
        65001,
        &format!(
            "originate = '192.0.2.0/24'\n[neighbor.feed]\naddress = '10.0.2.2'\nasn = 2\nopen\n[neighbor.b]\naddress = '{address}'\nasn = 65002\ntransport = 'udp'\n{keys}"
        ),
    )
}

fn of_b(address: &str, keys: &str) -> String {
    config(
        65002,
        &format!(
            "[metrics]\nlisten = '127.0.0.1:9179'\n[neighbor.a]\naddress = '{address}'\nasn = 65001\ntransport = 'udp'\n{keys}"
        ),
    )
}

impl Pair {
    fn start([a, b]: [&str; 2], keys: &str) -> Pair {
        let mut pair = Pair { a: Router::new("a"), b: Router::new("b"), feed: Host::new("feed") };
        link(1, &pair.a, &pair.b);
        link(2, &pair.a, &pair.feed);
        pair.a.start(&of_a(b, keys));
        pair.b.start(&of_b(a, keys));
        wait_eq(|| pair.b.kernel_count(), 1);
        pair
    }
}

const V4: [&str; 2] = ["10.0.1.1", "10.0.1.2"];

#[test]
fn a_lossy_random_network_of_udp_and_tcp_settles_as_computed_through_cuts_and_mends() {
    for (seed, tcp_every) in [(100, usize::MAX), (101, 4)] {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut model = Network::random(&mut rng, 10, 0, &loads);
        let is_udp = |link: usize| link % tcp_every != tcp_every - 1;
        model
            .links
            .iter_mut()
            .enumerate()
            .filter(|(n, _)| is_udp(*n))
            .for_each(|(_, link)| link.keys = format!("transport = 'udp'\n{KEY}"));
        let mut network = Running::start_with(model, |router| {
            router.sh("nft 'table inet loss { chain in { type filter hook input priority 0; meta l4proto udp numgen random mod 100 < 30 drop; }; }'");
        });
        network.wait_for_the_stable_state();
        let cuts = rng.choose_multiple(0..network.model.links.len(), 6);
        for some in cuts.chunks(2).chain(cuts.chunks(3)) {
            some.iter().for_each(|&link| network.toggle(link));
            network.wait_for_the_stable_state();
        }
    }
}

#[test]
fn a_table_and_a_huge_route_cross_heavy_loss_unfragmented_on_every_kind_of_address() {
    for addresses in [V4, ["fd00:1::1", "fd00:1::2"], ["fe80::1%e1", "fe80::2%e1"]] {
        let pair = Pair::start(addresses, KEY);
        pair.b.sh("nft 'table inet big { chain in { type filter hook prerouting priority -500; iif e1 meta length > 1280 counter; }; }'");
        pair.a.sh("nft 'table inet loss { chain in { type filter hook input priority 0; iif e1 meta l4proto udp numgen random mod 100 < 50 drop; }; }'");
        pair.b.sh("nft 'table inet loss { chain in { type filter hook input priority 0; iif e1 meta l4proto udp numgen random mod 100 < 50 drop; }; }'");
        let mut open = Peer::open(2);
        open.capabilities.extended_message = true;
        let feed = Peer::establish_with(&pair.feed, "10.0.2.1", &open);
        feed.announce_all(&prefixes(0..30_000), &attributes(&[2]), "10.0.2.2");
        let mut huge = attributes(&[2]);
        huge.edit_extras(|extras| {
            extras.unknown.push(UnknownAttribute { code: 200, value: [1; 60_000].into() })
        });
        feed.announce_all(&["2001:db8::/32".parse().unwrap()], &huge, "fd00:2::2");
        wait_eq(|| pair.b.kernel_count(), 30_002);
        drop(feed);
        wait_eq(|| pair.b.kernel_count(), 1);
        assert!(pair.b.sh("nft list table inet big").contains("packets 0 "));
        assert_eq!(pair.b.neighbor("a")["flaps"], 0);
    }
}

#[test]
fn a_one_way_link_and_a_restart_are_noticed() {
    let mut pair = Pair::start(V4, &format!("{KEY}\nhold-time = '1h'"));
    // With this hold time, only recognising the restart can take the old route away.
    pair.a.end("SIGKILL");
    pair.a.start(
        &of_a(V4[1], &format!("{KEY}\nhold-time = '900ms'")).replace("192.0.2.0", "198.51.100.0"),
    );
    wait_eq(|| pair.b.kernel().into_keys().collect::<Vec<_>>(), ["198.51.100.0/24"]);
    assert_eq!(pair.b.neighbor("a")["hold_time"], 0.9);
    pair.a.lose(99);
    wait_eq(|| pair.b.kernel_count(), 0);
    pair.a.lose(0);
    wait_eq(|| pair.b.kernel_count(), 1);
}

#[test]
fn keys_rotate_by_reload_and_a_wrong_one_is_named_but_never_shown() {
    let pair = Pair::start(V4, KEY);
    let old = "correct horse battery staple";
    let new = "another horse, another staple";
    for keys in [format!("{old}\n{new}\n"), format!("{new}\r\n{old}"), new.to_owned()] {
        for (router, config) in [
            (&pair.a, of_a(V4[1], "key-file = 'keys'")),
            (&pair.b, of_b(V4[0], "key-file = 'keys'")),
        ] {
            router.write("keys", &keys);
            assert!(router.reload(&config));
        }
    }
    let received = || pair.b.neighbor("a")["datagrams"]["received"].as_u64().unwrap();
    let before = received();
    wait_until("a hello under the new key", || received() > before);
    assert_eq!(
        (
            pair.b.neighbor("a")["flaps"].take(),
            metric(&pair.b, r#"steadyd_datagrams_refused_total{neighbor="a",reason="forged""#)
        ),
        (0.into(), Some(0.0))
    );

    assert!(pair.a.reload(&of_a(V4[1], &format!("{KEY}\nhold-time = 5"))));
    pair.a.wait_down("b", "not signed with our key");
    for router in [&pair.a, &pair.b] {
        assert!(
            !(router.log()
                + &router.sh(
                    "steadyd show neighbors --json; steadyd check --config /run/steadyd.toml 2>&1"
                ))
                .contains("horse")
        );
    }
}

#[test]
fn routes_cross_a_switch_port_that_drops_long_packets_and_a_session_that_cannot_deliver_ends() {
    let switch = Host::new("switch");
    let mut pair = Pair { a: Router::new("a"), b: Router::new("b"), feed: Host::new("feed") };
    link(2, &pair.a, &pair.feed);
    switch.sh("ip link add br0 type bridge; ip link set br0 up");
    for (router, address) in [(&pair.a, V4[0]), (&pair.b, V4[1])] {
        router.link("e1", &switch, router.name()).unwrap();
        router.sh(&format!("ip address add {address}/24 dev e1"));
        switch.sh(&format!("ip link set dev {} master br0", router.name()));
    }
    let keys = format!("{KEY}\nhold-time = 3");
    pair.a.start(&of_a(V4[1], &keys));
    pair.b.start(&of_b(V4[0], &keys));
    let feed = Peer::establish(&pair.feed, "10.0.2.1", 2);
    let routes_from =
        |origin: u32| pair.b.routes().values().filter(|route| route["path"][2] == origin).count();
    feed.announce_all(&prefixes(0..2000), &attributes(&[2, 7]), "10.0.2.2");
    wait_eq(|| routes_from(7), 2000);

    switch.sh("ip link set dev b mtu 1200");
    feed.announce_all(&prefixes(0..2000), &attributes(&[2, 8]), "10.0.2.2");
    wait_eq(|| routes_from(8), 2000);
    let found = wait_for("the path's MTU", || pair.a.neighbor("b")["path_mtu"].as_u64());
    // Some kernels let four bytes more through a bridge, for a VLAN tag.
    assert!([1200, 1204].contains(&found) && pair.a.log().contains(&format!("over {found} bytes")));
    assert_eq!(pair.b.neighbor("a")["flaps"], 0);

    switch.sh("ip link set dev b mtu 400");
    feed.announce_all(&prefixes(0..2000), &attributes(&[2, 9]), "10.0.2.2");
    pair.a.wait_down("b", "no routes reach it");
    wait_eq(|| pair.b.kernel_count(), 0);
    switch.sh("ip link set dev b mtu 1500");
    wait_eq(|| routes_from(9), 2000);
}
