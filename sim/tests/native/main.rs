//! `.native()`: unmodified code on real files, threads and clocks.

#![cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]

mod checks;
mod clean_start;
mod determinism;
mod differential;
mod endings;
mod faults;
mod files;
mod harness;
mod limits;
mod open_files;
mod released;
mod same_verdicts;
mod strikes;
mod support;
mod threads;
mod time;
mod waiting;
