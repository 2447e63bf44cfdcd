//! Operations that wait, send signals, or ask about the process. Each leaves it as it found it, and
//! has one result however its threads are scheduled.

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs, mem, process, thread};

use libc::*;

use super::{Operation, World};

const MOMENT: Duration = Duration::from_millis(1);
const SHORT: [i64; 2] = [0, 1000];
const LONG: [i64; 2] = [1000, 0];

/// The sender of the last signal that was handled.
static SENDER: AtomicI32 = AtomicI32::new(0);

fn handle(signal: i32, flags: i32) {
    extern "C" fn note_sender(_: i32, info: &siginfo_t, _: usize) {
        // SAFETY: a process has sent it.
        SENDER.store(unsafe { info.si_pid() }, SeqCst);
    }
    // SAFETY: the handler only stores to an atomic.
    unsafe {
        let sa_sigaction = note_sender as *const () as usize;
        let action = sigaction { sa_sigaction, sa_flags: SA_SIGINFO | flags, ..mem::zeroed() };
        sigaction(signal, &raw const action, std::ptr::null_mut());
    }
}

fn own_ids() -> (i64, i64) {
    (process::id().into(), call!(@make SYS_gettid))
}

/// Runs `wait` while another thread does `other`, which comes a moment later.
fn beside(other: impl FnOnce() + Send, wait: impl FnOnce()) {
    thread::scope(|threads| {
        threads.spawn(|| (thread::sleep(MOMENT), other()));
        wait();
    });
}

/// Runs `wait` while another thread keeps sending it a signal whose handler has `flags`.
fn interrupted(flags: i32, wait: impl FnOnce() -> i64) {
    let ((process, thread), is_over) = (own_ids(), AtomicBool::new(false));
    handle(SIGUSR1, flags);
    let interrupt = || {
        while !is_over.load(SeqCst) {
            call!(@make SYS_tgkill, process, thread, SIGUSR1);
            thread::sleep(MOMENT);
        }
    };
    beside(interrupt, || is_over.store(wait() != i64::MAX, SeqCst));
}

/// Has `wait` wait for a descriptor until its time is up, until a signal comes, and until it is ready.
fn wait_for_pipe(wait: impl Fn(i32, [i64; 2]) -> i64) {
    let (reader, mut writer) = io::pipe().unwrap();
    wait(reader.as_raw_fd(), SHORT);
    interrupted(SA_RESTART, || wait(reader.as_raw_fd(), LONG));
    beside(|| writer.write_all(b"a").unwrap(), || _ = wait(reader.as_raw_fd(), LONG));
}

fn select(w: &World, wait: impl Fn(i32, *mut u64, *mut i64) -> i64) {
    wait_for_pipe(|fd, mut time| {
        let mut set = [0_u64; 16];
        set[fd as usize / 64] = 1 << (fd % 64);
        let result = wait(fd + 1, set.as_mut_ptr(), time.as_mut_ptr());
        w.note((set == [0; 16], time == [0; 2], time[0] < LONG[0]));
        result
    });
}

fn epoll(w: &World, wait: impl Fn(i64, *mut u32, [i64; 2]) -> i64) {
    wait_for_pipe(|fd, time| {
        let (queue, mut event) = (call!(w, ?SYS_epoll_create1, 0), [EPOLLIN as u32, 5, 0]);
        call!(w, SYS_epoll_ctl, queue, EPOLL_CTL_ADD, fd, event.as_ptr());
        let result = wait(queue, event.as_mut_ptr(), time);
        call!(w, SYS_close, queue);
        result
    });
}

/// Has `send` put more into a socket than fits, while another thread reads it all.
fn send_much(w: &World, send: impl Fn(i32, &[iovec; 2]) -> i64) {
    let ((mut reader, writer), mut bytes) = (UnixStream::pair().unwrap(), vec![1_u8; 300_000]);
    let buffer = iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
    let mut count = 0;
    beside(
        || count = reader.read_to_end(&mut Vec::new()).unwrap(),
        || {
            send(writer.as_raw_fd(), &[buffer; 2]);
            call!(w, SYS_shutdown, writer.as_raw_fd(), SHUT_WR);
        },
    );
    w.note(count);
}

