//! Durable data that goes missing, and files from different times, are reported.

use std::collections::BTreeMap;
use std::path::PathBuf;

use wreckon::SyncLevel::{Extra, Full, Normal};
use wreckon::examine::{Keep, salvage, verify};
use wreckon::vfs::Fs;
use wreckon::{Damage, Error, LogOptions};

use crate::support::{Dir, SMALL_PAGES, Store, commit_fills, fills, many, numbered, records};

type Files = BTreeMap<PathBuf, Vec<u8>>;

/// Calls `check` with each way in which `files` can lose one block, an end or a whole file.
fn each_loss(files: &Files, mut check: impl FnMut(&Dir, &str)) {
    for (name, bytes) in files {
        let mut with = |changed: Option<Vec<u8>>, what: String| {
            let mut files = files.clone();
            files.remove(name);
            files.extend(changed.map(|bytes| (name.clone(), bytes)));
            check(&Dir::holding(&files), &format!("{} {what}", name.display()));
        };
        for at in (0..bytes.len()).step_by(4096) {
            let mut zeroed = bytes.clone();
            zeroed.iter_mut().skip(at).take(4096).for_each(|byte| *byte = 0);
            with(Some(zeroed), format!("zeroed at {at}"));
            for len in [at + 100, at + 3000] {
                with(Some(bytes[..len.min(bytes.len())].into()), format!("cut to {len}"));
            }
        }
        if files.len() > 1 {
            with(None, "removed".into());
        }
    }
}

#[test]
fn no_loss_goes_unnoticed_at_extra_or_after_a_sync() {
    for (level, count) in [(Extra, 1), (Extra, 40), (Full, 40), (Normal, 40)] {
        for store in Store::each(level) {
            let (dir, items) = (Dir::new(), many(count, 300));
            let open = store.filled(&dir, &items);
            if level != Extra {
                open.sync().unwrap();
            }
            each_loss(&dir.files(), |damaged, what| {
                // Nothing is left to show that a file with only a zeroed header was ever ours.
                if !matches!(store.items(&damaged.killed()), Err(Error::Foreign { .. })) {
                    store.assert_whole_or_refused(damaged, &items, what);
                }
            });
        }
    }
}

#[test]
fn a_missing_segment_is_noticed_at_normal_without_any_sync() {
    let (store, dir, items) = (Store::each(Normal)[1], Dir::new(), many(100, 300));
    let _open = store.filled(&dir, &items);
    for name in dir.files().keys() {
        let damaged = dir.killed();
        std::fs::remove_file(damaged.join(name)).unwrap();
        assert!(store.items(&damaged).unwrap_err().is_corruption(), "{}", name.display());
    }
}

#[test]
fn at_full_a_large_group_and_all_but_the_last_mebibyte_are_vouched_for() {
    for (groups, each, may_lose) in [(1, 300, 0), (12, 100, 100)] {
        let dir = Dir::new();
        let log = dir.log(LogOptions::new()).unwrap();
        for _ in 0..groups {
            (0..each).try_for_each(|_| log.append(&[7; 1000]).map(drop)).unwrap();
            log.commit().unwrap();
        }
        let damaged = dir.killed();
        damaged.edit("store", |bytes| bytes.truncate((groups * each - may_lose - 1) * 1024));
        assert!(damaged.log(LogOptions::new()).unwrap_err().is_corruption());
    }
}

/// The files of a database after each step of a history with two checkpoints, and its states.
fn database_history() -> (Vec<Files>, Vec<Vec<u8>>) {
    let (dir, mut history, mut states) = (Dir::new(), Vec::new(), vec![vec![]]);
    let mut pager = dir.pager(SMALL_PAGES).unwrap();
    let mut state = vec![1; 3];
    for step in 1..9 {
        state[usize::from(step) % 3] = step;
        commit_fills(&mut pager, &state);
        states.push(state.clone());
        history.push(dir.files());
        if step % 3 == 0 {
            pager.checkpoint().unwrap();
            history.push(dir.files());
        }
    }
    (history, states)
}

#[test]
fn a_main_file_and_a_wal_from_any_two_moments_never_mix() {
    let ((history, states), mut refused) = (database_history(), 0);
    for (main, wal) in history.iter().flat_map(|main| history.iter().map(move |wal| (main, wal))) {
        let mut files = wal.clone();
        files.insert("store".into(), main[&PathBuf::from("store")].clone());
        let dir = Dir::holding(&files);
        let passes = verify(&Fs::os(), dir.store()).is_ok_and(|report| report.damage.is_empty());
        if let Ok(pager) = dir.pager(SMALL_PAGES.read_only(true)) {
            assert!(passes && states.contains(&fills(&pager).unwrap()));
        } else {
            assert!(!passes && dir.pager(SMALL_PAGES).is_err() && dir.files() == files);
            refused += 1;
        }
    }
    assert!(refused > history.len());
}

#[test]
fn a_database_with_an_older_wal_is_salvaged_as_of_its_checkpoint() {
    let (history, states) = database_history();
    let mut files = history[0].clone();
    files.insert("store".into(), history[3][&PathBuf::from("store")].clone());
    let (dir, out) = (Dir::holding(&files), Dir::new());
    let outcome = salvage(&Fs::os(), dir.store(), out.store(), Keep::Prefix).unwrap();
    assert_eq!(outcome.source.damage[0].damage, Damage::Mismatched);
    assert_eq!(fills(&out.pager(SMALL_PAGES).unwrap()).unwrap(), states[3]);
}

