//! A second thread, for work that cannot wait while the kernel [keeps a core](steadyd_kernel::cores).

use std::io;
use std::thread::{self, Thread};
use std::time::Duration;
use steadyd_kernel::cores::{Cores, ThreadId};

/// Keeps the calling thread to half of the daemon's cores, and starts one on the others. That calls `look`, and
/// again after the time that it gives, or when it is unparked.
pub(crate) fn start(
    name: &str,
    mut look: impl FnMut() -> Option<Duration> + Send + 'static,
) -> io::Result<Thread> {
    let first = ThreadId::current();
    // If that is refused, it is said once and here.
    first.keep_to(Cores::of_daemon()?)?;
    let standby = thread::Builder::new().name(name.into()).spawn(move || {
        loop {
            // An operator can change the daemon's cores at any time.
            keep_apart(first).ok();
            look().map_or_else(thread::park, thread::park_timeout);
        }
    })?;
    Ok(standby.thread().clone())
}

fn keep_apart(first: ThreadId) -> io::Result<()> {
    let all = Cores::of_daemon()?;
    let [lower, upper] = all.halves().unwrap_or([all; 2]);
    ThreadId::current().keep_to(upper)?;
    first.keep_to(lower)
}
