//! What one VFS holds, and its calls that take a path: `sqlite3_vfs` without the pointers.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::io::ErrorKind;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};
use rusqlite::ffi::{
    SQLITE_IOERR, SQLITE_IOERR_DELETE, SQLITE_IOERR_DELETE_NOENT, SQLITE_IOERR_DIR_FSYNC, SQLITE_OK,
};
use wreckon::vfs::{File, Fs};

use super::ffi::{RandomnessHook, VfsSlot, failure};
use super::locks::SharedDatabase;

/// A failure is one of SQLite's result codes.
pub(super) type SqliteResult<T = ()> = Result<T, c_int>;

const DAY_MS: i64 = 86_400_000;
/// The start of 2025, in milliseconds since the start of the Julian day count.
const EPOCH_MS: i64 = 2_460_676 * DAY_MS + DAY_MS / 2;

/// No lock here is held across a call of the file system, which may panic or switch threads.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Debug)]
pub(super) struct VfsState {
    pub(super) fs: Fs,
    pub(super) slot: VfsSlot,
    databases: Mutex<BTreeMap<PathBuf, Weak<SharedDatabase>>>,
    /// Seeded once, because SQLite asks for randomness while it holds a process-wide mutex.
    rng: Mutex<ChaCha8Rng>,
    now_ms: AtomicI64,
    panicked: AtomicBool,
    seeding: RandomnessHook,
}

impl VfsState {
    pub(super) fn start(fs: &Fs) -> rusqlite::Result<Arc<Self>> {
        let mut seed = [0; 32];
        fs.random(&mut seed)
            .map_err(|error| failure(SQLITE_IOERR, format!("no random bytes: {error}")))?;
        let mut rng = ChaCha8Rng::from_seed(seed);
        let now_ms = EPOCH_MS + rng.next_u64().cast_signed().rem_euclid(365 * DAY_MS);
        let process = Arc::new(Self {
            fs: fs.clone(),
            slot: VfsSlot::take()?,
            databases: Mutex::default(),
            rng: Mutex::new(rng),
            now_ms: now_ms.into(),
            panicked: false.into(),
            seeding: RandomnessHook::begin()?,
        });
        process.slot.serve(&process);
        process.enter();
        Ok(process)
    }

    /// From now on, what SQLite draws on this thread comes from this process.
    pub(super) fn enter(self: &Arc<Self>) {
        self.seeding.route_to(self);
    }

    /// Runs a call from SQLite, which a panic must not unwind into.
    pub(super) fn answer(self: &Arc<Self>, call: impl FnOnce() -> SqliteResult) -> c_int {
        if self.panicked.load(Ordering::Relaxed) {
            return SQLITE_IOERR;
        }
        self.enter();
        let outcome = panic::catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|_| {
            // SQLite ignores some errors, and must not carry on as if this call had been made.
            self.panicked.store(true, Ordering::Relaxed);
            Err(SQLITE_IOERR)
        });
        outcome.err().unwrap_or(SQLITE_OK)
    }

    /// What the connections to `path` share. If there are none yet, `file` will hold the lock.
    pub(super) fn database(&self, path: &Path, file: &Arc<dyn File>) -> Arc<SharedDatabase> {
        let mut databases = lock(&self.databases);
        databases.retain(|_, database| database.strong_count() > 0);
        databases.get(path).and_then(Weak::upgrade).unwrap_or_else(|| {
            let database = Arc::new(SharedDatabase::new(file.clone()));
            databases.insert(path.to_owned(), Arc::downgrade(&database));
            database
        })
    }

    pub(super) fn delete(&self, path: &Path, sync_dir: bool) -> SqliteResult {
        // Reports go by source line, and only the unlink of a rollback journal is a commit.
        let removed = if is_journal(path) {
            self.fs.remove_file(path)
        } else {
            // A WAL or a super-journal.
            self.fs.remove_file(path)
        };
        removed.map_err(|error| match error.kind() {
            ErrorKind::NotFound => SQLITE_IOERR_DELETE_NOENT,
            _ => SQLITE_IOERR_DELETE,
        })?;
        if sync_dir {
            // Or a power loss brings the journal back, and its transaction is rolled back.
            self.fs.sync_parent(path).map_err(|_| SQLITE_IOERR_DIR_FSYNC)?;
        }
        Ok(())
    }

    /// The Unix VFS takes any failure for "no", and an empty file for one that does not exist.
    pub(super) fn access(&self, path: &Path, even_empty: bool) -> bool {
        let found = if is_journal(path) {
            self.fs.metadata(path)
        } else {
            // A WAL or a super-journal.
            self.fs.metadata(path)
        };
        found.is_ok_and(|it| even_empty || it.is_dir() || it.len() > 0)
    }

    pub(super) fn random(&self, buf: &mut [u8]) {
        lock(&self.rng).fill_bytes(buf);
    }

    /// Reads the clock, which then ticks.
    pub(super) fn now_ms(&self) -> i64 {
        self.now_ms.fetch_add(1, Ordering::Relaxed)
    }

    /// Lets time pass, and gives whoever holds the lock that SQLite is waiting for a turn.
    pub(super) fn sleep(&self, micros: c_int) {
        self.now_ms.fetch_add((i64::from(micros) + 999) / 1000, Ordering::Relaxed);
        // Simulated threads switch at calls of the file system.
        let _ = self.fs.exists(".");
        std::thread::yield_now();
    }
}

fn is_journal(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(b"-journal")
}
