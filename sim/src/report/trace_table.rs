//! A failing history, laid out for people to read.

use std::collections::BTreeSet;
use std::fmt::{self, Write};

use serde::{Deserialize, Serialize};

use super::fold::{OmittedRows, folds};
use super::sectors::SectorMap;
use super::text::{count, printable};
use crate::choice::key::Position;
use crate::disk::call::Call;
use crate::disk::calls::trace::{Event, EventDetail, EventKind};
use crate::disk::crash::outcome::{Crash, ProcessEnding};
use crate::disk::crash::power_loss::LossEffect;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::{DiskChange, DiskState};

/// The most calls in a row that only read and are still listed.
const READS_IN_A_ROW_MAX: usize = 30;

/// One process of a history.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ProcessRecord<'a> {
    pub(crate) events: &'a [Event],
    /// How it ended. The last process has no crash.
    pub(crate) crash: Option<&'a Crash>,
    /// The disk just before the crash.
    pub(crate) before: Option<&'a DiskState>,
}

impl ProcessRecord<'_> {
    /// Whether a sync failed in it, and it went on to acknowledge something.
    pub(crate) fn acknowledges_after_a_failed_sync(&self) -> bool {
        let mut after = self.events.iter().skip_while(|event| event.fault != Some(Fault::Fsync));
        after.any(|event| event.what == EventKind::Ack)
    }
}

/// What the power losses of a history did to the change at `position`.
pub(super) fn effects<'a>(
    processes: &'a [ProcessRecord<'a>],
    position: Position,
) -> impl Iterator<Item = &'a LossEffect> {
    let losses =
        processes.iter().filter_map(|process| process.crash).flat_map(|crash| &crash.losses);
    losses.filter(move |loss| loss.position == position).map(|loss| &loss.effect)
}

/// Whether `event` is a call that only looks at the disk, and nothing struck it.
fn only_looks(event: &Event) -> bool {
    use Call::{List, Lock, Open, Read, Stat};
    matches!(event.what, EventKind::Call(Open | Read | Stat | List | Lock)) && event.fault.is_none()
}

/// The kind of row that `event` gets, if it gets one.
fn row_kind(event: &Event) -> Option<RowKind> {
    match event.what {
        EventKind::Call(_) if only_looks(event) => Some(RowKind::Read),
        EventKind::Call(_) => Some(RowKind::Call),
        EventKind::Ack => Some(RowKind::Ack),
        EventKind::Shown if event.position.round == 1 => None,
        EventKind::Start | EventKind::Done => None,
        EventKind::Begin
        | EventKind::Shown
        | EventKind::Failed
        | EventKind::Evict
        | EventKind::Wait => Some(RowKind::Remark),
    }
}

/// How much there is to a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HistorySize {
    /// Those that a printed trace numbers, which leaves out the calls that only read.
    pub(crate) calls: u64,
    pub(crate) faults: u64,
}

impl HistorySize {
    pub(crate) fn of(processes: &[ProcessRecord<'_>]) -> Self {
        let events = || processes.iter().flat_map(|process| process.events);
        let calls = events().filter(|event| row_kind(event) == Some(RowKind::Call));
        let crashes = processes.iter().filter_map(|process| process.crash).flat_map(Crash::faults);
        let faults = events().filter_map(|event| event.fault).chain(crashes);
        Self { calls: calls.count() as u64, faults: faults.count() as u64 }
    }
}

/// The events of a failing history, as rows of text.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TraceTable {
    pub(super) rounds: Vec<TraceRound>,
}

/// The rows of one process.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TraceRound {
    pub(super) rows: Vec<TraceRow>,
    /// What happened to the machine after them.
    pub(super) ending: Vec<String>,
    pub(super) files: Vec<SectorMap>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum RowKind {
    Call,
    /// A call that only reads. The page can show these, and the text leaves them out.
    Read,
    Ack,
    Remark,
}

