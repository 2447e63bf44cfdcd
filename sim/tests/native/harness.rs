//! Native tests under the test harness: several in one function, and nothing left behind.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use wreckon_sim::{CrashTest, Run, Verdict};

use crate::support::{assert_contains, reason, running};

fn unsynced() -> CrashTest {
    let workload = |run: &Run<()>| Ok(fs::write("file", "text").map(|()| run.ack(()))?);
    let check = |after: &wreckon_sim::Aftermath<()>| {
        assert!(after.acked().is_empty() || fs::read("file")? == b"text");
        Ok(())
    };
    CrashTest::new(workload, check).native().unshrunk()
}

#[test]
fn assert_saves_a_failure_and_tries_it_first_the_next_time() {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("native-failures");
    let message = |test: CrashTest| {
        let test = std::panic::AssertUnwindSafe(test.named("unsynced").save_to(&dir));
        *std::panic::catch_unwind(|| { test }.0.assert()).unwrap_err().downcast::<String>().unwrap()
    };
    let (first, second) = (unsynced(), unsynced());
    let _ = fs::remove_dir_all(&dir);
    assert_contains(&message(first), "WRECKON_SEED=");
    assert_contains(&message(second.seeds(0)), "WRECKON_REPLAY=");
}

#[test]
fn a_test_may_depend_on_the_side_effects_of_an_earlier_search_in_process() {
    static RAN: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);
    let workload = |run: &Run<()>| {
        RAN.store(true, std::sync::atomic::Ordering::Relaxed);
        Ok(run.fs().write("file", "text")?)
    };
    assert_eq!(CrashTest::new(workload, |_| Ok(())).seeds(5).run().verdict, Verdict::Pass);
    assert!(RAN.load(std::sync::atomic::Ordering::Relaxed));
    assert_eq!(unsynced().run().verdict, Verdict::Violation);
}

#[test]
fn a_test_that_takes_another_path_the_second_time_is_told_so() {
    assert!(std::env::var_os("WRECKON_NATIVE_SESSION").is_none(), "not the second time");
    assert_contains(reason(&running(|| Ok(())).run()), "not the second time");
}

#[test]
#[ignore = "it runs until `a_test_that_is_killed_leaves_nothing_behind` kills it"]
fn searches_for_a_minute() {
    if std::env::var_os("IS_TO_BE_KILLED").is_some() {
        let _ = running(|| Ok(())).seeds(u64::MAX).time(Duration::from_mins(1)).run();
    }
}

#[test]
fn a_test_that_is_killed_leaves_nothing_behind() {
    let dir = tempfile::tempdir().unwrap();
    let mut test = Command::new(std::env::current_exe().unwrap());
    test.args(["--ignored", "searches_for_a_minute"]).stdout(Stdio::null());
    let mut test = test.env("IS_TO_BE_KILLED", "1").env("TMPDIR", dir.path()).spawn().unwrap();
    let wait_until = |done: &dyn Fn() -> bool| {
        (0..6000).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            done()
        })
    };
    let sessions = || fs::read_dir(dir.path()).unwrap().flatten().map(|entry| entry.path());
    let searching = wait_until(&|| sessions().any(|session| session.join("job-000002").exists()));
    test.kill().unwrap();
    test.wait().unwrap();
    assert!(searching);
    assert!(wait_until(&|| sessions().count() == 0));
    let works_there = |process: fs::DirEntry| {
        process.path().join("cwd").read_link().is_ok_and(|cwd| cwd.starts_with(dir.path()))
    };
    assert!(wait_until(&|| !fs::read_dir("/proc").unwrap().flatten().any(works_there)));
}
