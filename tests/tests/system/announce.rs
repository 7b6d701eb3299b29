//! Routes from programs: the commands, their leases, restarts, the health check and the protocol.

use super::metrics::{METRICS, metric};
use super::*;
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

const SERVICE: &str = "20.0.0.1/32";
const OTHER: &str = "20.0.0.2/32";
const JOURNAL: &str = "/run/steadyd/control.sock.announced";

fn announced(router: &Router) -> Vec<String> {
    let Value::Array(views) = router.show("announced") else { panic!("not an array") };
    views.iter().map(|view| view["prefix"].as_str().unwrap().to_owned()).collect()
}

/// What a command that must fail says.
#[track_caller]
fn refusal(router: &Router, command: &str) -> String {
    router.sh(&format!("if {command} 2>&1; then exit 1; fi"))
}

/// The lines of the answer to one request.
fn ask(router: &Router, request: &str) -> String {
    let path = router.run_directory().join("steadyd/control.sock");
    let mut socket = UnixStream::connect(path).unwrap();
    socket.write_all(format!("{request}\n").as_bytes()).ok();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).ok();
    answer
}

#[test]
fn a_neighbor_hears_the_attributes_and_only_of_changes() {
    let star = Star::running(1);
    let r = &star.router;
    let peer = star.peer(1);
    let command = format!(
        "steadyd announce {SERVICE} 2001:db8::1/128 --community 65001:7 --med 5 --pref 70 --prepend 2"
    );
    r.sh(&command);
    assert_eq!(r.route(SERVICE)["pref"], 70);
    wait_eq(|| peer.path("2001:db8::1/128"), "65001 65001 65001");
    wait_eq(|| peer.path(SERVICE), "65001 65001 65001");
    let route = peer.route(SERVICE).unwrap();
    assert_eq!((route.med, route.communities()[0].to_string()), (Some(5), "65001:7".into()));
    assert!(r.sh(&format!("steadyd explain {SERVICE}")).contains("Our own: chosen"));
    assert!(r.sh("steadyd show announced").contains("65001:7"));
    assert_eq!(r.kernel_count(), 0);

    wait_eq(|| peer.heard(|heard| heard.end_of_rib.len()), 2);
    let sent = || peer.heard(|heard| heard.update_count);
    let before = sent();
    r.sh(&format!("{command}; steadyd withdraw 30.0.0.0/8; steadyd announce {OTHER}"));
    wait_eq(|| peer.path(OTHER), "65001");
    assert_eq!(sent(), before + 1);

    r.sh(&format!("steadyd announce {SERVICE}"));
    wait_eq(|| peer.path(SERVICE), "65001");
    r.sh(&format!("steadyd withdraw {SERVICE} {SERVICE}"));
    assert_eq!(r.route(SERVICE), Value::Null);
    r.sh("steadyd withdraw --all");
    wait_eq(|| peer.count(), 0);
}

#[test]
fn a_bad_call_changes_nothing() {
    let mut star = Star::wired(1);
    star.start("[control]\nmax-announced = 3", "");
    let r = &star.router;
    r.sh(&format!("printf '# services\\n{SERVICE}\\r\\n\\n{OTHER} # web\\n' | steadyd announce -"));
    for (command, words) in [
        ("printf '30.0.0.0/8\\n31.0.0.1/8' | steadyd announce -", "line 2"),
        ("steadyd announce 30.0.0.0/8 31.0.0.0/8", "max-announced"),
        ("steadyd announce 30.0.0.0/8 127.0.0.1/32", "can be routed"),
        ("steadyd announce 30.0.0.0/8 --community '1:*'", "cannot hold"),
        ("steadyd announce 30.0.0.0/8 --for 0", "--for"),
        ("steadyd announce 30.0.0.0/8 --rise 3", "--while"),
        ("steadyd announce 30.0.0.0/8 --while true --for 3s", "between two checks"),
        ("yes 30.0.0.0/8 | steadyd announce -", "several calls"),
        ("steadyd withdraw 20.0.0.1/32 nonsense", "not a prefix"),
    ] {
        let said = refusal(r, command);
        assert!(said.contains(words), "{command}: {said}");
    }
    assert_eq!(announced(r), [SERVICE, OTHER]);
    r.change("max-announced = 3", "max-announced = 1");
    r.sh(&format!("steadyd announce {SERVICE} {OTHER} --med 1"));
}

