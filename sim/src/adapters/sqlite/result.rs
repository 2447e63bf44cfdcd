//! SQLite's result codes, as Rust results.

use std::ffi::c_int;

use rusqlite::ffi;

/// The result of a call from SQLite. An error is the result code to give back to it.
pub(super) type SqliteResult<T = ()> = Result<T, c_int>;

/// An error for the user, with one of SQLite's result codes and a message of ours.
pub(super) fn failure(code: c_int, message: impl Into<String>) -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(ffi::Error::new(code), Some(message.into()))
}

/// Turns the result code of a call into SQLite into an error with `message`, unless it is success.
pub(super) fn checked(code: c_int, message: &str) -> rusqlite::Result<()> {
    if code == ffi::SQLITE_OK { Ok(()) } else { Err(failure(code, message)) }
}
