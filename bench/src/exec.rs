//! `wreckon exec`: crash states a second, and the cost of tracing.

use std::path::Path;
use std::process::Command;

use wreckon_sim::exec::Exec;
use wreckon_sim::{Fault, Verdict};

use crate::race::{Lap, Result, race, rate};

const STATES: u32 = 1500;
/// A check that does as little as a program can. The shell's own `true` would start none.
pub(crate) const CHECK: &str = "exec /bin/true";
const FURTHER_FILES: u32 = 1000;
const FURTHER_FILE_LEN: u32 = 28_000;
const WRITES: u32 = 20_000;

/// `log N` appends, syncs and acknowledges N records. `writes N FILE` makes N writes of 512 bytes,
/// and puts the seconds that they took in FILE.
const PROGRAM: &str = r#"
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **arguments) {
    long record[64] = {0};
    int fd = open("log", O_WRONLY | O_CREAT | O_TRUNC, 0644), logs = count == 3;
    double began = now();
    while (record[0]++ < atol(arguments[2])) {
        if (write(fd, record, logs ? 64 : 512) < 0) return 1;
        if (logs && (fsync(fd) < 0 || write(1, "ok\n", 3) < 0)) return 1;
    }
    return !logs && fprintf(fopen(arguments[3], "w"), "%f", now() - began) < 0;
}
"#;

fn succeed(command: &mut Command) -> Result {
    let name = command.get_program().display().to_string();
    let status = command.status().map_err(|error| format!("cannot run {name}: {error}"))?;
    if status.success() { Ok(()) } else { Err(format!("{name} failed").into()) }
}

/// Builds the program with debug information, and gives its path.
pub(crate) fn build(dir: &Path) -> Result<String> {
    std::fs::write(dir.join("program.c"), PROGRAM)?;
    succeed(Command::new("cc").args(["-g", "-O1", "-o", "program", "program.c"]).current_dir(dir))?;
    Ok(dir.join("program").display().to_string())
}

/// Crash states a second on one job, for the whole search with its setup and its traced run.
#[expect(clippy::cast_precision_loss, reason = "counts here are far below 2^53")]
fn search(program: &str, setup: &str) -> Result<f64> {
    let test = Exec::new(format!("'{program}' log 300"), CHECK).setup(setup);
    let report = test.jobs(1).max_states(STATES.into()).run();
    if report.verdict != Verdict::Pass || report.crash_states < (STATES / 2).into() {
        return Err(report.to_string().into());
    }
    Ok(report.crash_states as f64 / report.seconds)
}

pub(crate) fn states(dir: &Path) -> Result<Vec<Lap>> {
    let program = build(dir)?;
    let start_check = |_| succeed(Command::new("/bin/sh").args(["-c", CHECK]));
    let mut floor = || rate(STATES as usize, || (0..STATES).try_for_each(start_check));
    race(3, &mut [&mut || search(&program, "true"), &mut floor])
}

pub(crate) fn large(dir: &Path) -> Result<Vec<Lap>> {
    let (program, len) = (build(dir)?, FURTHER_FILES * FURTHER_FILE_LEN);
    let setup = format!("head -c {len} /dev/urandom | split -b {FURTHER_FILE_LEN} -a 3");
    race(3, &mut [&mut || search(&program, &setup), &mut || search(&program, "true")])
}

pub(crate) fn trace(dir: &Path) -> Result<Vec<Lap>> {
    let (program, seconds) = (build(dir)?, dir.join("seconds"));
    let run = format!("'{program}' writes {WRITES} '{}'", seconds.display());
    let timed = |work: &dyn Fn() -> Result| {
        work()?;
        let taken: f64 = std::fs::read_to_string(&seconds)?.parse()?;
        std::fs::remove_file(&seconds)?;
        Ok(f64::from(WRITES) / taken)
    };
    let ours = || {
        let report = Exec::new(&run, "true").faults(Fault::Kill).max_states(1).run();
        if report.verdict == Verdict::Pass { Ok(()) } else { Err(report.to_string().into()) }
    };
    let shell = |prefix| {
        succeed(Command::new("sh").args(["-c", &format!("{prefix} {run}")]).current_dir(dir))
    };
    race(
        5,
        &mut [
            &mut || timed(&ours),
            &mut || timed(&|| shell("strace -f -o /dev/null")),
            &mut || timed(&|| shell("")),
        ],
    )
}
