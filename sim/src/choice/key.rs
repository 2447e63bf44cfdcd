//! Where a decision is filed.

/// A place in a history: the process, its workload step, and the call within that step.
///
/// Counting anew in each step is what lets a shrinker remove one step and leave the decisions of
/// all the others meaning what they did. Spots sort in the order in which they happened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Position {
    /// From 1. Round 0 holds what is decided before anything runs.
    pub(crate) round: u32,
    pub(crate) step: u32,
    pub(crate) call: u32,
}

impl Position {
    pub(crate) const fn at(round: u32, step: u32) -> Self {
        Self { round, step, call: 0 }
    }

    pub(crate) const fn key(self, kind: DecisionKind) -> DecisionKey {
        self.part(kind, 0)
    }

    pub(crate) const fn part(self, kind: DecisionKind, part: u64) -> DecisionKey {
        DecisionKey { position: self, kind, part }
    }
}

/// The name of one decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DecisionKey {
    pub(crate) position: Position,
    pub(crate) kind: DecisionKind,
    /// Tells apart several decisions of one kind at one spot, such as the sectors of a write.
    pub(crate) part: u64,
}

/// Groups of streams, in the order in which they shape a round.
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
    ($($(#[$doc:meta])* $kind:ident $name:literal $layer:ident $primary:literal,)*) => {
        /// A kind of decision. Replay files store the names, so none may change its meaning.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

            /// Whether a non-zero answer is a fault in itself, and not the detail of one.
            pub(crate) const fn is_fault(self) -> bool {
                match self { $(Self::$kind => $primary,)* }
            }
        }
    };
}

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

    Fsync "fsync" Call true,
    /// Whether a failed sync still wrote the dirty page that is `part`th from the last.
    PageWritten "spare" Call false,
    /// Whether the `part`th clean but unwritten page that a call touches has left the cache.
    Evict "evict" Call false,
    /// 1 for once, 2 for lastingly.
    Eio "eio" Call true,
    /// 1 for once, 2 for lastingly.
    Enospc "enospc" Call true,
    Short "short" Call true,
    ReadFlip "misread" Call true,
    Misdirect "misdirect" Call true,
    Lie "lie" Call true,
    /// How far a faulty call got, or which bit or sector it hit.
    Amount "amount" Call false,

    /// The call after which the process ends.
    Crash "crash" Crash false,
    /// Whether the power fails as it does.
    PowerLoss "power-loss" Crash false,

    /// Whether a change is lost whole.
    Lose "lose" Image true,
    /// 1 for a write that lands up to some sector, 2 for any subset of its sectors.
    Tear "tear" Image true,
    /// How many sectors of a torn write land.
    Prefix "prefix" Image false,
    /// Whether the write's sector `part` is lost.
    Sector "sector" Image false,
    /// 1 for a write whose growth is lost, 1 + n for one that grows its file by n bytes only.
    Length "length" Image true,
    /// Whether what did not land of a grown file is garbage and not zeros.
    Garbage "garbage" Image false,
    /// 1 + the write's sector that ends as garbage.
    Shred "shred" Image true,
    /// 1 + the file, in order of path, that has a bit flipped.
    Flip "flip" Image true,
    /// Which bit.
    Bit "bit" Image false,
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
