//! One stopped thread: its registers, its memory and its descriptors.

use std::cell::RefCell;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, IoSliceMut, Read};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use libc::user_regs_struct;
use nix::sys::ptrace;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use rustix::process::{PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

/// The size of a page of memory.
pub(crate) const PAGE: usize = 4096;

/// A range of a process's memory, as /proc lists it.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct MemoryRegion {
    pub(crate) addresses: Range<u64>,
    executable: bool,
    /// Where in its file it starts.
    pub(crate) offset: u64,
    pub(crate) path: PathBuf,
}

impl MemoryRegion {
    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.splitn(6, ' ').collect();
        let [span, access, offset, _device, _inode, path] = fields[..] else { return None };
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let (start, end) = span.split_once('-')?;
        Some(Self {
            addresses: hex(start)?..hex(end)?,
            executable: access.contains('x'),
            offset: hex(offset)?,
            path: path.trim_start().into(),
        })
    }
}

/// What a thread is doing while the tracer lets it run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    Running,
    /// It sleeps in a call that ends by itself, after so long if that is known.
    Sleeping(Option<Duration>),
    /// It waits for something else to happen, or is stopped, or has ended.
    Blocked,
}

/// A thread that is being traced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Tracee(pub(crate) Pid);

/// A system call, as the registers hold it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Registers(user_regs_struct);

impl From<user_regs_struct> for Registers {
    fn from(registers: user_regs_struct) -> Self {
        Self(registers)
    }
}

impl Registers {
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

    pub(crate) fn frame_pointer(&self) -> u64 {
        self.0.rbp
    }

    /// For a thread that has just returned from a call: back at that instruction, to make another.
    pub(crate) fn calling_again(mut self, number: i64, argument: u64) -> Self {
        const SYSCALL_INSTRUCTION_LEN: u64 = 2;
        self.0.rip -= SYSCALL_INSTRUCTION_LEN;
        (self.0.orig_rax, self.0.rax, self.0.rdi) = (u64::MAX, number.cast_unsigned(), argument);
        self
    }

    /// Another call in its place.
    pub(crate) fn calling(mut self, number: i64, arguments: [u64; 4]) -> Self {
        self.0.orig_rax = number.cast_unsigned();
        [self.0.rdi, self.0.rsi, self.0.rdx, self.0.r10] = arguments;
        self
    }

    /// No call, and this result.
    pub(crate) fn returning(mut self, result: i64) -> Self {
        (self.0.orig_rax, self.0.rax) = (u64::MAX, result.cast_unsigned());
        self
    }
}

/// The state that `dup` and `fork` share between descriptors.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FileDescription {
    pub(crate) position: u64,
    pub(crate) flags: i32,
}

impl FileDescription {
    pub(crate) fn of(file: &File) -> io::Result<Self> {
        let flags = rustix::fs::fcntl_getfl(file)?.bits().cast_signed();
        Ok(Self { position: rustix::fs::tell(file)?, flags })
    }
}

impl Tracee {
    pub(crate) fn registers(self) -> io::Result<Registers> {
        Ok(Registers(ptrace::getregs(self.0)?))
    }

    pub(crate) fn set_registers(self, registers: &Registers) -> io::Result<()> {
        Ok(ptrace::setregs(self.0, registers.0)?)
    }

    /// Its entry `name` in /proc.
    pub(crate) fn proc(self, name: impl std::fmt::Display) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    /// The first `len` bytes of `buffers`.
    pub(crate) fn gather(self, buffers: &[RemoteIoVec], len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        if len > 0 && process_vm_readv(self.0, &mut [IoSliceMut::new(&mut bytes)], buffers)? < len {
            return Err(nix::Error::EFAULT.into());
        }
        Ok(bytes)
    }

    /// As many of the `len` bytes at `address` as can be read.
    pub(crate) fn readable(self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        let remote = [RemoteIoVec { base: usize::try_from(address).unwrap_or(0), len }];
        let count = process_vm_readv(self.0, &mut [IoSliceMut::new(&mut bytes)], &remote);
        bytes.truncate(count.unwrap_or(0));
        bytes
    }

    /// The executable regions of its memory, in order of address. None once it has ended.
    pub(crate) fn code_regions(self) -> Vec<MemoryRegion> {
        let maps = fs::read(self.proc("maps")).unwrap_or_default();
        let maps = String::from_utf8_lossy(&maps);
        maps.lines().filter_map(MemoryRegion::parse).filter(|region| region.executable).collect()
    }

