//! A fault placed by hand.

use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use super::call_fault::CallFault;
use super::kinds::{Fault, Faults};
use crate::disk::call::Call;

/// A fault for [`Disk::inject`](crate::disk::Disk::inject), and the calls that it strikes. By
/// default it strikes the next call that it can.
///
/// | Fault | Calls that it can strike | What it does, given [`bytes`](Self::bytes) |
/// |---|---|---|
/// | `Eio` | all but locks and `len` | a write gets as far as their start; a sync fails as for `Fsync` |
/// | `Enospc` | those that need space | a write gets as far as their start |
/// | `Short` | reads and writes | stops at their start, or is interrupted if that is no progress |
/// | `Fsync` | syncs | leaves the pages that they touch unwritten (by default, all) |
/// | `Lie` | syncs | |
/// | `Flip` | reads | flips the lowest bit of the first of them, in this read only |
/// | `Misdirect` | writes | lands at their start (by default, nowhere) |
///
/// The other faults are crashes, which strike no call: see
/// [`Disk::crash`](crate::disk::Disk::crash).
///
/// ```
/// use wreckon_sim::disk::{Call, Disk, Injection};
/// use wreckon_sim::Fault;
///
/// let disk = Disk::new();
/// disk.inject(Injection::new(Fault::Eio).call(Call::Write).path("log").nth(2));
/// let log = disk.fs().create("log")?;
/// assert!(log.write_all_at(b"first", 0).is_ok());
/// assert!(log.write_all_at(b"second", 5).is_err());
/// assert!(log.write_all_at(b"third", 5).is_ok());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Injection {
    fault: Fault,
    call: Option<Call>,
    path: Option<PathBuf>,
    /// How many more matching calls to let pass before the first is struck.
    skip: u64,
    /// How many more matching calls to strike.
    times: u64,
    bytes: Range<u64>,
}

impl Injection {
    /// Strikes the next call that `fault` can.
    #[must_use]
    pub fn new(fault: Fault) -> Self {
        Self { fault, call: None, path: None, skip: 0, times: 1, bytes: 0..u64::MAX }
    }

    /// Matches only calls of this kind.
    #[must_use]
    pub fn call(mut self, call: Call) -> Self {
        self.call = Some(call);
        self
    }

    /// Matches only calls on this path, or on anything below it.
    #[must_use]
    pub fn path(mut self, path: impl AsRef<Path>) -> Self {
        self.path = Some(normalized(path.as_ref()));
        self
    }

    /// Starts at the `n`th matching call, counting from 1.
    #[must_use]
    pub fn nth(mut self, n: u64) -> Self {
        self.skip = n.saturating_sub(1);
        self
    }

    /// Strikes this many matching calls in a row, instead of one.
    #[must_use]
    pub fn times(mut self, times: u64) -> Self {
        self.times = times;
        self
    }

    /// Strikes every matching call, until [`Disk::heal`](crate::disk::Disk::heal).
    #[must_use]
    pub fn lasting(self) -> Self {
        self.times(u64::MAX)
    }

    /// Aims at these bytes of the file.
    #[must_use]
    pub fn bytes(mut self, bytes: Range<u64>) -> Self {
        self.bytes = bytes;
        self
    }

    /// Counts a call if it matches, and strikes it if its turn has come.
    pub(crate) fn offer(
        &mut self,
        call: Call,
        path: Option<&Path>,
        eligible: Faults,
    ) -> Option<CallFault> {
        let fails_sync = self.fault == Fault::Eio && eligible.contains(Fault::Fsync);
        let fault = if fails_sync { Fault::Fsync } else { self.fault };
        let under =
            |wanted: &PathBuf| path.is_some_and(|path| normalized(path).starts_with(wanted));
        let matches = eligible.contains(fault)
            && self.call.is_none_or(|wanted| wanted == call)
            && self.path.as_ref().is_none_or(under);
        if !matches || self.times == 0 {
            return None;
        }
        if self.skip > 0 {
            self.skip -= 1;
            return None;
        }
        self.times -= 1;
        Some(CallFault { fault, aim: Some(self.bytes.clone()) })
    }
}

/// `path` without a leading `/` or `./`.
pub(crate) fn normalized(path: &Path) -> PathBuf {
    path.components()
        .filter(|part| !matches!(part, Component::RootDir | Component::CurDir))
        .collect()
}
