//! Graceful restart and draining: forwarding goes on.

use super::*;
use serde_json::json;

const UDP: &str = "transport = 'udp'\nkey = 'a key that is long enough'";

/// Router `n` is AS 65000 + n and has 192.0.2.n and 2001:db8::n. Link `k` is `links[k - 1]`.
pub(crate) fn network(
    count: usize,
    links: &[(usize, usize)],
    sections: &str,
    keys: &str,
) -> Vec<Router> {
    let mut routers: Vec<_> = (1..=count).map(|n| Router::new(&format!("r{n}"))).collect();
    (1..).zip(links).for_each(|(k, &(a, b))| link(k, &routers[a - 1], &routers[b - 1]));
    for (n, router) in (1..).zip(&mut routers) {
        router.sh(&format!(
            "ip address add 192.0.2.{n}/32 dev lo; ip address add 2001:db8::{n}/128 dev lo"
        ));
        let ends = (1..)
            .zip(links)
            .flat_map(|(k, &(a, b))| [(a, b, k, 2), (b, a, k, 1)])
            .filter(|end| end.0 == n);
        let entry = |(_, far, k, host)| {
            format!(
                "[neighbor.r{far}]\naddress = '10.0.{k}.{host}'\nasn = {}\n{keys}\n",
                65000 + far
            )
        };
        let neighbors: String = ends.map(entry).collect();
        router.start(&config(
            65000 + n as u32,
            &format!(
                "originate = ['192.0.2.{n}/32', '2001:db8::{n}/128']\n{sections}\n{neighbors}"
            ),
        ));
    }
    routers.iter().for_each(|router| wait_eq(|| router.kernel_count(), 2 * (count - 1)));
    routers
}

/// Until its sessions are up and nothing is left to confirm, on either side.
pub(crate) fn wait_recovered(routers: &[Router]) {
    for router in routers {
        wait_until("the end of the restart", || {
            router
                .show("neighbors")
                .as_array()
                .unwrap()
                .iter()
                .all(|n| n["state"] == "established" && n["stale"] == false && n["received"] != 0)
        });
    }
}

/// Does something under a steady ping, and gives the numbers of the requests that were lost.
pub(crate) fn lost_pings(from: &Host, to: u8, during: impl FnOnce()) -> Vec<u32> {
    lost_pings_between(from, "192.0.2.1", &format!("192.0.2.{to}"), during)
}

pub(crate) fn lost_pings_between(
    node: &steadyd::lab::Node,
    from: &str,
    to: &str,
    during: impl FnOnce(),
) -> Vec<u32> {
    let ping = node.spawn(&["ping", "-n", "-i", "0.005", "-I", from, to]).unwrap();
    let answered = || -> std::collections::BTreeSet<u32> {
        let log = ping.log();
        log.lines()
            .filter(|line| line.contains("bytes from") && line.ends_with("ms"))
            .filter_map(|line| line.split("icmp_seq=").nth(1)?.split(' ').next()?.parse().ok())
            .collect()
    };
    wait_until("the first answer", || !answered().is_empty());
    during();
    let so_far = answered().len();
    wait_until("more answers", || answered().len() > so_far + 100);
    let answered = answered();
    ping.signal("SIGKILL").unwrap();
    (1..*answered.last().unwrap()).filter(|n| !answered.contains(n)).collect()
}

fn the_middle_of_three_restarts_unseen(keys: &str) {
    let mut routers = network(3, &[(1, 2), (2, 3)], "", keys);
    let ends = [routers.remove(0), routers.remove(1)];
    let mut middle = routers.remove(0);
    let watches = ends.each_ref().map(|router| router.watch_kernel());
    let monitor = middle.spawn(&["ip", "-o", "monitor", "route", "nexthop"]).unwrap();
    let lost = lost_pings(&ends[0], 3, || {
        assert!(
            middle.reload(
                &middle
                    .sh("cat /run/steadyd.toml")
                    .replace("[neighbor.r1]", "[neighbor.r1]\nimport = 'cap-pref 90; accept'")
            )
        );
        for signal in ["SIGUSR2", "SIGKILL"] {
            middle.end(signal);
            middle.resume();
            wait_recovered(std::slice::from_ref(&middle));
            wait_recovered(&ends);
        }
    });
    assert_eq!(lost, [0; 0]);
    assert_eq!(watches.map(KernelWatch::changes), [[""; 0]; 2]);
    assert!(!monitor.log().contains("proto 179"), "{}", monitor.log());
    assert_eq!(ends[0].neighbor("r2")["flaps"], 2);

    middle.end("SIGTERM");
    wait_eq(|| ends[0].kernel_count() + middle.kernel_count(), 0);
}

