//! The part of a walk that crashes a finished process, and walks on from each image.

use std::collections::BTreeSet;
use std::hash::Hasher;
use std::sync::Arc;

use super::history::{CrashedProcess, History, written};
use super::rewind::DiskRewinder;
use super::walker::{AimedRun, FinishedProcess, ProcessStart, WalkStop, Walker};
use crate::choice::choices::Branch;
use crate::choice::entropy::{Entropy, Odds};
use crate::choice::key::{DecisionKind, Position};
use crate::disk::calls::trace::{Event, EventKind};
use crate::disk::crash::cut_write::CutWrite;
use crate::disk::crash::outcome::{Crash, ProcessEnding};
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::state::DiskState;
use crate::oracle::process::ProcessRole;
use crate::oracle::program::PromiseTimeline;
use crate::search::plan::kinds::{PointKind, crash_point_kinds, group_by_kind, order_by_kind};
use crate::search::plan::points::CrashPoints;

/// A probe is crashed once in its recovery, and once after it.
const PROBE_IMAGES: u32 = 2;
/// A long process gets one more image for every so many crash points, up to one for each kind.
const POINTS_PER_EXTRA_IMAGE: usize = 100;
/// Where points are limited, how many images of one point are tried for each point allowed.
const IMAGES_PER_POINT: usize = 8;
/// A budget of crash states does not count the images that turn out to be repeats, and a program
/// that makes and removes a lock file a thousand times has millions of those. So they have limits.
const WASTE_PER_POINT: usize = 20_000;
const WASTE_PER_PROCESS: usize = 1_000_000;
/// How often a workload's crash is a power loss, if it could be a kill instead.
const POWER_LOSS_OR_KILL: Odds = Odds::new(5, 8);
/// How often any other crash is a power loss.
const POWER_LOSS: Odds = Odds::new(7, 8);
/// How often any image may carry the next round's workload. Otherwise the latest does.
const ANY_IMAGE_CARRIES: Odds = Odds::new(1, 2);

/// What makes two crash states the same: the image, and the promises made before it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct StateIdentity {
    visible: u128,
    /// What is still unsynced, if a later process could lose it.
    pending: u128,
    promises: usize,
}

/// A finished process that is being crashed.
struct ProcessToCrash<'a> {
    start: &'a ProcessStart,
    finished: &'a FinishedProcess,
    timeline: &'a PromiseTimeline,
    points: CrashPoints<'a>,
    rewinder: DiskRewinder<'a>,
    /// The kind of each point. Empty if the points are not chosen by kind.
    kinds: Vec<PointKind>,
    /// Whether each point has been tried.
    tried: Vec<bool>,
    /// The states that an enumerator has already given.
    seen: BTreeSet<StateIdentity>,
    /// The work of making states that had been seen, in pending changes.
    wasted: usize,
}

/// One crash of a process, before it is decided what that loses.
#[derive(Clone, Copy, Debug)]
struct ChosenCrash {
    point: usize,
    power: bool,
    /// Whether the next round's workload runs on its image.
    carries: bool,
    reason: CrashReason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CrashReason {
    Sampled,
    Enumerated,
    NewKind,
}

impl Walker<'_> {
    /// Crashes a process in each way that the choices give, and walks on from there.
    pub(crate) fn crash(
        &mut self,
        start: &ProcessStart,
        finished: &FinishedProcess,
        timeline: &PromiseTimeline,
        aimed: Option<AimedRun>,
    ) -> Result<(), WalkStop> {
        let images = match start.role {
            ProcessRole::RecoveryOnly => 0,
            _ if self.options.crashes.is_some() => 1,
            ProcessRole::Workload { .. } if aimed.is_some() => (self.plan.images / 2).max(1),
            ProcessRole::Workload { .. } => self.plan.images,
            ProcessRole::Probe => PROBE_IMAGES,
        };
        let fork = self.choices.fork(start.round, images);
        let trace = &finished.trace[..];
        // What comes before a placed fault has been crashed in the run that did not have it.
        let first = match aimed {
            _ if fork.is_empty() => return Ok(()),
            Some(aimed) => trace.partition_point(|event| event.position < aimed.target.position),
            None if fork.is_enumerated() => {
                trace.iter().position(|event| event.fault.is_some()).unwrap_or(0)
            }
            None => 0,
        };
        let points = CrashPoints::new(trace, first);
        let by_kind = matches!(start.role, ProcessRole::Workload { .. })
            && self.faults.intersects(Faults::POWER | Fault::Kill)
            && self.is_sampled();
        let mut process = ProcessToCrash {
            start,
            finished,
            timeline,
            rewinder: DiskRewinder::new(trace, &start.state, &finished.state),
            kinds: if by_kind { crash_point_kinds(trace, first) } else { Vec::new() },
            tried: vec![false; points.keys.len()],
            seen: BTreeSet::new(),
            wasted: 0,
            points,
        };
        if process.tried.is_empty() {
            return Ok(());
        }
        let result = self.try_new_kinds(&mut process).and_then(|()| match aimed {
            _ if fork.is_enumerated() => self.enumerate_crashes(&mut process),
            Some(aimed) => self.sample_crashes(&mut process, images, aimed.carries),
            None => self.sample_crashes(&mut process, images, true),
        });
        self.count_coverage(&process);
        result
    }

