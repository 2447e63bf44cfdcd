//! The model's view of the directory while it is being recorded.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, seek};

use crate::choice::choices::Choices;
use crate::disk::calls::machine::Machine;
use crate::disk::model::state::{DiskState, NodeContent};
use crate::supervisor::player::RecordingPlayer;
use crate::supervisor::recording::{EscapedBytes, NodeId, RecordedOp, RecordedStep};
use crate::supervisor::scratch::load_directory;

/// How much of a mapped file is read at a time.
const CHUNK: usize = 1 << 16;

/// A file that has been mapped shared.
#[derive(Debug)]
pub(crate) struct MappedFile {
    pub(crate) file: File,
    pub(crate) name: PathBuf,
    pub(crate) by: String,
    pub(crate) writable: bool,
}

#[derive(Debug)]
pub(crate) struct ModelMirror {
    machine: Machine,
    player: RecordingPlayer,
    /// How many steps it has played. It catches up only when it is looked at.
    played: usize,
    pub(crate) mapped: BTreeMap<NodeId, MappedFile>,
}

impl ModelMirror {
    pub(crate) fn new(state: &DiskState) -> Self {
        let mut state = state.clone();
        state.sync_all();
        let (player, machine) =
            (RecordingPlayer::new(&state), Machine::new(state, Choices::default(), 1));
        Self { machine, player, played: 0, mapped: BTreeMap::new() }
    }

    fn catch_up(&mut self, steps: &[RecordedStep]) -> io::Result<()> {
        for step in &steps[self.played..] {
            self.player.play(&mut self.machine, step).map_err(|errno| {
                let (by, path, errno) = (&step.by, step.path.path().display(), errno.name());
                io::Error::other(format!("the model cannot follow {by}({path}): {errno}"))
            })?;
            self.machine.trace.clear();
        }
        self.played = steps.len();
        Ok(())
    }

    pub(crate) fn has_writable_mapping(&self) -> bool {
        self.mapped.values().any(|mapped| mapped.writable)
    }

    /// What has been stored through mappings, and is not yet among `steps`: one step a page.
    pub(crate) fn stores(&mut self, steps: &[RecordedStep]) -> io::Result<Vec<RecordedStep>> {
        self.catch_up(steps)?;
        let (state, mut stores) = (&self.machine.state, Vec::new());
        let geometry = state.geometry();
        let (mut real, mut known) = (vec![0; CHUNK], vec![0; geometry.page_len()]);
        for (&node, mapped) in self.mapped.iter().filter(|(_, mapped)| mapped.writable) {
            let model = state.file(state.regular(self.player.ino(node)?)?);
            let mut offset = 0;
            while let Ok(data) = seek(&mapped.file, SeekFrom::Data(offset)) {
                offset = offset.max(data - data % geometry.page());
                let len = mapped.file.read_at(&mut real, offset)?;
                for page in real[..len].chunks(geometry.page_len()) {
                    let len = model.read(geometry, &mut known, offset).min(page.len());
                    if page[..len] != known[..len] {
                        let differs = |&at: &usize| page[at] != known[at];
                        let first = (0..len).find(differs).unwrap_or(0);
                        let data =
                            EscapedBytes(page[first..=(0..len).rfind(differs).unwrap_or(0)].into());
                        let op = RecordedOp::Store { node, offset: offset + first as u64, data };
                        stores.push(RecordedStep {
                            by: mapped.by.clone(),
                            ..RecordedStep::new(&mapped.name, op)
                        });
                    }
                    offset += page.len() as u64;
                }
                if len < CHUNK {
                    break;
                }
            }
        }
        Ok(stores)
    }

    /// Fails unless `steps` lead to just what is in `root`.
    pub(crate) fn verify(&mut self, steps: &[RecordedStep], root: &Path) -> io::Result<()> {
        self.catch_up(steps)?;
        let (model, real) =
            (&self.machine.state, load_directory(root, self.machine.state.settings)?);
        if model.visible_digest() == real.visible_digest() {
            return Ok(());
        }
        let (model, real) = (summary(model), summary(&real));
        let differs = model.keys().chain(real.keys()).find(|&it| model.get(it) != real.get(it));
        let what = differs.map_or("a hard link".into(), |path| path.to_string_lossy());
        Err(io::Error::other(format!(
            "{what} is not as the traced calls would have left it, so something that is not \
             modelled, or a process that was not traced, changed the directory"
        )))
    }
}

/// The mode and a hash of the content of each path.
fn summary(state: &DiskState) -> BTreeMap<PathBuf, (u32, u64)> {
    let hash = xxhash_rust::xxh3::xxh3_64_with_seed;
    let entries = state.tree().into_iter().map(|(path, ino)| {
        let mut sum = 0;
        match &state.node(ino).content {
            NodeContent::File(file) => {
                sum = file.len();
                file.visit(state.geometry(), |offset, bytes| sum = hash(bytes, sum ^ offset));
            }
            NodeContent::Symlink(target) => sum = hash(target.as_os_str().as_encoded_bytes(), 0),
            NodeContent::Dir(_) => {}
        }
        (path, (state.node(ino).mode, sum))
    });
    entries.collect()
}
