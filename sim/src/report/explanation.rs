//! Puts the cause of a shrunk failure into words.
//!
//! Shrinking has tried each fault's absence, so every fault that is left is needed.

use std::path::Path;
use std::sync::Arc;

use super::events::{event_name, last_action, path};
use super::remedy::remedy;
use super::text::count;
use super::trace_table::{ProcessRecord, ranges};
use super::violation::{Cause, MissingSync};
use crate::disk::call::Call;
use crate::disk::calls::trace::{Event, EventKind};
use crate::disk::crash::flip::FlippedBit;
use crate::disk::crash::outcome::{Crash, ProcessEnding};
use crate::disk::crash::power_loss::{Loss, LossEffect};
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::DiskChange;
use crate::disk::profile::Profile;

/// The most causes that an explanation spells out.
const SENTENCES_MAX: usize = 6;
/// Joins a lost change to a later one that was not lost.
const OVERTAKEN: &str = ", while the later";

/// What the experiments on a failure showed.
#[derive(Debug)]
pub(crate) struct ExperimentResults {
    pub(crate) cure: Cure,
    pub(crate) profiles: Vec<Profile>,
}

/// Whether added syncs forbid a failure.
#[derive(Debug)]
pub(crate) enum Cure {
    /// These do, together.
    Syncs(Vec<SyncAdvice>),
    /// It still happens with every sync that could matter.
    NoSync,
    /// Not all of those could be tried.
    Unknown,
}

impl Cure {
    pub(crate) fn syncs(&self) -> &[SyncAdvice] {
        if let Self::Syncs(syncs) = self { syncs } else { &[] }
    }
}

/// A sync to add.
#[derive(Clone, Debug)]
pub(crate) struct SyncAdvice {
    /// The call that it follows.
    pub(crate) event: Event,
    /// [`Call::Sync`] or [`Call::SyncDir`].
    sync: Call,
    /// What it is a sync of, if that is not what the call touched.
    pub(crate) other_path: Option<Arc<Path>>,
    /// The last thing that the process did before it crashed, which relied on that call.
    before: Option<Event>,
}

impl SyncAdvice {
    /// A sync of what the call `event` changed or opened.
    pub(crate) fn after(processes: &[ProcessRecord<'_>], event: &Event) -> Self {
        let last = processes.get(event.position.round as usize - 1).and_then(last_action);
        let before = last.filter(|last| last.position > event.position).cloned();
        let sync = if changes_name(event) { Call::SyncDir } else { Call::Sync };
        Self { event: event.clone(), sync, other_path: None, before }
    }

    /// A sync of `path`, after the call `event`.
    pub(crate) fn of_path(event: &Event, sync: Call, path: Arc<Path>) -> Self {
        Self { event: event.clone(), sync, other_path: Some(path), before: None }
    }

    /// The kind of call that it follows.
    pub(crate) fn call(&self) -> Call {
        call(&self.event).expect("a sync is only advised after a call")
    }

    pub(crate) fn missing_sync(&self) -> MissingSync {
        let (path, site) = (path(&self.event), self.event.site.to_string());
        MissingSync { sync: self.sync, after: self.call(), path, site }
    }

    /// The advice in words, to follow the sentence `previous`.
    fn sentence(&self, previous: &str) -> String {
        let the_call = format!("The {} ", event_name(&self.event));
        if self.event.change.is_none() || self.other_path.is_some() {
            let target = match (&self.other_path, self.sync) {
                (Some(dir), Call::SyncDir) => format!("the directory `{}`", dir.display()),
                (Some(path), _) => path.display().to_string(),
                (None, _) => "the file".to_owned(),
            };
            return format!(
                "After a restart, the {} may find changes that are only in the page cache: sync \
                 {target} there, before relying on them.",
                event_name(&self.event)
            );
        }
        let before = match &self.before {
            Some(last) if last.what == EventKind::Ack => "before acknowledging".to_owned(),
            Some(last) => format!("before the {}", event_name(last)),
            None => "right after it".to_owned(),
        };
        let target = match &self.event.change {
            Some(DiskChange::Name(it)) if it.crosses_directories() => "both directories".to_owned(),
            _ if matches!(self.call(), Call::CreateDir | Call::RemoveDir) => {
                "the directory above it".to_owned()
            }
            _ if changes_name(&self.event) => "its directory".to_owned(),
            _ => path(&self.event),
        };
        let follows_on = previous.starts_with(&the_call) && !previous.contains(OVERTAKEN);
        let subject = if follows_on { "It " } else { &the_call };
        format!("{subject}had not been made durable: sync {target} {before}.")
    }
}

fn call(event: &Event) -> Option<Call> {
    if let EventKind::Call(call) = event.what { Some(call) } else { None }
}

pub(crate) fn changes_name(event: &Event) -> bool {
    matches!(event.change, Some(DiskChange::Create(..) | DiskChange::Name(_)))
}

/// Describes each fault of a history in a sentence.
struct CauseWriter<'a, 'b>(&'b [ProcessRecord<'a>]);

