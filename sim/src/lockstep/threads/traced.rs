//! One traced thread: resuming it, and answering, changing or making its system call.

use std::io;
use std::ops::Deref;
use std::process::ExitStatus;
use std::rc::Rc;

use nix::unistd::Pid;

use super::tracer::{Tracer, ptrace};
use crate::supervisor::arch::{RED_ZONE, Registers, sys};
use crate::supervisor::files::open_files::OpenFiles;
use crate::supervisor::tracee::Tracee;

/// The kernel's own codes for a call that a signal interrupted, which only a tracer ever sees.
const RESTART_CODES: std::ops::RangeInclusive<i64> = -516..=-512;

/// Those after which a handler with `SA_RESTART` lets the call go on, and after which none does.
pub(crate) const RESTARTABLE: i64 = -512;
pub(crate) const NOT_RESTARTABLE: i64 = -514;
/// Where a `siginfo_t` has the id of the process that sent its signal.
pub(crate) const SIGNAL_SENDER: u32 = 16;

/// Why a thread stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// It is about to make a system call.
    Call,
    /// The kernel has made its system call.
    CallEnded,
    /// It has started the thread or process that has this id.
    Started(i32),
    /// It is about to receive this signal.
    Signal(i32),
    /// Nothing happened that concerns the program.
    Other,
    Ended(ExitStatus),
}

#[derive(Debug)]
pub(crate) struct Thread {
    tracer: Rc<Tracer>,
    pub(crate) process: i32,
    tracee: Tracee,
    pub(crate) registers: Registers,
    /// Whether the kernel has yet to be told of a change to the registers.
    changed: bool,
    /// The registers as the program set them, while its call is being made with others.
    asked: Option<Box<Registers>>,
    /// The signal that it gets when it is next resumed, or 0.
    pub(crate) signal: i32,
    /// How it ended, once it has.
    ended: Option<ExitStatus>,
}

impl Thread {
    /// A thread of `process` that is already traced. It need not be stopped.
    pub(crate) fn new(tracer: Rc<Tracer>, process: i32, tid: i32) -> Self {
        let (registers, changed, asked, signal, ended) = Default::default();
        Self {
            tracer,
            process,
            tracee: Tracee(Pid::from_raw(tid)),
            registers,
            changed,
            asked,
            signal,
            ended,
        }
    }

    pub(crate) fn tid(&self) -> i32 {
        self.tracee.0.as_raw()
    }

    /// The thread `tid` of `process` that this one has just started, at its first stop.
    pub(crate) fn started(&self, process: i32, tid: i32) -> io::Result<Self> {
        self.tracer.add_process(process);
        self.tracer.wait(tid)?;
        Ok(Self::new(self.tracer.clone(), process, tid))
    }

    /// Kills its process, and waits until all of that has gone.
    pub(crate) fn kill_process(&self) {
        // The id of a process that has been collected may have come to mean another.
        if self.ended.is_none() || self.tid() != self.process {
            self.tracer.kill(self.process);
        }
        self.tracer.forget(self.process);
    }

    /// Overwrites eight bytes of code.
    pub(crate) fn patch_code(&self, address: u64, code: [u8; 8]) -> io::Result<()> {
        let address = usize::try_from(address).map_err(io::Error::other)?;
        ptrace(libc::PTRACE_POKETEXT, self.tid(), address, usize::from_ne_bytes(code))
    }

    pub(crate) fn tracer(&self) -> &Tracer {
        &self.tracer
    }

    pub(crate) fn first_of_process(&self) -> Tracee {
        Tracee(Pid::from_raw(self.process))
    }

    pub(crate) fn number(&self) -> i64 {
        self.registers.number()
    }

    pub(crate) fn arguments(&self) -> [u64; 6] {
        self.registers.arguments()
    }

    /// An argument that the kernel takes as an `int`.
    #[expect(clippy::cast_possible_truncation, reason = "the kernel too ignores the upper half")]
    pub(crate) fn int(&self, index: usize) -> i32 {
        self.arguments()[index] as i32
    }

    pub(crate) fn change_registers(&mut self, registers: Registers) {
        (self.registers, self.changed) = (registers, true);
    }

    /// Changes the call that it is about to make. The program's own registers come back when the
    /// call is answered or completed.
    pub(crate) fn replace_call(&mut self, number: i64, arguments: [u64; 6]) {
        self.asked.get_or_insert_with(|| Box::new(self.registers));
        self.change_registers(self.registers.calling(number, arguments));
    }

    pub(crate) fn replace_argument(&mut self, index: usize, value: u64) {
        let mut arguments = self.arguments();
        arguments[index] = value;
        self.replace_call(self.number(), arguments);
    }

