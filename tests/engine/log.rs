//! Appending, reading and truncating.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use wreckon::vfs::Fs;
use wreckon::{Error, Log, LogOptions, Lsn, SyncLevel};

use crate::disk::{Conditions, Disk};
use crate::support::{Dir, HEADER, ONE_FILE, SEGMENTS, records};

const LAYOUTS: [LogOptions; 5] = [
    ONE_FILE,
    SEGMENTS,
    ONE_FILE.pad_to(512),
    SEGMENTS.pad_to(64).buffer_size(1),
    ONE_FILE.sync(SyncLevel::Extra),
];

fn sample() -> Vec<Vec<u8>> {
    [3, 0, 500, 17, 0, 128].map(|len| (0..=255).cycle().take(len).collect()).into()
}

fn commit_sample(log: &Log) -> Vec<Lsn> {
    sample().iter().map(|record| log.append_and_commit(record).unwrap()).collect()
}

#[test]
fn records_survive_a_kill_and_reopening_with_any_other_options() {
    for options in LAYOUTS {
        let dir = Dir::new();
        let log = dir.log(options).unwrap();
        commit_sample(&log);
        for other in [ONE_FILE, SEGMENTS.segment_size(4096), ONE_FILE.pad_to(64).read_only(true)] {
            let killed = dir.killed();
            let reopened = killed.log(other).unwrap();
            assert_eq!(records(&reopened).unwrap(), sample());
            assert_eq!(reopened.segment_size(), log.segment_size());
        }
    }
}

#[test]
fn an_lsn_is_a_byte_offset() {
    let dir = Dir::new();
    let log = dir.log(SEGMENTS).unwrap();
    assert_eq!(commit_sample(&log)[..3], [Lsn(0), Lsn(HEADER + 3), Lsn(2 * HEADER + 3)]);
}

#[test]
fn reading_starts_only_at_a_boundary() {
    let dir = Dir::new();
    let log = dir.log(SEGMENTS).unwrap();
    let lsns = commit_sample(&log);
    for lsn in (0..log.end().0).map(Lsn) {
        match (log.read_from(lsn), lsns.binary_search(&lsn)) {
            (Ok(mut reader), Ok(n)) => {
                assert_eq!(reader.next_record().unwrap().unwrap().data, sample()[n]);
            }
            (Err(Error::NotABoundary { .. }), Err(_)) => {}
            other => panic!("at {lsn}: {other:?}"),
        }
    }
    assert_eq!(log.read_from(log.end()).unwrap().next_record().unwrap(), None);
    assert!(matches!(log.read_from(Lsn(u64::MAX)), Err(Error::OutOfRange { .. })));
}

#[test]
fn a_cut_suffix_stays_dead_behind_an_identical_record() {
    for options in LAYOUTS {
        let dir = Dir::new();
        let log = dir.log(options).unwrap();
        let lsns = commit_sample(&log);
        log.truncate_after(lsns[1]).unwrap();
        log.append_and_commit(&sample()[2]).unwrap();
        assert_eq!(records(&dir.killed().log(options).unwrap()).unwrap(), sample()[..3]);
        log.truncate_from(lsns[0]).unwrap();
        assert!(records(&log).unwrap().is_empty());
    }
}

#[test]
fn a_dropped_prefix_is_out_of_range() {
    for options in LAYOUTS {
        let dir = Dir::new();
        let log = dir.log(options).unwrap();
        let lsns = commit_sample(&log);
        log.truncate_before(lsns[3]).unwrap();
        assert!(matches!(log.read_from(lsns[2]), Err(Error::OutOfRange { .. })));
        assert_eq!(records(&dir.killed().log(options).unwrap()).unwrap(), sample()[3..]);
    }
}

#[test]
fn a_reader_overtaken_by_a_truncation_is_told_so() {
    let dir = Dir::new();
    let log = dir.log(SEGMENTS).unwrap();
    let lsns = commit_sample(&log);
    let mut reader = log.read().unwrap();
    log.truncate_before(lsns[4]).unwrap();
    assert!(matches!(reader.next_record(), Err(Error::OutOfRange { .. })));
}

#[test]
fn a_reader_racing_a_truncation_never_calls_it_damage() {
    for options in [SEGMENTS, ONE_FILE.pad_to(512)] {
        let dir = Dir::new();
        let log = dir.log(options.spare(0).buffer_size(64)).unwrap();
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for _ in 0..40 {
                    log.append(&[7; 1000]).unwrap();
                    log.truncate_before(log.end()).unwrap();
                }
            });
            while !writer.is_finished() {
                let read = records(&log);
                assert!(matches!(read, Ok(_) | Err(Error::OutOfRange { .. })), "{read:?}");
            }
        });
    }
}

#[test]
fn a_log_that_is_emptied_again_and_again_reuses_its_space() {
    for options in LAYOUTS {
        let dir = Dir::new();
        let log = dir.log(options.spare(1024)).unwrap();
        for _ in 0..30 {
            log.append(&[7; 600]).unwrap();
            let end = log.end();
            log.truncate_before(end).unwrap();
            assert_eq!(log.read_from(end).unwrap().next_record().unwrap(), None);
        }
        assert!(log.stats().reuses >= 30);
        assert!(dir.files().values().map(Vec::len).sum::<usize>() < 14_000);
    }
}

