//! Everything that goes wrong.

use crate::port::Driver;
use crate::router::{self, Router};
use crate::verdict::Failure;
use crate::world::World;
use fastrand::Rng;
use smallvec::SmallVec;
use std::net::IpAddr;
use std::{sync::Arc, time::Duration};
use steadyd_model::{ANYCAST, Kind, Medium, Network, Policy, Route, Statement};
use steadyd_proto::session::Down;
use steadyd_proto::{Announcement, Asn, Attributes, NextHop, Prefix, Update};

pub(crate) const HOLD_TIME: Duration = Duration::from_secs(3);
pub(crate) const UDP: &str = "transport = 'udp'\nkey = 'a key for the simulator'";
pub(crate) const TIMERS: &str = "hold-time = 3\nconnect-retry = '200ms'\nrestart-time = 1";

/// What a link does to packets.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Weather {
    loss: f64,
    duplication: f64,
    delay: Duration,
    jitter: Duration,
    /// The chance that a packet is held for up to two seconds.
    straggling: f64,
    /// Longer datagrams vanish.
    longest: usize,
}

impl Weather {
    pub(crate) const FAIR: Weather = Weather {
        loss: 0.0,
        duplication: 0.0,
        delay: Duration::from_millis(1),
        jitter: Duration::ZERO,
        straggling: 0.0,
        longest: usize::MAX,
    };

    pub(crate) fn random(rng: &mut Rng) -> Weather {
        let mut pick = |choices: [f64; 3]| choices[rng.usize(..3)];
        Weather {
            loss: pick([0.0, 0.1, 0.4]),
            duplication: pick([0.0, 0.0, 0.2]),
            delay: Duration::from_secs_f64(pick([0.0005, 0.005, 0.05])),
            jitter: Duration::from_secs_f64(pick([0.001, 0.01, 0.06])),
            straggling: pick([0.0, 0.0, 0.02]),
            longest: pick([528.0, 700.0, 9000.0]) as usize,
        }
    }

