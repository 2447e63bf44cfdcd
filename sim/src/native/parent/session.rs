//! One native search from start to end: the started binary, and what all its jobs share.

use std::collections::BTreeSet;
use std::fmt;
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::second_copy::{OUTPUT_FILE, Origin, TEMPORARY_DIR, age_of_thread, start_origin};
use crate::lockstep::files::{Conduct, Landmarks, WARNINGS_MAX};
use crate::native::protocol::{Addresses, Supervision};
use crate::native::rerun::NativeCall;
use crate::oracle::invariant::brief;
use crate::supervisor::locks::lock;
use crate::supervisor::scratch::ScratchDir;

/// What a job starts with.
#[derive(Debug)]
pub(super) struct NewJob {
    /// A fork of the origin.
    pub(crate) process: i32,
    /// A directory that does not exist yet.
    pub(crate) disk: PathBuf,
    pub(super) supervision: Supervision,
}

#[derive(Debug, Default)]
struct Findings {
    warnings: BTreeSet<String>,
    /// Those that the first job met, which makes the control run.
    first_warnings: BTreeSet<String>,
    /// The reasons for which processes could not be followed.
    refusals: BTreeSet<String>,
    /// The first thing that a process did which is not simulated.
    unsimulated: Option<String>,
}

#[derive(Debug)]
pub(in crate::native) struct Session {
    /// The origin and the directory, until the session is closed. The origin goes first.
    resources: Mutex<Option<(Origin, ScratchDir)>>,
    pub(crate) addresses: Addresses,
    pub(super) landmarks: Landmarks,
    /// How much processor time a thread may use without a system call.
    pub(super) timeout: Duration,
    closing: AtomicBool,
    pub(super) reads_cycle_counter: AtomicBool,
    /// How many jobs have been started, and how many of them are still there.
    jobs: Mutex<(u64, u64)>,
    job_ended: Condvar,
    findings: Mutex<Findings>,
}

impl Session {
    /// Starts the test's binary, and waits until it has come to `call`.
    pub(in crate::native) fn start(call: &NativeCall, timeout: Duration) -> io::Result<Self> {
        // It may have to wait for whatever this thread has waited for on its way here.
        let (scratch, patience) =
            (ScratchDir::new()?, timeout.saturating_add(age_of_thread().unwrap_or_default()));
        let (origin, addresses) = match start_origin(call, scratch.path(), false, patience) {
            Err(error)
                if error.kind() != io::ErrorKind::TimedOut
                    && call.follows_searches_in_process() =>
            {
                start_origin(call, scratch.path(), true, patience)
            }
            started => started,
        }?;
        let output = scratch.path().join(OUTPUT_FILE).metadata().map(|it| (it.dev(), it.ino()))?;
        let temporary = scratch.path().join(TEMPORARY_DIR).into();
        let Addresses { disk_descriptor, path_buffers, .. } = addresses;
        Ok(Self {
            landmarks: Landmarks { disk_descriptor, path_buffers, output, temporary },
            resources: Mutex::new(Some((origin, scratch))),
            addresses,
            timeout,
            closing: false.into(),
            reads_cycle_counter: false.into(),
            jobs: Mutex::default(),
            job_ended: Condvar::new(),
            findings: Mutex::default(),
        })
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }

    /// Counts a new job, which must call [`end_job`](Self::end_job) even if this fails.
    pub(super) fn begin_job(&self) -> io::Result<NewJob> {
        let mut jobs = lock(&self.jobs);
        *jobs = (jobs.0 + 1, jobs.1 + 1);
        let mut resources = lock(&self.resources);
        let (origin, scratch) = resources.as_mut().ok_or(io::ErrorKind::Interrupted)?;
        let mut id = [0; 4];
        origin.socket.write_all(&[0])?;
        origin.socket.read_exact(&mut id)?;
        let disk = scratch.path().join(format!("job-{:06}", jobs.0));
        let supervision = if jobs.0 == 1 || self.reads_cycle_counter.load(Ordering::Relaxed) {
            Supervision::WithCycleCounter
        } else {
            Supervision::Plain
        };
        match i32::from_ne_bytes(id) {
            error @ ..=0 => Err(io::Error::from_raw_os_error(-error)),
            process => Ok(NewJob { process, disk, supervision }),
        }
    }

    pub(super) fn end_job(&self) {
        lock(&self.jobs).1 -= 1;
        self.job_ended.notify_all();
    }

    pub(crate) fn warn(&self, warning: impl fmt::Display) {
        let is_first_job = lock(&self.jobs).0 == 1;
        let Findings { warnings, first_warnings, .. } = &mut *lock(&self.findings);
        warnings.insert(brief(warning, 1000));
        // Keeping the first in order makes the result the same for any number of jobs.
        if warnings.len() > WARNINGS_MAX {
            warnings.pop_last();
        }
        if is_first_job {
            first_warnings.clone_from(warnings);
        }
    }

    pub(super) fn note_conduct(&self, conduct: &Conduct) {
        conduct.warnings.iter().for_each(|warning| self.warn(warning));
        let first = &mut lock(&self.findings).unsimulated;
        *first = first.take().or_else(|| conduct.unsimulated.clone());
    }

    /// The warning about the first thing that a process did which is not simulated.
    pub(crate) fn unsimulated(&self) -> Option<String> {
        lock(&self.findings).unsimulated.clone()
    }

    pub(super) fn note_refusal(&self, reason: &str) {
        lock(&self.findings).refusals.insert(reason.to_owned());
    }

    /// Which seeds ran beyond a violation depends on the jobs, and so would their warnings. A search
    /// that was not `complete` therefore gets only those of its control run.
    pub(in crate::native) fn warnings(&self, complete: bool) -> Vec<String> {
        let Findings { warnings, first_warnings, .. } = &*lock(&self.findings);
        if complete { warnings } else { first_warnings }.iter().cloned().collect()
    }

    /// The refusal that the `reason` of an inconclusive report quotes, if any.
    pub(in crate::native) fn refusal_in(&self, reason: &str) -> Option<String> {
        lock(&self.findings).refusals.iter().find(|it| reason.contains(*it)).cloned()
    }

    /// Stops the jobs, waits until their processes have gone, and removes the directory.
    pub(in crate::native) fn close(&self) {
        self.closing.store(true, Ordering::Relaxed);
        let jobs = self.job_ended.wait_while(lock(&self.jobs), |jobs| jobs.1 > 0);
        let _jobs = jobs.unwrap_or_else(PoisonError::into_inner);
        drop(lock(&self.resources).take());
    }
}