#[test]
fn a_reload_a_restart_and_a_kill_lose_no_ping_and_rewrite_no_route_by_tcp() {
    the_middle_of_three_restarts_unseen("");
}

#[test]
fn a_reload_a_restart_and_a_kill_lose_no_ping_and_rewrite_no_route_by_udp() {
    the_middle_of_three_restarts_unseen(&format!("{UDP}\nhold-time = 60"));
}

#[test]
fn a_restart_under_bfd_keeps_the_routes() {
    let mut routers =
        network(2, &[(1, 2)], "", "bfd = true\nbfd-interval = '100ms'\nbfd-multiplier = 20");
    wait_eq(|| routers[0].neighbor("r2")["bfd"].take(), "up");
    routers[1].end("SIGKILL");
    wait_eq(|| routers[0].neighbor("r2")["bfd"].take(), "down");
    assert_eq!(routers[0].kernel_count(), 2);
    routers[1].resume();
    wait_recovered(&routers);
}

#[test]
fn two_that_restart_at_once_do_not_wait_for_each_other() {
    let mut routers = network(4, &[(1, 2), (2, 3), (3, 4)], "[kernel]\nstale-time = '1h'", "");
    let (first, others) = routers.split_first_mut().unwrap();
    let watch = first.watch_kernel();
    others[..2].iter().for_each(|router| router.end("SIGUSR2"));
    others[..2].iter_mut().for_each(Router::resume);
    wait_recovered(others);
    wait_recovered(std::slice::from_ref(first));
    assert_eq!(watch.changes(), [""; 0]);
    routers
        .iter()
        .for_each(|router| assert_eq!((router.routes().len(), router.kernel_count()), (8, 6)));
}

#[test]
fn stale_routes_go_at_the_timer_with_the_link_or_when_the_kernel_has_lost_its_own() {
    let routers = network(3, &[(1, 2), (2, 3)], "", "restart-time = 2");
    routers[2].end("SIGKILL");
    wait_eq(|| routers[0].kernel_count(), 2);
    assert!(routers[1].log().contains("did not return in time"));

    let routers = network(3, &[(1, 2), (2, 3)], "", "restart-time = '1h'");
    routers[2].end("SIGKILL");
    wait_eq(|| routers[1].neighbor("r3")["stale"].take(), true);
    assert_eq!(routers[1].sh("steadyd show routes | grep stale | grep -c ' r3 '"), "2\n");
    assert_eq!(routers[1].sh("steadyd show routes | grep -c stale"), "2\n");
    routers[2].sh("ip link set e2 down");
    wait_eq(|| routers[0].kernel_count(), 2);

    let star = Star::running(1);
    let open = |forwarding| {
        let mut open = Peer::open(1);
        let mut restart = steadyd_proto::Restart::default();
        (restart.seconds, restart.forwarding) =
            (3600, steadyd_proto::PerFamily::from_fn(|_| Some(forwarding)));
        open.capabilities.graceful_restart = Some(restart);
        Peer::establish_with(&star.hosts[0], "10.0.1.1", &open)
    };
    for (forwarding, kept) in [(true, 5), (false, 0)] {
        let peer = open(true);
        peer.announce_all(&prefixes(0..5), &attributes(&[1]), "10.0.1.2");
        peer.end_of_rib();
        star.flush(1, &peer);
        drop(peer);
        let peer = open(forwarding);
        star.flush(1, &peer);
        assert_eq!(star.router.kernel_count(), kept);
        peer.announce_all(&prefixes(0..2), &attributes(&[1]), "10.0.1.2");
        peer.end_of_rib();
        wait_eq(|| star.router.kernel_count(), 2);
    }
}

