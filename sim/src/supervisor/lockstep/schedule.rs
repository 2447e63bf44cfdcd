//! Which thread runs next, and when simulated time jumps.
//!
//! The choice among the threads that can run is a [`Switch`](DecisionKind::Switch) decision. 0 means
//! the current thread or, if that waits or yields, the next one in the order of starting. So a
//! shrinker that sets decisions to 0 removes thread switches. Any other value is one more than the
//! number of a thread. A decision is filed by the current thread's own count of choices, so that it
//! still means the same place in that thread when another switch has been removed.

use std::time::Duration;

use smallvec::SmallVec;

use super::clock::SimulatedTime;
use super::priorities::{Priorities, SwitchPoint};
use super::process::{Blocker, Halt, Lockstep, ThreadState};
use crate::choice::key::{DecisionKey, DecisionKind, Position};
use crate::disk::calls::machine::Machine;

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
/// A pause lets this many timers fire one by one. Then the clock leaps to its end.
const PAUSE_JUMPS_MAX: u32 = 8;
/// How long a pause lasts, by the value of its decision less one.
const PAUSES: [Duration; 4] = [
    Duration::from_millis(1),
    Duration::from_millis(1500),
    Duration::from_secs(100),
    Duration::from_mins(90),
];

#[derive(Debug)]
pub(super) struct Scheduler {
    priorities: Option<Priorities>,
    /// How the current thread came to the next choice.
    pub(super) point: SwitchPoint,
    keeps_turn: bool,
    choices: u64,
    /// The current step, and how many choices each thread has come to in it.
    choices_in_step: (u32, Vec<u64>),
    /// How many calls in a row have only yielded or read the clock.
    pub(super) idle_calls: u32,
    /// When the current step began, and how many calls and jumps of the clock it has had.
    step_began: SimulatedTime,
    step_calls: u32,
    step_jumps: u32,
    /// How long its threads have computed before a real clock set them aside.
    pub(super) step_computing: Duration,
    /// The progress at which spinning threads were last tried again, and how often they were.
    spin_retries: (u64, u32),
    /// How often in 8 the sampler pauses between operations.
    pause_odds: Option<u64>,
}

impl Scheduler {
    pub(super) fn new(now: SimulatedTime) -> Self {
        Self {
            priorities: None,
            point: SwitchPoint::Call,
            keeps_turn: false,
            choices: 0,
            choices_in_step: (0, Vec::new()),
            idle_calls: 0,
            step_began: now,
            step_calls: 0,
            step_jumps: 0,
            step_computing: Duration::ZERO,
            spin_retries: (0, 0),
            pause_odds: None,
        }
    }
}

impl Lockstep {
    /// Lets the current thread go on from its call with no other in between.
    pub(crate) fn keep_turn(&mut self) {
        self.scheduler.keeps_turn = true;
    }

    /// Notes that the program has got somewhere, so that it is not taken to have hung.
    fn begin_step(&mut self) {
        let scheduler = &mut self.scheduler;
        (scheduler.step_began, scheduler.step_calls, scheduler.step_jumps) = (self.now, 0, 0);
        (scheduler.idle_calls, scheduler.step_computing) = (0, Duration::ZERO);
    }

    /// Decides whether the current thread, whose call has been answered, now rests for a while.
    /// That lets background threads catch up and their timers fire.
    pub(crate) fn offer_pause(&mut self, machine: &mut Machine) {
        self.scheduler.keeps_turn = false;
        self.progress += 1;
        self.begin_step();
        let position = machine.position();
        let odds = &mut self.scheduler.pause_odds;
        let kinds = PAUSES.len() as u64;
        let pause = machine.choices.ask(position.key(DecisionKind::Pause), 1 + kinds, |entropy| {
            let odds = *odds.get_or_insert_with(|| entropy.below(4));
            if entropy.odds(odds, 8) { 1 + entropy.below(kinds) } else { 0 }
        });
        if let Some((_, &length)) = (1..).zip(&PAUSES).find(|&(number, _)| number == pause) {
            self.wait_for(Blocker::Pause, Some(self.now.after(length)));
        }
    }

