//! Answers the oracle of a supervised process, by the methods that would answer it in process.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex};

use serde::Serialize;

use super::endings::LastWords;
use crate::disk::calls::trace::{CallSite, SourceLine, SourceSite};
use crate::lockstep::files::FileCalls;
use crate::lockstep::halt::Halt;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::Thread;
use crate::native::mailbox::Mailbox;
use crate::native::protocol::{Finished, LeftMappings, Notice, Request, Task};
use crate::oracle::process::ProcessRun;
use crate::oracle::reached::reached;
use crate::supervisor::locks::lock;

/// No message is longer, unless the process has overwritten its own memory.
const MESSAGE_MAX: usize = 64 << 20;

/// The supervisor's end of the connection to one process.
pub(super) struct Connection<'a> {
    process: &'a ProcessRun,
    task: Task,
    mailbox: &'a Mailbox,
}

impl<'a> Connection<'a> {
    pub(super) fn new(process: &'a ProcessRun, task: Task, mailbox: &'a Mailbox) -> Self {
        // The last process may have been killed with notices waiting.
        mailbox.take();
        Self { process, task, mailbox }
    }

    /// Acts on the notices that have come since the last call.
    pub(super) fn take_notices(&self) -> io::Result<()> {
        let (process, bytes) = (self.process, self.mailbox.take());
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let notice;
            (notice, rest) = postcard::take_from_bytes(rest).map_err(io::Error::other)?;
            match notice {
                Notice::Decided { key, bound, value } => {
                    process.machine.lock().run.choices.ask(key, bound, |_| value);
                }
                Notice::BeginStep(step) => process.begin_step(step),
                Notice::Reached(mark) => reached(interned(mark)),
            }
        }
        Ok(())
    }

    /// Deals with the request at which the current thread is stopped. Gives what the process says if
    /// it is over.
    pub(super) fn answer_request(
        &self,
        lockstep: &mut Lockstep,
        files: &mut FileCalls,
        last_words: &mut LastWords,
    ) -> Result<Option<Finished>, Halt> {
        self.take_notices()?;
        let (process, [address, len, ..]) = (self.process, lockstep.thread().arguments());
        let mut message = vec![0; usize::try_from(len).unwrap_or(usize::MAX).min(MESSAGE_MAX)];
        lockstep.thread().read(address, &mut message)?;
        let request = postcard::from_bytes(&message).map_err(io::Error::other)?;
        if matches!(request, Request::Note { .. } | Request::CallsSince(_) | Request::Finished(_)) {
            files.record_stores(lockstep.now(), &mut process.machine.lock())?;
        }
        let thread = lockstep.thread();
        match request {
            Request::Task => reply(thread, &self.task),
            Request::Flush => reply(thread, &()),
            Request::Decide { key, bound, value } => {
                reply(thread, &process.machine.lock().run.choices.ask(key, bound, |_| value))
            }
            Request::Note { site, what, text } => {
                let site = site.map_or(CallSite::None, source_site);
                reply(thread, &process.note(site, what, || text.to_owned()))
            }
            Request::NextStep(step) => reply(thread, &process.next_step(step)),
            Request::Pause => {
                thread.answer(0);
                let machine = &mut *process.machine.lock();
                if let Some(text) = lockstep.offer_pause(&mut machine.run) {
                    machine.note_wait(CallSite::None, text, None);
                }
                Ok(())
            }
            Request::Settle => {
                thread.answer(0);
                lockstep.settle();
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
                    let (of_files, fixed) =
                        (files.conduct.mapped_files, files.conduct.fixed_mappings.clone());
                    reply(thread, &LeftMappings { of_files, fixed })?;
                }
                return Ok(Some(finished));
            }
        }?;
        Ok(None)
    }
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
