//! A traced program, as something that the search can crash.

use std::rc::Rc;
use std::sync::Arc;

use super::cache::CommandCache;
use super::executor::{CheckRequest, misfit};
use super::process::failure::CommandRole;
use super::process::input::{AckedLines, CommandInput};
use super::recorder::faults::{KINDS, PlannedFault};
use super::recorder::recording::Recording;
use super::states::expected::{Expectation, ExpectedStates};
use super::states::judge::{Doubt, Objection};
use crate::choice::dice::Dice;
use crate::choice::entropy::Entropy;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::{CallSite, EventKind};
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::faults::injector::FaultInjector;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::state::{DiskChange, DiskState};
use crate::disk::settings::DiskSettings;
use crate::oracle::invariant::{BrokenInvariant, Invariant, brief};
use crate::oracle::process::ProcessRun;
use crate::oracle::program::{Program, PromiseTimeline, Promises};
use crate::report::text::count;
use crate::supervisor::files::player::{StepPlayer, join};
use crate::supervisor::files::steps::RecordedOp;
use crate::supervisor::locks::lock;

#[derive(Debug)]
pub(super) struct ExecProgram(pub(super) Arc<CommandCache>);

impl Program for ExecProgram {
    fn faults(&self) -> Faults {
        Faults::CRASHES
    }

    fn ack_hint(&self) -> &'static str {
        if self.0.executor.commands().state.is_some() {
            ". Have --run print and flush a line for each thing that it has saved"
        } else {
            ". Does the program end each line, and flush it?"
        }
    }

    fn has_separate_check(&self) -> bool {
        true
    }

    fn disk(&self, settings: DiskSettings) -> DiskState {
        let mut state = self.0.start.clone();
        state.settings = settings;
        state
    }

    fn take_effort(&self) -> u64 {
        std::mem::take(&mut lock(&self.0.budget).effort)
    }

    fn begin(&self, _: &mut Dice<'_>, faults: Faults) -> Rc<dyn Promises> {
        let (cache, acked) = (self.0.clone(), AckedLines::default());
        Rc::new(ExecPromises { cache, faults, acked, states: None, owed: None, blind: false })
    }
}

/// The right states of a run, and how far into it a moment is.
#[derive(Clone)]
struct StatesSoFar {
    run: Arc<ExpectedStates>,
    /// How many lines this run has printed.
    acks: usize,
    /// What the crash before this run allowed.
    before: Option<Rc<Expectation>>,
}

impl StatesSoFar {
    fn expectation(&self) -> Expectation {
        self.run.at(self.acks, self.before.as_deref())
    }
}

/// From which event on some promises hold, and how they differ from those at the start of the run.
struct Moment {
    event: usize,
    acks: usize,
    acked_len: usize,
    owed: Option<DiskChange>,
}

/// What the program has printed up to some moment.
#[derive(Clone)]
struct ExecPromises {
    cache: Arc<CommandCache>,
    /// The kinds of fault that are on.
    faults: Faults,
    acked: AckedLines,
    /// `None` without a `--state`, and before the first run.
    states: Option<StatesSoFar>,
    /// The sync of an `O_DSYNC` write under way. A power loss can prevent it, but a kill cannot.
    owed: Option<DiskChange>,
    /// Whether a run could not be followed, so that nothing after it can be judged.
    blind: bool,
}

impl Promises for ExecPromises {
    fn check(&self, process: &ProcessRun) -> Result<(), BrokenInvariant> {
        process.note(CallSite::None, EventKind::Start, String::new);
        if self.blind {
            return Ok(());
        }
        let judge = |state| {
            let (acked, round) = (self.acked.clone(), process.round - 1);
            let input = CommandInput { state, acked, round, faults: process.earlier };
            let expected = self.states.as_ref().map(StatesSoFar::expectation);
            self.cache.check(&CheckRequest { input, expected }, process.first_of_its_kind)
        };
        // The pages that a failed sync left unwritten may still be in the cache, or may be gone.
        let cached = process.machine.lock().disk.state.clone();
        let objection = judge(cached).or_else(|| {
            let state = evicted(&mut process.machine.lock())?;
            judge(state)
        });
        let failure = match objection {
            None => return Ok(()),
            Some(Objection::WrongState(broken)) => return Err(broken),
            Some(Objection::Failed(failure)) => failure,
        };
        let text = String::from_utf8_lossy(self.acked.bytes());
        let context = match text.lines().last() {
            None => ", with nothing acknowledged".to_owned(),
            Some(last) => {
                let lines = count(text.lines().count() as u64, "line");
                format!(", with {lines} acknowledged, up to \"{}\"", brief(last, 100))
            }
        };
        let invariant =
            if failure.role == CommandRole::Check { Invariant::Check } else { Invariant::Opens };
        Err(BrokenInvariant::new(invariant, failure.message(&context)))
    }

