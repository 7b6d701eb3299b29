//! Whether a run kept the promise.

use crate::faults::HOLD_TIME;
use crate::world::World;
use std::collections::BTreeSet;
use std::time::Duration;
use steadyd_model::{Choice, DISCARD, Kind, Medium, NextRouter, State};
use steadyd_rib::host::Share;
use steadyd_rib::report::guarantee::Guarantee;
use steadyd_rib::report::view::RouteView;
use steadyd_rib::{Destination, Selection};

/// A hundred times what the largest network here needs.
const MAX_STEPS: u64 = 1_000_000;
const MAX_TIME: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Failure {
    NeverSettles,
    WrongState(String),
    Loop(String),
    Overwritten(String),
    NotQuiet,
    ImprovingEdge(String),
    WrongGuarantee(String),
}

impl World {
    fn sessions_follow_links(&self) -> bool {
        self.routers.iter().flat_map(|router| &router.ports).all(|(&link, port)| {
            port.context().is_established() == self.network.session_lives(link)
                && port.udp().is_none_or(|session| session.backlog() == 0)
        })
    }

    /// Stragglers can make the search for a planted route take longer than a hold time.
    fn digests_agree(&self) -> bool {
        self.network.links.iter().enumerate().all(|(number, link)| {
            let ends =
                link.ends.each_ref().map(|end| self.routers[end.router].ports.get(&number)?.udp());
            let [Some(a), Some(b)] = ends else { return true };
            a.is_mirrored_by(b, self.now) && b.is_mirrored_by(a, self.now)
        })
    }

    /// A line on each end of each session, for whoever looks into a failure.
    pub(crate) fn sessions(&self) -> String {
        let ports = self.routers.iter().flat_map(|router| &router.ports);
        let lines = ports.map(|(&link, port)| {
            let status = port.context().status.lock();
            let lives = self.network.session_lives(link);
            format!(
                "l{link}/{}: {:?}, should live: {lives}, {} flaps, {:?} {:?}\n",
                port.end, status.state, status.flaps, status.reason, status.last_down
            )
        });
        lines.collect()
    }

    /// Runs, with packets still being lost, until nothing has happened for a hold time.
    pub(crate) fn settle(&mut self) -> Result<(), Failure> {
        let start = self.now;
        self.last_activity = start;
        while self.now - self.last_activity < HOLD_TIME
            || !self.sessions_follow_links()
            || !self.digests_agree()
        {
            if self.now - start > MAX_TIME || self.steps > MAX_STEPS {
                return Err(Failure::NeverSettles);
            }
            self.run_for(HOLD_TIME / 10)?;
        }
        Ok(())
    }

    /// Where a router's kernel sends packets, if it has a route.
    fn next_routers(&self, index: usize, destination: Destination) -> BTreeSet<NextRouter> {
        let router = &self.routers[index];
        let next_router = |Share { gateway, .. }: &Share| {
            if gateway.is_blackhole() {
                return (DISCARD.into(), index);
            }
            let interface = router.host.borrow().link_name(gateway.link);
            let owner = self.network.owner(&interface, gateway.address).unwrap();
            (interface, owner)
        };
        router
            .kernel
            .routes
            .get(&destination)
            .iter()
            .flat_map(|all| all.iter())
            .map(next_router)
            .collect()
    }

    pub(crate) fn observe(&self) -> State {
        let table = |index: usize| {
            let rib = self.routers[index].rib.report();
            let choice = |mut view: RouteView| {
                view.drop_details();
                let tables = 0..=view.classes.len() as u8;
                let kernel = tables
                    .map(|table| self.next_routers(index, Destination::new(view.prefix, table)));
                let choice = Choice {
                    kernel: kernel.collect(),
                    shown: serde_json::to_value(&view).unwrap(),
                };
                (view.prefix.to_string(), choice)
            };
            rib.all_routes(&Selection::Chosen).into_iter().map(choice).collect()
        };
        (0..self.routers.len()).map(table).collect()
    }

    /// Whether packets for a prefix can come back to a router of `trail`, or find no route.
    fn goes_astray(
        &self,
        seen: &State,
        prefix: &str,
        table: usize,
        trail: &mut Vec<usize>,
        at: usize,
    ) -> bool {
        if self.network.routers[at].kind != Kind::Member && !trail.is_empty() {
            return false;
        }
        let Some(choice) = seen[at].get(prefix).filter(|_| !trail.contains(&at)) else {
            return true;
        };
        trail.push(at);
        let astray = choice.kernel[table].iter().any(|(interface, next)| {
            interface != DISCARD && self.goes_astray(seen, prefix, table, trail, *next)
        });
        trail.pop();
        astray
    }

