//! Judges a crash image by what the `--state` command prints on it.
//!
//! The command is taken to be a function of the image, so it runs once for each. That is put to the
//! test before anyone is accused, since a time or a process number in its output would make every
//! image look wrong.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use similar::TextDiff;

use super::expected::{Checkpoints, Expectation, Reference};
use crate::disk::model::state::DiskState;
use crate::exec::process::failure::{CommandFailure, quoted, quoted_server_output};
use crate::exec::process::workspace::Company;
use crate::oracle::invariant::{BrokenInvariant, Invariant, brief};
use crate::report::text::count;
use crate::supervisor::locks::lock;

/// Two runs this far apart see different times, on a clock that shows seconds.
const CLOCK_TICK: Duration = Duration::from_millis(1100);
/// A right answer that is older than this is asked for again before it is held against an image.
const FRESHNESS: Duration = Duration::from_secs(20);
/// How many acknowledgements are looked at, to warn of those that change nothing.
const ACKS_EXAMINED_MAX: usize = 30;
const DIFF_LINES_MAX: usize = 14;
const DIFF_LINE_LEN_MAX: usize = 140;
/// How much of a state a violation holds.
const STATE_LEN_MAX: usize = 2000;

/// What the command printed on one image.
#[derive(Clone, Debug)]
pub(crate) struct Printed {
    pub(crate) text: Arc<[u8]>,
    pub(crate) server_output: Arc<str>,
}

pub(crate) type StateResult = Result<Printed, CommandFailure>;

/// Why an image cannot be judged.
#[derive(Clone, Debug)]
pub(crate) enum Doubt {
    /// The test is at fault.
    BrokenTest(String),
    System(String),
}

impl Doubt {
    pub(crate) fn reason(self) -> String {
        let (Self::BrokenTest(reason) | Self::System(reason)) = self;
        reason
    }
}

/// What is wrong with a crash image.
#[derive(Clone, Debug)]
pub(crate) enum Objection {
    Failed(CommandFailure),
    WrongState(BrokenInvariant),
}

impl Objection {
    pub(crate) fn is_hang(&self) -> bool {
        matches!(self, Self::Failed(failure) if failure.hung)
    }
}

#[derive(Clone, Debug)]
struct Answer {
    result: StateResult,
    /// When the command ran, if it ran alone.
    ran_alone: Option<Instant>,
}

/// The answers of the command, by the digest of the image. Each has a lock of its own, so that
/// threads which need the same one wait for it.
#[derive(Debug, Default)]
pub(crate) struct StateCache {
    answers: Mutex<BTreeMap<u128, Arc<Mutex<Option<Answer>>>>>,
    /// Whether the command has been seen to print the same a second later.
    ignores_clock: Mutex<bool>,
}

/// The cache, with the means to run the command.
pub(crate) struct StateJudge<'a, F> {
    pub(crate) cache: &'a StateCache,
    pub(crate) run: F,
}

