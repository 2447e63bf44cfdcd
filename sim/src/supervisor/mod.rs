//! Runs real processes on real directories, and tells the disk model what they did.
//!
//! The program under test makes ordinary system calls in a scratch directory, so the kernel answers
//! for locks, mappings and error codes. The supervisor stops it at each call that could change the
//! directory, and writes the change down in a [`Recording`](recording::Recording). The search then
//! plays that recording into the simulated disk as often as it likes, and crashes it there. Each
//! crash image is written out as a real directory again, for a check to judge.
//!
//! ```text
//!  DiskState ──► `image` ─────────► the program, under `trace` ──► Recording
//!                                              ▲                       │ `player`
//!                       `faults`: fails one of its calls               ▼
//!  the check ◄── `image` ◄───────── crash image ◄──────────── the simulated disk
//! ```
//!
//! `record` makes one traced run, and `shell` runs the commands that are not traced. Both work in a
//! `workspace`, which has the same path for every command. `stack` finds the source line of a call.
//!
//! Nothing here decides what to try or what is right. That is left to the fronts that use it.

pub(crate) mod escaped;
pub(crate) mod failure;
pub(crate) mod faults;
pub(crate) mod image;
pub(crate) mod input;
pub(crate) mod launch;
pub(crate) mod locks;
#[cfg(all(feature = "native", target_env = "gnu"))]
pub(crate) mod lockstep;
pub(crate) mod output;
pub(crate) mod player;
pub(crate) mod record;
pub(crate) mod recording;
pub(crate) mod scratch;
pub(crate) mod server;
pub(crate) mod shell;
pub(crate) mod stack;
pub(crate) mod stragglers;
pub(crate) mod trace;
pub(crate) mod tracee;
pub(crate) mod workspace;
