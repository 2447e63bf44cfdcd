//! What a command is started on.

use std::sync::Arc;

use crate::disk::faults::kinds::Faults;
use crate::disk::model::state::DiskState;

/// The lines that have been acknowledged: a prefix of a text that many histories share.
#[derive(Clone, Debug, Default)]
pub(crate) struct AckedLines {
    pub(crate) text: Arc<[u8]>,
    pub(crate) len: usize,
}

impl AckedLines {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.text[..self.len]
    }
}

/// All that a command can see.
#[derive(Clone, Debug)]
pub(crate) struct CommandInput {
    pub(crate) state: DiskState,
    pub(crate) acked: AckedLines,
    pub(crate) round: u32,
    pub(crate) faults: Faults,
}