#[test]
fn the_policy_judges_them_again_at_a_reload_and_the_file_stands_behind_them() {
    let mut star = Star::wired(1);
    let policy = "originate-policy = 'if community 1:1 { reject }; accept'";
    star.start(&format!("originate = '{OTHER}'\n{policy}\n{METRICS}"), "");
    let r = &star.router;
    let peer = star.peer(1);
    let said =
        r.sh(&format!("steadyd announce {SERVICE} {OTHER} --community 1:1 --prepend 1 2>&1"));
    assert!(said.contains("rejects 20.0.0.1/32 and 1 more"), "{said}");
    assert_eq!(r.show("announced")[0]["rejected"], true);
    assert_eq!(metric(r, "steadyd_announced_routes{state=\"rejected\"}"), Some(2.0));
    let paths = || [SERVICE, OTHER].map(|prefix| peer.path(prefix));
    wait_eq(paths, ["", "65001"]);

    // Enough rows come and go for empty ones to be freed and used again.
    r.sh(
        "seq -f 30.0.%g.0/24 0 255 >/run/a; steadyd announce - </run/a; steadyd withdraw - </run/a",
    );
    r.write("steadyd.toml", &r.file().replace("1:1", "1:2"));
    let said = r.sh("steadyd reload --dry-run");
    assert!(
        said.contains("20.0.0.1/32: no route -> originated") && said.contains("2 prefixes"),
        "{said}"
    );
    r.sh("steadyd reload");
    wait_eq(paths, ["65001 65001"; 2]);
    assert_eq!(metric(r, "steadyd_announced_routes{state=\"accepted\"}"), Some(2.0));
    r.change(&format!("originate = '{OTHER}'"), "originate = ['20.0.0.2/32', '40.0.0.0/8']");
    wait_eq(|| peer.path("40.0.0.0/8"), "65001");
    assert_eq!(paths(), ["65001 65001"; 2]);
    r.sh("steadyd withdraw --all");
    wait_eq(paths, ["", "65001"]);
}

#[test]
fn they_outlast_a_restart_and_a_crash_without_a_gap_and_end_with_a_stop() {
    let mut star = Star::wired(1);
    star.start(METRICS, "");
    star.router.sh(&format!(
        "steadyd announce {SERVICE} --prepend 1; steadyd announce {OTHER} 30.0.0.0/8 --for 1h"
    ));
    star.router.sh("steadyd withdraw 30.0.0.0/8");
    let left = |router: &Router| router.show("announced")[1]["expires_in"].as_u64().unwrap();
    wait_until("the lease to count down", || left(&star.router) < 3599);
    for signal in ["SIGUSR2", "SIGKILL"] {
        star.router.end(signal);
        star.router.resume();
        // A neighbor sweeps whatever has not come again by the End-of-RIB.
        let peer = Peer::establish_with(&star.hosts[0], "10.0.1.1", &Peer::open_graceful(1));
        peer.end_of_rib();
        wait_until("the End-of-RIB", || peer.heard(|heard| !heard.end_of_rib.is_empty()));
        assert_eq!((peer.path(SERVICE), peer.count()), ("65001 65001".into(), 2));
        assert!(left(&star.router) < 3599);
    }

    star.router.sh(&format!("steadyd announce {OTHER} --for 1s"));
    wait_eq(|| announced(&star.router), [SERVICE]);
    wait_eq(|| star.router.route(OTHER), Value::Null);
    assert_eq!(metric(&star.router, "steadyd_announced_expired_total"), Some(1.0));
    star.router.end("SIGKILL");
    star.router.resume();
    assert_eq!(announced(&star.router), [SERVICE]);

    star.router.end("SIGTERM");
    star.router.resume();
    assert_eq!(announced(&star.router), [""; 0]);
    star.router.sh(&format!("steadyd announce {SERVICE}"));
    star.router.end("SIGKILL");
    star.router.sh("steadyd flush --config /run/steadyd.toml");
    star.router.resume();
    assert_eq!(announced(&star.router), [""; 0]);
}

#[test]
fn a_damaged_file_brings_no_withdrawn_route_back_and_one_that_cannot_be_written_is_reported() {
    let mut star = Star::running(1);
    let r = &mut star.router;
    r.sh(&format!("steadyd announce {SERVICE} 30.0.0.0/8; steadyd withdraw {SERVICE}; steadyd announce {OTHER}"));
    r.end("SIGKILL");
    r.sh(&format!("sed -i '3s/20.0.0.1/20.0.0.9/' {JOURNAL}"));
    r.resume();
    assert_eq!(announced(r), [OTHER]);
    assert!(r.log().contains("line 3 is damaged"), "{}", r.log());

    r.end("SIGKILL");
    r.sh(&format!("mkdir {JOURNAL}.new"));
    r.resume();
    let said = r.sh(&format!("steadyd announce {SERVICE} 2>&1; test ! -e {JOURNAL}"));
    assert!(said.contains("will not outlast a restart"), "{said}");
    r.sh(&format!("rmdir {JOURNAL}.new; steadyd announce {SERVICE}"));
    r.end("SIGKILL");
    r.resume();
    assert_eq!(announced(r), [SERVICE, OTHER]);
}

