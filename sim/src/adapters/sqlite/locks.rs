//! What the connections to one database share: its locks and its WAL index.

use std::ffi::c_int;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use rusqlite::ffi::{
    SQLITE_BUSY, SQLITE_IOERR_LOCK, SQLITE_IOERR_SHMLOCK, SQLITE_LOCK_EXCLUSIVE, SQLITE_LOCK_NONE,
    SQLITE_LOCK_PENDING, SQLITE_LOCK_RESERVED, SQLITE_LOCK_SHARED, SQLITE_SHM_NLOCK,
};
use wreckon::vfs::File;

use super::mutex::lock;
use super::result::SqliteResult;

/// A piece of the WAL index. SQLite writes to it through a pointer, from any thread.
type Region = Box<[AtomicU64]>;

/// What all connections to one database file share, within one VFS.
#[derive(Debug)]
pub(super) struct SharedDatabase {
    /// Holds the advisory lock that keeps other processes out.
    file: Arc<dyn File>,
    /// Whether that advisory lock has been taken.
    claimed: AtomicBool,
    state: Mutex<SharedLocks>,
}

/// The locks of every connection to a database, and the memory of its WAL index.
#[derive(Debug, Default)]
struct SharedLocks {
    /// What each connection holds. A closed one leaves `None`, for the next to take.
    connections: Vec<Option<HeldLocks>>,
    regions: Vec<Region>,
}

/// The locks that one connection holds.
#[derive(Clone, Copy, Debug, Default)]
struct HeldLocks {
    /// One of `SQLITE_LOCK_*`, which are in order of strength.
    level: c_int,
    maps_index: bool,
    /// One bit for each of the WAL index's locks.
    index_shared: u8,
    index_exclusive: u8,
}

impl SharedDatabase {
    pub(super) fn new(file: Arc<dyn File>) -> Self {
        Self { file, claimed: false.into(), state: Mutex::default() }
    }

    /// Takes the advisory lock on the file, unless that is already done.
    fn claim(&self) -> SqliteResult {
        if !self.claimed.load(Ordering::Relaxed) {
            self.file.try_lock().map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => SQLITE_BUSY,
                _ => SQLITE_IOERR_LOCK,
            })?;
            self.claimed.store(true, Ordering::Relaxed);
        }
        Ok(())
    }
}

/// What to do to some of the WAL index's locks.
#[derive(Clone, Copy, Debug)]
pub(super) enum IndexLock {
    Release,
    Shared,
    Exclusive,
}

/// One connection's entry in a [`SharedDatabase`]. Dropping it releases all of its locks.
#[derive(Debug)]
pub(super) struct ConnectionLocks {
    database: Arc<SharedDatabase>,
    index: usize,
}

impl ConnectionLocks {
    pub(super) fn new(database: Arc<SharedDatabase>) -> Self {
        let mut state = lock(&database.state);
        let index = state.connections.iter().position(Option::is_none).unwrap_or_else(|| {
            state.connections.push(None);
            state.connections.len() - 1
        });
        state.connections[index] = Some(HeldLocks::default());
        drop(state);
        Self { database, index }
    }

    /// Runs `change` with the locks of this connection, the strongest locks that any other
    /// connection holds, and the regions of the WAL index.
    fn with<T>(&self, change: impl FnOnce(&mut HeldLocks, HeldLocks, &mut Vec<Region>) -> T) -> T {
        let SharedLocks { connections, regions } = &mut *lock(&self.database.state);
        let mut own = connections[self.index].take().unwrap_or_default();
        let others =
            connections.iter().flatten().fold(HeldLocks::default(), |most, held| HeldLocks {
                level: most.level.max(held.level),
                maps_index: most.maps_index || held.maps_index,
                index_shared: most.index_shared | held.index_shared,
                index_exclusive: most.index_exclusive | held.index_exclusive,
            });
        let result = change(&mut own, others, regions);
        connections[self.index] = Some(own);
        result
    }

    pub(super) fn level(&self) -> c_int {
        self.with(|own, _, _| own.level)
    }

    pub(super) fn lock(&self, level: c_int) -> SqliteResult {
        self.database.claim()?;
        self.with(|own, others, _| {
            if own.level >= level {
                return Ok(());
            }
            let barrier = match level {
                SQLITE_LOCK_SHARED => SQLITE_LOCK_PENDING,
                _ => SQLITE_LOCK_RESERVED,
            };
            if others.level >= barrier {
                return Err(SQLITE_BUSY);
            }
            if level == SQLITE_LOCK_EXCLUSIVE && others.level > SQLITE_LOCK_NONE {
                // A writer keeps new readers out while it waits. One that comes straight from a
                // shared lock, to roll back a hot journal, must not look like that journal's owner.
                if own.level == SQLITE_LOCK_RESERVED {
                    own.level = SQLITE_LOCK_PENDING;
                }
                return Err(SQLITE_BUSY);
            }
            own.level = level;
            Ok(())
        })
    }

    pub(super) fn unlock(&self, level: c_int) {
        self.with(|own, _, _| own.level = own.level.min(level));
    }

    /// Whether any connection, this one included, is writing or about to.
    pub(super) fn is_reserved(&self) -> bool {
        self.with(|own, others, _| own.level.max(others.level) >= SQLITE_LOCK_RESERVED)
    }

    /// The address of a region of the WAL index. It stays valid until every connection has unmapped
    /// the index.
    pub(super) fn map(&self, region: usize, bytes: usize, extend: bool) -> Option<*const u8> {
        self.with(|own, _, regions| {
            own.maps_index = true;
            if extend && regions.len() <= region {
                let zeros = || (0..bytes.div_ceil(8)).map(|_| AtomicU64::new(0)).collect();
                regions.resize_with(region + 1, zeros);
            }
            regions.get(region).map(|region| region.as_ptr().cast())
        })
    }

    /// Releases this connection's use of the WAL index, and frees the index if no other uses it.
    /// The Unix VFS has the same effect by emptying the `-shm` file for the next first user.
    pub(super) fn unmap(&self) {
        self.with(|own, others, regions| {
            *own = HeldLocks { level: own.level, ..HeldLocks::default() };
            if !others.maps_index {
                regions.clear();
            }
        });
    }

    pub(super) fn lock_index(&self, locks: Range<c_int>, how: IndexLock) -> SqliteResult {
        if locks.start < 0 || locks.end > SQLITE_SHM_NLOCK {
            return Err(SQLITE_IOERR_SHMLOCK);
        }
        let mask = locks.fold(0, |mask, lock| mask | 1 << lock);
        self.with(|own, others, _| {
            match how {
                IndexLock::Release => {
                    own.index_shared &= !mask;
                    own.index_exclusive &= !mask;
                }
                IndexLock::Shared if others.index_exclusive & mask == 0 => own.index_shared |= mask,
                IndexLock::Exclusive
                    if (others.index_exclusive | others.index_shared) & mask == 0 =>
                {
                    own.index_exclusive |= mask;
                }
                _ => return Err(SQLITE_BUSY),
            }
            Ok(())
        })
    }
}

impl Drop for ConnectionLocks {
    fn drop(&mut self) {
        self.unmap();
        lock(&self.database.state).connections[self.index] = None;
    }
}