    /// Takes a pause that the only thread asked for without stopping. The thread has made no system
    /// call since, so it cannot tell that the pause comes late.
    pub(crate) fn pause_alone(&mut self, machine: &mut Machine) -> Result<(), Halt> {
        let (state, keeps_turn) = (self.threads[0].state, self.scheduler.keeps_turn);
        self.threads[0].state = ThreadState::Ready;
        self.offer_pause(machine);
        self.choose_thread(machine)?;
        (self.threads[0].state, self.scheduler.keeps_turn) = (state, keeps_turn);
        Ok(())
    }

    pub(super) fn count_call(&mut self, machine: &Machine) -> Result<(), Halt> {
        let limit = machine.state.settings.call_limit;
        self.scheduler.step_calls = self.scheduler.step_calls.saturating_add(1);
        if self.scheduler.step_calls.max(machine.position().call) > limit {
            Err(Halt::Hung(format!("made more than {limit} calls, the call limit")))
        } else if self.scheduler.idle_calls > IDLE_CALLS_MAX {
            Err(Halt::Hung("does nothing but yield and read the clock".to_owned()))
        } else {
            Ok(())
        }
    }

    /// The thread that runs next. If none can, time passes until one can.
    pub(super) fn choose_thread(&mut self, machine: &mut Machine) -> Result<usize, Halt> {
        let mut point = std::mem::replace(&mut self.scheduler.point, SwitchPoint::Call);
        match self.threads[self.current].state {
            ThreadState::Waiting(_) | ThreadState::Gone => {}
            _ if self.threads.len() == 1 || self.scheduler.keeps_turn => {
                self.scheduler.keeps_turn = false;
                return Ok(self.current);
            }
            ThreadState::Suspended => point = SwitchPoint::MidCall,
            ThreadState::Ready | ThreadState::AtCall => {}
        }
        self.scheduler.keeps_turn = false;
        let key = self.next_switch_key(machine.position());
        self.scheduler.choices += 1;
        if self.scheduler.choices.is_multiple_of(TIME_SLICE) {
            point = SwitchPoint::Yield;
            self.wake_where(|blocker| blocker == Blocker::Pause);
        }
        if point == SwitchPoint::Yield {
            self.retry_stale();
        }
        let mut able = loop {
            self.wake_expired();
            let able = self.able_threads();
            if !able.is_empty() {
                break able;
            } else if !self.retry_stale() {
                self.jump_to_deadline()?;
            }
        };
        if point == SwitchPoint::Yield && able.len() > 1 {
            able.retain(|&mut thread| thread != self.current);
        }
        let (current, priorities) = (self.current, &mut self.scheduler.priorities);
        if let Some(priorities) = priorities.as_mut().filter(|_| point == SwitchPoint::Yield) {
            priorities.demote(current);
        }
        if able.len() == 1 {
            return Ok(able[0]);
        }
        let named = machine.choices.ask(key, self.threads.len() as u64 + 1, |entropy| {
            let priorities = priorities.get_or_insert_with(|| Priorities::draw(entropy));
            match priorities.choose(&able, current, point, entropy) {
                0 => 0,
                index => able[index] as u64 + 1,
            }
        });
        Ok(able.iter().copied().find(|&thread| thread as u64 + 1 == named).unwrap_or(able[0]))
    }

    /// The key of the choice that the current thread has come to.
    fn next_switch_key(&mut self, position: Position) -> DecisionKey {
        let (step, counts) = &mut self.scheduler.choices_in_step;
        if std::mem::replace(step, position.step) != position.step {
            counts.clear();
        }
        counts.resize(self.threads.len(), 0);
        counts[self.current] += 1;
        let part = self.current as u64 * PARTS_EACH + counts[self.current];
        Position { call: 0, ..position }.part(DecisionKind::Switch, part)
    }

