//! The calls of traced programs. A real kernel has already checked and made them, so they name
//! their file by its inode, and no fault is drawn for them.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use wreckon::vfs::OpenOptions;

use super::machine::Machine;
use super::trace::{CallSite, EventDetail};
use crate::disk::call::Call;
use crate::disk::errno::Errno;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskChange, NodeKind};

/// Who made a call, and the path to show for it.
#[derive(Clone, Debug)]
pub(crate) struct CallOrigin {
    pub(crate) site: CallSite,
    pub(crate) path: Arc<Path>,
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

    /// Opens a file that exists.
    pub(crate) fn open_node(&mut self, origin: &CallOrigin, ino: Ino) -> Result<(), Errno> {
        self.traced(origin, Call::Open, EventDetail::None, |machine| {
            let ino = machine.state.regular(ino)?;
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
            if machine.state.node(ino).is_dir() {
                return Err(Errno::NotPermitted);
            }
            let entry = Self::free_entry(&machine.state.resolve(&origin.path)?, false)?;
            let change = machine.name_change(ino, None, Some(entry));
            Ok(Some(DiskChange::Name(Arc::new(change))))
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
            let file = machine.state.file(machine.state.regular(ino)?);
            let edit = file.write(machine.state.geometry(), machine.position, data, offset);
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
            let file = machine.state.file(machine.state.regular(ino)?);
            let edit = file.resize(machine.position, len);
            Ok((len != file.len()).then(|| DiskChange::Edit(ino, Arc::new(edit))))
        })
    }

    /// Syncs a directory, a file, or the pages that hold `bytes` of a file. If it `fails`, none of
    /// the dirty pages is written.
    pub(crate) fn sync_node(
        &mut self,
        origin: &CallOrigin,
        ino: Ino,
        bytes: Option<Range<u64>>,
        fails: bool,
    ) -> Result<(), Errno> {
        let is_dir = self.state.node(ino).is_dir();
        let call = if is_dir { Call::SyncDir } else { Call::Sync };
        self.call(origin.site.clone(), call, origin.path.clone(), |machine, event| {
            let (position, geometry) = (machine.position, machine.state.geometry());
            let pages = bytes.as_ref().map(|bytes| geometry.pages(bytes));
            event.detail = bytes.map_or(EventDetail::None, EventDetail::Range);
            if !is_dir {
                machine.state.regular(ino)?;
            }
            event.change = match pages {
                _ if fails && is_dir => None,
                _ if fails => {
                    let pages = pages.unwrap_or(0..u64::MAX);
                    let dirty = machine.state.file(ino).dirty_pages(position);
                    Some(DiskChange::FailSync(ino, dirty.filter(|it| pages.contains(it)).collect()))
                }
                Some(pages) if !is_dir => Some(DiskChange::SyncPages(ino, pages)),
                _ => Some(DiskChange::Sync(ino, position)),
            };
            if fails { Err(Errno::Io) } else { Ok(()) }
        })
    }

    /// `sync` and `syncfs`: a sync of each file and directory that has something pending.
    pub(crate) fn sync_everything(&mut self, site: &CallSite) -> Result<(), Errno> {
        let dirs = self.state.names.iter().flat_map(|change| change.entries().map(|it| it.dir));
        let mut pending = self.state.unsettled.clone();
        pending.extend(dirs);
        let tree = self.state.tree();
        for ino in pending {
            let named = tree.iter().find(|(_, other)| *other == ino);
            let path = named.map_or(Path::new("."), |(path, _)| path).into();
            self.sync_node(&CallOrigin { site: site.clone(), path }, ino, None, false)?;
        }
        Ok(())
    }
}

/// Refuses an offset that no kernel would accept, but that a damaged replay file may hold.
fn check_offset(offset: u64) -> Result<(), Errno> {
    i64::try_from(offset).map(drop).map_err(|_| Errno::TooBig)
}
