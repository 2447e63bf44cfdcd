//! The calls of traced programs. A real kernel has already checked and made them, so they name
//! their file by its inode, and no fault is drawn for them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use wreckon::vfs::OpenOptions;

use super::machine::{Fd, Machine};
use super::trace::{CallSite, EventDetail};
use crate::choice::key::Position;
use crate::disk::call::Call;
use crate::disk::errno::Errno;
use crate::disk::model::attributes::Attributes;
use crate::disk::model::names::{Ino, NameChange};
use crate::disk::model::state::{DiskChange, NodeKind, SpecialFile};

/// Who made a call, and the path to show for it.
#[derive(Clone, Debug)]
pub(crate) struct CallOrigin {
    pub(crate) site: CallSite,
    pub(crate) path: Arc<Path>,
}

/// How a traced sync ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SyncResult {
    Succeeds,
    /// None of the dirty pages is written.
    Fails,
    /// It writes its pages, but returns the error of a sync through another descriptor.
    ReportsEarlierFailure,
}

impl Machine {
    /// Records a call that has this effect, or this error.
    pub(crate) fn traced(
        &mut self,
        origin: &CallOrigin,
        call: Call,
        detail: EventDetail,
        effect: impl FnOnce(&mut Self) -> Result<Option<DiskChange>, Errno>,
    ) -> Result<(), Errno> {
        self.call(origin.site.clone(), call, origin.path.clone(), |machine, event| {
            event.detail = detail;
            event.change = effect(machine)?;
            Ok(())
        })
    }

    /// Makes calls on a handle that lasts no longer than they do. The open file is the kernel's.
    pub(crate) fn with_handle<T>(
        &mut self,
        ino: Ino,
        origin: &CallOrigin,
        unit: u64,
        calls: impl FnOnce(&mut Self, Fd) -> T,
    ) -> T {
        let fd = self.add_handle(ino, origin.path.clone(), OpenOptions::read_write());
        self.disk.handles.entry(fd).and_modify(|handle| handle.unit = unit);
        let result = calls(self, fd);
        self.close(fd);
        result
    }

    /// Opens a file that exists.
    pub(crate) fn open_node(&mut self, origin: &CallOrigin, ino: Ino) -> Result<(), Errno> {
        self.traced(origin, Call::Open, EventDetail::None, |machine| {
            let ino = machine.disk.state.regular(ino)?;
            machine.add_handle(ino, origin.path.clone(), OpenOptions::read_write());
            Ok(None)
        })
    }

    /// Creates a file that has no name, as `O_TMPFILE` does.
    pub(crate) fn create_unnamed(&mut self, origin: &CallOrigin) -> Result<(), Errno> {
        let change = DiskChange::Create(NodeKind::File, None);
        self.traced(origin, Call::Create, EventDetail::None, |_| Ok(Some(change)))
    }

    /// Links `ino`, which may have no name yet, at the origin's path.
    pub(crate) fn link_node(&mut self, origin: &CallOrigin, ino: Ino) -> Result<(), Errno> {
        self.traced(origin, Call::Link, EventDetail::None, |machine| {
            if machine.disk.state.node(ino).is_dir() {
                return Err(Errno::NotPermitted);
            }
            let entry = Self::free_entry(&machine.disk.state.resolve(&origin.path)?, false)?;
            let change = machine.name_change(ino, None, Some(entry));
            Ok(Some(DiskChange::Name(Arc::new(change))))
        })
    }

    /// Swaps what the origin's path names with what `other` does, in one step.
    pub(crate) fn exchange(&mut self, origin: &CallOrigin, other: &Path) -> Result<(), Errno> {
        self.traced(origin, Call::Rename, EventDetail::To(other.into()), |machine| {
            let state = &machine.disk.state;
            let (first, second) = (state.resolve(&*origin.path)?, state.resolve(other)?);
            let (ino, replaced) = first.ino.zip(second.ino).ok_or(Errno::NotFound)?;
            if first.dirs.contains(&replaced) || second.dirs.contains(&ino) {
                return Err(Errno::Invalid);
            }
            let (from, to) = first.entry().zip(second.entry()).ok_or(Errno::Busy)?;
            let apart = |dir: &&Ino| !first.dirs.contains(dir) || !second.dirs.contains(dir);
            let change = NameChange {
                is_dir: state.node(ino).is_dir() || state.node(replaced).is_dir(),
                replaced: Some(replaced),
                exchanges: true,
                ancestors: first.dirs.iter().chain(&second.dirs).filter(apart).copied().collect(),
                ..machine.name_change(ino, Some(from), Some(to))
            };
            Ok((ino != replaced).then(|| DiskChange::Name(Arc::new(change))))
        })
    }

    pub(crate) fn write_node(
        &mut self,
        origin: &CallOrigin,
        ino: Ino,
        data: &[u8],
        offset: u64,
    ) -> Result<(), Errno> {
        let end = offset.saturating_add(data.len() as u64);
        self.traced(origin, Call::Write, EventDetail::Range(offset..end), |machine| {
            check_offset(end)?;
            machine.charge(data.len() as u64)?;
            let file = machine.disk.state.file(machine.disk.state.regular(ino)?);
            let edit =
                file.write(machine.disk.state.geometry(), machine.run.position, data, offset);
            Ok((!data.is_empty()).then(|| DiskChange::Edit(ino, Arc::new(edit))))
        })
    }

