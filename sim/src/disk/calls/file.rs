//! The calls that read, write, resize and lock an open file.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::machine::{Fd, LockMode, Machine};
use super::path::METADATA_BYTES;
use super::trace::{CallSite, Event, EventDetail, EventKind};
use crate::choice::entropy::Odds;
use crate::choice::key::DecisionKind;
use crate::disk::call::Call;
use crate::disk::errno::Errno;
use crate::disk::faults::call_fault::CallFault;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::geometry::{overlap, relative};
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskChange;

/// The longest file: 16 TiB, as on ext4.
const FILE_LEN_MAX: u64 = 1 << 44;

/// The odds that a clean but unwritten page has left the cache when a call next touches it.
const EVICTION_ODDS: Odds = Odds::new(1, 4);
/// The odds that a short read or write stops at a random byte, instead of at its first.
const SHORT_PROGRESS_ODDS: Odds = Odds::new(3, 4);
/// The same for a write that stops because of an error.
const ERROR_PROGRESS_ODDS: Odds = Odds::new(2, 4);
/// The odds that a misdirected write gets a random target, instead of landing nowhere.
const MISDIRECT_TARGET_ODDS: Odds = Odds::new(3, 4);
/// A flip in a read is always at a random bit.
const RANDOM_BIT_ODDS: Odds = Odds::new(4, 4);

/// The range of `len` bytes from `offset`. It must fit in the signed offsets that Linux uses.
fn span(offset: u64, len: u64) -> Result<Range<u64>, Errno> {
    let end = offset.checked_add(len).filter(|&end| i64::try_from(end).is_ok());
    Ok(offset..end.ok_or(Errno::Invalid)?)
}

impl Machine {
    /// Makes one call on an open file.
    pub(crate) fn file_call<T>(
        &mut self,
        site: CallSite,
        call: Call,
        fd: Fd,
        body: impl FnOnce(&mut Self, &mut Event, Ino) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        let handle = self.disk.handles.get(&fd).ok_or(Errno::Dead)?;
        let (ino, path) = (handle.ino, handle.path.clone());
        self.call(site, call, path, |machine, event| body(machine, event, ino))
    }

    fn writable(&self, fd: Fd, otherwise: Errno) -> Result<(), Errno> {
        if self.disk.handles[&fd].options.writes() { Ok(()) } else { Err(otherwise) }
    }

    /// Decides whether the kernel has evicted the clean but unwritten pages that a call is about to
    /// touch. It may evict them at any time, but no earlier call could have noticed, so it is
    /// enough to decide now.
    #[inline]
    pub(crate) fn maybe_evict(&mut self, event: &Event, ino: Ino, bytes: &Range<u64>) {
        if self.disk.state.file(ino).errors > 0 {
            self.offer_evictions(event, ino, bytes);
        }
    }

    #[cold]
    fn offer_evictions(&mut self, event: &Event, ino: Ino, bytes: &Range<u64>) {
        let (geometry, file) = (self.disk.state.geometry(), self.disk.state.file(ino));
        for (part, page) in (0..).zip(file.unwritten(geometry.pages(bytes)).collect::<Vec<_>>()) {
            let key = self.run.position.part(DecisionKind::Evict, part);
            if self.run.choices.flag(key, |entropy| entropy.chance(EVICTION_ODDS)) {
                self.evict(event.path.clone(), ino, page);
            }
        }
    }

    /// Drops a clean but unwritten page from the cache.
    pub(crate) fn evict(&mut self, path: Option<Arc<Path>>, ino: Ino, page: u64) {
        let mut eviction = self.event(CallSite::None, EventKind::Evict, path);
        eviction.detail = EventDetail::Range(self.disk.state.geometry().page_bytes(page));
        self.record(Event { change: Some(DiskChange::Evict(ino, page)), ..eviction });
    }

    /// The part of `bytes` that a struck read or write still transfers, or its error if that is
    /// none.
    fn partial_progress(
        &mut self,
        fd: Fd,
        chosen: &CallFault,
        bytes: &Range<u64>,
    ) -> Result<Range<u64>, Errno> {
        let end = if let Some(aim) = &chosen.aim {
            aim.start.min(bytes.end - 1)
        } else {
            let odds = if chosen.fault == Fault::Short {
                SHORT_PROGRESS_ODDS
            } else {
                ERROR_PROGRESS_ODDS
            };
            bytes.start + self.amount(bytes.end - bytes.start, odds)
        };
        let end = end - end % self.disk.handles[&fd].unit;
        if end > bytes.start { Ok(bytes.start..end) } else { Err(chosen.errno()) }
    }

