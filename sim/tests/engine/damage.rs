//! Scripted damage, each with the exact error that it gives: forged fields, and files from other copies or releases.
//! Offsets are those of docs/format.md.

use wreckon::examine::{Keep, salvage};
use wreckon::vfs::Fs;
use wreckon::{Damage, Error, Log, LogOptions, Pager, PagerOptions};
use wreckon_sim::Fault;
use wreckon_sim::disk::{Call, Disk, Injection};

use crate::support::{
    MARKERS, RECORDS_AT, damage_of, fill_pages, first_bytes, len, number_at, overwrite, page_bytes,
    segment_path, try_first_bytes,
};

const LOG: LogOptions = LogOptions::new().zero_ahead(0);
const PAGER: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0).cache_size(0);

/// A closed log of three records, which take 100 bytes each.
fn closed_log(options: LogOptions) -> Fs {
    let fs = Disk::new().fs();
    let log = Log::open(&fs, "log", options).unwrap();
    (1..4).try_for_each(|byte| log.append(&[byte; 76]).map(drop)).unwrap();
    log.close().unwrap();
    fs
}

#[test]
fn a_head_marker_with_impossible_fields_is_refused_although_its_checksum_holds() {
    // By their place among the marker's numbers of eight bytes. `vouched` is 300.
    let [generation, start, base, at, to, copy, salt_and_flags] = [0, 1, 2, 5, 6, 7, 8];
    let forgeries: [&[(usize, u64)]; 8] = [
        &[(generation, 1 << 60)],
        &[(start, 301)],
        &[(salt_and_flags, 0)],
        &[(base, 200), (at, 100), (to, 300), (copy, 400)],
        &[(at, 300), (to, 300), (copy, 400)],
        &[(at, 301), (to, 300), (copy, 400)],
        &[(at, 100), (to, 200), (copy, 400)],
        &[(at, 100), (to, 300), (copy, 299)],
    ];
    for fields in forgeries {
        let fs = closed_log(LOG);
        let file = fs.read("log").unwrap();
        let mut marker = file[4096..][..72].to_vec();
        // Without the flag for links, the checksum that follows is the only one.
        marker[68] &= !4;
        for (field, value) in fields {
            marker[8 * field..][..8].copy_from_slice(&value.to_le_bytes());
        }
        marker.extend(crc32c::crc32c_append(crc32c::crc32c(&file[16..24]), &marker).to_le_bytes());
        for offset in MARKERS {
            overwrite(&fs, "log", offset, &marker);
        }
        let refusal = damage_of(Log::open(&fs, "log", LOG));
        assert_eq!(refusal, Some((4096, Damage::HeadMarker)), "{fields:?}");
    }
}

#[test]
fn the_head_markers_prove_that_a_file_without_a_header_is_a_log() {
    // The whole header is gone, or only its start and the first marker.
    for zeroed in [&[(0, 36)][..], &[(0, 16), (4096, 88)]] {
        let fs = closed_log(LOG);
        for &(at, len) in zeroed {
            overwrite(&fs, "log", at, &vec![0; len]);
        }
        assert_eq!(damage_of(Log::open(&fs, "log", LOG)), Some((0, Damage::FileHeader)));
        salvage(&fs, "log", "copy", Keep::Prefix).unwrap();
        fs.rename("copy", "log").unwrap();
        assert_eq!(first_bytes(&fs, LOG), [1, 2, 3]);
    }
    let fs = Disk::new().fs();
    fs.write("log", "x".repeat(20_000)).unwrap();
    assert!(matches!(Log::open(&fs, "log", LOG), Err(Error::Foreign { .. })));
}

#[test]
fn a_lazy_opener_names_the_segment_that_is_missing() {
    let options = LOG.segment_size(64).spare(0);
    for segment in 2..5 {
        let fs = closed_log(options);
        let log = Log::open(&fs, "log", options).unwrap();
        log.truncate_before(wreckon::Lsn(100)).and_then(|()| log.close()).unwrap();
        let name = format!("{segment:020}.wal");
        fs.remove_file(format!("log/{name}")).unwrap();
        let error = Log::open(&fs, "log", options.lazy(true)).unwrap_err();
        assert!(error.is_corruption() && error.to_string().contains(&name), "{error}");
    }
}

