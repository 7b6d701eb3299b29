//! Attributes as a table keeps them: a few words, in one block.
//!
//! The words are sections, each a head with its kind and length and then its values. A section says how
//! one attribute differs from what the sections before it have made, beginning with the default.

use super::{Aggregator, Attributes, Extras, NO_EXTRAS, Origin, UnknownAttribute, Weights};
use crate::{AsPath, Asn, Community, ExtendedCommunity, LargeCommunity};
use std::sync::Arc;

// The kinds of section.
const ORIGIN: u8 = 0;
const PATH: u8 = 1;
const MED: u8 = 2;
const LOCAL_PREF: u8 = 3;
const COMMUNITIES: u8 = 4;
/// It has no values. What follows are the changes of a policy.
const CHANGES: u8 = 5;
const LARGE_COMMUNITIES: u8 = 6;
const EXTENDED_COMMUNITIES: u8 = 7;
const ATOMIC_AGGREGATE: u8 = 8;
const AGGREGATOR: u8 = 9;
const ORIGINATOR: u8 = 10;
const CLUSTER_LIST: u8 = 11;
const ONLY_TO_CUSTOMER: u8 = 12;
const WEIGHTS: u8 = 13;
const UNKNOWN: u8 = 14;
const PARTIAL: u8 = 15;

/// A route's attributes as they came, and what a policy has changed in them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CompactAttributes(Box<[u32]>);

impl CompactAttributes {
    /// From the words of [`Attributes::compact_into`], and any of [`Attributes::compact_changes_into`].
    #[inline]
    pub fn new(original: &[u32], changes: &[u32]) -> CompactAttributes {
        CompactAttributes([original, changes].concat().into())
    }

    /// All its words, and so the attributes after the policy.
    #[inline]
    pub fn words(&self) -> &[u32] {
        &self.0
    }

    /// The words of the attributes as they came.
    #[inline]
    pub fn original(&self) -> &[u32] {
        let before = sections(&self.0).take_while(|&(kind, _)| kind != CHANGES);
        &self.0[..before.map(|(_, values)| 1 + values.len()).sum()]
    }

    /// The two that [`CompactAttributes::new`] takes.
    #[inline]
    pub fn parts(&self) -> (&[u32], &[u32]) {
        self.0.split_at(self.original().len())
    }

    /// The path after the policy, as [`AsPath::numbers`] gives it.
    #[inline]
    pub fn path(&self) -> &[u32] {
        sections(&self.0).filter(|&(kind, _)| kind == PATH).last().map_or(&[], |(_, path)| path)
    }
}

#[inline]
fn put(out: &mut Vec<u32>, kind: u8, values: impl IntoIterator<Item = u32>) {
    let head = out.len();
    out.push(0);
    out.extend(values);
    out[head] = ((out.len() - head - 1) as u32) << 8 | u32::from(kind);
}

#[inline]
fn sections(mut words: &[u32]) -> impl Iterator<Item = (u8, &[u32])> {
    std::iter::from_fn(move || {
        let head = *words.split_off_first()?;
        Some((head as u8, words.split_off(..(head >> 8) as usize)?))
    })
}

fn halves(number: u64) -> [u32; 2] {
    [(number >> 32) as u32, number as u32]
}

fn whole([high, low]: [u32; 2]) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

#[inline]
fn put_differences(out: &mut Vec<u32>, old: &Attributes, new: &Attributes) {
    let Attributes { origin, path, med, local_pref, communities, extras } = new;
    if *origin != old.origin {
        put(out, ORIGIN, [*origin as u32]);
    }
    if *path != old.path {
        put(out, PATH, path.numbers().iter().copied());
    }
    if *med != old.med {
        put(out, MED, *med);
    }
    if *local_pref != old.local_pref {
        put(out, LOCAL_PREF, *local_pref);
    }
    if *communities != old.communities {
        put(out, COMMUNITIES, communities.iter().map(|community| community.0));
    }
    if *extras != old.extras {
        put_rare_differences(out, old.extras(), new.extras());
    }
}

