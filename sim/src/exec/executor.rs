//! Runs a test's commands on this machine.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};

use super::commands::Commands;
use super::process::failure::{CommandFailure, CommandRole};
use super::process::input::{AckedLines, CommandInput};
use super::process::output::OutputPipe;
use super::process::shell::{CommandShell, UntracedCommand};
use super::process::workspace::{Company, Workspace, Workspaces};
use super::recorder::faults::PlannedFault;
use super::recorder::load::describe_directory;
use super::recorder::recording::Recording;
use super::server::{ServerCommands, with_server};
use super::states::expected::{Expectation, ExpectedStates};
use super::states::judge::{Doubt, Objection, Printed, StateCache, StateJudge, StateResult};
use super::traced_run::{TracedRun, record};
use crate::disk::faults::kinds::Faults;
use crate::disk::model::state::DiskState;
use crate::disk::settings::DiskSettings;
use crate::supervisor::locks::lock;

/// The most that `--state` may print, in bytes.
const STATE_LEN_MAX: usize = 16 << 20;
/// For how many recordings the expected states are kept.
const EXPECTED_KEPT: usize = 8;

/// A crash image, and what it is held to.
#[derive(Clone, Debug)]
pub(super) struct CheckRequest {
    pub(super) input: CommandInput,
    /// `None` if the test has no `--state`.
    pub(super) expected: Option<Expectation>,
}

#[derive(Debug)]
pub(super) struct Executor {
    commands: Commands,
    faults: Faults,
    shell: CommandShell,
    /// The scratch directories, or why there are none.
    workspaces: Result<Workspaces, String>,
    states: StateCache,
    /// The expected states of the latest recordings.
    expected: Mutex<Vec<(Arc<Recording>, Arc<ExpectedStates>)>>,
    /// Those of the first run that succeeded without a fault.
    first_run: OnceLock<Arc<ExpectedStates>>,
    /// Whether two runs from one disk print the same lines, and end in the same state.
    repeats_itself: OnceLock<bool>,
    /// Sentences for the report, about how the commands were treated.
    notes: Mutex<BTreeSet<String>>,
}

fn cannot_run(role: CommandRole) -> impl Fn(io::Error) -> Doubt {
    move |error| Doubt::System(format!("cannot run {role}: {error}"))
}

/// A command's input that tells it nothing but the disk.
fn bare_input(state: DiskState, round: u32) -> CommandInput {
    CommandInput { state, acked: AckedLines::default(), round, faults: Faults::NONE }
}

impl Executor {
    pub(super) fn new(mut commands: Commands, faults: Faults, stop: Arc<AtomicBool>) -> Self {
        let shell = CommandShell { timeout: commands.timeout, stop };
        let workspaces = Workspaces::new(commands.scratch.as_deref()).map_err(|it| it.to_string());
        let scratch = workspaces.as_ref().ok().map(|it| it.scratch().to_owned());
        let former =
            std::mem::replace(&mut commands.scratch, scratch.filter(|it| it.to_str().is_some()));
        let moved = former.filter(|former| commands.scratch.as_ref() != Some(former)).map(|former| {
            format!(
                "the commands ran in {} when this was recorded, which could not be had again. A \
                 program that stores absolute paths may behave differently",
                former.display()
            )
        });
        let (states, expected, first_run, repeats_itself) = Default::default();
        let notes = Mutex::new(moved.into_iter().collect());
        Self {
            commands,
            faults,
            shell,
            workspaces,
            states,
            expected,
            first_run,
            repeats_itself,
            notes,
        }
    }

    /// The commands, as a replay file is to hold them.
    pub(super) fn commands(&self) -> &Commands {
        &self.commands
    }

    fn workspaces(&self) -> Result<&Workspaces, Doubt> {
        self.workspaces.as_ref().map_err(|reason| Doubt::System(reason.clone()))
    }