impl RowKind {
    fn is_numbered(self) -> bool {
        matches!(self, Self::Call | Self::Ack)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TraceRow {
    /// Calls and acknowledgements are numbered from 1, folded ones included. Other rows have 0, as
    /// do all rows of a report from before there was folding.
    #[serde(default)]
    number: u64,
    pub(super) kind: RowKind,
    pub(super) verb: String,
    pub(super) text: String,
    pub(super) site: String,
    /// What went wrong with it.
    pub(super) mark: String,
}

impl TraceRow {
    /// A row that stands for rows that are left out.
    fn gap(kind: RowKind, text: String) -> Self {
        let (verb, site, mark) = ("...".to_owned(), String::new(), String::new());
        Self { number: 0, kind, verb, text, site, mark }
    }

    /// The row for the folded `rows`, which come after row `number`.
    fn folded(fold: &OmittedRows, rows: &[&Event], number: u64) -> Self {
        let counted = |kind| rows.iter().filter(|row| row_kind(row) == Some(kind)).count() as u64;
        let (calls, acks) = (counted(RowKind::Call), counted(RowKind::Ack));
        let what = match (calls, acks) {
            (0, 0) => return Self::gap(RowKind::Remark, "operations that make no call".to_owned()),
            (_, 0) => count(calls, "call"),
            _ => format!("{} and {}", count(calls, "call"), count(acks, "ack")),
        };
        let how = match fold.period {
            Some(1) => "like the row above".to_owned(),
            Some(period) => format!("like the {period} rows above"),
            None => "that no fault touched".to_owned(),
        };
        let (first, last) = (number + 1, number + calls + acks);
        Self::gap(RowKind::Remark, format!("rows {first} to {last}: {what} {how}"))
    }

    fn of(
        event: &Event,
        (kind, number): (RowKind, u64),
        processes: &[ProcessRecord<'_>],
        threaded: bool,
    ) -> Self {
        let verb = match event.what {
            EventKind::Call(call) => call.name(),
            EventKind::Ack => "ack",
            EventKind::Shown => "shows",
            EventKind::Failed => "error",
            EventKind::Evict => "evict",
            EventKind::Wait => "time",
            EventKind::Begin | EventKind::Start | EventKind::Done => "op",
        };
        let mut text = event.path.as_ref().map(|it| it.display().to_string()).unwrap_or_default();
        let _ = match &event.detail {
            EventDetail::None => Ok(()),
            EventDetail::Range(bytes) => write!(text, "  {bytes:?}"),
            EventDetail::Len(len) => write!(text, "  {len}"),
            EventDetail::To(to) => write!(text, " -> {}", to.display()),
            EventDetail::Text(words) => write!(text, "{words}"),
        };
        if let Some(DiskChange::Sync(_, began)) = event.change.as_ref().filter(|_| threaded) {
            let during = |it: &&Event| {
                it.change.is_some() && *began < it.position && it.position < event.position
            };
            if let changes @ 1.. =
                processes.iter().flat_map(|process| process.events).filter(during).count()
            {
                let _ = write!(text, "  (began {} ago)", count(changes as u64, "change"));
            }
        }
        let verb = if threaded { format!("t{} {verb}", event.thread) } else { verb.to_owned() };
        let lost = effects(processes, event.position)
            .filter(|_| !matches!(event.what, EventKind::Evict | EventKind::Wait))
            .map(effect_mark);
        let mut marks: Vec<_> = fault_mark(event).into_iter().chain(lost).collect();
        marks.dedup();
        let number = if kind.is_numbered() { number } else { 0 };
        Self { number, kind, verb, text, site: event.site.to_string(), mark: marks.join(", ") }
    }
}

fn fault_mark(event: &Event) -> Option<String> {
    let mark = match (event.fault, event.error, &event.change) {
        (Some(Fault::Fsync), _, Some(DiskChange::FailSync(_, pages))) => {
            format!("FAILED, {} unwritten", count(pages.len() as u64, "page"))
        }
        (Some(_), Some(error), _) => format!("FAILED, {}", error.name()),
        (Some(Fault::Flip), ..) => "A BIT FLIPPED".to_owned(),
        (Some(Fault::Stall), ..) => "STALLED".to_owned(),
        (Some(Fault::Lie), ..) => "LIED".to_owned(),
        (Some(Fault::Misdirect), ..) => "MISDIRECTED".to_owned(),
        (Some(_), ..) => "CUT SHORT".to_owned(),
        (None, error, _) => error?.name().to_owned(),
    };
    Some(mark)
}

fn effect_mark(effect: &LossEffect) -> String {
    match effect {
        LossEffect::Lost | LossEffect::LostWithEarlier => "LOST".to_owned(),
        LossEffect::Torn(lost) => format!("TORN, without {}", ranges(lost)),
        LossEffect::OldNameKept => "OLD NAME KEPT".to_owned(),
        LossEffect::LengthLost => "NEW LENGTH LOST".to_owned(),
        LossEffect::EndsAt(len) => format!("TORN, the file ends at {len}"),
        LossEffect::TailZeroed => "but its page's tail is zeroed".to_owned(),
        LossEffect::Zeros => "zeros in its place".to_owned(),
        LossEffect::Garbage => "garbage in its place".to_owned(),
        LossEffect::Shredded(bytes) => format!("SHREDDED {bytes:?}"),
    }
}

pub(super) fn ranges(ranges: &[std::ops::Range<u64>]) -> String {
    let shown: Vec<_> = ranges.iter().take(4).map(|bytes| format!("{bytes:?}")).collect();
    shown.join(" and ") + if ranges.len() > 4 { " and more" } else { "" }
}

fn ending(crash: &Crash) -> Vec<String> {
    let how = match crash.ending {
        ProcessEnding::Exit => "the process ends",
        ProcessEnding::Kill => "the process is killed",
        ProcessEnding::PowerLoss => "power loss",
    };
    let flip = crash.flipped.iter().map(|flipped| {
        let (bit, offset, path) = (flipped.bit, flipped.offset, flipped.path.display());
        format!("bit {bit} of byte {offset} of {path} FLIPS")
    });
    std::iter::once(how.to_owned())
        .chain(flip)
        .chain(crash.lost_data.iter().map(ToString::to_string))
        .collect()
}

/// Lays out the processes of one history, and numbers their rows as it goes.
struct TableWriter<'a> {
    processes: &'a [ProcessRecord<'a>],
    /// The calls that were lost, or that the advice names.
    marked: BTreeSet<Position>,
    threaded: bool,
    /// The number of the latest row.
    number: u64,
}

impl TableWriter<'_> {
    fn rows(&mut self, events: &[Event]) -> Vec<TraceRow> {
        let is_printed = |event: &&Event| row_kind(event).is_some_and(|it| it != RowKind::Read);
        let printed: Vec<_> = events.iter().filter(is_printed).collect();
        let shapes: Vec<_> = printed.iter().map(|event| (event.what, &event.site)).collect();
        let matters = |row: usize| {
            printed[row].fault.is_some()
                || printed[row].what == EventKind::Wait
                || self.marked.contains(&printed[row].position)
        };
        let mut folds = folds(&shapes, matters).into_iter().peekable();
        let (mut rows, mut index, mut reads) = (Vec::new(), 0, 0);
        for (event, kind) in events.iter().filter_map(|event| Some((event, row_kind(event)?))) {
            folds.next_if(|fold| fold.rows.end <= index);
            let fold = folds.peek().filter(|fold| fold.rows.contains(&index));
            if let Some(fold) = fold.filter(|it| it.rows.start == index && kind != RowKind::Read) {
                rows.push(TraceRow::folded(fold, &printed[fold.rows.clone()], self.number));
            }
            reads = if kind == RowKind::Read { reads + 1 } else { 0 };
            index += usize::from(kind != RowKind::Read);
            self.number += u64::from(kind.is_numbered());
            if fold.is_none() && reads <= READS_IN_A_ROW_MAX {
                rows.push(TraceRow::of(event, (kind, self.number), self.processes, self.threaded));
            } else if fold.is_none() && reads == READS_IN_A_ROW_MAX + 1 {
                rows.push(TraceRow::gap(RowKind::Read, "more reads".to_owned()));
            }
        }
        rows
    }
}

