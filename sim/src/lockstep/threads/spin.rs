//! Threads that wait for another by reading memory in a loop, with no system call.
//!
//! Such a thread would keep its turn for ever. A real timer interrupts it, but the timer may decide
//! only when to look, never what happens. So the thread is stepped one instruction at a time, and
//! is set aside only if it has come back to the same registers and stack. More turns of that loop
//! would change nothing, so it makes no difference how many it has made.
//!
//! That takes a millisecond or more. But most such loops have the instruction `pause` in them. Once
//! one has been seen there, it gets a breakpoint in every later process, and each turn of the loop
//! is then compared with the earlier ones at once.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hasher;
use std::io;
use std::ops::RangeInclusive;
use std::time::Duration;

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64_with_seed};

use super::traced::{Stop, Thread};
use super::tracer::processor_time;
use crate::supervisor::arch::{RED_ZONE, with_breakpoint_at_spin};

/// How much of the stack is compared, from the bottom of the red zone up. Unoptimised code keeps
/// its loop counters there.
const STACK_COMPARED: usize = 2048;

/// A look may take one step for each so much time that the thread has been busy, within these bounds.
/// A step takes a quarter of that time.
const TIME_PER_STEP: Duration = Duration::from_micros(100);
const STEPS: RangeInclusive<usize> = 20..=20_000;
/// Each look comes after three times as long as the last, and no sooner than this.
const FIRST_INTERVAL: Duration = Duration::from_millis(2);
/// A loop of more instructions than this is at work, and does not just poll.
const POLLING_LOOP_MAX: usize = 256;
/// A loop that counts its turns never repeats. Its thread is set aside after this many all the same.
const TURNS_MAX: usize = 4096;

/// What is known of one thread since it was given its turn.
#[derive(Debug, Default)]
pub(crate) struct SpinWatch {
    /// For how long it may compute before it gives way, and before it has hung.
    patience: Duration,
    time_left: Duration,
    /// The process's processor time at the first look.
    began: Option<Duration>,
    /// The time, counted from then, at which the next look is due.
    due: Duration,
    /// A hash of its registers at each breakpoint that it has come to.
    turns: Vec<u64>,
    /// For each hash of its registers and stack, the turn at which it had those.
    seen: HashMap<u64, usize>,
}

/// What a look at a thread showed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Finding {
    /// It is in a loop that changes nothing, which has this hash.
    Spins(u64),
    Works,
    /// It may be waiting for another, although it never repeats. So much of its time counts as work.
    Lingers(Duration),
    /// It has used up the time that it has.
    Hangs,
    /// It stopped for a reason of its own.
    Stopped(Stop),
}

impl SpinWatch {
    /// For a thread whose step may compute for `timeout`, and has already done so for `spent`.
    pub(crate) fn new(timeout: Duration, spent: Duration) -> Self {
        Self { patience: timeout / 4, time_left: timeout.saturating_sub(spent), ..Self::default() }
    }

    /// For how long the process has been busy since the first time that this was asked.
    fn busy(&mut self, thread: &Thread) -> Duration {
        let used = processor_time(thread.process);
        used.saturating_sub(*self.began.get_or_insert(used))
    }

    /// Looks at a thread that has run for a while. `polling` has the instructions of the short loops
    /// in which a thread of its process has lingered. It is not left in one of those for long again.
    pub(crate) fn look(
        &mut self,
        thread: &mut Thread,
        polling: &mut BTreeSet<u64>,
    ) -> io::Result<Finding> {
        let busy = self.busy(thread);
        if busy >= self.time_left {
            return Ok(Finding::Hangs);
        } else if busy >= FIRST_INTERVAL
            && polling.contains(&thread.registers.instruction_pointer())
        {
            return Ok(Finding::Lingers(busy));
        } else if busy < self.due {
            return Ok(Finding::Works);
        }
        self.due = (3 * busy).max(FIRST_INTERVAL).min(busy + self.patience);
        let steps =
            usize::try_from(busy.as_micros() / TIME_PER_STEP.as_micros()).unwrap_or(usize::MAX);
        let mut addresses = BTreeSet::new();
        let finding = examine(thread, steps.clamp(*STEPS.start(), *STEPS.end()), &mut addresses)?;
        let is_polling = matches!(finding, Finding::Works)
            && busy >= self.patience
            && addresses.len() <= POLLING_LOOP_MAX;
        polling.extend(addresses.iter().filter(|_| is_polling));
        addresses.retain(|&address| {
            is_spin_place(thread, address)
                || with_breakpoint_at_spin(thread.code_at(address)).is_some()
        });
        Ok(match finding {
            Finding::Stopped(_) => finding,
            // From here on it is judged as it would be had the place been known from the start.
            _ if !addresses.is_empty() => {
                thread.tracer().spin_places.borrow_mut().extend(addresses);
                set_breakpoints(thread).map(|()| Finding::Works)?
            }
            // It was we who kept the other thread back for so long.
            Finding::Works if is_polling => Finding::Lingers(Duration::ZERO),
            Finding::Works if busy >= self.patience => Finding::Lingers(busy),
            _ => finding,
        })
    }

