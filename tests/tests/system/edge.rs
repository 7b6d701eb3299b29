//! An edge router's sessions, and the lab that puts all of its features together.

use super::examples::{Lab, repository};
use super::*;

#[test]
fn the_edge_lab_rejects_a_hijack_and_a_leak_and_signals_a_blackhole() {
    let lab = Lab::start("edge");
    lab.wait_shows("edge", "steadyd show rpki | grep 10.0.5.2", "in use");
    lab.wait_shows(
        "edge",
        "steadyd show routes --rejected transit-b | grep 198.18.0.0/24",
        "RPKI invalid",
    );
    lab.wait_shows("edge", "steadyd show routes --rejected acme | grep 198.18.2.0/24", "leak");
    lab.wait_shows("edge", "ip route show 198.18.2.0/24", "via 10.0.2.2");
    assert_eq!(lab.on("edge", "ip route show 198.18.0.0/24"), "");
    lab.wait_shows("edge", "ip route show 198.18.1.0/24", "via 10.0.3.3");

    let ping = |from: &str, to: &str| format!("ping -c1 -W1 -I {from} {to}");
    lab.wait_shows("transit-a", &ping("192.0.2.1", "203.0.113.66"), "1 received");
    lab.wait_shows("peer", &ping("198.18.1.1", "203.0.113.66"), "1 received");
    assert_eq!(lab.on("peer", "ip route show 192.0.2.0/24"), "");
    assert_eq!(lab.on("transit-a", "ip route show 198.18.1.0/24"), "");

    lab.on("customer", "birdc enable attacked");
    for node in ["edge", "transit-a", "transit-b"] {
        lab.wait_shows(node, "ip route show type blackhole", "203.0.113.66 ");
    }
    assert!(lab.on("peer", &ping("198.18.1.1", "203.0.113.66")).contains(" 0 received"));
    lab.wait_shows("peer", &ping("198.18.1.1", "203.0.113.1"), "1 received");
    lab.on("customer", "birdc disable attacked");
    lab.wait_shows("transit-a", &ping("192.0.2.1", "203.0.113.66"), "1 received");
}

#[test]
fn the_how_tos_are_short_and_the_edges_is_the_labs() {
    let read = |path: &str| std::fs::read_to_string(repository().join(path)).unwrap();
    let [edge, dn42] = ["docs/edge.md", "docs/dn42.md"].map(|page| {
        read(page).split("```toml\n").nth(1).unwrap().split("```").next().unwrap().to_owned()
    });
    assert!(edge.lines().count() < 60 && dn42.lines().count() < 60);
    assert!(read("docker/labs/edge/edge.toml").ends_with(&edge));
}

#[test]
fn local_as_replaces_our_as_toward_one_neighbor() {
    let mut star = Star::wired(2);
    star.router.start(&(star.config("originate = '192.0.2.0/24'", "") + "local-as = 64499"));
    let (other, old) = (star.peer(1), star.peer(2));
    other.announce("20.0.0.0/24", &[1], "10.0.1.2");
    old.announce("20.0.2.0/24", &[2, 64499], "10.0.2.2");
    old.announce("20.0.3.0/24", &[2, 65001], "10.0.2.2");
    old.announce("20.0.1.0/24", &[2], "10.0.2.2");
    wait_eq(|| [old.path("192.0.2.0/24"), old.path("20.0.0.0/24")], ["64499", "64499 1"]);
    wait_eq(|| other.path("20.0.1.0/24"), "65001 2");
    wait_eq(|| installed(&star.router), ["20.0.0.0/24", "20.0.1.0/24"]);
    assert_eq!(old.heard(|heard| heard.open.as_ref().unwrap().asn.get()), 64499);
}

#[test]
fn a_policy_sets_the_next_hop_and_names_each_neighbors_as() {
    let mut star = Star::wired(3);
    star.start(
        "",
        "export = '''if community 0:neighbor-as { reject }; if community 1-9:neighbor-as { prepend 2 }
         set-next-hop 192.0.2.1; add-community rt:65001:neighbor-as; accept'''",
    );
    let peers = [1, 2, 3].map(|n| star.peer(n));
    let mut route = attributes(&[1]);
    ["0:2", "5:3"].iter().for_each(|c| steadyd_policy::add_community(&mut route, c).unwrap());
    peers[0].announce_all(&prefixes(0..1), &route, "10.0.1.2");
    peers[0].announce("20.0.1.0/24", &[1], "10.0.1.2");
    wait_eq(
        || [peers[2].path("20.0.0.0/24"), peers[1].path("20.0.1.0/24")],
        ["65001 65001 65001 1", "65001 1"],
    );
    assert_eq!(
        (peers[1].count(), peers[1].next_hop("20.0.1.0/24").unwrap()),
        (1, "192.0.2.1".into())
    );
    let shown = star.router.sh("steadyd show routes --advertised p3 --detail 20.0.0.0/24");
    assert!(shown.contains("rt:65001:3"), "{shown}");
}

#[test]
fn a_route_server_may_leave_out_its_as_but_not_the_whole_path() {
    let mut star = Star::wired(1);
    star.start("", "role = 'route-server'");
    let server = star.peer(1);
    server.announce("20.0.0.0/24", &[], "10.0.1.2");
    server.announce("20.0.1.0/24", &[7], "10.0.1.7");
    wait_eq(
        || star.router.kernel(),
        KernelTable::from([("20.0.1.0/24".into(), "10.0.1.7%e1".into())]),
    );
}

#[test]
fn an_aggregate_over_a_distant_neighbor_is_a_condition() {
    let host = Host::new("h");
    for (address, is_inside) in [("20.0.0.9", true), ("21.0.0.9", false)] {
        let distant = neighbor("far", address, 7, "multihop = 3\nopen");
        host.write("a.toml", &config(65001, &format!("[aggregate.'20.0.0.0/22']\n{distant}")));
        let said = host.sh("steadyd check --verbose /run/a.toml");
        assert_eq!(said.contains("the blackhole for 20.0.0.0/22"), is_inside, "{said}");
    }
}
