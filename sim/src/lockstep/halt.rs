//! Why a process in lockstep cannot go on.

use std::io;
use std::process::ExitStatus;

/// What the answering of a system call gives.
pub(crate) type Answered = Result<(), Halt>;

#[derive(Debug)]
pub(crate) enum Halt {
    Ended(ExitStatus),
    /// Every thread waits, and none has a deadline.
    Deadlock,
    /// It runs without getting anywhere. The text completes "it ...".
    Hung(String),
    /// It did something that cannot be made deterministic. The text completes "it ...".
    Unsupported(String),
    /// The supervisor could not do its work.
    Failed(io::Error),
}

impl From<io::Error> for Halt {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}
