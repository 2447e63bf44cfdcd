//! The edge between SQLite's C interface and the rest of the adapter, which is safe code.
//!
//! SQLite calls through two tables of function pointers. Each callback here turns the pointers that
//! it is given into Rust values, and passes them on.
//!
//! ```text
//! sqlite3_vfs (vfs) ─────────────────▶ VfsState    calls that take a path, and the clock
//! sqlite3_io_methods (io_methods) ───▶ OpenFile    calls on an open file
//! xRandomness (seeding) ─────────────▶ VfsState    the one that this thread used last
//! ```
//!
//! Every callback relies on what SQLite documents for it: that pointers are valid for the lengths
//! given, that names end in a nul, and that one file is not called from two threads at once.

#![expect(unsafe_code, reason = "the FFI edge")]

mod io_methods;
mod seeding;
mod vfs;

use std::ffi::c_void;
use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OpenFlags, ffi};
use wreckon::vfs::Fs;

use super::result::checked;
use super::vfs_state::VfsState;
use seeding::RandomnessHook;
use vfs::VfsSlot;

/// Makes a VFS over `fs`, which stays registered with SQLite until its state is dropped.
pub(super) fn register(fs: &Fs) -> rusqlite::Result<Arc<VfsState>> {
    let rng = VfsState::seed_rng(fs)?;
    let slot = VfsSlot::take()?;
    let hook = RandomnessHook::begin()?;
    let state = Arc::new_cyclic(|state| {
        slot.serve(state.clone());
        VfsState::new(fs, rng, slot.name(), Box::new((slot, hook)))
    });
    state.make_current();
    Ok(state)
}

/// Opens a connection that keeps `state` alive, even while it has no file open.
pub(super) fn connect(
    state: &Arc<VfsState>,
    path: &Path,
    flags: OpenFlags,
) -> rusqlite::Result<Connection> {
    unsafe extern "C" fn release(state: *mut c_void) {
        // SAFETY: this is the pointer from `into_raw` below, and SQLite hands it back once.
        drop(unsafe { Arc::from_raw(state.cast::<VfsState>()) });
    }

    state.make_current();
    let connection = Connection::open_with_flags_and_vfs(path, flags, state.name)?;
    let state = Arc::into_raw(state.clone()).cast_mut().cast();
    // SAFETY: the connection is open. SQLite calls `release` when it closes, or now if this fails.
    let code = unsafe {
        let name = c"wreckon".as_ptr();
        ffi::sqlite3_set_clientdata(connection.handle(), name, state, Some(release))
    };
    checked(code, "cannot tie the VFS to its connection").map(|()| connection)
}
