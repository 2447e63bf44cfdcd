//! Transactions, checkpoints and snapshots.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use wreckon::pager::{Checkpoint, Snapshot};
use wreckon::{Damage, Error, PageNo, SyncLevel};

use crate::support::{Dir, SMALL_PAGES, commit_fills, fill_of, fills};

fn snapshot_fills(snapshot: &Snapshot) -> Vec<u8> {
    (0..snapshot.page_count()).map(|page| fill_of(&snapshot.read(PageNo(page)).unwrap())).collect()
}

#[test]
fn every_page_size_is_kept_whatever_a_later_opener_asks_for() {
    for size in (9..=16).map(|shift| 1 << shift) {
        let dir = Dir::new();
        let mut pager = dir.pager(SMALL_PAGES.page_size(size)).unwrap();
        commit_fills(&mut pager, &[1, 2]);
        pager.checkpoint().unwrap();
        commit_fills(&mut pager, &[1, 3, 4]);
        let reopened = dir.killed().pager(SMALL_PAGES.page_size(1024)).unwrap();
        assert_eq!(reopened.page_size(), size);
        assert_eq!(fills(&reopened).unwrap(), [1, 3, 4]);
    }
}

#[test]
fn only_pages_that_changed_are_logged() {
    let dir = Dir::new();
    let mut pager = dir.pager(SMALL_PAGES).unwrap();
    commit_fills(&mut pager, &[1, 2, 3]);
    commit_fills(&mut pager, &[1, 9, 3]);
    let stats = pager.stats();
    assert_eq!((stats.commits, stats.pages_committed), (2, 4));
    commit_fills(&mut pager, &[1, 9, 3]);
    assert_eq!(pager.stats(), stats);
}

#[test]
fn a_short_page_takes_little_of_the_wal_and_still_counts_towards_a_checkpoint() {
    let dir = Dir::new();
    let mut pager = dir.pager(SMALL_PAGES.cache_size(0).checkpoint_after(10 * 512)).unwrap();
    let data = |page| [&[0, 0, 7][..], &vec![0; page], &[8]].concat();
    for page in 0..15 {
        let mut transaction = pager.begin().unwrap();
        transaction.push(&data(page)).unwrap();
        transaction.commit().unwrap();
    }
    assert!(pager.stats().wal.bytes_written < 15 * 128);
    assert_eq!((pager.stats().checkpoints, pager.stats().pages_checkpointed), (1, 10));
    for pager in [&pager, &dir.killed().pager(SMALL_PAGES).unwrap()] {
        for page in 0..15 {
            let mut expected = data(page as usize);
            expected.resize(508, 0);
            assert_eq!(*pager.read(PageNo(page)).unwrap(), expected);
        }
    }
}

#[test]
fn a_later_commit_does_not_adopt_pages_that_were_spilled_and_rolled_back() {
    let dir = Dir::new();
    let mut pager = dir.pager(SMALL_PAGES.cache_size(0)).unwrap();
    commit_fills(&mut pager, &[1, 2, 3]);
    let mut transaction = pager.begin().unwrap();
    for page in (0..3).map(PageNo) {
        transaction.write(page, &[9; 508]).unwrap();
    }
    assert_eq!(fill_of(&transaction.read(PageNo(0)).unwrap()), 9);
    transaction.rollback();
    commit_fills(&mut pager, &[1, 2, 4]);
    let reopened = dir.killed().pager(SMALL_PAGES).unwrap();
    assert_eq!(fills(&reopened).unwrap(), [1, 2, 4]);
    assert_eq!((reopened.recovery().commits, reopened.recovery().pages_discarded), (2, 2));
}

