//! Group commit, and the latch that stops a log after a failure.
//!
//! Appenders add records to a buffer under a lock. A thread that needs them on disk takes a *turn*:
//! it takes the [`Writer`] and the buffer and works without the lock, while the others fill the next
//! buffer or wait. So the lock is never held across a call to the file system.
//!
//! A turn does not start until every thread that the last one woke has run. Those threads are about
//! to append again, and without them the committers would split into two groups that take turns,
//! each paying for its own sync. This takes no clock, and costs a lone thread nothing.
//!
//! No thread starves. Each turn does what every waiting committer needs, so it does not matter who
//! takes it. A truncation needs a turn of its own, and goes first.

use std::mem;
use std::sync::{PoisonError, Weak};
use std::time::Duration;

use super::record;
use super::state::State;
use super::writer::{Goal, Writer};
use crate::error::Result;
use crate::sync::{AtomicBool, Condvar, Mutex, MutexGuard, Ordering};

pub(crate) type Guard<'a> = MutexGuard<'a, State>;

/// What the work of a turn does to the end of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Stays,
    /// It may move on, past padding.
    Grows,
    IsCutAt(u64),
}

#[derive(Debug)]
pub(crate) struct Queue {
    state: Mutex<State>,
    turn_ended: Condvar,
    /// Wakes followers. They have their own, because no turn waits for them to run.
    log_changed: Condvar,
    ticket_served: Condvar,
    /// Whether the state has a failure, for readers that check that without the lock.
    failed: AtomicBool,
    buffer_size: usize,
}

