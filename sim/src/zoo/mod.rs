//! Small protocols that are known to be broken, each with a twin that differs only in the fix.
//!
//! Each [`Specimen`] is one kind of crash bug, such as a rename without a sync. Together they test
//! the search in both directions: it must find the bug in every specimen, and must pass every twin.
//! They use only the public API, and nothing in the search knows about them. [`Scores`] runs them
//! all, and is what `wreckon zoo` prints.
//!
//! ```
//! use wreckon_sim::{Verdict, zoo};
//!
//! let specimen = zoo::specimens().iter().find(|it| it.name() == "rename-unsynced").unwrap();
//! assert_eq!(specimen.broken().seeds(20).run().verdict, Verdict::Violation);
//! assert_eq!(specimen.fixed().seeds(20).run().verdict, Verdict::Pass);
//! ```

// Each protocol has a file, and serves one or more specimens by asking its `Variant` whether to
// make each mistake. To add a specimen, add a `Bug` in variant.rs and a row in catalog.rs, and
// make the mistake in a protocol.

mod catalog;
mod counted_log;
mod flat_log;
mod frame;
#[cfg(feature = "threads")]
mod group_commit;
mod growing_file;
mod page_store;
mod paired_files;
#[cfg(test)]
mod rare_paths;
mod replaced_file;
mod score;
mod segmented_log;
#[cfg(feature = "native")]
mod timed;
mod undo_journal;
mod variant;

#[cfg(feature = "native")]
pub use catalog::native_specimens;
pub use catalog::{Specimen, specimens};
pub use score::{Score, Scores};
