//! Random networks of real daemons reach the state of the naive iteration, and that of `plan`.

use super::plan::steadyd;
use super::*;
use fastrand::Rng;
use serde_json::Value;
use std::net::IpAddr;
use steadyd_model::{Kind, Network};
use steadyd_proto::Prefix;

#[test]
fn random_networks_settle_as_computed_through_cuts_mends_and_reloads() {
    for seed in 0..6 {
        eprintln!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let mut network = Running::start(Network::random(&mut rng, 10, 2, &loads));
        network.wait_for_the_stable_state();
        let cuts = rng.choose_multiple(0..network.model.links.len(), 6);
        for pair in cuts.chunks(2).chain(cuts.chunks(3)) {
            pair.iter().for_each(|&link| network.toggle(link));
            network.wait_for_the_stable_state();
        }
        for link in cuts {
            network.model.randomize_policies(&mut rng, link, &loads);
        }
        for (n, router) in network.routers.iter().enumerate() {
            assert!(router.reload(&network.file(n)));
        }
        network.wait_for_the_stable_state();
    }
}

/// What `steadyd plan` prints for the network as it is now. A random one often has loops by longest
/// match, so faults are allowed.
fn planned(model: &Network, question: &str) -> Value {
    let directory = tempfile::tempdir().unwrap();
    let files = model.write_topology(directory.path()).join(" ");
    let (_, printed, findings) =
        steadyd(directory.path(), &format!("plan --json {files} {question}"));
    assert!(!findings.contains("cannot see"), "{findings}");
    serde_json::from_str(&printed).expect(&findings)
}

fn an_address_in(prefix: &str) -> IpAddr {
    let prefix: Prefix = prefix.parse().unwrap();
    match prefix.address() {
        address if Prefix::host(address) == prefix => address,
        _ if prefix.length() == 0 => [198, 18, 0, 7].into(),
        IpAddr::V4(address) => IpAddr::V4((address.to_bits() + 7).into()),
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() + 7).into()),
    }
}

/// The ways that `plan --trace` lists from a router, with a feed's name where they leave the plan.
fn planned_ways(model: &Network, trace: &Value, from: usize, class: &str) -> Vec<Vec<String>> {
    let way = |way: &Value| {
        let mut nodes: Vec<String> = serde_json::from_value(way["nodes"].clone()).unwrap();
        let exit = way["exit"]
            .as_str()
            .map(|neighbor| &model.links[neighbor[1..].parse::<usize>().unwrap()]);
        nodes.extend(exit.map(|link| format!("r{}", link.ends[1].router)));
        nodes
    };
    trace[format!("r{from}")]
        .as_array()
        .unwrap()
        .iter()
        .filter(|way| way["class"] == class)
        .map(way)
        .collect()
}

/// Sends a packet of each class from each router to some prefixes. Gives how many those were.
fn packets_go_as_planned(network: &Running, rng: &mut Rng) -> usize {
    let model = &network.model;
    let mut probes = Vec::new();
    for prefix in rng.choose_multiple(model.prefixes(), 5) {
        let address = an_address_in(prefix);
        let trace = planned(model, &format!("--trace {address}"));
        for from in network.daemons() {
            for class in 0..=model.classes.len() {
                let name = class.checked_sub(1).map_or("main".into(), |n| format!("c{n}"));
                probes.push((
                    from,
                    address,
                    class as u32,
                    planned_ways(model, &trace, from, &name),
                ));
            }
        }
    }
    let mut tracer = Tracer::new(network.routers.iter().map(|router| &**router));
    for &(from, address, class, _) in &probes {
        tracer.send(from, address, class);
    }
    let mut first_stray = || {
        let mut seen = tracer.ways().into_iter().zip(&probes);
        seen.find(|(way, (.., planned))| !planned.iter().any(|one| one == way))
            .map(|stray| format!("{stray:?}"))
    };
    wait_eq(&mut first_stray, None);
    // A packet that was still on its way may since have gone further than planned.
    network.routers[0].sh("true");
    assert_eq!(first_stray(), None);
    probes.len()
}

fn everything_agrees(network: &Running, rng: &mut Rng) -> usize {
    network.wait_for_the_stable_state();
    let plan = planned(&network.model, "");
    for router in network.daemons().into_iter().map(|n| &network.routers[n]) {
        wait_eq(|| router.show("routes"), plan[router.name()].clone());
    }
    packets_go_as_planned(network, rng)
}

fn try_a_wide_network(seed: u64) -> usize {
    let mut rng = Rng::with_seed(seed);
    let mut model = Network::wide(&mut rng, 3 + seed as usize % 5, &loads);
    for link in &mut model.links {
        // Only silence shows that a router behind a switch or another router has gone.
        let hold_time = if link.is_cable() { 30 } else { 5 };
        link.keys +=
            &format!("\nhold-time = {hold_time}\nconnect-retry = '500ms'\nrestart-time = 30");
    }
    let marks = (1..=model.classes.len())
        .map(|n| format!("ip dscp {n} meta mark set {n}; ip6 dscp {n} meta mark set {n};"));
    let marks = model.classes_by_mark.then(|| marks.collect::<String>());
    let mut network = Running::start_with(model, |router| {
        if let Some(marks) = &marks {
            router.sh(&format!("nft 'table inet marks {{ chain in {{ type filter hook prerouting priority -150; {marks} }}; }}'"));
        }
    });
    let mut packets = everything_agrees(&network, &mut rng);
    let cuts = rng.choose_multiple(0..network.model.links.len(), 2);
    cuts.iter().for_each(|&link| network.toggle(link));
    packets += everything_agrees(&network, &mut rng);
    let members = network.model.routers.iter().filter(|router| router.kind == Kind::Member).count();
    network.restart(rng.usize(..members), if rng.bool() { "SIGUSR2" } else { "SIGKILL" });
    network.toggle(cuts[0]);
    packets + everything_agrees(&network, &mut rng)
}

/// `STEADYD_NETWORKS` sets how many, and `STEADYD_SEED` the first.
#[test]
fn on_wide_random_networks_the_plan_the_daemons_the_kernels_and_packets_agree() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let first = number("STEADYD_SEED");
    let count = number("STEADYD_NETWORKS").unwrap_or(if first.is_some() { 1 } else { 12 });
    for seed in (first.unwrap_or(0)..).take(count as usize) {
        eprintln!("STEADYD_SEED={seed}");
        eprintln!("{} packets went as planned", try_a_wide_network(seed));
    }
}
