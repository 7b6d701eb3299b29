//! Changing a running daemon.

use super::*;
use serde_json::json;
use steadyd_proto::{Community, Family, Message, Notification, RefreshMark};

const ROUTE: &str = "20.0.0.0/8";

/// `p1` announces a route, which `p2` has heard.
fn relaying(sections: &str, keys: &str) -> (Star, [Peer; 2]) {
    let mut star = Star::wired(2);
    star.start(sections, keys);
    let peers = [star.peer(1), star.peer(2)];
    peers[0].announce(ROUTE, &[1], "10.0.1.2");
    wait_eq(|| peers[1].path(ROUTE), "65001 1");
    star.flush(1, &peers[0]);
    wait_until("the marker to go", || peers[1].route("203.0.113.0/24").is_none());
    (star, peers)
}

#[test]
fn a_file_that_means_the_same_causes_no_reset_update_or_kernel_write() {
    let keys = "import = 'if prefix 30.0.0.0/8 { reject }; accept'\nmax-prefixes = 99";
    let (star, [_p1, p2]) = relaying("originate = ['9.0.0.0/8', '8.0.0.0/8']", keys);
    let r = &star.router;
    let updates = p2.heard(|heard| heard.update_count);
    let watch = r.watch_kernel();
    let reordered = "max-prefixes = 99\nimport = 'if prefix 30.0.0.0/8  { reject };  accept'";
    let spelled_out = format!(
        "{keys}\nhold-time = 90\nport = 179\nfamilies = ['ipv6', 'ipv4']\ngraceful-restart = true\nrestart-time = '2m'\nbfd = false"
    );
    for keys in [keys, reordered, &spelled_out] {
        assert!(r.reload(
            &star.config("originate = ['8.0.0.0/8', '9.0.0.0/8']\n[kernel]\nmetric = 20", keys)
        ));
    }
    // This one is news, and comes after anything that the reloads caused.
    assert!(r.reload(&star.config("originate = ['7.0.0.0/8', '8.0.0.0/8', '9.0.0.0/8']", keys)));
    wait_eq(|| p2.path("7.0.0.0/8"), "65001");
    assert_eq!(p2.heard(|heard| (heard.update_count - updates, heard.closed)), (1, false));
    assert_eq!(watch.changes(), [""; 0]);
}

#[test]
fn an_export_or_its_set_changes_and_changes_back() {
    let set = |prefix| format!("[prefix-set]\nours = ['{prefix}']");
    let export = "export = 'if prefix in ours { reject }; accept'";
    let (star, [_p1, p2]) = relaying(&set("30.0.0.0/8"), export);
    for (prefix, export, path) in [
        (ROUTE, export, ""),
        ("30.0.0.0/8", export, "65001 1"),
        (ROUTE, "export = 'inflate 2; accept'", "65001 65001 65001 1"),
        ("30.0.0.0/8", export, "65001 1"),
    ] {
        assert!(star.router.reload(&star.config(&set(prefix), export)));
        wait_eq(|| p2.path(ROUTE), path);
    }
    assert_eq!(p2.heard(|heard| (heard.routes.len(), heard.closed)), (1, false));
}

#[test]
fn one_changed_and_one_deleted_route_are_two_updates() {
    let (star, [_p1, p2]) = relaying("originate = ['7.0.0.0/8', '8.0.0.0/8', '9.0.0.0/8']", "");
    let before = p2.heard(|heard| heard.update_count);
    let changed = "originate = ['7.0.0.0/8', '8.0.0.0/8']\noriginate-policy = 'if prefix 8.0.0.0/8 { add-community 1:1 }; accept'";
    assert!(star.router.reload(&star.config(changed, "")));
    wait_until("both changes", || {
        p2.route("9.0.0.0/8").is_none()
            && p2.route("8.0.0.0/8").unwrap().has_community(Community::new(1, 1))
    });
    // Each UPDATE ends with the one prefix that it is about.
    let sent = p2.heard(|heard| heard.updates[before..].to_vec());
    assert_eq!(
        (sent.len(), &sent[0][19..], &sent[1][sent[1].len() - 4..]),
        (2, &[0, 2, 8, 9, 0, 0][..], &[0, 1, 8, 8][..])
    );
}

