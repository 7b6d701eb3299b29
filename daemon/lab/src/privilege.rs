//! The right to make namespaces, without being root.

use anyhow::Context;
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};
use std::fs;

/// Moves the process into a user namespace of its own, unless it can make namespaces already.
/// Says whether it did. The process must not have started a thread yet.
pub fn gain_privilege() -> anyhow::Result<bool> {
    // The lab never needs the host's network, so it leaves it for good.
    if unshare(CloneFlags::CLONE_NEWNET).is_ok() {
        return Ok(false);
    }
    let user = geteuid();
    let group = getegid();
    let enter = || -> anyhow::Result<()> {
        unshare(CloneFlags::CLONE_NEWUSER)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
        Ok(unshare(CloneFlags::CLONE_NEWNET)?)
    };
    enter().context(
        "a lab needs network namespaces, and this system does not let you make them. Run it with \
         sudo, or allow user namespaces (the sysctls user.max_user_namespaces, \
         kernel.unprivileged_userns_clone and kernel.apparmor_restrict_unprivileged_userns). In \
         a container, use --privileged",
    )?;
    Ok(true)
}
