//! One process of a history, from the inside: the same oracle as in process, on real files.

use std::sync::Arc;

use super::connection::{relay_decision, request, set_scripted};
use crate::choice::choices::Choices;
use crate::choice::dice::Dice;
use crate::choice::key::Position;
use crate::choice::script::DecisionScript;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::vfs::SharedMachine;
use crate::disk::model::state::DiskState;
use crate::disk::settings::DiskSettings;
use crate::native::protocol::{HistorySoFar, LeftMappings, Request, Task};
use crate::oracle::process::ProcessRun;
use crate::oracle::program::{Program, PromiseTimeline};

/// Asks the supervisor what to do, and does it. `inherited` is the fork server's timeline.
///
/// Most processes are killed before this returns. One that is to be a fork server gets its own
/// timeline, and the mappings that it has left.
pub(super) fn run_task(
    program: &dyn Program,
    inherited: &PromiseTimeline,
) -> (PromiseTimeline, LeftMappings) {
    let task: Task = request(&Request::Task);
    set_scripted(task.scripted);
    let promises = match task.promises {
        HistorySoFar::Timeline(index) => inherited[index].1.clone(),
        HistorySoFar::Beginning { faults, draws } => {
            let mut choices = Choices::scripted(Arc::new(DecisionScript::new(task.seed, draws)));
            program.begin(&mut Dice::new(&mut choices, Position::default(), &mut 0), faults)
        }
    };
    // This machine only numbers decisions. The disk and the trace are the supervisor's.
    let choices = Choices::relayed(task.seed, task.entropy, relay_decision);
    let machine = Machine::new(DiskState::new(DiskSettings::new()), choices, task.round);
    let process = ProcessRun {
        machine: SharedMachine::new(machine),
        round: task.round,
        role: task.role,
        after: task.after,
        earlier: task.earlier,
        steps: task.steps.0..=task.steps.1,
        first_of_its_kind: task.first_of_its_kind,
        is_control: task.is_control,
        // The run that a report shows must allocate as the one that failed did.
        verbose: true,
    };
    let result = if task.checks {
        promises.check(&process).map(|()| Vec::new())
    } else {
        promises.run_process(&process)
    };
    let indices = result.as_ref().map(|timeline| timeline.iter().map(|it| it.0).collect());
    let mappings = request(&Request::Finished(indices.map_err(Clone::clone)));
    (result.unwrap_or_default(), mappings)
}
