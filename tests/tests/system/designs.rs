//! The designs that hosts and fabrics use, against BIRD and FRR.

use super::*;
use serde_json::json;

/// A BIRD in this AS with these sessions, which announces this prefix and all that it learns.
fn bird<'a>(host: &'a Host, asn: u32, prefix: &str, sessions: &[&str]) -> Bird<'a> {
    let session = |keys: &&str| {
        format!(
            "protocol bgp {{ local as {asn}; connect delay time 1; connect retry time 1; {keys} }}\n"
        )
    };
    let family = if prefix.contains(':') { "ipv6" } else { "ipv4" };
    let sessions: String = sessions.iter().map(session).collect();
    let id = host.pid();
    Bird::start(
        host,
        &format!(
            "router id {id}; protocol static {{ {family}; route {prefix} blackhole; }}\n{sessions}"
        ),
    )
}

const OPEN: &str = "ipv4 { import all; export all; };";

#[test]
fn a_neighbor_that_only_the_default_route_reaches_needs_resolve_via_default() {
    let (mut r, gateway, far) = (Router::new("r"), Host::new("gateway"), Host::new("far"));
    link(1, &r, &gateway);
    link(2, &gateway, &far);
    r.sh("ip route add default via 10.0.1.2 proto dhcp metric 100");
    far.sh("ip route add 10.0.1.0/24 via 10.0.2.1");
    r.start(&config(
        65001,
        &neighbor("far", "10.0.2.2", 2, "open\nmultihop = 2\nresolve-via-default = false"),
    ));
    bird(&far, 2, "20.0.0.0/24", &[&format!("neighbor 10.0.1.1 as 65001; multihop 2; {OPEN}")]);
    wait_until("the reason", || {
        r.sh("steadyd show routes --rejected").contains("resolve-via-default")
    });
    r.change("resolve-via-default = false", "resolve-via-default = true");
    wait_eq(|| r.via("20.0.0.0/24"), "10.0.1.2%e1");
    r.sh("ip -4 route replace default via inet6 fd00:1::2 proto dhcp metric 100");
    wait_eq(|| r.via("20.0.0.0/24"), "fd00:1::2%e1");
    assert_eq!(r.neighbor("far")["flaps"], 0);
    r.sh("ip route delete default");
    wait_eq(|| r.kernel_count(), 0);
}

#[test]
fn two_sites_of_one_as_reach_each_other_through_a_provider() {
    let provider = Host::new("provider");
    let mut sites = ["a", "b"].map(Router::new);
    for (n, site) in (1..).zip(&mut sites) {
        link(n, site, &provider);
        site.sh(&format!("ip address add 192.0.2.{n}/32 dev lo"));
        let keys = neighbor("provider", &format!("10.0.{n}.2"), 2, "open\nallow-own-as = 0");
        site.start(
            &config(65001, &format!("originate = '192.0.2.{n}/32'\n{keys}"))
                .replace("'1.1.", &format!("'{n}.1.")),
        );
    }
    let sessions = [1, 2].map(|n| format!("neighbor 10.0.{n}.1 as 65001; {OPEN}"));
    bird(&provider, 2, "20.0.0.0/24", &sessions.each_ref().map(String::as_str));
    let [a, b] = &sites;
    wait_until("the loop", || a.sh("steadyd show routes --rejected").contains("192.0.2.2/32"));
    assert_eq!(a.show("guarantee")["unconditional"], true);
    sites.iter().for_each(|site| site.change("allow-own-as = 0", "allow-own-as = 1"));
    wait_until("a ping", || a.pings("192.0.2.1", "192.0.2.2"));
    assert_eq!(a.route("192.0.2.2/32")["path"], json!([2, 65001]));
    assert_eq!(a.show("guarantee")["conditions"][0]["key"], "allow-own-as");
    b.change("export = 'accept'", "export = 'prepend 1; accept'");
    wait_eq(|| installed(a), ["20.0.0.0/24"]);
}

