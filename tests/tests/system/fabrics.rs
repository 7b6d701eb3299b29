//! Neighbors that are found: on unnumbered links, and from a range.

use super::*;
use serde_json::json;

fn unnumbered(n: u32, interface: &str, keys: &str) -> String {
    config(
        65000 + n,
        &format!(
            "originate = '192.0.2.{n}/32'\n[neighbor.up]\ninterface = '{interface}'\nasn = 'domain'\n{keys}"
        ),
    )
}

#[test]
fn a_glob_finds_a_neighbor_on_each_link_as_links_come_and_go() {
    for keys in [
        "password = 'a-secret-of-some-length'\nbfd = true\nbfd-multiplier = 20",
        "transport = 'udp'\nauthenticate = false",
    ] {
        let mut routers = [1, 2, 3].map(|n| Router::new(&format!("r{n}")));
        for (n, router) in (1..).zip(&mut routers) {
            router.sh(&format!("ip address add 192.0.2.{n}/32 dev lo"));
            router.start(&unnumbered(n, if n == 2 { "swp*" } else { "eth1" }, keys));
        }
        let [a, middle, b] = &mut routers;
        a.wait_down("up", "no interface eth1");
        middle.link("swp1", a, "eth1").unwrap();
        middle.link("swp2", b, "eth1").unwrap();
        wait_until("a ping over IPv6 next hops", || a.pings("192.0.2.1", "192.0.2.3"));
        assert!(middle.via("192.0.2.3/32").starts_with("fe80::"));
        assert_eq!(a.sh("ip -6 route show default"), "");

        let watch = a.watch_kernel();
        middle.end("SIGUSR2");
        wait_eq(|| a.neighbor("up")["stale"].take(), true);
        middle.resume();
        wait_eq(|| a.neighbor("up")["stale"].take(), false);
        assert_eq!(watch.changes(), [""; 0]);

        middle.sh("ip link delete swp2");
        let names = || {
            middle
                .show("neighbors")
                .as_array()
                .unwrap()
                .iter()
                .map(|n| n["name"].clone())
                .collect::<Vec<_>>()
        };
        wait_eq(names, ["up@swp1"]);
        middle.link("swp3", b, "eth1").unwrap();
        wait_eq(|| middle.route("192.0.2.3/32")["neighbor"].take(), "up@swp3");
        wait_until("the new way", || a.pings("192.0.2.1", "192.0.2.3"));
    }
}

#[test]
fn frr_and_we_find_each_other_on_an_unnumbered_link() {
    let mut r = Router::new("r");
    let host = Host::new("frr");
    r.link("eth1", &host, "eth1").unwrap();
    r.sh("ip address add 192.0.2.1/32 dev lo");
    host.sh("ip address add 192.0.2.2/32 dev lo");
    r.start(&unnumbered(1, "eth?", "open").replace("'domain'", "'outside'"));
    Frr::start(
        &host,
        "router bgp 2
        no bgp ebgp-requires-policy
        neighbor eth1 interface remote-as external
        address-family ipv4 unicast
         network 192.0.2.2/32",
    );
    wait_until("a ping", || r.pings("192.0.2.1", "192.0.2.2"));
    assert_eq!(r.route("192.0.2.2/32")["neighbor"], "up@eth1");
}

#[test]
fn a_range_admits_callers_up_to_its_cap_and_forgets_those_that_leave() {
    let mut star = Star::wired(4);
    star.router.start(&config(
        65001,
        "[neighbor.guest]\nrange = '10.0.0.0/22'\nmax-neighbors = 2\nasn = 'outside'\nopen",
    ));
    let r = &star.router;
    let p1 = star.peer(1);
    let p2 = star.peer(2);
    p1.announce("20.0.0.0/8", &[1], "10.0.1.2");
    wait_eq(|| p2.path("20.0.0.0/8"), "65001 1");
    assert_eq!(r.route("20.0.0.0/8")["neighbor"], "guest@10.0.1.2");
    for (n, why) in [(3, "raise `max-neighbors`"), (4, "no neighbor has this address")] {
        let _refused = Peer::dial(&star.hosts[n - 1], &format!("10.0.{n}.1"));
        wait_until("the refusal", || r.log().contains(why));
    }
    drop(p2);
    let p3 = star.peer(3);
    wait_eq(|| p3.path("20.0.0.0/8"), "65001 1");
    assert!(
        r.reload(&config(65001, "[neighbor.guest]\nrange = '10.0.3.0/24'\nasn = 'outside'\nopen"))
    );
    wait_eq(|| (p1.heard(|heard| heard.closed), p3.count()), (true, 0));
    assert_eq!(r.neighbor("guest@10.0.3.2")["flaps"], json!(0));
}

#[test]
fn a_range_with_a_password_admits_a_caller_that_has_it() {
    let (mut a, mut b, password) =
        (Router::new("a"), Router::new("b"), "password = 'a-secret-of-some-length'");
    link(1, &a, &b);
    a.start(&config(
        65001,
        &format!("[neighbor.guest]\nrange = 'fd00::/16'\nasn = 'domain'\n{password}"),
    ));
    b.start(&config(
        65002,
        &format!("[neighbor.a]\naddress = 'fd00:1::1'\nasn = 65001\n{password}"),
    ));
    b.wait_established("a");
}
