//! BMP as pmbmpd understands it, and MRT dumps as bgpdump does.

use super::commands::run;
use super::queries::busy_star;
use super::*;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use steadyd::lab::Process;
use steadyd_proto::{EncodedAttributes, Encoding, NextHop, Nlri, Packer, PerFamily};

const BMP: &str = "[bmp.a]\naddress = '127.0.0.1:11019'\n[bmp.b]\naddress = '127.0.0.1:11020'\nmonitor = 'loc-rib'";

struct Pmbmpd<'a> {
    host: &'a Host,
    name: &'a str,
    process: Process,
}

impl<'a> Pmbmpd<'a> {
    fn start(host: &'a Host, name: &'a str, port: u16) -> Pmbmpd<'a> {
        let settings = format!(
            "bmp_daemon_ip: 127.0.0.1\nbmp_daemon_port: {port}\nbmp_daemon_msglog_file: /run/{name}.json\nbmp_daemon_msglog_output: json\n"
        );
        host.write(name, &settings);
        Pmbmpd {
            host,
            name,
            process: host.spawn(&["pmbmpd", "-f", &format!("/run/{name}")]).unwrap(),
        }
    }

    fn messages(&self) -> Vec<Value> {
        let log =
            std::fs::read_to_string(self.host.run_directory().join(format!("{}.json", self.name)));
        log.unwrap_or_default().lines().map_while(|line| serde_json::from_str(line).ok()).collect()
    }

    /// What its messages add up to, each as a view, a neighbor, a prefix, a path and communities.
    fn routes(&self) -> BTreeSet<String> {
        let mut routes = BTreeMap::new();
        for message in self.messages() {
            let text = |key: &str| message[key].as_str().unwrap_or_default().to_owned();
            let view = match (message["is_loc"] == 1, message["is_post"] == 1) {
                (true, _) => "loc",
                (_, true) => "post",
                _ => "pre",
            };
            let peer = if view == "loc" { "-".into() } else { text("peer_ip") };
            let key = (view, peer, text("ip_prefix"), message["as_path_id"].to_string());
            match (&*text("bmp_msg_type"), &*text("log_type")) {
                ("route_monitor", "update") => {
                    drop(routes.insert(key, format!("[{}] {}", text("as_path"), text("comms"))))
                }
                ("route_monitor", "withdraw") => drop(routes.remove(&key)),
                ("peer_down", _) => routes.retain(|(_, peer, ..), _| *peer != key.1),
                _ => {}
            }
        }
        routes
            .into_iter()
            .map(|((view, peer, prefix, _), rest)| format!("{view} {peer} {prefix} {rest}"))
            .collect()
    }
}

/// The same from `show routes`, for a router whose neighbor `p<n>` is 10.0.n.2.
fn shown(router: &Router, views: &[&str]) -> BTreeSet<String> {
    let mut routes = BTreeSet::new();
    for (view, options) in
        [("loc", ""), ("post", " --all"), ("pre", " --received p1"), ("pre", " --received p2")]
    {
        for route in router.show(&format!("routes{options}")).as_array().unwrap() {
            let words = |key: &str| {
                Vec::from_iter(route[key].as_array().unwrap().iter().map(Value::to_string))
                    .join(" ")
                    .replace('"', "")
            };
            let peer = match route["neighbor"].as_str() {
                _ if !views.contains(&view) || view == "post" && route["rejected"].is_string() => {
                    continue;
                }
                _ if view == "loc" => "-".into(),
                Some(name) => format!("10.0.{}.2", &name[1..]),
                None => continue,
            };
            routes.insert(format!(
                "{view} {peer} {} [{}] {}",
                route["prefix"].as_str().unwrap(),
                words("path"),
                words("communities")
            ));
        }
    }
    routes
}

const ALL: &[&str] = &["pre", "post", "loc"];

