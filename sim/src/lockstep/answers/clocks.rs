//! The calls that read a clock, sleep or yield.

use std::io;
use std::time::Duration;

use super::waiting::by_kernel;
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::thread_table::Blocker;
use crate::lockstep::threads::traced::argument_of;
use crate::lockstep::time::clock::IdleCall;
use crate::lockstep::time::instant::timespec_of;
use crate::supervisor::arch::sys;

/// The processor time of one thread, or else of the process: what its calls have taken.
fn worked(lockstep: &mut Lockstep, thread: Option<usize>) -> Duration {
    lockstep.charge_work();
    let threads = lockstep.threads.all().iter().enumerate();
    threads
        .filter(|&(number, _)| thread.is_none_or(|it| it == number))
        .map(|(_, it)| it.worked)
        .sum()
}

/// What the clock with this id shows, if there is one.
fn time_on(lockstep: &mut Lockstep, clock: i32) -> Option<Duration> {
    const OF_ONE_THREAD: i32 = 4;
    let current = lockstep.threads.current_number();
    let thread = match clock {
        libc::CLOCK_PROCESS_CPUTIME_ID => None,
        libc::CLOCK_THREAD_CPUTIME_ID => Some(current),
        0..=libc::CLOCK_BOOTTIME_ALARM | libc::CLOCK_TAI => return Some(lockstep.now().0),
        // The rest of a negative one is the id of a thread or a process, or 0 for the caller.
        ..0 => {
            let number =
                if !(clock >> 3) == 0 { current } else { lockstep.number_of(!(clock >> 3))? };
            (clock & OF_ONE_THREAD != 0).then_some(number)
        }
        _ => return None,
    };
    Some(worked(lockstep, thread))
}

pub(crate) fn read_clock(lockstep: &mut Lockstep) -> Answered {
    /// `times` counts in these.
    const TICK: Duration = Duration::from_millis(10);
    let thread = lockstep.thread();
    let (number, which, [first, second, ..]) = (thread.number(), thread.int(0), thread.arguments());
    let clock = match (number, which) {
        (sys::SYS_clock_gettime, _) => which,
        (sys::SYS_getrusage, libc::RUSAGE_THREAD) => libc::CLOCK_THREAD_CPUTIME_ID,
        (sys::SYS_getrusage | sys::SYS_times, _) => libc::CLOCK_PROCESS_CPUTIME_ID,
        _ => libc::CLOCK_REALTIME,
    };
    let time = time_on(lockstep, clock).ok_or(io::Error::from(io::ErrorKind::InvalidInput))?;
    let ticks = |time: Duration| u64::try_from(time.as_nanos() / TICK.as_nanos()).unwrap_or(0);
    let ([seconds, nanos], now, thread) = (timespec_of(time), lockstep.now().0, lockstep.thread());
    match number {
        sys::SYS_clock_gettime => thread.write_words(second, [seconds, nanos])?,
        sys::SYS_getrusage => {
            thread.write(second, &[0; size_of::<libc::rusage>()])?;
            thread.write_words(
                second,
                if which == libc::RUSAGE_CHILDREN { [0; 2] } else { [seconds, nanos / 1000] },
            )?;
        }
        _ if first == 0 => {}
        sys::SYS_gettimeofday => thread.write_words(first, [seconds, nanos / 1000])?,
        sys::SYS_time => thread.write_words(first, [seconds])?,
        _ => thread.write_words(first, [ticks(time), 0, 0, 0])?,
    }
    let result = match number {
        sys::SYS_time => seconds,
        sys::SYS_times => ticks(now),
        _ => 0,
    };
    thread.answer(result.cast_signed());
    lockstep.clock.note_idle(IdleCall::Reading);
    Ok(())
}

/// Answers `clock_getres`, by which libc also learns whether a process exists.
pub(crate) fn resolution(lockstep: &mut Lockstep) -> Answered {
    let clock = lockstep.thread().int(0);
    if clock < 0 && time_on(lockstep, clock).is_some() {
        let own = argument_of(libc::CLOCK_THREAD_CPUTIME_ID);
        lockstep.thread().replace_argument(0, own);
    }
    by_kernel(lockstep)
}

pub(crate) fn give_way(lockstep: &mut Lockstep) -> Answered {
    lockstep.thread().answer(0);
    lockstep.scheduler.give_way();
    lockstep.clock.note_idle(IdleCall::Yield);
    Ok(())
}

pub(crate) fn sleep(lockstep: &mut Lockstep) -> Answered {
    let thread = lockstep.thread();
    let (memory, is_plain) = (**thread, thread.number() == sys::SYS_nanosleep);
    let absolute = !is_plain && thread.int(1) & libc::TIMER_ABSTIME != 0;
    let address = thread.arguments()[if is_plain { 0 } else { 2 }];
    let deadline = lockstep.clock.read_deadline(memory, address, absolute)?;
    lockstep.clock.note_work();
    lockstep.scheduler.give_way();
    lockstep.threads.wait_for(Blocker::Sleep, deadline);
    Ok(())
}
