//! Followers, single records, units, cuts under readers, lazy opening and backups.

use std::thread;
use std::time::Duration;

use wreckon::SyncLevel::{Full, Normal};
use wreckon::log::Follower;
use wreckon::vfs::Fs;
use wreckon::{Error, Log, LogOptions, Lsn, examine};

use crate::disk::Disk;
use crate::support::{Dir, ONE_FILE, RECORDS_AT, SEGMENTS, Store, drain, many, records};

fn poll(follower: &mut Follower) -> wreckon::Result<Option<Vec<u8>>> {
    Ok(follower.next_record(Duration::from_millis(1))?.map(|record| record.data.to_vec()))
}

#[test]
fn a_follower_shows_a_record_only_once_it_is_durable() {
    let dir = Dir::new();
    let log = dir.log(ONE_FILE.sync(Normal)).unwrap();
    let mut follower = log.follow(log.start()).unwrap();
    log.append_and_commit(b"one").unwrap();
    assert_eq!(poll(&mut follower).unwrap(), None);
    log.sync().unwrap();
    assert_eq!(poll(&mut follower).unwrap().unwrap(), b"one");
    assert_eq!(poll(&mut follower).unwrap(), None);
}

#[test]
fn a_follower_gets_every_record_and_then_hears_that_the_log_is_closed() {
    let (dir, items) = (Dir::new(), many(50, 100));
    let log = dir.log(SEGMENTS.pad_to(64)).unwrap();
    let mut follower = log.follow(log.end()).unwrap();
    let consumer = thread::spawn(move || {
        let mut seen = Vec::new();
        loop {
            match follower.next_record(Duration::MAX) {
                Ok(record) => seen.push(record.unwrap().data.to_vec()),
                Err(error) => return (seen, error, follower),
            }
        }
    });
    items.iter().try_for_each(|item| log.append_and_commit(item).map(drop)).unwrap();
    log.close().unwrap();
    let (seen, error, _follower) = consumer.join().unwrap();
    assert!(seen == items && matches!(error, Error::Closed { .. }));
    dir.log(SEGMENTS).expect("a follower holds no lock");
}

#[test]
fn a_follower_outlives_truncations_behind_it_and_is_told_of_those_that_pass_it() {
    for options in [ONE_FILE, ONE_FILE.pad_to(512), SEGMENTS] {
        let dir = Dir::new();
        let log = dir.log(options).unwrap();
        let mut follower = log.follow(log.end()).unwrap();
        for item in many(3, 200) {
            log.append_and_commit(&item).unwrap();
            assert_eq!(poll(&mut follower).unwrap(), Some(item));
            log.truncate_before(log.end()).unwrap();
        }
        let [shown, cut] = [b"shown", b"to go"].map(|item| log.append_and_commit(item).unwrap());
        poll(&mut follower).unwrap();
        let mut behind = log.follow(shown).unwrap();
        log.truncate_from(cut).and_then(|()| log.append_and_commit(b"in its place")).unwrap();
        assert_eq!(poll(&mut follower).unwrap().unwrap(), b"in its place");
        log.truncate_after(shown).unwrap();
        assert!(matches!(poll(&mut follower), Err(Error::SuffixCut { .. })));
        log.truncate_before(log.end()).unwrap();
        assert!(matches!(poll(&mut behind), Err(Error::OutOfRange { .. })));
    }
}

#[test]
fn a_truncation_of_nothing_but_fillers_stops_no_follower_or_reader() {
    for options in [ONE_FILE, ONE_FILE.pad_to(512), SEGMENTS.pad_to(64)] {
        let dir = Dir::new();
        let log = dir.log(options).unwrap();
        let first = log.append_and_commit(b"first").unwrap();
        let mut at_end = log.follow(log.end()).unwrap();
        log.truncate_after(first).unwrap();
        let unit = log.append_all(&[b"cut", b"too"]).unwrap();
        let mut at_unit = log.follow(unit[0]).unwrap();
        log.truncate_after(first).unwrap();
        let unit =
            log.append_all(&[b"one", b"two"]).and_then(|it| log.commit().map(|()| it)).unwrap();
        for follower in [&mut at_end, &mut at_unit] {
            assert!(matches!(drain(follower), (given, None) if given == [b"one", b"two"]));
        }

        drop((at_end, at_unit));
        let mut reader = log.read().unwrap();
        assert_eq!(reader.next_record().unwrap().unwrap().data, b"first");
        log.truncate_before(unit[0]).and_then(|()| log.truncate_after(unit[0])).unwrap();
        assert_eq!(reader.next_record().unwrap().unwrap().data, b"one");
    }
}

