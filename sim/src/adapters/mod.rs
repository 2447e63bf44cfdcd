//! Adapters that put other engines on any [`Fs`](wreckon::vfs::Fs), the simulated one included.

#[cfg(feature = "redb")]
pub mod redb;
#[cfg(feature = "sqlite")]
pub mod sqlite;
