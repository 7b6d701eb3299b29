//! Real BIRD, FRR and GoBGP.

use super::*;
use serde_json::json;

/// BIRD, FRR and GoBGP each have 192.0.2.n and 2001:db8::n, and reach one another through us.
#[test]
fn bird_frr_and_gobgp_exchange_both_families_and_ping_crosses() {
    let mut star = Star::wired(3);
    let v6 = |n| {
        format!("[neighbor.v6-{n}]\naddress = 'fd00:{n}::2'\nasn = {n}\nfamilies = 'ipv6'\nopen\n")
    };
    star.start(
        &format!("originate = ['198.51.100.0/24', '2001:db8:f::/48']\n{}{}", v6(2), v6(3)),
        "passive = false",
    );
    let r = &star.router;
    let hosts = &star.hosts;
    for (n, host) in (1..).zip(hosts) {
        host.sh(&format!(
            "ip address add 192.0.2.{n}/32 dev lo; ip address add 2001:db8::{n}/128 dev lo"
        ));
    }
    let bird = Bird::start(
        &hosts[0],
        r#"router id 1.0.0.1;
        protocol direct { ipv4; ipv6; interface "lo"; }
        filter marked { bgp_community.add((1, 1)); bgp_large_community.add((1, 2, 3)); bgp_ext_community.add((rt, 1, 7)); accept; }
        protocol bgp up { local as 1; neighbor 10.0.1.1 as 65001; enable extended messages;
            ipv4 { import all; export filter marked; }; ipv6 { import all; export filter marked; }; }"#,
    );
    let frr = Frr::start(
        &hosts[1],
        "router bgp 2
        no bgp ebgp-requires-policy
        no bgp default ipv4-unicast
        neighbor 10.0.2.1 remote-as 65001
        neighbor fd00:2::1 remote-as 65001
        address-family ipv4 unicast
         neighbor 10.0.2.1 activate
         network 192.0.2.2/32
        exit-address-family
        address-family ipv6 unicast
         neighbor fd00:2::1 activate
         network 2001:db8::2/128",
    );
    let neighbor = |address| {
        format!(
            "[[neighbors]]\n[neighbors.config]\nneighbor-address = '{address}'\npeer-as = 65001\n"
        )
    };
    let gobgp = GoBgp::start(
        &hosts[2],
        &format!(
            "[global.config]\nas = 3\nrouter-id = '1.0.0.3'\n{}{}",
            neighbor("10.0.3.1"),
            neighbor("fd00:3::1")
        ),
    );
    gobgp.ask("global rib add 192.0.2.3/32");
    gobgp.ask("global rib add -a ipv6 2001:db8::3/128");
    // GoBGP programs no kernel.
    hosts[2].sh("ip route add default via 10.0.3.1; ip -6 route add default via fd00:3::1");

    for (from, to) in [(1, 2), (2, 3), (3, 1)] {
        for base in ["192.0.2.", "2001:db8::"] {
            wait_until(&format!("a ping from {base}{from} to {to}"), || {
                hosts[from - 1].pings(&format!("{base}{from}"), &format!("{base}{to}"))
            });
        }
    }
    assert_eq!(r.route("2001:db8::1/128")["communities"], json!(["1:1", "1:2:3"]));
    assert_eq!(bird.attribute("2001:db8::3/128", "BGP.as_path"), "65001 3");
    assert_eq!(bird.attribute("198.51.100.0/24", "BGP.as_path"), "65001");
    let path = &frr.paths("192.0.2.1/32")[0];
    let seen = ["aspath", "community", "largeCommunity", "extendedCommunity"]
        .map(|key| &path[key]["string"]);
    assert_eq!(seen, ["65001 1", "1:1", "1:2:3", "RT:1:7"]);
    wait_until("GoBGP's routes", || gobgp.ask("global rib 192.0.2.2/32").contains("65001 2"));
    wait_until("GoBGP's routes", || {
        gobgp.ask("global rib -a ipv6 2001:db8:f::/48").contains("fd00:3::1")
    });

    bird.ask("disable up \"maintenance\"");
    r.wait_down("p1", "administrative shutdown (6/2): \"maintenance\"");
    wait_until("the withdrawal", || {
        frr.paths("192.0.2.1/32").is_null()
            && !gobgp.ask("global rib -a ipv6").contains("2001:db8::1/")
    });
}

#[test]
fn bird_is_refused_as_a_member_until_trusted_and_then_carries_preference() {
    let mut a = Router::new("a");
    let middle = Host::new("bird");
    let mut b = Router::new("b");
    link(1, &a, &middle);
    link(2, &b, &middle);
    let session = |n, asn| {
        format!("protocol bgp {{ local as 65002; neighbor 10.0.{n}.1 as {asn}; allow bgp_local_pref; error wait time 1, 1;
        ipv4 {{ import filter {{ bgp_local_pref = bgp_local_pref - 5; accept; }}; export all; }}; }}")
    };
    let bird = Bird::start(
        &middle,
        &format!("router id 2.2.2.2;\n{}\n{}", session(1, 65001), session(2, 65003)),
    );
    let of_a = |keys| {
        config(
            65001,
            &format!(
                "originate = '20.0.0.0/8'\n[neighbor.bird]\naddress = '10.0.1.2'\nasn = 65002\nexport = 'cap-pref 70; accept'\n{keys}"
            ),
        )
    };
    a.start(&of_a(""));
    a.wait_down("bird", "set `trusted = true`");
    assert_eq!(a.show("guarantee")["unconditional"], true);

    assert!(a.reload(&of_a("trusted = true")));
    b.start(&config(65003, "[neighbor.bird]\naddress = '10.0.2.2'\nasn = 65002\ntrusted = true"));
    wait_eq(|| b.route("20.0.0.0/8")["pref"].take(), 65);
    assert_eq!(bird.attribute("20.0.0.0/8", "BGP.local_pref"), "65");
    assert!(a.sh("steadyd show guarantee").contains("if, for neighbor bird (trusted)"));
}

#[test]
fn bird_without_four_byte_numbers_learns_ours() {
    let mut a = Router::new("a");
    let old = Host::new("bird");
    let mut b = Router::new("b");
    link(1, &a, &old);
    link(2, &b, &old);
    let session = |n, asn| {
        format!(
            "protocol bgp {{ local as 7; neighbor 10.0.{n}.1 as {asn}; capabilities off; ipv4 {{ import all; export all; }}; }}"
        )
    };
    Bird::start(&old, &format!("router id 2.2.2.2;\n{}\n{}", session(1, 23456), session(2, 9)));
    a.start(&config(
        4_200_000_001,
        "originate = '20.0.0.0/8'\n[neighbor.bird]\naddress = '10.0.1.2'\nasn = 7\nopen",
    ));
    b.start(&config(9, "[neighbor.bird]\naddress = '10.0.2.2'\nasn = 7\nopen"));
    wait_eq(|| b.route("20.0.0.0/8")["path"].take(), json!([7, 4_200_000_001u32]));
}
