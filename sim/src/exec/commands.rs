//! The shell commands of a test.

use std::time::Duration;

/// What is run, each through `sh -c`.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Commands {
    pub(super) setup: Option<String>,
    pub(super) run: String,
    pub(super) check: String,
    pub(super) timeout: Duration,
}
