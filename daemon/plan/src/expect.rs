//! What the operator expects of the network.

use crate::forwarding::{Fate, Forwarding};
use crate::input::{Texts, read_toml};
use crate::way::Query;
use crate::{Outage, Plan, work};
use anyhow::{Context, ensure};
use serde::Deserialize;
use std::path::Path;
use steadyd_config::Selector;
use steadyd_policy::Probe;
use steadyd_proto::{Escaped, Prefix};
use steadyd_rib::report::view::Target;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    expect: Vec<Written>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Written {
    from: Option<Texts>,
    to: Texts,
    reachable: Option<bool>,
    through: Option<Texts>,
    avoids: Option<Texts>,
    class: Option<Texts>,
    #[serde(default)]
    survives_any_failure: bool,
}

struct Expectation {
    label: String,
    from: Vec<usize>,
    to: Prefix,
    reachable: bool,
    through: Vec<usize>,
    avoids: Vec<usize>,
    /// The packets that it is about, each kind with its name.
    traffic: Vec<(String, Option<Selector>)>,
    survives: bool,
}

pub struct Expectations(Vec<Expectation>);

impl Expectations {
    pub fn load(path: &Path, plan: &Plan) -> anyhow::Result<Expectations> {
        let mut all = Vec::new();
        for (number, written) in (1..).zip(read_toml::<File>(path)?.expect) {
            let label = format!("{}, expectation {number}", path.display());
            let routers = |names: &Option<Texts>| {
                names
                    .iter()
                    .flat_map(Texts::items)
                    .map(|name| plan.router_named(name))
                    .collect::<anyhow::Result<Vec<_>>>()
                    .context(label.clone())
            };
            let from = if written.from.is_some() {
                routers(&written.from)?
            } else {
                (0..plan.routers.len()).collect()
            };
            let reachable = written.reachable.unwrap_or(true);
            ensure!(
                reachable || written.through.is_none(),
                "{label}: what is not reachable passes through nothing: remove one key"
            );
            let classes = written.class.as_ref().map(Texts::items);
            for class in classes.into_iter().flatten() {
                let is_known = plan.traffic().any(|(name, _)| name == class);
                ensure!(
                    is_known,
                    "{label}: there is no class `{}`; packets of none are `main`",
                    Escaped(class)
                );
            }
            let is_meant =
                |name: &str| classes.is_none_or(|all| all.iter().any(|class| class == name));
            let traffic = plan.traffic().filter(|(name, _)| is_meant(name));
            let traffic: Vec<_> =
                traffic.map(|(name, selector)| (name.to_owned(), selector)).collect();
            ensure!(
                !from.is_empty() && !traffic.is_empty() && !written.to.items().is_empty(),
                "{label}: an empty list would hold whatever happens"
            );
            for target in written.to.items() {
                let to = match target.parse().context(label.clone())? {
                    Target::Prefix(prefix) => prefix,
                    Target::Address(address) => Prefix::host(address),
                };
                let through = routers(&written.through)?;
                let avoids = routers(&written.avoids)?;
                all.push(Expectation {
                    label: label.clone(),
                    from: from.clone(),
                    to,
                    reachable,
                    through,
                    avoids,
                    traffic: traffic.clone(),
                    survives: written.survives_any_failure,
                });
            }
        }
        Ok(Expectations(all))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Whether any of them is checked with each failure in turn.
    pub fn need_failures(&self) -> bool {
        self.0.iter().any(|expectation| expectation.survives)
    }

    /// For each one that is broken, the offending path.
    pub fn check(&self, plan: &Plan, outage: &Outage) -> Vec<String> {
        let failures = if self.need_failures() {
            plan.outages_after_one_more_failure(outage)
        } else {
            Vec::new()
        };
        let broken = work::map("checking expectations", &self.0, |expectation| {
            let breach = |outage: &Outage| {
                expectation.breach(plan, &plan.forwarding(expectation.to, outage), outage)
            };
            let after_failure = || {
                // Without its origin a prefix is gone, and that is not the network's fault.
                let longest = plan.covering(expectation.to).next();
                let has_lost_its_origin = |outage: &Outage| {
                    longest.is_some_and(|prefix| {
                        let [(only, _)] = plan.prefixes[&prefix].own[..] else { return false };
                        let host = plan.underlay.host(only, &outage.changes);
                        outage.failures.routers.contains(&only)
                            || steadyd_rib::own_route(
                                &plan.routers[only].config,
                                host,
                                prefix,
                                plan.routers[only].announced.get(&prefix),
                                None,
                                &mut Probe::new(prefix),
                            )
                            .is_none()
                    })
                };
                let mut fair = failures.iter().filter(|(_, outage)| !has_lost_its_origin(outage));
                fair.find_map(|(name, outage)| {
                    Some(format!("with {name} down, {}", breach(outage)?))
                })
            };
            let why =
                breach(outage).or_else(|| expectation.survives.then(after_failure).flatten())?;
            Some(format!("{} is broken for {}: {why}", expectation.label, expectation.to))
        });
        broken.into_iter().flatten().collect()
    }
}

impl Expectation {
    fn breach(&self, plan: &Plan, forwarding: &Forwarding<'_>, outage: &Outage) -> Option<String> {
        if let Err(why) = forwarding.check_settled() {
            return Some(why);
        }
        let running = || self.from.iter().filter(|from| !outage.failures.routers.contains(from));
        self.traffic.iter().find_map(|(class, traffic)| {
            let breach = running()
                .find_map(|&from| self.breach_from(from, Query::of(*traffic), plan, forwarding))?;
            Some(if traffic.is_some() { format!("in class {class}, {breach}") } else { breach })
        })
    }

    fn breach_from(
        &self,
        from: usize,
        query: Query,
        plan: &Plan,
        forwarding: &Forwarding<'_>,
    ) -> Option<String> {
        let name = |router: usize| &plan.routers[router].name;
        let is_wrong = |fate| fate == Fate::Unknown || (fate == Fate::Delivered) != self.reachable;
        let wrong_end = forwarding.find(&[from], query, |way| is_wrong(way.fate)).map(|way| {
            let what = match way.fate {
                Fate::Unknown => "it may or may not be reachable",
                Fate::Delivered => "it is reachable",
                Fate::BlackHole | Fate::Discarded | Fate::Loop => "it is not reachable",
            };
            (what.to_owned(), way)
        });
        let bypass = |&router: &usize| {
            let way = forwarding.find(&[from], query.avoiding(router), |_| true)?;
            Some((format!("it does not pass {}", name(router)), way))
        };
        let trespass = |&router: &usize| {
            Some((format!("it passes {}", name(router)), forwarding.reach(from, router, query)?))
        };
        let (what, way) = wrong_end
            .or_else(|| self.through.iter().find_map(bypass))
            .or_else(|| self.avoids.iter().find_map(trespass))?;
        Some(format!("{what}: {}", way.describe(plan)))
    }
}
