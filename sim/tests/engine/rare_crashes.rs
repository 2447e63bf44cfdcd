//! Searches of small workloads that do little but one thing which the subjects seldom do.

use wreckon::vfs::OpenOptions;
use wreckon::{Log, LogOptions, PageNo, Pager, PagerOptions};
use wreckon_sim::Fault::{Drop, Enospc, Fsync, Kill, Shred, Stale, Tear};
use wreckon_sim::disk::Disk;
use wreckon_sim::{Aftermath, CrashTest, Run};

use crate::support::{fill_pages, overwrite, page_bytes};

/// Shows that a checkpoint's intent must be durable before its pages are written.
pub(crate) fn checkpoint_beside_a_stale_wal() -> CrashTest {
    const PAGES: u8 = 8;
    const OPTIONS: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0);
    // Commit `n` writes `n` into page `n % PAGES`.
    let workload = |run: &Run<()>| {
        let mut pager = Pager::open(run.fs(), "db", OPTIONS)?;
        for number in 0..=2 * PAGES {
            let mut transaction = pager.begin()?;
            transaction.resize(PAGES.into())?;
            transaction.write(PageNo((number % PAGES).into()), &[number])?;
            transaction.commit()?;
            if number == 0 {
                pager.checkpoint()?;
            }
        }
        Ok(pager.close().map(|()| run.ack(()))?)
    };
    let check = |after: &Aftermath<()>| {
        // An old file may be refused, or open as an old state, but never as a mixture.
        let is_stale = after.faults().contains(Stale);
        let pager = match Pager::open(after.fs(), "db", OPTIONS) {
            Err(_) if is_stale => return Ok(()),
            pager => pager?,
        };
        let pages = (0..pager.page_count()).map(|page| Ok(pager.read(PageNo(page))?[0]));
        let pages = pages.collect::<wreckon::Result<Vec<_>>>()?;
        let last = pages.iter().copied().max().unwrap_or(0);
        assert!(pages.iter().all(|number| number + PAGES > last), "a mixture: {pages:?}");
        assert!(is_stale || after.acked().is_empty() || last == 2 * PAGES);
        Ok(())
    };
    CrashTest::new(workload, check).faults([Drop, Stale]).rounds(1).images(24).seeds(900)
}

/// Shows that a checkpoint's pages must be durable before its stamp is written.
pub(crate) fn main_file_from_a_crashed_checkpoint() -> CrashTest {
    const OPTIONS: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0);
    let workload = |run: &Run<()>| {
        let mut pager = Pager::open(run.fs(), "db", OPTIONS)?;
        for byte in [1, 2] {
            fill_pages(&mut pager, 0..4, byte).map(|()| run.ack(()))?;
            pager.checkpoint()?;
        }
        Ok(())
    };
    // The main file is copied as the crash left it, and is put back after a further checkpoint.
    let check = |after: &Aftermath<()>| {
        let Ok(copy) = after.fs().read("db") else { return Ok(()) };
        Pager::open(after.fs(), "db", OPTIONS)?.close()?;
        after.fs().write("db", copy)?;
        if let Ok(pager) = Pager::open(after.fs(), "db", OPTIONS) {
            let pages = page_bytes(&pager);
            assert!(
                pages.iter().all(|byte| usize::from(*byte) >= after.acked().len()),
                "{pages:?}"
            );
        }
        Ok(())
    };
    CrashTest::new(workload, check).faults(Drop).rounds(1).images(24).seeds(100)
}