impl<F: Fn(&DiskState, Company) -> Result<StateResult, Doubt>> StateJudge<'_, F> {
    /// The command's result on a disk. A known one is used if `will_do`.
    fn answer(
        &self,
        disk: &DiskState,
        digest: u128,
        company: Company,
        will_do: impl Fn(&Answer) -> bool,
    ) -> Result<StateResult, Doubt> {
        let slot = lock(&self.cache.answers).entry(digest).or_default().clone();
        let mut known = lock(&slot);
        if let Some(answer) = known.as_ref().filter(|answer| will_do(answer)) {
            return Ok(answer.result.clone());
        }
        let result = (self.run)(disk, company)?;
        *known = Some(Answer {
            result: result.clone(),
            ran_alone: (company == Company::Alone).then(Instant::now),
        });
        Ok(result)
    }

    /// What the command prints on `reference`. `None` if it fails there, even when it runs alone.
    fn right_answer(
        &self,
        reference: &Reference,
        company: Company,
    ) -> Result<Option<Arc<[u8]>>, Doubt> {
        let Reference { disk, digest, .. } = reference;
        let result = match self.answer(disk, *digest, company, |_| true)? {
            Err(_) => self.answer(disk, *digest, Company::Alone, |it| it.ran_alone.is_some())?,
            printed => printed,
        };
        Ok(result.ok().map(|printed| printed.text))
    }

    /// Makes sure that the command works before the run, and prints the same twice after it.
    pub(crate) fn try_out(&self, run: &Checkpoints) -> Result<(), Doubt> {
        let (first, last) = (&run.0[0], &run.0[run.0.len() - 1]);
        // If it fails after the run as well, the control run reports that.
        if self.right_answer(last, Company::Alone)?.is_none() {
            return Ok(());
        }
        if let Err(failure) = self.answer(&first.disk, first.digest, Company::Alone, |_| true)? {
            return Err(Doubt::BrokenTest(format!(
                "{}\n\nA crash can come before --run has done anything, so --state must work then \
                 too. Create the data in --setup, or let --state succeed when there is none.",
                failure.message(" on what --setup left")
            )));
        }
        self.repeat(last, Duration::ZERO)
    }

    /// Fails unless the command prints the same on `reference` when it is run again after `pause`.
    fn repeat(&self, reference: &Reference, pause: Duration) -> Result<(), Doubt> {
        let Reference { disk, digest, .. } = reference;
        let first = self.answer(disk, *digest, Company::Alone, |it| it.ran_alone.is_some())?;
        std::thread::sleep(pause);
        match (first, self.answer(disk, *digest, Company::Alone, |_| false)?) {
            (Ok(first), Ok(second)) if first.text != second.text => {
                Err(Doubt::BrokenTest(format!(
                    "--state printed two different things for one and the same directory, so its \
                 output cannot be compared. Leave out times, process numbers and random values, \
                 and sort what has no fixed order:{}",
                    quoted(&diff(&first.text, &second.text))
                )))
            }
            _ => Ok(()),
        }
    }

    /// The first of `references` on which the command prints `text`, or cannot be run.
    fn find<'r>(
        &self,
        references: &'r [Arc<Reference>],
        text: &[u8],
        company: Company,
    ) -> Result<Option<&'r Reference>, Doubt> {
        for reference in references {
            // That failure is found when the search crashes the program at that very moment.
            if self.right_answer(reference, company)?.is_none_or(|right| *right == *text) {
                return Ok(Some(reference));
            }
        }
        Ok(None)
    }

    /// What is wrong with the state of `disk`, whose media is perhaps `damaged`.
    pub(crate) fn judge(
        &self,
        disk: &DiskState,
        expected: &Expectation,
        damaged: bool,
        company: Company,
    ) -> Result<Option<Objection>, Doubt> {
        // Damage to the last commit cannot be told from a crash in the middle of it.
        let forgiven = &expected.earlier[..expected.earlier.len().min(damaged.into())];
        let (allowed, digest) = ([&expected.allowed, forgiven].concat(), disk.visible_digest());
        let assess = |result: StateResult| {
            Ok(match result {
                Ok(printed) => {
                    self.find(&allowed, &printed.text, company)?.is_none().then_some(Ok(printed))
                }
                Err(failure) => Some(Err(failure)),
            })
        };
        let mut wrong = assess(self.answer(disk, digest, company, |_| true)?)?;
        if company == Company::Alone && wrong.is_some() {
            let is_fresh =
                |it: &Answer| it.ran_alone.is_some_and(|time| time.elapsed() < FRESHNESS);
            let result = self.answer(disk, digest, company, is_fresh)?;
            for reference in allowed.iter().filter(|_| result.is_ok()) {
                self.answer(&reference.disk, reference.digest, company, is_fresh)?.ok();
            }
            wrong = assess(result)?;
        }
        match wrong {
            None => Ok(None),
            Some(Err(failure)) => Ok(Some(Objection::Failed(failure))),
            Some(Ok(printed)) => self
                .accuse(&printed, expected, damaged, company)
                .map(|it| Some(Objection::WrongState(it))),
        }
    }

    /// Describes a state that is not among those allowed.
    fn accuse(
        &self,
        found: &Printed,
        expected: &Expectation,
        damaged: bool,
        company: Company,
    ) -> Result<BrokenInvariant, Doubt> {
        let mut ignores_clock = lock(&self.cache.ignores_clock);
        if company == Company::Alone && !*ignores_clock {
            self.repeat(&expected.allowed[expected.allowed.len() - 1], CLOCK_TICK)?;
            *ignores_clock = true;
        }
        drop(ignores_clock);
        let mut rights = Vec::new();
        for reference in &expected.allowed {
            rights.extend(
                self.right_answer(reference, company)?.map(|text| (&reference.moment, text)),
            );
        }
        let moments: Vec<_> = rights.iter().map(|(moment, _)| moment.as_str()).collect();
        let moments = moments.join(", or ");
        let mut older = None;
        for reference in expected.earlier.iter().rev() {
            if self.right_answer(reference, company)?.is_some_and(|text| text == found.text) {
                older = Some(&reference.moment);
            }
        }
        let (invariant, what) = match older {
            Some(moment) => (Invariant::Durable, format!("what it printed {moment}, and not what")),
            None => (Invariant::Atomic, "something other than what".to_owned()),
        };
        rights.dedup_by(|(_, a), (_, b)| a == b);
        let message = format!(
            "--state printed {what} it printed {moments}{}",
            nearest_diff(&rights, &found.text)
        );
        if invariant == Invariant::Atomic && expected.may_be_buffered && !damaged {
            return Err(Doubt::BrokenTest(format!(
                "--run printed its lines all at once, so it seems to buffer its output, and a state \
                 between two of them cannot be told from a wrong one. Make it flush each line \
                 (python3 -u, stdbuf -oL). If it does only one thing, have it print one line: \
                 `COMMAND >&2 && echo done`.\n\nAfter a crash, {message}"
            )));
        }
        let shown = |text: &[u8]| match String::from_utf8_lossy(text).trim_end_matches('\n') {
            "" => "(nothing)".to_owned(),
            text => brief(text, STATE_LEN_MAX),
        };
        let message = message + &quoted_server_output(&found.server_output);
        Ok(BrokenInvariant {
            expected: rights.iter().map(|(_, text)| shown(text)).collect(),
            found: Some(shown(&found.text)),
            ..BrokenInvariant::new(if damaged { Invariant::Honest } else { invariant }, message)
        })
    }

    /// Whether two runs printed the same lines, and ended in the same state.
    pub(crate) fn are_alike(
        &self,
        first: &Checkpoints,
        second: &Checkpoints,
    ) -> Result<bool, Doubt> {
        let end = |run: &Checkpoints| self.right_answer(&run.0[run.0.len() - 1], Company::Alone);
        Ok(first.acks().eq(second.acks()) && end(first)? == end(second)?)
    }

    /// A warning if the acknowledgements of `run` leave the command's output as it was.
    pub(crate) fn warning(&self, run: &Checkpoints) -> Result<Option<String>, Doubt> {
        let acks = run.acks().count().min(ACKS_EXAMINED_MAX);
        let examined = run.0[..=acks].iter().chain(run.0.last());
        let texts = examined
            .map(|it| self.right_answer(it, Company::Allowed))
            .collect::<Result<Vec<_>, _>>()?;
        if texts.iter().all(|text| *text == texts[0]) {
            return Ok(Some(
                "--state prints the same before and after --run, so a loss of what --run did would \
                 not be noticed. Does --state show that data, and does the program write it before \
                 it acknowledges it?"
                    .to_owned(),
            ));
        }
        let idle: Vec<_> = (1..=acks).filter(|&ack| texts[ack] == texts[ack - 1]).collect();
        Ok(idle.first().map(|&first| {
            format!(
                "{} of {} changed nothing that --state prints, first {}. If such a line \
                 stands for data, then --state does not show it, the program had not yet written \
                 it, or the output is buffered",
                idle.len(),
                count(acks as u64, "acknowledgement"),
                run.0[first].moment,
            )
        }))
    }
}

