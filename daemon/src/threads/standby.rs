//! A second thread, for work that cannot wait while one core is held up.
//!
//! A kernel without preemption keeps a core for over 100 ms to rebuild or count a large routing table. A
//! thread that wakes there waits for that, whatever its priority.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::thread::{self, Thread};
use std::time::Duration;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Keeps the calling thread to half of its cores, and starts one on the others. That calls `look`, and again
/// after the time that it gives, or when it is unparked. With a single core there is none.
pub(crate) fn start(
    name: &str,
    mut look: impl FnMut() -> Option<Duration> + Send + 'static,
) -> anyhow::Result<Option<Thread>> {
    let allowed = sched_getaffinity(THIS_THREAD)?;
    let cores =
        Vec::from_iter((0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)));
    if cores.len() < 2 {
        return Ok(None);
    }
    let (ours, theirs) = cores.split_at(cores.len() / 2);
    // A new thread has the cores of the one that starts it.
    keep_to(theirs)?;
    let standby = thread::Builder::new().name(name.into()).spawn(move || {
        loop {
            look().map_or_else(thread::park, thread::park_timeout);
        }
    });
    keep_to(if standby.is_ok() { ours } else { &cores })?;
    Ok(Some(standby?.thread().clone()))
}

fn keep_to(cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    sched_setaffinity(THIS_THREAD, &set)
}
