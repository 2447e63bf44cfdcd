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
        self.status_number("TracerPid:") == Some(Self::own())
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
