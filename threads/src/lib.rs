//! The very source files of the engine, compiled a second time with `shuttle`'s locks.
//!
//! A feature of `wreckon` could do the same, but Cargo unifies features: a user who tested threads
//! anywhere would get those locks everywhere. This way `wreckon` has no such switch.

#[path = "../../src/batch/mod.rs"]
pub mod batch;
#[path = "../../src/codec.rs"]
mod codec;
#[path = "../../src/dir.rs"]
mod dir;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/examine/mod.rs"]
pub mod examine;
#[path = "../../src/format.rs"]
mod format;
#[path = "../../src/handle.rs"]
mod handle;
#[path = "../../src/identity.rs"]
mod identity;
#[path = "../../src/log/mod.rs"]
pub mod log;
#[path = "../../src/pager/mod.rs"]
pub mod pager;

mod sync {
    pub(crate) use wreckon_sim::threads::sync::atomic::*;
    pub(crate) use wreckon_sim::threads::sync::*;
    pub(crate) use wreckon_sim::threads::thread;
}

pub use batch::{BatchLog, Change, WriteBatch};
pub use error::{Damage, Error, Result};
pub use format::{FORMAT_VERSION, Kind};
pub use log::{Log, LogOptions, Lsn, SyncLevel};
pub use pager::{PageNo, Pager, PagerOptions};
pub use wreckon::vfs;
