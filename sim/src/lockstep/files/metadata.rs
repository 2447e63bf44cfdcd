//! `stat` and its like, without what would differ from run to run: times, inode numbers and free space.

use std::collections::BTreeSet;
use std::mem::offset_of;

use super::FileCalls;
use super::times::{times_of, words_of};
use crate::disk::calls::machine::Machine;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskState, NodeContent};
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::{Thread, argument_of};
use crate::supervisor::arch::sys;
use crate::supervisor::files::arguments::Syscall;
use crate::supervisor::files::calls::decode;
use crate::supervisor::files::paths::CallTarget;

/// The device that the disk seems to be: its major and minor number.
const DEVICE: (u32, u32) = (259, 77);
const BLOCK: u64 = 4096;
/// The size that the disk seems to have, in blocks: 1 TiB, of which half is free.
const BLOCKS: u64 = 1 << 28;
/// How much memory the machine seems to have.
const MEMORY: u64 = 8 << 30;

/// What a process is told about a node in place of the truth.
struct Shown {
    inode: u64,
    size: u64,
    sectors: u64,
    /// Those of access, modification, change and birth.
    times: [[u64; 2]; 4],
}

/// The pages of a file that hold data, from `first` on.
fn data_pages(state: &DiskState, ino: Ino, first: u64) -> BTreeSet<u64> {
    let (file, geometry) = (state.file(ino), state.geometry());
    let end = geometry.pages(&(0..file.len())).end;
    file.held_pages(first.min(end)..end).filter(|&page| state.has_page(ino, page)).collect()
}

/// The root is number 2, as on ext4.
pub(super) fn inode_number(ino: Ino) -> u64 {
    u64::from(ino.0) + 2
}

/// A structure that the kernel has filled in, as bytes.
struct Record<const N: usize>([u8; N]);

impl<const N: usize> Record<N> {
    fn word(&self, offset: usize) -> u64 {
        self.0[offset..].first_chunk().copied().map_or(0, u64::from_ne_bytes)
    }

    fn set(&mut self, offset: usize, words: &[u64]) {
        for (bytes, word) in self.0[offset..].chunks_exact_mut(8).zip(words) {
            bytes.copy_from_slice(&word.to_ne_bytes());
        }
    }
}

/// Has the kernel make the current call, and lets `edit` change the record at the argument `index`.
fn edit_result<const N: usize>(
    thread: &mut Thread,
    index: usize,
    edit: impl FnOnce(&mut Record<N>),
) -> Answered {
    let (address, mut record) = (thread.arguments()[index], Record([0; N]));
    if thread.complete()? < 0 {
        return Ok(());
    }
    thread.read(address, &mut record.0)?;
    edit(&mut record);
    Ok(thread.write(address, &record.0)?)
}

impl FileCalls {
    /// Answers `statfs` and `fstatfs`. Only the disk calls itself ext4, but no free space is real.
    pub(crate) fn describe_disk(&mut self, lockstep: &mut Lockstep, _: &mut Machine) -> Answered {
        use libc::statfs;
        let thread = lockstep.thread();
        let target = match thread.number() {
            sys::SYS_statfs => CallTarget::path(
                libc::AT_FDCWD,
                thread.string(thread.arguments()[0]).unwrap_or_default(),
                true,
            ),
            _ => CallTarget::Fd(thread.int(0)),
        };
        let is_disk = matches!(self.observer.directory.locate(**thread, &target), Ok(Some(_)));
        edit_result::<{ size_of::<statfs>() }>(thread, 1, |record| {
            if is_disk {
                record.set(
                    offset_of!(statfs, f_type),
                    &[libc::EXT4_SUPER_MAGIC.cast_unsigned(), BLOCK],
                );
            }
            if is_disk || record.word(offset_of!(statfs, f_blocks)) > 0 {
                // Three counts of blocks, two of inodes, and the id.
                record.set(
                    offset_of!(statfs, f_blocks),
                    &[BLOCKS, BLOCKS / 2, BLOCKS / 2, BLOCKS, BLOCKS / 2, 0],
                );
            }
        })
    }

    /// Answers `lseek`. Where the real file has holes depends on the images that it showed before.
    pub(crate) fn seek(&mut self, lockstep: &mut Lockstep, machine: &mut Machine) -> Answered {
        lockstep.scheduler.keep_turn();
        let (now, thread) = (lockstep.now(), lockstep.thread());
        let (offset, whence @ (libc::SEEK_DATA | libc::SEEK_HOLE)) =
            (thread.arguments()[1], thread.int(2))
        else {
            return Ok(());
        };
        let place = self.observer.directory.locate(**thread, &CallTarget::Fd(thread.int(0)));
        let found = place.ok().flatten().and_then(|it| it.found);
        let Some((node, _)) = found.filter(|(_, real)| real.is_file() && offset < real.len())
        else {
            return Ok(());
        };
        self.record_stores(now, machine)?;
        let (ino, state) =
            (self.player.ino(node).map_err(std::io::Error::from)?, &machine.disk.state);
        let (geometry, first) = (state.geometry(), state.geometry().page_of(offset));
        let data = data_pages(state, ino, first);
        let page = if whence == libc::SEEK_DATA {
            data.first().copied()
        } else {
            (first..u64::MAX).find(|it| !data.contains(it))
        };
        let Some(page) = page else {
            thread.fail(libc::ENXIO);
            return Ok(());
        };
        thread.replace_argument(
            1,
            geometry.page_bytes(page).start.clamp(offset, state.file(ino).len()),
        );
        thread.replace_argument(2, argument_of(libc::SEEK_SET));
        Ok(thread.complete().map(drop)?)
    }

