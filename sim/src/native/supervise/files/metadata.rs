//! `stat` and the listing of directories, without what would differ from run to run: times, inode
//! numbers, free space and the order of names.

use std::ffi::OsStr;
use std::io;
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::failures::{fail_if_struck, raw_errno};
use super::{FileCalls, origin_of};
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskState, NodeContent};
use crate::supervisor::lockstep::clock::SimulatedTime;
use crate::supervisor::lockstep::process::Lockstep;
use crate::supervisor::lockstep::thread::Thread;
use crate::supervisor::trace::paths::CallTarget;

/// The device that the disk seems to be: its major and minor number.
const DEVICE: (u32, u32) = (259, 77);
const BLOCK: u64 = 4096;
/// The size that the disk seems to have, in blocks: 1 TiB, of which half is free.
const BLOCKS: u64 = 1 << 28;
/// How much memory the machine seems to have.
const MEMORY: u64 = 8 << 30;
/// The bytes of a `linux_dirent64` before its name.
const ENTRY_HEADER: usize = 19;

/// The names of a directory that have yet to be read, the next one last.
#[derive(Debug)]
pub(super) struct Listing {
    directory: Ino,
    unread: Vec<(Arc<OsStr>, Ino)>,
}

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
fn inode_number(ino: Ino) -> u64 {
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

/// Makes an `fstat`, or the `statx` that stands for one, through a borrowed descriptor, which spares
/// a stop. Tells whether it did.
#[expect(unsafe_code, reason = "the process gets the very bytes that the kernel gives")]
fn stat_in_its_place<const N: usize>(thread: &Thread, record: &mut Record<N>) -> bool {
    let [_, path, flags, mask, ..] = thread.arguments();
    let is_statx = thread.number() == libc::SYS_statx && N == size_of::<libc::statx>();
    let is_of_descriptor = if is_statx {
        thread.int(2) & libc::AT_EMPTY_PATH != 0 && thread.peek(path) == Some(0)
    } else {
        thread.number() == libc::SYS_fstat && N == size_of::<libc::stat>()
    };
    let Some(file) = is_of_descriptor.then(|| thread.tracee().borrow(thread.int(0))).flatten()
    else {
        return false;
    };
    let (descriptor, bytes) = (file.as_raw_fd(), record.0.as_mut_ptr());
    // SAFETY: the record is as long as what the call writes.
    let result = unsafe {
        if is_statx {
            libc::syscall(libc::SYS_statx, descriptor, c"".as_ptr(), flags, mask, bytes)
        } else {
            libc::syscall(libc::SYS_fstat, descriptor, bytes)
        }
    };
    result == 0
}

/// Has the kernel make the current call, and lets `edit` change the record at the argument `index`.
fn edit_result<const N: usize>(
    thread: &mut Thread,
    index: usize,
    edit: impl FnOnce(&mut Record<N>),
) -> io::Result<()> {
    let (address, mut record) = (thread.arguments()[index], Record([0; N]));
    if stat_in_its_place(thread, &mut record) {
        edit(&mut record);
        let result = thread.write(address, &record.0).map_or(-libc::EFAULT, |()| 0);
        thread.answer(result.into());
        return Ok(());
    } else if thread.complete()? < 0 {
        return Ok(());
    }
    thread.read(address, &mut record.0)?;
    edit(&mut record);
    thread.write(address, &record.0)
}

impl FileCalls<'_> {
    /// Serves the current call, and says so, if it asks about a file or lists a directory.
    pub(super) fn serve_metadata(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
    ) -> io::Result<bool> {
        let thread = lockstep.thread();
        match thread.number() {
            libc::SYS_stat | libc::SYS_lstat | libc::SYS_fstat => {
                self.stat(thread, 1, &machine.state)?;
            }
            libc::SYS_newfstatat => self.stat(thread, 2, &machine.state)?,
            libc::SYS_statx => self.statx(thread, &machine.state)?,
            libc::SYS_statfs | libc::SYS_fstatfs => {
                edit_result::<{ size_of::<libc::statfs>() }>(thread, 1, |record| {
                    let kind = libc::EXT4_SUPER_MAGIC.cast_unsigned();
                    // Up to `f_fsid`: the type, the block size, three counts of blocks and two of inodes.
                    record.set(
                        0,
                        &[kind, BLOCK, BLOCKS, BLOCKS / 2, BLOCKS / 2, BLOCKS, BLOCKS / 2, 0],
                    );
                })?;
            }
            libc::SYS_sysinfo => {
                edit_result::<{ size_of::<libc::sysinfo>() }>(thread, 0, |record| {
                    record.0.fill(0);
                    record.set(offset_of!(libc::sysinfo, totalram), &[MEMORY, MEMORY / 2]);
                    record.set(offset_of!(libc::sysinfo, mem_unit), &[1]);
                })?;
            }
            libc::SYS_getdents64 => return self.list(thread, machine),
            libc::SYS_lseek => {
                self.listings.remove(&thread.int(0));
                lockstep.keep_turn();
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// What to show of the node that has this real number, if it is on the disk.
    fn shown(&self, device: u64, inode: u64, state: &DiskState) -> Option<Shown> {
        let directory = &self.observer.directory;
        let node = directory.node_by_inode(inode).filter(|_| device == directory.device)?;
        Some(Shown::of(state, self.player.ino(node).ok()?))
    }

    fn stat(&self, thread: &mut Thread, index: usize, state: &DiskState) -> io::Result<()> {
        use libc::stat;
        edit_result::<{ size_of::<stat>() }>(thread, index, |record| {
            let (device, inode) =
                (record.word(offset_of!(stat, st_dev)), record.word(offset_of!(stat, st_ino)));
            let Some(Shown { inode, size, sectors, time }) = self.shown(device, inode, state)
            else {
                return;
            };
            record.set(offset_of!(stat, st_dev), &[libc::makedev(DEVICE.0, DEVICE.1), inode]);
            record.set(offset_of!(stat, st_size), size.as_slice());
            record.set(offset_of!(stat, st_blksize), &[BLOCK, sectors]);
            record.set(offset_of!(stat, st_atime), [time; 3].as_flattened());
        })
    }

    fn statx(&self, thread: &mut Thread, state: &DiskState) -> io::Result<()> {
        use libc::statx;
        edit_result::<{ size_of::<statx>() }>(thread, 4, |record| {
            let device = record.word(offset_of!(statx, stx_dev_major)).to_ne_bytes();
            let [major, minor] = [0, 1].map(|half| u32::from_ne_bytes(device.as_chunks().0[half]));
            let inode = record.word(offset_of!(statx, stx_ino));
            let Some(Shown { inode, size, sectors, time }) =
                self.shown(libc::makedev(major, minor), inode, state)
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

    /// Answers a `getdents64` on the disk. The order of the names is one that the seed decides, as a
    /// real file system's hash decides it.
    fn list(&mut self, thread: &mut Thread, machine: &mut Machine) -> io::Result<bool> {
        let ([_, buffer, ..], descriptor) = (thread.arguments(), thread.int(0));
        let place = self.observer.directory.locate(thread.tracee(), &CallTarget::Fd(descriptor));
        let Ok(Some(place)) = place else { return Ok(false) };
        let Some((node, _)) = place.found.filter(|(_, metadata)| metadata.is_dir()) else {
            return Ok(false);
        };
        let directory = self.player.ino(node)?;
        if self.listings.get(&descriptor).is_none_or(|listing| listing.directory != directory) {
            if machine.injector.may_bring(Fault::Eio) {
                let (origin, _) = origin_of(&self.caller(thread), &place.name);
                if let Some(errno) = fail_if_struck(machine, &origin, Call::List, Fault::Eio.into())
                {
                    thread.fail(raw_errno(errno));
                    return Ok(true);
                }
            }
            let entries = machine.state.entries(directory).into_iter().flatten();
            let mut unread: Vec<_> = entries.map(|(name, &ino)| (name.clone(), ino)).collect();
            unread.sort_by_cached_key(|(name, _)| {
                xxh3_64_with_seed(name.as_bytes(), machine.choices.seed().0)
            });
            unread.extend(["..", "."].map(|name| (OsStr::new(name).into(), directory)));
            self.listings.insert(descriptor, Listing { directory, unread });
        }
        let Some(Listing { unread, .. }) = self.listings.get_mut(&descriptor) else {
            return Ok(false);
        };
        let (mut bytes, room) = (Vec::new(), usize::try_from(thread.int(2)).unwrap_or(0));
        while let Some((name, ino)) =
            unread.pop_if(|(name, _)| bytes.len() + entry_len(name) <= room)
        {
            bytes.extend(entry(&name, ino, &machine.state));
        }
        match thread.write(buffer, &bytes) {
            _ if bytes.is_empty() && !unread.is_empty() => thread.fail(libc::EINVAL),
            Ok(()) => thread.answer((bytes.len() as u64).cast_signed()),
            Err(_) => thread.fail(libc::EFAULT),
        }
        Ok(true)
    }
}

fn entry_len(name: &OsStr) -> usize {
    (ENTRY_HEADER + name.len() + 1).next_multiple_of(8)
}

/// One `linux_dirent64`.
fn entry(name: &OsStr, ino: Ino, state: &DiskState) -> Vec<u8> {
    let kind = match state.node(ino).content {
        NodeContent::File(_) => libc::DT_REG,
        NodeContent::Dir(_) => libc::DT_DIR,
        NodeContent::Symlink(_) => libc::DT_LNK,
        NodeContent::Special(_) => libc::DT_UNKNOWN,
    };
    let (inode, len) = (inode_number(ino).to_ne_bytes(), entry_len(name));
    let len_field = u16::try_from(len).unwrap_or(u16::MAX).to_ne_bytes();
    // The second field is a position to seek to, which may be any number.
    let mut bytes = [&inode[..], &inode, &len_field, &[kind], name.as_bytes()].concat();
    bytes.resize(len, 0);
    bytes
}
