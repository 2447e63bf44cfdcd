//! Finds out by experiment which syncs would forbid a failure, and where it can happen.

use super::history::Failure;
use super::plan::TestPlan;
use super::shrink::shrink;
use super::variants::VariantRunner;
use super::watchdog::ThreadActivity;
use crate::choice::key::{DecisionKind, Position};
use crate::choice::script::DecisionScript;
use crate::disk::call::Call;
use crate::disk::calls::machine::SyncOverride;
use crate::disk::calls::trace::{CallSite, Event, EventKind};
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::DiskChange;
use crate::disk::profile::Profile;
use crate::oracle::invariant::Invariant;
use crate::report::explanation::{ExperimentResults, SyncAdvice};
use crate::report::trace_table::ProcessRecord;

/// How many fresh crashes an experiment tries, after moving the old ones.
const TRIES: u32 = 400;
/// The most events that one experiment may take.
const BUDGET: u64 = 400_000;
/// The most call sites of one failure that are tried.
const CANDIDATES_MAX: usize = 8;
/// The most syncs that one explanation advises.
const SYNCS_MAX: usize = 4;

pub(super) fn experiment(
    plan: &TestPlan,
    watch: &ThreadActivity,
    failure: &Failure,
) -> ExperimentResults {
    let invariant = failure.broken.invariant;
    // A sync is no cure if a kill can still come between it and the call that it follows.
    let killable = failure
        .script
        .with(Position::default().part(DecisionKind::FaultEnabled, Fault::Kill as u64), 1);
    let still = VariantRunner::new(plan, watch, invariant, BUDGET).exact(&killable);
    let script = still.map_or_else(|| failure.script.clone(), |failure| failure.script);
    let search = CureSearch { plan, watch, invariant, script };
    let possible = |&profile: &Profile| {
        let other = TestPlan { disk: plan.disk.profile(profile), ..plan.clone() };
        profile == plan.disk.profile || matches!(search.trial(&other), TrialOutcome::Fails(_))
    };
    let profiles = Profile::ALL.iter().copied().filter(possible).collect();
    ExperimentResults { syncs: search.cure(failure), profiles }
}

enum TrialOutcome {
    Fails(Box<Failure>),
    Holds,
    /// The budget ran out first, which shows nothing either way.
    TooLarge,
}

/// One failing workload, to be crashed in every way under changed conditions.
struct CureSearch<'a> {
    plan: &'a TestPlan,
    watch: &'a ThreadActivity,
    invariant: Invariant,
    script: DecisionScript,
}

impl CureSearch<'_> {
    fn runner(&self, plan: &TestPlan) -> VariantRunner<'_> {
        VariantRunner::new(plan, self.watch, self.invariant, BUDGET)
    }

    fn trial(&self, plan: &TestPlan) -> TrialOutcome {
        let mut runner = self.runner(plan);
        let moved = runner.around(&self.script);
        let covered = !runner.is_spent();
        match moved.or_else(|| runner.recrash(&self.script, TRIES)) {
            Some(failure) => TrialOutcome::Fails(Box::new(failure)),
            None if covered => TrialOutcome::Holds,
            None => TrialOutcome::TooLarge,
        }
    }

    fn with(&self, syncs: &[SyncAdvice]) -> TestPlan {
        let added = syncs.iter().filter_map(|advice| sync_override(&advice.event));
        TestPlan {
            sync_overrides: self.plan.sync_overrides.iter().cloned().chain(added).collect(),
            ..self.plan.clone()
        }
    }

    /// The syncs with which the workload no longer fails: none if no sync does it, and `None` if
    /// that cannot be told. Where one is not enough, the failure that it leaves suggests the next.
    fn cure(&self, failure: &Failure) -> Option<Vec<SyncAdvice>> {
        let (mut failure, mut syncs) = (failure.clone(), Vec::<SyncAdvice>::new());
        while syncs.len() < SYNCS_MAX {
            let mut next = None;
            let mut candidates = candidates(&failure.history.processes());
            candidates.retain(|new| {
                syncs.iter().all(|old| sync_override(&old.event) != sync_override(&new.event))
            });
            for candidate in candidates.into_iter().take(CANDIDATES_MAX) {
                let tried = [&syncs[..], &[candidate]].concat();
                match self.trial(&self.with(&tried)) {
                    TrialOutcome::Holds => return Some(self.fewest(tried)),
                    TrialOutcome::Fails(left) => next = next.or(Some((tried, left))),
                    TrialOutcome::TooLarge => return None,
                }
            }
            let Some((tried, left)) = next else { return Some(Vec::new()) };
            failure = shrink(self.runner(&self.with(&tried)), *left);
            syncs = tried;
        }
        None
    }

    /// Leaves out the syncs that those added later made needless.
    fn fewest(&self, mut syncs: Vec<SyncAdvice>) -> Vec<SyncAdvice> {
        for index in (0..syncs.len() - 1).rev() {
            let others = [&syncs[..index], &syncs[index + 1..]].concat();
            if matches!(self.trial(&self.with(&others)), TrialOutcome::Holds) {
                syncs = others;
            }
        }
        syncs.sort_by_key(|advice| advice.event.position);
        syncs
    }
}

