//! Signals. The kernel keeps and delivers them, and decides whether a call goes on after a handler.
//! What is left to do here is to end the waits that it knows nothing of.

use super::waiting::{forward, tell_time_left};
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::thread_table::{Blocker, ThreadState};
use crate::lockstep::threads::traced::{NOT_RESTARTABLE, RESTARTABLE, SIGNAL_SENDER, argument_of};
use crate::lockstep::time::clock::FOR_EVER;

use crate::supervisor::arch::sys;

/// The signals that do nothing unless they have a handler. A stop does nothing here either.
const IDLE_BY_DEFAULT: [i32; 5] =
    [libc::SIGCHLD, libc::SIGCONT, libc::SIGSTOP, libc::SIGURG, libc::SIGWINCH];

/// No other process exists, as far as the program can tell.
pub(crate) fn send(lockstep: &mut Lockstep) -> Answered {
    let (own_group, thread) = (-lockstep.id().thread(0), lockstep.thread());
    match thread.int(0) {
        id if thread.number() != sys::SYS_kill || id > 0 => {}
        id if id == 0 || id == own_group => thread.replace_argument(0, argument_of(thread.process)),
        _ => {
            thread.fail(libc::ESRCH);
            return Ok(());
        }
    }
    lockstep.has_signals |= lockstep.thread().complete()? == 0;
    Ok(())
}

/// Answers `rt_sigtimedwait`.
pub(crate) fn wait(lockstep: &mut Lockstep) -> Answered {
    let (info, id) = (lockstep.thread().arguments()[1], lockstep.id().thread(0));
    if forward(lockstep)? > Some(0) && info != 0 {
        lockstep.thread().show_id_at(info + u64::from(SIGNAL_SENDER), id)?;
    }
    Ok(())
}

/// Ends the wait of each thread that has a signal to take.
pub(crate) fn deliver(lockstep: &mut Lockstep) {
    if !std::mem::take(&mut lockstep.has_signals) {
        return;
    }
    let idle = IDLE_BY_DEFAULT.iter().fold(0, |set, signal| set | 1 << (signal - 1));
    // As on Linux, a signal to the process goes to its first thread that has not blocked it.
    let (now, mut taken) = (lockstep.now(), 0);
    for number in 0..lockstep.threads.all().len() {
        let entry = lockstep.threads.entry(number);
        let [own, shared, blocked, ignored, caught] =
            entry.traced.signals(["SigPnd:", "ShdPnd:", "SigBlk:", "SigIgn:", "SigCgt:"]);
        let (blocker, shared) = (entry.blocker(), shared & !taken);
        if entry.state == ThreadState::Gone {
            continue;
        }
        lockstep.has_signals |= own | shared != 0;
        let due = (own | shared) & !blocked & !ignored & (caught | !idle);
        match blocker {
            _ if due == 0 => continue,
            // Their calls have been answered, or are ones that no signal ends.
            Some(
                Blocker::Pause
                | Blocker::Calm
                | Blocker::Fifo(_)
                | Blocker::SlowSync
                | Blocker::Stall,
            ) => continue,
            Some(Blocker::Futex { .. }) => {
                entry.interruption = Some(entry.deadline.map_or(RESTARTABLE, |_| NOT_RESTARTABLE));
                entry.traced.rewind();
            }
            Some(Blocker::Sleep) => {
                entry.interruption = Some(NOT_RESTARTABLE);
                entry.traced.rewind();
            }
            Some(Blocker::Kernel | Blocker::Spin) | None => {}
        }
        if entry.interruption.is_some() {
            // A thread that has been wound back has the number of its call where the result will be.
            let deadline =
                entry.deadline.or((blocker == Some(Blocker::Sleep)).then(|| now.after(FOR_EVER)));
            tell_time_left(&entry.traced, entry.traced.registers.result(), now, deadline);
        }
        taken |= due;
        if blocker.is_some() {
            entry.state = ThreadState::Ready;
        }
        if blocker.is_some() && due & shared != 0 {
            // Whichever thread runs first takes it.
            lockstep.threads.switch_to(number);
            lockstep.scheduler.keep_turn();
        }
    }
}
