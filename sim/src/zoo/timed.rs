//! Stores of single bytes that have threads and read the clock, on `std::fs`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use super::variant::{Bug, Variant};
use crate::{Aftermath, CrashTest, Result, Run};

const ENTRIES: u8 = 6;

fn sync_dir() -> io::Result<()> {
    File::open(".")?.sync_all()
}

fn open_log(name: &str) -> io::Result<File> {
    let log = File::options().append(true).create(true).open(name)?;
    sync_dir().map(|()| log)
}

/// A test in which each acknowledged byte must be in some file.
fn test(workload: impl Fn(&Run<u8>) -> Result + Send + Sync + 'static) -> CrashTest {
    let check = |after: &Aftermath<u8>| {
        let files = fs::read_dir(".")?.map(|entry| fs::read(entry?.path()));
        let stored = files.collect::<io::Result<Vec<_>>>()?.concat();
        match after.acked().iter().find(|entry| !stored.contains(entry)) {
            Some(entry) => Err(format!("entry {entry} is gone").into()),
            None => Ok(()),
        }
    };
    CrashTest::new(workload, check).native()
}

/// Every ten seconds, a thread moves what the log holds to an archive.
pub(super) fn idle_checkpoint(variant: Variant) -> CrashTest {
    let checkpoint = move |log: &Mutex<File>| {
        let lock = || log.lock().unwrap_or_else(PoisonError::into_inner);
        let (held, entries) = (lock(), fs::read("log")?);
        if entries.is_empty() {
            return Ok(());
        }
        let held = Some(held).filter(|_| !variant.has_bug(Bug::IdleCheckpoint));
        let mut archive = open_log("archive")?;
        archive.write_all(&entries).and_then(|()| archive.sync_data())?;
        held.unwrap_or_else(lock).set_len(0)
    };
    test(move |run| {
        let (log, (_open, closed)) =
            (Arc::new(Mutex::new(open_log("log")?)), mpsc::channel::<()>());
        let shared = log.clone();
        thread::spawn(move || {
            while closed.recv_timeout(Duration::from_secs(10)) == Err(RecvTimeoutError::Timeout)
                && checkpoint(&shared).is_ok()
            {}
        });
        for entry in 1..=ENTRIES {
            let mut log = log.lock().unwrap_or_else(PoisonError::into_inner);
            log.write_all(&[entry]).and_then(|()| log.sync_data())?;
            drop(log);
            run.ack(entry);
        }
        Ok(())
    })
}

/// A client hands its syncs to another thread, and does not wait for that for ever.
pub(super) fn impatient_commit(variant: Variant) -> CrashTest {
    test(move |run| {
        let mut log = open_log("log")?;
        for entry in 1..=ENTRIES {
            log.write_all(&[entry])?;
            let (copy, (sender, synced)) = (log.try_clone()?, mpsc::channel());
            thread::spawn(move || sender.send(copy.sync_data()));
            match synced.recv_timeout(Duration::from_millis(100)) {
                Err(_) if variant.has_bug(Bug::TimeoutAsSuccess) => {}
                result => result??,
            }
            run.ack(entry);
        }
        Ok(())
    })
}

/// Each process writes a segment of its own, which it names after the time.
pub(super) fn dated_segments(variant: Variant) -> CrashTest {
    let workload = move |run: &Run<u8>| {
        let mut second = UNIX_EPOCH.elapsed()?.as_secs();
        while !variant.has_bug(Bug::NameFromClock) && fs::exists(format!("{second}.segment"))? {
            second += 1;
        }
        let (mut segment, entry) =
            (File::create(format!("{second}.segment"))?, run.round().try_into()?);
        segment.write_all(&[entry]).and_then(|()| segment.sync_data()).and_then(|()| sync_dir())?;
        run.ack(entry);
        Ok(())
    };
    test(workload).rounds(3)
}
