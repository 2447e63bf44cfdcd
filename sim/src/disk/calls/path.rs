//! The calls that take a path. Each checks its arguments in the order that Linux does.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use wreckon::vfs::{Metadata, OpenOptions};

use super::machine::{Fd, Machine};
use super::trace::{CallSite, Event, EventDetail, EventKind};
use crate::choice::key::{DecisionKind, Position};
use crate::disk::call::Call;
use crate::disk::errno::Errno;
use crate::disk::model::lookup::{PathAt, ResolvedPath, without_nul};
use crate::disk::model::names::{DirEntry, Ino, NameChange};
use crate::disk::model::state::{DiskChange, NodeContent, NodeKind};

/// What a directory change or a change of length is charged against the write limit.
pub(crate) const METADATA_BYTES: u64 = 512;
/// In a search, one process in so many has no `open_dir`.
const NO_OPEN_DIR_ONE_IN: u64 = 3;

impl Machine {
    /// Describes a change that takes the entry `from` away from `ino`, and gives it the entry `to`.
    pub(crate) fn name_change(
        &self,
        ino: Ino,
        from: Option<DirEntry>,
        to: Option<DirEntry>,
    ) -> NameChange {
        let creates = ino == self.disk.state.next_ino;
        let is_dir = !creates && self.disk.state.node(ino).is_dir();
        let position = self.run.position;
        NameChange {
            position,
            ino,
            is_dir,
            creates,
            from,
            to,
            replaced: None,
            exchanges: false,
            ancestors: Vec::new(),
            is_second_half: false,
            attributes: Vec::new(),
        }
    }

    /// Makes `change` the effect of the call in `event`, unless a fault or the write limit stops
    /// it.
    fn try_change(
        &mut self,
        event: &mut Event,
        needs_space: bool,
        change: DiskChange,
    ) -> Result<(), Errno> {
        self.may_fail(event, needs_space)?;
        self.charge(METADATA_BYTES)?;
        event.change = Some(change);
        Ok(())
    }

    /// The entry for a new name at `resolved`, where nothing may exist yet.
    pub(crate) fn free_entry(resolved: &ResolvedPath<'_>, is_dir: bool) -> Result<DirEntry, Errno> {
        let vacant = resolved.look_up()?.is_none();
        let entry = resolved.entry().filter(|_| vacant).ok_or(Errno::Exists)?;
        if resolved.wants_dir && !is_dir { Err(Errno::NotFound) } else { Ok(entry) }
    }

    pub(super) fn create(
        &mut self,
        event: &mut Event,
        resolved: &ResolvedPath<'_>,
        kind: NodeKind,
    ) -> Result<(), Errno> {
        let is_dir = kind == NodeKind::Dir;
        let entry = Self::free_entry(resolved, is_dir)?;
        let name =
            NameChange { is_dir, ..self.name_change(self.disk.state.next_ino, None, Some(entry)) };
        self.try_change(event, true, DiskChange::Create(kind, Some(Arc::new(name))))
    }

