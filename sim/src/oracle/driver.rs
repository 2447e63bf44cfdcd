//! Runs one process of a [`Subject`]: recovery, operations, reads and perhaps a clean close.

use std::rc::Rc;

use super::allowed_states::{AllowedStates, RecoveryRules};
use super::excuses::{CallSummary, Excuses, Method};
use super::interning::PastOperations;
use super::invariant::{BrokenInvariant, Invariant, brief, debug};
use super::lost_data::LossLimits;
use super::process::{CLOSE_STEP, ProcessRole, ProcessRun, pause};
use super::program::{Program, PromiseTimeline, Promises};
use super::reached::{UNVOUCHED_LOSS, reached};
use super::subject::{Ack, Error, Subject, WrongData};
use super::supervised::supervisor;
use crate::choice::dice::Dice;
use crate::choice::key::DecisionKind;
use crate::disk::calls::trace::{CallSite, EventKind};
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::faults::kinds::{Fault, Faults};

/// Each failed operation may double the states that a store is allowed to be in. Above this many,
/// the store is read to settle which it is in.
const STATES_BEFORE_READ: usize = 16;
/// If reads fail too, the states go on doubling. Above this many, the workload ends.
const STATES_MAX: usize = 128;
/// How many operations a probe tries in order to get one change acknowledged.
const PROBE_STEPS: u64 = 6;
/// One workload in so many is short, so that young stores are crashed often.
const SHORT_WORKLOAD_ONE_IN: u64 = 4;
/// How many different lengths a short workload may have.
const SHORT_WORKLOAD_LENGTHS: u64 = 4;
const READ_ONE_IN: u64 = 12;
/// Reads are likelier while a failure has left the state in doubt.
const READ_AFTER_FAILURE_ONE_IN: u64 = 3;
const CLOSE_ONE_IN: u64 = 3;

/// What one step of a workload is. Replay files store these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Nothing = 0,
    Operation = 1,
    Read = 2,
}

/// A subject, as a program to search.
#[derive(Debug)]
pub(crate) struct SubjectProgram<S>(pub(crate) S);

impl<S: Subject> Program for SubjectProgram<S> {
    fn faults(&self) -> Faults {
        self.0.faults()
    }

    fn waived(&self) -> Vec<Invariant> {
        self.0.waives_stable().then_some(Invariant::Stable).into_iter().collect()
    }

    fn has_separate_check(&self) -> bool {
        false
    }

    fn begin(&self, dice: &mut Dice<'_>, faults: Faults) -> Rc<dyn Promises> {
        let mut subject = self.0.clone();
        subject.vary(dice, faults);
        let (subject, allowed) = (Rc::new(subject), AllowedStates::new());
        Rc::new(SubjectPromises {
            subject,
            allowed,
            committed_since_flip: false,
            loss_limits: LossLimits::default(),
            past: PastOperations::new(),
        })
    }
}

/// What a subject has promised up to some moment.
#[derive(Clone)]
struct SubjectPromises<S: Subject> {
    subject: Rc<S>,
    allowed: AllowedStates<S::Model>,
    /// Whether the last commit is newer than a history's flip, which then cannot explain its loss.
    committed_since_flip: bool,
    loss_limits: LossLimits,
    /// Only a native test keeps these.
    past: PastOperations<S::Model>,
}

impl<S: Subject> Promises for SubjectPromises<S> {
    fn run_process(
        self: Rc<Self>,
        process: &ProcessRun,
    ) -> Result<PromiseTimeline, BrokenInvariant> {
        let mut driver = SubjectDriver {
            process,
            promises: Rc::unwrap_or_clone(self),
            excuses: Excuses::new(),
            timeline: Vec::new(),
            store: None,
            stored_a_change: false,
            step: 0,
            summed: 0,
        };
        let result = driver.run();
        process.end_with(driver.store.take());
        result.map(|()| driver.timeline)
    }

    fn settings(&self) -> Option<String> {
        Some(debug(&self.subject, 600)).filter(|text| text.contains(['{', '(']))
    }
}

/// Takes a subject through one process, and judges each thing that it returns.
struct SubjectDriver<'a, S: Subject> {
    process: &'a ProcessRun,
    promises: SubjectPromises<S>,
    excuses: Excuses<S::Op>,
    timeline: PromiseTimeline,
    store: Option<S::Store>,
    /// Whether this process has had a change acknowledged.
    stored_a_change: bool,
    /// The step that is under way.
    step: u32,
    /// How much of the trace has been summed up. In a real process, other threads may add to it at any time.
    summed: usize,
}

