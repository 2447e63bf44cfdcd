//! What every fork has from the origin.

use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use seccompiler::BpfProgram;

use super::kernel_state::KernelState;
use super::memory::SavedMemory;
use crate::native::mailbox::MailboxPage;
use crate::oracle::program::Program;

#[derive(Debug)]
pub(super) struct Inheritance {
    pub(super) program: Arc<dyn Program>,
    pub(super) memory: SavedMemory,
    pub(super) kernel_state: KernelState,
    pub(super) filter: BpfProgram,
    pub(super) mailbox: MailboxPage,
    /// The disk's directory, once there is one. It is the highest of the origin's descriptors.
    pub(super) disk: OwnedFd,
}

pub(super) static INHERITANCE: OnceLock<Inheritance> = OnceLock::new();
pub(super) fn inheritance() -> &'static Inheritance {
    INHERITANCE.get().expect("the origin sets it before it forks")
}
