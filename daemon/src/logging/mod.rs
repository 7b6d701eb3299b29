//! Where log lines go, and what they look like.

mod sink;

pub(crate) use sink::{dropped_lines, flush};

use clap::{Args, ValueEnum};
use std::fmt;
use std::os::fd::AsFd;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::FmtContext;
use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::registry::LookupSpan;

#[derive(Debug, Args)]
pub(crate) struct Logging {
    /// The least important lines to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info", env = "STEADYD_LOG")]
    log_level: Level,
    /// The form of log lines; `auto` is `journal` under systemd and `text` elsewhere
    #[arg(long, value_name = "FORMAT", default_value = "auto")]
    log_format: Format,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Format {
    Auto,
    Text,
    Journal,
    Json,
}

impl Logging {
    pub(crate) fn start(&self) {
        // A log that cannot be written must not stop the routing.
        let base = tracing_subscriber::fmt().with_writer(|| sink::Sink).log_internal_errors(false);
        let base = base.with_max_level(self.log_level).with_target(false);
        match self.log_format {
            Format::Json => base.json().flatten_event(true).init(),
            Format::Journal => base.event_format(Journal).init(),
            Format::Auto if writes_to_journal() => base.event_format(Journal).init(),
            Format::Auto | Format::Text => base.init(),
        }
    }
}

/// systemd names the device and inode of the journal's stream.
fn writes_to_journal() -> bool {
    let stream = nix::sys::stat::fstat(std::io::stderr().as_fd())
        .map(|s| format!("{}:{}", s.st_dev, s.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

/// The journal keeps the time itself, and takes the priority from a leading `<N>`.
struct Journal;

impl<S, N> FormatEvent<S, N> for Journal
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        write!(out, "<{priority}>")?;
        context.format_fields(out.by_ref(), event)?;
        writeln!(out)
    }
}
