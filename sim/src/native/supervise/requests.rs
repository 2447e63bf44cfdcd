//! Answers the oracle of a supervised process, by the methods that would answer it in process.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex};

use serde::Serialize;

use super::endings::LastWords;
use super::files::FileCalls;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::{CallSite, SourceLine, SourceSite};
use crate::native::mailbox::Mailbox;
use crate::native::protocol::{Finished, Note, Notice, Request, Supervision, Task};
use crate::oracle::process::ProcessRun;
use crate::oracle::reached::reached;
use crate::supervisor::locks::lock;
use crate::supervisor::lockstep::process::{Halt, Lockstep};
use crate::supervisor::lockstep::thread::Thread;

/// No message is longer, unless the process has overwritten its own memory.
const MESSAGE_MAX: usize = 64 << 20;

/// The supervisor's end of the connection to one process.
pub(super) struct Connection<'a> {
    process: &'a ProcessRun,
    task: Task,
    mailbox: &'a Mailbox,
    supervision: Supervision,
    /// How many bytes of the notices in the mailbox have been taken.
    taken: usize,
    has_passed: bool,
}

impl<'a> Connection<'a> {
    pub(super) fn new(
        process: &'a ProcessRun,
        task: Task,
        mailbox: &'a Mailbox,
        supervision: Supervision,
    ) -> io::Result<Self> {
        mailbox.notices.clear();
        mailbox.task.clear();
        mailbox.task.add(&postcard::to_stdvec(&task).map_err(io::Error::other)?);
        Ok(Self { process, task, mailbox, supervision, taken: 0, has_passed: false })
    }

    /// Tells the process, before it runs, whether its notes and pauses can wait for its next stop.
    /// They cannot if other threads might run, if it might read the time without a system call, or
    /// if stores to a mapping might have to come first.
    pub(super) fn prepare_turn(
        &self,
        machine: &Machine,
        lockstep: &Lockstep,
        files: &FileCalls<'_>,
    ) {
        let can_wait = lockstep.has_one_thread()
            && self.supervision == Supervision::Plain
            && !files.has_mapped_files()
            && machine.exceeded.is_none();
        self.mailbox.set_trace_len(can_wait.then_some(machine.trace.len()));
    }

    /// Acts on the notices that have come since the last call.
    pub(super) fn take_notices(&mut self, lockstep: &mut Lockstep) -> Result<(), Halt> {
        let (process, bytes) = (self.process, self.mailbox.notices.read_from(self.taken));
        self.taken += bytes.len();
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let notice;
            (notice, rest) = postcard::take_from_bytes(rest).map_err(io::Error::other)?;
            match notice {
                Notice::Decided { key, bound, value } => {
                    process.machine.lock().choices.ask(key, bound, |_| value);
                }
                Notice::BeginStep(step) => process.begin_step(step),
                Notice::Reached(mark) => reached(interned(mark)),
                Notice::Note(note) => _ = add_note(process, note),
                Notice::Passed => self.has_passed = true,
                Notice::Pause => lockstep.pause_alone(&mut process.machine.lock())?,
            }
        }
        Ok(())
    }

    /// Takes the last notices of a process that cannot go on. It may have ended because it is done.
    pub(super) fn end(&mut self, lockstep: &mut Lockstep, halt: Halt) -> Result<Finished, Halt> {
        self.take_notices(lockstep)?;
        if self.has_passed { Ok(Ok(Vec::new())) } else { Err(halt) }
    }

    /// Deals with the request at which the current thread is stopped. Gives what the process says if
    /// it is over.
    pub(super) fn answer_request(
        &mut self,
        lockstep: &mut Lockstep,
        files: &mut FileCalls<'_>,
        last_words: &mut LastWords,
    ) -> Result<Option<Finished>, Halt> {
        self.take_notices(lockstep)?;
        self.mailbox.notices.clear();
        self.taken = 0;
        let (process, [address, len, ..]) = (self.process, lockstep.thread().arguments());
        let mut message = vec![0; usize::try_from(len).unwrap_or(usize::MAX).min(MESSAGE_MAX)];
        lockstep.thread().read(address, &mut message)?;
        let request = postcard::from_bytes(&message).map_err(io::Error::other)?;
        if matches!(request, Request::Note(_) | Request::CallsSince(_) | Request::Finished(_)) {
            files.record_stores(lockstep.now(), &mut process.machine.lock())?;
        }
        let thread = lockstep.thread();
        match request {
            Request::Task => reply(thread, &self.task),
            Request::Flush => reply(thread, &()),
            Request::Decide { key, bound, value } => {
                reply(thread, &process.machine.lock().choices.ask(key, bound, |_| value))
            }
            Request::Note(note) => reply(thread, &add_note(process, note)),
            Request::NextStep(step) => reply(thread, &process.next_step(step)),
            Request::Pause => {
                thread.answer(0);
                lockstep.offer_pause(&mut process.machine.lock());
                Ok(())
            }
            Request::Witnesses => reply(thread, &process.witnesses()),
            Request::Struck => reply(thread, &process.struck()),
            Request::CallsSince(first) => {
                reply(thread, &(process.calls_since(first), process.trace_len()))
            }
            Request::FailedCall => reply(thread, &process.failed_call()),
            Request::FailedCallExplains(error) => {
                reply(thread, &process.failed_call_explains(&error.into()))
            }
            Request::Panicked(text) => {
                last_words.note_panic(text);
                reply(thread, &())
            }
            Request::Finished(finished) => {
                // A check is killed here, and needs no reply.
                if !self.task.checks {
                    reply(thread, &files.has_mapped_files())?;
                }
                return Ok(Some(finished));
            }
        }?;
        Ok(None)
    }
}

fn add_note(process: &ProcessRun, Note { site, what, text }: Note<'_>) -> usize {
    process.note(site.map_or(CallSite::None, source_site), what, || text.to_owned())
}

fn reply(thread: &mut Thread, value: &impl Serialize) -> io::Result<()> {
    let bytes = postcard::to_stdvec(value).map_err(io::Error::other)?;
    let [_, _, address, room, ..] = thread.arguments();
    if !bytes.is_empty() && bytes.len() as u64 <= room {
        thread.write(address, &bytes)?;
    }
    thread.answer((bytes.len() as u64).cast_signed());
    Ok(())
}

fn source_site((file, line): (&str, u32)) -> CallSite {
    CallSite::Source(Arc::new(SourceSite {
        line: SourceLine { file: file.into(), line },
        caller: None,
    }))
}

/// A mark is a literal in the process that set it, so there are few, and each is kept for good.
fn interned(mark: &str) -> &'static str {
    static MARKS: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut marks = lock(&MARKS);
    marks.get(mark).copied().unwrap_or_else(|| {
        let mark = &*String::leak(mark.to_owned());
        marks.insert(mark);
        mark
    })
}
