//! Starts a shell command, perhaps traced, and perhaps with its own view of a directory.
//!
//! `std::process::Command` would have to fork for either, and a fork copies the page tables of a
//! search that may hold a gigabyte. So the child shares our memory until it calls `execve`, as it
//! does under `posix_spawn`.

#![expect(unsafe_code, reason = "a child process that shares our memory")]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsString, c_char};
use std::io::{self, PipeWriter};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, ptr};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sched::{CloneFlags, setns};
use nix::sys::stat::Mode;
use nix::sys::wait::waitpid;
use nix::unistd::{self, Pid};
use rustix::process::{getegid, geteuid};
use seccompiler::BpfProgram;

use crate::supervisor::arch::sys;
use crate::supervisor::locks::STARTING;
use crate::supervisor::seccomp::FORBIDDEN;

/// The size of the stack on which a child runs until its `execve`.
const STACK_LEN: usize = 64 << 10;

/// Runs `body` in a new process, and waits until that has called `execve` or has ended.
///
/// # Safety
///
/// `body` shares this process's memory, so it must neither allocate, take a lock nor panic.
unsafe fn in_child(
    flags: CloneFlags,
    mut body: impl FnMut() -> nix::Result<()>,
) -> nix::Result<Pid> {
    let (mut stack, mut result) = (vec![0; STACK_LEN], Ok(()));
    let run = Box::new(|| {
        result = body();
        0
    });
    let flags = flags | CloneFlags::CLONE_VM | CloneFlags::CLONE_VFORK;
    // SAFETY: this thread is suspended while the child uses the stack and the closure.
    let child = unsafe { nix::sched::clone(run, &mut stack, flags, Some(libc::SIGCHLD)) }?;
    result.map(|()| child).inspect_err(|_| {
        let _ = waitpid(child, None);
    })
}

fn c_string(bytes: impl Into<Vec<u8>>) -> io::Result<CString> {
    CString::new(bytes).map_err(|_| io::Error::other("a command or a path has a zero byte in it"))
}

/// A private mount namespace in which one directory stands in the place of another.
#[derive(Debug)]
pub(crate) struct MountView {
    /// The user namespace in which a user other than root may have such a thing.
    user: Option<OwnedFd>,
    mounts: OwnedFd,
}

impl MountView {
    /// A view in which `source` is found at `target`. It fails where namespaces are not allowed.
    pub(crate) fn new(source: &Path, target: &Path) -> io::Result<Self> {
        let source = c_string(source.as_os_str().as_bytes())?;
        let target = c_string(target.as_os_str().as_bytes())?;
        // In a user namespace, root could no longer become another user.
        let needs_user = !geteuid().is_root();
        let [users, groups] =
            [geteuid().as_raw(), getegid().as_raw()].map(|id| format!("{id} {id} 1"));
        let (mut user, mut mounts) = (None, None);
        let prepare = || {
            let own = |path: &CStr, access| open(path, access | OFlag::O_CLOEXEC, Mode::empty());
            let set =
                |path, text: &str| unistd::write(own(path, OFlag::O_WRONLY)?, text.as_bytes());
            if needs_user {
                set(c"/proc/self/setgroups", "deny")?;
                set(c"/proc/self/uid_map", &users)?;
                set(c"/proc/self/gid_map", &groups)?;
                user = Some(own(c"/proc/self/ns/user", OFlag::O_RDONLY)?);
            }
            let mount = |source: &CStr, target: &CStr, flags| {
                let nothing = ptr::null();
                // SAFETY: both paths outlive the call, and these flags need no type and no data.
                Errno::result(unsafe {
                    libc::mount(source.as_ptr(), target.as_ptr(), nothing, flags, nothing.cast())
                })
            };
            // Without this, the next mount would spread to the namespace that we came from.
            mount(c"none", c"/", libc::MS_REC | libc::MS_SLAVE)?;
            mount(&source, &target, libc::MS_BIND)?;
            mounts = Some(own(c"/proc/self/ns/mnt", OFlag::O_RDONLY)?);
            Ok(())
        };
        // The child shares our descriptors, so those that it opens keep its namespaces alive.
        let mut flags = CloneFlags::CLONE_FILES | CloneFlags::CLONE_NEWNS;
        flags.set(CloneFlags::CLONE_NEWUSER, needs_user);
        // SAFETY: `prepare` makes system calls only.
        waitpid(unsafe { in_child(flags, prepare) }?, None)?;
        Ok(Self { user, mounts: mounts.ok_or(io::ErrorKind::Interrupted)? })
    }

