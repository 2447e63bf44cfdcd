//! The edge between SQLite's C interface and the rest, which is safe code.
//!
//! Every callback relies on what SQLite documents for it: that pointers are valid for the lengths
//! given, that names end in a nul, and that one file is not called from two threads at once.

#![expect(unsafe_code, reason = "the FFI edge")]

mod io_methods;
mod seeding;
mod vfs;

use std::ffi::{c_int, c_void};
use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OpenFlags, ffi};

use super::vfs_state::VfsState;
pub(super) use seeding::RandomnessHook;
pub(super) use vfs::VfsSlot;

pub(super) fn failure(code: c_int, message: impl Into<String>) -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(ffi::Error::new(code), Some(message.into()))
}

fn checked(code: c_int, message: &str) -> rusqlite::Result<()> {
    if code == ffi::SQLITE_OK { Ok(()) } else { Err(failure(code, message)) }
}

/// Opens a connection that keeps `process` alive, even while it has no file open.
pub(super) fn connect(
    process: &Arc<VfsState>,
    path: &Path,
    flags: OpenFlags,
) -> rusqlite::Result<Connection> {
    unsafe extern "C" fn release(process: *mut c_void) {
        // SAFETY: this is the pointer from `into_raw` below, and SQLite hands it back once.
        drop(unsafe { Arc::from_raw(process.cast::<VfsState>()) });
    }

    process.enter();
    let connection = Connection::open_with_flags_and_vfs(path, flags, process.slot.name())?;
    let process = Arc::into_raw(process.clone()).cast_mut().cast();
    // SAFETY: the connection is open. SQLite calls `release` when it closes, or now if this fails.
    let code = unsafe {
        let name = c"wreckon".as_ptr();
        ffi::sqlite3_set_clientdata(connection.handle(), name, process, Some(release))
    };
    checked(code, "cannot tie the VFS to its connection").map(|()| connection)
}
