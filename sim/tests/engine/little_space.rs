//! Searches on a disk that really fills, where the fault `enospc` only fails the calls that need
//! space. After each crash, the store has no more space than it had taken by then.

use std::io::ErrorKind::StorageFull;

use wreckon::SyncLevel::{Extra, Full, Normal};
use wreckon::pager::Checkpoint;
use wreckon::vfs::Fs;
use wreckon::{Error, Log, LogOptions, PageNo, Pager, PagerOptions};
use wreckon_sim::{Aftermath, CrashTest, Dice, Result, Run, reached};

use crate::metered::{Metered, space_used};
use crate::support::{fill_pages, first_bytes, len, page_bytes};

#[derive(Clone, Debug)]
enum Event<Options> {
    Opened(Options),
    /// The files are about to take so many bytes.
    Took(u64),
    /// At least so many records or pages are durable.
    Holds(usize),
}

/// The disk of `run`, with room for a store that has just been made and at most `most` bytes more.
fn small_disk<O>(run: &Run<Event<O>>, options: O, most: u64) -> Fs
where
    O: std::fmt::Debug + Send + 'static,
{
    let used = space_used(run.fs());
    let (capacity, own) = (used + run.dice(|dice| dice.below(most)), run.clone());
    run.ack(Event::Took(used));
    run.ack(Event::Opened(options));
    let fits = move |bytes| (bytes <= capacity).then(|| own.ack(Event::Took(bytes))).is_some();
    Metered::new(run.fs()).limited(fits).fs()
}

/// What a crash has left, if the store had been made: a disk that is full, the store's options, and
/// how much it must hold.
fn full_disk<O: Copy>(after: &Aftermath<Event<O>>) -> Option<(Fs, O, usize)> {
    let (mut options, mut capacity, mut count) = (None, space_used(after.fs()), 0);
    for event in after.acked() {
        match *event {
            Event::Opened(opened) => options = Some(opened),
            // A power cut gives back space that the store had taken, and the store may need it again.
            Event::Took(bytes) if after.lost_power() => capacity = capacity.max(bytes),
            Event::Took(_) => {}
            Event::Holds(held) => count = held,
        }
    }
    Some((Metered::new(after.fs()).limited(move |bytes| bytes <= capacity).fs(), options?, count))
}

/// Whether an operation has failed for lack of space. No other failure is allowed.
fn lacks_space<T>(result: wreckon::Result<T>) -> bool {
    let is_full =
        |error: &Error| matches!(error, Error::Io { source, .. } if source.kind() == StorageFull);
    assert!(result.as_ref().err().is_none_or(is_full), "{:?}", result.err());
    result.is_err()
}

fn draw_log_options(dice: &mut Dice<'_>) -> LogOptions {
    let options = LogOptions::new().sync(dice.pick(&[Full, Normal, Extra]));
    let options = options.zero_ahead(dice.pick(&[0, 10_000, 80_000]));
    let options = dice.pick(&[options, options.segment_size(16 << 10)]);
    dice.pick(&[options, options.pad_to(512), options.pad_to(4096)])
}

#[test]
fn a_log_that_crashes_on_a_full_disk_opens_and_is_emptied() {
    let workload = |run: &Run<Event<LogOptions>>| {
        let options = run.dice(draw_log_options);
        Log::open(run.fs(), "log", options)?.close()?;
        let log = Log::open(&small_disk(run, options, 60 << 10), "log", options)?;
        let lens = run.dice(|dice| [(); 2].map(|()| dice.pick(&[100, 488, 1000, 4072, 9000])));
        let in_pairs = run.dice(|dice| dice.one_in(2));
        for count in 1.. {
            let records =
                vec![vec![7; run.dice(|dice| dice.pick(&lens))]; 1 + usize::from(in_pairs)];
            let mut lsns = Vec::new();
            let appended = log.append_all(&records).map(|new| lsns = new);
            if lacks_space(appended.and_then(|()| log.commit())) {
                reached("full");
                break;
            }
            // A cut needs no space, even if it leaves a padded log in the middle of a sector.
            let cuts = in_pairs && run.dice(|dice| dice.one_in(3));
            if cuts && lacks_space(log.sync().map(|()| log.truncate_after(lsns[0]).unwrap())) {
                break;
            } else if log.durable_end() > lsns[0] {
                run.ack(Event::Holds(count));
            }
        }
        Ok(())
    };
    let check = |after: &Aftermath<Event<LogOptions>>| {
        let Some((fs, options, count)) = full_disk(after) else { return Ok(()) };
        let found = first_bytes(&fs, options);
        assert!(found.len() >= count && found.iter().all(|byte| *byte == 7));
        let log = Log::open(&fs, "log", options)?;
        Ok(log.truncate_before(log.end()).and_then(|()| log.close())?)
    };
    let report = CrashTest::new(workload, check).images(12).seeds(1500).run();
    report.assert();
    assert!(report.reached["full"] > 0);
}