/// Shows that a broken stamp must be mended on the disk before the next intent is written.
pub(crate) fn checkpoint_over_a_broken_stamp() -> CrashTest {
    const OPTIONS: PagerOptions =
        PagerOptions::new().page_size(512).zero_ahead(0).checkpoint_on_close(false);
    let workload = |run: &Run<()>| {
        let mut pager = Pager::open(run.fs(), "db", OPTIONS)?;
        fill_pages(&mut pager, 0..4, 1)?;
        pager.checkpoint()?;
        fill_pages(&mut pager, 0..4, 2)?;
        pager.close()?;
        let file = run.fs().open("db", OpenOptions::read_write())?;
        file.write_all_at(&[0xff; 8], 4096)?;
        file.sync_data()?;
        let mut pager = Pager::open(run.fs(), "db", OPTIONS)?;
        run.ack(());
        pager.checkpoint()?;
        Ok(())
    };
    // The main file is copied as the crash left it, and is put back after a checkpoint and a commit.
    let check = |after: &Aftermath<()>| {
        if after.acked().is_empty() {
            return Ok(());
        }
        let copy = after.fs().read("db")?;
        let mut pager = Pager::open(after.fs(), "db", OPTIONS)?;
        pager.checkpoint()?;
        fill_pages(&mut pager, 0..1, 3)?;
        pager.close()?;
        after.fs().write("db", copy)?;
        if let Ok(pager) = Pager::open(after.fs(), "db", OPTIONS) {
            assert_eq!(page_bytes(&pager), [3, 2, 2, 2]);
        }
        Ok(())
    };
    CrashTest::new(workload, check).faults([Drop, Tear]).rounds(1).images(24).seeds(300)
}

/// Shows that a recovery must make a patch's marker durable before it applies the patch.
pub(crate) fn recovery_of_a_failed_cut() -> CrashTest {
    const OPTIONS: LogOptions = LogOptions::new().pad_to(512).zero_ahead(0);
    let workload = |run: &Run<()>| {
        let log = Log::open(run.fs(), "log", OPTIONS)?;
        let lsns = log.append_all(&[[1; 100], [2; 100]])?;
        log.commit().map(|()| run.ack(()))?;
        if log.truncate_after(lsns[0]).and_then(|()| log.append(&[3])).is_err() {
            drop(log);
            Log::open(run.fs(), "log", OPTIONS)?;
        }
        Ok(())
    };
    let check = |after: &Aftermath<()>| {
        let log = Log::open(after.fs(), "log", OPTIONS)?;
        assert!(log.recovery().records >= after.acked().len() as u64);
        Ok(())
    };
    CrashTest::new(workload, check).faults([Fsync, Drop, Shred]).rounds(1).images(12).seeds(600)
}

/// Shows that a recovery must sync the tail before a marker vouches for it.
pub(crate) fn recovery_after_a_kill() -> CrashTest {
    const OPTIONS: LogOptions = LogOptions::new().segment_size(4096).zero_ahead(0);
    let workload = |run: &Run<()>| {
        let log = Log::open(run.fs(), "log", OPTIONS)?;
        (0..4).try_for_each(|_| log.append(&[1; 100]).and_then(|_| log.flush()))?;
        Ok(log.close().map(|()| run.ack(()))?)
    };
    let check = |after: &Aftermath<()>| Ok(Log::open(after.fs(), "log", OPTIONS).map(drop)?);
    CrashTest::new(workload, check).faults([Kill, Drop]).rounds(2).seeds(600)
}

#[test]
fn neither_file_of_a_database_is_mixed_in_from_the_middle_of_a_checkpoint() {
    checkpoint_beside_a_stale_wal().run().assert();
    main_file_from_a_crashed_checkpoint().run().assert();
    checkpoint_over_a_broken_stamp().run().assert();
}

#[test]
fn a_padded_log_never_rewrites_a_commit_in_place() {
    const OPTIONS: LogOptions = LogOptions::new().pad_to(512).zero_ahead(8192);
    let workload = |run: &Run<()>| {
        let log = Log::open(run.fs(), "log", OPTIONS)?;
        log.append_and_commit(&[1; 100]).map(|_| run.ack(()))?;
        if run.dice(|dice| dice.one_in(2)) {
            let lsns = log.append_all(&[[2; 100], [3; 100]])?;
            log.commit().map(|()| run.ack(()))?;
            log.truncate_after(lsns[0])?;
            log.append(&[4; 100]).and_then(|_| log.flush())?;
        }
        Ok(())
    };
    let check = |after: &Aftermath<()>| {
        let log = Log::open(after.fs(), "log", OPTIONS)?;
        assert!(log.recovery().records >= after.acked().len() as u64);
        Ok(())
    };
    let test = CrashTest::new(workload, check).faults([Kill, Shred, Enospc]);
    test.rounds(3).seeds(1000).run().assert();
}

