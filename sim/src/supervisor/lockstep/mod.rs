//! Runs the threads of a traced process one at a time, so that a run is a function of its seed.
//!
//! Every thread but one is held in a ptrace stop. The one that runs is stopped again at its next
//! system call, and the [`Lockstep`](process::Lockstep) then asks the source of decisions which
//! thread goes on. It answers the calls that would let the outside world in (futexes, sleeps, clocks,
//! random numbers and ids) without the kernel, and hands all others to its caller:
//!
//! ```text
//! loop {
//!     match lockstep.next(machine)? {        // an error says how the process ended
//!         Turn::Arrived | Turn::Served => ..., // look at the process before and after a call
//!         Turn::Call => ...,                 // answer it, or `lockstep.forward()` it to the kernel
//!         Turn::Request => ...,              // the process speaks to its supervisor
//!         Turn::Resumed => ...,              // the second half of a call that was suspended
//!         Turn::Fault(signal) => ...,        // note where it happened
//!     }
//! }
//! ```
//!
//! Time is simulated. It moves a microsecond with each call, and jumps to the next deadline when
//! every thread waits. If there is no deadline either, the process has deadlocked.
//!
//! | File | Job |
//! |---|---|
//! | `tracer`, `thread`, `filter` | ptrace and seccomp |
//! | `process` | the threads of one process, and running one of them |
//! | `schedule`, `priorities` | which thread runs next, and when time passes |
//! | `futex`, `clock`, `identity`, `blocking`, `timers` | the calls that are answered here |
//! | `spin` | threads that wait without a system call |

mod blocking;
pub(crate) mod clock;
pub(crate) mod filter;
mod futex;
pub(crate) mod identity;
mod priorities;
pub(crate) mod process;
mod schedule;
mod spin;
pub(crate) mod thread;
mod timers;
pub(crate) mod tracer;
