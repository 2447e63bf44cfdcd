//! Finds out by experiment which syncs would forbid a failure, and on which file systems it can
//! happen. Each experiment changes one condition, and looks for the same bug again. A failure of
//! any other bug does not count.

use std::path::Path;
use std::sync::Arc;

use super::isolate::changed_file;
use super::variants::{VariantRunner, crash_points, crashes, enabling};
use crate::choice::key::DecisionLayer;
use crate::choice::script::DecisionScript;
use crate::disk::call::Call;
use crate::disk::calls::machine::SyncOverride;
use crate::disk::calls::trace::{CallSite, Event, EventDetail, EventKind};
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::state::DiskChange;
use crate::disk::profile::Profile;
use crate::report::explanation::{Cure, ExperimentResults, SyncAdvice, changes_name};
use crate::search::plan::test_plan::TestPlan;
use crate::search::walk::cause::{BugClass, FailureCause};
use crate::search::walk::history::{Failure, History};
use crate::search::walk::watchdog::ThreadActivity;

/// How many points on each side of a crash it is moved to.
const NEAR_POINTS: usize = 64;
/// How many fresh crashes an experiment tries, after moving the old ones.
const FRESH_CRASHES: u32 = 400;
/// The budget of one experiment, in events.
const BUDGET: u64 = 400_000;
/// The most syncs that are tried for one failure.
const CANDIDATES_MAX: usize = 16;

pub(crate) fn experiment(
    plan: &TestPlan,
    activity: &ThreadActivity,
    failure: &Failure,
) -> ExperimentResults {
    let search = BugSearch::new(plan, activity, failure);
    let possible = |&profile: &Profile| {
        let other = TestPlan { disk: plan.disk.profile(profile), ..plan.clone() };
        profile == plan.disk.profile || matches!(search.trial(&other), TrialOutcome::Fails(_))
    };
    let profiles = Profile::ALL.iter().copied().filter(possible).collect();
    let mut cure = search.cure();
    if let Cure::Syncs(syncs) = &mut cure {
        syncs.extend(search.sync_for_other_half(syncs));
        syncs.sort_by_key(|advice| advice.event.position);
    }
    ExperimentResults { cure, profiles }
}

enum TrialOutcome {
    Fails(Box<Failure>),
    Holds,
    /// The budget ran out first, which shows nothing either way.
    TooLarge,
}

/// Looks for one bug again, by crashing its workload in many ways under changed conditions.
struct BugSearch<'a> {
    plan: &'a TestPlan,
    activity: &'a ThreadActivity,
    failure: Failure,
    cause: FailureCause,
}

impl<'a> BugSearch<'a> {
    fn new(plan: &'a TestPlan, activity: &'a ThreadActivity, failure: &Failure) -> Self {
        let mut search =
            Self { plan, activity, failure: failure.clone(), cause: FailureCause::of(failure) };
        // The shrinker turned off what this failure does without. But a sync is no cure if a kill
        // can still come just before it, and another file system may need another kind of loss.
        for fault in (plan.faults & Faults::CRASHES).iter() {
            let mut runner = search.runner(plan);
            let wider = runner.exact(&search.failure.script.with(enabling(fault), 1));
            if let Some(wider) = wider.filter(|it| FailureCause::of(it) == search.cause) {
                search.failure = wider;
            }
        }
        search
    }

