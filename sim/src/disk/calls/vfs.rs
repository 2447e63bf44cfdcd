//! The [`Vfs`] through which one process sees a [`Machine`].

use std::ffi::OsString;
use std::panic::Location;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, io};

use wreckon::vfs::{File, Fs, Metadata, OpenOptions, Vfs};

use super::machine::{Fd, LockMode, Machine};
use super::trace::CallSite;
use crate::choice::key::Position;
use crate::disk::errno::Errno;
use crate::disk::model::lookup::PathAt;
use crate::disk::model::names::Ino;

/// A machine that handles and the harness share.
#[derive(Clone)]
pub(crate) struct SharedMachine(Arc<Mutex<Machine>>);

impl fmt::Debug for SharedMachine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("simulated disk")
    }
}

/// The panic payload that unwinds a process that has made more calls than the limit allows.
#[derive(Debug)]
pub(crate) struct CallLimitHit;

/// What the harness does around each call of a process.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RunHooks {
    /// Whether to unwind out of a process that exceeds the call limit.
    pub(crate) stops_hangs: bool,
    /// Called before each call, to let another simulated thread run.
    pub(crate) switch: Option<fn()>,
}

impl SharedMachine {
    pub(crate) fn new(machine: Machine) -> Self {
        Self(Arc::new(Mutex::new(machine)))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Machine> {
        // A user's generator may panic while this lock is held, but the machine is still consistent
        // if it does.
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The machine, unless another thread has it locked.
    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, Machine>> {
        self.0.try_lock().ok()
    }

    /// The file system of the process that is running now.
    pub(crate) fn fs(&self, hooks: RunHooks) -> Fs {
        let process = self.lock().disk.process;
        let (machine, dead_calls) = (self.clone(), Arc::default());
        Fs::new(SimulatedVfs { machine, process, dir: Ino::ROOT, hooks, dead_calls })
    }
}

/// The file system of one process. Once that process has ended, every call on it fails.
#[derive(Clone, Debug)]
struct SimulatedVfs {
    machine: SharedMachine,
    /// The value that [`process`](super::machine::MountedDisk::process) has while this process runs.
    process: u32,
    /// Where its relative paths start.
    dir: Ino,
    hooks: RunHooks,
    /// Counts the calls made after the process ended, since a `Drop` might retry one for ever.
    dead_calls: Arc<AtomicU32>,
}

impl SimulatedVfs {
    fn at<'a>(&self, path: &'a Path) -> PathAt<'a> {
        PathAt { dir: self.dir, path }
    }

    /// Lets another simulated thread run, and then makes one call.
    #[track_caller]
    fn call<T>(
        &self,
        body: impl FnOnce(&mut Machine, CallSite) -> Result<T, Errno>,
    ) -> io::Result<T> {
        if let Some(switch) = self.hooks.switch {
            switch();
        }
        self.call_at_once(body)
    }

    /// Makes one call, unless the process has ended. It unwinds if the process seems to hang.
    #[track_caller]
    fn call_at_once<T>(
        &self,
        body: impl FnOnce(&mut Machine, CallSite) -> Result<T, Errno>,
    ) -> io::Result<T> {
        let mut machine = self.machine.lock();
        let limit = machine.disk.state.settings.call_limit;
        let (result, hung) = if machine.disk.process == self.process {
            let result = body(&mut machine, CallSite::here());
            (result, machine.run.position.call > limit)
        } else {
            (Err(Errno::Dead), self.dead_calls.fetch_add(1, Ordering::Relaxed) > limit)
        };
        if hung && self.hooks.stops_hangs && !std::thread::panicking() {
            drop(machine);
            std::panic::resume_unwind(Box::new(CallLimitHit));
        }
        Ok(result?)
    }

    /// Makes a sync. With simulated threads, others may run between its start and its end, and
    /// `body` is told the position of the start.
    #[track_caller]
    fn sync(
        &self,
        body: impl FnOnce(&mut Machine, CallSite, Position) -> Result<(), Errno>,
    ) -> io::Result<()> {
        let began = self.hooks.switch.map(|switch| {
            switch();
            self.machine.lock().run.position
        });
        self.call(|machine, site| {
            let began = began.unwrap_or(machine.run.position);
            body(machine, site, began)
        })
    }
}

impl Vfs for SimulatedVfs {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn File>> {
        let fd = self.call(|machine, site| machine.open(site, self.at(path), options))?;
        Ok(Box::new(OpenFile { vfs: self.clone(), fd, opened: Location::caller() }))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.call(|machine, site| machine.remove_file(site, self.at(path)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(|machine, site| machine.rename(site, self.at(from), self.at(to)))
    }

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        self.call(|machine, site| machine.hard_link(site, self.at(original), self.at(link)))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.call(|machine, site| machine.create_dir(site, self.at(path)))
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.call(|machine, site| machine.remove_dir(site, self.at(path)))
    }

    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.call(|machine, site| machine.list(site, self.at(path)))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.call(|machine, site| machine.metadata(site, self.at(path)))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.sync(|machine, site, began| machine.sync_dir(site, self.at(path), began))
    }

    fn random(&self, buf: &mut [u8]) -> io::Result<()> {
        self.machine.lock().run.random(buf);
        Ok(())
    }

    fn open_dir(&self, path: &Path) -> io::Result<Option<Arc<dyn Vfs>>> {
        // No other thread runs first, since a process without `open_dir` makes no call here.
        let dir = self.call_at_once(|machine, site| machine.open_dir(site, self.at(path)))?;
        Ok(dir.map(|dir| Arc::new(Self { dir, ..self.clone() }) as _))
    }
}

/// A [`File`] on the simulated disk.
#[derive(Debug)]
struct OpenFile {
    vfs: SimulatedVfs,
    fd: Fd,
    opened: &'static Location<'static>,
}

impl File for OpenFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.vfs
            .call(|machine, site| machine.read(site.or_opened(self.opened), self.fd, buf, offset))
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.vfs
            .call(|machine, site| machine.write(site.or_opened(self.opened), self.fd, buf, offset))
    }

    fn len(&self) -> io::Result<u64> {
        self.vfs.call(|machine, site| machine.len(site, self.fd))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.vfs.call(|machine, site| machine.set_len(site, self.fd, len))
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        self.vfs.call(|machine, site| machine.allocate(site, self.fd, offset, len))
    }

    fn sync_data(&self) -> io::Result<()> {
        self.vfs.sync(|machine, site, began| machine.sync(site, self.fd, began))
    }

    fn sync_all(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn try_lock(&self) -> io::Result<()> {
        self.vfs.call(|machine, site| machine.lock(site, self.fd, Some(LockMode::Exclusive)))
    }

    fn try_lock_shared(&self) -> io::Result<()> {
        self.vfs.call(|machine, site| machine.lock(site, self.fd, Some(LockMode::Shared)))
    }

    fn unlock(&self) -> io::Result<()> {
        self.vfs.call(|machine, site| machine.lock(site, self.fd, None))
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.vfs.machine.lock().close(self.fd);
    }
}
