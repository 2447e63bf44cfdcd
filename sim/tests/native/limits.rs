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