    pub(crate) fn read(
        &mut self,
        site: CallSite,
        fd: Fd,
        buf: &mut [u8],
        offset: u64,
    ) -> Result<usize, Errno> {
        self.file_call(site, Call::Read, fd, |machine, event, ino| {
            let wanted = span(offset, buf.len() as u64)?;
            if !machine.disk.handles[&fd].options.reads() {
                return Err(Errno::BadHandle);
            }
            let mut bytes = overlap(&wanted, &(0..machine.disk.state.file(ino).len()));
            event.detail = EventDetail::Range(bytes.clone());
            if bytes.is_empty() {
                return Ok(0);
            }
            machine.maybe_evict(event, ino, &bytes);
            let mut flipped = None;
            match machine.strike(event, Faults::of(&[Fault::Eio, Fault::Short, Fault::Flip])) {
                Some(CallFault { fault: Fault::Flip, aim }) => {
                    let len = bytes.end - bytes.start;
                    flipped = Some(match aim {
                        Some(aim) => aim.start.saturating_sub(offset).min(len - 1) * 8,
                        None => machine.amount(len * 8, RANDOM_BIT_ODDS),
                    });
                }
                Some(chosen) if chosen.fault == Fault::Short => {
                    bytes = machine.partial_progress(fd, &chosen, &bytes)?;
                    event.detail = EventDetail::Range(bytes.clone());
                }
                Some(chosen) => return Err(chosen.errno()),
                None => {}
            }
            let buf = &mut buf[relative(&bytes, offset)];
            machine.disk.state.file(ino).read(machine.disk.state.geometry(), buf, offset);
            if let Some(bit) = flipped {
                buf[relative(&(bit / 8..bit / 8), 0).start] ^= 1 << (bit % 8);
            }
            Ok(buf.len())
        })
    }

    pub(crate) fn write(
        &mut self,
        site: CallSite,
        fd: Fd,
        data: &[u8],
        offset: u64,
    ) -> Result<usize, Errno> {
        self.file_call(site, Call::Write, fd, |machine, event, ino| {
            let mut bytes = span(offset, data.len() as u64)?;
            event.detail = EventDetail::Range(bytes.clone());
            machine.writable(fd, Errno::BadHandle)?;
            if bytes.is_empty() {
                return Ok(0);
            } else if bytes.end > FILE_LEN_MAX {
                return Err(Errno::TooBig);
            } else if let Some(fault) = machine.disk.injector.owed.take() {
                event.fault = Some(fault);
                return Err(CallFault { fault, aim: None }.errno());
            }
            let geometry = machine.disk.state.geometry();
            let mut eligible = Faults::of(&[Fault::Eio, Fault::Short, Fault::Misdirect]);
            if machine.disk.injector.may_bring(Fault::Enospc) && machine.needs_space(ino, &bytes) {
                eligible = eligible | Fault::Enospc;
            }
            let mut target = Some(offset);
            match machine.strike(event, eligible) {
                Some(CallFault { fault: Fault::Misdirect, aim }) => {
                    target = machine.misdirected_offset(ino, &bytes, aim);
                }
                Some(chosen) => {
                    bytes = machine.partial_progress(fd, &chosen, &bytes)?;
                    machine.disk.injector.owed =
                        Some(chosen.fault).filter(|&it| it != Fault::Short);
                }
                None => {}
            }
            if machine.disk.capacity.is_some() {
                bytes = machine.part_that_fits(ino, bytes)?;
            }
            event.detail = EventDetail::Range(bytes.clone());
            let sectors = geometry.sectors(&bytes);
            machine.charge((sectors.end - sectors.start) * geometry.sector())?;
            machine.maybe_evict(event, ino, &bytes);
            let (file, data) = (machine.disk.state.file(ino), &data[relative(&bytes, offset)]);
            let mut edit = match target {
                Some(target) => file.write(geometry, machine.run.position, data, target),
                None => file.resize(machine.run.position, file.len()),
            };
            edit.len_after = edit.len_after.max(bytes.end);
            event.change = Some(DiskChange::Edit(ino, Arc::new(edit)));
            Ok(data.len())
        })
    }

    /// Whether writing `bytes` takes free space, so that a full disk could refuse it.
    pub(crate) fn needs_space(&self, ino: Ino, bytes: &Range<u64>) -> bool {
        let state = &self.disk.state;
        state.settings.profile.copies_on_write()
            || !state.geometry().pages(bytes).all(|page| state.has_page(ino, page))
    }

