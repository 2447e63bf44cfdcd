//! What the owner of an open log can still do around damage to it.

use wreckon::{Error, LogOptions, Lsn};

use crate::support::{Dir, HEADER, ONE_FILE, RECORDS_AT, SEGMENTS, drain, many, records};

const SEGMENT_SIZE: u64 = 1024;
const LAYOUTS: [LogOptions; 3] =
    [ONE_FILE, ONE_FILE.pad_to(512), SEGMENTS.segment_size(SEGMENT_SIZE)];
const COUNT: usize = 12;

/// A closed log, its records and their LSNs.
fn closed_log(options: LogOptions) -> (Dir, Vec<Vec<u8>>, Vec<Lsn>) {
    let (dir, items) = (Dir::new(), many(COUNT, 300));
    let log = dir.log(options).unwrap();
    let lsns = items.iter().map(|item| log.append_and_commit(item).unwrap()).collect();
    log.close().unwrap();
    (dir, items, lsns)
}

fn flip(dir: &Dir, Lsn(lsn): Lsn, offset: u64) {
    let at = lsn + offset;
    if dir.store().is_dir() {
        dir.flip(format!("store/{:020}.wal", at / SEGMENT_SIZE), at % SEGMENT_SIZE);
    } else {
        dir.flip("store", RECORDS_AT + at);
    }
}

/// Each layout, with the offset of a byte in a record's header or in its payload.
fn layouts_and_offsets() -> impl Iterator<Item = (LogOptions, u64)> {
    LAYOUTS.into_iter().flat_map(|options| [(options, 5), (options, HEADER + 5)])
}

#[test]
fn a_follower_reports_damage_whether_its_log_is_open_closed_or_opened_again() {
    for (options, offset) in layouts_and_offsets() {
        let (dir, items, lsns) = closed_log(options);
        flip(&dir, lsns[7], offset);
        let log = dir.log(options.lazy(true)).unwrap();
        let [open, closed, reopened] = [(); 3].map(|()| log.follow(lsns[0]).unwrap());
        let check = |mut follower| {
            let (given, error) = drain(&mut follower);
            assert!(given == items[..7] && error.unwrap().is_corruption());
        };
        check(open);
        log.close().unwrap();
        check(closed);
        dir.log(options.lazy(true)).unwrap().append_and_commit(b"later").unwrap();
        check(reopened);
    }
}

#[test]
fn a_damaged_prefix_is_dropped_from_behind_a_follower() {
    for (options, offset) in layouts_and_offsets() {
        for damaged in [0, 3, 7] {
            let (dir, items, lsns) = closed_log(options);
            flip(&dir, lsns[damaged], offset);
            let log = dir.log(options.lazy(true)).unwrap();
            let [mut behind, mut past] = [1, 8].map(|it| log.follow(lsns[it]).unwrap());
            log.truncate_before(lsns[8]).unwrap();
            assert!(matches!(drain(&mut past), (given, None) if given == items[8..]));
            assert!(matches!(drain(&mut behind).1, Some(Error::OutOfRange { .. })));
            drop(log);
            assert!(records(&dir.log(options).unwrap()).unwrap() == items[8..]);
        }
    }
}

#[test]
fn a_suffix_is_cut_from_a_damaged_record_on_and_written_again() {
    for (options, offset) in layouts_and_offsets() {
        for (damaged, names_last_kept) in [(0, false), (7, false), (7, true), (COUNT - 1, true)] {
            let (dir, items, lsns) = closed_log(options);
            lsns[damaged..].iter().for_each(|lsn| flip(&dir, *lsn, offset));
            let log = dir.log(options.lazy(true)).unwrap();
            assert!(log.get(lsns[damaged]).unwrap_err().is_corruption());
            if names_last_kept {
                log.truncate_after(lsns[damaged - 1]).unwrap();
            } else {
                log.truncate_from(lsns[damaged]).unwrap();
            }
            log.append_all(&items[damaged..]).and_then(|_| log.close()).unwrap();
            assert!(records(&dir.log(options).unwrap()).unwrap() == items);
        }
    }
}

#[test]
fn damage_far_from_an_lsn_does_not_hide_what_is_there_and_damage_at_it_is_no_misuse() {
    for options in LAYOUTS {
        let (dir, _, lsns) = closed_log(options);
        for damaged in [0, 6, 7] {
            flip(&dir, lsns[damaged], 5);
        }
        let log = dir.log(options.lazy(true)).unwrap();
        assert!(matches!(log.get(Lsn(lsns[9].0 + 50)), Err(Error::NotABoundary { .. })));
        assert!(log.get(lsns[7]).unwrap_err().is_corruption());
        assert!(log.truncate_after(lsns[6]).unwrap_err().is_corruption());
    }
}
