//! Crash states a second under `.native()`, beside the least that a forked check can cost, and how
//! fast its time passes.
//!
//! A native test starts its binary again and runs it up to the test. So each round of either side is
//! a process of its own, which does nothing else and prints its rate.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use wreckon_sim::{Aftermath, CrashTest, Run, Verdict, reached};

use crate::race::{Lap, Result, race, rate};

const RECORDS: usize = 16;
const RECORD_LEN: usize = 512;
const SEEDS: u64 = 600;
const FLOOR_STATES: usize = 5000;
const IDLE_SECONDS: usize = 100;

/// Which side a process of the benchmark runs.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Side {
    Native,
    Floor,
    Idle,
}

pub(crate) fn states(_: &Path) -> Result<Vec<Lap>> {
    race(5, &mut [&mut || in_own_process("native"), &mut || in_own_process("floor")])
}

pub(crate) fn idle(_: &Path) -> Result<Vec<Lap>> {
    race(
        3,
        &mut [&mut || in_own_process("idle"), &mut || {
            rate(1, || {
                beat(1);
                Ok(())
            })
        }],
    )
}

fn in_own_process(side: &str) -> Result<f64> {
    let output = Command::new(std::env::current_exe()?).args(["--native-side", side]).output()?;
    let printed = String::from_utf8_lossy(&output.stdout).trim().parse();
    printed.map_err(|_| String::from_utf8_lossy(&output.stderr).into())
}

/// Runs one round of `side` on one core, and prints its rate.
pub(crate) fn run_side(side: Side) -> Result {
    let mut core = CpuSet::new();
    core.set(sched_getcpu());
    sched_setaffinity(None, &core)?;
    let rate = match side {
        Side::Native => native()?,
        Side::Floor => floor()?,
        Side::Idle => simulated_idling()?,
    };
    println!("{rate}");
    Ok(())
}

/// Appends records to a log, and syncs each.
pub(crate) fn append(run: &Run<u8>, records: usize) -> Result {
    let mut log = File::create("log")?;
    File::open(".")?.sync_all()?;
    for record in (1..=u8::MAX).cycle().take(records) {
        log.write_all(&[record; RECORD_LEN])?;
        log.sync_data()?;
        run.ack(record);
    }
    Ok(())
}

pub(crate) fn check(after: &Aftermath<u8>) -> Result {
    let log = fs::read("log").unwrap_or_default();
    let mut records = log.chunks(RECORD_LEN);
    let whole = after.acked().iter().all(|&record| records.next() == Some(&[record; RECORD_LEN]));
    if whole { Ok(()) } else { Err("a record is missing".into()) }
}

/// The whole search is timed: its start, the control run and the workloads as well as the checks.
#[expect(clippy::cast_precision_loss, reason = "counts here are far below 2^53")]
fn native() -> Result<f64> {
    let test = CrashTest::new(|run| append(run, RECORDS), check).native().seeds(SEEDS).jobs(1);
    let mut states = 0;
    let searches = rate(1, || {
        let report = test.run();
        states = report.crash_states;
        if report.verdict == Verdict::Pass { Ok(()) } else { Err(report.to_string().into()) }
    })?;
    Ok(searches * states as f64)
}

/// Has three threads wake every 100 ms, for so many seconds.
fn beat(seconds: usize) {
    let beats = || (0..seconds * 10).for_each(|_| thread::sleep(Duration::from_millis(100)));
    thread::scope(|threads| (0..3).for_each(|_| drop(threads.spawn(beats))));
}

/// Simulated seconds a second. The whole search is timed, and only the processes of its seeds count.
#[expect(clippy::cast_precision_loss, reason = "counts here are far below 2^53")]
fn simulated_idling() -> Result<f64> {
    let workload = |_: &Run<()>| {
        beat(IDLE_SECONDS);
        reached("idled");
        Ok(())
    };
    let test = CrashTest::new(workload, |_| Ok(())).native().rounds(1).seeds(10).jobs(1);
    let mut processes = 0;
    let each = rate(IDLE_SECONDS, || {
        let report = test.run();
        processes = report.reached.get("idled").copied().unwrap_or(0);
        if report.verdict == Verdict::Violation || processes == 0 {
            Err(report.to_string().into())
        } else {
            Ok(())
        }
    })?;
    Ok(each * processes as f64)
}

/// Writes the log in memory, forks, reads it in the fork, and removes it.
#[expect(unsafe_code, reason = "a bare fork")]
fn floor() -> Result<f64> {
    let dir = tempfile::tempdir_in("/dev/shm")?;
    std::env::set_current_dir(&dir)?;
    let log = [1; RECORDS * RECORD_LEN / 2];
    rate(FLOOR_STATES, || {
        for _ in 0..FLOOR_STATES {
            fs::write("log", log)?;
            let mut status = 1;
            // SAFETY: this process has one thread, and `status` outlives the call that sets it.
            unsafe {
                match libc::fork() {
                    0 => libc::_exit(fs::read("log").map_or(1, |read| (read != log).into())),
                    child => libc::waitpid(child, &raw mut status, 0),
                };
            }
            fs::remove_file("log")?;
            if status != 0 {
                return Err("the fork did not read what was written".into());
            }
        }
        Ok(())
    })
}