#[test]
fn a_reflectors_client_gets_every_equal_path_or_all() {
    let mut r = Router::new("r");
    let hosts = ["client", "a", "b", "c"].map(Host::new);
    let _switch = lan(&[&r, &hosts[0], &hosts[1], &hosts[2], &hosts[3]]);
    let keys = "trusted = true\nreflector-client = true\npassive = true";
    let others: String =
        (3..=5).map(|n| neighbor(&format!("c{n}"), &format!("10.0.0.{n}"), 65001, keys)).collect();
    let client = neighbor("client", "10.0.0.2", 65001, &format!("{keys}\nsend-paths = 'equal'"));
    r.start(&config(65001, &(others + &client)));
    let session = "neighbor 10.0.0.1 as 65001; direct; error wait time 1, 1; ipv4 { import all; add paths rx; };";
    let bird = bird(&hosts[0], 65001, "21.0.0.0/24", &[session]);
    let peers = [3, 4, 5].map(|n| {
        let mut open = Peer::open(65001);
        open.id = format!("9.9.9.{n}").parse().unwrap();
        Peer::establish_with(&hosts[n - 2], "10.0.0.1", &open)
    });
    let announce =
        |n: usize, path: &[u32]| peers[n - 3].announce("20.0.0.0/24", path, &format!("10.0.0.{n}"));
    let next_hops = || {
        let shown = bird.ask("show route 20.0.0.0/24");
        Vec::from_iter((3..=5).filter(|n| shown.contains(&format!("via 10.0.0.{n} "))))
    };
    announce(3, &[7]);
    announce(4, &[8]);
    announce(5, &[9, 9]);
    wait_eq(next_hops, [3, 4]);
    assert_eq!(r.neighbor("client")["add_path"], json!(["send"]));
    announce(4, &[8, 8]);
    wait_eq(next_hops, [3]);
    peers[0].withdraw("20.0.0.0/24");
    wait_eq(next_hops, [4, 5]);
    announce(3, &[7]);
    wait_eq(next_hops, [3]);
    r.change("send-paths = 'equal'", "send-paths = 'all'");
    wait_eq(next_hops, [3, 4, 5]);
    assert_eq!(r.show("routes --advertised client").as_array().unwrap().len(), 3);
    peers[2].withdraw("20.0.0.0/24");
    wait_eq(next_hops, [3, 4]);
}

