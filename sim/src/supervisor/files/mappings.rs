//! The shared mappings of the directory's files, and the stores that are made through them.
//!
//! A store is no system call, so it is found by comparing the real file with the model. Small
//! mappings are compared whole. For large ones a [`WriteWatch`] tells which pages to look at.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use super::arguments::MemoryCall;
use super::escaped::EscapedBytes;
use super::player::StepPlayer;
use super::steps::{Caller, NodeId, RecordedOp, RecordedStep};
use super::write_watch::WriteWatch;
use crate::disk::geometry::overlap;
use crate::disk::model::attributes::Attributes;
use crate::disk::model::state::DiskState;
use crate::supervisor::image::attributes::attributes_of;
use crate::supervisor::image::compare::differing_pages;
use crate::supervisor::tracee::Tracee;

/// Up to this many mapped bytes in a process, comparing them all is about as quick as a watch.
const UNWATCHED_BYTES_MAX: u64 = 128 << 10;
/// How often mappings are read while other threads keep changing them.
const SCANS_MAX: u32 = 16;

/// A file that is mapped shared.
#[derive(Debug)]
pub(crate) struct MappedFile {
    pub(crate) node: NodeId,
    pub(crate) file: File,
    pub(crate) name: PathBuf,
    /// Who mapped it. A store has no call of its own to be known by.
    pub(crate) caller: Caller,
}

/// Some bytes of a mapped file.
#[derive(Clone, Debug)]
pub(crate) struct FilePart {
    pub(crate) file: Arc<MappedFile>,
    pub(crate) bytes: Range<u64>,
}

#[derive(Clone, Debug)]
struct Mapping {
    part: FilePart,
    writable: bool,
}

impl Mapping {
    fn len(&self) -> u64 {
        self.part.bytes.end - self.part.bytes.start
    }

    /// What this has at `addresses`, if it begins at `start`.
    fn slice(&self, start: u64, addresses: &Range<u64>) -> Self {
        let offset = |address| self.part.bytes.start + (address - start);
        let bytes = offset(addresses.start)..offset(addresses.end);
        Self { part: FilePart { file: self.part.file.clone(), bytes }, writable: self.writable }
    }
}

/// How the stores of a process are found.
#[derive(Debug, Default)]
enum Tracking {
    /// By comparing all that it maps, because that is little so far.
    #[default]
    Small,
    Watched(WriteWatch),
    /// By comparing all that it maps, because there is no watch to be had.
    Unwatchable,
    /// By the watch of its parent, whose memory it shares.
    Shared,
}

/// The mappings of one process.
#[derive(Debug, Default)]
struct AddressSpace {
    /// By their first address.
    mappings: BTreeMap<u64, Mapping>,
    tracking: Tracking,
}

impl AddressSpace {
    /// What is mapped at `addresses`, and the first address of each piece.
    fn within(&self, addresses: &Range<u64>) -> Vec<(u64, Mapping)> {
        let before = self.mappings.range(..addresses.start).next_back();
        let pieces = before.into_iter().chain(self.mappings.range(addresses.clone()));
        let pieces = pieces.filter_map(|(&start, mapping)| {
            let shared = overlap(&(start..start + mapping.len()), addresses);
            (!shared.is_empty()).then(|| (shared.start, mapping.slice(start, &shared)))
        });
        pieces.collect()
    }

    fn remove(&mut self, addresses: &Range<u64>) {
        for (inside, _) in self.within(addresses) {
            let Some((&start, _)) = self.mappings.range(..=inside).next_back() else { continue };
            let Some(old) = self.mappings.remove(&start) else { continue };
            let rests = [start..addresses.start, addresses.end..start + old.len()];
            for rest in rests.iter().filter(|rest| !rest.is_empty()) {
                self.mappings.insert(rest.start, old.slice(start, rest));
            }
        }
    }

    fn insert(&mut self, start: u64, mapping: Mapping) {
        let addresses = start..start + mapping.len();
        self.remove(&addresses);
        if let Tracking::Watched(watch) = &mut self.tracking
            && mapping.writable
            && watch.add(&addresses).is_err()
        {
            self.tracking = Tracking::Unwatchable;
        }
        self.mappings.insert(start, mapping);
    }

    fn writable(&self) -> impl Iterator<Item = (u64, &Mapping)> {
        self.mappings.iter().filter(|(_, it)| it.writable).map(|(&start, it)| (start, it))
    }

    fn writable_parts(&self) -> Vec<FilePart> {
        self.writable().map(|(_, mapping)| mapping.part.clone()).collect()
    }

