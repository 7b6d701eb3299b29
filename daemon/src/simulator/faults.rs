//! Everything that goes wrong.

use super::router::{self, Router, Session};
use super::verdict::Failure;
use super::world::World;
use crate::host::Gateway;
use fastrand::Rng;
use smallvec::SmallVec;
use std::{sync::Arc, time::Duration};
use steadyd_model::{Network, address};
use steadyd_proto::{Announcement, Asn, Attributes, Family, NextHop, Prefix, Update};

pub(super) const HOLD_TIME: Duration = Duration::from_secs(3);
pub(super) const UDP: &str = "transport = 'udp'\nkey = 'a key for the simulator'\nhold-time = 3\nconnect-retry = '200ms'\nrestart-time = 1";
const TCP: &str = "hold-time = 3\nconnect-retry = '200ms'\nrestart-time = 1";

/// A defence that is taken away, to show that the simulator notices.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sabotage {
    None,
    /// Imports between members may set the preference.
    AnyPolicy,
    IgnoreFreshness,
}

/// What a link does to packets.
#[derive(Debug, Clone, Copy)]
pub(super) struct Weather {
    loss: f64,
    duplication: f64,
    delay: Duration,
    jitter: Duration,
    /// The chance that a packet is held for up to two seconds.
    straggling: f64,
}

impl Weather {
    pub(super) const FAIR: Weather = Weather {
        loss: 0.0,
        duplication: 0.0,
        delay: Duration::from_millis(1),
        jitter: Duration::ZERO,
        straggling: 0.0,
    };

    pub(super) fn random(rng: &mut Rng) -> Weather {
        let mut pick = |choices: [f64; 3]| choices[rng.usize(..3)];
        Weather {
            loss: pick([0.0, 0.1, 0.4]),
            duplication: pick([0.0, 0.0, 0.2]),
            delay: Duration::from_secs_f64(pick([0.0005, 0.005, 0.03])),
            jitter: Duration::from_secs_f64(pick([0.001, 0.01, 0.06])),
            straggling: pick([0.0, 0.0, 0.02]),
        }
    }

    /// The delay of each copy of a packet that arrives.
    pub(super) fn fates(&self, rng: &mut Rng) -> SmallVec<[Duration; 2]> {
        let copies =
            usize::from(rng.f64() >= self.loss) + usize::from(rng.f64() < self.duplication);
        let delay = |_| {
            let spread =
                if rng.f64() < self.straggling { Duration::from_secs(2) } else { self.jitter };
            self.delay + spread.mul_f64(rng.f64())
        };
        (0..copies).map(delay).collect()
    }
}

pub(super) fn choose_transports(network: &mut Network, rng: &mut Rng) {
    for link in &mut network.links {
        let inside = link.ends.iter().all(|end| network.routers[end.router].member);
        link.keys += if inside && rng.u8(0..4) > 0 { UDP } else { TCP };
    }
}

impl World {
    /// Starts from arbitrary tables, then goes through faults at random moments.
    pub(super) fn suffer(&mut self) -> Result<(), Failure> {
        self.run_for(Duration::from_millis(150))?;
        (0..self.routers.len() * 4).for_each(|_| self.plant_a_route());
        for _ in 0..self.rng.usize(0..12) {
            let pause = [1, 10, 100, 4000][self.rng.usize(..4)];
            let pause = Duration::from_micros(self.rng.u64(..pause * 1000));
            self.run_for(pause)?;
            let (index, link) =
                (self.rng.usize(..self.routers.len()), self.rng.usize(..self.network.links.len()));
            match self.rng.u8(0..8) {
                0 | 1 => self.network.links[link].up ^= true,
                2 => self.partition(),
                3 => self.network.links.iter_mut().for_each(|link| link.up = true),
                4 => self.reboot(index),
                5 => self.plant_a_route(),
                6 => self.toggle_prefix(index, "198.51.100.0/24"),
                _ => {
                    self.network.randomize_policies(&mut self.rng, link);
                    self.network.links[link]
                        .ends
                        .each_ref()
                        .map(|end| end.router)
                        .into_iter()
                        .for_each(|end| self.reload(end));
                }
            }
        }
        Ok(())
    }

    fn partition(&mut self) {
        let side = self.rng.u32(..);
        for link in &mut self.network.links {
            link.up &= side >> link.ends[0].router & 1 == side >> link.ends[1].router & 1;
        }
    }

    /// Whatever was on its way to the router still arrives.
    pub(super) fn reboot(&mut self, index: usize) {
        let config = self.routers[index].config.clone();
        self.routers[index] = Router::boot(&self.network, index, config, &mut self.rng, self.now);
        let gateway = |(link, end)| Gateway {
            link: link as u32,
            address: router::link_local(1 - end).into(),
        };
        let gateways: Vec<_> = self.network.links_of(index).map(gateway).collect();
        self.routers[index].rib.recover(self.rng.bool().then_some(&gateways), &Default::default());
        self.network.links_of(index).for_each(|(link, end)| self.pipes[link].forget(end));
        self.pump(index);
    }

    pub(super) fn toggle_prefix(&mut self, index: usize, prefix: &str) {
        let originate = &mut self.network.routers[index].originate;
        if originate.extract_if(.., |own| own == prefix).count() == 0 {
            originate.push(prefix.into());
        }
        self.reload(index);
    }

    pub(super) fn reload(&mut self, index: usize) {
        let router = &mut self.routers[index];
        router.config = router::load(&self.network, index, self.sabotage);
        router.rib.configure(router.config.clone(), self.now);
        self.pump(index);
    }

    /// Gives a router a route that its neighbor never sent, or takes one that it did. The path
    /// need not exist, may loop, and usually beats the true one.
    fn plant_a_route(&mut self) {
        let (link, end) = (self.rng.usize(..self.network.links.len()), self.rng.usize(..2));
        let (index, routers) = (self.network.links[link].ends[end].router, &self.network.routers);
        let known = routers.iter().flat_map(|router| &router.originate).map(String::as_str);
        let prefix: Prefix = self
            .rng
            .choice(known.chain(["203.0.113.0/24"]).collect::<Vec<_>>())
            .unwrap()
            .parse()
            .unwrap();
        let mut attributes = Attributes::default();
        let invented: Vec<u32> = (0..self.rng.usize(0..4))
            .map(|_| routers[self.rng.usize(..routers.len())].asn)
            .collect();
        attributes.path = [routers[self.network.across(link, index)].asn]
            .into_iter()
            .chain(invented)
            .filter_map(Asn::new)
            .collect();
        attributes.local_pref = Some(self.rng.u32(90..300));
        let next_hop = match prefix.family() {
            Family::Ipv4 => NextHop::V4(address(link, 1 - end).parse().unwrap()),
            Family::Ipv6 => NextHop::LinkLocal(router::link_local(1 - end)),
        };
        let mut update = Update::default();
        match self.rng.u8(0..5) {
            0 => update.withdrawn.push(prefix.into()),
            _ => update.announced.push(Announcement::new(Arc::new(attributes), next_hop, [prefix])),
        }
        // TCP has no way to notice, and no way for this to happen.
        if let Session::Udp(session) = &mut self.routers[index].port(link).session {
            session.plant(update);
            self.drain_udp(index, link, None);
            self.pump(index);
        }
    }
}
