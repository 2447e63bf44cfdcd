//! Copies of a store's files, most of them on a spare disk.
//!
//! No fault strikes a spare disk and the search never crashes it. So a subject can do there what the
//! oracle could not judge, such as to damage one known record, and can insist on the exact outcome.

use std::path::{Path, PathBuf};

use wreckon::vfs::Fs;

use crate::disk::control::disk::Disk;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Result, WrongData};

/// The name of a store on a spare disk.
pub(super) const COPY: &str = "copy";
/// The size of the holes that a sparse copy has.
const BLOCK: usize = 4096;

/// Has `backup` copy a store to a spare disk, cuts that disk's power, and lets `work` use the copy.
/// No fault excuses an error from `work`, since a backup verifies what it copies.
pub(super) fn with_backup<T>(
    backup: impl FnOnce(&Fs) -> wreckon::Result<()>,
    work: impl FnOnce(&Disk) -> Result<T>,
) -> Result<T> {
    let disk = Disk::new();
    backup(&disk.fs())?;
    disk.lose_unsynced();
    reached("backup");
    work(&disk).map_err(|error| WrongData::new(format!("in a backup: {error}")).into())
}

/// The file at `path`, or the files in the directory there.
pub(super) fn files_at(fs: &Fs, path: &str) -> Result<Vec<PathBuf>> {
    if !fs.metadata(path)?.is_dir() {
        return Ok(vec![path.into()]);
    }
    Ok(fs.list(path)?.into_iter().map(|name| Path::new(path).join(name)).collect())
}

/// Copies the file or directory at `from` durably, as `cp -r --sparse=always` does. Blocks of zeros
/// become holes, and a directory at `to` keeps the files that are not overwritten.
pub(super) fn copy_files((source, from): (&Fs, &str), (target, to): (&Fs, &str)) -> Result {
    for path in files_at(source, from)? {
        let copy: PathBuf = Path::new(to).join(path.strip_prefix(from)?).components().collect();
        if copy != Path::new(to) && !target.exists(to)? {
            target.create_dir(to)?;
        }
        let (bytes, file) = (source.read(&path)?, target.create(&copy)?);
        file.set_len(bytes.len() as u64)?;
        for (offset, block) in (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
            if block != &[0; BLOCK][..block.len()] {
                file.write_all_at(block, offset)?;
            }
        }
        file.sync_data()?;
    }
    Ok(())
}