    pub(crate) fn open<'a>(
        &mut self,
        site: CallSite,
        path: impl Into<PathAt<'a>>,
        options: OpenOptions,
    ) -> Result<Fd, Errno> {
        let path = path.into();
        let shown = self.disk.state.shown(path);
        let (ino, existed) = (self.disk.state.next_ino, &mut None);
        self.call(site, Call::Open, shown.clone(), |machine, event| {
            if !options.writes() && (options.creates() || options.truncates()) {
                return Err(Errno::Invalid);
            }
            let resolved = machine.disk.state.resolve(path)?;
            if options.creates() && resolved.wants_dir && resolved.name.is_some() {
                return Err(Errno::IsDir);
            }
            if options.creates_new() || (options.creates() && resolved.ino.is_none()) {
                event.what = EventKind::Call(Call::Create);
                return machine.create(event, &resolved, NodeKind::File);
            }
            let ino = machine.disk.state.regular(machine.disk.state.existing(&resolved)?)?;
            let file = machine.disk.state.file(ino);
            if options.truncates() && file.len() > 0 {
                let emptied = DiskChange::Edit(ino, Arc::new(file.resize(machine.run.position, 0)));
                (event.what, event.detail) = (EventKind::Call(Call::SetLen), EventDetail::Len(0));
                machine.try_change(event, false, emptied)?;
            } else {
                machine.may_fail(event, false)?;
            }
            *existed = Some(machine.add_handle(ino, shown.clone(), options));
            Ok(())
        })?;
        Ok(existed.unwrap_or_else(|| self.add_handle(ino, shown, options)))
    }

    /// Finds a directory for later paths to start in. `None` if this process cannot do that.
    pub(crate) fn open_dir(
        &mut self,
        site: CallSite,
        path: PathAt<'_>,
    ) -> Result<Option<Ino>, Errno> {
        if !self.has_open_dir() {
            return Ok(None);
        }
        self.call(site, Call::OpenDir, self.disk.state.shown(path), |machine, event| {
            let ino = machine.disk.state.find(path)?;
            machine.disk.state.entries(ino).ok_or(Errno::NotDir)?;
            machine.may_fail(event, false).map(|()| Some(ino))
        })
    }

    /// Decides, once for each process, whether it has `open_dir`, as on Linux, or goes by paths, as
    /// elsewhere. The answer takes no entropy, so a fuzzer's saved inputs keep their other decisions.
    fn has_open_dir(&mut self) -> bool {
        let (seed, round) = (self.run.choices.seed().0, self.run.position.round);
        let key = Position::at(round, 0).key(DecisionKind::OpenDir);
        let sampled = !seed.wrapping_add(round.into()).is_multiple_of(NO_OPEN_DIR_ONE_IN);
        *self.disk.has_open_dir.get_or_insert_with(|| self.run.choices.flag(key, |_| sampled))
    }

    pub(crate) fn create_dir<'a>(
        &mut self,
        site: CallSite,
        path: impl Into<PathAt<'a>>,
    ) -> Result<(), Errno> {
        let path = path.into();
        self.call(site, Call::CreateDir, self.disk.state.shown(path), |machine, event| {
            let resolved = machine.disk.state.resolve(path)?;
            machine.create(event, &resolved, NodeKind::Dir)
        })
    }

    pub(crate) fn symlink(
        &mut self,
        site: CallSite,
        target: &Path,
        path: &Path,
    ) -> Result<(), Errno> {
        self.call(site, Call::Symlink, path.into(), |machine, event| {
            event.detail = EventDetail::To(target.into());
            let resolved = machine.disk.state.resolve(path)?;
            machine.create(event, &resolved, NodeKind::Symlink(target.into()))
        })
    }

    pub(crate) fn hard_link<'a>(
        &mut self,
        site: CallSite,
        from: impl Into<PathAt<'a>>,
        to: impl Into<PathAt<'a>>,
    ) -> Result<(), Errno> {
        let (from, to) = (from.into(), to.into());
        self.call(site, Call::Link, self.disk.state.shown(from), |machine, event| {
            event.detail = EventDetail::To(machine.disk.state.shown(to));
            without_nul(to.path)?;
            let ino = machine.disk.state.find(from)?;
            let entry = Self::free_entry(&machine.disk.state.resolve(to)?, false)?;
            if machine.disk.state.node(ino).is_dir() {
                return Err(Errno::NotPermitted);
            }
            let change = machine.name_change(ino, None, Some(entry));
            machine.try_change(event, true, DiskChange::Name(Arc::new(change)))
        })
    }

    pub(crate) fn remove_file<'a>(
        &mut self,
        site: CallSite,
        path: impl Into<PathAt<'a>>,
    ) -> Result<(), Errno> {
        let path = path.into();
        self.call(site, Call::Unlink, self.disk.state.shown(path), |machine, event| {
            let resolved = machine.disk.state.resolve(path)?;
            let ino = machine.disk.state.existing(&resolved)?;
            if machine.disk.state.node(ino).is_dir() {
                return Err(Errno::IsDir);
            }
            let change = machine.name_change(ino, resolved.entry(), None);
            machine.try_change(event, false, DiskChange::Name(Arc::new(change)))
        })
    }

    pub(crate) fn remove_dir<'a>(
        &mut self,
        site: CallSite,
        path: impl Into<PathAt<'a>>,
    ) -> Result<(), Errno> {
        let path = path.into();
        self.call(site, Call::RemoveDir, self.disk.state.shown(path), |machine, event| {
            let resolved = machine.disk.state.resolve(path)?;
            let Some(entry) = resolved.entry() else {
                return Err(if path.path.ends_with("..") {
                    Errno::NotEmpty
                } else {
                    Errno::Invalid
                });
            };
            let ino = machine.disk.state.existing(&resolved)?;
            if !machine.disk.state.entries(ino).ok_or(Errno::NotDir)?.is_empty() {
                return Err(Errno::NotEmpty);
            }
            let change = machine.name_change(ino, Some(entry), None);
            machine.try_change(event, false, DiskChange::Name(Arc::new(change)))
        })
    }

    pub(crate) fn rename<'a>(
        &mut self,
        site: CallSite,
        from: impl Into<PathAt<'a>>,
        to: impl Into<PathAt<'a>>,
    ) -> Result<(), Errno> {
        let (from, to) = (from.into(), to.into());
        self.call(site, Call::Rename, self.disk.state.shown(from), |machine, event| {
            let shown = machine.disk.state.shown(to);
            event.detail = EventDetail::To(shown.clone());
            without_nul(to.path)?;
            let state = &machine.disk.state;
            let (source, target) = (state.resolve(from)?, state.resolve(to)?);
            let (old_entry, new_entry) = source.entry().zip(target.entry()).ok_or(Errno::Busy)?;
            let ino = source.look_up()?.ok_or(Errno::NotFound)?;
            let is_dir = state.node(ino).is_dir();
            let replaced = target.look_up()?.map(|old| (old, state.entries(old)));
            match replaced {
                _ if (source.wants_dir || target.wants_dir) && !is_dir => {
                    return Err(Errno::NotDir);
                }
                _ if target.dirs.contains(&ino) => return Err(Errno::Invalid),
                Some((old, _)) if source.dirs.contains(&old) => return Err(Errno::NotEmpty),
                Some((old, _)) if old == ino => return Ok(()),
                Some((_, None)) if is_dir => return Err(Errno::NotDir),
                Some((_, Some(_))) if !is_dir => return Err(Errno::IsDir),
                Some((_, Some(inside))) if !inside.is_empty() => return Err(Errno::NotEmpty),
                _ => {}
            }
            let mut change = machine.name_change(ino, Some(old_entry), Some(new_entry));
            change.replaced = target.ino;
            let new_dirs = target.dirs.iter().filter(|dir| !source.dirs.contains(dir));
            change.ancestors = new_dirs.copied().collect();
            machine.try_change(event, target.ino.is_none(), DiskChange::Name(Arc::new(change)))?;
            for handle in machine.disk.handles.values_mut().filter(|handle| handle.ino == ino) {
                handle.path = shown.clone();
            }
            Ok(())
        })
    }

    pub(crate) fn list<'a>(
        &mut self,
        site: CallSite,
        path: impl Into<PathAt<'a>>,
    ) -> Result<Vec<OsString>, Errno> {
        let path = path.into();
        self.call(site, Call::List, self.disk.state.shown(path), |machine, event| {
            let entries =
                machine.disk.state.entries(machine.disk.state.find(path)?).ok_or(Errno::NotDir)?;
            let names = entries.keys().map(|name| name.to_os_string()).collect();
            machine.may_fail(event, false).map(|()| names)
        })
    }

    pub(crate) fn metadata<'a>(
        &mut self,
        site: CallSite,
        path: impl Into<PathAt<'a>>,
    ) -> Result<Metadata, Errno> {
        let path = path.into();
        self.call(site, Call::Stat, self.disk.state.shown(path), |machine, event| {
            machine.may_fail(event, false)?;
            match &machine.disk.state.node(machine.disk.state.find(path)?).content {
                NodeContent::File(file) => Ok(Metadata::file(file.len())),
                NodeContent::Dir(_) => Ok(Metadata::dir()),
                NodeContent::Symlink(_) => Err(Errno::Loop),
                NodeContent::Special(_) => Err(Errno::Invalid),
            }
        })
    }
}
