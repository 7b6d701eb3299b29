//! What feeders announce, and what receivers must end with.

use crate::{attributes, data};
use ahash::AHashMap;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use steadyd_proto::mrt::Entry;
use steadyd_proto::{
    Asn, Attributes, Community, EncodedAttributes, Encoding, Family, NextHop, Packer, Prefix,
};

/// No feeder: the prefix must be absent.
pub(super) const NOBODY: u16 = u16::MAX;
const FIRST_FEEDER_AS: u32 = 4_100_000_000;

/// Speaker `n`, feeder or receiver, has this AS and this address.
pub(super) fn asn(n: usize) -> u32 {
    FIRST_FEEDER_AS + n as u32
}

pub(super) fn speaker_of(asn: u32) -> u16 {
    asn.wrapping_sub(FIRST_FEEDER_AS).min(NOBODY.into()) as u16
}

pub(super) fn address(n: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 1, (1 + n / 250) as u8, (1 + n % 250) as u8)
}

/// The /24s from 11.0.0.0 on, without 127.0.0.0/8.
pub(super) fn numbered(n: usize) -> Prefix {
    let block = n as u32 + (11 << 16);
    Prefix::new(
        ((block + if block >= 127 << 16 { 1 << 16 } else { 0 }) << 8).to_be_bytes().into(),
        24,
    )
    .unwrap()
}

#[derive(Default)]
pub(super) struct Table {
    /// Each feeder's UPDATEs.
    pub(super) feeds: Vec<Vec<u8>>,
    /// Each prefix's winning feeder, and the one that comes second.
    pub(super) winners: Arc<Vec<u16>>,
    pub(super) seconds: Vec<u16>,
    /// Empty if the prefixes are [`numbered`].
    index: AHashMap<Prefix, usize>,
    /// The prefix set of the policy, if there is one.
    pub(super) barred: Vec<Prefix>,
    /// Of a real table, each prefix with its origin AS.
    pub(super) origins: Vec<(Prefix, u32)>,
}

/// The policy also rejects paths through the first of these, or from the second, or through any of the rest.
pub(super) const BARRED_ASES: [u32; 4] = [6939, 4134, 64512, 64513];

pub(super) fn pack(
    out: &mut Vec<u8>,
    feeder: usize,
    attributes: &Attributes,
    prefixes: impl Iterator<Item = Prefix> + Clone,
) {
    let mut encoding = Encoding::MODERN;
    encoding.extended_message = false;
    let encoded = EncodedAttributes::new(attributes, true);
    let v6 = NextHop::Global("fd00:1::2".parse().unwrap());
    for (family, next_hop) in [(Family::Ipv4, NextHop::V4(address(feeder))), (Family::Ipv6, v6)] {
        Packer::new(out, encoding).announce(
            &encoded,
            next_hop,
            prefixes.clone().filter(|prefix| prefix.family() == family),
        );
    }
}

pub(super) fn invented(rng: &mut Rng, feeder: usize, length: usize) -> Attributes {
    let path: Vec<u32> =
        [asn(feeder)].into_iter().chain((1..length).map(|_| rng.u32(1..23_000))).collect();
    let mut attributes = attributes(&path);
    add_communities(rng, &mut attributes, 2);
    attributes
}

fn add_communities(rng: &mut Rng, attributes: &mut Attributes, total: usize) {
    while attributes.communities().len() < total {
        attributes.add_community(Community::new(rng.u16(1..4000), rng.u16(..500)));
    }
}

/// What the export to speaker `n` adds, if each has its own.
pub(super) fn tag(n: usize) -> Community {
    Community::new(64_000, n as u16)
}

/// Groups of 1 to 11, which will share attributes.
pub(super) fn groups<'a, T>(rng: &mut Rng, mut items: &'a [T]) -> Vec<&'a [T]> {
    std::iter::from_fn(|| items.split_off(..rng.usize(1..12).min(items.len().max(1)))).collect()
}

impl Table {
    #[inline]
    pub(super) fn index_of(&self, prefix: Prefix) -> Option<usize> {
        let (IpAddr::V4(address), true) = (prefix.address(), self.index.is_empty()) else {
            return self.index.get(&prefix).copied();
        };
        let block = address.to_bits() >> 8;
        let n = block.checked_sub(if block >= 128 << 16 { 12 << 16 } else { 11 << 16 })? as usize;
        (n < self.winners.len() && prefix.length() == 24).then_some(n)
    }