impl<'a> CauseWriter<'a, '_> {
    fn events(&self) -> impl DoubleEndedIterator<Item = &'a Event> + '_ {
        self.0.iter().flat_map(|process| process.events)
    }

    fn struck(&self, event: &Event, fault: Fault) -> String {
        let how = match (fault, event.error, &event.change) {
            (Fault::Fsync, _, Some(DiskChange::FailSync(ino, pages))) if !pages.is_empty() => {
                let retries = |later: &&Event| {
                    later.position > event.position
                        && matches!(later.change, Some(DiskChange::Sync(it, _)) if it == *ino)
                };
                let retry = self.events().find(retries).map_or(String::new(), |retry| {
                    format!(", so the later {} succeeded with that data missing", event_name(retry))
                });
                let pages = count(pages.len() as u64, "page");
                format!(
                    "failed. Linux gave up on writing {pages}, and kept the data only in memory{retry}"
                )
            }
            (Fault::Flip, ..) => "returned a flipped bit".to_owned(),
            (Fault::Stall, ..) => {
                "was held up, while other threads and the clock went on".to_owned()
            }
            (Fault::Lie, ..) => "reported success and persisted nothing".to_owned(),
            (Fault::Misdirect, ..) => "reported success, but did not go where it should".to_owned(),
            (_, Some(error), _) => format!("failed with {}", error.name()),
            (_, None, _) => "did only part of its work".to_owned(),
        };
        format!("The {} {how}.", event_name(event))
    }

    fn lost(
        &self,
        process: &ProcessRecord<'_>,
        crash: &Crash,
        event: &Event,
        loss: &Loss,
    ) -> String {
        let how = match &loss.effect {
            LossEffect::Torn(lost) => {
                format!("was torn: bytes {} did not reach the disk", ranges(lost))
            }
            LossEffect::EndsAt(len) => format!("was torn: the file ends at byte {len}"),
            LossEffect::OldNameKept => "left the file under both names".to_owned(),
            LossEffect::LengthLost => "lost the length that it gave the file".to_owned(),
            LossEffect::TailZeroed => "zeroed the rest of the page that it cut".to_owned(),
            LossEffect::Shredded(bytes) => format!("turned all of bytes {bytes:?} to garbage"),
            _ => "was lost".to_owned(),
        };
        let overtakes = |later: &&Event| {
            let lands = matches!(
                later.change,
                Some(DiskChange::Edit(..) | DiskChange::Name(_) | DiskChange::Create(..))
            );
            let before_crash =
                process.events.last().is_some_and(|last| later.position <= last.position);
            lands
                && later.position > loss.position
                && before_crash
                && crash.losses.iter().all(|it| it.position != later.position)
        };
        let overtaken = self
            .events()
            .rfind(overtakes)
            .map(|it| format!("{OVERTAKEN} {} reached the disk", event_name(it)));
        let mut effects = crash.losses.iter().filter(|it| it.position == loss.position);
        let left = effects.find_map(|it| match it.effect {
            LossEffect::Zeros => Some(" The file grew all the same, and holds zeros there."),
            LossEffect::Garbage => Some(" The file grew all the same, and holds garbage there."),
            _ => None,
        });
        format!(
            "The {} {how}{}.{}",
            event_name(event),
            overtaken.unwrap_or_default(),
            left.unwrap_or("")
        )
    }

    /// The write that last put something where a bit flipped.
    fn writer(&self, process: &ProcessRecord<'_>, flipped: &FlippedBit) -> Option<&'a Event> {
        let end = process.events.last()?.position;
        self.events().rfind(|event| match &event.change {
            Some(DiskChange::Edit(ino, edit)) => {
                *ino == flipped.ino && edit.range.contains(&flipped.offset) && event.position <= end
            }
            _ => false,
        })
    }

    fn causes(&self) -> Vec<Cause> {
        let mut causes = Vec::new();
        let mut add = |fault, event: Option<&Event>, description| {
            let site = event.map(|event| event.site.to_string()).unwrap_or_default();
            let path = event.map(path).unwrap_or_default();
            causes.push(Cause { fault, call: event.and_then(call), path, site, description });
        };
        for process in self.0 {
            for (event, fault) in process.events.iter().filter_map(|it| Some((it, it.fault?))) {
                add(fault, Some(event), self.struck(event, fault));
            }
            let Some(crash) = process.crash else { continue };
            if crash.ending == ProcessEnding::Kill {
                let last = last_action(process);
                let moment = last.map_or("as it started".to_owned(), |it| {
                    let is_cut = crash.losses.iter().any(Loss::is_cut_write);
                    let when = if is_cut { "in the middle of" } else { "after" };
                    format!("{when} the {}", event_name(it))
                });
                add(Fault::Kill, last, format!("The process was killed {moment}."));
            }
            for loss in &crash.losses {
                let event =
                    self.events().find(|it| it.position == loss.position && call(it).is_some());
                if let Some((fault, event)) = loss.fault.zip(event) {
                    add(fault, Some(event), self.lost(process, crash, event, loss));
                }
            }
            if let Some(flipped) = &crash.flipped {
                let writer = self.writer(process, flipped);
                let source = writer.map(|it| format!(", which came from the {}", event_name(it)));
                let (offset, path, source) =
                    (flipped.offset, flipped.path.display(), source.unwrap_or_default());
                add(
                    Fault::Flip,
                    writer,
                    format!("A bit flipped in byte {offset} of {path}{source}."),
                );
            }
            if let Some(lost) = &crash.lost_data {
                add(lost.fault(), None, format!("Before the next process started, {lost}."));
            }
        }
        causes
    }
}