    /// The number that /proc gives for `name` in its status.
    fn status_number(self, name: &str) -> Option<Self> {
        let status = fs::read(self.proc("status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let number =
            status.lines().find_map(|line| line.strip_prefix(name))?.trim().parse().ok()?;
        Some(Self(Pid::from_raw(number)))
    }

    /// The first thread of its process.
    pub(crate) fn process(self) -> Self {
        self.status_number("Tgid:").unwrap_or(self)
    }

    /// The process that started its process.
    pub(crate) fn parent(self) -> Option<Self> {
        self.status_number("PPid:")
    }

    /// Whether the calling thread traces it, and has yet to hear of its end.
    pub(crate) fn is_traced_by_us(self) -> bool {
        self.status_number("TracerPid:") == Some(Self(nix::unistd::gettid()))
    }

    pub(crate) fn activity(self) -> Activity {
        let text = fs::read_to_string(self.proc("syscall")).unwrap_or_default();
        let mut words = text.split_whitespace();
        let number = match words.next() {
            Some("running") => return Activity::Running,
            word => word.and_then(|word| word.parse().ok()).unwrap_or(-1),
        };
        let hex = |word: &str| usize::from_str_radix(word.trim_start_matches("0x"), 16).ok();
        let arguments: Vec<_> = words.filter_map(hex).collect();
        let argument = |index: usize| arguments.get(index).copied().unwrap_or(0);
        let duration = |index| Some(Duration::from_secs(self.words(argument(index), 1).ok()?[0]));
        let is_forever = |index| argument(index) & 0x8000_0000 != 0;
        match number {
            libc::SYS_nanosleep => Activity::Sleeping(duration(0)),
            libc::SYS_clock_nanosleep => {
                Activity::Sleeping(duration(2).filter(|_| argument(1) == 0))
            }
            libc::SYS_poll if is_forever(2) => Activity::Blocked,
            libc::SYS_epoll_wait | libc::SYS_epoll_pwait if is_forever(3) => Activity::Blocked,
            libc::SYS_futex | libc::SYS_epoll_pwait2 if argument(3) == 0 => Activity::Blocked,
            libc::SYS_ppoll if argument(2) == 0 => Activity::Blocked,
            libc::SYS_select | libc::SYS_pselect6 if argument(4) == 0 => Activity::Blocked,
            libc::SYS_poll
            | libc::SYS_ppoll
            | libc::SYS_epoll_wait
            | libc::SYS_epoll_pwait
            | libc::SYS_epoll_pwait2
            | libc::SYS_futex
            | libc::SYS_select
            | libc::SYS_pselect6
            | libc::SYS_restart_syscall => Activity::Sleeping(None),
            _ => Activity::Blocked,
        }
    }

    /// `count` numbers of 64 bits.
    pub(crate) fn words(self, base: usize, count: usize) -> io::Result<Vec<u64>> {
        let bytes = self.gather(&[RemoteIoVec { base, len: 8 * count }], 8 * count)?;
        Ok(bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect())
    }

    /// A C string of a path's length. It may end just before memory that cannot be read.
    pub(crate) fn string(self, base: usize) -> io::Result<PathBuf> {
        const CHUNK: usize = PAGE / 8;
        let mut bytes = Vec::new();
        while bytes.len() <= PAGE {
            let base = base.wrapping_add(bytes.len());
            let len = CHUNK - base % CHUNK;
            bytes.extend(self.gather(&[RemoteIoVec { base, len }], len)?);
            if let Some(end) = bytes.iter().position(|&byte| byte == 0) {
                bytes.truncate(end);
                return Ok(OsString::from_vec(bytes).into());
            }
        }
        Err(nix::Error::ENAMETOOLONG.into())
    }

    /// A descriptor of our own that shares its position and flags with `fd`, if the kernel can
    /// give one, as it can since Linux 5.6.
    pub(crate) fn borrow(self, fd: i32) -> Option<File> {
        const THREAD: PidfdFlags = PidfdFlags::from_bits_retain(libc::O_EXCL.cast_unsigned());
        thread_local! {
            /// The handle on the thread that was last borrowed from. It fails once that has ended.
            static LAST: RefCell<Option<(Tracee, OwnedFd)>> = const { RefCell::new(None) };
        }
        if fd < 0 {
            return None;
        }
        let get = |process: &OwnedFd| pidfd_getfd(process, fd, PidfdGetfdFlags::empty()).ok();
        LAST.with_borrow_mut(|last| {
            let known = last.as_ref().filter(|(tracee, _)| *tracee == self);
            let file = known.and_then(|(_, process)| get(process)).or_else(|| {
                let open = |tracee: Self, flags| {
                    pidfd_open(rustix::process::Pid::from_raw(tracee.0.as_raw())?, flags).ok()
                };
                // Before Linux 6.9 there are handles only on whole processes.
                let process =
                    open(self, THREAD).or_else(|| open(self.process(), PidfdFlags::empty()));
                get(&last.insert((self, process?)).1)
            });
            file.map(File::from)
        })
    }

    /// Whether it may make files of any size.
    #[expect(unsafe_code, reason = "no wrapper reads another process's limit without setting it")]
    pub(crate) fn has_no_size_limit(self) -> bool {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: `limit` outlives the call, and a null pointer sets nothing.
        unsafe {
            libc::prlimit(self.0.as_raw(), libc::RLIMIT_FSIZE, std::ptr::null(), &raw mut limit)
        };
        limit.rlim_cur == libc::RLIM_INFINITY
    }

    pub(crate) fn description(self, fd: i32) -> io::Result<FileDescription> {
        let mut text = [0; 64];
        let len = File::open(self.proc(format_args!("fdinfo/{fd}")))?.read(&mut text)?;
        let text = String::from_utf8_lossy(&text[..len]);
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        let position = field("pos:").and_then(|it| it.parse().ok());
        let flags = field("flags:").and_then(|it| i32::from_str_radix(it, 8).ok());
        let (position, flags) = position.zip(flags).ok_or(io::ErrorKind::InvalidData)?;
        Ok(FileDescription { position, flags })
    }

    /// The name that its program was started under.
    pub(crate) fn program(self) -> String {
        let line = fs::read(self.proc("cmdline")).unwrap_or_default();
        let first = line.split(|&byte| byte == 0).next().unwrap_or_default();
        let name = first.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        // A server may have rewritten it to show a port or a state, which differ from run to run.
        let name = name.split(|&byte| byte == b' ' || byte == b':').next().unwrap_or_default();
        crate::oracle::invariant::brief(String::from_utf8_lossy(name), 40)
    }
}
