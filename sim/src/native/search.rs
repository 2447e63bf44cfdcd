//! Runs any of a test's searches natively, by handing it a program that supervises real processes.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::refusal::Refused;
use super::rerun::{NativeCall, journaled};
use crate::oracle::program::Program;
use crate::report::audit::Audit;
use crate::report::outcome::Report;
use crate::search::plan::test_plan::TestPlan;

/// What a search gives.
pub(crate) trait SearchOutcome: Serialize + DeserializeOwned {
    fn report(&mut self) -> &mut Report;
}

impl SearchOutcome for Report {
    fn report(&mut self) -> &mut Report {
        self
    }
}

impl SearchOutcome for Audit {
    fn report(&mut self) -> &mut Report {
        &mut self.baseline
    }
}

/// Notes a call of `.native()` on `program`. In a process that was started in order to come to this
/// call, it serves the program, and never returns.
#[track_caller]
pub(crate) fn begin(program: &Arc<dyn Program>) -> NativeCall {
    let call = NativeCall::here(&format!("{program:?}"));
    if let Some(session) = call.awaited_in() {
        platform::serve(program.clone(), session);
    }
    call
}

/// Calls `search` with `plan`, changed so that it runs natively if there was a `call`.
pub(crate) fn run<R: SearchOutcome>(
    call: Option<&NativeCall>,
    plan: &TestPlan,
    search: impl FnOnce(TestPlan) -> R,
) -> R {
    journaled(call.is_some(), || match call {
        Some(call) => platform::supervise(call, plan, search),
        None => search(plan.clone()),
    })
}

/// The outcome of a search that cannot start.
fn refused<R: SearchOutcome>(plan: &TestPlan, why: &str, search: impl FnOnce(TestPlan) -> R) -> R {
    let reason = format!("this test cannot run natively: {why}");
    let mut outcome =
        search(TestPlan { program: Arc::new(Refused(reason.clone())), ..plan.clone() });
    give_reason(outcome.report(), reason);
    outcome
}

/// A refusal is most often met in the control run, but is no sign that the test is broken.
fn give_reason(report: &mut Report, reason: String) {
    (report.reason, report.control_failed) = (Some(reason), false);
}

#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod platform {
    use std::sync::Arc;
    use std::time::Duration;

    use super::{NativeCall, SearchOutcome, TestPlan, give_reason, refused};
    pub(super) use crate::native::child::origin::serve;
    use crate::native::parent::job::end_job;
    use crate::native::parent::program::NativeProgram;
    use crate::native::parent::session::Session;

    /// Closes a session, even if its search panics.
    struct Closing(Arc<Session>);

    impl Drop for Closing {
        fn drop(&mut self) {
            end_job();
            self.0.close();
        }
    }

    pub(super) fn supervise<R: SearchOutcome>(
        call: &NativeCall,
        plan: &TestPlan,
        search: impl FnOnce(TestPlan) -> R,
    ) -> R {
        let session = match Session::start(call, plan.timeout) {
            Ok(session) => Arc::new(session),
            Err(error) => return refused(plan, &error.to_string(), search),
        };
        let closing = Closing(session.clone());
        let program =
            Arc::new(NativeProgram { inner: plan.program.clone(), session: session.clone() });
        // The supervisor notices hangs itself, and can end them.
        let mut outcome = search(TestPlan { program, timeout: Duration::MAX, ..plan.clone() });
        drop(closing);
        let report = outcome.report();
        if let Some(refusal) = report.reason.as_deref().and_then(|it| session.refusal_in(it)) {
            give_reason(report, refusal);
        }
        if let Some(warning) = session.unsimulated().filter(|_| report.control_failed) {
            let cause =
                report.reason.as_deref().and_then(|it| it.split_once("\n\n")).map_or("", |it| it.1);
            let reason = format!(
                "the run without faults failed, perhaps only because {warning}:\n\n{cause}"
            );
            give_reason(report, reason);
        }
        if let Some(reason) =
            report.reason.as_mut().filter(|it| it.starts_with("nothing was written"))
        {
            "nothing was written in the current directory, which is the disk: does the code use \
             relative paths?"
                .clone_into(reason);
        }
        report.warnings.extend(session.warnings(report.violations.is_empty()));
        outcome
    }
}

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")))]
mod platform {
    use super::{Arc, NativeCall, Program, SearchOutcome, TestPlan, refused};

    pub(super) fn serve(_: Arc<dyn Program>, _: &std::path::Path) {}

    pub(super) fn supervise<R: SearchOutcome>(
        _: &NativeCall,
        plan: &TestPlan,
        search: impl FnOnce(TestPlan) -> R,
    ) -> R {
        let why = "that needs x86-64 Linux with glibc. Run it there, in a container or a virtual \
                   machine if need be, or write the code on `Fs`, which works everywhere";
        refused(plan, why, search)
    }
}
