//! What a search found: as data, as text, as JSON and as a page.

pub(crate) mod audit;
pub(crate) mod explanation;
pub(crate) mod html;
pub(crate) mod merge;
pub(crate) mod outcome;
pub(crate) mod sectors;
pub(crate) mod shard;
pub(crate) mod summary;
pub(crate) mod text;
pub(crate) mod trace_table;
pub(crate) mod violation;

pub use audit::{Audit, SyncSite};
pub use merge::ReportError;
pub use outcome::{Coverage, Digest, Report, Search, Verdict};
pub use shard::{Shard, ShardError};
pub use violation::{Cause, MissingSync, Violation};
