//! A store that has filled its disk can be opened, and made to give space back.

use wreckon::SyncLevel::{Extra, Full, Normal};
use wreckon::pager::Checkpoint;
use wreckon::{Error, Log, LogOptions, PageNo, Pager, PagerOptions};

use crate::disk::{Disk, space_used};
use crate::support::{Dir, Open, Store, numbered, records};

/// Commits items of `len` bytes until the disk is full, and reopens the store.
fn fill_and_reopen(store: Store, dir: &Dir, disk: &Disk, len: usize) -> Open {
    let (mut open, _) = store.open(&disk.fs(), &dir.store()).unwrap();
    let done =
        (0..10_000).take_while(|number| open.commit(&numbered(*number, len)).is_ok()).count();
    drop(open);
    // Someone else takes whatever is left.
    disk.limit(&dir.join(""), space_used(&dir.join("")));
    let (open, items) =
        store.open(&disk.fs(), &dir.store()).unwrap_or_else(|error| panic!("{store:?}: {error}"));
    assert!(done > 0 && (done..=done + 1).contains(&items.len()), "{store:?} with {len} bytes");
    open
}

#[test]
fn a_full_log_opens_is_emptied_and_takes_commits_again() {
    for level in [Normal, Full, Extra] {
        let plain = LogOptions::new().sync(level);
        let layouts = [plain, plain.segment_size(16 << 10)];
        for options in layouts.into_iter().flat_map(|it| [it, it.pad_to(512), it.pad_to(4096)]) {
            // The second size ends a record too near the edge of a block for any padding to fit.
            for len in [1000, 4066, 9000] {
                let (dir, disk) = (Dir::new(), Disk::default());
                disk.limit(&dir.join(""), 96 << 10);
                let Open::Log(log) = fill_and_reopen(Store::Log(options), &dir, &disk, len) else {
                    unreachable!()
                };
                log.truncate_before(log.end()).unwrap();
                for _ in 0..3 {
                    log.append_and_commit(&numbered(0, len)).unwrap();
                }
                log.close().unwrap();
                assert_eq!(
                    Store::Log(options).items(&dir).unwrap(),
                    [0; 3].map(|_| numbered(0, len))
                );
            }
        }
    }
}

#[test]
fn a_padded_log_cuts_a_suffix_and_realigns_with_no_space_to_spare() {
    let (dir, disk, options) = (Dir::new(), Disk::default(), LogOptions::new().pad_to(4096));
    let log = Log::open(&disk.fs(), dir.store(), options.zero_ahead(0)).unwrap();
    let lsns = [1, 2].map(|number| log.append(&numbered(number, 1000)).unwrap());
    log.commit().unwrap();
    disk.limit(&dir.join(""), space_used(&dir.join("")));
    log.truncate_after(lsns[0]).unwrap();
    assert_eq!((log.end(), log.stats().patches), (lsns[1], 0));

    disk.limit(&dir.join(""), u64::MAX / 2);
    assert_eq!(log.append_and_commit(b"next").unwrap().0, 4096);
    assert_eq!(
        records(&dir.killed().log(options).unwrap()).unwrap(),
        [numbered(1, 1000), b"next".into()]
    );
}

#[test]
fn a_full_database_opens_is_shrunk_and_takes_commits_again() {
    let plain = PagerOptions::new();
    for options in
        [plain, plain.sync(Normal), plain.sync(Extra).pad_to(4096), plain.sync(Normal).pad_to(512)]
    {
        for (threshold, len) in [(u64::MAX, 4000), (40_000, 4000), (40_000, 4092), (0, 500)] {
            let (dir, disk) = (Dir::new(), Disk::default());
            disk.limit(&dir.join(""), 200 << 10);
            let store = Store::Pager(options.checkpoint_after(threshold));
            let Open::Pager(mut pager) = fill_and_reopen(store, &dir, &disk, len) else {
                unreachable!()
            };
            let mut transaction = pager.begin().unwrap();
            transaction.resize(2).and_then(|()| transaction.write(PageNo(0), b"header")).unwrap();
            transaction.commit().unwrap_or_else(|error| panic!("{store:?}: {error}"));
            assert_eq!(pager.checkpoint().unwrap(), Checkpoint::Done);
            let mut open = Open::Pager(pager);
            open.commit(b"more").and_then(|()| open.close()).unwrap();
            assert_eq!(
                store.items(&dir).unwrap(),
                [b"header".into(), numbered(1, len), b"more".into()]
            );
        }
    }
}

#[test]
fn a_checkpoint_without_room_leaves_the_database_working() {
    let (dir, disk) = (Dir::new(), Disk::default());
    let mut pager = Pager::open(&disk.fs(), dir.store(), PagerOptions::new()).unwrap();
    let mut transaction = pager.begin().unwrap();
    transaction.resize(1000).and_then(|()| transaction.commit()).unwrap();
    disk.limit(&dir.join(""), 1 << 20);
    assert!(matches!(pager.checkpoint(), Err(Error::Io { action: "write", .. })));
    assert!(space_used(&dir.join("")) < 64 << 10, "the attempt gives its space back");
    assert_eq!(pager.read(PageNo(999)).unwrap()[0], 0);
}

#[test]
fn zeroing_ahead_fails_no_commit_that_fits() {
    let (log, pager) = (LogOptions::new(), PagerOptions::new());
    for store in [Store::Log(log), Store::Batch(log.segment_size(1 << 20)), Store::Pager(pager)] {
        let (dir, disk) = (Dir::new(), Disk::default());
        disk.limit(&dir.join(""), 64 << 10);
        let (mut open, _) = store.open(&disk.fs(), &dir.store()).unwrap();
        (0..20).try_for_each(|number| open.commit(&numbered(number, 1000))).unwrap();
    }
}
