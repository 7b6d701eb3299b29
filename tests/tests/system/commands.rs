//! The command line, as an operator and a script meet it.

use super::*;
use serde_json::json;
use std::os::unix::fs::PermissionsExt;

/// The exit status, and all that was printed.
pub(crate) fn run(host: &Host, script: &str) -> (i32, String) {
    let output = host.output(&["sh", "-c", &format!("cd /run; {script} 2>&1")]).unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn check_shows_who_is_in_the_domain_or_every_error() {
    let host = Host::new("h");
    let neighbor =
        "[neighbor.b]\naddress = '10.0.0.2'\nasn = 65002\nimport = 'set-pref 200; accept'\n";
    host.write("alone.toml", &format!("[router]\nasn = 65001\nid = '1.1.1.1'\n{neighbor}"));
    let (status, said) = run(&host, "steadyd check alone.toml");
    assert!(status == 0 && said.contains("for this router alone"), "{said}");
    assert_eq!(said.lines().skip_while(|line| !line.contains("is valid")).count(), 3);
    let (status, said) = run(&host, "steadyd check --verbose --config alone.toml");
    assert!(
        status == 0
            && said.contains("65001 (one AS)")
            && said.contains("Every neighbor is outside"),
        "{said}"
    );

    host.write("bad.toml", &config(65001, &format!("{neighbor}pasive = true")));
    for command in ["check", "run"] {
        let (status, said) = run(&host, &format!("steadyd {command} --config bad.toml"));
        assert!(
            status == 1
                && said.contains("bad.toml:9:11")
                && said.contains("did you mean `passive`?"),
            "{said}"
        );
    }
    assert_eq!(run(&host, "steadyd check --config nowhere.toml").0, 1);
    assert!(run(&host, "steadyd show routes").1.contains("is steadyd running?"));
}

#[test]
fn show_routes_gives_each_view_of_a_route() {
    let mut star = Star::wired(2);
    let policies = "import = 'if ipv6 { reject \"no v6\" }; set-pref 90; add-community 1:2; accept'\nexport = 'inflate 1; accept'";
    star.start("originate = '192.0.2.0/24'", policies);
    let r = &star.router;
    let one = star.peer(1);
    let two = star.peer(2);
    one.announce("20.0.0.0/8", &[1], "10.0.1.2");
    one.announce("2001:db8::/32", &[1], "fd00:1::2");
    two.announce("20.0.0.0/8", &[2, 1], "10.0.2.2");
    let fields = |what: &str| {
        let routes = r.show(what).as_array().unwrap().clone();
        json!(
            routes
                .iter()
                .map(|r| json!([
                    r["prefix"],
                    r["pref"],
                    r["path"],
                    r["communities"],
                    r["neighbor"]
                ]))
                .collect::<Vec<_>>()
        )
    };
    let best = json!(["20.0.0.0/8", 90, [1], ["1:2"], "p1"]);
    let own = json!(["192.0.2.0/24", 100, [], [], null]);
    wait_eq(
        || fields("routes 20.1.2.3 --all"),
        json!([best, ["20.0.0.0/8", 90, [2, 1], ["1:2"], "p2"]]),
    );
    assert_eq!(fields("routes"), json!([best, own]));
    assert_eq!(fields("routes --received p2"), json!([["20.0.0.0/8", null, [2, 1], [], "p2"]]));
    wait_eq(
        || fields("routes 20.0.0.0/8 --advertised p2"),
        json!([["20.0.0.0/8", null, [65001, 65001, 1], ["1:2"], "p1"]]),
    );
    assert_eq!(fields("routes 30.0.0.0/8"), json!([]));
    wait_until("the reason", || {
        r.sh("steadyd show routes --rejected").contains("rejected: policy: no v6")
    });
    let (status, said) = run(r, "steadyd show routes --received p11");
    assert!(status == 1 && said.contains("did you mean `p1`?"), "{said}");
}

#[test]
fn the_control_socket_is_for_owner_and_group_and_keeps_a_second_daemon_out() {
    let star = Star::running(1);
    let r = &star.router;
    let peer = star.peer(1);
    peer.announce("20.0.0.0/8", &[1], "10.0.1.2");
    wait_eq(|| r.kernel_count(), 1);
    let socket = r.run_directory().join("steadyd/control.sock");
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o660);
    let (status, said) =
        run(r, "setpriv --reuid 65534 --regid 65534 --clear-groups steadyd show routes");
    assert!(status == 1 && said.contains("join the daemon's group"), "{said}");

    let (status, said) = run(r, "steadyd run --config steadyd.toml");
    assert!(status == 1 && said.contains("another steadyd is running"), "{said}");
    assert_eq!((r.kernel_count(), r.routes().len()), (1, 1));
}

#[test]
fn a_missing_privilege_is_named() {
    let host = Host::new("h");
    host.write("a.toml", &config(65001, ""));
    for (capability, words) in
        [("net_bind_service", "CAP_NET_BIND_SERVICE"), ("net_admin", "CAP_NET_ADMIN")]
    {
        let (status, said) = run(
            &host,
            &format!("setpriv --bounding-set -{capability} steadyd run --config a.toml"),
        );
        assert!(status == 1 && said.contains(words), "{said}");
    }
}
