//! Turns a call that the kernel has made into a step of a recording.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::effect::{CallEffect, PendingEffect, WriteSource};
use super::escaped::{BYTES_MAX, EscapedBytes};
use super::mappings::{MappedFile, Mappings};
use super::paths::{RealPath, TracedDirectory};
use super::steps::{Caller, NodeId, RecordedOp, RecordedStep, over_limit};
use crate::disk::call::Call;
use crate::disk::model::attributes::Attributes;
use crate::disk::model::state::NodeKind;
use crate::supervisor::image::attributes::attributes_of;
use crate::supervisor::tracee::Tracee;

/// What is known of the real directory, and is kept up with each call.
#[derive(Debug)]
pub(crate) struct Observer {
    pub(crate) directory: TracedDirectory,
    pub(crate) mappings: Mappings,
}

impl Observer {
    /// The nodes at `places`, each with the attributes that it has now.
    pub(crate) fn attributes_at<'p>(
        &self,
        places: impl IntoIterator<Item = Option<&'p RealPath>>,
    ) -> Vec<(NodeId, Attributes)> {
        let found = places.into_iter().flatten().filter_map(|place| place.metadata().ok());
        found.filter_map(|it| Some((self.directory.node(&it)?, attributes_of(&it)))).collect()
    }

    /// The step, if any, for a call of `process` that has succeeded with `result`. `tracee` is its
    /// thread, which is stopped at the call's end, or `None` if that has been killed.
    pub(crate) fn step(
        &mut self,
        process: Tracee,
        tracee: Option<Tracee>,
        pending: &PendingEffect,
        caller: &Caller,
        result: u64,
    ) -> io::Result<Option<RecordedStep>> {
        let PendingEffect { name, real, effect, .. } = pending;
        // The nodes whose attributes the call may have changed.
        let (mut own, mut parent, mut new_parent) = (Some(real.clone()), None, None);
        let op = match *effect {
            CallEffect::Looks(ref op) => {
                own = None;
                op.clone()
            }
            CallEffect::Create(ref kind) => {
                parent = real.parent();
                let mode = self.add_node(real)?;
                match kind {
                    NodeKind::File => RecordedOp::Create { mode },
                    NodeKind::Dir => RecordedOp::CreateDir { mode },
                    NodeKind::Symlink(content) => RecordedOp::Symlink((&**content).into()),
                    NodeKind::Special(kind) => RecordedOp::CreateSpecial(*kind),
                }
            }
            CallEffect::CreateUnnamed => {
                let Some(tracee) = tracee else { return Ok(None) };
                let file =
                    own.insert(RealPath::Linked(tracee.link(i32::try_from(result).unwrap_or(-1))));
                RecordedOp::CreateUnnamed { mode: self.add_node(file)? }
            }
            CallEffect::Link(node) => {
                (own, parent) = (None, real.parent());
                RecordedOp::Link(node)
            }
            CallEffect::Rename { ref to, exchanges, .. } => {
                (own, parent, new_parent) = (None, real.parent(), to.real.parent());
                let op = if exchanges { RecordedOp::Exchange } else { RecordedOp::Rename };
                op(to.name.as_path().into())
            }
            CallEffect::Remove { is_dir, .. } => {
                (own, parent) = (None, real.parent());
                if is_dir { RecordedOp::RemoveDir } else { RecordedOp::Unlink }
            }
            CallEffect::Read { offset, len, .. } if result < len => {
                own = None;
                RecordedOp::ShortRead(offset..offset + result)
            }
            CallEffect::Zero { node, ref bytes, frees } if tracee.is_some() => {
                RecordedOp::Zero { node, bytes: bytes.clone(), frees }
            }
            CallEffect::Write { node, ref bytes, .. }
            | CallEffect::Zero { node, ref bytes, .. }
                if result > 0 =>
            {
                let data = EscapedBytes(Self::written(tracee, pending, bytes.start, result)?);
                let synced = matches!(effect, CallEffect::Write { sync: Some(_), .. });
                RecordedOp::Write { node, offset: bytes.start, synced, data }
            }
            CallEffect::SetLen { node, len } => RecordedOp::SetLen { node, len },
            CallEffect::Allocate { node, end, reserved } => {
                RecordedOp::Allocate { node, end, reserved }
            }
            CallEffect::SetAttributes(call) => RecordedOp::SetAttributes(call),
            CallEffect::Memory { call: ref change, file } => {
                let Some(tracee) = tracee else { return Ok(None) };
                let mapped = |node| {
                    let (name, caller) = (name.clone(), caller.clone());
                    self.mappings.file(node, || {
                        Ok(MappedFile { node, file: keep_open(real)?, name, caller })
                    })
                };
                let file = file.map(mapped).transpose()?;
                self.mappings.follow(process, tracee, change, file, result);
                return Ok(None);
            }
            CallEffect::Unmodelled(ref what) => {
                let by = &caller.by;
                return Err(io::Error::other(format!(
                    "the run used {what}, which is not modelled ({by})"
                )));
            }
            _ => return Ok(None),
        };
        let mut attributes = self.attributes_at([&own, &parent, &new_parent].map(Option::as_ref));
        attributes.dedup();
        for (_, attributes) in &mut attributes {
            attributes.time_was_set = op == RecordedOp::SetAttributes(Call::SetTimes);
        }
        Ok(Some(RecordedStep { attributes, ..caller.step(name, op) }))
    }

    /// Numbers something that has just been created, and gives its mode.
    fn add_node(&mut self, real: &RealPath) -> io::Result<u32> {
        let metadata = real.metadata()?;
        self.directory.add(&metadata);
        Ok(attributes_of(&metadata).mode)
    }

    /// The `count` bytes that a call has written at `offset`.
    fn written(
        tracee: Option<Tracee>,
        pending: &PendingEffect,
        offset: u64,
        count: u64,
    ) -> io::Result<Vec<u8>> {
        let len =
            usize::try_from(count).ok().filter(|&len| len <= BYTES_MAX).ok_or_else(over_limit)?;
        if let CallEffect::Write { source: WriteSource::Memory(transfer), .. } = &pending.effect
            && let Some(tracee) = tracee
        {
            return tracee.gather(&transfer.buffers, len);
        }
        let mut data = vec![0; len];
        pending.real.open()?.read_exact_at(&mut data, offset).map(|()| data)
    }
}

/// Opens a file for as long as it is mapped. A program may map more files than it could keep open,
/// so our own limit is raised when it comes near.
fn keep_open(real: &RealPath) -> io::Result<File> {
    let file = real.open()?;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let number = u64::try_from(std::os::fd::AsRawFd::as_raw_fd(&file)).unwrap_or(0);
    if current.is_some_and(|limit| number > limit / 2) && current != maximum {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    }
    Ok(file)
}
