//! Metrics, as Debian's Prometheus sees them.

use super::examples::{Lab, repository};
use super::*;
use serde_json::Value;
use std::io::Write;

pub(crate) const METRICS: &str = "[metrics]\nlisten = '127.0.0.1:9179'";

/// The value of the series that starts with this text.
pub(crate) fn metric(router: &Router, series: &str) -> Option<f64> {
    let text = router.sh("curl -sf 127.0.0.1:9179/metrics");
    text.lines().find(|line| line.starts_with(series))?.rsplit(' ').next()?.parse().ok()
}

#[test]
fn prometheus_scrapes_a_lab_runs_the_dashboard_and_fires_when_a_link_is_cut() {
    let lab = Lab::start("fabric");
    let shipped = repository().join("daemon/packaging/prometheus");
    let leaf = lab.0.node("leaf1").unwrap();
    leaf.run(&["promtool", "test", "rules", shipped.join("alerts.test.yml").to_str().unwrap()])
        .unwrap();
    let settings = format!(
        "{{global: {{scrape_interval: 1s, evaluation_interval: 1s}}, rule_files: [{:?}],
          scrape_configs: [{{job_name: steadyd, static_configs: [{{targets: ['127.0.0.1:9179', '10.0.1.1:9179']}}]}}]}}",
        shipped.join("alerts.yml")
    );
    std::fs::write(leaf.run_directory().join("prometheus.yml"), settings).unwrap();
    leaf.spawn(&[
        "prometheus",
        "--config.file=/run/prometheus.yml",
        "--storage.tsdb.path=/run/tsdb",
        "--web.listen-address=127.0.0.1:9090",
    ])
    .unwrap();
    let query = |expression: &str| {
        let answer = leaf.run(&[
            "curl",
            "-sf",
            "127.0.0.1:9090/api/v1/query",
            "--data-urlencode",
            &format!("query={expression}"),
        ]);
        answer
            .ok()
            .and_then(|json| {
                serde_json::from_str::<Value>(&json).ok()?["data"]["result"].as_array().cloned()
            })
            .unwrap_or_default()
    };
    wait_eq(|| query("steadyd_session_up == 1").len(), 5);
    assert_eq!(
        leaf.run(&[
            "sh",
            "-ec",
            "curl -sf 127.0.0.1:9179/metrics >/run/m; promtool check metrics </run/m 2>&1"
        ])
        .unwrap(),
        ""
    );

    let dashboard: Value =
        serde_json::from_slice(&std::fs::read(shipped.join("dashboard.json")).unwrap()).unwrap();
    for panel in dashboard["panels"].as_array().unwrap() {
        let expression = panel["targets"][0]["expr"]
            .as_str()
            .unwrap()
            .replace("$instance", ".*")
            .replace("$__rate_interval", "1m");
        wait_until(&expression, || !query(&expression).is_empty());
    }
    let rules = std::fs::read_to_string(shipped.join("alerts.yml")).unwrap();
    let mut edge = Star::wired(1);
    edge.router.write("roas", "route 10.0.0.0/8 max 8 as 1;");
    edge.start(
        &format!("{METRICS}\n[bmp.absent]\naddress = '127.0.0.1:9'\n[rpki]\nfile = 'roas'"),
        "max-prefixes-ipv4 = 5\nmax-prefixes-out = 5",
    );
    wait_until("the file's age", || metric(&edge.router, "steadyd_rpki_source_age").is_some());
    let scraped = lab.on("leaf1", "cat /run/m")
        + &edge.router.sh(
            "curl -sf 127.0.0.1:9179/metrics >/run/m; promtool check metrics </run/m; cat /run/m",
        );
    for name in rules
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("steadyd_"))
    {
        assert!(scraped.contains(&format!("# TYPE {name} ")), "{name}");
    }
    let page = std::fs::read_to_string(repository().join("docs/metrics.md")).unwrap();
    for name in
        scraped.lines().filter_map(|line| line.strip_prefix("# TYPE steadyd_")?.split(' ').next())
    {
        assert!(
            name.starts_with("process_") || page.contains(&format!("`{name}`")),
            "{name} is not documented"
        );
    }

    let firing = || query("ALERTS{alertstate='firing', alertname='SteadydSessionDown'}");
    assert!(firing().is_empty());
    lab.on("spine2", "ip link set eth1 down");
    wait_eq(
        || firing().iter().map(|alert| alert["metric"]["neighbor"].clone()).collect::<Vec<_>>(),
        ["spine2"],
    );
}

#[test]
fn figures_follow_routes_repairs_and_reloads() {
    let mut star = Star::wired(2);
    star.start(METRICS, "");
    let r = &star.router;
    let peer = star.peer(1);
    peer.announce_all(&prefixes(0..7), &attributes(&[1]), "10.0.1.2");
    peer.announce_all(&prefixes(7..9), &attributes(&[1, 65001]), "10.0.1.2");
    let p1 = r#"{neighbor="p1",family="ipv4""#;
    wait_eq(|| metric(r, &format!(r#"steadyd_prefixes_rejected{p1},reason="loop""#)), Some(2.0));
    wait_eq(|| metric(r, r#"steadyd_fib_routes{family="ipv4""#), Some(7.0));
    assert_eq!(metric(r, &format!("steadyd_prefixes_received{p1}")), Some(9.0));
    assert!(metric(r, "steadyd_fib_latency_seconds_count") >= Some(1.0));
    r.sh("ip route del 20.0.0.0/24");
    wait_eq(|| metric(r, "steadyd_fib_repairs_total"), Some(1.0));

    assert!(!r.reload("nonsense"));
    assert_eq!(metric(r, "steadyd_last_reload_successful"), Some(0.0));
    assert!(r.reload(
        star.config(METRICS, "allow-reentry = true").split("[neighbor.p2]").next().unwrap()
    ));
    assert_eq!(
        [metric(r, "steadyd_last_reload_successful"), metric(r, "steadyd_promise_unconditional")],
        [Some(1.0), Some(0.0)]
    );
    assert!(!r.sh("curl -sf 127.0.0.1:9179/metrics").contains("p2"));
}

#[test]
fn idle_and_garbled_clients_do_not_keep_a_scrape_out() {
    let mut star = Star::wired(0);
    star.start(METRICS, "");
    let connect =
        || star.router.enter(|| std::net::TcpStream::connect("127.0.0.1:9179").unwrap()).unwrap();
    let mut idle: Vec<_> = (0..200).map(|_| connect()).collect();
    idle[199].write_all(&[0xff; 1000]).unwrap();
    assert_eq!(star.router.sh("curl -sf 127.0.0.1:9179/healthz"), "ok\n");
    assert!(
        std::fs::read_dir(format!("/proc/{}/fd", star.router.daemon().pid())).unwrap().count()
            < 100
    );
    assert_eq!(star.router.sh("curl -so /dev/null -w '%{http_code}' 127.0.0.1:9179/x"), "404");
}

#[test]
fn logs_can_be_json() {
    let host = Host::new("h");
    host.write("a.toml", &config(65001, "[neighbor.b]\naddress = '10.0.0.2'\nasn = 65002"));
    let daemon =
        host.spawn(&["steadyd", "run", "--config", "/run/a.toml", "--log-format", "json"]).unwrap();
    wait_until("a complaint", || {
        daemon.log().contains("no session") && daemon.log().ends_with('\n')
    });
    let last: Value = serde_json::from_str(daemon.log().lines().last().unwrap()).unwrap();
    assert_eq!([&last["level"], &last["neighbor"]], ["WARN", "b"]);
}