fn put_rare_differences(out: &mut Vec<u32>, old: &Extras, new: &Extras) {
    let Extras {
        large_communities,
        extended_communities,
        atomic_aggregate,
        aggregator,
        originator,
        cluster_list,
        only_to_customer,
        weights,
        unknown,
        partial,
    } = new;
    if *large_communities != old.large_communities {
        put(out, LARGE_COMMUNITIES, large_communities.iter().flat_map(|community| community.0));
    }
    if *extended_communities != old.extended_communities {
        let numbers = extended_communities.iter().map(|community| u64::from_be_bytes(community.0));
        put(out, EXTENDED_COMMUNITIES, numbers.flat_map(halves));
    }
    if *atomic_aggregate != old.atomic_aggregate {
        put(out, ATOMIC_AGGREGATE, atomic_aggregate.then_some(1));
    }
    if *aggregator != old.aggregator {
        put(out, AGGREGATOR, aggregator.iter().flat_map(|by| [by.asn.get(), by.address.to_bits()]));
    }
    if *originator != old.originator {
        put(out, ORIGINATOR, *originator);
    }
    if *cluster_list != old.cluster_list {
        put(out, CLUSTER_LIST, cluster_list.iter().copied());
    }
    if *only_to_customer != old.only_to_customer {
        put(out, ONLY_TO_CUSTOMER, *only_to_customer);
    }
    if *weights != old.weights {
        put(out, WEIGHTS, weights.iter().flat_map(|weights| weights.0));
    }
    if *unknown != old.unknown {
        put(out, UNKNOWN, unknown.iter().flat_map(unknown_words));
    }
    if *partial != old.partial {
        put(out, PARTIAL, halves(*partial));
    }
}

/// A head with its code and its length in bytes, and those bytes.
fn unknown_words(UnknownAttribute { code, value }: &UnknownAttribute) -> impl Iterator<Item = u32> {
    let word = |bytes: &[u8]| bytes.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte));
    [(value.len() as u32) << 8 | u32::from(*code)].into_iter().chain(value.chunks(4).map(word))
}

fn next_unknown(words: &mut &[u32]) -> Option<UnknownAttribute> {
    let head = *words.split_off_first()?;
    let len = (head >> 8) as usize;
    let bytes = words.split_off(..len.div_ceil(4))?.iter().flat_map(|word| word.to_le_bytes());
    Some(UnknownAttribute { code: head as u8, value: bytes.take(len).collect() })
}

impl Attributes {
    /// Appends the words that stand for it.
    #[doc(hidden)]
    #[inline]
    pub fn compact_into(&self, out: &mut Vec<u32>) {
        put_differences(out, &Attributes::default(), self);
    }

    /// Appends the words that say how it differs from what it was `before` a policy, if it does.
    #[doc(hidden)]
    #[inline]
    pub fn compact_changes_into(&self, before: &Attributes, out: &mut Vec<u32>) {
        let start = out.len();
        put(out, CHANGES, []);
        put_differences(out, before, self);
        if out.len() == start + 1 {
            out.pop();
        }
    }

    /// What some words stand for.
    #[doc(hidden)]
    #[inline]
    pub fn expand(words: &[u32]) -> Attributes {
        let mut attributes = Attributes::default();
        let mut extras = None;
        for (kind, values) in sections(words) {
            match kind {
                ORIGIN => {
                    attributes.origin = match values {
                        [1] => Origin::Egp,
                        [2] => Origin::Incomplete,
                        _ => Origin::Igp,
                    }
                }
                PATH => attributes.path = AsPath::from_numbers(values),
                MED => attributes.med = values.first().copied(),
                LOCAL_PREF => attributes.local_pref = values.first().copied(),
                COMMUNITIES => {
                    attributes.communities = values.iter().copied().map(Community).collect()
                }
                CHANGES => {}
                _ => set_rare(Arc::make_mut(extras.get_or_insert_default()), kind, values),
            }
        }
        attributes.extras = extras.filter(|extras| **extras != NO_EXTRAS);
        attributes
    }
}

