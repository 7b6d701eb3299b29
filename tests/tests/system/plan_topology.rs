//! What `steadyd plan` makes of untidy topologies.

use super::plan::steadyd;
use super::*;
use serde_json::{Value, json};

/// A node's name, the file that makes it a router, and its commands.
type Node<'a> = (&'a str, Option<String>, &'a [&'a str]);

fn topology(nodes: &[Node<'_>], links: &[[&str; 2]]) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let mut definitions = serde_json::Map::new();
    for (name, file, commands) in nodes {
        file.iter().for_each(|text| std::fs::write(directory.path().join(name), text).unwrap());
        let binds =
            Vec::from_iter(file.iter().map(|_| format!("{name}:/etc/steadyd/steadyd.toml")));
        definitions.insert((*name).into(), json!({"binds": binds, "exec": commands}));
    }
    let links: Vec<_> = links.iter().map(|ends| json!({"endpoints": ends})).collect();
    let text = json!({"name": "t", "topology": {"nodes": definitions, "links": links}});
    std::fs::write(directory.path().join("t.yml"), text.to_string()).unwrap();
    directory
}

fn plan(directory: &tempfile::TempDir, options: &str) -> (i32, String, String) {
    steadyd(directory.path(), &format!("plan t.yml {options}"))
}

/// `a` and `b` on a cable, each with the address 10.0.0.n. `b` redistributes its static routes.
fn pair(commands: &[&str]) -> tempfile::TempDir {
    let statics = "[redistribute]\nstatic = 'accept'\n";
    let commands = [&["ip address add 10.0.0.2/24 dev e1"], commands].concat();
    let nodes = [
        (
            "a",
            Some(config(65001, &neighbor("b", "10.0.0.2", 65002, ""))),
            &["ip address add 10.0.0.1/24 dev e1"][..],
        ),
        (
            "b",
            Some(config(65002, &(statics.to_owned() + &neighbor("a", "10.0.0.1", 65001, "")))),
            &commands,
        ),
        ("host", None, &["ip address add 10.1.0.2/24 dev e1"]),
    ];
    topology(&nodes, &[["a:e1", "b:e1"], ["b:e2", "host:e1"]])
}

#[test]
fn commands_have_the_effect_that_they_have_on_linux_or_get_a_note() {
    let route = "ip route add 20.0.0.0/8 via 10.0.0.1";
    let cases: [(&[&str], usize, &str); 9] = [
        (&[route], 1, ""),
        (&[route, "ip link set e1 down", "ip link set e1 up"], 0, ""),
        (&["ip link set e1 down", "ip link set e1 name swp1 up", route], 1, ""),
        (&[route, route], 1, "refused by Linux"),
        (&["ip route add blackhole 20.0.0.1/8"], 0, "refused by Linux"),
        (&["ip route add 20.0.0.0/8 via 10.9.9.9 dev e1"], 0, "refused by Linux"),
        (&["ip route add 20.0.0.0/8 via 10.9.9.9 dev e1 onlink"], 1, ""),
        (&["sysctl -w net.ipv6.conf.all.disable_ipv6=1"], 0, "disable_ipv6"),
        (
            &["ip link add br0 up type bridge", "ip link set e1 master br0"],
            0,
            "on a port of a bridge",
        ),
    ];
    for (commands, routes, note) in cases {
        let (_, printed, findings) = plan(&pair(commands), "--json");
        let planned: Value = serde_json::from_str(&printed).unwrap();
        assert_eq!(planned["a"].as_array().unwrap().len(), routes, "{commands:?}");
        let notes: String = findings.lines().filter(|line| line.starts_with("note")).collect();
        assert!(
            notes.contains(note) && notes.is_empty() == note.is_empty(),
            "{commands:?}: {findings}"
        );
    }
}

#[test]
fn a_daemon_in_a_vrf_has_its_routes_and_an_address_outside_it_gets_a_note() {
    let statics = "[redistribute]\nstatic = 'accept'\n";
    let b = config(65002, &(statics.to_owned() + &neighbor("a", "10.0.0.1", 65001, "")));
    let b = b.replace("[router]\n", "[kernel]\nprotocol = 180\n[router]\nvrf = 'red'\n");
    let a = config(65001, &neighbor("b", "10.0.0.2", 65002, ""));
    for enslaved in ["e1", "e2"] {
        let commands = [
            "ip link add red up type vrf table 10",
            &format!("ip link set {enslaved} master red"),
            "ip address add 10.0.0.2/24 dev e1",
            "ip route add blackhole 20.0.0.0/8 vrf red",
            "ip route add blackhole 21.0.0.0/8 table 10",
            "ip route add blackhole 22.0.0.0/8",
        ];
        let nodes = [
            ("a", Some(a.clone()), &["ip address add 10.0.0.1/24 dev e1"][..]),
            ("b", Some(b.clone()), &commands),
            ("host", None, &[]),
        ];
        let directory = topology(&nodes, &[["a:e1", "b:e1"], ["b:e2", "host:e1"]]);
        let (_, printed, findings) = plan(&directory, "--json");
        let planned: Value = serde_json::from_str(&printed).expect(&findings);
        let routes = planned["a"].as_array().unwrap().iter();
        let found = Vec::from_iter(routes.map(|route| route["prefix"].as_str().unwrap()));
        assert_eq!(found, ["20.0.0.0/8", "21.0.0.0/8"], "{enslaved}: {findings}");
        assert_eq!(findings.contains("`ip address add 10.0.0.2/24 dev e1`"), enslaved == "e2");
    }
}

#[test]
fn a_sweep_fails_the_link_under_a_static_route_and_says_what_that_assumes() {
    let commands = [
        "ip address add 10.1.0.1/24 dev e2",
        "ip route add 20.0.0.0/8 via 10.1.0.2",
        "sysctl net.ipv4.conf.all.ignore_routes_with_linkdown=1",
    ];
    for count in [2, 3] {
        let (_, printed, findings) = plan(&pair(&commands[..count]), "--sweep --json");
        assert_eq!(
            serde_json::from_str::<Value>(&printed).unwrap()["b:e2"],
            json!({"20.0.0.0/8": ["a", "b"]})
        );
        assert_eq!(
            findings.contains("needs the sysctl ignore_routes_with_linkdown"),
            count == 2,
            "{findings}"
        );
    }
}

/// `a` on one switch, and `b` and `c` on a second. Each has the neighbors given by `entries`.
fn two_switches(entries: impl Fn(u32) -> String) -> tempfile::TempDir {
    let addresses = [1, 2, 3].map(|n| format!("ip address add 10.0.0.{n}/24 dev e1"));
    let commands = addresses.each_ref().map(|command| [&**command]);
    let switch = [
        "ip link add br0 up type bridge",
        "ip link set p1 master br0",
        "ip link set p2 master br0",
        "ip link set p3 master br0",
    ];
    let file = |n| Some(config(65000 + n, &entries(n)));
    let nodes = [
        ("a", file(1), &commands[0][..]),
        ("b", file(2), &commands[1]),
        ("c", file(3), &commands[2]),
        ("s1", None, &switch[..3]),
        ("s2", None, &switch),
    ];
    topology(&nodes, &[["a:e1", "s1:p1"], ["s1:p2", "s2:p1"], ["b:e1", "s2:p2"], ["c:e1", "s2:p3"]])
}

fn member(n: u32, keys: &str) -> String {
    neighbor(&format!("n{n}"), &format!("10.0.0.{n}"), 65000 + n, keys)
}

#[test]
fn a_sweep_fails_trunks_and_switches() {
    let files = two_switches(|n| match n {
        1 => member(2, "") + &member(3, ""),
        _ => format!("originate = '20.0.0.0/8'\n{}", member(1, "")),
    });
    let sweep: Value = serde_json::from_str(&plan(&files, "--sweep --json").1).unwrap();
    assert_eq!(Vec::from_iter(sweep.as_object().unwrap().keys()), ["a:e1", "s1", "s1:p2", "s2"]);
    assert!(plan(&files, "--fail s2 --summary").1.contains("0 sessions"));
}

#[test]
fn a_neighbor_that_no_node_has_is_paired_with_none() {
    let files = two_switches(|n| {
        let others = (1..=4).filter(|&other| other != n);
        let entries = others
            .map(|other| neighbor(&format!("n{other}"), &format!("10.0.0.{other}"), 65001, ""));
        entries.collect()
    });
    for name in ["b", "c"] {
        let file = std::fs::read_to_string(files.path().join(name)).unwrap();
        std::fs::write(
            files.path().join(name),
            file.replace("asn = 65002", "asn = 65001").replace("asn = 65003", "asn = 65001"),
        )
        .unwrap();
    }
    let (_, printed, findings) = plan(&files, "--summary");
    assert!(printed.contains("3 sessions"), "{findings}");
    assert_eq!(findings.matches("no node has the address 10.0.0.4").count(), 3, "{findings}");
}

#[test]
fn a_limit_closes_the_sessions_with_the_sender_and_not_those_that_would_pass_its_routes_on() {
    let files = two_switches(|n| {
        let entries: String = (1..=3)
            .filter(|&other| other != n)
            .map(|other| member(other, "max-prefixes = 1"))
            .collect();
        format!(
            "{}\n{entries}",
            if n == 1 { "originate = ['20.0.0.0/8', '21.0.0.0/8']" } else { "" }
        )
    });
    let (_, printed, findings) = plan(&files, "--summary");
    assert!(
        printed.contains("1 sessions") && findings.matches("closes it each time").count() == 2,
        "{findings}"
    );
}

#[test]
fn a_router_speaks_from_the_ipv6_address_that_it_got_last() {
    for (hosts, has_session) in [(["11", "12"], true), (["1", "2"], false)] {
        let commands = [1, 2]
            .map(|n| ["", "1"].map(|tens| format!("ip address add fd00::{tens}{n}/64 dev e1")));
        let commands = commands.each_ref().map(|both| both.each_ref().map(String::as_str));
        let nodes = [
            (
                "a",
                Some(config(65001, &neighbor("b", &format!("fd00::{}", hosts[1]), 65002, ""))),
                &commands[0][..],
            ),
            (
                "b",
                Some(config(65002, &neighbor("a", &format!("fd00::{}", hosts[0]), 65001, ""))),
                &commands[1],
            ),
        ];
        let files = topology(&nodes, &[["a:e1", "b:e1"]]);
        assert_eq!(plan(&files, "").0 == 0, has_session);
        let topology = steadyd::lab::Topology::load(&files.path().join("t.yml")).unwrap();
        let lab = steadyd::lab::Network::start(&topology, &program()).unwrap();
        assert!(
            lab.node("a")
                .unwrap()
                .run(&["ip", "route", "get", "fd00::2"])
                .unwrap()
                .contains("src fd00::11 ")
        );
    }
}
