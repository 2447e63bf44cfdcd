//! Runs real processes on real directories, and tells the disk model what they did.
//!
//! The program under test makes ordinary system calls in a scratch directory, so the kernel answers
//! for locks, mappings and error codes. The supervisor stops it at each call that could change the
//! directory, and writes the change down in a [`Recording`](recording::Recording). The search then
//! plays that recording into the simulated disk as often as it likes, and crashes it there. Each
//! crash image is written out as a real directory again, for a check to judge.
//!
//! ```text
//!  DiskState ──► real directory ──► the program, under `trace` ──► Recording
//!                                              ▲                       │ `player`
//!                       `faults`: fails one of its calls               ▼
//!  the check ◄── real directory ◄── crash image ◄──────────── the simulated disk
//! ```
//!
//! Nothing here decides what to try or what is right. That is left to the fronts that use it.

pub(crate) mod faults;
pub(crate) mod input;
pub(crate) mod player;
pub(crate) mod recording;
pub(crate) mod scratch;
pub(crate) mod shell;
pub(crate) mod trace;
