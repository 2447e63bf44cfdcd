//! Published storage crates, unmodified, as subjects of `.native()` crash tests.
//!
//! Each is driven as a table of keys and values, through the calls that its manual recommends. The
//! tests in `tests/` search them, and print what they find.

pub mod fjall;
pub mod heed;
pub mod jammdb;
pub mod persy;
pub mod redb;
pub mod sled;
pub mod table;
