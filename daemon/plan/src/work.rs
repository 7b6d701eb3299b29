//! Long work: on every core, in a fixed order, with progress on a terminal.

use indicatif::{ProgressBar, ProgressStyle};
use rayon::prelude::*;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Work that ends sooner shows no progress.
const PATIENCE: Duration = Duration::from_millis(300);

/// `work` of each item, in the order of the items.
pub(crate) fn map<T: Sync, R: Send>(
    label: &'static str,
    items: &[T],
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    let style = ProgressStyle::with_template("{msg}: {pos} of {len}").expect("a valid template");
    let bar = ProgressBar::new(items.len() as u64).with_style(style).with_message(label);
    let is_shown = !bar.is_hidden();
    let start = Instant::now();
    let done = AtomicU64::new(0);
    let step = |item| {
        let result = work(item);
        if is_shown {
            let count = done.fetch_add(1, Relaxed) + 1;
            if start.elapsed() > PATIENCE {
                bar.set_position(count);
            }
        }
        result
    };
    let results = items.par_iter().map(step).collect();
    bar.finish_and_clear();
    results
}
