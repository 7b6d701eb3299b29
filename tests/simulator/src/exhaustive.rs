//! Every interleaving of two or three routers, up to a bound.
//!
//! The real state machines cannot be copied, so each schedule is run from the start. At each of
//! its steps any datagram on its way may be delivered, lost or duplicated, or the next event of a
//! script may happen. After the bound, the rest of the script happens and the links turn fair.

use crate::faults::{Ending, TIMERS, UDP, Weather};
use crate::sabotage::Sabotage;
use crate::verdict::Failure;
use crate::world::{Happening, World};
use fastrand::Rng;
use std::time::Duration;
use steadyd_model::{Network, Router};

const PREFIX: &str = "100.0.0.0/16";
type Script<'a> = &'a [fn(&mut World)];

/// Router 0 has just announced its prefix to routers that are all linked to each other.
fn start(routers: usize, sabotage: Sabotage) -> World {
    let mut network = Network::default();
    for a in 0..routers {
        network.routers.push(Router::member(65000 + a as u32, None));
        (0..a).for_each(|b| network.join(a, b).keys = format!("{UDP}\n{TIMERS}"));
    }
    let mut world = World::new(network, Rng::with_seed(0), sabotage);
    world.weather.fill(Weather::FAIR);
    world.run_for(Duration::from_millis(20)).unwrap();
    assert!(world.agenda.is_empty());
    world.toggle_prefix(0, PREFIX);
    world
}

/// Runs one schedule. Gives how many choices there were at each step.
fn run(
    routers: usize,
    script: Script,
    schedule: &[usize],
    sabotage: Sabotage,
) -> Result<Vec<usize>, Failure> {
    let mut world = start(routers, sabotage);
    let mut script = script.iter();
    let mut widths = Vec::new();
    for &choice in schedule {
        widths.push(3 * world.agenda.len() + script.len().min(1));
        let Some(&key) = world.agenda.keys().nth(choice / 3) else {
            script.next().inspect(|event| event(&mut world));
            continue;
        };
        let Some(Happening::Datagram(datagram)) = world.agenda.remove(&key) else {
            unreachable!("all links are UDP")
        };
        if choice % 3 == 2 {
            world.agenda.insert(key, Happening::Datagram(datagram.clone()));
        }
        if choice % 3 != 1 {
            world.happen(Happening::Datagram(datagram));
        }
    }
    script.for_each(|event| event(&mut world));
    world.run_for(Duration::from_millis(200))?;
    // Nothing was planted, so the digests must have had nothing to hide.
    let ports = world.routers.iter().flat_map(|router| router.ports.values());
    if ports.filter_map(|port| port.udp()).any(|session| session.counts().repaired > 0) {
        return Err(Failure::Overwritten("a digest found a difference".into()));
    }
    world.check_state().map(|()| widths)
}

/// Gives how many schedules there were.
fn explore(
    routers: usize,
    script: Script,
    bound: usize,
    sabotage: Sabotage,
) -> Result<usize, (Vec<usize>, Failure)> {
    let mut schedule = vec![0; bound + crate::number_from("STEADYD_DEEPER").unwrap_or(0) as usize];
    for count in 1.. {
        let widths = run(routers, script, &schedule, sabotage)
            .map_err(|failure| (schedule.clone(), failure))?;
        let Some(last) = (0..schedule.len()).rfind(|&step| schedule[step] + 1 < widths[step])
        else {
            return Ok(count);
        };
        schedule[last] += 1;
        schedule[last + 1..].fill(0);
    }
    unreachable!()
}

fn flap(world: &mut World) {
    world.toggle_prefix(0, PREFIX);
}

#[test]
fn two_routers_agree_after_every_interleaving_of_five_steps() {
    let scripts: [Script; 2] =
        [&[flap, flap], &[flap, |world| world.restart(1, Ending::Reboot), flap]];
    for script in scripts {
        let schedules = explore(2, script, 5, Sabotage::None).unwrap();
        assert!(schedules > 3000, "{schedules}");
    }
}

#[test]
fn three_routers_agree_after_every_interleaving_of_four_steps() {
    let schedules = explore(3, &[flap], 4, Sabotage::None).unwrap();
    assert!(schedules > 3000, "{schedules}");
}

#[test]
fn without_the_freshness_check_some_interleaving_revives_a_withdrawn_route() {
    assert!(explore(2, &[flap], 4, Sabotage::IgnoreFreshness).is_err());
}
