//! Runs seeds on several threads, and hands their results over in order of seed, so that nothing
//! in a report depends on the number of threads.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Instant;

use super::determinism::SEEDS_REPEATED;
use crate::choice::choices::Choices;
use crate::choice::enumerator::Enumerator;
use crate::search::plan::test_plan::{SearchScope, TestPlan};
use crate::search::walk::history::History;
use crate::search::walk::walker::{WalkOptions, WalkResult, walk};
use crate::search::walk::watchdog::{TICK, ThreadActivity, Watchdog, spawn};

/// How far the threads may run ahead of the results taken. It keeps memory flat.
const WINDOW: u64 = 2048;

/// The seeds that have been started, and their results until they are taken.
#[derive(Debug, Default)]
struct SeedQueue {
    /// The index of the next seed to start, and of the next result to take.
    started: u64,
    taken: u64,
    results: BTreeMap<u64, WalkResult>,
    closed: bool,
}

/// What all the threads of a pool share.
#[derive(Debug)]
struct PoolShared {
    plan: TestPlan,
    scope: SearchScope,
    options: WalkOptions<'static>,
    queue: Mutex<SeedQueue>,
    /// Signals results worth waking up for.
    ready: Condvar,
    /// Signals room in the window.
    room: Condvar,
}

impl PoolShared {
    fn lock(&self) -> MutexGuard<'_, SeedQueue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self, activity: &ThreadActivity, current: &AtomicU64) {
        let mut queue = self.lock();
        loop {
            let ahead =
                |queue: &mut SeedQueue| !queue.closed && queue.started >= queue.taken + WINDOW;
            queue = self.room.wait_while(queue, ahead).unwrap_or_else(PoisonError::into_inner);
            let index = queue.started;
            let Some(seed) = self.scope.seed(index).filter(|_| !queue.closed) else { break };
            queue.started += 1;
            drop(queue);
            current.store(index, Ordering::Relaxed);
            let mut choices = Choices::seeded(seed);
            if self.scope.exhaustive {
                choices = choices.enumerating(Enumerator::new(self.plan.rounds));
            }
            let keeps_traces = index < SEEDS_REPEATED && !self.scope.exhaustive;
            let options = WalkOptions { keeps_traces, ..self.options };
            let walked = WalkResult {
                last: History::default(),
                ..walk(&self.plan, choices, options, activity)
            };
            queue = self.lock();
            if walked.stop.is_some() || queue.results.len() as u64 == WINDOW / 2 {
                self.ready.notify_one();
            }
            if current.load(Ordering::Relaxed) != index {
                // The watchdog took it for hung, and has started another thread in its place.
                return;
            }
            queue.results.insert(index, walked);
        }
        self.ready.notify_one();
    }
}

/// One thread of a pool.
#[derive(Debug)]
struct Worker {
    watchdog: Watchdog,
    /// The index of the seed that it is on.
    current: Arc<AtomicU64>,
    thread: JoinHandle<()>,
}

/// The threads that run the seeds of one search.
#[derive(Debug)]
pub(super) struct SeedPool {
    shared: Arc<PoolShared>,
    workers: Vec<Worker>,
    checked: Instant,
}

impl SeedPool {
    pub(crate) fn start(
        plan: &TestPlan,
        scope: &SearchScope,
        options: WalkOptions<'static>,
    ) -> Self {
        let (plan, queue) = (plan.clone(), Mutex::default());
        let (ready, room) = (Condvar::new(), Condvar::new());
        let shared =
            Arc::new(PoolShared { plan, scope: scope.clone(), options, queue, ready, room });
        let mut pool = Self { shared, workers: Vec::new(), checked: Instant::now() };
        let planned = scope.planned().and_then(|seeds| usize::try_from(seeds).ok());
        for _ in 0..scope.jobs().min(planned.unwrap_or(usize::MAX)) {
            pool.workers.push(pool.start_worker());
        }
        pool
    }

    fn start_worker(&self) -> Worker {
        let (watchdog, current) = (Watchdog::default(), Arc::new(AtomicU64::new(0)));
        let (shared, activity, own) =
            (self.shared.clone(), watchdog.activity.clone(), current.clone());
        Worker { watchdog, current, thread: spawn(move || shared.work(&activity, &own)) }
    }

    /// How many processes the threads have run.
    pub(crate) fn processes_started(&self) -> u64 {
        self.workers.iter().map(|worker| worker.watchdog.activity.processes_started()).sum()
    }

    /// Starts no more seeds, and asks those under way to stop.
    pub(super) fn close(&self) {
        self.shared.lock().closed = true;
        self.shared.room.notify_all();
        self.workers.iter().for_each(|it| it.watchdog.activity.halt.store(true, Ordering::Relaxed));
    }

    /// The next results, after a short wait if there are none. `None` when no more will come.
    pub(crate) fn take(&mut self) -> Option<Vec<WalkResult>> {
        self.check_for_hang();
        let mut queue = self.shared.lock();
        let over = |queue: &SeedQueue| {
            let all_started = queue.closed || self.shared.scope.seed(queue.started).is_none();
            all_started && queue.taken + queue.results.len() as u64 == queue.started
        };
        if !over(&queue) {
            queue = self
                .shared
                .ready
                .wait_timeout(queue, TICK)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
        let mut results = Vec::new();
        while let Some(walked) = {
            let next = queue.taken;
            queue.results.remove(&next)
        } {
            queue.taken += 1;
            results.push(walked);
        }
        self.shared.room.notify_all();
        (!results.is_empty() || !over(&queue)).then_some(results)
    }

    /// Replaces each thread that has hung, and reports its seed.
    fn check_for_hang(&mut self) {
        if self.checked.elapsed() < TICK {
            return;
        }
        self.checked = Instant::now();
        for slot in (0..self.workers.len()).rev() {
            let worker = &mut self.workers[slot];
            if worker.thread.is_finished() {
                // Code under test is guarded, so a panic here is the simulator's own.
                if let Err(panic) = self.workers.swap_remove(slot).thread.join() {
                    std::panic::resume_unwind(panic);
                }
                continue;
            }
            let mut queue = self.shared.lock();
            let index = worker.current.load(Ordering::Relaxed);
            let seed = self.shared.scope.seed(index).unwrap_or_default();
            if let Some(failure) = worker.watchdog.check_for_hang(seed, self.shared.plan.timeout) {
                worker.current.store(u64::MAX, Ordering::Relaxed);
                worker.watchdog.activity.halt.store(true, Ordering::Relaxed);
                queue.results.insert(index, WalkResult::hung(Box::new(failure)));
                drop(queue);
                self.workers[slot] = self.start_worker();
            }
        }
    }
}

impl Drop for SeedPool {
    fn drop(&mut self) {
        self.close();
    }
}
