//! Threads that wait for another by reading memory in a loop, with no system call.
//!
//! Such a thread would keep its turn for ever. A real timer interrupts it, but the timer may decide
//! only when to look, never what happens. So the thread is stepped one instruction at a time, and
//! is set aside only if it has come back to the same registers and stack. More turns of that loop
//! would change nothing, so it makes no difference how many it has made.

use std::hash::Hasher;
use std::time::Duration;

use xxhash_rust::xxh3::Xxh3Default;

use super::process::{Blocker, Halt, Lockstep, ThreadState};
use super::thread::{Stop, Thread};
use super::tracer::processor_time;

/// How much of the stack is compared, from the bottom of the red zone up. Unoptimised code keeps
/// its loop counters there.
const STACK_COMPARED: usize = 2048;
const RED_ZONE: u64 = 128;
/// The first look takes this many steps. Each later one comes after twice the time and takes twice
/// as many, so that looking never costs much more than the thread's own work.
const FIRST_STEPS: usize = 100;
const STEPS_MAX: usize = 12_800;
const FIRST_INTERVAL: Duration = Duration::from_millis(2);
/// A loop that counts its turns never repeats. If it has the processor's hint for spin loops in it,
/// its thread is set aside after this long all the same.
const COUNTING_SPIN_TIME: Duration = Duration::from_millis(60);
const PAUSE_INSTRUCTION: [u8; 2] = [0xf3, 0x90];

/// The looks at one thread since it was given its turn.
#[derive(Debug, Default)]
pub(super) struct SpinWatch {
    /// The process's processor time at the first look.
    began: Option<Duration>,
    /// The time, counted from then, at which the next look is due.
    due: Duration,
    steps: usize,
}

/// What stepping a thread showed.
enum Finding {
    /// It is in a loop that changes nothing, which has this hash.
    Spins(u64),
    /// It is getting somewhere. These are the addresses of the instructions that it ran.
    Works(Vec<u64>),
    /// It stopped for a reason of its own.
    Stopped(Stop),
}

impl Lockstep {
    /// Looks at the current thread, which has run for a while, and sets it aside if it spins.
    /// Gives the stop that it came to meanwhile, if any.
    pub(super) fn look_for_spin(&mut self, watch: &mut SpinWatch) -> Result<Option<Stop>, Halt> {
        let used = processor_time(self.thread().process);
        let busy = used.saturating_sub(*watch.began.get_or_insert(used));
        if busy + self.scheduler.step_computing >= self.timeout {
            self.usage.timed_out = true;
            let timeout = self.timeout;
            return Err(Halt::Hung(format!("computed for {timeout:?} without a system call")));
        } else if busy < watch.due {
            return Ok(None);
        }
        watch.steps = (2 * watch.steps).clamp(FIRST_STEPS, STEPS_MAX);
        let has_company =
            self.threads.iter().filter(|it| it.state != ThreadState::Gone).count() > 1;
        let hash = match examine(self.thread(), watch.steps)? {
            Finding::Stopped(stop) => return Ok(Some(stop)),
            Finding::Spins(hash) => hash,
            Finding::Works(addresses) => {
                let hinted = busy >= COUNTING_SPIN_TIME && has_pause(self.thread(), &addresses);
                if !has_company || !(hinted || busy >= self.timeout / 4) {
                    watch.due = (2 * busy).max(FIRST_INTERVAL).min(busy + self.timeout / 4);
                    return Ok(None);
                }
                self.usage.timed_out = true;
                self.scheduler.step_computing += busy;
                0
            }
        };
        let spun_in = std::mem::replace(&mut self.threads[self.current].spun_in, hash);
        self.progress += u64::from(spun_in != hash);
        self.usage.spins += 1;
        self.wait_for(Blocker::Spin, None);
        Ok(None)
    }
}

fn has_pause(thread: &Thread, addresses: &[u64]) -> bool {
    addresses.iter().any(|&address| {
        let mut code = [0; 2];
        thread.read(address, &mut code).is_ok() && code == PAUSE_INSTRUCTION
    })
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

/// Steps a thread up to `steps` times, to see whether it comes back to where it was.
fn examine(thread: &mut Thread, steps: usize) -> std::io::Result<Finding> {
    let (first, stack) = (register_hash(thread), stack_top(thread));
    let (mut cycle, mut addresses) = (Vec::new(), Vec::new());
    while cycle.is_empty() || register_hash(thread) != first || stack_top(thread) != stack {
        if cycle.len() == steps {
            return Ok(Finding::Works(addresses));
        }
        cycle.push(register_hash(thread));
        addresses.push(thread.registers.rip);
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
            return Ok(Finding::Works(addresses));
        } else if let Some(stop) = step(thread)? {
            return Ok(Finding::Stopped(stop));
        }
    }
    Ok(Finding::Spins(hash))
}