fn message(name: *mut u8, len: usize, buffers: &[iovec]) -> [usize; 7] {
    [name as usize, len, buffers.as_ptr() as usize, buffers.len(), 0, 0, 0]
}

fn address(w: &World, name: &str) -> Vec<u8> {
    [&(AF_UNIX as u16).to_ne_bytes(), w.path_of(name).as_bytes_with_nul()].concat()
}

/// Notes the address that `ask` gives.
fn note_address(w: &World, ask: impl FnOnce(*mut u8, *mut u32) -> i64) -> i64 {
    let (mut bytes, mut len) = ([0_u8; 110], 110);
    let result = ask(bytes.as_mut_ptr(), &raw mut len);
    w.note(String::from_utf8_lossy(&bytes[2..len as usize]));
    result
}

fn streams(w: &World) {
    let (place, server) = (address(w, "stream"), call!(w, ?SYS_socket, AF_UNIX, SOCK_STREAM, 0));
    call!(w, SYS_bind, server, place.as_ptr(), place.len());
    call!(w, SYS_listen, server, 9);
    note_address(w, |at, len| call!(w, SYS_getsockname, server, at, len));
    let mut first = -1;
    beside(|| drop(UnixStream::connect("stream")), || first = call!(w, ?SYS_accept, server, 0, 0));
    let client = call!(w, ?SYS_socket, AF_UNIX, SOCK_STREAM, 0);
    call!(w, SYS_connect, client, place.as_ptr(), place.len());
    let second = note_address(w, |at, len| call!(w, ?SYS_accept4, server, at, len, 0));
    note_address(w, |at, len| call!(w, SYS_getpeername, client, at, len));
    let mut peer = [0_u32; 3];
    call!(
        w,
        SYS_getsockopt,
        client,
        SOL_SOCKET,
        SO_PEERCRED,
        peer.as_mut_ptr(),
        &raw mut *Box::new(12)
    );
    w.note(peer[0] == process::id());
    let pieces = || {
        for _ in 0..2 {
            call!(@make SYS_write, second, peer.as_ptr(), 4);
            thread::sleep(MOMENT);
        }
    };
    beside(pieces, || {
        call!(w, SYS_recvfrom, client, [0_u8; 8].as_mut_ptr(), 8, MSG_WAITALL, 0, 0);
    });
    call!(w, SYS_setsockopt, client, SOL_SOCKET, SO_RCVTIMEO, SHORT.as_ptr(), 16);
    let copy = call!(w, ?SYS_dup, client);
    call!(w, SYS_read, copy, peer.as_mut_ptr(), 1);
    for fd in [server, first, client, second, copy] {
        call!(w, SYS_close, fd);
    }
    fs::remove_file("stream").unwrap();
}

fn datagrams(w: &World) {
    let sockets =
        ["one", "two"].map(|it| UnixDatagram::bind(w.path_of(it).to_str().unwrap()).unwrap());
    let ([one, two], mut place, mut byte) =
        (sockets.each_ref().map(AsRawFd::as_raw_fd), address(w, "two"), 0_u8);
    let buffers = [iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 }];
    call!(w, SYS_sendto, one, &raw const byte, 1, 0, place.as_ptr(), place.len());
    call!(w, SYS_sendmsg, one, message(place.as_mut_ptr(), place.len(), &buffers).as_ptr(), 0);
    note_address(w, |at, len| {
        call!(w, SYS_recvfrom, two, [0_u8; 9].as_mut_ptr(), 9, MSG_WAITALL, at, len)
    });
    note_address(w, |at, len| {
        let mut header = message(at, 110, &buffers);
        let result = call!(w, SYS_recvmsg, two, header.as_mut_ptr(), 0);
        // SAFETY: it points to the length.
        unsafe { *len = header[1] as u32 };
        result
    });
    for name in ["one", "two"] {
        fs::remove_file(name).unwrap();
    }
}

fn fifo(w: &World) {
    call!(w, SYS_mknod, w.path_of("fifo").as_ptr(), S_IFIFO | 0o600, 0);
    call!(w, SYS_open, w.path_of("fifo").as_ptr(), O_WRONLY | O_NONBLOCK);
    beside(|| fs::write("fifo", "first").unwrap(), || w.note(fs::read("fifo").ok()));
    beside(|| drop(fs::read("fifo")), || w.note(fs::write("fifo", "second").ok()));
    fs::remove_file("fifo").unwrap();
}

