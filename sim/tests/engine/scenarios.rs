//! The engine on the simulated disk: scripted histories, which take more
//! coincidences than a search meets or change options between openings.

use wreckon::vfs::Fs;
use wreckon::{
    BatchLog, Error, Log, LogOptions, PageNo, Pager, PagerOptions, SyncLevel, WriteBatch,
};
use wreckon_sim::disk::{Call, Disk, Injection};
use wreckon_sim::{Fault, Faults};

use crate::support::{RECORDS_AT, fill_pages, first_bytes, overwrite, segment_path};

const OPTIONS: LogOptions = LogOptions::new().zero_ahead(0);

/// Checks what each of many power cuts would leave now.
fn after_power_cuts(disk: &Disk, check: impl Fn(&Fs)) {
    let image = disk.snapshot();
    for seed in 0..100 {
        check(&Disk::boot(&image.crash(Faults::CRASHES, seed)).fs());
    }
}

#[test]
fn a_failed_write_or_sync_stops_the_log_until_it_is_reopened() {
    for fault in [Fault::Fsync, Fault::Enospc] {
        let disk = Disk::new();
        let log = Log::open(&disk.fs(), "log", OPTIONS).unwrap();
        log.append_and_commit(&[1]).unwrap();
        disk.inject(Injection::new(fault));
        assert!(matches!(log.append_and_commit(&[2; 9000]), Err(Error::Io { .. })));
        let calls = [log.append(&[3]).map(drop), log.sync(), log.read().map(drop), log.close()];
        assert!(calls.iter().all(|result| matches!(result, Err(Error::Poisoned { .. }))));
        assert_eq!(first_bytes(&disk.fs(), OPTIONS)[0], 1);
    }
}

#[test]
fn a_failed_checkpoint_stops_the_pager_and_its_snapshots() {
    let disk = Disk::new();
    let mut pager = Pager::open(&disk.fs(), "db", PagerOptions::new()).unwrap();
    let mut transaction = pager.begin().unwrap();
    let page = transaction.push(b"kept").unwrap();
    transaction.commit().unwrap();
    let snapshot = pager.snapshot();
    disk.inject(Injection::new(Fault::Fsync).path("db"));
    assert!(matches!(pager.checkpoint(), Err(Error::Io { action: "sync", .. })));
    let calls =
        [pager.begin().map(drop), pager.read(page).map(drop), snapshot.read(page).map(drop)];
    assert!(calls.iter().all(|result| matches!(result, Err(Error::Poisoned { .. }))));
}

#[test]
fn recovery_saves_a_commit_that_a_failed_sync_left_only_in_the_cache() {
    let disk = Disk::new();
    let log = Log::open(&disk.fs(), "log", OPTIONS).unwrap();
    disk.inject(Injection::new(Fault::Fsync));
    log.append_and_commit(&[1; 9000]).unwrap_err();
    disk.kill();
    assert_eq!(first_bytes(&disk.fs(), OPTIONS), [1]);
    disk.lose_unsynced();
    assert_eq!(first_bytes(&disk.fs(), OPTIONS), [1]);
}

#[test]
fn a_cut_is_still_reported_after_the_open_that_made_it_failed() {
    for reopened in [OPTIONS, OPTIONS.pad_to(512)] {
        let disk = Disk::new();
        let open = |options, apply: fn() -> std::io::Result<()>| {
            BatchLog::open(&disk.fs(), "log", options, |_, _| apply())
        };
        let log = open(OPTIONS, || Ok(())).unwrap();
        log.commit(WriteBatch::new().delete("a")).unwrap();
        let last = log.commit(WriteBatch::new().delete("b")).unwrap();
        disk.lose_unsynced();
        disk.flip("log", RECORDS_AT + last.0, 0).unwrap();
        open(reopened, || Err(std::io::Error::other("the store is full"))).unwrap_err();
        assert_eq!(open(reopened, || Ok(())).unwrap().recovery().bytes_cut, 24);
    }
}

#[test]
fn the_newer_copy_of_the_head_marker_wins_whichever_it_is() {
    for openings in 0..4 {
        let disk = Disk::new();
        (0..openings).for_each(|_| assert!(first_bytes(&disk.fs(), OPTIONS).is_empty()));
        let log = Log::open(&disk.fs(), "log", OPTIONS).unwrap();
        let lsns = log.append_all(&[[1], [2]]).unwrap();
        log.sync().unwrap();
        disk.inject(Injection::new(Fault::Eio).call(Call::Write).nth(2));
        log.truncate_before(lsns[1]).unwrap_err();
        disk.kill();
        assert_eq!(first_bytes(&disk.fs(), OPTIONS), [2]);
    }
}

#[test]
fn an_error_other_than_a_full_disk_is_never_passed_over() {
    let disk = Disk::new();
    let log = Log::open(&disk.fs(), "log", OPTIONS.pad_to(512)).unwrap();
    let lsns = log.append_all(&[[1], [2]]).unwrap();
    log.sync().unwrap();
    log.truncate_after(lsns[0]).unwrap();
    // The next append begins with a copy of the last sector.
    disk.inject(Injection::new(Fault::Eio).call(Call::Write));
    assert!(matches!(log.append(&[3]), Err(Error::Io { .. })));

    let options = PagerOptions::new().zero_ahead(0).cache_size(0).checkpoint_after(1);
    let mut pager = Pager::open(&disk.fs(), "db", options).unwrap();
    fill_pages(&mut pager, 0..1, 1).unwrap();
    disk.inject(Injection::new(Fault::Eio).call(Call::Read));
    assert!(matches!(pager.begin(), Err(Error::Io { action: "read", .. })));
}