    fn runner(&self, plan: &TestPlan) -> VariantRunner<'a> {
        VariantRunner::new(plan, self.activity, &self.failure, BUDGET)
    }

    /// Runs the failure's script; then with each crash at the points near it; then with fresh ones.
    fn trial(&self, plan: &TestPlan) -> TrialOutcome {
        let (mut runner, script) = (self.runner(plan), &self.failure.script);
        let first = runner.exact(script);
        let moved = moved_crashes(script, &runner.last);
        let mut found = first.and_then(|it| runner.as_bug_of(&self.cause, it)).or_else(|| {
            moved.into_iter().find_map(|script| {
                runner.exact(&script).and_then(|it| runner.as_bug_of(&self.cause, it))
            })
        });
        let covered = !runner.is_spent();
        if found.is_none() {
            let script = Arc::new(script.clone());
            found = (0..FRESH_CRASHES).find_map(|_| {
                let failure = runner.redraw(&script, DecisionLayer::Call)?;
                runner.as_bug_of(&self.cause, failure)
            });
        }
        match found {
            Some(failure) => TrialOutcome::Fails(Box::new(failure)),
            None if covered => TrialOutcome::Holds,
            None => TrialOutcome::TooLarge,
        }
    }

    fn with(&self, syncs: &[SyncAdvice]) -> TestPlan {
        let added = syncs.iter().map(sync_override);
        let sync_overrides = self.plan.sync_overrides.iter().cloned().chain(added).collect();
        TestPlan { sync_overrides, ..self.plan.clone() }
    }

    /// Tries each sync that might help, and then all of them together. The failure that is left
    /// with those may suggest further ones.
    fn cure(&self) -> Cure {
        let (mut failure, mut tried) = (self.failure.clone(), Vec::<SyncAdvice>::new());
        loop {
            let mut untried = candidates(&failure.history);
            untried.retain(|new| tried.iter().all(|old| sync_override(old) != sync_override(new)));
            if untried.is_empty() {
                return Cure::NoSync;
            }
            let nameless = untried.iter().any(|advice| advice.event.site == CallSite::None);
            if nameless || tried.len() + untried.len() > CANDIDATES_MAX {
                return Cure::Unknown;
            }
            let each = untried.chunks(1).filter(|_| untried.len() > 1);
            for added in each.chain([&untried[..]]) {
                let syncs = [&tried[..], added].concat();
                match self.trial(&self.with(&syncs)) {
                    TrialOutcome::Holds => return Cure::Syncs(self.fewest(syncs)),
                    TrialOutcome::Fails(left) => failure = *left,
                    TrialOutcome::TooLarge => return Cure::Unknown,
                }
            }
            tried.extend(untried);
        }
    }

    /// Leaves out the syncs that the others make needless.
    fn fewest(&self, mut syncs: Vec<SyncAdvice>) -> Vec<SyncAdvice> {
        for index in (0..syncs.len()).rev() {
            let others = [&syncs[..index], &syncs[index + 1..]].concat();
            if !others.is_empty() && matches!(self.trial(&self.with(&others)), TrialOutcome::Holds)
            {
                syncs = others;
            }
        }
        syncs
    }

    /// A new file needs its data and its name synced, and whoever forgot one has often forgotten
    /// both. With the `syncs` for one half in place, this finds those for the other.
    fn sync_for_other_half(&self, syncs: &[SyncAdvice]) -> Vec<SyncAdvice> {
        let (history, plan) = (&self.failure.history, self.with(syncs));
        let lost = history.losses().find_map(|loss| history.call_at(loss.position));
        let Some(lost) = lost.filter(|_| self.cause.class == BugClass::Unsynced) else {
            return Vec::new();
        };
        let is_other_half = |event: &&Event| {
            changed_file(event) == changed_file(lost) && changes_name(event) != changes_name(lost)
        };
        let other = history.events().rfind(is_other_half).and_then(|event| {
            self.runner(&plan).lose_instead(&self.failure.script, event, Fault::Drop)
        });
        match other.map(|failure| BugSearch::new(&plan, self.activity, &failure).cure()) {
            Some(Cure::Syncs(syncs)) => syncs,
            _ => Vec::new(),
        }
    }
}

/// `script` with one of its crashes moved to a point near it in `history`, the nearest first.
fn moved_crashes(script: &DecisionScript, history: &History) -> Vec<DecisionScript> {
    let mut scripts = Vec::new();
    for crash in crashes(script) {
        let points = crash_points(history, crash.position.round);
        let (before, after) = points.split_at(points.partition_point(|&point| point < crash));
        let near = before.iter().rev().take(NEAR_POINTS).chain(after.iter().take(NEAR_POINTS));
        scripts.extend(near.map(|&point| script.with(crash, 0).with(point, 1)));
    }
    scripts
}

