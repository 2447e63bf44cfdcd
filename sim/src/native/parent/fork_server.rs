//! The supervisor's hold on a fork server.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, setpgid};

use super::session::NewJob;
use crate::lockstep::files::PATH_BUFFER_LEN;
use crate::lockstep::threads::ids::{CloneRequest, ProcessId};
use crate::lockstep::threads::traced::{Stop, Thread};
use crate::lockstep::threads::tracer::Tracer;
use crate::native::protocol::Addresses;
use crate::supervisor::arch::{sys, system_call_function};
use crate::supervisor::seccomp::FORBIDDEN;

/// A stopped process that makes the processes of one round. Dropping it kills it.
#[derive(Debug)]
pub(super) struct ForkServer {
    thread: RefCell<Thread>,
    /// The id that its forks see as theirs.
    id: ProcessId,
    /// Whether it has reset itself, and has the thread that forks.
    serving: Cell<bool>,
}

impl ForkServer {
    /// Takes over a new fork of the origin, and has it serve the first rounds of `job`.
    pub(crate) fn first(job: &NewJob, addresses: &Addresses) -> io::Result<Self> {
        let process = job.process;
        let pid = Pid::from_raw(process);
        let traced =
            setpgid(pid, pid).map_err(io::Error::from).and_then(|()| Tracer::seize(process));
        let tracer = traced.inspect_err(|_| {
            let _ = kill(pid, Signal::SIGKILL).and_then(|()| nix::sys::wait::waitpid(pid, None));
        });
        let thread = Thread::new(Rc::new(tracer.map_err(explain_refusal)?), process, process);
        let server = Self::after(thread, 0);
        server.enter_supervision(job, addresses).map_err(explain_refusal)?;
        Ok(server)
    }

    /// The process of `thread`, which has finished `round` and has been answered.
    pub(crate) fn after(thread: Thread, round: u32) -> Self {
        Self { thread: thread.into(), id: ProcessId::of_round(round + 1), serving: false.into() }
    }

    /// The id of the thread that forks.
    pub(super) fn thread_id(&self) -> i32 {
        self.thread.borrow().tid()
    }

    fn enter_supervision(&self, job: &NewJob, addresses: &Addresses) -> io::Result<()> {
        let disk = &job.disk;
        std::fs::create_dir(disk)?;
        let mut thread = self.thread.borrow_mut();
        let path = disk.as_os_str().as_bytes();
        thread.write(addresses.path_buffers, &path[..path.len().min(PATH_BUFFER_LEN - 1)])?;
        thread.write(addresses.traced_flag, &[job.supervision as u8])?;
        let stop = thread.wait(false)?;
        // The vDSO would tell the real time. Each of its functions becomes a plain system call.
        for &(address, call) in addresses.vdso.iter().filter(|_| !matches!(stop, Stop::Ended(_))) {
            thread.patch_code(address, system_call_function(call))?;
        }
        self.start_serving(&mut thread, stop)
    }

    /// Has a finished process reset itself. That gives up its files, and the locks on them.
    pub(super) fn settle(&self) -> io::Result<()> {
        if self.serving.get() {
            return Ok(());
        }
        let mut thread = self.thread.borrow_mut();
        let stop = thread.resume()?;
        self.start_serving(&mut thread, stop)
    }

    /// Lets `thread` go on from `stop` until it starts the thread that forks, which takes its place.
    fn start_serving(&self, thread: &mut Thread, stop: Stop) -> io::Result<()> {
        let tid = run_until_it_starts(thread, stop)?;
        CloneRequest::of(thread)?.show_id(thread, self.id.thread(0))?;
        *thread = thread.started(thread.process, tid)?;
        self.serving.set(true);
        Ok(())
    }

    /// A new process, stopped before it has done anything.
    pub(crate) fn fork(&self) -> io::Result<(Thread, ProcessId)> {
        self.settle()?;
        let mut thread = self.thread.borrow_mut();
        let stop = thread.resume()?;
        let process = run_until_it_starts(&mut thread, stop)?;
        Ok((thread.started(process, process)?, self.id))
    }
}

impl Drop for ForkServer {
    fn drop(&mut self) {
        self.thread.get_mut().kill_process();
    }
}

/// Lets our own code run from `stop` until it starts a thread or a process, and gives that one's id.
fn run_until_it_starts(thread: &mut Thread, mut stop: Stop) -> io::Result<i32> {
    loop {
        match stop {
            Stop::Started(id) => return Ok(id),
            Stop::Call if thread.number() == sys::SYS_exit_group => {
                return Err(io::Error::from_raw_os_error(thread.int(0)));
            }
            Stop::Ended(status) => {
                let crashed = || io::Error::other(format!("a fork server ended with {status}"));
                return Err(status.code().map_or_else(crashed, io::Error::from_raw_os_error));
            }
            // Any other is left from the process that has finished.
            Stop::Signal(
                signal @ (libc::SIGSEGV | libc::SIGBUS | libc::SIGILL | libc::SIGABRT),
            ) => thread.signal = signal,
            _ => {}
        }
        stop = thread.resume()?;
    }
}

fn explain_refusal(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(libc::EPERM | libc::ENOSYS | libc::EACCES) => io::Error::other(FORBIDDEN),
        _ => error,
    }
}
