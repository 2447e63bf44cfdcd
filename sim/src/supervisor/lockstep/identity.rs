//! What a process learns about itself and its machine: ids, cores and random numbers.

use std::io;

use super::process::{Lockstep, ThreadState};
use super::thread::Thread;
use crate::disk::calls::machine::Machine;

/// How many cores the process sees.
const CORES: u32 = 2;
/// Simulated ids start above the highest that Linux gives out, so they name no real process.
const FIRST_ID: i32 = 5_000_000;
/// How far apart the ids of a history's processes are. Their threads take those between.
const IDS_EACH: i32 = 100_000;
/// The most random bytes that one call gets.
const RANDOM_MAX: usize = 1 << 25;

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
    pub(super) makes_thread: bool,
    /// Where the kernel writes the new thread's id, or 0.
    id_word: u64,
    /// The word that the kernel clears when the new thread ends, or 0.
    pub(super) exit_word: u64,
}

impl CloneRequest {
    pub(crate) fn of(thread: &Thread) -> io::Result<Self> {
        let [first, _, id_word, exit_word, ..] = thread.arguments();
        let [flags, _, exit_word, id_word] = match thread.number() {
            libc::SYS_clone3 => thread.read_words(first)?,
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

impl Lockstep {
    /// Answers the current call if it asks for an id, the cores or random bytes, or sends a signal.
    pub(super) fn serve_identity(&mut self, machine: &mut Machine) -> io::Result<bool> {
        let (id, current) = (self.id, self.current);
        let thread = self.thread();
        let [first, second, third, ..] = thread.arguments();
        let result = match thread.number() {
            libc::SYS_getpid | libc::SYS_getpgrp | libc::SYS_getpgid | libc::SYS_getsid => {
                id.0.into()
            }
            libc::SYS_gettid => id.thread(current).into(),
            libc::SYS_getppid => 1,
            libc::SYS_getrandom => return self.give_random(machine, first, second).map(|()| true),
            libc::SYS_sched_getaffinity => {
                thread.write_words(third, [(1 << CORES) - 1])?;
                8
            }
            libc::SYS_getcpu => {
                for address in [first, second].into_iter().filter(|&address| address != 0) {
                    thread.write(address, &0_u32.to_ne_bytes())?;
                }
                0
            }
            // The supervisor decides where and when threads run, and finds them by their group.
            libc::SYS_sched_setaffinity
            | libc::SYS_sched_setscheduler
            | libc::SYS_sched_setparam
            | libc::SYS_sched_getscheduler
            | libc::SYS_setpriority
            | libc::SYS_ioprio_set
            | libc::SYS_setpgid
            | libc::SYS_setsid => 0,
            libc::SYS_kill | libc::SYS_tkill => return self.send_signal(0),
            libc::SYS_tgkill => return self.send_signal(1),
            // With these the kernel would write the core's number into memory, or wait unseen.
            // Their users fall back on ordinary calls.
            libc::SYS_rseq | libc::SYS_futex_waitv => (-libc::ENOSYS).into(),
            _ => return Ok(false),
        };
        thread.answer(result);
        self.keep_turn();
        Ok(true)
    }

    /// Answers the current call with `len` bytes from the seed, at `address`.
    pub(crate) fn give_random(
        &mut self,
        machine: &mut Machine,
        address: u64,
        len: u64,
    ) -> io::Result<()> {
        let mut bytes = vec![0; usize::try_from(len).map_or(RANDOM_MAX, |it| it.min(RANDOM_MAX))];
        if !bytes.is_empty() {
            machine.random(&mut bytes);
            self.thread().write(address, &bytes)?;
        }
        self.thread().answer((bytes.len() as u64).cast_signed());
        self.keep_turn();
        Ok(())
    }

    /// Sends a signal to the thread whose simulated id is the argument `target`. The signal is the
    /// argument after that. No other process exists, as far as the program can tell.
    fn send_signal(&mut self, target: usize) -> io::Result<bool> {
        let (id, signal) = (self.thread().int(target), self.thread().arguments()[target + 1]);
        let mut index = usize::try_from(i64::from(id) - i64::from(self.id.0)).unwrap_or(usize::MAX);
        if self.thread().number() == libc::SYS_kill && (index == 0 || id == 0) {
            // A signal to the process may go to any thread.
            index = self.current;
        }
        let Some(receiver) = self.threads.get(index).filter(|it| it.state != ThreadState::Gone)
        else {
            self.thread().fail(libc::ESRCH);
            return Ok(true);
        };
        let [process, tid] =
            [receiver.traced.process, receiver.traced.tid].map(|id| id.cast_unsigned().into());
        self.thread().replace_call(libc::SYS_tgkill, [process, tid, signal, 0, 0, 0]);
        if self.thread().complete()? == 0 && signal != 0 {
            self.interrupt_wait(index)?;
        }
        Ok(true)
    }
}
