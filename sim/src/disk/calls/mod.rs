//! The calls that a process makes to the disk, and the trace that records them.
//!
//! A [`Machine`](machine::Machine) is a disk together with one process's open files. Every call on
//! it takes the same steps: it checks its arguments as Linux would, asks whether a fault strikes it
//! ([`failing`]), and describes its effect as a [`DiskChange`](super::model::state::DiskChange).
//! The machine then applies that change and appends an [`Event`](trace::Event) to the trace. A
//! search later rebuilds the disk at each crash point from those events.
//!
//! ```text
//! code written on `Fs` ──▶ vfs ──▶ path, file, sync ──┐
//!                                                     ├──▶ Machine::call ──▶ DiskState and trace
//! a traced real program ─────────▶ traced ────────────┘
//! ```
//!
//! [`path`] has the calls that take a path, [`file`](mod@file) those on an open file, and [`sync`]
//! those that make changes durable. `traced` records the calls that a real kernel has already made.

pub(crate) mod failing;
pub(crate) mod file;
pub(crate) mod machine;
pub(crate) mod path;
pub(crate) mod sync;
pub(crate) mod trace;
#[cfg(all(feature = "exec", target_os = "linux", target_arch = "x86_64"))]
pub(crate) mod traced;
pub(crate) mod vfs;