    fn server(&self) -> Option<ServerCommands<'_>> {
        Some(ServerCommands {
            start: self.commands.server.as_ref()?,
            ready: self.commands.ready.as_deref(),
        })
    }

    /// Runs `--setup`, and describes what it leaves.
    pub(super) fn set_up(&self, disk: DiskSettings) -> Result<Recording, Doubt> {
        let (role, input) = (CommandRole::Setup, bare_input(DiskState::new(disk), 0));
        let workspace =
            self.workspaces()?.prepare(&input, Company::Alone).map_err(cannot_run(role))?;
        if let Some(script) = &self.commands.setup {
            let setup = UntracedCommand { role, script, server_log: None };
            if let Some(failure) = self.shell.run(&workspace, setup).map_err(cannot_run(role))? {
                return Err(Doubt::BrokenTest(failure.message("")));
            }
        }
        describe_directory(workspace.real_dir())
            .map_err(|error| Doubt::BrokenTest(format!("cannot use what --setup left: {error}")))
    }

    /// Runs `client` on `input`, with the server up if there is one. Its result comes with the
    /// server's output.
    fn on_image<T>(
        &self,
        role: CommandRole,
        input: &CommandInput,
        company: Company,
        client: impl FnOnce(
            &Workspace<'_>,
            Option<&OutputPipe>,
        ) -> io::Result<Result<T, CommandFailure>>,
    ) -> Result<Result<(T, String), CommandFailure>, Doubt> {
        let mut workspace = self.workspaces()?.prepare(input, company).map_err(cannot_run(role))?;
        let served = match self.server() {
            Some(server) => {
                with_server(server, &self.shell, &mut workspace, |it, log| client(it, Some(log)))
            }
            None => client(&workspace, None).map(|result| Ok((result, String::new()))),
        };
        Ok(served.map_err(cannot_run(role))?.and_then(|(result, server_output)| match result {
            Ok(value) => Ok((value, server_output)),
            Err(failure) => Err(CommandFailure { server_output, ..failure }),
        }))
    }

    fn judge(&self) -> StateJudge<'_, impl Fn(&DiskState, Company) -> Result<StateResult, Doubt>> {
        let run = |disk: &DiskState, company| {
            let (role, script) =
                (CommandRole::State, self.commands.state.as_deref().unwrap_or_default());
            let printed = self.on_image(
                role,
                &bare_input(disk.clone(), 1),
                company,
                |workspace, server_log| {
                    self.shell.output(
                        workspace,
                        UntracedCommand { role, script, server_log },
                        STATE_LEN_MAX,
                    )
                },
            )?;
            Ok(printed.map(|(text, log)| Printed { text: text.into(), server_output: log.into() }))
        };
        StateJudge { cache: &self.states, run }
    }

    /// What is wrong with a crash image. `--state` and `--check` each get a copy of their own.
    pub(super) fn check(
        &self,
        request: &CheckRequest,
        company: Company,
    ) -> Result<Option<Objection>, Doubt> {
        let CheckRequest { input, expected } = request;
        let damaged = input.faults.intersects(Faults::DAMAGE);
        // A program may refuse to open what has been damaged. It may not hang.
        let stands = |objection: &Objection| match objection {
            Objection::Failed(failure) => {
                !damaged || failure.hung || failure.role == CommandRole::Check
            }
            Objection::WrongState(_) => true,
        };
        if let Some(expected) = expected
            && let Some(objection) =
                self.judge().judge(&input.state, expected, damaged, company)?.filter(stands)
        {
            return Ok(Some(objection));
        }
        let Some(script) = &self.commands.check else { return Ok(None) };
        let role = CommandRole::Check;
        let checked = self.on_image(role, input, company, |workspace, server_log| {
            Ok(self
                .shell
                .run(workspace, UntracedCommand { role, script, server_log })?
                .map_or(Ok(()), Err))
        })?;
        Ok(checked.err().map(Objection::Failed).filter(stands))
    }

    /// Notes that a check which had failed beside others has passed alone.
    pub(super) fn note_collision(&self) {
        if let Ok(workspaces) = &self.workspaces {
            workspaces.stop_running_in_parallel();
        }
    }

    /// Traces `--run`.
    pub(super) fn record(
        &self,
        input: &CommandInput,
        planned_fault: Option<PlannedFault>,
    ) -> Result<Recording, Doubt> {
        let run = TracedRun {
            script: &self.commands.run,
            server: self.server(),
            faults: self.faults,
            planned_fault,
        };
        let recorded = record(&self.shell, self.workspaces()?, run, input);
        let mut recording = recorded.map_err(|error| Doubt::System(error.to_string()))?;
        lock(&self.notes).append(&mut recording.notes);
        // A server that meets an error while it starts may stay up and refuse its clients.
        if let Some(failure) =
            recording.failure.as_mut().filter(|it| it.role == CommandRole::Server)
        {
            failure.hung &= recording.steps.iter().all(|step| step.fault.is_none());
        }
        Ok(recording)
    }

    /// Whether a run with a fault can be held to the states of `plain`, a run from `input` without
    /// one. It cannot if the program stores other data each time.
    pub(super) fn can_stand_in(
        &self,
        input: &CommandInput,
        plain: &Arc<Recording>,
    ) -> Result<bool, Doubt> {
        let Some(first) = self.expected_states(&input.state, plain)? else { return Ok(false) };
        if let Some(&known) = self.repeats_itself.get() {
            return Ok(known);
        }
        let again = Arc::new(self.record(input, None)?);
        let second = self.expected_states(&input.state, &again)?.unwrap_or(first.clone());
        let same = self.judge().are_alike(&first.own[0], &second.own[0])?;
        if !same {
            lock(&self.notes).insert(
                "--run prints or stores something else each time, so a run with an injected error \
                 was held only to its own states: data that it never wrote was not missed"
                    .to_owned(),
            );
        }
        Ok(*self.repeats_itself.get_or_init(|| same))
    }

    /// The right states for a run from `start`, if the test has a `--state`.
    pub(super) fn expected_states(
        &self,
        start: &DiskState,
        recording: &Arc<Recording>,
    ) -> Result<Option<Arc<ExpectedStates>>, Doubt> {
        if self.commands.state.is_none() {
            return Ok(None);
        }
        let mut latest = lock(&self.expected);
        let known = latest.iter().position(|(other, _)| Arc::ptr_eq(other, recording));
        let expected = if let Some(index) = known {
            latest.remove(index).1
        } else {
            Arc::new(ExpectedStates::of(start, recording).map_err(misfit)?)
        };
        latest.truncate(EXPECTED_KEPT - 1);
        latest.insert(0, (recording.clone(), expected.clone()));
        drop(latest);
        let is_plain =
            || recording.failure.is_none() && recording.steps.iter().all(|it| it.fault.is_none());
        if self.first_run.get().is_none() && is_plain() {
            self.judge().try_out(&expected.own[0])?;
            self.first_run.get_or_init(|| expected.clone());
        }
        Ok(Some(expected))
    }

    /// Ends the search: gives the warnings for its report, and removes the scratch directories.
    pub(super) fn finish(&self, passed: bool) -> Vec<String> {
        let run = self.first_run.get().filter(|_| passed);
        let idle_acks = run.and_then(|run| self.judge().warning(&run.own[0]).ok()?);
        if let Ok(workspaces) = &self.workspaces {
            workspaces.remove();
        }
        lock(&self.notes).iter().cloned().chain(idle_acks).collect()
    }
}

/// The doubt for a recording that cannot be played, as one from a damaged replay file.
pub(super) fn misfit(errno: crate::disk::errno::Errno) -> Doubt {
    Doubt::System(format!("the recording does not fit its disk: {}", errno.name()))
}
