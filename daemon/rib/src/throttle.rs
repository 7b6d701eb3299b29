//! Keeps a repeated log line from filling the disk.

use std::time::{Duration, Instant};

const BURST: u32 = 5;
const PERIOD: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub struct Throttle {
    period_start: Option<Instant>,
    logged: u32,
    unlogged: u64,
}

impl Throttle {
    /// `None` if the line is to be left out; otherwise how many have been since the last.
    pub fn admit(&mut self, now: Instant) -> Option<Option<u64>> {
        if self.period_start.is_none_or(|start| now - start >= PERIOD) {
            (self.period_start, self.logged) = (Some(now), 0);
        }
        if self.logged == BURST {
            self.unlogged += 1;
            return None;
        }
        self.logged += 1;
        Some(Some(std::mem::take(&mut self.unlogged)).filter(|&count| count > 0))
    }
}

#[cfg(test)]
#[allow(clippy::disallowed_methods)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_the_rest_is_counted() {
        let mut throttle = Throttle::default();
        let now = Instant::now();
        assert_eq!((0..100).filter_map(|_| throttle.admit(now)).count(), 5);
        assert_eq!(throttle.admit(now + PERIOD), Some(Some(95)));
    }
}
