//! The listing of directories, in an order that the seed decides, as a real file system's hash does.
//!
//! A name's hash is also its position. How far a listing has come is kept as the position of the
//! real open directory, so `dup`, `telldir` and `seekdir` need nothing of us.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::FileCalls;
use super::metadata::inode_number;
use super::transfers::answer_and_move;
use crate::disk::calls::machine::Machine;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskState, NodeContent, SpecialFile};
use crate::lockstep::answers::waiting::by_kernel;
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::supervisor::files::paths::{CallTarget, TracedPath};

/// The bytes of a `linux_dirent64` before its name.
const ENTRY_HEADER: usize = 19;
/// How many bits of a name's hash make its position. On some kernels, a directory in
/// memory can seek no further than 32 bits reach.
const POSITION_BITS: u32 = 31;
/// The position after the last name. Those of `.` and `..` are 0 and 1.
const END: u64 = 2 + (1 << POSITION_BITS);

impl FileCalls {
    pub(crate) fn list(&mut self, lockstep: &mut Lockstep, machine: &mut Machine) -> Answered {
        let thread = lockstep.thread();
        let (fd, buffer, room) =
            (thread.int(0), thread.arguments()[1], thread.int(2).cast_unsigned());
        if self.fail_look(thread, machine) {
            return Ok(());
        }
        let place = self.observer.directory.locate(**thread, &CallTarget::Fd(fd));
        let Ok(Some(TracedPath { name, found: Some((node, real)), .. })) = place else {
            return by_kernel(lockstep);
        };
        let (directory, description) =
            (self.player.ino(node).map_err(std::io::Error::from)?, thread.description(fd)?);
        let start = description.position;
        let (state, seed) = (&machine.disk.state, machine.run.choices.seed().0);
        let is_readable = real.nlink() > 0 && description.reads();
        let Some(entries) = state.entries(directory).filter(|_| is_readable) else {
            return by_kernel(lockstep);
        };
        let position =
            |name: &OsStr| 2 + (!xxh3_64_with_seed(name.as_bytes(), seed) >> (64 - POSITION_BITS));
        let named = entries.iter().map(|(name, &ino)| (position(name), &**name, ino));
        let parent = name.parent().and_then(|it| state.find(it).ok()).unwrap_or(Ino::ROOT);
        let dots = [(0, OsStr::new("."), directory), (1, OsStr::new(".."), parent)];
        let mut unread: Vec<_> = named.chain(dots).filter(|entry| entry.0 >= start).collect();
        unread.sort_unstable();
        let (mut bytes, mut reached) = (Vec::new(), start);
        for (index, &(position, name, ino)) in unread.iter().enumerate() {
            // A listing cannot go on from between two names that have the same position.
            let tied = unread[index..].iter().take_while(|entry| entry.0 == position);
            if bytes.len() + tied.map(|entry| entry_len(entry.1)).sum::<usize>() > room as usize {
                break;
            }
            reached = unread.get(index + 1).map_or(END, |next| next.0);
            bytes.extend(entry(name, ino, reached, state));
        }
        if bytes.is_empty() {
            thread.answer(if unread.is_empty() { 0 } else { (-libc::EINVAL).into() });
            return Ok(());
        }
        thread.write(buffer, &bytes)?;
        Ok(answer_and_move(thread, bytes.len(), Some(reached))?)
    }
}

fn entry_len(name: &OsStr) -> usize {
    (ENTRY_HEADER + name.len() + 1).next_multiple_of(8)
}

/// One `linux_dirent64`, after which the listing goes on at `next`.
fn entry(name: &OsStr, ino: Ino, next: u64, state: &DiskState) -> Vec<u8> {
    let kind = match state.node(ino).content {
        NodeContent::File(_) => libc::DT_REG,
        NodeContent::Dir(_) => libc::DT_DIR,
        NodeContent::Symlink(_) => libc::DT_LNK,
        NodeContent::Special(SpecialFile::Fifo) => libc::DT_FIFO,
        NodeContent::Special(SpecialFile::Socket) => libc::DT_SOCK,
    };
    let (inode, len) = (inode_number(ino).to_ne_bytes(), entry_len(name));
    let len_field = u16::try_from(len).unwrap_or(u16::MAX).to_ne_bytes();
    let mut bytes =
        [&inode[..], &next.to_ne_bytes(), &len_field, &[kind], name.as_bytes()].concat();
    bytes.resize(len, 0);
    bytes
}
