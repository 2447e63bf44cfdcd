//! What one VFS holds, and its calls that take a path: `sqlite3_vfs` without the pointers.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::c_int;
use std::fmt::Debug;
use std::io::ErrorKind;
use std::panic::{self, AssertUnwindSafe, RefUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};
use rusqlite::ffi::{
    SQLITE_IOERR, SQLITE_IOERR_DELETE, SQLITE_IOERR_DELETE_NOENT, SQLITE_IOERR_DIR_FSYNC, SQLITE_OK,
};
use wreckon::vfs::{File, Fs};

use super::locks::SharedDatabase;
use super::mutex::lock;
use super::result::{SqliteResult, failure};

const DAY_MS: i64 = 86_400_000;
/// The start of 2025, in milliseconds since the start of the Julian day count.
const EPOCH_MS: i64 = 2_460_676 * DAY_MS + DAY_MS / 2;

thread_local! {
    /// The VFSes that this thread has used, with the latest last.
    static USED: RefCell<Vec<Weak<VfsState>>> = const { RefCell::new(Vec::new()) };
}

/// Whatever keeps a VFS registered with SQLite. The state holds it only to drop it at the end.
pub(super) type Registration = Box<dyn Debug + Send + Sync + RefUnwindSafe>;

/// The state of one VFS, which stands for one process that uses SQLite.
#[derive(Debug)]
pub(super) struct VfsState {
    pub(super) fs: Fs,
    /// The name under which SQLite knows this VFS.
    pub(super) name: &'static str,
    databases: Mutex<BTreeMap<PathBuf, Weak<SharedDatabase>>>,
    /// Seeded once, because SQLite asks for randomness while it holds a process-wide mutex.
    rng: Mutex<ChaCha8Rng>,
    now_ms: AtomicI64,
    /// Whether the file system has panicked. Every later call then fails.
    panicked: AtomicBool,
    _registration: Registration,
}

impl VfsState {
    /// Seeds the generator for a new VFS from its file system.
    pub(super) fn seed_rng(fs: &Fs) -> rusqlite::Result<ChaCha8Rng> {
        let mut seed = [0; 32];
        fs.random(&mut seed)
            .map_err(|error| failure(SQLITE_IOERR, format!("no random bytes: {error}")))?;
        Ok(ChaCha8Rng::from_seed(seed))
    }

    pub(super) fn new(
        fs: &Fs,
        mut rng: ChaCha8Rng,
        name: &'static str,
        registration: Registration,
    ) -> Self {
        let now_ms = EPOCH_MS + rng.next_u64().cast_signed().rem_euclid(365 * DAY_MS);
        Self {
            fs: fs.clone(),
            name,
            databases: Mutex::default(),
            rng: Mutex::new(rng),
            now_ms: now_ms.into(),
            panicked: false.into(),
            _registration: registration,
        }
    }

    /// Makes this the VFS that supplies SQLite's randomness on the current thread.
    pub(super) fn make_current(self: &Arc<Self>) {
        // This fails only while the thread is ending, when nothing is left to replay.
        let _ = USED.try_with(|used| {
            let (mut used, this) = (used.borrow_mut(), Arc::downgrade(self));
            if !used.last().is_some_and(|last| last.ptr_eq(&this)) {
                used.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&this));
                used.push(this);
            }
        });
    }

    /// The VFS that the current thread used last, among those that still exist.
    pub(super) fn current() -> Option<Arc<Self>> {
        USED.try_with(|used| used.borrow().iter().rev().find_map(Weak::upgrade)).ok()?
    }

    /// Runs a call from SQLite and returns its result code. A panic becomes an I/O error, because
    /// it must not unwind into C.
    pub(super) fn answer(self: &Arc<Self>, call: impl FnOnce() -> SqliteResult) -> c_int {
        if self.panicked.load(Ordering::Relaxed) {
            return SQLITE_IOERR;
        }
        self.make_current();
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
        // A report names a call by its source line. Removing a rollback journal commits a
        // transaction, so it gets a line of its own.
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
            // Without this, a power loss can bring the journal back and undo its transaction.
            self.fs.sync_parent(path).map_err(|_| SQLITE_IOERR_DIR_FSYNC)?;
        }
        Ok(())
    }

    /// Whether `path` exists. As in the Unix VFS, any error counts as "no", and so does an empty
    /// file unless `even_empty` is set.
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

    /// Reads the clock, and then moves it on by a millisecond.
    pub(super) fn now_ms(&self) -> i64 {
        self.now_ms.fetch_add(1, Ordering::Relaxed)
    }

    /// Moves the clock on, and lets other threads run, since SQLite sleeps when it waits for a
    /// lock.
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
