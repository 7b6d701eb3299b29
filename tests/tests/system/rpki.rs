//! Origin validation with real caches and files, beside BIRD.

use super::metrics::{METRICS, metric};
use super::*;
use serde_json::Value;
use std::collections::BTreeMap;
use std::io::{Read, Write};
use steadyd_proto::mrt::Entry;
use steadyd_proto::{Asn, Attributes, EncodedAttributes, NextHop, Prefix};

const REJECT_INVALID: &str = "import = 'if rpki invalid { reject }; accept'";
const CACHE: &str = "[rpki]\nservers = '10.0.1.2:3323'";

/// `p1` announces 20.0.0.0/24 to 20.0.2.0/24 from AS 7, and `p2` listens.
fn feed(star: &Star) -> [Peer; 2] {
    let peers = [star.peer(1), star.peer(2)];
    peers[0].announce_all(&prefixes(0..3), &attributes(&[1, 7]), "10.0.1.2");
    peers
}

/// The third octets of those that it has.
fn heard(peer: &Peer) -> Vec<u8> {
    (0..3).filter(|n| peer.route(&format!("20.0.{n}.0/24")).is_some()).collect()
}

fn source(router: &Router, n: usize) -> Value {
    router.show("rpki")["sources"][n].take()
}

#[test]
fn a_change_of_records_reaches_the_routes_that_they_cover_in_every_version() {
    for version in 0..=2 {
        let mut star = Star::wired(2);
        star.start(CACHE, REJECT_INVALID);
        let r = &star.router;
        let roas = Roas::of("20.0.0.0/24 24 7, 20.0.1.0/24 24 8, 2001:db8::/32 32 7");
        let cache = StayRtr::start(&star.hosts[0], &roas, &format!("-protocol {version}"));
        let [feeder, listener] = feed(&star);
        feeder.announce("2001:db8:1::/48", &[1, 7], "fd00:1::2");
        wait_eq(|| heard(&listener), [0, 2]);
        assert_eq!(source(r, 0)["version"], version);
        assert_eq!(
            [&r.route("20.0.0.0/24")["rpki"], &r.route("20.0.2.0/24")["rpki"]],
            ["valid", "not-found"]
        );
        let explained = r.sh("steadyd explain 20.0.1.0/24");
        assert!(explained.contains("invalid") && explained.contains("AS 8"), "{explained}");

        cache.serve(&Roas::of("20.0.0.0/23 24 7, 20.0.2.0/24 24 0, 2001:db8::/32 48 7"));
        wait_eq(|| (heard(&listener), listener.count()), (vec![0, 1], 3));
        assert_eq!(listener.heard(|heard| heard.withdrawn.len()), 1);
        assert_eq!(feeder.heard(|heard| (heard.refresh_requests, heard.closed)), (0, false));
    }
}

#[test]
fn a_start_waits_for_records_but_not_for_ever() {
    let mut star = Star::wired(2);
    star.start(&format!("originate = '192.0.2.0/24'\n{CACHE}\nstart-wait = '10m'\n[aggregate.'20.0.0.0/22']\n[aggregate.'21.0.0.0/22']"), REJECT_INVALID);
    let [feeder, listener] = feed(&star);
    feeder.announce("21.0.0.0/24", &[1], "10.0.1.2");
    wait_eq(|| star.router.neighbor("p1")["families"]["ipv4"]["received"].take(), 4);
    wait_eq(|| listener.path("192.0.2.0/24"), "65001");
    assert_eq!(
        (heard(&listener), star.router.show("rpki")["waiting"].take()),
        (vec![], true.into())
    );
    assert!(
        star.router
            .sh("steadyd explain 20.0.0.0/24")
            .contains("To p2: nothing: learned routes wait")
    );
    let cache = StayRtr::start(&star.hosts[0], &Roas::of("20.0.1.0/24 24 8, 21.0.0.0/8 8 8"), "");
    wait_eq(|| (heard(&listener), listener.path("20.0.0.0/22")), (vec![0, 2], "65001".into()));
    wait_eq(|| listener.count(), 4);
    assert!(listener.heard(|heard| heard.withdrawn.is_empty()));

    cache.kill();
    star.router.end("SIGTERM");
    star.start(&format!("{CACHE}\nstart-wait = '1s'"), REJECT_INVALID);
    let [_feeder, listener] = feed(&star);
    wait_eq(|| heard(&listener), [0, 1, 2]);
}

