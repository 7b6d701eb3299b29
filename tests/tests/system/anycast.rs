//! The lab `anycast`: servers in one AS, under racks of different sizes.

use super::examples::{Lab, lab_file};
use super::restart::lost_pings_between;
use super::*;
use std::net::UdpSocket;

const SERVICE: &str = "198.51.100.53";
const FLOWS: u16 = 20_000;

/// Waits until the spine weighs the racks so, and rack1 has so many servers.
#[track_caller]
fn wait_for_weights(lab: &Lab, racks: [u8; 2]) {
    let weights = |node| {
        let shown = lab.on(node, &format!("ip route show {SERVICE}"));
        let words: Vec<_> = shown.split_whitespace().collect();
        let weights = words.windows(2).filter(|pair| pair[0] == "weight");
        let mut weights: Vec<u8> = weights.map(|pair| pair[1].parse().unwrap()).collect();
        weights.sort();
        weights
    };
    wait_eq(|| weights("spine"), [racks[1], racks[0]]);
    wait_eq(|| weights("rack1").len().max(1), usize::from(racks[0]));
}

/// Sends one packet of each flow, and requires these servers to get equal parts, within 10%.
#[track_caller]
fn assert_spread_over(lab: &Lab, servers: &[u8]) {
    let received = || {
        [1, 2, 3, 4].map(|n| {
            let shown = lab.on(
                &format!("server{n}"),
                "awk '/^Udp:/ { n = $3 } END { print n }' /proc/net/snmp",
            );
            shown.trim().parse::<f64>().unwrap()
        })
    };
    let before = received();
    let socket =
        lab.0.node("client").unwrap().enter(|| UdpSocket::bind("10.0.0.2:0")).unwrap().unwrap();
    for port in 10_000..10_000 + FLOWS {
        socket.send_to(b"?", (SERVICE, port)).unwrap();
    }
    let fair = f64::from(FLOWS) / servers.len() as f64;
    for ((n, after), before) in (1..).zip(received()).zip(before) {
        let expected = if servers.contains(&n) { fair } else { 0.0 };
        let count = after - before;
        println!("server{n} got {count} of {FLOWS} flows");
        assert!((count - expected).abs() <= expected / 10.0, "server{n}: {count}, not {expected}");
    }
}

#[test]
fn flows_follow_the_healthy_servers_and_a_restart_loses_no_ping() {
    let lab = Lab::start("anycast");
    for n in 1..=4 {
        lab.wait_shows("client", &format!("ping -c1 -W1 192.0.2.1{n}"), "1 received");
    }
    lab.wait_shows("server1", "ping -c1 -W1 -I 192.0.2.11 192.0.2.14", "1 received");
    wait_for_weights(&lab, [3, 1]);
    assert_spread_over(&lab, &[1, 2, 3, 4]);

    let client = lab.0.node("client").unwrap();
    let restart_all = || {
        for name in ["server1", "server2", "server3", "server4", "rack1", "rack2", "spine"] {
            let node = lab.0.node(name).unwrap();
            let daemon = node.processes().remove(0);
            daemon.signal("SIGUSR2").unwrap();
            wait_until("the daemon to end", || daemon.status().is_some());
            let daemon = node.spawn(&["steadyd", "run"]).unwrap();
            let is_stale = |(_, node): (_, &steadyd::lab::Node)| {
                lab.on(node.name(), "steadyd show neighbors --json").contains("\"stale\":true")
            };
            wait_until("the end of the restart", || {
                daemon.log().contains("session established") && !lab.0.nodes().any(is_stale)
            });
        }
    };
    assert_eq!(lost_pings_between(client, "10.0.0.2", SERVICE, restart_all), [0; 0]);
    wait_for_weights(&lab, [3, 1]);

    lab.on("server1", "touch /run/sick");
    wait_for_weights(&lab, [2, 1]);
    assert_spread_over(&lab, &[2, 3, 4]);
    lab.on("server2", "kill -KILL $(cat /run/check.pid)");
    wait_for_weights(&lab, [1, 1]);
    assert_spread_over(&lab, &[3, 4]);
    lab.on("server1", "rm /run/sick");
    wait_for_weights(&lab, [2, 1]);
}

#[test]
fn the_plan_has_the_same_weights_and_the_how_to_the_same_files() {
    let file = lab_file("anycast");
    let mut plan = std::process::Command::new(program());
    plan.arg("plan").arg(&file).arg("--announce").arg(file.with_file_name("announcements.toml"));
    let output = plan.output().unwrap();
    let shown = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && shown.contains("rack1*3 rack2*1"), "{output:?}");

    let how_to =
        std::fs::read_to_string(super::examples::repository().join("docs/fabric.md")).unwrap();
    for name in ["rack.toml", "server.toml"] {
        assert!(
            how_to.contains(&std::fs::read_to_string(file.with_file_name(name)).unwrap()),
            "{name}"
        );
    }
}
