//! What a search found: as data, as text, as JSON and as a page.
//!
//! A [`Report`] holds the verdict, the totals, and one [`Violation`] for each distinct bug. Its
//! fields are the keys of its JSON, and it prints as the text for a terminal. The reports of a
//! search's shards can be read back and [merged](Report::merge).
//!
//! ```
//! use wreckon_sim::{Report, zoo};
//!
//! let report = Report::from_json(&zoo::specimens()[0].broken().run().to_json())?;
//! let violation = &report.violations[0];
//! println!("{}: sync after {}", violation.id, violation.missing_syncs[0].site);
//! # Ok::<(), wreckon_sim::report::ReportError>(())
//! ```

pub(crate) mod audit;
pub(crate) mod events;
pub(crate) mod explanation;
mod fold;
pub(crate) mod html;
mod junit;
pub(crate) mod merge;
pub(crate) mod outcome;
mod remedy;
pub(crate) mod sectors;
pub(crate) mod shard;
pub(crate) mod summary;
pub(crate) mod text;
pub(crate) mod trace_table;
pub(crate) mod violation;

pub use audit::{Audit, SyncSite};
pub use merge::ReportError;
pub use outcome::{Coverage, CrashCoverage, Digest, Report, Search, Verdict};
pub use shard::{Shard, ShardError};
pub use violation::{Cause, MissingSync, Violation};
