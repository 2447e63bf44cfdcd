//! What to do about a failure that no added sync would prevent.

use super::events::{event_name, last_action};
use super::trace_table::ProcessRecord;
use crate::disk::calls::trace::Event;
use crate::disk::faults::kinds::Fault::{
    Drop, Eio, Enospc, Erase, Flip, Fsync, Kill, Lie, Misdirect, Short, Shred, Stale, Stall, Tear,
};
use crate::disk::faults::kinds::Faults;
use crate::disk::model::file::FileEdit;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskChange;

/// What surviving the hardest of `faults` takes, which are those of the history.
pub(super) fn remedy(processes: &[ProcessRecord<'_>], faults: Faults) -> Option<String> {
    let general = if faults.contains(Lie) {
        "Nothing is durable on a disk whose syncs lie."
    } else if faults.contains(Erase) {
        "Missing data passes every checksum. Record elsewhere how much there should be."
    } else if faults.contains(Stale) {
        "Each file must record which versions of the others it belongs with."
    } else if faults.intersects([Flip, Misdirect]) {
        "Damage takes a checksum to find, and must then be reported as an error."
    } else if processes.iter().any(ProcessRecord::acknowledges_after_a_failed_sync) {
        "After a failed sync, stop: refuse all further writes until the store is opened again."
    } else if faults.contains(Fsync) {
        "After a failed sync, recovery can read data that is not on the disk. It must write that \
         data again, without truncating the file first, and then sync."
    } else if faults.intersects([Eio, Enospc, Short]) {
        "Look at what the code does after that call, and with what it left half done."
    } else if faults.contains(Stall) {
        "A thread can be held for any time. A time-out says nothing of whether its work is done."
    } else if faults.contains(Shred) {
        "A sector that holds durable data must not be written again."
    } else if faults.intersects([Kill, Drop, Tear]) {
        let general =
            "Recovery must cope with a change that is half made, or the change must be atomic.";
        let hint = write_behind_a_loss(processes).or_else(|| crash_after_emptying(processes));
        return Some(hint.map_or(general.to_owned(), |hint| format!("{general}\n{hint}")));
    } else {
        return None;
    };
    Some(general.to_owned())
}

fn edit_of(event: &Event) -> Option<(Ino, &FileEdit)> {
    if let Some(DiskChange::Edit(ino, edit)) = &event.change { Some((*ino, edit)) } else { None }
}

/// A hint if the first change to a file after a crash appends behind a write that the crash harmed.
fn write_behind_a_loss(processes: &[ProcessRecord<'_>]) -> Option<String> {
    processes.iter().enumerate().find_map(|(index, process)| {
        let loss = process.crash?.losses.iter().find(|loss| loss.fault.is_some())?;
        let mut at_loss = process.events.iter().filter(|event| event.position == loss.position);
        let (file, lost) = at_loss.find_map(edit_of)?;
        let mut later = processes[index + 1..].iter().flat_map(|process| process.events);
        let next = later.find(|event| edit_of(event).is_some_and(|(ino, _)| ino == file))?;
        let (_, edit) = edit_of(next)?;
        let appends = !edit.range.is_empty() && edit.range.start == edit.len_before;
        (appends && !lost.range.is_empty() && edit.range.start > lost.range.start).then(|| {
            format!(
                "After the restart, the {} went behind the remains. If recovery stops at the first \
                 bad record, it must cut the file there.",
                event_name(next)
            )
        })
    })
}

/// A hint if a process crashed just after it had truncated a file to nothing.
fn crash_after_emptying(processes: &[ProcessRecord<'_>]) -> Option<String> {
    let mut crashed = processes.iter().filter(|it| it.crash.is_some()).filter_map(last_action);
    let empties = |(_, edit): (Ino, &FileEdit)| edit.shrinks() && edit.len_after == 0;
    crashed.any(|event| edit_of(event).is_some_and(empties)).then(|| {
        "To replace a file's contents, write and sync a new file, and rename it over the old one."
            .to_owned()
    })
}