#[test]
fn pmbmpd_ends_with_the_routes_that_are_shown_when_it_comes_late_and_after_a_break() {
    let (star, [one, two]) = busy_star(BMP);
    let r = &star.router;
    one.announce_all(&prefixes(0..2000), &attributes(&[1, 4_200_000_000]), "10.0.1.2");
    star.flush(1, &one);
    let first = Pmbmpd::start(r, "first", 11019);
    let other = Pmbmpd::start(r, "other", 11020);
    assert!(shown(r, ALL).len() > 3 * 2000);
    wait_eq(|| first.routes(), shown(r, ALL));
    wait_eq(|| other.routes(), shown(r, &["loc"]));
    let up = first
        .messages()
        .into_iter()
        .find(|m| m["bmp_msg_type"] == "peer_up" && m["peer_ip"] == "10.0.2.2")
        .unwrap();
    assert!(up["local_port"] == 179 && up["local_ip"] == "10.0.2.1" && up["peer_asn"] == 2, "{up}");

    one.withdraw_all(&prefixes(500..2000));
    one.withdraw("2001:db8::/32");
    one.announce("20.0.0.0/8", &[1, 8, 8, 8], "10.0.1.2");
    star.flush(1, &one);
    wait_eq(|| first.routes(), shown(r, ALL));

    first.process.signal("SIGKILL").unwrap();
    wait_eq(|| r.show("status")["collectors"][0]["up"].take(), false);
    two.announce("2001:db8:2::/48", &[2], "fd00:2::2");
    star.flush(2, &two);
    let second = Pmbmpd::start(r, "second", 11019);
    wait_eq(|| second.routes(), shown(r, ALL));

    r.sh("steadyd neighbor disable p1");
    r.change("add-community 1:2", "add-community 1:3");
    wait_eq(|| r.route("20.0.0.0/8")["communities"][0].take(), "1:3");
    wait_eq(|| second.routes(), shown(r, ALL));
    wait_eq(|| other.routes(), shown(r, &["loc"]));
    let down = second
        .messages()
        .into_iter()
        .find(|message| message["bmp_msg_type"] == "peer_down")
        .unwrap();
    assert_eq!(down["reason_type"], 1, "{down}");

    r.change("[bmp.b]\naddress = '127.0.0.1:11020'\nmonitor = 'loc-rib'", "");
    wait_until("the termination", || {
        other.messages().iter().any(|message| message["bmp_msg_type"] == "term")
    });
    assert_eq!(r.show("status")["collectors"][0]["connections"], 2);

    r.end("SIGTERM");
    let kinds =
        || Vec::from_iter(second.messages().into_iter().map(|mut it| it["bmp_msg_type"].take()));
    wait_until("a Peer Down and the end", || {
        kinds().windows(2).any(|last| last == ["peer_down", "term"])
    });
}

#[test]
fn the_routes_of_the_first_state_bear_no_time_and_later_ones_do() {
    let (star, [one, _two]) = busy_star(BMP);
    let listener = star.router.enter(|| std::net::TcpListener::bind("127.0.0.1:11020"));
    let (mut stream, _) = listener.unwrap().unwrap().accept().unwrap();
    let mut next_time = || loop {
        let mut header = [0; 6];
        stream.read_exact(&mut header).unwrap();
        let mut body =
            vec![0; u32::from_be_bytes(*header[1..].first_chunk().unwrap()) as usize - 6];
        stream.read_exact(&mut body).unwrap();
        if header[5] == 0 {
            break u32::from_be_bytes(*body[34..].first_chunk().unwrap());
        }
    };
    assert_eq!(next_time(), 0);
    let mut news = prefixes(0..10_000).into_iter();
    wait_until("a time", || {
        one.announce_all(&[news.next().unwrap()], &attributes(&[1]), "10.0.1.2");
        next_time() > 1_700_000_000
    });
}

#[test]
fn pmbmpd_reads_the_paths_of_a_neighbor_with_two_byte_as_numbers() {
    let mut star = Star::wired(2);
    star.start(BMP, "");
    let collector = Pmbmpd::start(&star.router, "narrow", 11019);
    let mut open = Peer::open(1);
    open.capabilities.four_byte_as = false;
    let peer = Peer::establish_with(&star.hosts[0], "10.0.1.1", &open);
    let mut bytes = Vec::new();
    Packer::new(&mut bytes, Encoding::default()).announce(
        &EncodedAttributes::new(&attributes(&[1, 70_000, 7]), false),
        NextHop::V4([10, 0, 1, 2].into()),
        prefixes(0..1),
    );
    peer.send(&bytes);
    wait_eq(|| collector.routes().iter().filter(|route| route.contains("[1 70000 7]")).count(), 3);
}

