//! The calls that give a path. The process is told the [name](super::names) that it knows.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::names::UNIX_FAMILY;
use super::{FileCalls, PATH_BUFFER_LEN};
use crate::disk::calls::machine::Machine;
use crate::lockstep::answers::waiting::forward;
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::supervisor::arch::sys;

impl FileCalls {
    pub(crate) fn tell_directory(&mut self, lockstep: &mut Lockstep, _: &mut Machine) -> Answered {
        let thread = lockstep.thread();
        let [buffer, room, ..] = thread.arguments();
        let path = self.shown_path(thread.proc("cwd").read_link().unwrap_or_default());
        let bytes = [path.as_os_str().as_bytes(), &[0]].concat();
        match bytes.len() as u64 {
            _ if thread.proc("cwd").metadata()?.nlink() == 0 => thread.fail(libc::ENOENT),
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
        let [process, own] =
            [0, lockstep.threads.current_number()].map(|it| lockstep.id().thread(it));
        let thread = lockstep.thread();
        let link = thread.arguments()[AT - 1];
        let (buffer, room) =
            (thread.arguments()[AT], usize::try_from(thread.int(AT + 1)).unwrap_or(0));
        if thread.int(AT + 1) <= 0 {
            return Ok(thread.complete().map(drop)?);
        }
        // The real content goes to a buffer of ours, so that none of it stays in the program's.
        thread.replace_argument(AT, self.put(thread, 1, &[0])?);
        thread.replace_argument(AT + 1, PATH_BUFFER_LEN as u64);
        let ours = thread.arguments()[AT];
        let Ok(len) = usize::try_from(thread.complete()?) else { return Ok(()) };
        let real = PathBuf::from(OsStr::from_bytes(&thread.readable(ours, len)));
        let is_of_proc = thread.string(link).is_ok_and(|it| it.starts_with("/proc"));
        let shown = match real.to_str().filter(|_| is_of_proc) {
            Some(text) if text == thread.process.to_string() => process.to_string().into(),
            Some(text) if text == format!("{}/task/{}", thread.process, thread.tid()) => {
                format!("{process}/task/{own}").into()
            }
            _ => self.shown_path(real),
        };
        let bytes = shown.as_os_str().as_bytes();
        let bytes = &bytes[..bytes.len().min(room)];
        thread.write(buffer, bytes)?;
        thread.answer((bytes.len() as u64).cast_signed());
        Ok(())
    }

    /// Answers a call that puts the address of a socket where the argument `AT` says.
    pub(crate) fn tell_address<const AT: usize>(
        &mut self,
        lockstep: &mut Lockstep,
        _: &mut Machine,
    ) -> Answered {
        let thread = lockstep.thread();
        let (memory, arguments) = (**thread, thread.arguments());
        let (address, len_at) = match thread.number() {
            sys::SYS_recvmsg => (memory.read_words::<1>(arguments[AT])?[0], arguments[AT] + 8),
            _ => (arguments[AT], arguments[AT + 1]),
        };
        let room = memory.read_u32(len_at).unwrap_or(0);
        if forward(lockstep)? < Some(0) || address == 0 {
            return Ok(());
        }
        let len = memory.read_u32(len_at)?;
        let Some(real) = memory.socket_path(address, len.into()).filter(|_| len <= room) else {
            return Ok(());
        };
        let mut bytes = [&UNIX_FAMILY, self.shown_path(real).as_os_str().as_bytes(), &[0]].concat();
        memory.write(len_at, &u32::try_from(bytes.len()).unwrap_or(len).min(len).to_ne_bytes())?;
        // What it is shown is no longer than the real one.
        bytes.resize(len as usize, 0);
        Ok(memory.write(address, &bytes)?)
    }
}
