//! Reads the file of records again when it has changed, and is no longer being written.

use super::source::Source;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};
use steadyd_config::Rpki;
use steadyd_proto::Escaped;
use tracing::{info, warn};

/// Between two looks. A file is read once it has been the same at both.
const INTERVAL: Duration = Duration::from_millis(500);
/// A writer that is silent for so long no longer counts. Setting a file's time looks like a write, and no close follows.
const WRITERS_PAUSE: Duration = Duration::from_secs(60);

/// What tells one state of a file from another.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    inode: u64,
    size: u64,
    changed: (i64, i64),
    modified: SystemTime,
}

impl Stamp {
    fn of(path: &Path) -> Option<Stamp> {
        let file = path.metadata().ok()?;
        Some(Stamp {
            inode: file.ino(),
            size: file.size(),
            changed: (file.ctime(), file.ctime_nsec()),
            modified: file.modified().ok()?,
        })
    }
}

/// Knows whether a program has written to the file and not closed it yet. Its pauses can be long, and
/// a list of BIRD's lines that ends at a line looks whole.
struct Writers {
    events: Option<Inotify>,
    /// The last write, unless a close has followed it.
    last_write: Option<Instant>,
}

impl Writers {
    fn new(path: &Path) -> Writers {
        let events = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
        let writers = Writers { events, last_write: None };
        writers.watch(path);
        writers
    }

    /// The directory tells of a file that is made anew. The path may be a link that comes to lead elsewhere.
    fn watch(&self, path: &Path) -> Option<PathBuf> {
        let real = path.canonicalize().ok()?;
        let wanted = AddWatchFlags::IN_MODIFY
            | AddWatchFlags::IN_CLOSE_WRITE
            | AddWatchFlags::IN_MOVED_TO
            | AddWatchFlags::IN_DELETE;
        self.events.as_ref()?.add_watch(real.parent()?, wanted).ok()?;
        Some(real)
    }

    fn are_at_work(&mut self, path: &Path) -> bool {
        let real = self.watch(path);
        let name = real.as_deref().unwrap_or(path).file_name();
        while let Some(Ok(events)) = self.events.as_ref().map(Inotify::read_events) {
            for event in events {
                if event.name.as_deref() == name
                    || event.mask.contains(AddWatchFlags::IN_Q_OVERFLOW)
                {
                    self.last_write =
                        event.mask.contains(AddWatchFlags::IN_MODIFY).then(Instant::now);
                }
            }
        }
        self.last_write.is_some_and(|at| at.elapsed() < WRITERS_PAUSE)
    }
}

/// Runs until its task is aborted. The file may have changed since it was loaded, so it is read once more.
pub(super) async fn follow(path: PathBuf, source: Source) {
    let name = Escaped(&path.to_string_lossy()).to_string();
    let mut writers = Writers::new(&path);
    let mut seen = Stamp::of(&path);
    let mut read = None;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let before = std::mem::replace(&mut seen, Stamp::of(&path));
        if writers.are_at_work(&path) || seen != before || read == Some(seen) {
            continue;
        }
        let outcome = Rpki::read_file(&path);
        if Stamp::of(&path) != seen {
            continue;
        }
        read = Some(seen);
        match outcome {
            Ok(records) => {
                let known = source.state().records.filter(|known| *known == records);
                if known.is_none() {
                    let roas: usize = records.roas.counts().values().sum();
                    info!(roas, aspas = records.aspas.count(), "read {name} again");
                }
                let age = seen.and_then(|stamp| stamp.modified.elapsed().ok()).unwrap_or_default();
                source.update(|state| {
                    state.records = known.or(Some(records));
                    state.is_up = true;
                    state.problem = None;
                    state.updated = Instant::now().checked_sub(age);
                });
            }
            Err(why) => {
                warn!("the earlier records stay: {why}");
                source.fail(&why);
            }
        }
    }
}
