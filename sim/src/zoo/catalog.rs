//! The list of specimens.

use super::counted_log::CountedLog;
use super::flat_log::FlatLog;
#[cfg(feature = "threads")]
use super::group_commit;
use super::growing_file::GrowingFile;
use super::page_store::PageStore;
use super::paired_files::PairedFiles;
use super::replaced_file::ReplacedFile;
use super::segmented_log::SegmentedLog;
use super::undo_journal::UndoJournal;
use super::variant::{Bug, Variant};
use crate::crash_test::CrashTest;
use crate::disk::faults::kinds::{Fault, Faults};

/// One kind of crash bug.
#[derive(Clone, Copy, Debug)]
pub struct Specimen {
    pub(super) bug: Bug,
    name: &'static str,
    mistake: &'static str,
    needs: Faults,
    pub(super) build: fn(Variant) -> CrashTest,
}

macro_rules! specimens {
    ($(#[$whole:meta])* $list:ident: $($(#[$only:meta])* $bug:ident $name:literal [$($fault:ident),*] $build:expr, $mistake:literal;)*) => {
        $(#[$whole])*
        const $list: &[Specimen] = &[$($(#[$only])* Specimen {
            bug: Bug::$bug,
            name: $name,
            mistake: $mistake,
            needs: Faults::of(&[$(Fault::$fault),*]),
            build: $build,
        },)*];
    };
}

// Each row has the bug, its name, the faults that show it, its protocol and its description.
specimens! {
    SPECIMENS:
    RenameUnsynced "rename-unsynced" [Drop] ReplacedFile::test,
        "Renames a temporary file into place without syncing it";
    NoDirSync "no-dir-sync" [Drop] SegmentedLog::test,
        "Syncs a new segment, but not its directory";
    UnlinkAsCommit "unlink-as-commit" [Drop] UndoJournal::test,
        "Commits by removing the journal, and does not sync the directory";
    WriteThrough "write-through" [Kill] PageStore::test,
        "Writes pages to the main file before the commit record, and can only redo";
    UncheckedHeader "unchecked-header" [Flip] PageStore::test,
        "Checksums a frame's page, but not its type or page number";
    WeakChecksum "weak-checksum" [Tear] FlatLog::test,
        "Uses a rotate-and-add checksum, which cannot tell a sector of FF from zeros";
    AppendAfterTear "append-after-tear" [Tear] FlatLog::test,
        "Appends behind a torn record, where recovery never looks";
    AdoptedFrames "adopted-frames" [Kill] PageStore::test,
        "Leaves uncommitted frames for the next commit to adopt";
    StaleRecords "stale-records" [Drop] FlatLog::test,
        "Overwrites a log that has no salt or chain, so old records line up behind new ones";
    HeadInPlace "head-in-place" [Kill] SegmentedLog::test,
        "Rewrites the head marker in place, and takes a bad one for segment 0";
    CheckpointFirst "checkpoint-first" [Drop] PageStore::test,
        "Checkpoints frames that were never synced";
    ResetFirst "reset-first" [Drop] PageStore::test,
        "Resets the WAL before the main file is synced";
    RolloverHole "rollover-hole" [Drop] SegmentedLog::test,
        "Starts a new segment before the old one is synced";
    LengthLags "length-lags" [Drop] GrowingFile::test,
        "Grows a file and writes a header that relies on it, under one sync";
    TornCreate "torn-create" [Tear] FlatLog::test,
        "Writes the first header in place, so half of one makes every open fail";
    TearAsDamage "tear-as-damage" [Tear] FlatLog::test,
        "Takes a torn record before preallocated zeros for corruption";
    DamageAsTear "damage-as-tear" [Flip] FlatLog::test,
        "Takes damage in the middle of the log for its end";
    FsyncRetry "fsync-retry" [Fsync] FlatLog::test,
        "Retries a failed fsync, and believes it";
    TrustsCleanCache "trusts-clean-cache" [Fsync, Kill, Drop] FlatLog::test,
        "Restarts after a failed fsync, and builds on pages that were never written";
    TrustsDirtyCache "trusts-dirty-cache" [Kill, Drop] FlatLog::test,
        "Serves what it recovered from unsynced pages";
    FragmentThenAppend "fragment-then-append" [Enospc] FlatLog::test,
        "Keeps appending after a write that failed halfway";
    ReadErrorAsEnd "read-error-as-end" [Eio] FlatLog::test,
        "Takes a read error for the end of the log";
    SharedSector "shared-sector" [Shred] FlatLog::test,
        "Rewrites a sector that holds acknowledged records";
    #[cfg(feature = "threads")]
    GroupCommitRace "group-commit-race" [Drop] group_commit::test,
        "Counts records appended during a sync as durable";
    #[cfg(feature = "threads")]
    StuckLeader "stuck-leader" [Fsync] group_commit::test,
        "Does not wake its followers when a group sync fails";
    ZerosAsEnd "zeros-as-end" [Erase] CountedLog::test,
        "Takes zeros or the end of the file for the end of the log, although it knows its length";
    UnpairedFiles "unpaired-files" [Stale] PairedFiles::test,
        "Does not check that its base and its journal are from the same time";
}

/// Every specimen. The two that have threads need the feature `threads`.
#[must_use]
pub fn specimens() -> &'static [Specimen] {
    SPECIMENS
}

specimens! {
    #[cfg(feature = "native")]
    NATIVE_SPECIMENS:
    IdleCheckpoint "idle-checkpoint" [Kill] super::timed::idle_checkpoint,
        "Checkpoints on a timer, and empties the log after it has let clients in again";
    TimeoutAsSuccess "timeout-as-success" [Drop] super::timed::impatient_commit,
        "Waits 100 ms for its syncing thread, and acknowledges even if that time runs out";
    NameFromClock "name-from-clock" [Kill] super::timed::dated_segments,
        "Names a segment after the current second, which a quick restart comes to again";
}

/// The specimens whose bugs need time to pass. Their tests are [native](CrashTest::native) ones, so
/// they must be made on the thread of a `#[test]`, and [`Scores`](super::Scores) leaves them out.
#[cfg(feature = "native")]
#[must_use]
pub fn native_specimens() -> &'static [Specimen] {
    NATIVE_SPECIMENS
}

impl Specimen {
    /// Its name, such as `fsync-retry`.
    #[must_use]
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What it does wrong.
    #[must_use]
    pub fn mistake(&self) -> &'static str {
        self.mistake
    }

    /// The faults that are enough to show the bug. It claims to survive these and
    /// [`Faults::CRASHES`].
    #[must_use]
    pub fn needs(&self) -> Faults {
        self.needs
    }

    fn test(&self, broken: bool) -> CrashTest {
        let name = format!("zoo/{}{}", self.name, if broken { "" } else { "+fixed" });
        let test = (self.build)(Variant { bug: self.bug, broken });
        test.named(name).faults(Faults::CRASHES | self.needs)
    }

    /// The test of the specimen, named `zoo/NAME`.
    pub fn broken(&self) -> CrashTest {
        self.test(true)
    }

    /// The test of its twin, named `zoo/NAME+fixed`.
    pub fn fixed(&self) -> CrashTest {
        self.test(false)
    }
}