impl TraceTable {
    /// The table of a history, in which the calls at the `advised` positions are never folded.
    pub(crate) fn of(processes: &[ProcessRecord<'_>], advised: &[Position]) -> Self {
        let losses = processes.iter().filter_map(|it| it.crash).flat_map(|crash| &crash.losses);
        let marked = losses.map(|loss| loss.position).chain(advised.iter().copied()).collect();
        let threaded = processes.iter().flat_map(|it| it.events).any(|event| event.thread != 0);
        let mut writer = TableWriter { processes, marked, threaded, number: 0 };
        let round = |process: &ProcessRecord<'_>| TraceRound {
            rows: writer.rows(process.events),
            ending: process.crash.map(ending).unwrap_or_default(),
            files: process.before.zip(process.crash).map(SectorMap::of_crash).unwrap_or_default(),
        };
        Self { rounds: processes.iter().map(round).collect() }
    }
}

impl fmt::Display for TraceTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |row: &&TraceRow| row.kind != RowKind::Read;
        let rows = || self.rounds.iter().flat_map(|round| &round.rows).filter(shown);
        let width = |text: &String| printable(text).chars().count();
        let verbs = rows().map(|row| width(&row.verb)).max().unwrap_or(0);
        let sited = || rows().filter(|row| !row.site.is_empty());
        let texts = sited().map(|row| width(&row.text)).max().unwrap_or(0).min(48);
        let sites = sited().map(|row| width(&row.site)).max().unwrap_or(0);
        let digits = rows().map(|row| row.number.to_string().len()).fold(3, usize::max);
        let mut number = 0;
        for round in &self.rounds {
            for row in round.rows.iter().filter(shown) {
                number = row.number.max(u64::saturating_add(number, row.kind.is_numbered().into()));
                let label = if row.kind.is_numbered() { number.to_string() } else { String::new() };
                let [verb, text, site, mark] =
                    [&row.verb, &row.text, &row.site, &row.mark].map(|text| printable(text));
                let line = format!(
                    "{label:>digits$}  {verb:verbs$}  {text:texts$}   {site:sites$}   {mark}"
                );
                writeln!(f, "{}", line.trim_end())?;
            }
            for line in &round.ending {
                writeln!(f, "     -- {} --", printable(line))?;
            }
        }
        Ok(())
    }
}