fn pipes(w: &World) {
    let ((reader, mut writer), (_other, copy)) = (io::pipe().unwrap(), io::pipe().unwrap());
    let read = || call!(w, SYS_read, reader.as_raw_fd(), [0_u8; 9].as_mut_ptr(), 9);
    interrupted(0, read);
    beside(
        || (thread::sleep(4 * MOMENT), writer.write_all(b"late")).1.unwrap(),
        || interrupted(SA_RESTART, read),
    );
    beside(
        || writer.write_all(b"ab").unwrap(),
        || _ = call!(w, SYS_tee, reader.as_raw_fd(), copy.as_raw_fd(), 9, 0),
    );
    // A signal ends a write that has moved some bytes, and it gives their count.
    interrupted(SA_RESTART, || {
        call!(w, ?SYS_write, copy.as_raw_fd(), vec![0_u8; 1 << 21].as_ptr(), 1 << 21)
    });
    let zeros = fs::File::open("/dev/zero").unwrap();
    call!(w, SYS_read, zeros.as_raw_fd(), vec![1_u8; 99_999].as_mut_ptr(), 99_999);
}

fn futexes(w: &World) {
    let word = AtomicU32::new(0);
    call!(w, SYS_futex, word.as_ptr(), FUTEX_WAIT, 1, 0);
    call!(w, SYS_futex, word.as_ptr(), FUTEX_WAIT, 0, SHORT.as_ptr());
    call!(w, SYS_futex, word.as_ptr(), FUTEX_WAIT, 0, [0, -1_i64].as_ptr());
    call!(w, SYS_futex, word.as_ptr(), FUTEX_WAKE, 1);
    interrupted(0, || call!(w, SYS_futex, word.as_ptr(), FUTEX_WAIT, 0, 0));
    interrupted(SA_RESTART, || call!(w, SYS_futex, word.as_ptr(), FUTEX_WAIT, 0, LONG.as_ptr()));
}

fn robust_mutex(w: &World) {
    // SAFETY: the mutex is leaked, and so outlives the lists that it is on.
    unsafe {
        let (mutex, mut kind) = (Box::into_raw(Box::new(mem::zeroed())), mem::zeroed());
        pthread_mutexattr_init(&raw mut kind);
        pthread_mutexattr_setrobust(&raw mut kind, PTHREAD_MUTEX_ROBUST);
        pthread_mutex_init(mutex, &raw const kind);
        let address = mutex as usize;
        thread::spawn(move || pthread_mutex_lock(address as *mut _)).join().unwrap();
        w.note((
            pthread_mutex_lock(mutex),
            pthread_mutex_consistent(mutex),
            pthread_mutex_unlock(mutex),
        ));
    }
}

/// Sends a signal in each way, and waits for its handler.
fn send_signals(w: &World) {
    let ((process, thread), mut info) = (own_ids(), [0_i32; 32]);
    (info[2], info[4]) = (SI_QUEUE, process as i32);
    handle(SIGUSR2, SA_RESTART);
    let ways: [&dyn Fn() -> i64; 5] = [
        &|| call!(w, SYS_kill, process, SIGUSR2),
        &|| call!(w, SYS_tkill, thread, SIGUSR2),
        &|| call!(w, SYS_tgkill, process, thread, SIGUSR2),
        &|| call!(w, SYS_rt_sigqueueinfo, process, SIGUSR2, info.as_ptr()),
        &|| call!(w, SYS_rt_tgsigqueueinfo, process, thread, SIGUSR2, info.as_ptr()),
    ];
    for send in ways {
        SENDER.store(0, SeqCst);
        if send() == 0 {
            while SENDER.load(SeqCst) == 0 {
                thread::sleep(MOMENT);
            }
        }
        w.note(i64::from(SENDER.load(SeqCst)) == process);
    }
    call!(w, SYS_kill, i32::MAX, 0);
}

