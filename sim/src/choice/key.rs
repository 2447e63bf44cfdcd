//! The keys that identify decisions, and the kinds of decision.

/// A place in a history: the round, which is one process, then the step of its workload, then the
/// call within that step.
///
/// Calls are counted anew in each step, so a shrinker can remove one step without changing the keys
/// of any other step's decisions. Positions sort in the order in which they happened.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
pub(crate) struct Position {
    /// Rounds count from 1. Round 0 holds what is decided before anything runs.
    pub(crate) round: u32,
    pub(crate) step: u32,
    pub(crate) call: u32,
}

impl Position {
    /// The start of a step, before its first call.
    pub(crate) const fn at(round: u32, step: u32) -> Self {
        Self { round, step, call: 0 }
    }

    /// The key of the only decision of this kind at this position.
    pub(crate) const fn key(self, kind: DecisionKind) -> DecisionKey {
        self.part(kind, 0)
    }

    /// The key of one of several decisions of this kind at this position.
    pub(crate) const fn part(self, kind: DecisionKind, part: u64) -> DecisionKey {
        DecisionKey { position: self, kind, part }
    }
}

/// Identifies one decision.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub(crate) struct DecisionKey {
    pub(crate) position: Position,
    pub(crate) kind: DecisionKind,
    /// Tells apart several decisions of one kind at one position, such as the sectors of a write.
    pub(crate) part: u64,
}

/// Groups of decision kinds, in the order in which they shape a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DecisionLayer {
    /// What the program does.
    Workload,
    /// Which of its calls go wrong.
    Call,
    /// When and how it ends.
    Crash,
    /// What the disk holds afterwards.
    Image,
}

macro_rules! decision_kinds {
    ($($(#[$doc:meta])* $kind:ident $name:literal $layer:ident $is_fault:literal,)*) => {
        /// A kind of decision. Replay files store the names, so none may change its meaning.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub(crate) enum DecisionKind { $($(#[$doc])* $kind,)* }

        impl DecisionKind {
            pub(crate) const fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)* }
            }

            pub(crate) fn named(name: &str) -> Option<Self> {
                match name { $($name => Some(Self::$kind),)* _ => None }
            }

            pub(crate) const fn layer(self) -> DecisionLayer {
                match self { $(Self::$kind => DecisionLayer::$layer,)* }
            }

            /// Whether it decides when threads run, and not what they do.
            pub(crate) const fn is_schedule(self) -> bool {
                matches!(self, Self::Switch | Self::Pause | Self::Slow)
            }

            /// Whether a non-zero answer is a fault in itself, and not the detail of one.
            pub(crate) const fn is_fault(self) -> bool {
                match self { $(Self::$kind => $is_fault,)* }
            }
        }
    };
}

// Each row has the kind, its name in replay files, its layer, and whether it is a fault in itself.
decision_kinds! {
    /// Whether the fault kind numbered `part` is on in this run.
    FaultEnabled "swarm" Workload false,
    /// A draw from [`Dice`](super::dice::Dice).
    Draw "draw" Workload false,
    /// How many steps a round has.
    Steps "steps" Workload false,
    /// What a step is: nothing, an operation or a read.
    Step "step" Workload false,
    /// Whether a round ends with a clean close.
    Close "close" Workload false,
    /// Which thread runs next.
    Switch "switch" Workload false,
    /// How long a native process rests between two operations, while its other threads run.
    Pause "pause" Workload false,
    /// How long a sync of a native process takes, while its other threads run.
    Slow "slow" Workload false,
    /// How long after a crash the next native process starts. `part` is 1 for a check.
    Restart "restart" Workload false,
    /// Whether an operation's error is held against a store that then shows that it had not
    /// stopped. Every search says yes. A replay file that does not was saved for a later failure.
    JudgeRefusal "judge-refusal" Workload false,
    /// Whether a process's file system has `open_dir`. It is asked only if the process calls that.
    OpenDir "open-dir" Workload false,

    /// Whether a sync fails.
    Fsync "fsync" Call true,
    /// Whether a failed sync still wrote the dirty page that is `part`th from the last.
    PageWritten "spare" Call false,
    /// Whether the `part`th clean but unwritten page that a call touches has left the cache.
    Evict "evict" Call false,
    /// Whether a call fails with `EIO`: 1 for this call only, 2 for every later call of its kind
    /// too.
    Eio "eio" Call true,
    /// Whether the disk is full: 1 for this call only, 2 for the rest of the process.
    Enospc "enospc" Call true,
    /// Whether a read or a write stops early.
    Short "short" Call true,
    /// Whether a read returns one wrong bit.
    ReadFlip "misread" Call true,
    /// Whether a write goes to the wrong offset.
    Misdirect "misdirect" Call true,
    /// Whether a sync succeeds without doing anything.
    Lie "lie" Call true,
    /// Whether a thread is held before a call: 1 for seconds, 2 for minutes.
    Stall "stall" Call true,
    /// How far a faulty call got, or which bit or sector it hit.
    Amount "amount" Call false,

    /// The call after which the process ends.
    Crash "crash" Crash false,
    /// Whether the power fails when the process ends.
    PowerLoss "power-loss" Crash false,

    /// Whether a change is lost whole.
    Lose "lose" Image true,
    /// How a write tears, as one of the values in [`tear`]. For a lost truncation, whether it still
    /// zeroes the rest of its last page.
    Tear "tear" Image true,
    /// How many sectors of a torn write land.
    Prefix "prefix" Image false,
    /// Whether the write's sector `part` is lost.
    Sector "sector" Image false,
    /// How far a write grows its file, as one of the values in [`length`].
    Length "length" Image true,
    /// Whether what did not land of a grown file is garbage and not zeros.
    Garbage "garbage" Image false,
    /// Which sector of a write ends as garbage, counting from 1.
    Shred "shred" Image true,
    /// Which file has a bit flipped, counting from 1 in order of path.
    Flip "flip" Image true,
    /// Which bit of that file flips.
    Bit "bit" Image false,
    /// Which file loses synced data, counting from 1 in order of path.
    Erase "erase" Image true,
    /// Whether it has a block zeroed, loses its end or is removed.
    EraseKind "erase-kind" Image false,
    /// Which of its blocks that hold data is hit, counting back from the last.
    EraseBlock "erase-block" Image false,
    /// How many bytes of that block remain, when the file loses its end.
    EraseByte "erase-byte" Image false,
    /// Which file is put back as it was at an earlier sync, counting from 1 in order of path.
    Stale "stale" Image true,
    /// Which of its earlier versions that is, counting back from the newest.
    StaleAge "stale-age" Image false,
}

/// The values of a [`DecisionKind::Tear`] decision about a write. Replay files store them.
pub(crate) mod tear {
    /// The write lands whole.
    pub(crate) const NONE: u64 = 0;
    /// The write lands up to some sector.
    pub(crate) const PREFIX: u64 = 1;
    /// Any subset of the write's sectors lands.
    pub(crate) const SUBSET: u64 = 2;
    /// How many values there are.
    pub(crate) const BOUND: u64 = 3;
}

/// The values of a [`DecisionKind::Length`] decision. Replay files store them.
pub(crate) mod length {
    /// The file grows as far as the write took it.
    pub(crate) const FULL: u64 = 0;
    /// The file does not grow. `UNCHANGED + n` means that it grows by only `n` bytes.
    pub(crate) const UNCHANGED: u64 = 1;
}