#[test]
fn the_next_cache_takes_over_and_a_dead_one_counts_until_its_records_expire() {
    let mut star = Star::wired(2);
    star.start(
        &format!("{METRICS}\n[rpki]\nservers = ['10.0.1.2:3323', '[fd00:2::2]:3323']"),
        REJECT_INVALID,
    );
    let r = &star.router;
    let start_first = || StayRtr::start(&star.hosts[0], &Roas::of("20.0.0.0/24 24 8"), "");
    let first = start_first();
    let timers = "-rtr.refresh 1 -rtr.retry 1 -rtr.expire 20";
    let second = StayRtr::start(&star.hosts[1], &Roas::of("20.0.1.0/24 24 8"), timers);
    let [_feeder, listener] = feed(&star);
    wait_eq(|| (heard(&listener), source(r, 1)["up"].take()), (vec![1, 2], true.into()));
    first.kill();
    wait_eq(|| heard(&listener), [0, 2]);
    let first = start_first();
    wait_eq(|| heard(&listener), [1, 2]);
    first.serve(&Roas::default());
    wait_eq(|| heard(&listener), [0, 2]);
    first.serve(&Roas::of("20.0.0.0/24 24 8"));
    wait_eq(|| heard(&listener), [1, 2]);

    r.change("'10.0.1.2:3323', ", "");
    wait_eq(|| heard(&listener), [0, 2]);
    second.kill();
    let down = wait_for("the loss", || Some(source(r, 0)).filter(|source| source["up"] == false));
    assert_eq!(down["in_use"], true);
    r.change(":3323", ":3324");
    r.change(":3324", ":3323");
    assert_eq!(source(r, 0)["in_use"], true);
    wait_eq(|| heard(&listener), [0, 1, 2]);
    assert_eq!(metric(r, "steadyd_rpki_has_records"), Some(0.0));
    assert_eq!(r.route("20.0.1.0/24")["rpki"], "not-found");
}

#[test]
fn a_cache_that_sends_nonsense_or_never_stops_changes_nothing() {
    let mut star = Star::wired(2);
    star.start(&format!("{CACHE}\nmax-records = 1000"), REJECT_INVALID);
    let r = &star.router;
    let cache = StayRtr::start(&star.hosts[0], &Roas::of("20.0.1.0/24 24 8"), "");
    let [_feeder, listener] = feed(&star);
    wait_eq(|| heard(&listener), [0, 2]);
    cache.kill();

    let socket =
        star.hosts[0].enter(|| std::net::TcpListener::bind("10.0.1.2:3323").unwrap()).unwrap();
    let has_problem =
        |words: &str| source(r, 0)["problem"].as_str().is_some_and(|why| why.contains(words));
    let answer = || {
        let mut stream = socket.accept().unwrap().0;
        let mut query = [0; 8];
        stream.read_exact(&mut query).unwrap();
        stream.write_all(&[query[0], 3, query[2], query[3], 0, 0, 0, 8]).unwrap();
        (stream, query[0])
    };
    let (mut stream, version) = answer();
    let roa = |n: u32| {
        [&[version, 4, 0, 0, 0, 0, 0, 20, 1, 8, 24, 0, 20, 0, 0, 0][..], &n.to_be_bytes()].concat()
    };
    assert!((0..10_000_000).any(|n| stream.write_all(&roa(n)).is_err()));
    wait_until("the limit", || has_problem("max-records"));
    let (mut stream, version) = answer();
    stream.write_all(&[version, 4, 0, 0, 0xff, 0xff, 0xff, 0xff]).unwrap();
    wait_until("the fault", || has_problem("length"));
    assert_eq!((heard(&listener), listener.heard(|heard| heard.withdrawn.len())), (vec![0, 2], 0));
}

