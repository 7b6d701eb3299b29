//! Origin validation (RFC 6811).

use crate::covering::Covering;
use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;
use steadyd_proto::rtr::{Conflict, Roa};
use steadyd_proto::{Asn, PerFamily, Prefix};

/// What the ROAs say of a prefix and its origin.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Validity {
    /// A ROA allows this AS to originate it.
    Valid,
    /// Some ROA covers it, and none allows that.
    Invalid,
    /// No ROA covers it.
    NotFound,
}

impl Validity {
    /// Every state.
    pub const ALL: [Validity; 3] = [Validity::Valid, Validity::Invalid, Validity::NotFound];

    /// As policies write it.
    pub fn name(self) -> &'static str {
        ["valid", "invalid", "not-found"][self as usize]
    }
}

/// A ROA's AS and longest length, packed so that an IPv4 entry takes 16 bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(Rust, packed)]
struct Grant {
    asn: u32,
    max_length: u8,
}

fn pair(roa: Roa) -> (Prefix, Grant) {
    (roa.prefix, Grant { asn: roa.asn, max_length: roa.max_length })
}

/// The changes are merged into the bulk once they are a 32nd of it, or so many.
const MAX_CHANGES: usize = 32_768;

/// A set of ROAs. A cache changes a few at a time, so those stand beside the bulk, which successive sets
/// share.
#[derive(Clone, Default)]
pub struct Roas {
    bulk: Arc<Covering<Grant>>,
    /// None of these is in the bulk, and all of the next are.
    added: Covering<Grant>,
    removed: Covering<Grant>,
}

impl Roas {
    /// How many there are.
    pub fn counts(&self) -> PerFamily<usize> {
        let [bulk, added, removed] =
            [&*self.bulk, &self.added, &self.removed].map(Covering::counts);
        PerFamily::from_fn(|family| {
            bulk[family as usize] + added[family as usize] - removed[family as usize]
        })
    }

    /// Makes look-ups of these prefixes quicker, if they follow at once.
    pub fn warm(&self, prefixes: impl Iterator<Item = Prefix> + Clone) {
        self.bulk.warm(prefixes);
    }

    fn contains(&self, (prefix, grant): (Prefix, Grant)) -> bool {
        self.added.contains(prefix, grant)
            || self.bulk.contains(prefix, grant) && !self.removed.contains(prefix, grant)
    }

    /// The ROA of the longest covering prefix that names this AS, or any, and allows this length.
    fn nearest(&self, prefix: Prefix, asn: Option<Asn>, max_length: u8) -> Option<Roa> {
        let search = |all: &Covering<Grant>, can_be_removed: bool| {
            all.find(prefix, |length, grants| {
                let outer = prefix.truncate(length)?;
                let mut least = Grant { asn: asn.map_or(0, Asn::get), max_length };
                loop {
                    let found = grants.first_from(least)?;
                    asn.is_none_or(|asn| asn.get() == found.asn).then_some(())?;
                    if !(can_be_removed && self.removed.contains(outer, found)) {
                        return Some((Reverse(length), found));
                    }
                    least = Grant { max_length: found.max_length + 1, ..found };
                }
            })
        };
        let found = search(&self.bulk, true).into_iter().chain(search(&self.added, false));
        let (Reverse(length), grant) = found.min()?;
        Roa::new(prefix.truncate(length)?, grant.max_length, grant.asn)
    }

    /// A path that ends with an AS_SET has no origin, and no ROA allows it.
    #[inline]
    pub fn validity(&self, prefix: Prefix, origin: Option<Asn>) -> Validity {
        let covers = |changes: &Covering<Grant>| {
            changes.len() > 0 && changes.find(prefix, |_, _| Some(())).is_some()
        };
        let mut is_covered = false;
        let allowed = if covers(&self.added) || covers(&self.removed) {
            is_covered = self.nearest(prefix, None, 0).is_some();
            origin.and_then(|_| self.nearest(prefix, origin, prefix.length())).map(drop)
        } else {
            let wanted = origin.map(|asn| Grant { asn: asn.get(), max_length: prefix.length() });
            self.bulk.find(prefix, |_, grants| {
                is_covered = true;
                grants.first_from(wanted?).filter(|found| Asn::new(found.asn) == origin).map(drop)
            })
        };
        match (allowed, is_covered) {
            (Some(_), _) => Validity::Valid,
            (None, true) => Validity::Invalid,
            (None, false) => Validity::NotFound,
        }
    }

