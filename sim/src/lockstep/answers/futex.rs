//! Futexes, on which locks, condition variables, channels and `join` all wait.
//!
//! The kernel never sees these calls. A waiting thread simply stays stopped until it is answered.

use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::thread_table::{Blocker, ThreadState};

pub(super) const ANY_BITS: u32 = u32::MAX;

pub(crate) fn futex(lockstep: &mut Lockstep) -> Answered {
    let thread = lockstep.thread();
    let (memory, [address, _, _, timeout, other, _]) = (**thread, thread.arguments());
    let [count, other_count, last] = [2, 3, 5].map(|index| thread.int(index).cast_unsigned());
    let result = match thread.int(1) & libc::FUTEX_CMD_MASK {
        libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET if memory.read_u32(address)? != count => {
            (-libc::EAGAIN).into()
        }
        command @ (libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET) => {
            let absolute = command == libc::FUTEX_WAIT_BITSET;
            let (bits, order) = (if absolute { last } else { ANY_BITS }, lockstep.usage().calls);
            let deadline = lockstep.clock.read_deadline(memory, timeout, absolute)?;
            if deadline > Some(lockstep.now()) {
                lockstep.clock.note_work();
            }
            lockstep.threads.wait_for(Blocker::Futex { address, bits, order }, deadline);
            return Ok(());
        }
        libc::FUTEX_WAKE => wake(lockstep, address, ANY_BITS, count),
        libc::FUTEX_WAKE_BITSET => wake(lockstep, address, last, count),
        libc::FUTEX_CMP_REQUEUE if memory.read_u32(address)? != last => (-libc::EAGAIN).into(),
        libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE => {
            wake(lockstep, address, ANY_BITS, count)
                + requeue(lockstep, address, other, other_count)
        }
        libc::FUTEX_WAKE_OP => {
            let (value, wakes_other) = operate(last, memory.read_u32(other)?);
            memory.write(other, &value.to_ne_bytes())?;
            let other_count = if wakes_other { other_count } else { 0 };
            wake(lockstep, address, ANY_BITS, count) + wake(lockstep, other, ANY_BITS, other_count)
        }
        // Priority inheritance, which libc does without if the kernel lacks it.
        _ => (-libc::ENOSYS).into(),
    };
    lockstep.thread().answer(result);
    Ok(())
}

/// Up to `count` of the threads that wait `at` an address for any of `wanted`, oldest first.
fn waiters(lockstep: &Lockstep, at: u64, wanted: u32, count: u32) -> Vec<usize> {
    let waiting = lockstep.threads.all().iter().enumerate().filter_map(|(number, thread)| {
        let Blocker::Futex { address, bits, order } = thread.blocker()? else { return None };
        (address == at && bits & wanted != 0).then_some((order, number))
    });
    let mut waiting: Vec<_> = waiting.collect();
    waiting.sort_unstable();
    waiting.into_iter().take(count as usize).map(|(_, number)| number).collect()
}

/// Wakes up to `count` waiters, and tells how many there were.
pub(super) fn wake(lockstep: &mut Lockstep, address: u64, bits: u32, count: u32) -> i64 {
    let mut woken = 0;
    for number in waiters(lockstep, address, bits, count) {
        let thread = lockstep.threads.entry(number);
        thread.state = ThreadState::Ready;
        thread.traced.answer(0);
        lockstep.clock.note_work();
        woken += 1;
    }
    woken
}

/// Has up to `count` waiters wait on another word, and tells how many there were.
fn requeue(lockstep: &mut Lockstep, from: u64, to: u64, count: u32) -> i64 {
    let mut moved = 0;
    for number in waiters(lockstep, from, ANY_BITS, count) {
        if let ThreadState::Waiting(Blocker::Futex { address, .. }) =
            &mut lockstep.threads.entry(number).state
        {
            (*address, moved) = (to, moved + 1);
        }
    }
    moved
}

/// What the operation `code` of `FUTEX_WAKE_OP` makes of a word, and whether its test held.
fn operate(code: u32, old: u32) -> (u32, bool) {
    // The two operands are signed numbers of 12 bits.
    let operand = |shift: u32| (code << shift).cast_signed() >> 20;
    let (operation, test) = ((code >> 28).cast_signed(), (code >> 24 & 15).cast_signed());
    let shifts = operation & libc::FUTEX_OP_OPARG_SHIFT != 0;
    let argument = if shifts { 1 << (operand(8) & 31) } else { operand(8).cast_unsigned() };
    let new = match operation & !libc::FUTEX_OP_OPARG_SHIFT {
        libc::FUTEX_OP_SET => argument,
        libc::FUTEX_OP_ADD => old.wrapping_add(argument),
        libc::FUTEX_OP_OR => old | argument,
        libc::FUTEX_OP_ANDN => old & !argument,
        _ => old ^ argument,
    };
    let order = old.cast_signed().cmp(&operand(20));
    let holds = match test {
        libc::FUTEX_OP_CMP_EQ => order.is_eq(),
        libc::FUTEX_OP_CMP_NE => order.is_ne(),
        libc::FUTEX_OP_CMP_LT => order.is_lt(),
        libc::FUTEX_OP_CMP_LE => order.is_le(),
        libc::FUTEX_OP_CMP_GT => order.is_gt(),
        _ => order.is_ge(),
    };
    (new, holds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wake_operation_is_decoded_as_libc_encodes_it() {
        let code = |op, argument, test, against| {
            libc::FUTEX_OP(op, argument, test, against).cast_unsigned()
        };
        assert_eq!(operate(code(libc::FUTEX_OP_SET, 0, libc::FUTEX_OP_CMP_GT, 1), 2), (0, true));
        assert_eq!(operate(code(libc::FUTEX_OP_ADD, -1, libc::FUTEX_OP_CMP_EQ, 4), 5), (4, false));
        let set_bit = libc::FUTEX_OP_OR | libc::FUTEX_OP_OPARG_SHIFT;
        assert_eq!(operate(code(set_bit, 3, libc::FUTEX_OP_CMP_LT, -1), 1), (9, false));
    }
}
