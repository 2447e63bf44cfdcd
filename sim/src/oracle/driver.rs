//! Runs one process of a [`Subject`]: recovery, operations, reads and perhaps a clean close.

use std::rc::Rc;

use super::allowed_states::{AllowedStates, RecoveryRules};
use super::invariant::{BrokenInvariant, Invariant, brief, debug};
use super::panics::guard;
use super::process::{CLOSE_STEP, ProcessRole, ProcessRun};
use super::program::{Program, PromiseTimeline, Promises};
use super::reached::{UNVOUCHED_LOSS, reached};
use super::subject::{Ack, Error, Subject, WrongData};
use crate::choice::dice::Dice;
use crate::choice::entropy::Entropy;
use crate::choice::key::DecisionKind;
use crate::disk::calls::trace::{CallSite, EventKind};
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::faults::kinds::{Fault, Faults};

/// Each failed operation may double the states that a store is allowed to be in.
const FAILURES_MAX: u32 = 4;
/// How many operations a probe tries in order to get one change acknowledged.
const PROBE_STEPS: u64 = 6;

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

    fn checks_apart(&self) -> bool {
        false
    }

    fn begin(&self, dice: &mut Dice<'_>, faults: Faults) -> Rc<dyn Promises> {
        let mut subject = self.0.clone();
        subject.vary(dice, faults);
        Rc::new(SubjectPromises { subject: Rc::new(subject), allowed: AllowedStates::new() })
    }
}

struct SubjectPromises<S: Subject> {
    subject: Rc<S>,
    allowed: AllowedStates<S::Model>,
}

impl<S: Subject> Promises for SubjectPromises<S> {
    fn run_process(
        self: Rc<Self>,
        process: &ProcessRun,
    ) -> Result<PromiseTimeline, BrokenInvariant> {
        let (subject, allowed) = (self.subject.clone(), self.allowed.clone());
        let mut driver =
            SubjectDriver { process, subject, allowed, timeline: Vec::new(), store: None };
        let result = driver.run();
        // The process is dead before its store is dropped, and what the dead do is nobody's fault.
        process.machine.lock().end_process();
        let _ = guard(|| drop(driver.store.take()));
        result.map(|()| driver.timeline)
    }

    fn settings(&self) -> Option<String> {
        Some(debug(&self.subject, 600)).filter(|text| text.contains(['{', '(']))
    }
}

struct SubjectDriver<'a, S: Subject> {
    process: &'a ProcessRun,
    subject: Rc<S>,
    allowed: AllowedStates<S::Model>,
    timeline: PromiseTimeline,
    store: Option<S::Store>,
}

