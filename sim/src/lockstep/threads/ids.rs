//! The ids that a process and its threads see in place of their real ones.

use std::io;

use super::traced::Thread;
use crate::supervisor::arch::sys;

/// Simulated ids start above the highest that Linux gives out, so they name no real process.
const FIRST_ID: i32 = 5_000_000;
/// How far apart the ids of a history's processes are. Their threads take those between.
const IDS_EACH: i32 = 100_000;

/// The id that a process sees as its own. Each process of a history has another, so one that finds
/// an old id in a lock file learns that its owner has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ProcessId(i32);

impl ProcessId {
    pub(crate) fn of_round(round: u32) -> Self {
        Self(FIRST_ID + IDS_EACH * round.min(10_000).cast_signed())
    }

    /// The id of the thread that was the `index`th to start. That of the first is the process's.
    pub(crate) fn thread(self, index: usize) -> i32 {
        self.0.saturating_add(i32::try_from(index).unwrap_or(i32::MAX))
    }
}

/// What a thread asks for with `clone` or `clone3`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CloneRequest {
    pub(crate) makes_thread: bool,
    /// Where the kernel writes the new thread's id, or 0.
    id_word: u64,
    /// The word that the kernel clears when the new thread ends, or 0.
    pub(crate) exit_word: u64,
}

impl CloneRequest {
    pub(crate) fn of(thread: &Thread) -> io::Result<Self> {
        let [first, _, id_word, exit_word, ..] = thread.arguments();
        let [flags, _, exit_word, id_word] = match thread.number() {
            sys::SYS_clone3 => thread.read_words(first)?,
            _ => [first, 0, exit_word, id_word],
        };
        let has = |flag: i32| flags & u64::from(flag.cast_unsigned()) != 0;
        Ok(Self {
            makes_thread: has(libc::CLONE_THREAD),
            id_word: if has(libc::CLONE_PARENT_SETTID) { id_word } else { 0 },
            exit_word: if has(libc::CLONE_CHILD_CLEARTID) { exit_word } else { 0 },
        })
    }

    /// Puts a simulated id in place of the real one that the kernel has told libc.
    pub(crate) fn show_id(self, parent: &Thread, id: i32) -> io::Result<()> {
        if self.id_word == 0 { Ok(()) } else { parent.write(self.id_word, &id.to_ne_bytes()) }
    }
}
