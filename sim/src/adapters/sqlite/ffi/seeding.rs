//! Gives each VFS its own sequence of random numbers, although SQLite has only one generator.
//!
//! WAL salts, journal nonces and `random()` all come from a process-wide generator. SQLite seeds it
//! when it finds it reset, by calling `xRandomness` of the *default* VFS, on the thread that is
//! drawing and under the generator's mutex.
//!
//! So we replace that callback. While any VFS of ours exists, the replacement resets the generator
//! again each time that it supplies a seed, and so it is asked to seed every single draw. It takes
//! the seed from the VFS that the thread used last, or from the operating system on a thread that
//! has used none. Threads never wait for each other's runs, and no draw depends on another
//! thread's.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{ptr, slice};

use rusqlite::ffi;
use wreckon::vfs::{OsVfs, Vfs};

use super::super::result::{checked, failure};
use super::super::vfs_state::VfsState;

/// How many [`RandomnessHook`]s there are.
static HOOKS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// How many seeds SQLite has asked for on this thread.
    static SEEDS_ASKED: Cell<u64> = const { Cell::new(0) };
}

/// While one of these exists, SQLite's generator is seeded afresh for every draw.
#[derive(Debug)]
pub(super) struct RandomnessHook(());

impl RandomnessHook {
    pub(super) fn begin() -> rusqlite::Result<Self> {
        // SAFETY: it may be called at any time, and from any thread.
        checked(unsafe { ffi::sqlite3_initialize() }, "cannot start SQLite")?;
        HOOKS.fetch_add(1, Ordering::SeqCst);
        let hook = Self(());
        // SAFETY: a registered VFS is valid and writable, and SQLite reads this field only under
        // the mutex that is held here. A draw of no bytes is the documented way to reset.
        unsafe {
            let mutex = ffi::sqlite3_mutex_alloc(ffi::SQLITE_MUTEX_STATIC_PRNG);
            let default = ffi::sqlite3_vfs_find(ptr::null());
            ffi::sqlite3_mutex_enter(mutex);
            if !default.is_null() {
                (*default).xRandomness = Some(reseed);
            }
            ffi::sqlite3_mutex_leave(mutex);
            ffi::sqlite3_randomness(0, ptr::null_mut());
        }
        // This depends on SQLite's internals, so check that it works before a run relies on it.
        let (before, mut byte) = (SEEDS_ASKED.get(), 0_u8);
        for _ in 0..2 {
            // SAFETY: one byte is written to one byte.
            unsafe { ffi::sqlite3_randomness(1, (&raw mut byte).cast()) };
        }
        if SEEDS_ASKED.get() != before + 2 {
            let message = "this SQLite's random generator cannot be seeded, so no run would replay";
            return Err(failure(ffi::SQLITE_MISUSE, message));
        }
        Ok(hook)
    }
}

impl Drop for RandomnessHook {
    fn drop(&mut self) {
        HOOKS.fetch_sub(1, Ordering::SeqCst);
    }
}

/// Replaces the default VFS's `xRandomness`. It supplies a seed, and arranges to be asked again.
unsafe extern "C" fn reseed(vfs: *mut ffi::sqlite3_vfs, len: c_int, out: *mut c_char) -> c_int {
    if HOOKS.load(Ordering::SeqCst) > 0 {
        SEEDS_ASKED.set(SEEDS_ASKED.get() + 1);
        // SAFETY: our caller holds the generator's mutex. Restoring a state that was never saved
        // zeroes the generator, which marks it as reset but does not stop the draw in progress.
        unsafe { ffi::sqlite3_test_control(ffi::SQLITE_TESTCTRL_PRNG_RESTORE) };
    }
    // SAFETY: these are SQLite's arguments for the same callback.
    unsafe { randomness(vfs, len, out) }
}

/// `xRandomness`: bytes from the VFS that this thread last used, or from the operating system.
pub(super) unsafe extern "C" fn randomness(
    _: *mut ffi::sqlite3_vfs,
    len: c_int,
    out: *mut c_char,
) -> c_int {
    let count = usize::try_from(len).unwrap_or(0);
    // SAFETY: SQLite passes room for `len` bytes, which are initialised before they are borrowed.
    let out = unsafe {
        out.write_bytes(0, count);
        slice::from_raw_parts_mut(out.cast::<u8>(), count)
    };
    match VfsState::current() {
        Some(state) => state.random(out),
        None if OsVfs.random(out).is_err() => return 0,
        None => {}
    }
    len
}