    /// Notes one turn of a loop that has a breakpoint.
    pub(crate) fn count_turn(&mut self, thread: &Thread) -> Finding {
        let (registers, turn) = (register_hash(thread), self.turns.len());
        self.turns.push(registers);
        let view = xxh3_64_with_seed(&stack_top(thread), registers);
        if let Some(earlier) = self.seen.insert(view, turn) {
            return Finding::Spins(self.turns[earlier..].iter().copied().fold(registers, u64::min));
        } else if turn.is_multiple_of(TURNS_MAX) && turn > 0 {
            let busy = self.busy(thread);
            return if busy < self.time_left { Finding::Lingers(busy) } else { Finding::Hangs };
        } else if turn == TURNS_MAX / 8 {
            self.busy(thread);
        }
        Finding::Works
    }
}

/// Whether a thread has just come to one of our breakpoints.
pub(crate) fn is_at_breakpoint(thread: &Thread) -> bool {
    is_spin_place(thread, thread.registers.breakpoint())
}

fn is_spin_place(thread: &Thread, address: u64) -> bool {
    thread.tracer().spin_places.borrow().contains(&address)
}

/// Puts a breakpoint at each place where a thread of an earlier process has spun.
pub(crate) fn set_breakpoints(thread: &Thread) -> io::Result<()> {
    for &address in &*thread.tracer().spin_places.borrow() {
        if let Some(code) = with_breakpoint_at_spin(thread.code_at(address)) {
            thread.patch_code(address, code)?;
        }
    }
    Ok(())
}

fn register_hash(thread: &Thread) -> u64 {
    let mut hasher = Xxh3Default::new();
    thread.registers.general().for_each(|word| hasher.write_u64(word));
    hasher.finish()
}

/// The top of the stack, or as much of it as can be read.
fn stack_top(thread: &Thread) -> [u8; STACK_COMPARED] {
    let mut bytes = [0; STACK_COMPARED];
    let _ = thread.read(thread.registers.stack_pointer() - RED_ZONE, &mut bytes);
    bytes
}

/// Runs one instruction. Gives the stop if something else stopped the thread first.
fn step(thread: &mut Thread) -> io::Result<Option<Stop>> {
    loop {
        match thread.step()? {
            Stop::Signal(libc::SIGTRAP) => return Ok(None),
            Stop::Signal(libc::SIGSTOP) | Stop::Other => {}
            stop => return Ok(Some(stop)),
        }
    }
}

/// Steps a thread up to `steps` times, to see whether it comes back to where it was. The
/// `addresses` get those of the instructions that it runs.
fn examine(
    thread: &mut Thread,
    steps: usize,
    addresses: &mut BTreeSet<u64>,
) -> io::Result<Finding> {
    let (first, stack) = (register_hash(thread), stack_top(thread));
    let mut cycle = Vec::new();
    while cycle.is_empty() || register_hash(thread) != first || stack_top(thread) != stack {
        if cycle.len() == steps {
            return Ok(Finding::Works);
        }
        cycle.push(register_hash(thread));
        addresses.insert(thread.registers.instruction_pointer());
        if let Some(stop) = step(thread)? {
            return Ok(Finding::Stopped(stop));
        }
    }
    // A counter on the heap shows only in the middle of a turn, so a second turn must equal the
    // first throughout. Then the thread is left at the same place, wherever the timer found it.
    let (resting, &hash) =
        cycle.iter().enumerate().min_by_key(|&(_, hash)| hash).unwrap_or((0, &0));
    for &expected in cycle.iter().chain(&cycle[..resting]) {
        if register_hash(thread) != expected {
            return Ok(Finding::Works);
        } else if let Some(stop) = step(thread)? {
            return Ok(Finding::Stopped(stop));
        }
    }
    Ok(Finding::Spins(hash))
}
