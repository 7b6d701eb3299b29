//! `steadyd announce --while`: runs a health check again and again, and holds a lease while it passes.

use anyhow::{anyhow, ensure};
use clap::{Args, value_parser};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use steadyd_config::parse_duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::{MissedTickBehavior, interval, timeout};

/// How long the last withdrawal may take. The lease ends the route otherwise.
const FAREWELL: Duration = Duration::from_secs(5);

#[derive(Debug, Args)]
#[command(next_help_heading = "Health check")]
pub(super) struct Check {
    /// Keep running, and announce while this shell command succeeds
    #[arg(long = "while", id = "while", value_name = "COMMAND", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    command: Option<String>,
    /// From the start of one check to the start of the next
    #[arg(long, requires = "while", value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    interval: Duration,
    /// A check that takes longer is killed, and has failed
    #[arg(long, requires = "while", value_name = "TIME", default_value = "2s", value_parser = parse_duration)]
    timeout: Duration,
    /// Announce after so many passes in a row
    #[arg(long, requires = "while", value_name = "N", default_value_t = 2, value_parser = value_parser!(u32).range(1..))]
    rise: u32,
    /// Withdraw after so many failures in a row
    #[arg(long, requires = "while", value_name = "N", default_value_t = 2, value_parser = value_parser!(u32).range(1..))]
    fall: u32,
}

/// What the checks have shown. It is neither up nor down until enough of them agree.
#[derive(Default)]
struct Health {
    is_up: Option<bool>,
    last_passed: bool,
    in_a_row: u32,
}

impl Health {
    /// Says whether it has gone up or down.
    fn note(&mut self, passed: bool, rise: u32, fall: u32) -> bool {
        let goes_on = std::mem::replace(&mut self.last_passed, passed) == passed;
        self.in_a_row = if goes_on { self.in_a_row.saturating_add(1) } else { 1 };
        self.in_a_row >= if passed { rise } else { fall }
            && self.is_up.replace(passed) != Some(passed)
    }
}

/// A check that is running. Dropping it kills all its processes.
struct Running(Option<Pid>);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(group) = self.0 {
            killpg(group, Signal::SIGKILL).ok();
        }
    }
}

/// A log that nobody reads must not end the checks.
fn say(line: &str) {
    writeln!(io::stderr(), "{line}").ok();
}

impl Check {
    pub(super) fn is_given(&self) -> bool {
        self.command.is_some()
    }

    /// The lease to take, given `--for`. It must outlast the longest time between two renewals.
    pub(super) fn lease(&self, given: Option<Duration>) -> anyhow::Result<Option<Duration>> {
        if !self.is_given() {
            return Ok(given);
        }
        let longest_gap = self.interval + self.timeout;
        let lease = given.unwrap_or((2 * longest_gap).min(crate::control::MAX_LEASE));
        ensure!(
            lease > longest_gap,
            "a lease of {lease:?} could end between two checks: `--for` must be longer than `--interval` and `--timeout` together"
        );
        Ok(Some(lease))
    }

    /// Runs it once, and says why it has failed.
    async fn run(&self) -> Result<(), String> {
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").args(&self.command).stdin(Stdio::null()).stdout(Stdio::null());
        let mut child =
            shell.process_group(0).spawn().map_err(|error| format!("cannot run it: {error}"))?;
        let mut running = Running(Some(Pid::from_raw(child.id() as i32)));
        let Ok(ended) = timeout(self.timeout, spawn_blocking(move || child.wait())).await else {
            return Err(format!("it took longer than {:?}", self.timeout));
        };
        running.0 = None;
        let status = ended.map_err(io::Error::from).flatten().map_err(|error| error.to_string())?;
        if status.success() { Ok(()) } else { Err(status.to_string()) }
    }

    /// Never returns. While the daemon is away, it says so once and goes on.
    async fn repeat(&self, tell: impl AsyncFn(bool) -> anyhow::Result<Vec<String>>) {
        let mut ticks = interval(self.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut health = Health::default();
        let mut is_told = false;
        let mut last_troubles = Vec::new();
        loop {
            ticks.tick().await;
            let outcome = self.run().await;
            if health.note(outcome.is_ok(), self.rise, self.fall) {
                is_told = false;
                match outcome {
                    Ok(()) => say("the check passes: announcing"),
                    Err(why) => say(&format!("the check fails ({why}): withdrawing")),
                }
            }
            let Some(is_up) = health.is_up.filter(|&is_up| is_up || !is_told) else { continue };
            let outcome = tell(is_up).await;
            is_told = outcome.is_ok();
            let troubles = outcome.unwrap_or_else(|why| vec![format!("{why:#}")]);
            if troubles != last_troubles {
                troubles.iter().for_each(|trouble| say(&format!("warning: {trouble}")));
                if troubles.is_empty() {
                    say("the daemon takes it now");
                }
                last_troubles = troubles;
            }
        }
    }
}

/// Until SIGTERM or SIGINT, and then it withdraws. `tell` announces or withdraws, and gives warnings.
pub(super) fn watch(
    check: &Check,
    tell: impl Fn(bool) -> anyhow::Result<Vec<String>> + Send + 'static,
) -> anyhow::Result<()> {
    // The lock keeps the last withdrawal behind a renewal that is under way.
    let tell = Arc::new(Mutex::new(tell));
    let tell = async |is_up| {
        let tell = tell.clone();
        spawn_blocking(move || tell.lock().unwrap_or_else(PoisonError::into_inner)(is_up)).await?
    };
    let runtime = crate::threads::runtime()?;
    let outcome = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        tokio::select! {
            () = check.repeat(&tell) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        say("stopping: withdrawing");
        let outcome =
            timeout(FAREWELL, tell(false)).await.map_err(|_| anyhow!("the daemon does not answer"));
        if let Err(why) = outcome.flatten() {
            say(&format!("warning: not withdrawn, so the lease must run out: {why:#}"));
        }
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_enough_checks_in_a_row_change_the_state() {
        let mut health = Health::default();
        let states = "+-+++--+---+-++".chars().map(|check| {
            match (health.note(check == '+', 2, 3), health.is_up) {
                (true, Some(true)) => 'U',
                (true, _) => 'D',
                (false, Some(true)) => 'u',
                (false, Some(false)) => 'd',
                (false, None) => '?',
            }
        });
        assert_eq!(String::from_iter(states), "???UuuuuuuDdddU");
    }
}
