//! Tells a protocol which bug it stands for, and whether to make that mistake.

use std::fmt;

/// A mistake that one of the protocols can make. The [catalog](super::catalog) describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Bug {
    RenameUnsynced,
    NoDirSync,
    UnlinkAsCommit,
    WriteThrough,
    UncheckedHeader,
    WeakChecksum,
    AppendAfterTear,
    AdoptedFrames,
    StaleRecords,
    HeadInPlace,
    CheckpointFirst,
    ResetFirst,
    RolloverHole,
    LengthLags,
    TornCreate,
    TearAsDamage,
    DamageAsTear,
    FsyncRetry,
    TrustsCleanCache,
    TrustsDirtyCache,
    FragmentThenAppend,
    ReadErrorAsEnd,
    SharedSector,
    ZerosAsEnd,
    UnpairedFiles,
    #[cfg(feature = "threads")]
    GroupCommitRace,
    #[cfg(feature = "threads")]
    StuckLeader,
    #[cfg(feature = "native")]
    IdleCheckpoint,
    #[cfg(feature = "native")]
    TimeoutAsSuccess,
    #[cfg(feature = "native")]
    NameFromClock,
}

/// Which specimen a protocol stands for, and whether it is the broken one or its fixed twin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Variant {
    /// Both twins look at this to set themselves up alike, so that they differ only in the fix.
    pub(super) bug: Bug,
    pub(super) broken: bool,
}

impl Variant {
    /// Whether the protocol should make this mistake.
    pub(super) fn has_bug(self, bug: Bug) -> bool {
        self.broken && self.bug == bug
    }
}

impl fmt::Debug for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.broken { "broken" } else { "fixed" })
    }
}