    /// The registers as the program set them.
    fn restored(&mut self) -> Registers {
        self.asked.take().map_or(self.registers, |asked| *asked)
    }

    /// Whether its call has other arguments than the program gave, and is yet to be answered.
    pub(crate) fn is_altered(&self) -> bool {
        self.asked.is_some()
    }

    /// Gives its call the program's own arguments again.
    pub(crate) fn restore_call(&mut self) {
        let registers = self.restored();
        self.change_registers(registers);
    }

    /// Gives its call this result. If the kernel has not made the call yet, it never does.
    pub(crate) fn answer(&mut self, result: i64) {
        let registers = self.restored();
        self.change_registers(registers.returning(result));
    }

    pub(crate) fn fail(&mut self, errno: i32) {
        self.answer((-errno).into());
    }

    /// Winds it back, so that it asks for the same call again when it is next resumed.
    pub(crate) fn rewind(&mut self) {
        let registers = self.restored();
        self.change_registers(registers.rewound());
    }

    /// The code at `address`, or zeros.
    pub(crate) fn code_at(&self, address: u64) -> [u8; 8] {
        self.read_words(address).map_or([0; 8], |[word]| word.to_ne_bytes())
    }

    /// The code that it would run next.
    pub(crate) fn next_code(&self) -> [u8; 8] {
        self.code_at(self.registers.instruction_pointer())
    }

    /// Puts a word where the thread has free memory, below its stack, and gives its address.
    pub(crate) fn stash(&self, word: u64) -> io::Result<u64> {
        let address = self.registers.stack_pointer() - 2 * RED_ZONE;
        self.write_words(address, [word]).map(|()| address)
    }

    /// Lets it run until its next stop.
    pub(crate) fn resume(&mut self) -> io::Result<Stop> {
        self.resume_with(libc::PTRACE_CONT)
    }

    /// Lets it run one instruction.
    pub(crate) fn step(&mut self) -> io::Result<Stop> {
        self.resume_with(libc::PTRACE_SINGLESTEP)
    }

    fn resume_with(&mut self, request: u32) -> io::Result<Stop> {
        if std::mem::take(&mut self.changed) {
            self.set_registers(&self.registers)?;
        }
        ptrace(request, self.tid(), 0, std::mem::take(&mut self.signal).cast_unsigned() as usize)?;
        self.wait(request == libc::PTRACE_CONT)
    }

    /// Waits for its next stop. If `watching`, it is interrupted when it computes for long.
    pub(crate) fn wait(&mut self, watching: bool) -> io::Result<Stop> {
        let status = if watching {
            self.tracer.wait_watching(self.process, self.tid())?
        } else {
            self.tracer.wait(self.tid())?
        };
        if !libc::WIFSTOPPED(status) {
            let status = std::os::unix::process::ExitStatusExt::from_raw(status);
            return Ok(Stop::Ended(*self.ended.insert(status)));
        }
        self.registers = self.tracee.registers()?;
        Ok(match (libc::WSTOPSIG(status), status >> 16) {
            (_, libc::PTRACE_EVENT_SECCOMP) => Stop::Call,
            (_, libc::PTRACE_EVENT_CLONE | libc::PTRACE_EVENT_FORK) => {
                let id = nix::sys::ptrace::getevent(self.tracee.0)?;
                Stop::Started(i32::try_from(id).map_err(io::Error::other)?)
            }
            (signal, 0) if signal == libc::SIGTRAP | 0x80 => Stop::CallEnded,
            (signal, 0) => Stop::Signal(signal),
            _ => Stop::Other,
        })
    }

    /// Lets the kernel make the call. Gives its result, and the thread that it started, if any.
    fn finish_call(&mut self) -> io::Result<(i64, Option<i32>)> {
        let mut started = None;
        loop {
            match self.resume_with(libc::PTRACE_SYSCALL)? {
                Stop::CallEnded => return Ok((self.registers.result(), started)),
                Stop::Started(tid) => started = Some(tid),
                Stop::Ended(_) => return Err(nix::Error::ESRCH.into()),
                Stop::Call | Stop::Signal(_) | Stop::Other => {}
            }
        }
    }

    /// Brings it back from the end of a call to the start of the same call.
    fn return_to_call(&mut self) -> io::Result<()> {
        self.rewind();
        let mut held_back = 0;
        loop {
            match self.resume()? {
                Stop::Call => break,
                Stop::Signal(signal) if signal != libc::SIGSTOP => held_back = signal,
                Stop::Ended(_) => return Err(nix::Error::ESRCH.into()),
                _ => {}
            }
        }
        // The kernel sends a signal anew if it is given when a thread leaves a call's stop.
        self.signal = held_back;
        Ok(())
    }

