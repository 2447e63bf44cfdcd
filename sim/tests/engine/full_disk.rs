//! Scripted histories on a full disk, on which the holes that a power cut leaves take no space.

use wreckon::SyncLevel::{Extra, Full, Normal};
use wreckon::pager::Checkpoint;
use wreckon::vfs::{Fs, OpenOptions};
use wreckon::{Log, LogOptions, PageNo, Pager, PagerOptions};
use wreckon_sim::disk::{Call, Disk, Injection};
use wreckon_sim::{Fault, Faults};

use crate::support::{fill_pages, first_bytes, len, page_bytes};

/// Picks from `options` by one digit of `seed`, which it uses up.
fn pick<T: Copy>(seed: &mut usize, options: &[T]) -> T {
    let index = *seed % options.len();
    *seed /= options.len();
    options[index]
}

/// Has someone else take the space that is left, and then ends the process in one of several ways.
fn fill_and_crash(disk: &Disk, seed: usize) {
    disk.heal();
    disk.fill(0);
    disk.crash(Faults::CRASHES, seed as u64);
}

#[test]
fn a_log_that_crashes_on_a_full_disk_opens_and_is_emptied() {
    for seed in 0..1440 {
        let (disk, rest) = (Disk::new(), &mut { seed });
        let (level, len) =
            (pick(rest, &[Full, Normal, Extra]), pick(rest, &[488, 1000, 4072, 9000]));
        let options = LogOptions::new().sync(level).zero_ahead(pick(rest, &[0, 10_000, 80_000]));
        let options = pick(rest, &[options, options.segment_size(16 << 10)]);
        let options = pick(rest, &[options, options.pad_to(512)]);
        let log = Log::open(&disk.fs(), "log", options).unwrap();
        disk.fill(pick(rest, &[24 << 10, 100 << 10]));
        // The process dies at this write, if the disk has not filled by then.
        let last = pick(rest, &[2, 3, 8, 9, 1000]);
        disk.inject(Injection::new(Fault::Eio).call(Call::Write).nth(last).lasting());
        let done =
            (0..=255).take_while(|&it| log.append_and_commit(&vec![it; len]).is_ok()).count();
        fill_and_crash(&disk, seed);

        let found = first_bytes(&disk.fs(), options);
        assert!(found.iter().copied().eq((0..=255).take(found.len())), "seed {seed}");
        assert!(level == Normal || found.len() >= done, "seed {seed}");
        let log = Log::open(&disk.fs(), "log", options).unwrap();
        log.truncate_before(log.end()).and_then(|()| log.close()).unwrap();
    }
}

#[test]
fn a_padded_log_that_is_cut_on_a_full_disk_leaves_its_last_sector_alone_until_there_is_room() {
    let (disk, options) = (Disk::new(), LogOptions::new().pad_to(4096).zero_ahead(0));
    let log = Log::open(&disk.fs(), "log", options).unwrap();
    let lsns = [1, 2].map(|byte| log.append(&[byte; 1000]).unwrap());
    log.commit().unwrap();
    disk.fill(0);
    log.truncate_after(lsns[0]).and_then(|()| log.truncate_before(lsns[0])).unwrap();
    assert_eq!(log.end(), lsns[1]);
    disk.heal();
    assert_eq!(log.append_and_commit(&[3]).unwrap().0, 4096);
}

#[test]
fn a_database_that_crashes_on_a_full_disk_opens_and_is_shrunk() {
    for seed in 0..288 {
        let (disk, rest) = (Disk::new(), &mut { seed });
        let options = PagerOptions::new().sync(pick(rest, &[Full, Extra]));
        let options = options.checkpoint_after(pick(rest, &[u64::MAX, 200_000, 40_000, 0]));
        let options = options.zero_ahead(pick(rest, &[0, 40_000]));
        let options = pick(rest, &[options, options.pad_to(512)]);
        let mut pager = Pager::open(&disk.fs(), "db", options).unwrap();
        disk.fill(pick(rest, &[100 << 10, 204 << 10, 400 << 10]));
        let pages: u32 = pick(rest, &[1, 2, 5]);
        let mut grow = |it: u32| fill_pages(&mut pager, it * pages..(it + 1) * pages, 7);
        let done = (0..1000).take_while(|&it| grow(it).is_ok()).count() * pages as usize;
        fill_and_crash(&disk, seed);

        let mut pager = Pager::open(&disk.fs(), "db", options).unwrap();
        let found = page_bytes(&pager);
        assert!(found.len() >= done && found.iter().all(|byte| *byte == 7), "seed {seed}");
        let mut transaction = pager.begin().unwrap();
        transaction.resize(2).unwrap();
        (0..2).try_for_each(|page| transaction.write(PageNo(page), &[8; 4092])).unwrap();
        transaction.commit().unwrap();
        assert_eq!(pager.checkpoint().unwrap(), Checkpoint::Done, "seed {seed}");
        assert_eq!(page_bytes(&pager), [8, 8]);
    }
}