#[test]
fn a_drained_router_carries_nothing_and_can_be_stopped_without_loss() {
    for order in ["lex(pref, hops)", "distance"] {
        let routers = network(
            4,
            &[(1, 2), (2, 4), (1, 3), (3, 4)],
            &format!("[domain]\nasns = '65001-65099'\norder = '{order}'"),
            "",
        );
        let ways = || [routers[0].via("192.0.2.4/32"), routers[3].via("192.0.2.1/32")];
        let both = ["10.0.1.2%e1 10.0.3.2%e3", "10.0.2.1%e2 10.0.4.1%e4"];
        wait_eq(ways, both);
        let lost = lost_pings(&routers[0], 4, || {
            for (command, expected) in [
                ("drain", ["10.0.3.2%e3", "10.0.4.1%e4"]),
                ("undrain", both),
                ("drain", ["10.0.3.2%e3", "10.0.4.1%e4"]),
            ] {
                routers[1].sh(&format!("steadyd {command}"));
                wait_eq(ways, expected);
            }
            wait_eq(
                || routers[0].route("192.0.2.2/32")["communities"].take(),
                json!(["graceful-shutdown"]),
            );
            routers[1].end("SIGTERM");
        });
        assert_eq!(lost, [0; 0]);
    }
}

/// We have 9.0.0.0/8, and `p1` 192.0.2.1/32.
fn beside_a_vendor() -> Star {
    let mut star = Star::wired(1);
    star.start("originate = '9.0.0.0/8'", "passive = false");
    star.hosts[0].sh("ip address add 192.0.2.1/32 dev lo");
    star
}

fn restart_both_ways(
    star: &Star,
    own: &mut Router,
    is_stale: impl Fn() -> bool,
    crash: impl Fn(),
    revive: impl Fn(),
) {
    let vendor = &star.hosts[0];
    let theirs = || vendor.sh("ip route show 9.0.0.0/8").contains("via");
    wait_until("the routes", || theirs() && own.kernel_count() == 1);
    let monitors =
        [vendor, &**own].map(|host| host.spawn(&["ip", "-o", "monitor", "route"]).unwrap());
    for signal in ["SIGUSR2", "SIGKILL"] {
        own.end(signal);
        wait_until("it to keep our routes", &is_stale);
        own.resume();
        wait_until("it to confirm them", || !is_stale());
        wait_recovered(std::slice::from_ref(own));
    }
    assert!(theirs() && !monitors[0].log().contains("Deleted 9.0.0.0"), "{}", monitors[0].log());
    crash();
    wait_eq(|| own.neighbor("p1")["stale"].take(), true);
    revive();
    wait_recovered(std::slice::from_ref(own));
    assert!(
        own.kernel_count() == 1 && !monitors[1].log().contains("proto 179"),
        "{}",
        monitors[1].log()
    );
}

pub(crate) fn kill_last_daemon(host: &Host, daemon: &str) {
    let is_it = |process: &steadyd::lab::Process| {
        std::fs::read_to_string(format!("/proc/{}/comm", process.pid()))
            .is_ok_and(|name| name.trim() == daemon)
    };
    let process = host.processes().into_iter().rfind(is_it).unwrap();
    process.signal("SIGKILL").unwrap();
    wait_for("it to end", || process.status());
}

#[test]
fn bird_helps_us_restart_and_we_help_it() {
    let mut star = beside_a_vendor();
    let mut own = std::mem::replace(&mut star.router, Router::new("unused"));
    let host = &star.hosts[0];
    let bird = Bird::without_kernel(
        host,
        r#"router id 1.0.0.1;
        protocol kernel { persist; graceful restart; ipv4 { export where source = RTS_BGP; }; }
        protocol direct { ipv4; interface "lo"; }
        protocol bgp up { local as 1; neighbor 10.0.1.1 as 65001; graceful restart; ipv4 { import all; export all; }; }"#,
    );
    let revive = || {
        drop(
            host.spawn(&["bird", "-R", "-f", "-c", "/run/bird.conf", "-s", "/run/bird.ctl"])
                .unwrap(),
        )
    };
    restart_both_ways(
        &star,
        &mut own,
        || bird.ask("show protocols all up").contains("graceful restart active"),
        || kill_last_daemon(host, "bird"),
        revive,
    );
}

