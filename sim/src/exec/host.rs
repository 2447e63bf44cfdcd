//! Runs a test's commands on this machine.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use super::commands::Commands;
use crate::disk::faults::kinds::Faults;
use crate::disk::model::state::DiskState;
use crate::disk::settings::DiskSettings;
use crate::supervisor::failure::{CommandFailure, CommandRole};
use crate::supervisor::faults::PlannedFault;
use crate::supervisor::image::load::describe_directory;
use crate::supervisor::input::{AckedLines, CommandInput};
use crate::supervisor::locks::lock;
use crate::supervisor::record::{TracedRun, record};
use crate::supervisor::recording::Recording;
use crate::supervisor::shell::{CommandShell, Untraced};
use crate::supervisor::workspace::{Company, Workspaces};

/// Why there is nothing to search.
#[derive(Debug)]
pub(super) enum SetupError {
    /// The test is at fault.
    Broken(String),
    System(String),
}

#[derive(Debug)]
pub(super) struct CommandHost {
    commands: Commands,
    faults: Faults,
    shell: CommandShell,
    /// The scratch directories, or why there are none.
    workspaces: Result<Workspaces, String>,
    /// Sentences for the report, about how the commands were treated.
    pub(super) notes: Mutex<BTreeSet<String>>,
}

impl CommandHost {
    /// `scratch` is the directory that the commands had when a replay file was saved.
    pub(super) fn new(
        commands: Commands,
        faults: Faults,
        stop: Arc<AtomicBool>,
        scratch: Option<&Path>,
    ) -> Self {
        let shell = CommandShell { timeout: commands.timeout, stop };
        let workspaces = Workspaces::new(scratch).map_err(|error| error.to_string());
        Self { commands, faults, shell, workspaces, notes: Mutex::default() }
    }

    pub(super) fn workspaces(&self) -> Result<&Workspaces, String> {
        self.workspaces.as_ref().map_err(Clone::clone)
    }

    /// Runs `--setup`, and describes what it leaves.
    pub(super) fn set_up(&self, disk: DiskSettings) -> Result<Recording, SetupError> {
        let system = |error: std::io::Error| SetupError::System(error.to_string());
        let (state, acked) = (DiskState::new(disk), AckedLines::default());
        let input = CommandInput { state, acked, round: 0, faults: Faults::NONE };
        let workspaces = self.workspaces().map_err(SetupError::System)?;
        let workspace = workspaces.prepare(&input, Company::Alone).map_err(system)?;
        if let Some(script) = &self.commands.setup {
            let setup = Untraced { role: CommandRole::Setup, script, server_log: None };
            if let Some(failure) = self.shell.run(&workspace, setup).map_err(system)? {
                return Err(SetupError::Broken(failure.message("")));
            }
        }
        describe_directory(workspace.real_dir())
            .map_err(|error| SetupError::Broken(format!("cannot use what --setup left: {error}")))
    }

    /// What `--check` has against an image. An error says why it could not be asked.
    pub(super) fn check(
        &self,
        input: &CommandInput,
        company: Company,
    ) -> Result<Option<CommandFailure>, String> {
        let check =
            Untraced { role: CommandRole::Check, script: &self.commands.check, server_log: None };
        let workspace = self.workspaces()?.prepare(input, company);
        workspace
            .and_then(|it| self.shell.run(&it, check))
            .map_err(|error| format!("cannot run --check: {error}"))
    }

    /// Traces `--run`. An error says why its recording cannot be trusted.
    pub(super) fn record(
        &self,
        input: &CommandInput,
        planned_fault: Option<PlannedFault>,
    ) -> Result<Recording, String> {
        let run = TracedRun {
            script: &self.commands.run,
            server: None,
            faults: self.faults,
            planned_fault,
        };
        let recording =
            record(&self.shell, self.workspaces()?, run, input).map_err(|it| it.to_string())?;
        lock(&self.notes).extend(recording.notes.iter().cloned());
        Ok(recording)
    }
}
