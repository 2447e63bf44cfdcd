//! Answers the oracle of a supervised process, by the methods that would answer it in process.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex};

use serde::Serialize;

use super::endings::LastWords;
use super::files::FileCalls;
use crate::disk::calls::trace::{CallSite, SourceLine, SourceSite};
use crate::native::protocol::{Finished, Notice, Request, Task};
use crate::oracle::process::ProcessRun;
use crate::oracle::reached::reached;
use crate::supervisor::locks::lock;
use crate::supervisor::lockstep::process::Lockstep;
use crate::supervisor::lockstep::thread::Thread;

/// No message is longer, unless the process has overwritten its own memory.
const MESSAGE_MAX: usize = 64 << 20;

/// Deals with the message at which the current thread is stopped. Gives what the process says if
/// it is over.
pub(super) fn answer_request(
    process: &ProcessRun,
    task: &Task,
    lockstep: &mut Lockstep,
    files: &mut FileCalls<'_>,
    last_words: &mut LastWords,
) -> io::Result<Option<Finished>> {
    let [address, len, notices_len, ..] = lockstep.thread().arguments();
    let size = |len| usize::try_from(len).map_or(MESSAGE_MAX, |len: usize| len.min(MESSAGE_MAX));
    let mut message = vec![0; size(len)];
    lockstep.thread().read(address, &mut message)?;
    let (mut notices, request) = message.split_at(size(notices_len.min(len)));
    while !notices.is_empty() {
        let (notice, rest) = postcard::take_from_bytes(notices).map_err(io::Error::other)?;
        take_notice(process, &notice);
        notices = rest;
    }
    let request = postcard::from_bytes(request).map_err(io::Error::other)?;
    if matches!(request, Request::Note { .. } | Request::CallsSince(_) | Request::Finished(_)) {
        files.record_stores(lockstep.now(), &mut process.machine.lock())?;
    }
    let thread = lockstep.thread();
    match request {
        Request::Task => reply(thread, task),
        Request::Flush => reply(thread, &()),
        Request::Decide { key, bound, value } => {
            reply(thread, &process.machine.lock().choices.ask(key, bound, |_| value))
        }
        Request::Note { site, what, text } => reply(
            thread,
            &process.note(site.map_or(CallSite::None, source_site), what, || text.to_owned()),
        ),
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
            return reply(thread, &files.has_mapped_files()).map(|()| Some(finished));
        }
    }?;
    Ok(None)
}

fn take_notice(process: &ProcessRun, notice: &Notice<'_>) {
    match *notice {
        Notice::Decided { key, bound, value } => {
            process.machine.lock().choices.ask(key, bound, |_| value);
        }
        Notice::BeginStep(step) => process.begin_step(step),
        Notice::Reached(mark) => reached(interned(mark)),
    }
}

fn reply(thread: &mut Thread, value: &impl Serialize) -> io::Result<()> {
    let bytes = postcard::to_stdvec(value).map_err(io::Error::other)?;
    let [.., address, room, _] = thread.arguments();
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
