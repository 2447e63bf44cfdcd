//! All that one run of a program did to its directory.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::faults::FaultTargets;
use crate::choice::choices::Choices;
use crate::disk::calls::machine::Machine;
use crate::disk::errno::Errno;
use crate::disk::model::state::DiskState;
use crate::disk::settings::DiskSettings;
use crate::exec::process::failure::CommandFailure;
use crate::supervisor::files::player::StepPlayer;
use crate::supervisor::files::steps::RecordedStep;

#[derive(Clone, Debug, Default)]
pub(crate) struct Recording {
    pub(crate) steps: Vec<RecordedStep>,
    /// What was wrong with the way that the program ended.
    pub(crate) failure: Option<CommandFailure>,
    /// For a run with a fault, one from the same disk without it, if that shows what it should do.
    pub(crate) without_fault: Option<Arc<Self>>,
    /// The calls that a fault could have struck. A replay file does not keep them.
    pub(crate) fault_targets: FaultTargets,
    /// Where the program was treated otherwise than it would be without us, in sentences for the
    /// report. A replay file does not keep them.
    pub(crate) notes: BTreeSet<String>,
}

impl Recording {
    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        self.steps.iter().map(|step| size_of::<RecordedStep>() + step.weight()).sum()
    }

    /// The durable disk that it makes of an empty one.
    pub(crate) fn build(&self, settings: DiskSettings) -> Result<DiskState, Errno> {
        let mut machine = Machine::new(DiskState::new(settings), Choices::default(), 0);
        let mut player = StepPlayer::new(&machine.disk.state);
        for step in &self.steps {
            player.play(&mut machine, step)?;
            machine.run.trace.clear();
        }
        machine.disk.state.sync_all();
        Ok(machine.disk.state)
    }
}
