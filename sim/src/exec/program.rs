//! A traced program, as something that the search can crash.

use std::rc::Rc;
use std::sync::Arc;

use super::runner::CommandRunner;
use crate::choice::dice::Dice;
use crate::choice::entropy::Entropy;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::{CallSite, EventKind};
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::errno::Errno;
use crate::disk::faults::injector::FaultInjector;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::state::{DiskChange, DiskState};
use crate::disk::settings::DiskSettings;
use crate::oracle::invariant::{BrokenInvariant, Invariant, brief};
use crate::oracle::process::ProcessRun;
use crate::oracle::program::{Program, PromiseTimeline, Promises};
use crate::report::text::count;
use crate::supervisor::faults::{KINDS, PlannedFault};
use crate::supervisor::input::{AckedLines, CommandInput};
use crate::supervisor::locks::lock;
use crate::supervisor::player::{RecordingPlayer, join};
use crate::supervisor::recording::{RecordedOp, Recording};

#[derive(Debug)]
pub(super) struct ExecProgram(pub(super) Arc<CommandRunner>);

impl Program for ExecProgram {
    fn faults(&self) -> Faults {
        Faults::CRASHES
    }

    fn ack_hint(&self) -> &'static str {
        ". Does the program end each line, and flush it?"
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
        let (session, acked) = (self.0.clone(), AckedLines::default());
        Rc::new(ExecPromises { session, faults, acked, owed: None, blind: false })
    }
}

/// What the program has printed up to some moment.
#[derive(Clone)]
struct ExecPromises {
    session: Arc<CommandRunner>,
    /// The kinds of fault that are on.
    faults: Faults,
    acked: AckedLines,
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
            self.session.check(&input, process.first_of_its_kind)
        };
        // The pages that a failed sync left unwritten may still be in the cache, or may be gone.
        let cached = process.machine.lock().state.clone();
        let failure = judge(cached).or_else(|| {
            let state = evicted(&mut process.machine.lock())?;
            judge(state)
        });
        let Some(failure) = failure else { return Ok(()) };
        let text = String::from_utf8_lossy(self.acked.bytes());
        let context = match text.lines().last() {
            None => ", with nothing acknowledged".to_owned(),
            Some(last) => {
                let lines = count(text.lines().count() as u64, "line");
                format!(", with {lines} acknowledged, up to \"{}\"", brief(last, 100))
            }
        };
        Err(BrokenInvariant::new(Invariant::Check, failure.message(&context)))
    }

    fn run_process(
        self: Rc<Self>,
        process: &ProcessRun,
    ) -> Result<PromiseTimeline, BrokenInvariant> {
        let mut machine = process.machine.lock();
        // Faults strike the real program, and reach the model through its recording.
        machine.injector = FaultInjector::NONE;
        // Step 0 is the check's, and holds the choice of a fault.
        machine.begin_step(1);
        machine.note(CallSite::None, EventKind::Start, None);
        if let Some(sync) =
            self.owed.as_ref().filter(|_| process.after != Some(ProcessEnding::PowerLoss))
        {
            machine.state.apply(sync);
            machine.trace[0].change = Some(sync.clone());
        }
        let played = self.recording(&mut machine, process.round).and_then(|recording| {
            let misfit = |errno: Errno| {
                let doubt = format!("the recording does not fit its disk: {}", errno.name());
                self.session.give_up::<()>(Some(doubt))
            };
            Some((self.play(&mut machine, &recording).map_err(misfit).ok()?, recording))
        });
        drop(machine);
        let Some((timeline, recording)) = played else {
            return Ok(vec![(0, Rc::new(Self { blind: true, ..(*self).clone() }))]);
        };
        let Some(failure) = &recording.failure else { return Ok(timeline) };
        let struck = process.struck().intersects(Faults::ERRORS - Fault::Short);
        if failure.hung || !(struck || process.is_damaged()) {
            let context = if struck { "" } else { ", although no fault struck it" };
            return Err(BrokenInvariant::new(Invariant::Alive, failure.message(context)));
        }
        process.note(CallSite::None, EventKind::Failed, || format!("--run {}", failure.how));
        Ok(timeline)
    }
}

