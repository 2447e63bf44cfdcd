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
use std::ops::RangeInclusive;
use std::time::Duration;

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64_with_seed};

use super::process::{Blocker, Halt, Lockstep, ThreadState};
use super::thread::{Stop, Thread};
use super::tracer::processor_time;

/// How much of the stack is compared, from the bottom of the red zone up. Unoptimised code keeps
/// its loop counters there.
const STACK_COMPARED: usize = 2048;
const RED_ZONE: u64 = 128;
/// A look may take one step for each so much time that the thread has been busy, within these bounds.
/// A step takes a quarter of that time.
const TIME_PER_STEP: Duration = Duration::from_micros(100);
const STEPS: RangeInclusive<usize> = 20..=20_000;
/// Each look comes after three times as long as the last, and no sooner than this.
const FIRST_INTERVAL: Duration = Duration::from_millis(2);
/// A loop that counts its turns never repeats. Its thread is set aside after this many all the same.
const TURNS_MAX: usize = 4096;
const PAUSE: [u8; 2] = [0xf3, 0x90];
/// In place of the first byte of `pause`, this leaves a `nop`, so the thread can simply go on.
const BREAKPOINT: u8 = 0xcc;

/// What is known of one thread since it was given its turn.
#[derive(Debug, Default)]
pub(super) struct SpinWatch {
    /// The process's processor time at the first look.
    began: Option<Duration>,
    /// The time, counted from then, at which the next look is due.
    due: Duration,
    /// A hash of its registers at each breakpoint that it has come to.
    turns: Vec<u64>,
    /// For each hash of its registers and stack, the turn at which it had those.
    seen: HashMap<u64, usize>,
}

/// What stepping a thread showed.
enum Finding {
    /// It is in a loop that changes nothing, which has this hash.
    Spins(u64),
    Works,
    /// It stopped for a reason of its own.
    Stopped(Stop),
}

impl Lockstep {
    /// Looks at the current thread, which has run for a while, and sets it aside if it spins.
    /// Gives the stop that it came to meanwhile, if any.
    pub(super) fn look_for_spin(&mut self, watch: &mut SpinWatch) -> Result<Option<Stop>, Halt> {
        let used = processor_time(self.thread().process);
        let busy = used.saturating_sub(*watch.began.get_or_insert(used));
        self.check_time(busy)?;
        if busy < watch.due {
            return Ok(None);
        }
        watch.due = (3 * busy).max(FIRST_INTERVAL).min(busy + self.timeout / 4);
        let steps =
            usize::try_from(busy.as_micros() / TIME_PER_STEP.as_micros()).unwrap_or(usize::MAX);
        let (thread, mut addresses) = (self.thread(), BTreeSet::new());
        let finding = examine(thread, steps.clamp(*STEPS.start(), *STEPS.end()), &mut addresses)?;
        addresses.retain(|&address| {
            is_spin_place(thread, address) || code_at(thread, address).starts_with(&PAUSE)
        });
        match finding {
            Finding::Stopped(stop) => return Ok(Some(stop)),
            // From here on it is judged as it would be had the place been known from the start.
            _ if !addresses.is_empty() => {
                thread.tracer().spin_places.borrow_mut().extend(addresses);
                set_breakpoints(thread)?;
            }
            Finding::Spins(hash) => self.set_aside(hash),
            Finding::Works if busy >= self.timeout / 4 => self.preempt(busy),
            Finding::Works => {}
        }
        Ok(None)
    }

    /// Whether the current thread has just come to one of our breakpoints.
    pub(super) fn is_at_breakpoint(&mut self) -> bool {
        let thread = self.thread();
        is_spin_place(thread, thread.registers.rip.wrapping_sub(1))
    }

