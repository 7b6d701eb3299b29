//! What programs and routers outside the plan announce: a small TOML file, or an MRT dump.

use crate::dump::Routes;
use crate::input::{Texts, read_toml};
use crate::{Announced, Entries, Plan};
use ahash::AHashMap;
use anyhow::{Context, anyhow, bail, ensure};
use serde::Deserialize;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use steadyd_policy::Probe;
use steadyd_proto::session::ExpectedAs;
use steadyd_proto::{AsPath, Asn, Attributes, Escaped, Hop, NextHop, Nlri, Origin, Prefix};
use steadyd_rib::runtime::entry_name;
use steadyd_rib::{AnnouncedAttributes, own_route};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Announcements {
    announce: Vec<Announce>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Announce {
    router: String,
    /// Without one, a program on the router announces it.
    neighbor: Option<String>,
    prefix: Option<Texts>,
    path: Option<Vec<Step>>,
    communities: Option<Texts>,
    med: Option<u32>,
    origin: Option<Origin>,
    next_hop: Option<IpAddr>,
    /// From a trusted member or a program.
    pref: Option<u32>,
    /// From a program.
    prepend: Option<u8>,
    /// The neighbor's router ID.
    id: Option<String>,
    mrt: Option<PathBuf>,
    peer: Option<IpAddr>,
}

/// An AS, or a list of them for an AS_SET.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected an AS number, or a list of them for a set")]
enum Step {
    As(Asn),
    Set(Vec<Asn>),
}

fn as_path(steps: &[Step]) -> AsPath {
    let numbers = |step: &Step| match step {
        Step::As(asn) => vec![asn.get()],
        Step::Set(asns) => asns.iter().map(|asn| asn.get()).collect(),
    };
    let numbers: Vec<Vec<u32>> = steps.iter().map(numbers).collect();
    AsPath::from_hops(steps.iter().zip(&numbers).map(|(step, numbers)| match step {
        Step::As(asn) => Hop::As(asn.get()),
        Step::Set(_) => Hop::Set(numbers),
    }))
}

impl Plan {
    pub(crate) fn announce(&mut self, path: &Path) -> anyhow::Result<()> {
        if path.extension().is_none_or(|extension| extension != "toml") {
            let tables =
                self.tables_by_neighbor(path).with_context(|| path.display().to_string())?;
            for (session, routes) in tables {
                self.hear(session, routes, None);
            }
            return Ok(());
        }
        for (number, announce) in (1..).zip(read_toml::<Announcements>(path)?.announce) {
            let directory = path.parent().unwrap_or("".as_ref());
            self.announce_one(announce, directory)
                .with_context(|| format!("{}, announcement {number}", path.display()))?;
        }
        Ok(())
    }

    /// As `steadyd announce` on the router would.
    fn announce_own(&mut self, announce: Announce) -> anyhow::Result<()> {
        let index = self.router_named(&announce.router)?;
        let Announce {
            prefix: Some(prefixes),
            path: None,
            origin: None,
            next_hop: None,
            id: None,
            mrt: None,
            peer: None,
            ..
        } = announce
        else {
            bail!(
                "name the `neighbor`; without one a program on the router announces `prefix`, \
                 and can add only `communities`, `med`, `pref` and `prepend`"
            );
        };
        let attributes = AnnouncedAttributes {
            communities: announce.communities.iter().flat_map(Texts::items).cloned().collect(),
            med: announce.med,
            pref: announce.pref,
            prepend: announce.prepend.unwrap_or(0),
        };
        let route = attributes.route().map_err(|why| anyhow!(why))?;
        let router = &mut self.routers[index];
        let host = &self.underlay.sites[index].host;
        for text in prefixes.items() {
            let prefix: Prefix = text.parse()?;
            ensure!(prefix.is_routable(), "{prefix} is not a prefix that can be routed");
            router.announced.insert(prefix, route.clone());
            let probe = &mut Probe::new(prefix);
            let chosen = own_route(&router.config, host, prefix, Some(&route), None, probe);
            let own = &mut self.prefixes.entry(prefix).or_default().own;
            own.retain(|(other, _)| *other != index);
            own.extend(chosen.map(|route| (index, route)));
            own.sort_by_key(|(router, _)| *router);
        }
        Ok(())
    }

    fn announce_one(&mut self, announce: Announce, directory: &Path) -> anyhow::Result<()> {
        let Some(neighbor) = &announce.neighbor else { return self.announce_own(announce) };
        ensure!(announce.prepend.is_none(), "`prepend` is for programs: give a neighbor's `path`");
        let router = &self.routers[self.router_named(&announce.router)?];
        let strangers =
            || router.sessions.clone().filter(|&session| self.sessions[session].twin.is_none());
        let name = |session: usize| &*self.sessions[session].neighbor.name;
        let found_by_entry: Vec<_> =
            strangers().filter(|&at| entry_name(name(at)) == neighbor).collect();
        let only_one = found_by_entry.first().copied().filter(|_| found_by_entry.len() == 1);
        let Some(session) = strangers().find(|&at| name(at) == neighbor).or(only_one) else {
            let names: Vec<_> = strangers().map(|session| self.far_name(session)).collect();
            bail!(
                "`{}` is not among the neighbors of {} that are outside the plan: [{}]",
                Escaped(neighbor),
                router.name,
                names.join(", ")
            );
        };
        let end = &mut self.sessions[session];
        if let Some(id) = announce.id {
            end.agreement.id = id.parse()?;
            end.source.id = end.agreement.id;
        }
        let routes = match (announce.prefix, announce.mrt) {
            (Some(prefixes), None) => {
                let mut attributes = Attributes::default();
                attributes.path = as_path(&announce.path.unwrap_or_default());
                (attributes.med, attributes.local_pref, attributes.origin) =
                    (announce.med, announce.pref, announce.origin.unwrap_or_default());
                for text in announce.communities.iter().flat_map(Texts::items) {
                    steadyd_policy::add_community(&mut attributes, text)
                        .map_err(|why| anyhow!(why))?;
                }
                let attributes = Arc::new(attributes);
                prefixes
                    .items()
                    .iter()
                    .map(|text| Ok((text.parse::<Prefix>()?.into(), (attributes.clone(), None))))
                    .collect::<anyhow::Result<_>>()?
            }
            (None, Some(dump)) => {
                let dump = directory.join(dump);
                self.table_of_one(&dump, announce.peer, session)?
            }
            _ => bail!("give either `prefix` or `mrt`"),
        };
        self.hear(session, routes, announce.next_hop.map(|address| Arc::new(address.into())));
        Ok(())
    }

    /// The neighbor's AS is put in front of a path that lacks it, unless it is a route server.
    fn hear(&mut self, session: usize, routes: Routes, next_hop: Option<Arc<NextHop>>) {
        let end = &mut self.sessions[session];
        let expected = &end.neighbor.peering.session.expected;
        let first = routes.iter().find_map(|(_, (attributes, _))| attributes.path.first());
        if let Some(asn) =
            first.filter(|&asn| !matches!(expected, ExpectedAs::Exactly(_)) && expected.admits(asn))
        {
            end.agreement.asn = asn;
        }
        let asn = end.agreement.asn;
        let families = end.agreement.families;
        let takes_several = end.neighbor.peering.session.add_path;
        let adds_its_as = !end.agreement.encoding.interior && !end.neighbor.terms.skip_first_as;
        // The dump's attributes are kept too, so that their address stays theirs.
        let mut prepended = AHashMap::new();
        let mut last = None;
        let mut new = Vec::new();
        for (Nlri { prefix, path_id }, (mut attributes, own_next_hop)) in routes {
            let is_first = last.replace(prefix) != Some(prefix);
            if !families[prefix.family()] || !is_first && !takes_several {
                continue;
            }
            if adds_its_as && attributes.path.first() != Some(asn) {
                let (_, longer) = prepended.entry(Arc::as_ptr(&attributes)).or_insert_with(|| {
                    let mut longer = Attributes::clone(&attributes);
                    longer.path.prepend(asn, 1);
                    (attributes.clone(), Arc::new(longer))
                });
                attributes = longer.clone();
            }
            let Entries { announced, .. } = match self.prefixes.get_mut(&prefix) {
                Some(known) => known,
                None => {
                    new.extend(is_first.then(|| (prefix, Entries::default())));
                    &mut new.last_mut().expect("its first route has added it").1
                }
            };
            if is_first {
                announced.retain(|other| other.session != session);
            }
            let next_hop = next_hop.clone().or(own_next_hop);
            announced.reserve_exact(1);
            announced.push(Announced { session, path_id, attributes, next_hop });
        }
        // A tree that is built whole is quicker to build, and smaller.
        if new.len() > self.prefixes.len() {
            new.extend(std::mem::take(&mut self.prefixes));
            self.prefixes = new.into_iter().collect();
        } else {
            self.prefixes.extend(new);
        }
    }
}
