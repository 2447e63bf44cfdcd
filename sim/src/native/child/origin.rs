//! The started binary, from the moment at which it has built the test.
//!
//! It saves its memory, and then makes a fork server for each byte that comes over its socket. When
//! the socket closes it removes the session's directory, even if the test was killed.

#![expect(unsafe_code, reason = "it forks, and looks up functions of the kernel")]

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use super::connection::connect_oracle;
use super::inheritance::{INHERITANCE, Inheritance};
use super::kernel_state::KernelState;
use super::memory::{SavedMemory, allocator_is_glibc};
use super::server;
use crate::lockstep::files::names::TEMPORARY_PATH;
use crate::lockstep::syscall_table::filter;
use crate::native::mailbox::MailboxPage;
use crate::native::protocol::{Addresses, Greeting};
use crate::oracle::program::Program;
use crate::supervisor::arch::sys;
use crate::supervisor::tracee::Tracee;

const FOREIGN_ALLOCATOR: &str = "it has a #[global_allocator] that does not use the system's. Leave \
    that out of this test's binary, for instance with #[cfg(not(test))]";

/// The functions of the vDSO, which answer without the kernel, and the calls that they stand for.
const VDSO: [(&CStr, i64); 5] = [
    (c"__vdso_clock_gettime", sys::SYS_clock_gettime),
    (c"__vdso_gettimeofday", sys::SYS_gettimeofday),
    (c"__vdso_time", sys::SYS_time),
    (c"__vdso_getcpu", sys::SYS_getcpu),
    (c"__vdso_getrandom", sys::SYS_getrandom),
];

/// Serves `program` until the test that started this process is over.
pub(in crate::native) fn serve(program: Arc<dyn Program>, session: &Path) -> ! {
    let served = io::stdin().as_fd().try_clone_to_owned().and_then(|socket| {
        let mut socket = UnixStream::from(socket);
        let prepared = prepare(program);
        let greeting = match &prepared {
            Ok(inheritance) => Greeting::Ready(addresses(inheritance)),
            Err(error) => Greeting::Refused(error.to_string()),
        };
        let greeting = serde_json::to_string(&greeting)? + "\n";
        let saved = prepared.and_then(|inheritance| inheritance.memory.save());
        socket.write_all(greeting.as_bytes())?;
        saved?;
        while socket.read(&mut [0])? > 0 {
            match server::fork() {
                0 => server::become_first(),
                process => socket.write_all(&process.to_ne_bytes())?,
            }
        }
        Ok(())
    });
    // A test that is killed in the middle of a request breaks the connection, and does not end it.
    let served = served.or_else(|error| match error.kind() {
        io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => Ok(()),
        _ => Err(error),
    });
    if let Err(error) = &served {
        eprintln!("{error}");
    } else {
        let _ = std::fs::remove_dir_all(session);
    }
    // SAFETY: the call takes no pointer. The rest of the test, and its destructors, must not run.
    unsafe { libc::_exit(served.is_err().into()) }
}

fn prepare(program: Arc<dyn Program>) -> io::Result<&'static Inheritance> {
    if !allocator_is_glibc() {
        return Err(io::Error::other(FOREIGN_ALLOCATOR));
    }
    connect_oracle();
    // The answer is kept in a static. In a virtual machine, asking is slow enough to show in a fork.
    crate::supervisor::arch::detect_features();

    let file = rustix::fs::memfd_create("wreckon", rustix::fs::MemfdFlags::CLOEXEC)?;
    let filter = filter(file.as_raw_fd())?;
    let mailbox = MailboxPage::new()?;
    let kernel_state = KernelState::save()?;
    // SAFETY: the harness's thread only waits, and no other thread of the test runs in the forks. A new
    // name also moves the list of variables to the heap, so that it is saved with the rest.
    unsafe {
        std::env::remove_var("TMPDIR");
        std::env::set_var("TMPDIR", TEMPORARY_PATH);
    }
    let memory = SavedMemory::prepare(file)?;
    // Every descriptor up to the highest is taken, so that a process's own all come after them.
    let highest = Tracee::own().descriptors().max();
    let disk = loop {
        let placeholder = File::open("/dev/null")?;
        if Some(placeholder.as_raw_fd()) > highest {
            break placeholder.into();
        }
        std::mem::forget(placeholder);
    };
    Ok(INHERITANCE.get_or_init(|| Inheritance {
        program,
        memory,
        kernel_state,
        filter,
        mailbox,
        disk,
    }))
}

fn addresses(inheritance: &Inheritance) -> Addresses {
    // SAFETY: the names are C strings, and the vDSO is never unloaded.
    let find = |name: &CStr| unsafe {
        let vdso = libc::dlopen(c"linux-vdso.so.1".as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD);
        if vdso.is_null() { 0 } else { libc::dlsym(vdso, name.as_ptr()).addr() as u64 }
    };
    let vdso = VDSO.iter().map(|&(name, call)| (find(name), call)).filter(|it| it.0 != 0).collect();
    let (traced_flag, path_buffers) = server::shared_addresses();
    let disk_descriptor = inheritance.disk.as_raw_fd();
    Addresses { traced_flag, path_buffers, disk_descriptor, vdso }
}