#[test]
fn the_record_limit_holds_on_write_and_on_read() {
    let dir = Dir::new();
    let log = dir.log(ONE_FILE.record_limit(10)).unwrap();
    assert!(matches!(log.append(&[0; 11]), Err(Error::TooLarge { len: 11, limit: 10, .. })));
    log.append_and_commit(&[0; 10]).unwrap();
    let error = dir.killed().log(ONE_FILE.record_limit(9)).unwrap_err();
    assert!(matches!(error, Error::TooLarge { len: 10, limit: 9, .. }));
}

#[test]
fn each_level_syncs_as_often_as_it_says() {
    use SyncLevel::{Extra, Full, Normal, Off};
    for (level, syncs) in [(Off, 0), (Normal, 0), (Full, 6), (Extra, 12)] {
        let dir = Dir::new();
        let log = dir.log(ONE_FILE.sync(level)).unwrap();
        let before = log.stats().syncs;
        commit_sample(&log);
        assert_eq!((log.stats().syncs - before, log.stats().commits), (syncs, 6), "{level:?}");
        assert_eq!(before == 0, level == Off);
    }
}

#[test]
fn threads_commit_at_once_and_each_keeps_its_order() {
    let dir = Dir::new();
    let log = dir.log(SEGMENTS.segment_size(1024)).unwrap();
    thread::scope(|scope| {
        for id in 0..8 {
            let log = &log;
            scope.spawn(move || {
                for n in 0..50 {
                    let lsn = log.append_and_commit(&[id, n]).unwrap();
                    assert!(log.durable_end() > lsn);
                }
            });
        }
    });
    let mut next = [0; 8];
    for record in records(&dir.killed().log(ONE_FILE).unwrap()).unwrap() {
        assert_eq!(record[1], next[usize::from(record[0])]);
        next[usize::from(record[0])] += 1;
    }
    assert_eq!(next, [50; 8]);
}

#[test]
fn replay_visits_vouched_and_recovered_records_once_each() {
    let dir = Dir::new();
    commit_sample(&dir.log(ONE_FILE).unwrap());
    let log = dir.log(ONE_FILE).unwrap();
    commit_sample(&log);
    let mut seen = Vec::new();
    Log::open_and_replay(&Fs::os(), dir.killed().store(), ONE_FILE, |record| {
        seen.push(record.data.to_vec());
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!(seen, [sample(), sample()].concat());
}

#[test]
fn other_files_among_the_segments_are_left_alone() {
    let dir = Dir::new();
    let names = ["notes.txt", "1.wal", "99999999999999999999.wal", "0000000000000000000x.wal"];
    std::fs::create_dir(dir.store()).unwrap();
    std::fs::write(dir.store().join(names[0]), "mine").unwrap();
    commit_sample(&dir.log(SEGMENTS).unwrap());
    for name in names {
        std::fs::write(dir.store().join(name), "mine").unwrap();
    }
    let log = dir.log(SEGMENTS).unwrap();
    assert_eq!(records(&log).unwrap(), sample());
    log.truncate_before(log.end()).unwrap();
    log.close().unwrap();
    assert!(names.iter().all(|name| std::fs::read(dir.store().join(name)).unwrap() == b"mine"));
}

#[test]
fn a_commit_that_nearly_fills_a_block_is_not_padded_unasked() {
    let dir = Dir::new();
    let log = dir.log(ONE_FILE).unwrap();
    let written = [vec![1; 4000], vec![2; 2000], vec![3; 10]];
    let lsns = written.each_ref().map(|record| log.append_and_commit(record).unwrap().0);
    assert_eq!(lsns, [0, 4024, 4024 + 2024]);
    assert_eq!(records(&dir.killed().log(ONE_FILE).unwrap()).unwrap(), written);
}

#[test]
fn a_truncation_or_a_sync_waits_for_few_of_the_commits_that_keep_coming() {
    for level in [SyncLevel::Normal, SyncLevel::Full] {
        let write_delay = Duration::from_micros(300);
        let (dir, disk) =
            (Dir::new(), Disk(Arc::new(Conditions { write_delay, ..Default::default() })));
        let log = Log::open(&disk.fs(), dir.store(), ONE_FILE.zero_ahead(0).sync(level)).unwrap();
        let (stop, writes) = (AtomicBool::new(false), || disk.0.writes.load(Ordering::Relaxed));
        let mut waits: Vec<_> = thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    while !stop.load(Ordering::Relaxed) {
                        log.append_and_commit(b"x").unwrap();
                    }
                });
            }
            let waits = (0..40).map(|turn| {
                let before = writes();
                let result =
                    if turn % 2 == 0 { log.sync() } else { log.truncate_before(log.end()) };
                (result.is_ok(), writes() - before)
            });
            let waits = waits.collect();
            stop.store(true, Ordering::Relaxed);
            waits
        });
        // A busy machine can hold up any thread, so the few longest waits are left out.
        waits.sort_unstable();
        assert!(waits[0].0 && waits[34].1 <= 12, "{waits:?}");
    }
}
