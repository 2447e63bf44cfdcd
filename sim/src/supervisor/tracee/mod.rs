//! One stopped thread: its registers, its [memory], its [descriptors], and what /proc says of it.

pub(crate) mod descriptors;
pub(crate) mod memory;
pub(crate) mod timeout;

use std::path::PathBuf;
use std::{fs, io};

use nix::unistd::Pid;

use super::arch::Registers;

/// The fields of a `stat` file in /proc that follow the program's name. The first is its state.
pub(crate) fn stat_fields(text: &str) -> Vec<&str> {
    text.rsplit_once(')').map_or("", |(_, rest)| rest).split_whitespace().collect()
}

/// What follows `name` in the line of a file of /proc that starts with it.
fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}

/// A thread that is being traced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Tracee(pub(crate) Pid);

impl Tracee {
    /// The calling thread.
    pub(crate) fn own() -> Self {
        Self(nix::unistd::gettid())
    }

    pub(crate) fn registers(self) -> io::Result<Registers> {
        Registers::of(self.0)
    }

    pub(crate) fn set_registers(self, registers: &Registers) -> io::Result<()> {
        registers.give_to(self.0)
    }

    /// Its entry `name` in /proc.
    pub(crate) fn proc(self, name: impl std::fmt::Display) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    /// The sets of signals that /proc gives for `names` in its status, with a bit for each signal.
    pub(crate) fn signals<const N: usize>(self, names: [&str; N]) -> [u64; N] {
        let status = self.status();
        names.map(|name| {
            field(&status, name).and_then(|it| u64::from_str_radix(it, 16).ok()).unwrap_or(0)
        })
    }

    fn status(self) -> String {
        String::from_utf8_lossy(&fs::read(self.proc("status")).unwrap_or_default()).into_owned()
    }

    /// The number that /proc gives for `name` in its status.
    fn status_number(self, name: &str) -> Option<Self> {
        let number = field(&self.status(), name)?.parse().ok()?;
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
        self.status_number("TracerPid:") == Some(Self::own())
    }

    /// How long a file it may make.
    #[expect(unsafe_code, reason = "no wrapper reads another process's limit without setting it")]
    pub(crate) fn size_limit(self) -> u64 {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: `limit` outlives the call, and a null pointer sets nothing.
        unsafe {
            libc::prlimit(self.0.as_raw(), libc::RLIMIT_FSIZE, std::ptr::null(), &raw mut limit)
        };
        limit.rlim_cur
    }

    /// The address of its list of robust mutexes, or 0.
    #[expect(unsafe_code, reason = "no crate wraps this call")]
    pub(crate) fn robust_list(self) -> u64 {
        let (mut head, mut len) = (0_u64, 0_usize);
        // SAFETY: both values outlive the call.
        unsafe {
            libc::syscall(
                super::arch::sys::SYS_get_robust_list,
                self.0.as_raw(),
                &raw mut head,
                &raw mut len,
            )
        };
        head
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
