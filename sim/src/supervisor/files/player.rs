//! Plays recorded steps into the simulated disk.

use std::path::Path;
use std::sync::Arc;

use wreckon::vfs::OpenOptions;

use super::escaped::BYTES_MAX;
use super::steps::{NodeId, RecordedOp, RecordedStep};
use crate::choice::key::Position;
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::{CallSite, EventDetail, EventKind};
use crate::disk::calls::traced::{CallOrigin, SyncResult};
use crate::disk::errno::Errno;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::attributes::Attributes;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskChange, DiskState};
use crate::oracle::invariant::brief;
use crate::supervisor::stack::location::CodeLocation;

/// How many of the latest origins are kept, so that a program's loop need not build them again.
const ORIGINS_KEPT: usize = 8;

/// An origin, and the parts of a step that it was made from besides the path.
#[derive(Debug)]
struct KnownOrigin {
    by: Arc<str>,
    code: Option<Arc<CodeLocation>>,
    origin: CallOrigin,
}

#[derive(Debug)]
pub(crate) struct StepPlayer {
    /// By [`NodeId`].
    nodes: Vec<Ino>,
    /// Where the machine was before each step that has been played.
    positions: Vec<Position>,
    origins: Vec<KnownOrigin>,
}

impl StepPlayer {
    /// A player for a recording that was made on `state`.
    pub(crate) fn new(state: &DiskState) -> Self {
        let found = state.tree().into_iter().map(|(_, ino)| ino);
        let nodes = std::iter::once(Ino::ROOT).chain(found).collect();
        Self { nodes, positions: Vec::new(), origins: Vec::new() }
    }

    pub(crate) fn ino(&self, node: NodeId) -> Result<Ino, Errno> {
        self.nodes.get(node.0).copied().ok_or(Errno::BadHandle)
    }

    /// Makes one step. An error means that the recording does not fit the disk.
    pub(crate) fn play(&mut self, machine: &mut Machine, step: &RecordedStep) -> Result<(), Errno> {
        let (origin, first) = (self.origin(step), machine.run.trace.len());
        let thread = machine.run.thread;
        machine.run.thread = if step.thread == 0 { thread } else { step.thread };
        let result = self.apply(machine, &origin, step);
        machine.run.thread = thread;
        let stack = step.code.as_ref().map_or(0, |code| code.stack);
        machine.run.trace.iter_mut().skip(first).for_each(|event| event.stack = stack);
        if result.is_ok() && !step.attributes.is_empty() {
            let nodes = step.attributes.iter().map(|&(node, attributes)| {
                let ino = self.ino(node)?;
                let has_holes = match step.op {
                    RecordedOp::Zero { frees, .. } => frees,
                    RecordedOp::Allocate { .. } => false,
                    _ => machine.disk.state.node(ino).attributes.has_holes,
                };
                Ok((ino, Attributes { has_holes, ..attributes }))
            });
            let nodes = nodes.collect::<Result<_, Errno>>()?;
            if matches!(step.op, RecordedOp::CreateUnnamed { .. }) {
                // There is no change of a name to carry them, so they get an event of their own.
                join(machine, first);
                machine.traced(&origin, Call::Chmod, EventDetail::None, |_| Ok(None))?;
                machine.attach_attributes(first + 1, nodes);
            } else {
                machine.attach_attributes(first, nodes);
            }
        }
        let Some(fault) = step.fault else { return result };
        machine.run.struck = machine.run.struck | fault;
        if let Some(event) = machine.run.trace.get_mut(first) {
            event.fault = Some(fault);
        }
        result.or_else(|errno| if errno == injected(fault) { Ok(()) } else { Err(errno) })
    }

    fn origin(&mut self, step: &RecordedStep) -> CallOrigin {
        let path: &Path = step.path.path();
        let fits = |known: &&KnownOrigin| {
            known.origin.path.as_os_str() == path.as_os_str()
                && known.by == step.by
                && known.code == step.code
        };
        if let Some(known) = self.origins.iter().find(fits) {
            return known.origin.clone();
        }
        let site = step.code.as_deref().unwrap_or(&CodeLocation::default()).site(&step.by, path);
        let origin = CallOrigin { site, path: path.into() };
        let (by, code) = (step.by.clone(), step.code.clone());
        self.origins.truncate(ORIGINS_KEPT - 1);
        self.origins.insert(0, KnownOrigin { by, code, origin: origin.clone() });
        origin
    }