    /// Sets a file's length, as `call` does.
    pub(crate) fn resize_node(
        &mut self,
        origin: &CallOrigin,
        call: Call,
        ino: Ino,
        len: u64,
    ) -> Result<(), Errno> {
        self.traced(origin, call, EventDetail::Len(len), |machine| {
            check_offset(len)?;
            let file = machine.disk.state.file(machine.disk.state.regular(ino)?);
            let edit = file.resize(machine.run.position, len);
            Ok((len != file.len()).then(|| DiskChange::Edit(ino, Arc::new(edit))))
        })
    }

    /// Grows a file that is shorter than `end`, and reserves its space up to there or to `reserved`.
    pub(crate) fn reserve_node(
        &mut self,
        origin: &CallOrigin,
        ino: Ino,
        end: u64,
        reserved: u64,
    ) -> Result<(), Errno> {
        let len = self.disk.state.file(self.disk.state.regular(ino)?).len();
        self.traced(origin, Call::Allocate, EventDetail::Len(len.max(end)), |machine| {
            check_offset(end)?;
            let growth =
                (end > len).then(|| machine.disk.state.file(ino).resize(machine.run.position, end));
            Ok(Some(DiskChange::Reserve(ino, end.max(reserved), growth.map(Arc::new))))
        })
    }

    /// Makes a socket or a FIFO at the origin's path.
    pub(crate) fn create_special(
        &mut self,
        origin: &CallOrigin,
        kind: SpecialFile,
    ) -> Result<(), Errno> {
        self.call(origin.site.clone(), Call::Create, origin.path.clone(), |machine, event| {
            let place = machine.disk.state.resolve(&origin.path)?;
            machine.create(event, &place, NodeKind::Special(kind))
        })
    }

    /// Adds to the event at `index` the attributes that its call left some nodes with.
    pub(crate) fn attach_attributes(&mut self, index: usize, attributes: Vec<(Ino, Attributes)>) {
        for &(ino, attributes) in &attributes {
            self.disk.state.set_attributes(ino, attributes);
        }
        let Some((event, &(ino, first))) = self.run.trace.get_mut(index).zip(attributes.first())
        else {
            return;
        };
        match &mut event.change {
            Some(DiskChange::Create(_, Some(name)) | DiskChange::Name(name)) => {
                Arc::make_mut(name).attributes = attributes;
            }
            Some(DiskChange::Edit(_, edit) | DiskChange::Reserve(_, _, Some(edit))) => {
                Arc::make_mut(edit).attributes = Some(Box::new(first));
            }
            None => event.change = Some(DiskChange::Attributes(ino, first.into())),
            Some(_) => {}
        }
    }

    /// Ends a sync of a directory, a file, or the pages that hold `bytes` of a file. It covers what
    /// was changed up to `began`, or up to now if that is `None`.
    pub(crate) fn sync_node(
        &mut self,
        origin: &CallOrigin,
        ino: Ino,
        bytes: Option<Range<u64>>,
        began: Option<Position>,
        result: SyncResult,
    ) -> Result<(), Errno> {
        let is_dir = self.disk.state.node(ino).is_dir();
        let call = if is_dir { Call::SyncDir } else { Call::Sync };
        self.call(origin.site.clone(), call, origin.path.clone(), |machine, event| {
            let (began, geometry) =
                (began.unwrap_or(machine.run.position), machine.disk.state.geometry());
            let pages = bytes.as_ref().map(|bytes| geometry.pages(bytes));
            event.detail = bytes.map_or(EventDetail::None, EventDetail::Range);
            if !is_dir {
                machine.disk.state.regular(ino)?;
            }
            event.change = match (result, pages) {
                (SyncResult::Fails, _) if is_dir => None,
                (SyncResult::Fails, pages) => {
                    let pages = pages.unwrap_or(0..u64::MAX);
                    let dirty = machine.disk.state.file(ino).dirty_pages(began);
                    Some(DiskChange::FailSync(ino, dirty.filter(|it| pages.contains(it)).collect()))
                }
                (_, Some(pages)) if !is_dir => Some(DiskChange::SyncPages(ino, pages, began)),
                _ => Some(DiskChange::Sync(ino, began)),
            };
            if result == SyncResult::Succeeds { Ok(()) } else { Err(Errno::Io) }
        })
    }

    /// `sync` and `syncfs`: a sync of each file and directory that has something pending.
    pub(crate) fn sync_everything(
        &mut self,
        site: &CallSite,
        began: Option<Position>,
    ) -> Result<(), Errno> {
        let dirs =
            self.disk.state.names.iter().flat_map(|change| change.entries().map(|it| it.dir));
        let mut pending = self.disk.state.unsettled.clone();
        pending.extend(dirs);
        let names = self.disk.state.tree().into_iter().rev();
        let first_names: BTreeMap<_, _> = names.map(|(path, ino)| (ino, path)).collect();
        for ino in pending {
            let path = first_names.get(&ino).map_or(Path::new("."), |path| path).into();
            let origin = CallOrigin { site: site.clone(), path };
            self.sync_node(&origin, ino, None, began, SyncResult::Succeeds)?;
        }
        Ok(())
    }
}

/// Refuses an offset that no kernel would accept, but that a damaged replay file may hold.
fn check_offset(offset: u64) -> Result<(), Errno> {
    i64::try_from(offset).map(drop).map_err(|_| Errno::TooBig)
}