#[test]
fn pages_regrown_after_a_shrink_read_as_zeros() {
    for cache_size in [0, 1 << 20] {
        let dir = Dir::new();
        let mut pager = dir.pager(SMALL_PAGES.cache_size(cache_size)).unwrap();
        commit_fills(&mut pager, &[1, 2, 3, 4]);
        pager.checkpoint().unwrap();
        commit_fills(&mut pager, &[1, 2, 5, 4]);
        let mut transaction = pager.begin().unwrap();
        transaction.write(PageNo(1), &[6; 508]).unwrap();
        transaction.write(PageNo(0), &[7; 508]).unwrap();
        transaction.resize(1).unwrap();
        transaction.resize(5).unwrap();
        transaction.commit().unwrap();
        for _ in 0..2 {
            assert_eq!(fills(&pager).unwrap(), [7, 0, 0, 0, 0]);
            assert_eq!(fills(&dir.killed().pager(SMALL_PAGES).unwrap()).unwrap(), [7, 0, 0, 0, 0]);
            pager.checkpoint().unwrap();
        }
    }
}

#[test]
fn a_page_or_data_out_of_range_is_refused_and_the_transaction_goes_on() {
    let dir = Dir::new();
    let mut pager = dir.pager(SMALL_PAGES).unwrap();
    let mut transaction = pager.begin().unwrap();
    assert!(matches!(transaction.write(PageNo(0), b"x"), Err(Error::NoSuchPage { count: 0, .. })));
    assert!(matches!(transaction.push(&[1; 509]), Err(Error::TooLarge { limit: 508, .. })));
    assert_eq!(transaction.push(&[1; 508]).unwrap(), PageNo(0));
    transaction.commit().unwrap();
    assert!(matches!(pager.read(PageNo(1)), Err(Error::NoSuchPage { count: 1, .. })));
}

#[test]
fn automatic_checkpoints_bound_the_wal() {
    let dir = Dir::new();
    let mut pager = dir.pager(SMALL_PAGES.checkpoint_after(2000).sync(SyncLevel::Off)).unwrap();
    for fill in 1..100 {
        commit_fills(&mut pager, &[fill]);
    }
    assert!(std::fs::metadata(dir.join("store-wal")).unwrap().len() < 16_000);
}

#[test]
fn a_page_in_the_wrong_place_is_damage_that_a_write_mends() {
    let dir = Dir::new();
    let mut pager = dir.pager(SMALL_PAGES).unwrap();
    commit_fills(&mut pager, &[1, 2]);
    pager.close().unwrap();
    dir.edit("store", |bytes| bytes.copy_within(8192..8704, 8704));
    let mut pager = dir.pager(SMALL_PAGES).unwrap();
    let error = pager.read(PageNo(1)).unwrap_err();
    assert!(matches!(error, Error::Corrupt { offset: 8704, damage: Damage::Page(PageNo(1)), .. }));
    commit_fills(&mut pager, &[1, 3]);
    assert_eq!(fills(&pager).unwrap(), [1, 3]);
}

#[test]
fn a_read_only_opener_of_a_crashed_database_sees_the_commits_and_writes_nothing() {
    let dir = Dir::new();
    let mut pager = dir.pager(SMALL_PAGES).unwrap();
    commit_fills(&mut pager, &[1, 2]);
    let killed = dir.killed();
    let before = killed.files();
    let mut reader = killed.pager(SMALL_PAGES.read_only(true)).unwrap();
    assert_eq!(fills(&reader).unwrap(), [1, 2]);
    assert!(matches!(reader.begin(), Err(Error::ReadOnly { .. })));
    assert!(matches!(reader.checkpoint(), Err(Error::ReadOnly { .. })));
    reader.close().unwrap();
    assert_eq!(killed.files(), before);
}

#[test]
fn a_snapshot_outlives_checkpoints_until_it_needs_too_much_memory() {
    let dir = Dir::new();
    let mut pager = dir.pager(SMALL_PAGES.cache_size(8 * 512)).unwrap();
    commit_fills(&mut pager, &[1, 2, 3, 4]);
    let snapshot = pager.snapshot();
    commit_fills(&mut pager, &[5, 2, 3]);
    assert_eq!(pager.checkpoint().unwrap(), Checkpoint::Done);
    commit_fills(&mut pager, &[6, 6, 6]);
    assert_eq!(pager.checkpoint().unwrap(), Checkpoint::Deferred);
    assert_eq!(snapshot_fills(&snapshot), [1, 2, 3, 4]);
    drop(snapshot);
    assert_eq!(pager.checkpoint().unwrap(), Checkpoint::Done);
}

