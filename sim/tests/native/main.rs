//! `.native()`: unmodified code on real files, threads and clocks.

#![cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]

mod checks;
mod determinism;
mod endings;
mod faults;
mod files;
mod harness;
mod limits;
mod released;
mod same_verdicts;
mod support;
mod threads;
mod waiting;
