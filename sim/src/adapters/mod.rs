//! Adapters that put other engines on any [`Fs`](wreckon::vfs::Fs), the simulated one included.
//!
//! Some engines let their user replace the layer that touches files. An adapter implements that
//! layer on `Fs`, so the engine runs unchanged inside a crash test. It makes the same writes and
//! syncs as the engine's own layer does on Linux, because a verdict on anything else would not be a
//! verdict on the engine.
//!
//! ```text
//! redb ───── StorageBackend ──▶ redb::Backend ───┐
//!                                                ├──▶ Fs ──▶ the simulated disk, or real files
//! SQLite ─── sqlite3_vfs ─────▶ sqlite::Sqlite ──┘
//! ```
//!
//! A report names a call by its source line, and here that is a line of the adapter. So an adapter
//! repeats a call on separate lines where that tells the reader more, such as which of SQLite's
//! files was written. Each adapter is behind the feature of its name, and users reach it through
//! [`subjects`](crate::subjects).

#[cfg(feature = "redb")]
pub mod redb;
#[cfg(feature = "sqlite")]
pub mod sqlite;