    /// Starts a watch if that has become worthwhile, and tells whether it did.
    fn consider_watch(&mut self, process: Tracee, tracee: Tracee) -> bool {
        if !matches!(self.tracking, Tracking::Small)
            || self.writable().map(|(_, it)| it.len()).sum::<u64>() <= UNWATCHED_BYTES_MAX
        {
            return false;
        }
        self.tracking =
            WriteWatch::new(process, tracee).map_or(Tracking::Unwatchable, |mut watch| match self
                .writable()
                .try_for_each(|(start, it)| watch.add(&(start..start + it.len())))
            {
                Ok(()) => Tracking::Watched(watch),
                Err(nix::Error::EBUSY) => Tracking::Shared,
                Err(_) => Tracking::Unwatchable,
            });
        true
    }

    /// What may have been stored to since the last call.
    fn take_candidates(&mut self) -> Vec<FilePart> {
        let first = self.mappings.first_key_value().map_or(0, |(&start, _)| start);
        let end = self.mappings.last_key_value().map_or(0, |(start, it)| start + it.len());
        let written = match &mut self.tracking {
            Tracking::Watched(watch) => watch.take_written(&(first..end)).ok(),
            Tracking::Shared => Some(Vec::new()),
            Tracking::Small | Tracking::Unwatchable => None,
        };
        let Some(written) = written else { return self.writable_parts() };
        written.iter().flat_map(|it| self.within(it)).map(|(_, mapping)| mapping.part).collect()
    }
}

/// The bytes of a page in which a real file differs from the model.
#[derive(Debug)]
struct PageChange {
    file: Arc<MappedFile>,
    offset: u64,
    bytes: Vec<u8>,
}

/// The mappings of all traced processes, each of which is known by its first thread.
#[derive(Debug, Default)]
pub(crate) struct Mappings {
    spaces: BTreeMap<Tracee, AddressSpace>,
    files: BTreeMap<NodeId, Weak<MappedFile>>,
    /// What is to be compared once more, because its stores could not be watched to the end.
    unverified: Vec<FilePart>,
}

impl Mappings {
    /// Whether [`stores`](Self::stores) is sure to find nothing.
    pub(crate) fn is_idle(&self) -> bool {
        self.unverified.is_empty() && self.spaces.values().all(|it| it.writable().next().is_none())
    }

    /// What `process` has mapped at `addresses`.
    pub(crate) fn parts(&self, process: Tracee, addresses: &Range<u64>) -> Vec<FilePart> {
        let pieces = self.spaces.get(&process).map(|space| space.within(addresses));
        pieces.into_iter().flatten().map(|(_, mapping)| mapping.part).collect()
    }

    /// The attributes that a mapped file has now.
    fn attributes(file: &MappedFile) -> Vec<(NodeId, Attributes)> {
        file.file.metadata().iter().map(|it| (file.node, attributes_of(it))).collect()
    }

    pub(crate) fn is_mapped(&self, node: NodeId) -> bool {
        self.files.get(&node).is_some_and(|file| file.strong_count() > 0)
    }

    /// Whether `call` would change a mapping that is known here.
    pub(crate) fn is_touched_by(&self, process: Tracee, call: &MemoryCall) -> bool {
        let Some(space) = self.spaces.get(&process) else { return false };
        match call {
            MemoryCall::Unprotect(addresses) => {
                space.within(addresses).iter().any(|(_, it)| !it.writable)
            }
            MemoryCall::Remap { .. } => true,
            MemoryCall::Map { replaces: addresses, .. }
            | MemoryCall::Unmap(addresses)
            | MemoryCall::Sync(addresses) => !space.within(addresses).is_empty(),
        }
    }

    /// The record of the mapped file `node`, which `open` makes if there is none.
    pub(crate) fn file(
        &mut self,
        node: NodeId,
        open: impl FnOnce() -> io::Result<MappedFile>,
    ) -> io::Result<Arc<MappedFile>> {
        if let Some(file) = self.files.get(&node).and_then(Weak::upgrade) {
            return Ok(file);
        }
        let file = Arc::new(open()?);
        self.files.insert(node, Arc::downgrade(&file));
        Ok(file)
    }

