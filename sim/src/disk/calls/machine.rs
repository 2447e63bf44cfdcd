//! A running computer: a disk, one process's open files, and the trace of its calls.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use wreckon::vfs::OpenOptions;

use super::trace::{CallSite, Event, EventDetail, EventKind};
use crate::choice::choices::Choices;
use crate::choice::dice::Dice;
use crate::choice::entropy::seeded_bytes;
use crate::choice::key::Position;
use crate::disk::call::Call;
use crate::disk::errno::Errno;
use crate::disk::faults::injector::FaultInjector;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskChange, DiskState};

/// An open file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Fd(u64);

/// An advisory lock on a whole file, as `flock` takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LockMode {
    Shared,
    Exclusive,
}

/// What the machine knows about one [`Fd`].
#[derive(Debug)]
pub(crate) struct OpenHandle {
    pub(crate) ino: Ino,
    /// The path that the trace shows for it. A rename updates it.
    pub(crate) path: Arc<Path>,
    pub(crate) options: OpenOptions,
    pub(crate) lock: Option<LockMode>,
    /// How many of the file's failed syncs have been reported through this handle.
    pub(crate) errors_reported: u32,
    /// A read or a write that stops early has moved a multiple of so many bytes.
    pub(crate) unit: u64,
}

/// A sync that the disk skips or adds, without any change to the program. Experiments use these to
/// find which sync is missing, and audits to find which are not needed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum SyncOverride {
    /// Syncs at this site do nothing.
    SkipSync(CallSite),
    /// Each call of this kind at this site is followed by a sync of what it touched.
    SyncAfter(CallSite, Call),
    /// Each such call, even one that fails, is followed by a sync of this file or directory.
    SyncPathAfter(CallSite, Call, Arc<Path>),
}

/// A limit of the simulator that the process ran into.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LimitExceeded {
    Calls(u32),
    Bytes(u64),
    /// A real process computed for so long that a clock called it hung.
    Time,
    /// A real process did something that cannot be simulated, which this sentence tells.
    Unsupported(Arc<str>),
}

/// A disk, with what the one process that is using it has open there.
#[derive(Debug)]
pub(crate) struct MountedDisk {
    pub(crate) state: DiskState,
    pub(crate) injector: FaultInjector,
    pub(crate) sync_overrides: Arc<[SyncOverride]>,
    pub(crate) handles: BTreeMap<Fd, OpenHandle>,
    /// The number of the running process. Calls that carry an earlier number fail.
    pub(crate) process: u32,
    /// How many bytes the process has been charged against the write limit.
    pub(crate) written: u64,
    /// The size of the disk in pages, if it has one.
    pub(crate) capacity: Option<u64>,
    /// Whether the process has `open_dir`, once that is decided.
    pub(crate) has_open_dir: Option<bool>,
    handles_opened: u64,
}

/// What belongs to a run and to no disk: its decisions, its trace, and how far it has come.
#[derive(Debug)]
pub(crate) struct RunState {
    pub(crate) choices: Choices,
    pub(crate) trace: Vec<Event>,
    /// The position of the last event.
    pub(crate) position: Position,
    /// The thread that is running.
    pub(crate) thread: u32,
    /// The kinds of fault that have struck this process.
    pub(crate) struck: Faults,
    /// The first limit that the process ran into.
    pub(crate) exceeded: Option<LimitExceeded>,
    /// How long the trace was when a slow call was last under way.
    pub(crate) slow_at: Option<usize>,
    /// How often the current step has asked for random bytes.
    random_calls: u64,
    /// How many [`Dice`] draws the current step has made.
    draws: u64,
}

impl RunState {
    pub(crate) fn begin_step(&mut self, step: u32) {
        self.position = Position::at(self.position.round, step);
        (self.random_calls, self.draws) = (0, 0);
    }

