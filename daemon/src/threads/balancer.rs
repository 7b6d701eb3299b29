//! Moves threads away from a core that the kernel [keeps](steadyd_kernel::cores).
//!
//! It has a thread on each half of the cores, so one of them runs whichever core is kept. That takes over any
//! thread that has not run for a while. To keep those off the FIB's core beforehand would be worse: the FIB can
//! wait for a worker of the kernel, and leave its core idle while that keeps the other.

use std::cell::OnceCell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::time::Duration;
use steadyd_kernel::cores::{Cores, ThreadId};
use tracing::warn;

/// A thread waits for at most twice this.
const INTERVAL: Duration = Duration::from_millis(3);

pub(crate) struct Balancer {
    shared: Arc<Shared>,
    /// They start when they are first needed.
    threads: OnceCell<Vec<Thread>>,
}

struct Shared {
    /// The threads that routes pass through on their way to neighbors.
    hurried: [ThreadId; 2],
    is_active: AtomicBool,
}

/// The balancer works for as long as this lasts.
pub(crate) struct Active(Arc<Shared>);

impl Drop for Active {
    fn drop(&mut self) {
        self.0.is_active.store(false, Relaxed);
    }
}

impl Balancer {
    pub(crate) fn new(hurried: [ThreadId; 2]) -> Balancer {
        let shared = Arc::new(Shared { hurried, is_active: AtomicBool::new(false) });
        Balancer { shared, threads: OnceCell::new() }
    }

    pub(crate) fn activate(&self) -> Active {
        self.shared.is_active.store(true, Relaxed);
        let threads = self.threads.get_or_init(|| {
            self.start().unwrap_or_else(|why| {
                warn!("routes may wait while the kernel works on its table, since threads cannot choose their cores: {why}");
                Vec::new()
            })
        });
        threads.iter().for_each(Thread::unpark);
        Active(self.shared.clone())
    }

    /// With a single core there are none.
    fn start(&self) -> io::Result<Vec<Thread>> {
        let all = Cores::of_daemon()?;
        if all.halves().is_none() {
            return Ok(Vec::new());
        }
        // If that is refused, it is said once and here.
        self.shared.hurried[0].keep_to(all)?;
        let spawn = |half| {
            let shared = self.shared.clone();
            let thread = thread::Builder::new().name(format!("balancer-{half}")).spawn(move || {
                loop {
                    // This fails only while the daemon's cores change, or when it stops.
                    shared.balance(half).ok();
                    thread::park();
                }
            });
            Ok(thread?.thread().clone())
        };
        (0..2).map(spawn).collect()
    }
}

impl Shared {
    /// Works from one half of the cores, until it is no longer active.
    fn balance(&self, half: usize) -> io::Result<()> {
        let Some(halves) = Cores::of_daemon()?.halves() else { return Ok(()) };
        ThreadId::current().keep_to(halves[half])?;
        loop {
            let before = self.hurried.map(ThreadId::run_time);
            thread::sleep(INTERVAL);
            if !self.is_active.load(Relaxed) {
                return Ok(());
            }
            for (thread, before) in self.hurried.into_iter().zip(before) {
                if thread.run_time()? == before? {
                    take_over(thread)?;
                }
            }
        }
    }
}

/// Moves a thread to the caller's core if it waits on another, and leaves it free. One that sleeps stays asleep.
/// If the caller is held up between the two steps, its twin sets the thread free.
fn take_over(thread: ThreadId) -> io::Result<()> {
    thread.keep_to(Cores::current()?)?;
    thread.keep_to(Cores::of_daemon()?)
}
