//! Looks at the descriptors of a traced process.

use std::cell::RefCell;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::process::{PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::Tracee;

/// The state that `dup` and `fork` share between descriptors.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FileDescription {
    pub(crate) position: u64,
    pub(crate) flags: i32,
}

impl FileDescription {
    pub(crate) fn reads(self) -> bool {
        matches!(self.flags & (libc::O_ACCMODE | libc::O_PATH), libc::O_RDONLY | libc::O_RDWR)
    }

    pub(crate) fn writes(self) -> bool {
        matches!(self.flags & libc::O_ACCMODE, libc::O_WRONLY | libc::O_RDWR)
    }

    pub(crate) fn of(file: &File) -> io::Result<Self> {
        let flags = rustix::fs::fcntl_getfl(file)?.bits().cast_signed();
        Ok(Self { position: rustix::fs::tell(file).unwrap_or(0), flags })
    }
}

impl Tracee {
    /// The numbers of its descriptors.
    pub(crate) fn descriptors(self) -> impl Iterator<Item = i32> {
        let entries = fs::read_dir(self.proc("fd")).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
    }

    /// The link in /proc to what `fd` is open on. `AT_FDCWD` stands for the current directory.
    pub(crate) fn link(self, fd: i32) -> PathBuf {
        if fd == libc::AT_FDCWD { self.proc("cwd") } else { self.proc(format_args!("fd/{fd}")) }
    }

    pub(crate) fn metadata(self, fd: i32) -> io::Result<Metadata> {
        self.borrow(fd).map_or_else(|| self.link(fd).metadata(), |file| file.metadata())
    }

    /// What /proc says of `fd` in the line that starts with `name`.
    pub(crate) fn info(self, fd: i32, name: &str) -> Option<String> {
        let text = fs::read_to_string(self.proc(format_args!("fdinfo/{fd}"))).ok()?;
        super::field(&text, name).map(str::to_owned)
    }

    pub(crate) fn description(self, fd: i32) -> io::Result<FileDescription> {
        if let Some(found) = self.borrow(fd).and_then(|file| FileDescription::of(&file).ok()) {
            return Ok(found);
        }
        let position = self.info(fd, "pos:").and_then(|it| it.parse().ok());
        let flags = self.info(fd, "flags:").and_then(|it| i32::from_str_radix(&it, 8).ok());
        let (position, flags) = position.zip(flags).ok_or(nix::Error::EBADF)?;
        Ok(FileDescription { position, flags })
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
}
