//! The routes of an MRT dump, and which neighbors its peers stand for.

use crate::{Plan, some_of};
use anyhow::{Context, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use steadyd_proto::mrt::{Entry, Peer, Reader};
use steadyd_proto::{Asn, Attributes, Family, NextHop, Nlri};
use steadyd_rib::host::is_link_local;

const MAX_RECORD_LEN: usize = 16 << 20;

/// Each has a next hop if that is not its sender. Those of one prefix stand together.
pub(crate) type Routes = Vec<(Nlri, (Arc<Attributes>, Option<Arc<NextHop>>))>;

/// What a peer has said of each route, in order. `None` is a withdrawal.
type History = Vec<(Nlri, Option<(Arc<Attributes>, NextHop)>)>;

/// Keeps the last word on each route.
fn settle(history: &mut History) {
    history.reverse();
    history.sort_by_key(|(route, _)| *route);
    history.dedup_by_key(|(route, _)| *route);
    history.retain(|(_, state)| state.is_some());
}

impl Plan {
    /// Another router's next hops say nothing about our neighbor's. Nor does a neighbor's address in the
    /// other family, or on its link, tell whose next hop it is.
    fn routes_of(&self, session: usize, peer: Peer, history: &History) -> Routes {
        let is_the_neighbor = self.address_at(session) == Some(peer.address);
        let is_of_another = |next_hop: &NextHop| {
            let address = next_hop.address();
            is_the_neighbor
                && address != peer.address
                && Family::of(address) == Family::of(peer.address)
                && !is_link_local(address)
                && !is_link_local(peer.address)
        };
        let route = |(route, state): &(Nlri, Option<(Arc<Attributes>, NextHop)>)| {
            let (attributes, next_hop) = state.clone()?;
            Some((*route, (attributes, Some(next_hop).filter(is_of_another).map(Arc::new))))
        };
        history.iter().filter_map(route).collect()
    }

    fn address_at(&self, session: usize) -> Option<IpAddr> {
        self.sessions[session].neighbor.peering.fixed_address()
    }

    /// The routes of a dump's only peer, or of the one with this address.
    pub(crate) fn table_of_one(
        &mut self,
        path: &Path,
        address: Option<IpAddr>,
        session: usize,
    ) -> anyhow::Result<Routes> {
        let is_wanted = |peer: Peer| address.is_none_or(|wanted| peer.address == wanted);
        let tables = read(path, is_wanted, &mut self.notes);
        let mut tables = tables.with_context(|| path.display().to_string())?;
        tables.retain(|&peer, _| is_wanted(peer));
        ensure!(
            tables.len() == 1,
            "{} has routes from {} peers that fit: set `peer` to the address of one, such as [{}]",
            path.display(),
            tables.len(),
            some_of(tables.keys().map(|peer| peer.address))
        );
        Ok(tables.iter().flat_map(|(&peer, table)| self.routes_of(session, peer, table)).collect())
    }

    /// The outside neighbors that a peer can be: by its address and AS, by an address that is not
    /// link-local, and by its AS.
    fn likenesses(&self, peer: Peer) -> [Vec<usize>; 3] {
        let strangers = (0..self.sessions.len()).filter(|&at| self.sessions[at].twin.is_none());
        let has_address = |&at: &usize| self.address_at(at) == Some(peer.address);
        let may_have_as = |&at: &usize| {
            let expected = &self.sessions[at].neighbor.peering.session.expected;
            Asn::new(peer.asn).is_some_and(|asn| expected.admits(asn))
        };
        [
            strangers.clone().filter(has_address).filter(may_have_as).collect(),
            strangers
                .clone()
                .filter(|at| has_address(at) && !is_link_local(peer.address))
                .collect(),
            strangers.filter(|&at| self.sessions[at].agreement.asn.get() == peer.asn).collect(),
        ]
    }

    /// Each of a dump's peers speaks as the neighbors that are most like it.
    pub(crate) fn tables_by_neighbor(
        &mut self,
        path: &Path,
    ) -> anyhow::Result<Vec<(usize, Routes)>> {
        let mut notes = BTreeSet::new();
        let is_wanted = |peer| self.likenesses(peer).iter().any(|found| !found.is_empty());
        let tables = read(path, is_wanted, &mut notes)?;
        let mut roles = BTreeMap::<Peer, Vec<usize>>::new();
        for likeness in 0..3 {
            let taken = BTreeSet::from_iter(roles.values().flatten().copied());
            for &peer in tables.keys() {
                let sessions = roles.entry(peer).or_default();
                if sessions.is_empty() {
                    let found = &self.likenesses(peer)[likeness];
                    sessions.extend(found.iter().filter(|at| !taken.contains(at)));
                }
            }
        }
        ensure!(
            roles.values().any(|sessions| !sessions.is_empty()),
            "no peer in it has the address or AS of an outside neighbor: name one with `mrt` in an announcements file"
        );
        let file = path.display();
        let mut unused = Vec::new();
        for (peer, sessions) in &roles {
            let name = format!("{} in AS {}", peer.address, peer.asn);
            match sessions.len() {
                // That is the router which has written the dump.
                0 if peer.address.is_unspecified() => {}
                0 => unused.push(name),
                1 => {}
                _ => drop(notes.insert(format!(
                    "{file}: the routes of {name} are taken to come over each of {}; to name one, use `mrt` in an announcements file",
                    some_of(sessions.iter().map(|&at| self.session_name(at)))
                ))),
            }
        }
        notes.extend((!unused.is_empty()).then(|| {
            format!("{file}: these peers are no neighbors, and are left out: {}", some_of(&unused))
        }));
        self.notes.extend(notes);
        let pairs = roles.iter().flat_map(|(&peer, all)| all.iter().map(move |&at| (at, peer)));
        Ok(pairs.map(|(at, peer)| (at, self.routes_of(at, peer, &tables[&peer]))).collect())
    }
}

fn open(path: &Path) -> std::io::Result<Box<dyn Read>> {
    let mut file = BufReader::new(File::open(path)?);
    Ok(match file.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(BufReader::new(flate2::bufread::MultiGzDecoder::new(file))),
        [b'B', b'Z', b'h', ..] => {
            Box::new(BufReader::new(bzip2::bufread::MultiBzDecoder::new(file)))
        }
        _ => Box::new(file),
    })
}