    fn count_coverage(&mut self, process: &ProcessToCrash<'_>) {
        if process.kinds.is_empty() {
            return;
        }
        let hash = self.options.covered.map(|_| {
            let (past, last) = (process.start.past.clone(), process.finished.trace.clone());
            History { past, last }.fingerprint(usize::MAX).hash
        });
        let coverage = &mut self.result.counts.coverage;
        process
            .kinds
            .iter()
            .zip(&process.tried)
            .for_each(|(&kind, &it)| coverage.add_kind(kind, it));
        coverage.add_points(&process.tried, hash);
    }

    /// Tries one point of each kind that no walk under this budget has, the rarest first, with the
    /// image in which all that was unsynced is lost.
    fn try_new_kinds(&mut self, process: &mut ProcessToCrash<'_>) -> Result<(), WalkStop> {
        let Some(covered) = self.options.covered else { return Ok(()) };
        for point in order_by_kind(&process.kinds, 1) {
            let kind = process.kinds[point];
            if covered.has_tried(kind) || self.result.counts.coverage.has_tried(kind) {
                continue;
            }
            let mut fork = self.choices.fork(process.start.round, 1);
            while self.choices.next_branch(&mut fork).is_some() {
                self.choices.lose_everything(true);
                let power = self.faults.intersects(Faults::POWER);
                let reason = CrashReason::NewKind;
                let crash = ChosenCrash { point, power, carries: false, reason };
                self.record_crash(process, crash);
                let result = self.crash_at(process, crash);
                self.choices.lose_everything(false);
                result?;
            }
        }
        Ok(())
    }

    /// Records a crash that was not drawn, so that a script repeats it.
    fn record_crash(&mut self, process: &ProcessToCrash<'_>, crash: ChosenCrash) {
        let power_loss = Position::at(process.start.round, 0).key(DecisionKind::PowerLoss);
        self.choices.record(power_loss, crash.power.into());
        self.choices.record(process.points.keys[crash.point], 1);
    }

    /// Tries every image of every point, or as many of each kind as the options allow.
    fn enumerate_crashes(&mut self, process: &mut ProcessToCrash<'_>) -> Result<(), WalkStop> {
        let per_kind = self.options.points_per_kind;
        let images_max = per_kind.map_or(usize::MAX, |it| it.saturating_mul(IMAGES_PER_POINT));
        let order = order_by_kind(&process.kinds, per_kind.unwrap_or(usize::MAX));
        let only_the_end = [process.tried.len() - 1];
        let kills = if self.faults.contains(Fault::Kill) { &order[..] } else { &only_the_end };
        let power_losses = if self.faults.intersects(Faults::POWER) { &order[..] } else { &[] };
        self.result.counts.skipped_states |= order.len() < process.kinds.len();
        // A kill allows a store less than a power loss, so it covers an equal image and goes first.
        let with = |power| {
            move |&point| ChosenCrash {
                point,
                power,
                carries: true,
                reason: CrashReason::Enumerated,
            }
        };
        let mut crashes: Vec<_> =
            kills.iter().map(with(false)).chain(power_losses.iter().map(with(true))).collect();
        if self.options.covered.is_some() && kills.len() == power_losses.len() {
            // A budget may run out on the way, and the kills must not have used it all by then.
            let (kills, power_losses) = crashes.split_at(kills.len());
            crashes =
                kills.iter().zip(power_losses).flat_map(|(&kill, &loss)| [kill, loss]).collect();
        }
        for crash in crashes {
            let (mut fork, seen) = (self.choices.fork(process.start.round, 1), process.seen.len());
            let waste_max = (process.wasted + WASTE_PER_POINT).min(WASTE_PER_PROCESS);
            let waste_max = self.options.covered.map_or(usize::MAX, |_| waste_max);
            while self.choices.next_branch(&mut fork).is_some() {
                if process.seen.len() - seen >= images_max || process.wasted >= waste_max {
                    self.result.counts.skipped_states = true;
                    self.choices.leave(&fork);
                    break;
                }
                self.record_crash(process, crash);
                self.crash_at(process, crash)?;
            }
        }
        Ok(())
    }