#[test]
fn readers_in_other_threads_see_whole_commits() {
    let dir = Dir::new();
    let options = SMALL_PAGES.cache_size(16 * 512).checkpoint_after(4000).sync(SyncLevel::Off);
    let mut pager = dir.pager(options).unwrap();
    let (snapshots, done) = (pager.snapshots(), AtomicBool::new(false));
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    let seen = snapshot_fills(&snapshots.latest());
                    assert!(seen.iter().all(|fill| usize::from(fill % 24) == seen.len()));
                }
            });
        }
        for fill in (0..=255).cycle().take(1000) {
            commit_fills(&mut pager, &vec![fill; usize::from(fill % 24)]);
        }
        done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn snapshots_that_always_overlap_do_not_keep_the_wal_from_being_emptied() {
    let dir = Dir::new();
    let options = SMALL_PAGES.cache_size(8 * 512).checkpoint_after(40 * 512).sync(SyncLevel::Off);
    let mut pager = dir.pager(options).unwrap();
    let mut snapshots = std::collections::VecDeque::new();
    for fill in 1..200 {
        commit_fills(&mut pager, &[fill; 10]);
        snapshots.push_back((fill, pager.snapshot()));
        if snapshots.len() > 3 {
            let (fill, snapshot) = snapshots.pop_front().unwrap();
            assert_eq!(snapshot_fills(&snapshot), [fill; 10]);
        }
    }
    let files = dir.files();
    assert!(files.len() == 2 && files.values().all(|bytes| bytes.len() < 64 << 10));
}

#[test]
fn no_transaction_copies_more_than_a_small_part_of_a_checkpoint() {
    let dir = Dir::new();
    let mut pager =
        dir.pager(SMALL_PAGES.checkpoint_after(1000 * 512).sync(SyncLevel::Off)).unwrap();
    let mut state = vec![1; 3000];
    commit_fills(&mut pager, &state);
    pager.checkpoint().unwrap();
    for page in (0..2500).map(|step| step * 7 % 3000) {
        let (before, _snapshot) = (pager.stats().pages_checkpointed, pager.snapshot());
        let mut transaction = pager.begin().unwrap();
        transaction.write(PageNo(page), &[2; 508]).and_then(|()| transaction.commit()).unwrap();
        state[page as usize] = 2;
        assert!(pager.stats().pages_checkpointed - before <= 1000 / 8);
    }
    assert!(pager.stats().checkpoints >= 3);
    assert_eq!(fills(&dir.killed().pager(SMALL_PAGES).unwrap()).unwrap(), state);
}

#[test]
fn a_checkpoint_of_nothing_but_abandoned_pages_empties_the_wal_and_leaves_the_main_file_alone() {
    let (dir, options) = (Dir::new(), SMALL_PAGES.cache_size(0).spare(0));
    let mut pager = dir.pager(options).unwrap();
    commit_fills(&mut pager, &[1, 2]);
    pager.checkpoint().unwrap();
    let before = dir.files();
    let mut transaction = pager.begin().unwrap();
    (0..20).try_for_each(|_| transaction.push(&[9; 508]).map(drop)).unwrap();
    transaction.rollback();
    assert_eq!(pager.checkpoint().unwrap(), Checkpoint::Done);
    let [before, after] =
        [before, dir.files()].map(|files| files.into_values().collect::<Vec<_>>());
    assert!(after[0] == before[0] && after[1].len() == before[1].len());
    commit_fills(&mut pager, &[1, 3]);
    assert_eq!(fills(&dir.killed().pager(options).unwrap()).unwrap(), [1, 3]);
}