#[test]
fn an_undefined_policy_or_a_key_that_needs_a_restart_changes_nothing() {
    let (star, [_p1, p2]) = relaying("", "");
    let r = &star.router;
    for (sections, keys, complaint) in [
        ("[kernel]\ntable = 7", "export = 'reject'", "`[kernel] table` has changed"),
        ("", "export = 'nonesuch'", "nonesuch"),
    ] {
        assert!(!r.reload(&star.config(sections, keys)));
        assert!(r.sh("! steadyd reload 2>&1").contains(complaint));
    }
    for command in ["check", "run"] {
        assert!(
            r.sh(&format!("! steadyd {command} -c /run/steadyd.toml 2>&1")).contains("nonesuch")
        );
    }
    assert_eq!(
        (p2.path(ROUTE), r.neighbor("p2")["advertised"].take()),
        ("65001 1".into(), json!(1))
    );
}

#[test]
fn a_dry_run_foretells_and_an_unconfirmed_reload_is_undone() {
    let (star, [_p1, p2]) = relaying("", "");
    let r = &star.router;
    assert_eq!(
        r.sh("steadyd reload --dry-run"),
        "A reload would change 0 sessions and 0 prefixes. Nothing was applied.\n"
    );
    r.write(
        "steadyd.toml",
        &(star.config("originate = '9.0.0.0/8'", "import = 'reject'") + "hold-time = 30"),
    );
    let foretold = "neighbor p2: reset\n9.0.0.0/8: no route -> originated; sent to p1, p2\n\
        20.0.0.0/8: from p1, pref 100, path 1 -> no route; other next hops; withdrawn from p2\n\
        A reset session loses its routes until it is back. They are counted as coming back.\n\
        A reload would change 1 sessions and 2 prefixes. Nothing was applied.\n";
    assert_eq!(r.sh("steadyd reload --dry-run"), foretold);
    assert_eq!(r.routes().len(), 1);

    r.write("steadyd.toml", &star.config("", "export = 'inflate 1; accept'"));
    r.sh("steadyd reload --confirm 1h");
    wait_eq(|| p2.path(ROUTE), "65001 65001 1");
    assert!(r.sh("! steadyd reload 2>&1").contains("steadyd confirm"));
    r.sh("steadyd confirm; ! steadyd confirm");
    r.write("steadyd.toml", &star.config("", "export = 'reject'"));
    r.sh("steadyd reload --confirm 1h");
    wait_eq(|| p2.path(ROUTE), "");
    r.sh("steadyd reload --confirm 1");
    wait_eq(|| p2.path(ROUTE), "65001 65001 1");
    wait_until("the log line", || r.log().contains("rolled back"));
}

#[test]
fn a_neighbor_is_reset_disabled_and_enabled() {
    let (star, [p1, _p2]) = relaying("", "");
    let r = &star.router;
    r.sh("steadyd neighbor reset p1");
    assert!(p1.wait_notification().is(&Notification::RESET));
    let p1 = star.peer(1);
    r.sh("steadyd neighbor disable p1");
    assert!(p1.wait_notification().is(&Notification::SHUTDOWN));
    assert!(r.reload(&star.config("", "hold-time = 30")));
    r.wait_down("p1", "disabled");
    assert_eq!(r.neighbor("p1")["state"], "idle");
    r.sh("steadyd neighbor enable p1");
    star.peer(1);
    assert!(r.sh("! steadyd neighbor reset p11 2>&1").contains("did you mean `p1`"));
}

