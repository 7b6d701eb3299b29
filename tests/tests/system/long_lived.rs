//! Long-lived graceful restart (RFC 9494).

use super::*;
use serde_json::json;
use steadyd_proto::{Community, LongLived, Message, Open, PerFamily};

const STALE: &str = "65535:6";

/// From a speaker whose routes are to be a last resort for so long, as soon as its session ends.
fn open(asn: u32, seconds: u32, forwarding: bool) -> Open {
    let mut asked = LongLived::default();
    (asked.seconds, asked.forwarding) = (seconds, forwarding);
    let mut open = Peer::open(asn);
    open.capabilities.long_lived = Some(PerFamily::from_fn(|_| Some(asked)));
    open
}

#[test]
fn stale_routes_only_get_worse_and_go_only_to_those_who_know_them() {
    let mut star = Star::wired(3);
    let policy = "import = 'remove-community 65535:6; set-pref 200; if prefix 23.0.0.0/8 { add-community no-llgr }; accept'";
    star.start("", &format!("long-lived-stale-time = '1h'\n{policy}"));
    let r = &star.router;
    let connect = |n: u32, open: Open| {
        Peer::establish_with(&star.hosts[n as usize - 1], &format!("10.0.{n}.1"), &open)
    };
    let (knowing, plain) = (connect(2, open(2, 0, false)), star.peer(3));
    let lose_a_session = |seconds| {
        let source = connect(1, open(1, seconds, true));
        for prefix in ["20.0.0.0/8", "21.0.0.0/8", "23.0.0.0/8"] {
            source.announce(prefix, &[1], "10.0.1.2");
        }
        let mut marked = attributes(&[1]);
        marked.add_community(Community::NO_LLGR);
        source.announce_all(&["22.0.0.0/8".parse().unwrap()], &marked, "10.0.1.2");
        source.end_of_rib();
        wait_eq(|| (plain.count(), r.neighbor("p1")["stale"].take()), (4, json!(false)));
    };
    // Even a drained route with a longer path beats a stale one.
    let mut drained = attributes(&[3, 3, 3]);
    drained.add_community(Community::GRACEFUL_SHUTDOWN);
    plain.announce_all(&["21.0.0.0/8".parse().unwrap()], &drained, "10.0.3.2");
    lose_a_session(3600);
    wait_eq(|| (installed(r).len(), r.via("21.0.0.0/8")), (2, "10.0.3.2%e3".to_owned()));
    let kept = r.route("20.0.0.0/8");
    assert_eq!((&kept["pref"], &kept["communities"]), (&json!(0), &json!([STALE])));
    wait_eq(
        || knowing.route("20.0.0.0/8").map(|it| it.has_community(Community::LLGR_STALE)),
        Some(true),
    );
    wait_eq(|| plain.count(), 0);

    let record =
        || std::fs::read_to_string(r.run_directory().join("steadyd/restart.json")).unwrap();
    wait_until("the record to leave it out", || {
        record().contains("p3") && !record().contains("p1")
    });

    // A return without End-of-RIB revives what it names, and nothing else.
    let source = connect(1, open(1, 3600, true));
    source.announce("21.0.0.0/8", &[1], "10.0.1.2");
    wait_eq(|| r.via("21.0.0.0/8"), "10.0.1.2%e1");
    assert_eq!(r.route("20.0.0.0/8")["pref"], 0);
    drop(source);
    wait_eq(|| r.via("21.0.0.0/8"), "10.0.3.2%e3");
    assert_eq!(r.route("20.0.0.0/8")["pref"], 0);

    let without_forwarding = connect(1, open(1, 3600, false));
    wait_eq(|| installed(r), ["21.0.0.0/8"]);
    drop(without_forwarding);
    lose_a_session(1);
    wait_eq(|| installed(r), ["21.0.0.0/8"]);
}

#[test]
fn the_routes_of_a_silent_neighbor_are_a_last_resort_at_once() {
    for transport in ["", BY_UDP] {
        let keys = format!("long-lived-stale-time = '1h'\nhold-time = 3\n{transport}");
        let routers = super::restart::network(2, &[(1, 2)], "", &keys);
        let [a, b] = &routers[..] else { panic!() };
        assert_eq!(a.show("guarantee")["conditions"][0]["key"], "long-lived-stale-time");
        let watch = a.watch_kernel();
        b.signal("SIGSTOP");
        wait_eq(|| a.route("192.0.2.2/32")["communities"].take(), json!([STALE]));
        b.signal("SIGCONT");
        wait_eq(|| a.route("192.0.2.2/32")["pref"].take(), 100);
        assert_eq!(watch.changes(), [""; 0]);
    }
}

#[test]
fn bird_and_frr_keep_our_routes_and_we_theirs() {
    let mut star = Star::wired(2);
    star.start(
        "originate = '192.0.2.0/24'",
        "long-lived-stale-time = '1h'\nrestart-time = 1\npassive = false",
    );
    let bird = Bird::start(
        &star.hosts[0],
        "router id 10.0.1.2; protocol static { ipv4; route 21.0.0.0/8 blackhole; }
         protocol bgp { local as 1; neighbor 10.0.1.1 as 65001; connect delay time 1; connect retry time 1;
           graceful restart; graceful restart time 1; long lived graceful restart; long lived stale time 3600;
           ipv4 { import all; export where source = RTS_STATIC; }; }",
    );
    let frr = Frr::start(
        &star.hosts[1],
        "router bgp 2
          no bgp ebgp-requires-policy
          no bgp network import-check
          bgp graceful-restart
          bgp graceful-restart restart-time 1
          bgp long-lived-graceful-restart stale-time 3600
          neighbor 10.0.2.1 remote-as 65001
          neighbor 10.0.2.1 timers connect 1
          address-family ipv4 unicast
           network 22.0.0.0/8",
    );
    let ours = || {
        let at_bird = bird.ask("show route 192.0.2.0/24 all");
        let at_frr = frr.paths("192.0.2.0/24").to_string();
        [(at_bird, "(65535,6)"), (at_frr, "llgr-stale")]
            .map(|(shown, mark)| shown.contains("65001").then(|| shown.contains(mark)))
    };
    wait_eq(ours, [Some(false); 2]);
    star.router.end("SIGKILL");
    wait_eq(ours, [Some(true); 2]);
    star.router.resume();
    wait_eq(ours, [Some(false); 2]);

    let r = &star.router;
    let theirs = || ["21.0.0.0/8", "22.0.0.0/8"].map(|prefix| r.route(prefix)["pref"].take());
    wait_eq(theirs, [100; 2]);
    for host in &star.hosts {
        host.processes().iter().for_each(|process| process.signal("SIGSTOP").unwrap());
        host.processes().iter().for_each(|process| process.signal("SIGKILL").unwrap());
    }
    wait_eq(theirs, [0; 2]);
    assert_eq!(installed(r), ["21.0.0.0/8", "22.0.0.0/8"]);
}

#[test]
fn a_neighbor_without_rfc_8538_is_not_told_of_our_hold_timer() {
    let mut star = Star::wired(1);
    star.start("", "long-lived-stale-time = '1h'\nhold-time = 3");
    let open = open(1, 60, true);
    let peer =
        Peer::over(wait_for("a connection", || Peer::dial(&star.hosts[0], "10.0.1.1")), &open);
    peer.send(&[Message::open(&open), Message::keepalive()].concat());
    star.router.wait_down("p1", "hold timer");
    wait_until("the end", || peer.heard(|heard| heard.closed));
    assert!(peer.heard(|heard| heard.notification.is_none()));
}