impl ExecPromises {
    /// Decides which fault, if any, strikes this run, and gets the recording of that.
    fn recording(&self, machine: &mut Machine, round: u32) -> Option<Arc<Recording>> {
        if self.blind {
            return None;
        }
        let (state, acked) = (machine.state.clone(), self.acked.clone());
        let input = CommandInput { state, acked, round, faults: Faults::NONE };
        let kinds = KINDS.iter().filter(|(fault, _)| self.faults.contains(*fault));
        let rivals = kinds.clone().count() as u64;
        let planned_fault = kinds.into_iter().find_map(|&(fault, kind)| {
            // A script needs no run without the fault to choose from, so a replay makes none.
            let decisions = || {
                let plain = self.session.record(&input, None);
                plain.map(|plain| plain.fault_targets.decisions(fault)).unwrap_or_default()
            };
            let all = || Some((None, std::iter::once(0).chain(decisions()).collect()));
            let sample = |entropy: &mut Entropy| {
                let decisions = if entropy.odds(1, 1 + rivals) { decisions() } else { Vec::new() };
                decisions.get(entropy.index(decisions.len())).copied().unwrap_or(0)
            };
            let key = Position::at(round, 0).key(kind);
            PlannedFault::decided(fault, machine.choices.ask_reduced(key, u64::MAX, all, sample))
        });
        self.session.record(&input, planned_fault)
    }

    fn play(&self, machine: &mut Machine, recording: &Recording) -> Result<PromiseTimeline, Errno> {
        let mut text = self.acked.bytes().to_vec();
        let mut moments = vec![(0, text.len(), None)];
        let mut player = RecordingPlayer::new(&machine.state);
        let mut steps = recording.steps.iter().peekable();
        while let Some(step) = steps.next() {
            let first = machine.trace.len();
            player.play(machine, step)?;
            match (&step.op, steps.peek().map(|next| &next.op)) {
                (RecordedOp::Store { .. }, Some(RecordedOp::Store { .. })) => join(machine, first),
                (RecordedOp::Write { synced: true, .. }, _) => {
                    let sync = machine.trace.last().and_then(|event| event.change.clone());
                    moments.push((first, text.len(), sync));
                    moments.push((machine.trace.len() - 1, text.len(), None));
                }
                (RecordedOp::Ack(line), _) => {
                    text.extend(line.0.iter().chain(b"\n"));
                    moments.push((first, text.len(), None));
                }
                _ => {}
            }
        }
        let text: Arc<[u8]> = text.into();
        let promises = moments.into_iter().map(|(index, len, owed)| {
            let acked = AckedLines { text: text.clone(), len };
            (index, Rc::new(Self { acked, owed, ..self.clone() }) as Rc<dyn Promises>)
        });
        Ok(promises.collect())
    }
}

/// The disk without the pages that a failed sync left unwritten, if there are any.
fn evicted(machine: &mut Machine) -> Option<DiskState> {
    let unwritten = |&ino| machine.state.file(ino).unwritten(0..u64::MAX).map(move |it| (ino, it));
    let pages: Vec<_> = machine.state.unsettled.iter().flat_map(unwritten).collect();
    let key = Position::at(machine.position().round, 0).key(DecisionKind::Evict);
    if pages.is_empty() || !machine.choices.flag(key, |_| true) {
        return None;
    }
    let text = format!("{} that a failed sync left", count(pages.len() as u64, "page"));
    machine.note(CallSite::None, EventKind::Evict, Some(text.into()));
    let mut state = machine.state.clone();
    for (ino, page) in pages {
        state.apply(&DiskChange::Evict(ino, page));
    }
    Some(state)
}