    /// Follows a `call` that has returned `address`. `tracee` is still stopped at its end.
    pub(crate) fn follow(
        &mut self,
        process: Tracee,
        tracee: Tracee,
        call: &MemoryCall,
        file: Option<Arc<MappedFile>>,
        address: u64,
    ) {
        let space = self.spaces.entry(process).or_default();
        match *call {
            MemoryCall::Map { offset, len, writable, .. } => match file {
                Some(file) => {
                    let part = FilePart { file, bytes: offset..offset + len };
                    space.insert(address, Mapping { part, writable });
                }
                None => space.remove(&(address..address + len)),
            },
            MemoryCall::Remap { ref addresses, len, keeps_old } => {
                let start = addresses.start;
                let old = space.within(&(start..start + 1)).pop();
                // What stays in place keeps its watch, since other threads may be storing to it.
                let stays = if address == start { len.min(addresses.end - start) } else { 0 };
                if !keeps_old {
                    space.remove(&(start + stays..addresses.end));
                }
                let fresh = address + stays..address + len;
                space.remove(&fresh);
                if let Some((_, old)) = old.filter(|_| !fresh.is_empty()) {
                    space.insert(fresh.start, old.slice(address, &fresh));
                }
            }
            MemoryCall::Unmap(ref addresses) => space.remove(addresses),
            MemoryCall::Unprotect(ref addresses) => {
                for (start, old) in
                    space.within(addresses).into_iter().filter(|(_, it)| !it.writable)
                {
                    self.unverified.push(old.part.clone());
                    space.insert(start, Mapping { writable: true, ..old });
                }
            }
            MemoryCall::Sync(_) => {}
        }
        if space.consider_watch(process, tracee) {
            self.unverified.extend(space.writable_parts());
        }
    }

    /// Gives a new process the mappings of the one that has forked it.
    pub(crate) fn inherit(&mut self, child: Tracee) {
        let parent = if self.spaces.is_empty() { None } else { child.parent() };
        if let Some(space) = parent.and_then(|parent| self.spaces.get(&parent)) {
            let mappings = space.mappings.clone();
            self.spaces.insert(child, AddressSpace { mappings, tracking: Tracking::Small });
        }
    }

    /// Watches a new process, which is stopped before its first instruction.
    pub(crate) fn watch_new(&mut self, child: Tracee) {
        if let Some(space) = self.spaces.get_mut(&child) {
            space.consider_watch(child, child);
        }
    }

    /// Notes that a process has ended, or has become another program. Unless its stores were
    /// `collected` just before, its watch has gone with it and all that it mapped is compared.
    pub(crate) fn end(&mut self, process: Tracee, collected: bool) {
        let space = self.spaces.remove(&process).filter(|_| !collected);
        self.unverified.extend(space.iter().flat_map(AddressSpace::writable_parts));
    }

    /// What has been stored through mappings and is not yet in `state`, one step for each page.
    ///
    /// The steps must show the files as they were at one moment, so they are read until they stay
    /// the same. If they do not at once, `stop_threads` is called to stop those that are running.
    pub(crate) fn stores(
        &mut self,
        state: &DiskState,
        player: &StepPlayer,
        mut stop_threads: impl FnMut(),
    ) -> io::Result<Vec<RecordedStep>> {
        let mut changes = BTreeMap::new();
        for scan in 0..SCANS_MAX {
            if scan >= 2 {
                stop_threads();
            }
            let mut parts = std::mem::take(&mut self.unverified);
            parts.extend(self.spaces.values_mut().flat_map(AddressSpace::take_candidates));
            let mut is_stable = true;
            for part in &parts {
                is_stable &= !compare(part, state, player, &mut changes)?;
            }
            if is_stable {
                break;
            }
        }
        let step = |PageChange { file, offset, bytes }| {
            let op = RecordedOp::Store { node: file.node, offset, data: EscapedBytes(bytes) };
            RecordedStep { attributes: Self::attributes(&file), ..file.caller.step(&file.name, op) }
        };
        Ok(changes.into_values().map(step).collect())
    }
}

/// Brings `changes`, which go by file and by the start of a page, up to date for `part`. Tells
/// whether that altered them.
fn compare(
    part: &FilePart,
    state: &DiskState,
    player: &StepPlayer,
    changes: &mut BTreeMap<(NodeId, u64), PageChange>,
) -> io::Result<bool> {
    let (node, geometry) = (part.file.node, state.geometry());
    let pages = geometry.pages(&part.bytes);
    let bytes = geometry.page_bytes(pages.start).start..geometry.page_bytes(pages.end).start;
    let earlier = changes.extract_if((node, bytes.start)..(node, bytes.end), |_, _| true);
    let mut earlier: BTreeMap<_, _> = earlier.collect();
    let (model, mut altered) = (state.file(state.regular(player.ino(node)?)?), false);
    differing_pages(&part.file.file, model, geometry, &bytes, |start, real, known| {
        let differs = |&at: &usize| real[at] != known[at];
        let first = (0..real.len()).find(differs).unwrap_or(0);
        let bytes = real[first..=(0..real.len()).rfind(differs).unwrap_or(0)].to_vec();
        let offset = start + first as u64;
        let before = earlier.remove(&(node, start));
        altered |= before.is_none_or(|before| before.offset != offset || before.bytes != bytes);
        changes.insert((node, start), PageChange { file: part.file.clone(), offset, bytes });
    })?;
    Ok(altered || !earlier.is_empty())
}
