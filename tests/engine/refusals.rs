//! What opening refuses. Each refusal names its cause and changes nothing.

use std::fmt::Debug;
use std::fs;

use wreckon::examine::verify;
use wreckon::{Error, Log, Pager, Result};

use crate::disk::{Conditions, Disk};
use crate::support::{Dir, ONE_FILE, SEGMENTS, SMALL_PAGES, commit_fills};

#[track_caller]
fn assert_refused<T: Debug>(dir: &Dir, open: impl FnOnce() -> Result<T>, cause: &str) {
    let before = dir.files();
    let message = open().unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
    assert_eq!(dir.files(), before);
}

fn database() -> Dir {
    let dir = Dir::new();
    let mut pager = dir.pager(SMALL_PAGES).unwrap();
    commit_fills(&mut pager, &[1]);
    pager.close().unwrap();
    dir
}

#[test]
fn a_foreign_file() {
    for contents in ["", "Dear diary,\r\n", &"x".repeat(20_000)] {
        let dir = Dir::new();
        fs::write(dir.store(), contents).unwrap();
        assert_refused(&dir, || dir.log(SEGMENTS), "store: not a Wreckon file");
        assert_refused(&dir, || dir.pager(SMALL_PAGES), "store: not a Wreckon file");
    }
}

#[test]
fn a_newer_format() {
    let dir = database();
    dir.edit("store", |bytes| bytes[8] = 2);
    assert_refused(&dir, || dir.pager(SMALL_PAGES), "format version 2 is newer");
}

#[test]
fn a_directory_for_a_file() {
    let dir = Dir::new();
    fs::create_dir(dir.store()).unwrap();
    assert_refused(&dir, || dir.log(ONE_FILE), "is a directory");
    assert_refused(&dir, || dir.pager(SMALL_PAGES), "is a directory");
}

#[test]
fn a_file_of_another_kind() {
    let dir = database();
    assert_refused(&dir, || dir.log(ONE_FILE), "this is a database, not a log");
}

#[test]
fn the_wal_of_another_database() {
    let dir = database();
    fs::copy(database().join("store-wal"), dir.join("store-wal")).unwrap();
    assert_refused(&dir, || dir.pager(SMALL_PAGES), "belongs to another database");
}

#[test]
fn a_main_file_restored_without_its_wal() {
    let dir = database();
    let backup = dir.killed();
    let mut pager = dir.pager(SMALL_PAGES).unwrap();
    commit_fills(&mut pager, &[2]);
    pager.close().unwrap();
    fs::copy(backup.store(), dir.store()).unwrap();
    assert_refused(&dir, || dir.pager(SMALL_PAGES), "older or newer copy");
}

#[test]
fn half_a_database() {
    for (name, cause) in [("store", "belongs to another database"), ("store-wal", "is missing")] {
        let dir = database();
        fs::remove_file(dir.join(name)).unwrap();
        assert_refused(&dir, || dir.pager(SMALL_PAGES), cause);
    }
}

#[test]
fn nothing_there_when_creation_is_not_wanted() {
    let dir = Dir::new();
    assert_refused(&dir, || dir.log(SEGMENTS.create(false)), "no such log");
    assert_refused(&dir, || dir.pager(SMALL_PAGES.read_only(true)), "no such log or database");
}

#[test]
fn options_out_of_range() {
    let dir = Dir::new();
    assert_refused(&dir, || dir.log(ONE_FILE.segment_size(0)), "segment size");
    assert_refused(&dir, || dir.log(SEGMENTS.pad_to(256)), "must divide");
    assert_refused(&dir, || dir.log(ONE_FILE.pad_to(0)), "power of two");
    assert_refused(&dir, || dir.log(ONE_FILE.buffer_size(0)), "buffer size");
    assert_refused(&dir, || dir.log(ONE_FILE.record_limit(usize::MAX)), "record limit");
    assert_refused(&dir, || dir.pager(SMALL_PAGES.page_size(1000)), "page size");
    assert_refused(&dir, || dir.pager(SMALL_PAGES.pad_to(4096)), "must divide");
}

#[test]
fn a_writer_excludes_everyone_and_readers_exclude_writers() {
    for options in [ONE_FILE, SEGMENTS] {
        let dir = Dir::new();
        let writer = dir.log(options).unwrap();
        assert_refused(&dir, || dir.log(options), "locked");
        assert_refused(&dir, || dir.log(options.read_only(true)), "locked");
        drop(writer);
        let readers = [(); 2].map(|()| dir.log(options.read_only(true)).unwrap());
        assert_refused(&dir, || dir.log(options), "locked");
        assert!(matches!(readers[0].append(b"x"), Err(Error::ReadOnly { .. })));
    }
}

#[test]
fn a_store_whose_lock_keeps_others_from_reading() {
    let fs = Disk(Conditions { locked_out: true, ..Conditions::default() }.into()).fs();
    let (one_file, segments, database) = (Dir::new(), Dir::new(), database());
    let _open = (one_file.log(ONE_FILE), segments.log(SEGMENTS), database.pager(SMALL_PAGES));
    for dir in [&one_file, &segments] {
        assert!(matches!(Log::open(&fs, dir.store(), ONE_FILE), Err(Error::Locked { .. })));
    }
    assert!(matches!(Pager::open(&fs, database.store(), SMALL_PAGES), Err(Error::Locked { .. })));
    for dir in [&one_file, &segments, &database] {
        assert!(matches!(verify(&fs, dir.store()), Err(Error::Locked { .. })));
    }
}
