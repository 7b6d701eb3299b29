//! Blackholes, and what a router says of its own: anchors, aggregates, defaults and last resorts.

use super::metrics::{METRICS, metric};
use super::*;

/// The blackholes at the usual metric, and those at the worst.
fn blackholes(router: &Router) -> [String; 2] {
    router.blackholes(254).map(|set| Vec::from_iter(set).join(" "))
}

#[test]
fn a_discarded_route_drops_packets_is_passed_on_and_outlasts_a_restart() {
    let mut star = Star::wired(2);
    star.start("", "import = 'if community blackhole { discard }; accept'");
    star.hosts[0].sh("ip address add 20.0.0.9/32 dev lo; ip route add default via 10.0.1.1");
    let announce = |peer: &Peer| {
        let mut marked = attributes(&[1]);
        steadyd_policy::add_community(&mut marked, "blackhole").unwrap();
        peer.announce_all(&["20.0.0.9/32".parse().unwrap()], &marked, "10.0.1.2");
        peer.announce_all(&["2001:db8::9/128".parse().unwrap()], &marked, "fd00:1::2");
    };
    let (customer, upstream) = (star.peer(1), star.peer(2));
    customer.announce("20.0.0.0/24", &[1], "10.0.1.2");
    wait_until("a ping", || star.router.pings("10.0.2.1", "20.0.0.9"));
    announce(&customer);
    wait_eq(|| blackholes(&star.router), ["20.0.0.9/32 2001:db8::9/128", ""]);
    assert!(!star.router.pings("10.0.2.1", "20.0.0.9"));
    wait_eq(|| upstream.path("20.0.0.9/32"), "65001 1");
    assert_eq!(star.router.route("20.0.0.9/32")["discard"], true);

    star.router.end("SIGKILL");
    star.router.resume();
    assert_eq!(blackholes(&star.router), ["20.0.0.9/32 2001:db8::9/128", ""]);
    let peers = [star.peer(1), star.peer(2)];
    announce(&peers[0]);
    peers.iter().for_each(Peer::end_of_rib);
    wait_eq(|| peers[1].path("20.0.0.9/32"), "65001 1");
    star.router.change("{ discard }", "{ lower-pref 1 }");
    wait_eq(|| star.router.via("20.0.0.9/32"), "10.0.1.2%e1");
    wait_eq(|| blackholes(&star.router), ["", ""]);
}

#[test]
fn a_next_hop_that_leads_to_a_blackhole_discards() {
    let star = Star::running(2);
    let (trigger, upstream) = (star.peer(1), star.peer(2));
    star.router.sh("ip route add throw 192.0.2.0/24");
    trigger.announce("20.0.0.9/32", &[1], "192.0.2.1");
    star.flush(1, &trigger);
    assert_eq!(upstream.path("20.0.0.9/32"), "");
    star.router.sh("ip route add blackhole 192.0.2.1/32");
    wait_eq(|| blackholes(&star.router), ["20.0.0.9/32", ""]);
    wait_eq(|| upstream.path("20.0.0.9/32"), "65001 1");
    star.router.sh("ip route del blackhole 192.0.2.1/32");
    wait_eq(|| (blackholes(&star.router), upstream.path("20.0.0.9/32")), Default::default());
}

