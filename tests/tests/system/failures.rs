//! Sessions that hold under load.

use super::metrics::METRICS;
use super::*;
use std::io::Write;

#[test]
fn a_full_table_under_scrapes_and_a_stalled_client_costs_no_session_and_no_memory() {
    let mut star = Star::wired(2);
    star.start(&format!("{METRICS}\n[kernel]\ninstall = false"), "hold-time = 3");
    let r = &star.router;
    let p1 = star.peer(1);
    let p2 = star.peer(2);
    let scrape = || r.sh("curl -sf 127.0.0.1:9179/metrics").lines().count();
    let series = scrape();
    let table = prefixes(0..500_000);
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
    let before = r.memory();
    let keepalives = p2.heard(|heard| heard.keepalives);
    wait_until("two hold times", || {
        scrape() > 0 && p2.heard(|heard| heard.keepalives) > keepalives + 6
    });
    assert!(r.memory() < before + 4096, "{before} KiB grew to {}", r.memory());
    assert_eq!(["p1", "p2"].map(|name| r.neighbor(name)["flaps"].take()), [0, 0]);
}
