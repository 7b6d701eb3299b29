//! The promise on trial: the real sessions, policy and RIB of many routers in virtual time, joined
//! by the daemon's own drivers and channels. Only the sockets and the kernel are simulated.
//!
//! Everything follows from a seed. A run must end in the state that the model's naive iteration
//! gives, with loop-free next hops wherever the daemons promise that, and then stay quiet.
#![cfg(test)]

mod exhaustive;
mod faults;
mod kernel;
mod port;
mod router;
mod sabotage;
mod verdict;
mod world;

use fastrand::Rng;
use sabotage::Sabotage;
use std::sync::atomic::{AtomicU64, Ordering};
use steadyd_model::Network;
use verdict::Failure;
use world::World;

fn number_from(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect("a number"))
}

fn trial(seed: u64, sabotage: Sabotage) -> Result<(), Failure> {
    let mut rng = Rng::with_seed(seed);
    let members = rng.usize(2..=8);
    let mut network = Network::wide(&mut rng, members, &|text| sabotage.loads(text));
    faults::choose_transports(&mut network, &mut rng);
    let mut world = World::new(network, rng, sabotage);
    let outcome = world.suffer().and_then(|()| world.judge());
    if outcome.is_err() && number_from("STEADYD_SEED") == Some(seed) {
        eprintln!("{}\n{}", world.network.configs().join("\n"), world.sessions());
    }
    outcome
}

/// `STEADYD_SIMULATIONS` sets how many, and `STEADYD_SEED` the first.
#[test]
fn random_networks_reach_their_one_stable_state_through_any_faults() {
    let first = number_from("STEADYD_SEED");
    let end = first.unwrap_or(0)
        + number_from("STEADYD_SIMULATIONS").unwrap_or(if first.is_some() { 1 } else { 1500 });
    let next = AtomicU64::new(first.unwrap_or(0));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&seed| seed < end)
        {
            let outcome = std::panic::catch_unwind(|| trial(seed, Sabotage::None));
            if !matches!(outcome, Ok(Ok(()))) {
                next.store(end, Ordering::Relaxed);
                panic!("STEADYD_SEED={seed} fails: {:?}", outcome.ok());
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get())
            .for_each(|_| drop(scope.spawn(work)))
    });
}
