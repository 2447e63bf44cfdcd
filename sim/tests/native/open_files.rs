//! What belongs to an open file, and what the disk has that a directory in memory lacks.

#![expect(unsafe_code, reason = "calls that the standard library does not make")]

use std::ffi::CStr;
use std::fs::{self, File, FileTimes};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::time::{Duration, UNIX_EPOCH};

use wreckon_sim::{Aftermath, CrashTest, Fault, Faults, Result, Run, reached};

use crate::support::{assert_contains, passes, read_or_empty, running, sync_dir, violation};

#[repr(align(4096))]
struct Aligned([u8; 4096]);

fn checked(result: impl Into<i64>) -> io::Result<i64> {
    Some(result.into()).filter(|&result| result >= 0).ok_or_else(io::Error::last_os_error)
}

fn open(name: &str, flags: i32) -> io::Result<File> {
    File::options().read(true).write(true).create(true).custom_flags(flags).open(name)
}

fn allocate(file: &File, mode: i32, offset: i64, len: i64) -> io::Result<i64> {
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::fallocate(file.as_raw_fd(), mode, offset, len) })
}

/// A test in which `store` must leave a page of sevens in the file `data`.
#[track_caller]
fn storing(faults: Faults, store: impl Fn() -> Result + Send + Sync + 'static) -> CrashTest {
    let workload = move |run: &Run<()>| {
        open("data", 0).and_then(|_| sync_dir())?;
        store().map(|()| run.ack(()))
    };
    let check = |after: &Aftermath<()>| {
        assert!(after.acked().is_empty() || read_or_empty("data")? == [7; 4096]);
        Ok(())
    };
    CrashTest::new(workload, check).native().faults(faults).seeds(60).images(3).unshrunk()
}

#[test]
fn copies_of_a_descriptor_share_the_one_report_of_a_failed_sync() {
    let test = |second: fn(&File) -> io::Result<File>| {
        storing(Faults::CRASHES | Fault::Fsync, move || {
            let file = open("data", 0)?;
            let careless = second(&file)?;
            file.write_all_at(&[7; 4096], 0)?;
            let _ = careless.sync_data();
            Ok(file.sync_data()?)
        })
    };
    passes(&test(|_| File::open("data")).run());
    violation(&test(File::try_clone).seeds(500).run());
}

#[test]
fn a_synchronous_write_reports_the_failure_of_its_sync() {
    let test = |is_careful: bool| {
        storing(Faults::CRASHES | Fault::Fsync, move || {
            let written = open("data", libc::O_DSYNC)?.write_all(&[7; 4096]);
            if is_careful { Ok(written?) } else { Ok(()) }
        })
    };
    passes(&test(true).run());
    violation(&test(false).seeds(500).run());
}

#[test]
fn a_direct_write_needs_a_sync_and_stays_aligned_when_it_is_cut_short() {
    let test = |syncs: bool| {
        storing(Faults::CRASHES | Fault::Short, move || {
            let file = open("data", libc::O_DIRECT)?;
            file.write_all_at(&Aligned([7; 4096]).0, 0).expect("no piece is misaligned");
            if syncs { Ok(file.sync_data()?) } else { Ok(()) }
        })
    };
    passes(&test(true).run());
    violation(&test(false).run());
}

#[test]
fn direct_transfers_must_be_aligned_through_every_copy_of_their_descriptor() {
    let test = running(|| {
        let (file, mut page) = (open("data", libc::O_DIRECT)?.try_clone()?, Aligned([7; 4096]));
        file.write_all_at(&page.0, 0)?;
        for (bytes, offset) in [(0..100, 0), (0..512, 100), (8..520, 0)] {
            let refused = Err(ErrorKind::InvalidInput);
            assert_eq!(
                file.write_at(&page.0[bytes.clone()], offset).map_err(|it| it.kind()),
                refused
            );
            assert_eq!(file.read_at(&mut page.0[bytes], offset).map_err(|it| it.kind()), refused);
        }
        // SAFETY: these commands take numbers.
        let control =
            |command, flags: i32| unsafe { libc::fcntl(file.as_raw_fd(), command, flags) };
        assert_ne!(control(libc::F_GETFL, 0) & libc::O_DIRECT, 0);
        control(libc::F_SETFL, 0);
        file.write_all_at(b"odd", 1)?;
        control(libc::F_SETFL, libc::O_DIRECT);
        assert!(file.write_at(b"odd", 1).is_err());
        Ok(())
    });
    passes(&test.run());
}

