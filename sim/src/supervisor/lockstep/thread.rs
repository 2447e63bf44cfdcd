//! One traced thread: resuming it, and answering, changing or making its system call.

use std::io::{self, IoSlice, IoSliceMut};
use std::process::ExitStatus;
use std::rc::Rc;

use libc::user_regs_struct;
use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use nix::unistd::Pid;

use super::tracer::{Tracer, ptrace};
use crate::supervisor::tracee::Tracee;

/// The length of the `syscall` instruction.
const SYSCALL_LEN: u64 = 2;
/// The kernel's own codes for a call that a signal interrupted, which only a tracer ever sees.
const RESTART_CODES: std::ops::RangeInclusive<i64> = -516..=-512;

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
    pub(crate) tid: i32,
    pub(crate) registers: user_regs_struct,
    /// Whether the kernel has yet to be told of a change to the registers.
    changed: bool,
    /// The registers as the program set them, while its call is being made with others.
    asked: Option<Box<user_regs_struct>>,
    /// The signal that it gets when it is next resumed, or 0.
    pub(crate) signal: i32,
    /// How it ended, once it has.
    ended: Option<ExitStatus>,
}

impl Thread {
    /// A thread of `process` that is already traced. It need not be stopped.
    #[expect(unsafe_code, reason = "the type has no `Default`")]
    pub(crate) fn new(tracer: Rc<Tracer>, process: i32, tid: i32) -> Self {
        // SAFETY: the registers are plain integers.
        let registers = unsafe { std::mem::zeroed() };
        let (changed, asked, signal, ended) = (false, None, 0, None);
        Self { tracer, process, tid, registers, changed, asked, signal, ended }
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
        if self.ended.is_none() || self.tid != self.process {
            self.tracer.kill(self.process);
        }
        self.tracer.forget(self.process);
    }

    /// Overwrites eight bytes of code.
    pub(crate) fn patch_code(&self, address: u64, code: [u8; 8]) -> io::Result<()> {
        let address = usize::try_from(address).map_err(io::Error::other)?;
        ptrace(libc::PTRACE_POKETEXT, self.tid, address, usize::from_ne_bytes(code))
    }

    pub(super) fn tracer(&self) -> &Tracer {
        &self.tracer
    }

    pub(crate) fn tracee(&self) -> Tracee {
        Tracee(Pid::from_raw(self.tid))
    }

    pub(crate) fn first_of_process(&self) -> Tracee {
        Tracee(Pid::from_raw(self.process))
    }

    pub(crate) fn number(&self) -> i64 {
        self.registers.orig_rax.cast_signed()
    }

    pub(crate) fn arguments(&self) -> [u64; 6] {
        let it = &self.registers;
        [it.rdi, it.rsi, it.rdx, it.r10, it.r8, it.r9]
    }

    /// An argument that the kernel takes as an `int`.
    #[expect(clippy::cast_possible_truncation, reason = "the kernel too ignores the upper half")]
    pub(crate) fn int(&self, index: usize) -> i32 {
        self.arguments()[index] as i32
    }

    pub(super) fn registers_mut(&mut self) -> &mut user_regs_struct {
        self.changed = true;
        &mut self.registers
    }

    /// Changes the call that it is about to make. The program's own registers come back when the
    /// call is answered or completed.
    pub(crate) fn replace_call(&mut self, number: i64, arguments: [u64; 6]) {
        self.asked.get_or_insert_with(|| Box::new(self.registers));
        let it = self.registers_mut();
        it.orig_rax = number.cast_unsigned();
        [it.rdi, it.rsi, it.rdx, it.r10, it.r8, it.r9] = arguments;
    }

    pub(crate) fn replace_argument(&mut self, index: usize, value: u64) {
        let mut arguments = self.arguments();
        arguments[index] = value;
        self.replace_call(self.number(), arguments);
    }

    fn restore_call(&mut self) {
        if let Some(asked) = self.asked.take() {
            *self.registers_mut() = *asked;
        }
    }

    /// Gives its call this result. If the kernel has not made the call yet, it never does.
    pub(crate) fn answer(&mut self, result: i64) {
        self.restore_call();
        let registers = self.registers_mut();
        (registers.orig_rax, registers.rax) = (u64::MAX, result.cast_unsigned());
    }

    pub(crate) fn fail(&mut self, errno: i32) {
        self.answer((-errno).into());
    }

    /// Winds it back, so that it asks for the same call again when it is next resumed.
    pub(super) fn rewind(&mut self) {
        self.restore_call();
        self.answer(self.number());
        self.registers.rip -= SYSCALL_LEN;
    }

    pub(crate) fn read(&self, address: u64, bytes: &mut [u8]) -> io::Result<()> {
        let (len, remote) = (bytes.len(), remote(address, bytes.len()));
        let read =
            process_vm_readv(Pid::from_raw(self.tid), &mut [IoSliceMut::new(bytes)], &remote);
        if read? == len { Ok(()) } else { Err(nix::Error::EFAULT.into()) }
    }

