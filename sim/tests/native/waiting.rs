//! Every way in which one thread can wait for another, or for time to pass.

#![expect(unsafe_code, reason = "some of these calls have no safe wrapper")]

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use wreckon_sim::{CrashTest, Run, reached};

use crate::support::{passes, running};

const MINUTE: Duration = Duration::from_mins(1);

/// Calls `wait` while another thread sleeps for a minute and then calls `release`.
fn waits_a_minute(wait: impl FnOnce(), release: impl FnOnce() + Send) {
    let began = Instant::now();
    thread::scope(|threads| {
        threads.spawn(|| {
            thread::sleep(MINUTE);
            release();
        });
        wait();
        assert!((MINUTE..2 * MINUTE).contains(&began.elapsed()), "{:?}", began.elapsed());
    });
}

#[test]
fn a_pipe_and_a_file_lock_block_until_another_thread_acts() {
    let test = running(|| {
        let (mut reader, mut writer) = std::io::pipe()?;
        waits_a_minute(|| reader.read_exact(&mut [0]).unwrap(), || writer.write_all(b"x").unwrap());
        // More than a pipe holds.
        let mut all = vec![0; 200_000];
        waits_a_minute(
            || writer.write_all(&vec![7; 200_000]).unwrap(),
            || reader.read_exact(&mut all).unwrap(),
        );
        assert!(all.iter().all(|&byte| byte == 7));
        let (held, wanted) = (File::create("lock")?, File::open("lock")?);
        held.lock()?;
        waits_a_minute(|| wanted.lock().unwrap(), || drop(held));
        Ok(())
    });
    test.run().assert();
}

#[test]
fn a_thread_that_spins_or_yields_gives_way() {
    for turn in [std::hint::spin_loop, thread::yield_now, || ()] {
        let test = running(move || {
            let done = AtomicBool::new(false);
            let wait = || {
                while !done.load(Ordering::Acquire) {
                    turn();
                }
            };
            waits_a_minute(wait, || done.store(true, Ordering::Release));
            Ok(())
        });
        let report = test.seeds(3).run();
        report.assert();
        assert!(!report.warnings.iter().any(|it| it.contains("real time")), "{report}");
    }
}

#[test]
fn two_threads_can_take_turns_through_memory_alone() {
    let test = running(|| {
        let turn = AtomicU32::new(0);
        let play = |first| {
            for mine in (first..12).step_by(2) {
                while turn.load(Ordering::Acquire) != mine {
                    std::hint::spin_loop();
                }
                turn.store(mine + 1, Ordering::Release);
            }
        };
        thread::scope(|threads| [0, 1].map(|first| drop(threads.spawn(move || play(first)))));
        Ok(())
    });
    test.seeds(2).run().assert();
}

#[test]
fn poll_select_and_timer_descriptors_keep_simulated_time() {
    let test = running(|| {
        let (reader, _writer) = std::io::pipe()?;
        let began = Instant::now();
        let wanted = |fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        // SAFETY: each pointer is to a value that outlives its call.
        unsafe {
            assert_eq!(libc::poll(&mut wanted(reader.as_raw_fd()), 1, 60_000), 0);
            let (mut set, mut minute) =
                (std::mem::zeroed(), libc::timeval { tv_sec: 60, tv_usec: 0 });
            libc::FD_SET(reader.as_raw_fd(), &raw mut set);
            let none = std::ptr::null_mut();
            assert_eq!(
                libc::select(reader.as_raw_fd() + 1, &raw mut set, none, none, &raw mut minute),
                0
            );
            assert!(!libc::FD_ISSET(reader.as_raw_fd(), &raw const set));

            let mut timer = File::from_raw_fd(libc::timerfd_create(libc::CLOCK_MONOTONIC, 0));
            let minute = libc::timespec { tv_sec: 60, tv_nsec: 0 };
            let setting = libc::itimerspec { it_interval: minute, it_value: minute };
            libc::timerfd_settime(timer.as_raw_fd(), 0, &raw const setting, none.cast());
            assert_eq!(libc::poll(&mut wanted(timer.as_raw_fd()), 1, -1), 1);
            for _ in 0..2 {
                let mut count = [0; 8];
                timer.read_exact(&mut count)?;
                assert_eq!(u64::from_ne_bytes(count), 1);
            }
        }
        assert_eq!(began.elapsed().as_secs(), 4 * 60);
        Ok(())
    });
    test.seeds(2).run().assert();
}

#[test]
fn a_signal_reaches_the_thread_that_it_was_sent_to() {
    static HANDLED_BY: AtomicU32 = AtomicU32::new(0);
    extern "C" fn handle(_: i32) {
        // SAFETY: the call takes no arguments.
        HANDLED_BY.store(unsafe { libc::gettid() }.cast_unsigned(), Ordering::Release);
    }
    let test = running(|| {
        // SAFETY: the handler only stores a number, and this thread outlives the other.
        unsafe {
            libc::signal(libc::SIGUSR1, handle as *const () as usize);
            let me = libc::pthread_self();
            let wait = || {
                while HANDLED_BY.load(Ordering::Acquire) == 0 {
                    libc::sleep(1000);
                }
            };
            waits_a_minute(wait, || assert_eq!(libc::pthread_kill(me, libc::SIGUSR1), 0));
        }
        assert_eq!(HANDLED_BY.load(Ordering::Acquire), std::process::id());
        Ok(())
    });
    test.seeds(3).run().assert();
}

#[test]
fn time_passes_after_an_acknowledgement_of_a_process_with_one_thread() {
    let workload = |run: &Run<()>| {
        let began = Instant::now();
        std::fs::write("file", "a")?;
        assert!(began.elapsed() < Duration::from_millis(1));
        run.ack(());
        reached(if began.elapsed() > Duration::from_secs(1) { "later" } else { "at once" });
        Ok(())
    };
    let report = CrashTest::new(workload, |_| Ok(())).native().images(1).seeds(100).run();
    report.assert();
    assert_eq!(report.reached.len(), 2);
}

#[test]
fn threads_that_count_while_they_poll_for_their_turn_have_not_hung() {
    let test = running(|| {
        let turn = AtomicU32::new(0);
        let play = |first: u32| {
            for own in (first..12).step_by(2) {
                let mut polls = 0_u64;
                while turn.load(Ordering::Acquire) != own {
                    polls = std::hint::black_box(polls + 1);
                }
                turn.store(own + 1, Ordering::Release);
            }
        };
        thread::scope(|threads| (threads.spawn(|| play(1)), play(0)).1);
        Ok(())
    });
    passes(&test.timeout(Duration::from_secs(1)).seeds(1).run());
}
