//! Weighted multipath, down to the kernel's nexthop groups.

use super::*;

const PREFIX: &str = "20.0.0.0/24";

/// The weight of each gateway in the kernel, in the order of their addresses.
fn weights(host: &Host) -> Vec<u16> {
    let shown = host.sh(&format!("ip route show {PREFIX} | grep weight | sort"));
    let weight = |line: &str| line.split("weight ").nth(1)?.trim().parse().ok();
    shown.lines().filter_map(weight).collect()
}

fn announce(peer: &Peer, n: u32, megabits: Option<u32>) {
    let mut attributes = attributes(&[n]);
    if let Some(rate) = megabits {
        steadyd_policy::add_community(&mut attributes, &format!("link-bandwidth:{rate}")).unwrap();
    }
    peer.announce_all(&[PREFIX.parse().unwrap()], &attributes, &format!("10.0.{n}.2"));
}

#[test]
fn weights_and_their_sum_follow_routes_reloads_and_restarts() {
    let mut star = Star::wired(4);
    star.start("[kernel]\nweighted-multipath = true", "");
    let connect = |star: &Star| {
        let open = |n: u32| Peer::open_graceful(n);
        [1, 2, 3, 4].map(|n| {
            Peer::establish_with(&star.hosts[n as usize - 1], &format!("10.0.{n}.1"), &open(n))
        })
    };
    let announce_all = |peers: &[Peer; 4]| {
        (1..)
            .zip(peers)
            .zip([Some(40), Some(10), None])
            .for_each(|((n, peer), rate)| announce(peer, n, rate));
        peers.iter().for_each(Peer::end_of_rib);
    };
    let sum = |peer: &Peer| {
        peer.route(PREFIX)
            .and_then(|route| steadyd_policy::LinkBandwidth::stated(&route))
            .map(|sum| sum.megabits())
    };
    let peers = connect(&star);
    announce_all(&peers);
    wait_eq(|| (weights(&star.router), sum(&peers[3])), (vec![40, 10, 1], Some(51.0)));
    assert!(star.router.sh("steadyd show routes").contains("10.0.1.2%e1*40"));

    let watch = star.router.watch_kernel();
    star.router.signal("SIGKILL");
    wait_until("the end", || star.router.daemon().status().is_some());
    let changes = {
        let daemon =
            star.router.spawn(&["steadyd", "run", "--config", "/run/steadyd.toml"]).unwrap();
        let peers = connect(&star);
        announce_all(&peers);
        wait_eq(|| sum(&peers[3]), Some(51.0));
        star.flush(4, &peers[3]);
        daemon.signal("SIGKILL").unwrap();
        wait_until("the end", || daemon.status().is_some());
        watch.changes()
    };
    assert!(!changes.iter().any(|change| change.contains(PREFIX)), "{changes:?}");

    star.router.resume();
    let r = &star.router;
    let peers = connect(&star);
    announce_all(&peers);
    peers[2].withdraw(PREFIX);
    wait_eq(|| (weights(r), sum(&peers[3])), (vec![4, 1], Some(50.0)));
    announce(&peers[1], 2, Some(100_000));
    wait_eq(|| weights(r), [1, 256]);
    r.change("weighted-multipath = true", "weighted-multipath = false");
    wait_eq(|| (weights(r), sum(&peers[3])), (vec![1, 1], Some(40.0)));
    r.change("export = 'accept'", "export = 'remove-community link-bandwidth:*; accept'");
    wait_eq(|| (peers[3].count(), sum(&peers[3])), (1, None));
}

#[test]
fn frr_and_we_weigh_by_each_others_communities() {
    let mut star = Star::wired(2);
    let export = "export = 'add-community link-bandwidth:30; accept'";
    star.start("originate = '192.0.2.0/24'\n[kernel]\nweighted-multipath = true", export);
    let frr = Frr::start(
        &star.hosts[0],
        &format!(
            "route-map wide permit 10
              set extcommunity bandwidth 5
             router bgp 1
              no bgp ebgp-requires-policy
              no bgp network import-check
              neighbor 10.0.1.1 remote-as 65001
              neighbor 10.0.1.1 timers connect 1
              address-family ipv4 unicast
               network {PREFIX}
               neighbor 10.0.1.1 route-map wide out"
        ),
    );
    let plain = star.peer(2);
    announce(&plain, 2, None);
    wait_eq(|| weights(&star.router), [5, 1]);
    wait_until("FRR to read ours", || frr.paths("192.0.2.0/24").to_string().contains(":3750000 "));
}
