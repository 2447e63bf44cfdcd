//! The threads of a process, and what each waits for.

use std::time::Duration;

use smallvec::SmallVec;

use super::traced::Thread;
use crate::lockstep::time::delays::Delay;
use crate::lockstep::time::instant::SimulatedTime;

/// What a thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Blocker {
    Futex {
        address: u64,
        bits: u32,
        order: u64,
    },
    Sleep,
    /// Something that only the kernel knows of, such as data in a pipe. The call is tried again
    /// when other threads have run.
    Kernel,
    /// A writer for the FIFO with this inode, which it has opened. Its call has been answered.
    Fifo(u64),
    /// A change to memory, which it reads in a loop.
    Spin,
    /// The end of a pause between operations. Its call has been answered.
    Pause,
    /// The end of a slow sync, in which it is then suspended.
    SlowSync,
    /// The end of a stall, after which it makes its call.
    Stall,
    /// A moment at which no call is slow and no thread can run. Its call has been answered.
    Calm,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ThreadState {
    /// It can run the program's code.
    #[default]
    Ready,
    /// It stands before a system call.
    AtCall,
    Suspended,
    Waiting(Blocker),
    Gone,
}

#[derive(Debug)]
pub(crate) struct ThreadEntry {
    pub(crate) traced: Thread,
    pub(crate) state: ThreadState,
    /// When its wait ends.
    pub(crate) deadline: Option<SimulatedTime>,
    /// If its next call is one that would have blocked, and is being tried again: how many bytes
    /// that has moved so far.
    pub(crate) retrying: Option<u64>,
    /// If it has been wound back to a call that waits: what that gives if a handler runs first.
    pub(crate) interruption: Option<i64>,
    /// What is left of the delay that it waits out.
    pub(crate) delay: Option<Delay>,
    /// Whether the call at which it stands has been held up already.
    pub(crate) was_stalled: bool,
    /// Its simulated processor time.
    pub(crate) worked: Duration,
    /// The word that the kernel clears when it ends, on which `join` waits.
    pub(crate) exit_word: u64,
    /// The table's progress when it last found that it had to wait.
    tried_at: u64,
    /// A hash of the loop in which it last spun.
    spun_in: u64,
}

impl ThreadEntry {
    pub(crate) fn blocker(&self) -> Option<Blocker> {
        if let ThreadState::Waiting(blocker) = self.state { Some(blocker) } else { None }
    }

    fn wake(&mut self) {
        self.delay = None;
        self.state = match self.blocker() {
            Some(Blocker::SlowSync) => ThreadState::Suspended,
            Some(Blocker::Stall) => ThreadState::AtCall,
            _ => ThreadState::Ready,
        };
    }

    pub(crate) fn can_run(&self) -> bool {
        !matches!(self.state, ThreadState::Waiting(_) | ThreadState::Gone)
    }
}

/// Threads are numbered in the order of their starting.
#[derive(Debug, Default)]
pub(crate) struct ThreadTable {
    all: Vec<ThreadEntry>,
    /// The thread whose turn it is.
    current: usize,
    /// Goes up whenever a thread may have done something that another one waits for.
    progress: u64,
}

impl ThreadTable {
    pub(crate) fn add(&mut self, traced: Thread, exit_word: u64) {
        let (
            state,
            deadline,
            retrying,
            interruption,
            delay,
            was_stalled,
            worked,
            tried_at,
            spun_in,
        ) = Default::default();
        self.all.push(ThreadEntry {
            traced,
            state,
            deadline,
            retrying,
            interruption,
            delay,
            was_stalled,
            worked,
            exit_word,
            tried_at,
            spun_in,
        });
    }

    pub(crate) fn all(&self) -> &[ThreadEntry] {
        &self.all
    }

    pub(crate) fn entry(&mut self, number: usize) -> &mut ThreadEntry {
        &mut self.all[number]
    }

    pub(crate) fn current_number(&self) -> usize {
        self.current
    }

    pub(crate) fn current(&mut self) -> &mut ThreadEntry {
        &mut self.all[self.current]
    }

    pub(crate) fn switch_to(&mut self, number: usize) {
        self.current = number;
    }

    /// Empties the table, and gives the current thread.
    pub(crate) fn take_current(&mut self) -> Thread {
        std::mem::take(&mut self.all).swap_remove(self.current).traced
    }

    pub(crate) fn progress(&self) -> u64 {
        self.progress
    }

    pub(crate) fn note_progress(&mut self) {
        self.progress += 1;
    }

    /// The threads that can run, from the current one on.
    pub(crate) fn able(&self) -> SmallVec<[usize; 8]> {
        let order = (self.current..self.all.len()).chain(0..self.current);
        order.filter(|&number| self.all[number].can_run()).collect()
    }

    /// Has the current thread wait.
    pub(crate) fn wait_for(&mut self, blocker: Blocker, deadline: Option<SimulatedTime>) {
        let thread = &mut self.all[self.current];
        (thread.state, thread.deadline) = (ThreadState::Waiting(blocker), deadline);
        thread.tried_at = self.progress;
    }

    /// Has the current thread wait out a `delay` that begins `now`.
    pub(crate) fn delay(&mut self, blocker: Blocker, delay: Delay, now: SimulatedTime) {
        self.wait_for(blocker, Some(now.after(delay.length)));
        self.current().delay = Some(delay);
    }

    /// Ends the delays that `is_over` picks, which it may also change.
    pub(crate) fn end_delays(&mut self, is_over: impl Fn(&mut Delay) -> bool) {
        for thread in &mut self.all {
            if thread.delay.as_mut().is_some_and(&is_over) {
                thread.wake();
            }
        }
    }

    pub(crate) fn has_slow_call(&self) -> bool {
        self.all
            .iter()
            .any(|thread| matches!(thread.blocker(), Some(Blocker::SlowSync | Blocker::Stall)))
    }

    /// Has the current thread wait until others have run. `hash` tells its loop from any other.
    pub(crate) fn set_aside(&mut self, hash: u64) {
        self.progress += u64::from(std::mem::replace(&mut self.current().spun_in, hash) != hash);
        self.wait_for(Blocker::Spin, None);
    }

    /// Lets the threads that wait for `blocker` run, without answering anything.
    pub(crate) fn wake(&mut self, blocker: Blocker) {
        for thread in self.all.iter_mut().filter(|thread| thread.blocker() == Some(blocker)) {
            thread.wake();
        }
    }

    /// Wakes the threads that may find their wait over, because others have run since they last
    /// looked. Tells whether there were any.
    pub(crate) fn retry_stale(&mut self) -> bool {
        let mut any = false;
        for thread in self.all.iter_mut().filter(|thread| thread.tried_at != self.progress) {
            if matches!(thread.blocker(), Some(Blocker::Kernel | Blocker::Spin)) {
                (thread.state, any) = (ThreadState::Ready, true);
            }
        }
        any
    }

    pub(crate) fn wake_expired(&mut self, now: SimulatedTime) {
        for thread in self.all.iter_mut().filter(|it| it.deadline.is_some_and(|time| time <= now)) {
            match thread.blocker() {
                None => continue,
                Some(Blocker::Futex { .. }) => thread.traced.fail(libc::ETIMEDOUT),
                Some(Blocker::Sleep) => thread.traced.answer(0),
                Some(_) => {}
            }
            thread.wake();
        }
    }

    /// The deadlines of the threads that wait.
    pub(crate) fn deadlines(&self) -> impl Iterator<Item = SimulatedTime> {
        self.all.iter().filter_map(|thread| thread.blocker().and(thread.deadline))
    }
}
