//! Writes a file so that it appears whole, or not at all.

use anyhow::Context;
use nix::fcntl::{AT_FDCWD, AtFlags};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

/// `-` stands for standard output. That, a pipe or a device is written as it comes.
pub(super) fn write(
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let cannot = || format!("cannot write {}", path.display());
    let fill = |out: &mut dyn Write| {
        let mut out = BufWriter::with_capacity(1 << 16, out);
        let outcome = fill(&mut out).and_then(|()| Ok(out.flush()?));
        outcome.map_err(|why| if why.is::<io::Error>() { why.context(cannot()) } else { why })
    };
    if path == "-" {
        return fill(&mut io::stdout().lock());
    }
    let existing = fs::metadata(path).ok();
    if existing.as_ref().is_some_and(|found| !found.is_file()) {
        return fill(&mut File::options().write(true).open(path).with_context(cannot)?);
    }
    let path =
        &fs::canonicalize(path).or_else(|_| std::path::absolute(path)).with_context(cannot)?;
    let directory = path.parent().unwrap_or(path);
    fs::metadata(directory).with_context(cannot)?;
    let mut names = tempfile::Builder::new();
    names.prefix(".steadyd-").permissions(fs::Permissions::from_mode(0o666));
    // A file without a name leaves nothing behind, even if we are killed. Not every file system has them.
    let nameless = File::options().write(true).custom_flags(libc::O_TMPFILE).open(directory);
    let temporary = match nameless.ok().filter(|_| Path::new("/proc/self/fd").exists()) {
        Some(mut file) => {
            fill(&mut file)?;
            let source = format!("/proc/self/fd/{}", file.as_raw_fd());
            let link = |name: &Path| {
                nix::unistd::linkat(
                    AT_FDCWD,
                    &*source,
                    AT_FDCWD,
                    name,
                    AtFlags::AT_SYMLINK_FOLLOW,
                )?;
                file.try_clone()
            };
            names.make_in(directory, link).with_context(cannot)?
        }
        None => {
            let mut file = names.tempfile_in(directory).with_context(cannot)?;
            fill(&mut file)?;
            file
        }
    };
    let finish = || -> io::Result<File> {
        existing.map(|old| temporary.as_file().set_permissions(old.permissions())).transpose()?;
        temporary.as_file().sync_all()?;
        Ok(temporary.persist(path)?)
    };
    finish().map(drop).with_context(cannot)
}