    /// Where a misdirected write lands: a whole number of sectors from its true offset, within the
    /// file. `None` means that it lands nowhere.
    fn misdirected_offset(
        &mut self,
        ino: Ino,
        bytes: &Range<u64>,
        aim: Option<Range<u64>>,
    ) -> Option<u64> {
        if let Some(aim) = aim {
            return (aim.end != u64::MAX).then_some(aim.start.min(FILE_LEN_MAX));
        }
        let sector = self.disk.state.geometry().sector();
        let last = self.disk.state.file(ino).len().max(bytes.end) - (bytes.end - bytes.start);
        let first = bytes.start % sector;
        let other =
            self.amount((last - first) / sector + 1, MISDIRECT_TARGET_ODDS).checked_sub(1)?;
        Some(first + (other + u64::from(other >= bytes.start / sector)) * sector)
    }

    /// The part of a write for which a disk of limited size has room.
    fn part_that_fits(&self, ino: Ino, bytes: Range<u64>) -> Result<Range<u64>, Errno> {
        let (geometry, file) = (self.disk.state.geometry(), self.disk.state.file(ino));
        let mut new_pages = geometry.pages(&bytes).filter(|&page| !file.has_page(geometry, page));
        let too_many = new_pages.nth(usize::try_from(self.pages_free()).unwrap_or(usize::MAX));
        let end = too_many.map_or(bytes.end, |page| geometry.page_bytes(page).start);
        if end > bytes.start { Ok(bytes.start..end) } else { Err(Errno::NoSpace) }
    }

    pub(crate) fn len(&mut self, site: CallSite, fd: Fd) -> Result<u64, Errno> {
        self.file_call(site, Call::Stat, fd, |machine, _, ino| {
            Ok(machine.disk.state.file(ino).len())
        })
    }

    pub(crate) fn set_len(&mut self, site: CallSite, fd: Fd, len: u64) -> Result<(), Errno> {
        self.file_call(site, Call::SetLen, fd, |machine, event, ino| {
            event.detail = EventDetail::Len(len);
            span(0, len)?;
            machine.writable(fd, Errno::Invalid)?;
            if len > FILE_LEN_MAX {
                return Err(Errno::TooBig);
            }
            let old = machine.disk.state.file(ino).len();
            machine.may_fail(
                event,
                len > old && machine.disk.state.settings.profile.copies_on_write(),
            )?;
            if len != old {
                machine.charge(METADATA_BYTES)?;
                let edit = machine.disk.state.file(ino).resize(machine.run.position, len);
                event.change = Some(DiskChange::Edit(ino, Arc::new(edit)));
            }
            Ok(())
        })
    }

    pub(crate) fn allocate(
        &mut self,
        site: CallSite,
        fd: Fd,
        offset: u64,
        len: u64,
    ) -> Result<(), Errno> {
        self.file_call(site, Call::Allocate, fd, |machine, event, ino| {
            let end = offset.saturating_add(len);
            event.detail = EventDetail::Range(offset..end);
            if len == 0 || span(offset, 0).is_err() || span(0, len).is_err() {
                return Err(Errno::Invalid);
            }
            machine.writable(fd, Errno::BadHandle)?;
            if end > FILE_LEN_MAX {
                return Err(Errno::TooBig);
            }
            machine.may_fail(event, true)?;
            machine.charge(METADATA_BYTES)?;
            let (geometry, file) = (machine.disk.state.geometry(), machine.disk.state.file(ino));
            let pages = || end.div_ceil(geometry.page()).saturating_sub(file.pages_used(geometry));
            if machine.disk.capacity.is_some() && pages() > machine.pages_free() {
                return Err(Errno::NoSpace);
            }
            let growth =
                (end > file.len()).then(|| Arc::new(file.resize(machine.run.position, end)));
            event.change = Some(DiskChange::Reserve(ino, end, growth));
            Ok(())
        })
    }

    pub(crate) fn lock(
        &mut self,
        site: CallSite,
        fd: Fd,
        lock: Option<LockMode>,
    ) -> Result<(), Errno> {
        self.file_call(site, Call::Lock, fd, |machine, _, ino| {
            let others =
                machine.disk.handles.iter().filter(|&(&other, it)| other != fd && it.ino == ino);
            let mut held = others.filter_map(|(_, handle)| handle.lock);
            let blocked = lock.is_some_and(|wanted| {
                held.any(|held| held == LockMode::Exclusive || wanted == LockMode::Exclusive)
            });
            // As with flock, converting a lock gives up the old one even if the new one is refused.
            machine
                .disk
                .handles
                .entry(fd)
                .and_modify(|handle| handle.lock = lock.filter(|_| !blocked));
            if blocked { Err(Errno::Again) } else { Ok(()) }
        })
    }
}