#[test]
fn a_checkpoint_takes_the_spare_space_of_the_wal_and_without_room_loses_nothing() {
    let (disk, options) = (Disk::new(), PagerOptions::new().cache_size(0));
    let mut pager = Pager::open(&disk.fs(), "db", options).unwrap();
    fill_pages(&mut pager, 0..40, 1).unwrap();
    // The main file has room for half as many bytes as the WAL holds.
    assert_eq!(len(&disk.fs(), "db"), 8192 + 21 * 4096);
    pager.checkpoint().unwrap();

    disk.fill(0);
    fill_pages(&mut pager, 40..50, 2).unwrap();
    assert_eq!(pager.checkpoint().unwrap(), Checkpoint::Done);

    disk.heal();
    disk.inject(Injection::new(Fault::Enospc).path("db").lasting());
    fill_pages(&mut pager, 50..60, 3).unwrap();
    pager.checkpoint().unwrap_err();
    assert_eq!(page_bytes(&pager), [vec![1; 40], vec![2; 10], vec![3; 10]].concat());
}

#[test]
fn get_gives_the_new_records_after_the_segments_of_a_cut_suffix_gave_way_to_them() {
    for (spare, is_full) in [(1 << 20, true), (1 << 20, false), (2048, true), (0, false)] {
        let (disk, options) = (Disk::new(), LogOptions::new().segment_size(1024).spare(spare));
        let log = Log::open(&disk.fs(), "log", options).unwrap();
        for byte in 1..4 {
            let lsns = [(); 20].map(|()| log.append_and_commit(&[byte; 232]).unwrap());
            assert!(lsns.iter().all(|lsn| log.get(*lsn).unwrap() == [byte; 232]));
            log.truncate_from(lsns[1]).unwrap();
            if is_full {
                disk.inject(Injection::new(Fault::Enospc).call(Call::Write));
            }
        }
    }
}

/// Writes a file again with holes in place of its blocks of zeros, as `cp --sparse=always` does.
fn make_sparse(fs: &Fs, path: &str) {
    let bytes = fs.read(path).unwrap();
    let file = fs.remove_file(path).and_then(|()| fs.create(path)).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
    let blocks = (0..).step_by(4096).zip(bytes.chunks(4096));
    for (at, block) in blocks.filter(|(_, block)| block.iter().any(|byte| *byte != 0)) {
        file.write_all_at(block, at).unwrap();
    }
    file.sync_all().unwrap();
}

#[test]
fn opening_takes_the_reserve_of_a_wal_that_was_never_used() {
    let (disk, options) = (Disk::new(), PagerOptions::new());
    let mut pager = Pager::open(&disk.fs(), "original", options).unwrap();
    fill_pages(&mut pager, 0..5, 1).unwrap();
    // The backup stops between the rename of its main file and the first record of its WAL.
    let stopped_backup = |nth| {
        let disk = Disk::new();
        disk.inject(Injection::new(Fault::Fsync).nth(nth));
        pager.backup(&disk.fs(), "db").unwrap_err();
        disk
    };
    let disk = (1..20).map(stopped_backup).find(|it| it.fs().exists("db").unwrap()).unwrap();
    let mut pager = Pager::open(&disk.fs(), "db", options).unwrap();
    assert_eq!((pager.page_count(), pager.recovery().commits), (5, 0));
    disk.fill(0);
    let mut transaction = pager.begin().unwrap();
    transaction.resize(1).and_then(|()| transaction.commit()).unwrap();
}

#[test]
fn a_database_that_was_copied_with_holes_takes_its_reserves_again() {
    for seed in 0..8 {
        let (disk, rest) = (Disk::new(), &mut { seed });
        let options = PagerOptions::new().page_size(pick(rest, &[4096, 16_384]));
        let mut pager = Pager::open(&disk.fs(), "db", options).unwrap();
        for page in 0..12 {
            let mut transaction = pager.begin().unwrap();
            transaction.push(&[page + 1; 4000]).and_then(|_| transaction.commit()).unwrap();
        }
        if pick(rest, &[false, true]) {
            pager.checkpoint().unwrap();
        }
        if pick(rest, &[false, true]) {
            drop(pager);
        }
        disk.kill();
        make_sparse(&disk.fs(), "db");
        make_sparse(&disk.fs(), "db-wal");

        let mut pager = Pager::open(&disk.fs(), "db", options).unwrap();
        disk.fill(0);
        let contents = vec![99; pager.page_capacity()];
        let mut transaction = pager.begin().unwrap();
        transaction.resize(2).unwrap();
        (0..2).try_for_each(|page| transaction.write(PageNo(page), &contents)).unwrap();
        transaction.commit().and_then(|()| pager.checkpoint()).unwrap();
        assert_eq!(page_bytes(&pager), [99, 99]);
    }
}

#[test]
fn a_database_whose_wal_stands_in_for_the_lost_end_of_its_main_file_is_shrunk() {
    let (disk, options) = (Disk::new(), PagerOptions::new().checkpoint_on_close(false));
    let mut pager = Pager::open(&disk.fs(), "db", options).unwrap();
    fill_pages(&mut pager, 0..2, 1).and_then(|()| pager.checkpoint()).unwrap();
    fill_pages(&mut pager, 0..2, 2).and_then(|()| pager.close()).unwrap();
    disk.fs().open("db", OpenOptions::read_write()).unwrap().set_len(8192).unwrap();

    let mut pager = Pager::open(&disk.fs(), "db", options.spare(0).zero_ahead(0)).unwrap();
    disk.fill(0);
    let mut transaction = pager.begin().unwrap();
    transaction.resize(1).and_then(|()| transaction.commit()).unwrap();
    assert_eq!((pager.checkpoint().unwrap(), page_bytes(&pager)), (Checkpoint::Done, vec![2]));
    assert_eq!(len(&disk.fs(), "db"), 8192 + 4096);
}
