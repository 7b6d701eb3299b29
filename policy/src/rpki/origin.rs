//! Origin validation (RFC 6811).

use crate::covering::Covering;
use std::fmt;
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

/// A set of ROAs.
#[derive(Clone, Default)]
pub struct Roas(Covering<Grant>);

impl Roas {
    /// How many there are.
    pub fn counts(&self) -> PerFamily<usize> {
        PerFamily::from_fn(|family| self.0.counts()[family as usize])
    }

    /// A path that ends with an AS_SET has no origin, and no ROA allows it.
    #[inline]
    pub fn validity(&self, prefix: Prefix, origin: Option<Asn>) -> Validity {
        let mut is_covered = false;
        let wanted = origin.map(|asn| Grant { asn: asn.get(), max_length: prefix.length() });
        let allowed = self.0.find(prefix, |_, grants| {
            is_covered = true;
            grants.first_from(wanted?).filter(|found| Asn::new(found.asn) == origin)
        });
        match (allowed, is_covered) {
            (Some(_), _) => Validity::Valid,
            (None, true) => Validity::Invalid,
            (None, false) => Validity::NotFound,
        }
    }

    /// The ROA that decides: one that allows the route, else one that names its AS, else the nearest.
    pub fn deciding(&self, prefix: Prefix, origin: Option<Asn>) -> Option<Roa> {
        let search = |asn: Option<Asn>, max_length| {
            self.0.find(prefix, |length, grants| {
                let found =
                    grants.first_from(Grant { asn: asn.map_or(0, Asn::get), max_length })?;
                Roa::new(prefix.truncate(length)?, found.max_length, found.asn)
                    .filter(|roa| asn.is_none_or(|asn| asn.get() == roa.asn))
            })
        };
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

    /// The prefix of each ROA that only one of the two has.
    pub fn differences<'a>(&'a self, other: &'a Roas) -> impl Iterator<Item = Prefix> {
        self.0.differences(&other.0)
    }

    /// After these announcements and withdrawals.
    pub(super) fn after(&self, mut changes: Vec<(Roa, bool)>) -> Result<Roas, Conflict> {
        changes.sort_by_key(|&(roa, _)| roa);
        let mut toggled = Vec::new();
        for same in changes.chunk_by(|a, b| a.0 == b.0) {
            let (prefix, grant) = pair(same[0].0);
            let mut is_present = self.0.contains(prefix, grant);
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
        Ok(Roas(self.0.toggled(toggled)))
    }
}

impl FromIterator<Roa> for Roas {
    fn from_iter<I: IntoIterator<Item = Roa>>(roas: I) -> Roas {
        Roas(roas.into_iter().map(pair).collect())
    }
}

impl PartialEq for Roas {
    fn eq(&self, other: &Roas) -> bool {
        self.0.counts() == other.0.counts() && self.differences(other).next().is_none()
    }
}

impl Eq for Roas {}

impl fmt::Debug for Roas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Roas({:?})", self.counts())
    }
}
