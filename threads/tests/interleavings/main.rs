//! Group commit and snapshots, with the interleaving and the faults drawn from one seed.

mod log_users;
mod logged_state;

use std::sync::Arc;

use wreckon_sim::threads::thread::{self, JoinHandle};
use wreckon_sim::vfs::Fs;
use wreckon_sim::{Aftermath, CrashTest, Fault, Faults, Result, Run, WrongData, reached};
use wreckon_threads::{Log, LogOptions, PageNo, Pager, PagerOptions, SyncLevel};

const FAULTS: Faults = Faults::of(&[Fault::Kill, Fault::Drop, Fault::Tear, Fault::Fsync]);

/// Waits for all, and gives the error that no fault excuses if there is one.
fn join(threads: Vec<JoinHandle<Result>>) -> Result {
    let results = threads.into_iter().map(|thread| thread.join().expect("no thread panics"));
    let errors: Vec<_> = results.filter_map(Result::err).collect();
    errors.into_iter().max_by_key(|error| error.is::<WrongData>()).map_or(Ok(()), Err)
}

/// A record's round, thread and number within that thread.
type Id = [u8; 3];

fn record(id: Id) -> Vec<u8> {
    id.repeat(1 + 70 * usize::from(id[1] % 3))
}

/// Options that can finish the creation of a log of either layout.
fn like_the_last(fs: &Fs) -> LogOptions {
    let options = LogOptions::new().zero_ahead(0);
    if fs.metadata("log").is_ok_and(|it| it.is_dir()) {
        options.segment_size(1024)
    } else {
        options
    }
}

fn commit_on_four_threads(run: &Run<Id>) -> Result {
    let options = like_the_last(run.fs());
    let options = run.dice(|dice| {
        let options = options.zero_ahead(dice.pick(&[0, 2000]));
        let options = options.buffer_size(dice.pick(&[4096, 100]));
        let options = options.sync(dice.pick(&[SyncLevel::Full, SyncLevel::Extra]));
        let options = if dice.one_in(4) { options.pad_to(512) } else { options };
        if dice.one_in(2) { options.segment_size(1024) } else { options }
    });
    let log = Arc::new(Log::open(run.fs(), "log", options)?);
    let round = u8::try_from(run.round())?;
    let writers = (0..4).map(|writer| {
        let (log, run, records) =
            (log.clone(), run.clone(), run.dice(|dice| dice.pick(&[1, 2, 3])));
        thread::spawn(move || {
            for id in (0..records).map(|number| [round, writer, number]) {
                if writer % 2 == 0 {
                    log.append_and_commit(&record(id))?;
                } else {
                    log.append(&record(id))?;
                    log.commit()?;
                }
                run.ack(id);
            }
            Ok(())
        })
    });
    join(writers.collect())?;
    if log.stats().syncs < log.stats().commits {
        reached("shared sync");
    }
    Ok(())
}

fn every_commit_is_there_in_order(after: &Aftermath<Id>) -> Result {
    let mut found = Vec::<Id>::new();
    Log::open_and_replay(after.fs(), "log", like_the_last(after.fs()), |it| -> Result {
        let id = *it.data.first_chunk().ok_or("a record is too short")?;
        let earlier = found.iter().filter(|other| other[..2] == id[..2]).count();
        assert_eq!(it.data, record(id));
        assert_eq!(usize::from(id[2]), earlier, "{id:?} is out of place after {found:?}");
        found.push(id);
        Ok(())
    })?;
    match after.acked().iter().find(|id| !found.contains(id)) {
        Some(id) => Err(format!("{id:?} was committed, but the log has {found:?}").into()),
        None => Ok(()),
    }
}

fn group_commit() -> CrashTest {
    let test = CrashTest::threaded(commit_on_four_threads, every_commit_is_there_in_order);
    test.faults(FAULTS).rounds(2).images(4)
}

#[test]
fn group_commit_on_four_threads_loses_nothing() {
    group_commit().assert();
}

#[test]
fn threads_share_syncs_and_one_seed_gives_one_interleaving() {
    let [first, second] = [1, 2].map(|jobs| group_commit().seeds(100).jobs(jobs).run());
    assert!(first.reached["shared sync"] > 0);
    assert!(first.faults.values().all(|&times| times > 0), "{first}");
    assert_eq!(first.digest, second.digest);
}

#[test]
fn a_reader_that_a_truncation_overtakes_is_not_told_of_damage() {
    let workload = |run: &Run<()>| {
        let options = LogOptions::new().zero_ahead(0).buffer_size(100).spare(0);
        let options =
            if run.dice(|dice| dice.one_in(2)) { options.segment_size(512) } else { options };
        let log = Arc::new(Log::open(run.fs(), "log", options)?);
        (0..3).try_for_each(|_| log.append_and_commit(&[7; 300]).map(drop))?;
        let [reading, dropping, appending] = [(); 3].map(|()| log.clone());
        let reader = thread::spawn(move || {
            let read = || {
                let mut reader = reading.read()?;
                while let Some(record) = reader.next_record()? {
                    assert_eq!(record.data, [7; 300]);
                }
                Ok(())
            };
            match read() {
                Err(wreckon_threads::Error::OutOfRange { .. }) => reached("overtaken"),
                result => result?,
            }
            Ok(())
        });
        let dropper = thread::spawn(move || Ok(dropping.truncate_before(dropping.end())?));
        let appender =
            thread::spawn(move || Ok(appending.append_and_commit(&[7; 300]).map(drop)?));
        join(vec![reader, dropper, appender])
    };
    let report = CrashTest::threaded(workload, |_| Ok(())).faults(Faults::NONE).images(1).run();
    report.assert();
    assert!(report.reached["overtaken"] > 0);
}

