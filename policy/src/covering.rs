//! Values by prefix, in a form that is small and quick to ask which prefixes cover another.
//!
//! The entries lie sorted in one array, and each points to the nearest prefix that encloses it. The
//! entry just before a prefix is then either its longest cover, or lies inside that cover. A trie of a
//! million prefixes would take several times the memory, and a wait for memory at each level.

use std::net::IpAddr;
use std::ops::Range;
use steadyd_proto::Prefix;

const NO_PARENT: u32 = u32::MAX;

/// The bits of an address of one family.
trait Address: Copy + Ord {
    fn first_bits(self) -> u32;
    fn shared_bits(self, other: Self) -> u32;
    fn to_ip(self) -> IpAddr;
}

impl Address for u32 {
    fn first_bits(self) -> u32 {
        self
    }

    fn shared_bits(self, other: u32) -> u32 {
        (self ^ other).leading_zeros()
    }

    fn to_ip(self) -> IpAddr {
        IpAddr::V4(self.into())
    }
}

impl Address for u128 {
    fn first_bits(self) -> u32 {
        (self >> 96) as u32
    }

    fn shared_bits(self, other: u128) -> u32 {
        (self ^ other).leading_zeros()
    }

    fn to_ip(self) -> IpAddr {
        IpAddr::V6(self.into())
    }
}

#[derive(Clone, Copy)]
struct Entry<A, V> {
    start: A,
    length: u8,
    value: V,
    /// The place of the last entry of the enclosing prefix.
    parent: u32,
}

impl<A: Address, V: Copy + Ord> Entry<A, V> {
    fn new(start: A, length: u8, value: V) -> Self {
        Entry { start, length, value, parent: NO_PARENT }
    }

    fn place(&self) -> (A, u8) {
        (self.start, self.length)
    }

    fn key(&self) -> (A, u8, V) {
        (self.start, self.length, self.value)
    }

    fn covers(&self, (start, length): (A, u8)) -> bool {
        self.length <= length && self.start.shared_bits(start) >= self.length.into()
    }

    fn pair(&self) -> (Prefix, V) {
        let prefix = Prefix::new(self.start.to_ip(), self.length);
        (prefix.expect("it was made of a prefix"), self.value)
    }
}

/// The entries of one family.
#[derive(Clone)]
struct Table<A, V> {
    entries: Vec<Entry<A, V>>,
    /// For each value of the first bits of an address, where the entries with those bits begin.
    buckets: Vec<u32>,
    /// An address's first 32 bits, shifted by this, are its bucket.
    shift: u32,
}

impl<A: Address, V: Copy + Ord> Table<A, V> {
    fn sorting(mut entries: Vec<Entry<A, V>>) -> Self {
        entries.sort_unstable_by_key(Entry::key);
        entries.dedup_by_key(|entry| entry.key());
        entries.shrink_to_fit();
        Table::of_sorted(entries)
    }

    fn of_sorted(mut entries: Vec<Entry<A, V>>) -> Self {
        let bits = entries.len().max(2).ilog2().min(18);
        let shift = 32 - bits;
        let mut buckets = vec![0; (1 << bits) + 1];
        for at in 0..entries.len() {
            let place = entries[at].place();
            let mut parent = (at as u32).wrapping_sub(1);
            while let Some(outer) = entries.get(parent as usize)
                && (outer.place() == place || !outer.covers(place))
            {
                parent = outer.parent;
            }
            entries[at].parent = parent;
            buckets[(place.0.first_bits() >> shift) as usize + 1] += 1;
        }
        for at in 1..buckets.len() {
            buckets[at] += buckets[at - 1];
        }
        Table { entries, buckets, shift }
    }

    /// The entries whose first bits are those of an address.
    #[inline]
    fn bucket(&self, start: A) -> Range<usize> {
        let bucket = (start.first_bits() >> self.shift) as usize;
        self.buckets[bucket] as usize..self.buckets[bucket + 1] as usize
    }

    /// The entries of the prefix whose last entry is at this place.
    #[inline]
    fn group(&self, last: usize) -> &[Entry<A, V>] {
        let place = self.entries[last].place();
        let before = &self.entries[..last];
        let first = match before.iter().rev().take(8).position(|entry| entry.place() != place) {
            Some(others) => last - others,
            None => before.partition_point(|entry| entry.place() < place),
        };
        &self.entries[first..=last]
    }

    #[inline]
    fn find<T>(
        &self,
        place: (A, u8),
        mut visit: impl FnMut(u8, &dyn Values<V>) -> Option<T>,
    ) -> Option<T> {
        let range = self.bucket(place.0);
        let after =
            range.start + self.entries[range].partition_point(|entry| entry.place() <= place);
        let mut at = after.wrapping_sub(1);
        while let Some(entry) = self.entries.get(at) {
            if entry.covers(place)
                && let Some(found) = visit(entry.length, &self.group(at))
            {
                return Some(found);
            }
            at = entry.parent as usize;
        }
        None
    }

    /// With each of these entries removed if it is there, and otherwise added.
    fn toggled(&self, mut changes: Vec<Entry<A, V>>) -> Self {
        changes.sort_unstable_by_key(Entry::key);
        let mut entries = Vec::with_capacity(self.entries.len() + changes.len());
        let mut rest = &self.entries[..];
        for change in changes {
            let before;
            (before, rest) =
                rest.split_at(rest.partition_point(|entry| entry.key() < change.key()));
            entries.extend_from_slice(before);
            match rest.split_first() {
                Some((same, after)) if same.key() == change.key() => rest = after,
                _ => entries.push(change),
            }
        }
        entries.extend_from_slice(rest);
        Table::of_sorted(entries)
    }

    fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (Prefix, V)> {
        let mut ours = &self.entries[..];
        let mut theirs = &other.entries[..];
        std::iter::from_fn(move || {
            let same = ours.iter().zip(theirs).take_while(|(a, b)| a.key() == b.key()).count();
            ours = &ours[same..];
            theirs = &theirs[same..];
            let is_ours =
                theirs.first().is_none_or(|b| ours.first().is_some_and(|a| a.key() < b.key()));
            let side = if is_ours { &mut ours } else { &mut theirs };
            side.split_off_first().map(Entry::pair)
        })
    }
}

/// The values of one prefix, in order.
pub(crate) trait Values<V> {
    /// The first that is at least this one.
    fn first_from(&self, least: V) -> Option<V>;
}

impl<A, V: Copy + Ord> Values<V> for &[Entry<A, V>] {
    #[inline]
    fn first_from(&self, least: V) -> Option<V> {
        self.get(self.partition_point(|entry| entry.value < least)).map(|entry| entry.value)
    }
}

/// A set of pairs of a prefix and a value. It does not change once it is made.
#[derive(Clone)]
pub(crate) struct Covering<V> {
    ipv4: Table<u32, V>,
    ipv6: Table<u128, V>,
}

type ByFamily<V> = (Vec<Entry<u32, V>>, Vec<Entry<u128, V>>);

fn by_family<V: Copy + Ord>(pairs: impl IntoIterator<Item = (Prefix, V)>) -> ByFamily<V> {
    let mut ipv4 = Vec::new();
    let mut ipv6 = Vec::new();
    for (prefix, value) in pairs {
        match prefix.address() {
            IpAddr::V4(start) => ipv4.push(Entry::new(start.to_bits(), prefix.length(), value)),
            IpAddr::V6(start) => ipv6.push(Entry::new(start.to_bits(), prefix.length(), value)),
        }
    }
    (ipv4, ipv6)
}

impl<V: Copy + Ord> Covering<V> {
    /// How many pairs it has of IPv4, and of IPv6.
    pub(crate) fn counts(&self) -> [usize; 2] {
        [self.ipv4.entries.len(), self.ipv6.entries.len()]
    }

    /// Visits the prefixes that cover this one, longest first, until `visit` gives something. That is
    /// passed each one's length and values.
    #[inline]
    pub(crate) fn find<T>(
        &self,
        prefix: Prefix,
        visit: impl FnMut(u8, &dyn Values<V>) -> Option<T>,
    ) -> Option<T> {
        match prefix.address() {
            IpAddr::V4(start) => self.ipv4.find((start.to_bits(), prefix.length()), visit),
            IpAddr::V6(start) => self.ipv6.find((start.to_bits(), prefix.length()), visit),
        }
    }

    /// Reads where searches for these prefixes will begin. The reads do not depend on each other, so
    /// their waits for memory overlap.
    pub(crate) fn warm(&self, prefixes: impl Iterator<Item = Prefix> + Clone) {
        let start = |prefix: Prefix| match prefix.address() {
            IpAddr::V4(start) => (true, self.ipv4.bucket(start.to_bits())),
            IpAddr::V6(start) => (false, self.ipv6.bucket(start.to_bits())),
        };
        let starts: Vec<(bool, Range<usize>)> = prefixes.map(start).collect();
        let parent = |is_ipv4, at: usize| match is_ipv4 {
            true => self.ipv4.entries.get(at).map_or(0, |entry| entry.parent),
            false => self.ipv6.entries.get(at).map_or(0, |entry| entry.parent),
        };
        let ends = |(is_ipv4, range): (bool, Range<usize>)| {
            parent(is_ipv4, range.start.wrapping_sub(1))
                ^ parent(is_ipv4, range.end.wrapping_sub(1))
        };
        std::hint::black_box(starts.into_iter().map(ends).fold(0, |all, one| all ^ one));
    }

    pub(crate) fn len(&self) -> usize {
        self.ipv4.entries.len() + self.ipv6.entries.len()
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = (Prefix, V)> {
        self.ipv4.entries.iter().map(Entry::pair).chain(self.ipv6.entries.iter().map(Entry::pair))
    }

    pub(crate) fn contains(&self, prefix: Prefix, value: V) -> bool {
        let is_it = |length, values: &dyn Values<V>| {
            Some(length == prefix.length() && values.first_from(value) == Some(value))
        };
        self.find(prefix, is_it).unwrap_or(false)
    }

    /// With each of these pairs removed if it is there, and otherwise added. None may come twice.
    pub(crate) fn toggled(&self, pairs: impl IntoIterator<Item = (Prefix, V)>) -> Self {
        let (ipv4, ipv6) = by_family(pairs);
        Covering { ipv4: self.ipv4.toggled(ipv4), ipv6: self.ipv6.toggled(ipv6) }
    }

    /// The pairs that only one of the two has.
    pub(crate) fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (Prefix, V)> {
        self.ipv4.differences(&other.ipv4).chain(self.ipv6.differences(&other.ipv6))
    }
}

impl<V: Copy + Ord> FromIterator<(Prefix, V)> for Covering<V> {
    fn from_iter<I: IntoIterator<Item = (Prefix, V)>>(pairs: I) -> Self {
        let (ipv4, ipv6) = by_family(pairs);
        Covering { ipv4: Table::sorting(ipv4), ipv6: Table::sorting(ipv6) }
    }
}

impl<V: Copy + Ord> Default for Covering<V> {
    fn default() -> Self {
        Covering::from_iter([])
    }
}
