//! Long work: on every core, in a fixed order, with progress on a terminal.

use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

const REDRAW: Duration = Duration::from_millis(300);

pub(crate) fn map<T: Sync, R: Send>(
    label: &str,
    items: &[T],
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    let (next, chunk) = (AtomicUsize::new(0), (items.len() / 1000).max(1));
    let run = |shows_progress: bool| {
        let (mut done, mut drawn) = (Vec::new(), (Instant::now(), false));
        while let Some(start) =
            Some(next.fetch_add(chunk, Relaxed)).filter(|&start| start < items.len())
        {
            done.push((start, items[start..].iter().take(chunk).map(&work).collect::<Vec<_>>()));
            if shows_progress && drawn.0.elapsed() > REDRAW {
                drawn = (
                    Instant::now(),
                    write!(std::io::stderr(), "\r{label}: {start} of {}", items.len()).is_ok(),
                );
            }
        }
        if drawn.1 {
            write!(std::io::stderr(), "\r\x1b[K").ok();
        }
        done
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from).min(items.len());
    let mut done = std::thread::scope(|scope| {
        let helpers: Vec<_> = (1..cores).map(|_| scope.spawn(|| run(false))).collect();
        let mut done = run(std::io::stderr().is_terminal());
        done.extend(helpers.into_iter().flat_map(|helper| {
            helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        }));
        done
    });
    done.sort_unstable_by_key(|(start, _)| *start);
    done.into_iter().flat_map(|(_, results)| results).collect()
}
