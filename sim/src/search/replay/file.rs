//! Replay files: one failing history as text.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use super::lines::{LineReader, ReplayError, load};
use crate::choice::choices::Choices;
use crate::choice::key::{DecisionKey, DecisionKind, Position};
use crate::choice::script::DecisionScript;
use crate::choice::seed::Seed;
use crate::disk::faults::kinds::Faults;
use crate::disk::settings::DiskSettings;
use crate::oracle::invariant::Invariant;
use crate::search::plan::test_plan::TestPlan;
use crate::search::walk::history::{Failure, Fingerprint};
use crate::search::walk::walker::{WalkOptions, WalkResult, WalkStop, walk};
use crate::search::walk::watchdog::run_watched;

const MAGIC: &str = "wreckon replay";
/// Version 2 has further decisions. Files of version 1 mean what they did.
const VERSION: u32 = 2;
/// How often the order of threads is drawn anew for a file whose own no longer fits, and the most
/// that real processes may cost meanwhile, counted in events.
const RESCHEDULES_MAX: u64 = 100;
const RESCHEDULING_EFFORT: u64 = 1_500_000;
/// The largest replay file, in bytes.
const SIZE_MAX: u64 = 16 << 20;
/// The last round that a replay file may reach.
const ROUND_MAX: u32 = 256;

/// A saved failure: the disk's settings, and each decision that was not "nothing goes wrong".
///
/// It prints as, and parses from, the text of a replay file.
///
/// ```
/// use wreckon_sim::{Replay, Verdict, zoo};
///
/// let test = zoo::specimens()[0].broken();
/// let replay: Replay = test.run().violations[0].replay_text.parse()?;
/// assert_eq!(test.replay(&replay).verdict, Verdict::Violation);
/// # Ok::<(), wreckon_sim::ReplayError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replay {
    subject: String,
    invariant: Invariant,
    pub(crate) faults: Faults,
    pub(crate) disk: DiskSettings,
    calls: Fingerprint,
    pub(crate) script: DecisionScript,
    /// The file that it was loaded from.
    pub(crate) path: Option<PathBuf>,
}

/// What running a replay gave.
#[derive(Debug)]
pub(crate) struct ReplayResult {
    pub(crate) walked: WalkResult,
    /// Whether the program made other calls than it did when the file was written.
    pub(crate) diverged: bool,
}

impl Replay {
    pub(crate) fn of(plan: &TestPlan, failure: &Failure) -> Self {
        Self {
            subject: plan.name.clone(),
            invariant: failure.broken.invariant,
            faults: plan.faults,
            disk: plan.disk,
            calls: failure.history.fingerprint(usize::MAX),
            script: failure.script.clone(),
            path: None,
        }
    }

    /// Reads a replay file: UTF-8, or UTF-16 with a byte-order mark, of at most 16 MiB.
    ///
    /// # Errors
    ///
    /// If it cannot be read, or is damaged.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ReplayError> {
        let path = path.as_ref();
        Ok(Self { path: Some(path.into()), ..load(path, SIZE_MAX)?.parse()? })
    }

    /// The name of the test that it was saved from.
    #[must_use]
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// The invariant that was broken.
    #[must_use]
    pub fn invariant(&self) -> Invariant {
        self.invariant
    }

    /// The seed that found it.
    #[must_use]
    pub fn seed(&self) -> Seed {
        self.script.seed
    }

    pub(crate) fn run(&self, plan: &TestPlan) -> ReplayResult {
        let (own, choices) = (plan.clone(), Choices::scripted(Arc::new(self.script.clone())));
        let work = move |activity: &_| walk(&own, choices, WalkOptions::default(), activity);
        let walked = run_watched(self.seed(), plan.timeout, work).unwrap_or_else(WalkResult::hung);
        let failed = matches!(walked.stop, Some(WalkStop::Failed(_)));
        let diverged = !failed && walked.last.fingerprint(self.calls.events) != self.calls;
        match diverged.then(|| self.reschedule(plan)).flatten() {
            Some(walked) => ReplayResult { walked, diverged: false },
            None => ReplayResult { walked, diverged },
        }
    }

    /// Looks for its failure under other orders of threads, with the same workload and failed calls.
    /// A switch is filed under the number of a system call, so a print is enough to move it.
    fn reschedule(&self, plan: &TestPlan) -> Option<WalkResult> {
        self.script.iter().find(|(key, _)| key.kind.is_schedule())?;
        let (own, script, invariant) =
            (plan.clone(), Arc::new(self.script.clone()), self.invariant);
        let work = move |activity: &_| {
            let mut effort = 0;
            let affordable = (1..=RESCHEDULES_MAX).take_while(|_| {
                effort += own.program.take_effort();
                effort < RESCHEDULING_EFFORT
            });
            let attempt = |it| {
                walk(
                    &own,
                    Choices::rescheduled(script.clone(), it),
                    WalkOptions::default(),
                    activity,
                )
            };
            affordable.map(attempt).find(|walked| matches!(&walked.stop, Some(WalkStop::Failed(it)) if it.broken.invariant == invariant))
        };
        run_watched(self.seed(), plan.timeout, work).ok()?
    }
}

