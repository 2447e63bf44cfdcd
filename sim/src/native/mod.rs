//! [`CrashTest::native`](crate::CrashTest::native): crash tests of Rust code as it is.
//!
//! The search runs as it always does, in the test's own process. But where it would run a process
//! of the code under test on the simulated disk, it has a real one forked, in a real directory that
//! holds the crash image. That process runs the same oracle, and the search's thread supervises it:
//! it lets one thread run at a time, and makes each call on the directory in the disk model too.
//!
//! ```text
//! the test's process                              forks of the test's binary
//! ┌────────────────────────────┐   system calls   ┌───────────────────────────┐
//! │ search ── parent/          │ ◄─────────────── │ the code under test       │
//! │            ├ lockstep      │                  │      ▲                    │
//! │            └ disk model    │ ◄── protocol ─── │ oracle ── child/          │
//! └────────────────────────────┘                  └───────────────────────────┘
//! ```
//!
//! [`rerun`] gets a second copy of the binary to the same test. docs/native.md is the manual.

#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod child;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod mailbox;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod parent;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod protocol;
mod refusal;
pub(crate) mod rerun;
pub(crate) mod search;