fn sync_override(advice: &SyncAdvice) -> SyncOverride {
    let (site, call) = (advice.event.site.clone(), advice.call());
    match &advice.other_path {
        Some(path) => SyncOverride::SyncPathAfter(site, call, path.clone()),
        None => SyncOverride::SyncAfter(site, call),
    }
}

/// The syncs that might help, one for each line: after the changes that a power loss harmed, in
/// the later processes that found those changes still unsynced, and after acknowledged writes that
/// a later process's failed sync took.
fn candidates(history: &History) -> Vec<SyncAdvice> {
    let processes = history.processes();
    let (mut own, mut later) = (Vec::new(), Vec::new());
    for (index, crash) in processes.iter().enumerate().filter_map(|(it, p)| Some((it, p.crash?))) {
        for lost in crash.harm().filter_map(|loss| history.call_at(loss.position)) {
            own.push(SyncAdvice::after(&processes, lost));
            for process in processes[..=index].iter().skip(lost.position.round as usize) {
                later.extend(in_later_process(history, process.events, lost));
            }
        }
    }
    let abandoned = abandoned(history).into_iter().map(|it| SyncAdvice::after(&processes, it));
    let mut candidates = Vec::<SyncAdvice>::new();
    for advice in own.into_iter().chain(later).chain(abandoned) {
        if candidates.iter().all(|known| sync_override(known) != sync_override(&advice)) {
            candidates.push(advice);
        }
    }
    candidates
}

/// The sync by which a later process, which made the calls in `events`, could have made the change
/// `lost` durable before relying on it.
fn in_later_process(history: &History, events: &[Event], lost: &Event) -> Option<SyncAdvice> {
    let renames = history.events().filter(|event| changed_file(event) == changed_file(lost));
    let new_name = renames.rev().find_map(|event| match &event.detail {
        EventDetail::To(path) => Some(path),
        _ => None,
    });
    let path = new_name.or(lost.path.as_ref())?;
    let calls = || events.iter().filter(|it| it.path.is_some() && it.site != CallSite::None);
    let on_file = || calls().filter(|event| event.path.as_ref() == Some(path));
    let opens = |event: &&Event| event.what == EventKind::Call(Call::Open) && event.error.is_none();
    let first = || on_file().next().or_else(|| calls().next());
    if changes_name(lost) {
        let dir = lost.path.as_ref()?.parent().filter(|dir| *dir != Path::new(""));
        Some(SyncAdvice::of_path(first()?, Call::SyncDir, dir.unwrap_or(Path::new(".")).into()))
    } else if let Some(open) = on_file().find(opens) {
        Some(SyncAdvice::after(&history.processes(), open))
    } else {
        Some(SyncAdvice::of_path(first()?, Call::Sync, path.clone()))
    }
}

/// The writes that a process acknowledged and left unsynced, in files whose next sync failed.
fn abandoned(history: &History) -> Vec<&Event> {
    let (mut unsynced, mut abandoned) = (Vec::new(), Vec::new());
    for process in history.processes() {
        let last_ack = process.events.iter().rfind(|event| event.what == EventKind::Ack);
        for event in process.events {
            match event.change {
                Some(DiskChange::Edit(ino, _))
                    if last_ack.is_some_and(|ack| event.position < ack.position) =>
                {
                    unsynced.push((ino, event));
                }
                Some(DiskChange::Sync(ino, _)) => unsynced.retain(|&(file, _)| file != ino),
                Some(DiskChange::FailSync(ino, _)) => {
                    let writes = unsynced.extract_if(.., |&mut (file, _)| file == ino);
                    // An added sync never fails, so it would hide how a process treats its own.
                    let earlier = |write: &&Event| write.position.round < event.position.round;
                    abandoned.extend(writes.map(|(_, write)| write).filter(earlier));
                }
                _ => {}
            }
        }
    }
    abandoned
}
