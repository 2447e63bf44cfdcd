//! Crash tests of unmodified programs, on x86-64 Linux.
//!
//! A program runs under ptrace in a scratch directory. Its calls are recorded and played into the
//! simulated disk, and each crash image is written out for a second command to judge: a check,
//! or one that prints the program's state, which is compared with what it printed during the run.
//!
//! ```text
//!  --setup ──► the first disk ──► --run, traced ──► crash images ──► --check, --state
//!                                   ▲                   │
//!                                   └── further rounds ─┘
//! ```
//!
//! `search` spends the budget, `program` presents the recordings to the walk, and `runner` sees to
//! it that no command runs twice on one input. `host` runs them, through the supervisor.
//!
//! ```no_run
//! use wreckon_sim::exec::Exec;
//!
//! let run = "echo new >tmp && mv tmp config && echo saved";
//! let check = r#"[ ! -s "$WRECKON_ACKED" ] || grep -qx new config"#;
//! Exec::new(run, check).setup("echo old >config").assert();
//! ```

mod assert;
mod builder;
mod commands;
mod expected;
mod functions;
mod host;
mod lines;
mod program;
mod replay;
mod run;
mod runner;
mod search;
mod state;

pub use builder::Exec;
pub use functions::ExecAftermath;
pub use replay::ExecReplay;
