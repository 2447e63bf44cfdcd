//! What a process learns about itself and its machine: ids, cores and random numbers.

use std::io;

use crate::disk::calls::machine::RunState;
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::supervisor::arch::sys;

/// How many cores the process sees.
const CORES: u32 = 2;
/// The most random bytes that one call gets.
const RANDOM_MAX: usize = 1 << 25;

/// Gives the current call the result `N`, and does nothing else.
pub(crate) fn always<const N: i32>(lockstep: &mut Lockstep) -> Answered {
    lockstep.answer_at_once(N.into());
    Ok(())
}

pub(crate) fn own_id(lockstep: &mut Lockstep) -> Answered {
    let is_of_thread = lockstep.thread().number() == sys::SYS_gettid;
    let number = if is_of_thread { lockstep.threads.current_number() } else { 0 };
    lockstep.answer_at_once(lockstep.id().thread(number).into());
    Ok(())
}

pub(crate) fn cores(lockstep: &mut Lockstep) -> Answered {
    let thread = lockstep.thread();
    thread.write_words(thread.arguments()[2], [(1 << CORES) - 1])?;
    lockstep.answer_at_once(8);
    Ok(())
}

pub(crate) fn current_core(lockstep: &mut Lockstep) -> Answered {
    let thread = lockstep.thread();
    for &address in thread.arguments()[..2].iter().filter(|&&address| address != 0) {
        thread.write(address, &0_u32.to_ne_bytes())?;
    }
    lockstep.answer_at_once(0);
    Ok(())
}

pub(crate) fn random(lockstep: &mut Lockstep, run: &mut RunState) -> Answered {
    let [address, len, ..] = lockstep.thread().arguments();
    Ok(give_random(lockstep, run, address, len)?)
}

/// Answers the current call with `len` bytes from the seed, at `address`.
pub(crate) fn give_random(
    lockstep: &mut Lockstep,
    run: &mut RunState,
    address: u64,
    len: u64,
) -> io::Result<()> {
    let mut bytes = vec![0; usize::try_from(len).map_or(RANDOM_MAX, |it| it.min(RANDOM_MAX))];
    if !bytes.is_empty() {
        run.random(&mut bytes);
        lockstep.thread().write(address, &bytes)?;
    }
    lockstep.answer_at_once((bytes.len() as u64).cast_signed());
    Ok(())
}
