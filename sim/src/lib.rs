//! Deterministic crash testing for storage code.
//!
//! A [`CrashTest`] runs your storage code on a simulated disk that tears writes, drops what was not
//! synced, fails `fsync` as Linux does and flips bits, all from a seed. A failure comes back shrunk,
//! with the source line that needs a sync. The code is either written on [`vfs::Fs`], or left as it
//! is and run with `CrashTest::native`, which the feature `native` adds.
//!
//! | To | Use |
//! |---|---|
//! | test a protocol with two closures | [`CrashTest::new`] |
//! | hold a store to a model and to each [`Invariant`] | [`Subject`] |
//! | place a fault by hand | [`disk::Disk`] |
//! | read what a search found | [`Report`] |

#![cfg_attr(
    not(all(feature = "native", target_os = "linux", target_arch = "x86_64", target_env = "gnu")),
    allow(dead_code, reason = "much is there only for real processes")
)]

mod adapters;
mod cargo_test;
mod choice;
pub mod conformance;
mod count;
mod crash_test;
pub mod disk;
#[cfg(all(feature = "exec", target_os = "linux", target_arch = "x86_64"))]
pub mod exec;
#[cfg(all(feature = "native", target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod lockstep;
#[cfg(feature = "native")]
mod native;
mod oracle;
pub mod report;
mod search;
pub mod subjects;
#[cfg(all(feature = "exec", target_os = "linux", target_arch = "x86_64"))]
mod supervisor;
#[cfg(feature = "threads")]
pub mod threads;
mod unknown_name;
pub mod zoo;

pub use choice::dice::Dice;
pub use choice::seed::{ParseSeedError, Seed};
#[doc(hidden)]
pub use count::parse_count;
pub use crash_test::CrashTest;
pub use disk::{DiskSettings, FailedSync, Fault, Faults, GeometryError, Profile, UnknownName};
pub use oracle::closures::{Aftermath, Run};
pub use oracle::invariant::Invariant;
pub use oracle::reached::reached;
pub use oracle::subject::{Ack, Error, Result, Subject, WrongData};
pub use report::{Report, Verdict, Violation};
pub use search::replay::file::Replay;
pub use search::replay::lines::ReplayError;
pub use search::run::seeds::Progress;
pub use wreckon::vfs;

#[cfg(all(doctest, feature = "native"))]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
struct Readme;
