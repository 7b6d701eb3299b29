//! What programs have announced, and until when.

use ahash::AHashMap;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use steadyd_proto::Prefix;
use steadyd_rib::AnnouncedAttributes;

/// Milliseconds of the monotonic clock. It runs on between two daemons, and nobody can set it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Deadline(u64);

fn uptime() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock").into()
}

impl Deadline {
    pub(super) fn after(time: Duration) -> Deadline {
        Deadline((uptime() + time).as_millis() as u64)
    }

    pub(super) fn left(self) -> Duration {
        Duration::from_millis(self.0).saturating_sub(uptime())
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Lease {
    pub(super) attributes: Arc<AnnouncedAttributes>,
    /// `None` if it lasts until it is withdrawn.
    pub(super) until: Option<Deadline>,
}

#[derive(Default)]
pub(super) struct Leases {
    all: AHashMap<Prefix, Lease>,
    ends: BTreeSet<(Deadline, Prefix)>,
}

impl Leases {
    pub(super) fn all(&self) -> &AHashMap<Prefix, Lease> {
        &self.all
    }

    /// Says whether the route is new, different or gone.
    pub(super) fn set(&mut self, prefix: Prefix, new: Option<&Lease>) -> bool {
        let old = match new {
            Some(lease) => self.all.insert(prefix, lease.clone()),
            None => self.all.remove(&prefix),
        };
        if let Some(until) = old.as_ref().and_then(|old| old.until) {
            self.ends.remove(&(until, prefix));
        }
        self.ends.extend(new.and_then(|new| new.until).map(|until| (until, prefix)));
        old.as_ref().map(|old| &old.attributes) != new.map(|new| &new.attributes)
    }

    pub(super) fn next_end(&self) -> Option<Deadline> {
        self.ends.first().map(|&(until, _)| until)
    }

    /// Removes those that have run out, and gives their prefixes.
    pub(super) fn expire(&mut self) -> Vec<Prefix> {
        let now = Deadline::after(Duration::ZERO);
        let ended = self.ends.iter().take_while(|&&(until, _)| until <= now);
        let prefixes = Vec::from_iter(ended.map(|&(_, prefix)| prefix));
        for &prefix in &prefixes {
            self.set(prefix, None);
        }
        prefixes
    }

    /// The prefixes, by their lease.
    pub(super) fn groups(&self) -> AHashMap<&Lease, Vec<Prefix>> {
        let mut groups = AHashMap::<_, Vec<_>>::new();
        for (&prefix, lease) in &self.all {
            groups.entry(lease).or_default().push(prefix);
        }
        groups
    }
}