/// The faults of a history, in order.
pub(crate) fn causes(processes: &[ProcessRecord<'_>]) -> Vec<Cause> {
    CauseWriter(processes).causes()
}

/// Why a history fails and, if experiments have been made, what would mend it.
pub(crate) fn explanation(processes: &[ProcessRecord<'_>], cure: Option<&Cure>) -> String {
    let causes = causes(processes);
    let mut lines: Vec<_> = causes.iter().map(|cause| cause.description.clone()).collect();
    lines.dedup();
    if lines.len() > SENTENCES_MAX {
        let more = count((lines.split_off(SENTENCES_MAX).len()) as u64, "more fault");
        lines.push(format!("The trace marks {more}."));
    }
    let harmless = |it: &Crash| it.ending == ProcessEnding::PowerLoss && it.losses.is_empty();
    let cuts = processes
        .iter()
        .filter(|process| process.crash.is_some_and(harmless))
        .filter_map(last_action);
    if causes.is_empty() {
        lines.extend(cuts.map(|last| {
            format!("The power failed after the {}, and nothing was lost.", event_name(last))
        }));
    }
    if lines.is_empty() {
        let crashed = processes.iter().rfind(|process| process.crash.is_some());
        lines.push(match crashed.and_then(last_action) {
            Some(last) => {
                format!(
                    "Nothing has to be lost: a restart after the {} is enough.",
                    event_name(last)
                )
            }
            None => "It takes no fault.".to_owned(),
        });
    }
    match cure {
        Some(Cure::NoSync) => {
            lines.push("No added sync forbids this.".to_owned());
            // A power loss in which everything landed did what a kill does.
            let cut = processes
                .iter()
                .any(|process| process.crash.is_some_and(harmless))
                .then_some(Fault::Kill);
            let faults = causes.iter().map(|cause| cause.fault).chain(cut);
            lines.extend(remedy(processes, faults.collect()));
        }
        Some(Cure::Syncs(syncs)) => {
            for advice in syncs {
                lines.push(advice.sentence(lines.last().map_or("", String::as_str)));
            }
        }
        Some(Cure::Unknown) => {
            lines.push("Not every sync that might forbid this could be tried.".to_owned());
        }
        None => {}
    }
    lines.join("\n")
}