#[test]
fn an_exchange_is_atomic_and_needs_its_syncs() {
    fn exchange(first: &CStr, second: &CStr) -> io::Result<i64> {
        let (here, flags) = (libc::AT_FDCWD, libc::RENAME_EXCHANGE);
        // SAFETY: both are C strings.
        checked(unsafe { libc::renameat2(here, first.as_ptr(), here, second.as_ptr(), flags) })
    }
    let test = |syncs: bool| {
        let workload = move |run: &Run<()>| {
            for (name, text) in [("live/data", "old"), ("next/data", "new")] {
                fs::create_dir(&name[..4]).and_then(|()| fs::write(name, text))?;
                [name, &name[..4], "."]
                    .into_iter()
                    .try_for_each(|it| File::open(it)?.sync_all())?;
            }
            run.ack(());
            exchange(c"live", c"next")?;
            exchange(c"live/data", c"next/data")?;
            exchange(c"live/data", c"next/data")?;
            let dirs = [".", "live", "next"].into_iter().filter(|_| syncs);
            dirs.into_iter().try_for_each(|it| File::open(it)?.sync_all())?;
            run.ack(());
            Ok(())
        };
        let check = |after: &Aftermath<()>| {
            let both = [read_or_empty("live/data")?, read_or_empty("next/data")?].concat();
            let allowed: &[&[u8]] = &[b"newold", b"oldnew"];
            assert!(
                after.acked().is_empty() || allowed[..3 - after.acked().len()].contains(&&*both)
            );
            Ok(())
        };
        CrashTest::new(workload, check).native().exhaustive().unshrunk().run()
    };
    passes(&test(true));
    assert_contains(&violation(&test(false)).to_string(), "rename");
}

#[test]
fn a_range_can_be_zeroed_and_a_hole_takes_no_space_even_after_a_crash() {
    let assert_trimmed = |file: &File| {
        // SAFETY: the call takes no pointer.
        let seek = |offset, whence| unsafe { libc::lseek(file.as_raw_fd(), offset, whence) };
        assert_eq!(file.metadata().unwrap().blocks(), 8);
        assert_eq!([seek(0, libc::SEEK_DATA), seek(9000, libc::SEEK_HOLE)], [8192, 12288]);
    };
    let workload = move |run: &Run<()>| {
        let file = open("data", 0)?;
        file.write_all_at(&[1; 8192], 0)?;
        allocate(&file, libc::FALLOC_FL_ZERO_RANGE, 4096, 8192)?;
        assert_eq!(fs::read("data")?, [[1; 4096], [0; 4096], [0; 4096]].concat());
        file.write_all_at(&[1; 4096], 8192)?;
        allocate(&file, libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE, 0, 8192)?;
        assert_trimmed(&file);
        file.sync_all().and_then(|()| sync_dir())?;
        run.ack(());
        Ok(())
    };
    let check = move |after: &Aftermath<()>| {
        if !after.acked().is_empty() {
            assert_trimmed(&File::open("data")?);
            reached("trimmed");
        }
        Ok(())
    };
    let report = CrashTest::new(workload, check).native().seeds(10).run();
    assert!(passes(&report).reached.contains_key("trimmed"));
}

