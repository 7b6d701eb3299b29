//! Nothing beside a session can stop it.

use super::commands::run;
use super::metrics::{METRICS, metric};
use super::*;
use steadyd_proto::Prefix;

#[test]
fn a_route_for_a_part_of_the_lan_does_not_capture_a_neighbor() {
    let cases = [
        ("10.0.0.", ["10.0.0.0/24", "10.0.0.3/32", "10.0.0.77/32", "10.0.0.2/32"], ""),
        ("fd00::", ["fd00::/65", "fd00::3/128", "fd00::77/128", "fd00::2/128"], BY_UDP),
    ];
    for (base, [covering, exact, harmless, its_own], keys) in cases {
        let mut r = Router::new("r");
        let host = Host::new("p");
        let mut victim = Router::new("victim");
        let _switch = lan(&[&r, &host, &victim]);
        let address = |n| format!("{base}{n}");
        let entries = neighbor("p", &address(2), 1, "open\npassive = true")
            + &neighbor("victim", &address(3), 65003, keys);
        r.start(&config(65001, &entries));
        let peer = Peer::establish(&host, &address(1), 1);
        for prefix in [covering, exact, harmless, its_own] {
            peer.announce(prefix, &[1], &address(2));
        }
        wait_eq(|| installed(&r), [its_own, harmless]);
        victim.start(&config(
            65003,
            &format!("originate = '30.0.0.0/8'\n{}", neighbor("r", &address(1), 65001, keys)),
        ));
        wait_until("its route", || !r.via("30.0.0.0/8").is_empty());
        let note = format!("not installed: it would divert the session with {}", address(3));
        assert_eq!([covering, exact].map(|prefix| r.route(prefix)["kernel"].take()), [&*note; 2]);

        // They follow the neighbors in the file.
        r.sh("steadyd neighbor disable victim");
        wait_eq(|| r.kernel_count(), 4);
        r.sh("steadyd neighbor enable victim");
        wait_eq(
            || {
                installed(&r)
                    .into_iter()
                    .filter(|prefix| prefix != "30.0.0.0/8")
                    .collect::<Vec<_>>()
            },
            [its_own, harmless],
        );
        r.wait_established("victim");
    }
}

#[test]
fn a_log_that_nobody_reads_loses_lines_and_no_session() {
    let mut star = Star::wired(1);
    // Each of these earns two warnings at every reload.
    let noisy: String = (1..=90)
        .map(|n| neighbor(&format!("n{n}"), &format!("10.0.1.{}", n + 2), 7, "passive = true"))
        .collect();
    let command = "mkfifo /run/pipe; exec steadyd run --config /run/steadyd.toml 2<>/run/pipe";
    star.router.start_as(
        &["sh", "-c", command],
        &star.config(&format!("{METRICS}\n{noisy}"), "hold-time = 3"),
    );
    let r = &star.router;
    let peer = star.peer(1);
    wait_until("lines to be dropped", || {
        r.sh("steadyd reload");
        metric(r, "steadyd_log_lines_dropped_total") > Some(0.0)
    });
    drop(peer);
    let peer = star.peer(1);
    star.flush(1, &peer);
    let keepalives = peer.heard(|heard| heard.keepalives);
    wait_until("a hold time", || peer.heard(|heard| heard.keepalives) > keepalives + 3);
    r.end("SIGTERM");
    assert_eq!(peer.wait_notification().text(), Some("steadyd is stopping"));
}

#[test]
fn deleting_many_addresses_or_routes_withdraws_no_other() {
    let mut star = Star::wired(1);
    let policy = "if prefix 20.0.0.0/8 le 32 or prefix 2001:db8::/32 le 128 { accept }; reject";
    star.start(&format!("[redistribute]\nconnected = '{policy}'\nstatic = '{policy}'"), "");
    let r = &star.router;
    let peer = star.peer(1);
    let kinds: [fn(u32) -> (String, String); 3] = [
        |n| (format!("20.0.{}.{}/32", n / 250, n % 250), "address VERB PREFIX dev lo".into()),
        |n| (format!("2001:db8::{n:x}:1/128"), "address VERB PREFIX dev lo".into()),
        |n| (format!("20.1.{}.{}/32", n / 250, n % 250), "route VERB PREFIX via 10.0.1.2".into()),
    ];
    let mut deleted = std::collections::BTreeSet::<Prefix>::new();
    for (round, kind) in kinds.into_iter().enumerate() {
        let apply = |verb: &str, step: usize| {
            let line = |(prefix, command): (String, String)| {
                command.replace("VERB", verb).replace("PREFIX", &prefix) + "\n"
            };
            r.write("batch", &(0..3000).step_by(step).map(kind).map(line).collect::<String>());
            r.sh("ip -batch /run/batch");
        };
        apply("add", 1);
        wait_eq(|| peer.count(), round * 2000 + 3000);
        apply("del", 3);
        deleted.extend((0..3000).step_by(3).map(|n| kind(n).0.parse::<Prefix>().unwrap()));
        wait_eq(|| peer.count(), round * 2000 + 2000);
        star.flush(1, &peer);
        assert_eq!(peer.heard(|heard| heard.withdrawn.symmetric_difference(&deleted).count()), 0);
    }
}