/// How one of the subject's methods ended, if it broke no invariant.
struct Attempt<T> {
    /// `None` if it failed, and had an excuse.
    value: Option<T>,
    calls: CallSummary,
}

impl<S: Subject> SubjectDriver<'_, S> {
    /// Records that the promises are as they are now from the event `index` on.
    fn promise_from(&mut self, index: usize) {
        let index = self.timeline.last().map_or(index, |&(last, _)| index.max(last));
        self.timeline.push((index, Rc::new(self.promises.clone())));
    }

    /// Adds a line to the trace, after which the promises are as they are now.
    fn note(&mut self, what: EventKind, text: impl FnOnce() -> String) {
        self.promise_from(self.process.note(CallSite::None, what, text));
    }

    fn run(&mut self) -> Result<(), BrokenInvariant> {
        let process = self.process;
        if process.after == Some(ProcessEnding::PowerLoss) {
            self.promises.allowed.forget_written();
        }
        self.note(EventKind::Start, String::new);
        if !self.recover()? {
            return Ok(());
        }
        let steps = self.choose_length();
        let next = |&step: &u32| process.next_step(step);
        for step in std::iter::successors(next(&0), next).take_while(|&step| step <= steps) {
            self.step = step;
            process.begin_step(step);
            let work = match self.choose_step(step) {
                Step::Operation => Self::operate,
                Step::Read => Self::observe,
                Step::Nothing => continue,
            };
            self.rest();
            work(self)?;
            if self.promises.allowed.readable_states() > STATES_BEFORE_READ {
                self.observe()?;
            }
            if self.promises.allowed.tracked_states() > STATES_MAX {
                break;
            }
        }
        self.step = CLOSE_STEP;
        process.begin_step(CLOSE_STEP);
        self.rest();
        let closes = process.ask(CLOSE_STEP, DecisionKind::Close, 2, |entropy| {
            u64::from(process.role != ProcessRole::RecoveryOnly && entropy.odds(1, CLOSE_ONE_IN))
        });
        if closes == 1 { self.close() } else { Ok(()) }
    }

    /// Decides how many steps the workload has.
    fn choose_length(&self) -> u32 {
        let process = self.process;
        process.ask(0, DecisionKind::Steps, CLOSE_STEP, |entropy| match process.role {
            ProcessRole::Workload { .. } => {
                let (fewest, most) = (*process.steps.start(), *process.steps.end());
                let mut lengths = u64::from(most - fewest) + 1;
                if entropy.odds(1, SHORT_WORKLOAD_ONE_IN) {
                    lengths = lengths.min(SHORT_WORKLOAD_LENGTHS);
                }
                u64::from(fewest) + entropy.below(lengths)
            }
            ProcessRole::Probe => PROBE_STEPS,
            ProcessRole::RecoveryOnly => 0,
        })
    }

    fn choose_step(&self, step: u32) -> Step {
        let in_doubt = self.promises.allowed.readable_states() > 1;
        let one_in = if in_doubt { READ_AFTER_FAILURE_ONE_IN } else { READ_ONE_IN };
        let number = self.process.ask(step, DecisionKind::Step, 3, |entropy| {
            let step = match self.process.role {
                ProcessRole::Workload { .. } if entropy.odds(1, one_in) => Step::Read,
                ProcessRole::Workload { .. } => Step::Operation,
                _ if self.stored_a_change => Step::Nothing,
                _ => Step::Operation,
            };
            step as u64
        });
        [Step::Nothing, Step::Operation, Step::Read][number as usize]
    }

    /// Lets time pass between two methods of a real process, in which its background threads may work.
    fn rest(&mut self) {
        if supervisor().is_some() {
            pause();
            let calls = self.sum_up();
            self.excuses.note_background(&calls);
        }
    }

    /// What became of the calls since this was last asked.
    fn sum_up(&mut self) -> CallSummary {
        let calls = self.process.calls_since(self.summed);
        self.summed = self.process.trace_len();
        if let Some(index) = calls.cache_in_doubt_from {
            self.promises.allowed.forget_written();
            if calls.lost_pages {
                self.promises.allowed.lose_pages();
            }
            self.promise_from(index);
        }
        calls
    }

    /// Runs one of the subject's methods, and judges its error if it returns one. `body` gives
    /// `None` if there is no open store to work on.
    fn attempt<T>(
        &mut self,
        method: &Method<S::Op>,
        invariant: Invariant,
        name: &str,
        body: impl FnOnce(&S, &mut Option<S::Store>) -> Option<Result<T, Error>>,
    ) -> Result<Attempt<T>, BrokenInvariant> {
        let process = self.process;
        if supervisor().is_none() {
            self.summed = process.trace_len();
        }
        let result =
            process.guard(invariant, name, || body(&self.promises.subject, &mut self.store))?;
        if let Some(supervisor) = supervisor().filter(|_| matches!(result, Some(Err(_)))) {
            // What has timed out may yet take effect. It gets the time for that, so that a read can settle it.
            supervisor.settle();
        }
        let calls = self.sum_up();
        let error = match result {
            Some(Err(error)) => error,
            other => return Ok(Attempt { value: other.and_then(Result::ok), calls }),
        };
        if error.is::<WrongData>() {
            let broken = BrokenInvariant::new(Invariant::Atomic, format_args!("{name}: {error}"));
            return Err(self.after_damage(broken));
        }
        let is_corruption = || self.promises.subject.is_corruption(&error);
        let damaged = process.is_damaged();
        let explained = damaged && process.guard(invariant, "is_corruption", is_corruption)?;
        if self.excuses.excuse(method, &calls, &error, explained) {
            let text = || format!("{name}: {}", brief(&error, 200));
            process.note(CallSite::None, EventKind::Failed, text);
            return Ok(Attempt { value: None, calls });
        }
        let error = process.describe(&error);
        Err(if damaged {
            let message = format_args!("{name} failed, but not with a corruption error: {error}");
            BrokenInvariant::new(Invariant::Honest, message)
        } else {
            let message = format_args!("{name} failed, although no fault struck it: {error}");
            BrokenInvariant::new(invariant, message)
        })
    }

    /// Notes that `method` succeeded, which may show that an earlier error had no excuse.
    fn succeeded(
        &mut self,
        method: &Method<S::Op>,
        calls: &CallSummary,
        stored: Option<Ack>,
    ) -> Result<(), BrokenInvariant> {
        let Err(error) = self.excuses.succeeded(method, calls, stored) else { return Ok(()) };
        if self.process.ask(0, DecisionKind::JudgeRefusal, 2, |_| 1) == 0 {
            return Ok(());
        }
        let message = format_args!(
            "an operation failed, although no fault struck it, and the store had not stopped, \
             since the next one worked: {error}"
        );
        Err(BrokenInvariant::new(Invariant::Alive, message))
    }

    /// After damage, any wrong data breaks `honest`, whatever is wrong with it.
    fn after_damage(&self, mut broken: BrokenInvariant) -> BrokenInvariant {
        if self.process.is_damaged() {
            broken.invariant = Invariant::Honest;
            broken.message.push_str(", and no error tells of the damage");
        }
        broken
    }

    /// Reads all that the store holds. `None` if that failed, and had an excuse.
    fn read(
        &mut self,
        invariant: Invariant,
        name: &str,
    ) -> Result<Option<S::Model>, BrokenInvariant> {
        let read = |subject: &S, store: &mut Option<_>| Some(subject.read(store.as_mut()?));
        let Attempt { value, calls } = self.attempt(&Method::Read, invariant, name, read)?;
        if value.is_some() {
            self.succeeded(&Method::Read, &calls, None)?;
        }
        Ok(value)
    }

    /// Opens the store and judges what it holds. False if that failed, and had an excuse.
    fn recover(&mut self) -> Result<bool, BrokenInvariant> {
        let (process, fs) = (self.process, self.process.fs());
        let name = if process.round == 1 { "creation" } else { "recovery" };
        let open = |subject: &S, _: &mut _| Some(subject.open(&fs));
        let Attempt { value, calls } = self.attempt(&Method::Open, Invariant::Opens, name, open)?;
        self.store = value;
        self.succeeded(&Method::Open, &calls, None)?;
        let Some(found) = self.read(Invariant::Opens, "the first read")? else { return Ok(false) };

        let SubjectPromises { subject, allowed, committed_since_flip, loss_limits, past } =
            &mut self.promises;
        if supervisor().is_some()
            && allowed.has_lookalike(&found)
            && process.guard(Invariant::Alive, "the model", || past.differ_now(&**subject))?
        {
            allowed.replace_lookalikes(&found);
        }
        let sealed = subject.erase_may_take_unsealed().then(|| allowed.durable_and_sealed().1);
        let witnesses =
            process.earlier.intersects(Faults::LOSSES).then(|| process.witnesses()).flatten();
        let lost_back_to = loss_limits.take_floor(process.earlier, witnesses.as_deref(), sealed);
        let flipped = (process.earlier | process.struck()).contains(Fault::Flip);
        let reports_cut = |store| subject.cut_unvouched_tail(store);
        let rules = RecoveryRules {
            stable: !subject.waives_stable(),
            forgives_last_commit: flipped
                && !*committed_since_flip
                && self.store.as_ref().is_some_and(reports_cut),
            lost_back_to,
        };
        let text = if process.verbose { debug(&found, 200) } else { String::new() };
        if self.promises.allowed.recover(found, rules).map_err(|it| self.after_damage(it))? {
            reached(UNVOUCHED_LOSS);
        }
        let SubjectPromises { subject, allowed, loss_limits, .. } = &mut self.promises;
        loss_limits.finish_step(process.round, 0, allowed.durable_and_sealed().0);
        if subject.seals_on_open() {
            allowed.seal();
        }
        self.note(EventKind::Shown, || text);
        Ok(true)
    }

    /// Generates one operation, and applies it to the model and to the store.
    fn operate(&mut self) -> Result<(), BrokenInvariant> {
        let process = self.process;
        let SubjectPromises { subject, allowed, past, .. } = &mut self.promises;
        let (op, number) = process.guard(Invariant::Alive, "the model", || {
            let op = process.with_dice(|dice| subject.generate(dice, allowed.model()));
            let before = supervisor().map(|_| allowed.model().clone());
            let number = allowed.begin(|model| subject.predict(model, &op));
            if let Some(before) = before {
                past.add(before, process.with_dice(|dice| dice.draws()), allowed.model().clone());
            }
            (op, number)
        })?;
        self.note(EventKind::Begin, || format!("{number}: {}", debug(&op, 100)));
        let method = Method::Apply(std::mem::discriminant(&op));
        let apply = |subject: &S, store: &mut Option<_>| Some(subject.apply(store.as_mut()?, &op));
        let Attempt { value, calls } =
            self.attempt(&method, Invariant::Alive, "an operation", apply)?;
        let allowed = &mut self.promises.allowed;
        let Some(ack) = value else {
            allowed.fail(calls.changed_disk);
            allowed.allow_rollback();
            self.note(EventKind::Done, String::new);
            return Ok(());
        };
        let stored = (self.excuses.are_open() && allowed.operation_changes_model()).then_some(ack);
        self.acknowledge(ack, || format!("operation {number}"));
        self.succeeded(&method, &calls, stored)
    }

    /// Records what the store has promised about all operations so far.
    fn acknowledge(&mut self, ack: Ack, name: impl FnOnce() -> String) {
        let (durable, _) = self.promises.allowed.durable_and_sealed();
        self.promises.loss_limits.finish_step(self.process.round, self.step, durable);
        let changed = self.promises.allowed.ack(ack);
        self.stored_a_change |= changed;
        self.promises.committed_since_flip |=
            changed && ack >= Ack::Durable && self.process.earlier.contains(Fault::Flip);
        match ack {
            Ack::Buffered => self.note(EventKind::Done, String::new),
            Ack::Written => self.note(EventKind::Ack, || format!("{} is written", name())),
            Ack::Durable | Ack::Sealed => {
                self.note(EventKind::Ack, || format!("{} is durable", name()));
            }
        }
    }

    /// Reads the running store, and holds it to the model.
    fn observe(&mut self) -> Result<(), BrokenInvariant> {
        self.process.note(CallSite::None, EventKind::Begin, || "read everything".to_owned());
        let Some(found) = self.read(Invariant::Alive, "a read")? else {
            self.promises.allowed.allow_rollback();
            return Ok(());
        };
        let stable = !self.promises.subject.waives_stable();
        self.promises.allowed.observe(found, stable).map_err(|broken| self.after_damage(broken))
    }

    fn close(&mut self) -> Result<(), BrokenInvariant> {
        self.process.note(CallSite::None, EventKind::Begin, || "close".to_owned());
        let close = |subject: &S, store: &mut Option<_>| Some(subject.close(store.take()?));
        let attempt = self.attempt(&Method::Close, Invariant::Alive, "closing", close)?;
        let Some(ack) = attempt.value else { return Ok(()) };
        self.acknowledge(ack, || "everything".to_owned());
        Ok(())
    }
}
