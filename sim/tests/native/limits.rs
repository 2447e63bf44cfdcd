//! What cannot be made deterministic gets a message or a warning.

use std::net::{TcpListener, TcpStream};

use crate::support::{assert_contains, line_of, reason, running};

#[test]
fn a_child_process_ends_the_search_with_a_message() {
    let test = running(|| {
        std::process::Command::new("true").status()?; // the child
        Ok(())
    });
    let report = test.run();
    assert_contains(reason(&report), "started another process");
    assert_contains(reason(&report), &line_of!("limits.rs", "the child"));
    assert!(!report.control_failed);
}

#[test]
fn the_network_gets_a_warning() {
    let test = running(|| {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let address = listener.local_addr()?;
        let client = std::thread::spawn(move || TcpStream::connect(address));
        listener.accept()?;
        client.join().unwrap()?;
        Ok(())
    });
    assert_contains(&test.seeds(2).run().warnings.join("\n"), "used the network");
}

#[test]
fn a_write_outside_the_disk_gets_a_warning_that_names_the_path() {
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/written-outside");
    let report = running(move || Ok(std::fs::write(path, "lost")?)).run();
    assert_contains(&report.warnings.join("\n"), path);
    std::fs::remove_file(path).unwrap();
}

#[test]
#[expect(unsafe_code, reason = "a bare system call")]
fn io_uring_is_refused_with_a_warning() {
    let test = running(|| {
        let mut parameters = [0u64; 15];
        // SAFETY: `parameters` is as large as the structure that the call fills.
        let result = unsafe { libc::syscall(libc::SYS_io_uring_setup, 1, &raw mut parameters) };
        let errno = std::io::Error::last_os_error().raw_os_error();
        assert_eq!((result, errno), (-1, Some(libc::ENOSYS)));
        Ok(())
    });
    assert_contains(&test.run().warnings.join("\n"), "io_uring");
}

#[test]
fn a_thread_without_a_name_is_told_what_to_do() {
    let report = std::thread::spawn(|| running(|| Ok(())).run()).join().unwrap();
    assert_contains(reason(&report), "on the thread of a #[test]");
}

#[test]
#[expect(unsafe_code, reason = "a bare system call")]
fn a_call_with_no_row_gets_a_warning_and_a_failure_after_it_is_not_blamed_on_the_test() {
    let test = |must_work: bool| {
        running(move || {
            // SAFETY: the call fails before it looks at any memory.
            let result = unsafe { libc::syscall(libc::SYS_mincore, 1, 0, 0) }; // the call
            assert!(result == 0 || !must_work);
            Ok(())
        })
    };
    let call =
        format!("system call mincore at sim/tests/native/{}", line_of!("limits.rs", "the call"));
    assert_contains(&test(false).run().warnings.join("\n"), &call);
    let report = test(true).run();
    assert_contains(reason(&report), &call);
    assert!(!report.control_failed);
}

#[test]
fn an_exhaustive_search_says_that_it_kept_to_one_order_of_threads() {
    let test = |threads: usize| {
        running(move || {
            let write = || std::fs::write("file", "text");
            let spawned: Vec<_> = (0..threads).map(|_| std::thread::spawn(write)).collect();
            Ok(spawned.into_iter().try_for_each(|it| it.join().unwrap())?)
        })
    };
    let says_so =
        |threads| test(threads).seeds(1).exhaustive().run().to_string().contains("one order");
    assert_eq!([0, 2].map(says_so), [false, true]);
}

#[test]
fn a_second_copy_that_waits_for_the_first_is_given_up() {
    let lock = std::fs::File::create(concat!(env!("CARGO_TARGET_TMPDIR"), "/held")).unwrap();
    lock.lock().unwrap();
    let test = wreckon_sim::CrashTest::new(|_: &wreckon_sim::Run<()>| Ok(()), |_| Ok(()));
    let report = test.timeout(std::time::Duration::from_millis(300)).native().run();
    assert_contains(reason(&report), "hold a lock");
}
