//! `steadyd plan` equals the daemons, or says what it cannot know.

use super::plan::{assert_fault, planned, steadyd, written};
use super::*;
use serde_json::{Value, json};
use std::path::Path;
use steadyd_model::{Medium, Network, Order};

fn write(directory: &Path, name: &str, text: &str) {
    std::fs::write(directory.join(name), text).unwrap();
}

fn edit(directory: &Path, name: &str, from: &str, to: &str) {
    let text = std::fs::read_to_string(directory.join(name)).unwrap();
    assert!(text.contains(from), "{from} is not in {text}");
    write(directory, name, &text.replacen(from, to, 1));
}

fn as_topology(network: &Network) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    network.write_topology(directory.path());
    directory
}

const TOPOLOGY: &str = "random.clab.yml";

#[test]
fn no_route_crosses_a_session_that_a_key_keeps_down() {
    // Keys for the first router's neighbor and its `[router]`, and for the second's neighbor.
    let cases = [
        (["disabled = true", "", ""], None),
        (["disabled = true\npassword = 'x'", "", ""], None),
        (["password = 'one'", "", "password = 'another'"], Some("their passwords differ")),
        (["password = 'one'", "", ""], Some("their passwords differ")),
        (["ttl-security = true", "", ""], Some("only one has `ttl-security`")),
        (
            ["passive = true", "port = 1179", ""],
            Some("r1 calls port 179, and r0 has `port = 1179`"),
        ),
        (["passive = true", "listen = '10.9.9.9'", ""], Some("r0 does not `listen` on 10.0.0.1")),
        (
            ["local-address = '10.9.9.9'", "", ""],
            Some("r0 speaks from 10.9.9.9, and r1 expects 10.0.0.1"),
        ),
        (["families = 'ipv4'", "", "families = 'ipv6'"], Some("none of our address families")),
        (["max-prefixes = 1", "", ""], Some("r0:l0 is offered 2 routes")),
    ];
    for ([neighbor, router, other], fault) in cases {
        let files = written(&topologies::network(3, [(0, 1), (1, 2)]));
        edit(files.path(), "r0.toml", "import", &format!("{neighbor}\nimport"));
        edit(files.path(), "r0.toml", "originate", &format!("{router}\noriginate"));
        edit(files.path(), "r1.toml", "import", &format!("{other}\nimport"));
        let (status, printed, findings) = steadyd(files.path(), "plan . --summary");
        assert!(
            printed.starts_with("3 routers, 1 sessions, 3 prefixes: 5 routes"),
            "{neighbor}: {printed}"
        );
        assert!(
            status == i32::from(fault.is_some()) && findings.contains(fault.unwrap_or("")),
            "{neighbor}: {findings}"
        );
    }
    // One way to connect is enough.
    let files = written(&topologies::network(2, [(0, 1)]));
    edit(files.path(), "r0.toml", "originate", "port = 1179\noriginate");
    assert_eq!(planned(files.path(), ".")["r0"].as_array().unwrap().len(), 2);
}

#[test]
fn a_topology_shows_sessions_that_the_underlay_cannot_carry() {
    let mut line = topologies::network(4, [(0, 1), (1, 2), (2, 3), (0, 3)]);
    line.links[3].medium = Medium::Loopbacks;
    line.links[3].multihop = true;
    let cases = [
        ("r0.toml", "multihop = 16", "multihop = 2", "2 routers lie between, and the TTL is 2"),
        (
            "r3.toml",
            "multihop = 16",
            "",
            "on r3, no interface has an address on the subnet of 10.255.0.1",
        ),
        ("r0.toml", "local-address = '10.255.0.1'", "passive = true", ""),
        (
            TOPOLOGY,
            "10.255.0.4/32 via 10.0.1.2",
            "10.255.0.9/32 via 10.0.1.2",
            "go r0 -> r1 (a black hole)",
        ),
        (
            TOPOLOGY,
            "10.0.2.2/24 dev e2",
            "10.0.2.7/24 dev e2",
            "does not have the address 10.0.2.2",
        ),
    ];
    for (file, from, to, words) in cases {
        let files = as_topology(&line);
        edit(files.path(), file, from, to);
        let (_, _, findings) = steadyd(files.path(), &format!("plan {TOPOLOGY}"));
        assert!(
            findings.contains(words) && findings.contains("no session") != words.is_empty(),
            "{to}: {findings}"
        );
    }
    let files = as_topology(&line);
    let sweep: Value =
        serde_json::from_str(&steadyd(files.path(), &format!("plan {TOPOLOGY} --sweep --json")).1)
            .unwrap();
    assert_eq!(
        (&sweep["r1:e1"]["100.0.0.0/24"], &sweep["r1:l1"]),
        (&json!(["r2", "r3"]), &Value::Null)
    );
}

