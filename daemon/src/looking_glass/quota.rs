//! How many queries visitors may make.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};
use steadyd_proto::Prefix;

const WINDOW: Duration = Duration::from_secs(60);
/// All clients together may make as many as this many may. That also bounds the list of clients.
const BUSY_CLIENTS: u32 = 20;

pub(super) struct Quota {
    since: Instant,
    /// One IPv6 client has a whole /64 to pick from.
    used: BTreeMap<Option<Prefix>, u32>,
    total: u32,
}

impl Quota {
    pub(super) fn new(now: Instant) -> Quota {
        Quota { since: now, used: BTreeMap::new(), total: 0 }
    }

    pub(super) fn admit(&mut self, client: IpAddr, most: u32, now: Instant) -> bool {
        if now - self.since >= WINDOW {
            *self = Quota::new(now);
        }
        if self.total >= most * BUSY_CLIENTS {
            return false;
        }
        let used = self
            .used
            .entry(Prefix::new(client, if client.is_ipv4() { 32 } else { 64 }))
            .or_default();
        let is_admitted = *used < most;
        *used += u32::from(is_admitted);
        self.total += u32::from(is_admitted);
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_client_has_a_share_of_a_minute_and_all_have_twenty() {
        let start = Instant::now();
        let mut quota = Quota::new(start);
        let mut admit = |client: &str, seconds| {
            quota.admit(client.parse().unwrap(), 2, start + Duration::from_secs(seconds))
        };
        assert_eq!(
            ["fd00::1", "fd00::2", "fd00::3", "fd00:1::1"].map(|client| admit(client, 0)),
            [true, true, false, true]
        );
        assert_eq!((0..100).filter(|n| admit(&format!("10.0.0.{n}"), 59)).count(), 37);
        assert!(admit("fd00::3", 60));
    }
}
