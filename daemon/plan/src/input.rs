//! From files to routers.

use crate::site::Knowledge;
use crate::underlay::Underlay;
use crate::{Plan, Router, some_of, work};
use anyhow::{Context, anyhow, bail, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use steadyd_config::{Config, Neighbor};
use steadyd_lab::Topology;
use steadyd_policy::{Feature, Probe};
use steadyd_proto::Escaped;
use steadyd_rib::{default_prefix, own_prefixes, own_route};

fn has_extension(path: &Path, wanted: &[&str]) -> bool {
    path.extension()
        .is_some_and(|extension| wanted.iter().any(|wanted| extension.eq_ignore_ascii_case(wanted)))
}

/// Reads one of the plan's own small TOML files.
pub(crate) fn read_toml<T: serde::de::DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    let text =
        steadyd_config::read_text(path).map_err(|why| anyhow!("{} {why}", path.display()))?;
    toml::from_str(&text).with_context(|| path.display().to_string())
}

/// One item, or a list of them.
#[derive(serde::Deserialize)]
#[serde(untagged, expecting = "expected text in quotes, or a list of such")]
pub(crate) enum Texts {
    One(String),
    Many(Vec<String>),
}

impl Texts {
    pub(crate) fn items(&self) -> &[String] {
        match self {
            Texts::One(one) => std::slice::from_ref(one),
            Texts::Many(many) => many,
        }
    }
}

impl Plan {
    /// `files` are routers' configurations, directories of them, and at most one topology.
    /// `drained` names the routers that are draining, and as `ROUTER:NEIGHBOR` single sessions.
    pub fn load(
        files: &[PathBuf],
        announcements: &[PathBuf],
        drained: &[String],
    ) -> anyhow::Result<Plan> {
        let mut sources = BTreeMap::new();
        let mut topology = None;
        for given in files {
            let listed = std::fs::read_dir(given).map(|entries| {
                entries
                    .flatten()
                    .map(|entry| entry.path())
                    .filter(|path| has_extension(path, &["toml"]))
                    .collect()
            });
            for path in listed.unwrap_or(vec![given.clone()]) {
                let named = if has_extension(&path, &["yml", "yaml"]) {
                    ensure!(
                        topology.is_none(),
                        "{} is a second topology: give one",
                        path.display()
                    );
                    let nodes = &topology.insert(Topology::load(&path)?).nodes;
                    nodes
                        .iter()
                        .filter_map(|node| Some((node.name.clone(), node.steadyd_config()?)))
                        .collect()
                } else {
                    vec![(
                        Escaped(&path.file_stem().unwrap_or_default().to_string_lossy())
                            .to_string(),
                        path,
                    )]
                };
                for (name, path) in named {
                    if let Some(other) = sources.insert(name.clone(), path.clone()) {
                        bail!(
                            "{} and {} would both be router `{name}`: leave one out, or rename it",
                            other.display(),
                            path.display()
                        );
                    }
                }
            }
        }
        ensure!(!sources.is_empty(), "these files hold no steadyd router");
        let sources = Vec::from_iter(sources);
        let loaded = work::map("reading", &sources, |(_, path)| Config::load(path));
        let reports: String = loaded
            .iter()
            .filter_map(|config| Some(config.as_ref().err()?.to_string()))
            .take(20)
            .collect();
        ensure!(reports.is_empty(), "not every file is valid\n\n{}", reports.trim_end());
        let named = sources
            .into_iter()
            .zip(loaded.into_iter().flatten())
            .map(|((name, _), config)| (name, config));
        let mut plan = Plan::new(named.collect(), topology.as_ref(), drained)?;
        announcements.iter().try_for_each(|path| plan.announce(path))?;
        plan.kinds = plan.find_kinds();
        plan.apply_limits();
        let unreachable = plan.unreachable_sessions();
        plan.faults.extend(unreachable);
        Ok(plan)
    }

