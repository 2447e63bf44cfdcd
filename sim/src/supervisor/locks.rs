//! The locks that the supervisor's threads share.

use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

/// A new process holds its parent's descriptors for a moment, and a file that is open for writing
/// cannot be executed. So a thread reads this lock to start a process, and writes it while it
/// writes an executable file.
pub(crate) static STARTING: RwLock<()> = RwLock::new(());

/// Takes a lock even if a thread has panicked with it. That panic is reported by its own thread.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
