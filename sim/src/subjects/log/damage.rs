//! What the owner of a log does about one damaged record, tried on a backup.
//!
//! The search damages the log itself too. But the oracle then forgives any corruption error, even
//! from a call that has no need of the damaged bytes.

use wreckon::vfs::OpenOptions;
use wreckon::{Log, Lsn};

use super::following::Following;
use super::store::{Store, read_from};
use crate::choice::dice::Dice;
use crate::disk::control::disk::Disk;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Result, WrongData, is_corruption};
use crate::subjects::checks::{expect_eq, expect_refusal};
use crate::subjects::copies::{COPY, with_backup};
use crate::subjects::payload::{RECORD_HEADER, RECORDS_AT, pattern};

/// Where a one-file log's head marker says which LSN is at [`RECORDS_AT`].
const BASE_AT: u64 = 4096 + 16;

#[derive(Clone, Copy, Debug)]
pub(super) struct Damage {
    /// Which record has a bit flipped.
    index: usize,
    /// Which of its bytes. The first are its header.
    byte: u64,
    /// Whether it is cut off with all after it, and not dropped with all before it.
    is_cut: bool,
}

impl Damage {
    pub(super) fn draw(dice: &mut Dice<'_>, records: usize) -> Self {
        let (index, byte) = (dice.size(0..records), dice.below(RECORD_HEADER + 8));
        Self { index, byte, is_cut: index > 0 && dice.one_in(2) }
    }

    /// Damages a backup of `store`, checks that this is reported, and truncates the damage away.
    pub(super) fn rehearse(self, store: &Store) -> Result {
        let Some(&(lsn, (_, len))) = store.entries.get(self.index) else { return Ok(()) };
        let size = store.log.segment_size();
        let (level, options) = (store.options.level, store.options.log(size));
        let work = |disk: &Disk| {
            flip(disk, size, lsn.0 + self.byte % (RECORD_HEADER + len as u64))?;
            let open = |lazy| Log::open(&disk.fs(), COPY, options.lazy(lazy));

            let log = open(true)?;
            expect_refusal("fetching damage", log.get(lsn), wreckon::Error::is_corruption)?;
            let (following, end) = (Following::start(&log, &store.entries, 0), log.end());
            log.close()?;
            match following.and_then(|mut it| it.finish(&store.entries, end, level)) {
                Err(error) if is_corruption(&error) => reached("damage ahead of a follower"),
                result => return result.and(Err(WrongData::new("damage was followed").into())),
            }

            let log = open(true)?;
            let mut kept = self.truncate(&log, store)?;
            kept.push((log.append(&pattern(1, 40))?, (1, 40)));
            log.close()?;
            let log = open(false)?;
            expect_eq("what is left after the damage", &read_from(&log, log.start())?, &kept)
        };
        with_backup(|fs| store.log.backup(fs, COPY).map(drop), work)
    }

    /// Truncates the damage away beside a follower, and gives the entries that are left.
    fn truncate(self, log: &Log, store: &Store) -> Result<Vec<(Lsn, super::Entry)>> {
        let (entries, index) = (&store.entries, self.index);
        let kept = if self.is_cut { 0..index } else { index + 1..entries.len() };
        let mut following = Following::start(log, &entries[kept.clone()], 0)?;
        if self.is_cut {
            log.truncate_after(entries[index - 1].0)?;
            reached("damaged suffix cut");
        } else {
            log.truncate_before(entries.get(index + 1).map_or(log.end(), |(lsn, _)| *lsn))?;
            reached("damaged prefix dropped");
        }
        following.take(&entries[kept.clone()], usize::MAX, log.end(), store.options.level)?;
        Ok(entries[kept].to_vec())
    }
}

/// Flips a bit of the byte at `lsn`, which docs/format.md says where to find.
fn flip(disk: &Disk, segment_size: Option<u64>, lsn: u64) -> Result {
    if let Some(size) = segment_size {
        return Ok(disk.flip(format!("{COPY}/{:020}.wal", lsn / size), lsn % size, 0)?);
    }
    let mut base = [0; 8];
    disk.fs().open(COPY, OpenOptions::read_only())?.read_exact_at(&mut base, BASE_AT)?;
    Ok(disk.flip(COPY, RECORDS_AT + lsn - u64::from_le_bytes(base), 0)?)
}