#[test]
fn at_full_a_large_commit_and_all_but_the_last_mebibyte_are_vouched_for() {
    for (commits, size) in [(1, 256 << 10), (11, 100 << 10)] {
        let disk = Disk::new();
        let log = Log::open(&disk.fs(), "log", LOG).unwrap();
        (0..commits).try_for_each(|_| log.append_and_commit(&vec![1; size]).map(drop)).unwrap();
        disk.kill();
        let fs = disk.fs();
        let zeros = vec![0; (len(&fs, "log") - RECORDS_AT).try_into().unwrap()];
        overwrite(&fs, "log", RECORDS_AT, &zeros);
        assert!(Log::open(&fs, "log", LOG).unwrap_err().is_corruption());
    }
}

#[test]
fn every_old_head_is_refused_beside_the_segments_that_a_log_has_gone_on_to() {
    for options in [LOG, LOG.pad_to(512)].map(|it| it.segment_size(1024).spare(0)) {
        let (disk, mut heads) = (Disk::new(), Vec::new());
        for byte in 0..6 {
            let log = Log::open(&disk.fs(), "log", options).unwrap();
            heads.push(disk.fs().read("log/head").unwrap());
            log.append_and_commit(&[byte; 700]).unwrap();
            heads.push(disk.fs().read("log/head").unwrap());
            log.truncate_before(log.end()).unwrap();
            let emptied = disk.fs().read("log/head").unwrap();
            log.append_and_commit(&[byte]).unwrap();
            disk.kill();
            for head in &heads {
                let fs = Disk::boot(&disk.snapshot()).fs();
                fs.write("log/head", head).unwrap();
                assert!(try_first_bytes(&fs, options).unwrap_err().is_corruption());
            }
            heads.push(emptied);
        }
    }
}

#[test]
fn the_head_of_a_closed_log_is_refused_when_the_record_after_its_end_is_gone() {
    // A patch zeroes that record, or it goes with its segment, or with the one that it reaches into.
    for (end, dropped) in [(20_000, 30), (20_000, 30_000), (32_758, 30_000)] {
        let (disk, options) = (Disk::new(), LOG.segment_size(16 << 10).spare(0));
        let open = |options| Log::open(&disk.fs(), "log", options).unwrap();
        let log = open(options);
        log.append(&vec![1; end - 24]).and_then(|_| log.truncate_before(log.end())).unwrap();
        log.close().unwrap();
        let (head, log) = (disk.fs().read("log/head").unwrap(), open(options));
        log.append_and_commit(&vec![2; dropped]).unwrap();
        let segment = "log/00000000000000000001.wal";
        let kept = disk.fs().read(segment).unwrap();
        log.truncate_before(log.end()).and_then(|()| log.append_and_commit(&[3])).unwrap();
        disk.kill();
        drop(open(options.pad_to(4096)));
        if end > 32_000 {
            disk.fs().write(segment, kept).unwrap();
        }
        disk.fs().write("log/head", head).unwrap();
        assert!(try_first_bytes(&disk.fs(), options).unwrap_err().is_corruption());
    }
}

#[test]
fn a_head_from_the_middle_of_a_patch_is_refused_beside_any_record_that_came_after_it() {
    let plain = LOG.segment_size(16 << 10).zero_ahead(8192);
    let padded = plain.pad_to(512);
    // The new record is under the patch's own salt, or lies among the bytes that the patch replaces.
    for later in [None, Some(padded), Some(plain)] {
        let disk = Disk::new();
        let log = Log::open(&disk.fs(), "log", padded).unwrap();
        log.append_and_commit(&[0]).unwrap();
        let lsns = [1, 2].map(|byte| log.append(&[byte; 40]).unwrap());
        log.commit().unwrap();
        disk.kill();
        // This recovery patches the tail, and is stopped once both markers point at the copy.
        let stopped = Disk::boot(&disk.snapshot());
        stopped.inject(Injection::new(Fault::Eio).call(Call::Write).path("log/head").nth(3));
        Log::open(&stopped.fs(), "log", padded).unwrap_err();
        let head = stopped.fs().read("log/head").unwrap();
        assert_ne!(number_at(&stopped.fs(), "log/head", MARKERS[1] + 48), 0);

        let mut log = Log::open(&disk.fs(), "log", padded).unwrap();
        if let Some(options) = later {
            log = log.close().and_then(|()| Log::open(&disk.fs(), "log", options)).unwrap();
            log.truncate_from(lsns[0]).unwrap();
        }
        log.append_and_commit(&[3; 40]).unwrap();
        disk.kill();
        disk.fs().write("log/head", head).unwrap();
        let before = disk.snapshot();
        assert_eq!(
            damage_of(Log::open(&disk.fs(), "log", padded)),
            Some((4096, Damage::Mismatched))
        );
        assert_eq!(disk.snapshot(), before);
    }
}

