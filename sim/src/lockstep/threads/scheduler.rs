//! Which thread runs next, and when simulated time jumps.
//!
//! The choice among the threads that can run is a [`Switch`](DecisionKind::Switch) decision. 0 means
//! the current thread or, if that waits or yields, the next one in the order of starting. So a
//! shrinker that sets decisions to 0 removes thread switches. Any other value is one more than the
//! number of a thread. A decision is filed by the current thread's own count of choices, so that it
//! still means the same place in that thread when another switch has been removed.

use std::mem::take;
use std::time::Duration;

use super::priorities::{Priorities, SwitchPoint};
use super::thread_table::{Blocker, ThreadState, ThreadTable};
use crate::choice::key::{DecisionKey, DecisionKind, Position};
use crate::disk::calls::machine::RunState;
use crate::lockstep::halt::Halt;
use crate::lockstep::time::clock::Clock;
use crate::lockstep::time::delays::{Delay, FIXED_PAUSES, PAUSES, SLOW_SYNCS, Timing, decided};
use crate::lockstep::time::instant::SimulatedTime;
use crate::lockstep::time::timers::Timers;

/// In a replay file, `switch:30000007` is the 7th choice that thread 3 came to in its step.
const PARTS_EACH: u64 = 10_000_000;
/// After this many choices the current thread gives way, so that one which polls starves no other.
const TIME_SLICE: u64 = 2000;
/// A step has hung if it lets this much simulated time pass, and this many timers fire.
const STEP_TIME_MAX: Duration = Duration::from_hours(1);
const STEP_JUMPS_MAX: u32 = 20_000;
/// A step has hung after this many calls in a row that only yield or read the clock.
const IDLE_CALLS_MAX: u32 = 200_000;
/// How often spinning threads are tried again, with no sign of progress, before that is a deadlock.
const SPIN_RETRIES_MAX: u32 = 4;

/// A step, and how many decisions of one kind each thread has come to in it.
#[derive(Debug, Default)]
struct StepCounts(u32, Vec<u64>);

impl StepCounts {
    fn next_key(&mut self, kind: DecisionKind, position: Position, thread: usize) -> DecisionKey {
        let Self(step, counts) = self;
        if std::mem::replace(step, position.step) != position.step {
            counts.clear();
        }
        counts.resize(counts.len().max(thread + 1), 0);
        counts[thread] += 1;
        Position { call: 0, ..position }.part(kind, thread as u64 * PARTS_EACH + counts[thread])
    }
}

/// What the current step has cost, by which it is called hung.
#[derive(Debug, Default)]
struct StepCost {
    began: SimulatedTime,
    calls: u32,
    /// Jumps of the clock.
    jumps: u32,
    /// How long its threads have computed before a real clock set them aside.
    computing: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct Scheduler {
    priorities: Option<Priorities>,
    /// Whether the current thread gives way at the next choice, or goes on without one.
    yields: bool,
    keeps_turn: bool,
    choices: u64,
    choices_in_step: StepCounts,
    step: StepCost,
    /// The progress at which spinning threads were last tried again, and how often they were.
    spin_retries: (u64, u32),
    /// How often in 8 the sampler pauses between operations.
    pause_odds: Option<u64>,
    /// How often in 4 it makes a sync slow.
    slow_odds: Option<u64>,

    syncs_in_step: StepCounts,
}

impl Scheduler {
    pub(crate) fn new(now: SimulatedTime) -> Self {
        Self { step: StepCost { began: now, ..StepCost::default() }, ..Self::default() }
    }

    /// Lets the current thread go on from its call with no other in between.
    pub(crate) fn keep_turn(&mut self) {
        self.keeps_turn = true;
    }

    /// Has the current thread give way at the next choice.
    pub(crate) fn give_way(&mut self) {
        self.yields = true;
    }

    /// How long the threads of this step have computed before a real clock set them aside.
    pub(crate) fn computing(&self) -> Duration {
        self.step.computing
    }

    /// Notes that a real clock has set a thread aside. It may be getting somewhere, so it is not
    /// deadlocked, and is tried again until the step has used up its time.
    pub(crate) fn add_computing(&mut self, time: Duration) {
        self.step.computing += time;
        self.spin_retries.1 = 0;
    }

    /// Begins a step at `now`, and decides for how long the current thread first rests.
    pub(crate) fn begin_step(
        &mut self,
        now: SimulatedTime,
        timing: Timing,
        run: &mut RunState,
    ) -> Option<Delay> {
        (self.keeps_turn, self.step) = (false, StepCost { began: now, ..StepCost::default() });
        let kinds = PAUSES.len() as u64;
        let pause = run.choices.ask(run.position.key(DecisionKind::Pause), 1 + kinds, |entropy| {
            let odds = *self.pause_odds.get_or_insert_with(|| entropy.below(4));
            let sampled_kinds = if timing == Timing::Adverse { kinds } else { FIXED_PAUSES };
            if entropy.odds(odds, 8) { 1 + entropy.below(sampled_kinds) } else { 0 }
        });
        decided(&PAUSES, pause)
    }

