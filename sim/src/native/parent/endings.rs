//! Puts into words how a process ended that could not say so itself.

use std::fmt::Write;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;

use super::session::Session;
use crate::choice::key::Position;
use crate::lockstep::files::FileCalls;
use crate::lockstep::halt::Halt;
use crate::lockstep::process::Lockstep;
use crate::oracle::invariant::{BrokenInvariant, Invariant};
use crate::oracle::process::CLOSE_STEP;

/// How many threads a message lists.
const THREADS_SHOWN: usize = 16;

/// Which part of a test a process runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TestPart {
    Subject,
    Workload,
    Check,
}

impl TestPart {
    /// What it was doing at `position`, and the invariant that a failure of that breaks.
    fn activity(self, position: Position) -> (&'static str, Invariant) {
        match (self, position.step) {
            (Self::Check, _) => ("the check", Invariant::Check),
            (Self::Workload, _) => ("the workload", Invariant::Alive),
            (Self::Subject, 0) if position.round == 1 => ("creation", Invariant::Opens),
            (Self::Subject, 0) => ("recovery", Invariant::Opens),
            (Self::Subject, CLOSE_STEP) => ("closing", Invariant::Alive),
            (Self::Subject, _) => ("an operation", Invariant::Alive),
        }
    }
}

/// What a process has shown that may explain its end.
#[derive(Debug, Default)]
pub(super) struct LastWords {
    /// The last signal that it received, and where.
    signal: Option<(i32, String)>,
    /// The first panic of a thread other than the oracle's.
    panic: Option<String>,
}

impl LastWords {
    pub(super) fn note_signal(&mut self, signal: i32, place: String) {
        self.signal = Some((signal, place));
    }

    pub(super) fn note_panic(&mut self, text: &str) {
        self.panic.get_or_insert_with(|| text.to_owned());
    }

    /// A thread's panic breaks nothing by itself, since the program may have caught it.
    pub(super) fn warn_of_panic(&self, session: &Session) {
        if let Some((place, _)) = self.panic.as_ref().and_then(|panic| panic.split_once(": ")) {
            session.warn(format_args!("a background thread {place}, and the program went on"));
        }
    }

    pub(super) fn added_to(&self, mut broken: BrokenInvariant) -> BrokenInvariant {
        if let Some(panic) = &self.panic {
            let _ = write!(broken.message, "\nBefore that, another thread {panic}");
        }
        broken
    }

    /// The invariant that a process broke by ending in `halt`. The error is why it cannot be judged.
    pub(super) fn explain(
        &self,
        halt: Halt,
        (part, position): (TestPart, Position),
        lockstep: &mut Lockstep,
        files: &FileCalls,
    ) -> Result<BrokenInvariant, String> {
        let (activity, invariant) = part.activity(position);
        let what = match halt {
            Halt::Deadlock | Halt::Hung(_) if files.conduct.used_network => {
                return Err(format!(
                    "{activity} waits for the network, which a native test does not simulate. Test \
                     the storage code without it, or use `wreckon exec`:{}",
                    list_threads(lockstep, files)
                ));
            }
            Halt::Deadlock => format!("deadlocked:{}", list_threads(lockstep, files)),
            Halt::Hung(how) => format!("hung: it {how}:{}", list_threads(lockstep, files)),
            Halt::Ended(status) => {
                let mut what = match (status.code(), status.signal().unwrap_or(0)) {
                    (Some(code), _) => {
                        format!("exited with status {code}{}", files.place_of(lockstep.thread()))
                    }
                    (None, signal) => {
                        let name = Signal::try_from(signal).map_or("a signal", Signal::as_str);
                        // Without a sign of the signal it came from outside, as when memory runs out.
                        let Some((_, place)) = self.signal.as_ref().filter(|it| it.0 == signal)
                        else {
                            return Err(format!(
                                "{activity} was killed by {name} from outside the test"
                            ));
                        };
                        format!("was killed by {name}{place}")
                    }
                };
                for line in String::from_utf8_lossy(&files.conduct.printed).lines() {
                    let _ = write!(what, "\n  | {line}");
                }
                what
            }
            Halt::Unsupported(what) => {
                return Err(format!(
                    "{activity} {what}{}, which a native test cannot follow. `wreckon exec` tests \
                     whole programs",
                    files.place_of(lockstep.thread())
                ));
            }
            Halt::Failed(error) => {
                return Err(format!("{activity} could not be followed: {error}"));
            }
        };
        Ok(self.added_to(BrokenInvariant::new(invariant, format_args!("{activity} {what}"))))
    }
}

/// A line for each thread, with what it is doing and where.
fn list_threads(lockstep: &Lockstep, files: &FileCalls) -> String {
    let mut text = String::new();
    for (number, thread, activity) in lockstep.activities().take(THREADS_SHOWN) {
        let _ = write!(text, "\n  thread {number} {activity}{}", files.place_of(thread));
    }
    text
}
