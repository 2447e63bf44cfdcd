//! A run is a function of its seed.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::{Instant, SystemTime};

use wreckon_sim::{CrashTest, Fault, Result, Run, Verdict};

use crate::support::{running, violation};

/// All that could differ between two runs.
#[expect(unsafe_code, reason = "the cycle counter, and a thread's id")]
fn observations() -> Result<String> {
    let mut text = String::new();
    let mut random = [0; 8];
    File::open("/dev/urandom")?.read_exact(&mut random)?;
    let order: HashSet<_> = (0..20).collect();
    write!(text, "{random:?} {order:?} {:?} {:?}", Instant::now(), SystemTime::now())?;
    write!(text, "{:p} {:p} {:?}", &order, Box::new(1), thread::current().id())?;
    // SAFETY: neither takes an argument.
    write!(text, "{:?}", unsafe { (std::arch::x86_64::_rdtsc(), libc::gettid()) })?;
    write!(text, "{} {:?}", std::process::id(), thread::available_parallelism()?)?;
    write!(text, "{}", std::env::current_dir()?.canonicalize()?.display())?;
    drop(tempfile::NamedTempFile::new_in(".")?.keep()?);
    for entry in fs::read_dir(".")? {
        let (entry, metadata) =
            entry.and_then(|it| it.metadata().map(|metadata| (it, metadata)))?;
        write!(text, "{} {} {}", entry.file_name().display(), metadata.ino(), metadata.dev())?;
        write!(text, "{:?} {:?} {}", metadata.modified()?, metadata.accessed()?, metadata.ctime())?;
    }
    Ok(text)
}

fn observing_workload(run: &Run<String>) -> Result {
    let log = File::options().append(true).create(true).open("log")?;
    let observe = || {
        let text = observations().unwrap();
        (&log).write_all(text.as_bytes()).unwrap();
        run.ack(text);
    };
    thread::scope(|threads| [(); 3].map(|()| drop(threads.spawn(observe))));
    Ok(())
}

#[test]
fn the_digest_is_the_same_in_every_run_and_for_any_number_of_jobs() {
    let test =
        CrashTest::new(observing_workload, |_| Ok(())).native().seeds(20).rounds(3).images(2);
    let reports = [1, 2, 3].map(|jobs| test.clone().jobs(jobs).run());
    assert_eq!(reports[0].verdict, Verdict::Pass, "{}", reports[0]);
    assert_eq!(reports.each_ref().map(|report| report.digest), [reports[0].digest; 3]);
    assert_ne!(test.first_seed(20).run().digest, reports[0].digest);
}

#[test]
fn a_replay_sees_all_that_its_seed_saw() {
    let check = |after: &wreckon_sim::Aftermath<String>| match after.acked() {
        [_, last] => Err(format!("{:x}", crc32c::crc32c(last.as_bytes())).into()),
        _ => Ok(()),
    };
    let test = CrashTest::new(observing_workload, check).native().faults(Fault::Kill).unshrunk();
    let found = violation(&test.run()).clone();
    let replayed = test.replay(&found.replay_text.parse().unwrap());
    assert_eq!(violation(&replayed).message, found.message);
}

#[test]
fn seeds_differ_in_the_order_of_a_directory_and_of_threads() {
    let test = running(|| {
        let order = std::sync::Mutex::new(Vec::new());
        let create = |name| {
            File::create(name).unwrap();
            order.lock().unwrap().push(name);
        };
        thread::scope(|threads| ["a", "b"].map(|name| drop(threads.spawn(move || create(name)))));
        wreckon_sim::reached(order.lock().unwrap()[0]);
        let first = fs::read_dir(".")?.next().unwrap()?.file_name();
        wreckon_sim::reached(if first == "a" { "a is listed first" } else { "another is" });
        Ok(())
    });
    let marks: BTreeSet<_> = test.seeds(30).run().reached.into_keys().collect();
    assert_eq!(marks.len(), 4, "{marks:?}");
}

#[test]
fn a_file_that_was_written_later_has_a_later_time_even_after_a_crash() {
    let workload = |run: &Run<()>| {
        for name in ["older", "newer"] {
            fs::write(name, name)?;
            thread::sleep(std::time::Duration::from_secs(10));
        }
        run.ack(());
        Ok(())
    };
    let check = |after: &wreckon_sim::Aftermath<()>| {
        if !after.lost_power() && !after.acked().is_empty() {
            let time = |name| fs::metadata(name)?.modified();
            assert_eq!(time("newer")?.duration_since(time("older")?)?.as_secs(), 10);
            assert!(time("newer")?.elapsed()?.as_secs() >= 10);
            wreckon_sim::reached("compared");
        }
        Ok(())
    };
    let report = CrashTest::new(workload, check).native().seeds(20).run();
    report.assert();
    assert!(report.reached["compared"] > 0);
}