#[test]
fn a_padded_recovery_does_not_build_on_a_cut_that_was_never_durable() {
    let padded = OPTIONS.pad_to(512);
    for (writer, marker_sync) in [(OPTIONS, 1), (padded, 2)] {
        for stop_at in 1..8 {
            let disk = Disk::new();
            let log = Log::open(&disk.fs(), "log", writer).unwrap();
            let lsns = [1, 2, 3].map(|byte| log.append(&[byte; 600]).unwrap());
            log.sync().unwrap();
            // The cut's new marker reaches the cache, and no further.
            disk.inject(Injection::new(Fault::Fsync).nth(marker_sync));
            log.truncate_after(lsns[0]).unwrap_err();
            disk.kill();
            disk.inject(Injection::new(Fault::Eio).call(Call::Write).nth(stop_at).lasting());
            let _ = Log::open(&disk.fs(), "log", padded)
                .map(|log| log.append(&[4]).map(|_| std::mem::forget(log)));
            disk.heal();
            after_power_cuts(&disk, |fs| {
                let found = first_bytes(fs, padded);
                assert!(found == [1] || found == [1, 2, 3], "{found:?}");
            });
        }
    }
}

#[test]
fn a_syncing_opener_makes_a_log_written_at_off_durable() {
    for options in [OPTIONS, OPTIONS.segment_size(512)] {
        let disk = Disk::new();
        let log = Log::open(&disk.fs(), "log", options.sync(SyncLevel::Off)).unwrap();
        for byte in 1..4 {
            log.append_and_commit(&[byte; 600]).unwrap();
        }
        log.close().unwrap();
        let _log = Log::open(&disk.fs(), "log", options).unwrap();
        after_power_cuts(&disk, |fs| assert_eq!(first_bytes(fs, options), [1, 2, 3]));
    }
}

#[test]
fn a_syncing_opener_makes_a_database_written_at_off_durable() {
    let (disk, options) = (Disk::new(), PagerOptions::new().zero_ahead(0));
    let mut pager = Pager::open(&disk.fs(), "db", options.sync(SyncLevel::Off)).unwrap();
    let mut transaction = pager.begin().unwrap();
    transaction.push(b"kept").unwrap();
    transaction.commit().unwrap();
    pager.close().unwrap();
    let _pager = Pager::open(&disk.fs(), "db", options).unwrap();
    after_power_cuts(&disk, |fs| {
        let pager = Pager::open(fs, "db", options).unwrap();
        assert!(pager.read(PageNo(0)).unwrap().starts_with(b"kept"));
    });
}

#[test]
fn a_padded_opener_does_not_need_the_dropped_bytes_of_its_last_sector() {
    let (disk, options) = (Disk::new(), OPTIONS.segment_size(4096));
    let log = Log::open(&disk.fs(), "log", options).unwrap();
    log.append(&[1; 100]).and_then(|_| log.truncate_before(log.end())).unwrap();
    log.close().unwrap();
    disk.fs().write("log/00000000000000000000.wal", b"").unwrap();
    Log::open(&disk.fs(), "log", options.pad_to(512)).unwrap().append(&[2]).unwrap();
    assert_eq!(first_bytes(&disk.fs(), options), [2]);
}

#[test]
fn a_log_whose_first_segment_never_landed_opens_again_and_again() {
    let (disk, options) = (Disk::new(), OPTIONS.segment_size(512));
    let log = Log::open(&disk.fs(), "log", options).unwrap();
    let head = disk.fs().read("log/head").unwrap();
    // The second segment starts with a record.
    for len in [488, 100, 100] {
        log.append(&vec![1; len]).unwrap();
    }
    log.flush().unwrap();
    disk.kill();
    disk.fs().write("log/head", head).and(disk.fs().remove_file(segment_path(0))).unwrap();
    for _ in 0..2 {
        assert_eq!(first_bytes(&disk.fs(), options), [0_u8; 0]);
    }
}

#[test]
fn dropped_records_do_not_return_when_an_old_head_finds_their_segment_among_the_spares() {
    let (disk, options) = (Disk::new(), OPTIONS.segment_size(512).spare(512));
    Log::open(&disk.fs(), "log", options).unwrap().close().unwrap();
    let head = disk.fs().read("log/head").unwrap();
    let log = Log::open(&disk.fs(), "log", options).unwrap();
    log.append(&[1; 488]).and_then(|_| log.truncate_before(log.end())).unwrap();
    disk.kill();
    disk.fs().write("log/head", head).unwrap();
    for _ in 0..2 {
        let log = Log::open(&disk.fs(), "log", options).unwrap();
        assert_eq!(log.recovery().records, 0);
        disk.kill();
    }
}

#[test]
fn a_cut_record_that_an_unfinished_write_hides_from_an_old_head_stays_gone() {
    let (disk, options) = (Disk::new(), OPTIONS.segment_size(4096));
    Log::open(&disk.fs(), "log", options).unwrap().close().unwrap();
    let head = disk.fs().read("log/head").unwrap();
    let log = Log::open(&disk.fs(), "log", options).unwrap();
    log.append_and_commit(&[1; 100]).and_then(|lsn| log.truncate_from(lsn)).unwrap();
    disk.kill();
    disk.fs().replace("log/head", head).unwrap();
    overwrite(&disk.fs(), &segment_path(0), 0, &[0; 4]);

    let log = Log::open(&disk.fs(), "log", options).unwrap();
    assert_eq!(log.recovery().records, 0);
    after_power_cuts(&disk, |fs| assert_eq!(first_bytes(fs, options), [0_u8; 0]));
}
