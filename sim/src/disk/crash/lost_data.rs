//! Takes synced data away between two processes: the faults `erase` and `stale`.
//!
//! Unlike a flipped bit, these can leave files that are sound in themselves and only older than
//! they should be. A store can then notice the loss only if another of its files tells. So each
//! loss of a whole file notes when the other files were synced, and the oracle goes by that.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::choice::choices::Choices;
use crate::choice::entropy::{Entropy, Odds};
use crate::choice::key::{DecisionKind, Position};
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::geometry::relative;
use crate::disk::model::file::FileState;
use crate::disk::model::media::Media;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskState;

/// The odds that a crash is followed by each of these faults, when it is enabled.
const LOSS_ODDS: Odds = Odds::new(1, 3);
/// The odds that `erase` aims at the last block that holds data, where a log is most exposed.
const LAST_BLOCK_ODDS: Odds = Odds::new(1, 2);
/// The odds that a file is cut at the edge of a block, and not at any byte.
const WHOLE_BLOCK_ODDS: Odds = Odds::new(1, 2);
/// The odds that `stale` puts back the version just before the present one.
const NEWEST_VERSION_ODDS: Odds = Odds::new(1, 3);

/// The values of a [`DecisionKind::EraseKind`] decision. Replay files store them.
mod erase_kind {
    pub(super) const ZEROED: u64 = 0;
    pub(super) const CUT: u64 = 1;
    pub(super) const REMOVED: u64 = 2;
}

/// Synced data that a file has lost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LostData {
    pub(crate) path: PathBuf,
    pub(crate) how: HowLost,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum HowLost {
    Zeroed(Range<u64>),
    CutTo(u64),
    Removed,
    /// The file was put back by so many of its versions.
    PutBack(u64),
}

impl LostData {
    pub(crate) fn fault(&self) -> Fault {
        if matches!(self.how, HowLost::PutBack(_)) { Fault::Stale } else { Fault::Erase }
    }

    /// Two numbers that stand for what happened, in the fingerprints that replay files store.
    pub(crate) fn shape(&self) -> [u64; 2] {
        match self.how {
            HowLost::Zeroed(ref bytes) => [erase_kind::ZEROED, bytes.start],
            HowLost::CutTo(len) => [erase_kind::CUT, len],
            HowLost::Removed => [erase_kind::REMOVED, 0],
            HowLost::PutBack(versions) => [erase_kind::REMOVED, versions],
        }
    }
}

impl fmt::Display for LostData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.display();
        match &self.how {
            HowLost::Zeroed(bytes) => write!(f, "bytes {bytes:?} of {path} turned to zeros"),
            HowLost::CutTo(0) => write!(f, "{path} lost all of its bytes"),
            HowLost::CutTo(len) => write!(f, "{path} lost all but its first {len} bytes"),
            HowLost::Removed => write!(f, "{path} disappeared"),
            HowLost::PutBack(1) => write!(f, "{path} was put back as it was one version earlier"),
            HowLost::PutBack(count) => {
                write!(f, "{path} was put back as it was {count} versions earlier")
            }
        }
    }
}

/// Decides whether `erase` or `stale` strikes, and carries it out.
pub(super) fn maybe_lose_data(
    state: &mut DiskState,
    position: Position,
    faults: Faults,
    choices: &mut Choices,
) -> Option<LostData> {
    let mut files = state.files();
    files.retain(|&(_, ino)| state.file(ino).media.len > 0);
    let is_one_of_several = files.len() > 1;
    let mut pick = |choices: &mut Choices, kind| {
        let count = files.len() as u64;
        let choice = choices.ask(position.key(kind), 1 + count, |entropy| {
            if count > 0 && entropy.chance(LOSS_ODDS) { 1 + entropy.below(count) } else { 0 }
        });
        files.get_mut(usize::try_from(choice).ok()?.checked_sub(1)?).cloned()
    };
    if faults.contains(Fault::Stale)
        && is_one_of_several
        && let Some((path, ino)) = pick(choices, DecisionKind::Stale)
        && let Some(how) = put_back(state, &path, ino, position, choices)
    {
        return Some(LostData { path, how });
    }
    let (path, ino) =
        faults.contains(Fault::Erase).then(|| pick(choices, DecisionKind::Erase))??;
    let may_remove = is_one_of_several && state.names.is_empty();
    let kinds = if may_remove { erase_kind::REMOVED } else { erase_kind::CUT } + 1;
    let kind =
        choices.ask(position.key(DecisionKind::EraseKind), kinds, |entropy| entropy.below(kinds));
    let how = if kind == erase_kind::REMOVED {
        state.note_witnesses(ino);
        state.remove_durably(&path)?;
        HowLost::Removed
    } else {
        erase_within(state, ino, kind, position, choices)?
    };
    Some(LostData { path, how })
}

