//! What a disk holds: its media, its page cache and its directories.
//!
//! The model is plain data. It makes no decisions and injects no faults. A call changes it by
//! applying a [`DiskChange`](state::DiskChange), so applying the changes of a trace in order
//! rebuilds the disk at any moment. Copies share their memory, which lets a search try many crashes
//! after one pass of the workload.
//!
//! ```text
//! DiskState (state)
//! ├── nodes, by inode number
//! │   ├── FileState (file)     cached pages (page), pending edits and what landed (media)
//! │   └── directory            its entries twice: as programs see them, and as the media holds them
//! └── pending NameChanges (names), with the rules for which cannot land without which
//! ```
//!
//! [`lookup`] resolves paths as Linux does, and [`digest`] hashes a disk so that a search can skip
//! images that it has already checked.

pub(crate) mod attributes;
pub(crate) mod digest;
pub(crate) mod file;
pub(crate) mod lookup;
pub(crate) mod media;
pub(crate) mod names;
pub(crate) mod page;
mod partial_sync;

pub(crate) mod state;
