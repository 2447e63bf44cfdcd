//! A supervised process's end of the [protocol](crate::native::protocol).
//!
//! A replay makes more requests than a seed does. So a short request allocates nothing, or the two
//! would give the code under test different addresses.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde::de::DeserializeOwned;
use smallvec::SmallVec;

use super::inheritance::inheritance;
use crate::choice::key::{DecisionKey, Position};
use crate::disk::calls::trace::{CallSite, EventKind};
use crate::disk::faults::kinds::Faults;
use crate::lockstep::process::SUPERVISOR_CALL;
use crate::native::protocol::{Notice, Request};
use crate::oracle::excuses::CallSummary;
use crate::oracle::invariant::brief;
use crate::oracle::panics::{guard, payload_text, wrap_hook};
use crate::oracle::subject::{Error, error_chain};
use crate::oracle::supervised::{Supervisor, set_supervisor};
use crate::supervisor::locks::lock;

/// No notice is longer.
const NOTICE_MAX: usize = 512;
/// Requests and replies up to these lengths fit on the stack.
const SHORT_REQUEST: usize = NOTICE_MAX;
const SHORT_REPLY: usize = 256;

/// Is held while a notice is posted. No thread is stopped meanwhile.
static POSTING: Mutex<()> = Mutex::new(());
/// Whether a script overrules what this process samples.
static SCRIPTED: AtomicBool = AtomicBool::new(false);
/// The length of the trace when the supervisor last told it.
static TRACE_LEN: AtomicUsize = AtomicUsize::new(0);

/// Sends `request`, and gives the reply.
#[expect(unsafe_code, reason = "a system call of our own")]
pub(super) fn request<T: DeserializeOwned>(request: &Request<'_>) -> T {
    let message = SmallVec::<[u8; SHORT_REQUEST]>::new();
    let message = postcard::to_extend(request, message).expect("a request is plain data");
    let mut reply = SmallVec::from_buf([0; SHORT_REPLY]);
    // The supervisor is about to empty the mailbox.
    drop(lock(&POSTING));
    loop {
        // SAFETY: the supervisor reads the message, and writes at most `reply.len()` bytes.
        let len = unsafe {
            let (bytes, len) = (message.as_ptr(), message.len());
            libc::syscall(SUPERVISOR_CALL, bytes, len, reply.as_mut_ptr(), reply.len())
        };
        let len = usize::try_from(len).expect("the supervisor is there");
        if let Some(reply) = reply.get(..len) {
            return postcard::from_bytes(reply).expect("each request is answered with its type");
        }
        reply.resize(len, 0);
    }
}

fn post(notice: &Notice<'_>) {
    let try_post = || {
        let (_posting, mut bytes) = (lock(&POSTING), [0; NOTICE_MAX]);
        postcard::to_slice(notice, &mut bytes).is_ok_and(|bytes| inheritance().mailbox.add(bytes))
    };
    if !try_post() {
        request::<()>(&Request::Flush);
        try_post();
    }
}

pub(super) fn set_scripted(scripted: bool) {
    SCRIPTED.store(scripted, Ordering::Relaxed);
}

/// Tells the supervisor of a decision for which `value` was sampled, and gives its final value.
pub(super) fn relay_decision(key: DecisionKey, bound: u64, value: u64) -> u64 {
    if SCRIPTED.load(Ordering::Relaxed) {
        return request(&Request::Decide { key, bound, value });
    }
    post(&Notice::Decided { key, bound, value });
    value
}

/// Has the oracle of every fork turn to the supervisor, and sends it the panics of other threads.
pub(super) fn connect_oracle() {
    set_supervisor(&Connection);
    // The oracle wraps the hook at its first guard. That must not happen a second time, in a fork.
    let _ = guard(|| ());
    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(|at| format!(" at {}:{}", at.file(), at.line()));
        let text =
            format!("panicked{}: {}", place.unwrap_or_default(), payload_text(panic.payload()));
        request::<()>(&Request::Panicked(&brief(text, 400)));
    }));
    wrap_hook();
}

#[derive(Debug)]
struct Connection;

impl Supervisor for Connection {
    fn witnesses(&self) -> Option<Vec<Position>> {
        request(&Request::Witnesses)
    }

    fn struck(&self) -> Faults {
        request(&Request::Struck)
    }

    fn failed_call(&self) -> Option<String> {
        request(&Request::FailedCall)
    }

    fn trace_len(&self) -> usize {
        TRACE_LEN.load(Ordering::Relaxed)
    }

    fn calls_since(&self, first: usize) -> CallSummary {
        let (calls, len) = request(&Request::CallsSince(first));
        TRACE_LEN.store(len, Ordering::Relaxed);
        calls
    }

    fn failed_call_explains(&self, error: &Error) -> bool {
        let texts: Vec<_> = error_chain(error).map(ToString::to_string).collect();
        request(&Request::FailedCallExplains(&texts.join("\n")))
    }

    fn begin_step(&self, step: u32) {
        post(&Notice::BeginStep(step));
    }

    fn next_step(&self, step: u32) -> Option<u32> {
        if SCRIPTED.load(Ordering::Relaxed) {
            request(&Request::NextStep(step))
        } else {
            step.checked_add(1)
        }
    }

    fn note(&self, site: &CallSite, what: EventKind, text: &str) -> usize {
        let site = if let CallSite::Code(at) = site { Some((at.file(), at.line())) } else { None };
        let index = request(&Request::Note { site, what, text });
        TRACE_LEN.store(index + 1, Ordering::Relaxed);
        index
    }

    fn pause(&self) {
        request::<()>(&Request::Pause);
    }

    fn settle(&self) {
        request::<()>(&Request::Settle);
    }

    fn reached(&self, mark: &str) {
        post(&Notice::Reached(&mark[..mark.floor_char_boundary(NOTICE_MAX - 8)]));
    }
}
