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
//! | Part | Job |
//! |---|---|
//! | `builder`, `assert`, `functions` | what users call |
//! | `session`, `search` | one test from its setup to its report, and how its budget is spent |
//! | `program`, `states/` | presents the recordings to the walk, and judges each image |
//! | `cache`, `executor` | sees to it that no command runs twice on one input, and runs the rest |
//! | `traced_run`, `server` | one traced run, and the server that it may have |
//! | `tracer/`, `recorder/` | the ptrace loop, and what it writes down |
//! | `process/` | shells, their directories and their output |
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
mod cache;
mod commands;
mod executor;
mod functions;
mod process;
mod program;
mod recorder;
mod replay;
mod search;
mod server;
mod session;
mod states;
mod traced_run;
mod tracer;

pub use builder::Exec;
pub use functions::ExecAftermath;
pub use replay::file::ExecReplay;