    /// Checks that the daemons know which members are off-link. Gives whether they promise that
    /// packets follow the chosen routes.
    fn promises_no_loops(&self) -> Result<bool, Failure> {
        let mut promised = true;
        for (index, router) in self.routers.iter().enumerate() {
            let off_link = router.rib.report().off_link();
            for (&link, port) in
                router.ports.iter().filter(|(link, _)| self.network.session_lives(**link))
            {
                let is_off_link = self.network.links[link].medium == Medium::Loopbacks;
                if off_link.contains(&port.context().neighbor.name) != is_off_link {
                    return Err(Failure::WrongGuarantee(format!("router {index}, link {link}")));
                }
            }
            // What the other conditions ask for is true of every random network.
            let conditions = Guarantee::of(&router.config, &off_link).conditions;
            promised &= !conditions.iter().any(|condition| {
                ["multihop", "off-link", "next-hop", "install", "filter"].contains(&&*condition.key)
            });
        }
        Ok(promised)
    }

    fn check_forwarding(&self, seen: &State) -> Result<(), Failure> {
        let is_whole_mesh = self.network.is_ordinary_mesh && !self.carries.contains(&false);
        if !self.promises_no_loops()? && !is_whole_mesh {
            return Ok(());
        }
        for (index, table) in seen.iter().enumerate() {
            // Whoever is sent a default route in this way is promised nothing about it.
            let is_promised =
                |prefix: &str| !(prefix.ends_with("/0") && self.network.has_default_originate());
            for (prefix, choice) in table.iter().filter(|(prefix, _)| is_promised(prefix)) {
                if let Some(table) = (0..choice.kernel.len())
                    .find(|&table| self.goes_astray(seen, prefix, table, &mut Vec::new(), index))
                {
                    return Err(Failure::Loop(format!(
                        "{prefix} from router {index}, table {table}"
                    )));
                }
            }
        }
        Ok(())
    }

    pub(crate) fn check_state(&self) -> Result<(), Failure> {
        let seen = self.observe();
        let expected = self.network.stable_state();
        let expected =
            expected.ok_or(Failure::WrongState("the iteration finds no stable state".into()))?;
        self.check_forwarding(&seen)?;
        for index in 0..self.routers.len() {
            let anchors = self.routers[index]
                .kernel
                .routes
                .keys()
                .filter(|route| route.is_anchor && route.table == 0);
            let anchors: BTreeSet<String> = anchors.map(|route| route.prefix.to_string()).collect();
            if seen == expected && anchors != self.network.anchors(&expected, index) {
                return Err(Failure::WrongState(format!(
                    "router {index} has blackholes for {anchors:?}"
                )));
            }
        }
        for (index, (seen, expected)) in seen.iter().zip(&expected).enumerate() {
            let mut prefixes = seen.keys().chain(expected.keys());
            if let Some(prefix) = prefixes.find(|&prefix| seen.get(prefix) != expected.get(prefix))
            {
                let [seen, expected] = [seen, expected].map(|table| {
                    table.get(prefix).map(|choice| format!("{} {:?}", choice.shown, choice.kernel))
                });
                let [seen, expected] =
                    [seen, expected].map(|text| text.unwrap_or("nothing".into()).replace('"', ""));
                return Err(Failure::WrongState(format!(
                    "router {index} has for {prefix} {seen}, not {expected}"
                )));
            }
            let mut installed = self.routers[index].kernel.routes.keys();
            if let Some(left) = installed
                .find(|route| !route.is_anchor && !seen.contains_key(&route.prefix.to_string()))
            {
                return Err(Failure::WrongState(format!(
                    "router {index} has left {left:?} in the kernel"
                )));
            }
        }
        self.network.improving_edge().map_or(Ok(()), |edge| Err(Failure::ImprovingEdge(edge)))
    }

    pub(crate) fn judge(&mut self) -> Result<(), Failure> {
        self.settle()?;
        self.check_state()?;
        let settled = self.last_activity;
        self.run_for(HOLD_TIME)?;
        (self.last_activity == settled).then_some(()).ok_or(Failure::NotQuiet)
    }
}
