//! BFD, and sessions that hold under load.

use super::metrics::{METRICS, metric};
use super::*;
use std::io::Write;

/// Slow enough that a busy test machine is no failure.
const BFD: &str = "bfd = true\nbfd-interval = '100ms'\nbfd-multiplier = 20\nhold-time = 0";

#[test]
fn bfd_moves_traffic_off_a_silent_link_and_switching_it_off_costs_no_session() {
    let routers = restart::network(3, &[(1, 2), (2, 3), (1, 3)], METRICS, BFD);
    let [a, b, c] = &routers[..] else { unreachable!() };
    for (router, name) in [(a, "r2"), (b, "r1"), (a, "r3"), (c, "r1"), (b, "r3"), (c, "r2")] {
        wait_eq(|| router.neighbor(name)["bfd"].take(), "up");
    }
    assert!(c.reload(&c.sh("cat /run/steadyd.toml").replace("bfd = true", "bfd = false")));
    wait_eq(|| a.neighbor("r3")["bfd"].take(), "down");
    b.silence("e1");
    wait_eq(|| [a.via("192.0.2.2/32"), b.via("192.0.2.1/32")], ["10.0.3.2%e3", "10.0.2.2%e2"]);
    assert_eq!(metric(a, "steadyd_bfd_failures_total{neighbor=\"r2\""), Some(1.0));
    assert_eq!(a.neighbor("r3")["flaps"], 0);
    b.sh("nft flush ruleset");
    wait_eq(
        || (a.via("192.0.2.2/32"), a.neighbor("r2")["bfd"] == "up"),
        ("10.0.1.2%e1".to_owned(), true),
    );
}

#[test]
fn bfd_md5_and_gtsm_work_with_bird_and_frr() {
    let mut star = Star::wired(2);
    let keys = format!("{BFD}\npassive = false\npassword = 'a-secret-of-some-length'");
    let config =
        star.config(&format!("[neighbor.v6]\naddress = 'fd00:1::2'\nasn = 1\nopen\n{keys}"), &keys);
    // With ttl-security, FRR 8.4 would speak multihop BFD. So BIRD, in AS 1, has it alone.
    star.router.start(&config.replace("asn = 1\n", "asn = 1\nttl-security = true\n"));
    let session = |address, family| {
        format!(
            r#"protocol bgp {{ local as 1; neighbor {address} as 65001; bfd; ttl security; password "a-secret-of-some-length"; {family} {{ import all; export all; }}; }}"#
        )
    };
    let bird = Bird::start(
        &star.hosts[0],
        &format!(
            "router id 1.0.0.1; protocol bfd {{ interface \"*\" {{ interval 100 ms; multiplier 20; }}; }}\n{}{}",
            session("10.0.1.1", "ipv4"),
            session("fd00:1::1", "ipv6")
        ),
    );
    let frr = Frr::start(
        &star.hosts[1],
        "bfd
         profile patient
          detect-multiplier 10
         exit
        exit
        router bgp 2
        neighbor 10.0.2.1 remote-as 65001
        neighbor 10.0.2.1 bfd profile patient
        neighbor 10.0.2.1 password a-secret-of-some-length",
    );
    let r = &star.router;
    for name in ["p1", "v6", "p2"] {
        r.wait_established(name);
        wait_eq(|| r.neighbor(name)["bfd"].take(), "up");
    }
    wait_eq(|| bird.ask("show bfd sessions").matches(" Up ").count(), 2);
    wait_eq(|| frr.ask("show bfd peers")[0]["remote-transmit-interval"].clone(), 100);
    // Only their packets are lost, so they learn of it from ours.
    ["e1", "e2"].into_iter().for_each(|link| r.silence(link));
    ["p1", "v6", "p2"].into_iter().for_each(|name| r.wait_down(name, "BFD"));
    wait_until("them to know", || {
        !bird.ask("show bfd sessions").contains(" Up ")
            && frr.ask("show bfd peers")[0]["status"] != "up"
    });
}

#[test]
fn a_full_table_under_scrapes_and_a_stalled_client_costs_no_session_and_no_memory() {
    let mut star = Star::wired(2);
    star.start(&format!("{METRICS}\n[kernel]\ninstall = false"), "hold-time = 3");
    let (r, p1, p2) = (&star.router, star.peer(1), star.peer(2));
    let scrape = || r.sh("curl -sf 127.0.0.1:9179/metrics").lines().count();
    let (series, table) = (scrape(), prefixes(0..500_000));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            table
                .chunks(500)
                .zip(2..)
                .for_each(|(some, n)| p1.announce_all(some, &attributes(&[1, n]), "10.0.1.2"))
        });
        wait_until("the table", || scrape() > 0 && p2.count() == table.len());
    });
    // A scrape reads counters, so the table adds nothing to it.
    assert_eq!(scrape(), series);
    let mut stalled =
        std::os::unix::net::UnixStream::connect(r.run_directory().join("steadyd/control.sock"))
            .unwrap();
    stalled
        .write_all(b"{\"Routes\":{\"target\":null,\"selection\":\"All\",\"detail\":true}}\n")
        .unwrap();
    let mut first = [0];
    std::io::Read::read_exact(&mut stalled, &mut first).unwrap();
    assert_eq!(&first, b"+");
    let (before, keepalives) = (r.memory(), p2.heard(|heard| heard.keepalives));
    wait_until("two hold times", || {
        scrape() > 0 && p2.heard(|heard| heard.keepalives) > keepalives + 6
    });
    assert!(r.memory() < before + 4096, "{before} KiB grew to {}", r.memory());
    assert_eq!(["p1", "p2"].map(|name| r.neighbor(name)["flaps"].take()), [0, 0]);
}

#[test]
fn bfd_starts_once_its_port_is_free() {
    let routers = restart::network(2, &[(1, 2)], "", "bfd = false\nbfd-multiplier = 20");
    let squatter = routers[0].enter(|| std::net::UdpSocket::bind("0.0.0.0:3784")).unwrap().unwrap();
    for router in &routers {
        assert!(
            router.reload(&router.sh("cat /run/steadyd.toml").replace("bfd = false", "bfd = true"))
        );
    }
    wait_until("the warning", || routers[0].log().contains("cannot run BFD"));
    drop(squatter);
    wait_eq(|| routers[0].neighbor("r2")["bfd"].take(), "up");
}
