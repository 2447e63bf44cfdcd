//! Follows one real process from its start to its end.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::endings::{LastWords, TestPart};
use super::fork_server::ForkServer;
use super::job::{Job, add_effort};
use super::requests::Connection;
use crate::choice::key::DecisionKind;
use crate::disk::calls::machine::{LimitExceeded, Machine};
use crate::disk::calls::trace::CallSite;
use crate::disk::crash::outcome::ProcessEnding;
use crate::lockstep::files::syncs::OwedSync;
use crate::lockstep::files::{Conduct, FileCalls};
use crate::lockstep::halt::Halt;
use crate::lockstep::process::{Lockstep, ProcessSettings, Turn};
use crate::lockstep::syscall_table;
use crate::lockstep::time::delays::{RESTARTS, Timing, decided};
use crate::lockstep::time::instant::SimulatedTime;
use crate::native::protocol::{Finished, HistorySoFar, Task};
use crate::oracle::invariant::BrokenInvariant;
use crate::oracle::process::{ProcessRole, ProcessRun};

/// How long after one process has finished the next starts, unless a decision says otherwise.
const RESTART_TIME: Duration = Duration::from_secs(1);
/// What a process, a call and the finding of a spin cost, in the events that bound shrinking and
/// experiments. That gives them several times as long as they have in process.
const PROCESS_EFFORT: u64 = 100;
const CALL_EFFORT: u64 = 6;
const SPIN_EFFORT: u64 = 20;

/// What a process starts from, besides its disk.
#[derive(Clone, Debug)]
pub(super) struct ProcessStart {
    /// The process that holds its promises. `None` for the first of a history.
    pub(super) server: Option<Rc<ForkServer>>,
    pub(crate) promises: HistorySoFar,
    pub(crate) now: SimulatedTime,
    /// When the process before it crashed.
    pub(super) crashed: Option<SimulatedTime>,
    /// The sync of a write that was under way. A power loss can prevent it, but a kill cannot.
    pub(crate) owed: Option<OwedSync>,
    /// The files outside the disk that its history has written.
    pub(super) written_outside: Rc<BTreeSet<PathBuf>>,
}

#[derive(Debug)]
pub(super) enum Outcome {
    /// It broke nothing. For each index in the trace, this has what the next
    /// process starts from after a crash there.
    Finished(Vec<(usize, ProcessStart)>),
    Broken(BrokenInvariant),
    /// It did something that cannot be followed, which this sentence tells.
    Unsupported(String),
}

/// Runs one process on the disk of `process`, whose trace gets its calls.
pub(super) fn supervise(
    job: &mut Job,
    process: &ProcessRun,
    start: &ProcessStart,
    part: TestPart,
) -> io::Result<Outcome> {
    let session = job.session().clone();
    let mut machine = process.machine.lock();
    if let Some(owed) =
        start.owed.as_ref().filter(|_| process.after != Some(ProcessEnding::PowerLoss))
    {
        owed.finish(&mut machine);
    }
    let (thread, id) = job.fork(start.server.as_deref(), &machine.disk.state)?;
    let (now, timeout, call_limit) = (
        start_time(&mut machine, start, part, process.is_control),
        session.timeout,
        machine.disk.state.settings.call_limit,
    );
    let timing = match process.role {
        _ if part == TestPart::Check => Timing::Instant,
        ProcessRole::Workload { .. } if !process.is_control => Timing::Adverse,
        _ => Timing::Gentle,
    };
    let mut lockstep = Lockstep::new(
        thread,
        ProcessSettings { now, id, timeout, call_limit, timing, is_quiet: syscall_table::is_quiet },
    );
    let mut files = FileCalls::new(
        job.image.path(),
        &machine.disk.state,
        session.landmarks.clone(),
        job.stacks.clone(),
        &start.written_outside,
    )?;
    let connection =
        Connection::new(process, task(process, &mut machine, start, part), &job.mailbox);
    drop(machine);

    let (mut last_words, mut times) = (LastWords::default(), Vec::new());
    let result = loop {
        let turn = take_turn(process, &connection, &mut lockstep, &mut files, &mut last_words);
        times.resize(process.machine.lock().run.trace.len(), lockstep.now());
        match turn {
            Ok(None) if session.is_closing() => return Err(io::ErrorKind::Interrupted.into()),
            Ok(None) => {}
            Ok(Some(finished)) => break Ok(finished),
            Err(halt) => break connection.take_notices().map(|()| Err(halt))?,
        }
    };
    session.note_conduct(&files.conduct);
    let usage = lockstep.usage();
    add_effort(PROCESS_EFFORT + CALL_EFFORT * usage.calls + SPIN_EFFORT * usage.spins);
    session.reads_cycle_counter.fetch_or(usage.read_cycle_counter, Ordering::Relaxed);
    if usage.timed_out && result.is_err() {
        process.machine.lock().run.exceeded = Some(LimitExceeded::Time);
    } else if usage.timed_out {
        session.warn(
            "a thread ran for so long without a system call, in a loop that never repeats itself, \
             that real time had to decide when it gave way, so a seed may not repeat its run",
        );
    }
    let indices = match result {
        Ok(Err(_)) | Err(Halt::Ended(_)) if let Some(path) = &files.conduct.read_back => {
            return Ok(Outcome::Unsupported(format!(
                "it failed after looking at {}, which it had written outside its current directory. \
                 Only that directory is the disk, and other files do not last from one process to the \
                 next. Use relative paths, or `tempdir_in(\".\")` inside the test",
                path.display()
            )));
        }
        Ok(Ok(indices)) => indices,
        Ok(Err(broken)) => return Ok(Outcome::Broken(last_words.added_to(broken))),
        Err(halt) => {
            let position = process.machine.lock().position();
            let explained = last_words.explain(halt, (part, position), &mut lockstep, &files);
            return Ok(explained.map_or_else(Outcome::Unsupported, Outcome::Broken));
        }
    };
    last_words.warn_of_panic(&session);
    if part == TestPart::Check {
        return Ok(Outcome::Finished(Vec::new()));
    }
    let (now, Conduct { owed_syncs, written_outside, .. }) =
        (lockstep.now().after(RESTART_TIME), files.conduct);
    let server = Some(job.keep(ForkServer::after(lockstep.into_thread(), process.round)));
    let (promises, written_outside) = (HistorySoFar::Timeline(0), Rc::new(written_outside));
    let next = ProcessStart { server, promises, now, crashed: None, owed: None, written_outside };
    Ok(Outcome::Finished(timeline(&indices, &times, owed_syncs, &next)))
}