#[test]
fn a_transit_member_that_installs_nothing_is_a_black_hole() {
    let mut line = topologies::network(3, [(0, 1), (1, 2)]);
    line.routers[1].installs_nothing = true;
    for (files, arguments) in [(written(&line), "."), (as_topology(&line), TOPOLOGY)] {
        write(files.path(), "expect.txt", "[[expect]]\nfrom = 'r0'\nto = '100.0.2.1'");
        let way = "it is not reachable: r0 -> r1 (a black hole: it has `install = false`)";
        assert_fault(files.path(), &format!("{arguments} --expect expect.txt"), &[way]);
    }
    line.routers[1].installs_nothing = false;
    let files = as_topology(&line);
    edit(files.path(), "r1.toml", "[kernel]", "[kernel]\ntable = 7");
    assert_fault(
        files.path(),
        TOPOLOGY,
        &["r1 (a black hole: no rule leads to its `[kernel] table`)"],
    );
}

#[test]
fn a_prefix_that_its_origin_lacks_loops_through_a_default_route() {
    let mut pair = topologies::network(2, [(0, 1)]);
    pair.routers[1].originate = vec!["0.0.0.0/0".into()];
    let (status, _, findings) = steadyd(written(&pair).path(), "plan .");
    assert!(
        status == 0 && findings.contains("note: r0 originates 100.0.0.0/24; unless"),
        "{findings}"
    );

    let files = as_topology(&pair);
    write(files.path(), "expect.txt", "[[expect]]\nto = '100.0.0.7'");
    let arguments = format!("{TOPOLOGY} --expect expect.txt");
    let words = [
        "it is not reachable: r0 -> r1 -> r0 (a loop)",
        "which its kernel lacks, and follows 0.0.0.0/0",
    ];
    assert_fault(files.path(), &arguments, &words);
    let anchors = [
        "ip route add blackhole 100.0.0.0/24",
        "ip a a 100.0.0.1/24 dev lo",
        "sh -c 'ip link add d0 type dummy && ip link set d0 up; ip addr add 100.0.0.1/25 dev d0; ip r a unreachable 100.0.0.128/25'",
    ];
    for anchor in anchors {
        pair.write_topology(files.path());
        edit(files.path(), TOPOLOGY, "exec: [", &format!("exec: [{anchor:?}, "));
        let (status, _, findings) = steadyd(files.path(), &format!("plan {arguments}"));
        assert_eq!((status, &*findings), (0, ""), "{anchor}");
    }
    pair.write_topology(files.path());
    edit(files.path(), TOPOLOGY, "exec: [", "exec: ['/setup.sh', ");
    let (status, _, findings) = steadyd(files.path(), &format!("plan {arguments}"));
    assert!(
        status == 0 && findings.contains("it runs `/setup.sh`") && findings.contains("unless"),
        "{findings}"
    );
}

#[test]
fn a_long_chain_under_a_partial_order_is_solved_to_the_end() {
    const CHAIN: usize = 450;
    let spokes = (1..=CHAIN).rev().map(|n| (0, n));
    let mut network = topologies::network(CHAIN + 1, spokes.chain((1..CHAIN).map(|n| (n, n + 1))));
    network.order = Order::Pareto(["delay", "bandwidth"].map(Order::Metric).into());
    network.routers[1..].iter_mut().for_each(|router| router.originate.clear());
    for link in &mut network.links {
        let delay = if link.ends[0].router == 0 { 10 * link.ends[1].router as i64 } else { 1 };
        link.ends
            .iter_mut()
            .for_each(|end| end.weights = [("delay", delay), ("bandwidth", 10)].into());
    }
    // With a router outside the domain, the plan must iterate.
    let mut with_stub = network.clone();
    with_stub.routers.push(steadyd_model::Router {
        kind: steadyd_model::Kind::Stub,
        asn: 7,
        ..Default::default()
    });
    with_stub.join(0, CHAIN + 1);
    for network in [network, with_stub] {
        let plan = planned(written(&network).path(), ".");
        for n in 1..=CHAIN {
            assert_eq!(plan[format!("r{n}")][0]["weight"]["delay"], (9 + n) as f64, "r{n}");
        }
    }
}

