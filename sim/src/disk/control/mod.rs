//! Direct control of a simulated disk, for tests that place their faults by hand.
//!
//! A [`Disk`](disk::Disk) is live: it gives out an `Fs`, takes injections, and crashes when told
//! to. An [`Image`](image::Image) is a disk frozen at one moment. It can be compared, crashed in
//! every possible way, and booted again. [`host`] copies an image to or from a real directory.
//!
//! ```text
//! Disk ── snapshot ──▶ Image ── crash, outcomes ──▶ more Images
//!      ◀──── boot ────       ◀── load, write_to ──▶ a real directory
//! ```
//!
//! Both are thin layers over the same model, calls and crashes that a search uses.

pub(crate) mod disk;
pub(crate) mod host;
pub(crate) mod image;
