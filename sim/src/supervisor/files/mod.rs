//! What a system call does to the directory that stands for the disk, and which faults can strike it.
//!
//! A front stops a thread just before a call. The call is decoded, and its paths and descriptors are
//! looked up, to learn what it would change. The front then fails it on purpose, or has it made.
//! What it did becomes a step, which is played into the model.
//!
//! ```text
//! calls ─────── the table of the calls that matter, which decodes their `arguments`
//! resolver ──── finds a call's `effect` and what can strike it, with the help of `paths`
//! observer ──── turns what the kernel then did into one of the `steps`
//! player ────── makes a step in the simulated disk
//! open_files ── what belongs to an open file, such as the failed sync that it has yet to report
//! mappings ──── finds the stores to mapped files, which are made with no call
//! ```

pub(crate) mod arguments;
pub(crate) mod calls;
pub(crate) mod effect;
pub(crate) mod escaped;
pub(crate) mod mappings;
pub(crate) mod observer;
pub(crate) mod open_files;
pub(crate) mod paths;
pub(crate) mod player;
pub(crate) mod resolver;
pub(crate) mod steps;
mod write_watch;
