//! What the threads that use one log share, under its one lock.

use std::sync::Weak;

use super::marker::Marker;
use super::report::LogStats;
use super::space::Space;
use super::writer::{Goal, Progress, Writer};
use crate::error::{Error, Result};
use crate::format::Lsn;
use crate::sync::AtomicU64;

#[derive(Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent of each other")]
pub(crate) struct State {
    /// Where the next record goes.
    pub(crate) end: u64,
    /// Nothing but fillers lies past this.
    pub(crate) data_end: u64,
    /// Nothing but fillers lay between this and the start of the log.
    pub(crate) dropped_data_end: u64,
    /// Drafted records, which end at `end`.
    pub(crate) pending: Vec<u8>,
    /// An empty buffer, to take the place of `pending` while that is written.
    pub(crate) spare: Vec<u8>,

    /// These five are copies of what the writer had at the end of its last turn.
    pub(crate) marker: Marker,
    pub(crate) progress: Progress,
    pub(crate) link: u32,
    pub(crate) misaligned: bool,
    pub(crate) disk_stats: LogStats,

    /// How far waiting threads need the log to be durable, and to be vouched for.
    pub(crate) wanted_durable: u64,
    pub(crate) wanted_vouched: u64,
    /// Set during a turn that moves the end of the log. Appenders and new readers wait for it.
    pub(crate) end_is_moving: bool,
    pub(crate) may_use_reserve: bool,
    /// Where each reader and follower is told of the cuts of a suffix.
    pub(crate) readers: Vec<Weak<AtomicU64>>,
    pub(crate) records: u64,
    pub(crate) commits: u64,
    /// The message of the failure that stopped the log.
    pub(crate) failure: Option<String>,
    /// Whether the log has been closed or dropped. Only followers are left to see this.
    pub(crate) closed: bool,

    /// Away while a thread has its turn, and for good if the log is read-only.
    pub(crate) writer: Option<Box<Writer>>,
    pub(crate) turns_begun: u64,
    pub(crate) turns_ended: u64,
    /// How many threads wait for a turn to end.
    pub(crate) waiters: usize,
    /// How many of the threads that the last turn woke have yet to run.
    pub(crate) waking: usize,
    /// How many threads need a turn of their own, and so go before those that any turn serves.
    pub(crate) urgent: usize,
    pub(crate) waiting_followers: usize,
    /// Threads that truncate or copy the log take a ticket, and go in that order.
    pub(crate) tickets_taken: u64,
    pub(crate) tickets_served: u64,
}

impl State {
    pub(crate) fn read_only(marker: Marker, progress: Progress) -> Self {
        let (end, dropped_data_end) = (progress.written, marker.start);
        Self { end, data_end: end, dropped_data_end, marker, progress, ..Self::default() }
    }

    pub(crate) fn with_writer(writer: Writer) -> Self {
        let mut state = Self::read_only(writer.marker, writer.progress);
        state.take_back(Box::new(writer));
        state
    }

    pub(crate) fn stats(&self) -> LogStats {
        LogStats { records: self.records, commits: self.commits, ..self.disk_stats }
    }

    /// Fails if the log has stopped.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        self.failure.as_ref().map_or(Ok(()), |cause| Err(Error::Poisoned { cause: cause.clone() }))
    }

    /// How far the log has got towards `goal`.
    pub(crate) fn reached(&self, goal: Goal) -> u64 {
        match goal {
            Goal::Written => self.progress.written,
            Goal::Durable => self.progress.durable,
            Goal::Vouched => self.marker.vouched,
        }
    }

    /// Has the next turn, whoever takes it, bring the log to `goal` as far as `target`.
    pub(crate) fn want(&mut self, goal: Goal, target: u64) {
        match goal {
            Goal::Written => {}
            Goal::Durable => self.wanted_durable = self.wanted_durable.max(target),
            Goal::Vouched => self.wanted_vouched = self.wanted_vouched.max(target),
        }
    }

    /// The goal that serves every thread that is waiting.
    pub(crate) fn wanted_goal(&self) -> Goal {
        if self.wanted_vouched > self.marker.vouched {
            Goal::Vouched
        } else if self.wanted_durable > self.progress.durable {
            Goal::Durable
        } else {
            Goal::Written
        }
    }

    /// Takes the writer back, and with it the news of what it did.
    pub(crate) fn take_back(&mut self, writer: Box<Writer>) {
        (self.marker, self.progress, self.link) =
            (writer.marker, writer.progress, writer.chain.link);
        (self.misaligned, self.disk_stats) = (writer.is_misaligned(), writer.files.stats);
        if std::mem::take(&mut self.end_is_moving) {
            (self.end, self.data_end) = (self.progress.written, self.progress.written);
            (self.wanted_durable, self.wanted_vouched) = (0, 0);
        }
        self.writer = Some(writer);
    }

    pub(crate) fn out_of_range(&self, space: &Space, lsn: u64) -> Error {
        let (start, end) = (Lsn(self.marker.start), Lsn(self.end));
        Error::OutOfRange { path: space.path.clone(), lsn: Lsn(lsn), start, end }
    }
}
