//! An open store is the one that was opened, whatever becomes of its path.
#![cfg(unix)]

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{PermissionsExt, symlink};

use wreckon::SyncLevel::Full;
use wreckon::examine::{backup, verify};
use wreckon::vfs::Fs;
use wreckon::{Error, Pager};

use crate::disk::Disk;
use crate::support::{Dir, SMALL_PAGES, Store, commit_fills, files_under, many};

#[test]
fn a_store_follows_its_directory_or_stops_and_never_touches_its_successor() {
    for (fs, follows) in [(Fs::os(), true), (Disk::default().fs(), false)] {
        for store in Store::each(Full) {
            let dir = Dir::new();
            let (path, items) = (dir.join("data/store"), many(60, 400));
            fs::create_dir(dir.join("data")).unwrap();
            let (mut open, _) = store.open(&fs, &path).unwrap();
            fs::rename(dir.join("data"), dir.join("old")).unwrap();
            fs::create_dir(dir.join("data")).unwrap();
            store.open(&fs, &path).unwrap().0.commit(b"the successor's").unwrap();
            let successor = files_under(&dir.join("data"));

            let done = items.iter().take_while(|item| open.commit(item).is_ok()).count();
            let closed = open.close();
            assert!(!follows || (done == items.len() && closed.is_ok()));
            assert_eq!(files_under(&dir.join("data")), successor);
            assert_eq!(store.open(&fs, &dir.join("old/store")).unwrap().1, items[..done]);
        }
    }
}

#[test]
fn a_store_is_made_and_found_where_a_chain_of_links_leads() {
    for store in Store::each(Full) {
        let dir = Dir::new();
        fs::create_dir(dir.join("data")).unwrap();
        symlink("../store", dir.join("data/second")).unwrap();
        symlink("data/second", dir.join("first")).unwrap();
        let (mut open, _) = store.open(&Fs::os(), &dir.join("first")).unwrap();
        open.commit(b"one").unwrap();
        assert!(matches!(store.items(&dir), Err(Error::Locked { .. })));
        drop(open);
        assert_eq!(store.items(&dir).unwrap(), [b"one"]);
        assert_eq!(verify(&Fs::os(), dir.join("first")).unwrap().damage, []);
        assert!(dir.join("first").is_symlink() && !dir.join("first-wal").exists());
    }
}

#[test]
fn a_loop_of_links_is_refused() {
    let dir = Dir::new();
    symlink("store", dir.store()).unwrap();
    let error = dir.pager(SMALL_PAGES).unwrap_err().to_string();
    assert!(error.contains("too many levels of symbolic links"), "{error}");
}

#[test]
fn a_wal_beside_a_link_is_still_used_and_admits_no_second_writer() {
    let (dir, store) = (Dir::new(), Store::Pager(SMALL_PAGES));
    drop(store.filled(&dir, &many(2, 10)));
    fs::rename(dir.store(), dir.join("moved")).unwrap();
    symlink("moved", dir.store()).unwrap();
    let (_open, items) = store.open(&Fs::os(), &dir.store()).unwrap();
    assert_eq!(items, many(2, 10));

    fs::hard_link(dir.join("moved"), dir.join("other")).unwrap();
    fs::copy(dir.join("store-wal"), dir.join("other-wal")).unwrap();
    let second = Pager::open(&Fs::os(), dir.join("other"), SMALL_PAGES);
    assert!(matches!(second, Err(Error::Locked { .. })));
}

#[test]
fn replacing_a_file_follows_a_link_and_leaves_nothing_else() {
    let (dir, fs) = (Dir::new(), Fs::os());
    fs.create_dir_all(dir.join("a/b/c")).and(fs.create_dir_all(dir.join("a/b"))).unwrap();
    symlink("a/b/c/config", dir.join("link")).unwrap();
    for text in ["a long first version", "second"] {
        fs.replace(dir.join("link"), text).unwrap();
        assert_eq!(files_under(&dir.join("a")), [("b/c/config".into(), text.into())].into());
    }
    let in_the_way = fs.create_dir_all(dir.join("a/b/c/config")).unwrap_err();
    assert_eq!(in_the_way.kind(), ErrorKind::AlreadyExists);
    assert_eq!(fs.replace(dir.join("a/b"), "x").unwrap_err().kind(), ErrorKind::IsADirectory);
    assert_eq!(files_under(&dir.join("a")).len(), 1);
}