    pub(crate) fn new(
        configs: BTreeMap<String, Config>,
        topology: Option<&Topology>,
        drained: &[String],
    ) -> anyhow::Result<Plan> {
        let underlay = Underlay::new(
            configs.iter().map(|(name, config)| (&**name, config.kernel.vrf.as_deref())),
            topology,
        );
        let routers = configs.into_iter().map(|(name, config)| Router {
            name,
            config,
            sessions: 0..0,
            captures: Default::default(),
            announced: BTreeMap::new(),
        });
        let mut plan = Plan {
            routers: routers.collect(),
            sessions: Vec::new(),
            prefixes: BTreeMap::new(),
            kinds: Vec::new(),
            underlay,
            classes: Vec::new(),
            closed: BTreeSet::new(),
            off_link: Vec::new(),
            limited: Vec::new(),
            holding: Vec::new(),
            increasing: true,
            has_partial_order: false,
            is_plain: false,
            tests_next_hops: false,
            has_route_server: false,
            has_surplus: false,
            twins: Vec::new(),
            faults: BTreeSet::new(),
            notes: BTreeSet::new(),
        };
        let files =
            Vec::from_iter(plan.routers.iter().map(|router| router.config.neighbors.clone()));
        plan.discover();
        for name in drained {
            let (router, wanted) =
                name.split_once(':').map_or((&**name, None), |(a, b)| (a, Some(b)));
            let router = plan.router_named(router)?;
            let is_meant = |neighbor: &Arc<Neighbor>| {
                wanted.is_none_or(|wanted| steadyd_rib::runtime::is_called(neighbor, wanted))
            };
            let neighbors = &mut plan.routers[router].config.neighbors;
            anyhow::ensure!(
                wanted.is_none() || neighbors.iter().chain(&files[router]).any(is_meant),
                "--drain {}: that router has no such neighbor",
                steadyd_proto::Escaped(name)
            );
            for neighbor in neighbors.iter_mut().filter(|neighbor| is_meant(neighbor)) {
                let terms = &mut Arc::make_mut(neighbor).terms;
                terms.draining = true;
                terms.drained |= wanted.is_some();
            }
        }
        for (router, site) in plan.routers.iter_mut().zip(&plan.underlay.sites) {
            router.captures = site.host.captures(&router.config);
        }
        plan.connect()?;
        plan.place_sessions();
        plan.classify_sessions();
        plan.prepare();
        plan.note_what_is_unseen();
        for (index, router) in plan.routers.iter().enumerate() {
            let host = &plan.underlay.sites[index].host;
            for prefix in BTreeSet::from_iter(own_prefixes(&router.config, host)) {
                if let Some(route) =
                    own_route(&router.config, host, prefix, None, None, &mut Probe::new(prefix))
                {
                    plan.prefixes.entry(prefix).or_default().own.push((index, route));
                }
            }
            for aggregate in &router.config.origination.aggregates {
                plan.prefixes.entry(aggregate.prefix).or_default().aggregators.push(index);
            }
            for (class, rule) in
                router.config.domain.classes.iter().zip(&router.config.kernel.classes)
            {
                if plan.classes.iter().all(|(_, selector)| *selector != rule.selector) {
                    plan.classes.push((class.name.clone(), rule.selector));
                }
            }
        }
        for session in plan.sessions.iter().filter(|session| session.neighbor.default_originate) {
            for family in session.agreement.families.enabled() {
                let defaults =
                    &mut plan.prefixes.entry(default_prefix(family)).or_default().defaults;
                defaults.extend(session.twin.map(|(twin, _)| twin));
            }
        }
        plan.kinds = plan.find_kinds();
        Ok(plan)
    }

    fn note_what_is_unseen(&mut self) {
        let mut other_tables = Vec::new();
        for (Router { name, config, .. }, site) in self.routers.iter().zip(&self.underlay.sites) {
            let redistributes =
                config.origination.statics.is_some() || config.origination.connected.is_some();
            match &site.knowledge {
                Knowledge::Nothing if redistributes => {
                    self.notes.insert(format!(
                        "{name} redistributes kernel routes that the plan cannot see"
                    ));
                }
                Knowledge::Partial(why) if !config.foreign => {
                    self.notes.insert(format!(
                        "{name} may have addresses and routes that the plan cannot see: {why}"
                    ));
                }
                _ => {}
            }
            let validates = |neighbor: &Arc<steadyd_config::Neighbor>| {
                [Feature::Rpki, Feature::Aspa]
                    .into_iter()
                    .any(|used| neighbor.import.uses(used).or(neighbor.export.uses(used)).is_some())
            };
            if let Some(rpki) = config.rpki.as_ref().filter(|rpki| !rpki.servers.is_empty())
                && config.neighbors.iter().any(validates)
            {
                self.notes.insert(match rpki.file {
                    Some(_) => format!("{name} is planned with the records of `[rpki] file`, and its caches may have others"),
                    None => format!("{name} is planned without the records of its caches: give it a copy as `[rpki] file`"),
                });
            }
            if config.kernel.table != u32::from(libc::RT_TABLE_MAIN) && !site.is_complete() {
                other_tables.push(name.clone());
            }
        }
        for site in &self.underlay.sites[self.routers.len()..] {
            if let Knowledge::Partial(why) = &site.knowledge {
                self.notes.insert(format!(
                    "{} is taken to announce only what `--announce` says, and its kernel is unknown: {why}",
                    site.name
                ));
            }
        }
        if !other_tables.is_empty() {
            let names = some_of(&other_tables);
            self.notes
                .insert(format!("{names}: a rule is taken to lead packets to `[kernel] table`"));
        }
    }
}
