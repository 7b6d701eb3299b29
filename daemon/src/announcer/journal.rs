//! The file in which announcements outlast a restart or a crash.
//!
//! Each line is a CRC-32 in hexadecimal, a space and JSON. The first names the version and the boot, and
//! each other is one call. So a call costs one short write, and a crash loses only one that has not returned.
//! Nothing is synced, since nothing is meant to outlast the machine.

use super::lease::Deadline;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use steadyd_proto::Prefix;
use steadyd_rib::AnnouncedAttributes;
use tracing::warn;

const VERSION: u32 = 1;
/// It is written anew once it has doubled, and grown by this too.
const LEAST_GROWTH: u64 = 1 << 20;
/// No entry is longer.
const MAX_LINE_LEN: u64 = 16 << 20;

/// Fields may be added without a new version, and never changed.
#[derive(Serialize, Deserialize)]
struct Header {
    version: u32,
    #[serde(default)]
    boot: String,
}

/// It replaces whatever earlier entries say of its prefixes.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) prefixes: Vec<Prefix>,
    /// Null for a withdrawal.
    pub(super) attributes: Option<AnnouncedAttributes>,
    pub(super) until: Option<Deadline>,
}

/// Beside the control socket, which only one daemon can hold.
pub(crate) fn path(socket: &Path) -> PathBuf {
    socket.with_added_extension("announced")
}

/// Tells this boot of the machine from any other.
pub(crate) fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

fn encode(value: &impl Serialize) -> io::Result<String> {
    let json = serde_json::to_string(value)?;
    Ok(format!("{:08x} {json}\n", crc32fast::hash(json.as_bytes())))
}

fn decode<T: DeserializeOwned>(line: &[u8]) -> Option<T> {
    let (sum, json) = str::from_utf8(line).ok()?.strip_suffix('\n')?.split_once(' ')?;
    let is_whole = sum == format!("{:08x}", crc32fast::hash(json.as_bytes()));
    serde_json::from_str(json).ok().filter(|_| is_whole)
}