impl fmt::Display for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let DiskSettings { profile, geometry, failed_sync, .. } = self.disk;
        writeln!(f, "{MAGIC} {VERSION}")?;
        writeln!(f, "subject {}", crate::report::text::printable(&self.subject))?;
        writeln!(f, "invariant {}\nseed {}\nfaults {}", self.invariant, self.seed(), self.faults)?;
        writeln!(f, "disk {profile} {} {} {failed_sync}", geometry.sector(), geometry.page())?;
        writeln!(f, "calls {} {:016x}", self.calls.events, self.calls.hash)?;
        writeln!(f, "# round.step.call  decision[:part]  value")?;
        for (DecisionKey { position: Position { round, step, call }, kind, part }, value) in
            self.script.iter()
        {
            let part = if part == 0 { String::new() } else { format!(":{part}") };
            writeln!(f, "{round}.{step}.{call} {}{part} {value}", kind.name())?;
        }
        writeln!(f, "end {}", self.script.len())
    }
}

fn decision<'a>(lines: &LineReader<'a>, line: &'a str) -> Result<(DecisionKey, u64), ReplayError> {
    let [place, name, value] = lines.words(line, "round.step.call decision value")?;
    let [round, step, call] = place.splitn(3, '.').collect::<Vec<_>>()[..] else {
        return Err(lines.damaged(format_args!("expected `round.step.call`, not {place:?}")));
    };
    let position =
        Position { round: lines.parse(round)?, step: lines.parse(step)?, call: lines.parse(call)? };
    if position.round > ROUND_MAX {
        return Err(lines.damaged(format_args!("a replay has at most {ROUND_MAX} rounds")));
    }
    let (name, part) = name.split_once(':').unwrap_or((name, "0"));
    let unknown = || lines.damaged(format_args!("unknown decision {name:?}"));
    Ok((
        position.part(DecisionKind::named(name).ok_or_else(unknown)?, lines.parse(part)?),
        lines.parse(value)?,
    ))
}

impl FromStr for Replay {
    type Err = ReplayError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::read(&mut LineReader::new(text))
    }
}

impl Replay {
    /// Parses all that is left of `lines`.
    pub(crate) fn read(lines: &mut LineReader<'_>) -> Result<Self, ReplayError> {
        lines.header(MAGIC, VERSION, "a replay file")?;
        let subject = lines.field("subject")?.to_owned();
        let (invariant, seed) = (lines.value("invariant")?, lines.value("seed")?);
        let faults = lines.value("faults")?;
        let disk = lines.field("disk")?;
        let [profile, sector, page, failed] =
            lines.words(disk, "disk profile sector page failed-sync")?;
        let disk =
            DiskSettings::new().profile(lines.parse(profile)?).failed_sync(lines.parse(failed)?);
        let disk = disk
            .geometry(lines.parse(sector)?, lines.parse(page)?)
            .map_err(|it| lines.damaged(it))?;
        let calls = lines.field("calls")?;
        let [events, hash] = lines.words(calls, "calls count hash")?;
        let hash = u64::from_str_radix(hash, 16).map_err(|error| lines.damaged(error))?;
        let calls = Fingerprint { events: lines.parse(events)?, hash };

        let mut decisions = std::collections::BTreeMap::new();
        let count: usize = loop {
            let line = lines.next()?;
            if let Some(count) = line.strip_prefix("end") {
                break lines.parse(count.trim())?;
            }
            let (key, value) = decision(lines, line)?;
            if decisions.insert(key, value).is_some() {
                return Err(lines.damaged("this decision stands twice"));
            }
        };
        if count != decisions.len() {
            return Err(lines.damaged(format_args!(
                "{count} decisions were saved, but {} are here",
                decisions.len()
            )));
        }
        if lines.next().is_ok() {
            return Err(lines.damaged("there is text after the end"));
        }
        Ok(Self {
            subject,
            invariant,
            faults,
            disk,
            calls,
            script: DecisionScript::new(seed, decisions),
            path: None,
        })
    }
}