#[test]
fn of_two_creators_each_has_the_database_to_itself_or_is_told_that_it_is_locked() {
    let workload = |run: &Run<()>| {
        let creators = [(); 2].map(|()| {
            let run = run.clone();
            thread::spawn(move || {
                let options = PagerOptions::new().page_size(512).zero_ahead(0);
                let log = Log::open(run.fs(), "log", LogOptions::new().segment_size(512));
                match log.and_then(|_| Pager::open(run.fs(), "db", options)) {
                    Err(wreckon_threads::Error::Locked { .. }) => reached("locked"),
                    result => {
                        let mut pager = result?;
                        let mut transaction = pager.begin()?;
                        transaction.push(b"mine")?;
                        transaction.commit().map(|()| run.ack(()))?;
                    }
                }
                Ok(())
            })
        });
        join(creators.into())
    };
    let check = |after: &Aftermath<()>| {
        let pager = Pager::open(after.fs(), "db", PagerOptions::new().zero_ahead(0))?;
        assert!(pager.page_count() as usize >= after.acked().len());
        Ok(())
    };
    let report = CrashTest::threaded(workload, check).images(1).seeds(2000).run();
    report.assert();
    assert!(report.reached["locked"] > 0);
}

const PAGES: u32 = 3;
/// The lowest threshold at which a checkpoint is prepared in steps.
const STEPPED_THRESHOLD: u64 = 32 * 512;

/// The version that all of a database's pages have; 0 if it has none.
fn version(count: u32, read: impl Fn(PageNo) -> Result<u8>) -> Result<u8> {
    let versions = (0..count).map(|page| read(PageNo(page))).collect::<Result<Vec<_>>>()?;
    match versions[..] {
        [] => Ok(0),
        [first, ..] if versions == [first; PAGES as usize] => Ok(first),
        _ => Err(WrongData::new(format!("pages of the versions {versions:?}")).into()),
    }
}

fn read_beside_the_writer(run: &Run<u8>) -> Result {
    let threshold = run.dice(|dice| dice.pick(&[0, 3000, STEPPED_THRESHOLD, 1 << 20]));
    let cache_size = run.dice(|dice| dice.pick(&[1 << 16, 6000, 0]));
    let options = PagerOptions::new().page_size(512).zero_ahead(0);
    let mut pager =
        Pager::open(run.fs(), "db", options.cache_size(cache_size).checkpoint_after(threshold))?;
    let commits = if threshold == STEPPED_THRESHOLD { 12 } else { 4 };
    let (snapshots, backup_run) = (pager.snapshots(), run.clone());
    let copier = thread::spawn(move || {
        (0..40).for_each(|_| thread::yield_now());
        Ok(snapshots.latest().backup(backup_run.fs(), "copy")?)
    });
    let readers = [(); 2].map(|()| {
        let (snapshots, pause) = (pager.snapshots(), run.dice(|dice| dice.pick(&[0, 20, 100])));
        thread::spawn(move || {
            let mut newest = 0;
            for _ in 0..3 {
                let snapshot = snapshots.latest();
                let look = || version(snapshot.page_count(), |page| Ok(snapshot.read(page)?[0]));
                let first = look()?;
                // Or the readers would seldom be there still when the writer checkpoints.
                (0..pause).for_each(|_| thread::yield_now());
                let again = look()?;
                if first != again || first < newest {
                    let message =
                        format!("after {newest}, one snapshot showed {first} and {again}");
                    return Err(WrongData::new(message).into());
                }
                newest = first;
            }
            Ok(())
        })
    });
    let run = run.clone();
    let writer = thread::spawn(move || {
        for version in 1..=commits {
            let mut transaction = pager.begin()?;
            transaction.resize(PAGES)?;
            (0..PAGES).try_for_each(|page| transaction.write(PageNo(page), &[version; 500]))?;
            transaction.commit()?;
            run.ack(version);
        }
        if pager.stats().pages_pinned > 0 {
            reached("checkpoint under a snapshot");
        }
        Ok(())
    });
    join(readers.into_iter().chain([writer, copier]).collect())
}

#[test]
fn snapshots_stay_whole_beside_commits_and_checkpoints() {
    let check = |after: &Aftermath<u8>| {
        let pager =
            Pager::open(after.fs(), "db", PagerOptions::new().page_size(512).zero_ahead(0))?;
        let found = version(pager.page_count(), |page| Ok(pager.read(page)?[0]))?;
        let acked = after.acked().last().copied().unwrap_or(0);
        assert!((acked..=acked + 1).contains(&found), "version {found} after {acked}");
        if after.fs().exists("copy")? {
            let copy = Pager::open(after.fs(), "copy", PagerOptions::new().zero_ahead(0))?;
            assert!(version(copy.page_count(), |page| Ok(copy.read(page)?[0]))? <= found);
        }
        Ok(())
    };
    let test = CrashTest::threaded(read_beside_the_writer, check).faults(FAULTS).images(2);
    let reached = test.clone().seeds(300).run().reached;
    assert!(reached["checkpoint under a snapshot"] > 10, "{reached:?}");
    test.assert();
}
