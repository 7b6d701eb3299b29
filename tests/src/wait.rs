//! Waiting for conditions.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// Only a failing test ever waits this long, so it is generous.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

fn poll<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let patience = std::env::var("STEADYD_TEST_PATIENCE").ok().and_then(|s| s.parse().ok());
    let start = Instant::now();
    let patience = patience.map_or(PATIENCE, Duration::from_secs);
    loop {
        let before = Instant::now();
        match attempt() {
            None if before - start < patience => {
                // A costly look must leave the daemons time to work.
                std::thread::sleep(before.elapsed().max(Duration::from_millis(15)));
            }
            outcome => return outcome,
        }
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, attempt: impl FnMut() -> Option<T>) -> T {
    let Some(found) = poll(attempt) else { panic!("waited in vain for {what}") };
    found
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

#[track_caller]
pub fn wait_eq<T: PartialEq<U> + Debug, U: Debug>(mut look: impl FnMut() -> T, expected: U) {
    if poll(|| (look() == expected).then_some(())).is_none() {
        panic!(
            "waited in vain for\n  {:.3000}\nand have\n  {:.3000}",
            format!("{expected:?}"),
            format!("{:?}", look())
        );
    }
}
