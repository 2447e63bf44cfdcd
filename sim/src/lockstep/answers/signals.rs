//! The calls that send a signal.

use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::thread_table::{Blocker, ThreadState};
use crate::lockstep::threads::traced::argument_of;
use crate::lockstep::time::clock::FOR_EVER;
use crate::lockstep::time::instant::timespec_of;
use crate::supervisor::arch::sys;

/// No other process exists, as far as the program can tell.
pub(crate) fn send(lockstep: &mut Lockstep) -> Answered {
    let thread = lockstep.thread();
    let (call, target) = (thread.number(), usize::from(thread.number() == sys::SYS_tgkill));
    let (id, signal) = (thread.int(target), thread.arguments()[target + 1]);
    let mut number = lockstep.id().number_of(id).unwrap_or(usize::MAX);
    if call == sys::SYS_kill && (number == 0 || id == 0) {
        // A signal to the process may go to any thread.
        number = lockstep.threads.current_number();
    }
    let Some(receiver) =
        lockstep.threads.all().get(number).filter(|it| it.state != ThreadState::Gone)
    else {
        lockstep.thread().fail(libc::ESRCH);
        return Ok(());
    };
    let [process, tid] = [receiver.traced.process, receiver.traced.tid()].map(argument_of);
    lockstep.thread().replace_call(sys::SYS_tgkill, [process, tid, signal, 0, 0, 0]);
    if lockstep.thread().complete()? != 0 || signal == 0 {
        return Ok(());
    }
    // Its wait ends, so that its handler can run.
    let (now, thread) = (lockstep.now(), lockstep.threads.entry(number));
    match thread.blocker() {
        None => return Ok(()),
        // A futex may always wake for no reason.
        Some(Blocker::Futex { .. }) => thread.traced.answer(0),
        Some(Blocker::Sleep) => {
            let left = thread.deadline.map_or(FOR_EVER, |deadline| now.until(deadline));
            let plain = thread.traced.number() == sys::SYS_nanosleep;
            let address = thread.traced.arguments()[if plain { 1 } else { 3 }];
            if address != 0 {
                thread.traced.write_words(address, timespec_of(left))?;
            }
            thread.traced.fail(libc::EINTR);
        }
        Some(_) => {}
    }
    thread.state = ThreadState::Ready;
    Ok(())
}
