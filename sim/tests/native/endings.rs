//! Deadlocks, hangs, aborts and faults are violations that say where they happened.

use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use wreckon_sim::{CrashTest, Invariant};

use crate::support::{assert_contains, line_of, read_or_empty, reason, running, violation};

/// The message of the violation when the check calls `fail` on an image that has a torn file.
#[track_caller]
fn when_the_check(fail: fn()) -> String {
    let check = move |_: &_| {
        if (1..4).contains(&read_or_empty("file")?.len()) {
            fail();
        }
        Ok(())
    };
    let test = CrashTest::new::<()>(|_| Ok(fs::write("file", "four")?), check).native();
    let report = test.timeout(Duration::from_millis(300)).unshrunk().run();
    assert_eq!(violation(&report).invariant, Invariant::Check);
    violation(&report).message.clone()
}

#[test]
#[expect(unsafe_code, reason = "to cause a segmentation fault")]
fn an_abort_a_fault_and_an_exit_are_violations() {
    let message = when_the_check(|| {
        eprintln!("my last words");
        std::process::abort(); // the abort
    });
    assert_contains(&message, "SIGABRT");
    assert_contains(&message, &line_of!("endings.rs", "the abort"));
    assert_contains(&message, "my last words");

    let message = when_the_check(|| {
        // SAFETY: there is none. The process that runs this is meant to die.
        unsafe { std::ptr::dangling_mut::<u64>().write_volatile(1) }; // the wild write
    });
    assert_contains(&message, "SIGSEGV");
    assert_contains(&message, &line_of!("endings.rs", "the wild write"));

    assert_contains(&when_the_check(|| std::process::exit(0)), "exited with status 0");
    assert_contains(&when_the_check(|| panic!("oh")), &format!("panicked at {}", file!()));
}

#[test]
fn code_that_never_returns_has_hung() {
    let message = when_the_check(|| {
        for count in 0_u64.. {
            std::hint::black_box(count);
        }
    });
    assert_contains(&message, "without a system call");

    let message = when_the_check(|| {
        thread::spawn(|| (0..u64::MAX).for_each(|_| thread::sleep(Duration::from_secs(1))));
        loop {
            thread::park();
        }
    });
    assert_contains(&message, "an hour of simulated time");
}

#[test]
fn a_deadlock_that_needs_a_switch_names_where_each_thread_waits() {
    let test = running(|| {
        let (first, second) = (Mutex::new(()), Mutex::new(()));
        // Few seeds take the locks in the wrong order, so that the control run passes.
        let is_rare = RandomState::new().hash_one(0).is_multiple_of(8);
        thread::scope(|threads| {
            threads.spawn(|| {
                let _second = second.lock();
                let _ = fs::write("other", "");
                if is_rare {
                    drop(first.lock()); // the other order
                }
            });
            let _first = first.lock();
            let _ = fs::write("file", "");
            drop(second.lock()); // the one order
        });
        Ok(())
    });
    let report = test.seeds(400).run();
    let found = violation(&report);
    assert_eq!(found.invariant, Invariant::Alive);
    assert_contains(&found.message, "deadlocked");
    assert_contains(&found.message, &line_of!("endings.rs", "the one order"));
    assert_contains(&found.message, &line_of!("endings.rs", "the other order"));
}

#[test]
fn the_panic_of_a_background_thread_is_told_with_the_deadlock_that_it_causes() {
    let test = running(|| {
        thread::spawn(|| panic!("the flusher gave up"));
        loop {
            thread::park();
        }
    });
    assert_contains(reason(&test.run()), "the flusher gave up");
}