    /// The delay of each copy of a packet that arrives.
    pub(crate) fn fates(&self, rng: &mut Rng, len: usize) -> SmallVec<[Duration; 2]> {
        if len > self.longest {
            return SmallVec::new();
        }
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

/// Moves most sessions that can run by UDP there, and gives all short timers.
pub(crate) fn choose_transports(network: &mut Network, rng: &mut Rng) {
    for link in &mut network.links {
        let needs_tcp = link.ends.iter().any(|end| {
            !network.routers[end.router].is_member()
                || ["trusted", "passive"].iter().any(|key| end.flags.contains_key(key))
        });
        if !needs_tcp
            && link.medium != Medium::Range
            && !link.has_link_local_range
            && link.keys.is_empty()
            && rng.u8(0..4) > 0
        {
            link.keys = UDP.into();
        }
        link.keys += &format!("\n{TIMERS}");
    }
}

/// How a daemon ends before it starts again.
#[derive(Clone, Copy)]
pub(crate) enum Ending {
    /// Nobody is told, and the kernel's routes go too.
    Reboot,
    Crash,
    Restart,
}

impl World {
    /// Starts from arbitrary tables, then goes through faults at random moments.
    pub(crate) fn suffer(&mut self) -> Result<(), Failure> {
        self.run_for(Duration::from_millis(150))?;
        (0..self.routers.len() * 4).for_each(|_| self.plant_a_route());
        for _ in 0..self.rng.usize(0..12) {
            let pause = [1, 10, 100, 4000][self.rng.usize(..4)];
            let pause = Duration::from_micros(self.rng.u64(..pause * 1000));
            self.run_for(pause)?;
            self.strike();
        }
        if self.rng.bool() {
            self.mend();
        }
        self.notice_links();
        Ok(())
    }

    fn strike(&mut self) {
        let index = self.rng.usize(..self.routers.len());
        let link = self.rng.usize(..self.network.links.len());
        let is_feed = self.network.routers[index].kind == Kind::Feed;
        match self.rng.u8(0..16) {
            0 | 1 => self.rewire(|network| network.toggle(link)),
            2 => self.partition(),
            3 => self.mend(),
            4..7 => {
                let ending = [Ending::Reboot, Ending::Crash, Ending::Restart][self.rng.usize(..3)];
                self.restart(index, ending);
            }
            7 => self.plant_a_route(),
            8 => self.weather[link] = Weather::random(&mut self.rng),
            9 if !is_feed => self.toggle_prefix(index, ANYCAST),
            10 if !self.network.is_ordinary_mesh && self.rng.bool() => {
                let end = &mut self.network.links[link].ends[0];
                end.is_drained ^= true;
                let router = end.router;
                self.reload(router);
            }
            10 if !is_feed => {
                self.network.routers[index].draining ^= true;
                self.reload(index);
            }
            11 if !self.network.is_ordinary_mesh => {
                let end = &mut self.network.links[link].ends[0];
                *end.flags.entry("disabled").or_default() ^= true;
                let router = end.router;
                self.reload(router);
            }
            12 => {
                for index in 0..self.routers.len() {
                    if let Some(which) = &mut self.network.routers[index].records {
                        *which = self.rng.usize(..4);
                        self.reload(index);
                    }
                }
            }
            13 if !is_feed && !self.network.is_ordinary_mesh => self.change_own_routes(index),
            14 if self.network.routers[index].is_member() && !self.network.is_ordinary_mesh => {
                self.change_announced(index);
            }
            _ => {
                let sabotage = self.sabotage;
                self.network.randomize_policies(&mut self.rng, link, &|text| sabotage.loads(text));
                for end in 0..2 {
                    self.reload(self.network.links[link].ends[end].router);
                }
            }
        }
    }

    /// Cuts or mends cables. Half of the time the kernels do not notice yet.
    fn rewire(&mut self, change: impl FnOnce(&mut Network)) {
        change(&mut self.network);
        self.carries = (0..self.carries.len()).map(|link| self.network.carries(link)).collect();
        if self.rng.bool() {
            self.notice_links();
        }
    }

    fn notice_links(&mut self) {
        for index in 0..self.routers.len() {
            if self.routers[index].notice_links(&self.network, index, self.now) {
                self.pump(index);
            }
        }
    }

    fn partition(&mut self) {
        let side = self.rng.u32(..);
        self.rewire(|network| {
            for link in &mut network.links {
                link.up &= side >> link.ends[0].router & 1 == side >> link.ends[1].router & 1;
            }
        });
    }

    fn mend(&mut self) {
        self.rewire(|network| {
            network.links.iter_mut().for_each(|link| link.up = true);
            network.routers.iter_mut().for_each(|router| router.unplugged = false);
        });
    }

    /// Whatever was on its way to the router still arrives.
    pub(crate) fn restart(&mut self, index: usize, ending: Ending) {
        let old = &mut self.routers[index];
        let kernel = match ending {
            Ending::Reboot => None,
            Ending::Crash | Ending::Restart => {
                let farewell = matches!(ending, Ending::Restart).then_some(Down::Restarting);
                old.ports.values_mut().for_each(|port| port.end(farewell.clone(), self.now));
                let record = old.rib.suppliers().filter(|_| self.rng.bool());
                Some((std::mem::take(&mut old.kernel), record))
            }
        };
        self.transmit_all(index);
        self.routers[index] =
            Router::start(&self.network, index, kernel, self.sabotage, &mut self.rng, self.now);
        self.pump(index);
    }

    pub(crate) fn toggle_prefix(&mut self, index: usize, prefix: &str) {
        let originate = &mut self.network.routers[index].originate;
        if originate.extract_if(.., |own| own == prefix).count() == 0 {
            originate.push(prefix.into());
        }
        self.reload(index);
    }

    /// It adds no prefix to the network, since the limits on prefixes are tight.
    fn change_own_routes(&mut self, index: usize) {
        let known =
            self.network.routers.iter().flat_map(|router| router.aggregates.keys().copied());
        let aggregate = self.rng.choice(Vec::from_iter(known));
        let router = &mut self.network.routers[index];
        router.discards_originated = self.rng.bool();
        router.aggregates.retain(|_, _| self.rng.bool());
        router.aggregates.extend(
            aggregate.filter(|_| router.is_member()).map(|prefix| (prefix, self.rng.bool())),
        );
        // The loader refuses an aggregate that `originate-policy` rejects.
        if !self.sabotage.loads(&self.network.config(index)) {
            self.network.routers[index].aggregates.clear();
        }
        self.reload(index);
    }

    /// Sometimes in the middle of a reload that makes `originate-policy` reject everything, or no longer.
    fn change_announced(&mut self, index: usize) {
        if self.rng.bool() {
            let policy = &mut self.network.routers[index].originate_policy;
            *policy = policy.is_none().then(|| Policy(vec![Statement::Reject]));
            // The loader refuses an aggregate that the policy rejects.
            self.network.routers[index].aggregates.clear();
            self.reload(index);
        }
        let model = &mut self.network.routers[index];
        let known = Vec::from_iter(model.announced.keys().cloned().chain([ANYCAST.into()]));
        let prefix = self.rng.choice(known).unwrap();
        model.announced.remove(&prefix);
        if self.rng.bool() {
            model.announced.insert(prefix.clone(), Route::random_announced(&mut self.rng));
        }
        router::announce(&mut self.routers[index].rib, model, &prefix, self.now);
        self.pump(index);
    }

    fn reload(&mut self, index: usize) {
        self.routers[index].reload(&self.network, index, self.sabotage, self.now);
        self.pump(index);
    }

    /// Gives a router a route that its neighbor never sent, or takes one that it did. The path
    /// need not exist, may loop, and usually beats the true one.
    fn plant_a_route(&mut self) {
        let network = &self.network;
        let link = self.rng.usize(..network.links.len());
        let end = self.rng.usize(..2);
        let index = network.links[link].ends[end].router;
        let known = Vec::from_iter(network.prefixes().into_iter().chain(["203.0.113.0/24"]));
        let prefix: Prefix = self.rng.choice(known).unwrap().parse().unwrap();
        let mut path = vec![network.routers[network.across(link, index)].asn];
        for _ in 0..self.rng.usize(0..4) {
            path.push(self.rng.choice(&network.routers).unwrap().asn);
        }
        let mut attributes = Attributes::default();
        attributes.path = path.into_iter().filter_map(Asn::new).collect();
        attributes.local_pref = Some(self.rng.u32(90..300));
        let next_hop = match (network.links[link].medium, network.session_address(link, 1 - end)) {
            (Medium::Unnumbered, IpAddr::V6(address)) => NextHop::LinkLocal(address),
            _ => router::next_hop(network.addresses_at(link, 1 - end), prefix),
        };
        let mut update = Update::default();
        match self.rng.u8(0..5) {
            0 => update.withdrawn.push(prefix.into()),
            _ => update.announced.push(Announcement::new(Arc::new(attributes), next_hop, [prefix])),
        }
        // TCP has no way to notice, and no way for this to happen.
        if let Some(port) = self.routers[index].ports.get_mut(&link)
            && let Driver::Udp(driver) = &mut port.driver
        {
            driver.session.plant(update);
            self.attend(index, link);
        }
    }
}
