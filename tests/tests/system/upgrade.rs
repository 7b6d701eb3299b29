//! From the last release to this build. `scripts/test-upgrade` builds that release, and runs these.

use super::*;
use std::time::{Duration, Instant};

pub(crate) fn released() -> String {
    std::env::var("STEADYD_RELEASED").expect("run this with scripts/test-upgrade")
}

/// On one LAN, `r` carries the traffic between two others, and has a neighbor that is down. All three
/// run the release, and are upgraded in turn.
fn upgrade_under_traffic(base: &str, keys: &str) {
    let released = released();
    let command = [&*released, "run", "--config", "/run/steadyd.toml"];
    let [mut a, mut r, mut b] = ["a", "r", "b"].map(Router::new);
    let _switch = lan(&[&a, &r, &b]);
    r.sh("sysctl -w net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.lan.send_redirects=0");
    let entry = |name, n: u32| neighbor(name, &format!("{base}{n}"), 65000 + n, keys);
    let neighbors =
        [entry("r", 2), entry("a", 1) + &entry("b", 3) + &entry("dead", 9), entry("r", 2)];
    for ((n, router), neighbors) in (1..).zip([&mut a, &mut r, &mut b]).zip(neighbors) {
        router.sh(&format!("ip address add 192.0.2.{n}/32 dev lo"));
        router.start_as(
            &command,
            &config(65000 + n, &format!("originate = ['192.0.2.{n}/32']\n{neighbors}")),
        );
    }
    wait_eq(|| [&a, &r, &b].map(|router| router.kernel_count()), [2; 3]);
    let lost = restart::lost_pings(&a, 3, || {
        r.end("SIGUSR2");
        let start = Instant::now();
        r.start(&r.file().replace("originate = [", "originate = ['20.2.0.0/16', "));
        b.change("originate = [", "originate = ['20.3.0.0/16', ");
        wait_eq(|| installed(&a), ["192.0.2.2/32", "192.0.2.3/32", "20.2.0.0/16", "20.3.0.0/16"]);
        let time = start.elapsed();
        println!("a new prefix of its own, and one of a neighbor's, took {time:.2?}");
        assert!(time < Duration::from_secs(5));

        b.end("SIGUSR2");
        wait_eq(|| r.neighbor("b")["stale"].take(), true);
        b.resume();
        wait_eq(|| r.neighbor("b")["stale"].take(), false);
    });
    assert_eq!(lost, [0; 0]);
}

#[test]
#[ignore = "needs the released binary: run scripts/test-upgrade"]
fn an_upgrade_with_a_neighbor_down_loses_no_ping_and_announces_within_five_seconds() {
    for (base, keys) in [("10.0.0.", ""), ("fd00::", BFD), ("10.0.0.", BY_UDP)] {
        upgrade_under_traffic(base, keys);
    }
}
