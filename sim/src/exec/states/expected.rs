//! Which states a crash may leave, for a test that has a `--state` command.
//!
//! Nobody tells us the right answers. They are what the command prints on the disk as a run has
//! left it at certain moments, with nothing lost: at its start, at each acknowledgement, and at its
//! end. This module picks those disks, and `state` runs the command on them when it needs to.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::choice::choices::Choices;
use crate::disk::calls::machine::Machine;
use crate::disk::errno::Errno;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::{DiskChange, DiskState};
use crate::exec::recorder::recording::Recording;
use crate::oracle::invariant::brief;
use crate::supervisor::files::player::StepPlayer;
use crate::supervisor::files::steps::RecordedOp;

/// How many earlier states a wrong one is compared with, to tell a loss from a partial change.
const EARLIER_STATES_MAX: usize = 4;
/// A program that gets errors may go on, and so many of its operations may have taken effect
/// although it has acknowledged none of them.
const UNACKNOWLEDGED_MAX: usize = 4;

/// A disk whose state is right by definition.
#[derive(Debug)]
pub(crate) struct Reference {
    pub(crate) disk: DiskState,
    pub(crate) digest: u128,
    /// The line that had just been printed. `None` at the start and at the end of a run.
    pub(super) ack: Option<Vec<u8>>,
    /// When the disk was like this, to complete "the state ...".
    pub(crate) moment: String,
}

impl Reference {
    pub(crate) fn new(disk: DiskState, ack: Option<Vec<u8>>, moment: String) -> Arc<Self> {
        Arc::new(Self { digest: disk.visible_digest(), disk, ack, moment })
    }
}

/// The disks of one run: at its start, at each acknowledgement, and at its end.
#[derive(Debug)]
pub(crate) struct Checkpoints(pub(crate) Vec<Arc<Reference>>);

impl Checkpoints {
    /// With `evicts`, the disks lack the pages that a failed sync left unwritten.
    fn of(start: &DiskState, recording: &Recording, evicts: bool) -> Result<Self, Errno> {
        let mut machine = Machine::new(start.clone(), Choices::default(), u32::MAX - 1);
        let mut player = StepPlayer::new(start);
        let snapshot = |machine: &mut Machine| {
            // Only what programs see matters, and a disk with nothing pending is quick to copy.
            if !evicts {
                machine.disk.state.sync_all();
            }
            let mut disk = machine.disk.state.clone();
            for &ino in machine.disk.state.unsettled.iter().filter(|_| evicts) {
                let unwritten = machine.disk.state.file(ino).unwritten(0..u64::MAX);
                unwritten.for_each(|page| disk.apply(&DiskChange::Evict(ino, page)));
            }
            disk
        };
        let mut references =
            vec![Reference::new(snapshot(&mut machine), None, "before the run".into())];
        for step in &recording.steps {
            player.play(&mut machine, step)?;
            machine.run.trace.clear();
            if let RecordedOp::Ack(line) = &step.op {
                let text = brief(String::from_utf8_lossy(&line.0), 40);
                let moment = format!("at acknowledgement {} (\"{text}\")", references.len());
                references.push(Reference::new(
                    snapshot(&mut machine),
                    Some(line.0.clone()),
                    moment,
                ));
            }
        }
        references.push(Reference::new(
            snapshot(&mut machine),
            None,
            "at the end of the run".into(),
        ));
        Ok(Self(references))
    }

    pub(crate) fn acks(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter_map(|reference| reference.ack.as_deref())
    }

    fn at(&self, indices: RangeInclusive<usize>) -> impl Iterator<Item = Arc<Reference>> + '_ {
        indices.map_while(|index| self.0.get(index).cloned())
    }

    /// Whether the lines after the first `acks` came as a buffer gives them: all, or many, at once.
    fn is_batch_after(&self, acks: usize) -> bool {
        const MANY: usize = 32;
        let later = &self.0[acks + 1..self.0.len() - 1];
        let batch = later.iter().take(MANY).take_while(|it| it.digest == later[0].digest).count();
        batch == MANY || batch > 1 && acks == 0 && batch == later.len()
    }
}

/// What a crash image is held to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Expectation {
    /// It must have the state of one of these, the likeliest first.
    pub(crate) allowed: Vec<Arc<Reference>>,
    /// If it has the state of one of these instead, something acknowledged is lost. Latest first.
    pub(crate) earlier: Vec<Arc<Reference>>,
    /// Whether the run's next lines came all at once, as they do from a buffer.
    pub(super) may_be_buffered: bool,
}

/// Where the right answers for one run come from.
#[derive(Debug)]
pub(crate) struct ExpectedStates {
    /// The run itself. If a sync of it failed, there is a second version without what that lost.
    pub(crate) own: Vec<Checkpoints>,
    /// For a run with a fault, the same run without it.
    without_fault: Option<Checkpoints>,
    /// Whether it acknowledged just what it would have without the fault, or stopped at the fault.
    /// Its own states prove nothing then: it may have acknowledged what it failed to write.
    follows: bool,
}

impl ExpectedStates {
    pub(crate) fn of(start: &DiskState, recording: &Recording) -> Result<Self, Errno> {
        let mut own = vec![Checkpoints::of(start, recording, false)?];
        if recording.steps.iter().any(|step| step.fault == Some(Fault::Fsync)) {
            own.push(Checkpoints::of(start, recording, true)?);
        }
        let without_fault = recording
            .without_fault
            .as_ref()
            .map(|it| Checkpoints::of(start, it, false))
            .transpose()?;
        let mut after_fault = recording.steps.iter().skip_while(|step| step.fault.is_none());
        let stops = !after_fault.any(|step| matches!(step.op, RecordedOp::Ack(_)));
        let follows = without_fault.as_ref().is_some_and(|plain| {
            let count = if stops { own[0].acks().count() } else { usize::MAX };
            plain.acks().take(count).eq(own[0].acks())
        });
        Ok(Self { own, without_fault, follows })
    }

    /// For a crash after `acks` lines of this run. `before` is what the crash before it allowed.
    pub(crate) fn at(&self, acks: usize, before: Option<&Expectation>) -> Expectation {
        let mut allowed = Vec::new();
        let source = match &self.without_fault {
            Some(plain) if self.follows => {
                let is_last = acks + 2 == self.own[0].0.len();
                allowed
                    .extend(plain.at(acks..=acks + if is_last { UNACKNOWLEDGED_MAX } else { 1 }));
                plain
            }
            plain => {
                allowed.extend(self.own.iter().flat_map(|own| own.at(acks..=acks + 1)));
                if let Some(plain) = plain {
                    let shared =
                        plain.acks().zip(self.own[0].acks()).take_while(|(a, b)| a == b).count();
                    allowed.extend(plain.at(acks.min(shared)..=acks.min(shared) + 1));
                }
                &self.own[0]
            }
        };
        let older = source.0[..acks].iter().rev().take(EARLIER_STATES_MAX);
        let mut earlier: Vec<_> = older.chain(source.0[..acks].first()).cloned().collect();
        // What a kill left unsynced and unacknowledged can still be lost, until a line is printed.
        if let Some(before) = before {
            if acks == 0 { &mut allowed } else { &mut earlier }
                .extend(before.allowed.iter().cloned());
            earlier.extend(before.earlier.iter().take(EARLIER_STATES_MAX).cloned());
        }
        let mut seen = std::collections::BTreeSet::new();
        allowed.retain(|reference| seen.insert(reference.digest));
        earlier.retain(|reference| seen.insert(reference.digest));
        Expectation { allowed, earlier, may_be_buffered: source.is_batch_after(acks) }
    }
}