#[test]
fn a_default_route_from_dhcp_is_announced_while_it_exists() {
    let mut star = Star::wired(3);
    let policy = "if protocol dhcp and interface \"?2\" or prefix 23.0.0.0/24 { accept }; reject";
    star.start(&format!("[redistribute]\nkernel = '{policy}'"), "");
    let (r, host) = (&star.router, &star.hosts[0]);
    bird(host, 1, "20.0.0.0/24", &[&format!("neighbor 10.0.1.1 as 65001; {OPEN}")]);
    let announced = || Vec::from_iter(host.kernel_where("proto bird").into_keys());
    r.sh("ip route add 21.0.0.0/24 via 10.0.2.2; ip route add throw 23.0.0.0/24 proto dhcp
          ip route add 22.0.0.0/24 via 10.0.3.2 proto dhcp
          ip route add default via 10.0.3.2 proto dhcp metric 50
          ip route add default via 10.0.2.2 proto dhcp metric 100");
    wait_eq(announced, ["0.0.0.0/0"]);
    assert!(r.sh("steadyd explain 0.0.0.0/0").contains("interface \"?2\"?  yes"));
    assert!(r.sh("steadyd explain 22.0.0.0/24").contains("Our own: rejected: policy"));
    for (on, command, count) in [
        (&star.hosts[1], "ip link set e2 down", 0),
        (&star.hosts[1], "ip link set e2 up", 1),
        (r, "ip route delete default metric 100", 0),
    ] {
        on.sh(command);
        wait_eq(|| announced().len(), count);
    }
}

#[test]
fn two_link_local_hosts_on_one_vlan_call_a_range() {
    let mut r = Router::new("r");
    let hosts = ["a", "b"].map(Host::new);
    let _switch = lan(&[&r, &hosts[0], &hosts[1]]);
    let entry = "[neighbor.host]\nrange = 'fe80::/10'\ninterface = 'la?'\nasn = 'outside'\nopen";
    r.start(&config(65001, &format!("{entry}\n{PASSWORD}")));
    let session = "neighbor fe80::1 % 'lan' as 65001; password \"a-secret-of-some-length\";
                   ipv4 { import all; export all; extended next hop; };";
    let first = bird(&hosts[0], 2, "20.0.2.0/24", &[session]);
    bird(&hosts[1], 3, "20.0.3.0/24", &[session]);
    wait_eq(
        || ["20.0.2.0/24", "20.0.3.0/24"].map(|prefix| r.via(prefix)),
        ["fe80::2%lan", "fe80::3%lan"],
    );
    assert_eq!(r.route("20.0.3.0/24")["neighbor"], "host@fe80::3%lan");
    wait_until("one to hear of the other", || {
        first.attribute("20.0.3.0/24", "BGP.as_path") == "65001 3"
    });
}

#[test]
fn a_filtered_route_is_chosen_and_passed_on_and_not_installed() {
    let mut star = Star::wired(2);
    star.start(
        "[kernel]\nfilter = 'if prefix 20.0.0.0/8+ and not origin-as 7 { reject }; accept'",
        "",
    );
    let (r, from, to) = (&star.router, star.peer(1), star.peer(2));
    from.announce("20.0.0.0/24", &[1], "10.0.1.2");
    from.announce("20.0.1.0/24", &[1, 7], "10.0.1.2");
    from.announce("21.0.0.0/24", &[1], "10.0.1.2");
    wait_eq(
        || (to.count(), installed(r)),
        (3, vec!["20.0.1.0/24".to_owned(), "21.0.0.0/24".to_owned()]),
    );
    assert!(r.route("20.0.0.0/24")["kernel"].as_str().unwrap().contains("`[kernel] filter`"));
    assert!(
        r.sh("steadyd explain 20.0.0.0/24").contains("Kernel: nothing, since `[kernel] filter`")
    );
    from.announce("20.0.1.0/24", &[1, 8], "10.0.1.2");
    wait_eq(|| installed(r), ["21.0.0.0/24"]);
    r.write("steadyd.toml", &r.file().replace("20.0.0.0/8+", "21.0.0.0/8+"));
    let changes = r.sh("steadyd reload --dry-run");
    assert!(
        changes.contains("20.0.0.0/24: installed")
            && changes.contains("21.0.0.0/24: no longer installed"),
        "{changes}"
    );
    r.sh("steadyd reload");
    wait_eq(|| installed(r), ["20.0.0.0/24", "20.0.1.0/24"]);
}

#[test]
fn keys_that_would_mislead_or_break_the_promise_are_refused() {
    let peer = "[neighbor.a]\naddress = '10.0.0.2'\nasn = 65002";
    let pareto = "[domain]\nasns = 65002\norder = 'pareto(delay, bandwidth)'";
    let range = "[neighbor.h]\nrange = 'fe80::/10'\nasn = 65002";
    for (text, why) in [
        ("[kernel]\nfilter = 'set-med 1; accept'".to_owned(), "cannot change it"),
        (
            "[kernel]\nfilter = 'if next-hop is-neighbor { reject }; accept'".into(),
            "not how it came",
        ),
        (
            "originate-policy = 'if protocol dhcp { reject }; accept'".into(),
            "taken from the kernel",
        ),
        (
            format!("{peer}\nimport = 'if interface \"a\" {{ reject }}; accept'"),
            "taken from the kernel",
        ),
        ("[redistribute]\nkernel = 'if protocol dchp { accept }; reject'".into(), "is no protocol"),
        (format!("{peer}\nsend-paths = 'all'\nadd-path = false"), "needs ADD-PATH"),
        (format!("{pareto}\n{peer}\nsend-paths = 'all'"), "would loop"),
        (
            "[domain]\norder = 'scoped(distance, bandwidth)'\n\
             [neighbor.m]\naddress = '10.0.0.2'\nasn = 65001\nsend-paths = 'all'"
                .into(),
            "could loop",
        ),
        (format!("{pareto}\n[kernel]\nweighted-multipath = true"), "partial order"),
        (range.into(), "without its link"),
        (
            format!(
                "{range}\ninterface = 'v'\n{PASSWORD}\n[neighbor.u]\ninterface = 'e'\nasn = 65002"
            ),
            "same `password`",
        ),
        ("vrf = 'red'".into(), "a number of its own"),
        ("vrf = 'red'\n[kernel]\nprotocol = 180\ntable = 5".into(), "its own table"),
    ] {
        let report =
            steadyd_config::Config::parse("file", &config(65001, &text)).unwrap_err().to_string();
        assert!(report.contains(why), "{text}: {report}");
    }
}