    /// Has the kernel make a call that cannot block, and gives its result. For `clone`, that is the
    /// id of the new thread.
    pub(crate) fn complete(&mut self) -> io::Result<i64> {
        loop {
            let (number, arguments) = (self.number(), self.arguments());
            let (result, started) = self.finish_call()?;
            if !was_interrupted(result) {
                if self.asked.is_some() {
                    self.answer(result);
                }
                return Ok(started.map_or(result, i64::from));
            }
            // The signal that asks for a look at a busy thread came too late, and hit this call.
            self.return_to_call()?;
            self.replace_call(number, arguments);
        }
    }

    /// Has the kernel make the call, unless it would block. The error is the kernel's code for a call
    /// that was interrupted. Either way the thread is yet to be answered or wound back.
    ///
    /// A pending interruption makes the kernel leave any call at the point where it would sleep,
    /// and disturbs few that can finish at once. So no call needs a variant that does not block.
    pub(crate) fn attempt(&mut self) -> io::Result<Result<i64, i64>> {
        ptrace(libc::PTRACE_INTERRUPT, self.tid(), 0, 0)?;
        let (result, _) = self.finish_call()?;
        Ok(if was_interrupted(result) { Err(result) } else { Ok(result) })
    }

    /// If the `int` at `address` is the real id of its process, puts `id` there instead.
    pub(crate) fn show_id_at(&self, address: u64, id: i32) -> io::Result<()> {
        let is_own = self.read_u32(address)?.cast_signed() == self.process;
        if is_own { self.write(address, &id.to_ne_bytes()) } else { Ok(()) }
    }

    /// Does the same for the sender of the signal that it is about to receive.
    pub(crate) fn show_sender(&self, id: i32) -> io::Result<()> {
        let mut info = [0_i32; size_of::<libc::siginfo_t>() / 4];
        ptrace(libc::PTRACE_GETSIGINFO, self.tid(), 0, info.as_mut_ptr().expose_provenance())?;
        let (code, sender) = (info[2], &mut info[SIGNAL_SENDER as usize / 4]);
        if code <= libc::SI_USER && *sender == self.process {
            *sender = id;
        }
        ptrace(libc::PTRACE_SETSIGINFO, self.tid(), 0, info.as_ptr().expose_provenance())
    }

    /// Makes another call first, and leaves the thread where it was: about to make its own.
    pub(crate) fn insert_call(&mut self, number: i64, arguments: [u64; 6]) -> io::Result<i64> {
        let replaced = self.asked.is_some().then_some(self.registers);
        self.replace_call(number, arguments);
        ptrace(libc::PTRACE_INTERRUPT, self.tid(), 0, 0)?;
        let (result, _) = self.finish_call()?;
        self.return_to_call()?;
        replaced.inspect(|call| self.replace_call(call.number(), call.arguments()));
        Ok(result)
    }

    /// Has the kernel make a call that cannot block, and leaves the thread as if it were yet to make
    /// it, so that calls can be [inserted](Self::insert_call) before it is answered.
    pub(crate) fn complete_and_return(&mut self) -> io::Result<i64> {
        let registers = self.asked.as_deref().copied().unwrap_or(self.registers);
        let result = self.complete()?;
        self.change_registers(registers);
        self.return_to_call().map(|()| result)
    }
}

impl Deref for Thread {
    type Target = Tracee;

    fn deref(&self) -> &Tracee {
        &self.tracee
    }
}

/// The thread must be about to make a call. Where its descriptors cannot be borrowed, as in many
/// containers, it makes the `fcntl` itself.
impl OpenFiles for Thread {
    fn tracee(&self) -> Tracee {
        self.tracee
    }

    fn fcntl(&mut self, fd: i32, command: i32, argument: i32) -> Option<i32> {
        self.tracee.fcntl(fd, command, argument).or_else(|| {
            let [fd, command, argument] = [fd, command, argument].map(argument_of);
            let result = self.insert_call(sys::SYS_fcntl, [fd, command, argument, 0, 0, 0]).ok()?;
            i32::try_from(result).ok().filter(|&result| result >= 0)
        })
    }
}

/// An `int` as the argument of a call.
pub(crate) fn argument_of(int: i32) -> u64 {
    i64::from(int).cast_unsigned()
}

fn was_interrupted(result: i64) -> bool {
    RESTART_CODES.contains(&result) || result == i64::from(-libc::EINTR)
}
