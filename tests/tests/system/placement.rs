//! Links, addresses and next hops are those that the kernel and the RFCs would pick.

use super::*;

const BOTH: &str = "originate = ['20.0.0.0/8', '2001:db8:f::/48']";

#[test]
fn a_neighbor_is_found_on_the_link_that_the_kernel_would_take() {
    // The addresses of the two ends, and how the nth comes by its own. `m` is the other's number.
    let layouts = [
        ("10.0.9.", "ip address add 10.0.9.$n/31 dev e1"),
        ("10.0.9.", "ip address add 10.0.9.$n peer 10.0.9.$m dev e1"),
        ("10.0.9.", "ip address add 10.0.9.$n/32 dev e1; ip route add 10.0.9.$m dev e1"),
        (
            "10.0.9.",
            "ip address add 10.0.9.$n/32 dev lo; ip route add 10.0.9.$m dev e1 src 10.0.9.$n",
        ),
        ("fd00:0:0:9::", "ip address add fd00:0:0:9::$n/127 dev e1"),
        ("fd00:0:0:9::", "ip address add fd00:0:0:9::$n peer fd00:0:0:9::$m dev e1"),
    ];
    for (base, commands) in layouts {
        for keys in [BFD, BY_UDP] {
            let ([mut a, mut b], switch) = (["a", "b"].map(Router::new), Host::new("switch"));
            a.link("mgmt", &switch, "port").unwrap();
            a.sh("ip address add 10.0.0.5/16 dev mgmt; ip address add fd00::5/48 dev mgmt");
            a.link("e1", &b, "e1").unwrap();
            a.sh(&format!("n=2 m=3; {commands}"));
            b.sh(&format!("n=3 m=2; {commands}"));
            a.start(&config(65001, &neighbor("b", &format!("{base}3"), 65002, keys)));
            b.start(&config(
                65002,
                &format!("{BOTH}\n{}", neighbor("a", &format!("{base}2"), 65001, keys)),
            ));
            wait_until(commands, || {
                a.kernel().values().filter(|via| via.ends_with("%e1")).count() == 2
            });
            if keys == BFD {
                wait_eq(|| a.neighbor("b")["bfd"].take(), "up");
            }
        }
    }
}

#[test]
fn a_link_local_next_hop_that_bird_passes_on_from_another_link_is_not_used() {
    let mut r = Router::new("r");
    let host = Host::new("bird");
    let mut far = Router::new("far");
    link(1, &r, &host);
    link(2, &host, &far);
    far.sh("ip address del fe80::2/64 dev e2; ip address add fe80::77/64 dev e2; ip address add 2001:db8:f::1/48 dev lo");
    far.sh("ip route add default via fd00:2::1");
    r.sh("ip route add fd00:2::/64 via fd00:1::2");
    r.start(&config(65001, &neighbor("bird", "fd00:1::2", 65001, "trusted = true")));
    far.start(&config(
        7,
        &format!("{BOTH}\n[domain]\n{}", neighbor("bird", "fd00:2::1", 65001, "open")),
    ));
    let bird = Bird::start(
        &host,
        "router id 9.9.9.9;
        protocol bgp { local as 65001; neighbor fd00:1::1 as 65001; direct; ipv6 { import all; export all; }; }
        protocol bgp { local as 65001; neighbor fd00:2::2 as 7; ipv6 { import all; export none; }; }",
    );
    wait_eq(|| r.via("2001:db8:f::/48"), "fd00:1::2%e1");
    assert_eq!(bird.attribute("2001:db8:f::/48", "BGP.next_hop"), "fd00:2::2 fe80::77");
    wait_until("a ping", || r.pings("fd00:1::1", "2001:db8:f::1"));
}

