//! Calls that the kernel makes, and that may have to wait: reads of pipes, file locks, `poll` and
//! `epoll`.
//!
//! No thread ever sleeps in the kernel, since no other could run to wake it. A call that would
//! sleep is abandoned, and made again once other threads have run. Its time-out is simulated.

use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::Duration;

use super::timer_descriptors::signal_expired;
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::thread_table::Blocker;
use crate::lockstep::threads::traced::{NOT_RESTARTABLE, RESTARTABLE, Thread};
use crate::lockstep::time::instant::{SimulatedTime, timespec_of};
use crate::supervisor::arch::sys;
use crate::supervisor::tracee::timeout::Timeout;

pub(crate) fn by_kernel(lockstep: &mut Lockstep) -> Answered {
    Ok(forward(lockstep).map(drop)?)
}

/// Lets the kernel make a call that cannot wait, and that an interruption might cut short.
pub(crate) fn complete(lockstep: &mut Lockstep) -> io::Result<i64> {
    let result = lockstep.thread().complete()?;
    note_effect(lockstep);
    Ok(result)
}

/// Notes a call that another thread may have been waiting for.
pub(crate) fn note_effect(lockstep: &mut Lockstep) {
    lockstep.threads.note_progress();
    lockstep.threads.wake(Blocker::Kernel);
}

/// Lets the kernel make the current call, and gives its result. If the call has to wait, the
/// thread comes back with it later.
pub(crate) fn forward(lockstep: &mut Lockstep) -> io::Result<Option<i64>> {
    lockstep.clock.note_work();
    let entry = lockstep.threads.current();
    let (number, arguments, tracee) =
        (entry.traced.number(), entry.traced.arguments(), *entry.traced);
    let (earlier, timeout) = (entry.retrying.take(), Timeout::of(number));
    let deadline = if earlier.is_some() {
        entry.deadline
    } else {
        let length =
            timeout.map_or_else(|| socket_timeout(lockstep), |it| it.length(tracee, &arguments));
        length.and_then(|length| lockstep.clock.deadline_after(length))
    };
    signal_expired(lockstep)?;
    let (now, thread, mut done) = (lockstep.now(), lockstep.thread(), earlier.unwrap_or(0));
    // The kernel would write the real time that is left into the program's memory.
    match timeout {
        Some(Timeout::Milliseconds(index)) => thread.replace_argument(index, u64::MAX),
        Some(Timeout::Timespec(index) | Timeout::Timeval(index)) => {
            thread.replace_argument(index, 0);
        }
        None => {}
    }
    if let Some((call, rest)) =
        (done > 0).then(|| rest_of(thread, number, arguments, done)).flatten()
    {
        thread.replace_call(call, rest);
    }
    let attempt = thread.attempt()?;
    done += attempt.ok().and_then(|count| u64::try_from(count).ok()).unwrap_or(0);
    let is_partial =
        attempt.is_ok_and(|it| it > 0) && rest_of(thread, number, arguments, done).is_some();
    let expired = deadline.is_some_and(|deadline| deadline <= now);
    if is_partial || attempt.is_err() && !expired {
        thread.rewind();
        let code = if attempt == Err(RESTARTABLE) { RESTARTABLE } else { NOT_RESTARTABLE };
        let entry = lockstep.threads.current();
        (entry.retrying, entry.deadline) = (Some(done), deadline);
        entry.interruption = Some(if done > 0 { done.cast_signed() } else { code });
        if is_partial {
            note_effect(lockstep);
        } else {
            lockstep.threads.wait_for(Blocker::Kernel, deadline);
        }
        return Ok(None);
    }
    let result = match attempt {
        _ if done > 0 => done.cast_signed(),
        Ok(result) => result,
        Err(_) if timeout.is_some() && number != sys::SYS_rt_sigtimedwait => 0,
        Err(_) => (-libc::EAGAIN).into(),
    };
    thread.answer(result);
    tell_time_left(thread, number, now, deadline);
    if attempt.is_err() && matches!(number, sys::SYS_select | sys::SYS_pselect6) {
        let empty = vec![0; (arguments[0].min(1 << 20) as usize).div_ceil(64) * 8];
        arguments[1..4]
            .iter()
            .filter(|&&set| set != 0)
            .try_for_each(|&set| thread.write(set, &empty))?;
    }
    if attempt.is_ok() {
        note_effect(lockstep);
    } else {
        lockstep.scheduler.give_way();
    }
    Ok(Some(result))
}