#[test]
fn each_of_the_four_times_changes_only_when_it_should() {
    let test = running(|| {
        let times = |name| {
            let it = fs::metadata(name).unwrap();
            let changed = UNIX_EPOCH + Duration::from_secs(it.ctime().unsigned_abs());
            [it.accessed().unwrap(), it.modified().unwrap(), changed, it.created().unwrap()]
        };
        let file = open("data", 0)?;
        let changes: [(&dyn Fn() -> _, [bool; 4]); 5] = [
            (&|| file.write_all_at(b"a", 0), [false, true, true, false]),
            (
                &|| file.set_times(FileTimes::new().set_accessed(UNIX_EPOCH)),
                [true, false, true, false],
            ),
            (&|| file.set_modified(UNIX_EPOCH), [false, true, true, false]),
            (&|| fs::hard_link("data", "link"), [false, false, true, false]),
            (&|| fs::read("data").map(drop), [false; 4]),
        ];
        for (change, expected) in changes {
            let before = times("data");
            std::thread::sleep(Duration::from_secs(2));
            change()?;
            assert_eq!(std::array::from_fn(|it| times("data")[it] != before[it]), expected);
        }
        Ok(())
    });
    passes(&test.run());
}

#[test]
fn what_a_failing_read_may_have_put_into_a_large_mapping_is_stored_with_a_warning() {
    let test = storing(Faults::CRASHES | Fault::Eio, || {
        const LEN: usize = 1 << 20;
        let (file, source) = (open("data", 0)?, open("source", 0)?);
        source.write_all_at(&[7; 4096], 0).and_then(|()| file.set_len(4096))?;
        // SAFETY: nothing else changes the file.
        let mut mapping = unsafe { memmap2::MmapOptions::new().len(LEN).map_mut(&file) }?;
        file.sync_all()?;
        source.read_exact_at(&mut mapping[..4096], 0)?;
        Ok(mapping.flush()?)
    });
    assert_contains(&passes(&test.run()).warnings.join("\n"), "shared mapping from");
}

#[test]
fn a_failed_listing_or_stat_is_not_confused_with_the_next_call_in_a_replay() {
    let test = storing(Faults::CRASHES | Fault::Eio, || {
        let file = open("data", 0)?;
        fs::read_dir(".")?.try_for_each(|entry| entry?.metadata().map(drop))?;
        let _ = file.write_all_at(&[7; 4096], 0);
        Ok(file.sync_data()?)
    });
    let report = test.clone().run();
    violation(&test.replay(&violation(&report).replay_text.parse().unwrap()));
}

#[test]
fn storing_the_same_bytes_again_mends_a_failed_flush_and_flushing_again_does_not() {
    let test = |stores_again: bool| {
        let workload = move |run: &Run<()>| {
            let file = open("data", 0)?;
            file.set_len(4096).and_then(|()| file.sync_all()).and_then(|()| sync_dir())?;
            // SAFETY: nothing else uses the file.
            let mut mapping = unsafe { memmap2::MmapMut::map_mut(&file) }?;
            mapping[0] = 7;
            while mapping.flush().is_err() {
                reached("failed flush");
                if stores_again {
                    mapping[0] = 7;
                }
            }
            run.ack(());
            Ok(())
        };
        let check = |after: &Aftermath<()>| {
            assert!(after.acked().is_empty() || fs::read("data")?[0] == 7);
            Ok(())
        };
        CrashTest::new(workload, check)
            .native()
            .faults([Fault::Drop, Fault::Fsync])
            .rounds(1)
            .images(3)
            .seeds(100)
            .unshrunk()
    };
    assert!(passes(&test(true).run()).reached.contains_key("failed flush"));
    violation(&test(false).run());
}

#[test]
fn a_thread_can_splice_more_than_a_pipe_holds_into_a_file() {
    const LEN: usize = 200_000;
    let test = running(|| {
        let (file, (reader, mut writer)) = (open("data", 0)?, io::pipe()?);
        let (from, to, none) = (reader.as_raw_fd(), file.as_raw_fd(), std::ptr::null_mut());
        let writing = std::thread::spawn(move || {
            std::thread::sleep(Duration::from_millis(1));
            writer.write_all(&vec![1; LEN])
        });
        // SAFETY: no pointer is given.
        while unsafe { libc::splice(from, none, to, none, LEN, 0) } > 0 {}
        writing.join().unwrap()?;
        assert_eq!(file.metadata()?.len(), LEN as u64);
        Ok(())
    });
    passes(&test.seeds(4).run());
}
