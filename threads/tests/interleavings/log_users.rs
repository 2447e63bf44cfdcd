//! Followers, readers, cuts and backups, each racing with committers.

use std::sync::Arc;
use std::time::Duration;

use wreckon_sim::threads::thread::{self, JoinHandle};
use wreckon_sim::vfs::Fs;
use wreckon_sim::{Aftermath, CrashTest, Faults, Result, Run, WrongData, reached};
use wreckon_threads::{Error, Log, LogOptions, Lsn, SyncLevel};

use crate::{FAULTS, join, like_the_last};

fn open(run: &Run<u8>, levels: &[SyncLevel]) -> Result<Arc<Log>> {
    let options = run.dice(|dice| {
        let options = LogOptions::new().zero_ahead(0).spare(dice.pick(&[0, 4096]));
        let options = options.buffer_size(dice.pick(&[4096, 100])).sync(dice.pick(levels));
        let options = if dice.one_in(3) { options.pad_to(512) } else { options };
        if dice.one_in(2) { options.segment_size(1024) } else { options }
    });
    Ok(Arc::new(Log::open(run.fs(), "log", options)?))
}

fn spawn(log: &Arc<Log>, work: impl FnOnce(&Log) -> Result + Send + 'static) -> JoinHandle<Result> {
    let log = log.clone();
    thread::spawn(move || work(&log))
}

/// Records are all of one length, so that a new one lines up with the one that it replaces.
fn commit(log: &Log, ids: impl IntoIterator<Item = u8>) -> Result<Vec<Lsn>> {
    ids.into_iter().map(|id| Ok(log.append_and_commit(&[id; 300])?)).collect()
}

fn id_of(data: &[u8]) -> u8 {
    assert_eq!(data, [data[0]; 300]);
    data[0]
}

fn ids_at(fs: &Fs, path: &str, options: LogOptions) -> Result<Vec<u8>> {
    let mut ids = Vec::new();
    Log::open_and_replay(fs, path, options, |record| -> Result {
        ids.push(id_of(record.data));
        Ok(())
    })?;
    Ok(ids)
}

fn ensure(holds: bool, what: impl FnOnce() -> String) -> Result {
    if holds { Ok(()) } else { Err(WrongData::new(what()).into()) }
}

#[test]
fn a_follower_wakes_for_each_record_and_shows_none_that_a_crash_takes_back() {
    let workload = |run: &Run<u8>| {
        let log = open(run, &[SyncLevel::Full, SyncLevel::Normal, SyncLevel::Extra])?;
        let (mut follower, run) = (log.follow(log.end())?, run.clone());
        let consumer = thread::spawn(move || {
            for _ in 0..4 {
                let record = follower.next_record(Duration::MAX)?.expect("it never times out");
                run.ack(id_of(record.data));
                reached("followed");
            }
            match follower.next_record(Duration::MAX) {
                Err(Error::Closed { .. }) => Ok(()),
                result => Err(result.expect_err("there were four records").into()),
            }
        });
        let written = join(
            [1, 3].map(|id| spawn(&log, move |log| commit(log, [id, id + 1]).map(drop))).into(),
        );
        let closed = Arc::into_inner(log).expect("the writers are done").close();
        join(vec![consumer]).and(written).and(closed.map_err(Into::into))
    };
    let check = |after: &Aftermath<u8>| {
        let ids = ids_at(after.fs(), "log", like_the_last(after.fs()))?;
        ensure(ids.starts_with(after.acked()), || {
            format!("{:?} were shown, of {ids:?}", after.acked())
        })
    };
    let report = CrashTest::threaded(workload, check).faults(FAULTS).images(3).seeds(600).run();
    report.assert();
    assert!(report.reached["followed"] > 0);
}

