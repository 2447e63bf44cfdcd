//! The replay files that a release wrote for native tests go on failing.
//!
//! A file numbers its thread switches by the system calls of the code below, so that code is part of
//! the fixture, and must not change either.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use wreckon_sim::{Aftermath, CrashTest, Fault, Faults, Replay, Result, Run, Verdict};

use crate::support::{read_or_empty, sync_dir, violation};

fn new_log() -> Result<File> {
    let log = File::options().append(true).create(true).open("log")?;
    sync_dir()?;
    Ok(log)
}

fn all_are_in_the_log(after: &Aftermath<u8>) -> Result {
    let log = read_or_empty("log")?;
    assert!(after.acked().iter().all(|entry| log.contains(entry)));
    Ok(())
}

fn missing_sync(broken: bool) -> CrashTest {
    let workload = move |run: &Run<u8>| {
        let mut log = new_log()?;
        for entry in 1..=3 {
            log.write_all(&[entry])?;
            if !broken || entry != 2 {
                log.sync_data()?;
            }
            run.ack(entry);
        }
        Ok(())
    };
    CrashTest::new(workload, all_are_in_the_log)
}

/// The broken one tries a failed sync again.
fn failed_sync(broken: bool) -> CrashTest {
    let workload = move |run: &Run<u8>| {
        let mut log = new_log()?;
        for entry in 1..=3 {
            log.write_all(&[entry])?;
            log.sync_data().or_else(|error| if broken { log.sync_data() } else { Err(error) })?;
            run.ack(entry);
        }
        Ok(())
    };
    CrashTest::new(workload, all_are_in_the_log).faults(Faults::CRASHES | Fault::Fsync)
}

/// A thread of the broken one relies on another's sync, which may have begun before its own write.
fn race(broken: bool) -> CrashTest {
    let workload = move |run: &Run<u8>| {
        let (log, syncing) = (new_log()?, Mutex::new(()));
        let commit = |entry| {
            // Opening, copying and closing descriptors must not shift the switches.
            let mut own = log.try_clone().unwrap();
            drop(File::open("log").unwrap());
            own.write_all(&[entry]).unwrap();
            if let Ok(_leader) = syncing.try_lock() {
                own.sync_data().unwrap();
            } else {
                let _follower = syncing.lock().unwrap();
                if !broken {
                    own.sync_data().unwrap();
                }
            }
            run.ack(entry);
        };
        thread::scope(|threads| (1..=2).for_each(|it| drop(threads.spawn(move || commit(it)))));
        Ok(())
    };
    CrashTest::new(workload, all_are_in_the_log)
}

/// After a minute without work, a thread rewrites the log. The broken one does so in place.
fn pause(broken: bool) -> CrashTest {
    let workload = move |run: &Run<u8>| {
        let (mut log, (_open, closed)) = (new_log()?, mpsc::channel::<()>());
        log.write_all(&[1])?;
        log.sync_data()?;
        thread::spawn(move || {
            if closed.recv_timeout(Duration::from_mins(1)) == Err(mpsc::RecvTimeoutError::Timeout) {
                let name = if broken { "log" } else { "log.new" };
                fs::write(name, [1]).unwrap();
                File::open(name).unwrap().sync_data().unwrap();
                fs::rename(name, "log").unwrap();
            }
        });
        run.ack(1);
        Ok(())
    };
    CrashTest::new(workload, all_are_in_the_log)
}

type Variants = fn(bool) -> CrashTest;

const TESTS: [(&str, Variants); 4] = [
    ("missing-sync", missing_sync),
    ("failed-sync", failed_sync),
    ("race", race),
    ("pause", pause),
];

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../corpus/replays/native/{name}.replay"))
}

#[test]
fn each_file_fails_until_its_bug_is_fixed() {
    for (name, test) in TESTS {
        let replay = Replay::load(fixture(name)).unwrap();
        violation(&test(true).native().replay(&replay));
        let fixed = test(false).native().replay(&replay);
        assert_ne!(fixed.verdict, Verdict::Violation, "{name}: {fixed}");
    }
}

#[test]
#[ignore = "corpus/fill runs it"]
fn write_missing_fixtures() {
    // The second copy of the binary must take the same path, whatever has been written by then.
    for (name, test) in TESTS {
        let report = test(true).native().seeds(300).run();
        if !fixture(name).exists() {
            fs::write(fixture(name), &violation(&report).replay_text).unwrap();
        }
    }
}
