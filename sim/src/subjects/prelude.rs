//! Gives a store a past at [`SyncLevel::Off`], under a search that cuts the power.
//!
//! The first syncing opener of such a store must make all of it durable. A search cannot simply open
//! at `Off`, because a power cut may then corrupt the files. So a directory marks that the prelude is
//! over, and until it exists each opening throws the files away and begins again.

use wreckon::SyncLevel;
use wreckon::vfs::Fs;

use super::settings::Options;
use crate::oracle::reached::reached;
use crate::oracle::subject::Result;

/// A directory, because no fault damages one.
const DONE: &str = "prelude-done";

/// Unless the prelude is over, makes a new store with `open` at `Off` and then opens it with
/// `options`. `open` is told whether to write something, and leaves the store closed.
pub(super) fn run(fs: &Fs, options: Options, open: impl Fn(Options, bool) -> Result) -> Result {
    if !fs.exists(DONE)? {
        remove_files(fs, ".".as_ref())?;
        open(options.at(SyncLevel::Off), true)?;
        open(options, false)?;
        fs.create_dir(DONE)?;
        reached("opened after Off");
    }
    // The opening that follows syncs this directory, and so makes the mark durable.
    Ok(())
}

fn remove_files(fs: &Fs, dir: &std::path::Path) -> Result {
    for path in fs.list(dir)?.into_iter().map(|name| dir.join(name)) {
        if fs.metadata(&path)?.is_dir() { remove_files(fs, &path)? } else { fs.remove_file(path)? }
    }
    Ok(())
}