#[test]
fn each_path_of_a_neighbor_with_add_path_is_monitored_and_dumped() {
    let mut star = Star::wired(2);
    star.start(BMP, "add-path = true");
    let r = &star.router;
    let collector = Pmbmpd::start(r, "paths", 11019);
    let mut open = Peer::open(1);
    open.capabilities.add_path_send = PerFamily::from_fn(|_| true);
    let one = Peer::establish_with(&star.hosts[0], "10.0.1.1", &open);
    let two = star.peer(2);
    let send = |path_id, path: &[u32]| {
        let mut encoding = Encoding::MODERN;
        encoding.add_path = open.capabilities.add_path_send;
        let mut bytes = Vec::new();
        let mut packer = Packer::new(&mut bytes, encoding);
        let route = [Nlri { prefix: "20.0.0.0/8".parse().unwrap(), path_id }];
        match path {
            [] => packer.withdraw(route.into_iter()),
            _ => packer.announce(
                &EncodedAttributes::new(&attributes(path), true),
                NextHop::V4([10, 0, 1, 2].into()),
                route,
            ),
        }
        one.send(&bytes);
    };
    send(7, &[1, 7]);
    send(8, &[1, 8, 8]);
    two.announce("20.0.0.0/8", &[2, 2, 2], "10.0.2.2");
    two.announce("2001:db8::/32", &[2], "fd00:2::2");
    wait_eq(|| r.show("status")["received"].take(), 4);
    wait_eq(|| collector.routes(), shown(r, ALL));

    assert_eq!(run(r, "steadyd dump t.mrt.bz2"), (0, "Wrote 4 routes to 2 prefixes.\n".into()));
    let lines = r.sh("bgpdump -m /run/t.mrt.bz2 2>/dev/null | cut -d'|' -f1,4-8");
    let expected = [
        "TABLE_DUMP2|10.0.2.2|2|20.0.0.0/8|2 2 2|IGP",
        "TABLE_DUMP2_AP|10.0.1.2|1|20.0.0.0/8|7|1 7",
        "TABLE_DUMP2_AP|10.0.1.2|1|20.0.0.0/8|8|1 8 8",
        "TABLE_DUMP2|10.0.2.2|2|2001:db8::/32|2|IGP",
    ];
    assert_eq!(Vec::from_iter(lines.lines()), expected);

    send(7, &[]);
    wait_eq(|| r.show("status")["received"].take(), 3);
    wait_eq(|| collector.routes(), shown(r, ALL));
}

#[test]
fn a_collector_that_stalls_delays_no_route_and_is_later_sent_only_what_is_left() {
    const ROUTES: u32 = 50_000;
    let mut star = Star::wired(2);
    star.router.sysctl("net.ipv4.tcp_wmem", "4096 16384 65536").unwrap();
    let listener =
        star.router.enter(|| std::net::TcpListener::bind("127.0.0.1:11019")).unwrap().unwrap();
    star.start("[kernel]\ninstall = false\n[bmp.a]\naddress = '127.0.0.1:11019'", "");
    let r = &star.router;
    let (mut socket, _) = listener.accept().unwrap();
    let [one, two] = [1, 2].map(|n| star.peer(n));
    for round in 0..10 {
        let routes = prefixes(round * ROUTES..(round + 1) * ROUTES);
        one.announce_all(&routes, &attributes(&[1]), "10.0.1.2");
        wait_eq(|| two.count(), routes.len());
        one.withdraw_all(&routes);
        wait_eq(|| two.count(), 0);
    }
    let state = || r.show("status")["collectors"][0].take();
    assert!(state()["up"] == true && state()["behind"] == true);
    let reading = std::thread::spawn(move || socket.read_to_end(&mut Vec::new()).unwrap());
    wait_eq(|| state()["behind"].take(), false);
    r.end("SIGTERM");
    // Every change in all three views would be 24 bytes or more for each of these routes, ten times over.
    assert!(reading.join().unwrap() < 24 * ROUTES as usize);
}