/// Tells the call `number` how much time it has left, if it is one that wants to know.
pub(super) fn tell_time_left(
    thread: &Thread,
    number: i64,
    now: SimulatedTime,
    deadline: Option<SimulatedTime>,
) {
    let Some(deadline) = deadline else { return };
    let ([seconds, nanos], arguments) = (timespec_of(now.until(deadline)), thread.arguments());
    // The kernel too does without if that memory is constant.
    let _ = match (number, arguments) {
        (sys::SYS_ppoll, [_, _, at, ..])
        | (sys::SYS_pselect6, [.., at, _])
        | (sys::SYS_nanosleep, [_, at, ..])
        | (sys::SYS_clock_nanosleep, [_, 0, _, at, ..]) => thread.write_words(at, [seconds, nanos]),
        (sys::SYS_select, [.., at, _]) => thread.write_words(at, [seconds, nanos / 1000]),
        _ => return,
    };
}

/// If the call is one that returns only when it has moved all its bytes: a call for the next of
/// them, when so many are `done`.
fn rest_of(
    thread: &Thread,
    number: i64,
    arguments: [u64; 6],
    done: u64,
) -> Option<(i64, [u64; 6])> {
    let [fd, address, len, flags, ..] = arguments;
    let listed = |at, count| {
        Some(
            thread
                .buffers(at, count)
                .ok()?
                .iter()
                .map(|it| (it.base as u64, it.len as u64))
                .collect(),
        )
    };
    let has = |flags: u64, flag: i32| flags & u64::from(flag.cast_unsigned()) != 0;
    let (call, flags, buffers) = match number {
        sys::SYS_write => (number, 0, vec![(address, len)]),
        sys::SYS_writev => (sys::SYS_write, 0, listed(address, len)?),
        sys::SYS_sendto => (number, flags, vec![(address, len)]),
        sys::SYS_sendmsg => {
            let [_, _, list, count] = thread.read_words(address).ok()?;
            (sys::SYS_sendto, len, listed(list, count)?)
        }
        sys::SYS_recvfrom if has(flags, libc::MSG_WAITALL) && !has(flags, libc::MSG_PEEK) => {
            (number, flags, vec![(address, len)])
        }
        _ => return None,
    };
    let mut skipped = done;
    let (address, len) = buffers.into_iter().find_map(|(address, len)| {
        let rest =
            len.checked_sub(skipped).filter(|&rest| rest > 0).map(|rest| (address + skipped, rest));
        skipped = skipped.saturating_sub(len);
        rest
    })?;
    let descriptor = i32::try_from(fd & u64::from(u32::MAX)).ok()?;
    let kind = thread.metadata(descriptor).ok()?.file_type();
    let has_messages = |socket| {
        rustix::net::sockopt::socket_type(socket)
            .is_ok_and(|it| it != rustix::net::SocketType::STREAM)
    };
    let is_stream =
        kind.is_fifo() || kind.is_socket() && !thread.borrow(descriptor).is_some_and(has_messages);
    let blocks = thread.description(descriptor).ok()?.flags & libc::O_NONBLOCK == 0
        && !has(flags, libc::MSG_DONTWAIT);
    (is_stream && blocks).then_some((call, [fd, address, len, flags, 0, 0]))
}

/// The time-out that has been set for the current call on its socket.
fn socket_timeout(lockstep: &mut Lockstep) -> Option<Duration> {
    lockstep.socket_timeouts.first_key_value()?;
    let thread = lockstep.thread();
    let option = match thread.number() {
        sys::SYS_read
        | sys::SYS_readv
        | sys::SYS_recvfrom
        | sys::SYS_recvmsg
        | sys::SYS_accept
        | sys::SYS_accept4 => libc::SO_RCVTIMEO,
        sys::SYS_write
        | sys::SYS_writev
        | sys::SYS_sendto
        | sys::SYS_sendmsg
        | sys::SYS_connect => libc::SO_SNDTIMEO,
        _ => return None,
    };
    let socket = thread.metadata(thread.int(0)).ok().filter(|it| it.file_type().is_socket())?;
    lockstep.socket_timeouts.get(&(socket.ino(), option)).copied().filter(|it| !it.is_zero())
}

/// Answers `setsockopt` and `getsockopt`.
pub(crate) fn socket_option(lockstep: &mut Lockstep) -> Answered {
    let (id, thread) = (lockstep.id().thread(0), lockstep.thread());
    let (sets, arguments) = (thread.number() == sys::SYS_setsockopt, thread.arguments());
    let (fd, level, option) = (thread.int(0), thread.int(1), thread.int(2));
    if complete(lockstep)? != 0 || level != libc::SOL_SOCKET {
        return Ok(());
    }
    let thread = lockstep.thread();
    match option {
        libc::SO_PEERCRED => thread.show_id_at(arguments[3], id)?,
        libc::SO_RCVTIMEO | libc::SO_SNDTIMEO if sets => {
            let (inode, length) =
                (thread.metadata(fd)?.ino(), Timeout::Timeval(3).length(**thread, &arguments));
            lockstep.socket_timeouts.insert((inode, option), length.unwrap_or_default());
        }
        _ => {}
    }
    Ok(())
}
