//! Flaps, kills, reloads and churn for `STEADYD_SOAK_SECONDS`, and nothing left behind.

use super::*;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use steadyd_model::Network;

/// Routers below this are never ended, so that their memory tells.
const LONG_LIVED: usize = 3;

fn disturb(network: &mut Running, rng: &mut fastrand::Rng, round: u32) {
    let link = rng.usize(..network.model.links.len());
    let victim = rng.usize(LONG_LIVED..network.routers.len());
    match rng.u8(..6) {
        0 => network.toggle(link),
        1 => (0..2).for_each(|_| network.toggle(link)),
        2 => {
            network.routers[victim].end(["SIGKILL", "SIGUSR2", "SIGTERM"][rng.usize(..3)]);
            network.routers[victim].resume();
        }
        3 => drop(network.routers[rng.usize(..=victim)].sh("steadyd drain; steadyd undrain")),
        4 => {
            network.model.randomize_policies(rng, link, &loads);
            for end in &network.model.links[link].ends {
                assert!(network.routers[end.router].reload(&network.file(end.router)));
            }
        }
        _ => {
            let passing: Vec<_> = prefixes(0..2000)
                .iter()
                .map(|p| {
                    format!("'{}'", p.to_string().replacen("20", &(30 + round % 90).to_string(), 1))
                })
                .collect();
            let usual = network.file(victim);
            let router = &network.routers[victim];
            assert!(router.reload(&usual.replacen(
                "originate = [",
                &format!("originate = [{},", passing.join(",")),
                1
            )));
            assert!(router.routes().len() >= passing.len());
            assert!(router.reload(&usual));
        }
    }
}

fn unused_nexthops(router: &Router) -> BTreeSet<u64> {
    let routes = router
        .sh("ip -o -4 route show table all proto 179; ip -o -6 route show table all proto 179");
    let used: BTreeSet<u64> = routes
        .split("nhid ")
        .skip(1)
        .filter_map(|rest| rest.split(' ').next()?.parse().ok())
        .collect();
    let objects = router.nexthops();
    let id = |object: &serde_json::Value| object["id"].as_u64().unwrap();
    let groups = objects.iter().filter(|object| used.contains(&id(object)));
    let members: BTreeSet<u64> =
        groups.filter_map(|group| group["group"].as_array()).flatten().map(id).collect();
    objects.iter().map(id).filter(|id| !used.contains(id) && !members.contains(id)).collect()
}

#[test]
fn a_soak_ends_in_the_stable_state_with_no_leak() {
    let seconds = std::env::var("STEADYD_SOAK_SECONDS").map_or(20, |text| text.parse().unwrap());
    let mut rng = fastrand::Rng::with_seed(7);
    let mut network = Running::start(Network::random(&mut rng, 8, 2, &loads));
    let mut rounds = 0;
    let mut memory = Vec::new();
    for _half in 0..2 {
        let start = Instant::now();
        let first = rounds;
        while start.elapsed() < Duration::from_secs(seconds) / 2 || rounds < first + 30 {
            disturb(&mut network, &mut rng, rounds);
            rounds += 1;
            std::thread::sleep(Duration::from_millis(rng.u64(..200)));
        }
        network.wait_for_the_stable_state();
        network
            .routers
            .iter()
            .for_each(|router| wait_eq(|| unused_nexthops(router), BTreeSet::new()));
        memory.push(network.routers[..LONG_LIVED].iter().map(Router::memory).sum::<u64>());
    }
    eprintln!(
        "{rounds} disturbances; KiB of {LONG_LIVED} routers halfway and at the end: {memory:?}"
    );
    assert!(memory[1] < memory[0] + memory[0] / 4, "{memory:?}");
}
