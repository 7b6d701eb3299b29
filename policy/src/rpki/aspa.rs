//! Path verification by ASPA (draft-ietf-sidrops-aspa-verification, 5).
//!
//! A path without a leak climbs from customers to providers, crosses at most one peering, and then
//! descends. The draft measures how far the climb can reach from each end, and how far it surely does.

use ahash::AHashMap;
use smallvec::SmallVec;
use std::fmt;
use steadyd_proto::rtr::Conflict;
use steadyd_proto::{AsPath, Asn, Role};

/// What the ASPAs say of a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum PathValidity {
    /// They show that it has no leak.
    Valid,
    /// They show that it has one, or it is a path that cannot be verified.
    Invalid,
    /// Too few of its ASes have a record.
    Unknown,
}

impl PathValidity {
    /// Every state.
    pub const ALL: [PathValidity; 3] =
        [PathValidity::Valid, PathValidity::Invalid, PathValidity::Unknown];

    /// As policies write it.
    pub fn name(self) -> &'static str {
        ["valid", "invalid", "unknown"][self as usize]
    }
}

/// Where a climb ends: at this AS, whose record lacks the next, or which has no record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stop {
    NotProvider { customer: Asn, next: Asn },
    NoRecord(Asn),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Cause {
    Unverifiable(&'static str),
    /// The end of the climb from the origin, and of that from the neighbor.
    Stops([Option<Stop>; 2]),
}

/// A path's state. It prints with the records that decided.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PathVerdict {
    /// The state.
    pub validity: PathValidity,
    cause: Cause,
}

/// How many ASes a climb holds, and what ends it.
#[derive(Clone, Copy, Default)]
struct Ramp(usize, Option<Stop>);

/// For each AS that has published them, its providers.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Aspas(AHashMap<u32, Box<[u32]>>);

impl Aspas {
    /// How many ASes have a record.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub(super) fn providers(&self) -> usize {
        self.0.values().map(|providers| providers.len()).sum()
    }

    /// An empty list removes the record.
    pub(super) fn replace(
        &mut self,
        customer: u32,
        mut providers: Vec<u32>,
    ) -> Result<(), Conflict> {
        if providers.is_empty() {
            return self.0.remove(&customer).map(drop).ok_or(Conflict::UnknownWithdrawal);
        }
        providers.sort_unstable();
        providers.dedup();
        self.0.insert(customer, providers.into());
        Ok(())
    }

    /// The ASes whose records differ between the two.
    pub fn differences<'a>(&'a self, other: &'a Aspas) -> impl Iterator<Item = Asn> {
        let changed = self.0.iter().filter(|&(asn, providers)| other.0.get(asn) != Some(providers));
        let added = other.0.iter().filter(|(asn, _)| !self.0.contains_key(asn));
        changed.chain(added).filter_map(|(&asn, _)| Asn::new(asn))
    }

    /// The longest that the climb along these ASes can be, and the shortest.
    fn ramps(&self, asns: impl Iterator<Item = Asn> + Clone, len: usize) -> [Ramp; 2] {
        let mut shortest = None;
        for (at, (customer, next)) in (1..).zip(asns.clone().zip(asns.skip(1))) {
            match self.0.get(&customer.get()) {
                None => shortest = shortest.or(Some(Ramp(at, Some(Stop::NoRecord(customer))))),
                Some(providers) if providers.binary_search(&next.get()).is_ok() => {}
                Some(_) => {
                    let longest = Ramp(at, Some(Stop::NotProvider { customer, next }));
                    return [longest, shortest.unwrap_or(longest)];
                }
            }
        }
        [Ramp(len, None), shortest.unwrap_or(Ramp(len, None))]
    }

    /// For a path from a neighbor in this AS, which is that to us.
    pub fn verify(&self, path: &AsPath, neighbor: Asn, role: Role) -> PathVerdict {
        let flaw = if path.is_empty() {
            Some("the path is empty")
        } else if path.has_set() {
            Some("the path holds an AS_SET")
        } else if role != Role::RouteServer && path.first() != Some(neighbor) {
            Some("the path does not start with the neighbor's AS")
        } else {
            None
        };
        if let Some(flaw) = flaw {
            return PathVerdict {
                validity: PathValidity::Invalid,
                cause: Cause::Unverifiable(flaw),
            };
        }
        let mut asns: SmallVec<[Asn; 16]> = path.asns().collect();
        asns.dedup();
        let up = self.ramps(asns.iter().rev().copied(), asns.len());
        // Only a provider may send us a route that has already descended.
        let down = match role {
            Role::Provider => self.ramps(asns.iter().copied(), asns.len()),
            _ => Default::default(),
        };
        for (bound, validity) in
            [PathValidity::Invalid, PathValidity::Unknown].into_iter().enumerate()
        {
            if up[bound].0 + down[bound].0 < asns.len() {
                return PathVerdict { validity, cause: Cause::Stops([up[bound].1, down[bound].1]) };
            }
        }
        PathVerdict { validity: PathValidity::Valid, cause: Cause::Stops([None; 2]) }
    }
}

/// Several records of one AS count as their union. One without providers says that it has none.
impl FromIterator<(u32, Vec<u32>)> for Aspas {
    fn from_iter<I: IntoIterator<Item = (u32, Vec<u32>)>>(records: I) -> Aspas {
        let mut lists = AHashMap::<u32, Vec<u32>>::new();
        for (customer, providers) in records {
            lists.entry(customer).or_default().extend(providers);
        }
        let mut aspas = Aspas::default();
        for (customer, providers) in lists {
            aspas.replace(customer, if providers.is_empty() { vec![0] } else { providers }).ok();
        }
        aspas
    }
}

impl fmt::Display for PathVerdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.validity.name())?;
        let stops = match self.cause {
            Cause::Unverifiable(flaw) => return write!(f, ": {flaw}"),
            Cause::Stops(stops) => stops,
        };
        for (stop, before) in stops.into_iter().flatten().zip([": ", ", and "]) {
            match stop {
                Stop::NotProvider { customer, next } => {
                    write!(f, "{before}the ASPA of AS {customer} does not list AS {next}")?
                }
                Stop::NoRecord(asn) => write!(f, "{before}AS {asn} has no ASPA")?,
            }
        }
        Ok(())
    }
}
