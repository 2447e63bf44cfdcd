//! The simulated disk, and direct control of it for tests written by hand.
//!
//! The disk keeps apart what a program sees and what would survive a power loss. A write goes into
//! the page cache, where reads see it at once, and stays *pending* until it *lands* on the media. A
//! sync lands all of a file's pending changes. A power loss lands any of them that the [`Profile`]
//! allows, and forgets the rest.
//!
//! ```text
//!  reads see      page cache ── dirty pages, and pages that a failed sync left unwritten
//!                     │
//!                  pending ──── each unsynced write, length and directory change
//!                     │
//!  a crash keeps    media ───── what has landed; sparse, and shared between copies
//! ```
//!
//! A file's name is an entry in a directory, and lands separately from the file's contents. An open
//! handle follows the file, not the name. The disk's root is also its current directory.
//!
//! A [`CrashTest`](crate::CrashTest) makes its own disks. To place faults by hand, start from
//! [`Disk`], and use an [`Image`] to look at what a crash could leave.

// The folders, each of which imports only from those listed before it:
//
//   model/     what the disk holds: media, page cache and directories
//   faults/    the kinds of fault, and which calls they strike
//   crash/     what a kill or a power loss leaves
//   calls/     the calls of a running process, and their trace
//   control/   the public `Disk` and `Image`
//
// The files beside this one are small definitions that the folders share.

pub(crate) mod call;
pub(crate) mod calls;
pub(crate) mod control;
pub(crate) mod crash;
pub(crate) mod errno;
pub(crate) mod faults;
pub(crate) mod geometry;
pub(crate) mod model;
pub(crate) mod profile;
pub(crate) mod settings;

pub use call::Call;
pub use control::disk::{Disk, Unsynced};
pub use control::image::Image;
pub use faults::injection::Injection;
pub use faults::kinds::{Fault, Faults};
pub use profile::Profile;
pub use settings::{DiskSettings, FailedSync, GeometryError};

pub use crate::unknown_name::UnknownName;
