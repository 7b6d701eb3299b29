//! Asking a running router: `show status`, filters, `watch`, and the words that people type.

use super::commands::run;
use super::*;
use serde_json::{Value, json};
use steadyd::lab::Process;

fn listed(routes: &Value) -> String {
    let route =
        |route: &Value| format!("{} {}", route["prefix"], route["neighbor"]).replace('"', "");
    Vec::from_iter(routes.as_array().unwrap().iter().map(route)).join(", ")
}

/// `p1` has the best routes. Import rejects what is tagged 1:666, and gives the rest the preference 90.
pub(crate) fn busy_star(sections: &str) -> (Star, [Peer; 2]) {
    let mut star = Star::wired(2);
    let keys = "import = 'if community (1, 666) { reject \"<b>unwanted</b>\" }; set-pref 90; add-community 1:2; accept'\n\
                description = '<img src=x onerror=\"document.title=1\"> & co'";
    star.start(
        &format!(
            "originate = '192.0.2.0/24'\n[prefix-set]\ntens = '20.1.0.0/16 le 24'\n{sections}"
        ),
        keys,
    );
    let [one, two] = [1, 2].map(|n| star.peer(n));
    one.announce("20.0.0.0/8", &[1, 174], "10.0.1.2");
    one.announce("20.1.2.0/24", &[1, 3356], "10.0.1.2");
    one.announce("2001:db8::/32", &[1, 174], "fd00:1::2");
    two.announce("20.0.0.0/8", &[2, 9, 174], "10.0.2.2");
    let mut tagged = attributes(&[2]);
    steadyd_policy::add_community(&mut tagged, "1:666").unwrap();
    two.announce_all(&["30.0.0.0/8".parse().unwrap()], &tagged, "10.0.2.2");
    wait_eq(|| star.router.show("status")["received"].take(), 5);
    (star, [one, two])
}

#[test]
fn a_filter_sees_each_route_as_it_is_shown() {
    let (star, [_one, two]) = busy_star("");
    let r = &star.router;
    wait_until("the exports", || {
        two.route("20.1.2.0/24").is_some() && two.route("2001:db8::/32").is_some()
    });
    let cases = [
        ("--where 'origin-as AS174'", "20.0.0.0/8 p1, 2001:db8::/32 p1"),
        ("--where 'origin-as 174' --all -4", "20.0.0.0/8 p1, 20.0.0.0/8 p2"),
        ("--family ipv6", "2001:db8::/32 p1"),
        ("20.0.0.0/8 --more-specifics", "20.0.0.0/8 p1, 20.1.2.0/24 p1"),
        ("20.1.2.3 --where 'path-has 174'", ""),
        (
            "--where 'prefix in tens and next-hop is-neighbor and path-has neighbor-as'",
            "20.1.2.0/24 p1",
        ),
        ("--where 'pref > 90'", "192.0.2.0/24 null"),
        ("--where 'community 1:2' --received 10.0.2.2", ""),
        ("--where 'community 1:666' --rejected", "30.0.0.0/8 p2"),
        ("--rejected 30.0.0.0/8", "30.0.0.0/8 p2"),
        ("--rejected 20.0.0.0/8", ""),
        ("--where 'path-matches \"^65001 1 3356\"' --advertised p2", "20.1.2.0/24 p1"),
    ];
    for (options, expected) in cases {
        let ask = |more| {
            serde_json::from_str::<Value>(
                &r.sh(&format!("steadyd show route --json {options} {more}")),
            )
            .unwrap()
        };
        let routes = ask("");
        assert_eq!(listed(&routes), expected, "{options}");
        assert_eq!(ask("--count")["routes"], routes.as_array().unwrap().len(), "{options}");
    }
    assert_eq!(r.sh("steadyd show routes --all --count"), "6 routes to 5 prefixes\n");
    assert_eq!(r.sh("steadyd show routes --where 'path-has 5'"), "No route matches.\n");
    two.announce("20.1.2.0/24", &[2, 3356], "10.0.2.2");
    let line = |options| r.sh(&format!("steadyd show routes 20.1.2.0/24 {options} | tail -1"));
    wait_until("the second way", || line("--all").ends_with("multipath\n"));
    assert!(line("").contains("10.0.2.2") && !line("--received p1").contains("10.0.2.2"));
    r.sh("ip route add 20.1.2.0/24 via 10.0.2.2");
    wait_until("the note", || line("").ends_with("the kernel prefers another's route\n"));
    for (condition, words) in [
        ("net ~ 10.0.0.0/8", "in steadyd that is `prefix"),
        ("prefix in tems", "did you mean `tens`?"),
        ("ipv4 { accept }", "expected `and`, `or` or the end"),
        ("rpki invalid", "there is no `[rpki]`"),
    ] {
        let (status, said) = run(r, &format!("steadyd show routes --where '{condition}'"));
        assert!(status == 1 && said.contains(words), "{said}");
    }
}

