//! The calls that read a clock, sleep or yield.

use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::thread_table::Blocker;
use crate::lockstep::time::clock::IdleCall;
use crate::lockstep::time::instant::timespec_of;
use crate::supervisor::arch::sys;

pub(crate) fn read_clock(lockstep: &mut Lockstep) -> Answered {
    let ([seconds, nanos], thread) = (timespec_of(lockstep.now().0), lockstep.thread());
    let ([first, second, ..], number) = (thread.arguments(), thread.number());
    match number {
        sys::SYS_clock_gettime => thread.write_words(second, [seconds, nanos])?,
        sys::SYS_getrusage => thread.write(second, &[0; size_of::<libc::rusage>()])?,
        _ if first == 0 => {}
        sys::SYS_gettimeofday => thread.write_words(first, [seconds, nanos / 1000])?,
        sys::SYS_time => thread.write_words(first, [seconds])?,
        _ => thread.write(first, &[0; size_of::<libc::tms>()])?,
    }
    thread.answer(if number == sys::SYS_time { seconds.cast_signed() } else { 0 });
    lockstep.clock.note_idle(IdleCall::Reading);
    Ok(())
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
