//! Every fault that strikes a call in process strikes a real one too.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use wreckon_sim::{Aftermath, CrashTest, Fault, Faults, Run, Verdict, reached};

use crate::support::{read_or_empty, sync_dir, violation};

const RECORD: [u8; 600] = [7; 600];

/// Appends records with `append`, and acknowledges each for which that succeeds.
#[track_caller]
fn log_test(fault: Fault, append: fn(&mut File) -> std::io::Result<()>) -> CrashTest {
    let workload = move |run: &Run<()>| {
        let mut log = File::create("log")?;
        sync_dir()?;
        for _ in 0..3 {
            append(&mut log)?;
            run.ack(());
        }
        Ok(())
    };
    let check = |after: &Aftermath<()>| {
        assert!(read_or_empty("log")?.starts_with(&RECORD.repeat(after.acked().len())));
        Ok(())
    };
    CrashTest::new(workload, check).native().faults(Faults::CRASHES | fault).images(2).unshrunk()
}

fn careful(log: &mut File) -> std::io::Result<()> {
    log.write_all(&RECORD).and_then(|()| log.sync_data())
}

#[test]
fn a_store_that_mishandles_an_error_is_caught_and_a_careful_one_is_not() {
    let ignores_write =
        |log: &mut File| log.write_all(&RECORD).or(Ok(())).and_then(|()| log.sync_data());
    let careless: [(_, fn(&mut File) -> _); 4] = [
        (Fault::Short, |log| log.write(&RECORD).and_then(|_| log.sync_data())),
        (Fault::Eio, ignores_write),
        (Fault::Enospc, ignores_write),
        (Fault::Fsync, |log| careful(log).or_else(|_| log.sync_data())),
    ];
    for (fault, append) in careless {
        let report = log_test(fault, append).run();
        assert!(violation(&report).causes.iter().any(|cause| cause.fault == fault), "{report}");
        let report = log_test(fault, careful).seeds(30).run();
        assert_eq!(report.verdict, Verdict::Pass, "{report}");
        assert!(report.faults[&fault] > 0, "{report}");
    }
}

#[test]
fn no_store_survives_a_lie_a_misdirected_write_or_an_unchecked_flip() {
    for fault in [Fault::Lie, Fault::Misdirect, Fault::Flip] {
        let report = log_test(fault, careful).run();
        assert!(violation(&report).causes.iter().any(|cause| cause.fault == fault), "{report}");
    }
}

#[test]
fn a_failed_sync_is_reported_to_each_descriptor_and_its_pages_may_leave_the_cache() {
    let workload = |_: &Run<()>| {
        let (first, second) = (File::create("file")?, File::open("file")?);
        first.write_all_at(&RECORD, 0)?;
        if first.sync_data().is_err() {
            assert!(second.sync_data().is_err());
            reached(if fs::read("file")? == RECORD { "cached" } else { "evicted" });
        }
        Ok(())
    };
    let test = CrashTest::new(workload, |_| Ok(())).native().faults([Fault::Fsync, Fault::Kill]);
    let report = test.seeds(300).images(1).run();
    assert_eq!(report.verdict, Verdict::Pass, "{report}");
    assert_eq!(report.reached.keys().collect::<Vec<_>>(), ["cached", "evicted"]);
}

#[test]
fn a_write_through_a_synchronous_descriptor_is_durable() {
    let workload = |run: &Run<()>| {
        let flags = libc::O_DSYNC;
        let mut log = File::options().append(true).create(true).custom_flags(flags).open("log")?;
        sync_dir()?;
        Ok(log.write_all(&RECORD).map(|()| run.ack(()))?)
    };
    let check = |after: &Aftermath<()>| {
        assert!(after.acked().is_empty() || fs::read("log")? == RECORD);
        Ok(())
    };
    CrashTest::new(workload, check).native().exhaustive().run().assert();
}