#[test]
fn a_state_that_never_settles_is_not_printed() {
    let docker = examples::repository().join("docker");
    let (status, printed, findings) = steadyd(&docker, "plan plans/ring --json");
    let routes: Value = serde_json::from_str(&printed).unwrap();
    assert!(
        status == 1
            && findings.contains("does not settle, so no route is shown")
            && routes["r1"] == json!([])
    );
    let prefix = findings
        .lines()
        .find(|line| line.contains("does not settle"))
        .unwrap()
        .split(' ')
        .nth(1)
        .unwrap();
    for question in [
        "plan plans/ring --dot",
        "plan plans/ring --trace",
        "explain --router r1 --plan plans/ring --",
    ] {
        let (status, printed, findings) = steadyd(&docker, &format!("{question} {prefix}"));
        assert!(
            status == 1 && printed.is_empty() && findings.contains("does not settle"),
            "{question}: {findings}"
        );
    }
    assert!(
        steadyd(&docker, "plan plans/ring --summary")
            .1
            .contains("0 routes, and 0 missing; 1 prefixes do not settle")
    );
}

#[test]
fn a_fabric_of_wildcards_is_planned_as_it_runs() {
    let directory = tempfile::tempdir().unwrap();
    let mut topology = String::from(
        "name: globs\ntopology:\n  defaults:\n    binds: ['__clabNodeName__.toml:/etc/steadyd/steadyd.toml']\n    sysctls: {net.ipv6.conf.all.forwarding: 1}\n  nodes: {leaf1: , leaf2: , spine1: , spine2: }\n  links:\n",
    );
    for (n, name) in (1..).zip(["leaf1", "leaf2", "spine1", "spine2"]) {
        let file = config(
            65000 + n,
            &format!(
                "originate = '192.0.2.{n}/32'\n[neighbor.fabric]\ninterface = 'swp*'\nasn = 'domain'"
            ),
        );
        write(directory.path(), &format!("{name}.toml"), &file);
    }
    for (leaf, spine) in [(1, 1), (1, 2), (2, 1), (2, 2)] {
        topology +=
            &format!("    - endpoints: ['leaf{leaf}:swp{spine}', 'spine{spine}:swp{leaf}']\n");
    }
    write(directory.path(), "globs.clab.yml", &topology);
    let plan = planned(directory.path(), "globs.clab.yml");
    assert_eq!(plan["leaf1"][1]["multipath"], json!(["fabric@swp1", "fabric@swp2"]));
    let topology = steadyd::lab::Topology::load(&directory.path().join("globs.clab.yml")).unwrap();
    let lab = steadyd::lab::Network::start(&topology, &program()).unwrap();
    for (_, node) in lab.nodes() {
        let shown = || {
            node.run(&["steadyd", "show", "routes", "--json"])
                .map(|text| serde_json::from_str(&text).unwrap())
        };
        wait_eq(|| shown().unwrap_or(Value::Null), plan[node.name()].clone());
    }
}

#[test]
fn expectations_follow_the_table_of_every_class() {
    let lab = examples::lab_file("classes");
    let directory = tempfile::tempdir().unwrap();
    let with = |keys: &str| {
        write(
            directory.path(),
            "expect.txt",
            &format!("[[expect]]\nfrom = 'office'\nto = '192.0.2.4'\n{keys}"),
        );
        steadyd(directory.path(), &format!("plan {} --expect expect.txt", lab.display())).2
    };
    assert!(with("avoids = 'satellite'").contains("in class backup, it passes satellite"));
    assert_eq!(
        with("avoids = 'satellite'\nclass = ['main', 'voice']")
            + &with("through = 'satellite'\nclass = 'backup'"),
        ""
    );
    assert!(with("class = 'video'").contains("there is no class `video`"));
}