#[test]
fn a_replaced_file_keeps_its_permissions_and_a_new_one_gets_the_usual_ones() {
    let dir = Dir::new();
    let mode_of = |name| dir.join(name).metadata().unwrap().permissions().mode() & 0o777;
    let held = Fs::os().open_dir(dir.join("")).unwrap().map(|fs| (fs, "new".into()));
    for (fs, path) in [(Fs::os(), dir.join("new"))].into_iter().chain(held) {
        fs::write(dir.join("usual"), "").and_then(|()| fs.replace(&path, "first")).unwrap();
        assert_eq!(mode_of("new"), mode_of("usual"));
        for mode in [0o600, 0o400, 0o640, 0o666, 0o755] {
            fs::set_permissions(dir.join("new"), PermissionsExt::from_mode(mode)).unwrap();
            fs.replace(&path, "next").unwrap();
            assert_eq!(mode_of("new"), mode);
        }
        fs.remove_file(path).unwrap();
    }
}

#[test]
fn the_longest_names_can_be_replaced_opened_and_backed_up_to() {
    let fs = Fs::os();
    for name in ["k".repeat(255), "é".repeat(127), format!("k{}", "é".repeat(127))] {
        let dir = Dir::new();
        fs.replace(dir.join(&name), "old").and(fs.replace(dir.join(&name), "new")).unwrap();
        assert_eq!(dir.files(), [(name.into(), "new".into())].into());
    }
    for store in Store::each(Full) {
        let dir = Dir::new();
        // A database adds four bytes for its WAL.
        let [path, copy] = ["a", "b"].map(|letter| dir.join(letter.repeat(251)));
        store.open(&fs, &path).unwrap().0.commit(b"one").unwrap();
        backup(&fs, &path, &copy).unwrap();
        assert_eq!(store.open(&fs, &copy).unwrap().1, [b"one"]);
    }
}

#[test]
fn a_store_works_in_a_directory_that_can_only_be_searched() {
    for store in Store::each(Full) {
        let (dir, disk, items) = (Dir::new(), Disk::default(), many(40, 400));
        drop(store.filled(&dir, &[]));
        *disk.0.closed_dir.lock().unwrap() = Some(dir.join(""));
        let (mut open, _) = store.open(&disk.fs(), &dir.store()).unwrap();
        items.iter().try_for_each(|item| open.commit(item)).and_then(|()| open.close()).unwrap();
        assert!(store.items(&dir).unwrap() == items);
    }
    // An empty directory was made for this one.
    let (dir, disk) = (Dir::new(), Disk::default());
    fs::create_dir(dir.store()).unwrap();
    *disk.0.closed_dir.lock().unwrap() = Some(dir.join(""));
    Store::each(Full)[1].open(&disk.fs(), &dir.store()).unwrap().0.commit(b"one").unwrap();
}

#[test]
fn overlapping_snapshots_need_no_new_file() {
    let (dir, disk) = (Dir::new(), Disk::default());
    let options = SMALL_PAGES.cache_size(0).checkpoint_after(0);
    let mut pager = Pager::open(&disk.fs(), dir.store(), options).unwrap();
    *disk.0.closed_dir.lock().unwrap() = Some(dir.join(""));
    let mut snapshots = [pager.snapshot(), pager.snapshot()];
    for fill in 1..10 {
        snapshots[usize::from(fill % 2)] = pager.snapshot();
        commit_fills(&mut pager, &[fill; 5]);
    }
    assert!(pager.stats().checkpoints > 3 && pager.stats().pages_pinned > 0);
}
