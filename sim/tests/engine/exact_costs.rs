//! What each operation costs in syncs and bytes, as docs/engine.md states it. No crash shows an
//! engine that is merely wasteful.

use wreckon::SyncLevel::{Extra, Full, Normal, Off};
use wreckon::{Log, LogOptions, Pager, PagerOptions};
use wreckon_sim::Fault;
use wreckon_sim::disk::{Call, Disk, Injection};

use crate::support::{RECORDS_AT, fill_pages, len};

const LOG: LogOptions = LogOptions::new();
const PAGER: PagerOptions = PagerOptions::new().page_size(512);

fn syncs_of<T>(log: &Log, work: impl FnOnce() -> wreckon::Result<T>) -> u64 {
    let before = log.stats().syncs;
    work().unwrap();
    log.stats().syncs - before
}

#[test]
fn each_level_makes_the_syncs_that_it_needs_and_no_more() {
    for layout in [LOG, LOG.segment_size(8 << 20), LOG.pad_to(512)] {
        for (level, commit, sync, truncation) in
            [(Off, 0, 0, 0), (Normal, 0, 2, 2), (Full, 1, 1, 2), (Extra, 2, 0, 2)]
        {
            let log = Log::open(&Disk::new().fs(), "log", layout.sync(level)).unwrap();
            // A long past, so that no LSN is near 0 or near the edge of a block.
            log.append(&vec![1; 700_001]).and_then(|_| log.truncate_before(log.end())).unwrap();
            log.append_and_commit(&vec![1; 700_001]).unwrap();
            log.append_and_commit(b"zeroes ahead").and_then(|_| log.sync()).unwrap();
            for _ in 0..3 {
                assert_eq!(syncs_of(&log, || log.append_and_commit(&[2; 1000])), commit);
            }
            assert_eq!([(); 2].map(|()| syncs_of(&log, || log.sync())), [sync, 0]);
            assert_eq!(syncs_of(&log, || log.truncate_before(log.end())), truncation);
            assert_eq!(log.stats().patches, 0, "{layout:?} at {level:?}");
        }
    }
}

#[test]
fn opening_syncs_the_names_and_the_head_marker() {
    for (options, syncs) in [(LOG, 3), (LOG.segment_size(4096), 4)] {
        assert_eq!(Log::open(&Disk::new().fs(), "log", options).unwrap().stats().syncs, syncs);
    }
}

#[test]
fn a_closed_log_opens_without_reading_the_spare_space_after_its_end() {
    let (disk, options) = (Disk::new(), LOG.segment_size(1 << 20).zero_ahead(1 << 20));
    let log = Log::open(&disk.fs(), "log", options).unwrap();
    log.append_and_commit(&[1; 76]).and_then(|_| log.close()).unwrap();
    let reads = Injection::new(Fault::Eio).call(Call::Read).path("log/00000000000000000000.wal");
    disk.inject(reads.nth(9));
    assert!(Log::open(&disk.fs(), "log", options.lazy(true)).unwrap().recovery().closed_cleanly);
}

#[test]
fn only_small_commits_zero_ahead() {
    let (fs, options) = (Disk::new().fs(), LOG.zero_ahead(64 << 10).spare(0));
    let log = Log::open(&fs, "log", options).unwrap();
    log.append(&[1; 9001]).and_then(|_| log.truncate_before(log.end())).unwrap();
    assert_eq!((len(&fs, "log"), log.stats().bytes_zeroed, log.stats().reuses), (RECORDS_AT, 0, 1));
    [4000, 100, 100]
        .into_iter()
        .try_for_each(|len| log.append_and_commit(&vec![2; len]).map(drop))
        .unwrap();
    assert_eq!(log.stats().bytes_zeroed, 64 << 10);
}

#[test]
fn a_checkpoint_copies_each_changed_page_once_and_is_due_by_whole_pages() {
    let mut pager = Pager::open(&Disk::new().fs(), "db", PAGER.checkpoint_after(10 * 512)).unwrap();
    let mut checkpoints = Vec::new();
    for number in 0..32 {
        let mut transaction = pager.begin().unwrap();
        transaction.push(&[number + 1]).and_then(|_| transaction.commit()).unwrap();
        checkpoints.push(pager.stats().checkpoints);
    }
    assert!((0..).zip(checkpoints).all(|(commit, done)| done == commit / 10));
    let stats = pager.stats();
    assert_eq!(stats.pages_checkpointed, 30);
    assert_eq!(stats.bytes_written - stats.wal.bytes_written, 30 * 512);
    assert_eq!(stats.syncs - stats.wal.syncs, 3 * 3);
}

#[test]
fn steps_spread_a_checkpoint_so_that_no_commit_waits_for_much_of_it() {
    const THRESHOLD: u32 = 1024;
    let options = PAGER.checkpoint_after(u64::from(THRESHOLD) * 512);
    let mut pager = Pager::open(&Disk::new().fs(), "db", options).unwrap();
    fill_pages(&mut pager, 0..2 * THRESHOLD, 1).and_then(|()| pager.checkpoint()).unwrap();
    let (start, mut most, mut steps) = (pager.stats(), 0, 0);
    for page in 0..2 * THRESHOLD {
        let before = pager.stats().pages_checkpointed;
        fill_pages(&mut pager, page..page + 1, 2).unwrap();
        let copied = pager.stats().pages_checkpointed - before;
        (most, steps) = (most.max(copied), steps + u32::from(copied > 0));
    }
    let end = pager.stats();
    assert_eq!(end.checkpoints - start.checkpoints, 2);
    assert!(most <= (THRESHOLD / 8).into() && steps < THRESHOLD / 6, "{most} in {steps}");
    assert!(end.pages_checkpointed - start.pages_checkpointed <= (2 * THRESHOLD).into());
    assert!((end.syncs - end.wal.syncs) - (start.syncs - start.wal.syncs) == 8);
}