#[test]
fn unused_addresses_bounce_with_a_warning_until_they_are_discarded() {
    let mut star = Star::wired(2);
    star.start(&format!("originate = ['20.0.0.0/24', '2001:db8::/32']\n#here\n{METRICS}"), "");
    let r = &star.router;
    let provider = star.peer(1);
    (1..)
        .zip(&star.hosts)
        .for_each(|(n, host)| drop(host.sh(&format!("ip route add default via 10.0.{n}.1"))));
    provider.announce("0.0.0.0/0", &[1], "10.0.1.2");
    wait_eq(|| metric(r, "steadyd_originated_unanchored"), Some(1.0));
    assert!(r.log().contains("discard-originated"), "{}", r.log());
    let ping = || star.hosts[1].sh("ping -c1 -W1 20.0.0.9 || true");
    wait_until("a loop", || ping().contains("Time to live exceeded"));

    r.change("#here", "discard-originated = true");
    wait_eq(|| blackholes(r), ["", "20.0.0.0/24 2001:db8::/32"]);
    wait_eq(|| metric(r, "steadyd_originated_unanchored"), Some(0.0));
    assert!(!ping().contains("Time to live exceeded"));
    r.sh("ip address add 20.0.0.1/24 dev e1");
    assert!(r.sh("ip route get 20.0.0.9").contains("dev e1"));
    r.end("SIGTERM");
    assert_eq!(blackholes(r), ["", ""]);
}

#[test]
fn an_aggregate_is_announced_while_a_route_inside_it_is_chosen() {
    let mut star = Star::wired(2);
    star.start("[aggregate.'20.0.0.0/22']\nsummary-only = false", "");
    let r = &star.router;
    let customer = star.peer(1);
    let bird = Bird::without_kernel(
        &star.hosts[1],
        "router id 2.2.2.2; protocol bgp { local as 2; neighbor 10.0.2.1 as 65001; connect delay time 1; ipv4 { import all; export none; }; }",
    );
    let paths = || ["20.0.0.0/22", "20.0.1.0/24"].map(|p| bird.attribute(p, "BGP.as_path"));
    customer.announce("20.0.1.0/24", &[1, 7], "10.0.1.2");
    wait_eq(paths, ["65001", "65001 1 7"]);
    assert!(bird.attribute("20.0.0.0/22", "BGP.aggregator").ends_with("AS65001"));
    assert!(bird.ask("show route 20.0.0.0/22 all").contains("atomic_aggr"));
    wait_eq(|| blackholes(r), ["", "20.0.0.0/22"]);
    r.change("summary-only = false", "summary-only = true");
    wait_eq(paths, ["65001", ""]);
    assert_eq!(r.via("20.0.1.0/24"), "10.0.1.2%e1");
    customer.withdraw("20.0.1.0/24");
    wait_eq(paths, ["", ""]);
    wait_eq(|| blackholes(r), ["", ""]);
}

#[test]
fn a_fallback_yields_to_the_providers_default() {
    let mut star = Star::wired(2);
    star.start("originate = '0.0.0.0/0'\noriginate-policy = 'fallback; set-pref 10; accept'", "");
    let (provider, customer) = (star.peer(1), star.peer(2));
    let state = || (star.router.via("0.0.0.0/0"), customer.path("0.0.0.0/0"));
    wait_eq(state, (String::new(), "65001".into()));
    provider.announce("0.0.0.0/0", &[1], "10.0.1.2");
    wait_eq(state, ("10.0.1.2%e1".into(), "65001 1".into()));
    provider.withdraw("0.0.0.0/0");
    wait_eq(state, (String::new(), "65001".into()));
}

#[test]
fn default_originate_sends_a_default_whatever_the_table_holds() {
    let mut star = Star::wired(2);
    star.router.start(&(star.config("", "") + "export = 'reject'\ndefault-originate = true"));
    let (provider, customer) = (star.peer(1), star.peer(2));
    let defaults = || ["0.0.0.0/0", "::/0"].map(|prefix| customer.path(prefix));
    wait_eq(defaults, ["65001", "65001"]);
    provider.announce("0.0.0.0/0", &[1], "10.0.1.2");
    wait_eq(|| star.router.via("0.0.0.0/0"), "10.0.1.2%e1");
    provider.withdraw("0.0.0.0/0");
    star.flush(1, &provider);
    assert_eq!((provider.count(), customer.heard(|heard| heard.withdrawn.len())), (0, 0));
    star.router.change("default-originate = true", "");
    wait_eq(defaults, ["", ""]);
}