#[test]
fn neighbors_are_named_by_address_group_or_all_and_the_status_tells_what_was_done() {
    let (star, [one, two]) = busy_star(super::metrics::METRICS);
    let r = &star.router;
    assert_eq!(r.show("neighbor 10.0.2.2")[0]["name"], "p2");
    assert_eq!(r.show("neighbor all").as_array().unwrap().len(), 2);
    assert!(run(r, "steadyd show routes --received all").1.contains("stands for 2 neighbors"));
    let details = r#"steadyd_neighbor_details_info{neighbor="p1",asn="1",address="10.0.1.2",description="<img src=x onerror=\"document.title=1\"> & co",group="all"}"#;
    assert_eq!(super::metrics::metric(r, details), Some(1.0));

    let is_drained =
        |peer: &Peer| peer.route("192.0.2.0/24").map(|route| !route.communities().is_empty());
    r.sh("steadyd drain p1");
    wait_eq(
        || (r.via("20.0.0.0/8"), is_drained(&one), is_drained(&two)),
        ("10.0.2.2%e2".into(), Some(true), Some(false)),
    );
    assert_eq!(r.route("20.1.2.0/24")["pref"], 0);
    assert_eq!(r.show("status")["drained"], json!(["p1"]));
    r.sh("steadyd undrain 10.0.1.2");
    wait_eq(|| (r.via("20.0.0.0/8"), is_drained(&one)), ("10.0.1.2%e1".into(), Some(false)));

    assert!(run(r, "steadyd neighbor disable p2 p1").1.contains("one neighbor at a time"));
    r.sh("steadyd neighbor disable p2 back at noon");
    assert_eq!(two.wait_notification().text(), Some("back at noon"));
    drop(one);
    wait_until("the status", || {
        r.sh("steadyd show status").contains("0 established; 1 down (p1); 1 disabled (p2)")
    });
    let nothing = r.sh("steadyd show routes --advertised p2");
    assert_eq!(nothing, "No route matches: p2 has no session.\n");
    assert_eq!(r.sh("steadyd neighbor enable all"), "p1 is enabled.\np2 is enabled.\n");
}