    /// The winners once feeder 0 has gone.
    pub(super) fn successors(&self) -> Arc<Vec<u16>> {
        let both = self.winners.iter().zip(&self.seconds);
        Arc::new(both.map(|(&winner, &second)| if winner == 0 { second } else { winner }).collect())
    }

    /// Feeders with the same prefixes, of which about six share their attributes.
    pub(super) fn shared(prefixes: usize, feeders: usize) -> Table {
        Table::overlapping(prefixes, feeders, groups, 2)
    }

    /// The same with attributes of its own for each prefix, and ten communities.
    pub(super) fn unshared(prefixes: usize, feeders: usize) -> Table {
        Table::overlapping(prefixes, feeders, |_, all| all.chunks(1).collect(), 10)
    }

    /// Each feeder has its own order. Paths have three to six ASes. For a prefix only one has three and
    /// only one has four, so every daemon must pick the same winner, and the same after that.
    fn overlapping(
        prefixes: usize,
        feeders: usize,
        group: for<'a> fn(&mut Rng, &'a [usize]) -> Vec<&'a [usize]>,
        communities: usize,
    ) -> Table {
        let mut rng = Rng::with_seed(1);
        let mut order = (0..prefixes).collect::<Vec<_>>();
        rng.shuffle(&mut order);
        let mut winners = vec![NOBODY; prefixes];
        let mut seconds = vec![NOBODY; prefixes];
        let lengths = [3u8, 4].into_iter().chain([5, 6].into_iter().cycle()).take(feeders.max(4));
        let with_lengths = |group| (group, Vec::from_iter(lengths.clone()));
        let mut sets = Vec::from_iter(group(&mut rng, &order).into_iter().map(with_lengths));
        for (group, lengths) in &mut sets {
            rng.shuffle(lengths);
            let mut ranking = Vec::from_iter(0..feeders as u16);
            ranking.sort_by_key(|&feeder| lengths[usize::from(feeder)]);
            for &n in *group {
                winners[n] = ranking[0];
                seconds[n] = ranking.get(1).copied().unwrap_or(NOBODY);
            }
        }
        let feed = |feeder: usize| {
            let mut wire = Vec::new();
            rng.shuffle(&mut sets);
            for (group, lengths) in &sets {
                let mut attributes = invented(&mut rng, feeder, lengths[feeder].into());
                add_communities(&mut rng, &mut attributes, communities);
                pack(&mut wire, feeder, &attributes, group.iter().map(|&n| numbered(n)));
            }
            wire
        };
        Table {
            feeds: (0..feeders).map(feed).collect(),
            winners: winners.into(),
            seconds,
            ..Table::default()
        }
    }

    /// UPDATEs of one prefix each for a [shared](Table::shared) table of four feeders, and the winners
    /// after them. In turn a winner withdraws, a second takes the lead, and a loser gets worse.
    pub(super) fn churn(&self, updates: usize) -> Table {
        let mut rng = Rng::with_seed(5);
        let mut winners = self.winners.to_vec();
        let mut feeds = vec![Vec::new(); self.feeds.len()];
        let mut order = Vec::from_iter(0..winners.len());
        rng.shuffle(&mut order);
        for (turn, n) in order.into_iter().take(updates).enumerate() {
            let winner = usize::from(winners[n]);
            let second = usize::from(self.seconds[n]);
            let prefix = [numbered(n)].into_iter();
            let (feeder, length) = match turn % 3 {
                0 => (winner, None),
                1 => (second, Some(2)),
                _ => ((winner + rng.usize(1..feeds.len())) % feeds.len(), Some(7)),
            };
            match length {
                None => Packer::new(&mut feeds[feeder], Encoding::MODERN).withdraw(prefix),
                Some(length) => {
                    pack(&mut feeds[feeder], feeder, &invented(&mut rng, feeder, length), prefix)
                }
            }
            if turn % 3 < 2 {
                winners[n] = second as u16;
            }
        }
        Table { feeds, winners: winners.into(), ..Table::default() }
    }

    /// Feeders with prefixes of their own.
    pub(super) fn separate(feeders: usize, each: usize) -> Table {
        let mut rng = Rng::with_seed(2);
        let feed = |feeder| {
            let mut wire = Vec::new();
            let own = (feeder * each..(feeder + 1) * each).map(numbered).collect::<Vec<_>>();
            for group in groups(&mut rng, &own) {
                let length = rng.usize(3..=6);
                pack(&mut wire, feeder, &invented(&mut rng, feeder, length), group.iter().copied());
            }
            wire
        };
        let winners = Arc::new((0..feeders * each).map(|n| (n / each) as u16).collect());
        Table { feeds: (0..feeders).map(feed).collect(), winners, ..Table::default() }
    }

    /// The real table of 2015, less the few routes on which vendors disagree.
    pub(super) fn of_2015(scale: f64) -> Table {
        let mut last = BTreeMap::new();
        let mut sets = Vec::new();
        for entry in data::mrt(&data::file("mrt/updates.et-header.2015.gz")) {
            let Entry::Update(_, update) = entry else { continue };
            update.withdrawn.iter().for_each(|route| _ = last.remove(&route.prefix));
            for route in update.announced {
                let mut attributes = Attributes::clone(&route.attributes);
                attributes.local_pref = None;
                attributes.path.prepend(Asn::new(asn(0)).unwrap(), 1);
                attributes.retain_communities(|community| community.parts()[0] != 0xffff);
                last.extend(route.prefixes.iter().map(|route| (route.prefix, sets.len())));
                sets.push((attributes, Vec::new()));
            }
        }
        last.into_iter().for_each(|(prefix, set)| sets[set].1.push(prefix));
        sets.retain(|(attributes, _)| !attributes.path.has_set());
        Table::filtered(sets, scale)
    }

    /// A real list of IPv4 and IPv6 prefixes, with invented paths.
    pub(super) fn dual_stack(scale: f64) -> Table {
        let list = String::from_utf8(data::read_with("zcat", &[], &data::file("prefixes.txt.gz")))
            .unwrap();
        let prefixes: BTreeSet<Prefix> = list.lines().map(|line| line.parse().unwrap()).collect();
        let mut rng = Rng::with_seed(3);
        let prefixes = Vec::from_iter(prefixes);
        let mut sets = Vec::new();
        for group in groups(&mut rng, &prefixes) {
            let length = rng.usize(3..=6);
            sets.push((invented(&mut rng, 0, length), group.to_vec()));
        }
        rng.shuffle(&mut sets);
        Table::filtered(sets, scale)
    }

    fn filtered(mut sets: Vec<(Attributes, Vec<Prefix>)>, scale: f64) -> Table {
        sets.truncate((sets.len() as f64 * scale) as usize);
        let reserved = ["0.0.0.0/8", "10.0.0.0/8", "198.18.0.0/15", "224.0.0.0/3"]
            .map(|text| text.parse::<Prefix>().unwrap());
        let mut table = Table::default();
        let mut wire = Vec::new();
        let mut winners = Vec::new();
        let mut all = Vec::new();
        for (attributes, prefixes) in &mut sets {
            prefixes.retain(|&p| {
                p.is_routable() && p.length() > 7 && !reserved.iter().any(|block| block.covers(p))
            });
            pack(&mut wire, 0, attributes, prefixes.iter().copied());
            let [through, from, others @ ..] = BARRED_ASES.map(|n| Asn::new(n).unwrap());
            let path = &attributes.path;
            let rejected = path.origin() == Some(from)
                || others.into_iter().chain([through]).any(|asn| path.contains(asn));
            winners.extend(prefixes.iter().map(|_| if rejected { NOBODY } else { 0 }));
            all.extend(prefixes.iter().copied());
            table.origins.extend(prefixes.iter().map(|&p| (p, path.origin().unwrap().get())));
        }
        for n in
            Rng::with_seed(4).choose_multiple(0..all.len(), (100_000.0 * scale.min(1.0)) as usize)
        {
            winners[n] = NOBODY;
            table.barred.push(all[n]);
        }
        table.barred.sort_unstable();
        (table.feeds, table.winners, table.index) =
            (vec![wire], winners.into(), all.into_iter().zip(0..).collect());
        table
    }
}