    fn enter(&self) -> nix::Result<()> {
        self.user.iter().try_for_each(|user| setns(user, CloneFlags::CLONE_NEWUSER))?;
        setns(&self.mounts, CloneFlags::CLONE_NEWNS)
    }
}

/// A command for `sh -c`, and all that it starts with but its output.
#[derive(Clone, Debug)]
pub(crate) struct ShellCommand {
    pub(crate) script: String,
    pub(crate) dir: PathBuf,
    /// What it gets besides our own environment.
    pub(crate) variables: BTreeMap<OsString, OsString>,
    pub(crate) view: Option<Arc<MountView>>,
}

/// A command that is ready to start.
#[derive(Debug)]
pub(crate) struct Launch {
    pub(crate) command: ShellCommand,
    pub(crate) stdout: PipeWriter,
    pub(crate) stderr: PipeWriter,
}

impl Launch {
    /// Starts it in a process group of its own, where Ctrl-C cannot pass for a failure. With a
    /// `filter`, it is traced by the calling thread, and stops before its first instruction.
    pub(crate) fn start(self, filter: Option<&BpfProgram>) -> io::Result<Pid> {
        let ShellCommand { script, dir, mut variables, view } = self.command;
        for (name, value) in env::vars_os() {
            variables.entry(name).or_insert(value);
        }
        let variables = variables
            .into_iter()
            .map(|(name, value)| c_string([name.into_vec(), value.into_vec()].join(&b'=')));
        let variables = variables.collect::<io::Result<Vec<_>>>()?;
        let environment: Vec<*const c_char> =
            variables.iter().map(|it| it.as_ptr()).chain([ptr::null()]).collect();
        let (script, dir) = (c_string(script)?, c_string(dir.into_os_string().into_vec())?);
        let arguments = [c"sh".as_ptr(), c"-c".as_ptr(), script.as_ptr(), ptr::null()];
        let (nothing, mut forbidden) = (std::fs::File::open("/dev/null")?, false);
        let become_shell = || {
            unistd::setpgid(Pid::from_raw(0), Pid::from_raw(0))?;
            view.iter().try_for_each(|view| view.enter())?;
            unistd::chdir(&*dir)?;
            unistd::dup2_stdin(nothing.as_fd())?;
            unistd::dup2_stdout(self.stdout.as_fd())?;
            unistd::dup2_stderr(self.stderr.as_fd())?;
            // SAFETY: Rust ignores this signal, and no handler of the child's own is affected.
            unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
            if let Some(filter) = filter {
                forbidden = nix::sys::ptrace::traceme().is_err()
                    || seccompiler::apply_filter(filter).is_err();
                if forbidden {
                    return Err(Errno::EPERM);
                }
            }
            let (shell, arguments) = (c"/bin/sh".as_ptr(), arguments.as_ptr());
            // SAFETY: both lists end with a null pointer, and their strings outlive the call.
            unsafe {
                libc::syscall(
                    sys::SYS_execveat,
                    libc::AT_FDCWD,
                    shell,
                    arguments,
                    environment.as_ptr(),
                    0,
                )
            };
            Err(Errno::last())
        };
        let _starting = STARTING.read();
        // SAFETY: `become_shell` makes system calls only.
        let started = unsafe { in_child(CloneFlags::empty(), become_shell) };
        started.map_err(|errno| if forbidden { io::Error::other(FORBIDDEN) } else { errno.into() })
    }
}