    /// Tries the few crashes that a seed draws, or the one that a script or a fuzzer names.
    fn sample_crashes(
        &mut self,
        process: &mut ProcessToCrash<'_>,
        mut images: u32,
        may_carry: bool,
    ) -> Result<(), WalkStop> {
        let mut planned = Vec::new();
        if !process.kinds.is_empty() {
            let kinds = group_by_kind(&process.kinds);
            let most = &mut self.result.counts.coverage.kinds_in_one_process;
            *most = kinds.len().max(*most);
            if self.plan.images_stretch {
                let extra = (process.kinds.len() / POINTS_PER_EXTRA_IMAGE).min(kinds.len());
                images = images.saturating_add(u32::try_from(extra).unwrap_or(0));
            }
            planned = process.points.by_kind(&kinds, images as usize, self.choices.entropy());
        }
        let mut fork = self.choices.fork(process.start.round, images);
        let entropy = self.choices.entropy();
        let carrier =
            if entropy.chance(ANY_IMAGE_CARRIES) { entropy.below(images.into()) } else { 0 };
        while let Some(Branch::Sampled { index, count }) = self.choices.next_branch(&mut fork) {
            let planned = planned.get(index as usize).copied();
            let Some((point, power)) = self.draw_crash(process, planned, index, count) else {
                continue;
            };
            let carries = may_carry && u64::from(count - 1 - index) == carrier % u64::from(count);
            self.crash_at(
                process,
                ChosenCrash { point, power, carries, reason: CrashReason::Sampled },
            )?;
        }
        Ok(())
    }

    /// Decides the point of the `index`th of `count` crashes, and whether the power fails. `None`
    /// if the history ends here.
    fn draw_crash(
        &mut self,
        process: &ProcessToCrash<'_>,
        planned: Option<usize>,
        index: u32,
        count: u32,
    ) -> Option<(usize, bool)> {
        let (role, points) = (process.start.role, &process.points);
        let kills = self.faults.contains(Fault::Kill);
        let odds =
            if kills && role != ProcessRole::Probe { POWER_LOSS_OR_KILL } else { POWER_LOSS };
        let needs_power = !kills && planned.is_some_and(|point| point + 1 < points.keys.len());
        let power_loss = Position::at(process.start.round, 0).key(DecisionKind::PowerLoss);
        let power = self.faults.intersects(Faults::POWER)
            && self.choices.flag(power_loss, |entropy| needs_power || entropy.chance(odds));
        // With neither a power loss nor a kill, a process can only end when it is done.
        let first = if power || kills { 0 } else { points.keys.len() - 1 };
        let ends = self.options.crashes.is_some() && role == ProcessRole::Workload { more: 0 };
        let sample = |entropy: &mut Entropy| {
            let point = match role {
                _ if ends => None,
                ProcessRole::Workload { .. } => planned.or_else(|| Some(points.any(entropy))),
                ProcessRole::Probe if index == 0 && (count > 1 || entropy.odds(1, 2)) => {
                    points.in_recovery(entropy)
                }
                ProcessRole::Probe => points.after_recovery(entropy),
                ProcessRole::RecoveryOnly => None,
            };
            point.map(|point| point.saturating_sub(first))
        };
        Some((first + self.choices.select(&points.keys[first..], sample)?, power))
    }