fn set_rare(extras: &mut Extras, kind: u8, mut values: &[u32]) {
    let first = values.first().copied();
    let pairs = values.as_chunks().0.iter().copied();
    match kind {
        LARGE_COMMUNITIES => {
            extras.large_communities =
                values.as_chunks().0.iter().copied().map(LargeCommunity).collect();
        }
        EXTENDED_COMMUNITIES => {
            extras.extended_communities =
                pairs.map(|pair| ExtendedCommunity(whole(pair).to_be_bytes())).collect();
        }
        ATOMIC_AGGREGATE => extras.atomic_aggregate = first.is_some(),
        AGGREGATOR => {
            extras.aggregator = values.first_chunk().and_then(|&[asn, address]| {
                Some(Aggregator { asn: Asn::new(asn)?, address: address.into() })
            });
        }
        ORIGINATOR => extras.originator = first,
        CLUSTER_LIST => extras.cluster_list = values.to_vec(),
        ONLY_TO_CUSTOMER => extras.only_to_customer = first,
        WEIGHTS => extras.weights = values.first_chunk().copied().map(Weights),
        UNKNOWN => extras.unknown = std::iter::from_fn(|| next_unknown(&mut values)).collect(),
        _ => extras.partial = pairs.map(whole).sum(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Hop;
    use fastrand::Rng;

    /// Each attribute has one of a few values, so that two often agree in it.
    fn any(rng: &mut Rng) -> Attributes {
        let mut few =
            || Vec::from_iter((0..rng.u32(..3)).map(|n| (n + rng.u32(1..3)) * 0x0100_0001));
        let mut attributes = Attributes {
            origin: [Origin::Igp, Origin::Egp, Origin::Incomplete][few().len()],
            path: AsPath::from_hops(few().into_iter().map(Hop::As).chain([Hop::Set(&few())])),
            med: few().pop(),
            local_pref: few().pop(),
            ..Attributes::default()
        };
        few().into_iter().for_each(|number| attributes.add_community(Community(number)));
        let unknown =
            |n: u32| UnknownAttribute { code: n as u8, value: (0..n as u8 * 3 - 3).collect() };
        let extras = Extras {
            large_communities: few().into_iter().map(|n| LargeCommunity([1, n, 3])).collect(),
            extended_communities: few()
                .into_iter()
                .map(|n| ExtendedCommunity(whole([n, 7]).to_be_bytes()))
                .collect(),
            atomic_aggregate: few().is_empty(),
            aggregator: few().pop().map(|n| Aggregator { asn: Asn::TRANS, address: n.into() }),
            originator: few().pop(),
            cluster_list: few(),
            only_to_customer: few().pop(),
            weights: few().pop().map(|n| Weights([1, 2, n, 4, 5, 6])),
            unknown: few().into_iter().map(unknown).collect(),
            partial: few().pop().map_or(0, |n| whole([n, 1])),
        };
        if !few().is_empty() {
            attributes.edit_extras(|empty| *empty = extras);
        }
        attributes
    }

    #[test]
    fn attributes_come_back_as_they_were_before_and_after_any_change() {
        let mut rng = Rng::with_seed(0);
        for _ in 0..20_000 {
            let [before, after] = [any(&mut rng), any(&mut rng)];
            let mut words = Vec::new();
            before.compact_into(&mut words);
            let mut changes = Vec::new();
            before.compact_changes_into(&before, &mut changes);
            assert_eq!(changes, []);
            after.compact_changes_into(&before, &mut changes);
            let both = CompactAttributes::new(&words, &changes);
            assert_eq!(both.parts(), (&words[..], &changes[..]));
            assert_eq!(Attributes::expand(both.original()), before);
            assert_eq!(Attributes::expand(both.words()), after);
            assert_eq!(both.path(), after.path.numbers());
        }
    }
}
