//! A second thread, for work that cannot wait while the kernel [keeps a core](steadyd_kernel::cores).

use std::thread::{self, Thread};
use std::time::Duration;
use steadyd_kernel::cores::{Cores, ThreadId};

/// Keeps the calling thread to half of the daemon's cores, and starts one on the others. That calls `look`, and
/// again after the time that it gives, or when it is unparked. With a single core there is none.
pub(crate) fn start(
    name: &str,
    mut look: impl FnMut() -> Option<Duration> + Send + 'static,
) -> anyhow::Result<Option<Thread>> {
    let all = Cores::of_daemon()?;
    let Some([ours, theirs]) = all.halves() else { return Ok(None) };
    // A new thread has the cores of the one that starts it.
    ThreadId::current().keep_to(theirs)?;
    let standby = thread::Builder::new().name(name.into()).spawn(move || {
        loop {
            look().map_or_else(thread::park, thread::park_timeout);
        }
    });
    ThreadId::current().keep_to(if standby.is_ok() { ours } else { all })?;
    Ok(Some(standby?.thread().clone()))
}