    fn run_process(
        self: Rc<Self>,
        process: &ProcessRun,
    ) -> Result<PromiseTimeline, BrokenInvariant> {
        let mut machine = process.machine.lock();
        // Faults strike the real program, and reach the model through its recording.
        machine.disk.injector = FaultInjector::NONE;
        // Step 0 is the check's, and holds the choice of a fault.
        machine.run.begin_step(1);
        machine.note(CallSite::None, EventKind::Start, None);
        if let Some(sync) =
            self.owed.as_ref().filter(|_| process.after != Some(ProcessEnding::PowerLoss))
        {
            machine.disk.state.apply(sync);
            machine.run.trace[0].change = Some(sync.clone());
        }
        let played = self.recording(&mut machine, process.round).and_then(|recording| {
            let timeline = self.play(&mut machine, &recording);
            Some((timeline.map_err(|doubt| self.cache.give_up::<()>(Some(doubt))).ok()?, recording))
        });
        drop(machine);
        let Some((timeline, recording)) = played else {
            return Ok(vec![(0, Rc::new(Self { blind: true, ..(*self).clone() }))]);
        };
        let Some(failure) = &recording.failure else { return Ok(timeline) };
        let struck = process.struck().intersects(Faults::ERRORS - Fault::Short);
        if failure.hung || !(struck || process.is_damaged()) {
            let context = if struck { "" } else { ", although no fault struck it" };
            // A server that fails before it has answered anything has failed to open its data.
            let has_answered = recording.steps.iter().any(|it| matches!(it.op, RecordedOp::Ack(_)));
            let opens = failure.role == CommandRole::Server && !has_answered;
            let invariant = if opens { Invariant::Opens } else { Invariant::Alive };
            return Err(BrokenInvariant::new(invariant, failure.message(context)));
        }
        process.note(CallSite::None, EventKind::Failed, || {
            format!("{} {}", failure.role, failure.how)
        });
        Ok(timeline)
    }
}

impl ExecPromises {
    /// Decides which fault, if any, strikes this run, and gets the recording of that.
    fn recording(&self, machine: &mut Machine, round: u32) -> Option<Arc<Recording>> {
        if self.blind {
            return None;
        }
        let (state, acked) = (machine.disk.state.clone(), self.acked.clone());
        let input = CommandInput { state, acked, round, faults: Faults::NONE };
        let kinds = KINDS.iter().filter(|(fault, _)| self.faults.contains(*fault));
        let rivals = kinds.clone().count() as u64;
        let planned_fault = kinds.into_iter().find_map(|&(fault, kind)| {
            // A script needs no run without the fault to choose from, so a replay makes none.
            let plain = || self.cache.record(&input, None);
            let all = || {
                let per_kind = lock(&self.cache.budget).faults_per_kind.unwrap_or(usize::MAX);
                let (decisions, are_all) = plain()
                    .map_or((Vec::new(), true), |it| it.fault_targets.decisions(fault, per_kind));
                lock(&self.cache.budget).skipped_faults |= !are_all;
                Some((None, std::iter::once(0).chain(decisions).collect()))
            };
            let sample = |entropy: &mut Entropy| {
                let plain = entropy.odds(1, 1 + rivals).then(plain).flatten();
                plain.map_or(0, |plain| plain.fault_targets.sample(fault, entropy))
            };
            let key = Position::at(round, 0).key(kind);
            PlannedFault::decided(
                fault,
                machine.run.choices.ask_reduced(key, u64::MAX, all, sample),
            )
        });
        self.cache.record(&input, planned_fault)
    }

    /// Plays `recording` into the machine, and gives what was promised at each moment of it.
    fn play(
        &self,
        machine: &mut Machine,
        recording: &Arc<Recording>,
    ) -> Result<PromiseTimeline, Doubt> {
        let run = self.cache.executor.expected_states(&machine.disk.state, recording)?;
        let (mut text, mut acks) = (self.acked.bytes().to_vec(), 0);
        let mut moments = vec![Moment { event: 0, acks, acked_len: text.len(), owed: None }];
        let mut player = StepPlayer::new(&machine.disk.state);
        let mut steps = recording.steps.iter().peekable();
        while let Some(step) = steps.next() {
            let first = machine.run.trace.len();
            player.play(machine, step).map_err(misfit)?;
            match (&step.op, steps.peek().map(|next| &next.op)) {
                (RecordedOp::Store { .. }, Some(RecordedOp::Store { .. })) => join(machine, first),
                (RecordedOp::Write { synced: true, .. }, _) => {
                    let (last, acked_len) = (machine.run.trace.len() - 1, text.len());
                    let owed = machine.run.trace[last].change.clone();
                    moments.push(Moment { event: first, acks, acked_len, owed });
                    moments.push(Moment { event: last, acks, acked_len, owed: None });
                }
                (RecordedOp::Ack(line), _) => {
                    text.extend(line.0.iter().chain(b"\n"));
                    acks += 1;
                    moments.push(Moment { event: first, acks, acked_len: text.len(), owed: None });
                }
                _ => {}
            }
        }
        let text: Arc<[u8]> = text.into();
        let before = self.states.as_ref().map(|states| Rc::new(states.expectation()));
        let promises = moments.into_iter().map(|Moment { event, acks, acked_len, owed }| {
            let acked = AckedLines { text: text.clone(), len: acked_len };
            let states = run.clone().map(|run| StatesSoFar { run, acks, before: before.clone() });
            (event, Rc::new(Self { acked, states, owed, ..self.clone() }) as Rc<dyn Promises>)
        });
        Ok(promises.collect())
    }
}

/// The disk without the pages that a failed sync left unwritten, if there are any.
fn evicted(machine: &mut Machine) -> Option<DiskState> {
    let unwritten =
        |&ino| machine.disk.state.file(ino).unwritten(0..u64::MAX).map(move |it| (ino, it));
    let pages: Vec<_> = machine.disk.state.unsettled.iter().flat_map(unwritten).collect();
    let key = Position::at(machine.position().round, 0).key(DecisionKind::Evict);
    if pages.is_empty() || !machine.run.choices.flag(key, |_| true) {
        return None;
    }
    let text = format!("{} that a failed sync left", count(pages.len() as u64, "page"));
    machine.note(CallSite::None, EventKind::Evict, Some(text.into()));
    let mut state = machine.disk.state.clone();
    for (ino, page) in pages {
        state.apply(&DiskChange::Evict(ino, page));
    }
    Some(state)
}