/// What an earlier run has left. A file that is not used whole is kept under another name.
pub(super) fn read(path: &Path) -> Vec<Entry> {
    let (entries, fault) = match File::open(path) {
        Ok(file) => read_from(BufReader::new(file)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Vec::new(),
        Err(error) => (Vec::new(), Some(error.to_string())),
    };
    if let Some(fault) = fault {
        let kept = path.with_added_extension("unread");
        fs::rename(path, &kept).ok();
        warn!("programs must announce their routes again: {}: {fault}", kept.display());
    }
    entries
}

/// A damaged line may have been a withdrawal, so nothing before it can be believed.
fn read_from(mut input: impl BufRead) -> (Vec<Entry>, Option<String>) {
    let mut entries = Vec::new();
    let mut fault = None;
    let mut line = Vec::new();
    for number in 1u64.. {
        line.clear();
        if let Err(error) = input.by_ref().take(MAX_LINE_LEN).read_until(b'\n', &mut line) {
            return (Vec::new(), Some(error.to_string()));
        }
        if number == 1 {
            match decode(&line) {
                Some(Header { version: VERSION, boot }) if boot == boot_id() => {}
                Some(Header { version: VERSION, .. }) => break,
                Some(Header { version, .. }) => {
                    return (entries, Some(format!("it is of version {version}")));
                }
                None => return (entries, Some("its first line is damaged".into())),
            }
        } else if !line.ends_with(b"\n") && (line.len() as u64) < MAX_LINE_LEN {
            break;
        } else if let Some(entry) = decode(&line) {
            entries.push(entry);
        } else {
            entries.clear();
            fault = Some(format!("line {number} is damaged, so only later ones count"));
        }
    }
    (entries, fault)
}

pub(super) struct Journal {
    path: PathBuf,
    /// `None` until there is something to keep, and after a failure.
    file: Option<File>,
    len: u64,
    /// The length at which it is written anew.
    limit: u64,
}

impl Journal {
    pub(super) fn new(path: PathBuf) -> Journal {
        Journal { path, file: None, len: 0, limit: 0 }
    }

    /// Adds an entry. `all` gives the whole state, in which it is included. After a failure there is no file,
    /// since an outdated one would be believed.
    pub(super) fn add(
        &mut self,
        entry: &Entry,
        all: impl FnOnce() -> Vec<Entry>,
    ) -> io::Result<()> {
        let Some(file) = self.file.as_mut().filter(|_| self.len < self.limit) else {
            return self.replace(&all());
        };
        let outcome = encode(entry).and_then(|line| {
            self.len += line.len() as u64;
            file.write_all(line.as_bytes())
        });
        outcome.or_else(|_| self.replace(&all()))
    }

    pub(super) fn replace(&mut self, entries: &[Entry]) -> io::Result<()> {
        let draft = self.path.with_added_extension("new");
        let write = || {
            let file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            let mut out = BufWriter::new(file);
            out.write_all(encode(&Header { version: VERSION, boot: boot_id() })?.as_bytes())?;
            for entry in entries {
                out.write_all(encode(entry)?.as_bytes())?;
            }
            let file = out.into_inner()?;
            let len = file.metadata()?.len();
            fs::rename(&draft, &self.path)?;
            io::Result::Ok((file, len))
        };
        self.file = None;
        let (file, len) = write().map_err(|error| {
            fs::remove_file(&draft).ok();
            fs::remove_file(&self.path).ok();
            io::Error::new(error.kind(), format!("cannot write {}: {error}", self.path.display()))
        })?;
        (self.file, self.len, self.limit) = (Some(file), len, 2 * len + LEAST_GROWTH);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(n: u8) -> Entry {
        let prefixes = vec![Prefix::host([192, 0, 2, n].into())];
        Entry { prefixes, attributes: Some(Default::default()), until: None }
    }

    fn text(version: u32, boot: String) -> Vec<u8> {
        let lines = (1..=3).map(|n| encode(&entry(n)).unwrap());
        (encode(&Header { version, boot }).unwrap() + &String::from_iter(lines)).into()
    }

    fn lines_in(text: &[u8]) -> u8 {
        text.iter().filter(|&&byte| byte == b'\n').count() as u8
    }

    #[test]
    fn a_cut_loses_only_the_unfinished_call() {
        let text = text(VERSION, boot_id());
        for cut in (0..=text.len()).map(|len| &text[..len]) {
            let (entries, fault) = read_from(cut);
            assert_eq!(entries, Vec::from_iter((1..lines_in(cut)).map(entry)));
            assert_eq!(fault.is_some(), lines_in(cut) == 0);
        }
    }

    #[test]
    fn nothing_before_a_changed_bit_is_believed() {
        let whole = text(VERSION, boot_id());
        for at in (0..whole.len()).filter(|&at| whole[at] != b'\n') {
            let mut text = whole.clone();
            text[at] ^= 1;
            let (entries, fault) = read_from(&text[..]);
            let line = lines_in(&text[..at]);
            assert_eq!(entries, Vec::from_iter((line + 1..=3).filter(|_| line > 0).map(entry)));
            assert!(fault.is_some());
        }
    }

    #[test]
    fn another_boot_or_version_is_passed_over() {
        assert_eq!(read_from(&text(VERSION, "earlier".into())[..]), (vec![], None));
        assert_eq!(read_from(&text(2, boot_id())[..]), (vec![], Some("it is of version 2".into())));
    }

    #[test]
    fn version_1_is_read() {
        let json = r#"{"prefixes":["192.0.2.1/32"],"attributes":{"communities":["1:2"],"med":5,"pref":null,"prepend":2},"until":9000}"#;
        let line = format!("{:08x} {json}\n", crc32fast::hash(json.as_bytes()));
        let found: Entry = decode(line.as_bytes()).unwrap();
        let communities = vec!["1:2".into()];
        let attributes = AnnouncedAttributes { communities, med: Some(5), pref: None, prepend: 2 };
        assert_eq!((found.prefixes, found.attributes), (entry(1).prefixes, Some(attributes)));
        assert_eq!(serde_json::to_string(&found.until).unwrap(), "9000");
    }

    #[test]
    fn renewals_do_not_grow_it_without_end() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("journal");
        let mut journal = Journal::new(path.clone());
        for _ in 0..30_000 {
            journal.add(&entry(1), || vec![entry(1)]).unwrap();
        }
        journal.add(&entry(2), || vec![entry(1), entry(2)]).unwrap();
        assert!(fs::metadata(&path).unwrap().len() < LEAST_GROWTH + 1000);
        assert!(read(&path).ends_with(&[entry(1), entry(2)]));
    }
}