    /// The threads that can run, from the current one on.
    fn able_threads(&self) -> SmallVec<[usize; 8]> {
        let order = (self.current..self.threads.len()).chain(0..self.current);
        let can_run = |&index: &usize| {
            !matches!(self.threads[index].state, ThreadState::Waiting(_) | ThreadState::Gone)
        };
        order.filter(can_run).collect()
    }

    /// Lets the threads whose `blocker` is picked run, without answering anything.
    pub(super) fn wake_where(&mut self, picked: impl Fn(Blocker) -> bool) {
        for thread in &mut self.threads {
            if matches!(thread.state, ThreadState::Waiting(blocker) if picked(blocker)) {
                thread.state = ThreadState::Ready;
            }
        }
    }

    /// Wakes the threads that may find their wait over, because others have run since they last
    /// looked. Tells whether there were any.
    fn retry_stale(&mut self) -> bool {
        let mut any = false;
        for thread in self.threads.iter_mut().filter(|thread| thread.tried_at != self.progress) {
            if matches!(thread.state, ThreadState::Waiting(Blocker::Kernel | Blocker::Spin)) {
                (thread.state, any) = (ThreadState::Ready, true);
            }
        }
        any
    }

    fn wake_expired(&mut self) {
        for thread in &mut self.threads {
            let ThreadState::Waiting(blocker) = thread.state else { continue };
            if thread.deadline.is_some_and(|deadline| deadline <= self.now) {
                thread.state = ThreadState::Ready;
                match blocker {
                    Blocker::Futex { .. } => thread.traced.fail(libc::ETIMEDOUT),
                    Blocker::Sleep => thread.traced.answer(0),
                    Blocker::Kernel | Blocker::Spin | Blocker::Pause => {}
                }
            }
        }
        if self.timers.expire(self.now) {
            self.wake_where(|blocker| blocker == Blocker::Kernel);
        }
    }

    /// Moves the clock to the next deadline, now that every thread waits.
    fn jump_to_deadline(&mut self) -> Result<(), Halt> {
        let waits = || {
            self.threads.iter().filter_map(|thread| match thread.state {
                ThreadState::Waiting(blocker) => Some((blocker, thread.deadline)),
                _ => None,
            })
        };
        let deadlines = waits().filter_map(|(_, deadline)| deadline);
        let Some(mut next) = deadlines.chain(self.timers.next_deadline()).min() else {
            return self.retry_spinners();
        };
        let pause_ends =
            waits().find(|&(blocker, _)| blocker == Blocker::Pause).and_then(|it| it.1);
        let scheduler = &mut self.scheduler;
        scheduler.step_jumps += 1;
        if let Some(end) = pause_ends {
            next = if scheduler.step_jumps > PAUSE_JUMPS_MAX { end } else { next };
            scheduler.step_began = next;
        }
        self.now = self.now.max(next);
        if scheduler.step_jumps > STEP_JUMPS_MAX
            && self.now > scheduler.step_began.after(STEP_TIME_MAX)
        {
            let what = "got nowhere in an hour of simulated time, while its timers kept firing";
            return Err(Halt::Hung(what.to_owned()));
        }
        Ok(())
    }

    /// Threads that hand work to each other through memory alone may be making progress that their
    /// registers do not show. So they get a few more tries before they count as deadlocked.
    fn retry_spinners(&mut self) -> Result<(), Halt> {
        let (progress, retries) = &mut self.scheduler.spin_retries;
        if std::mem::replace(progress, self.progress) != self.progress {
            *retries = 0;
        }
        *retries += 1;
        if *retries > SPIN_RETRIES_MAX {
            return Err(Halt::Deadlock);
        }
        self.wake_where(|blocker| blocker == Blocker::Spin);
        Ok(())
    }
}
