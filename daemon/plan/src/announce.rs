//! What programs and routers outside the plan announce: a small TOML file, or an MRT dump.

use crate::input::{Texts, read_toml};
use crate::{Announced, Plan};
use anyhow::{Context, anyhow, bail, ensure};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use steadyd_policy::Probe;
use steadyd_proto::mrt::{Entry, Peer, Reader};
use steadyd_proto::session::ExpectedAs;
use steadyd_proto::{AsPath, Asn, Attributes, Escaped, Hop, NextHop, Origin, Prefix};
use steadyd_rib::runtime::entry_name;
use steadyd_rib::{AnnouncedAttributes, own_route};

const MAX_RECORD_LEN: usize = 16 << 20;

type Routes = BTreeMap<Prefix, Arc<Attributes>>;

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
            return self.announce_dump(path).with_context(|| path.display().to_string());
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
                    .map(|text| Ok((text.parse()?, attributes.clone())))
                    .collect::<anyhow::Result<_>>()?
            }
            (None, Some(dump)) => {
                let dump = directory.join(dump);
                let mut tables = self
                    .read_dump(&dump, |peer| {
                        announce.peer.is_none_or(|wanted| peer.address == wanted)
                    })
                    .with_context(|| dump.display().to_string())?;
                let peers: Vec<_> =
                    tables.keys().take(8).map(|peer| peer.address.to_string()).collect();
                ensure!(
                    tables.len() == 1,
                    "{} has routes from {} peers that fit: set `peer` to the address of one, such as [{}]",
                    dump.display(),
                    tables.len(),
                    peers.join(", ")
                );
                tables.pop_first().map(|(_, routes)| routes).unwrap_or_default()
            }
            _ => bail!("give either `prefix` or `mrt`"),
        };
        self.hear(session, routes, announce.next_hop.map(|address| Arc::new(address.into())));
        Ok(())
    }

    /// Each of the dump's peers speaks as the neighbor that has its address, or else its AS.
    fn announce_dump(&mut self, path: &Path) -> anyhow::Result<()> {
        let strangers =
            self.sessions.iter().enumerate().filter(|(_, session)| session.twin.is_none());
        let strangers: Vec<_> = strangers
            .map(|(at, session)| {
                (at, session.neighbor.peering.fixed_address(), session.agreement.asn.get())
            })
            .collect();
        let tables = self.read_dump(path, |peer| {
            strangers
                .iter()
                .any(|&(_, address, asn)| address == Some(peer.address) || asn == peer.asn)
        })?;
        ensure!(
            !tables.is_empty(),
            "no peer in it has the address or AS of an outside neighbor: name one with `mrt` in an announcements file"
        );
        for (session, address, asn) in strangers {
            let by_address = tables.iter().find(|(peer, _)| Some(peer.address) == address);
            let by_as = tables.iter().filter(|(peer, _)| peer.asn == asn && by_address.is_none());
            by_address
                .into_iter()
                .chain(by_as)
                .for_each(|(_, routes)| self.hear(session, routes.clone(), None));
        }
        Ok(())
    }

    /// The neighbor's AS is put in front of a path that lacks it, unless it is a route server.
    fn hear(&mut self, session: usize, routes: Routes, next_hop: Option<Arc<NextHop>>) {
        let end = &mut self.sessions[session];
        let expected = &end.neighbor.peering.session.expected;
        let first = routes.values().find_map(|attributes| attributes.path.first());
        if let Some(asn) =
            first.filter(|&asn| !matches!(expected, ExpectedAs::Exactly(_)) && expected.admits(asn))
        {
            end.agreement.asn = asn;
        }
        let asn = end.agreement.asn;
        let families = end.agreement.families;
        for (prefix, mut attributes) in
            routes.into_iter().filter(|(prefix, _)| families[prefix.family()])
        {
            if attributes.path.first() != Some(asn)
                && !end.agreement.encoding.interior
                && !end.neighbor.terms.skip_first_as
            {
                Arc::make_mut(&mut attributes).path.prepend(asn, 1);
            }
            let announced = &mut self.prefixes.entry(prefix).or_default().announced;
            announced.retain(|other| other.session != session);
            announced.push(Announced { session, attributes, next_hop: next_hop.clone() });
        }
    }

    /// What each wanted peer announces at the end of the dump.
    fn read_dump(
        &mut self,
        path: &Path,
        wanted: impl Fn(Peer) -> bool,
    ) -> anyhow::Result<BTreeMap<Peer, Routes>> {
        let mut file = BufReader::new(File::open(path)?);
        let mut input: Box<dyn Read> = match file.fill_buf()? {
            [0x1f, 0x8b, ..] => {
                Box::new(BufReader::new(flate2::bufread::MultiGzDecoder::new(file)))
            }
            [b'B', b'Z', b'h', ..] => {
                Box::new(BufReader::new(bzip2::bufread::MultiBzDecoder::new(file)))
            }
            _ => Box::new(file),
        };
        let (mut reader, mut tables) = (Reader::default(), BTreeMap::<Peer, Routes>::new());
        let mut header = [0; Reader::HEADER_LEN];
        let mut body = Vec::new();
        for number in 1u64.. {
            if input.read(&mut header[..1]).is_ok_and(|len| len == 0) {
                break;
            }
            let whole = input.read_exact(&mut header[1..]).is_ok() && {
                ensure!(
                    Reader::body_len(&header) <= MAX_RECORD_LEN,
                    "this is neither MRT nor named .toml: record {number} is impossibly long"
                );
                body.resize(Reader::body_len(&header), 0);
                input.read_exact(&mut body).is_ok()
            };
            if !whole {
                self.notes.insert(format!(
                    "{} is cut off or damaged in record {number}; the ones before it are used",
                    path.display()
                ));
                break;
            }
            for entry in reader.read(&header, &body).with_context(|| format!("record {number}"))? {
                match entry {
                    Entry::Update(peer, update) if wanted(peer) => {
                        let routes = tables.entry(peer).or_default();
                        update
                            .withdrawn
                            .iter()
                            .for_each(|route| drop(routes.remove(&route.prefix)));
                        update.announced.iter().for_each(|a| {
                            routes.extend(
                                a.prefixes.iter().map(|route| (route.prefix, a.attributes.clone())),
                            )
                        });
                    }
                    Entry::Down(peer) => drop(tables.remove(&peer)),
                    _ => {}
                }
            }
        }
        Ok(tables)
    }
}
