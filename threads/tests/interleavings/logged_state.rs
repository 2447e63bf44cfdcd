//! A state behind a batch log, with committers racing a checkpoint.

use std::sync::Arc;

use wreckon_sim::threads::thread;
use wreckon_sim::vfs::Fs;
use wreckon_sim::{Aftermath, CrashTest, Result, Run, reached};
use wreckon_threads::batch::{ApplyBatch, LoggedState};
use wreckon_threads::{Change, LogOptions, WriteBatch};

use crate::{FAULTS, join};

/// Each key that was put, in the order in which they were first applied.
struct Keys(Vec<u8>);

impl ApplyBatch for Keys {
    fn apply(&mut self, batch: &WriteBatch) {
        for change in batch.changes() {
            if let Change::Put { key: &[key], .. } = change
                && !self.0.contains(&key)
            {
                self.0.push(key);
            }
        }
    }
}

fn open(fs: &Fs) -> Result<LoggedState<Keys>> {
    let saved = if fs.exists("saved")? { fs.read("saved")? } else { Vec::new() };
    Ok(LoggedState::open(fs, "log", LogOptions::new().zero_ahead(0), Keys(saved))?)
}

#[test]
fn a_checkpoint_passes_no_batch_that_another_thread_has_yet_to_apply() {
    // Each acknowledgement is the whole state as a thread saw it after its own commit.
    let workload = |run: &Run<Vec<u8>>| {
        let store = Arc::new(open(run.fs())?);
        let committers = [1, 2, 3].map(|key| {
            let (store, run) = (store.clone(), run.clone());
            thread::spawn(move || {
                store.commit(WriteBatch::new().put([key], ""))?;
                let keys = store.read(|keys| keys.0.clone())?;
                assert!(keys.contains(&key));
                run.ack(keys);
                Ok(())
            })
        });
        let run = run.clone();
        let checkpointer = thread::spawn(move || {
            (0..2).try_for_each(|_| {
                store.checkpoint(|keys| -> Result {
                    if (1..3).contains(&keys.0.len()) {
                        reached("checkpoint among commits");
                    }
                    Ok(run.fs().replace("saved", &keys.0)?)
                })
            })
        });
        join(committers.into_iter().chain([checkpointer]).collect())
    };
    let check = |after: &Aftermath<Vec<u8>>| {
        let keys = open(after.fs())?.read(|keys| keys.0.clone())?;
        assert!(after.acked().iter().all(|seen| keys.starts_with(seen)), "{keys:?}");
        Ok(())
    };
    let report = CrashTest::threaded(workload, check).faults(FAULTS).images(3).seeds(800).run();
    report.assert();
    assert!(report.reached["checkpoint among commits"] > 0);
}