#[test]
fn a_follower_of_a_read_only_log_gives_every_record_that_a_later_one_proves_durable() {
    for options in [ONE_FILE, ONE_FILE.pad_to(512), SEGMENTS.segment_size(1 << 16)] {
        let (dir, items) = (Dir::new(), many(20, 100));
        let log = dir.log(options.zero_ahead(1 << 16)).unwrap();
        let lsns: Vec<_> = items.iter().map(|item| log.append_and_commit(item).unwrap()).collect();
        for lazy in [false, true] {
            let killed = dir.killed();
            let log = killed.log(options.read_only(true).lazy(lazy)).unwrap();
            assert_eq!(log.durable_end(), lsns[19]);
            assert!(drain(&mut log.follow(log.start()).unwrap()).0 == items[..19]);
        }
    }
}

#[test]
fn a_follower_that_outlives_its_log_is_told_what_a_later_opener_did_to_the_rest() {
    type Change = fn(&Log, &[Lsn]) -> wreckon::Result<()>;
    fn replace(log: &Log, from: Lsn, len: usize) -> wreckon::Result<()> {
        log.truncate_from(from)?;
        log.append_all(&vec![vec![7; len]; 30]).map(drop)
    }
    let changes: [(Change, _, _); 5] = [
        (|log, _| log.append(b"later").map(drop), 5, "closed"),
        (|log, lsns| log.truncate_from(lsns[7]), 2, "closed"),
        (|log, lsns| replace(log, lsns[7], 100), 2, "closed"),
        (|log, lsns| replace(log, lsns[2], 77), 0, "closed"),
        (|log, _| log.truncate_before(log.end()), 0, "outside the log"),
    ];
    for (change, count, error) in changes {
        let (dir, items) = (Dir::new(), many(10, 100));
        let log = dir.log(ONE_FILE).unwrap();
        let lsns = log.append_all(&items).unwrap();
        let mut follower = log.follow(lsns[5]).unwrap();
        log.close().unwrap();
        let log = dir.log(ONE_FILE).unwrap();
        change(&log, &lsns).and_then(|()| log.close()).unwrap();
        for expected in [&items[5..5 + count], &[]] {
            let (given, found) = drain(&mut follower);
            assert!(given == expected && found.unwrap().to_string().contains(error));
        }
    }
}

#[test]
fn an_lsn_inside_a_record_is_refused_after_reading_little_more_than_that_record() {
    for options in [ONE_FILE, SEGMENTS.segment_size(1 << 16)] {
        let (dir, disk) = (Dir::new(), Disk::default());
        let log = Log::open(&disk.fs(), dir.store(), options).unwrap();
        log.append_all(&many(1000, 1000)).unwrap();
        let lsns = log.append_all(&[vec![1; 20_000], vec![2; 100]]).unwrap();
        log.commit().unwrap();
        for wrong in [Lsn(lsns[1].0 - 1), Lsn(lsns[1].0 + 1), Lsn(log.end().0 - 1)] {
            let read = disk.bytes_read_by(|| {
                let calls =
                    [log.get(wrong).err(), log.follow(wrong).err(), log.truncate_from(wrong).err()];
                assert!(calls.iter().all(|it| matches!(it, Some(Error::NotABoundary { .. }))));
            });
            assert!(read < 3 * 100_000, "{read} bytes");
        }
    }
}

#[test]
fn a_reader_never_goes_on_into_records_that_replaced_a_cut_suffix() {
    let (dir, items) = (Dir::new(), many(4, 100));
    let log = dir.log(ONE_FILE.buffer_size(1)).unwrap();
    let lsns = log.append_all(&items).unwrap();
    let (mut before, mut past) = (log.read().unwrap(), log.read_from(lsns[2]).unwrap());
    log.truncate_after(lsns[0])
        .and_then(|()| log.append_all(&items))
        .and_then(|_| log.sync())
        .unwrap();
    assert_eq!(before.next_record().unwrap().unwrap().data, items[0]);
    assert_eq!(before.next_record().unwrap(), None);
    assert!(matches!(past.next_record(), Err(Error::SuffixCut { lsn, .. }) if lsn == lsns[1]));
}

#[test]
fn one_record_is_fetched_with_one_small_read() {
    for options in [ONE_FILE, SEGMENTS.segment_size(1 << 16)] {
        let (dir, disk, items) = (Dir::new(), Disk::default(), many(2000, 100));
        let log = Log::open(&disk.fs(), dir.store(), options).unwrap();
        let lsns: Vec<_> = items.iter().map(|item| log.append(item).unwrap()).collect();
        assert_eq!(log.get(lsns[1999]).unwrap(), items[1999]);
        let read = disk.bytes_read_by(|| {
            assert_eq!(log.get(lsns[700]).unwrap(), items[700]);
            assert_eq!(
                log.read_from(lsns[9]).unwrap().next_record().unwrap().unwrap().data,
                items[9]
            );
            log.truncate_before(lsns[5]).unwrap();
        });
        assert!(read <= 2048, "{read} bytes");
        assert!(matches!(log.get(Lsn(lsns[7].0 + 1)), Err(Error::NotABoundary { .. })));
        for lsn in [lsns[4], log.end(), Lsn(u64::MAX)] {
            assert!(matches!(log.get(lsn), Err(Error::OutOfRange { .. })));
        }
    }
}

