//! Gives the disk the same absolute path in every process, job and run.
//!
//! Programs store absolute paths in their files, and each job's directory is somewhere else. A mount
//! namespace would hide that, but many systems allow one only to root. So a process is told that it
//! is in `/wreckon`, and each path that it passes from there is replaced by the real one.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{FileCalls, PATH_BUFFER_LEN};
use crate::disk::calls::machine::Machine;
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::Thread;

/// The path by which every process knows its disk.
const DISK_PATH: &str = "/wreckon";
/// From this file the standard library would learn the machine's quota of cores.
const HIDDEN_PATH: &str = "/proc/self/cgroup";

/// An argument, by its index, that names something otherwise than the kernel does.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Name {
    Path(usize),
    /// A path that is stored in a symbolic link, and so must not depend on the job.
    LinkContent(usize),
    /// The address of a socket, which the next argument has the length of.
    Address(usize),
}

/// `path` with `to` in place of its first components `from`, if it starts with those.
fn moved(path: &Path, from: &Path, to: &Path) -> Option<PathBuf> {
    let rest = path.as_os_str().as_bytes().strip_prefix(from.as_os_str().as_bytes())?;
    let joined = || OsStr::from_bytes(&[to.as_os_str().as_bytes(), rest].concat()).into();
    matches!(rest.first(), None | Some(b'/')).then(joined)
}

impl FileCalls {
    /// A path to the disk that is the same in every job. Symbolic links lead through it.
    fn portable_root(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.landmarks.disk_descriptor).into()
    }

    /// A real `path`, as the process knows it.
    pub(super) fn shown_path(&self, path: PathBuf) -> PathBuf {
        let (root, disk) = (&self.observer.directory.root, Path::new(DISK_PATH));
        moved(&path, root, disk)
            .or_else(|| moved(&path, &self.portable_root(), disk))
            .unwrap_or(path)
    }

    /// Puts the kernel's names into the current call. Tells whether it has answered that instead.
    pub(crate) fn translate(&self, lockstep: &mut Lockstep, names: &[Name]) -> io::Result<bool> {
        let own_entry = lockstep.id().thread(0);
        let thread = lockstep.thread();
        let arguments = thread.arguments();
        for (slot, &name) in (0..).zip(names) {
            let (Name::Path(index) | Name::LinkContent(index) | Name::Address(index)) = name;
            let (path, root) = match name {
                Name::Path(_) => {
                    (thread.string(arguments[index]).ok(), self.observer.directory.root.clone())
                }
                Name::LinkContent(_) => {
                    (thread.string(arguments[index]).ok(), self.portable_root())
                }
                Name::Address(_) => (
                    thread.socket_path(arguments[index], arguments[index + 1]),
                    self.portable_root(),
                ),
            };
            let Some(path) = path.filter(|path| path.is_absolute()) else { continue };
            if path == Path::new(HIDDEN_PATH) {
                thread.fail(libc::ENOENT);
                return Ok(true);
            }
            let real = moved(&path, Path::new(DISK_PATH), &root).or_else(|| {
                moved(&path, format!("/proc/{own_entry}").as_ref(), Path::new("/proc/self"))
            });
            let Some(real) = real else { continue };
            let mut bytes = [real.as_os_str().as_bytes(), &[0]].concat();
            if matches!(name, Name::Address(_)) {
                bytes.splice(..0, libc::AF_UNIX.to_ne_bytes().into_iter().take(2));
                thread.replace_argument(index + 1, bytes.len() as u64);
            }
            self.replace_bytes(thread, index, slot, &bytes)?;
        }
        Ok(false)
    }

    /// Has the argument `index` point to `bytes`, in the process's buffer number `slot`.
    fn replace_bytes(
        &self,
        thread: &mut Thread,
        index: usize,
        slot: u64,
        bytes: &[u8],
    ) -> io::Result<()> {
        let buffer = self.landmarks.path_buffers + slot * PATH_BUFFER_LEN as u64;
        thread.write(buffer, &bytes[..bytes.len().min(PATH_BUFFER_LEN)])?;
        thread.replace_argument(index, buffer);
        Ok(())
    }

    pub(crate) fn tell_directory(&mut self, lockstep: &mut Lockstep, _: &mut Machine) -> Answered {
        let thread = lockstep.thread();
        let [buffer, room, ..] = thread.arguments();
        let path = self.shown_path(thread.proc("cwd").read_link().unwrap_or_default());
        let bytes = [path.as_os_str().as_bytes(), &[0]].concat();
        match bytes.len() as u64 {
            len if len > room => thread.fail(libc::ERANGE),
            len => thread.write(buffer, &bytes).map(|()| thread.answer(len.cast_signed()))?,
        }
        Ok(())
    }

    /// Answers a `readlink` whose buffer is the argument `AT`.
    pub(crate) fn tell_link<const AT: usize>(
        &mut self,
        lockstep: &mut Lockstep,
        _: &mut Machine,
    ) -> Answered {
        let thread = lockstep.thread();
        let (buffer, room) =
            (thread.arguments()[AT], usize::try_from(thread.int(AT + 1)).unwrap_or(0));
        // The real content goes to a buffer of ours, so that none of it stays in the program's.
        self.replace_bytes(thread, AT, 1, &[0])?;
        thread.replace_argument(AT + 1, PATH_BUFFER_LEN as u64);
        let ours = thread.arguments()[AT];
        let Ok(len) = usize::try_from(thread.complete()?) else { return Ok(()) };
        let shown = self.shown_path(OsStr::from_bytes(&thread.readable(ours, len)).into());
        let bytes = shown.as_os_str().as_bytes();
        let bytes = &bytes[..bytes.len().min(room)];
        thread.write(buffer, bytes)?;
        thread.answer((bytes.len() as u64).cast_signed());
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
