//! A simulated disk under a test's direct control.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};

use wreckon::vfs::Fs;

use super::image::Image;
use crate::choice::choices::Choices;
use crate::choice::key::Position;
use crate::choice::seed::Seed;
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::{EventDetail, EventKind};
use crate::disk::calls::vfs::{RunHooks, SharedMachine};
use crate::disk::faults::injection::Injection;
use crate::disk::faults::injector::FaultInjector;
use crate::disk::faults::kinds::Faults;
use crate::disk::model::state::{DiskChange, DiskState};
use crate::disk::settings::DiskSettings;

/// A simulated disk for tests written by hand. Nothing goes wrong on it until the test says so.
///
/// ```
/// use wreckon_sim::disk::Disk;
///
/// let disk = Disk::new();
/// let file = disk.fs().create("notes")?;
/// file.write_all_at(b"remember", 0)?;
/// file.sync_data()?;
/// assert_eq!(disk.unsynced().len(), 1, "the name is not durable");
///
/// disk.lose_unsynced();
/// assert!(!disk.fs().exists("notes")?);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Disk(SharedMachine);

/// A change that a power loss could still take.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unsynced {
    /// What was called.
    pub call: Call,
    /// The path that it was called on.
    pub path: PathBuf,
    /// For a write, its bytes.
    pub bytes: Option<Range<u64>>,
    /// The file and line of the call.
    pub site: String,
}

impl Default for Disk {
    fn default() -> Self {
        Self::new()
    }
}

impl Disk {
    /// An empty disk with the default settings.
    #[must_use]
    pub fn new() -> Self {
        Self::with(DiskSettings::new())
    }

    /// An empty disk.
    #[must_use]
    pub fn with(settings: DiskSettings) -> Self {
        Self::boot(&Image { state: DiskState::new(settings), round: 0 })
    }

    /// A disk that starts as `image`. What is unsynced there still is.
    #[must_use]
    pub fn boot(image: &Image) -> Self {
        let mut machine = Machine::new(image.state.clone(), Choices::default(), image.round + 1);
        machine.disk.has_open_dir = Some(true);
        Self(SharedMachine::new(machine))
    }

    /// The file system of the current process. After a crash, it and its files fail every call:
    /// ask for a new one.
    #[must_use]
    pub fn fs(&self) -> Fs {
        self.0.fs(RunHooks::default())
    }

    /// Makes some future calls go wrong. Injections outlast crashes.
    pub fn inject(&self, injection: Injection) {
        self.0.lock().disk.injector.injections.push(injection);
    }

    /// Shrinks the disk so that only `free` more bytes fit, counted in whole pages. Removing and
    /// truncating files frees space.
    pub fn fill(&self, free: u64) {
        let mut machine = self.0.lock();
        machine.disk.capacity =
            Some(machine.pages_used() + free / machine.disk.state.geometry().page());
    }

    /// Removes all injections, and the limit set by [`fill`](Self::fill).
    pub fn heal(&self) {
        let mut machine = self.0.lock();
        machine.disk.injector = FaultInjector::NONE;
        machine.disk.capacity = None;
    }

    /// Flips `bit` (0 to 7) of the byte at `offset` on the media.
    ///
    /// # Errors
    ///
    /// If there is no such file, or the media does not hold that byte yet.
    pub fn flip(&self, path: impl AsRef<Path>, offset: u64, bit: u8) -> io::Result<()> {
        let state = &mut self.0.lock().disk.state;
        let ino = state.find_file(path.as_ref())?;
        let len = state.file(ino).media.len;
        if offset >= len || bit > 7 {
            let reason = format!("no bit {bit} of byte {offset} among the {len} durable bytes");
            return Err(io::Error::new(ErrorKind::InvalidInput, reason));
        }
        state.flip(ino, offset, bit);
        Ok(())
    }

    /// Drops every clean page from the cache, so that what a failed sync never wrote stops
    /// reading as if it had.
    pub fn evict(&self) {
        let state = &mut self.0.lock().disk.state;
        for ino in state.unsettled.clone() {
            for page in state.file(ino).unwritten(0..u64::MAX).collect::<Vec<_>>() {
                state.apply(&DiskChange::Evict(ino, page));
            }
        }
    }

    /// The changes made through this disk that a power loss could still take, oldest first.
    #[must_use]
    pub fn unsynced(&self) -> Vec<Unsynced> {
        let machine = self.0.lock();
        let state = &machine.disk.state;
        let edits = state.unsettled.iter().flat_map(|&ino| &state.file(ino).pending);
        let positions =
            edits.map(|edit| edit.position).chain(state.names.iter().map(|name| name.position));
        let found = positions.filter_map(|position| {
            let after = machine.run.trace.partition_point(|event| event.position <= position);
            let event =
                machine.run.trace[..after].last().filter(|event| event.position == position)?;
            let EventKind::Call(call) = event.what else { return None };
            let bytes = if let EventDetail::Range(bytes) = &event.detail {
                Some(bytes.clone())
            } else {
                None
            };
            let (path, site) = (event.path.as_deref()?.to_owned(), event.site.to_string());
            Some((position, Unsynced { call, path, bytes, site }))
        });
        found.collect::<BTreeMap<_, _>>().into_values().collect()
    }

    /// The disk and its cache as they are now.
    #[must_use]
    pub fn snapshot(&self) -> Image {
        let machine = self.0.lock();
        Image { state: machine.disk.state.clone(), round: machine.run.position.round }
    }

    /// Ends the process and starts the next, on `state` if one is given.
    fn restart(&self, state: Option<DiskState>) {
        let mut machine = self.0.lock();
        machine.end_process();
        machine.run.position = Position::at(machine.run.position.round + 1, 0);
        (machine.disk.injector.owed, machine.run.exceeded) = (None, None);
        if let Some(state) = state {
            machine.disk.state = state;
        }
        if !machine.disk.state.has_unsynced() {
            machine.run.trace.clear();
        }
    }

    /// Kills the process. The page cache stays, and what was unsynced still is.
    pub fn kill(&self) {
        self.restart(None);
    }

    /// Crashes into the image that [`Image::crash`] gives.
    pub fn crash(&self, faults: impl Into<Faults>, seed: impl Into<Seed>) {
        self.restart(Some(self.snapshot().crash(faults, seed).state));
    }

    /// Cuts the power, and loses every unsynced change.
    pub fn lose_unsynced(&self) {
        let mut state = self.snapshot().state;
        state.land_names(&vec![false; state.names.len()]);
        for ino in std::mem::take(&mut state.unsettled) {
            state.file_mut(ino).revert();
        }
        self.restart(Some(state));
    }
}

impl Image {
    /// The contents of a file.
    ///
    /// # Errors
    ///
    /// If there is no file at `path`, or it does not fit in memory.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        Disk::boot(self).fs().read(path)
    }
}