    /// Notes one turn of a loop that has a breakpoint, and sets the thread aside if it repeats one.
    pub(super) fn count_turn(&mut self, watch: &mut SpinWatch) -> Result<(), Halt> {
        let thread = self.thread();
        let registers = register_hash(thread);
        let view = xxh3_64_with_seed(&stack_top(thread), registers);
        if let Some(earlier) = watch.seen.insert(view, watch.turns.len()) {
            self.set_aside(watch.turns[earlier..].iter().copied().fold(registers, u64::min));
        } else if watch.turns.len().is_multiple_of(TURNS_MAX) && !watch.turns.is_empty() {
            let used = processor_time(thread.process);
            let busy = used.saturating_sub(watch.began.unwrap_or(used));
            self.check_time(busy)?;
            self.preempt(busy);
        } else if watch.turns.len() == TURNS_MAX / 8 {
            watch.began.get_or_insert_with(|| processor_time(thread.process));
        }
        watch.turns.push(registers);
        Ok(())
    }

    /// Fails if the step has computed for too long, with the current thread `busy` for so long.
    fn check_time(&mut self, busy: Duration) -> Result<(), Halt> {
        let timeout = self.timeout;
        if busy + self.scheduler.step_computing < timeout {
            return Ok(());
        }
        self.usage.timed_out = true;
        Err(Halt::Hung(format!("computed for {timeout:?} without a system call")))
    }

    /// Sets aside a thread that may be waiting for another, although it never repeats itself.
    fn preempt(&mut self, busy: Duration) {
        if self.threads.iter().filter(|it| it.state != ThreadState::Gone).count() > 1 {
            self.usage.timed_out = true;
            self.scheduler.step_computing += busy;
            self.set_aside(0);
        }
    }

    /// Has the current thread wait until others have run. `hash` tells its loop from any other.
    fn set_aside(&mut self, hash: u64) {
        let spun_in = std::mem::replace(&mut self.threads[self.current].spun_in, hash);
        self.progress += u64::from(spun_in != hash);
        self.usage.spins += 1;
        self.wait_for(Blocker::Spin, None);
    }
}

fn is_spin_place(thread: &Thread, address: u64) -> bool {
    thread.tracer().spin_places.borrow().contains(&address)
}

/// The code at `address`, or zeros.
fn code_at(thread: &Thread, address: u64) -> [u8; 8] {
    thread.read_words(address).map_or([0; 8], |[word]| word.to_ne_bytes())
}

/// Puts a breakpoint at each place where a thread of an earlier process has spun.
pub(super) fn set_breakpoints(thread: &Thread) -> std::io::Result<()> {
    for &address in &*thread.tracer().spin_places.borrow() {
        let mut code = code_at(thread, address);
        if code.starts_with(&PAUSE) {
            code[0] = BREAKPOINT;
            thread.patch_code(address, code)?;
        }
    }
    Ok(())
}

fn register_hash(thread: &Thread) -> u64 {
    let it = &thread.registers;
    let general = [it.rax, it.rbx, it.rcx, it.rdx, it.rsi, it.rdi, it.rbp, it.rsp, it.rip];
    let numbered = [it.r8, it.r9, it.r10, it.r11, it.r12, it.r13, it.r14, it.r15];
    let mut hasher = Xxh3Default::new();
    general.into_iter().chain(numbered).for_each(|word| hasher.write_u64(word));
    hasher.finish()
}

/// The top of the stack, or as much of it as can be read.
fn stack_top(thread: &Thread) -> [u8; STACK_COMPARED] {
    let mut bytes = [0; STACK_COMPARED];
    let _ = thread.read(thread.registers.rsp - RED_ZONE, &mut bytes);
    bytes
}

/// Runs one instruction. Gives the stop if something else stopped the thread first.
fn step(thread: &mut Thread) -> std::io::Result<Option<Stop>> {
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
) -> std::io::Result<Finding> {
    let (first, stack) = (register_hash(thread), stack_top(thread));
    let mut cycle = Vec::new();
    while cycle.is_empty() || register_hash(thread) != first || stack_top(thread) != stack {
        if cycle.len() == steps {
            return Ok(Finding::Works);
        }
        cycle.push(register_hash(thread));
        addresses.insert(thread.registers.rip);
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