    /// Decides how long the sync takes that `thread` begins.
    pub(crate) fn time_sync(
        &mut self,
        thread: usize,
        timing: Timing,
        run: &mut RunState,
    ) -> Option<Delay> {
        let (key, kinds) = (
            self.syncs_in_step.next_key(DecisionKind::Slow, run.position, thread),
            SLOW_SYNCS.len() as u64,
        );
        let slow = run.choices.ask(key, 1 + kinds, |entropy| {
            // A slow call excuses errors, so half of all processes have none.
            let odds = *self.slow_odds.get_or_insert_with(|| {
                if timing == Timing::Adverse { entropy.one_of(&[0, 0, 1, 3]) } else { 0 }
            });
            if odds > 0 && entropy.odds(odds, 4) { 1 + entropy.below(kinds) } else { 0 }
        });
        decided(&SLOW_SYNCS, slow)
    }

    /// Counts a call at `position`, of which a step may make `limit`.
    pub(crate) fn count_call(
        &mut self,
        clock: &Clock,
        position: Position,
        limit: u32,
    ) -> Result<(), Halt> {
        self.step.calls = self.step.calls.saturating_add(1);
        if self.step.calls.max(position.call) > limit {
            Err(Halt::Hung(format!("made more than {limit} calls, the call limit")))
        } else if clock.idle_calls() > IDLE_CALLS_MAX {
            Err(Halt::Hung("does nothing but yield and read the clock".to_owned()))
        } else {
            Ok(())
        }
    }

    /// The thread that runs next. If none can, time passes until one can.
    pub(crate) fn choose(
        &mut self,
        threads: &mut ThreadTable,
        clock: &mut Clock,
        timers: &mut Timers,
        run: &mut RunState,
    ) -> Result<usize, Halt> {
        let (current, count) = (threads.current_number(), threads.all().len());
        let (yields, keeps_turn) = (take(&mut self.yields), take(&mut self.keeps_turn));
        if threads.current().can_run() && (count == 1 || keeps_turn) {
            return Ok(current);
        }
        let mut point = match threads.current().state {
            ThreadState::Suspended => SwitchPoint::MidCall,
            _ if yields => SwitchPoint::Yield,
            _ => SwitchPoint::Call,
        };
        let key = self.choices_in_step.next_key(DecisionKind::Switch, run.position, current);
        self.choices += 1;
        if self.choices.is_multiple_of(TIME_SLICE) {
            point = SwitchPoint::Yield;
            threads.end_delays(|_| true);
            threads.wake(Blocker::Calm);
        }
        if point == SwitchPoint::Yield {
            threads.retry_stale();
        }
        let mut able = loop {
            threads.wake_expired(clock.now());
            if timers.expire(clock.now()) {
                threads.wake(Blocker::Kernel);
            }
            let able = threads.able();
            if !able.is_empty() {
                break able;
            } else if !threads.retry_stale() {
                self.jump_to_deadline(threads, clock, timers)?;
            }
        };
        if point == SwitchPoint::Yield && able.len() > 1 {
            able.retain(|&mut thread| thread != current);
        }
        if let Some(priorities) = self.priorities.as_mut().filter(|_| point == SwitchPoint::Yield) {
            priorities.demote(current);
        }
        if able.len() == 1 {
            return Ok(able[0]);
        }
        let named = run.choices.ask(key, count as u64 + 1, |entropy| {
            let priorities = self.priorities.get_or_insert_with(|| Priorities::draw(entropy));
            match priorities.choose(&able, current, point, entropy) {
                0 => 0,
                index => able[index] as u64 + 1,
            }
        });
        Ok(able.iter().copied().find(|&thread| thread as u64 + 1 == named).unwrap_or(able[0]))
    }

    /// Moves the clock to the next deadline, now that every thread waits.
    fn jump_to_deadline(
        &mut self,
        threads: &mut ThreadTable,
        clock: &mut Clock,
        timers: &Timers,
    ) -> Result<(), Halt> {
        if !threads.has_slow_call()
            && threads.all().iter().any(|it| it.blocker() == Some(Blocker::Calm))
        {
            threads.wake(Blocker::Calm);
            return Ok(());
        }
        let Some(next) = threads.deadlines().chain(timers.next_deadline()).min() else {
            return self.retry_spinners(threads);
        };
        clock.jump_to(next);
        // Time that we have made a thread spend is no sign of a hang.
        if threads.all().iter().any(|thread| thread.delay.is_some()) {
            self.step.began = next;
        } else {
            self.step.jumps += 1;
        }
        threads.end_delays(|delay| {
            delay.timers_max -= 1;
            delay.timers_max == 0
        });
        if self.step.jumps > STEP_JUMPS_MAX && clock.now() > self.step.began.after(STEP_TIME_MAX) {
            let what = "got nowhere in an hour of simulated time, while its timers kept firing";
            return Err(Halt::Hung(what.to_owned()));
        }
        Ok(())
    }

    /// Threads that hand work to each other through memory alone may be making progress that their
    /// registers do not show. So they get a few more tries before they count as deadlocked.
    fn retry_spinners(&mut self, threads: &mut ThreadTable) -> Result<(), Halt> {
        let (progress, retries) = &mut self.spin_retries;
        if std::mem::replace(progress, threads.progress()) != threads.progress() {
            *retries = 0;
        }
        *retries += 1;
        if *retries > SPIN_RETRIES_MAX {
            return Err(Halt::Deadlock);
        }
        threads.wake(Blocker::Spin);
        Ok(())
    }
}
