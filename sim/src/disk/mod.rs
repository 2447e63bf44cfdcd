//! The simulated disk, and direct control of it for tests written by hand.
//!
//! ```text
//!  reads see      page cache ── dirty pages, and pages that a failed sync left unwritten
//!                     │
//!                  pending ──── each unsynced write, length and directory change
//!                     │         a sync lands them all; a power loss, any that the profile allows
//!  a crash keeps    media ───── sparse, and shared between copies
//! ```
//!
//! Names live in directories and land apart from contents; handles follow the file, not the name.
//! The disk's root is also its current directory.

pub(crate) mod call;
pub(crate) mod calls;
pub(crate) mod control;
pub(crate) mod crash;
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