#[test]
fn the_end_of_the_log_is_accepted_at_every_point_of_another_threads_commit() {
    let workload = |run: &Run<u8>| {
        let log = open(run, &[SyncLevel::Full, SyncLevel::Extra])?;
        let mut follower = log.follow(log.end())?;
        let committer = spawn(&log, |log| commit(log, [1, 2]).map(drop));
        let others = [0, 1].map(|_| {
            spawn(&log, |log| {
                let end = log.end();
                match log.read_from(end).and_then(|_| log.truncate_before(end)) {
                    // Only the other truncation may make it so.
                    Err(Error::OutOfRange { start, .. }) if start > end => Ok(()),
                    result => Ok(result?),
                }
            })
        });
        let following = thread::spawn(move || {
            for id in [1, 2] {
                match follower.next_record(Duration::MAX) {
                    Err(Error::OutOfRange { .. }) => break,
                    record => assert_eq!(record?.map(|it| id_of(it.data)), Some(id)),
                }
            }
            Ok(())
        });
        join(others.into_iter().chain([committer, following]).collect())
    };
    CrashTest::threaded(workload, |_| Ok(())).faults(Faults::NONE).images(1).seeds(1000).assert();
}

/// Whether `ids` could be what the log held: 1, 2 and 3, or 1 alone after the cut, and then a run
/// of the later records that starts at the first of them unless it follows the cut.
fn is_one_history(ids: &[u8]) -> bool {
    [1, 2, 3, 11, 12, 13].starts_with(ids)
        || (ids[0] == 1 && (0..=3).any(|cut| [11, 12, 13][cut..].starts_with(&ids[1..])))
}

#[test]
fn a_cut_among_appenders_and_readers_never_joins_two_histories() {
    let workload = |run: &Run<u8>| {
        let log = open(run, &[SyncLevel::Full, SyncLevel::Extra])?;
        let (lsns, acker) = (commit(&log, 1..=3)?, run.clone());
        let second = lsns[1];
        let cutter =
            spawn(&log, move |log| Ok(log.truncate_from(second).map(|()| acker.ack(0))?));
        let appender = spawn(&log, |log| commit(log, 11..=13).map(drop));
        let reader = spawn(&log, |log| {
            let (mut reader, mut ids) = (log.read()?, Vec::new());
            loop {
                match reader.next_record() {
                    Ok(Some(record)) => ids.push(id_of(record.data)),
                    Ok(None) => break,
                    Err(Error::SuffixCut { .. }) => break reached("reader was cut off"),
                    Err(error) => return Err(error.into()),
                }
            }
            ensure(is_one_history(&ids), || format!("a reader saw {ids:?}"))
        });
        let getter = spawn(&log, move |log| match log.get(second) {
            Ok(data) => ensure(matches!(id_of(&data), 2 | 11..), || "got the wrong record".into()),
            Err(Error::OutOfRange { .. } | Error::NotABoundary { .. }) => Ok(()),
            Err(error) => Err(error.into()),
        });
        join(vec![cutter, appender, reader, getter])
    };
    let check = |after: &Aftermath<u8>| {
        let ids = ids_at(after.fs(), "log", like_the_last(after.fs()))?;
        let is_cut = after.acked().is_empty() || !ids.contains(&2);
        ensure(is_one_history(&ids) && is_cut, || format!("the log holds {ids:?}"))
    };
    let report = CrashTest::threaded(workload, check).faults(FAULTS).images(2).seeds(1000).run();
    report.assert();
    assert!(report.reached["reader was cut off"] > 0);
}

#[test]
fn a_backup_among_appenders_and_a_truncation_is_complete_or_absent() {
    let workload = |run: &Run<u8>| {
        let log = open(run, &[SyncLevel::Full, SyncLevel::Normal])?;
        let (third, run) = (commit(&log, 1..=4)?[2], run.clone());
        join(vec![
            spawn(&log, move |log| Ok(log.backup(run.fs(), "copy").map(|_| run.ack(0))?)),
            spawn(&log, |log| commit(log, 5..=6).map(drop)),
            spawn(&log, move |log| Ok(log.truncate_before(third)?)),
        ])
    };
    let check = |after: &Aftermath<u8>| {
        if !after.fs().exists("copy")? {
            return ensure(after.acked().is_empty(), || "the backup is gone".into());
        }
        let ids = ids_at(after.fs(), "copy", LogOptions::new().read_only(true))?;
        let is_run =
            [&[1, 2, 3, 4, 5, 6][..], &[3, 4, 5, 6]].iter().any(|all| all.starts_with(&ids));
        ensure(is_run && ids.contains(&4), || format!("the backup holds {ids:?}"))
    };
    CrashTest::threaded(workload, check).faults(FAULTS).images(4).seeds(500).assert();
}
