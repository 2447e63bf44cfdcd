//! Waits for the traced threads of one process group, and interrupts one that computes for long.

#![expect(unsafe_code, reason = "ptrace, and calls that take the id of a thread")]

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::supervisor::arch::sys;

/// How often the running thread is looked at, before and after a process has started a thread.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);
const THREADED_LOOK_INTERVAL: Duration = Duration::from_millis(1);
/// How much processor time it must have used without a stop to be interrupted.
const BUSY_MIN: Duration = Duration::from_micros(250);

/// Makes a ptrace request whose arguments are plain numbers, or point to memory that outlives it.
pub(super) fn ptrace(request: u32, tid: i32, address: usize, data: usize) -> io::Result<()> {
    // SAFETY: callers pass either a number, or the address of a live value of the request's type.
    let result = unsafe { libc::syscall(sys::SYS_ptrace, request, tid, address, data) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The thread that is running, for the interrupting thread to see.
#[derive(Debug, Default)]
struct Running {
    process: AtomicI32,
    /// 0 while none is.
    thread: AtomicI32,
    resumptions: AtomicU64,
    threaded: AtomicBool,
}

/// The tracer of one process group. It belongs to the thread that made it, as tracees do.
#[derive(Debug)]
pub(crate) struct Tracer {
    group: i32,
    /// Changes that were reported while another thread was waited for.
    early: RefCell<Vec<(i32, i32)>>,
    /// The processes that have not been killed yet.
    processes: RefCell<BTreeSet<i32>>,
    /// The `pause` instructions at which threads have spun. All the processes have the same code.
    pub(super) spin_places: RefCell<BTreeSet<u64>>,
    running: Arc<Running>,
}

impl Tracer {
    /// Starts to trace `leader`, which has a process group of its own, and all that it starts.
    pub(crate) fn seize(leader: i32) -> io::Result<Self> {
        let options = libc::PTRACE_O_TRACESECCOMP
            | libc::PTRACE_O_TRACESYSGOOD
            | libc::PTRACE_O_TRACECLONE
            | libc::PTRACE_O_TRACEFORK
            | libc::PTRACE_O_EXITKILL;
        ptrace(libc::PTRACE_SEIZE, leader, 0, options.cast_unsigned() as usize)?;
        let running = Arc::new(Running::default());
        let watched = Arc::downgrade(&running);
        std::thread::Builder::new().name("wreckon".into()).spawn(move || interrupt(&watched))?;
        Ok(Self {
            group: leader,
            early: RefCell::default(),
            processes: RefCell::new([leader].into()),
            spin_places: RefCell::default(),
            running,
        })
    }

    pub(super) fn add_process(&self, process: i32) {
        self.processes.borrow_mut().insert(process);
    }

    /// Has busy threads looked at sooner from now on, since one may be waiting for another.
    pub(crate) fn look_often(&self) {
        self.running.threaded.store(true, Ordering::Relaxed);
    }

    /// The next wait status of the thread `tid`.
    ///
    /// This waits for the whole group, because the kernel reports the death of a process's first
    /// thread only after those of its other threads have been collected.
    pub(super) fn wait(&self, tid: i32) -> io::Result<i32> {
        let mut early = self.early.borrow_mut();
        if let Some(index) = early.iter().position(|&(other, _)| other == tid) {
            return Ok(early.remove(index).1);
        }
        loop {
            let mut status = 0;
            // SAFETY: `status` outlives the call.
            match unsafe {
                libc::waitpid(-self.group, &raw mut status, libc::__WALL | libc::__WNOTHREAD)
            } {
                other if other == tid => return Ok(status),
                other @ 1.. => early.push((other, status)),
                _ if io::Error::last_os_error().kind() == io::ErrorKind::Interrupted => {}
                _ => return Err(io::Error::last_os_error()),
            }
        }
    }

    /// As [`wait`](Self::wait), and the thread gets a `SIGSTOP` if it computes for long.
    pub(super) fn wait_watching(&self, process: i32, tid: i32) -> io::Result<i32> {
        self.running.resumptions.fetch_add(1, Ordering::Relaxed);
        self.running.process.store(process, Ordering::Relaxed);
        self.running.thread.store(tid, Ordering::Relaxed);
        let status = self.wait(tid);
        self.running.thread.store(0, Ordering::Relaxed);
        status
    }

    /// Kills a process that has not been collected yet, and waits until all of it has gone.
    pub(super) fn kill(&self, process: i32) {
        let ended = |&(tid, status): &(i32, i32)| tid == process && !libc::WIFSTOPPED(status);
        if !self.early.borrow().iter().any(ended) {
            // SAFETY: the call takes no pointer. Until it is collected, the id means no other process.
            unsafe { libc::kill(process, libc::SIGKILL) };
        }
        while self.wait(process).is_ok_and(|status| libc::WIFSTOPPED(status)) {}
    }

    /// Forgets a process that has gone, and the ends of its threads. Their ids may come again.
    pub(super) fn forget(&self, process: i32) {
        let mut processes = self.processes.borrow_mut();
        processes.remove(&process);
        let matters =
            |&(tid, status): &(i32, i32)| libc::WIFSTOPPED(status) || processes.contains(&tid);
        self.early.borrow_mut().retain(matters);
    }
}

/// How much processor time `process` has used.
pub(crate) fn processor_time(process: i32) -> Duration {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: both values outlive the calls.
    unsafe {
        if libc::clock_getcpuclockid(process, &raw mut clock) == 0 {
            libc::clock_gettime(clock, &raw mut time);
        }
    }
    Duration::new(time.tv_sec.cast_unsigned(), u32::try_from(time.tv_nsec).unwrap_or(0))
}

/// Stops the running thread whenever it has computed for a while, until the tracer has gone.
///
/// It goes by processor time, so a thread that only waits for a busy machine is left alone. The
/// signal is `SIGSTOP` because no thread can block that, and the tracer never delivers it.
fn interrupt(running: &Weak<Running>) {
    let (mut last, mut since) = (0, None);
    while let Some(running) = running.upgrade() {
        let resumptions = running.resumptions.load(Ordering::Relaxed);
        let process = running.process.load(Ordering::Relaxed);
        let thread = running.thread.load(Ordering::Relaxed);
        if std::mem::replace(&mut last, resumptions) != resumptions || thread == 0 {
            since = None;
        } else {
            let used = processor_time(process);
            if used.saturating_sub(*since.get_or_insert(used)) >= BUSY_MIN {
                // SAFETY: the call takes no pointer, and fails unless the thread is in `process`.
                unsafe { libc::syscall(sys::SYS_tgkill, process, thread, libc::SIGSTOP) };
            }
        }
        let threaded = running.threaded.load(Ordering::Relaxed);
        drop(running);
        std::thread::sleep(if threaded { THREADED_LOOK_INTERVAL } else { LOOK_INTERVAL });
    }
}