/// The changes from the nearest of the `rights` to `found`, unless all are short enough to be read.
fn nearest_diff(rights: &[(&String, Arc<[u8]>)], found: &[u8]) -> String {
    let is_one_line =
        |text: &[u8]| text.len() <= DIFF_LINE_LEN_MAX && !text.trim_ascii_end().contains(&b'\n');
    if is_one_line(found) && rights.iter().all(|(_, text)| is_one_line(text)) {
        return String::new();
    }
    let nearest = rights
        .iter()
        .map(|(moment, text)| (moment, diff(text, found)))
        .min_by_key(|(_, diff)| diff.len());
    nearest.map_or_else(String::new, |(moment, diff)| {
        format!("\nAgainst the state {moment}:{}", quoted(&diff))
    })
}

/// The first few lines that were removed from `old` or added to it.
fn diff(old: &[u8], new: &[u8]) -> String {
    // A comparison takes the square of its lines at worst, so it starts at the first difference.
    const LINES_COMPARED_MAX: usize = 1000;
    let (old, new) = (String::from_utf8_lossy(old), String::from_utf8_lossy(new));
    let same = old.lines().zip(new.lines()).take_while(|(old, new)| old == new).count();
    let [old, new] = [&old, &new]
        .map(|text| text.lines().skip(same).take(LINES_COMPARED_MAX).collect::<Vec<_>>());
    let diff = TextDiff::from_slices(&old, &new);
    let changes =
        diff.iter_all_changes().filter(|change| change.tag() != similar::ChangeTag::Equal);
    let mut lines: Vec<_> = changes
        .map(|it| format!("{} {}", it.tag(), brief(it.value(), DIFF_LINE_LEN_MAX)))
        .collect();
    if lines.is_empty() {
        return "(they differ only in the ends of lines, or in bytes that are not text)".to_owned();
    } else if lines.len() > DIFF_LINES_MAX {
        lines.truncate(DIFF_LINES_MAX);
        lines.push("...".to_owned());
    }
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_diff_shows_only_the_changed_lines_and_only_a_few() {
        let numbers =
            |range: std::ops::Range<u32>| range.map(|it| it.to_string() + "\n").collect::<String>();
        let (whole, gap) = (numbers(0..5000), numbers(0..4000) + "x\n" + &numbers(4002..5000));
        assert_eq!(diff(whole.as_bytes(), gap.as_bytes()), "- 4000\n- 4001\n+ x");
        assert_eq!(diff(whole.as_bytes(), b"").lines().count(), DIFF_LINES_MAX + 1);
        assert!(diff(b"a\n", b"a").contains("ends of lines"));
    }
}
