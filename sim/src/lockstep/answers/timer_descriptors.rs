//! Timer descriptors (`timerfd`), by which some async runtimes wait, on the simulated clock.
//!
//! The program gets an event descriptor in place of each. It reads and polls in the same way, and
//! is signalled when the simulated deadline has passed.

use std::io;

use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::{Thread, argument_of};
use crate::lockstep::time::instant::{duration_of, timespec_of};
use crate::lockstep::time::timers::Timer;
use crate::supervisor::arch::sys;
use crate::supervisor::files::open_files::{Mark, OpenFiles};

/// The number of the event that `fd` is open on, if that stands for a timer. Once that is closed its
/// number may go to any other event, hence the mark.
fn event_of(thread: &mut Thread, fd: i32) -> Option<u64> {
    let event = thread.info(fd, "eventfd-id:")?.parse().ok();
    event.filter(|_| thread.has_mark(fd, Mark::Timer))
}

/// Has a thread read or write the count of an event descriptor, if that needs no waiting.
fn transfer_count(thread: &mut Thread, call: i64, fd: i32, count: u64) -> io::Result<()> {
    thread.insert_call(call, [argument_of(fd), thread.stash(count)?, 8, 0, 0, 0]).map(drop)
}

pub(crate) fn create(lockstep: &mut Lockstep) -> Answered {
    let thread = lockstep.thread();
    // The flags of the two calls have the same values.
    thread.replace_call(sys::SYS_eventfd2, [0, thread.arguments()[1], 0, 0, 0, 0]);
    let result = thread.complete_and_return()?;
    let made = i32::try_from(result).ok().filter(|&fd| fd >= 0).and_then(|descriptor| {
        thread.set_mark(descriptor, Mark::Timer, true);
        Some(Timer { event: event_of(thread, descriptor)?, descriptor, ..Timer::default() })
    });
    thread.answer(result);
    if let Some(timer) = made {
        lockstep.timers.add(timer);
    }
    Ok(())
}

/// Answers `timerfd_gettime` and `timerfd_settime`.
pub(crate) fn get_or_set(lockstep: &mut Lockstep) -> Answered {
    let Lockstep { threads, clock, timers, .. } = lockstep;
    timers.expire(clock.now());
    let thread = &mut threads.current().traced;
    let (fd, [_, second, new, old, ..]) = (thread.int(0), thread.arguments());
    // The kernel knows the error for any other descriptor.
    let Some(timer) = event_of(thread, fd).and_then(|event| timers.get(event)) else {
        return Ok(());
    };
    let left = timer.deadline.map(|deadline| clock.now().until(deadline)).unwrap_or_default();
    let ([a, b], [c, d]) = (timespec_of(timer.interval), timespec_of(left));
    if thread.number() == sys::SYS_timerfd_gettime {
        thread.write_words(second, [a, b, c, d])?;
    } else {
        let absolute = thread.int(1) & libc::TFD_TIMER_ABSTIME != 0;
        let [seconds, nanos, first @ ..] = thread.read_words::<4>(new)?;
        timer.deadline =
            clock.read_deadline(**thread, new + 16, absolute)?.filter(|_| first != [0, 0]);
        (timer.interval, timer.expirations) = (duration_of([seconds, nanos])?, 0);
        transfer_count(thread, sys::SYS_read, fd, 0)?;
        if old != 0 {
            thread.write_words(old, [a, b, c, d])?;
        }
    }
    thread.answer(0);
    Ok(())
}

/// Signals the descriptors of the timers that have expired, before a call that may look at them.
pub(super) fn signal_expired(lockstep: &mut Lockstep) -> io::Result<()> {
    let Lockstep { threads, clock, timers, .. } = lockstep;
    timers.expire(clock.now());
    while let Some(timer) = timers.due() {
        let (thread, event) = (&mut threads.current().traced, timer.event);
        let mut open = std::iter::once(timer.descriptor).chain(thread.descriptors());
        let Some(fd) = open.find(|&fd| event_of(thread, fd) == Some(event)) else {
            timers.remove(event);
            continue;
        };
        timer.descriptor = fd;
        transfer_count(thread, sys::SYS_write, fd, std::mem::take(&mut timer.expirations))?;
    }
    Ok(())
}