#[test]
fn frr_helps_us_restart_and_we_help_it_and_it_heeds_a_drain() {
    let mut star = beside_a_vendor();
    let mut own = std::mem::replace(&mut star.router, Router::new("unused"));
    let host = &star.hosts[0];
    let frr = Frr::start(
        host,
        "router bgp 1
        no bgp ebgp-requires-policy
        no bgp network import-check
        bgp graceful-restart
        bgp graceful-restart preserve-fw-state
        address-family ipv4 unicast
         network 192.0.2.1/32
        exit-address-family
        neighbor 10.0.1.1 remote-as 65001",
    );
    let revive =
        || drop(host.spawn(&["/usr/lib/frr/bgpd", "-f", "/run/frr.conf", "-P", "0"]).unwrap());
    restart_both_ways(
        &star,
        &mut own,
        || frr.paths("9.0.0.0/8")[0]["stale"] == true,
        || kill_last_daemon(host, "bgpd"),
        revive,
    );
    own.sh("steadyd drain");
    wait_eq(|| frr.paths("9.0.0.0/8")[0]["locPrf"].clone(), 0);
    own.end("SIGTERM");
    wait_until("a stop to withdraw", || frr.paths("9.0.0.0/8").is_null());
}

#[test]
fn a_restart_in_the_middle_of_a_refresh_keeps_the_routes() {
    use steadyd_proto::{Family, Message, PerFamily, RefreshMark, Restart};
    let star = Star::running(2);
    let mut open = Peer::open(1);
    let mut restart = Restart::default();
    (restart.seconds, restart.forwarding) = (3600, PerFamily::from_fn(|_| Some(true)));
    (open.capabilities.graceful_restart, open.capabilities.enhanced_refresh) =
        (Some(restart), true);
    let r = &star.router;
    let peer = Peer::establish_with(&star.hosts[0], "10.0.1.1", &open);
    peer.announce_all(&prefixes(0..5), &attributes(&[1]), "10.0.1.2");
    peer.end_of_rib();
    peer.send(&Message::refresh_mark(Family::Ipv4, RefreshMark::Begin));
    star.flush(1, &peer);
    drop(peer);
    wait_until("the restart", || r.log().contains("keeping its routes"));
    star.flush(2, &star.peer(2));
    assert_eq!(r.kernel_count(), 5);
}

#[test]
fn a_restart_waits_for_a_caller_whose_routes_have_a_link_local_gateway() {
    let mut r = Router::new("r");
    let mut caller = Router::new("caller");
    let mut other = Router::new("other");
    link(1, &r, &caller);
    link(2, &r, &other);
    r.start(&config(
        65001,
        "[neighbor.guest]\nrange = 'fd00:1::/64'\nasn = 'domain'\n[neighbor.other]\naddress = '10.0.2.2'\nasn = 65003",
    ));
    caller.start(&config(
        65002,
        "originate = '2001:db8::2/128'\n[neighbor.r]\naddress = 'fd00:1::1'\nasn = 65001",
    ));
    other.start(&config(
        65003,
        "originate = '192.0.2.3/32'\n[neighbor.r]\naddress = '10.0.2.1'\nasn = 65001",
    ));
    wait_eq(|| [r.kernel_count(), other.kernel_count()], [2, 1]);
    assert!(r.via("2001:db8::2/128").contains("fe80"), "{:?}", r.kernel());

    caller.signal("SIGSTOP");
    r.end("SIGUSR2");
    r.resume();
    wait_until("the other's table", || r.neighbor("other")["received"] == 1);
    // Its End-of-RIB came before the routes of this reload.
    assert!(
        other.reload(
            &other
                .sh("cat /run/steadyd.toml")
                .replace("'192.0.2.3/32'", "['192.0.2.3/32', '192.0.2.4/32']")
        )
    );
    wait_until("its next route", || !r.route("192.0.2.4/32").is_null());
    assert!(!r.log().contains("the restart is complete"), "{}", r.log());
    assert_eq!([r.kernel_count(), other.kernel_count()], [2, 1]);

    caller.signal("SIGCONT");
    wait_until("the end of the restart", || r.log().contains("the restart is complete"));
    wait_eq(|| [r.kernel_count(), other.kernel_count()], [3, 1]);

    // Once its range is gone, it is not waited for.
    caller.signal("SIGSTOP");
    r.end("SIGUSR2");
    r.resume();
    assert!(r.reload(&r.sh("cat /run/steadyd.toml").replace("fd00:1::/64", "fd00:7::/64")));
    wait_eq(|| [r.kernel_count(), other.kernel_count()], [2, 0]);
}
