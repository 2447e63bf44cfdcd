//! Linux as a native process sees it: its threads run one at a time, so that a run is a function of
//! its seed.
//!
//! Every thread but one is held in a ptrace stop. The one that runs is stopped again at its next
//! system call, and the [`Lockstep`](process::Lockstep) then asks the source of decisions which
//! thread goes on. A row of the [`syscall_table`] says what becomes of the call.
//!
//! ```text
//! syscall_table ─── one row for each call: it is harmless, or this function answers it
//!  ├ files/ ─────── the calls on files, which are made in the disk model too
//!  └ answers/ ───── the others: futexes, clocks, ids, and those that the kernel makes
//!     └ process ─── runs one thread until it needs an answer
//!        ├ threads/ ── ptrace, the table of threads, the scheduler, and spin loops
//!        └ time/ ───── the clock and its timers
//! ```
//!
//! Time moves a microsecond with each call, and from one deadline to the next when every thread waits.
//! If there is no deadline either, the process has deadlocked. Pauses, slow syncs and stalls are
//! waits with a deadline like any other, so timers fire during them.

#![expect(
    clippy::unused_self,
    clippy::unnecessary_wraps,
    reason = "the functions that the table names all have one type"
)]

mod answers;
pub(crate) mod files;
pub(crate) mod halt;
pub(crate) mod process;
pub(crate) mod syscall_table;
pub(crate) mod threads;
pub(crate) mod time;