#[test]
fn files_of_two_copies_that_took_different_commits_of_the_same_size_never_mix() {
    for store in Store::each(Full) {
        let origin = Dir::new();
        store.filled(&origin, &many(3, 400)).close().unwrap();
        let diverge = |from: usize| {
            let (copy, items) = (origin.killed(), many(from + 50, 400).split_off(from));
            store.filled(&copy, &items).close().unwrap();
            (copy.files(), [many(3, 400), items].concat())
        };
        let ((ours, our_items), (theirs, their_items)) = (diverge(100), diverge(200));
        for (name, bytes) in theirs.into_iter().filter(|_| ours.len() > 1) {
            let mut files = ours.clone();
            files.insert(name, bytes);
            if let Ok(found) = store.items(&Dir::holding(&files)) {
                panic!("{store:?} opened, whole: {}", found == our_items || found == their_items);
            }
        }
    }
}

#[test]
fn an_old_head_beside_newer_segments_is_reported_and_salvaged() {
    let options = LogOptions::new().segment_size(1024).spare(0);
    for (closed, emptied) in [(true, false), (false, false), (true, true), (false, true)] {
        let dir = Dir::new();
        let log = dir.log(options).unwrap();
        log.append_and_commit(b"dropped").and_then(|_| log.truncate_before(log.end())).unwrap();
        let open_head = std::fs::read(dir.join("store/head")).unwrap();
        log.close().unwrap();
        let head = if closed { std::fs::read(dir.join("store/head")).unwrap() } else { open_head };

        let (log, items) = (dir.log(options).unwrap(), many(20, 300));
        let lsns: Vec<_> = items.iter().map(|item| log.append(item).unwrap()).collect();
        log.truncate_before(lsns[if emptied { 10 } else { 0 }]).unwrap();
        log.close().unwrap();
        std::fs::write(dir.join("store/head"), head).unwrap();

        let (before, out) = (dir.files(), Dir::new());
        assert!(matches!(dir.log(options), Err(Error::Corrupt { damage: Damage::Mismatched, .. })));
        assert_eq!(dir.files(), before);
        salvage(&Fs::os(), dir.store(), out.store(), Keep::Everything).unwrap();
        assert_eq!(
            records(&out.log(options).unwrap()).unwrap(),
            items[usize::from(emptied) * 10..]
        );
    }
}

#[test]
fn an_old_head_is_reported_wherever_the_dropped_records_after_it_are_broken() {
    let options = LogOptions::new().segment_size(1024).spare(0);
    let dir = Dir::new();
    let log = dir.log(options).unwrap();
    let head = std::fs::read(dir.join("store/head")).unwrap();
    many(9, 300).iter().try_for_each(|item| log.append_and_commit(item).map(drop)).unwrap();
    let dropped = dir.files();
    log.truncate_before(log.end()).and_then(|()| log.append_and_commit(b"kept")).unwrap();

    // The removal of either of the first two segments may be lost, and a patch may zero the start
    // of the third.
    for (survivors, zeroed) in [(&[0][..], 0), (&[0, 1], 800), (&[0, 1], 868), (&[1], 0), (&[], 0)]
    {
        let mut files = dir.files();
        files.insert("store/head".into(), head.clone());
        for number in survivors {
            let name = PathBuf::from(format!("store/{number:020}.wal"));
            files.insert(name.clone(), dropped[&name].clone());
        }
        files.get_mut(&PathBuf::from(format!("store/{:020}.wal", 2))).unwrap()[..zeroed].fill(0);
        let opened = Dir::holding(&files).log(options);
        assert!(matches!(opened, Err(Error::Corrupt { damage: Damage::Mismatched, .. })));
    }
}

#[test]
fn a_lazy_reader_notices_a_last_segment_from_before_a_cut() {
    let (dir, options) = (Dir::new(), LogOptions::new().segment_size(1 << 20));
    let segment = dir.join("store/00000000000000000000.wal");
    let log = dir.log(options).unwrap();
    let lsns = [1, 2].map(|number| log.append_and_commit(&numbered(number, 50)).unwrap());
    let old = std::fs::read(&segment).unwrap();
    log.truncate_from(lsns[1]).and_then(|()| log.append(&numbered(3, 50))).unwrap();
    log.close().unwrap();
    std::fs::write(segment, old).unwrap();
    assert!(records(&dir.log(options.lazy(true)).unwrap()).unwrap_err().is_corruption());
}

#[test]
fn the_head_of_an_empty_log_does_not_make_another_logs_segments_dead_space() {
    let (store, dir, empty) = (Store::each(Full)[1], Dir::new(), Dir::new());
    drop((store.filled(&dir, &many(5, 100)), store.filled(&empty, &[])));
    std::fs::copy(empty.join("store/head"), dir.join("store/head")).unwrap();
    assert!(matches!(store.items(&dir), Err(Error::Corrupt { damage: Damage::Mismatched, .. })));
}