#[test]
fn orders_outlast_a_change_of_name_and_a_removal_that_is_rolled_back() {
    let (star, _peers) = busy_star("");
    let r = &star.router;
    let orders = || {
        let status = r.show("status");
        format!("{} {}", status["disabled"], status["drained"])
    };
    r.sh("steadyd neighbor disable p1; steadyd drain p2");
    r.sh("sed -i 's/^.neighbor.p/[neighbor.q/' /run/steadyd.toml; steadyd reload");
    assert_eq!(orders(), r#"["q1"] ["q2"]"#);
    r.sh("sed -i 's/^.neighbor.q/[neighbor.x/; s/10.0.1.2/10.0.1.3/' /run/steadyd.toml");
    r.sh("steadyd reload --confirm 1s");
    wait_until("the rollback", || r.log().contains("rolled back"));
    assert_eq!(orders(), r#"["q1"] ["q2"]"#);
}

#[test]
fn the_words_of_bird_and_frr_get_ours_in_answer() {
    let host = Host::new("h");
    let cases = [
        ("remote-as = 1", "`asn`"),
        ("update-source = 'lo'", "`local-address`"),
        ("maximum_prefix = 1", "`max-prefixes`"),
        ("shutdown = true", "`disabled = true`"),
        ("import = 'set-local-pref 200; accept'", "`set-pref 200`"),
        ("import = 'set local-preference 200; accept'", "`set-pref 200`"),
        ("import = 'bgp_local_pref = 200; accept'", "`set-pref 200`"),
        ("import = 'permit'", "`accept`"),
        ("import = 'if ipv4 then accept'", "`if CONDITION { … }"),
        ("import = 'if ipv4 && med > 1 { accept }'", "`and`"),
        ("import = 'if (1,2) ~ bgp_community { accept }'", "`community 65000:1`"),
        ("as-override = true", "`allow-own-as`"),
        ("export = 'none'", "`reject`"),
        ("import = 'if prefix-length > 24 { reject }; accept'", "`prefix 0.0.0.0/0 ge 25`"),
    ];
    for (keys, ours) in cases {
        host.write("r.toml", &config(65001, &neighbor("a", "10.0.0.1", 7, keys)));
        let (status, said) = run(&host, "steadyd check r.toml");
        assert!(status == 1 && said.contains(&format!("in steadyd that is {ours}")), "{said}");
    }
    let load = |keys| {
        steadyd_config::Config::parse("r", &config(65001, &neighbor("a", "10.0.0.1", 7, keys)))
    };
    let typed = "hold-time = '1m30s'\nimport = 'if path-has AS174 { add-community NO_EXPORT; add-community (65535,666) }; accept'";
    let plain = "hold-time = 90\nimport = 'if path-has 174 { add-community no-export; add-community blackhole }; accept'";
    assert_eq!(load(typed).unwrap().neighbors, load(plain).unwrap().neighbors);
    assert!(
        ["hold-time = '30s1m'", "hold-time = '1m30'", "hold-time = '1m1m'"]
            .into_iter()
            .all(|keys| load(keys).is_err())
    );
}

fn events(watch: &Process) -> Vec<Value> {
    watch.log().lines().map_while(|line| serde_json::from_str(line).ok()).collect()
}

fn start_watch(router: &Router, options: &[&str]) -> Process {
    let watch = router.spawn(&[&["steadyd", "watch"], options].concat()).unwrap();
    wait_until("the watch", || !watch.log().is_empty());
    watch
}

#[test]
fn a_watch_shows_what_enters_and_leaves_its_filter() {
    let (star, [one, _two]) = busy_star("");
    let watch = start_watch(&star.router, &["--json", "--where", "origin-as 174", "-4"]);
    let text = start_watch(&star.router, &[]);
    let mut expected = vec!["ready".to_owned()];
    let mut expect = |line: &str| {
        expected.push(line.into());
        let line = |event: Value| {
            let words = [
                &event["event"],
                &event["prefix"],
                &event["neighbor"],
                &event["routes"][0]["neighbor"],
            ];
            Vec::from_iter(words.into_iter().filter_map(Value::as_str)).join(" ")
        };
        wait_eq(|| Vec::from_iter(events(&watch).into_iter().map(line)), expected.clone());
    };
    one.withdraw("20.1.2.0/24");
    one.withdraw("2001:db8::/32");
    one.announce("40.0.0.0/8", &[1, 174], "10.0.1.2");
    expect("route 40.0.0.0/8 p1");
    one.announce("40.0.0.0/8", &[1, 175], "10.0.1.2");
    expect("gone 40.0.0.0/8");
    one.withdraw("20.0.0.0/8");
    expect("route 20.0.0.0/8 p2");
    drop(one);
    expect("down p1");
    let _again = star.peer(1);
    expect("up p1");
    let lines = [
        "20.1.2.0/24 is gone",
        "20.0.0.0/8 via p2: pref 90, path [2 9 174]",
        "p1 is down: ",
        "p1 is up",
    ];
    wait_until("the text", || lines.iter().all(|line| text.log().contains(line)));
}

#[test]
fn a_stopped_watch_stops_no_route_and_is_told_what_it_missed() {
    let star = Star::running(2);
    let [one, two] = [1, 2].map(|n| star.peer(n));
    let watch = start_watch(&star.router, &["--json", "--routes"]);
    watch.signal("SIGSTOP").unwrap();
    let routes = prefixes(0..20_000);
    one.announce_all(&routes, &attributes(&[1]), "10.0.1.2");
    wait_eq(|| two.count(), 20_000);
    one.withdraw_all(&routes[10_000..]);
    one.announce_all(&routes[..10_000], &attributes(&[1, 7]), "10.0.1.2");
    wait_eq(
        || star.router.sh("steadyd show routes --count --where 'path-has 7'"),
        "10000 routes to 10000 prefixes\n",
    );
    watch.signal("SIGCONT").unwrap();
    let state = || {
        let mut paths = std::collections::BTreeMap::new();
        for event in events(&watch) {
            paths.insert(event["prefix"].to_string(), event["routes"][0]["path"].clone());
        }
        paths.retain(|_, path| !path.is_null());
        (paths.len(), paths.values().all(|path| *path == json!([1, 7])))
    };
    wait_eq(state, (10_000, true));
    wait_until("the notices", || {
        let all = events(&watch);
        all.iter().any(|event| event["skipped"] == true)
            && all.iter().any(|event| event["event"] == "missed")
    });
}

#[test]
fn watchers_take_no_place_from_commands_and_free_their_own() {
    let star = Star::running(1);
    let r = &star.router;
    let watches = Vec::from_iter((0..8).map(|_| start_watch(r, &["--sessions"])));
    assert!(run(r, "steadyd watch").1.contains("already has 8 watchers"));
    assert_eq!(r.show("status")["established"], 0);
    watches[0].signal("SIGKILL").unwrap();
    wait_until("a free place", || start_watch(r, &[]).log().contains("watching"));
}

#[test]
fn the_message_of_a_disabled_session_stays_the_reason_at_the_other_end() {
    let [mut a, mut b] = ["a", "b"].map(Router::new);
    link(1, &a, &b);
    a.start(&config(65001, &neighbor("b", "10.0.1.2", 65002, "")));
    b.start(&config(65002, &neighbor("a", "10.0.1.1", 65001, "")));
    b.wait_established("a");
    let opens = || b.neighbor("a")["messages_sent"]["open"].as_u64().unwrap();
    let before = opens();
    assert!(a.sh("steadyd neighbor disable b back at noon").contains("\"back at noon\""));
    wait_until("two more attempts", || opens() >= before + 2);
    assert!(b.neighbor("a")["reason"].as_str().unwrap().contains("back at noon"));
}

#[test]
fn a_file_of_bird_or_frr_gets_one_error_that_says_so() {
    let host = Host::new("h");
    for text in [
        "router bgp 65001\n neighbor 10.0.0.1 remote-as 7\n",
        "router id 1.1.1.1;\nprotocol bgp a {\n}\n",
    ] {
        host.write("r.conf", text);
        let (status, said) = run(&host, "steadyd check r.conf");
        assert!(
            status == 1
                && said.matches("error").count() == 1
                && said.contains("from-bird-or-frr.md"),
            "{said}"
        );
    }
}