    /// The dice from which the workload draws during the current step.
    pub(crate) fn dice(&mut self) -> Dice<'_> {
        Dice::new(&mut self.choices, Position { call: 0, ..self.position }, &mut self.draws)
    }

    pub(crate) fn random(&mut self, buf: &mut [u8]) {
        self.random_calls += 1;
        seeded_bytes(
            self.choices.seed(),
            Position { call: 0, ..self.position },
            self.random_calls,
            buf,
        );
    }
}

/// A run on a disk.
#[derive(Debug)]
pub(crate) struct Machine {
    pub(crate) disk: MountedDisk,
    pub(crate) run: RunState,
}

impl Machine {
    /// A machine on which the process of `round` is about to start.
    pub(crate) fn new(state: DiskState, choices: Choices, round: u32) -> Self {
        let disk = MountedDisk {
            state,
            injector: FaultInjector::NONE,
            sync_overrides: Arc::default(),
            handles: BTreeMap::new(),
            process: 0,
            written: 0,
            capacity: None,
            has_open_dir: None,
            handles_opened: 0,
        };
        let run = RunState {
            choices,
            trace: Vec::with_capacity(128),
            position: Position::at(round, 0),
            thread: 0,
            struck: Faults::NONE,
            exceeded: None,
            slow_at: None,
            random_calls: 0,
            draws: 0,
        };
        Self { disk, run }
    }

    pub(crate) fn position(&self) -> Position {
        self.run.position
    }

    /// Ends the process: its handles fail from now on, and its locks are gone.
    pub(crate) fn end_process(&mut self) {
        self.disk.process += 1;
        self.disk.handles.clear();
        self.disk.written = 0;
    }

    pub(crate) fn add_handle(&mut self, ino: Ino, path: Arc<Path>, options: OpenOptions) -> Fd {
        let file = self.disk.state.file(ino);
        // Linux reports an old error to a new handle only if it has not been reported to any other.
        let errors_reported = file.errors - u32::from(file.error_unreported);
        self.disk.handles_opened += 1;
        let fd = Fd(self.disk.handles_opened);
        self.disk
            .handles
            .insert(fd, OpenHandle { ino, path, options, lock: None, errors_reported, unit: 1 });
        fd
    }

    pub(crate) fn close(&mut self, fd: Fd) {
        self.disk.handles.remove(&fd);
    }

    /// An event at the current position, not yet recorded.
    #[inline]
    pub(crate) fn event(&self, site: CallSite, what: EventKind, path: Option<Arc<Path>>) -> Event {
        let (position, thread, detail) = (self.run.position, self.run.thread, EventDetail::None);
        let (error, fault, change) = (None, None, None);
        let (unsynced, joined) = (false, false);
        Event {
            position,
            site,
            what,
            path,
            detail,
            error,
            fault,
            change,
            unsynced,
            joined,
            thread,
            stack: 0,
            interruptible: false,
        }
    }

    /// Moves on to the position of the next event, and notes if that passes the call limit.
    #[inline]
    pub(crate) fn next_position(&mut self) -> Position {
        self.run.position.call += 1;
        if self.run.position.call > self.disk.state.settings.call_limit {
            self.run
                .exceeded
                .get_or_insert(LimitExceeded::Calls(self.disk.state.settings.call_limit));
        }
        if self.run.position.call == u32::MAX {
            self.run.begin_step(self.run.position.step + 1);
        }
        self.run.position
    }

    /// Applies an event's change and adds it to the trace.
    #[inline]
    pub(crate) fn record(&mut self, mut event: Event) {
        if let Some(change) = &event.change {
            self.disk.state.apply(change);
        }
        if let Some(fault) = event.fault {
            self.run.struck = self.run.struck | fault;
        }
        event.unsynced = self.disk.state.has_unsynced();
        // The write limit bounds only the events that change the disk. Once a limit is passed the
        // others are dropped, or a process that loops could fill memory with them.
        if event.change.is_some() || self.run.exceeded.is_none() {
            self.run.trace.push(event);
        }
    }

    /// Records an event that is not a call, such as an acknowledgement.
    pub(crate) fn note(&mut self, site: CallSite, what: EventKind, text: Option<Arc<str>>) {
        self.next_position();
        let detail = text.map_or(EventDetail::None, EventDetail::Text);
        self.record(Event { detail, ..self.event(site, what, None) });
    }

