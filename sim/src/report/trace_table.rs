//! A failing history, laid out for people to read.

use std::fmt::{self, Write};

use serde::{Deserialize, Serialize};

use super::sectors::SectorMap;
use super::text::{count, printable};
use crate::choice::key::Position;
use crate::disk::call::Call;
use crate::disk::calls::trace::{Event, EventDetail, EventKind};
use crate::disk::crash::outcome::{Crash, ProcessEnding};
use crate::disk::crash::power_loss::LossEffect;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::{DiskChange, DiskState};

/// How many rows of a round are kept from its start, and from its end.
const ROWS_KEPT: (usize, usize) = (60, 140);

/// One process of a history.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ProcessRecord<'a> {
    pub(crate) events: &'a [Event],
    /// How it ended. The last process has no crash.
    pub(crate) crash: Option<&'a Crash>,
    /// The disk just before the crash.
    pub(crate) before: Option<&'a DiskState>,
}

/// What the power losses of a history did to the change at `spot`.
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

fn is_recovery_read(event: &Event) -> bool {
    only_looks(event) && event.position.step == 0
}

/// How much there is to a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HistorySize {
    /// Not counting recovery's reads.
    pub(crate) calls: u64,
    pub(crate) faults: u64,
}

impl HistorySize {
    pub(crate) fn of(processes: &[ProcessRecord<'_>]) -> Self {
        let events = || processes.iter().flat_map(|process| process.events);
        let calls =
            events().filter(|it| matches!(it.what, EventKind::Call(_)) && !is_recovery_read(it));
        let crashes = processes.iter().filter_map(|process| process.crash).flat_map(Crash::faults);
        let faults = events().filter_map(|event| event.fault).chain(crashes);
        Self { calls: calls.count() as u64, faults: faults.count() as u64 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TraceTable {
    pub(super) rounds: Vec<TraceRound>,
}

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
    Read,
    Ack,
    Remark,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TraceRow {
    pub(super) kind: RowKind,
    pub(super) verb: String,
    pub(super) text: String,
    pub(super) site: String,
    /// What went wrong with it.
    pub(super) mark: String,
}

impl TraceRow {
    fn remark(verb: &str, text: String) -> Self {
        Self {
            kind: RowKind::Remark,
            verb: verb.to_owned(),
            text,
            site: String::new(),
            mark: String::new(),
        }
    }

    fn of(event: &Event, processes: &[ProcessRecord<'_>], threaded: bool) -> Option<Self> {
        let (kind, verb) = match event.what {
            EventKind::Call(call) if only_looks(event) => (RowKind::Read, call.name()),
            EventKind::Call(call) => (RowKind::Call, call.name()),
            EventKind::Ack => (RowKind::Ack, "ack"),
            EventKind::Begin => (RowKind::Remark, "op"),
            EventKind::Shown if event.position.round == 1 => return None,
            EventKind::Shown => (RowKind::Remark, "shows"),
            EventKind::Failed => (RowKind::Remark, "error"),
            EventKind::Evict => (RowKind::Remark, "evict"),
            EventKind::Start | EventKind::Done => return None,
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
            .filter(|_| event.what != EventKind::Evict)
            .map(effect_mark);
        let mut marks: Vec<_> = fault_mark(event).into_iter().chain(lost).collect();
        marks.dedup();
        Some(Self { kind, verb, text, site: event.site.to_string(), mark: marks.join(", ") })
    }
}

fn fault_mark(event: &Event) -> Option<String> {
    let mark = match (event.fault, event.error, &event.change) {
        (Some(Fault::Fsync), _, Some(DiskChange::FailSync(_, pages))) => {
            format!("FAILED, {} unwritten", count(pages.len() as u64, "page"))
        }
        (Some(_), Some(error), _) => format!("FAILED, {}", error.name()),
        (Some(Fault::Flip), ..) => "A BIT FLIPPED".to_owned(),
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
    std::iter::once(how.to_owned()).chain(flip).collect()
}

impl TraceTable {
    pub(crate) fn of(processes: &[ProcessRecord<'_>]) -> Self {
        let threaded =
            processes.iter().flat_map(|process| process.events).any(|event| event.thread != 0);
        let round = |process: &ProcessRecord<'_>| {
            let (head, tail) = ROWS_KEPT;
            let left_out = process.events.len().saturating_sub(head + tail);
            let (first, rest) = process.events.split_at(head.min(process.events.len()));
            let rows = |events: &[Event]| -> Vec<_> {
                events.iter().filter_map(|event| TraceRow::of(event, processes, threaded)).collect()
            };
            // What went wrong stays, however far from either end it is.
            let mut middle = rows(&rest[..left_out.min(100_000)]);
            middle.retain(|row| {
                row.mark.starts_with(char::is_uppercase) && !row.mark.starts_with('E')
            });
            middle.truncate(head);
            if left_out > 0 {
                let gap = count((left_out - middle.len()) as u64, "event");
                middle.push(TraceRow::remark("...", format!("{gap} left out")));
            }
            TraceRound {
                rows: [rows(first), middle, rows(&rest[left_out..])].concat(),
                ending: process.crash.map(ending).unwrap_or_default(),
                files: process
                    .before
                    .zip(process.crash)
                    .map(SectorMap::of_crash)
                    .unwrap_or_default(),
            }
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
        let mut number = 0;
        for round in &self.rounds {
            for row in round.rows.iter().filter(shown) {
                number += u32::from(row.kind != RowKind::Remark);
                let label =
                    if row.kind == RowKind::Remark { String::new() } else { number.to_string() };
                let [verb, text, site, mark] =
                    [&row.verb, &row.text, &row.site, &row.mark].map(|text| printable(text));
                let line =
                    format!("{label:>3}  {verb:verbs$}  {text:texts$}   {site:sites$}   {mark}");
                writeln!(f, "{}", line.trim_end())?;
            }
            for line in &round.ending {
                writeln!(f, "     -- {} --", printable(line))?;
            }
        }
        Ok(())
    }
}