#[test]
fn a_dump_that_fails_leaves_the_earlier_file_and_nothing_else() {
    let (star, [one, _two]) = busy_star("");
    let r = &star.router;
    r.sh("mkdir /run/small; mount -t tmpfs -o size=64k none /run/small; steadyd dump /run/small/t.mrt --received");
    let state = || r.sh("ls -A /run/small; bgpdump -m /run/small/t.mrt 2>/dev/null | wc -l");
    assert_eq!(state(), "t.mrt\n5\n");
    one.announce_all(&prefixes(0..5000), &attributes(&[1]), "10.0.1.2");
    star.flush(1, &one);
    for (options, words) in [("", "No space left"), ("--where nonsense", "unknown condition")] {
        let (status, said) = run(r, &format!("steadyd dump small/t.mrt {options}"));
        assert!(status == 1 && said.contains(words), "{said}");
        assert_eq!(state(), "t.mrt\n5\n");
    }
}

#[test]
fn a_plan_gives_each_route_of_a_dump_to_the_neighbor_that_has_sent_it() {
    use steadyd_proto::mrt::{TableEntry, TableWriter};
    let id = "1.1.1.1".parse().unwrap();
    let peers = [("fe80::2", 1), ("10.0.0.3", 3), ("10.0.0.9", 9)];
    let peers = peers.map(|(at, asn)| (id, at.parse().unwrap(), asn.to_string().parse().unwrap()));
    let mut bytes = Vec::new();
    let mut writer = TableWriter::begin(&mut bytes, 0, id, &peers);
    let routes: [(_, _, _, &[u32], _); 6] = [
        ("2001:db8::/32", 0, None, &[1], "fe80::2"),
        ("20.0.0.0/8", 1, Some(1), &[3, 7, 7], "10.0.0.3"),
        ("20.0.0.0/8", 1, Some(2), &[3], "10.0.0.3"),
        ("20.0.0.0/8", 1, Some(3), &[3, 7], "10.0.0.3"),
        ("30.0.0.0/8", 1, None, &[3], "10.0.0.77"),
        ("40.0.0.0/8", 2, None, &[9], "10.0.0.9"),
    ];
    for (prefix, peer, path_id, path, next_hop) in routes {
        let next_hop = next_hop.parse::<std::net::IpAddr>().unwrap().into();
        let entry = TableEntry { peer, path_id, attributes: &attributes(path), next_hop };
        writer.prefix(&mut bytes, prefix.parse().unwrap(), &[entry]);
    }
    let host = Host::new("h");
    std::fs::write(host.run_directory().join("t.mrt"), bytes).unwrap();
    let picky = "add-path = true\nimport = 'if next-hop is-neighbor { accept }; reject'";
    let neighbors = [
        neighbor("a", "fe80::2", 1, "interface = 'e1'\nopen"),
        neighbor("b", "fe80::2", 2, "interface = 'e2'\nimport = 'set-pref 200; accept'"),
        neighbor("c", "10.0.0.3", 3, picky),
        neighbor("d", "10.0.0.4", 3, "import = 'set-pref 200; accept'"),
    ];
    host.write("r.toml", &config(65001, &neighbors.concat()));
    let planned = host.sh("cd /run; steadyd plan r.toml --announce t.mrt --json 2>notes");
    let planned: Value = serde_json::from_str(&planned).unwrap();
    let line =
        |route: &Value| format!("{} {} {}", route["prefix"], route["neighbor"], route["path"]);
    let lines = Vec::from_iter(planned["r"].as_array().unwrap().iter().map(line));
    assert_eq!(lines, [r#""20.0.0.0/8" "c" [3]"#, r#""2001:db8::/32" "a" [1]"#]);
    assert!(host.sh("cat /run/notes").contains("are left out: 10.0.0.9 in AS 9\n"));
}
