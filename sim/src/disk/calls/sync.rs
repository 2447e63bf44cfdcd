//! The calls that make things durable, and how they fail.
//!
//! A sync has a start and an end, between which other threads may run. It covers only what was
//! changed before its start.

use super::machine::{Fd, Machine, SyncOverride};
use super::trace::{CallSite, Event};
use crate::choice::entropy::Odds;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::call::Call;
use crate::disk::errno::Errno;
use crate::disk::faults::call_fault::CallFault;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::geometry::overlap;
use crate::disk::model::lookup::PathAt;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskChange;
use crate::disk::settings::FailedSync;

const SYNC_FAULTS: Faults = Faults::of(&[Fault::Fsync, Fault::Lie]);

/// The odds that a failed sync still wrote each dirty page. A seed picks one of these for each
/// sync, so that the sync writes either none of its pages or about half.
const PAGE_WRITTEN_ODDS: [Odds; 2] = [Odds::new(0, 2), Odds::new(1, 2)];

impl Machine {
    /// Whether a [`SyncOverride`] turns the sync in `event` into nothing.
    fn skips(&self, event: &Event) -> bool {
        !self.disk.sync_overrides.is_empty()
            && self.disk.sync_overrides.contains(&SyncOverride::SkipSync(event.site.clone()))
    }

    /// Ends a sync of a file that started when [`position`](Self::position) was `began`.
    pub(crate) fn sync(&mut self, site: CallSite, fd: Fd, began: Position) -> Result<(), Errno> {
        self.file_call(site, Call::Sync, fd, |machine, event, ino| {
            if machine.skips(event) {
                return Ok(());
            }
            let mut errors = machine.disk.state.file(ino).errors;
            match machine.strike(event, SYNC_FAULTS) {
                Some(CallFault { fault: Fault::Lie, .. }) => {}
                Some(chosen) => {
                    let pages = machine.failing_pages(ino, began, &chosen);
                    event.change = Some(DiskChange::FailSync(ino, pages.into()));
                    if machine.disk.state.settings.failed_sync != FailedSync::ReportsLate {
                        errors += 1;
                    }
                }
                None => event.change = Some(DiskChange::Sync(ino, began)),
            }
            // A failure is reported once to each open handle, whichever handle's sync it struck.
            let handle = machine.disk.handles.get_mut(&fd).ok_or(Errno::Dead)?;
            if std::mem::replace(&mut handle.errors_reported, errors) == errors {
                return Ok(());
            }
            machine.run.struck = machine.run.struck | Fault::Fsync;
            Err(Errno::Io)
        })
    }

    /// Decides which dirty pages a failed sync leaves unwritten.
    fn failing_pages(&mut self, ino: Ino, began: Position, chosen: &CallFault) -> Vec<u64> {
        let geometry = self.disk.state.geometry();
        let dirty = self.disk.state.file(ino).dirty_pages(began);
        if let Some(aim) = &chosen.aim {
            return dirty
                .filter(|&it| !overlap(&geometry.page_bytes(it), aim).is_empty())
                .collect();
        }
        let mut dirty: Vec<_> = dirty.collect();
        let (odds, mut part) =
            (self.run.choices.entropy().one_of(&PAGE_WRITTEN_ODDS), dirty.len() as u64);
        dirty.retain(|_| {
            part -= 1;
            !self
                .run
                .choices
                .flag(self.run.position.part(DecisionKind::PageWritten, part), |entropy| {
                    entropy.chance(odds)
                })
        });
        dirty
    }

    /// Ends a sync of a directory. If it fails, the names stay pending and a retry covers them.
    pub(crate) fn sync_dir<'a>(
        &mut self,
        site: CallSite,
        path: impl Into<PathAt<'a>>,
        began: Position,
    ) -> Result<(), Errno> {
        let path = path.into();
        self.call(site, Call::SyncDir, self.disk.state.shown(path), |machine, event| {
            let ino = machine.disk.state.find(path)?;
            machine.disk.state.entries(ino).ok_or(Errno::NotDir)?;
            if machine.skips(event) {
                return Ok(());
            }
            match machine.strike(event, SYNC_FAULTS) {
                Some(CallFault { fault: Fault::Lie, .. }) => {}
                Some(_) => return Err(Errno::Io),
                None => event.change = Some(DiskChange::Sync(ino, began)),
            }
            Ok(())
        })
    }
}