#[test]
fn a_file_is_read_again_once_it_is_whole() {
    let mut star = Star::wired(2);
    star.router.write("roas", "route 20.0.1.0/24 max 24 as 8;\n");
    star.start("[rpki]\nfile = 'roas'", REJECT_INVALID);
    let r = &star.router;
    let [_feeder, listener] = feed(&star);
    wait_eq(|| heard(&listener), [0, 2]);

    let json = Roas::of("20.0.2.0/24 24 8").json();
    r.write("roas", &json[..json.len() - 2]);
    wait_eq(|| source(r, 0)["up"].take(), false);
    assert_eq!(heard(&listener), [0, 2]);
    r.write("roas", &json);
    wait_eq(|| heard(&listener), [0, 1]);

    // This line alone is a valid file, and would take a route away.
    let mut file = std::fs::File::create(r.run_directory().join("roas")).unwrap();
    file.write_all(b"route 20.0.0.0/24 max 24 as 8;\n").unwrap();
    std::thread::sleep(std::time::Duration::from_secs(2));
    file.write_all(b"route 20.0.0.0/24 max 24 as 7;\n").unwrap();
    drop(file);
    wait_eq(|| heard(&listener), [0, 1, 2]);
    assert_eq!(listener.heard(|heard| heard.withdrawn.len()), 1);
}

