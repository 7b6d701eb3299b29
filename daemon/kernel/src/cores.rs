//! Which cores the daemon's threads may run on.
//!
//! A kernel without preemption keeps a core for 50 ms or more to rebuild, flush or count a large routing table.
//! A thread that wakes there waits for that whatever its priority, unless another core falls idle and takes it.

use crate::sys;
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::time::ClockId;
use nix::unistd::{Pid, getpid, gettid};
use std::io;
use std::sync::LazyLock;
use std::time::Duration;

/// A thread of the daemon.
#[derive(Debug, Clone, Copy)]
pub struct ThreadId(Pid);

impl ThreadId {
    pub fn current() -> ThreadId {
        ThreadId(gettid())
    }

    /// If it waits on any other core, the kernel moves it at once.
    pub fn keep_to(self, cores: Cores) -> io::Result<()> {
        static TRIAL: LazyLock<Result<(), String>> =
            LazyLock::new(|| match sys::may_set_affinity() {
                Ok(true) => Ok(()),
                Ok(false) => Err("a filter of system calls forbids sched_setaffinity".into()),
                Err(why) => {
                    Err(format!("no child process could try the filter of system calls: {why}"))
                }
            });
        TRIAL.clone().map_err(io::Error::other)?;
        Ok(sched_setaffinity(self.0, &cores.0)?)
    }

    /// For how long it has run.
    pub fn run_time(self) -> io::Result<Duration> {
        // The kernel's number for the scheduler's clock of one thread, as `pthread_getcpuclockid` gives it.
        let clock = ClockId::from_raw(!self.0.as_raw() << 3 | 6);
        Ok(clock.now()?.into())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cores(CpuSet);

impl Cores {
    /// Those of the main thread, which we never change. So they follow `taskset` and the cgroup.
    pub fn of_daemon() -> io::Result<Cores> {
        Ok(Cores(sched_getaffinity(getpid())?))
    }

    /// The one that the caller runs on.
    pub fn current() -> io::Result<Cores> {
        Ok(Cores::of(&[sched_getcpu()?]))
    }

    fn of(numbers: &[usize]) -> Cores {
        let mut set = CpuSet::new();
        for &core in numbers {
            set.set(core).ok();
        }
        Cores(set)
    }

    /// The lower and the upper half. `None` if there is a single core.
    pub fn halves(self) -> Option<[Cores; 2]> {
        let numbers =
            Vec::from_iter((0..CpuSet::count()).filter(|&core| self.0.is_set(core) == Ok(true)));
        let (lower, upper) = numbers.split_at(numbers.len() / 2);
        (!lower.is_empty()).then(|| [lower, upper].map(Cores::of))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn halves_have_only_the_given_cores_and_none_is_empty() {
        assert_eq!(Cores::of(&[2, 5, 700]).halves(), Some([Cores::of(&[2]), Cores::of(&[5, 700])]));
        assert_eq!(Cores::of(&[2]).halves(), None);
    }

    #[test]
    fn a_run_time_is_that_of_the_thread_and_not_of_the_one_that_asks() {
        let own = || Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap());
        while own() < Duration::from_millis(20) {}
        let thread = ThreadId::current();
        let before = own();
        let asked = std::thread::spawn(move || thread.run_time()).join().unwrap().unwrap();
        assert!((before..=own()).contains(&asked));
    }
}
