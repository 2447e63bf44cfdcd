//! What to search, and how far.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::choice::seed::Seed;
use crate::disk::calls::machine::SyncOverride;
use crate::disk::faults::kinds::Faults;
use crate::disk::settings::DiskSettings;
use crate::oracle::program::Program;
use crate::report::shard::Shard;

/// What the histories of one seed are made from.
#[derive(Clone, Debug)]
pub(crate) struct TestPlan {
    pub(crate) name: String,
    pub(crate) program: Arc<dyn Program>,
    pub(crate) faults: Faults,
    pub(crate) disk: DiskSettings,
    /// The most rounds of workload.
    pub(crate) rounds: u32,
    /// The most steps in a round.
    pub(crate) steps: u32,
    /// How many crash images are taken from one round.
    pub(crate) images: u32,
    /// Whether a long round gets more images than that.
    pub(crate) images_stretch: bool,
    /// Syncs that an audit takes out, or that an experiment adds.
    pub(crate) sync_overrides: Arc<[SyncOverride]>,
    /// How long code under test may go without calling the disk or returning.
    pub(crate) timeout: Duration,
}

/// Which seeds are searched, and what is done about a failure.
#[derive(Clone, Debug)]
pub(crate) struct SearchScope {
    pub(crate) first: Seed,
    /// `None` for as many as the time allows.
    pub(crate) seeds: Option<u64>,
    pub(crate) shard: Shard,
    pub(crate) time: Option<Duration>,
    /// `None` for one thread for each core.
    pub(crate) jobs: Option<usize>,
    pub(crate) exhaustive: bool,
    /// Where an exhaustive search of one seed gives up.
    pub(crate) states_max: u64,
    pub(crate) keep_going: bool,
    /// The ids of the violations that do not fail the search.
    pub(crate) accepted: BTreeSet<String>,
    pub(crate) shrinks: bool,
    pub(crate) save_to: Option<PathBuf>,
}

impl SearchScope {
    pub(crate) fn accept(&mut self, id: &str) {
        self.accepted.insert(id.trim().to_ascii_lowercase());
    }

    /// Whether one failure may leave the search with more to do.
    pub(crate) fn outlasts_failures(&self) -> bool {
        self.keep_going || !self.accepted.is_empty()
    }

    /// The shard's `index`th seed, if it has that many.
    pub(crate) fn seed(&self, index: u64) -> Option<Seed> {
        let offset = index.checked_mul(self.shard.count)?.checked_add(self.shard.index - 1)?;
        let inside = self.seeds.is_none_or(|seeds| offset < seeds);
        inside.then_some(Seed(self.first.0.wrapping_add(offset)))
    }

    pub(crate) fn jobs(&self) -> usize {
        self.jobs.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from))
    }

    /// How many seeds the shard has.
    pub(crate) fn planned(&self) -> Option<u64> {
        Some(self.seeds?.saturating_sub(self.shard.index - 1).div_ceil(self.shard.count))
    }
}
