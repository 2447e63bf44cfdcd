//! The kinds of fault, and the choice of which calls they strike.
//!
//! [`kinds`] names every fault. Some of them happen when a process ends (`kill`, `drop`, `tear` and
//! `shred`, and `flip`, `erase` and `stale` on the media), and [`crash`](super::crash) carries those out. The others
//! strike one call while the process runs.
//!
//! Each call that can fail tells the [`FaultInjector`](injector::FaultInjector) which faults could
//! apply to it. The injector answers with a [`CallFault`](call_fault::CallFault) or with nothing.
//! It takes the answer from an [`Injection`](injection::Injection) that a test placed by hand, or
//! else from the run's decisions. The call itself, in [`calls`](super::calls), then acts the fault
//! out.
//!
//! ```text
//! write ── "eio, short or enospc could strike me" ──▶ FaultInjector
//!       ◀──────────── CallFault { enospc } ──────────
//! writes part of its bytes, and the next write returns ENOSPC
//! ```

pub(crate) mod call_fault;
pub(crate) mod injection;
pub(crate) mod injector;
pub(crate) mod kinds;