#[test]
fn a_unit_that_is_cut_short_anywhere_is_dropped_whole() {
    let (dir, items) = (Dir::new(), many(4, 20));
    let log = dir.log(ONE_FILE.zero_ahead(0).record_limit(20)).unwrap();
    log.append_and_commit(&items[0]).unwrap();
    let start = log.end();
    assert!(matches!(log.append_all(&[&[0; 20][..], &[0; 21]]), Err(Error::TooLarge { .. })));
    log.append_all(&items[1..]).and_then(|_| log.flush()).unwrap();
    for end in start.0..=log.end().0 {
        let torn = dir.killed();
        torn.edit("store", |bytes| bytes.truncate(usize::try_from(RECORDS_AT + end).unwrap()));
        let kept = if end == log.end().0 { 4 } else { 1 };
        assert_eq!(records(&torn.log(ONE_FILE.read_only(true)).unwrap()).unwrap(), items[..kept]);
    }
}

#[test]
fn a_lazy_opener_reads_only_the_tail_and_finds_older_damage_when_it_gets_there() {
    let (dir, disk, items) = (Dir::new(), Disk::default(), many(3000, 1000));
    let log = dir.log(LogOptions::new().zero_ahead(0)).unwrap();
    let lsns: Vec<_> = items.iter().map(|item| log.append(item).unwrap()).collect();
    log.sync().and_then(|()| log.append_and_commit(b"tail")).unwrap();
    let dir = dir.killed();
    dir.flip("store", RECORDS_AT + lsns[5].0 + 40);

    let open = || Log::open(&disk.fs(), dir.store(), ONE_FILE.lazy(true)).unwrap();
    assert!(disk.bytes_read_by(|| assert_eq!(open().recovery().records, 1)) < 4096);
    let log = open();
    assert_eq!(log.get(lsns[6]).unwrap(), items[6]);
    assert!(log.get(lsns[5]).unwrap_err().is_corruption());
    log.append(b"more").and_then(|_| log.truncate_before(lsns[2999])).unwrap();
    drop(log);
    assert_eq!(records(&dir.log(ONE_FILE).unwrap()).unwrap(), [&items[2999][..], b"tail", b"more"]);
}

#[test]
fn a_lazy_opener_still_misses_a_segment() {
    let (dir, store) = (Dir::new(), Store::each(Full)[1]);
    drop(store.filled(&dir, &many(100, 300)));
    for name in dir.files().keys() {
        let damaged = dir.killed();
        std::fs::remove_file(damaged.join(name)).unwrap();
        assert!(damaged.log(ONE_FILE.lazy(true)).unwrap_err().is_corruption());
    }
}

#[test]
fn a_backup_among_appenders_is_a_prefix_with_the_same_lsns() {
    for options in [ONE_FILE, SEGMENTS.segment_size(1024)] {
        let (dir, out, items) = (Dir::new(), Dir::new(), many(200, 100));
        let log = dir.log(options.sync(Normal)).unwrap();
        let lsns = log.append_all(&items[..50]).unwrap();
        log.truncate_before(lsns[20]).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                items[50..].iter().try_for_each(|it| log.append_and_commit(it).map(drop))
            });
            log.backup(&Fs::os(), out.store()).unwrap();
        });
        assert!(matches!(log.backup(&Fs::os(), out.store()), Err(Error::Io { .. })));
        let copy = out.log(options).unwrap();
        let found = records(&copy).unwrap();
        assert!(found.len() >= 30 && items[20..].starts_with(&found));
        assert_eq!((copy.start(), copy.get(lsns[30]).unwrap()), (lsns[20], items[30].clone()));
    }
}

#[test]
fn a_store_that_is_not_open_is_backed_up_unchanged_unless_it_is_damaged() {
    for store in Store::each(Full) {
        let (live, out, items) = (Dir::new(), Dir::new(), many(40, 300));
        let _open = store.filled(&live, &items);
        let backup = |dir: &Dir, out: &Dir| examine::backup(&Fs::os(), dir.store(), out.store());
        assert!(matches!(backup(&live, &out), Err(Error::Locked { .. })));
        let (dir, before) = (live.killed(), live.files());
        backup(&dir, &out).unwrap();
        assert!(dir.files() == before && store.items(&out).unwrap() == items);

        let holds = |bytes: &[u8]| bytes.windows(6).position(|it| it == b"[3][3]");
        let (name, at) =
            before.iter().find_map(|(name, bytes)| Some((name, holds(bytes)?))).unwrap();
        dir.flip(name, at as u64);
        let out = Dir::new();
        assert!(backup(&dir, &out).unwrap_err().is_corruption() && !out.store().exists());
    }
}
