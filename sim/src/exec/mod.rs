//! Crash tests of unmodified programs, on x86-64 Linux.
//!
//! A program runs under ptrace in a scratch directory. Its calls are recorded and played into the
//! simulated disk, and each crash image is written out for a second command to judge.
//!
//! ```text
//!  --setup ──► the first disk ──► --run, traced ──► crash images ──► --check
//!                                   ▲                   │
//!                                   └── further rounds ─┘
//! ```
//!
//! ```no_run
//! use wreckon_sim::exec::Exec;
//!
//! let run = "echo new >tmp && mv tmp config && echo saved";
//! let check = r#"[ ! -s "$WRECKON_ACKED" ] || grep -qx new config"#;
//! Exec::new(run, check).setup("echo old >config").assert();
//! ```

mod builder;
mod commands;
mod functions;
mod host;
mod program;
mod replay;
mod run;
mod runner;
mod search;

pub use builder::Exec;
pub use functions::ExecAftermath;
pub use replay::ExecReplay;