#[test]
fn events_of_unrelated_links_cause_no_reading_of_the_kernel() {
    let mut star = Star::wired(1);
    let r = &star.router;
    r.sysctl("net.ipv6.conf.default.disable_ipv6", "1").unwrap();
    let pair = |n| {
        format!(
            "link add x{n} up type veth peer name y{n}\nlink set y{n} up\naddress add 20.{}.{}.1/24 dev x{n}\n",
            n / 250,
            n % 250
        )
    };
    r.write("batch", &(0..1000).map(pair).collect::<String>());
    r.sh("ip -batch /run/batch");
    star.start(&format!("{METRICS}\n[redistribute]\nconnected = 'if prefix 20.0.0.0/8 le 24 {{ accept }}; reject'"), "");
    let r = &star.router;
    let peer = star.peer(1);
    wait_eq(|| peer.count(), 1000);
    let dumps = metric(r, "steadyd_netlink_dumps_total");
    for n in 0..20 {
        r.sh(&format!(
            "ip link set x{n} down; ip link set x{n} mtu 1400 up; ip link set x{} down",
            n + 100
        ));
        wait_eq(|| peer.count(), 999 - n);
    }
    assert!(dumps > Some(0.0) && metric(r, "steadyd_netlink_dumps_total") == dumps);
}

#[test]
fn a_second_daemon_needs_a_protocol_number_of_its_own() {
    let star = Star::running(1);
    let r = &star.router;
    let peer = star.peer(1);
    peer.announce("20.0.0.0/8", &[1], "10.0.1.2");
    star.flush(1, &peer);
    let watch = r.watch_kernel();
    let second = |keys: &str| {
        let sections = format!(
            "port = 1179\n[control]\nsocket = '/run/second.sock'\n[kernel]\ntable = 7\n{keys}"
        );
        r.write("second.toml", &config(65002, &sections));
    };
    second("");
    let (status, said) = run(r, "steadyd run --config /run/second.toml");
    assert!(status == 1 && said.contains("`[kernel] protocol = 179`"), "{said}");
    for (keys, signal) in [
        ("protocol = 200", "SIGKILL"),
        ("install = false", "SIGUSR2"),
        ("protocol = 201", "SIGTERM"),
    ] {
        second(keys);
        let daemon = r.spawn(&["steadyd", "run", "--config", "/run/second.toml"]).unwrap();
        wait_until("it to answer", || r.succeeds("steadyd show routes --socket /run/second.sock"));
        daemon.signal(signal).unwrap();
        wait_for("it to end", || daemon.status());
    }
    assert_eq!(watch.changes(), [""; 0]);
}

#[test]
fn a_password_that_finds_no_room_names_the_sysctl_and_is_tried_again_at_a_reload() {
    let [mut r, mut last] = ["r", "last"].map(Router::new);
    link(1, &r, &last);
    r.sh("ip address add 10.1.0.1/16 dev e1");
    last.sh("ip address add 10.1.9.9/16 dev e1");
    // As before Linux 6.8.
    r.sysctl("net.core.optmem_max", "20480").unwrap();
    let keys = format!("{PASSWORD}\npassive = true");
    let entry = |n| {
        neighbor(&format!("n{n}"), &format!("10.1.{}.{}", 1 + n / 250, 1 + n % 250), 65003, &keys)
    };
    r.start(&config(
        65001,
        &((0..999).map(entry).collect::<String>() + &neighbor("last", "10.1.9.9", 65002, &keys)),
    ));
    last.start(&config(65002, &neighbor("r", "10.1.0.1", 65001, PASSWORD)));
    r.wait_down("last", "raise the sysctl net.core.optmem_max, and reload");
    r.sysctl("net.core.optmem_max", "1048576").unwrap();
    r.sh("steadyd reload");
    r.wait_established("last");
}

#[test]
fn a_route_keeps_no_caller_of_a_range_out_and_may_lead_to_the_neighbor_that_it_covers() {
    let mut r = Router::new("r");
    let host = Host::new("p");
    let mut guest = Router::new("guest");
    let _switch = lan(&[&r, &host, &guest]);
    let guests = "[neighbor.guest]\nrange = '10.0.0.0/24'\nasn = 'domain'\n";
    let member = neighbor("v6", "fd00::3", 65003, "");
    r.start(&config(
        65001,
        &(neighbor("p", "10.0.0.2", 1, "open\npassive = true") + guests + &member),
    ));
    let peer = Peer::establish(&host, "10.0.0.1", 1);
    for prefix in ["10.0.0.0/24", "10.0.0.64/26", "10.0.0.77/32", "10.0.1.0/24"] {
        peer.announce(prefix, &[1], "10.0.0.2");
    }
    wait_eq(|| installed(&r), ["10.0.0.77/32", "10.0.1.0/24"]);
    let sessions = neighbor("v4", "10.0.0.1", 65001, "families = 'ipv4'")
        + &neighbor("v6", "fd00::1", 65001, "");
    guest.start(&config(65003, &format!("originate = 'fd00::/80'\n{sessions}")));
    guest.wait_established("v4");
    wait_eq(|| r.via("fd00::/80"), "fe80::3%lan");
}