    /// Makes the image that one crash leaves, and walks on from it.
    fn crash_at(
        &mut self,
        process: &mut ProcessToCrash<'_>,
        chosen: ChosenCrash,
    ) -> Result<(), WalkStop> {
        let ProcessToCrash { start, finished, timeline, .. } = *process;
        let ending = match (chosen.power, chosen.point + 1 == process.tried.len()) {
            (true, _) => ProcessEnding::PowerLoss,
            (false, false) => ProcessEnding::Kill,
            (false, true) => ProcessEnding::Exit,
        };
        let len = process.points.len_at(chosen.point);
        let events = &finished.trace[..len];
        let struck = events.iter().filter_map(|event| event.fault).collect::<Faults>();
        let struck = struck | start.earlier();
        let cut = events.last().filter(|_| ending == ProcessEnding::Kill);
        let cut =
            cut.and_then(|it| CutWrite::decide(it, start.state.geometry(), &mut self.choices));
        let mut state = process.rewinder.to(len - usize::from(cut.is_some()));
        if let Some(cut) = &cut {
            state.apply(&cut.change);
        }
        let copying_cost = 1 + state.pending_changes();
        let before = self.options.verbose.then(|| state.clone());
        let written = || written(start.past.as_deref(), events);
        let faults = self.faults.remaining_after(struck);
        let mut crash =
            Crash::apply(&mut state, ending, start.round, faults, &mut self.choices, written);
        crash.losses.extend(cut.map(|cut| cut.loss));

        let role = self.next_role(start.role, chosen.carries);
        if chosen.reason == CrashReason::Enumerated
            && !process.seen.insert(self.identity(&state, events, role))
        {
            process.wasted += copying_cost;
            process.tried[chosen.point] |= !self.is_halted();
            return Ok(());
        }
        crash.faults().for_each(|fault| self.result.counts.faults[fault as usize] += 1);
        self.hasher.write(&(len as u64).to_le_bytes());
        crash.hash_shape(&mut *self.hasher);
        let past = CrashedProcess {
            earlier: start.past.clone(),
            trace: finished.trace.clone(),
            len,
            faults: struck | crash.faults().collect::<Faults>(),
            crash,
            before,
            full: finished.injector.is_full(),
        };
        let promises = timeline[timeline.partition_point(|&(from, _)| from < len) - 1].1.clone();
        let result = self.visit(&ProcessStart {
            state,
            promises,
            past: Some(Arc::new(past)),
            round: start.round + 1,
            role,
            first_of_its_kind: chosen.reason == CrashReason::NewKind,
        });
        // A check that a spent budget refused halts the walk, and has tried nothing.
        let refused = self.options.covered.is_some() && self.is_halted();
        process.tried[chosen.point] |= !refused && !matches!(result, Err(WalkStop::Halted));
        result
    }

    fn next_role(&self, role: ProcessRole, carries: bool) -> ProcessRole {
        match role {
            // A script says for itself what strikes each process, and which is the last.
            _ if self.choices.is_scripted() => ProcessRole::Workload { more: 0 },
            ProcessRole::Workload { more: more @ 1.. } if carries => {
                ProcessRole::Workload { more: more - 1 }
            }
            ProcessRole::Workload { .. } => ProcessRole::Probe,
            ProcessRole::Probe | ProcessRole::RecoveryOnly => ProcessRole::RecoveryOnly,
        }
    }

    fn identity(&self, state: &DiskState, events: &[Event], role: ProcessRole) -> StateIdentity {
        let is_promise = |event: &&Event| matches!(event.what, EventKind::Ack | EventKind::Shown);
        let has_unwritten = |&ino| state.file(ino).unwritten(0..u64::MAX).next().is_some();
        let goes_on =
            !self.plan.program.has_separate_check() || matches!(role, ProcessRole::Workload { .. });
        let can_lose_more = goes_on || state.unsettled.iter().any(has_unwritten);
        StateIdentity {
            visible: state.visible_digest(),
            pending: if can_lose_more { state.pending_digest() } else { 0 },
            promises: events.iter().filter(is_promise).count(),
        }
    }
}