#[test]
fn neighbors_with_one_address_on_two_links_keep_their_own_passwords() {
    for (theirs, ours) in [("fe80::1", "fe80::2"), ("169.254.0.1", "169.254.0.2")] {
        let [mut r, mut a, mut b] = ["r", "a", "b"].map(Router::new);
        let mut entries = String::new();
        for (n, far) in (1..).zip([&mut a, &mut b]) {
            link(n, far, &r);
            r.sh(&format!("ip address add 169.254.0.2/24 dev e{n}"));
            far.sh(&format!("ip address add 169.254.0.1/24 dev e{n}"));
            let keys = format!("interface = 'e{n}'\npassword = 'the secret of link {n}'");
            let asn = 65001 + u32::from(n);
            entries += &neighbor(&format!("n{n}"), theirs, asn, &format!("{keys}\npassive = true"));
            far.start(&config(
                asn,
                &format!("originate = '20.{n}.0.0/16'\n{}", neighbor("r", ours, 65001, &keys)),
            ));
        }
        // A session between loopbacks arrives by one of those links, and must not be tied to it.
        r.sh("ip address add 192.0.2.1/32 dev lo; ip route add 192.0.2.9 via 10.0.1.1");
        a.sh(
            "ip address add 192.0.2.9/32 dev lo; ip route add 192.0.2.1 via 10.0.1.2 src 192.0.2.9",
        );
        r.start(&config(
            65001,
            &(entries + &neighbor("far", "192.0.2.9", 65001, "passive = true")),
        ));
        let _far =
            Peer::over(wait_for("a connection", || Peer::dial(&a, "192.0.2.1")), &Peer::open(1));
        assert!(r.sh("ss -Htn dst 192.0.2.9").contains("192.0.2.1:179"));
        wait_eq(
            || Vec::from_iter(r.kernel().into_values()),
            [1, 2].map(|n| format!("{theirs}%e{n}")),
        );
    }
}

#[test]
fn frr_may_call_by_ipv4_on_an_unnumbered_link_that_has_a_subnet_for_two() {
    for ([ours, theirs], keys) in
        [(["10.0.9.0/31", "10.0.9.1/31"], ""), (["10.0.9.1/30", "10.0.9.2/30"], PASSWORD)]
    {
        let mut r = Router::new("r");
        let host = Host::new("frr");
        r.link("e0", &host, "e0").unwrap();
        r.sh(&format!("ip address add {ours} dev e0"));
        host.sh(&format!("ip address add {theirs} dev e0; ip address add 192.0.2.2/32 dev lo"));
        r.start(&config(65001, &format!("[neighbor.up]\ninterface = 'e0'\nasn = 2\nopen\n{keys}")));
        let password =
            if keys.is_empty() { "" } else { "neighbor e0 password a-secret-of-some-length" };
        Frr::start(
            &host,
            &format!(
                "router bgp 2
                no bgp ebgp-requires-policy
                bgp graceful-restart
                neighbor e0 interface remote-as external
                {password}
                address-family ipv4 unicast
                 network 192.0.2.2/32"
            ),
        );
        wait_eq(|| r.via("192.0.2.2/32"), format!("{}%e0", &theirs[..8]));

        // Its router advertisements go on while its BGP restarts.
        restart::kill_last_daemon(&host, "bgpd");
        wait_eq(|| r.neighbor("up")["stale"].take(), true);
        r.sh("nft 'table inet seen { chain in { type filter hook input priority 0; icmpv6 type nd-router-advert counter; }; }'");
        host.sh("vtysh -c configure -c 'interface e0' -c 'no ipv6 nd suppress-ra' -c 'ipv6 nd ra-interval msec 100'");
        wait_until("some advertisements", || {
            let shown = r.sh("nft list table inet seen");
            (0..3).all(|few| !shown.contains(&format!("packets {few} ")))
        });
        assert_eq!((r.neighbor("up")["stale"].take(), r.kernel_count()), (true.into(), 1));
    }
}

