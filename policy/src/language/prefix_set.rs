//! Ranges of prefixes, and sets of them.

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use std::{fmt, str::FromStr};
use steadyd_proto::{Escaped, Family, Prefix};

/// `P [ge N] [le N]`: the prefixes inside `P` with a length in a range.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PrefixRange {
    prefix: Prefix,
    shortest: u8,
    longest: u8,
}

impl PrefixRange {
    /// Without bounds it is the prefix alone; with `ge` alone it reaches to single addresses.
    pub(super) fn new(prefix: Prefix, ge: Option<u8>, le: Option<u8>) -> Result<Self, String> {
        let length = prefix.length();
        let bits = prefix.family().bits();
        let shortest = ge.unwrap_or(length);
        let longest = le.or(ge.and(Some(bits))).unwrap_or(length);
        if !(length <= shortest && shortest <= longest && longest <= bits) {
            return Err(format!(
                "the lengths of {prefix} must keep {length} <= ge <= le <= {bits}"
            ));
        }
        Ok(PrefixRange { prefix, shortest, longest })
    }

    pub(super) fn whole(family: Family) -> PrefixRange {
        let prefix = Prefix::new(family.unspecified(), 0).expect("length 0 is valid");
        PrefixRange { prefix, shortest: 0, longest: family.bits() }
    }

    /// Whether the prefix is one of them.
    pub fn contains(&self, prefix: Prefix) -> bool {
        (self.shortest..=self.longest).contains(&prefix.length()) && self.prefix.covers(prefix)
    }
}

impl FromStr for PrefixRange {
    type Err = String;

    fn from_str(text: &str) -> Result<PrefixRange, String> {
        let shape = || format!("`{}` is not of the form PREFIX [ge N] [le N]", Escaped(text));
        let length = |word: &str| word.parse().map(Some).map_err(|_| shape());
        let (prefix, ge, le) = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [prefix] => (prefix, None, None),
            [prefix, "ge", ge] => (prefix, length(ge)?, None),
            [prefix, "le", le] => (prefix, None, length(le)?),
            [prefix, "ge", ge, "le", le] => (prefix, length(ge)?, length(le)?),
            _ => return Err(shape()),
        };
        PrefixRange::new(prefix.parse().map_err(|e| format!("{e}"))?, ge, le)
    }
}

/// A union of ranges. A lookup costs the same at any size.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct PrefixSet {
    /// The ranges of one prefix, which most of a long list are.
    exact: ahash::AHashSet<Prefix>,
    /// For each base prefix of the others, one bit for each length from 0 to 128.
    lengths: JointPrefixMap<IpNet, [u8; 17]>,
}

impl PrefixSet {
    /// Whether any range holds the prefix.
    pub fn contains(&self, prefix: Prefix) -> bool {
        let length = usize::from(prefix.length());
        let admits = |bits: &[u8; 17]| bits[length / 8] >> (length % 8) & 1 == 1;
        self.exact.contains(&prefix)
            || !self.lengths.is_empty() && self.lengths.cover_values(&prefix.into()).any(admits)
    }
}

impl FromIterator<PrefixRange> for PrefixSet {
    fn from_iter<I: IntoIterator<Item = PrefixRange>>(ranges: I) -> PrefixSet {
        let mut set = PrefixSet::default();
        for range in ranges {
            if range.longest == range.prefix.length() {
                set.exact.insert(range.prefix);
                continue;
            }
            let bits = set.lengths.entry(range.prefix.into()).or_default();
            for length in usize::from(range.shortest)..=usize::from(range.longest) {
                bits[length / 8] |= 1 << (length % 8);
            }
        }
        set
    }
}

impl fmt::Debug for PrefixSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PrefixSet({} prefixes)", self.exact.len() + self.lengths.len())
    }
}
