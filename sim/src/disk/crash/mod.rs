//! What a crash does to the disk.
//!
//! A crash takes a [`DiskState`](super::model::state::DiskState) and changes it into the one that
//! the next process finds. A kill changes nothing, because the page cache outlives the process. A
//! power loss empties the cache, and each pending change lands on the media whole, in part or not
//! at all. After either, one bit may flip, or one file may lose data that was synced.
//!
//! ```text
//! outcome ──┬── power_loss ──┬── loss_pattern   which changes this seed tends to hit
//!           │  (directories) └── file_loss      one file's length and sectors
//!           ├── flip
//!           └── lost_data      `erase` and `stale`
//! ```
//!
//! [`outcome::Crash::apply`] is the way in, and the `Crash` that it returns lists what was lost,
//! for the report. Each question, such as whether a write lands, is a decision asked of
//! [`Choices`](crate::choice::choices::Choices). So the same code samples one image from a seed,
//! lists every image, and replays a saved one.

pub(crate) mod cut_write;
pub(crate) mod file_loss;
pub(crate) mod flip;
pub(crate) mod loss_pattern;
pub(crate) mod lost_data;
pub(crate) mod outcome;
pub(crate) mod power_loss;