    pub(crate) fn describe_machine(
        &mut self,
        lockstep: &mut Lockstep,
        _: &mut Machine,
    ) -> Answered {
        edit_result::<{ size_of::<libc::sysinfo>() }>(lockstep.thread(), 0, |record| {
            record.0.fill(0);
            record.set(offset_of!(libc::sysinfo, totalram), &[MEMORY, MEMORY / 2]);
            record.set(offset_of!(libc::sysinfo, mem_unit), &[1]);
        })
    }

    /// Whether a `stat` is of something outside the disk, which may have the real number of a node that is gone.
    fn looks_outside(&self, thread: &Thread) -> bool {
        let target = match decode(**thread, &thread.registers) {
            Ok(Syscall::Look(_, target)) => target,
            _ => CallTarget::Fd(thread.int(0)),
        };
        matches!(self.observer.directory.locate(**thread, &target), Ok(None))
    }

    /// What is shown of the node that has this real number, if it is on the disk.
    fn shown(&self, device: u64, inode: u64, state: &DiskState) -> Option<Shown> {
        let directory = &self.observer.directory;
        let ino = self
            .player
            .ino(directory.node_by_inode(inode).filter(|_| device == directory.device)?)
            .ok()?;
        let (node, geometry) = (state.node(ino), state.geometry());
        let (size, bytes) = match &node.content {
            NodeContent::File(file) if node.attributes.has_holes => {
                (file.len(), data_pages(state, ino, 0).len() as u64 * geometry.page())
            }
            NodeContent::File(file) => (file.len(), file.pages_used(geometry) * geometry.page()),
            NodeContent::Dir(_) => (BLOCK, BLOCK),
            NodeContent::Symlink(target) => {
                (self.shown_path(target.to_path_buf()).as_os_str().len() as u64, 0)
            }
            NodeContent::Special(_) => (0, 0),
        };
        let times = times_of(node.attributes).map(words_of);
        Some(Shown { inode: inode_number(ino), size, sectors: bytes / 512, times })
    }

    /// Answers a `stat` whose record is the argument `AT`.
    pub(crate) fn stat<const AT: usize>(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
    ) -> Answered {
        use libc::stat;
        if self.fail_look(lockstep.thread(), machine) || self.looks_outside(lockstep.thread()) {
            return Ok(());
        }
        edit_result::<{ size_of::<stat>() }>(lockstep.thread(), AT, |record| {
            let (device, inode) =
                (record.word(offset_of!(stat, st_dev)), record.word(offset_of!(stat, st_ino)));
            let Some(Shown { inode, size, sectors, times }) =
                self.shown(device, inode, &machine.disk.state)
            else {
                return;
            };
            record.set(offset_of!(stat, st_dev), &[libc::makedev(DEVICE.0, DEVICE.1), inode]);
            record.set(offset_of!(stat, st_size), &[size]);
            record.set(offset_of!(stat, st_blksize), &[BLOCK, sectors]);
            record.set(offset_of!(stat, st_atime), times[..3].as_flattened());
        })
    }

    pub(crate) fn statx(&mut self, lockstep: &mut Lockstep, machine: &mut Machine) -> Answered {
        use libc::statx;
        if self.fail_look(lockstep.thread(), machine) || self.looks_outside(lockstep.thread()) {
            return Ok(());
        }
        let alignment = lockstep.thread().int(3).cast_unsigned() & libc::STATX_DIOALIGN;
        edit_result::<{ size_of::<statx>() }>(lockstep.thread(), 4, |record| {
            let device = record.word(offset_of!(statx, stx_dev_major)).to_ne_bytes();
            let [major, minor] = [0, 1].map(|half| u32::from_ne_bytes(device.as_chunks().0[half]));
            let inode = record.word(offset_of!(statx, stx_ino));
            let Some(Shown { inode, size, sectors, times }) =
                self.shown(libc::makedev(major, minor), inode, &machine.disk.state)
            else {
                return;
            };
            let mask = libc::STATX_BASIC_STATS | libc::STATX_BTIME | alignment;
            record.set(offset_of!(statx, stx_mask), &[u64::from(mask) | BLOCK << 32]);
            record.set(offset_of!(statx, stx_ino), &[inode]);
            record.set(offset_of!(statx, stx_size), &[size]);
            record.set(offset_of!(statx, stx_blocks), &[sectors]);
            let [accessed, modified, changed, born] = times;
            record.set(
                offset_of!(statx, stx_atime),
                [accessed, born, changed, modified].as_flattened(),
            );
            record.set(
                offset_of!(statx, stx_dev_major),
                &[u64::from(DEVICE.0) | u64::from(DEVICE.1) << 32],
            );
            record.0[offset_of!(statx, stx_mnt_id)..].fill(0);
            let sector = if alignment == 0 { 0 } else { machine.disk.state.geometry().sector() };
            record.set(offset_of!(statx, stx_dio_mem_align), &[sector | sector << 32]);
        })
    }
}
