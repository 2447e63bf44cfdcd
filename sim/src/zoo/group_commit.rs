//! A log on which several threads commit, and one of them syncs for all.

use std::sync::Arc;

use wreckon::vfs::File;

use super::frame::read_if_there;
use super::variant::{Bug, Variant};
use crate::crash_test::CrashTest;
use crate::oracle::closures::{Aftermath, Run};
use crate::oracle::subject::Result;
use crate::threads::sync::{Condvar, Mutex, MutexGuard};
use crate::threads::thread;

const RECORD: usize = 64;
/// How many threads a run may have.
const WRITER_COUNTS: [u8; 3] = [2, 3, 4];

/// What the committing threads share.
#[derive(Debug, Default)]
struct State {
    /// Where the next record goes.
    end: u64,
    /// The log is synced up to this offset.
    durable: u64,
    /// Whether one thread, the leader, is syncing for all.
    syncing: bool,
    failed: bool,
}

/// The log. `synced` wakes the threads that wait for the leader's sync.
struct Log {
    variant: Variant,
    file: Box<dyn File>,
    state: Mutex<State>,
    synced: Condvar,
}

impl Log {
    fn lock(&self) -> Result<MutexGuard<'_, State>> {
        Ok(self.state.lock().map_err(|_| "a thread panicked")?)
    }

    fn commit(&self, id: u8) -> Result {
        let mut state = self.lock()?;
        self.file.write_all_at(&[id; RECORD], state.end)?;
        state.end += RECORD as u64;
        let own_end = state.end;
        while state.durable < own_end {
            if state.failed {
                return Err("a sync failed".into());
            } else if state.syncing {
                state = self.synced.wait(state).map_err(|_| "a thread panicked")?;
                continue;
            }
            state.syncing = true;
            let covered = state.end;
            drop(state);
            let result = self.file.sync_data();
            state = self.lock()?;
            (state.syncing, state.failed) = (false, result.is_err());
            if result.is_ok() {
                state.durable =
                    if self.variant.has_bug(Bug::GroupCommitRace) { state.end } else { covered };
            }
            if result.is_ok() || !self.variant.has_bug(Bug::StuckLeader) {
                self.synced.notify_all();
            }
        }
        Ok(())
    }
}

pub(super) fn test(variant: Variant) -> CrashTest {
    let workload = move |run: &Run<u8>| {
        let file = run.fs().create("log")?;
        run.fs().sync_dir(".")?;
        let log = Arc::new(Log { variant, file, state: Mutex::default(), synced: Condvar::new() });
        let start = |id| {
            let (log, run) = (log.clone(), run.clone());
            thread::spawn(move || log.commit(id).map(|()| run.ack(id)))
        };
        let writers: Vec<_> = (1..=run.dice(|dice| dice.pick(&WRITER_COUNTS))).map(start).collect();
        let results: Vec<_> = writers.into_iter().map(thread::JoinHandle::join).collect();
        results.into_iter().try_for_each(|result| result.map_err(|_| "a thread panicked")?)
    };
    let check = |after: &Aftermath<u8>| {
        let bytes = read_if_there(after.fs(), "log")?;
        let is_there = |id: u8| bytes.chunks(RECORD).any(|record| record == [id; RECORD]);
        match after.acked().iter().find(|&&id| !is_there(id)) {
            Some(id) => Err(format!("record {id} was committed, and is gone").into()),
            None => Ok(()),
        }
    };
    CrashTest::threaded(workload, check)
}