#[test]
fn a_health_check_holds_its_route_only_while_it_passes_and_lives() {
    let mut star = Star::running(1);
    let check = "test -e /run/well && if test -e /run/hung; then sleep 987 & wait; fi";
    let start = |router: &Router, lease: &str| {
        let keys =
            ["--rise", "1", "--fall", "1", "--timeout", "1s", "--for", lease, "--while", check];
        router.spawn(&[&["steadyd", "announce", SERVICE], &keys[..]].concat()).unwrap()
    };
    let wait = |router: &Router, is_up: bool| wait_eq(|| router.route(SERVICE).is_object(), is_up);
    let checker = start(&star.router, "1h");
    wait_until("a failure", || checker.log().contains("the check fails (exit status: 1)"));
    for (command, is_up) in [
        ("touch /run/well", true),
        ("rm /run/well", false),
        ("touch /run/well", true),
        ("touch /run/hung", false),
        ("rm /run/hung", true),
    ] {
        star.router.sh(command);
        wait(&star.router, is_up);
    }
    assert!(checker.log().contains("it took longer than 1s"), "{}", checker.log());
    wait_until("the hung check to be killed", || !star.router.succeeds("pgrep -xf 'sleep 987'"));

    star.router.end("SIGTERM");
    wait_until("a complaint", || checker.log().contains("cannot reach the daemon"));
    star.router.resume();
    wait(&star.router, true);
    checker.signal("SIGTERM").unwrap();
    assert!(wait_for("the checker to end", || checker.status()).success());
    assert_eq!(announced(&star.router), [""; 0]);

    let checker = start(&star.router, "3s");
    wait(&star.router, true);
    checker.signal("SIGKILL").unwrap();
    wait(&star.router, false);
}

#[test]
fn the_documented_protocol_works_and_bad_requests_are_answered() {
    let star = Star::running(1);
    let r = &star.router;
    let page =
        std::fs::read_to_string(super::examples::repository().join("docs/control.md")).unwrap();
    let (_, rest) = page.split_once("```python\n").unwrap();
    r.write("example.py", rest.split_once("```").unwrap().0);
    r.sh("/usr/bin/python3 /run/example.py");
    let view = &r.show("announced")[0];
    assert_eq!(
        (&view["prefix"], &view["communities"]),
        (&json!("198.51.100.53/32"), &json!(["65001:53"]))
    );

    let request = |fields: &str| ask(r, &format!(r#"{{"version": 1, {fields}}}"#));
    let announce = r#""command": "announce", "prefixes": ["20.0.0.1/32"]"#;
    for changed in [1, 0] {
        let answer = format!("+{{\"changed\":{changed},\"rejected\":0,\"warnings\":[]}}\n.\n");
        assert_eq!(request(announce), answer);
    }
    for command in ["show-announced", "show-routes", "show-neighbors", "reload", "drain", "undrain"]
    {
        let answer = request(&format!(r#""command": "{command}""#));
        assert!(answer.starts_with('+') && answer.ends_with("\n.\n"), "{answer}");
    }
    for (answer, words) in [
        (request(&format!(r#"{announce}, "leese": 5"#)), "leese"),
        (request(&format!(r#"{announce}, "lease": -1"#)), "86400"),
        (request(&format!(r#"{announce}, "lease": 1e300"#)), "86400"),
        (request(&format!(r#"{announce}, "prepend": 256"#)), "256"),
        (request(&format!(r#"{announce}, "communities": {:?}"#, ["1:1"; 65])), "at most 64"),
        (request(r#""command": "announce", "prefixes": ["::1/128"]"#), "can be routed"),
        (request(r#""command": "withdraw-all", "prefixes": []"#), "prefixes"),
        (request(r#""command": "a\nb""#), "unknown"),
        (ask(r, r#"{"version": 2, "command": "drain"}"#), "version 1"),
        (ask(r, r#"{"command": "drain"}"#), "lacks"),
        (ask(r, &" ".repeat(9 << 20)), "8 MiB"),
    ] {
        assert!(
            answer.starts_with('-') && answer.lines().count() == 1 && answer.contains(words),
            "{answer}"
        );
    }
    assert_eq!(announced(r).len(), 2);
}

#[test]
fn changes_are_served_however_many_clients_read_or_come_at_once() {
    let star = Star::running(1);
    let (r, peer) = (&star.router, star.peer(1));
    let table: Vec<_> = prefixes(0..20_000).iter().map(ToString::to_string).collect();
    r.write("table", &format!("\u{feff}{}", table.join("\n")));
    r.sh("steadyd announce - < /run/table");
    let unread = |_| {
        let path = r.run_directory().join("steadyd/control.sock");
        let mut socket = std::os::unix::net::UnixStream::connect(path).unwrap();
        let request = b"{\"version\": 1, \"command\": \"show-routes\"}\n";
        std::io::Write::write_all(&mut socket, request).unwrap();
        socket
    };
    let _pagers: Vec<_> = (0..40).map(unread).collect();
    wait_until("readers to be refused", || !r.succeeds("steadyd show announced"));
    r.sh("for n in $(seq 100); do steadyd announce 192.0.2.$n/32 & done; wait");
    wait_eq(|| peer.count(), 20_100);
    r.sh("steadyd withdraw --all");
    wait_eq(|| peer.count(), 0);
}
