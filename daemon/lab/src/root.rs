//! A node's file system: the host's, with its own `/run` and with files bound into place.
//!
//! A bind may name a path that the host lacks, and must not create it there. So the root, and
//! each directory on the way to a bind, is a tmpfs copy whose other entries lead back to the host.

use anyhow::Context;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statvfs::{FsFlags, statvfs};
use std::fs;
use std::path::{Path, PathBuf};

const NONE: Option<&str> = None;

/// A file or directory of the host that a node sees at another path.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bind {
    /// Where it is on the host.
    pub source: PathBuf,
    /// Where the node sees it: an absolute path.
    pub target: PathBuf,
    /// Whether the node is kept from changing it.
    pub read_only: bool,
}

impl Bind {
    /// A bind that the node may write to.
    pub fn new(source: impl Into<PathBuf>, target: impl Into<PathBuf>) -> Bind {
        Bind { source: source.into(), target: target.into(), read_only: false }
    }
}

/// Gives the calling thread, which has a mount namespace of its own, the node's root.
/// `scratch` is an empty directory, and `run` becomes `/run`.
pub(crate) fn enter(scratch: &Path, run: &Path, binds: &[Bind]) -> anyhow::Result<()> {
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
    mount(Some("tmpfs"), scratch, Some("tmpfs"), MsFlags::empty(), Some("mode=755"))?;
    // Or else binding the directory that holds it would copy the new root into itself.
    mount(NONE, scratch, NONE, MsFlags::MS_UNBINDABLE, NONE)?;
    let mut binds: Vec<Bind> =
        binds.iter().map(|bind| Bind { target: real_path(&bind.target), ..bind.clone() }).collect();
    binds.push(Bind::new(run, "/run"));
    binds.sort_by(|a, b| a.target.cmp(&b.target));
    mirror(Path::new("/"), scratch, &binds)?;
    for bind in &binds {
        let target = scratch.join(bind.target.strip_prefix("/")?);
        attach(&bind.source, &target, bind.read_only).with_context(|| {
            format!("cannot bind {} to {}", bind.source.display(), bind.target.display())
        })?;
    }
    // This shows the node's own interfaces. Some containers forbid it, and routing does not need it.
    mount(Some("sysfs"), &scratch.join("sys"), Some("sysfs"), MsFlags::empty(), NONE).ok();
    nix::unistd::chdir(scratch)?;
    nix::unistd::pivot_root(".", ".")?;
    umount2(".", MntFlags::MNT_DETACH)?;
    Ok(nix::unistd::chdir("/")?)
}

/// The path with the links in its existing directories resolved, as `/var/run` is to `/run`.
fn real_path(path: &Path) -> PathBuf {
    let resolved = |existing: &Path| {
        Some(existing.canonicalize().ok()?.join(path.strip_prefix(existing).ok()?))
    };
    path.ancestors().skip(1).find_map(resolved).unwrap_or(path.into())
}

fn mirror(host: &Path, copy: &Path, binds: &[Bind]) -> anyhow::Result<()> {
    for entry in fs::read_dir(host).into_iter().flatten().flatten() {
        let original = entry.path();
        let copy = copy.join(entry.file_name());
        if binds.iter().any(|bind| bind.target == original) {
            continue;
        }
        if binds.iter().any(|bind| bind.target.starts_with(&original)) {
            fs::create_dir(&copy)?;
            entry
                .metadata()
                .and_then(|metadata| fs::set_permissions(&copy, metadata.permissions()))?;
            mirror(&original, &copy, binds)?;
        } else if let Ok(destination) = fs::read_link(&original) {
            std::os::unix::fs::symlink(destination, &copy)?;
        } else {
            // An entry that has just gone, or that we may not look at, is of no use to the node.
            attach(&original, &copy, false).ok();
        }
    }
    Ok(())
}

fn attach(source: &Path, target: &Path, read_only: bool) -> anyhow::Result<()> {
    if fs::metadata(source)?.is_dir() {
        fs::create_dir_all(target)?;
    } else if !target.exists() {
        target.parent().map(fs::create_dir_all).transpose()?;
        fs::write(target, "")?;
    }
    mount(Some(source), target, NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)?;
    if read_only {
        // A user namespace may not drop the restrictions that the mount came with.
        let had = statvfs(target)?.flags();
        let kept = [
            (FsFlags::ST_NOSUID, MsFlags::MS_NOSUID),
            (FsFlags::ST_NODEV, MsFlags::MS_NODEV),
            (FsFlags::ST_NOEXEC, MsFlags::MS_NOEXEC),
        ];
        let kept: MsFlags = kept
            .into_iter()
            .filter(|(flag, _)| had.contains(*flag))
            .map(|(_, flag)| flag)
            .collect();
        mount(
            NONE,
            target,
            NONE,
            MsFlags::MS_BIND | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY | kept,
            NONE,
        )?;
    }
    Ok(())
}
