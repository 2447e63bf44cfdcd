//! Gives the disk the same absolute path in every process, job and run.
//!
//! Programs store absolute paths in their files, and each job's directory is somewhere else. A mount
//! namespace would hide that, but many systems allow one only to root. So a process is told that it
//! is in `/wreckon`, and each path that it passes from there is replaced by the real one.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::FileCalls;
use crate::native::protocol::PATH_BUFFER_LEN;
use crate::supervisor::lockstep::process::Lockstep;
use crate::supervisor::lockstep::thread::Thread;

/// The path by which every process knows its disk.
const DISK_PATH: &str = "/wreckon";
/// From this file the standard library would learn the machine's quota of cores.
const HIDDEN_PATH: &str = "/proc/self/cgroup";

/// Which arguments of a call are paths.
fn path_arguments(number: i64) -> &'static [usize] {
    use libc::{
        SYS_access, SYS_chdir, SYS_chmod, SYS_chown, SYS_creat, SYS_faccessat, SYS_faccessat2,
        SYS_fchmodat, SYS_fchmodat2, SYS_fchownat, SYS_futimesat, SYS_getxattr,
        SYS_inotify_add_watch, SYS_lchown, SYS_lgetxattr, SYS_link, SYS_linkat, SYS_listxattr,
        SYS_llistxattr, SYS_lsetxattr, SYS_lstat, SYS_mkdir, SYS_mkdirat, SYS_mknod, SYS_mknodat,
        SYS_newfstatat, SYS_open, SYS_openat, SYS_openat2, SYS_readlink, SYS_readlinkat,
        SYS_rename, SYS_renameat, SYS_renameat2, SYS_rmdir, SYS_setxattr, SYS_stat, SYS_statfs,
        SYS_statx, SYS_symlink, SYS_symlinkat, SYS_truncate, SYS_unlink, SYS_unlinkat, SYS_utime,
        SYS_utimensat, SYS_utimes,
    };
    #[expect(non_upper_case_globals, reason = "they are libc's names")]
    match number {
        SYS_open | SYS_creat | SYS_stat | SYS_lstat | SYS_statfs | SYS_access | SYS_chdir
        | SYS_truncate | SYS_mkdir | SYS_rmdir | SYS_unlink | SYS_readlink | SYS_chmod
        | SYS_chown | SYS_lchown | SYS_utime | SYS_utimes | SYS_mknod | SYS_setxattr
        | SYS_lsetxattr | SYS_getxattr | SYS_lgetxattr | SYS_listxattr | SYS_llistxattr => &[0],
        SYS_openat
        | SYS_openat2
        | SYS_newfstatat
        | SYS_statx
        | SYS_faccessat
        | SYS_faccessat2
        | SYS_mkdirat
        | SYS_mknodat
        | SYS_unlinkat
        | SYS_readlinkat
        | SYS_fchmodat
        | SYS_fchmodat2
        | SYS_fchownat
        | SYS_futimesat
        | SYS_utimensat
        | SYS_inotify_add_watch => &[1],
        SYS_rename | SYS_link | SYS_symlink => &[0, 1],
        SYS_symlinkat => &[0, 2],
        SYS_renameat | SYS_renameat2 | SYS_linkat => &[1, 3],
        _ => &[],
    }
}

/// `path` with `to` in place of its first components `from`, if it starts with those.
fn moved(path: &Path, from: &Path, to: &Path) -> Option<PathBuf> {
    let rest = path.as_os_str().as_bytes().strip_prefix(from.as_os_str().as_bytes())?;
    let joined = || OsStr::from_bytes(&[to.as_os_str().as_bytes(), rest].concat()).into();
    matches!(rest.first(), None | Some(b'/')).then(joined)
}

