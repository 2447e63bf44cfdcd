//! Reads and sets the modes, owners and times of real files.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::Path;
use std::sync::LazyLock;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};
use rustix::process::{getegid, geteuid};

use crate::disk::model::attributes::{Attributes, Owner};

const NANOSECONDS: i64 = 1_000_000_000;
const PERMISSION_BITS: u32 = 0o7777;

/// The user who runs the test.
static OURSELVES: LazyLock<Owner> =
    LazyLock::new(|| Owner { user: geteuid().as_raw(), group: getegid().as_raw() });

pub(crate) fn attributes_of(metadata: &Metadata) -> Attributes {
    let owner = Owner { user: metadata.uid(), group: metadata.gid() };
    let modified =
        metadata.mtime().saturating_mul(NANOSECONDS).saturating_add(metadata.mtime_nsec());
    Attributes {
        owner: Some(owner).filter(|&owner| owner != *OURSELVES),
        modified: Some(modified),
        ..Attributes::with_mode(metadata.mode() & PERMISSION_BITS)
    }
}

/// Gives `attributes` to what is at `path`. The time of access becomes that of modification.
pub(super) fn set_attributes(
    path: &Path,
    attributes: Attributes,
    is_symlink: bool,
) -> io::Result<()> {
    // Only root can give a file away. For another user, who replays root's failure, it stays theirs.
    // The owner comes first, because a change of owner clears the set-user-ID bit.
    let Owner { user, group } = attributes.owner.unwrap_or(*OURSELVES);
    let _ = lchown(path, Some(user), Some(group));
    if !is_symlink {
        fs::set_permissions(path, fs::Permissions::from_mode(attributes.mode))?;
    }
    set_time(path, attributes)
}

/// Gives only the time of `attributes`, if they have one.
pub(super) fn set_time(path: &Path, attributes: Attributes) -> io::Result<()> {
    let Some(time) = attributes.modified else { return Ok(()) };
    let time =
        Timespec { tv_sec: time.div_euclid(NANOSECONDS), tv_nsec: time.rem_euclid(NANOSECONDS) };
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Lets us read a file or a directory whose own mode forbids that.
pub(crate) fn make_readable(path: &Path, metadata: &Metadata) -> io::Result<()> {
    let needed = if metadata.is_dir() { 0o500 } else { 0o400 };
    if metadata.mode() & needed == needed || OURSELVES.user == 0 {
        return Ok(());
    }
    fs::set_permissions(path, fs::Permissions::from_mode(metadata.mode() | needed))
}
