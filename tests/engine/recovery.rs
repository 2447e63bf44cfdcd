//! Each row of the recovery table, and damage to every byte.

use std::fmt::Debug;
use std::os::unix::fs::FileExt;

use wreckon::{Damage, Error, LogOptions, Result, SyncLevel};

use crate::support::{
    Dir, HEADER, ONE_FILE, RECORDS_AT, SEGMENTS, SMALL_PAGES, commit_fills, fills, records,
};

const SPAN: u64 = HEADER + 40;

/// What a kill leaves of a log with three commits of 40 bytes.
fn killed_after_three(options: LogOptions) -> Dir {
    let dir = Dir::new();
    let log = dir.log(options).unwrap();
    for fill in 1..=3 {
        log.append_and_commit(&[fill; 40]).unwrap();
    }
    dir.killed()
}

/// Opening fails, and changes nothing. Gives the offset and the damage.
fn damage_in(dir: &Dir) -> (u64, Damage) {
    let before = dir.files();
    let Err(Error::Corrupt { offset, damage, .. }) = dir.log(ONE_FILE) else { panic!("it opened") };
    assert_eq!(dir.files(), before);
    (offset, damage)
}

#[test]
fn a_flaw_that_the_marker_vouches_for_is_damage() {
    let dir = killed_after_three(ONE_FILE);
    dir.log(ONE_FILE).unwrap().close().unwrap();
    dir.flip("store", RECORDS_AT + 2 * SPAN + 30);
    assert_eq!(damage_in(&dir), (RECORDS_AT + 2 * SPAN, Damage::RecordPayload));
}

#[test]
fn a_flaw_that_a_later_record_vouches_for_is_damage_wherever_it_is() {
    let files = killed_after_three(ONE_FILE).files();
    for at in 0..2 * SPAN {
        let dir = Dir::holding(&files);
        dir.flip("store", RECORDS_AT + at);
        assert_eq!(damage_in(&dir).0, RECORDS_AT + at / SPAN * SPAN);
    }
}

#[test]
fn a_flaw_that_nothing_vouches_for_is_a_torn_tail_and_is_reported() {
    let files = killed_after_three(ONE_FILE).files();
    for at in 2 * SPAN..3 * SPAN {
        let dir = Dir::holding(&files);
        dir.flip("store", RECORDS_AT + at);
        let log = dir.log(ONE_FILE).unwrap();
        assert_eq!(records(&log).unwrap(), [[1; 40], [2; 40]]);
        assert!(log.recovery().cut_tail(), "a flip at {at}");
        drop(log);
        let log = dir.log(ONE_FILE).unwrap();
        assert!(log.recovery().cut_tail(), "the first opener may not have seen the report");
        log.close().unwrap();
        assert!(!dir.log(ONE_FILE).unwrap().recovery().cut_tail());
    }
}

#[test]
fn intact_records_behind_a_tear_in_their_own_group_are_cut_with_it() {
    let dir = killed_after_three(ONE_FILE.sync(SyncLevel::Normal));
    dir.flip("store", RECORDS_AT + SPAN);
    let recovery = dir.log(ONE_FILE).unwrap().recovery();
    assert_eq!((recovery.records, recovery.bytes_cut), (1, 2 * SPAN));
}

#[test]
fn zeros_after_the_last_record_are_the_end() {
    let recovery = killed_after_three(ONE_FILE).log(ONE_FILE).unwrap().recovery();
    assert_eq!((recovery.records, recovery.bytes_cut, recovery.bytes_unvouched), (3, 0, SPAN));
    assert!(!recovery.closed_cleanly && !recovery.created);
}

#[test]
fn at_extra_a_flaw_in_the_last_commit_is_damage() {
    let dir = killed_after_three(ONE_FILE.sync(SyncLevel::Extra));
    dir.flip("store", RECORDS_AT + 2 * SPAN + 30);
    assert_eq!(damage_in(&dir).1, Damage::RecordPayload);
}

#[test]
fn at_extra_a_flaw_in_a_flushed_record_is_damage() {
    let dir = Dir::new();
    let log = dir.log(ONE_FILE.sync(SyncLevel::Extra)).unwrap();
    log.append(b"flushed").and_then(|_| log.flush()).unwrap();
    let dir = dir.killed();
    dir.flip("store", RECORDS_AT);
    assert_eq!(damage_in(&dir).1, Damage::RecordHeader);
}

#[test]
fn a_missing_file_is_damage_even_if_it_is_the_last_segment() {
    for name in ["head", "00000000000000000000.wal", "00000000000000000001.wal"] {
        let dir = killed_after_three(SEGMENTS);
        std::fs::remove_file(dir.store().join(name)).unwrap();
        assert_eq!(damage_in(&dir), (0, Damage::MissingFile));
    }
}

#[test]
fn either_head_marker_is_enough_but_one_is_needed() {
    let dir = killed_after_three(ONE_FILE);
    for offset in [4096, 8192] {
        dir.flip("store", offset);
        assert_eq!(dir.log(ONE_FILE).unwrap().recovery().records, 3);
    }
    dir.flip("store", 4096);
    dir.flip("store", 8192);
    assert_eq!(damage_in(&dir).1, Damage::HeadMarker);
}

/// Flips a bit in each byte of each file in turn. `read` must not write.
fn flip_every_byte<T: PartialEq + Debug>(dir: &Dir, read: impl Fn() -> Result<T>) {
    let (right, mut noticed) = (read().unwrap(), 0);
    for (name, bytes) in dir.files() {
        let file = std::fs::File::options().write(true).open(dir.join(&name)).unwrap();
        for (offset, byte) in (0..).zip(bytes) {
            file.write_all_at(&[byte ^ (1 << (offset % 8))], offset).unwrap();
            match read() {
                Ok(found) => assert_eq!(found, right, "{} at {offset}", name.display()),
                Err(error) if error.is_corruption() => noticed += 1,
                Err(error) => panic!("{} at {offset}: {error}", name.display()),
            }
            file.write_all_at(&[byte], offset).unwrap();
        }
    }
    assert!(noticed > 3 * 40);
}

#[test]
fn a_flip_in_any_byte_of_a_closed_log_gives_the_right_data_or_corruption() {
    for options in [ONE_FILE, SEGMENTS.pad_to(32)] {
        let dir = killed_after_three(options);
        dir.log(options).unwrap().close().unwrap();
        flip_every_byte(&dir, || records(&dir.log(options.read_only(true))?));
    }
}

#[test]
fn a_flip_in_any_byte_of_a_closed_database_gives_the_right_data_or_corruption() {
    for checkpointed in [true, false] {
        let dir = Dir::new();
        let mut pager = dir.pager(SMALL_PAGES).unwrap();
        commit_fills(&mut pager, &[1, 2, 0]);
        pager.checkpoint().unwrap();
        commit_fills(&mut pager, &[1, 4, 0, 5]);
        if checkpointed {
            pager.close().unwrap();
        } else {
            drop(pager);
        }
        flip_every_byte(&dir, || fills(&dir.pager(SMALL_PAGES.read_only(true))?));
    }
}