/// Zeroes a block of a file, or cuts off its end. A file with unsynced changes is left alone, since
/// those would hide the loss and later undo part of it.
fn erase_within(
    state: &mut DiskState,
    ino: Ino,
    kind: u64,
    position: Position,
    choices: &mut Choices,
) -> Option<HowLost> {
    let (geometry, file) = (state.geometry(), state.file(ino));
    let holds_data = |page: &[u8]| page.iter().any(|byte| *byte != 0);
    let pages = file.media.pages(0..u64::MAX).filter(|(_, page)| holds_data(page));
    let blocks: Vec<_> = pages.map(|(number, _)| geometry.page_bytes(number)).collect();
    if blocks.is_empty() || !file.is_settled() {
        return None;
    }
    let mut media = file.media.clone();
    // Blocks are counted from the last, so that shrinking loses as little as it can.
    let count = blocks.len() as u64;
    let from_end = choices.ask(position.key(DecisionKind::EraseBlock), count, |entropy| {
        if entropy.chance(LAST_BLOCK_ODDS) { 0 } else { entropy.below(count) }
    });
    let block = blocks.iter().nth_back(usize::try_from(from_end).ok()?)?;
    let block = block.start..block.end.min(media.len);
    let how = if kind == erase_kind::ZEROED {
        media.edit(geometry, &block, |bytes| bytes.fill(0));
        HowLost::Zeroed(block)
    } else {
        let len = block.end - block.start;
        let sample = |entropy: &mut Entropy| {
            if entropy.chance(WHOLE_BLOCK_ODDS) { 0 } else { entropy.below(len) }
        };
        media.len = block.start + choices.ask(position.key(DecisionKind::EraseByte), len, sample);
        media.cut(geometry, media.len);
        HowLost::CutTo(media.len)
    };
    state.replace_contents(ino, media);
    Some(how)
}

/// Gives the file at `path` the contents that the media held under that name at an earlier sync.
fn put_back(
    state: &mut DiskState,
    path: &Path,
    ino: Ino,
    position: Position,
    choices: &mut Choices,
) -> Option<HowLost> {
    let present = &state.file(ino).media;
    let mut versions: Vec<&Media> = Vec::new();
    for past in state.past_syncs() {
        let Ok(then) = past.disk.find_file(path) else { continue };
        let media = &past.disk.file(then).media;
        let is_known =
            media.is_same_as(present) || versions.last().is_some_and(|it| it.is_same_as(media));
        if media.len > 0 && !is_known {
            versions.push(media);
        }
    }
    let count = Some(versions.len() as u64).filter(|count| *count > 0)?;
    let age = choices.ask(position.key(DecisionKind::StaleAge), count, |entropy| {
        if entropy.chance(NEWEST_VERSION_ODDS) { 0 } else { entropy.below(count) }
    });
    let media = (*versions.get(usize::try_from(age).ok()?)?).clone();
    state.note_witnesses(ino);
    state.replace_contents(ino, media);
    Some(HowLost::PutBack(age + 1))
}

impl DiskState {
    /// Makes `media` all that the file holds, in the cache and on the media alike.
    fn replace_contents(&mut self, ino: Ino, media: Media) {
        *self.file_mut(ino) = FileState::new(media);
        self.unsettled.remove(&ino);
    }

    /// Notes that the `write` to the file `ino` has turned the sector at `bytes` to garbage, if that
    /// held synced data.
    pub(super) fn note_shredded(&mut self, ino: Ino, bytes: &Range<u64>, write: Position) {
        let number = bytes.start / self.geometry().page();
        let within = relative(bytes, self.geometry().page_bytes(number).start);
        let synced = self.past_syncs().find(|past| past.ino == ino);
        let page = synced.and_then(|past| past.disk.file(ino).media.page(number));
        if page.is_some_and(|page| page[within].iter().any(|byte| *byte != 0)) {
            self.shredded.push((ino, write));
        }
    }

    /// Notes when each file but `lost` was synced, among those that are still there.
    ///
    /// A step after which any name has gone is left out. What it wrote may have been spread over
    /// several files, and the rest of it can then look just like a write that was never finished.
    /// So is a sync of a file whose data was later shredded, which may have taken what would tell,
    /// and one that found only an earlier process's writes, which may be torn or gone.
    fn note_witnesses(&mut self, lost: Ino) {
        let others: Vec<_> = self.files().into_iter().map(|(_, ino)| ino).collect();
        let (mut witnesses, mut step, mut is_whole) = (Vec::new(), None, false);
        for past in self.past_syncs() {
            // The newest sync of a step comes first, and shows the names that the step left.
            let own_step = Some((past.position.round, past.position.step));
            if std::mem::replace(&mut step, own_step) != own_step {
                is_whole = past.disk.files().iter().all(|(path, _)| self.find_file(path).is_ok());
            }
            let is_shredded =
                self.shredded.iter().any(|&(ino, write)| ino == past.ino && write > past.position);
            if is_whole
                && !is_shredded
                && !past.is_inherited
                && past.ino != lost
                && others.contains(&past.ino)
            {
                witnesses.push(past.position);
            }
        }
        self.witnesses = Some(witnesses.into());
    }
}
