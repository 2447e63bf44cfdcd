//! A running computer: a disk, one process's open files, and the trace of its calls.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use wreckon::vfs::OpenOptions;

use super::errno::Errno;
use super::trace::{CallSite, Event, EventDetail, EventKind};
use crate::choice::choices::Choices;
use crate::choice::dice::Dice;
use crate::choice::entropy::seeded_bytes;
use crate::choice::key::Position;
use crate::disk::call::Call;
use crate::disk::faults::injector::FaultInjector;
use crate::disk::faults::kinds::Faults;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskChange, DiskState};

/// An open file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Fd(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lock {
    Shared,
    Exclusive,
}

#[derive(Debug)]
pub(crate) struct OpenHandle {
    pub(crate) ino: Ino,
    /// Its name for the trace, kept up with renames.
    pub(crate) path: Arc<Path>,
    pub(crate) options: OpenOptions,
    pub(crate) lock: Option<Lock>,
    /// How many of the file's failed syncs it has been told of.
    pub(crate) errors_told: u32,
}

/// An experiment on a program, made through the disk alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum SyncOverride {
    /// Syncs at this site do nothing.
    SkipSync(CallSite),
    /// Each call of this kind at this site is followed by a sync of what it touched.
    SyncAfter(CallSite, Call),
}

/// A limit of the simulator that the process ran into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LimitExceeded {
    Calls(u32),
    Bytes(u64),
}

#[derive(Debug)]
pub(crate) struct Machine {
    pub(crate) state: DiskState,
    pub(crate) choices: Choices,
    pub(crate) trace: Vec<Event>,
    pub(crate) injector: FaultInjector,
    /// The kinds of fault that have struck this process.
    pub(crate) struck: Faults,
    pub(crate) sync_overrides: Arc<[SyncOverride]>,
    pub(crate) exceeded: Option<LimitExceeded>,
    /// The thread that is running.
    pub(crate) thread: u32,
    /// The spot of the last event.
    pub(crate) position: Position,
    pub(crate) handles: BTreeMap<Fd, OpenHandle>,
    /// Goes up when the process ends. A caller from an earlier one is dead.
    pub(crate) process: u32,
    pub(crate) written: u64,
    /// The size of the disk in pages, if it has one.
    pub(crate) capacity: Option<u64>,
    handles_opened: u64,
    randoms: u64,
    draws: u64,
}

impl Machine {
    /// A machine on which the process of `round` is about to start.
    pub(crate) fn new(state: DiskState, choices: Choices, round: u32) -> Self {
        Self {
            state,
            choices,
            trace: Vec::with_capacity(128),
            injector: FaultInjector::NONE,
            struck: Faults::NONE,
            sync_overrides: Arc::default(),
            exceeded: None,
            thread: 0,
            position: Position::at(round, 0),
            handles: BTreeMap::new(),
            process: 0,
            written: 0,
            capacity: None,
            handles_opened: 0,
            randoms: 0,
            draws: 0,
        }
    }

    pub(crate) fn position(&self) -> Position {
        self.position
    }

    pub(crate) fn begin_step(&mut self, step: u32) {
        self.position = Position::at(self.position.round, step);
        (self.randoms, self.draws) = (0, 0);
    }

