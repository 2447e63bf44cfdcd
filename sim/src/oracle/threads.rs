//! Runs a process under `shuttle`, with the schedule taken from the choice source.
//!
//! Shuttle's first task only starts the process and then idles. While it can always run, shuttle
//! never meets a deadlock itself: it is found here, without a word on standard error.

use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Mutex, Once, PoisonError};
use std::time::Duration;

use shuttle::scheduler::{Schedule, Scheduler, Task, TaskId};
use shuttle::{Config, FailurePersistence, MaxSteps, Runner};
use wreckon::vfs::{Fs, OsVfs};

use super::panics::StuckProcess;
use super::process::{ProcessBody, ProcessRun};
use super::subject::Result;
use super::supervised::supervisor;
use super::switching_files::Switching;
use crate::choice::entropy::seeded_bytes;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::calls::vfs::{RunHooks, SharedMachine};

/// How the process ended: with its result, or with what to unwind with.
type ProcessOutcome = Arc<Mutex<Option<std::thread::Result<Result>>>>;

const IDLER: usize = 0;
/// A seed preempts once in so many chances. Some races need many switches, and others need one
/// thread to stand still while another does a great deal.
const PREEMPTION_ODDS: [u64; 4] = [2, 4, 16, 128];

fn config() -> Config {
    let mut config = Config::new();
    config.stack_size = 512 << 10;
    config.failure_persistence = FailurePersistence::None;
    config.max_steps = MaxSteps::None;
    config.silence_warnings = true;
    config
}

/// Shuttle's first run installs a panic hook that prints on each later panic of the process.
/// This makes that run, and puts the hook back as it was.
fn keep_panic_hook() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let hook = Arc::new(panic::take_hook());
        let shared = hook.clone();
        panic::set_hook(Box::new(move |info| shared(info)));
        Runner::new(shuttle::scheduler::RoundRobinScheduler::new(1), config()).run(|| ());
        panic::set_hook(Box::new(move |info| hook(info)));
    });
}

fn switch() {
    if !std::thread::panicking() {
        shuttle::thread::sleep(Duration::ZERO);
    }
}

pub(crate) fn launch(process: &ProcessRun, body: ProcessBody) -> Result {
    keep_panic_hook();
    let fs = match supervisor() {
        Some(_) => Fs::new(Switching(OsVfs, switch)),
        None => process.machine.fs(RunHooks { stops_hangs: true, switch: Some(switch) }),
    };
    let outcome = ProcessOutcome::default();
    let odds =
        PREEMPTION_ODDS[process.machine.lock().run.choices.entropy().index(PREEMPTION_ODDS.len())];
    let (machine, last) = (process.machine.clone(), Position::default());
    let scheduler =
        ThreadScheduler { machine, outcome: outcome.clone(), started: false, odds, last, asked: 0 };
    let start = Mutex::new(Some((body, fs, outcome.clone())));
    Runner::new(scheduler, config()).run(move || {
        let start = start.lock().unwrap_or_else(PoisonError::into_inner).take();
        let Some((body, fs, outcome)) = start else { return };
        let main = outcome.clone();
        shuttle::thread::spawn(move || {
            let result = panic::catch_unwind(AssertUnwindSafe(|| body(fs)));
            main.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(result);
        });
        while outcome.lock().unwrap_or_else(PoisonError::into_inner).is_none() {
            shuttle::thread::sleep(Duration::ZERO);
        }
    });
    let outcome = outcome.lock().unwrap_or_else(PoisonError::into_inner).take();
    outcome.unwrap_or(Ok(Ok(()))).unwrap_or_else(|payload| panic::resume_unwind(payload))
}

/// Decides which thread runs next. 0 means the one that is running.
struct ThreadScheduler {
    machine: SharedMachine,
    outcome: ProcessOutcome,
    started: bool,
    /// A seed preempts the running thread once in so many times.
    odds: u64,
    /// The position of the last decision, and how many have been asked there.
    last: Position,
    asked: u64,
}

impl ThreadScheduler {
    /// Ends the process with the threads that it still has.
    fn stop(&self, why: &str) -> Option<TaskId> {
        self.machine.lock().end_process();
        let mut outcome = self.outcome.lock().unwrap_or_else(PoisonError::into_inner);
        outcome.get_or_insert_with(|| Err(Box::new(StuckProcess(why.to_owned()))));
        None
    }

    fn next_part(&mut self, position: Position) -> u64 {
        self.asked = if std::mem::replace(&mut self.last, position) == position {
            self.asked + 1
        } else {
            0
        };
        self.asked
    }
}

impl Scheduler for ThreadScheduler {
    fn new_execution(&mut self) -> Option<Schedule> {
        (!std::mem::replace(&mut self.started, true)).then(|| Schedule::new(0))
    }

    fn next_task(
        &mut self,
        tasks: &[&Task],
        current: Option<TaskId>,
        yields: bool,
    ) -> Option<TaskId> {
        let idler = TaskId::from(IDLER);
        let able = tasks.iter().filter(|task| task.runnable() && task.id() != idler);
        let mut able: Vec<_> = able.map(|task| task.id()).collect();
        let ended = self.outcome.lock().unwrap_or_else(PoisonError::into_inner).is_some();
        let idles = tasks.iter().any(|task| task.id() == idler);
        match current {
            _ if able.is_empty() && idles && (ended || current.is_none_or(|it| it == idler)) => {
                return Some(idler);
            }
            _ if able.is_empty() => {
                return self.stop("deadlocked: all of its threads wait for ever");
            }
            _ => {}
        }
        able.sort_unstable();
        let first =
            able.partition_point(|&task| Some(task) < current || (yields && Some(task) == current));
        able.rotate_left(first);

        let (position, limit) = {
            let machine = self.machine.lock();
            (machine.position(), machine.disk.state.settings.call_limit)
        };
        let part = self.next_part(position);
        if part > limit.into() {
            return self.stop("hung: its threads spin without calling the disk");
        }
        let (count, odds) = (able.len() as u64, self.odds);
        let stays = Some(able[0]) == current;
        let choice = self.machine.lock().run.choices.ask(
            position.part(DecisionKind::Switch, part),
            count,
            |entropy| {
                if !stays || entropy.odds(1, odds) { entropy.below(count) } else { 0 }
            },
        );
        let task = *able.get(usize::try_from(choice).ok()?)?;
        self.machine.lock().run.thread = u32::try_from(usize::from(task) - 1).ok()?;
        Some(task)
    }

    fn next_u64(&mut self) -> u64 {
        let (mut bytes, position) = ([0; 8], self.machine.lock().position());
        let part = self.next_part(position);
        seeded_bytes(self.machine.lock().run.choices.seed(), position, !part, &mut bytes);
        u64::from_le_bytes(bytes)
    }
}