    /// The ROA that decides: one that allows the route, else one that names its AS, else the nearest.
    pub fn deciding(&self, prefix: Prefix, origin: Option<Asn>) -> Option<Roa> {
        let search = |asn, max_length| self.nearest(prefix, asn, max_length);
        let naming_origin =
            origin.and_then(|_| search(origin, prefix.length()).or(search(origin, 0)));
        naming_origin.or_else(|| search(None, 0))
    }

    /// The state and its cause, in words.
    pub(crate) fn explain(&self, prefix: Prefix, origin: Option<Asn>) -> String {
        let Some(roa) = self.deciding(prefix, origin) else {
            return "not-found: no ROA covers the prefix".into();
        };
        match origin {
            None => format!("invalid: the path ends with an AS_SET, and the ROA {roa} covers it"),
            Some(asn) if asn.get() != roa.asn => {
                format!("invalid: the origin is AS {asn}, and the ROA is {roa}")
            }
            Some(_) if prefix.length() > roa.max_length => {
                format!("invalid: it is too long for the ROA {roa}")
            }
            Some(_) => format!("valid: the ROA is {roa}"),
        }
    }

    /// The prefix of each ROA that only one of the two has, in no order. Some may come twice.
    pub fn differences<'a>(&'a self, other: &'a Roas) -> impl Iterator<Item = Prefix> {
        let has_other_bulk = !Arc::ptr_eq(&self.bulk, &other.bulk);
        let in_bulk =
            has_other_bulk.then(|| self.bulk.differences(&other.bulk)).into_iter().flatten();
        in_bulk
            .chain(self.added.differences(&other.added))
            .chain(self.removed.differences(&other.removed))
            .filter(move |&pair| !has_other_bulk || self.contains(pair) != other.contains(pair))
            .map(|(prefix, _)| prefix)
    }

    /// After these announcements and withdrawals.
    pub(super) fn after(&self, mut changes: Vec<(Roa, bool)>) -> Result<Roas, Conflict> {
        changes.sort_by_key(|&(roa, _)| roa);
        let mut toggled = Vec::new();
        for same in changes.chunk_by(|a, b| a.0 == b.0) {
            let (prefix, grant) = pair(same[0].0);
            let mut is_present = self.contains((prefix, grant));
            for &(_, is_announced) in same {
                match (is_present, is_announced) {
                    (true, true) => return Err(Conflict::DuplicateAnnouncement),
                    (false, false) => return Err(Conflict::UnknownWithdrawal),
                    _ => is_present = is_announced,
                }
            }
            if same.len() % 2 == 1 {
                toggled.push((prefix, grant));
            }
        }
        Ok(self.toggled(toggled))
    }

    /// With each of these removed if it is there, and otherwise added.
    fn toggled(&self, pairs: Vec<(Prefix, Grant)>) -> Roas {
        let merged = |bulk| Roas { bulk: Arc::new(bulk), ..Roas::default() };
        let earlier = self.added.len() + self.removed.len();
        let is_too_many = earlier + pairs.len() > (self.bulk.len() / 32).min(MAX_CHANGES);
        if is_too_many && earlier == 0 {
            return merged(self.bulk.toggled(pairs));
        }
        let (in_bulk, others): (Vec<_>, Vec<_>) =
            pairs.into_iter().partition(|&(prefix, grant)| self.bulk.contains(prefix, grant));
        let added = self.added.toggled(others);
        let removed = self.removed.toggled(in_bulk);
        if is_too_many {
            return merged(self.bulk.toggled(added.pairs().chain(removed.pairs())));
        }
        Roas { bulk: self.bulk.clone(), added, removed }
    }
}

impl FromIterator<Roa> for Roas {
    fn from_iter<I: IntoIterator<Item = Roa>>(roas: I) -> Roas {
        Roas { bulk: Arc::new(roas.into_iter().map(pair).collect()), ..Roas::default() }
    }
}

impl PartialEq for Roas {
    fn eq(&self, other: &Roas) -> bool {
        self.counts() == other.counts() && self.differences(other).next().is_none()
    }
}

impl Eq for Roas {}

impl fmt::Debug for Roas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Roas({:?})", self.counts())
    }
}