/// Takes a blocked signal in each way.
fn take_signals(w: &World) {
    let ((process, thread), set, mut info) = (own_ids(), 1_u64 << (SIGUSR2 - 1), [0_i32; 32]);
    let (send, set) = (|| _ = call!(@make SYS_tgkill, process, thread, SIGUSR2), &raw const set);
    handle(SIGUSR2, 0);
    call!(w, SYS_rt_sigprocmask, SIG_BLOCK, set, 0, 8);
    call!(w, SYS_rt_sigtimedwait, set, 0, SHORT.as_ptr(), 8);
    beside(send, || _ = call!(w, SYS_nanosleep, [0_i64, 3_000_000].as_ptr(), 0));
    call!(w, SYS_rt_sigpending, info.as_mut_ptr(), 8);
    w.note(info[0]);
    call!(w, SYS_rt_sigsuspend, [0_u64].as_ptr(), 8);
    beside(send, || _ = call!(w, SYS_rt_sigtimedwait, set, info.as_mut_ptr(), 0, 8));
    w.note(i64::from(info[4]) == process);
    let queue = call!(w, ?SYS_signalfd4, -1, set, 8, 0);
    beside(send, || _ = call!(w, SYS_read, queue, info.as_mut_ptr(), 128));
    w.note(i64::from(info[3]) == process);
    call!(w, SYS_close, queue);
    call!(w, SYS_rt_sigprocmask, SIG_UNBLOCK, set, 0, 8);
}

fn sleep(w: &World) {
    let (began, mut left) = (Instant::now(), [0_i64; 2]);
    call!(w, SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, [0_i64, 2_000_000].as_ptr(), 0);
    w.note(began.elapsed() >= 2 * MOMENT);
    call!(w, SYS_nanosleep, [0_i64, 1_000_000_000].as_ptr(), 0);
    interrupted(SA_RESTART, || call!(w, SYS_nanosleep, LONG.as_ptr(), left.as_mut_ptr()));
    w.note((900..=1000).contains(&left[0]));
    interrupted(0, || call!(w, SYS_pause));
}

fn timer(w: &World) {
    let (first, mut time) = (call!(w, ?SYS_timerfd_create, CLOCK_MONOTONIC, 0), [0_i64; 4]);
    let copy = call!(w, ?SYS_dup, first);
    call!(w, SYS_timerfd_settime, first, 0, [[0; 2], LONG].as_ptr(), 0);
    call!(w, SYS_close, first);
    call!(w, SYS_timerfd_gettime, copy, time.as_mut_ptr());
    w.note(time[2] > 900);
    call!(w, SYS_timerfd_settime, copy, 0, [[0; 2], SHORT].as_ptr(), 0);
    call!(w, SYS_read, copy, time.as_mut_ptr(), 8);
    w.note(time[0]);
    call!(w, SYS_close, copy);
    let other = call!(w, ?SYS_eventfd2, 0, 0);
    call!(w, SYS_timerfd_gettime, other, time.as_mut_ptr());
    call!(w, SYS_close, other);
}

fn clocks(w: &World) {
    let ((process, thread), mut time) = (own_ids(), [0_i64; 18]);
    let (of_process, of_thread) = (!process << 3 | 2, !thread << 3 | 6);
    for clock in [0, 1, 2, 3, 7, 99, of_process, of_thread] {
        call!(w, SYS_clock_getres, clock, 0);
        call!(w, SYS_clock_gettime, clock, time.as_mut_ptr());
    }
    // The processor time of a thread does not count from 1970.
    w.note(time[0] < 100);
    call!(w, SYS_getrusage, RUSAGE_SELF, time.as_mut_ptr());
    call!(w, ?SYS_times, time.as_mut_ptr());
    call!(w, SYS_gettimeofday, time.as_mut_ptr(), 0);
    w.note((call!(w, ?SYS_time, 0) - time[0]).abs() < 100);
    call!(w, SYS_alarm, 0);
    call!(w, SYS_setitimer, ITIMER_REAL, [0_i64; 4].as_ptr(), 0);
    call!(w, SYS_timer_create, CLOCK_MONOTONIC, 0, time.as_mut_ptr());
}

