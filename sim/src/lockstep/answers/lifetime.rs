//! The calls that start and end threads and processes.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use super::futex;
use crate::lockstep::halt::{Answered, Halt};
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::ids::CloneRequest;
use crate::lockstep::threads::spin::set_breakpoints;
use crate::lockstep::threads::thread_table::ThreadState;
use crate::lockstep::threads::traced::Stop;

pub(crate) fn start_process(_: &mut Lockstep) -> Answered {
    Err(Halt::Unsupported("started another process".into()))
}

pub(crate) fn start_thread(lockstep: &mut Lockstep) -> Answered {
    let request = CloneRequest::of(lockstep.thread())?;
    if !request.makes_thread {
        return start_process(lockstep);
    }
    let number = lockstep.threads.all().len();
    let (visible_id, parent) = (lockstep.id().thread(number), lockstep.thread());
    let Ok(tid @ 1..) = i32::try_from(parent.complete()?) else { return Ok(()) };
    if number == 1 {
        parent.tracer().look_often();
        set_breakpoints(parent)?;
    }
    let child = parent.started(parent.process, tid)?;
    parent.answer(visible_id.into());
    request.show_id(parent, visible_id)?;
    lockstep.threads.add(child, request.exit_word);
    Ok(())
}

pub(crate) fn end_process(lockstep: &mut Lockstep) -> Answered {
    Err(Halt::Ended(ExitStatus::from_raw((lockstep.thread().int(0) & 0xff) << 8)))
}

pub(crate) fn end_thread(lockstep: &mut Lockstep) -> Answered {
    if lockstep.threads.current_number() == 0 {
        return end_process(lockstep);
    }
    release_robust_mutexes(lockstep);
    while !matches!(lockstep.thread().resume()?, Stop::Ended(_)) {}
    let thread = lockstep.threads.current();
    thread.state = ThreadState::Gone;
    let exit_word = thread.exit_word;
    futex::wake(lockstep, exit_word, futex::ANY_BITS, 1);
    Ok(())
}

/// Tells the next owner of each robust mutex that the current thread holds that this one has gone.
/// The kernel would look for its real id in them.
fn release_robust_mutexes(lockstep: &mut Lockstep) -> Option<()> {
    /// The kernel's limit, which ends a list that has become a loop.
    const LIST_MAX: usize = 2048;
    let id = lockstep.id().thread(lockstep.threads.current_number()).cast_unsigned();
    let memory = **lockstep.thread();
    let head = memory.robust_list();
    let [mut next, offset] = memory.read_words(head).ok()?;
    for _ in 0..LIST_MAX {
        // The lowest bit is a flag.
        let entry = Some(next & !1).filter(|&entry| entry != head)?;
        let address = entry.wrapping_add(offset);
        let word = memory.read_u32(address).ok()?;
        if word & libc::FUTEX_TID_MASK == id {
            memory
                .write(
                    address,
                    &(word & libc::FUTEX_WAITERS | libc::FUTEX_OWNER_DIED).to_ne_bytes(),
                )
                .ok()?;
            futex::wake(lockstep, address, futex::ANY_BITS, 1);
        }
        [next] = memory.read_words(entry).ok()?;
    }
    None
}