fn draw_pager_options(dice: &mut Dice<'_>) -> PagerOptions {
    let options = PagerOptions::new().sync(dice.pick(&[Full, Extra]));
    let options = options.checkpoint_after(dice.pick(&[u64::MAX, 140_000, 40_000, 0]));
    let options = options.zero_ahead(dice.pick(&[0, 40_000]));
    dice.pick(&[options, options.pad_to(512)])
}

/// Asks for a checkpoint of a database whose WAL holds `logged` pages, on a disk that may be full.
fn try_checkpoint(fs: &Fs, pager: &mut Pager, logged: u64) {
    if lacks_space(pager.checkpoint()) {
        // The WAL has given up its spare space for it, and the database has not stopped.
        assert!(len(fs, "db-wal") <= (logged + 8) * 4200, "{} for {logged}", len(fs, "db-wal"));
        assert!(page_bytes(pager).iter().all(|byte| *byte == 7));
        reached("no room for a checkpoint");
    }
}

#[test]
fn a_database_that_crashes_on_a_full_disk_opens_and_is_shrunk() {
    let workload = |run: &Run<Event<PagerOptions>>| -> Result {
        let options = run.dice(draw_pager_options);
        fill_pages(&mut Pager::open(run.fs(), "db", options)?, 0..3, 7)?;
        let fs = small_disk(run, options, 400 << 10);
        let mut pager = Pager::open(&fs, "db", options)?;
        let (mut checkpoints, mut logged) = (0, 3);
        loop {
            let (count, more) = (pager.page_count(), run.dice(|dice| dice.pick(&[1, 2, 5])));
            let filled = fill_pages(&mut pager, count..count + more, 7);
            // A checkpoint that lacks room is put off, and fails no transaction.
            if let Err(Error::Io { path, .. }) = &filled {
                assert!(path.ends_with("db-wal"), "{filled:?}");
            }
            if lacks_space(filled) {
                return Ok(());
            }
            run.ack(Event::Holds((count + more) as usize));
            if std::mem::replace(&mut checkpoints, pager.stats().checkpoints) != checkpoints {
                logged = 0;
            }
            logged += u64::from(more);
            if run.dice(|dice| dice.one_in(6)) {
                try_checkpoint(&fs, &mut pager, logged);
            }
        }
    };
    let check = |after: &Aftermath<Event<PagerOptions>>| {
        let Some((fs, options, count)) = full_disk(after) else { return Ok(()) };
        let mut pager = Pager::open(&fs, "db", options)?;
        let found = page_bytes(&pager);
        assert!(found.len() >= count && found.iter().all(|byte| *byte == 7));
        let mut transaction = pager.begin()?;
        transaction.resize(2)?;
        (0..2).try_for_each(|page| transaction.write(PageNo(page), &[8; 4092]))?;
        transaction.commit()?;
        if count % 2 == 0 {
            // That commit may have used up the WAL's reserve.
            drop(pager);
            pager = Pager::open(&fs, "db", options)?;
        }
        assert_eq!((pager.checkpoint()?, page_bytes(&pager)), (Checkpoint::Done, vec![8, 8]));
        Ok(())
    };
    let test = CrashTest::new(workload, check).images(6);
    // In this seed, a padded recovery needs the space that the main file has lost in the power cut.
    test.clone().first_seed(4531).seeds(1).run().assert();
    let report = test.seeds(600).run();
    report.assert();
    assert!(report.reached["no room for a checkpoint"] > 0);
}