fn identity(w: &World) {
    let (process, thread) = (call!(w, ?SYS_getpid), call!(w, ?SYS_gettid));
    let mut words = [0_u64; 128];
    let at = words.as_mut_ptr();
    w.note(call!(w, ?SYS_getpgrp) == call!(w, ?SYS_getpgid, process));
    w.note(call!(w, ?SYS_getsid, 0) == call!(w, ?SYS_getsid, process));
    call!(w, ?SYS_getppid);
    call!(w, SYS_setpgid, 0, 0);
    call!(w, ?SYS_sched_getaffinity, thread, 1024, at);
    call!(w, SYS_sched_setaffinity, thread, 1024, at);
    call!(w, SYS_sched_getaffinity, i32::MAX, 1024, at);
    call!(w, SYS_sched_getparam, thread, at);
    call!(w, SYS_sched_setparam, thread, at);
    call!(w, SYS_sched_setscheduler, thread, call!(w, ?SYS_sched_getscheduler, thread), at);
    call!(
        w,
        SYS_setpriority,
        PRIO_PROCESS,
        0,
        20 - call!(w, ?SYS_getpriority, PRIO_PROCESS, thread)
    );
    call!(w, SYS_ioprio_set, 1, 0, 0);
    call!(w, SYS_sched_get_priority_min, SCHED_FIFO);
    call!(w, SYS_sched_get_priority_max, SCHED_FIFO);
    call!(w, SYS_sched_yield);
    call!(w, SYS_getcpu, at, 0);
    call!(w, SYS_sysinfo, at);
    call!(w, SYS_getrandom, at, 100, 0);
    call!(w, SYS_getgroups, 0, 0);
    call!(w, SYS_getresuid, at, at, at);
    call!(w, SYS_getresgid, at, at, at);
    call!(w, SYS_clone, CLONE_THREAD, 0, 0, 0, 0);
    call!(w, SYS_close, call!(w, ?SYS_pidfd_open, process, 0));
    call!(w, SYS_close, call!(w, ?SYS_memfd_create, c"memory".as_ptr(), 0));
    call!(w, ?SYS_readlinkat, AT_FDCWD, c"/proc/self/cwd".as_ptr(), [0_u8; 256].as_mut_ptr(), 256);
    w.note(fs::read_link("/proc/self").ok() == Some(process.to_string().into()));
    w.note(fs::metadata(format!("/proc/{process}/task/{thread}/comm")).is_ok());
}

#[rustfmt::skip]
pub(super) const OPERATIONS: &[Operation] = &[
    |w| wait_for_pipe(|fd, time| call!(w, SYS_poll, [fd, POLLIN.into()].as_mut_ptr(), 1, 1 + 1000 * time[0])),
    |w| wait_for_pipe(|fd, mut time| call!(w, SYS_ppoll, [fd, POLLIN.into()].as_mut_ptr(), 1, time.as_mut_ptr(), 0, 8)),
    |w| select(w, |count, set, time| call!(w, SYS_select, count, set, 0, 0, time)),
    |w| select(w, |count, set, time| call!(w, SYS_pselect6, count, set, 0, 0, time, 0)),
    |w| epoll(w, |queue, event, time| call!(w, SYS_epoll_wait, queue, event, 1, 1 + 1000 * time[0])),
    |w| epoll(w, |queue, event, time| call!(w, SYS_epoll_pwait, queue, event, 1, 1 + 1000 * time[0], 0, 8)),
    |w| epoll(w, |queue, event, time| call!(w, SYS_epoll_pwait2, queue, event, 1, time.as_ptr(), 0, 8)),
    |w| send_much(w, |fd, it| call!(w, SYS_write, fd, it[0].iov_base, it[0].iov_len)),
    |w| send_much(w, |fd, it| call!(w, SYS_writev, fd, it.as_ptr(), 2)),
    |w| send_much(w, |fd, it| call!(w, SYS_sendto, fd, it[0].iov_base, it[0].iov_len, 0, 0, 0)),
    |w| send_much(w, |fd, it| call!(w, SYS_sendmsg, fd, message(std::ptr::null_mut(), 0, it).as_ptr(), 0)),
    streams, datagrams, fifo, pipes, futexes, robust_mutex, send_signals, take_signals, sleep, timer,
    clocks, identity,
];
