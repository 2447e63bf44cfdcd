//! Backups and copies that take the place of their original.

use std::fs;

use wreckon::vfs::Fs;
use wreckon::{Damage, Error, Log, LogOptions};

use crate::disk::Disk;
use crate::support::{Dir, SEGMENTS, files_under, many, records};

const OPTIONS: LogOptions = SEGMENTS.segment_size(16 << 10);

#[test]
fn a_backup_that_is_copied_over_later_segments_is_refused_unchanged_or_stays_sound() {
    let (mut refused, items) = (0, many(10, 100));
    for (truncations, reopenings) in [(0, 0), (1, 0), (2, 0), (0, 1), (0, 3), (300, 0)] {
        let (dir, backup) = (Dir::new(), Dir::new());
        let open = || Log::open(&Disk::default().fs(), dir.store(), OPTIONS);
        let mut log = open().unwrap();
        log.append_all(&items).and_then(|_| log.backup(&Fs::os(), backup.store())).unwrap();
        (0..truncations).try_for_each(|_| log.truncate_before(log.start())).unwrap();
        for _ in 0..reopenings {
            log = log.close().and_then(|()| open()).unwrap();
        }
        many(60, 1000).iter().try_for_each(|it| log.append_and_commit(it).map(drop)).unwrap();
        drop(log);

        dir.overlay(&backup.files());
        let before = dir.files();
        // Each opening takes a salt that the later segments may carry.
        for count in 10..14 {
            let log = match open() {
                Err(Error::Corrupt { damage: Damage::Mismatched, .. }) if count == 10 => {
                    assert!(dir.files() == before);
                    refused += 1;
                    break;
                }
                log => log.unwrap(),
            };
            log.append_and_commit(b"new").unwrap();
            assert_eq!(records(&dir.killed().log(OPTIONS).unwrap()).unwrap().len(), count + 1);
        }
    }
    assert_eq!(refused, 4);
}

#[test]
fn without_open_dir_a_log_never_writes_into_a_copy_that_took_its_place() {
    for (is_backup, is_opened) in [(true, false), (true, true), (false, false), (false, true)] {
        let (dir, fs) = (Dir::new(), Disk::default().fs());
        let log = Log::open(&fs, dir.store(), OPTIONS).unwrap();
        log.append_and_commit(b"first").unwrap();
        let copy = if is_backup { Dir::new() } else { dir.killed() };
        if is_backup {
            log.backup(&fs, copy.store()).unwrap();
        }
        fs::rename(dir.store(), dir.join("aside")).unwrap();
        fs::rename(copy.store(), dir.store()).unwrap();
        let _successor = is_opened.then(|| dir.log(OPTIONS).unwrap());

        let before = files_under(&dir.store());
        let error = log.append_and_commit(&vec![1; 20_000]).unwrap_err();
        assert!(error.to_string().contains("another directory"), "{error}");
        drop(log);
        assert!(files_under(&dir.store()) == before);
        let aside = Log::open(&fs, dir.join("aside"), OPTIONS).unwrap();
        assert_eq!(records(&aside).unwrap(), [b"first"]);
    }
}

#[test]
fn the_backup_of_an_emptied_log_reaches_as_far_as_the_log_does() {
    for (len, segments) in [(100, &[124][..]), (20_000, &[20_024 - 16_384]), (16_360, &[])] {
        let (dir, backup) = (Dir::new(), Dir::new());
        let log = dir.log(OPTIONS).unwrap();
        log.append(&vec![1; len]).and_then(|_| log.truncate_before(log.end())).unwrap();
        log.backup(&Fs::os(), backup.store()).unwrap();
        let files = backup.files().into_iter().filter(|(name, _)| !name.ends_with("head"));
        assert_eq!(files.map(|(_, bytes)| bytes.len()).collect::<Vec<_>>(), segments);
        let copy = backup.log(OPTIONS.pad_to(512)).unwrap();
        assert!(copy.start() == log.end() && records(&copy).unwrap().is_empty());
    }
}