impl<S: Subject> SubjectDriver<'_, S> {
    /// Adds a line to the trace, after which the book is as it is now.
    fn note(&mut self, what: EventKind, text: impl FnOnce() -> String) {
        let index = self.process.note(CallSite::None, what, text);
        let promises =
            SubjectPromises { subject: self.subject.clone(), allowed: self.allowed.clone() };
        self.timeline.push((index, Rc::new(promises)));
    }

    /// Whether a failed sync may have left pages that read as written and never will be.
    fn cache_in_doubt(&self) -> bool {
        (self.process.earlier | self.process.struck()).contains(Fault::Fsync)
    }

    fn run(&mut self) -> Result<(), BrokenInvariant> {
        let process = self.process;
        if process.after == Some(ProcessEnding::PowerLoss) || self.cache_in_doubt() {
            self.allowed.forget_written();
        }
        self.note(EventKind::Start, String::new);
        if !self.recover()? {
            return Ok(());
        }
        let steps = process.ask(0, DecisionKind::Steps, CLOSE_STEP, |entropy| match process.role {
            ProcessRole::Workload { .. } => {
                let (fewest, most) = process.steps;
                let spread = u64::from(most - fewest) + 1;
                let spread = if entropy.odds(1, 4) { spread.min(4) } else { spread };
                u64::from(fewest) + entropy.below(spread)
            }
            ProcessRole::Probe => PROBE_STEPS,
            ProcessRole::RecoveryOnly => 0,
        });
        let (mut failures, mut probed) = (0, false);
        let next = |&step: &u32| process.machine.lock().choices.next_step(process.round, step);
        for step in std::iter::successors(next(&0), next).take_while(|&step| step <= steps) {
            process.machine.lock().begin_step(step);
            let kind = process.ask(step, DecisionKind::Step, 3, |entropy| match process.role {
                ProcessRole::Workload { .. } => 1 + u64::from(entropy.odds(1, 12)),
                _ => u64::from(!probed),
            });
            match kind {
                1 => match self.operate()? {
                    Some(changed) => probed |= changed,
                    None => failures += 1,
                },
                2 => self.observe()?,
                _ => {}
            }
            if failures == FAILURES_MAX {
                break;
            }
        }
        process.machine.lock().begin_step(CLOSE_STEP);
        let closes = |entropy: &mut Entropy| {
            u64::from(process.role != ProcessRole::RecoveryOnly && entropy.odds(1, 3))
        };
        if process.ask(CLOSE_STEP, DecisionKind::Close, 2, closes) == 1 {
            self.close()?;
        }
        Ok(())
    }

    /// Runs one of the subject's methods. `None` means that it failed, and had the right to.
    fn attempt<T>(
        &mut self,
        invariant: Invariant,
        name: &str,
        method: impl FnOnce(&S, &mut Option<S::Store>) -> Option<Result<T, Error>>,
    ) -> Result<Option<T>, BrokenInvariant> {
        let result =
            self.process.guard(invariant, name, || method(&self.subject, &mut self.store))?;
        let error = match result {
            None => return Ok(None),
            Some(Ok(value)) => return Ok(Some(value)),
            Some(Err(error)) => error,
        };
        let process = self.process;
        if error.is::<WrongData>() {
            return Err(self.dishonest(BrokenInvariant::new(
                Invariant::Atomic,
                format_args!("{name}: {error}"),
            )));
        }
        if !process.struck().intersects(Faults::ERRORS) {
            if !process.is_damaged() {
                let error = process.describe(&error);
                let message = format_args!("{name} failed, although no fault struck it: {error}");
                return Err(BrokenInvariant::new(invariant, message));
            }
            if !process.guard(invariant, "is_corruption", || self.subject.is_corruption(&error))? {
                let message =
                    format_args!("{name} failed, but not with a corruption error: {error}");
                return Err(BrokenInvariant::new(Invariant::Honest, message));
            }
        }
        process
            .note(CallSite::None, EventKind::Failed, || format!("{name}: {}", brief(&error, 200)));
        Ok(None)
    }

    /// After damage, wrong data is a matter of honesty, whatever is wrong with it.
    fn dishonest(&self, mut broken: BrokenInvariant) -> BrokenInvariant {
        if self.process.is_damaged() {
            broken.invariant = Invariant::Honest;
            broken.message.push_str(", and no error tells of the damage");
        }
        broken
    }

    fn read(
        &mut self,
        invariant: Invariant,
        name: &str,
    ) -> Result<Option<S::Model>, BrokenInvariant> {
        self.attempt(invariant, name, |subject, store| Some(subject.read(store.as_mut()?)))
    }

    /// Opens the store and judges what it holds. False if it rightly failed.
    fn recover(&mut self) -> Result<bool, BrokenInvariant> {
        let (process, fs) = (self.process, self.process.fs());
        let name = if process.round == 1 { "creation" } else { "recovery" };
        self.store = self.attempt(Invariant::Opens, name, |subject, _| Some(subject.open(&fs)))?;
        let Some(found) = self.read(Invariant::Opens, "the first read")? else { return Ok(false) };
        let flipped = (process.earlier | process.struck()).contains(Fault::Flip);
        let cut = |store| self.subject.cut_unvouched_tail(store);
        let forgives_tail = flipped && self.store.as_ref().is_some_and(cut);
        let rules = RecoveryRules { stable: !self.subject.waives_stable(), forgives_tail };
        if self.cache_in_doubt() {
            self.allowed.forget_written();
        }
        let text = if process.verbose { debug(&found, 200) } else { String::new() };
        if self.allowed.recover(found, rules).map_err(|broken| self.dishonest(broken))? {
            reached(UNVOUCHED_LOSS);
        }
        self.note(EventKind::Shown, || text);
        Ok(true)
    }

    /// Does one operation, and tells whether a change was acknowledged. `None` if it failed.
    fn operate(&mut self) -> Result<Option<bool>, BrokenInvariant> {
        let (process, subject) = (self.process, self.subject.clone());
        let (op, number) = process.guard(Invariant::Alive, "the model", || {
            let op = subject.generate(&mut process.machine.lock().dice(), self.allowed.model());
            let number = self.allowed.begin(|model| subject.predict(model, &op));
            (op, number)
        })?;
        self.note(EventKind::Begin, || format!("{number}: {}", debug(&op, 100)));
        let apply = |subject: &S, store: &mut Option<_>| Some(subject.apply(store.as_mut()?, &op));
        let Some(ack) = self.attempt(Invariant::Alive, "an operation", apply)? else {
            self.allowed.fail();
            self.note(EventKind::Done, String::new);
            return Ok(None);
        };
        let changed = self.allowed.ack(ack);
        self.acknowledge(ack, || format!("operation {number}"));
        Ok(Some(changed))
    }

    fn acknowledge(&mut self, ack: Ack, name: impl FnOnce() -> String) {
        match ack {
            Ack::Buffered => self.note(EventKind::Done, String::new),
            Ack::Written => self.note(EventKind::Ack, || format!("{} is written", name())),
            Ack::Durable => self.note(EventKind::Ack, || format!("{} is durable", name())),
        }
    }

    fn observe(&mut self) -> Result<(), BrokenInvariant> {
        self.process.note(CallSite::None, EventKind::Begin, || "read everything".to_owned());
        let Some(found) = self.read(Invariant::Alive, "a read")? else { return Ok(()) };
        let verdict = if self.process.struck().intersects(Faults::ERRORS - Fault::Short) {
            // What a failed call left unsynced may be gone already, as it would after a crash.
            let mut allowed = self.allowed.clone();
            allowed.forget_written();
            let rules =
                RecoveryRules { stable: !self.subject.waives_stable(), forgives_tail: false };
            allowed.recover(found, rules).map(drop)
        } else {
            self.allowed.observe(&found)
        };
        verdict.map_err(|broken| self.dishonest(broken))
    }

    fn close(&mut self) -> Result<(), BrokenInvariant> {
        self.process.note(CallSite::None, EventKind::Begin, || "close".to_owned());
        let close = |subject: &S, store: &mut Option<_>| Some(subject.close(store.take()?));
        if let Some(ack) = self.attempt(Invariant::Alive, "closing", close)? {
            self.allowed.ack(ack);
            if ack == Ack::Durable {
                self.allowed.vouch();
            }
            self.acknowledge(ack, || "everything".to_owned());
        }
        Ok(())
    }
}