fn over_ipv6(star: &Star, n: usize, asn: u32, extended_next_hop: bool) -> Peer {
    let mut open = Peer::open(asn);
    open.id = format!("9.9.9.{n}").parse().unwrap();
    open.capabilities.extended_next_hop = extended_next_hop;
    Peer::establish_with(&star.hosts[n - 1], &format!("fd00:{n}::1"), &open)
}

#[test]
fn a_reflected_ipv4_route_keeps_its_ipv6_next_hop_or_is_not_sent() {
    let mut star = Star::wired(3);
    let client = |n| {
        neighbor(
            &format!("p{n}"),
            &format!("fd00:{n}::2"),
            65001,
            "trusted = true\nreflector-client = true\npassive = true",
        )
    };
    star.router.start(&config(65001, &[1, 2, 3].map(client).concat()));
    let [from, able, unable] = [1, 2, 3].map(|n| over_ipv6(&star, n, 65001, n < 3));
    from.announce("20.0.0.0/8", &[7], "10.0.1.2");
    wait_eq(|| unable.next_hop("20.0.0.0/8"), Some("10.0.1.2".to_owned()));
    from.announce("20.0.0.0/8", &[7], "fd00:1::2");
    wait_eq(|| able.next_hop("20.0.0.0/8"), Some("fd00:1::2".to_owned()));
    wait_eq(|| unable.count(), 0);
}

#[test]
fn a_neighbor_may_use_the_ipv6_next_hops_that_we_offer_without_offering_them_itself() {
    let mut star = Star::wired(1);
    star.router.start(&config(
        65001,
        &format!("{BOTH}\n{}", neighbor("p1", "fd00:1::2", 1, "open\npassive = true")),
    ));
    let peer = over_ipv6(&star, 1, 1, false);
    peer.announce("30.0.0.0/8", &[1], "fd00:1::2");
    wait_eq(|| star.router.via("30.0.0.0/8"), "fd00:1::2%e1");
    wait_eq(|| peer.next_hop("20.0.0.0/8"), Some("10.0.1.1".to_owned()));
}

#[test]
fn our_next_hop_is_not_an_address_that_floats() {
    let mut star = Star::wired(1);
    let floating = ["fd00::1/128 dev e1", "fd00:1::/64 dev e1 preferred_lft 0"];
    star.router.sh(&floating.map(|address| format!("ip address add {address};")).concat());
    star.start(BOTH, "");
    let peer = star.peer(1);
    wait_eq(|| peer.next_hop("2001:db8:f::/48"), Some("fd00:1::1".to_owned()));
    star.router.sh("ip address del fd00:1::1/64 dev e1; ip address add fd00:1::9/64 dev e1");
    wait_eq(|| peer.next_hop("2001:db8:f::/48"), Some("fd00:1::9".to_owned()));
}

#[test]
fn routes_stay_when_their_source_address_goes_and_take_it_again_when_it_returns() {
    let mut star = Star::wired(1);
    let addresses = |verb| {
        format!("ip address {verb} 192.0.2.1/32 dev lo; ip address {verb} 2001:db8::1/128 dev lo")
    };
    star.router.sh(&addresses("add"));
    star.start("[kernel]\nsource = ['192.0.2.1', '2001:db8::1']", "");
    let r = &star.router;
    let peer = star.peer(1);
    peer.announce("20.0.0.0/8", &[1], "10.0.1.2");
    peer.announce("2001:db8:f::/48", &[1], "fd00:1::2");
    let with_source =
        || r.sh("ip route show proto 179; ip -6 route show proto 179").matches(" src ").count();
    for _ in 0..2 {
        wait_eq(|| (r.kernel_count(), with_source()), (2, 2));
        r.sh(&addresses("del"));
        wait_eq(|| (r.kernel_count(), with_source()), (2, 0));
        r.sh(&addresses("add"));
    }
    assert!(r.log().contains("`[kernel] source` 192.0.2.1 is on no interface"));
}