#[test]
fn taking_the_reserve_of_a_wal_writes_no_sector_with_a_marker_or_a_record_in_it() {
    const PLAIN: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0);
    let workload = |run: &Run<()>| {
        let mut pager = Pager::open(run.fs(), "new", PLAIN.pad_to(512))?;
        fill_pages(&mut pager, 0..1, 1)?;
        // The WAL of this backup has no reserve, and ends in the middle of a sector.
        let mut original = Pager::open(&Disk::new().fs(), "db", PLAIN)?;
        fill_pages(&mut original, 0..1, 1)?;
        if !run.fs().exists("copy")? {
            original.backup(run.fs(), "copy").map(|()| run.ack(()))?;
            Pager::open(run.fs(), "copy", PLAIN.pad_to(512))?;
        }
        Ok(())
    };
    let check = |after: &Aftermath<()>| {
        Pager::open(after.fs(), "new", PLAIN.pad_to(512))?;
        if !after.acked().is_empty() {
            assert_eq!(page_bytes(&Pager::open(after.fs(), "copy", PLAIN.pad_to(512))?), [1]);
        }
        Ok(())
    };
    CrashTest::new(workload, check)
        .faults([Shred, Enospc])
        .rounds(2)
        .images(24)
        .seeds(300)
        .run()
        .assert();
}

#[test]
fn a_checkpoint_of_nothing_but_abandoned_pages_survives_a_torn_stamp() {
    const OPTIONS: PagerOptions = PagerOptions::new().page_size(512).cache_size(0).zero_ahead(0);
    let workload = |run: &Run<()>| {
        let mut pager = Pager::open(run.fs(), "db", OPTIONS.pad_to(512))?;
        let mut transaction = pager.begin()?;
        (1..4).try_for_each(|byte| transaction.push(&[byte; 500]).map(drop))?;
        transaction.rollback();
        Ok(pager.checkpoint().map(|_| run.ack(()))?)
    };
    let check = |after: &Aftermath<()>| {
        assert_eq!(Pager::open(after.fs(), "db", OPTIONS)?.page_count(), 0);
        Ok(())
    };
    CrashTest::new(workload, check).faults([Tear, Shred]).images(24).seeds(60).run().assert();
}

#[test]
fn a_database_opens_although_the_commit_after_an_intent_leaves_the_cache_during_recovery() {
    const OPTIONS: PagerOptions = PagerOptions::new()
        .page_size(512)
        .checkpoint_after(32 * 512)
        .zero_ahead(0)
        .buffer_size(300);
    let workload = |run: &Run<()>| {
        let mut pager = Pager::open(run.fs(), "db", OPTIONS)?;
        fill_pages(&mut pager, 0..28, 1).map(|()| run.ack(()))?;
        // This transaction begins with a step, which writes an intent.
        if fill_pages(&mut pager, 0..2, 2).is_err() {
            drop(pager);
            if run.dice(|dice| dice.one_in(2)) {
                // Without the watermark, the intent points into the tail.
                overwrite(run.fs(), "db-wal", 6144, &[0; 20]);
            }
            let reopened = Pager::open(run.fs(), "db", OPTIONS);
            assert!(!reopened.is_err_and(|error| error.is_corruption()));
        }
        Ok(())
    };
    let check = |after: &Aftermath<()>| {
        let count = Pager::open(after.fs(), "db", OPTIONS)?.page_count();
        assert!(after.acked().is_empty() || count == 28);
        Ok(())
    };
    CrashTest::new(workload, check).faults([Fsync, Kill]).images(1).seeds(1500).run().assert();
}