    /// Draws for the current step.
    pub(crate) fn dice(&mut self) -> Dice<'_> {
        Dice::new(&mut self.choices, Position { call: 0, ..self.position }, &mut self.draws)
    }

    pub(crate) fn random(&mut self, buf: &mut [u8]) {
        self.randoms += 1;
        seeded_bytes(self.choices.seed(), Position { call: 0, ..self.position }, self.randoms, buf);
    }

    /// Ends the process: its handles fail from now on, and its locks are gone.
    pub(crate) fn end_process(&mut self) {
        self.process += 1;
        self.handles.clear();
        self.written = 0;
    }

    pub(crate) fn add_handle(&mut self, ino: Ino, path: Arc<Path>, options: OpenOptions) -> Fd {
        let file = self.state.file(ino);
        // Linux tells a new handle of an old error only if nobody has heard of it.
        let errors_told = file.errors - u32::from(file.error_untold);
        self.handles_opened += 1;
        let fd = Fd(self.handles_opened);
        self.handles.insert(fd, OpenHandle { ino, path, options, lock: None, errors_told });
        fd
    }

    pub(crate) fn close(&mut self, fd: Fd) {
        self.handles.remove(&fd);
    }

    /// An event at the current spot, not yet recorded.
    #[inline]
    pub(crate) fn event(&self, site: CallSite, what: EventKind, path: Option<Arc<Path>>) -> Event {
        let (position, thread, detail) = (self.position, self.thread, EventDetail::None);
        let (error, fault, change) = (None, None, None);
        let (unsynced, joined) = (false, false);
        Event { position, site, what, path, detail, error, fault, change, unsynced, joined, thread }
    }

    #[inline]
    pub(crate) fn next_position(&mut self) -> Position {
        self.position.call += 1;
        if self.position.call > self.state.settings.call_limit {
            self.exceeded.get_or_insert(LimitExceeded::Calls(self.state.settings.call_limit));
        }
        if self.position.call == u32::MAX {
            self.begin_step(self.position.step + 1);
        }
        self.position
    }

    /// Applies an event's change and adds it to the trace.
    #[inline]
    pub(crate) fn record(&mut self, mut event: Event) {
        if let Some(change) = &event.change {
            self.state.apply(change);
        }
        if let Some(fault) = event.fault {
            self.struck = self.struck | fault;
        }
        event.unsynced = self.state.has_unsynced();
        // Only changes count against the write limit, so nothing else may pile up without end.
        if event.change.is_some() || self.exceeded.is_none() {
            self.trace.push(event);
        }
    }

    /// Records something that is no call.
    pub(crate) fn note(&mut self, site: CallSite, what: EventKind, text: Option<Arc<str>>) {
        self.next_position();
        let detail = text.map_or(EventDetail::None, EventDetail::Text);
        self.record(Event { detail, ..self.event(site, what, None) });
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
        let extra = if self.sync_overrides.is_empty() { None } else { self.added_sync(&event) };
        self.record(event);
        if let Some(sync) = extra {
            self.record(sync);
        }
        result
    }

    /// The sync that a [`SyncOverride::SyncAfter`] puts after `event`. It shares the event's spot, so
    /// that the decisions about later calls stay with those calls.
    fn added_sync(&self, event: &Event) -> Option<Event> {
        let EventKind::Call(call) = event.what else { return None };
        if event.error.is_some()
            || !self.sync_overrides.contains(&SyncOverride::SyncAfter(event.site.clone(), call))
        {
            return None;
        }
        let (call, ino) = match &event.change {
            Some(DiskChange::Create(_, Some(name)) | DiskChange::Name(name)) => {
                // For a rename the old directory, whose sync takes the new name along.
                (Call::SyncDir, name.entries().next()?.dir)
            }
            Some(DiskChange::Edit(ino, _) | DiskChange::Reserve(ino, ..)) => (Call::Sync, *ino),
            None if call == Call::Open => (Call::Sync, self.handles.last_key_value()?.1.ino),
            _ => return None,
        };
        let sync = self.event(CallSite::None, EventKind::Call(call), event.path.clone());
        Some(Event { change: Some(DiskChange::Sync(ino, self.position)), ..sync })
    }

    /// Counts `bytes` of memory against the write limit.
    #[inline]
    pub(crate) fn charge(&mut self, bytes: u64) -> Result<(), Errno> {
        let limit = self.state.settings.write_limit;
        if self.written.saturating_add(bytes) > limit {
            self.exceeded.get_or_insert(LimitExceeded::Bytes(limit));
            return Err(Errno::WriteLimit(limit));
        }
        self.written += bytes;
        Ok(())
    }

    /// How many pages the files that have a name or a handle take up.
    pub(crate) fn pages_used(&self) -> u64 {
        let named = self.state.files().into_iter().map(|(_, ino)| ino);
        let all = named.chain(self.handles.values().map(|handle| handle.ino));
        let all: std::collections::BTreeSet<_> = all.collect();
        all.into_iter().map(|ino| self.state.file(ino).pages_used(self.state.geometry())).sum()
    }

    pub(crate) fn pages_free(&self) -> u64 {
        self.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.pages_used()))
    }
}
