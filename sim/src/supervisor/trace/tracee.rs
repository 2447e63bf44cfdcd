//! One stopped thread: its registers, its memory and its descriptors.

use std::cell::RefCell;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, IoSliceMut, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use libc::user_regs_struct;
use nix::sys::ptrace;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use rustix::process::{PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

const PAGE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tracee(pub(super) Pid);

/// A system call, as the registers hold it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Registers(user_regs_struct);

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

    /// `count` numbers of 64 bits.
    pub(crate) fn words(self, base: usize, count: usize) -> io::Result<Vec<u64>> {
        let bytes = self.gather(&[RemoteIoVec { base, len: 8 * count }], 8 * count)?;
        Ok(bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect())
    }

    /// A C string of a path's length. It may end just before memory that cannot be read.
    pub(crate) fn string(self, base: usize) -> io::Result<PathBuf> {
        let mut bytes = Vec::new();
        while bytes.len() <= PAGE {
            let base = base.wrapping_add(bytes.len());
            let len = PAGE - base % PAGE;
            bytes.extend(self.gather(&[RemoteIoVec { base, len }], len)?);
            if let Some(end) = bytes.iter().position(|&byte| byte == 0) {
                bytes.truncate(end);
                return Ok(OsString::from_vec(bytes).into());
            }
        }
        Err(nix::Error::ENAMETOOLONG.into())
    }

    /// A descriptor of our own that shares its position and flags with `fd`, if the kernel can
    /// give one: since Linux 5.6, and for threads other than the first since 6.9.
    pub(crate) fn borrow(self, fd: i32) -> Option<File> {
        const THREAD: PidfdFlags = PidfdFlags::from_bits_retain(libc::O_EXCL.cast_unsigned());
        thread_local! {
            /// The handle on the thread that was last borrowed from. It fails once that has ended.
            static LAST: RefCell<Option<(Tracee, OwnedFd)>> = const { RefCell::new(None) };
        }
        let get = |process: &OwnedFd| pidfd_getfd(process, fd, PidfdGetfdFlags::empty()).ok();
        LAST.with_borrow_mut(|last| {
            let known = last.as_ref().filter(|(tracee, _)| *tracee == self);
            let file = known.and_then(|(_, process)| get(process)).or_else(|| {
                let pid = rustix::process::Pid::from_raw(self.0.as_raw())?;
                let process =
                    pidfd_open(pid, THREAD).or_else(|_| pidfd_open(pid, PidfdFlags::empty()));
                get(&last.insert((self, process.ok()?)).1)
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
        crate::oracle::invariant::brief(String::from_utf8_lossy(name), 40)
    }
}
