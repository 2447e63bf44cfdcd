//! The shell commands of a test.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// What is run, each through `sh -c`. A replay file stores this.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Commands {
    pub(super) setup: Option<String>,
    pub(super) run: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) check: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) state: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) server: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) ready: Option<String>,
    pub(super) timeout: Duration,
    /// The scratch directory that the commands had when they were recorded. What they wrote may
    /// hold its path, so a replay takes the same one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) scratch: Option<PathBuf>,
}

impl Commands {
    pub(super) fn new(run: String) -> Self {
        let (setup, check, state, server, ready, scratch) = Default::default();
        Self { setup, run, check, state, server, ready, timeout: Duration::from_secs(30), scratch }
    }
}
