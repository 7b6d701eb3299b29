//! Odd and broken UPDATEs cost no more than they must.

use super::*;
use serde_json::json;
use steadyd_proto::{Community, ExtendedCommunity, Family, Message, UnknownAttribute};

const P: &str = "198.51.100.0/24";
const NLRI: &[u8] = &[24, 198, 51, 100];
const ORIGIN: &[u8] = &[0x40, 1, 1, 0];
const PATH: &[u8] = &[0x40, 2, 6, 2, 1, 0, 0, 0, 1];
const NEXT_HOP: &[u8] = &[0x40, 3, 4, 10, 0, 1, 2];

fn holds(haystack: &[Vec<u8>], needle: &[u8]) -> bool {
    haystack.iter().any(|message| message.windows(needle.len()).any(|window| window == needle))
}

#[test]
fn unknown_attributes_pass_as_partial_and_malformed_ones_withdraw_the_route() {
    let star = Star::running(2);
    let from = star.peer(1);
    let to = star.peer(2);
    let bad_communities: &[&[u8]] = &[ORIGIN, PATH, NEXT_HOP, &[0xc0, 8, 5, 1, 2, 3, 4, 5]];
    let as_zero: &[&[u8]] = &[ORIGIN, &[0x40, 2, 10, 2, 2, 0, 0, 0, 1, 0, 0, 0, 0], NEXT_HOP];
    for malformed in [bad_communities, as_zero] {
        from.send(&raw_update(
            &[ORIGIN, PATH, NEXT_HOP, &[0xc0, 200, 2, 7, 7], &[0x80, 201, 2, 8, 8]],
            NLRI,
        ));
        wait_eq(|| to.path(P), "65001 1");
        assert!(to.heard(|heard| holds(&heard.updates, &[0xe0, 200, 2, 7, 7])
            && !holds(&heard.updates, &[201, 2, 8, 8])));
        from.send(&raw_update(malformed, NLRI));
        wait_eq(|| (to.count(), star.router.kernel_count()), (0, 0));
    }
    let neighbor = star.router.neighbor("p1");
    assert_eq!((&neighbor["flaps"], &neighbor["malformed_updates"]), (&json!(0), &json!(2)));
    assert!(star.router.log().contains("AS_PATH holds AS 0"));
}

#[test]
fn long_paths_arrive_intact() {
    let star = Star::running(2);
    let from = star.peer(1);
    // BIRD's decoder is the judge here, not ours.
    let bird = Bird::without_kernel(
        &star.hosts[1],
        "router id 2.2.2.2; protocol bgp { local as 2; neighbor 10.0.2.1 as 65001; connect delay time 1; ipv4 { import all; export none; }; }",
    );
    let mut expected = Vec::new();
    for (n, length) in [63, 254, 255, 600].into_iter().enumerate() {
        let path: Vec<u32> = [1].into_iter().chain(100_001..100_000 + length).collect();
        from.announce(&format!("20.{n}.0.0/16"), &path, "10.0.1.2");
        expected.push(path.iter().fold("65001".to_owned(), |text, asn| format!("{text} {asn}")));
    }
    wait_until("BIRD's table", || bird.ask("show route count").contains("4 of 4 routes"));
    bird.ask("mrt dump table master4 to \"/run/bird.mrt\"");
    let dump = data::read_with("bgpdump", &["-m"], &star.hosts[1].run_directory().join("bird.mrt"));
    let mut paths: Vec<_> = str::from_utf8(&dump)
        .unwrap()
        .lines()
        .map(|line| line.split('|').nth(6).unwrap())
        .collect();
    paths.sort_unstable();
    assert_eq!(paths, expected);
}

#[test]
fn a_full_update_is_split_and_a_route_that_no_longer_fits_is_withdrawn() {
    let star = Star::running(3);
    let from = star.peer(1);
    let classic = star.peer(2);
    let mut open = Peer::open(3);
    open.capabilities.extended_message = true;
    let extended = Peer::establish_with(&star.hosts[2], "10.0.3.1", &open);

    let nlri: Vec<u8> = (0..1012u16)
        .flat_map(|n| [24, 20, (n >> 8) as u8, n as u8])
        .chain([32, 1, 1, 1, 1])
        .collect();
    let full = raw_update(&[ORIGIN, PATH, NEXT_HOP], &nlri);
    assert_eq!(full.len(), 4096);
    from.send(&full);
    wait_eq(|| classic.count(), 1013);

    let mut bulky = attributes(&[1]);
    bulky.edit_extras(|extras| {
        extras.unknown.push(UnknownAttribute { code: 200, value: [0; 4045].into() })
    });
    from.announce_all(&prefixes(0..1), &bulky, "10.0.1.2");
    wait_eq(|| classic.count(), 1012);
    wait_eq(|| extended.route("20.0.0.0/24").map(|a| a.extras().unknown.len()), Some(1));
    assert_eq!(star.router.neighbor("p2")["families"]["ipv4"]["oversized"], 1);
}

#[test]
fn a_two_byte_speaker_keeps_four_byte_numbers_both_ways() {
    let star = Star::running(2);
    let mut open = Peer::open(1);
    open.capabilities.four_byte_as = false;
    let old = Peer::establish_with(&star.hosts[0], "10.0.1.1", &open);
    let new = star.peer(2);
    let path: &[u8] = &[0x40, 2, 8, 2, 3, 0, 1, 0x5b, 0xa0, 0, 9];
    let as4_path: &[u8] = &[0xc0, 17, 10, 2, 2, 0, 1, 0, 0, 0, 0, 0, 9];
    old.send(&raw_update(&[ORIGIN, path, NEXT_HOP, as4_path], NLRI));
    wait_eq(|| new.path(P), "65001 1 65536 9");

    new.announce("20.0.0.0/8", &[2, 65536], "10.0.2.2");
    wait_eq(|| old.path("20.0.0.0/8"), "65001 2 65536");
    assert!(
        old.heard(|heard| holds(&heard.updates, &[0x40, 2, 8, 2, 3, 0xfd, 0xe9, 0, 2, 0x5b, 0xa0]))
    );
}

