//! Gives each VFS its own stream from SQLite's one random generator.
//!
//! WAL salts, journal nonces and `random()` all come from a process-wide generator. SQLite seeds
//! it when it finds it reset, by calling `xRandomness` of the *default* VFS, on the thread that is
//! drawing and under the generator's mutex.
//!
//! So that callback is replaced. While any VFS of ours lives, the replacement resets the generator
//! again as it supplies a key, and thus gets to key every single draw: from the VFS that the thread
//! last used, or from the operating system on a thread that has none. Threads never wait for each
//! other's runs, and no draw depends on another thread's.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::{ptr, slice};

use rusqlite::ffi;
use wreckon::vfs::{OsVfs, Vfs};

use super::{VfsState, checked, failure};

/// How many [`RandomnessHook`]s there are.
static LIVE: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The processes that this thread has used, the latest last.
    static USED: RefCell<Vec<Weak<VfsState>>> = const { RefCell::new(Vec::new()) };
    /// How many keys SQLite has asked for on this thread.
    static KEYS: Cell<u64> = const { Cell::new(0) };
}

/// While one exists, every draw is keyed afresh.
#[derive(Debug)]
pub(in super::super) struct RandomnessHook(());

impl RandomnessHook {
    pub(in super::super) fn begin() -> rusqlite::Result<Self> {
        // SAFETY: it may be called at any time, and from any thread.
        checked(unsafe { ffi::sqlite3_initialize() }, "cannot start SQLite")?;
        LIVE.fetch_add(1, Ordering::SeqCst);
        let seeding = Self(());
        // SAFETY: a registered VFS is valid and writable, and SQLite reads this field only under
        // the mutex that is held here. A draw of no bytes is the documented way to reset.
        unsafe {
            let mutex = ffi::sqlite3_mutex_alloc(ffi::SQLITE_MUTEX_STATIC_PRNG);
            let default = ffi::sqlite3_vfs_find(ptr::null());
            ffi::sqlite3_mutex_enter(mutex);
            if !default.is_null() {
                (*default).xRandomness = Some(key);
            }
            ffi::sqlite3_mutex_leave(mutex);
            ffi::sqlite3_randomness(0, ptr::null_mut());
        }
        // This leans on how SQLite is written, so see that it works before a run depends on it.
        let (before, mut byte) = (KEYS.get(), 0_u8);
        for _ in 0..2 {
            // SAFETY: one byte is written to one byte.
            unsafe { ffi::sqlite3_randomness(1, (&raw mut byte).cast()) };
        }
        if KEYS.get() != before + 2 {
            let message = "this SQLite's random generator cannot be seeded, so no run would replay";
            return Err(failure(ffi::SQLITE_MISUSE, message));
        }
        Ok(seeding)
    }

    #[expect(clippy::unused_self, reason = "routing has no effect without one")]
    pub(in super::super) fn route_to(&self, process: &Arc<VfsState>) {
        // This fails only while the thread is ending, when nothing is left to replay.
        let _ = USED.try_with(|used| {
            let (mut used, this) = (used.borrow_mut(), Arc::downgrade(process));
            if !used.last().is_some_and(|last| last.ptr_eq(&this)) {
                used.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&this));
                used.push(this);
            }
        });
    }
}

impl Drop for RandomnessHook {
    fn drop(&mut self) {
        LIVE.fetch_sub(1, Ordering::SeqCst);
    }
}

unsafe extern "C" fn key(vfs: *mut ffi::sqlite3_vfs, len: c_int, out: *mut c_char) -> c_int {
    if LIVE.load(Ordering::SeqCst) > 0 {
        KEYS.set(KEYS.get() + 1);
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
    match USED.try_with(|used| used.borrow().iter().rev().find_map(Weak::upgrade)) {
        Ok(Some(process)) => process.random(out),
        _ if OsVfs.random(out).is_err() => return 0,
        _ => {}
    }
    len
}
