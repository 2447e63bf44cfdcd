//! Searches that put into each crash image a file from another time, copy or release of the store.

use wreckon::vfs::Fs;
use wreckon::{Error, Log, LogOptions, Pager, PagerOptions};
use wreckon_sim::{Aftermath, CrashTest, Result, Run, reached};

use crate::support::{
    STAMP_AT, copy_of, fill_pages, number_at, overwrite, page_bytes, try_first_bytes,
};

const LOG: LogOptions = LogOptions::new().zero_ahead(0).spare(0);
const PAGER: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0);

/// A copy of `fs` in which the file at `path` holds `bytes`.
fn with_file(fs: &Fs, path: &str, bytes: &[u8]) -> Result<Fs> {
    let copy = copy_of(fs).fs();
    copy.write(path, bytes)?;
    Ok(copy)
}

fn is_refused<T>(result: &wreckon::Result<T>) -> bool {
    matches!(result, Err(Error::Corrupt { .. } | Error::WrongWal { .. }))
}

fn assert_reaches(test: CrashTest, seeds: u64, marks: usize) {
    let report = test.seeds(seeds).run();
    report.assert();
    assert_eq!(report.reached.len(), marks, "{:?}", report.reached);
}

#[derive(Clone)]
enum LogEvent {
    /// The `head` file as it was before an opening or a truncation.
    Head(Vec<u8>),
    Truncating,
    Committed,
}

impl std::fmt::Debug for LogEvent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Head(_) => "a copy of the head",
            Self::Truncating => "truncating",
            Self::Committed => "committed",
        })
    }
}

#[test]
fn an_old_head_is_refused_beside_any_record_that_came_after_it() {
    let workload = |run: &Run<LogEvent>| {
        let size = run.dice(|dice| dice.pick(&[4096, 16 << 10, 16 << 10]));
        let copy_head = || run.fs().read("log/head").map(|head| run.ack(LogEvent::Head(head)));
        for _ in 0..4 {
            let options = run.dice(|dice| dice.pick(&[LOG, LOG.pad_to(512), LOG.pad_to(4096)]));
            let log = Log::open(run.fs(), "log", options.segment_size(size))?;
            let commit = || -> Result {
                let to_edge = size - log.end().0 % size;
                let len = run.dice(|dice| dice.pick(&[30, 30, 5000, 30_000, size + to_edge - 34]));
                log.append_and_commit(&vec![1; len.try_into()?])?;
                run.ack(LogEvent::Committed);
                Ok(())
            };
            commit()?;
            if run.dice(|dice| !dice.one_in(3)) {
                run.ack(LogEvent::Truncating);
                copy_head()?;
                log.truncate_before(log.end())?;
                if run.dice(|dice| !dice.one_in(3)) {
                    commit()?;
                }
            }
            log.close()?;
            copy_head()?;
        }
        Ok(())
    };
    let check = |after: &Aftermath<LogEvent>| {
        // Once every later record has been dropped, an old head looks as it did in its own time.
        let mut events =
            after.acked().iter().rev().skip_while(|it| matches!(it, LogEvent::Head(_)));
        if !matches!(events.next(), Some(LogEvent::Committed)) {
            return Ok(());
        }
        for event in events {
            let LogEvent::Head(head) = event else { continue };
            let found = try_first_bytes(&with_file(after.fs(), "log/head", head)?, LOG);
            assert!(is_refused(&found), "{found:?}");
            reached("old head");
        }
        Ok(())
    };
    assert_reaches(CrashTest::new(workload, check).images(6), 400, 1);
}

/// Runs `change` on the store in `run`, and on a copy of it that is never crashed. The copy's file
/// at `path` is acknowledged before the store changes, and again when it has.
fn diverge(run: &Run<Vec<u8>>, path: &str, change: impl Fn(&Fs, u8) -> Result) -> Result {
    let copy = copy_of(run.fs()).fs();
    change(&copy, 9)?;
    run.ack(copy.read(path)?);
    change(run.fs(), 8)?;
    run.ack(copy.read(path)?);
    Ok(())
}

#[test]
fn the_head_of_a_copy_that_took_other_commits_is_refused() {
    const OPTIONS: LogOptions = LOG.segment_size(4096);
    let workload = |run: &Run<Vec<u8>>| {
        let len = run.dice(|dice| dice.size(1..5000));
        Log::open(run.fs(), "log", OPTIONS)?.close()?;
        diverge(run, "log/head", |fs, byte| {
            let log = Log::open(fs, "log", OPTIONS)?;
            Ok(log.append(&vec![byte; len]).and_then(|_| log.close())?)
        })
    };
    let check = |after: &Aftermath<Vec<u8>>| {
        let Some(head) = after.acked().first() else { return Ok(()) };
        assert!(is_refused(&try_first_bytes(&with_file(after.fs(), "log/head", head)?, OPTIONS)));
        reached("other head");
        Ok(())
    };
    assert_reaches(CrashTest::new(workload, check), 30, 1);
}

#[test]
fn the_wal_of_a_copy_that_took_other_commits_is_refused_or_gives_that_copy() {
    let workload = |run: &Run<Vec<u8>>| {
        let mut pager = Pager::open(run.fs(), "db", PAGER)?;
        fill_pages(&mut pager, 0..2, 1).and_then(|()| pager.close())?;
        let copy_checkpoints = run.dice(|dice| dice.one_in(2));
        // The store changes its first page, and the copy its second.
        diverge(run, "db-wal", |fs, byte| {
            let options = PAGER.checkpoint_on_close(byte == 8 || copy_checkpoints);
            let (mut pager, page) = (Pager::open(fs, "db", options)?, u32::from(byte - 8));
            Ok(fill_pages(&mut pager, page..page + 1, byte).and_then(|()| pager.close())?)
        })
    };
    let check = |after: &Aftermath<Vec<u8>>| {
        let Some(wal) = after.acked().first() else { return Ok(()) };
        let opened = Pager::open(&with_file(after.fs(), "db-wal", wal)?, "db", PAGER);
        if is_refused(&opened) {
            reached("refused");
        } else {
            assert_eq!(page_bytes(&opened?), [1, 9]);
            reached("the main file had not changed");
        }
        Ok(())
    };
    assert_reaches(CrashTest::new(workload, check).images(12), 40, 2);
}

#[test]
fn a_checkpoint_of_the_first_release_needs_a_wal_that_reaches_its_stamp() {
    let stamped_to = |fs: &Fs| number_at(fs, "db", STAMP_AT + 8);
    let workload = |run: &Run<Vec<u8>>| {
        let mut pager = Pager::open(run.fs(), "db", PAGER)?;
        fill_pages(&mut pager, 0..2, 1)?;
        let old_wal = run.fs().read("db-wal")?;
        fill_pages(&mut pager, 0..2, 2).map(|()| run.ack(old_wal))?;
        Ok(pager.close()?)
    };
    let check = move |after: &Aftermath<Vec<u8>>| {
        let (fs, Some(old_wal)) = (after.fs(), after.acked().first()) else { return Ok(()) };
        // That release wrote no link after its stamp, and no intents.
        overwrite(fs, "db", STAMP_AT + 24, &[0; 4096 - 24]);
        if stamped_to(fs) > 0 {
            assert!(is_refused(&Pager::open(&with_file(fs, "db-wal", old_wal)?, "db", PAGER)));
            reached("stamped");
        }
        assert_eq!(page_bytes(&Pager::open(fs, "db", PAGER)?), [2, 2]);
        Ok(())
    };
    assert_reaches(CrashTest::new(workload, check).images(12), 20, 1);
}
