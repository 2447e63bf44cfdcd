//! The engine on the simulated disk: misuse and files that it refuses.

use wreckon::examine::{Keep, salvage, verify};
use wreckon::vfs::OpenOptions;
use wreckon::{BatchLog, Error, Log, LogOptions, Lsn, PageNo, Pager, PagerOptions, WriteBatch};
use wreckon_sim::disk::Disk;

const LOG: LogOptions = LogOptions::new().zero_ahead(0);
const PAGER: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0);

/// Asserts that `$call` gives an error like `$error`, and leaves `$disk` as it was.
macro_rules! refuses {
    ($disk:expr, $call:expr, $error:pat) => {{
        let before = $disk.snapshot();
        let result = $call.map(drop);
        assert!(matches!(result, Err($error)), "{result:?}");
        assert_eq!($disk.snapshot(), before);
    }};
}

#[test]
fn a_log_refuses_misuse_and_changes_nothing() {
    let disk = Disk::new();
    let fs = disk.fs();
    refuses!(disk, Log::open(&fs, "log", LOG.create(false)), Error::NotFound { .. });
    let bad = [LOG.segment_size(1), LOG.pad_to(3), LOG.segment_size(100).pad_to(512)];
    for options in bad.into_iter().chain([LOG.record_limit(usize::MAX), LOG.buffer_size(0)]) {
        refuses!(disk, Log::open(&fs, "log", options), Error::InvalidOption { .. });
    }
    let log = Log::open(&fs, "log", LOG.record_limit(100)).unwrap();
    let lsns = [1, 2].map(|byte| log.append_and_commit(&[byte; 100]).unwrap());
    log.truncate_before(lsns[1]).unwrap();
    refuses!(disk, log.append(&[0; 101]), Error::TooLarge { .. });
    refuses!(disk, log.read_from(lsns[0]), Error::OutOfRange { .. });
    refuses!(disk, log.truncate_after(Lsn(log.end().0 + 1)), Error::OutOfRange { .. });
    refuses!(disk, log.truncate_from(Lsn(lsns[1].0 + 1)), Error::NotABoundary { .. });
    refuses!(disk, Log::open(&fs, "log", LOG), Error::Locked { .. });
    log.close().unwrap();
    refuses!(disk, Log::open(&fs, "log", LOG.record_limit(10)), Error::TooLarge { .. });
    refuses!(disk, Pager::open(&fs, "log", PAGER), Error::WrongKind { .. });
    refuses!(
        disk,
        Log::open(&fs, "log", LOG.read_only(true)).unwrap().append(b""),
        Error::ReadOnly { .. }
    );
}

#[test]
fn a_batch_checkpoint_behind_the_last_one_changes_nothing() {
    let disk = Disk::new();
    let log = BatchLog::open(&disk.fs(), "log", LOG, |_, _| wreckon::Result::<()>::Ok(())).unwrap();
    let lsns = [b"a", b"b"].map(|key| log.commit(WriteBatch::new().delete(key)).unwrap());
    log.checkpoint(lsns[1]).unwrap();
    let before = disk.snapshot();
    log.checkpoint(lsns[0]).unwrap();
    assert_eq!(disk.snapshot(), before);
}

fn commit(pager: &mut Pager, byte: u8) -> wreckon::Result<()> {
    let mut transaction = pager.begin()?;
    transaction.push(&[byte; 300])?;
    transaction.commit()
}

#[test]
fn a_pager_refuses_misuse_and_files_that_are_not_its_own() {
    let disk = Disk::new();
    let fs = disk.fs();
    refuses!(disk, Pager::open(&fs, "a", PAGER.create(false)), Error::NotFound { .. });
    refuses!(disk, Pager::open(&fs, "a", PAGER.page_size(100)), Error::InvalidOption { .. });
    refuses!(disk, Pager::open(&fs, ".", PAGER), Error::IsDirectory { .. });
    for name in ["a", "b"] {
        let mut pager = Pager::open(&fs, name, PAGER).unwrap();
        commit(&mut pager, 1).unwrap();
        refuses!(disk, pager.read(PageNo(1)), Error::NoSuchPage { .. });
        refuses!(disk, pager.begin().unwrap().push(&[0; 512]), Error::TooLarge { .. });
    }
    refuses!(
        disk,
        Pager::open(&fs, "a", PAGER.read_only(true)).unwrap().begin(),
        Error::ReadOnly { .. }
    );

    refuses!(disk, salvage(&fs, "a", "b", Keep::Prefix), Error::Io { .. });
    refuses!(disk, salvage(&fs, "a-wal", "c", Keep::Prefix), Error::WrongKind { .. });

    // A WAL from before two checkpoints, another database's WAL, no WAL, and a WAL alone.
    let stale = fs.read("a-wal").unwrap();
    for byte in [2, 3] {
        let mut pager = Pager::open(&fs, "a", PAGER).unwrap();
        commit(&mut pager, byte).and_then(|()| pager.close()).unwrap();
    }
    fs.create("a-wal").unwrap().write_all_at(&stale, 0).unwrap();
    refuses!(disk, Pager::open(&fs, "a", PAGER), Error::WrongWal { .. });
    fs.rename("b-wal", "a-wal").unwrap();
    refuses!(disk, Pager::open(&fs, "a", PAGER), Error::WrongWal { .. });
    refuses!(disk, verify(&fs, "a"), Error::WrongWal { .. });
    refuses!(disk, Pager::open(&fs, "b", PAGER), Error::Corrupt { .. });
    fs.remove_file("a").unwrap();
    refuses!(disk, Pager::open(&fs, "a", PAGER), Error::WrongWal { .. });
    fs.create("a").unwrap().write_all_at(&[b'x'; 100], 0).unwrap();
    refuses!(disk, Pager::open(&fs, "a", PAGER), Error::Foreign { .. });
}

#[test]
fn a_record_from_a_history_that_was_cut_does_not_link_to_its_successor() {
    let disk = Disk::new();
    let log = Log::open(&disk.fs(), "log", LOG).unwrap();
    let lsns = [1, 2].map(|byte| log.append_and_commit(&[byte; 100]).unwrap());
    let old = disk.fs().read("log").unwrap();
    log.truncate_from(lsns[1]).unwrap();
    [3, 4].into_iter().try_for_each(|byte| log.append(&[byte; 100]).map(drop)).unwrap();
    log.close().unwrap();
    // As if the write of the new second record had gone astray.
    let file = disk.fs().open("log", OpenOptions::read_write()).unwrap();
    file.write_all_at(&old[12288..], 12288).unwrap();
    let damage = verify(&disk.fs(), "log").unwrap().damage;
    assert_eq!(damage[0].damage, wreckon::Damage::BrokenChain);
}
