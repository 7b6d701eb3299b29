//! `steadyd plan` and `steadyd explain`.

use super::examples::{Lab, lab_file, repository};
use super::*;
use serde_json::{Value, json};
use std::path::Path;
use std::process::Command;
use steadyd_model::{Condition, Network, Policy, Statement};

/// The exit status, the output, and the findings.
pub(crate) fn steadyd(directory: &Path, arguments: &str) -> (i32, String, String) {
    let output = Command::new(program())
        .current_dir(directory)
        .args(arguments.split_whitespace())
        .output()
        .unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[track_caller]
pub(crate) fn planned(directory: &Path, arguments: &str) -> Value {
    let (status, printed, findings) = steadyd(directory, &format!("plan --json {arguments}"));
    assert_eq!(status, 0, "{findings}");
    serde_json::from_str(&printed).unwrap()
}

#[track_caller]
pub(crate) fn assert_fault(directory: &Path, arguments: &str, words: &[&str]) {
    let (status, _, findings) = steadyd(directory, &format!("plan {arguments}"));
    assert!(
        status == 1 && words.iter().all(|words| findings.contains(words)),
        "{arguments}: {findings}"
    );
}

pub(crate) fn written(network: &Network) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    topologies::write(network, directory.path());
    directory
}

#[test]
fn every_shipped_lab_runs_as_planned_also_after_a_link_fails() {
    let cuts = [
        ("fabric", "leaf1", "spine1"),
        ("providers", "customer", "primary"),
        ("classes", "office", "fibre"),
        ("vendors", "steadyd", "frr"),
        ("edge", "edge", "transit-a"),
        ("exchange", "rs", "eth1"),
        ("anycast", "rack2", "spine"),
    ];
    assert_eq!(cuts.len(), repository().join("docker/labs").read_dir().unwrap().count());
    for (name, router, neighbor) in cuts {
        let lab = Lab::start(name);
        let file = lab_file(name);
        let has_vendors = file.with_file_name("announcements.toml").exists();
        let files = format!(
            "{name}.clab.yml {}",
            if has_vendors { "--announce announcements.toml" } else { "" }
        );
        for failure in [String::new(), format!("--fail {router}:{neighbor}")] {
            for (node, routes) in
                planned(file.parent().unwrap(), &format!("{files} {failure}")).as_object().unwrap()
            {
                wait_eq(
                    || {
                        serde_json::from_str(&lab.on(node, "steadyd show routes --json"))
                            .unwrap_or(Value::Null)
                    },
                    routes.clone(),
                );
            }
            lab.on(router, "ip link set eth1 down");
        }
    }
}