#[test]
fn a_head_with_a_truncation_that_was_lost_is_refused_beside_the_records_that_came_after_it() {
    let options = LOG.segment_size(4096);
    for crashed_recoveries in 0..3 {
        let disk = Disk::new();
        let log = Log::open(&disk.fs(), "log", options).unwrap();
        let lsns = [1, 2].map(|byte| log.append_and_commit(&[byte]).unwrap());
        // Each of these stops after it has written one copy of the marker.
        let stop =
            || disk.inject(Injection::new(Fault::Eio).call(Call::Write).path("log/head").nth(2));
        log.close().unwrap();
        let log = Log::open(&disk.fs(), "log", options).unwrap();
        stop();
        log.truncate_before(lsns[1]).unwrap_err();
        drop(log);
        for _ in 0..crashed_recoveries {
            stop();
            Log::open(&disk.fs(), "log", options).unwrap_err();
        }
        let head = disk.fs().read("log/head").unwrap();
        let newer = MARKERS.into_iter().max_by_key(|at| number_at(&disk.fs(), "log/head", *at));
        overwrite(&disk.fs(), "log/head", newer.unwrap(), &[0xff; 8]);

        let log = Log::open(&disk.fs(), "log", options).unwrap();
        assert_eq!((log.start(), log.append_and_commit(&[3]).is_ok()), (lsns[0], true));
        disk.kill();
        disk.fs().write("log/head", head).unwrap();
        assert_eq!(
            damage_of(Log::open(&disk.fs(), "log", options)),
            Some((4096, Damage::Mismatched))
        );
    }
}

#[test]
fn a_checksum_that_holds_by_chance_in_dead_space_is_not_taken_for_a_later_record() {
    let options = LOG.segment_size(4096);
    for (payload, is_record) in [([0; 8], true), ([9; 8], false)] {
        let fs = closed_log(options);
        let head = fs.read("log/head").unwrap();
        let salt = u32::from_le_bytes(*head[4096 + 64..].first_chunk().unwrap());
        let far_salt = salt.wrapping_add(0x9E37_79B9_u32.wrapping_mul(1_000_000));
        let fields = [far_salt, 8, 0, 0, crc32c::crc32c(&[0; 8])].map(u32::to_le_bytes).concat();
        let check =
            crc32c::crc32c(&[&head[16..24], &2000_u64.to_le_bytes(), &fields, &[0; 4]].concat());
        overwrite(
            &fs,
            &segment_path(0),
            2000,
            &[&fields[..], &check.to_le_bytes(), &payload].concat(),
        );
        assert_eq!(try_first_bytes(&fs, options).ok(), (!is_record).then_some(vec![1, 2, 3]));
    }
}

/// Gives each of two copies of `origin` to `change`, with a byte of its own. The first copy then
/// gets the second's file at `path`.
fn mix_copies(origin: &Disk, path: &str, change: impl Fn(&Disk, u8)) -> Fs {
    let [ours, theirs] = [8, 9].map(|byte| {
        let copy = Disk::boot(&origin.snapshot());
        change(&copy, byte);
        copy.heal();
        copy.kill();
        copy.fs()
    });
    ours.write(path, theirs.read(path).unwrap()).unwrap();
    ours
}

/// A database of two pages of ones, of which the main file has all.
fn database() -> Disk {
    let disk = Disk::new();
    let mut pager = Pager::open(&disk.fs(), "db", PAGER).unwrap();
    fill_pages(&mut pager, 0..2, 1).and_then(|()| pager.close()).unwrap();
    disk
}

/// Commits `byte` to both pages, and stops a checkpoint just before it would empty the WAL.
fn interrupt_a_checkpoint(disk: &Disk, byte: u8) {
    let mut pager = Pager::open(&disk.fs(), "db", PAGER).unwrap();
    fill_pages(&mut pager, 0..2, byte).and_then(|()| pager.sync()).unwrap();
    disk.inject(Injection::new(Fault::Eio).call(Call::Write).path("db-wal"));
    pager.checkpoint().unwrap_err();
}

