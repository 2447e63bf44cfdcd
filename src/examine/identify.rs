//! Finds out what a store is, even if its header is damaged or gone.

use std::path::Path;

use crate::batch::WriteBatch;
use crate::error::{Damage, Error, Result};
use crate::format::Kind;
use crate::identity::{DamagedHeader, Identity};
use crate::log::open::HeadFile;
use crate::log::survey::{ExaminedLog, Item};
use crate::pager::main_file::MainFile;
use crate::pager::open::Names;

pub(super) struct Identified {
    pub(super) head: HeadFile,
    pub(super) identity: Identity,
    /// What is wrong with the header, if `identity` had to be worked out.
    pub(super) flaw: Option<Error>,
}

/// Identifies the store at `path`, whose files would have these `names`.
pub(super) fn identify(names: &Names, path: &Path) -> Result<Identified> {
    let (head, missing) = find_head(names, path)?;
    head.file.lock(true)?;
    let (header, error) = match missing {
        Some(error) => (DamagedHeader::default(), error),
        None => match Identity::read_mending(&head.file) {
            Ok((identity, flaw)) => return Ok(Identified { head, identity, flaw }),
            Err(error @ (Error::Foreign { .. } | Error::Corrupt { .. })) => {
                (DamagedHeader::read(&head.file)?, error)
            }
            Err(error) => return Err(error),
        },
    };
    let identity = match head.reconstruct(header)? {
        Some(log) if header.kind.is_none() && holds_batches(names, path, log)? => {
            Some(Identity { kind: Kind::Batch, ..log })
        }
        None if !head.is_inside => MainFile::reconstruct(&head.file, names.wal_id())?,
        log => log,
    };
    let Some(identity) = identity else { return Err(or_unreadable(&head, error)) };
    let flaw = match error {
        Error::Foreign { path } => Error::corrupt(&path, 0, Damage::FileHeader),
        damage => damage,
    };
    Ok(Identified { head, identity, flaw: Some(flaw) })
}

/// The file with the header, or else one to stand in for it and the error that says it is missing.
fn find_head(names: &Names, path: &Path) -> Result<(HeadFile, Option<Error>)> {
    match HeadFile::find(&names.main, true) {
        Ok(head) => Ok((head.ok_or_else(|| Error::NotFound { path: path.into() })?, None)),
        Err(error) if error.is_corruption() => match HeadFile::stand_in(&names.main)? {
            Some(head) => Ok((head, Some(error))),
            None => Err(error),
        },
        Err(error) => Err(error),
    }
}

/// Whether every intact record of a log is a batch, and some batch has a change in it.
fn holds_batches(names: &Names, path: &Path, identity: Identity) -> Result<bool> {
    let log = ExaminedLog::open(find_head(names, path)?.0, identity, &mut |_| Ok(()))?;
    let (mut batch, mut all_are, mut changes) = (WriteBatch::new(), true, 0);
    log.survey(|item| {
        if let Item::Intact(record) = item {
            all_are &= batch.assign(record.data).is_ok();
            changes += batch.len();
        }
        Ok(())
    })?;
    Ok(all_are && changes > 0)
}

/// `error`, unless the header only looked wrong because it could not be read.
fn or_unreadable(head: &HeadFile, error: Error) -> Error {
    let first_block = (head.file.path.clone(), 0);
    match &head.dir.bad_blocks {
        Some(bad_blocks) if bad_blocks.lock().contains(&first_block) => {
            Error::corrupt(&head.file.path, 0, Damage::Unreadable)
        }
        _ => error,
    }
}