fn sync_override(event: &Event) -> Option<SyncOverride> {
    match event.what {
        EventKind::Call(call) if event.site != CallSite::None => {
            Some(SyncOverride::SyncAfter(event.site.clone(), call))
        }
        _ => None,
    }
}

/// The calls after which a sync might help, one for each site: those that a power loss harmed,
/// those by which a later process opened what they had left unsynced, and acknowledged writes that a
/// later process's failed sync took.
fn candidates(processes: &[ProcessRecord<'_>]) -> Vec<SyncAdvice> {
    let events = || processes.iter().flat_map(|process| process.events);
    let losses =
        || processes.iter().filter_map(|process| process.crash).flat_map(|crash| &crash.losses);
    let harmed =
        |event: &&Event| event.change.is_some() && losses().any(|it| it.position == event.position);
    let lost: Vec<_> = events().filter(harmed).collect();
    let reopens = |event: &&Event| {
        event.what == EventKind::Call(Call::Open)
            && lost
                .iter()
                .any(|it| it.position.round < event.position.round && it.path == event.path)
    };
    let mut candidates: Vec<SyncAdvice> = Vec::new();
    for event in lost.iter().copied().chain(events().filter(reopens)).chain(abandoned(processes)) {
        if sync_override(event).is_some()
            && candidates.iter().all(|it| sync_override(&it.event) != sync_override(event))
        {
            candidates.push(SyncAdvice::new(processes, event));
        }
    }
    candidates
}

/// The writes that a process acknowledged and left unsynced, in files whose next sync failed.
fn abandoned<'a>(processes: &[ProcessRecord<'a>]) -> Vec<&'a Event> {
    let (mut unsynced, mut abandoned) = (Vec::new(), Vec::new());
    for process in processes {
        let last_ack =
            process.events.iter().rfind(|event| event.what == EventKind::Ack).map(|it| it.position);
        for event in process.events {
            match event.change {
                Some(DiskChange::Edit(ino, _)) if Some(event.position) < last_ack => {
                    unsynced.push((ino, event));
                }
                Some(DiskChange::Sync(ino, _)) => unsynced.retain(|&(file, _)| file != ino),
                Some(DiskChange::FailSync(ino, _)) => {
                    let writes = unsynced.extract_if(.., |&mut (file, _)| file == ino);
                    // An added sync never fails, so it would hide how a process treats its own.
                    abandoned.extend(
                        writes.map(|it| it.1).filter(|it| it.position.round < event.position.round),
                    );
                }
                _ => {}
            }
        }
    }
    abandoned
}
