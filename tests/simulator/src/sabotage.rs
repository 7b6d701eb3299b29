//! Defences that are taken away, to show that the simulator notices.

use crate::verdict::Failure;
use crate::world::World;
use crate::{faults, trial};
use fastrand::Rng;
use std::sync::Arc;
use steadyd_config::Config;
use steadyd_model::{Condition, Network, Policy, Router, Statement};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sabotage {
    None,
    /// Imports between members may do anything.
    AnyPolicy,
    /// They may use `set-local` under any order.
    AnySetLocal,
    /// Tied routes through different off-link members share traffic.
    ShareOffLink,
    IgnoreFreshness,
}

fn parse(text: &str) -> Config {
    Config::parse("simulated", &format!("{text}stale-time = 1\n"))
        .unwrap_or_else(|report| panic!("{report}{text}"))
}

impl Sabotage {
    pub(crate) fn loads(self, text: &str) -> bool {
        match Config::parse("simulated", text) {
            Err(report) if self == Sabotage::AnySetLocal => {
                report.lines().all(|error| error.contains("`set-local` could"))
            }
            outcome => outcome.is_ok(),
        }
    }

    /// A router's file.
    pub(crate) fn load(self, network: &Network, index: usize) -> Config {
        if !matches!(self, Sabotage::AnyPolicy | Sabotage::AnySetLocal) {
            let mut config = parse(&network.config(index));
            config.domain.off_link_multipath |= self == Sabotage::ShareOffLink;
            return config;
        }
        // The loader allows any import in a file that describes other software.
        let mut foreign = network.clone();
        foreign.links.iter_mut().for_each(|link| link.keys.clear());
        let foreign =
            parse(&foreign.config(index).replace("[router]", "[router]\nsoftware = 'other'"));
        let mut harmless = network.clone();
        for end in harmless.links.iter_mut().flat_map(|link| &mut link.ends) {
            end.import = Policy::default();
        }
        let mut config = parse(&harmless.config(index));
        for (neighbor, unrestricted) in config.neighbors.iter_mut().zip(&foreign.neighbors) {
            Arc::make_mut(neighbor).import = unrestricted.import.clone();
        }
        config
    }
}

/// Router 0 has the prefix. Each other router is linked to it, and to the next round the ring,
/// whose own route it would rather take.
fn ring(size: usize) -> Network {
    let mut network = Network::default();
    for n in 0..=size {
        network
            .routers
            .push(Router::member(65000 + n as u32, (n == 0).then(|| "100.0.0.0/16".into())));
    }
    for n in 1..=size {
        network.join(n, 0);
        let ends = &mut network.join(n, n % size + 1).ends;
        ends[0].import = Policy(vec![
            Statement::If(Condition::longer_than(2), Box::new(Statement::Reject)),
            Statement::SetPref(200),
        ]);
        ends[1].import = Policy::reject();
    }
    network
        .links
        .iter_mut()
        .for_each(|link| link.keys = format!("{}\n{}", faults::UDP, faults::TIMERS));
    network
}

#[test]
fn without_the_increasing_rule_it_catches_the_ring_that_never_settles() {
    let mut world = World::new(ring(3), Rng::with_seed(0), Sabotage::AnyPolicy);
    assert_eq!(world.judge(), Err(Failure::NeverSettles));
}

#[test]
fn without_the_increasing_rule_it_catches_a_network_with_two_stable_states() {
    let outcomes = (0..20).filter_map(|seed| {
        let mut world = World::new(ring(2), Rng::with_seed(seed), Sabotage::AnyPolicy);
        world.settle().ok()?;
        assert!(matches!(world.judge(), Err(Failure::WrongState(_))));
        Some(format!("{:?}", world.observe()))
    });
    assert_eq!(outcomes.collect::<std::collections::BTreeSet<_>>().len(), 2);
}

#[test]
fn without_the_freshness_check_it_catches_an_older_datagram_overwriting_a_newer() {
    let is_caught = |&seed: &u64| {
        matches!(trial(seed, Sabotage::IgnoreFreshness), Err(Failure::Overwritten(_)))
    };
    assert_eq!((0..200).filter(is_caught).take(5).count(), 5);
}

#[test]
fn with_set_local_allowed_under_any_order_random_networks_improve_routes_and_go_wrong() {
    let mut failures = (0..2000).filter_map(|seed| trial(seed, Sabotage::AnySetLocal).err());
    assert!(failures.clone().any(|failure| matches!(failure, Failure::ImprovingEdge(_))));
    assert!(
        failures.any(|failure| matches!(failure, Failure::NeverSettles | Failure::WrongState(_)))
    );
}

#[test]
fn with_traffic_shared_among_off_link_members_a_random_full_mesh_loops() {
    assert!(
        (0..2000).any(|seed| matches!(trial(seed, Sabotage::ShareOffLink), Err(Failure::Loop(_))))
    );
}