impl FileCalls<'_> {
    /// A path to the disk that is the same in every job. Symbolic links lead through it.
    fn portable_root(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.session.addresses.disk_descriptor).into()
    }

    /// A real `path`, as the process knows it.
    pub(super) fn shown_path(&self, path: PathBuf) -> PathBuf {
        let (root, disk) = (&self.observer.directory.root, Path::new(DISK_PATH));
        moved(&path, root, disk)
            .or_else(|| moved(&path, &self.portable_root(), disk))
            .unwrap_or(path)
    }

    /// Puts real paths into the current call. Answers it, and says so, if it asks for a path.
    pub(super) fn serve_path_call(&self, lockstep: &mut Lockstep) -> io::Result<bool> {
        let own_id = lockstep.id().thread(0);
        let thread = lockstep.thread();
        let (number, arguments) = (thread.number(), thread.arguments());
        for (slot, &index) in (0..).zip(path_arguments(number)) {
            if thread.peek(arguments[index]) != Some(b'/') {
                continue;
            }
            let Ok(path) = thread.tracee().string(usize::try_from(arguments[index]).unwrap_or(0))
            else {
                continue;
            };
            if path == Path::new(HIDDEN_PATH) {
                thread.fail(libc::ENOENT);
                return Ok(true);
            }
            let is_link_content =
                index == 0 && matches!(number, libc::SYS_symlink | libc::SYS_symlinkat);
            let root = if is_link_content {
                self.portable_root()
            } else {
                self.observer.directory.root.clone()
            };
            let real = moved(&path, Path::new(DISK_PATH), &root).or_else(|| {
                moved(&path, format!("/proc/{own_id}").as_ref(), Path::new("/proc/self"))
            });
            if let Some(real) = real {
                self.replace_bytes(
                    thread,
                    index,
                    slot,
                    &[real.as_os_str().as_bytes(), &[0]].concat(),
                )?;
            }
        }
        match number {
            libc::SYS_getcwd => self.tell_directory(thread),
            libc::SYS_readlink => self.tell_link(thread, 1)?,
            libc::SYS_readlinkat => self.tell_link(thread, 2)?,
            libc::SYS_bind | libc::SYS_connect => return self.move_socket(thread).map(|()| false),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Has the argument `index` point to `bytes`, in the process's buffer number `slot`.
    fn replace_bytes(
        &self,
        thread: &mut Thread,
        index: usize,
        slot: u64,
        bytes: &[u8],
    ) -> io::Result<()> {
        let buffer = self.session.addresses.path_buffers + slot * PATH_BUFFER_LEN as u64;
        thread.write(buffer, &bytes[..bytes.len().min(PATH_BUFFER_LEN)])?;
        thread.replace_argument(index, buffer);
        Ok(())
    }

    fn tell_directory(&self, thread: &mut Thread) {
        let [buffer, room, ..] = thread.arguments();
        let path = self.shown_path(thread.tracee().proc("cwd").read_link().unwrap_or_default());
        let bytes = [path.as_os_str().as_bytes(), &[0]].concat();
        match bytes.len() as u64 {
            len if len > room => thread.fail(libc::ERANGE),
            _ if thread.write(buffer, &bytes).is_err() => thread.fail(libc::EFAULT),
            len => thread.answer(len.cast_signed()),
        }
    }

    /// Serves a `readlink` whose buffer is the argument `index`.
    fn tell_link(&self, thread: &mut Thread, index: usize) -> io::Result<()> {
        let (buffer, room) =
            (thread.arguments()[index], usize::try_from(thread.int(index + 1)).unwrap_or(0));
        // The real content goes to a buffer of ours, so that none of it stays in the program's.
        self.replace_bytes(thread, index, 1, &[0])?;
        thread.replace_argument(index + 1, PATH_BUFFER_LEN as u64);
        let ours = thread.arguments()[index];
        let Ok(len) = usize::try_from(thread.complete()?) else { return Ok(()) };
        let mut content = vec![0; len];
        thread.read(ours, &mut content)?;
        let shown = self.shown_path(OsStr::from_bytes(&content).into());
        let bytes = shown.as_os_str().as_bytes();
        let bytes = &bytes[..bytes.len().min(room)];
        match thread.write(buffer, bytes) {
            Ok(()) => thread.answer((bytes.len() as u64).cast_signed()),
            Err(_) => thread.fail(libc::EFAULT),
        }
        Ok(())
    }

    /// Puts the real path into the address of a Unix socket.
    fn move_socket(&self, thread: &mut Thread) -> io::Result<()> {
        let len = usize::try_from(thread.int(2)).unwrap_or(0).min(size_of::<libc::sockaddr_un>());
        let address = thread.tracee().readable(thread.arguments()[1], len);
        let Some((family, path)) = address.split_first_chunk::<2>() else { return Ok(()) };
        let path = OsStr::from_bytes(path.split(|&byte| byte == 0).next().unwrap_or_default());
        let is_unix = i32::from(u16::from_ne_bytes(*family)) == libc::AF_UNIX;
        if let Some(real) =
            moved(path.as_ref(), DISK_PATH.as_ref(), &self.portable_root()).filter(|_| is_unix)
        {
            let address = [family, real.as_os_str().as_bytes(), &[0]].concat();
            self.replace_bytes(thread, 1, 0, &address)?;
            thread.replace_argument(2, address.len() as u64);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_components_are_replaced_and_the_rest_is_kept_as_it_is() {
        let moved = |path: &str| moved(path.as_ref(), "/wreckon".as_ref(), "/real".as_ref());
        let text = |path| moved(path).map(|path| path.to_string_lossy().into_owned());
        assert_eq!(text("/wreckon").as_deref(), Some("/real"));
        assert_eq!(text("/wreckon/a/./b/").as_deref(), Some("/real/a/./b/"));
        assert_eq!(text("/wreckonings"), None);
        assert_eq!(text("wreckon/a"), None);
    }
}