impl Queue {
    pub(crate) fn new(state: State, buffer_size: usize) -> Self {
        Self {
            state: Mutex::new(state),
            turn_ended: Condvar::new(),
            log_changed: Condvar::new(),
            ticket_served: Condvar::new(),
            failed: AtomicBool::new(false),
            buffer_size,
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The lock, unless the log has stopped.
    #[inline]
    pub(crate) fn enter(&self) -> Result<Guard<'_>> {
        let state = self.lock();
        state.check()?;
        Ok(state)
    }

    /// Fails if the log has stopped.
    pub(crate) fn check(&self) -> Result<()> {
        if self.failed.load(Ordering::Acquire) { self.lock().check() } else { Ok(()) }
    }

    /// Stops the log for good, and wakes every waiter to be told.
    pub(crate) fn poison(&self, cause: &dyn ToString) {
        self.lock().failure.get_or_insert_with(|| cause.to_string());
        self.failed.store(true, Ordering::Release);
        self.turn_ended.notify_all();
        self.log_changed.notify_all();
    }

    /// Runs `work`, and stops the log if that panics.
    pub(crate) fn stop_if_it_panics<T>(&self, work: impl FnOnce() -> T) -> T {
        let unwinding = PoisonOnDrop(self);
        let result = work();
        mem::forget(unwinding);
        result
    }

    /// Tells followers that no more records will come.
    pub(crate) fn close(&self) {
        self.lock().closed = true;
        self.log_changed.notify_all();
    }

    /// Adds `count` records, whose bytes are `draft` and then `parts`. Gives the LSN of the first.
    #[inline]
    pub(crate) fn push(
        &self,
        draft: &[u8],
        parts: &[&[u8]],
        count: usize,
    ) -> Result<(Guard<'_>, u64)> {
        let mut state = self.enter()?;
        if state.pending.len() >= self.buffer_size || state.end_is_moving || state.misaligned {
            state = self.prepare_to_append(state)?;
        }
        let (lsn, pending) = (state.end, state.pending.len());
        state.pending.extend_from_slice(draft);
        for part in parts {
            state.pending.extend_from_slice(part);
        }
        state.end += (state.pending.len() - pending) as u64;
        state.data_end = state.end;
        state.records += count as u64;
        Ok((state, lsn))
    }

    #[cold]
    fn prepare_to_append<'a>(&'a self, mut state: Guard<'a>) -> Result<Guard<'a>> {
        if state.pending.len() >= self.buffer_size {
            state = self.reach(state, Goal::Written)?;
        }
        loop {
            state = self.settle(state)?;
            if !state.misaligned {
                return Ok(state);
            }
            drop(state);
            state = self.sync_then(End::Grows, |writer, _| writer.align())?;
        }
    }

    /// Waits until no turn is moving the end of the log.
    pub(crate) fn settle<'a>(&'a self, mut state: Guard<'a>) -> Result<Guard<'a>> {
        while state.end_is_moving {
            state.check()?;
            state = self.wait(state, |_| false);
        }
        Ok(state)
    }

    /// Returns once every record appended so far has reached `goal`.
    pub(crate) fn reach<'a>(&'a self, state: Guard<'a>, goal: Goal) -> Result<Guard<'a>> {
        let target = state.data_end;
        self.reach_up_to(state, goal, target)
    }

    /// Returns once the log has reached `goal` as far as `target`.
    pub(crate) fn reach_up_to<'a>(
        &'a self,
        mut state: Guard<'a>,
        goal: Goal,
        target: u64,
    ) -> Result<Guard<'a>> {
        // A cut syncs every record, and vouches for those that it leaves. After one, the log may
        // never get to `target` again, and need not.
        let cuts = state.disk_stats.suffix_cuts;
        let unmet =
            |state: &State| state.reached(goal) < target && state.disk_stats.suffix_cuts == cuts;
        while unmet(&state) {
            state.check()?;
            state.want(goal, target);
            let is_free = state.waking == 0 && state.urgent == 0;
            state = match state.writer.take_if(|_| is_free) {
                Some(writer) => self.turn(state, writer, Goal::Written, |_, _| Ok(()))?,
                None => self.wait(state, unmet),
            };
        }
        Ok(state)
    }

    /// Syncs every record appended so far, then runs `work` with the writer and the end of the last
    /// of those records.
    pub(crate) fn sync_then(
        &self,
        end: End,
        work: impl FnOnce(&mut Writer, u64) -> Result<()>,
    ) -> Result<Guard<'_>> {
        let mut state = self.lock();
        state.urgent += 1;
        let writer = loop {
            state.check()?;
            let is_free = state.waking == 0;
            match state.writer.take_if(|_| is_free) {
                Some(writer) => break writer,
                None => state = self.wait(state, |_| true),
            }
        };
        state.urgent -= 1;
        state.end_is_moving = end != End::Stays;
        if let End::IsCutAt(lsn) = end {
            for reader in state.readers.iter().filter_map(Weak::upgrade) {
                reader.fetch_min(lsn, Ordering::SeqCst);
            }
        }
        self.turn(state, writer, Goal::Durable, work)
    }

    /// The lock, once the turn that is under way, if any, has ended.
    pub(crate) fn after_turn(&self) -> Result<Guard<'_>> {
        let mut state = self.lock();
        let begun = state.turns_begun;
        while state.turns_ended < begun {
            state.check()?;
            state = self.wait(state, |_| false);
        }
        Ok(state)
    }

    /// Keeps every other thread from truncating the log until the result is dropped.
    pub(crate) fn exclude_truncations(&self) -> Ticket<'_> {
        let mut state = self.lock();
        let ticket = state.tickets_taken;
        state.tickets_taken += 1;
        while state.tickets_served < ticket {
            state = self.ticket_served.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        Ticket(self)
    }

    /// Waits for at most `timeout` until `ready` holds, on behalf of a follower.
    pub(crate) fn wait_until<'a>(
        &self,
        mut state: Guard<'a>,
        timeout: Duration,
        ready: impl Fn(&State) -> bool,
    ) -> Guard<'a> {
        state.waiting_followers += 1;
        let woken = self.log_changed.wait_timeout_while(state, timeout, |state| !ready(state));
        let (mut state, _) = woken.unwrap_or_else(PoisonError::into_inner);
        state.waiting_followers -= 1;
        state
    }

    /// Waits for a turn to end. `wants_turn` tells whether the caller will then ask for the next.
    fn wait<'a>(&self, mut state: Guard<'a>, wants_turn: impl Fn(&State) -> bool) -> Guard<'a> {
        let ended = state.turns_ended;
        state.waiters += 1;
        state = self.turn_ended.wait(state).unwrap_or_else(PoisonError::into_inner);
        state.waiters -= 1;
        let woken_by_turn = state.turns_ended != ended;
        state.waking -= usize::from(woken_by_turn);
        // While an urgent thread waits, the caller may be refused the turn that it asks for.
        let passes = if state.urgent > 0 { woken_by_turn } else { !wants_turn(&state) };
        if passes {
            self.pass_turn(&state);
        }
        state
    }

    /// Wakes a thread that was waiting only for the caller, which may never come back.
    fn pass_turn(&self, state: &State) {
        if state.waking > 0 || state.waiters == 0 || state.writer.is_none() {
            return;
        }
        if state.urgent > 0 {
            self.turn_ended.notify_all();
        } else {
            self.turn_ended.notify_one();
        }
    }

    /// Writes what is pending, takes the log to `goal` or to what waiters want, and runs `work`.
    fn turn<'a>(
        &'a self,
        mut state: Guard<'a>,
        mut writer: Box<Writer>,
        goal: Goal,
        work: impl FnOnce(&mut Writer, u64) -> Result<()>,
    ) -> Result<Guard<'a>> {
        let mut goal = goal.max(state.wanted_goal());
        if writer.enters_segment(state.end) {
            goal = Goal::Vouched;
        }
        if goal > Goal::Written
            && let Some(span) = writer.filler_before_sync(state.end)
        {
            record::push_filler(&mut state.pending, span);
            state.end += span;
        }
        let spare = mem::take(&mut state.spare);
        let mut records = mem::replace(&mut state.pending, spare);
        let data_end = state.data_end;
        // Padding alone must not fail for lack of a reserve: a checkpoint may be waiting for it.
        let may_use_reserve = state.may_use_reserve || data_end <= state.progress.written;
        state.turns_begun += 1;
        drop(state);

        // A panic in a file system must not leave the other threads waiting for ever.
        let result = self.stop_if_it_panics(|| {
            writer.append(&mut records, goal, may_use_reserve)?;
            work(&mut writer, data_end)
        });
        // A failed sync may have marked pages clean without writing them, so a retry would lie.
        result.inspect_err(|error| self.poison(error))?;

        records.clear();
        records.shrink_to(self.buffer_size.saturating_mul(2).max(4096));
        let mut state = self.lock();
        state.spare = records;
        state.take_back(writer);
        state.turns_ended += 1;
        if state.waiting_followers > 0 {
            self.log_changed.notify_all();
        }
        if state.waiters > 0 {
            state.waking = state.waiters + 1;
            // Woken under the lock, each would only go to sleep again on that.
            drop(state);
            self.turn_ended.notify_all();
            state = self.lock();
            state.waking -= 1;
            self.pass_turn(&state);
        }
        Ok(state)
    }
}

/// The right to truncate the log, or to read it without being overtaken.
pub(crate) struct Ticket<'a>(&'a Queue);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.tickets_served += 1;
        if state.tickets_served < state.tickets_taken {
            self.0.ticket_served.notify_all();
        }
    }
}

struct PoisonOnDrop<'a>(&'a Queue);

impl Drop for PoisonOnDrop<'_> {
    fn drop(&mut self) {
        self.0.poison(&"a thread panicked in the middle of a call");
    }
}
