//! Standard error, without ever waiting for it. Lines that it does not take at once wait in memory
//! for a thread of their own, and past a bound they are dropped and counted.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::collections::VecDeque;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{Condvar, Mutex, MutexGuard, Once, PoisonError};
use std::time::Duration;

const MAX_BACKLOG_BYTES: usize = 256 * 1024;
/// How long an exit waits for the last lines.
const LAST_WAIT: Duration = Duration::from_secs(1);

struct Backlog {
    /// The first is being written.
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    dropped: u64,
}

static BACKLOG: Mutex<Backlog> =
    Mutex::new(Backlog { lines: VecDeque::new(), bytes: 0, dropped: 0 });
static CHANGED: Condvar = Condvar::new();
static WRITER: Once = Once::new();

fn backlog() -> MutexGuard<'static, Backlog> {
    BACKLOG.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn dropped_lines() -> u64 {
    backlog().dropped
}

/// Gives the lines that wait a moment to leave.
pub(crate) fn flush() {
    drop(CHANGED.wait_timeout_while(backlog(), LAST_WAIT, |backlog| !backlog.lines.is_empty()));
}

/// A pipe that can be written at all takes this much without blocking.
fn takes_at_once(line: &[u8]) -> bool {
    let stderr = io::stderr();
    let mut wanted = [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)];
    line.len() <= libc::PIPE_BUF && poll(&mut wanted, PollTimeout::ZERO) == Ok(1)
}

fn write_backlog() {
    let mut reported = 0;
    loop {
        let waiting = CHANGED.wait_while(backlog(), |backlog| backlog.lines.is_empty());
        let line = waiting.unwrap_or_else(PoisonError::into_inner).lines[0].clone();
        io::stderr().write_all(&line).ok();
        let mut backlog = backlog();
        backlog.lines.pop_front();
        backlog.bytes -= line.len();
        let unreported = if backlog.lines.is_empty() { backlog.dropped - reported } else { 0 };
        drop(backlog);
        CHANGED.notify_all();
        if unreported > 0 {
            reported += unreported;
            tracing::warn!(
                lines = unreported,
                "dropped log lines while standard error took no more"
            );
        }
    }
}

/// Each write is one whole line.
pub(super) struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut backlog = backlog();
        if backlog.lines.is_empty() && takes_at_once(line) {
            io::stderr().write_all(line).ok();
        } else if backlog.bytes + line.len() > MAX_BACKLOG_BYTES {
            backlog.dropped += 1;
        } else {
            backlog.bytes += line.len();
            backlog.lines.push_back(line.to_vec());
            WRITER.call_once(|| {
                drop(std::thread::Builder::new().name("log".into()).spawn(write_backlog))
            });
            CHANGED.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
