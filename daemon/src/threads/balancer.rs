//! Moves threads away from a core that the kernel [keeps](steadyd_kernel::cores).
//!
//! It has a thread on each half of the cores, so one of them runs whichever core is kept. That takes over any
//! thread that has not run for a while. It looks for as long as the table is large, because nothing announces
//! such work: the kernel tells of a lost link only after it has flushed the routes.
//!
//! To keep threads off the FIB's core beforehand would be worse. The FIB can wait for a worker of the kernel,
//! and leave its core idle while that keeps the other.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::time::Duration;
use steadyd_kernel::cores::{Cores, ThreadId};
use tracing::warn;

/// With fewer routes, nothing keeps the kernel busy for more than a few milliseconds.
const LARGE_TABLE: usize = 50_000;
const INTERVAL: Duration = Duration::from_millis(10);
/// Between looks that cannot help: with a single core, or after a failure.
const REST: Duration = Duration::from_secs(1);

pub(crate) struct Balancer {
    shared: Arc<Shared>,
    /// They start when they are first needed.
    threads: Option<Vec<Thread>>,
}

struct Shared {
    /// The threads that routes pass through on their way between neighbors.
    hurried: [ThreadId; 2],
    is_needed: AtomicBool,
}

impl Balancer {
    pub(crate) fn new(hurried: [ThreadId; 2]) -> Balancer {
        let shared = Arc::new(Shared { hurried, is_needed: AtomicBool::new(false) });
        Balancer { shared, threads: None }
    }

    /// Takes the number of our routes in the kernel.
    pub(crate) fn follow(&mut self, routes: usize) {
        let is_needed = routes >= LARGE_TABLE;
        let was_needed = self.shared.is_needed.swap(is_needed, Relaxed);
        if is_needed && !was_needed {
            let threads = self.threads.get_or_insert_with(|| {
                start(&self.shared).unwrap_or_else(|why| {
                    warn!("routes may wait while the kernel works on its table, since threads cannot choose their cores: {why}");
                    Vec::new()
                })
            });
            threads.iter().for_each(Thread::unpark);
        }
    }
}

fn start(shared: &Arc<Shared>) -> io::Result<Vec<Thread>> {
    // If that is refused, it is said once and here.
    shared.hurried[0].keep_to(Cores::of_daemon()?)?;
    let spawn = |half| {
        let shared = shared.clone();
        let thread = thread::Builder::new().name(format!("balancer-{half}")).spawn(move || {
            loop {
                if !shared.is_needed.load(Relaxed) {
                    thread::park();
                } else if look(half, shared.hurried).is_err() {
                    thread::sleep(REST);
                }
            }
        });
        Ok(thread?.thread().clone())
    };
    (0..2).map(spawn).collect()
}

/// Watches threads for one interval, from one half of the cores that the daemon now has.
fn look(half: usize, threads: [ThreadId; 2]) -> io::Result<()> {
    let all = Cores::of_daemon()?;
    let (cores, interval) = all.halves().map_or((all, REST), |halves| (halves[half], INTERVAL));
    ThreadId::current().keep_to(cores)?;
    let before = threads.map(ThreadId::run_time);
    thread::sleep(interval);
    for (thread, before) in threads.into_iter().zip(before) {
        if thread.run_time()? == before? {
            take_over(thread)?;
        }
    }
    Ok(())
}

/// Moves a thread to the caller's core if it waits on another, and leaves it free. One that sleeps stays asleep.
/// If the caller is held up between the two steps, its twin sets the thread free.
fn take_over(thread: ThreadId) -> io::Result<()> {
    thread.keep_to(Cores::current()?)?;
    thread.keep_to(Cores::of_daemon()?)
}
