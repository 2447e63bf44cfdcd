//! The model's view of the directory while it is being recorded.

use std::io;
use std::ops::Range;

use crate::choice::choices::Choices;
use crate::disk::calls::machine::Machine;

use crate::disk::model::state::DiskState;
use crate::supervisor::files::player::StepPlayer;
use crate::supervisor::files::steps::{NodeId, RecordedStep};

#[derive(Debug)]
pub(crate) struct ModelMirror {
    machine: Machine,
    pub(crate) player: StepPlayer,
    /// How many steps it has played. It catches up only when it is looked at.
    played: usize,
}

impl ModelMirror {
    pub(crate) fn new(state: &DiskState) -> Self {
        let mut state = state.clone();
        state.sync_all();
        let player = StepPlayer::new(&state);
        Self { machine: Machine::new(state, Choices::default(), 1), player, played: 0 }
    }

    pub(crate) fn state(&self) -> &DiskState {
        &self.machine.disk.state
    }

    /// Plays those of `steps` that are new.
    pub(crate) fn catch_up(&mut self, steps: &[RecordedStep]) -> io::Result<()> {
        for step in &steps[self.played..] {
            self.player.play(&mut self.machine, step).map_err(|errno| {
                let (by, path, errno) = (&step.by, step.path.path().display(), errno.name());
                io::Error::other(format!("the model cannot follow {by}({path}): {errno}"))
            })?;
            // Only what programs see matters here, and a list of pending changes would only grow.
            self.machine.disk.state.sync_all();
            self.machine.run.trace.clear();
        }
        self.played = steps.len();
        Ok(())
    }

    /// Whether a full disk can refuse a write of `bytes`.
    ///
    /// It can if the write fills a hole. Where the file system copies on write it can refuse an
    /// overwrite too, unless `fallocate` has reserved the space.
    pub(crate) fn needs_space(&self, node: NodeId, bytes: &Range<u64>) -> io::Result<bool> {
        let state = self.state();
        let ino = state.regular(self.player.ino(node)?)?;
        Ok(state.settings.profile.copies_on_write() && bytes.end > state.file(ino).reserved
            || !state.geometry().pages(bytes).all(|page| state.has_page(ino, page)))
    }
}
