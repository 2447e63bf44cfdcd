//! `stat` and its like, without what would differ from run to run: times, inode numbers and free space.

use std::mem::offset_of;

use super::FileCalls;
use crate::disk::calls::machine::Machine;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskState, NodeContent};
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::Thread;
use crate::lockstep::time::instant::SimulatedTime;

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
    /// For what is not a file. A link's own size is unknown here, and is left as it is.
    size: Option<u64>,
    sectors: u64,
    time: [u64; 2],
}

impl Shown {
    fn of(state: &DiskState, ino: Ino) -> Self {
        let node = state.node(ino);
        let (size, bytes) = match &node.content {
            NodeContent::File(file) => {
                (None, file.pages_used(state.geometry()) * state.geometry().page())
            }
            NodeContent::Dir(_) => (Some(BLOCK), BLOCK),
            NodeContent::Symlink(_) | NodeContent::Special(_) => (None, 0),
        };
        let time = node.attributes.modified.unwrap_or(SimulatedTime::START.nanoseconds());
        let time = [time.div_euclid(1_000_000_000), time.rem_euclid(1_000_000_000)]
            .map(i64::cast_unsigned);
        Self { inode: inode_number(ino), size, sectors: bytes / 512, time }
    }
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
    pub(crate) fn describe_disk(&mut self, lockstep: &mut Lockstep, _: &mut Machine) -> Answered {
        edit_result::<{ size_of::<libc::statfs>() }>(lockstep.thread(), 1, |record| {
            let kind = libc::EXT4_SUPER_MAGIC.cast_unsigned();
            // Up to `f_fsid`: the type, the block size, three counts of blocks and two of inodes.
            record.set(0, &[kind, BLOCK, BLOCKS, BLOCKS / 2, BLOCKS / 2, BLOCKS, BLOCKS / 2, 0]);
        })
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

    /// What to show of the node that has this real number, if it is on the disk.
    fn shown(&self, device: u64, inode: u64, state: &DiskState) -> Option<Shown> {
        let directory = &self.observer.directory;
        let node = directory.node_by_inode(inode).filter(|_| device == directory.device)?;
        Some(Shown::of(state, self.player.ino(node).ok()?))
    }

    /// Answers a `stat` whose record is the argument `AT`.
    pub(crate) fn stat<const AT: usize>(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
    ) -> Answered {
        use libc::stat;
        edit_result::<{ size_of::<stat>() }>(lockstep.thread(), AT, |record| {
            let (device, inode) =
                (record.word(offset_of!(stat, st_dev)), record.word(offset_of!(stat, st_ino)));
            let Some(Shown { inode, size, sectors, time }) =
                self.shown(device, inode, &machine.disk.state)
            else {
                return;
            };
            record.set(offset_of!(stat, st_dev), &[libc::makedev(DEVICE.0, DEVICE.1), inode]);
            record.set(offset_of!(stat, st_size), size.as_slice());
            record.set(offset_of!(stat, st_blksize), &[BLOCK, sectors]);
            record.set(offset_of!(stat, st_atime), [time; 3].as_flattened());
        })
    }

    pub(crate) fn statx(&mut self, lockstep: &mut Lockstep, machine: &mut Machine) -> Answered {
        use libc::statx;
        edit_result::<{ size_of::<statx>() }>(lockstep.thread(), 4, |record| {
            let device = record.word(offset_of!(statx, stx_dev_major)).to_ne_bytes();
            let [major, minor] = [0, 1].map(|half| u32::from_ne_bytes(device.as_chunks().0[half]));
            let inode = record.word(offset_of!(statx, stx_ino));
            let Some(Shown { inode, size, sectors, time }) =
                self.shown(libc::makedev(major, minor), inode, &machine.disk.state)
            else {
                return;
            };
            let mask = libc::STATX_BASIC_STATS | libc::STATX_BTIME;
            record.set(offset_of!(statx, stx_mask), &[u64::from(mask) | BLOCK << 32]);
            record.set(offset_of!(statx, stx_ino), &[inode]);
            record.set(offset_of!(statx, stx_size), size.as_slice());
            record.set(offset_of!(statx, stx_blocks), &[sectors]);
            record.set(offset_of!(statx, stx_atime), [time; 4].as_flattened());
            record.set(
                offset_of!(statx, stx_dev_major),
                &[u64::from(DEVICE.0) | u64::from(DEVICE.1) << 32],
            );
            record.0[offset_of!(statx, stx_mnt_id)..].fill(0);
        })
    }
}