    /// Records that time passes, in the words of `text`. Only a `fault` gives that a position.
    pub(crate) fn note_wait(&mut self, site: CallSite, text: &str, fault: Option<Fault>) {
        if fault.is_some() {
            self.next_position();
        }
        let detail = EventDetail::Text(text.into());
        self.record(Event { detail, fault, ..self.event(site, EventKind::Wait, None) });
    }

    /// Makes one call. `body` fills in the event; its change is applied even if the call fails.
    pub(crate) fn call<T>(
        &mut self,
        site: CallSite,
        call: Call,
        path: Arc<Path>,
        body: impl FnOnce(&mut Self, &mut Event) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        self.next_position();
        let mut event = self.event(site, EventKind::Call(call), Some(path));
        let result = body(self, &mut event);
        event.error = result.as_ref().err().copied();
        let extra =
            if self.disk.sync_overrides.is_empty() { None } else { self.added_sync(&event) };
        self.record(event);
        if let Some(sync) = extra {
            self.record(sync);
        }
        result
    }

    /// The sync that a [`SyncOverride::SyncAfter`] puts after `event`. It shares the event's
    /// position, so that later calls keep their positions and thus their saved decisions.
    fn added_sync(&self, event: &Event) -> Option<Event> {
        let EventKind::Call(call) = event.what else { return None };
        let (ino, path) = self.disk.sync_overrides.iter().find_map(|added| match added {
            SyncOverride::SyncAfter(site, after) if (site, *after) == (&event.site, call) => {
                Some((self.touched_by(event)?, event.path.clone()))
            }
            SyncOverride::SyncPathAfter(site, after, path)
                if (site, *after) == (&event.site, call) =>
            {
                Some((self.disk.state.find(path).ok()?, Some(path.clone())))
            }
            _ => None,
        })?;
        let call = if self.disk.state.node(ino).is_dir() { Call::SyncDir } else { Call::Sync };
        let sync = self.event(CallSite::None, EventKind::Call(call), path);
        Some(Event { change: Some(DiskChange::Sync(ino, self.run.position)), ..sync })
    }

    /// The file that a successful call changed or opened, or the directory in which it did.
    fn touched_by(&self, event: &Event) -> Option<Ino> {
        match &event.change {
            _ if event.error.is_some() => None,
            Some(DiskChange::Create(_, Some(name)) | DiskChange::Name(name)) => {
                // For a rename this is the old directory, whose sync also lands the new name.
                Some(name.entries().next()?.dir)
            }
            Some(DiskChange::Edit(ino, _) | DiskChange::Reserve(ino, ..)) => Some(*ino),
            None if event.what == EventKind::Call(Call::Open) => {
                Some(self.disk.handles.last_key_value()?.1.ino)
            }
            _ => None,
        }
    }

    /// Counts `bytes` of memory against the write limit.
    #[inline]
    pub(crate) fn charge(&mut self, bytes: u64) -> Result<(), Errno> {
        let limit = self.disk.state.settings.write_limit;
        if self.disk.written.saturating_add(bytes) > limit {
            self.run.exceeded.get_or_insert(LimitExceeded::Bytes(limit));
            return Err(Errno::WriteLimit(limit));
        }
        self.disk.written += bytes;
        Ok(())
    }

    /// How many pages the files that have a name or a handle take up.
    pub(crate) fn pages_used(&self) -> u64 {
        let named = self.disk.state.files().into_iter().map(|(_, ino)| ino);
        let all = named.chain(self.disk.handles.values().map(|handle| handle.ino));
        let all: std::collections::BTreeSet<_> = all.collect();
        all.into_iter()
            .map(|ino| self.disk.state.file(ino).pages_used(self.disk.state.geometry()))
            .sum()
    }

    pub(crate) fn pages_free(&self) -> u64 {
        self.disk.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.pages_used()))
    }
}