#[test]
fn a_route_replaced_by_an_unacceptable_one_is_gone_everywhere() {
    let mut star = Star::wired(2);
    star.start("", r#"import = 'if path-has 666 { reject "bad company" }; accept'"#);
    let r = &star.router;
    let from = star.peer(1);
    let to = star.peer(2);
    let cases: [(&[u32], &str); 4] = [
        (&[1, 65001], "loop"),
        (&[1, 666], "bad company"),
        (&[1, 65050], "came back"),
        (&[7], "does not start"),
    ];
    for (path, reason) in cases {
        from.announce(P, &[1], "10.0.1.2");
        wait_eq(|| (to.count(), r.kernel_count()), (1, 1));
        from.announce(P, path, "10.0.1.2");
        wait_eq(|| (to.count(), r.kernel_count(), r.routes().len()), (0, 0, 0));
        assert!(r.show("routes --rejected p1")[0]["rejected"].as_str().unwrap().contains(reason));
    }
}

#[test]
fn each_check_has_its_switch_and_applies_without_a_reset() {
    let star = Star::running(1);
    let r = &star.router;
    let peer = star.peer(1);
    peer.send(&raw_update(
        &[ORIGIN, &[0x40, 2, 12, 2, 1, 0, 0, 0, 1, 1, 1, 0, 0, 0, 9], NEXT_HOP],
        NLRI,
    ));
    peer.announce("20.0.0.0/8", &[7], "10.0.1.2");
    peer.announce("21.0.0.0/8", &[1, 65050], "10.0.1.2");
    peer.announce("224.0.0.0/4", &[1], "10.0.1.2");
    let rejected = || r.neighbor("p1")["families"]["ipv4"]["rejected"].take();
    wait_eq(rejected, json!({"as-set": 1, "first-as": 1, "reentry": 1, "martian": 1}));
    assert!(r.reload(
        &star.config("", "accept-as-set = true\ncheck-first-as = false\nallow-reentry = true")
    ));
    wait_eq(rejected, json!({"martian": 1}));
    assert_eq!(r.route(P)["path"], json!([1, [9]]));
    assert_eq!(r.show("guarantee")["conditions"][0]["neighbor"], "p1");
}

#[test]
fn what_must_stop_at_our_border_does() {
    let star = Star::running(2);
    let from = star.peer(1);
    let to = star.peer(2);
    let mut sent = attributes(&[1]);
    (sent.med, sent.local_pref) = (Some(5), Some(500));
    let passed = ExtendedCommunity([0, 2, 0, 1, 0, 0, 0, 1]);
    let local = ExtendedCommunity([0x43, 0, 0, 0, 0, 0, 0, 1]);
    sent.edit_extras(|extras| extras.extended_communities.extend([passed, local]));
    from.announce_all(&prefixes(0..3), &sent, "10.0.1.2");
    let got = wait_for("the route", || to.route("20.0.0.0/24"));
    assert_eq!(
        (got.med, got.local_pref, &got.extras().extended_communities),
        (None, None, &vec![passed])
    );
    assert_eq!(star.router.route("20.0.0.0/24")["pref"], 100);

    for (n, community) in
        (0..).zip([Community::NO_EXPORT, Community::NO_ADVERTISE, Community::NO_EXPORT_SUBCONFED])
    {
        let mut barred = attributes(&[1]);
        barred.add_community(community);
        from.announce_all(&prefixes(n..n + 1), &barred, "10.0.1.2");
    }
    wait_eq(|| (to.count(), star.router.kernel_count()), (0, 3));
}

#[test]
fn end_of_rib_follows_the_table_and_a_refresh_repeats_it() {
    let mut star = Star::wired(1);
    star.start(&format!("originate = ['{P}', '2001:db8::/32']"), "");
    let peer = star.peer(1);
    wait_eq(|| peer.heard(|heard| heard.end_of_rib.clone()), Family::ALL);
    assert_eq!(peer.heard(|heard| std::mem::take(&mut heard.routes).len()), 2);
    peer.send(&Message::route_refresh(Family::Ipv6));
    wait_eq(|| (peer.count(), peer.path("2001:db8::/32")), (1, "65001".to_owned()));
}

#[test]
fn random_damage_from_one_neighbor_never_reaches_another_session() {
    let star = Star::running(2);
    let bystander = star.peer(2);
    let mut rng = fastrand::Rng::with_seed(7606);
    let extras: &[u8] = &[
        0xc0, 8, 4, 0, 1, 0, 1, 0xc0, 7, 8, 0, 0, 0, 1, 1, 1, 1, 1, 0x80, 15, 6, 0, 2, 1, 16, 32, 1,
    ];
    let whole = raw_update(&[ORIGIN, PATH, NEXT_HOP, extras], NLRI);
    for _ in 0..60 {
        let vandal = star.peer(1);
        for _ in 0..20 {
            let mut damaged = whole.clone();
            damaged[rng.usize(19..whole.len())] = rng.u8(..);
            vandal.send(&damaged);
        }
    }
    bystander.announce("20.0.0.0/8", &[2], "10.0.2.2");
    wait_eq(|| star.router.kernel().into_keys().collect::<Vec<_>>(), ["20.0.0.0/8"]);
    assert_eq!(star.router.neighbor("p2")["flaps"], 0);
    assert!(star.router.neighbor("p1")["malformed_updates"].as_u64() > Some(0));
}
