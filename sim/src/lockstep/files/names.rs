//! Puts the kernel's names into a call, in place of those that the process knows.
//!
//! Programs store absolute paths in their files, and each job's directory is somewhere else. A mount
//! namespace would hide that, but many systems allow one only to root. So a process is told that it
//! is in `/wreckon`, and each path that it passes from there is replaced by the real one. The same
//! goes for its directory for temporary files, and for the ids of its threads.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{FileCalls, PATH_BUFFER_LEN};
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::{Thread, argument_of};
use crate::supervisor::scratch::{copy_all, remove_all};

/// The path by which every process knows its disk.
const DISK_PATH: &str = "/wreckon";
/// The same for its directory for temporary files, which no other process shares.
pub(crate) const TEMPORARY_PATH: &str = "/wreckon-tmp";
/// From this file the standard library would learn the machine's quota of cores.
const HIDDEN_PATH: &str = "/proc/self/cgroup";

/// How the address of a Unix socket starts.
pub(super) const UNIX_FAMILY: [u8; 2] = 1_u16.to_ne_bytes();

/// An argument, by its index, that names something otherwise than the kernel does.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Name {
    Path(usize),
    /// A path that is stored in a symbolic link, and so must not depend on the job.
    LinkContent(usize),
    /// The address of a socket, which the next argument has the length of.
    Address(usize),
    /// A `msghdr`, which may have such an address.
    Message(usize),
    /// The id of a process or a thread.
    Id(usize),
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

    /// The real directory for its temporary files.
    pub(super) fn temporary_root(&self) -> PathBuf {
        self.observer.directory.root.with_extension("tmp")
    }

    /// A real `path`, as the process knows it.
    pub(super) fn shown_path(&self, path: PathBuf) -> PathBuf {
        let (root, disk) = (&self.observer.directory.root, Path::new(DISK_PATH));
        moved(&path, root, disk)
            .or_else(|| moved(&path, &self.portable_root(), disk))
            .or_else(|| moved(&path, &self.temporary_root(), TEMPORARY_PATH.as_ref()))
            .unwrap_or(path)
    }

    /// The kernel's name for an absolute `path`, if that is another. `root` leads to the disk.
    fn real_name(
        &mut self,
        lockstep: &Lockstep,
        path: &Path,
        root: &Path,
    ) -> io::Result<Option<PathBuf>> {
        let (own, first) = (self.temporary_root(), self.landmarks.temporary.clone());
        if let Some(real) =
            moved(path, TEMPORARY_PATH.as_ref(), &own).or_else(|| moved(path, &first, &own))
        {
            // Each process finds there what the code before `.native()` has left, and nothing else.
            if !std::mem::replace(&mut self.has_temporary, true) {
                remove_all(&own).and_then(|()| copy_all(&first, &own))?;
            }
            return Ok(Some(real));
        } else if !path.starts_with("/proc") {
            return Ok(moved(path, DISK_PATH.as_ref(), root));
        }
        let real_id = |part: &OsStr| {
            let number = lockstep.number_of(part.to_str()?.parse().ok()?)?;
            Some(lockstep.threads.all()[number].traced.tid().to_string().into())
        };
        let real: PathBuf =
            path.iter().map(|part| real_id(part).unwrap_or_else(|| part.to_owned())).collect();
        Ok((real != path).then_some(real))
    }

    /// Puts the kernel's names into the current call. Tells whether it has answered that instead.
    pub(crate) fn translate(
        &mut self,
        lockstep: &mut Lockstep,
        names: &[Name],
    ) -> io::Result<bool> {
        let (memory, arguments) = (**lockstep.thread(), lockstep.thread().arguments());
        for (slot, &name) in (0..).zip(names) {
            let (mut root, mut message) =
                (self.portable_root(), [0; size_of::<libc::msghdr>() / 8]);
            let (index, path) = match name {
                Name::Id(index) if translate_id(lockstep, index) => continue,
                Name::Id(_) => return Ok(true),
                Name::Path(index) => {
                    root.clone_from(&self.observer.directory.root);
                    (index, memory.string(arguments[index]).ok())
                }
                Name::LinkContent(index) => (index, memory.string(arguments[index]).ok()),
                Name::Address(index) => {
                    (index, memory.socket_path(arguments[index], arguments[index + 1]))
                }
                Name::Message(index) => {
                    message = memory.read_words(arguments[index]).unwrap_or_default();
                    (index, memory.socket_path(message[0], message[1] & u64::from(u32::MAX)))
                }
            };
            let Some(path) = path else { continue };
            if path == Path::new(HIDDEN_PATH) {
                lockstep.thread().fail(libc::ENOENT);
                return Ok(true);
            }
            let real = self.real_name(lockstep, &path, &root)?;
            let thread = lockstep.thread();
            if matches!(name, Name::Path(_)) {
                self.note_look(thread, index, real.as_ref().unwrap_or(&path));
            }
            let Some(real) = real else { continue };
            let mut bytes = [real.as_os_str().as_bytes(), &[0]].concat();
            if matches!(name, Name::Address(_) | Name::Message(_)) {
                bytes.splice(..0, UNIX_FAMILY);
            }
            let mut address = self.put(thread, slot, &bytes)?;
            if matches!(name, Name::Address(_)) {
                thread.replace_argument(index + 1, bytes.len() as u64);
            } else if matches!(name, Name::Message(_)) {
                (message[0], message[1]) = (address, bytes.len() as u64);
                address = self.put(thread, 1, message.map(u64::to_ne_bytes).as_flattened())?;
            }
            thread.replace_argument(index, address);
        }
        Ok(false)
    }

    /// Puts `bytes` into the process's buffer number `slot`, and gives its address.
    pub(super) fn put(&self, thread: &Thread, slot: u64, bytes: &[u8]) -> io::Result<u64> {
        let buffer = self.landmarks.path_buffers + slot * PATH_BUFFER_LEN as u64;
        thread.write(buffer, &bytes[..bytes.len().min(PATH_BUFFER_LEN)]).map(|()| buffer)
    }
}

/// Puts a real id into the argument `index`. No other process exists, as far as the program can
/// tell, so a call that names one fails, and this gives false.
fn translate_id(lockstep: &mut Lockstep, index: usize) -> bool {
    let id @ 1.. = lockstep.thread().int(index) else { return true };
    let real = lockstep.number_of(id).map(|number| lockstep.threads.all()[number].traced.tid());
    match real {
        Some(real) => lockstep.thread().replace_argument(index, argument_of(real)),
        None => lockstep.thread().fail(libc::ESRCH),
    }
    real.is_some()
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
