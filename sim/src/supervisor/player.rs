//! Plays a recording into the simulated disk.

use wreckon::vfs::OpenOptions;

use super::recording::{NodeId, RecordedOp, RecordedStep, Recording};
use crate::choice::choices::Choices;
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::{CallSite, EventDetail, EventKind};
use crate::disk::calls::traced::CallOrigin;
use crate::disk::errno::Errno;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskChange, DiskState};
use crate::disk::settings::DiskSettings;
use crate::oracle::invariant::brief;

#[derive(Debug)]
pub(crate) struct RecordingPlayer {
    /// By [`NodeId`].
    nodes: Vec<Ino>,
}

impl RecordingPlayer {
    /// A player for a recording that was made on `state`.
    pub(crate) fn new(state: &DiskState) -> Self {
        let found = state.tree().into_iter().map(|(_, ino)| ino);
        Self { nodes: std::iter::once(Ino::ROOT).chain(found).collect() }
    }

    /// The durable disk that `recording` makes of an empty one.
    pub(crate) fn build(recording: &Recording, settings: DiskSettings) -> Result<DiskState, Errno> {
        let mut machine = Machine::new(DiskState::new(settings), Choices::default(), 0);
        let mut player = Self::new(&machine.state);
        for step in &recording.steps {
            player.play(&mut machine, step)?;
            machine.trace.clear();
        }
        machine.state.sync_all();
        Ok(machine.state)
    }

    pub(crate) fn ino(&self, node: NodeId) -> Result<Ino, Errno> {
        self.nodes.get(node.0).copied().ok_or(Errno::BadHandle)
    }

    /// Makes one step. An error means that the recording does not fit the disk.
    pub(crate) fn play(&mut self, machine: &mut Machine, step: &RecordedStep) -> Result<(), Errno> {
        let path = step.path.path();
        let site = CallSite::Named(format!("{}({})", step.by, path.display()).into());
        let origin = CallOrigin { site, path: path.into() };
        let first = machine.trace.len();
        let result = self.apply(machine, &origin, step);
        let Some(fault) = step.fault else { return result };
        machine.struck = machine.struck | fault;
        if let Some(event) = machine.trace.get_mut(first) {
            event.fault = Some(fault);
        }
        result.or_else(|errno| if errno == injected(fault) { Ok(()) } else { Err(errno) })
    }

    fn apply(
        &mut self,
        machine: &mut Machine,
        origin: &CallOrigin,
        step: &RecordedStep,
    ) -> Result<(), Errno> {
        let (site, path) = (origin.site.clone(), &*origin.path);
        match &step.op {
            RecordedOp::Open(node) => machine.open_node(origin, self.ino(*node)?),
            RecordedOp::Create { mode } => self.create(machine, origin, Some(*mode), |machine| {
                let fd = machine.open(site, path, OpenOptions::write_only().create_new(true))?;
                machine.close(fd);
                Ok(())
            }),
            RecordedOp::CreateUnnamed { mode } => {
                self.create(machine, origin, Some(*mode), |it| it.create_unnamed(origin))
            }
            RecordedOp::CreateDir { mode } => {
                self.create(machine, origin, Some(*mode), |it| it.create_dir(site, path))
            }
            RecordedOp::Symlink(target) => {
                self.create(machine, origin, None, |it| it.symlink(site, target.path(), path))
            }
            RecordedOp::Link(node) => machine.link_node(origin, self.ino(*node)?),
            RecordedOp::Rename(to) => machine.rename(site, path, to.path()),
            RecordedOp::Unlink => machine.remove_file(site, path),
            RecordedOp::RemoveDir => machine.remove_dir(site, path),
            RecordedOp::Write { node, offset, synced, data } => {
                let ino = self.ino(*node)?;
                machine.write_node(origin, ino, &data.0, *offset)?;
                let bytes = *offset..offset + data.0.len() as u64;
                if *synced { machine.sync_node(origin, ino, Some(bytes), false) } else { Ok(()) }
            }
            RecordedOp::Store { node, offset, data } => {
                machine.write_node(origin, self.ino(*node)?, &data.0, *offset)
            }
            RecordedOp::SetLen { node, len } => {
                machine.resize_node(origin, Call::SetLen, self.ino(*node)?, *len)
            }
            RecordedOp::Allocate { node, end } => {
                let ino = machine.state.regular(self.ino(*node)?)?;
                let len = machine.state.file(ino).len().max(*end);
                machine.resize_node(origin, Call::Allocate, ino, len)
            }
            RecordedOp::Chmod { node, mode } => chmod(machine, origin, self.ino(*node)?, *mode),
            RecordedOp::Sync { node, bytes } => {
                machine.sync_node(origin, self.ino(*node)?, bytes.clone(), step.fault.is_some())
            }
            RecordedOp::SyncAll => machine.sync_everything(&site),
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
        let (ino, first) = (machine.state.next_ino, machine.trace.len());
        make(machine)?;
        self.nodes.push(ino);
        let Some(mode) = mode.filter(|&mode| mode != machine.state.node(ino).mode) else {
            return Ok(());
        };
        join(machine, first);
        chmod(machine, origin, ino, mode)
    }
}

/// Allows no crash between the events from `first` on and the next one.
pub(crate) fn join(machine: &mut Machine, first: usize) {
    machine.trace.iter_mut().skip(first).for_each(|event| event.joined = true);
}

fn chmod(machine: &mut Machine, origin: &CallOrigin, ino: Ino, mode: u32) -> Result<(), Errno> {
    let detail = EventDetail::Text(format!("  {mode:o}").into());
    machine.traced(origin, Call::Chmod, detail, |_| Ok(Some(DiskChange::Mode(ino, mode))))
}

fn injected(fault: Fault) -> Errno {
    if fault == Fault::Enospc { Errno::NoSpace } else { Errno::Io }
}