#[test]
fn an_enhanced_refresh_is_marked_and_removes_what_it_leaves_out() {
    let mut star = Star::wired(1);
    star.start("originate = '9.0.0.0/8'", "");
    let mut open = Peer::open(1);
    open.capabilities.enhanced_refresh = true;
    let r = &star.router;
    let peer = Peer::establish_with(&star.hosts[0], "10.0.1.1", &open);
    peer.announce_all(&prefixes(0..3), &attributes(&[1]), "10.0.1.2");
    peer.end_of_rib();
    wait_eq(|| (r.kernel_count(), peer.heard(|heard| heard.end_of_rib.len())), (3, 2));
    let before = peer.heard(|heard| heard.update_count);
    peer.send(&Message::route_refresh(Family::Ipv4));
    wait_eq(
        || peer.heard(|heard| heard.refresh_marks.clone()),
        [(RefreshMark::Begin, before), (RefreshMark::End, before + 1)],
    );

    r.sh("steadyd neighbor refresh p1");
    wait_eq(|| peer.heard(|heard| heard.refresh_requests), 2);
    peer.send(&Message::refresh_mark(Family::Ipv4, RefreshMark::Begin));
    peer.announce_all(&prefixes(0..2), &attributes(&[1]), "10.0.1.2");
    star.flush(1, &peer);
    assert_eq!((r.kernel_count(), r.neighbor("p1")["stale"].take()), (3, json!(true)));
    peer.send(&Message::refresh_mark(Family::Ipv4, RefreshMark::End));
    wait_eq(|| r.kernel_count(), 2);
}

#[test]
fn a_reload_that_drops_the_source_and_silences_the_export_still_withdraws() {
    let (star, [_p1, p2]) = relaying("", "");
    let file =
        star.config("", "export = 'reject'").replace("asn = 1\n", "asn = 1\ndisabled = true\n");
    assert!(star.router.reload(&file));
    wait_eq(|| p2.count(), 0);
}

#[test]
fn a_dry_run_names_a_session_that_a_lower_limit_would_close() {
    let (star, [p1, _p2]) = relaying("", "");
    p1.announce("21.0.0.0/8", &[1], "10.0.1.2");
    star.flush(1, &p1);
    star.router.write("steadyd.toml", &star.config("", "max-prefixes = 1"));
    let said = star.router.sh("steadyd reload --dry-run");
    assert!(
        said.contains("p1: closed by `max-prefixes`") && said.contains("1 sessions and 2 prefixes"),
        "{said}"
    );
}

#[test]
fn a_dry_run_knows_that_a_lost_family_or_as_ends_routes_and_that_a_new_name_does_not() {
    let (star, _peers) = relaying("", "");
    let r = &star.router;
    let said_of = |from: &str, to: &str| {
        assert!(star.config("", "").contains(from));
        r.write("steadyd.toml", &star.config("", "").replace(from, to));
        r.sh("steadyd reload --dry-run")
    };
    for to in ["asn = 1\nfamilies = 'ipv6'\n", "asn = 7\n"] {
        assert!(said_of("asn = 1\n", to).contains("-> no route"), "{to}");
    }
    assert!(said_of("asn = 2\n", "asn = 2\nfamilies = 'ipv6'\n").contains(": withdrawn from p2"));
    assert!(
        said_of("neighbor.p1", "neighbor.new").contains("path 1 -> from new, pref 100, path 1\n")
    );
    r.sh("steadyd reload --confirm 1h");
    assert!(r.sh("steadyd reload --dry-run").contains("needs `--confirm` too"));
}

#[test]
fn commands_are_carried_out_while_a_dry_run_walks_the_table() {
    let star = Star::running(1);
    let r = &star.router;
    let p1 = star.peer(1);
    p1.announce_all(&prefixes(0..50_000), &attributes(&[1]), "192.0.2.99");
    star.flush(1, &p1);
    // Only a reload that is carried out in the middle of a dry run ends that with an error.
    let dry_runs = r.spawn(&["sh", "-c", "while steadyd reload --dry-run; do :; done"]).unwrap();
    wait_until("a reload to overtake a dry run", || {
        r.sh("steadyd reload");
        dry_runs.status().is_some()
    });
    assert!(dry_runs.log().contains("a reload has come in between"), "{}", dry_runs.log());
}