    pub(crate) fn write(&self, address: u64, bytes: &[u8]) -> io::Result<()> {
        let remote = remote(address, bytes.len());
        let written = process_vm_writev(Pid::from_raw(self.tid), &[IoSlice::new(bytes)], &remote);
        if written? == bytes.len() { Ok(()) } else { Err(nix::Error::EFAULT.into()) }
    }

    pub(crate) fn read_words<const N: usize>(&self, address: u64) -> io::Result<[u64; N]> {
        let mut bytes = [[0; 8]; N];
        self.read(address, bytes.as_flattened_mut())?;
        Ok(bytes.map(u64::from_ne_bytes))
    }

    pub(crate) fn write_words<const N: usize>(&self, at: u64, words: [u64; N]) -> io::Result<()> {
        self.write(at, words.map(u64::to_ne_bytes).as_flattened())
    }

    /// The byte at `address`. Unlike [`read`](Self::read), this does not make the kernel copy a page
    /// that the process still shares with its fork server.
    pub(crate) fn peek(&self, address: u64) -> Option<u8> {
        let word = std::ptr::without_provenance_mut(usize::try_from(address & !7).ok()?);
        let word = nix::sys::ptrace::read(Pid::from_raw(self.tid), word).ok()?;
        Some(word.to_le_bytes()[(address % 8) as usize])
    }

    pub(super) fn read_u32(&self, address: u64) -> io::Result<u32> {
        let mut bytes = [0; 4];
        self.read(address, &mut bytes).map(|()| u32::from_ne_bytes(bytes))
    }

    /// Lets it run until its next stop.
    pub(crate) fn resume(&mut self) -> io::Result<Stop> {
        self.resume_with(libc::PTRACE_CONT)
    }

    /// Lets it run one instruction.
    pub(super) fn step(&mut self) -> io::Result<Stop> {
        self.resume_with(libc::PTRACE_SINGLESTEP)
    }

    fn resume_with(&mut self, request: u32) -> io::Result<Stop> {
        if std::mem::take(&mut self.changed) {
            ptrace(
                libc::PTRACE_SETREGS,
                self.tid,
                0,
                (&raw const self.registers).expose_provenance(),
            )?;
        }
        ptrace(request, self.tid, 0, std::mem::take(&mut self.signal).cast_unsigned() as usize)?;
        self.wait(request == libc::PTRACE_CONT)
    }

    /// Waits for its next stop. If `watching`, it is interrupted when it computes for long.
    pub(crate) fn wait(&mut self, watching: bool) -> io::Result<Stop> {
        let status = if watching {
            self.tracer.wait_watching(self.process, self.tid)?
        } else {
            self.tracer.wait(self.tid)?
        };
        if !libc::WIFSTOPPED(status) {
            let status = std::os::unix::process::ExitStatusExt::from_raw(status);
            return Ok(Stop::Ended(*self.ended.insert(status)));
        }
        ptrace(libc::PTRACE_GETREGS, self.tid, 0, (&raw mut self.registers).expose_provenance())?;
        Ok(match (libc::WSTOPSIG(status), status >> 16) {
            (_, libc::PTRACE_EVENT_SECCOMP) => Stop::Call,
            (_, libc::PTRACE_EVENT_CLONE | libc::PTRACE_EVENT_FORK) => {
                let id = nix::sys::ptrace::getevent(Pid::from_raw(self.tid))?;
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
                Stop::CallEnded => return Ok((self.registers.rax.cast_signed(), started)),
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

    /// Has the kernel make the call, unless it would block. Then the thread is wound back.
    ///
    /// A pending interruption makes the kernel leave any call at the point where it would sleep,
    /// and does not disturb one that can finish at once. So no call needs a variant of its own
    /// that does not block.
    pub(super) fn attempt(&mut self) -> io::Result<Option<i64>> {
        ptrace(libc::PTRACE_INTERRUPT, self.tid, 0, 0)?;
        let (result, _) = self.finish_call()?;
        if was_interrupted(result) {
            self.rewind();
            return Ok(None);
        }
        if self.asked.is_some() {
            self.answer(result);
        }
        Ok(Some(result))
    }

    /// Makes another call first, and leaves the thread where it was: about to make its own.
    pub(crate) fn insert_call(&mut self, number: i64, arguments: [u64; 6]) -> io::Result<i64> {
        self.replace_call(number, arguments);
        ptrace(libc::PTRACE_INTERRUPT, self.tid, 0, 0)?;
        let (result, _) = self.finish_call()?;
        self.return_to_call().map(|()| result)
    }

    /// Lets the kernel make a call that cannot block when the thread is next resumed. That spares a
    /// stop, unless the call was changed and its registers have to be put back.
    pub(crate) fn release(&mut self) -> io::Result<()> {
        if self.asked.is_some() { self.complete().map(drop) } else { Ok(()) }
    }
}

fn was_interrupted(result: i64) -> bool {
    RESTART_CODES.contains(&result) || result == i64::from(-libc::EINTR)
}

#[expect(clippy::cast_possible_truncation, reason = "this is x86-64")]
fn remote(address: u64, len: usize) -> [RemoteIoVec; 1] {
    [RemoteIoVec { base: address as usize, len }]
}