#[test]
fn the_ring_and_the_wedgie_are_reported_and_the_safe_version_meets_its_expectations() {
    let docker = repository().join("docker");
    assert_fault(
        &docker,
        "plans/ring",
        &[
            "never settles",
            "r1 prefers r1 -> r2 -> origin",
            "over r1 -> origin",
            "r3.toml:16: set-pref 200",
        ],
    );
    assert_fault(
        &docker,
        "plans/wedgie",
        &[
            "a wedgie",
            "transit prefers transit -> backup -> customer",
            "backup prefers backup -> transit -> primary",
            "set-pref 70",
        ],
    );
    let (status, printed, findings) = steadyd(
        &docker,
        "plan labs/providers/providers.clab.yml --expect labs/providers/expectations.toml",
    );
    assert!(
        status == 0 && printed.contains("2 of 2") && findings.contains("note: safe"),
        "{findings}"
    );
    assert_eq!(steadyd(&docker, "run --config plans/ring/r1.toml").0, 1);
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs $STEADYD_DATA")]
fn every_backbone_of_the_zoo_plans_and_each_router_reaches_exactly_its_component() {
    let zoo = topologies::zoo();
    assert_eq!(zoo.len(), 276);
    for (name, network) in zoo {
        let mut component: Vec<usize> = (0..network.routers.len()).collect();
        for link in &network.links {
            let [a, b] = link.ends.each_ref().map(|end| component[end.router]);
            component.iter_mut().filter(|own| **own == a).for_each(|own| *own = b);
        }
        let routes: usize = component
            .iter()
            .map(|own| component.iter().filter(|other| *other == own).count())
            .sum();
        let (status, printed, findings) = steadyd(written(&network).path(), "plan . --summary");
        let expected = format!(
            "{0} routers, {1} sessions, {0} prefixes: {routes} routes",
            network.routers.len(),
            network.links.len()
        );
        assert!(status == 0 && printed.starts_with(&expected), "{name}: {printed}{findings}");
    }
}

/// 0 - 1 - 2 - 3, and 1 - 4 - 3.
fn kite() -> Network {
    topologies::network(5, [(0, 1), (1, 2), (2, 3), (1, 4), (4, 3)])
}

#[test]
fn it_sweeps_draws_compares_and_checks_expectations() {
    let mut changed = kite();
    let files = written(&kite());
    let here = files.path();
    let sweep = planned(here, ". --sweep");
    assert_eq!(
        (&sweep["r0:l0"]["100.0.0.0/24"], &sweep["r1:l1"]),
        (&json!(["r1", "r2", "r3", "r4"]), &Value::Null)
    );
    let dot = steadyd(here, "plan . --dot 100.0.3.7").1;
    assert!(
        dot.contains("r1 -> r2 [style=bold]") && dot.contains("r1 -> r4 [style=solid]"),
        "{dot}"
    );

    changed.links[1].ends[0].import = Policy(vec![Statement::LowerPref(1)]);
    let moved =
        planned(written(&changed).path(), &format!(". --router r1 --diff {}", here.display()));
    let moved: Vec<_> = moved
        .as_array()
        .unwrap()
        .iter()
        .map(|row| json!([row["prefix"], row["before"]["multipath"], row["after"]["multipath"]]))
        .collect();
    assert_eq!(
        moved,
        [json!(["100.0.2.0/24", ["l1"], ["l3"]]), json!(["100.0.3.0/24", ["l1", "l3"], ["l3"]])]
    );

    let cases = [
        ("through = 'r1'", ""),
        ("through = 'r2'", "it does not pass r2: r0 -> r1 -> r4 -> r3 (delivered)"),
        ("avoids = 'r4'", "it passes r4: r0 -> r1 -> r4 -> r3"),
        ("reachable = false", "it is reachable"),
        ("survives-any-failure = true", "with r0:l0 down, it is not reachable: r0 (a black hole)"),
        ("avoids = 'r9'", "there is no router `r9`"),
        ("thru = 'r1'", "unknown field `thru`"),
    ];
    for (key, words) in cases {
        std::fs::write(
            here.join("expect.txt"),
            format!("[[expect]]\nfrom = 'r0'\nto = '100.0.3.1'\n{key}"),
        )
        .unwrap();
        let (status, _, findings) = steadyd(here, "plan . --expect expect.txt");
        assert!(
            status == i32::from(!words.is_empty()) && findings.contains(words),
            "{key}: {findings}"
        );
    }
}

#[test]
fn faults_between_files_name_the_files_and_the_fix() {
    let with = |router: usize, from: &str, to: &str| {
        let files = written(&kite());
        assert!(kite().config(router).contains(from));
        std::fs::write(
            files.path().join(format!("r{router}.toml")),
            kite().config(router).replacen(from, to, 1),
        )
        .unwrap();
        files
    };
    assert_fault(
        with(0, "asn = 100001", "asn = 100003").path(),
        ".",
        &["`l0` in ./r1.toml is one-sided", "./r0.toml has no neighbor"],
    );
    assert_fault(
        with(0, "lex(pref, hops)", "distance").path(),
        ".",
        &["r0.toml", "r1.toml", "order"],
    );
    assert_fault(with(0, "-100004", "-100009").path(), ".", &["different `[domain] asns`"]);
    assert_fault(
        with(0, "import", "transport = 'udp'\nauthenticate = false\nimport").path(),
        ".",
        &["the same `transport`"],
    );
    assert_fault(with(0, "import", "imprt").path(), ".", &["r0.toml:", "did you mean"]);
    let files = written(&kite());
    assert_fault(files.path(), "r0.toml", &["add that router's file"]);
    assert_fault(files.path(), ". --fail r0:r3", &["sessions only with [r1]"]);
    std::fs::copy(files.path().join("r0.toml"), files.path().join("twin.toml")).unwrap();
    assert_fault(
        files.path(),
        ".",
        &["r0.toml or neighbor `l0` in ./twin.toml", "name the neighbor after"],
    );

    // r1 refuses r3's prefix, so packets for it follow r0's aggregate.
    let mut filtered = topologies::network(4, [(0, 1), (1, 2), (2, 3)]);
    filtered.routers[0].originate = vec!["100.0.0.0/8".into()];
    filtered.links[1].ends[0].import =
        Policy(vec![Statement::If(Condition::longer_than(1), Box::new(Statement::Reject))]);
    assert_fault(
        written(&filtered).path(),
        ".",
        &["r0 lacks 100.0.3.0/24 and follows 100.0.0.0/8 instead: r0 (a black hole)"],
    );
    // Filtering is harmless where the covering prefix leads the same way.
    let mut harmless = topologies::network(4, [(0, 1), (1, 2), (2, 3)]);
    harmless.routers.iter_mut().for_each(|router| router.originate.clear());
    (harmless.routers[0].originate, harmless.routers[3].originate) =
        (vec!["100.0.0.0/8".into()], vec!["100.1.0.0/16".into(), "100.1.1.0/24".into()]);
    let files = written(&harmless);
    let refuse = |router: usize, text: String| {
        std::fs::write(files.path().join(format!("r{router}.toml")), text).unwrap()
    };
    refuse(
        2,
        harmless
            .config(2)
            .replace("export = 'accept'", "export = 'if prefix 100.1.1.0/24 { reject }; accept'"),
    );
    assert_eq!(steadyd(files.path(), "plan .").0, 0, "the /16 still leads to the /24");
}

#[test]
fn a_loop_by_longest_match_is_reported_and_is_what_the_kernels_do() {
    let mut network = topologies::network(3, [(0, 1), (1, 2)]);
    for (router, prefix) in
        network.routers.iter_mut().zip(["100.1.0.0/16", "100.0.0.0/8", "100.1.1.0/24"])
    {
        router.originate = vec![prefix.into()];
    }
    let mut far_only = network.clone();
    network.links[1].ends[0].import = Policy(vec![Statement::Reject]);
    assert_fault(
        written(&network).path(),
        ".",
        &["r0 lacks 100.1.1.0/24 and follows 100.0.0.0/8 instead: r0 -> r1 -> r0 (a loop)"],
    );
    let running = Running::start(network);
    for router in &running.routers[..2] {
        wait_until("a way over link 0", || {
            router.succeeds("ip route get 100.1.1.1 | grep 'dev e0'")
        });
    }

    // If only r0 lacks the /24, its own /16 does not stop the packets.
    far_only.links[0].ends[0].import =
        Policy(vec![Statement::If(Condition::longer_than(1), Box::new(Statement::Reject))]);
    planned(written(&far_only).path(), ".");
}

#[test]
fn it_says_where_the_best_possible_path_was_lost() {
    let mut network = topologies::network(4, [(1, 0), (1, 2), (2, 0), (3, 1)]);
    network.order = steadyd_model::Order::Lex(
        ["bandwidth", "distance"].map(steadyd_model::Order::Metric).into(),
    );
    for (link, (bandwidth, distance)) in
        network.links.iter_mut().zip([(5, 1), (10, 3), (10, 3), (5, 1)])
    {
        link.ends.iter_mut().for_each(|end| {
            end.weights = [("bandwidth", bandwidth), ("distance", distance)].into()
        });
    }
    let printed = steadyd(written(&network).path(), "plan . --optimum").1;
    let line = printed.lines().find(|line| line.starts_with("100.0.0.0/24: r3 has")).unwrap();
    assert!(
        line.contains("distance 7, and the best possible is r3 -> r1 -> r0")
            && line.contains("lost at r1"),
        "{printed}"
    );
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs $STEADYD_DATA")]
fn a_real_dump_can_stand_for_a_provider() {
    let dump = data::file("mrt/rib6.20151101.0600_firstMB.bz2");
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(
        directory.path().join("edge.toml"),
        config(65001, "[neighbor.up]\naddress = '2001:668:0:4::2'\nasn = 3257\nopen"),
    )
    .unwrap();
    let routes =
        planned(directory.path(), &format!("edge.toml --announce {}", dump.display()))["edge"]
            .take();
    let route = routes
        .as_array()
        .unwrap()
        .iter()
        .find(|route| route["prefix"] == "2001:500:9e::/47")
        .unwrap();
    assert!(
        route["path"] == json!([3257, 43531, 48635, 8954, 20144])
            && routes.as_array().unwrap().len() > 6000
    );
}

#[test]
fn explain_says_the_same_of_a_running_daemon_and_of_its_plan() {
    let mut star = Star::wired(3);
    star.start(
        "[policy]\ndoubt = 'if path-has 7 { lower-pref 10 }'",
        "import = 'doubt; if path-has 9 { reject \"nine\" }; accept'",
    );
    let r = &star.router;
    let peers = [1, 2, 3].map(|n| star.peer(n));
    let paths = [[1, 7], [2, 8], [3, 9]];
    peers.iter().zip(paths).for_each(|(peer, path)| {
        peer.announce("20.0.0.0/8", &path, &format!("10.0.{}.2", path[0]))
    });
    let live = wait_for("all three", || {
        r.run(&["steadyd", "explain", "20.1.1.1"]).ok().filter(|text| {
            text.matches("From").count() == 3 && text.contains("p2 (10.0.2.2%e2): installed")
        })
    });
    for words in [
        "From p2: chosen",
        "From p1: lost: pref 90 against 100",
        "/run/steadyd.toml:7: lower-pref 10",
        "path-has 7?  no",
        "rejected: policy: nine",
        "To p2: nothing: the route is its own",
        "path [65001 2 8]",
    ] {
        assert!(live.contains(words), "{words}: {live}");
    }
    r.write("heard.toml", &paths.map(|path| format!("[[announce]]\nrouter = 'steadyd'\nneighbor = 'p{}'\nprefix = '20.0.0.0/8'\npath = {path:?}\n", path[0])).concat());
    assert_eq!(
        r.sh("steadyd explain 20.1.1.1 --plan /run/steadyd.toml --announce /run/heard.toml"),
        live.replace(" (10.0.2.2%e2): installed", "")
    );

    let failing =
        "[[test]]\nneighbor = 'p1'\ndirection = 'import'\nprefix = '20.0.0.0/8'\nexpect = 'reject'";
    assert!(
        !r.reload(&(star.config("", "") + failing))
            && r.log().contains("fails: the route is accepted")
    );
}

#[test]
fn the_text_of_a_sweep_leads_with_the_single_points_of_failure() {
    let ring = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)];
    let sweep = |routers, links: &[_]| {
        let files = written(&topologies::network(routers, links.iter().copied()));
        let text = steadyd(files.path(), "plan . --sweep").1;
        Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")))
    };
    let with_tail = sweep(6, &[&ring[..], &[(4, 5)]].concat());
    assert_eq!(
        with_tail[..4],
        [
            "2 single points of failure, the worst first:",
            "FAILURE ROUTES LOST PREFIXES UNREACHABLE FROM",
            "r4:l5 10 100.0.5.0/24 5 routers",
            "5 prefixes r5",
        ]
    );
    assert_eq!(
        sweep(5, &ring),
        [
            "No single failure makes anything unreachable whose origin is still there.",
            "Set aside: 5 prefixes, lost with the only router that originates each.",
        ]
    );
}
