//! What both ways of testing real processes need: [`exec`](crate::exec), and `.native()`.
//!
//! The program under test makes ordinary system calls in a scratch directory, so the kernel answers
//! for locks, mappings and error codes. A front stops it at each call that could change the
//! directory, and makes that change in the simulated disk too. Each crash image is written out as a
//! real directory again, for the next process to start on.
//!
//! ```text
//!  DiskState ──► `image`, in a `scratch` directory ──► a process, stopped by a `seccomp` filter
//!      ▲                                                   │ `tracee`, `arch`: look into it
//!      └────────── `files`: what its call does ◄───────────┘ `stack`: find its source line
//! ```
//!
//! Nothing here runs threads, or decides what to try or what is right. That is left to the fronts.

pub(crate) mod arch;
pub(crate) mod files;
pub(crate) mod image;
pub(crate) mod locks;
pub(crate) mod scratch;
pub(crate) mod seccomp;
pub(crate) mod stack;
pub(crate) mod tracee;
