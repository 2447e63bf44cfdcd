//! Salvage gets past lost headers, lost markers and blocks that cannot be read.

use std::ops::Range;

use wreckon::SyncLevel::{Full, Normal};
use wreckon::examine::{Keep, Report, salvage};
use wreckon::vfs::Fs;
use wreckon::{Damage, Error, LogOptions};

use crate::disk::Disk;
use crate::support::{Dir, Open, SMALL_PAGES, Store, many, records};

fn salvaged(store: Store, fs: &Fs, dir: &Dir) -> (Report, Vec<Vec<u8>>) {
    let (out, before) = (Dir::new(), dir.files());
    let outcome = salvage(fs, dir.store(), out.store(), Keep::Everything);
    let report = outcome.unwrap_or_else(|error| panic!("{store:?}: {error}")).source;
    assert!(report.damage_count > 0 && dir.files() == before);
    (report, store.items(&out).unwrap())
}

/// A store that has been reopened, and if it is a database has commits in both of its files.
fn killed_with(store: Store, items: &[Vec<u8>]) -> Dir {
    let dir = Dir::new();
    let (first, second) = items.split_at(items.len() / 2);
    store.filled(&dir, first).close().unwrap();
    let _open = store.filled(&dir, second);
    dir.killed()
}

#[test]
fn nothing_is_lost_with_any_part_of_the_header_or_both_markers() {
    const SPOILED: [Range<usize>; 9] =
        [1..3, 8..12, 12..16, 16..24, 24..32, 32..36, 0..4096, 4096..12288, 0..12288];
    let items = many(60, 300);
    for store in Store::each(Full) {
        let sound = killed_with(store, &items);
        let headed = sound.files().into_keys().filter(|name| name.extension().is_none());
        for (name, spoiled) in headed.flat_map(|name| SPOILED.map(|bytes| (name.clone(), bytes))) {
            let is_main_file = matches!(store, Store::Pager(_)) && name.ends_with("store");
            let dir = sound.killed();
            dir.edit(&name, |bytes| {
                let end = spoiled.end.min(if is_main_file { 4096 } else { bytes.len() });
                let spoiled = if spoiled.start < end { spoiled.start..end } else { 0..8192 };
                bytes[spoiled].iter_mut().for_each(|byte| *byte = !*byte ^ 0x11);
            });
            let found = salvaged(store, &Fs::os(), &dir).1;
            assert!(found == items, "{} of {store:?} after {spoiled:?} of {name:?}", found.len());
        }
    }
}

#[test]
fn a_zeroed_header_is_damage_and_not_a_foreign_file() {
    for store in Store::each(Full) {
        let sound = killed_with(store, &many(4, 300));
        for name in sound.files().into_keys().filter(|name| name.extension().is_none()) {
            let dir = sound.killed();
            dir.edit(name, |bytes| bytes[..4096].fill(0));
            let result = store.items(&dir);
            assert!(matches!(result, Err(Error::Corrupt { damage: Damage::FileHeader, .. })));
        }
    }
}

#[test]
fn segments_are_salvaged_without_their_head() {
    let items = many(100, 300);
    for store in [1, 3].map(|index| Store::each(Full)[index]) {
        let dir = killed_with(store, &items);
        std::fs::remove_file(dir.join("store/head")).unwrap();
        let (report, found) = salvaged(store, &Fs::os(), &dir);
        assert!(report.damage[0].damage == Damage::MissingFile && found == items);
    }
}

#[test]
fn without_markers_a_log_that_was_emptied_and_cut_gives_only_its_own_records() {
    let (dir, items, store) = (Dir::new(), many(30, 300), Store::Log(LogOptions::new()));
    let Open::Log(log) = store.filled(&dir, &many(50, 200)) else { unreachable!() };
    log.truncate_before(log.end()).unwrap();
    let lsns: Vec<_> = items.iter().map(|item| log.append(item).unwrap()).collect();
    log.truncate_from(lsns[10]).and_then(|()| log.append_and_commit(&items[29])).unwrap();
    let (expected, dir) = (records(&log).unwrap(), dir.killed());
    dir.edit("store", |bytes| bytes[4096..12288].fill(0));
    assert_eq!(salvaged(store, &Fs::os(), &dir).1, expected);
}

#[test]
fn an_unreadable_block_costs_only_what_is_in_it() {
    let items = many(100, 300);
    let logs = [Full, Normal].into_iter().flat_map(|level| Store::each(level).into_iter().take(4));
    for store in logs.chain([Store::Pager(SMALL_PAGES.checkpoint_after(0))]) {
        let dir = killed_with(store, &items);
        for (name, bytes) in
            dir.files().into_iter().filter(|(name, _)| !name.ends_with("store-wal"))
        {
            let used = bytes.iter().rposition(|byte| *byte != 0).unwrap() as u64;
            for block in (0..used).step_by(4096) {
                let disk = Disk::default();
                *disk.0.bad_block.lock().unwrap() = Some((dir.join(&name), block));
                let (report, found) = salvaged(store, &disk.fs(), &dir);
                assert!(report.damage.iter().any(|it| it.damage == Damage::Unreadable));
                let kept: Vec<_> = items.iter().filter(|item| found.contains(item)).collect();
                assert!(kept.len() >= 86, "{} of {store:?}, {name:?} at {block}", kept.len());
                assert!(found.iter().filter(|item| !item.is_empty()).eq(kept));
            }
        }
    }
}
