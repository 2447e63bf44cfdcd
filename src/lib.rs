//! A write-ahead log and pager on a pluggable file system.
//!
//! | Module | What it gives |
//! |---|---|
//! | [`log`] | Opaque records in one file or in segments, with group commit and followers |
//! | [`pager`] | Checksummed pages, transactions and snapshots |
//! | [`batch`] | Atomic batches of puts and deletes, replayed on open |
//! | [`examine`] | Inspection, verification, salvage and backup |
//! | [`vfs`] | The file system that they run on: the real one, or a simulated one |

pub mod batch;
pub mod examine;
pub mod log;
pub mod pager;
pub mod vfs;

mod codec;
mod dir;
mod error;
mod format;
mod handle;
mod identity;
mod sync;

pub use batch::{BatchLog, Change, WriteBatch};
pub use error::{Damage, Error, Result};
pub use format::{FORMAT_VERSION, Kind};
pub use log::{Log, LogOptions, Lsn, SyncLevel};
pub use pager::{PageNo, Pager, PagerOptions};