fn task(process: &ProcessRun, machine: &mut Machine, start: &ProcessStart, part: TestPart) -> Task {
    Task {
        promises: start.promises.clone(),
        checks: part == TestPart::Check,
        round: process.round,
        role: process.role,
        after: process.after,
        earlier: process.earlier,
        steps: (*process.steps.start(), *process.steps.end()),
        first_of_its_kind: process.first_of_its_kind,
        is_control: process.is_control,
        seed: machine.run.choices.seed(),
        entropy: machine.run.choices.entropy().below(u64::MAX),
        scripted: machine.run.choices.follows_script(),
    }
}

/// Lets the process run until it needs something, and sees to that.
fn take_turn(
    process: &ProcessRun,
    connection: &Connection<'_>,
    lockstep: &mut Lockstep,
    files: &mut FileCalls,
    last_words: &mut LastWords,
) -> Result<Option<Finished>, Halt> {
    let mut machine = process.machine.lock();
    match lockstep.next(&mut machine.run)? {
        turn @ (Turn::Call | Turn::QuietCall) => {
            syscall_table::answer(lockstep, files, &mut machine, turn)?;
        }
        Turn::Resumed => files.end_sync(lockstep, &mut machine)?,
        Turn::Signal(signal) => last_words.note_signal(signal, files.place_of(lockstep.thread())),
        Turn::Request => {
            drop(machine);
            return connection.answer_request(lockstep, files, last_words);
        }
    }
    Ok(None)
}

/// When a process starts.
fn start_time(
    machine: &mut Machine,
    start: &ProcessStart,
    part: TestPart,
    is_control: bool,
) -> SimulatedTime {
    let Some(crashed) = start.crashed.filter(|_| !is_control) else { return start.now };
    let (run, bound) = (&mut machine.run, 1 + RESTARTS.len() as u64);
    let key = run.position.part(DecisionKind::Restart, (part == TestPart::Check).into());
    // It takes no entropy, so that it leaves the rest of a seed as it is.
    let sampled =
        xxh3_64_with_seed(&run.position.round.to_le_bytes(), run.choices.seed().0) % bound;
    let Some(delay) = decided(&RESTARTS, run.choices.ask(key, bound, |_| sampled)) else {
        return start.now;
    };
    machine.note_wait(CallSite::None, delay.text, None);
    crashed.after(delay.length)
}

/// What the next process starts from after a crash at each event, of which `times` has the time.
/// `indices` are those at which the promises change, and `owed` those at which a sync is owed.
fn timeline(
    indices: &[usize],
    times: &[SimulatedTime],
    owed: Vec<(usize, OwedSync)>,
    next: &ProcessStart,
) -> Vec<(usize, ProcessStart)> {
    let mut owed: BTreeMap<_, _> = owed.into_iter().collect();
    let start = |(index, &time)| {
        let entry = indices.partition_point(|&from| from <= index).saturating_sub(1);
        let (promises, owed) = (HistorySoFar::Timeline(entry), owed.remove(&index));
        (index, ProcessStart { promises, crashed: Some(time), owed, ..next.clone() })
    };
    times.iter().enumerate().map(start).collect()
}