#[test]
fn files_of_two_copies_that_took_different_commits_are_refused() {
    let (log, options) = (Disk::new(), LOG.segment_size(4096));
    Log::open(&log.fs(), "log", options).and_then(Log::close).unwrap();
    let fs = mix_copies(&log, "log/head", |copy, byte| {
        let log = Log::open(&copy.fs(), "log", options).unwrap();
        log.append(&[byte]).and_then(|_| log.close()).unwrap();
    });
    assert_eq!(damage_of(Log::open(&fs, "log", options)), Some((4096, Damage::Mismatched)));

    let close = |copy: &Disk, byte| {
        let mut pager = Pager::open(&copy.fs(), "db", PAGER).unwrap();
        fill_pages(&mut pager, 0..2, byte).and_then(|()| pager.close()).unwrap();
    };
    for change in [close, interrupt_a_checkpoint] {
        let fs = mix_copies(&database(), "db-wal", change);
        assert!(matches!(Pager::open(&fs, "db", PAGER), Err(Error::WrongWal { .. })));
    }
}

#[test]
fn a_checkpoint_of_the_first_release_needs_a_wal_that_reaches_its_stamp() {
    let disk = database();
    fill_pages(&mut Pager::open(&disk.fs(), "db", PAGER).unwrap(), 0..1, 3).unwrap();
    let old_wal = disk.fs().read("db-wal").unwrap();
    interrupt_a_checkpoint(&disk, 2);
    disk.kill();
    // That release wrote no link after its stamp, and no intents.
    overwrite(&disk.fs(), "db", 4096 + 24, &[0; 4096 - 24]);
    let fs = Disk::boot(&disk.snapshot()).fs();
    assert_eq!(page_bytes(&Pager::open(&fs, "db", PAGER).unwrap()), [2, 2]);
    disk.fs().write("db-wal", old_wal).unwrap();
    assert!(Pager::open(&disk.fs(), "db", PAGER).unwrap_err().is_corruption());
}

#[test]
fn a_commit_in_the_tail_of_the_wal_stands_in_for_a_damaged_stamp_and_nothing_else_does() {
    for commits in [true, false] {
        let disk = database();
        let mut pager = Pager::open(&disk.fs(), "db", PAGER.buffer_size(100)).unwrap();
        let mut transaction = pager.begin().unwrap();
        (2..6).try_for_each(|byte| transaction.push(&[byte; 500]).map(drop)).unwrap();
        if commits {
            transaction.commit().unwrap();
        }
        disk.kill();
        disk.flip("db", 4096, 0).unwrap();
        let (before, opened) = (disk.snapshot(), Pager::open(&disk.fs(), "db", PAGER));
        if commits {
            assert_eq!(page_bytes(&opened.unwrap()), [1, 1, 2, 3, 4, 5]);
        } else {
            assert_eq!(damage_of(opened).map(|(offset, _)| offset), Some(4096));
            assert_eq!(disk.snapshot(), before);
        }
    }
}

#[test]
fn an_old_main_file_is_refused_although_its_stamp_is_broken() {
    let disk = database();
    let old = disk.fs().read("db").unwrap();
    let mut pager = Pager::open(&disk.fs(), "db", PAGER).unwrap();
    fill_pages(&mut pager, 0..2, 2).and_then(|()| pager.checkpoint()).unwrap();
    fill_pages(&mut pager, 0..1, 3).unwrap();
    disk.kill();
    disk.fs().write("db", old).unwrap();
    overwrite(&disk.fs(), "db", 4096, &[0xff; 8]);
    assert!(matches!(Pager::open(&disk.fs(), "db", PAGER), Err(Error::WrongWal { .. })));
}

#[test]
fn watermarks_and_intents_fill_their_slots_in_turn() {
    let fs = database().fs();
    let log = Log::open(&fs, "log", LOG).unwrap();
    for slot in [6144, 10240, 6144] {
        log.append(&[1]).and_then(|_| log.sync()).unwrap();
        assert_eq!(number_at(&fs, "log", slot + 4), log.end().0);
    }
    // The database has used its first slot. It is opened anew before every third checkpoint.
    for slots in [[6656, 7168, 7680], [6144, 6656, 7168], [7680, 6144, 6656]] {
        let mut pager = Pager::open(&fs, "db", PAGER).unwrap();
        for (byte, slot) in (2..).zip(slots) {
            fill_pages(&mut pager, 0..1, byte).and_then(|()| pager.checkpoint()).unwrap();
            assert_eq!(number_at(&fs, "db", slot + 8), number_at(&fs, "db", 4096 + 8));
        }
    }
}
