//! Notices code under test that neither calls the disk nor returns.
//!
//! A loop that calls the disk meets the call limit, which is part of the seed's outcome. For one
//! that does not there is only the clock. A thread cannot be stopped, so it is left behind.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use super::history::{CrashedProcess, Failure, History};
use crate::choice::key::Position;
use crate::choice::script::DecisionScript;
use crate::choice::seed::Seed;
use crate::disk::calls::vfs::SharedMachine;
use crate::oracle::invariant::{BrokenInvariant, Invariant};

/// How often a watched thread is looked at. Time is counted in these ticks, so that code is not
/// taken for hung just because the machine was suspended.
pub(crate) const TICK: Duration = Duration::from_millis(25);

/// What one thread is running, for another to see.
#[derive(Debug, Default)]
pub(crate) struct ThreadActivity {
    processes_started: AtomicU64,
    current: Mutex<Option<(SharedMachine, Option<Arc<CrashedProcess>>)>>,
    /// Asks the thread to stop at its next crash state.
    pub(crate) halt: AtomicBool,
}

impl ThreadActivity {
    pub(crate) fn set(&self, current: Option<(SharedMachine, Option<Arc<CrashedProcess>>)>) {
        self.processes_started.fetch_add(current.is_some().into(), Ordering::Relaxed);
        *self.current.lock().unwrap_or_else(PoisonError::into_inner) = current;
    }

    /// How many processes the thread has started.
    pub(crate) fn processes_started(&self) -> u64 {
        self.processes_started.load(Ordering::Relaxed)
    }

    fn current(&self) -> Option<(SharedMachine, Option<Arc<CrashedProcess>>)> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// Watches one thread, and remembers how long it has made no progress.
#[derive(Debug, Default)]
pub(crate) struct Watchdog {
    pub(crate) activity: Arc<ThreadActivity>,
    progress: (u64, Option<Position>),
    stalled: Duration,
}

impl Watchdog {
    /// Looks once, a [`TICK`] after the last time. Gives the failure if the thread has hung.
    pub(crate) fn check_for_hang(&mut self, seed: Seed, timeout: Duration) -> Option<Failure> {
        let (machine, past) = self.activity.current()?;
        let machine = machine.try_lock();
        let progress =
            (self.activity.processes_started(), machine.as_ref().map(|machine| machine.position()));
        let same = std::mem::replace(&mut self.progress, progress) == progress;
        self.stalled = if same { self.stalled + TICK } else { Duration::ZERO };
        if self.stalled < timeout {
            return None;
        }
        let recovering = progress.1.is_some_and(|position| position.step == 0);
        let invariant = if recovering { Invariant::Opens } else { Invariant::Alive };
        let message = format!("hung: it neither called the disk nor returned for {timeout:?}");
        let script =
            machine.as_ref().map_or(DecisionScript::new(seed, []), |it| it.run.choices.script());
        let last = Arc::new(machine.map(|machine| machine.run.trace.clone()).unwrap_or_default());
        let (broken, history) = (BrokenInvariant::new(invariant, message), History { past, last });
        Some(Failure { broken, script, history, settings: None, timed_out: true })
    }
}

/// Starts a thread to run code under test on.
pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> thread::JoinHandle<()> {
    let builder = thread::Builder::new().name("wreckon".to_owned()).stack_size(16 << 20);
    builder.spawn(work).expect("the system should allow one more thread")
}

/// Does `work` on a watched thread. The error is the history in which it hung.
pub(crate) fn run_watched<T: Send + 'static>(
    seed: Seed,
    timeout: Duration,
    work: impl FnOnce(&ThreadActivity) -> T + Send + 'static,
) -> Result<T, Box<Failure>> {
    let mut watchdog = Watchdog::default();
    let (activity, (sender, receiver)) = (watchdog.activity.clone(), mpsc::channel());
    let thread = spawn(move || drop(sender.send(work(&activity))));
    loop {
        match receiver.recv_timeout(TICK) {
            Ok(result) => return Ok(result),
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            Err(mpsc::RecvTimeoutError::Disconnected) => {
                std::panic::resume_unwind(thread.join().expect_err("it ended with no result"));
            }
        }
        if let Some(failure) = watchdog.check_for_hang(seed, timeout) {
            watchdog.activity.halt.store(true, Ordering::Relaxed);
            return Err(Box::new(failure));
        }
    }
}