#[test]
fn export_is_judged_by_the_origin_that_the_neighbor_would_see() {
    let mut star = Star::wired(2);
    star.router.write("roas", &Roas::of("20.0.1.0/24 24 8, 192.0.2.0/24 24 8").json());
    star.start(
        "originate = '192.0.2.0/24'\n[rpki]\nfile = 'roas'",
        "export = 'if rpki invalid { reject }; accept'",
    );
    let [_feeder, listener] = feed(&star);
    wait_eq(|| (heard(&listener), listener.count()), (vec![0, 2], 2));
    star.router.write("roas", &Roas::of("20.0.2.0/24 24 8, 192.0.2.0/24 24 65001").json());
    wait_eq(|| (heard(&listener), listener.count()), (vec![0, 1], 3));
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs $STEADYD_DATA")]
fn validators_files_give_the_records_that_stayrtr_serves_from_them() {
    for file in data::file("rpki").read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let mut star = Star::wired(1);
        star.start(&format!("{CACHE}\nfile = {file:?}"), "");
        // StayRTR leaves out what has expired.
        let text = std::fs::read_to_string(&file).unwrap().replace("\"expires\"", "\"old\"");
        star.hosts[0].write("real.json", &text);
        let _cache = StayRtr::start(&star.hosts[0], &Roas::default(), "-cache /run/real.json");
        wait_eq(|| source(&star.router, 0)["up"].take(), true);
        let [served, read] = [0, 1].map(|n| source(&star.router, n)["roas"].take());
        assert!(served == read && read["ipv4"].as_u64() > Some(0), "{file:?}: {served} {read}");
    }
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs $STEADYD_DATA")]
fn every_route_of_the_2015_table_has_the_state_that_bird_gives_it() {
    const FEEDER: u32 = 4_100_000_001;
    let mut table = BTreeMap::new();
    for entry in data::mrt(&data::file("mrt/updates.et-header.2015.gz")) {
        let Entry::Update(_, update) = entry else { continue };
        update.withdrawn.iter().for_each(|route| _ = table.remove(&route.prefix));
        for route in update.announced {
            table.extend(route.prefixes.iter().map(|p| (p.prefix, route.attributes.clone())));
        }
    }
    // Where a path ends in a set, one of its ASes gets the ROA.
    let origin = |route: &Attributes| route.path.asns().last().map_or(FEEDER, Asn::get);
    let routes: Vec<(Prefix, u32)> = table.iter().map(|(&p, route)| (p, origin(route))).collect();
    assert!(table.values().filter(|route| route.path.has_set()).count() > 100);
    let before = Roas::invented(&routes, 800_000);

    let (mut r, bird_host, far) = (Router::new("r"), Host::new("bird"), Host::new("far"));
    link(1, &r, &far);
    link(2, &bird_host, &far);
    let cache = StayRtr::start(&far, &before, "");
    r.start(&config(4_100_000_000, &format!(
        "[domain]\n[kernel]\ninstall = false\n{CACHE}\n[neighbor.feed]\naddress = '10.0.1.2'\nasn = {FEEDER}\naccept-as-set = true\nexport = 'reject'
         import = 'if rpki valid {{ set-pref 1 }} else if rpki invalid {{ set-pref 2 }} else if rpki not-found {{ set-pref 3 }}; accept'"
    )));
    let bird = Bird::without_kernel(&bird_host, &format!(
        "router id 2.2.2.2; roa4 table r4; protocol rpki {{ roa4 {{ table r4; }}; remote 10.0.2.2 port 3323; }}
         protocol bgp {{ local as 4100000002; neighbor 10.0.2.2 as {FEEDER}; passive; ipv4 {{ import all; export none; }}; }}"
    ));
    let _feeders = [1, 2].map(|n| {
        let feeder = Peer::establish(&far, &format!("10.0.{n}.1"), FEEDER);
        feeder.pack(|packer| {
            let all: Vec<_> = table.iter().collect();
            for alike in all.chunk_by(|a, b| std::sync::Arc::ptr_eq(a.1, b.1)) {
                let mut attributes = Attributes::clone(alike[0].1);
                attributes.local_pref = None;
                attributes.path.prepend(Asn::new(FEEDER).unwrap(), 1);
                let next_hop = NextHop::V4([10, 0, n, 2].into());
                packer.announce(
                    &EncodedAttributes::new(&attributes, true),
                    next_hop,
                    alike.iter().map(|route| *route.0),
                );
            }
        });
        feeder
    });
    wait_until("BIRD's table", || {
        bird.ask("show route count table master4")
            .contains(&format!("{0} of {0} routes", table.len()))
    });
    wait_eq(|| r.neighbor("feed")["families"]["ipv4"]["accepted"].take(), table.len());

    let compare = |serial: u64| {
        wait_until("BIRD's records", || {
            let shown = bird
                .ask("show protocols all rpki1")
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ");
            shown.contains(&format!("Serial number: {serial} "))
                && shown.contains("Status: Established")
        });
        wait_eq(|| source(&r, 0)["serial"].take(), serial);
        let mut theirs: BTreeMap<Prefix, u64> = table.keys().map(|&prefix| (prefix, 3)).collect();
        for (pref, state) in [(1, "ROA_VALID"), (2, "ROA_INVALID")] {
            let shown = bird.ask(&format!(
                "show route table master4 where roa_check(r4, net, bgp_path.last) = {state}"
            ));
            theirs.extend(
                shown
                    .lines()
                    .filter_map(|line| Some((line.split(' ').next()?.parse().ok()?, pref))),
            );
        }
        wait_until("every route to have BIRD's state", || {
            let shown = r.sh("steadyd show routes --json");
            let rows = shown.lines().filter(|line| line.starts_with('{'));
            let agrees = |line: &&str| {
                let route: Value = serde_json::from_str(line.trim_end_matches(',')).unwrap();
                let pref = theirs[&route["prefix"].as_str().unwrap().parse().unwrap()];
                route["pref"] == pref
                    && route["rpki"] == ["valid", "invalid", "not-found"][pref as usize - 1]
            };
            rows.take_while(agrees).count() == table.len()
        });
        theirs
    };
    let serial = wait_for("records", || source(&r, 0)["serial"].as_u64());
    let first = compare(serial);
    assert!((1..=3).all(|pref| first.values().filter(|&&p| p == pref).count() > 10_000));
    cache.serve(&before.changed(&routes, 20_000));
    let second = compare(serial + 1);
    assert!(first.values().zip(second.values()).filter(|(a, b)| a != b).count() > 10_000);
}
