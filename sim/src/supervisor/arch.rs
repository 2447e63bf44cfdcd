//! All that is peculiar to x86-64: its registers, its numbers of system calls, and its instructions.

use std::io;

pub(crate) use framehop::x86_64::{
    CacheX86_64 as UnwindCache, UnwindRegsX86_64 as UnwindRegisters, UnwinderX86_64 as Unwinder,
};
/// The numbers of system calls are named through this, since other processors lack some of them.
pub(crate) use libc as sys;
use nix::sys::ptrace;
use nix::unistd::Pid;

pub(crate) const SECCOMP_TARGET: seccompiler::TargetArch = seccompiler::TargetArch::x86_64;
/// The size of a page of memory.
pub(crate) const PAGE: usize = 4096;
/// How many bytes below its stack pointer a function may use.
pub(crate) const RED_ZONE: u64 = 128;

const SYSCALL: [u8; 2] = [0x0f, 0x05];
const PAUSE: [u8; 2] = [0xf3, 0x90];
const BREAKPOINT: u8 = 0xcc;
const RDTSC: [u8; 2] = [0x0f, 0x31];
const RDTSCP: [u8; 3] = [0x0f, 0x01, 0xf9];

/// The registers of a stopped thread.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Registers(libc::user_regs_struct);

impl Default for Registers {
    #[expect(unsafe_code, reason = "libc's type has no `Default`")]
    fn default() -> Self {
        // SAFETY: the registers are plain integers.
        Self(unsafe { std::mem::zeroed() })
    }
}

impl Registers {
    pub(crate) fn of(thread: Pid) -> io::Result<Self> {
        Ok(Self(ptrace::getregs(thread)?))
    }

    pub(crate) fn give_to(&self, thread: Pid) -> io::Result<()> {
        Ok(ptrace::setregs(thread, self.0)?)
    }

    pub(crate) fn number(&self) -> i64 {
        self.0.orig_rax.cast_signed()
    }

    pub(crate) fn arguments(&self) -> [u64; 6] {
        [self.0.rdi, self.0.rsi, self.0.rdx, self.0.r10, self.0.r8, self.0.r9]
    }

    pub(crate) fn result(&self) -> i64 {
        self.0.rax.cast_signed()
    }

    pub(crate) fn instruction_pointer(&self) -> u64 {
        self.0.rip
    }

    pub(crate) fn stack_pointer(&self) -> u64 {
        self.0.rsp
    }

    pub(crate) fn for_unwinding(&self) -> UnwindRegisters {
        UnwindRegisters::new(self.0.rip, self.0.rsp, self.0.rbp)
    }

    /// The registers that a loop could count in.
    pub(crate) fn general(&self) -> impl Iterator<Item = u64> {
        let it = &self.0;
        let named = [it.rax, it.rbx, it.rcx, it.rdx, it.rsi, it.rdi, it.rbp, it.rsp, it.rip];
        named.into_iter().chain([it.r8, it.r9, it.r10, it.r11, it.r12, it.r13, it.r14, it.r15])
    }

    /// Another call in place of the one that is about to be made.
    pub(crate) fn calling(mut self, number: i64, arguments: [u64; 6]) -> Self {
        self.0.orig_rax = number.cast_unsigned();
        [self.0.rdi, self.0.rsi, self.0.rdx, self.0.r10, self.0.r8, self.0.r9] = arguments;
        self
    }

    /// No call, and this result.
    pub(crate) fn returning(mut self, result: i64) -> Self {
        (self.0.orig_rax, self.0.rax) = (u64::MAX, result.cast_unsigned());
        self
    }

    /// Back before the instruction of the call, so that it is asked for again.
    pub(crate) fn rewound(self) -> Self {
        self.returning(self.number()).at(self.0.rip - SYSCALL.len() as u64)
    }

    /// For [rewound](Self::rewound) ones: as if the call had been made after all, and had given
    /// `result`. If that is one of the kernel's codes for a restart, the kernel acts on it.
    pub(crate) fn interrupted(mut self, result: i64) -> Self {
        (self.0.orig_rax, self.0.rax) = (self.0.rax, result.cast_unsigned());
        self.at(self.0.rip + SYSCALL.len() as u64)
    }

    pub(crate) fn at(mut self, instruction: u64) -> Self {
        self.0.rip = instruction;
        self
    }

    /// The address of the breakpoint, if one has stopped the thread.
    pub(crate) fn breakpoint(&self) -> u64 {
        self.0.rip.wrapping_sub(1)
    }

    /// As they are after `code`, an instruction that [reads the counter](reads_cycle_counter).
    pub(crate) fn after_reading_cycles(mut self, code: [u8; 8], cycles: u64) -> Self {
        (self.0.rax, self.0.rdx) = (cycles & u64::from(u32::MAX), cycles >> 32);
        if code.starts_with(&RDTSCP) {
            self.0.rcx = 0;
            return self.at(self.0.rip + RDTSCP.len() as u64);
        }
        self.at(self.0.rip + RDTSC.len() as u64)
    }
}

pub(crate) fn reads_cycle_counter(code: [u8; 8]) -> bool {
    code.starts_with(&RDTSC) || code.starts_with(&RDTSCP)
}

/// Makes each reading of the cycle counter by this thread and its descendants a fault.
#[expect(unsafe_code, reason = "no crate wraps this request")]
pub(crate) fn forbid_cycle_counter() {
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_TSC, libc::PR_TSC_SIGSEGV) };
}

/// If `code` starts with the instruction that marks a spin loop: the same with a breakpoint for it.
/// What is left of that instruction is a `nop`, so a thread can simply go on from the breakpoint.
pub(crate) fn with_breakpoint_at_spin(mut code: [u8; 8]) -> Option<[u8; 8]> {
    code.starts_with(&PAUSE).then(|| {
        code[0] = BREAKPOINT;
        code
    })
}

/// The code of a function that makes the system call `number`: `mov eax, number; syscall; ret`.
pub(crate) fn system_call_function(number: i64) -> [u8; 8] {
    let [low, high, ..] = number.to_le_bytes();
    [0xb8, low, high, 0, 0, SYSCALL[0], SYSCALL[1], 0xc3]
}

/// Has the standard library ask the processor for its features, which it keeps in a static.
pub(crate) fn detect_features() {
    std::hint::black_box(is_x86_feature_detected!("avx2"));
}

/// The name of a system call. It is empty for one that is too new.
pub(crate) fn call_name(number: i64) -> &'static str {
    usize::try_from(number).ok().and_then(syscalls::Sysno::new).map_or("", |call| call.name())
}