/// What each peer announces at the end of the dump, sorted. One that is not wanted is listed without routes.
fn read(
    path: &Path,
    is_wanted: impl Fn(Peer) -> bool,
    notes: &mut BTreeSet<String>,
) -> anyhow::Result<BTreeMap<Peer, History>> {
    let mut input = open(path)?;
    let mut reader = Reader::default();
    let mut tables = BTreeMap::<Peer, Option<History>>::new();
    let mut header = [0; Reader::HEADER_LEN];
    let mut body = Vec::new();
    for number in 1u64.. {
        if input.read(&mut header[..1]).is_ok_and(|len| len == 0) {
            break;
        }
        let is_whole = input.read_exact(&mut header[1..]).is_ok() && {
            ensure!(
                Reader::body_len(&header) <= MAX_RECORD_LEN,
                "this is neither MRT nor named .toml: record {number} is impossibly long"
            );
            body.resize(Reader::body_len(&header), 0);
            input.read_exact(&mut body).is_ok()
        };
        if !is_whole {
            notes.insert(format!(
                "{} is cut off or damaged in record {number}; the ones before it are used",
                path.display()
            ));
            break;
        }
        for entry in reader.read(&header, &body).with_context(|| format!("record {number}"))? {
            match entry {
                Entry::Update(peer, update) => {
                    let history =
                        tables.entry(peer).or_insert_with(|| is_wanted(peer).then(Vec::new));
                    history.iter_mut().for_each(|history| record(&update, history));
                }
                Entry::Down(peer) => drop(tables.remove(&peer)),
                _ => {}
            }
        }
    }
    tables.values_mut().flatten().for_each(settle);
    Ok(tables.into_iter().map(|(peer, history)| (peer, history.unwrap_or_default())).collect())
}

fn record(update: &steadyd_proto::Update, history: &mut History) {
    /// So a long recording takes memory by its routes, and not by its UPDATEs.
    const UNSETTLED: usize = 1 << 20;
    if history.len() >= UNSETTLED && history.len() + update.prefix_count() > history.capacity() {
        settle(history);
        history.reserve(history.len());
    }
    history.extend(update.withdrawn.iter().map(|&route| (route, None)));
    for routes in &update.announced {
        let state = || Some((routes.attributes.clone(), routes.next_hop));
        history.extend(routes.prefixes.iter().map(|&route| (route, state())));
    }
}