    fn apply(
        &mut self,
        machine: &mut Machine,
        origin: &CallOrigin,
        step: &RecordedStep,
    ) -> Result<(), Errno> {
        let (site, path) = (origin.site.clone(), &*origin.path);
        // Version 1 had no attributes, and gave a mode by a second event.
        let unusual = |mode| step.attributes.is_empty().then_some(mode);
        let overlapped = self.positions.len().checked_sub(step.overlapped).ok_or(Errno::Invalid)?;
        let began = self.positions.get(overlapped).copied();
        self.positions.push(machine.position());
        match &step.op {
            RecordedOp::Open(node) => machine.open_node(origin, self.ino(*node)?),
            RecordedOp::Create { mode } => {
                self.create(machine, origin, unusual(*mode), |machine| {
                    let fd =
                        machine.open(site, path, OpenOptions::write_only().create_new(true))?;
                    machine.close(fd);
                    Ok(())
                })
            }
            RecordedOp::CreateUnnamed { mode } => {
                self.create(machine, origin, unusual(*mode), |it| it.create_unnamed(origin))
            }
            RecordedOp::CreateDir { mode } => {
                self.create(machine, origin, unusual(*mode), |it| it.create_dir(site, path))
            }
            RecordedOp::CreateSpecial(kind) => {
                self.create(machine, origin, None, |it| it.create_special(origin, *kind))
            }
            RecordedOp::Symlink(target) => {
                self.create(machine, origin, None, |it| it.symlink(site, target.path(), path))
            }
            RecordedOp::Link(node) => machine.link_node(origin, self.ino(*node)?),
            RecordedOp::Rename(to) => machine.rename(site, path, to.path()),
            RecordedOp::Exchange(other) => machine.exchange(origin, other.path()),
            RecordedOp::Unlink => machine.remove_file(site, path),
            RecordedOp::RemoveDir => machine.remove_dir(site, path),
            RecordedOp::Write { node, offset, synced, data } => {
                let (ino, index) = (self.ino(*node)?, machine.run.trace.len());
                machine.write_node(origin, ino, &data.0, *offset)?;
                // It is not the last event if an experiment has added a sync after it.
                if let Some(event) = machine.run.trace.get_mut(index) {
                    event.interruptible = true;
                }
                if !*synced {
                    return Ok(());
                }
                let bytes = *offset..offset + data.0.len() as u64;
                machine.sync_node(origin, ino, Some(bytes), None, SyncResult::Succeeds)
            }
            RecordedOp::Zero { .. } if step.weight() > BYTES_MAX => Err(Errno::TooBig),
            RecordedOp::Zero { node, bytes, .. } => {
                machine.write_node(origin, self.ino(*node)?, &vec![0; step.weight()], bytes.start)
            }
            RecordedOp::Store { node, offset, data } => {
                machine.write_node(origin, self.ino(*node)?, &data.0, *offset)
            }
            RecordedOp::SetLen { node, len } => {
                machine.resize_node(origin, Call::SetLen, self.ino(*node)?, *len)
            }
            RecordedOp::Allocate { node, end, reserved } => {
                machine.reserve_node(origin, self.ino(*node)?, *end, *reserved)
            }
            RecordedOp::Chmod { node, mode } => chmod(machine, origin, self.ino(*node)?, *mode),
            RecordedOp::Sync { node, bytes } => {
                let result = step.fault.map_or(SyncResult::Succeeds, |_| SyncResult::Fails);
                machine.sync_node(origin, self.ino(*node)?, bytes.clone(), began, result)
            }
            RecordedOp::SyncAfterFailure { node, bytes } => {
                let result = SyncResult::ReportsEarlierFailure;
                let ino = self.ino(*node)?;
                let synced = machine.sync_node(origin, ino, bytes.clone(), began, result);
                synced.or_else(|errno| if errno == Errno::Io { Ok(()) } else { Err(errno) })
            }
            RecordedOp::SyncAll => machine.sync_everything(&site, began),
            RecordedOp::SetAttributes(call) => {
                machine.traced(origin, *call, EventDetail::None, |_| Ok(None))
            }
            RecordedOp::StartWriteback(bytes) => {
                let detail =
                    EventDetail::Text(format!("  {bytes:?}, which makes nothing durable").into());
                machine.traced(origin, Call::SyncFileRange, detail, |_| Ok(None))
            }
            RecordedOp::ShortRead(bytes) => {
                machine.traced(origin, Call::Read, EventDetail::Range(bytes.clone()), |_| Ok(None))
            }
            RecordedOp::Refused(call) => {
                let errno = step.fault.map_or(Errno::Invalid, injected);
                machine.traced(origin, *call, EventDetail::None, |_| Err(errno))
            }
            RecordedOp::Ack(line) => {
                let text = brief(String::from_utf8_lossy(&line.0), 100);
                machine.note(CallSite::None, EventKind::Ack, Some(text.into()));
                Ok(())
            }
        }
    }

    /// Makes a node, which has its `mode` from the first moment.
    fn create(
        &mut self,
        machine: &mut Machine,
        origin: &CallOrigin,
        mode: Option<u32>,
        make: impl FnOnce(&mut Machine) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let (ino, first) = (machine.disk.state.next_ino, machine.run.trace.len());
        make(machine)?;
        self.nodes.push(ino);
        let Some(mode) = mode.filter(|&mode| mode != machine.disk.state.node(ino).attributes.mode)
        else {
            return Ok(());
        };
        join(machine, first);
        chmod(machine, origin, ino, mode)
    }
}

/// Allows no crash between the events from `first` on and the next one.
pub(crate) fn join(machine: &mut Machine, first: usize) {
    machine.run.trace.iter_mut().skip(first).for_each(|event| event.joined = true);
}

fn chmod(machine: &mut Machine, origin: &CallOrigin, ino: Ino, mode: u32) -> Result<(), Errno> {
    let detail = EventDetail::Text(format!("  {mode:o}").into());
    let attributes = Attributes { mode, ..machine.disk.state.node(ino).attributes };
    machine.traced(origin, Call::Chmod, detail, |_| {
        Ok(Some(DiskChange::Attributes(ino, attributes.into())))
    })
}

fn injected(fault: Fault) -> Errno {
    if fault == Fault::Enospc { Errno::NoSpace } else { Errno::Io }
}
